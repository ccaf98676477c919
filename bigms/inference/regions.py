"""Confidence regions for the scores, and the signs that they give."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bigms.aggregate.moments import squared_weights
from bigms.arrays import Floats, Ints
from bigms.inference.scores import Scores, error_at_tau
from bigms.inference.tails import Hoeffding, Normal, Student, Tail
from bigms.job.model import Region

_TIE = 1e-9
_LOG_MOST = math.log(0.5) - 1e-12


@dataclass(frozen=True)
class Intervals:
    """A cell's half-width is the largest, over the terms, of a spread times a critical value."""

    scores: Scores
    terms: list[tuple[Floats, Tail]]

    def half_width(self, log_alpha: float) -> Floats:
        return self._width_at(log_alpha - math.log(self._n_tails))

    def signs(self, log_alpha: float) -> Ints:
        is_signed = self._clearance > self.half_width(log_alpha)
        return (np.sign(self.scores.score) * is_signed).astype(np.int8)

    def log_alpha_to_sign(self) -> Floats:
        """For each cell, the logarithm of the α above which it has a sign."""
        return self._log_p + math.log(self._n_tails)

    def _width_at(self, log_p: float | Floats) -> Floats:
        width = np.zeros_like(self.scores.score)
        for spread, tail in self.terms:
            # Past one half, a critical value would turn negative.
            critical = tail.critical_value(np.minimum(log_p, _LOG_MOST))
            width = np.maximum(width, spread * critical)
        return width

    @cached_property
    def _log_p(self) -> Floats:
        """Each cell's one-sided p-value, for the side that its score is on."""
        clearance = self._clearance
        levels = np.where(clearance > 0, -np.inf, np.inf)
        for spread, tail in self.terms:
            ratio = np.divide(clearance, spread, out=np.full_like(spread, np.inf), where=spread > 0)
            level = tail.log_probability(np.maximum(ratio, 0))
            levels = np.maximum(levels, np.where(np.isinf(spread), np.inf, level))
        return levels

    @property
    def _n_tails(self) -> int:
        return 2 * self.scores.moments.n_cells

    @property
    def _clearance(self) -> Floats:
        """How far each score is from zero beyond rounding error."""
        moments = self.scores.moments
        return np.abs(self.scores.score) - _TIE * moments.weight / moments.total_weight


def intervals(scores: Scores, region: Region) -> Intervals:
    match region:
        case "sample":
            return Intervals(scores, [])
        case "asymptotic":
            return Intervals(scores, [(scores.std_error, Normal())])
        case "finite":
            return Intervals(scores, [(_score_range(scores), Hoeffding())])
        case "guarded":
            return Intervals(scores, _guards(scores))
        case "sharp":
            (std_error, student), floor = _guards(scores)
            return Intervals(
                scores, [(np.maximum(std_error, error_at_tau(scores)), student), floor]
            )


def needs_strict_fit(region: Region) -> bool:
    """The paper's regions keep its weak inequalities, which its results depend on."""
    return region in ("guarded", "sharp")


def _score_range(scores: Scores) -> Floats:
    moments = scores.moments
    squares = squared_weights(moments.products)
    if scores.design == "random":
        squares = np.full_like(squares, moments.cluster_squares)
    return np.sqrt(squares) / moments.total_weight


def _guards(scores: Scores) -> list[tuple[Floats, Tail]]:
    moments, tau = scores.moments, scores.tau
    df = moments.n_clusters - 1 if scores.design == "fixed" else moments.df
    std_error = np.where((moments.n_clusters > 1) & (df > 0), scores.std_error, np.inf)
    floor = np.sqrt(tau * (1 - tau) * moments.row_squares) / moments.total_weight
    return [(std_error, Student(np.maximum(df, 1))), (floor, Normal())]
