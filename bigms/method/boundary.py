"""Fits the boundary x′b = 0 to the rows themselves, with no cells. docs/method.md has the method.

Both estimators maximise a weighted likelihood of logit P = logit τ + (x′β)·exp(z′γ). The logit
takes every row and has no z. The smooth estimator takes a window of rows near the boundary, and
lets z change the slope along it, so that P may do anything further away.

A fit starts on a sample of the rows, held in memory. If the sample is not all of them, passes
over all rows first move β, γ and the window, and then correct β alone.
"""

from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple

import numpy as np
import scipy

from bigms.runtime.arrays import Bools, Floats, Ints

# The window's half-width is _WIDTH · (n·τ(1 − τ) / 100d)^−_RATE. It shrinks faster than the rate
# of least error, 1/5, so that the bias falls below the standard error.
_WIDTH, _RATE = 1.5, 1 / 4
_ROUNDS = 3
# Normal priors on γ, as precisions. They hold the slope still where the rows say little.
_ON_LINEAR, _ON_QUADRATIC = 4.0, 60.0
_MOST_QUADRATIC_COLUMNS, _FURTHEST = 8, 3.0
# For each effective row, a precision on β so slight that it only matters where no row does.
_RIDGE = 1e-10
_SCORING_STEPS, _MOST_STEPS = 3, 100
# In half-widths. Once a pass moves the boundary less than this, the window is in place.
_SETTLED = 0.35
_VALUES_PER_TERM, _FEWEST_VALUES = 3, 10
# In widths of the middle 98% of a variable.
_WILD = 1000


class Sample(NamedTuple):
    """Distinct rows of regressors from one group, with their weights, and what they stand for."""

    matrix: Floats
    ones: Floats
    weight: Floats
    total_weight: float
    """The weight of all the group's rows."""
    n_effective: float
    """Kish's effective number of those rows."""

    @property
    def share(self) -> float:
        """The share of the group's weight that these rows stand for."""
        share = float(self.weight.sum()) / self.total_weight
        return share if share < 1 - 1e-9 else 1.0


@dataclass(frozen=True)
class Window:
    """The rows near a boundary, and the z that the slope may depend on there."""

    direction: Floats
    """A row is inside if |x′direction| < 1."""
    centre: Floats
    spread: Floats
    """These standardise the regressors. A constant has an infinite spread."""
    curved: Ints
    """The regressors whose squares and products are in z."""
    offsets: Floats | float = 0.0

    def inside(self, matrix: Floats) -> tuple[Ints, Floats]:
        """Find the rows inside, and their kernel weights."""
        place = matrix @ self.direction
        rows = np.flatnonzero(np.abs(place) < 1)
        return rows, 1 - place[rows] ** 2

    def features(self, matrix: Floats) -> Floats:
        """Build z: the regressors, a term for the side of the boundary, and then the products."""
        n, features = matrix.shape[1], np.empty((len(self.precisions), len(matrix)))
        standard = np.subtract(matrix.T, self.centre[:, None], out=features[:n])
        standard /= self.spread[:, None]
        standard.clip(-_FURTHEST, _FURTHEST, out=standard)
        np.tanh(matrix @ (2 * self.direction), out=features[n])
        curved, start = standard[self.curved], n + 1
        for i, factor in enumerate(curved):
            np.multiply(
                factor, curved[i:], out=features[start : (start := start + len(curved) - i)]
            )
        features -= np.reshape(self.offsets, (-1, 1))
        return features.T

    @property
    def precisions(self) -> Floats:
        n = len(self.curved)
        return np.repeat([_ON_LINEAR, _ON_QUADRATIC], [len(self.centre) + 1, n * (n + 1) // 2])


class Terms(NamedTuple):
    """What some rows add to a fit. Each array has an entry for each of those rows."""

    rows: Ints | slice
    kernel: Floats | float
    log_odds: Floats
    slopes: Floats
    """The derivatives of the log-odds in β."""
    leverage: Floats
    """How far one unit of weighted residual moves β, once γ has adapted to it."""


@dataclass(frozen=True)
class Iterate:
    """A boundary on its way to its final coefficients. Small enough to send to tasks."""

    tau: float
    coefficients: Floats
    per_weight: float
    """Turns survey weights into effective rows."""
    ridge: Floats
    """The prior precision of β, as a matrix."""
    window: Window | None = None
    gamma: Floats = field(default_factory=lambda: np.zeros(0))
    projection: Floats = field(default_factory=lambda: np.zeros(0))
    """The columns for β of the inverse information, as far as the sample shows it."""
    failure: str | None = None
    """Why it can give no band."""
    anchor: Floats | None = None
    """The β that the leverages stay at, so that Newton's method has one equation to solve."""
    is_rough: bool = False
    """Whether γ and the window still need a pass over all rows."""

    def terms(self, matrix: Floats) -> Terms:
        """Compute each row's kernel weight, log-odds and leverage. `matrix` is rows × terms."""
        anchor = self.coefficients if self.anchor is None else self.anchor
        rows, kernel, jacobian = self._jacobian(matrix, anchor)
        slopes = jacobian[:, : matrix.shape[1]]
        log_odds = slopes @ self.coefficients + scipy.special.logit(self.tau)
        leverage = (self.per_weight * self.projection.T @ jacobian.T).T
        return Terms(rows, kernel, log_odds, slopes, leverage)

    def likelihood_sums(self, matrix: Floats, outcome: Bools, weight: Floats) -> Floats:
        """Sum the rows' information on β and γ, with their gradient as a last column."""
        rows, kernel, jacobian = self._jacobian(matrix, self.coefficients)
        index = jacobian[:, : matrix.shape[1]] @ self.coefficients
        chance = scipy.special.expit(index + scipy.special.logit(self.tau))
        weight = weight[rows] * kernel * self.per_weight
        gradient = weight * (outcome[rows] - chance) @ jacobian
        jacobian *= np.sqrt(weight * chance * (1 - chance))[:, None]
        return np.column_stack([jacobian.T @ jacobian, gradient])

    def improved(self, sums: Floats, sample: Sample) -> "Iterate":
        """Take a step from all rows' `likelihood_sums`, and move the window along."""
        assert self.window
        n, point = len(self.coefficients), np.append(self.coefficients, self.gamma)
        inverse = _inverse(sums[:, :-1] + self.prior)
        step = inverse @ (sums[:, -1] - self.prior @ point)
        # A step that would change some slope many times over is not to be trusted whole.
        spread = _index_spread(sample, self.coefficients)
        change = max(_index_spread(sample, step[:n]) / spread, np.abs(step[n:]).max())
        point += step * 0.5 / max(change, 0.5)
        direction = point[:n] * _index_spread(sample, self.window.direction)
        direction /= _index_spread(sample, point[:n])
        rows, kernel = self.window.inside(sample.matrix)
        moves = sample.matrix[rows] @ (direction - self.window.direction)
        weight = kernel * sample.weight[rows]
        return replace(
            self,
            coefficients=point[:n],
            anchor=point[:n],
            gamma=point[n:],
            window=replace(self.window, direction=direction),
            projection=inverse[:, :n],
            is_rough=change > 0.5 or weight @ moves**2 > _SETTLED**2 * weight.sum(),
        )

    def _jacobian(
        self, matrix: Floats, beta: Floats
    ) -> tuple[Ints | slice, Floats | float, Floats]:
        """The rows in the window, their kernel, and the derivatives of their log-odds at β."""
        if not self.window:
            return slice(None), 1.0, matrix
        rows, kernel = self.window.inside(matrix)
        inside = matrix.T.take(rows, axis=1).T
        return rows, kernel, _linearized(inside, self.window.features(inside), beta, self.gamma)[1]

    @property
    def prior(self) -> Floats:
        """The prior precision of β and γ together."""
        n = len(self.coefficients)
        prior = np.diag(np.append(np.zeros(n), self.window.precisions if self.window else []))
        prior[:n, :n] = self.ridge
        return prior

    def with_prior(self, score: Floats, jacobian: Floats) -> tuple[Floats, Floats]:
        """Complete the rows' sums of leverage times residual, and their derivative in β."""
        pull = self.projection.T @ self.prior
        point = np.append(self.coefficients, self.gamma)
        return score - pull @ point, jacobian + pull[:, : len(self.coefficients)]


class Estimator:
    """The weighted logit on all rows, with logit τ as an offset."""

    refits_replicates: ClassVar[bool] = True
    """Whether each replicate weight gets a fit of its own, as in R's svyglm, or one linear step."""
    variance_floor: ClassVar[float] = 0.0
    """In no direction is the variance below this share of what independent rows would give."""
    tolerance: ClassVar[float] = 1e-12
    """A pass is the last if no row's squared step in log-odds exceeds this many standard errors."""

    def start(self, sample: Sample, tau: float) -> Iterate:
        """Fit the sample. The result has coefficients even if it fails."""
        matrix, weight = sample.matrix, sample.weight
        squares = np.einsum("i,ij,ij->j", weight / weight.sum(), matrix, matrix)
        spread = _spread(matrix, weight)
        sizes = np.where(np.isfinite(spread), spread**2, np.where(squares > 0, squares, 1))
        # The ridge acts on centred regressors, so that a calendar year is fitted like an age.
        means = weight @ matrix / weight.sum()
        ridge = (
            _RIDGE
            * sample.n_effective
            * (np.diag(sizes * np.isfinite(spread)) + np.outer(means, means))
        )
        ridge += _RIDGE**2 * np.diag(sizes)
        per_weight = sample.n_effective / sample.total_weight
        return _maximized(Iterate(tau, np.zeros(len(sizes)), per_weight, ridge), sample, 1e-14)


class SmoothEstimator(Estimator):
    """The logit's likelihood in a window around the boundary, with a slope that varies along it."""

    refits_replicates = False
    variance_floor = 0.5
    tolerance = 2.0

    def start(self, sample: Sample, tau: float) -> Iterate:
        iterate = pilot = super().start(sample, tau)
        matrix, weight, n_terms = sample.matrix, sample.weight, len(pilot.coefficients)
        # The window for all rows would hold too few of a sample, so that gets a wider one.
        events = sample.share * sample.n_effective * tau * (1 - tau)
        half_width = _WIDTH * (events / (100 * n_terms)) ** -_RATE
        spread, reach = _spread(matrix, weight), _index_spread(sample, pilot.coefficients)
        varying = np.flatnonzero(np.isfinite(spread))
        strength = np.abs(pilot.coefficients[varying]) * spread[varying]
        curved = np.sort(varying[np.argsort(-strength, kind="stable")[:_MOST_QUADRATIC_COLUMNS]])
        for round_ in range(_ROUNDS):
            if iterate.failure:
                break
            stretch = reach / _index_spread(sample, iterate.coefficients) / half_width
            window = Window(iterate.coefficients * stretch, np.zeros(n_terms), spread, curved)
            rows, kernel = window.inside(matrix)
            n_values = len(np.unique((matrix[rows] @ window.direction).round(9)))
            if n_values < (needed := max(_VALUES_PER_TERM * n_terms, _FEWEST_VALUES)):
                few = f"{n_values:,} near the threshold, and it needs {needed:,}"
                return replace(pilot, failure=f"too few distinct index values: {few}")
            shares = kernel * weight[rows] / (kernel @ weight[rows])
            window = replace(window, centre=shares @ matrix[rows])
            window = replace(window, offsets=shares @ window.features(matrix[rows]))
            gamma = iterate.gamma if round_ else np.zeros(len(window.precisions))
            iterate = replace(iterate, window=window, gamma=gamma)
            iterate = _maximized(iterate, sample, 1e-8 if round_ == _ROUNDS - 1 else 1e-3)
        if iterate.failure:
            return replace(pilot, failure=iterate.failure)
        if sample.share == 1:
            return replace(iterate, anchor=iterate.coefficients)
        stretch = reach / _index_spread(sample, iterate.coefficients) / half_width
        window = replace(window, direction=iterate.coefficients * stretch / sample.share**_RATE)
        return replace(iterate, window=window, is_rough=True)


def are_wild(matrix: Floats, typical: Floats) -> Bools:
    """Mark the values that lie far beyond those of their column in `typical`, as a code does."""
    low, high = np.quantile(typical[:: len(typical) // 20_000 + 1], [0.01, 0.99], axis=0)
    reach = np.where(high > low, _WILD * (high - low), np.inf)
    return np.asarray((matrix < low - reach) | (matrix > high + reach))


def _maximized(iterate: Iterate, sample: Sample, tolerance: float) -> Iterate:
    """Climb the penalised likelihood by scoring and then by Newton's method, to its top."""
    window, n_terms, prior = iterate.window, len(iterate.coefficients), iterate.prior
    rows, kernel = window.inside(sample.matrix) if window else (slice(None), 1.0)
    matrix = np.asfortranarray(sample.matrix[rows])
    features = window.features(matrix) if window else matrix[:, :0]
    ones, weight = (kernel * iterate.per_weight * v[rows] for v in (sample.ones, sample.weight))
    offset = scipy.special.logit(iterate.tau)

    def objective(at: Floats) -> float:
        with np.errstate(over="ignore", invalid="ignore"):
            odds = offset + matrix @ at[:n_terms] * np.exp(features @ at[n_terms:])
            return float(ones @ odds - weight @ np.logaddexp(0, odds) - at @ prior @ at / 2)

    point = np.append(iterate.coefficients, iterate.gamma)
    height, failure = objective(point), None
    for number in range(_MOST_STEPS):
        index, jacobian = _linearized(matrix, features, point[:n_terms], point[n_terms:])
        chance = scipy.special.expit(offset + index)
        residual, bend = ones - weight * chance, np.zeros_like(prior)
        gradient = residual @ jacobian - prior @ point
        if number >= _SCORING_STEPS:
            # Scoring leaves out the index's own curvature, and can then swing for ever.
            bend[:, n_terms:] = jacobian.T @ (features * residual[:, None])
            bend[n_terms:, :n_terms] = bend[:n_terms, n_terms:].T
        jacobian *= np.sqrt(weight * chance * (1 - chance))[:, None]
        information = jacobian.T @ jacobian
        step = _inverse(information + prior, bend) @ gradient
        if gradient @ step < tolerance * max(1, 1e-4 * weight.sum()):
            point = point + step
            break
        floor = height - 1e-13 * weight.sum()
        while not (height := objective(point + step)) >= floor:
            step /= 2
        point = point + step
    else:
        failure = "no convergence"
    beta = point[:n_terms]
    # Only the ridge holds back coefficients that sort every row rightly.
    if beta @ information[:n_terms, :n_terms] @ beta < 1e3 * (beta @ iterate.ridge @ beta):
        failure = "separation: the index sorts the outcomes perfectly"
    whole = information * sample.total_weight / sample.weight.sum() + prior
    projection = _inverse(whole)[:, :n_terms]
    return replace(
        iterate, coefficients=beta, gamma=point[n_terms:], projection=projection, failure=failure
    )


def _linearized(
    matrix: Floats, features: Floats, beta: Floats, gamma: Floats
) -> tuple[Floats, Floats]:
    """Each row's (x′β)·exp(z′γ), and its derivatives in β and γ."""
    slope = np.exp(features @ gamma)
    index = matrix @ beta * slope
    jacobian = np.empty((len(matrix), len(beta) + len(gamma)), order="F")
    np.multiply(matrix, slope[:, None], out=jacobian[:, : len(beta)])
    np.multiply(features, index[:, None], out=jacobian[:, len(beta) :])
    return index, jacobian


def _inverse(matrix: Floats, bend: Floats | None = None) -> Floats:
    """Invert a positive matrix, whatever the units of its rows, after taking `bend` from it.

    In a direction where that would leave next to nothing, or less, the difference's size counts.
    """
    sizes = np.outer(*[np.sqrt(np.diag(matrix))] * 2)
    values, vectors = np.linalg.eigh(matrix / sizes)
    root = vectors / np.sqrt(values.clip(1e-14))
    if bend is not None and bend.any():
        taken, axes = np.linalg.eigh(root.T @ (bend / sizes) @ root)
        root = root @ axes / np.sqrt(np.abs(1 - taken).clip(0.01))
    return np.asarray(root @ root.T / sizes)


def _spread(matrix: Floats, weight: Floats) -> Floats:
    """Each column's weighted standard deviation; infinite for a constant."""
    shares, span = weight / weight.sum(), np.ptp(matrix, axis=0)
    # A level that only a point with no weight shows counts as if one row had it.
    variance = shares @ (matrix - shares @ matrix) ** 2
    variance = np.where(variance > 1e-20 * span**2, variance, span**2 / len(weight))
    return np.where(span > 0, np.sqrt(variance), np.inf)


def _index_spread(sample: Sample, coefficients: Floats) -> float:
    """The index's mean distance from zero, which a rare level's wild coefficient hardly moves."""
    return float(sample.weight @ np.abs(sample.matrix @ coefficients) / sample.weight.sum()) or 1.0
