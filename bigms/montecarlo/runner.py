"""Runs a design's replications, and compares each sample's result with the population's."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bigms.job.formula import parse_index
from bigms.job.schema import Decision
from bigms.method.bounds import index_bounds
from bigms.method.constraints import ZERO_TOLERANCE, Constraints
from bigms.method.decisions import NO_LABEL, chance_of_one, decide
from bigms.method.groups import Group, make_groups
from bigms.method.moments import Moments
from bigms.method.scenarios import REGIONS, Scenario
from bigms.montecarlo.design import Design
from bigms.montecarlo.sampling import FixedCells
from bigms.runtime.arrays import Bools, Floats, Ints
from bigms.runtime.errors import InputError
from bigms.runtime.progress import Observer
from bigms.runtime.tasks import Executor, Stages, Threads
from bigms.runtime.text import describe_cell, listing, suggest

_DECISION = Decision()
MAX_REPLICATIONS = 100_000
MAX_SIGNS = 200_000_000
# No task's size depends on the executor, so neither does any rounding.
_TASK_DRAWS, _TASK_SAMPLES, _TASK_PROBLEMS = 250_000, 100, 50


class Labelling(NamedTuple):
    """The shares of the targets that one sample labels rightly and wrongly."""

    misclassified_abstain: float
    misclassified_random: float
    labelled_rightly: float
    labelled_wrongly: float


class Solved(NamedTuple):
    ends: Floats
    """The lower and upper bounds of the group's names; NaN if the signs do not fit."""
    labelling: Labelling


@dataclass(frozen=True)
class Population:
    """A design's true signs and bounds, against which each sample is judged."""

    design: Design
    group: Group
    """A group with every cell of the design. Its moments are placeholders."""
    signs: Ints
    targets: Floats
    """Their regressors."""
    is_above: Bools
    """Whether each target's true index is positive."""
    ends: Floats
    """What the true signs give, for the group's names and then for the targets."""

    @classmethod
    def of(cls, design: Design) -> "Population":
        """Work out a design's true signs and bounds, and refuse means that contradict its index."""
        cells = design.cells
        _, moments = next(replace(design, sampling=FixedCells((1,) * len(cells))).samples(0, [0]))
        index = parse_index(design.model.index, cells.columns)
        # The paper's theory takes the first coefficient as known.
        model = design.model.model_copy(update={"scale": design.model.scale or 1})
        (group,), _ = make_groups(model, index, cells, moments, design.sampling.survey_design)
        truth = _true_coefficients(design, group)
        signs = _signs(
            np.column_stack([design.means, -np.ones(len(cells))]), np.array([1, design.tau])
        )
        if (differs := signs != _signs(group.constraints.regressors[0], truth)).any():
            cell = describe_cell(cells.row(int(differs.argmax()), named=True))
            raise InputError(
                f"{design.name}: the true index and mean − τ differ in sign where {cell}.",
                "Change the coefficients or the means.",
            )
        targets = _target_regressors(design, group)
        ends = _bounds(group, signs, False, targets)
        assert ends is not None, "the true coefficients fit"
        return cls(design, group, signs, targets, _signs(targets, truth) > 0, ends)

    def sample_group(self, seen: Ints, moments: Moments) -> Group:
        """The group that a run would make: a cell with no row is absent, and not counted in J."""
        whole = self.group
        if len(seen) == len(self.signs):
            return replace(whole, moments=moments)
        old = whole.constraints
        constraints = Constraints.of(old.regressors[:, seen], old.scale, old.lower, old.upper)
        cells, span = whole.cells[seen], slice(0, len(seen))
        return replace(whole, span=span, cells=cells, moments=moments, variants=[constraints])

    def solve(self, signs: Ints, strict: bool) -> Solved:
        """Bound the coefficients under a sample's signs, and compare its labels with the truth."""
        n_names = len(self.group.names)
        ends = _bounds(self.group, signs, strict, self.targets)
        if ends is None:
            return Solved(np.full((2, n_names), np.nan), Labelling(1, 1, 0, 0))
        estimated, true = ends[:, n_names:], self.ends[:, n_names:]

        def misclassified(draw: float | None) -> float:
            return float((_labels(estimated, draw) != _labels(true, draw)).mean())

        # Both rules share one draw, so its two outcomes can be averaged in place of drawing it.
        chance = chance_of_one(_DECISION.costs)
        randomized = chance * misclassified(0.0) + (1 - chance) * misclassified(1.0)
        labels = _labels(estimated, None)
        is_right = labels == self.is_above
        is_wrong = ~is_right & (labels != NO_LABEL)
        labelling = Labelling(misclassified(None), randomized, is_right.mean(), is_wrong.mean())
        return Solved(ends[:, :n_names], labelling)


def _bounds(group: Group, signs: Ints, strict: bool, targets: Floats) -> Floats | None:
    if not group.constraints.margin(signs).allows(0, strict):
        return None
    polytope = group.constraints.polytope(signs, 0)
    return np.array(index_bounds(polytope, np.vstack([group.combinations, targets])))


def _labels(ends: Floats, draw: float | None) -> Ints:
    draws = None if draw is None else np.full(ends.shape[1], draw)
    return decide(ends[0], ends[1], _DECISION, draws)[0]


def _signs(rows: Floats, multipliers: Floats) -> Ints:
    totals = rows @ multipliers
    is_clear = np.abs(totals) > ZERO_TOLERANCE * (np.abs(rows) @ np.abs(multipliers))
    return np.asarray(np.sign(totals) * is_clear, np.int8)


def _true_coefficients(design: Design, group: Group) -> Floats:
    terms, limits = group.regressors.terms, group.constraints
    if set(terms) != set(design.coefficients):
        raise InputError(f"{design.name}: give true coefficients for {listing(terms, most=20)}.")
    truth = np.array([design.coefficients[term] for term in terms], float)
    is_inside = np.isfinite(truth[1:]) & (limits.lower <= truth[1:]) & (truth[1:] <= limits.upper)
    if truth[0] != limits.scale or not is_inside.all():
        raise InputError(
            f"{design.name}: the true coefficient of {terms[0]} must be {limits.scale}, and the "
            "others must lie within the model's bounds."
        )
    return truth


def _target_regressors(design: Design, group: Group) -> Floats:
    values = design.cells if design.targets is None else design.targets
    variables = group.regressors.variables
    if values.height and set(variables) <= set(values.columns):
        matrix, scorable = group.regressors.evaluate(values)
        if scorable.all():
            return matrix
    raise InputError(
        f"{design.name}: give at least one target, each with values of {listing(variables)}, "
        "and with no level that the cells lack."
    )


@dataclass(frozen=True)
class Experiment:
    """A design to sample from. Every combination of α and region gets the same samples."""

    design: Design
    regions: Sequence[str] = ("guarded",)
    alphas: Sequence[float] = (0.05,)
    replications: int = 1000
    seed: int = 0

    def __post_init__(self) -> None:
        for region in self.regions:
            if region not in (known := [name for name in REGIONS if not REGIONS[name].band]):
                raise InputError(
                    f"There is no region {region!r} for cells alone.", suggest(region, known)
                )
        for alpha in self.alphas:
            if not 0 < alpha < 1:
                raise InputError(f"alpha is {alpha}.", "Give a number strictly between 0 and 1.")
        if not self.scenarios:
            raise InputError("Give at least one region and one alpha.")
        if not 2 <= self.replications <= MAX_REPLICATIONS:
            raise InputError(f"Give from 2 to {MAX_REPLICATIONS:,} replications.")
        if not 0 <= self.seed < 2**63:
            raise InputError(f"The seed is {self.seed}.", "Give a number from 0 to 2**63 - 1.")
        n_signs = self.replications * len(self.scenarios) * len(self.design.cells)
        if n_signs > MAX_SIGNS:
            raise InputError(
                f"Replications × scenarios × cells is {n_signs:,}, and the limit is {MAX_SIGNS:,}.",
                "Use fewer replications, regions or alphas.",
            )

    @property
    def scenarios(self) -> list[Scenario]:
        """Each combination of α and region."""
        grid = itertools.product(dict.fromkeys(self.alphas), dict.fromkeys(self.regions))
        return [
            Scenario(number, self.design.tau, alpha, 0.0, REGIONS[region], self.design.inference)
            for number, (alpha, region) in enumerate(grid)
        ]


@dataclass(frozen=True)
class Trials:
    """One scenario's results. Each array has a row for each replication."""

    experiment: Experiment
    population: Population
    scenario: Scenario
    signs: Ints
    """The sign of every cell of the design; 0 where the sample has no row."""
    ends: Floats
    """The bounds, by side and name; NaN where the model was rejected."""
    labelling: Floats
    """A column for each field of Labelling."""


def run_experiment(
    experiment: Experiment, executor: Executor | None = None, observer: Observer | None = None
) -> list[Trials]:
    """Draw and solve every replication, and return the results of each scenario."""
    stages = Stages(executor or Threads(), observer or Observer())
    population, scenarios = Population.of(experiment.design), experiment.scenarios
    with stages.stage("draw"):
        signs = _all_signs(experiment, population, stages)
    with stages.stage("fit"):
        solved = _solve_all(population, scenarios, signs, stages)
    return [
        Trials(experiment, population, scenario, drawn, *map(np.array, zip(*results, strict=True)))
        for scenario, drawn, results in zip(scenarios, signs, solved, strict=True)
    ]


def _all_signs(experiment: Experiment, population: Population, stages: Stages) -> Ints:
    """Draw the samples, and return their signs by scenario, replication and cell."""
    size = min(max(_TASK_DRAWS // experiment.design.sampling.n_draws, 1), _TASK_SAMPLES)
    scenarios, numbers = experiment.scenarios, range(experiment.replications)
    lots = (numbers[start : start + size] for start in numbers[::size])
    calls = [(0, scenarios, experiment.seed, lot) for lot in lots]
    return np.concatenate(stages.map([population], draw_signs, calls), axis=1)


def draw_signs(
    population: Population, scenarios: list[Scenario], seed: int, replications: range
) -> Ints:
    signs = np.zeros((len(scenarios), len(replications), len(population.signs)), np.int8)
    for sample, (seen, moments) in enumerate(population.design.samples(seed, replications)):
        group = population.sample_group(seen, moments)
        for of_scenario, scenario in zip(signs, scenarios, strict=True):
            of_scenario[sample, seen] = group.intervals(scenario).signs(math.log(scenario.alpha))
    return signs


def _solve_all(
    population: Population, scenarios: list[Scenario], signs: Ints, stages: Stages
) -> list[list[Solved]]:
    """Solve each distinct set of signs once, and list the results by scenario and replication."""
    problems: dict[tuple[bytes, bool], int] = {}
    numbers = []
    for scenario, drawn in zip(scenarios, signs, strict=True):
        strict = scenario.region.is_strict
        patterns, position = np.unique(drawn, axis=0, return_inverse=True)
        keys = ((_binding(population.group.constraints, p).tobytes(), strict) for p in patterns)
        numbers.append(np.array([problems.setdefault(k, len(problems)) for k in keys])[position])
    listed, starts = list(problems), range(0, len(problems), _TASK_PROBLEMS)
    calls = [(0, listed[start : start + _TASK_PROBLEMS]) for start in starts]
    solved = list(itertools.chain.from_iterable(stages.map([population], solve_problems, calls)))
    return [[solved[number] for number in drawn] for drawn in numbers]


def _binding(constraints: Constraints, signs: Ints) -> Ints:
    """Drop the signs that others imply, so that more samples share a problem."""
    cells = constraints.system(signs)[0]
    kept = np.zeros_like(signs)
    kept[cells] = signs[cells]
    return kept


def solve_problems(population: Population, problems: list[tuple[bytes, bool]]) -> list[Solved]:
    return [population.solve(np.frombuffer(signs, np.int8), strict) for signs, strict in problems]
