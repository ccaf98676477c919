"""Makes a flexible fit: in memory on a sample of points, then by Newton's steps over all rows.

Weights are scaled to add up to Kish's effective number of rows, so that the priors weigh against
the information that the rows really have.
"""

from collections.abc import Collection, Generator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import polars as pl
import scipy

from bigms.method.flexible import WORKING_DF, FlexibleFit, People
from bigms.method.flexible_basis import Basis, Block, Variable, choose_columns, symmetric
from bigms.method.flexible_roughness import Boxes, Calibration, Roughness
from bigms.method.flexible_sums import RowSums, Trial
from bigms.runtime.arrays import Floats, Ints

# The prior's standard deviation for each kind of block, before the data move it.
_FIRST_PRIORS = {
    "intercept": 4,
    "straight": 0.5,
    "bend": 0.15,
    "pair": 0.15,
    "triple": 0.04,
    "detail": 0.05,
    "levels": 0.3,
}
# The first variance of a kind of interaction counts for as many coefficients.
_POOL = 3
# A direction is unknown if the rows have less information on it than this.
_NO_INFORMATION = 1 / 30
_PRIOR_UPDATES, _MOST_STEPS, _MOST_PASSES = 8, 60, 12
_START_POINTS, _HESSIAN_POINTS, _POINTS_PER_VALUE, _PEOPLE = 30_000, 60_000, 200, 2_000
_BOX_ROWS, _MOST_BOXES, _NEIGHBOURHOODS = 30, 2_000, 40
_FEWEST_ROWS, _FEWEST_LEVEL_ROWS, _FEWEST_CLUSTERS = 20, 10, 2.0


class Sample(NamedTuple):
    """Distinct points of one group, and the size of all its rows."""

    values: pl.DataFrame
    """The variables, and no other columns."""
    categories: Collection[str]
    """The numbers among them that are codes."""
    weight: Floats
    ones: Floats
    total_weight: float
    n_effective: float


class Evidence(NamedTuple):
    """What a pass over the rows finds at a trial."""

    sums: RowSums
    variance: Floats | None = None
    """The design's covariance of the gradient, if the trial may be the last."""
    df: float = 0.0


@dataclass(frozen=True)
class Priors:
    """A normal prior on the coefficients, with one variance for each block."""

    blocks: list[Block]
    variances: Floats

    @classmethod
    def first(cls, blocks: list[Block]) -> "Priors":
        return cls(blocks, np.array([_FIRST_PRIORS[b.kind] ** 2 / b.n_pairs for b in blocks]))

    @property
    def precision(self) -> Floats:
        return np.repeat(1 / self.variances, [block.size for block in self.blocks])

    def updated(self, coefficients: Floats, inverse: Floats) -> "Priors":
        """Take Fellner and Schall's step, with the first variance as one more observation."""
        first = Priors.first(self.blocks).variances
        starts = np.cumsum([0, *(block.size for block in self.blocks[:-1])])
        used = np.add.reduceat(1 - np.diag(inverse) * self.precision, starts)
        squares = np.add.reduceat(coefficients**2, starts)
        # Interactions learn from each other how large they are.
        for kind in ("pair", "triple"):
            alike = np.array([block.kind == kind for block in self.blocks])
            first[alike] *= ((squares / first)[alike].sum() + _POOL) / (used[alike].sum() + _POOL)
        variances = (squares + first) / (used + 1)
        may_shrink = [block.kind not in ("intercept", "straight") for block in self.blocks]
        return Priors(self.blocks, np.where(may_shrink, variances, np.maximum(variances, first)))


class _Points(NamedTuple):
    positions: Floats
    weight: Floats
    ones: Floats


def fit_steps(
    sample: Sample, prior_updates: int = _PRIOR_UPDATES, start_points: int = _START_POINTS
) -> Generator[Trial, Evidence, FlexibleFit]:
    """Yield each trial that needs a pass over the rows, and return the fit.

    It takes one pass if the start saw every point, and else two, unless the sample misleads.
    """
    if sample.n_effective < _FEWEST_ROWS or not sample.weight.sum() > 0:
        return FlexibleFit.failed("too few rows")
    basis, blocks, strongest, points = _lay_out(sample)
    expansion = sample.total_weight / sample.weight.sum()
    rates = _sampling_rates(basis, points.positions, expansion)
    is_whole = abs(expansion - 1) < 1e-9 and len(points.weight) <= start_points
    # The rows that the start's points are worth.
    n_seen = sample.n_effective / expansion * min(start_points / len(points.weight), 1)
    points = _thinned(points, start_points, sample.n_effective)
    seen = n_seen / sample.n_effective
    start = points._replace(weight=points.weight * seen, ones=points.ones * seen)
    coefficients, priors = _fit_points(basis, start, Priors.first(blocks), prior_updates)
    scale, is_last = sample.n_effective / sample.total_weight, is_whole
    for _ in range(_MOST_PASSES):
        trial = Trial(basis, coefficients, scale, rates)
        if is_last:
            located = np.vstack([points.positions, basis.times(points.positions, coefficients)])
            axes = [len(basis.variables)] * 2 + strongest
            least = max(_BOX_ROWS, sample.n_effective / _MOST_BOXES / 1.5)
            trial = replace(trial, boxes=Boxes.of(located, points.weight, axes, least))
        evidence = yield trial
        sums = evidence.sums
        hessian = symmetric(sums.hessian)
        if not _is_representative(hessian, sums.loads.sum(axis=0), priors):
            rates = [np.ones_like(rate) for rate in rates]
            continue
        updates = 0 if is_last else prior_updates
        move, inverse, priors = _newton_step(coefficients, sums.gradient, hessian, priors, updates)
        distance = np.sqrt(move @ hessian @ move / hessian[0, 0])
        coefficients = coefficients + move / max(distance, 1)
        if is_last and distance < 0.05:
            return _finished(trial, evidence, coefficients, inverse, priors, points, strongest)
        is_last = distance < 0.5
    return FlexibleFit.failed("no convergence")


def _lay_out(sample: Sample) -> tuple[Basis, list[Block], list[int], _Points]:
    """Choose the columns, and place the points. No order depends on how the job was written."""
    has_weight = sample.weight > 0
    values = sample.values.filter(has_weight)
    weight, ones = sample.weight[has_weight], sample.ones[has_weight]
    n_gaps = 32 if sample.n_effective < 20_000 else 64
    variables = [
        Variable.of(values.get_column(name), weight, ones, name in sample.categories, n_gaps)
        for name in sorted(values.columns)
    ]
    keys = {str(j): v.locate(values.get_column(v.name)) for j, v in enumerate(variables)}
    frame = pl.DataFrame(keys | {"weight": weight, "ones": ones}).drop_nans()
    frame = frame.group_by(list(keys)).sum().sort(list(keys))
    points = _Points(frame[list(keys)].to_numpy().T, *frame["weight", "ones"].to_numpy().T)
    strengths = [
        _strength(position // (1 + v.is_number * len(v.values) // 10), points)
        for v, position in zip(variables, points.positions, strict=True)
    ]
    strongest = np.argsort(-np.round(strengths, 10), kind="stable").tolist()
    return *choose_columns(variables, strongest), strongest, points


def _strength(code: Floats, points: _Points) -> float:
    """The variance of the outcome's mean between a variable's values."""
    weight, ones = (np.bincount(code.astype(int), each) for each in (points.weight, points.ones))
    means = ones[weight > 0] / weight[weight > 0]
    return float(np.average((means - ones.sum() / weight.sum()) ** 2, weights=weight[weight > 0]))


def _systematic(weight: Floats, count: int) -> tuple[Ints, Floats]:
    """Choose up to `count` points in proportion to their weight, and give the share of each."""
    if len(weight) <= count:
        return np.arange(len(weight)), weight / weight.sum()
    # An irrational start puts no step exactly between two points.
    steps = (np.arange(count) + 0.5**0.5) / count
    kept, times = np.unique(
        np.searchsorted(np.cumsum(weight) / weight.sum(), steps), return_counts=True
    )
    return kept, times / count


def _thinned(points: _Points, count: int, total: float) -> _Points:
    kept, share = _systematic(points.weight, count)
    means = points.ones[kept] / points.weight[kept]
    return _Points(points.positions[:, kept], total * share, total * share * means)


def _sampling_rates(basis: Basis, positions: Floats, expansion: float) -> list[Floats]:
    """For each value of each variable, the least share of its points that the Hessian takes."""
    least = _HESSIAN_POINTS / (positions.shape[1] * expansion)
    rates = []
    for variable, position in zip(basis.variables, positions, strict=True):
        counts = np.bincount(position.astype(int), minlength=len(variable.values))
        rates.append(np.maximum(_POINTS_PER_VALUE / (counts * expansion + 1), least).clip(max=1))
    return rates


def _is_representative(hessian: Floats, first_row: Floats, priors: Priors) -> bool:
    """Whether a sampled Hessian agrees with its exact first row, as it fails to if a few points
    hold much of the weight."""
    gap = hessian[0] - first_row
    if np.abs(gap).max() <= 1e-9 * first_row[0]:
        return True
    return bool(gap @ _inverse(hessian, priors) @ gap < 0.03 * first_row[0])


def _inverse(hessian: Floats, priors: Priors) -> Floats:
    penalised = hessian + np.diag(priors.precision)
    return np.asarray(scipy.linalg.inv(penalised, overwrite_a=True, assume_a="pos"))


def _newton_step(
    coefficients: Floats, gradient: Floats, hessian: Floats, priors: Priors, updates: int
) -> tuple[Floats, Floats, Priors]:
    """The move, the penalised Hessian's inverse, and the priors after some updates."""
    while True:
        inverse = _inverse(hessian, priors)
        move = inverse @ (gradient - priors.precision * coefficients)
        if not updates:
            return move, inverse, priors
        priors, updates = priors.updated(coefficients + move, inverse), updates - 1


def _fit_points(
    basis: Basis, points: _Points, priors: Priors, updates: int
) -> tuple[Floats, Priors]:
    """Maximise the penalised likelihood of some points, and choose the priors on the way."""
    slices, weight, ones = list(basis.slices(points.positions)), points.weight, points.ones
    coefficients = np.zeros(basis.n_columns)
    coefficients[0] = scipy.special.logit((ones.sum() + 0.5) / (weight.sum() + 1))
    index, drift = np.full(len(weight), coefficients[0]), np.inf

    def loss(share: float) -> float:
        moved = index + share * change
        penalty = priors.precision @ (coefficients + share * move) ** 2 / 2
        return float(weight @ np.logaddexp(0, moved) - ones @ moved + penalty)

    for step in range(_MOST_STEPS):
        chance = scipy.special.expit(index)
        residual, information = ones - weight * chance, weight * chance * (1 - chance)
        gradient = np.sum([columns.total(residual[rows]) for rows, columns in slices], axis=0)
        # The Hessian is the costly part, and serves until the index has moved.
        if drift > 0.15:
            products, drift = np.zeros((basis.n_columns, basis.n_columns)), 0.0
            for rows, columns in slices:
                columns.add_products(products, information[rows])
            hessian = symmetric(products)
        now = min(updates, 4) if step >= 2 else 0
        move, _, priors = _newton_step(coefficients, gradient, hessian, priors, now)
        change = np.concatenate([columns.times(move) for _, columns in slices])
        share, updates, before = 1.0, updates - now, loss(0)
        while loss(share) > before + 1e-9 * abs(before) and share > 1e-3:
            share /= 2
        coefficients, index = coefficients + share * move, index + share * change
        distance = share * np.sqrt(weight @ change**2 / weight.sum())
        drift += distance
        if distance < 3e-3 and not updates:
            break
    return coefficients, priors


def _finished(
    trial: Trial,
    evidence: Evidence,
    coefficients: Floats,
    inverse: Floats,
    priors: Priors,
    points: _Points,
    strongest: list[int],
) -> FlexibleFit:
    sums, df, basis = evidence.sums, evidence.df, trial.basis
    assert evidence.variance is not None
    if not df >= _FEWEST_CLUSTERS:
        return FlexibleFit.failed("too few clusters")
    # The working variance has independent rows, and one shock for each cluster.
    independent, shocks = symmetric(sums.independent), sums.loads.T @ sums.loads
    excess = max(evidence.variance[0, 0] - independent[0, 0], 0) / shocks[0, 0]
    trust = 1 / (1 + WORKING_DF / df)
    middle = trust * evidence.variance + (1 - trust) * (independent + excess * shocks)
    covariance = inverse @ (middle + np.diag(priors.precision)) @ inverse
    # Where the rows have next to no information, a prior that has shrunk must not stand in.
    unknown = _inverse(
        symmetric(sums.hessian) / _NO_INFORMATION,
        Priors(priors.blocks, np.ones(len(priors.blocks))),
    )
    covariance = symmetric(covariance + unknown @ unknown)
    index = basis.times(points.positions, trial.coefficients)
    return FlexibleFit(
        basis,
        coefficients,
        covariance,
        df,
        sums.ranges,
        [_is_thin(v, table) for v, table in zip(basis.variables, sums.levels, strict=True)],
        _roughness(trial, sums, points, index, covariance),
        Calibration.of(sums.calibration),
        _people(points, index, strongest),
    )


def _is_thin(variable: Variable, table: Floats) -> np.ndarray:
    if not variable.has_levels:
        return np.zeros(len(variable.values), bool)
    by_bucket, squares = table[:, :-1], table[:, -1]
    total = by_bucket.sum(axis=1)
    is_thin = total**2 <= (_FEWEST_LEVEL_ROWS - 1e-6) * squares
    if by_bucket.shape[1] > 1:
        is_thin |= total**2 <= (_FEWEST_CLUSTERS + 1e-6) * np.square(by_bucket).sum(axis=1)
    return np.asarray(is_thin)


def _roughness(
    trial: Trial, sums: RowSums, points: _Points, index: Floats, covariance: Floats
) -> Roughness:
    assert trial.boxes
    weight, expected, information, squares, products, pairs = sums.box_products
    box = trial.boxes.find(np.vstack([points.positions, index]))
    share = points.weight / np.bincount(box, points.weight)[box]
    centres = trial.basis.totals(points.positions, share, box, trial.boxes.n_boxes)
    # The fit has followed some of the noise, which takes its variance off the products.
    products = products + pairs * np.einsum("ij,ij->i", centres @ covariance, centres)
    kept = pairs > 1e-6 * information**2
    log_odds = scipy.special.logit((expected[kept] / weight[kept]).clip(1e-9, 1 - 1e-9))
    size = information[kept]
    noise = 2 * (squares[kept] / size) ** 2
    return Roughness.of(log_odds, products[kept] / size, pairs[kept] / size, noise)


def _people(points: _Points, index: Floats, strongest: list[int]) -> People:
    order = np.argsort(index.round(8), kind="stable")
    kept, share = _systematic(points.weight[order], _PEOPLE)
    positions = points.positions[:, order[kept]]
    boxes = Boxes.of(positions, share, strongest, 1 / (1.5 * _NEIGHBOURHOODS))
    return People(positions, share, boxes.find(positions))
