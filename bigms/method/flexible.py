"""The flexible fit of one group: each target's chance, the band for any τ, and the effects.

The band's promise is about the population: with confidence 1 − α, at most the share `tolerance`
gets a wrong label. Its critical value comes from draws of the fit's error at a sample of people.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple, cast

import numpy as np
import polars as pl
import scipy

from bigms.method.flexible_basis import Basis, nearest
from bigms.method.flexible_roughness import Calibration, Roughness
from bigms.runtime.arrays import Bools, Floats, Ints

# The working variance counts for as many degrees of freedom.
WORKING_DF = 30
_DRAWS = 1_000
# What no box can show: misfit on a finer scale than the boxes, in proportion and at the least.
_UNSEEN_FACTOR, _LEAST_ROUGHNESS = 1.5, 0.04**2
# The share of the misfit that a whole neighbourhood has in common.
_SHARED_MISFIT = 0.5
_MOST_EFFECT_ROWS = 300_000


class Estimates(NamedTuple):
    """What a fit says of some targets, whatever τ is."""

    log_odds: Floats
    variance: Floats
    """The variance of the log-odds, without the roughness."""
    is_unseen: Bools
    """A value is missing, or is a level that the fit never saw. The estimates are then NaN."""
    is_outside: Bools
    """A number is beyond the survey's range."""
    is_thin: Bools
    """A level has too few rows or clusters."""

    @property
    def chance(self) -> Floats:
        """The chance 1 / (1 + exp(−log-odds)) of each target."""
        return np.asarray(scipy.special.expit(self.log_odds))


@dataclass(frozen=True)
class FlexibleBand:
    """A band around the flexible fit: the log-odds ± critical · √(variance + roughness)."""

    tau: float
    critical: float
    roughness: float
    shift: float = 0.0
    """The outcomes may cross τ at this index, and not at 0. That side's labels wait for it."""

    @property
    def is_silent(self) -> bool:
        """Whether nobody is clearly off the threshold, so that nobody is labelled."""
        return self.critical == np.inf

    def index(self, estimates: Estimates) -> Floats:
        """Give the log-odds less logit τ."""
        return np.asarray(estimates.log_odds - scipy.special.logit(self.tau))

    def limits(self, estimates: Estimates) -> tuple[Floats, Floats]:
        """Give the band around the index. It is infinite where the survey says too little."""
        is_open = estimates.is_unseen | estimates.is_outside | estimates.is_thin
        index = self.index(estimates)
        margin = self.critical * np.sqrt(estimates.variance + self.roughness)
        lower, upper = index - margin - max(self.shift, 0), index + margin - min(self.shift, 0)
        return np.where(is_open, -np.inf, lower), np.where(is_open, np.inf, upper)

    def signs(self, estimates: Estimates) -> Ints:
        """Give 1 above τ, −1 below it, and 0 where the band holds τ."""
        lower, upper = self.limits(estimates)
        return (lower > 0).astype(np.int8) - (upper < 0)


class People(NamedTuple):
    """Some distinct points that stand for the population."""

    positions: Floats
    share: Floats
    neighbourhood: Ints


@dataclass(frozen=True)
class FlexibleFit:
    """A penalised additive logit with interactions, and all that its bands need."""

    basis: Basis
    coefficients: Floats
    covariance: Floats
    """The design's, with the smoothing's bias."""
    df: float
    is_thin: list[Bools]
    """For each variable, which of its values are too thinly sampled."""
    roughness: Roughness
    calibration: Calibration
    people: People
    failure: str | None = None

    @classmethod
    def failed(cls, reason: str) -> "FlexibleFit":
        """Make a fit that estimates nothing."""
        none, basis = np.zeros(0), Basis([], np.zeros((0, 2), int))
        people = People(np.zeros((0, 0)), none, np.zeros(0, int))
        roughness = Roughness(none, none, none, none, none)
        calibration = Calibration(none, none, none, none)
        return cls(basis, none, np.zeros((0, 0)), 0.0, [], roughness, calibration, people, reason)

    @property
    def variables(self) -> list[str]:
        """The names of its covariates."""
        return [variable.name for variable in self.basis.variables]

    def estimate(self, values: pl.DataFrame) -> Estimates:
        """Estimate the log-odds of each row."""
        log_odds, variance = np.full((2, values.height), np.nan)
        is_outside, is_thin = np.zeros((2, values.height), bool)
        if self.failure:
            return Estimates(log_odds, variance, ~is_thin, is_outside, is_thin)
        positions, is_unseen = self.basis.locate(values)
        for rows, columns in self.basis.slices(positions):
            log_odds[rows] = columns.times(self.coefficients)
            variance[rows] = columns.variances(self.covariance)
        log_odds[is_unseen] = variance[is_unseen] = np.nan
        for j, variable in enumerate(self.basis.variables):
            if variable.is_number:
                numbers = values.get_column(variable.name).cast(pl.Float64).to_numpy()
                low, high = variable.values[0], variable.values[-1]
                # A file may hold the survey's extreme value with fewer digits.
                is_outside |= (numbers < low - 1e-7 * abs(low)) | (
                    numbers > high + 1e-7 * abs(high)
                )
            if self.is_thin[j].any():
                is_thin |= self.is_thin[j][nearest(positions[j])]
        return Estimates(log_odds, variance, is_unseen, is_outside, is_thin & ~is_unseen)

    def band(self, tau: float, alpha: float, tolerance: float) -> FlexibleBand:
        """Find the least critical value at which too many labels are wrong in α of the draws.

        It is never under the one-sided t quantile, so that each label has support of its own.
        """
        if self.failure:
            return FlexibleBand(tau, np.inf, _LEAST_ROUGHNESS)
        threshold, draws = scipy.special.logit(tau), self._draws
        misfits = _UNSEEN_FACTOR * self.roughness.quantiles(threshold, _DRAWS) + _LEAST_ROUGHNESS
        roughness = float(misfits.mean())
        index, error = draws.log_odds - threshold, np.sqrt(draws.variance + roughness)
        clarity = np.abs(index) / error
        if clarity.max() <= np.quantile(
            (np.abs(draws.of_fit) / error[:, None]).max(axis=0), 1 - alpha
        ):
            return FlexibleBand(tau, np.inf, roughness)
        # Each draw's error toward the label that the person would get, in standard errors.
        toward = draws.of_fit + draws.of_misfit * np.sqrt(misfits).astype(np.float32)
        toward *= (np.sign(index) / error).astype(np.float32)[:, None]
        least = float(scipy.special.stdtrit(self.df + WORKING_DF, 1 - alpha))
        order = np.argsort(-clarity)[: np.count_nonzero(clarity > least)]
        order = order[toward.max(axis=1)[order] > clarity[order]]
        is_wrong = toward[order] > clarity[order, None]
        wrong = np.cumsum(is_wrong * self.people.share[order, None], axis=0)
        is_over = (wrong > tolerance).mean(axis=1) > alpha
        # The margin leaves that person, and all who are the same, open despite rounding.
        critical = clarity[order[is_over.argmax()]] * (1 + 1e-9) if is_over.any() else least
        return FlexibleBand(tau, float(critical), roughness, self.calibration.shift(threshold))

    @cached_property
    def _draws(self) -> "_Draws":
        people, n_columns = self.people, len(self.coefficients)
        # The variance is itself an estimate.
        ranks = (np.random.default_rng(0).permutation(_DRAWS) + 0.5) / _DRAWS
        scale = np.sqrt(self.df / scipy.special.chdtri(self.df, ranks))
        moves = np.linalg.cholesky(self.covariance) @ _normal(0, n_columns) * scale
        shared = _normal(1, people.neighbourhood.max() + 1)[people.neighbourhood]
        misfit = _SHARED_MISFIT**0.5 * shared + (1 - _SHARED_MISFIT) ** 0.5 * _normal(
            2, len(shared)
        )
        columns = self.basis.columns(people.positions)
        return _Draws(
            columns.times(self.coefficients),
            columns.variances(self.covariance),
            columns.times(moves).astype(np.float32),
            misfit,
        )

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_draws"}

    def effects(self, alpha: float) -> pl.DataFrame:
        """Give the population's mean chance with one variable set to each of its levels or deciles.

        The intervals are pointwise.
        """
        rows: list[tuple[object, ...]] = []
        critical = scipy.special.stdtrit(self.df, 1 - alpha / 2)
        for j, variable in enumerate(self.basis.variables):
            places = np.arange(len(variable.values))
            if variable.is_number and len(places) > 10:
                knots = nearest(self.people.positions[j])
                ranks = np.arange(1, 10) / 10
                places = np.unique(
                    np.quantile(knots, ranks, weights=self.people.share, method="inverted_cdf")
                )
            chance, slopes = self._mean_chances(j, places)
            variance = np.einsum("ij,ij->i", slopes @ self.covariance, slopes) + _LEAST_ROUGHNESS
            margin = np.where(self.is_thin[j][places], np.inf, critical * np.sqrt(variance))
            lower, upper = scipy.special.expit(
                scipy.special.logit(chance) + np.outer([-1, 1], margin)
            )
            values = variable.values.gather(places)
            order = values.arg_sort().to_list()
            shown = [
                f"{value:.10g}" if isinstance(value, float) else str(value) for value in values
            ]
            rows += [(variable.name, shown[k], chance[k], lower[k], upper[k]) for k in order]
        numbers = dict.fromkeys(("chance", "lower", "upper"), pl.Float64)
        return pl.DataFrame(
            rows, {"variable": pl.String, "value": pl.String, **numbers}, orient="row"
        )

    def _mean_chances(self, variable: int, places: Ints) -> tuple[Floats, Floats]:
        """The mean chance with a variable at each place, and the gradient of its logit."""
        # The people are in the order of their chances, so neighbours can stand for each other.
        step = -(-len(places) * len(self.people.share) // _MOST_EFFECT_ROWS)
        starts = np.arange(0, len(self.people.share), step)
        share = np.add.reduceat(self.people.share, starts)
        positions = self.people.positions[
            :, (starts + np.r_[starts[1:], len(self.people.share)]) // 2
        ]
        means, slopes = np.empty(len(places)), np.empty((len(places), len(self.coefficients)))
        for k, place in enumerate(places):
            positions[variable] = place
            columns = self.basis.columns(positions)
            chance = scipy.special.expit(columns.times(self.coefficients)).clip(1e-12, 1 - 1e-12)
            means[k] = share @ chance
            slopes[k] = columns.total(share * chance * (1 - chance)) / (means[k] * (1 - means[k]))
        return means, slopes


def _normal(stream: int, count: int) -> Floats:
    """The first rows of a fixed table of normal draws, which all fits share."""
    return np.vstack([_normal_rows(stream, start) for start in range(0, count, 128)])[:count]


@cache
def _normal_rows(stream: int, start: int) -> Floats:
    rows = np.random.default_rng([stream, start]).standard_normal((128, _DRAWS), np.float32)
    return cast(Floats, rows)


class _Draws(NamedTuple):
    """The fit at the people, and draws of its errors there. Shape: people × draws."""

    log_odds: Floats
    variance: Floats
    of_fit: Floats
    of_misfit: Floats
    """With a variance of one."""
