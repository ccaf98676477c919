"""Fits a group in a scenario: its signs, the coefficients that they allow, and any conflict."""

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
import polars as pl

from bigms.job.schema import MAX_FITS, Job, Model
from bigms.method.bands import Band, Boundaries, BoundaryKey
from bigms.method.bases import Basis, Bounds, Cell, Grounds
from bigms.method.bounds import union_bounds
from bigms.method.chances import Flexible, FlexibleBands, flexible_bands
from bigms.method.constraints import (
    Constraints,
    Polytope,
    conflicting_cells,
    fitting_polytopes,
    log_p_value,
)
from bigms.method.flexible import FlexibleFit
from bigms.method.groups import Group, group_keys, mean_error
from bigms.method.logit import Logit, fit_logit
from bigms.method.max_score import drop_least
from bigms.method.moments import Moments
from bigms.method.scenarios import Scenario, count_scenarios, list_scenarios
from bigms.runtime.arrays import Bools, Floats, Ints
from bigms.runtime.errors import InputError
from bigms.runtime.text import Labels, describe_cell

B = TypeVar("B", bound=Basis)
# Keeps the α that is reported clear of the one at which the signs fail, whatever the rounding.
_JUST_BELOW = 1e-6
# Calls function(groups[number], *rest) for each (number, *rest), wherever it likes.
Runner = Callable[[Sequence[Group], Callable[..., Any], Sequence[tuple[Any, ...]]], list[Any]]


class Problem(NamedTuple):
    """All that a solution depends on. Fits with the same problem share their work."""

    group: int
    signs: bytes
    epsilon: float
    strict: bool
    binds: bool
    """Whether the signs constrain the coefficients."""

    @classmethod
    def of(cls, group: int, signs: Ints, model: Model, scenario: Scenario) -> "Problem":
        """State the problem that these signs pose in one group and scenario."""
        strict, binds = is_strict(model, scenario), Bounds in scenario.region.bases
        return cls(group, signs.astype(np.int8).tobytes(), scenario.epsilon, strict, binds)


@dataclass(frozen=True)
class Solution:
    """All that follows from one set of signs, before any target is looked at."""

    problem: Problem
    signs: Ints
    max_epsilon: float
    polytopes: dict[int, Polytope]
    """The polytope of each variant that the signs fit. Empty if the model is rejected."""
    shown: list[int]
    """The variants that the tables' bounds come from. The others can only leave a target open."""
    lower: Floats
    upper: Floats
    """The bounds of the combinations; NaN for all but the first if the signs do not fit."""
    in_conflict: Bools
    set_by_box: Bools
    """The combinations that would range further without the user's bounds."""
    fits_without_box: bool
    fits_reversed: bool
    """Whether the signs fit with the other value of the scale."""
    fits_flipped: list[str]
    """The interval variables for which the signs fit with the other direction than assumed."""


def solve(group: Group, problem: Problem) -> Solution:
    """Bound the coefficients and contrasts under these signs, or find the cells in conflict."""
    variants, combinations = group.variants, group.combinations
    given, epsilon, strict = np.frombuffer(problem.signs, np.int8), problem.epsilon, problem.strict
    signs = given * problem.binds

    def fits(variants: Iterable[Constraints]) -> bool:
        return any(variant.margin(signs).allows(epsilon, strict) for variant in variants)

    polytopes, max_epsilon = fitting_polytopes(variants, signs, epsilon, strict)
    unboxed = polytopes
    if group.constraints.has_bounds:
        unboxed, _ = fitting_polytopes([v.unbounded() for v in variants], signs, epsilon, strict)
    ends = np.full((2, len(combinations)), np.nan)
    ends[:, 0] = min(v.scale for v in variants), max(v.scale for v in variants)
    if group.leans_up:
        ends[:, 0] = 1
    in_conflict, set_by_box = np.zeros(len(signs), bool), np.zeros(ends.shape[1], bool)
    shown = _shown(group, polytopes)
    if polytopes:
        ends = union_bounds((polytopes[number] for number in shown), combinations)
        if unboxed is not polytopes:
            freer = (unboxed[number] for number in _shown(group, unboxed))
            same = np.isclose(ends, union_bounds(freer, combinations), 1e-7, 0)
            set_by_box[:] = ~same.all(axis=0)
    else:
        for variant in variants:
            in_conflict |= conflicting_cells(variant, signs, epsilon, strict)
    directions = np.array([(v.scale, *v.directions) for v in variants])
    assumed = np.flatnonzero(directions.min(axis=0) * directions.max(axis=0) > 0).tolist()
    return Solution(
        problem,
        given,
        max_epsilon,
        polytopes,
        shown,
        ends[0],
        ends[1],
        in_conflict,
        set_by_box,
        fits_without_box=bool(unboxed),
        fits_reversed=0 in assumed and fits(variant.reversed() for variant in variants),
        fits_flipped=[
            group.regressors.terms[term]
            for term in assumed
            if term and fits(variant.flipped(term) for variant in variants)
        ],
    )


def _shown(group: Group, polytopes: dict[int, Polytope]) -> list[int]:
    rising = [number for number, each in polytopes.items() if each.scale > 0 and group.leans_up]
    return rising or list(polytopes)


@dataclass(frozen=True)
class Relaxation:
    """How model.on_conflict got a rejected fit's signs to hold."""

    original: Solution
    """What the region's own signs gave."""
    log_alpha: float | None = None
    """Where widening stopped."""
    gap: float | None = None
    """Where max_score stopped."""
    is_tied: bool = False


@dataclass(frozen=True)
class Fit:
    """One group in one scenario."""

    group: int
    scenario: Scenario
    solution: Solution
    log_p_value: float | None
    relaxation: Relaxation | None = None
    bases: tuple[Basis, ...] = ()
    """The region's bases, in order."""
    check: Basis | None = None
    flexible: Flexible | None = None
    """The run's flexible fit, if it made one. It gives chances in every scenario."""
    cell_signs: Ints = field(default_factory=lambda: np.zeros(0, np.int8))
    """The signs that need no model. All are 0 unless the cells are exact."""

    @property
    def signs(self) -> Ints:
        """The cells' signs that the solution rests on: 1, −1, or 0 for none."""
        return self.solution.signs

    def basis(self, kind: type[B]) -> B | None:
        """Find its basis of this class, if it has one."""
        return next((basis for basis in self.bases if isinstance(basis, kind)), None)

    @property
    def band(self) -> Band | None:
        """Its band around a straight boundary, if it has one."""
        return self.basis(Band)

    @property
    def bounds(self) -> Bounds | None:
        """Its basis of bounds; None if the region has none, or the signs do not fit."""
        return self.basis(Bounds) if self.solution.polytopes else None

    @property
    def status(self) -> str:
        """Whether the signs fit (ok), fit once relaxed (relaxed), or do not (rejected)."""
        if not self.solution.polytopes:
            return "rejected"
        return "relaxed" if self.relaxation else "ok"

    @property
    def in_conflict(self) -> Bools:
        """Which cells are in the conflict, or had their signs changed to end it."""
        if self.relaxation:
            return np.asarray(self.relaxation.original.signs != self.signs)
        return self.solution.in_conflict

    @property
    def is_dead_end(self) -> bool:
        """Whether it is rejected, and no label is left."""
        return self.status == "rejected" and not (self.basis(Cell) and self.cell_signs.any())

    def directions(self, group: Group) -> str | None:
        """Say which directions fit the signs, for the first term and each interval variable."""
        if not self.bounds or group.is_pooled:
            return None
        variants = (group.variants[number] for number in self.solution.polytopes)
        signs = np.array([(variant.scale, *variant.directions) for variant in variants])
        words = {(1, 1): "up", (-1, -1): "down", (-1, 1): "up or down"}
        ways = map(words.get, zip(signs.min(axis=0), signs.max(axis=0), strict=True))
        return "; ".join(f"{t} {way}" for t, way in zip(group.names, ways, strict=False) if way)

    def terms(self, group: Group) -> list[str]:
        """Name its rows of the coefficients table. Without a linear index it has none."""
        return group.names if self.scenario.region.has_index else []

    def coefficient_ends(self, group: Group) -> Floats:
        """The bounds of those terms and contrasts: the band's, if it has one."""
        ends = np.array([self.solution.lower, self.solution.upper])[:, : len(self.terms(group))]
        if self.band is None or self.status == "rejected":
            return ends
        if self.band.boundary.failure and self.bounds:
            return ends
        found = self.band.ends(group.combinations)
        scales = [variant.scale for variant in group.variants]
        by_signs = ends[:, 0] if self.bounds else (min(scales), max(scales))
        found[:, 0] = self.band.first_side or by_signs
        return found

    @property
    def log_alpha_used(self) -> float:
        """The logarithm of the α behind its signs, which relaxing may have lowered."""
        widened = self.relaxation.log_alpha if self.relaxation else None
        return math.log(self.scenario.alpha) if widened is None else widened


def is_strict(model: Model, scenario: Scenario) -> bool:
    """Whether a signed cell's index must be clear of zero.

    Manski's score gives no credit for an index of zero, so max_score is always strict.
    """
    return scenario.region.is_strict or model.on_conflict == "max_score"


def fit_scenarios(
    job: Job, groups: list[Group], run: Runner, mean_errors: Sequence[float] = ()
) -> list[Fit]:
    """Fit every group in every scenario, in the order that `Fitted.fits` has.

    `mean_errors` has the standard error of each group's share of ones, if a pass has found it.
    """
    if (n_fits := len(groups) * count_scenarios(job.inference)) > MAX_FITS:
        raise InputError(
            f"model.by and [inference] make {n_fits:,} fits, and the limit is {MAX_FITS:,}.",
            "Use fewer groups or scenarios.",
        )
    pending = []
    for number, group in enumerate(groups):
        where = f" with {describe_cell(group.key)}" if group.key else ""
        error = 0.0
        if "mean" in job.inference.tau:
            error = mean_errors[number] if mean_errors else mean_error(group.design, group.moments)
        for scenario in list_scenarios(job.inference, group.moments.share_of_ones, where, error):
            signs = group.intervals(scenario).signs(math.log(scenario.alpha))
            # The test of the model is the same at every α.
            test = number, scenario._replace(scenario=0, alpha=1)
            pending.append((scenario, Problem.of(number, signs, job.model, scenario), test))
    solutions = solve_each(groups, (problem for _, problem, _ in pending), run)
    tests = list(dict.fromkeys(test for *_, test in pending))
    log_p = dict(zip(tests, run(groups, model_log_p_value, tests), strict=True))
    fits = [Fit(p.group, scenario, solutions[p], log_p[test]) for scenario, p, test in pending]
    if job.model.on_conflict != "report":
        fits = _relax_rejected(job.model, groups, fits, run)
    return sorted(fits, key=lambda fit: (fit.scenario.scenario, fit.group))


def needed_boundaries(fits: Iterable[Fit]) -> list[BoundaryKey]:
    """List the boundaries that these fits' bands need."""
    bands = ((fit.scenario.region.band, fit) for fit in sorted(fits, key=lambda fit: fit.group))
    keys = (BoundaryKey(band.name, fit.scenario.tau, fit.group) for band, fit in bands if band)
    return list(dict.fromkeys(keys))


def run_in_turn(
    groups: Sequence[Group], function: Callable[..., Any], calls: Sequence[tuple[Any, ...]]
) -> list[Any]:
    """Call function(groups[number], *rest) for each (number, *rest), in this thread."""
    return [function(groups[number], *rest) for number, *rest in calls]


def solve_each(
    groups: Sequence[Group], problems: Iterable[Problem], run: Runner = run_in_turn
) -> dict[Problem, Solution]:
    """Solve each distinct problem once."""
    calls = [(problem.group, problem) for problem in dict.fromkeys(problems)]
    return {solution.problem: solution for solution in run(groups, solve, calls)}


def model_log_p_value(group: Group, scenario: Scenario) -> float | None:
    if group.is_pooled or not (scenario.region.has_level and Bounds in scenario.region.bases):
        return None
    intervals, strict = group.intervals(scenario), scenario.region.is_strict
    sides = np.sign(intervals.scores.score).astype(np.int8)
    return log_p_value(
        group.variants, sides, intervals.log_alpha_to_sign(), scenario.epsilon, strict
    )


def _relax_rejected(model: Model, groups: list[Group], fits: list[Fit], run: Runner) -> list[Fit]:
    def key(fit: Fit) -> Hashable:
        if model.on_conflict == "max_score":
            return fit.solution.problem, fit.scenario.tau
        return fit.group, fit.scenario

    rejected = {key(fit): (fit.group, fit, model) for fit in fits if fit.status == "rejected"}
    relaxed = dict(zip(rejected, run(groups, relax, list(rejected.values())), strict=True))
    return [
        replace(fit, solution=found.solution, relaxation=found.relaxation)
        if (found := relaxed.get(key(fit)))
        else fit
        for fit in fits
    ]


def relax(group: Group, fit: Fit, model: Model) -> Fit:
    """A rejected fit after model.on_conflict. It stays rejected if no α can help."""
    scenario, intervals = fit.scenario, group.intervals(fit.scenario)
    if model.on_conflict == "max_score":
        scores, seconds = intervals.scores.score, model.time_limit / len(group.variants)
        repairs = [
            drop_least(v, fit.signs, scores, scenario.epsilon, seconds) for v in group.variants
        ]
        kept = np.array([np.abs(scores) @ (repair.signs != 0) for repair in repairs])
        best = [
            r for r, total in zip(repairs, kept, strict=True) if total >= kept.max() * (1 - 1e-9)
        ]
        signs = best[0].signs
        is_tied = any(r.is_tied or not np.array_equal(r.signs, signs) for r in best)
        relaxation = Relaxation(fit.solution, gap=max(r.gap for r in repairs), is_tied=is_tied)
    elif fit.log_p_value is None or fit.log_p_value == -math.inf:
        return fit
    else:
        log_alpha = min(fit.log_p_value, math.log(scenario.alpha)) - _JUST_BELOW
        signs = fit.signs * (intervals.log_alpha_to_sign() < log_alpha)
        relaxation = Relaxation(fit.solution, log_alpha=log_alpha)
    solution = solve(group, Problem.of(fit.group, signs, model, scenario))
    return replace(fit, solution=solution, relaxation=relaxation)


@dataclass(frozen=True)
class Fitted:
    """A job with its fits: all that is needed to label targets."""

    job: Job
    cells: pl.DataFrame
    moments: Moments
    groups: list[Group]
    fits: list[Fit]
    """In the order of the scenarios, and within each in the order of the groups."""
    labels: Labels
    boundaries: Boundaries
    ranges: dict[str, list[float]] = field(default_factory=dict)
    """The ranges of the used rows' numeric covariates, where the run recorded them."""
    all_cells: pl.DataFrame | None = None
    """The survey's, if this has only some of its groups."""

    @classmethod
    def of(
        cls,
        job: Job,
        cells: pl.DataFrame,
        moments: Moments,
        groups: list[Group],
        fits: list[Fit],
        labels: Labels,
        boundaries: Boundaries,
        flexible: Sequence[FlexibleFit] = (),
        bands: FlexibleBands | None = None,
    ) -> "Fitted":
        """Give each fit its bases and its model-free signs. The job's bins must have edges.

        `flexible` has a fit for each group, or none. Its bands are found anew unless given.
        """
        if bands is None:
            wanted = {
                (f.scenario.tau, f.scenario.alpha, f.group): f.scenario.threshold_variance
                for f in fits
                if flexible
            }
            bands = flexible_bands(flexible, wanted, job.inference.tolerance)
        curves = {(Flexible.name, *k): Flexible(flexible[k[2]], band) for k, band in bands.items()}
        complete, models = [], dict[Any, Any](boundaries) | curves
        for fit in fits:
            group, (_, tau, alpha, _, region, *_) = groups[fit.group], fit.scenario
            signs = fit.relaxation.original.signs if fit.relaxation else fit.signs
            signs = region.cell_signs(group.scores(fit.scenario), signs, math.log(alpha))
            scale = int(np.sign(sum(variant.scale for variant in group.variants)))
            solved = fit.solution.problem, fit.solution.polytopes, fit.solution.shown
            has_band = region.band is not None
            if region.band and group.has_exact_cells:
                has_band = not boundaries[BoundaryKey(region.band.name, tau, fit.group)].failure
            grounds = Grounds(
                fit.group,
                tau,
                alpha,
                fit.scenario.threshold_variance,
                group.constant,
                scale,
                *solved,
                has_band,
                models,
            )
            bases = tuple(basis.of(grounds) for basis in region.bases)
            check = region.check.of(grounds) if region.check and job.inference.check else None
            fit = replace(fit, bases=bases, check=check, cell_signs=signs * group.has_exact_cells)
            complete.append(replace(fit, flexible=Flexible.of(grounds) if flexible else None))
        return cls(job, cells, moments, groups, complete, labels, boundaries)

    @cached_property
    def keys(self) -> pl.DataFrame:
        """The columns of model.by, with a row for each group."""
        return group_keys(self.cells, self.job.model.by)

    @property
    def flexible(self) -> list[FlexibleFit]:
        """The flexible fit of each group, if the run made them."""
        return [fit.flexible.fit for fit in self.fits[: len(self.groups)] if fit.flexible]

    @cached_property
    def logits(self) -> list[Logit]:
        """Each group's logit on its cells, if the job asks for one."""
        return [fit_logit(*group.sums) for group in self.groups if self.job.model.logit]

    @property
    def by_scenario(self) -> list[list[Fit]]:
        """The fits, as a list of all groups for each scenario."""
        n = len(self.groups)
        return [self.fits[start : start + n] for start in range(0, len(self.fits), n)]
