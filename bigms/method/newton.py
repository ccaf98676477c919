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
from bigms.method.imputation import barnard_rubin_df
from bigms.runtime.arrays import Bools, Floats
from bigms.runtime.text import count

# In log-odds. Newton's method overshoots from a level that the sample happened to separate.
_LONGEST_STEP = 4.0
# Under separation, the ridge gives about a twentieth of the variance. Elsewhere it gives none.
_FROM_RIDGE = 0.01


class RowSums(NamedTuple):
    """What a pass over rows adds up for one iterate. Sums of parts add up to the whole's.

    The first two have a layer for the main weight, and then one for each replicate weight.
    """

    score: Floats
    """Of leverage times weighted residual."""
    jacobian: Floats
    """Minus its derivative in β. The replicates have none unless they are refitted."""
    independent: Floats
    """The variance that the score would have if the rows were independent."""
    sketch: Floats
    """The Gram matrix of the rows' replicate shifts, projected on some directions."""

    @classmethod
    def of(
        cls, terms: Terms, outcome: Bools, weights: Floats, moves: Floats | None, directions: Floats
    ) -> tuple["RowSums", Floats]:
        """Sum some rows, and also return each row's own score.

        `weights` has a row for each layer. `moves` has each replicate's β less the main one.
        """
        weights = weights * terms.kernel
        chance = scipy.special.expit(terms.log_odds)
        residual, information = outcome - chance, weights[0] * chance * (1 - chance)
        weighted = terms.leverage.T * information
        score, jacobian = weights * residual @ terms.leverage, [weighted @ terms.slopes]
        for layer, move in enumerate(() if moves is None else moves, 1):
            own = scipy.special.expit(terms.log_odds + terms.slopes @ move)
            score[layer] = weights[layer] * (outcome - own) @ terms.leverage
            jacobian.append(terms.leverage.T * (weights[layer] * own * (1 - own)) @ terms.slopes)
        shifts = directions @ (weights[1:] - weights[0]) if len(weights) > 1 else directions
        sums = cls(
            score, np.array(jacobian), weighted * weights[0] @ terms.leverage, shifts @ shifts.T
        )
        return sums, terms.leverage * (weights[0] * residual)[:, None]

    def plus(self, other: "RowSums") -> "RowSums":
        return RowSums(*(mine + theirs for mine, theirs in zip(self, other, strict=True)))


@dataclass(frozen=True)
class NewtonStep:
    """What one pass over all rows says of an iterate. A design can give its variance."""

    estimator: Estimator
    iterate: Iterate
    sums: RowSums
    moves: Floats | None
    """The replicates' β less the main one, as the pass used them."""
    in_strata: Floats
    """The variance of the score over the design's strata."""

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
        return self._solved[1]

    def next_moves(self, share: float = 1.0) -> Floats:
        moves = share * (self.changes[1:] - self.changes[0])
        return np.asarray(moves if self.moves is None else self.moves + moves)

    def over_strata(self, design: SurveyDesign) -> Floats:
        return self._sandwich(self.in_strata)

    def over_replicates(self, scales: Floats) -> Floats:
        return np.asarray(self.next_moves().T * scales @ self.next_moves())

    def progress(self, sample: Sample) -> tuple[bool, float]:
        """Whether another pass would add nothing, and the share of the changes that is safe."""
        slopes = self.iterate.terms(sample.matrix).slopes
        errors = np.sqrt(np.einsum("ij,ij->i", slopes @ self._if_independent, slopes).clip(0))
        is_last, furthest = True, _LONGEST_STEP
        for change in self.changes[: len(self.sums.jacobian)]:
            moved = slopes @ change
            is_last &= bool((moved**2 <= self.estimator.tolerance * errors + 1e-20).all())
            furthest = np.abs(moved).max(initial=furthest)
        return is_last, _LONGEST_STEP / furthest

    def boundary(self, design: SurveyDesign, df: float) -> Boundary:
        coefficients = self.iterate.coefficients + self.changes[0]
        covariance = design.variance(self) + self._from_ridge
        if floor := self.estimator.variance_floor:
            covariance = _at_least(covariance, floor * self._if_independent)
        is_free = np.diag(self._from_ridge) > _FROM_RIDGE * np.diag(self._if_independent)
        return Boundary(coefficients, (covariance + covariance.T) / 2, df, is_free=is_free)

    @cached_property
    def _from_ridge(self) -> Floats:
        """The variance left where no row informs β. It keeps such targets open."""
        own = self.iterate.projection[: len(self.iterate.ridge)]
        return self._sandwich(own.T @ self.iterate.ridge @ own)

    @cached_property
    def _if_independent(self) -> Floats:
        return self._sandwich(self.sums.independent) + self._from_ridge

    def _sandwich(self, middle: Floats) -> Floats:
        return np.asarray(self._solved[0] @ middle @ self._solved[0].T)


def final_boundary(each: Sequence[Boundary]) -> Boundary:
    """Pool the imputations' boundaries by Rubin's rules, and require enough degrees of freedom."""
    m, coefficients = len(each), np.array([own.coefficients for own in each])
    mean = coefficients.mean(axis=0)
    if failure := next((own.failure for own in each if own.failure), None):
        return Boundary(mean, failure=failure)
    covariance, df = (
        np.mean(np.array([own.covariance for own in each]), axis=0),
        min(own.df for own in each),
    )
    is_free = np.any(np.array([own.is_free for own in each]), axis=0)
    if m > 1:
        between = (1 + 1 / m) * (coefficients - mean).T @ (coefficients - mean) / (m - 1)
        covariance = covariance + between
        share = np.trace(np.linalg.solve(covariance, between)) / len(mean)
        # Each term's variance between imputations adds its own m − 1 degrees of freedom.
        df = float(barnard_rubin_df(np.array(df), share, len(mean) * (m - 1) + 1))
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
