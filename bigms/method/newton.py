"""Corrects a boundary by sums over all rows, and gives it the design's variance."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from bigms.method.bands import Boundary
from bigms.method.boundary import Estimator, Iterate, Sample, Terms
from bigms.method.design import SurveyDesign
from bigms.method.imputation import pool_estimates
from bigms.runtime.arrays import Bools, Floats
from bigms.runtime.text import count

# In log-odds. Newton's method overshoots from a level that the sample happened to separate.
_LONGEST_STEP = 4.0
# Under separation, the ridge gives about a twentieth of the variance. Elsewhere it gives none.
_FROM_RIDGE = 0.01


class RowSums(NamedTuple):
    """What a pass over rows adds up for one iterate. Sums of parts add up to the whole's.

    The first two have a layer for the main weight, and one for each replicate that is refitted.
    """

    score: Floats
    """The sum of the rows' influence on β. Shape: layers × terms."""
    jacobian: Floats
    """Minus its derivative in β. Shape: layers × terms × terms."""
    independent: Floats
    """The variance that the score would have if the rows were independent."""

    @classmethod
    def of(
        cls, terms: Terms, outcome: Bools, weights: Floats, moves: Floats | None
    ) -> tuple["RowSums", Floats]:
        """Sum some rows, and also return each row's score.

        `weights` has a row for each layer. `moves` has each replicate's β less the main one.
        """
        layers = []
        for layer, weight in enumerate(weights * terms.kernel):
            moved = terms.slopes @ moves[layer - 1] if layer and moves is not None else 0
            chance = scipy.special.expit(terms.log_odds + moved)
            residual = weight * (outcome - chance)
            weighted = terms.leverage.T * (weight * chance * (1 - chance))
            layers.append((residual @ terms.leverage, weighted @ terms.slopes))
            if not layer:
                independent = weighted * weight @ terms.leverage
                scores = (terms.leverage.T * residual).T
        score, jacobian = map(np.array, zip(*layers, strict=True))
        return cls(score, jacobian, independent), scores


@dataclass(frozen=True)
class NewtonStep:
    """What one pass over all rows says of an iterate. A design can give its variance."""

    estimator: Estimator
    iterate: Iterate
    sums: RowSums
    moves: Floats | None
    """The replicates' β less the main one, as the pass used them."""
    of_score: Floats
    """The design's variance of the score."""

    @cached_property
    def _solved(self) -> tuple[Floats, Floats]:
        """The inverse Jacobians, and the change in β, for each layer."""
        score, jacobian = self.iterate.with_prior(self.sums.score, self.sums.jacobian)
        if self.moves is not None:
            score[1:] -= self.moves @ self.iterate.ridge @ self.iterate.projection
        inverse = np.linalg.inv(jacobian)
        return inverse[0], (inverse @ score[..., None])[..., 0]

    @property
    def changes(self) -> Floats:
        """Newton's changes to the coefficients, with the full weight's in the first row."""
        return self._solved[1]

    def moved(self, share: float = 1.0) -> Floats:
        """Give the replicates' moves, after this share of their changes."""
        return np.asarray(self.moves + share * (self.changes[1:] - self.changes[0]))

    def over_strata(self, design: SurveyDesign) -> Floats:
        """Give β's sandwich variance, from that of the summed scores. Shape: terms × terms."""
        return self._sandwich(self.of_score)

    def over_replicates(self, scales: Floats) -> Floats:
        """Give β's variance as Σ scale·dd′ over the replicates' moves d, or by the sandwich."""
        if self.moves is None:
            return self._sandwich(self.of_score)
        return np.asarray(self.moved().T * scales @ self.moved())

    def progress(self, sample: Sample) -> tuple[bool, float]:
        """Say whether another pass would add nothing, and the share of the changes that is safe."""
        slopes = self.iterate.terms(sample.matrix).slopes
        errors = np.sqrt(np.einsum("ij,ij->i", slopes @ self._if_independent, slopes).clip(0))
        is_last, furthest = True, _LONGEST_STEP
        for change in self.changes:
            moved = slopes @ change
            is_last &= bool((moved**2 <= self.estimator.tolerance * errors + 1e-20).all())
            furthest = np.abs(moved).max(initial=furthest)
        return is_last, _LONGEST_STEP / furthest

    def boundary(self, design: SurveyDesign, df: float) -> Boundary:
        """Take the step, and return the coefficients with their design variance."""
        coefficients = self.iterate.coefficients + self.changes[0]
        covariance = design.variance(self) + self._from_ridge
        if floor := self.estimator.variance_floor:
            covariance = _at_least(covariance, floor * self._if_independent)
        is_free = np.diag(self._from_ridge) > _FROM_RIDGE * np.diag(self._if_independent)
        return Boundary(coefficients, (covariance + covariance.T) / 2, df, is_free=is_free)

    @cached_property
    def _from_ridge(self) -> Floats:
        """The variance left where no row informs β. It keeps such targets open."""
        on_slopes = self.iterate.projection[: len(self.iterate.ridge)]
        return self._sandwich(on_slopes.T @ self.iterate.ridge @ on_slopes)

    @cached_property
    def _if_independent(self) -> Floats:
        return self._sandwich(self.sums.independent) + self._from_ridge

    def _sandwich(self, middle: Floats) -> Floats:
        return np.asarray(self._solved[0] @ middle @ self._solved[0].T)


def final_boundary(each: Sequence[Boundary]) -> Boundary:
    """Pool the imputations' boundaries by Rubin's rules, and require enough degrees of freedom."""
    coefficients = np.array([boundary.coefficients for boundary in each])
    mean = coefficients.mean(axis=0)
    if failure := next((boundary.failure for boundary in each if boundary.failure), None):
        return Boundary(mean, failure=failure)
    within = np.array([boundary.covariance for boundary in each])
    covariance, df = pool_estimates(coefficients, within, min(boundary.df for boundary in each))
    is_free = np.any(np.array([boundary.is_free for boundary in each]), axis=0)
    if df < len(mean):
        few = f"{df:.3g} degrees of freedom for {count(len(mean), 'term')}"
        return Boundary(mean, failure=f"too few clusters for the terms: {few}")
    return Boundary(mean, covariance, df, is_free=is_free)


def _at_least(covariance: Floats, floor: Floats) -> Floats:
    """Raise a covariance matrix to the floor in each direction where it is below it."""
    sizes = np.outer(*[np.sqrt(np.diag(floor))] * 2)
    values, vectors = np.linalg.eigh(floor / sizes)
    root = np.sqrt(values.clip(1e-15))
    inner, axes = np.linalg.eigh((vectors / root).T @ (covariance / sizes) @ (vectors / root))
    outer = (vectors * root) @ axes
    return np.asarray(covariance + (outer * (1 - inner).clip(0)) @ outer.T * sizes)
