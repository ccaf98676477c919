"""Confidence regions for the cells' scores, and the signs that they give."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Protocol

import numpy as np
import scipy

from bigms.job.schema import Data, DesignName
from bigms.method.bands import Band, LogitBand, SmoothBand
from bigms.method.bases import Basis, Bounds, Cell
from bigms.method.chances import Flexible
from bigms.method.constraints import Constraints
from bigms.method.design import SurveyDesign
from bigms.method.moments import Moments, squared_score
from bigms.runtime.arrays import Floats, Ints
from bigms.runtime.text import count

_LEAST_DIRECT = math.log(1e-100)
_TIE = 1e-9
_MOST_GROWTH, _LARGE_CLUSTER = 2, 20
# A variance this far below the squares that it came from is their rounding error.
_ROUNDING = 1e-14
_LOG_MOST = math.log(0.5) - 1e-12


@dataclass(frozen=True)
class Scores:
    """Each cell's score, Σ w(y − τ) over the weight of all cells, and its standard error."""

    design: SurveyDesign
    moments: Moments
    tau: float
    covariates: DesignName
    tau_error: float = 0.0

    @cached_property
    def score(self) -> Floats:
        """Each cell's Σ w(y − τ), over the weight of all cells."""
        return self._total / self.moments.total_weight

    @cached_property
    def std_error(self) -> Floats:
        """The standard error of each score under the design; 0 where it is only rounding."""
        variance = self.design.cell_variance(self.moments, self.tau, self._total, self.covariates)
        yy, yz, zz = self.moments.products
        magnitude = squared_score((yy, -yz, zz), self.tau)
        variance = np.where(variance > _ROUNDING * magnitude, variance, 0.0)
        return np.asarray(np.sqrt(variance) / self.moments.total_weight)

    @property
    def from_tau(self) -> Floats:
        """What the error of an estimated τ adds to each score's, in quadrature.

        A cell's mean and the overall one move together, so leaving out their covariance is safe.
        """
        return self.tau_error * self.moments.weight / self.moments.total_weight

    @property
    def df(self) -> Floats:
        """The degrees of freedom of each standard error."""
        return self.design.cell_df(self.moments, self.tau, self.covariates)

    @property
    def _total(self) -> Floats:
        return self.moments.ones - self.tau * self.moments.weight


class Tail(Protocol):
    """An upper tail. Probabilities are logarithms, since large surveys go far below 1e-300."""

    def critical_value(self, log_probability: Floats) -> Floats: ...
    def log_probability(self, statistic: Floats) -> Floats: ...


class Normal:
    def critical_value(self, log_probability: Floats) -> Floats:
        return np.asarray(-scipy.special.ndtri_exp(log_probability))

    def log_probability(self, statistic: Floats) -> Floats:
        return np.asarray(scipy.special.log_ndtr(-statistic))


class Hoeffding:
    def critical_value(self, log_probability: Floats) -> Floats:
        return np.sqrt(-log_probability / 2)

    def log_probability(self, statistic: Floats) -> Floats:
        return -2 * statistic**2


@dataclass(frozen=True)
class Student:
    df: Floats

    def critical_value(self, log_probability: Floats) -> Floats:
        pairs, position = np.unique(self.df + 1j * log_probability, return_inverse=True)
        df, level = pairs.real, pairs.imag
        values = np.abs(scipy.special.stdtrit(df, np.exp(level)))
        if (is_far := level < _LEAST_DIRECT).any():
            values[is_far] = Student(df[is_far])._bisect(level[is_far])
        return np.asarray(values[position])

    def _bisect(self, log_probability: Floats) -> Floats:
        """Find critical values by bisection, up to 1e150, past which their squares overflow."""
        low, high = np.zeros_like(self.df), np.full_like(self.df, math.log(1e150))
        for _ in range(64):
            middle = (low + high) / 2
            is_short = self.log_probability(np.exp(middle)) > log_probability
            low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
        return np.exp(high)

    def log_probability(self, statistic: Floats) -> Floats:
        direct = scipy.special.stdtr(self.df, -statistic)
        with np.errstate(divide="ignore", invalid="ignore"):
            # Where the tail underflows: the incomplete beta's series, summed as a geometric one.
            a, x = self.df / 2, self.df / (self.df + statistic**2)
            far = a * np.log(x) + np.log1p(-x) / 2 - np.log(self.df) - scipy.special.betaln(a, 0.5)
            far -= np.log1p(-x * (a + 0.5) / (a + 1))
            return np.asarray(np.where(direct > 1e-300, np.log(direct), far))


@dataclass(frozen=True)
class Intervals:
    """Confidence intervals around the cells' scores, at any α.

    A cell's half-width is the largest, over the terms, of a spread times a critical value.
    """

    scores: Scores
    terms: list[tuple[Floats, Tail]]

    @classmethod
    def endless(cls, scores: Scores) -> "Intervals":
        """Make intervals that give no cell a sign."""
        return cls(scores, [(np.full_like(scores.score, np.inf), Normal())])

    def half_width(self, log_alpha: float) -> Floats:
        """Give each cell's half-width at the level α, which all the tails share."""
        return self._width_at(log_alpha - math.log(self._n_tails))

    def signs(self, log_alpha: float) -> Ints:
        """Give each cell its score's sign if its interval is clear of zero, and else 0."""
        is_signed = self._clearance > self.half_width(log_alpha)
        return (np.sign(self.scores.score) * is_signed).astype(np.int8)

    def log_alpha_to_sign(self) -> Floats:
        """Find, for each cell, the logarithm of the α above which it has a sign."""
        return self._log_p + math.log(self._n_tails)

    @property
    def _spreads(self) -> list[tuple[Floats, Tail]]:
        if not self.scores.tau_error:
            return self.terms
        # Hoeffding's spread is a range, which is at least twice a standard deviation.
        added = self.scores.from_tau
        return [(np.hypot(s, added * (1 + isinstance(t, Hoeffding))), t) for s, t in self.terms]

    def _width_at(self, log_p: float | Floats) -> Floats:
        width = np.zeros_like(self.scores.score)
        for spread, tail in self._spreads:
            # Past one half, a critical value would turn negative.
            critical = tail.critical_value(np.minimum(log_p, _LOG_MOST))
            width = np.maximum(width, spread * critical)
        return width

    @cached_property
    def _log_p(self) -> Floats:
        """Each cell's one-sided p-value, for the side that its score is on."""
        clearance = self._clearance
        levels = np.where(clearance > 0, -np.inf, np.inf)
        for spread, tail in self._spreads:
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


@dataclass(frozen=True)
class Region:
    """A test of the cells, and the bases that its labels may rest on. `REGIONS` lists them all."""

    name: ClassVar[str]
    description: ClassVar[str] = ""
    """What it does, for a reader who is no statistician."""
    is_strict: ClassVar[bool] = False
    """Whether an index of exactly 0 fits no sign. The paper's results need it to fit both."""
    has_level: ClassVar[bool] = True
    """Whether it allows for sampling error, at the level α."""
    covers_scores: ClassVar[bool] = True
    """Whether its half-widths make confidence intervals."""
    bases: ClassVar[tuple[type[Basis], ...]] = (Bounds,)
    """A target gets its label from the first of these that decides it."""
    check: ClassVar[type[Basis] | None] = None
    """What must bear out each label that is not a cell's, unless inference.check is off."""
    level_caution: ClassVar[str] = ""
    """What a reader should know of its confidence level."""
    narrower: ClassVar[str] = ""
    """A region with the same assumptions, to try if this one leaves most targets open."""

    @property
    def band(self) -> type[Band] | None:
        """The basis that rests on a straight boundary, if it has one."""
        return next((basis for basis in self.bases if issubclass(basis, Band)), None)

    @property
    def has_index(self) -> bool:
        """Whether any of its labels rest on the linear index."""
        return Bounds in self.bases or self.band is not None

    @property
    def needs_rows(self) -> bool:
        """Whether it fits a model to the rows themselves, and so can do without cells."""
        return Flexible in self.bases or self.band is not None

    def intervals(self, scores: Scores, constraints: Constraints) -> Intervals:
        """Build the intervals around the cells' scores, for any α."""
        return Intervals.endless(scores)

    def cell_signs(self, scores: Scores, signs: Ints, log_alpha: float) -> Ints:
        """Keep those of its signs that rest on their own cell alone, and not on the model."""
        return signs

    def refusals(self, design: type[SurveyDesign], data: Data) -> Iterable[str]:
        """Say why it cannot serve this design, if it cannot."""
        return ()

    def warnings(self, scores: Scores, signs: Ints, log_alpha: float) -> Iterable[str]:
        """Warn of signs that this region may have got wrong."""
        return ()

    def __str__(self) -> str:
        return self.name


class SampleSigns(Region):
    """The paper's point estimate: each cell has the sign of its score."""

    name = "sample"
    description = "Takes each cell's share at face value, with no allowance for sampling error."
    has_level = False

    def intervals(self, scores: Scores, constraints: Constraints) -> Intervals:
        return Intervals(scores, [])


class Asymptotic(Region):
    """The paper's normal intervals, with Bonferroni's correction."""

    name = "asymptotic"
    description = "Tests each cell with a large-sample interval, which is too bold in small cells."
    level_caution = "The asymptotic region falls short of that when cells are small."

    def intervals(self, scores: Scores, constraints: Constraints) -> Intervals:
        return Intervals(scores, [(scores.std_error, Normal())])

    def warnings(self, scores: Scores, signs: Ints, log_alpha: float) -> Iterator[str]:
        guarded = Intervals(scores, guards(scores)).signs(log_alpha)
        if fragile := np.count_nonzero(signs[guarded == 0]):
            yield (
                f"The guarded region would remove {count(int(fragile), 'sign')}. In thin cells, "
                "the asymptotic region is wrong more often than alpha says."
            )


class FiniteSample(Region):
    """The paper's intervals from Hoeffding's inequality, which hold at any sample size."""

    name = "finite"
    description = "Tests each cell with a very wide interval, which holds at any sample size."
    narrower = "guarded"

    def intervals(self, scores: Scores, constraints: Constraints) -> Intervals:
        squares = scores.design.squared_ranges(scores.moments, scores.covariates)
        return Intervals(scores, [(np.sqrt(squares) / scores.moments.total_weight, Hoeffding())])

    def refusals(self, design: type[SurveyDesign], data: Data) -> Iterator[str]:
        if data.is_imputed:
            yield 'inference.region "finite" is not defined with imputations. Use "guarded".'
        if not design.has_known_units:
            yield 'inference.region "finite" needs the clusters, which data.replicates hides.'


class Guarded(Region):
    """Student's intervals, never narrower than those of independent rows with a mean of τ."""

    name = "guarded"
    narrower = "sharp"
    description = "Tests each cell with a cautious interval, and extends the findings by the index."
    is_strict = True

    def intervals(self, scores: Scores, constraints: Constraints) -> Intervals:
        return Intervals(scores, guards(scores))


class FlexibleRegion(Guarded):
    """Labels by a target's own cell, and then by the flexible fit."""

    name = "flexible"
    description = "Fits the chance with curves and interactions, and labels what is clearly off τ."
    bases = (Cell, Flexible)
    level_caution = "That is approximate, and assumes that the chance changes smoothly."


class Graded(Guarded):
    """Labels by a target's own cell, then the bounds, then the smooth boundary."""

    name = "graded"
    description = "Tries a target's own cell, then the index's bounds, then a smooth boundary."
    bases = (Cell, Bounds, SmoothBand)
    check = Flexible
    level_caution = "That is for each basis by itself, under its own assumptions."


class Smooth(Region):
    """Labels by the band around the smooth boundary alone."""

    name = "smooth"
    description = "Fits the boundary from the rows near the threshold, with a band for its error."
    bases = (SmoothBand,)
    check = Flexible
    level_caution = "It also assumes that the chance changes smoothly near the threshold."


class LogitRegion(Region):
    """Labels by the band around a logit's boundary alone."""

    name = "logit"
    description = "Fits a logistic regression. Its labels can be wrong if the curve is not a logit."
    bases = (LogitBand,)
    level_caution = "That holds only if the chance really follows a logit in these terms."


def error_at_tau(scores: Scores) -> Floats:
    """Compute the standard error that each cell would have if its mean were τ.

    The variance of independent rows grows as p(1 − p), and what clusters add to it as the square
    of that. Far from τ the square would only magnify noise, so its growth is capped.
    """
    moments, tau = scores.moments, scores.tau
    mean = moments.means
    variance = scores.design.cell_variance(moments, mean, 0 * mean, scores.covariates)
    variance = np.where(np.isfinite(variance), variance, 0).clip(0)
    spread = mean * (1 - mean)
    # In a cell that is pure, or within rounding of it, the design effect is unknown.
    growth = np.divide(tau * (1 - tau), spread, out=np.zeros_like(mean), where=spread > 1e-9)
    from_clusters = (variance - spread * moments.floor_squares).clip(0)
    at_tau = growth * (variance + (growth.clip(1, _MOST_GROWTH) - 1) * from_clusters)
    # A few events in large clusters show little of how they cluster.
    events = np.minimum(mean, 1 - mean) * moments.weight**2 / moments.row_squares
    are_large = np.exp(-_LARGE_CLUSTER / scores.design.rows_per_unit(moments))
    at_tau *= 1 + 2 * are_large * (growth > 1) / np.sqrt(np.maximum(events, 1))
    return np.asarray(np.sqrt(at_tau) / moments.total_weight)


def guards(scores: Scores) -> list[tuple[Floats, Tail]]:
    """Return the guarded region's two terms: the standard error with t, and its floor with z."""
    moments, tau, df = scores.moments, scores.tau, scores.df
    is_enumerated = moments.floor_squares == 0

    std_error = np.where(
        ((moments.n_clusters > 1) | is_enumerated) & (df > 0), scores.std_error, np.inf
    )
    floor = np.sqrt(tau * (1 - tau) * moments.floor_squares) / moments.total_weight
    floor = np.maximum(floor, error_at_tau(scores))
    return [(std_error, Student(np.maximum(df, 1))), (floor, Normal())]
