"""Takes a flexible fit from its start to its end, by Newton's steps over all rows."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy

from bigms.method.flexible import WORKING_DF, FlexibleFit, People
from bigms.method.flexible_basis import Basis, nearest, symmetric
from bigms.method.flexible_roughness import Boxes, Calibration, Roughness
from bigms.method.flexible_start import (
    Points,
    Priors,
    Sample,
    fit_points,
    lay_out,
    newton_step,
    penalised_inverse,
    systematic,
)
from bigms.method.flexible_sums import Rates, RowSums, Trial
from bigms.method.imputation import pool_estimates
from bigms.runtime.arrays import Bools, Floats

_PRIOR_UPDATES, _MOST_PASSES = 6, 12
_START_POINTS, _HESSIAN_POINTS, _SCORED_CLUSTERS, _PER_VALUE = 30_000, 60_000, 20_000, 200
_PEOPLE, _NEIGHBOURHOODS, _BOX_ROWS, _MOST_BOXES = 2_000, 40, 30, 2_000
# A direction is unknown if the rows have less information on it than this.
_NO_INFORMATION = 1 / 30
_FEWEST_ROWS, _FEWEST_LEVEL_ROWS, _FEWEST_CLUSTERS = 20, 10, 2.0


class Evidence(NamedTuple):
    """What a pass over the rows finds at a trial."""

    sums: list[RowSums]
    """The rows' sums, for each imputation."""
    variance: Floats | None = None
    """If the trial may be the last, the design's covariance of the gradient's dense part."""
    df: float = 0.0


@dataclass(frozen=True)
class Unfinished:
    """A fit that needs a pass over the rows at its `trial`."""

    trial: Trial
    priors: Priors
    points: Points
    strongest: list[int]
    updates: int
    """How often to update the priors, after a pass that cannot be the last."""
    n_passes: int = 0

    def after(self, evidence: Evidence) -> "Unfinished | FlexibleFit":
        """Take Newton's step."""
        trial = self.trial
        sums = RowSums(*(np.mean(s, 0) for s in zip(*evidence.sums, strict=True)))
        if self.n_passes == _MOST_PASSES:
            return FlexibleFit.failed("no convergence")
        hessian, further = symmetric(sums.hessian), replace(self, n_passes=self.n_passes + 1)
        if trial.rates.least < 1 and not _is_representative(
            hessian, sums.loads.sum(axis=0), self.priors
        ):
            return replace(further, trial=replace(trial, rates=Rates(1.0, {})))
        move, inverse, priors = newton_step(
            trial.coefficients,
            sums.gradient,
            hessian,
            self.priors,
            self.updates * (not trial.boxes),
        )
        distance = _length(move, hessian)
        coefficients = trial.coefficients + move / max(distance, 1)
        if trial.boxes and distance < 0.05:
            return self._finished(evidence, sums, coefficients, inverse)
        trial = replace(trial, coefficients=coefficients, boxes=None)
        further = replace(further, trial=trial, priors=priors)
        return further.as_last() if distance < 0.5 else further

    def as_last(self) -> "Unfinished":
        """Cut the boxes, which only the last pass needs."""
        basis, (positions, weight, _) = self.trial.basis, self.points
        located = [*positions, basis.times(positions, self.trial.coefficients)]
        axes = [len(basis.variables)] * 2 + self.strongest
        boxes = Boxes.of(located, weight, axes, max(_BOX_ROWS, weight.sum() / _MOST_BOXES / 1.5))
        return replace(self, trial=replace(self.trial, boxes=boxes))

    def cluster_rates(self, n_clusters: float) -> Rates:
        """The rates at which rows' clusters are sampled for the design's variance."""
        rare = {}
        for j, variable in enumerate(self.trial.basis.variables):
            if variable.has_levels and not variable.is_sparse:
                code, weight = nearest(self.points.positions[j]), self.points.weight
                share = np.bincount(code, weight, len(variable.values)) / weight.sum()
                rare[j] = _PER_VALUE / (share * n_clusters + 1)
        return Rates.taking(_SCORED_CLUSTERS / n_clusters, rare)

    def _finished(
        self, evidence: Evidence, sums: RowSums, coefficients: Floats, inverse: Floats
    ) -> FlexibleFit:
        basis, points = self.trial.basis, self.points
        if not evidence.df >= _FEWEST_CLUSTERS:
            return FlexibleFit.failed("too few clusters")
        # The prior's term allows for the smoothing's bias, as in Wahba's intervals.
        middle = _gradient_variance(basis, sums, evidence) + np.diag(self.priors.precision)
        gradients = np.array([each.gradient for each in evidence.sums])
        middle, df = pool_estimates(gradients, middle[None], evidence.df)
        # Where the rows have next to no information, a prior that has shrunk must not stand in.
        unknown = penalised_inverse(symmetric(sums.hessian) / _NO_INFORMATION, np.ones(len(middle)))
        covariance = symmetric(inverse @ middle @ inverse + unknown @ unknown.T)
        index = basis.times(points.positions, self.trial.coefficients)
        return FlexibleFit(
            basis,
            coefficients,
            covariance,
            df,
            _are_thin(basis, sums.levels),
            self._roughness(evidence, index, covariance),
            Calibration.of(sums.calibration),
            self._people(index),
        )

    def _roughness(self, evidence: Evidence, index: Floats, covariance: Floats) -> Roughness:
        boxes, points = self.trial.boxes, self.points
        assert boxes
        by_box = np.mean([sums.box_products() for sums in evidence.sums], axis=0)
        weight, expected, information, squares, products, pairs = by_box
        box = boxes.find([*points.positions, index])
        share = points.weight / np.bincount(box, points.weight)[box]
        centres = self.trial.basis.totals(points.positions, share, box, boxes.n_boxes)
        # The fit has followed some of the noise, which takes its variance off the products.
        products = products + pairs * np.einsum("ij,ij->i", centres @ covariance, centres)
        kept = pairs > 1e-6 * information**2
        log_odds, size = scipy.special.logit(expected[kept] / weight[kept]), information[kept]
        noise = 2 * (squares[kept] / size) ** 2
        return Roughness.of(log_odds, products[kept] / size, pairs[kept] / size, noise)

    def _people(self, index: Floats) -> People:
        order = np.argsort(index.round(8), kind="stable")
        kept, share = systematic(self.points.weight[order], _PEOPLE)
        positions = self.points.positions[:, order[kept]]
        boxes = Boxes.of([*positions], share, self.strongest, 1 / (1.5 * _NEIGHBOURHOODS))
        return People(positions, share, boxes.find([*positions]))


def start_fit(
    sample: Sample,
    prior_updates: int = _PRIOR_UPDATES,
    start_points: int = _START_POINTS,
    hessian_points: int = _HESSIAN_POINTS,
) -> Unfinished | FlexibleFit:
    """Fit the sample of points. One pass then finishes it if they were all, and else two."""
    if sample.n_effective < _FEWEST_ROWS:
        return FlexibleFit.failed("too few rows")
    basis, blocks, strongest, points = lay_out(sample)
    expansion, n_points = sample.total_weight / sample.weight.sum(), len(points.weight)
    rare = {
        j: _PER_VALUE / (np.bincount(nearest(position), minlength=len(v.values)) * expansion + 1)
        for j, (v, position) in enumerate(zip(basis.variables, points.positions, strict=True))
        if v.has_levels
    }
    rates = Rates.taking(hessian_points / (n_points * expansion), rare)
    seen = min(start_points / n_points, 1) / expansion
    points = points.thinned(start_points, sample.n_effective)
    start = Points(points.positions, points.weight * seen, points.ones * seen)
    coefficients, priors = fit_points(basis, start, Priors.first(blocks), prior_updates)
    trial = Trial(basis, coefficients, sample.n_effective / sample.total_weight, rates)
    if n_points > start_points:
        # A step over all the points saves a third pass over the rows.
        means = sample.ones / np.where(sample.weight > 0, sample.weight, 1)
        denser = {j: rate * expansion for j, rate in rare.items()}
        on_points = replace(trial, rates=Rates.taking(hessian_points / n_points, denser))
        sums, _ = on_points.sums(sample.values, means, sample.weight)
        step = sums.gradient, symmetric(sums.hessian), priors, prior_updates // 2
        if _is_representative(step[1], sums.loads[0], priors):
            move, _, priors = newton_step(coefficients, *step)
            trial = replace(
                trial, coefficients=coefficients + move / max(_length(move, step[1]), 1)
            )
    fit = Unfinished(trial, priors, points, strongest, prior_updates)
    return fit.as_last() if seen > 1 - 1e-9 else fit


def _length(move: Floats, hessian: Floats) -> float:
    """The typical change that a move makes to the log-odds."""
    return float(np.sqrt(move @ hessian @ move / hessian[0, 0]))


def _is_representative(hessian: Floats, first_row: Floats, priors: Priors) -> bool:
    """Whether a sampled Hessian agrees with its exact first row.

    It does not if a few points hold much of the weight.
    """
    gap = hessian[0] - first_row
    inverse = penalised_inverse(hessian, priors.precision)
    return bool(gap @ inverse @ gap < (0.02 + 3 * len(gap) / _HESSIAN_POINTS) * first_row[0])


def _gradient_variance(basis: Basis, sums: RowSums, evidence: Evidence) -> Floats:
    """Pull the design's variance toward a working one: independent rows, and a shock for each
    cluster. The sparse columns follow the dense ones as they do in the working variance."""
    assert evidence.variance is not None
    working, dense = symmetric(sums.independent), slice(len(basis.factors))
    independent = working[dense, dense].copy()
    excess = max(evidence.variance[0, 0] - working[0, 0], 0)
    if len(sums.loads) > 1:
        # Centring takes out the products of different clusters that share a bucket.
        loads = sums.loads - sums.loads.mean(axis=0)
        working += excess / (loads[:, 0] @ loads[:, 0]) * (loads.T @ loads)
    else:
        # The clusters are not known, and each level may be made of whole ones.
        for j, start in basis.sparse_starts.items():
            if not (variable := basis.variables[j]).is_number:
                levels = np.arange(start, start + len(variable.values))
                working[levels, levels] *= 1 + excess / working[0, 0]
        working += excess / sums.loads[0, 0] ** 2 * (sums.loads.T @ sums.loads)
    trust = evidence.df / (evidence.df + WORKING_DF)
    pulled = trust * evidence.variance + (1 - trust) * working[dense, dense]
    ridge = np.full(dense.stop, 1e-9 * np.trace(independent))
    # As for the smooth boundary, no direction gets under half of what independent rows give.
    ratios, axes = scipy.linalg.eigh(pulled, independent + np.diag(ridge))
    lacking = independent @ axes * np.sqrt((0.5 - ratios).clip(0))
    change = pulled + lacking @ lacking.T - working[dense, dense]
    follows = working[:, dense] @ penalised_inverse(working[dense, dense], ridge)
    return np.asarray(working + follows @ change @ follows.T)


def _are_thin(basis: Basis, levels: Floats) -> list[Bools]:
    """Mark the levels that have too few effective rows or clusters."""
    by_bucket, squares = levels[:, :-1], levels[:, -1]
    total = by_bucket.sum(axis=1)
    is_thin = total**2 <= (_FEWEST_LEVEL_ROWS - 1e-6) * squares
    if by_bucket.shape[1] > 1:
        is_thin |= total**2 <= (_FEWEST_CLUSTERS + 1e-6) * np.square(by_bucket).sum(axis=1)
    parts = np.split(is_thin, np.cumsum([len(v.values) * v.has_levels for v in basis.variables]))
    return [
        part if v.has_levels else np.zeros(len(v.values), bool)
        for v, part in zip(basis.variables, parts, strict=False)
    ]
