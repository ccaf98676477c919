"""Survey designs: the sums that each needs, the variance of a total, and its degrees of freedom.

To add a design, subclass `SurveyDesign` and list it in `DESIGNS`.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import ClassVar, NamedTuple, Protocol

import numpy as np
import polars as pl
import scipy

from bigms.job.schema import Data, DesignName, Job
from bigms.method.imputation import barnard_rubin_df
from bigms.method.moments import Moments, Products, Shifts, squared_score, squared_weights
from bigms.runtime.arrays import Floats
from bigms.runtime.errors import InputError
from bigms.runtime.hashing import hash_rows
from bigms.runtime.text import count, listing

_OFF_SCALE, _STRAY_REPLICATE = 0.25, 0.5
# Calibration and finite populations move the replicates' spread, but seldom by this factor.
_OFF_SPREAD = 1.5
# A cell is dominated if its rows count for fewer than this share of as many equal ones.
_DOMINATED, _ENOUGH_ROWS = 1 / 8, 30
_LARGE_FRACTION = 0.2
# Replicate shifts are projected on this many random directions, to keep a cell's Gram matrix small.
SKETCH_WIDTH = 16


class Concentration(NamedTuple):
    """How evenly some totals' weight is spread over the independent parts of a design."""

    spare_units: Floats
    """Σ (m_h − 1) over the strata that each total is in."""
    shares: Floats
    """Σ v_h, where v_h is the sum of the squared weights that the stratum's units give it."""
    log_shares: Floats
    """Σ v_h·log(v_h / (m_h − 1))."""
    clustering: Floats
    """The greatest share of each total's variance that can come from rows sharing a unit."""
    sketch: Floats
    """For each total, the Gram matrix of its rows' projected replicate shifts."""


class Totals(Protocol):
    """Some estimated totals, able to give their squares and products in the way a design asks."""

    def over_strata(self, design: "SurveyDesign") -> Floats:
        """Add up the strata's terms, each with its `design.stratum_factors`."""

    def over_replicates(self, scales: Floats) -> Floats:
        """Add up the products of each replicate's deviations, times that replicate's scale."""


def log_share(share: Floats, spare_units: Floats) -> Floats:
    """Compute a stratum's term in `Concentration.log_shares`."""
    return share * np.log(np.where(share > 0, share, 1) / np.maximum(spare_units, 1))


@dataclass(frozen=True)
class SurveyDesign(ABC):
    """How the rows were sampled. By default, sampling units are drawn independently in strata."""

    weight: str | None = None
    strata: Sequence[str] = ()
    clusters: Sequence[str] = ()
    """The scan sums by these columns and the strata. Without them, each row is a unit."""
    replicates: Sequence[str] = ()
    """The scan also sums each of these weights."""
    fpc: str | None = None
    lonely: str = "adjust"
    most_df: float = np.inf
    is_imputed: bool = False
    replicate_df: float = 0
    """The replicates less one or, for a stratified jackknife, the clusters less the strata."""
    own_scales: Sequence[float] = ()
    """A further factor for each replicate, if the job gives them."""

    has_independent_rows: ClassVar[bool] = True
    has_known_units: ClassVar[bool] = True
    """Whether the sums show each sampling unit, so that the units can be counted and weighed."""
    is_binomial: ClassVar[bool] = False
    """Whether a cell's variance follows from its mean and its number of rows alone."""

    @classmethod
    @abstractmethod
    def applies_to(cls, data: Data) -> bool:
        """Whether a job's [data] asks for this design."""

    @classmethod
    def of(cls, data: Data, replicates: Sequence[str]) -> "SurveyDesign":
        """Build the design from a job's [data] and the names of its replicate weights."""
        settings = data.fpc, data.lonely, data.df or np.inf, data.is_imputed
        return cls(data.weight, data.strata, data.cluster, replicates, *settings)

    @classmethod
    def refusals(cls, job: Job) -> Iterator[str]:
        """Name the job's keys that this design cannot serve."""
        if job.output.cluster_scores and not job.data.cluster:
            yield "output.cluster_scores needs data.cluster. Set that, or leave this out."
        data = job.data
        if data.imputation and len(data.outcomes) > 1:
            yield "Give either data.imputation or a list in data.outcome, not both."
        if data.fpc and "fixed" in job.inference.design:
            yield 'inference.design "fixed" is not defined with data.fpc. Use "random".'
        if data.is_imputed:
            for key, is_set, advice in (
                ('inference.design "fixed"', "fixed" in job.inference.design, 'Use "random".'),
                ("model.logit", job.model.logit, 'Use region = "logit".'),
                ("output.cluster_scores", job.output.cluster_scores, "Leave it out."),
            ):
                if is_set:
                    yield f"{key} is not defined with imputations. {advice}"

    @property
    def scales(self) -> Floats:
        """The factor on each replicate's squared deviation."""
        return np.zeros(0)

    def variance(self, totals: Totals) -> Floats:
        """Estimate the variances and covariances of any totals."""
        return totals.over_strata(self)

    def df(self, spread: Concentration) -> Floats:
        """Estimate the degrees of freedom of any totals, from their weights and not their outcomes.

        It is the exponential of the entropy of the variance's shares. Satterthwaite's number
        suits the middle of a distribution, and is far too small for the tails that matter here.
        """
        has_variance = spread.shares > 0
        shares = np.where(has_variance, spread.shares, 1)
        found = np.exp(np.log(shares) - spread.log_shares / shares)
        # The guard's floor knows the rest of the variance without estimating it.
        found = (found / np.maximum(spread.clustering, 1e-6) ** 2).round(9)
        found = np.where(
            has_variance, np.minimum(found, spread.spare_units), np.maximum(spread.spare_units, 1)
        )
        return np.minimum(found, self.most_df)

    def kept_variance(self, n_units: Floats, fpc: Floats | None) -> Floats:
        """Give each stratum's finite population correction, 1 − m_h / M_h, for M_h in `fpc`."""
        kept = np.ones_like(n_units)
        if fpc is not None:
            kept = 1 - np.where(fpc <= 1, fpc, n_units / np.maximum(fpc, 1))
            if (is_bad := ~((kept >= -1e-9) & (fpc >= 0))).any():
                at = is_bad.argmax()
                raise InputError(
                    f"data.fpc is {fpc[at]:g} in a stratum with {self._units(round(n_units[at]))}"
                    f"{f' ({n_units[at]:,.0f})' * self.has_independent_rows}.",
                    "Give the number in its population, or the share of them that was sampled.",
                )
        if self.lonely == "fail" and ((n_units == 1) & (kept > 0)).any():
            raise InputError(
                'data.lonely is "fail", and a stratum has a single cluster.',
                'Merge it with another, or set data.lonely to "adjust" or "certainty".',
            )
        return np.where((n_units == 1) & (self.lonely == "certainty"), 0, kept.clip(0))

    def stratum_factors(self, n_units: Floats, fpc: Floats | None) -> tuple[Floats, Floats]:
        """Give the a and b in a stratum's term of a variance, a·Σ u² − b·(Σ u)², over its units.

        A lonely unit is left raw, to be centred on the mean of all units.
        """
        each = self.kept_variance(n_units, fpc) / np.maximum(n_units - 1, 1)
        return n_units * each, (n_units > 1) * each

    def cell_variance(
        self, moments: Moments, tau: float | Floats, total: Floats, covariates: DesignName
    ) -> Floats:
        """Estimate the variance of each cell's `total` of w(y − τ). Shape: cells."""
        squares = squared_score(self.cell_products(moments, covariates), tau)
        if covariates == "fixed":
            m = moments.n_clusters
            return np.where(m > 1, (m * squares - total**2) / np.maximum(m - 1, 1), np.inf)
        mean = total / moments.total_clusters
        lonely_total = moments.lonely_ones - tau * moments.lonely_weight
        return squares + mean * (moments.lonely_share * mean - 2 * lonely_total)

    def cell_products(self, moments: Moments, covariates: DesignName) -> Products:
        """Choose the sums of products behind a cell's variance, for fixed or random covariates."""
        return moments.products if covariates == "fixed" else moments.design_products

    def cell_df(self, moments: Moments, tau: float | Floats, covariates: DesignName) -> Floats:
        """Give each cell's degrees of freedom, by Barnard and Rubin's rule if it is imputed."""
        if covariates == "fixed":
            return np.minimum(moments.n_clusters - 1, self.most_df)
        if moments.n_imputations == 1:
            return moments.df
        between, whole = (
            squared_score(p, tau) for p in (moments.between_products, moments.design_products)
        )
        share = np.divide(between, whole, out=np.zeros_like(whole), where=whole > 0).clip(0, 1)
        return barnard_rubin_df(moments.df, share, moments.n_imputations)

    def rows_per_unit(self, moments: Moments) -> Floats:
        """Estimate how many of each cell's rows typically share a unit."""
        return squared_weights(moments.products) / moments.row_squares

    def grown_df(self, df: Floats, factor: Floats) -> Floats:
        """Give the degrees of freedom in a survey that repeats this one `factor` times."""
        return df * factor

    def squared_ranges(self, moments: Moments, covariates: DesignName) -> Floats:
        """Sum, for each cell, the squared range that each unit's score can have."""
        of_cells = squared_weights(moments.products)
        return (
            of_cells if covariates == "fixed" else np.full_like(of_cells, moments.cluster_squares)
        )

    def describe(self, n_units: int, n_strata: int, n_imputations: int) -> str:
        """Describe the units, strata and weights in one line."""
        strata = f" in {count(n_strata, 'stratum', 'strata')}" if self.strata else ""
        weight = self.weight or (self.fpc and self.strata and "the inverse sampling fractions")
        weights = f"weighted by {weight}" if weight else "unweighted"
        extras = [f"finite population by {self.fpc}"] * bool(self.fpc)
        extras += [count(n_imputations, "imputation")] * self.is_imputed
        return ", ".join([self._units(n_units) + strata, weights, *extras])

    def plan(self) -> list[list[str]]:
        """Write its lines in `bigms check`."""
        return [
            ["Clusters", ", ".join(self.clusters) or "each row is its own"],
            ["Strata", ", ".join(self.strata) or "none"],
            *([["Population", self.fpc]] if self.fpc else []),
        ]

    def warnings(self, moments: Moments, shifts: Shifts) -> Iterator[str]:
        """Warn of what makes the variances doubtful, such as lonely strata or dominant weights."""
        if moments.lonely_strata:
            yield (
                f"Strata with a single cluster: {moments.lonely_strata:,} of "
                f"{moments.total_strata:,}. The random design centres each on the mean of all "
                "clusters, which is conservative."
            )
        is_dominated = moments.weight**2 < _DOMINATED * moments.n_rows * moments.row_squares
        if n_dominated := np.count_nonzero(is_dominated & (moments.n_rows >= _ENOUGH_ROWS)):
            yield (
                f"A few rows dominate the weight in {n_dominated:,} of "
                f"{count(moments.n_cells, 'cell')}. No standard error can see heavy rows that the "
                "sample missed, so signs are wrong more often than alpha says. Trim the weights, "
                "or put what makes rows heavy in model.cells."
            )

    def about_fractions(self, kept: Floats) -> Iterator[str]:
        """Warn of what the finite population correction leaves out."""
        yield from ()

    def _units(self, n_units: int) -> str:
        return "independent rows"


class SimpleSample(SurveyDesign):
    """Independent rows with no weights and no strata, as in the paper's main text."""

    is_binomial = True

    @classmethod
    def applies_to(cls, data: Data) -> bool:
        return not (data.weight or data.strata or data.fpc or data.is_imputed)

    def cell_variance(
        self, moments: Moments, tau: float | Floats, total: Floats, covariates: DesignName
    ) -> Floats:
        if covariates == "fixed":
            return moments.ones * (moments.weight - moments.ones) / moments.weight
        return squared_score(moments.products, tau) - total**2 / moments.total_weight


class ElementSample(SurveyDesign):
    """Rows drawn one by one, with weights or in strata."""

    @classmethod
    def applies_to(cls, data: Data) -> bool:
        return True


class ClusterSample(SurveyDesign):
    """Whole clusters of rows, drawn within strata."""

    has_independent_rows = False

    @classmethod
    def applies_to(cls, data: Data) -> bool:
        return bool(data.cluster)

    def about_fractions(self, kept: Floats) -> Iterator[str]:
        if self.fpc and (n_large := np.count_nonzero(kept < 1 - _LARGE_FRACTION)):
            yield (
                f"data.fpc gives a sampling fraction over {_LARGE_FRACTION:.0%} in {n_large:,} of "
                f"{count(len(kept), 'stratum', 'strata')}. If rows were also sampled within the "
                "clusters, the standard errors leave that out, and are too small."
            )

    def _units(self, n_units: int) -> str:
        return count(n_units, "cluster")


@dataclass(frozen=True)
class ReplicateDesign(SurveyDesign):
    """Replicate weights, which stand in for clusters and strata that the file does not show."""

    scale: float = 1.0
    is_scale_stated: bool = True
    """Whether the job gives the scale itself, and not a method that the weights can belie."""

    has_independent_rows = False
    has_known_units = False

    @classmethod
    def applies_to(cls, data: Data) -> bool:
        return data.replicates is not None

    @classmethod
    def of(cls, data: Data, replicates: Sequence[str]) -> "ReplicateDesign":
        assert data.replicates
        scales = data.replicates.scales or ()
        if scales and len(scales) != len(replicates):
            raise InputError(
                f"data.replicates.scales has {count(len(scales), 'value')} for "
                f"{count(len(replicates), 'replicate')}.",
                "Give one for each, in the order of the columns.",
            )
        scale = data.replicates.scale_for(len(replicates))
        base = cls(**vars(super().of(data, replicates)))
        method = data.replicates.method
        df = max(round(sum(scales)), 1) if method == "jkn" else len(replicates) - 1
        return replace(
            base, scale=scale, own_scales=scales, is_scale_stated=not method, replicate_df=df
        )

    @property
    def scales(self) -> Floats:
        return np.full(len(self.replicates), np.multiply(self.scale, self.own_scales or 1.0))

    @classmethod
    def refusals(cls, job: Job) -> Iterator[str]:
        yield from super().refusals(job)
        if job.data.fpc:
            yield "data.fpc has no meaning with data.replicates, whose scales allow for it."
        if job.data.cluster or job.data.strata:
            yield "data.replicates stands in for data.cluster and data.strata. Remove those."
        if "fixed" in job.inference.design:
            yield 'inference.design "fixed" is not defined with data.replicates. Use "random".'

    def variance(self, totals: Totals) -> Floats:
        return totals.over_replicates(self.scales)

    def df(self, spread: Concentration) -> Floats:
        """Estimate (tr G)² / tr G², for the Gram matrix G of each total's rows' shifts."""
        trace = np.trace(spread.sketch, axis1=1, axis2=2)
        squares = np.square(spread.sketch / np.where(trace > 0, trace, 1)[:, None, None]).sum(
            (1, 2)
        )
        # The projection shrinks a ratio of ν to about (Kν + 2) / (K + 1 + ν).
        with np.errstate(divide="ignore"):
            found = (SKETCH_WIDTH + 1 - 2 * squares) / (SKETCH_WIDTH * squares - 1).clip(0)
        return np.asarray(found.round(9).clip(1, min(len(self.replicates) - 1, self.most_df)))

    def rows_per_unit(self, moments: Moments) -> Floats:
        # As in paired strata, which have two units for each degree of freedom.
        return np.maximum(moments.weight**2 / moments.row_squares / (2 * moments.df), 1)

    def grown_df(self, df: Floats, factor: Floats) -> Floats:
        return df

    def plan(self) -> list[list[str]]:
        names = self.replicates
        span = f"{len(names)}, from {names[0]} to {names[-1]}"
        return [["Replicates", f"{span}; scale {self.scale:.6g}"]]

    def warnings(self, moments: Moments, shifts: Shifts) -> Iterator[str]:
        yield from super().warnings(moments, shifts)
        for doubt in self._doubts(moments, shifts):
            if not self.is_scale_stated:
                raise InputError(
                    doubt,
                    f"If the codebook bears the job out, write scale = {self.scale:.15g} in "
                    "data.replicates, in place of method and rho.",
                )
            yield doubt

    def _doubts(self, moments: Moments, shifts: Shifts) -> Iterator[str]:
        total = moments.total_weight * moments.n_imputations
        ratios = 1 + (shifts.ones + shifts.zeros).sum(axis=1) / total
        typical = float(np.median(ratios))
        distances = np.abs(ratios - typical)
        strays = list(itertools.compress(self.replicates, distances > _STRAY_REPLICATE))
        if abs(ratios.mean() - 1) > _OFF_SCALE and abs(typical - 1) > _OFF_SCALE:
            yield (
                f"A typical replicate weight sums to {typical:.3g} times data.weight, so the "
                "standard errors are far too large. Replicates must be whole weights, on the same "
                "scale."
            )
        elif strays and np.median(distances) < _STRAY_REPLICATE / 20:
            yield (
                f"The total of {listing(strays)} is unlike the other replicate weights'. Is it one?"
            )
        elif not 1 / _OFF_SPREAD < (spread := self.scale * shifts.spread) < _OFF_SPREAD:
            yield (
                "The replicate weights contradict data.replicates: with its method and scales, "
                f"standard errors are about {math.sqrt(spread):.2f} times what weights like these "
                "are made to give. Check the method, rho and scales against the codebook."
            )

    def _units(self, n_units: int) -> str:
        return count(len(self.replicates), "replicate weight")


# A job gets the first that applies.
DESIGNS = (ReplicateDesign, ClusterSample, SimpleSample, ElementSample)


@cache
def sketch_directions(n_replicates: int) -> Floats:
    """Draw normal deviates for each direction and replicate.

    Stored sums rely on these very ones.
    """
    words = hash_rows([pl.Series(np.arange(SKETCH_WIDTH * n_replicates))])
    deviates = scipy.special.ndtri(((words >> np.uint64(11)) + 0.5) / 2.0**53)
    return np.asarray(deviates.reshape(n_replicates, SKETCH_WIDTH).T)


def design_type(data: Data) -> type[SurveyDesign]:
    """Choose the class of design that a job's [data] describes."""
    return next(design for design in DESIGNS if design.applies_to(data))
