"""Draws the moments of a survey that repeats this one's design several times over.

A cell's weight of ones has the variance μ(1 − μ)·D. With independent rows D is Σ w², and it rises
to Σ_c W_jc² as the rows of a cluster come to agree. The moments hold no covariances between
cells, so each cell is drawn on its own.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bigms.job.schema import DesignName
from bigms.method.design import SurveyDesign
from bigms.method.moments import Moments, Products, squared_weights
from bigms.runtime.arrays import Floats

# A cell's own estimate of D and the pooled one count the same at this many degrees of freedom.
_POOLED_DF = 20


@dataclass(frozen=True)
class SurveyModel:
    """The noise in one group's cells, from which larger surveys are drawn."""

    design: SurveyDesign
    moments: Moments
    covariates: DesignName

    def draw(self, means: Floats, factor: float, random: np.random.Generator) -> Moments:
        """Draw the moments of a survey `factor` times as large, with these true cell means."""
        scaled, grown = self._scaled(factor)
        spread = self._spread * grown
        trials = np.maximum(np.round(scaled.weight**2 / spread), 1).astype(np.int64)
        p = random.binomial(trials, means) / trials
        variance = p * (1 - p) * spread
        centred = variance
        if not self.design.is_binomial:
            # The larger survey estimates its variances too, and a t test feels that noise.
            df = np.maximum(self._df(scaled), 1)
            variance = variance * random.chisquare(df) / df
            centred = variance * (1 - 1 / scaled.n_clusters)
        return replace(
            scaled,
            ones=p * scaled.weight,
            lonely_ones=p * scaled.lonely_weight,
            products=_products(scaled.products, p, centred),
            design_products=_products(scaled.design_products, p, variance),
        )

    @cached_property
    def _spread(self) -> Floats:
        """D for each cell. Thin cells say little about their own, so they borrow from the rest."""
        moments = self.moments
        if self.design.is_binomial:
            return moments.weight
        p, m = moments.means, moments.n_clusters
        yy, yz, zz = self.design.cell_products(moments, self.covariates)
        residual = np.maximum((1 - p) ** 2 * yy - 2 * p * (1 - p) * yz + p**2 * zz, 0)
        rarer = moments.n_rows * np.minimum(p, 1 - p)
        df = np.maximum(np.minimum(self._df(moments), rarer), 0)
        divisor = p * (1 - p) * (1 - 1 / m)
        in_cell = np.divide(residual, divisor, out=np.zeros_like(p), where=(df > 0) & (divisor > 0))

        rows = moments.row_squares
        excess, room = in_cell / rows - 1, squared_weights(moments.products) / rows - 1
        agreement = np.clip(df @ excess / (df @ room), 0, 1) if df @ room > 1e-9 else 0.0
        pooled = rows * (1 + agreement * room)
        # Strata and calibrated replicates move every cell's variance, and clusters are not why.
        pooled *= (df @ (in_cell / pooled) + _POOLED_DF) / (df.sum() + _POOLED_DF)
        return np.asarray((df * in_cell + _POOLED_DF * pooled) / (df + _POOLED_DF))

    def _df(self, moments: Moments) -> Floats:
        return np.minimum(
            moments.n_clusters - 1,
            self.design.cell_df(moments, self.moments.share_of_ones, self.covariates),
        )

    def _scaled(self, factor: float) -> tuple[Moments, Floats]:
        """The moments of `factor` copies, and each cell's factor once its rows are whole."""
        moments = self.moments
        grown = np.round(factor * moments.n_rows) / moments.n_rows
        columns = {name: values * grown for name, values in moments.columns.items()}
        for name in ["n_rows", "n_clusters"] + ["weight"] * self.design.is_binomial:
            columns[name] = np.round(columns[name])
        columns["df"] = self.design.grown_df(moments.df, grown)
        scaled = Moments.of_columns(
            columns,
            total_clusters=round(factor * moments.total_clusters),
            total_strata=round(factor * moments.total_strata),
            lonely_strata=round(factor * moments.lonely_strata),
            lonely_share=factor * moments.lonely_share,
            n_imputations=moments.n_imputations,
        )
        return scaled, grown


def _products(like: Products, p: Floats, variance: Floats) -> Products:
    """Build the products of clusters with the same weights, a mean of p and this variance."""
    squares = squared_weights(like)
    return (
        p**2 * squares + variance,
        p * (1 - p) * squares - variance,
        (1 - p) ** 2 * squares + variance,
    )
