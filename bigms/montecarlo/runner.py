"""Runs a design's replications: first every sample's signs, then each distinct problem once."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import get_args

import numpy as np

from bigms.arrays import Floats, Ints
from bigms.errors import InputError
from bigms.inference.regions import needs_strict_fit
from bigms.job.model import Region
from bigms.job.scenarios import Scenario
from bigms.montecarlo.design import Design
from bigms.montecarlo.population import Population, Solved
from bigms.output.observers import Observer
from bigms.pipeline.executor import Executor, Threads
from bigms.pipeline.graph import Graph
from bigms.pipeline.stages import Stages
from bigms.solve.constraints import Constraints
from bigms.text import suggest

MAX_REPLICATIONS = 100_000
MAX_SIGNS = 200_000_000
# No task's size depends on the executor, so neither does any rounding.
_TASK_DRAWS, _TASK_SAMPLES, _TASK_PROBLEMS = 250_000, 100, 50


@dataclass(frozen=True)
class Experiment:
    """Every combination of α and region is applied to the same samples."""

    design: Design
    regions: Sequence[str] = ("guarded",)
    alphas: Sequence[float] = (0.05,)
    replications: int = 1000
    seed: int = 0

    def __post_init__(self) -> None:
        for region in (region for region in self.regions if region not in get_args(Region)):
            raise InputError(f"There is no region {region!r}.{suggest(region, get_args(Region))}")
        for alpha in (alpha for alpha in self.alphas if not 0 < alpha < 1):
            raise InputError(f"alpha is {alpha}. Give a number strictly between 0 and 1.")
        if not self.scenarios:
            raise InputError("Give at least one region and one alpha.")
        if not 2 <= self.replications <= MAX_REPLICATIONS:
            raise InputError(f"Give from 2 to {MAX_REPLICATIONS:,} replications.")
        if not 0 <= self.seed < 2**63:
            raise InputError(f"The seed is {self.seed}. Give a number from 0 to 2**63 - 1.")
        if (
            n_signs := self.replications * len(self.scenarios) * len(self.design.cells)
        ) > MAX_SIGNS:
            raise InputError(
                f"Replications × scenarios × cells is {n_signs:,}, and the limit is {MAX_SIGNS:,}. "
                "Use fewer replications, regions or alphas."
            )

    @property
    def scenarios(self) -> list[Scenario]:
        known: dict[str, Region] = {region: region for region in get_args(Region)}
        grid = itertools.product(dict.fromkeys(self.alphas), dict.fromkeys(self.regions))
        return [
            Scenario(number, self.design.tau, alpha, 0.0, known[region], self.design.inference)
            for number, (alpha, region) in enumerate(grid)
        ]


@dataclass(frozen=True)
class Trials:
    """One scenario's results. Each array has a row for each replication."""

    experiment: Experiment
    population: Population
    scenario: Scenario
    signs: Ints
    """For every cell of the design; 0 where the sample has no row."""
    ends: Floats
    """By side and name; NaN where the model was rejected."""
    labelling: Floats
    """A column for each field of Labelling."""


def run_experiment(
    experiment: Experiment, executor: Executor | None = None, observer: Observer | None = None
) -> list[Trials]:
    stages = Stages(executor or Threads(), observer or Observer())
    population, scenarios = Population.of(experiment.design), experiment.scenarios
    with stages.stage("draw"):
        signs = _all_signs(experiment, population, stages)
    with stages.stage("fit"):
        solved = _solve_all(population, scenarios, signs, stages)
    return [
        Trials(experiment, population, scenario, own, *map(np.array, zip(*results, strict=True)))
        for scenario, own, results in zip(scenarios, signs, solved, strict=True)
    ]


def _all_signs(experiment: Experiment, population: Population, stages: Stages) -> Ints:
    """By scenario, replication and cell."""
    size = min(max(_TASK_DRAWS // experiment.design.sampling.n_draws, 1), _TASK_SAMPLES)
    graph, numbers = Graph(), range(experiment.replications)
    shared = graph.share(population), graph.share(experiment.scenarios)
    tasks = [
        graph.add(draw_signs, *shared, experiment.seed, numbers[start : start + size])
        for start in numbers[::size]
    ]
    return np.concatenate(stages.compute(graph, tasks), axis=1)


def draw_signs(
    population: Population, scenarios: list[Scenario], seed: int, replications: range
) -> Ints:
    signs = np.zeros((len(scenarios), len(replications), len(population.signs)), np.int8)
    for sample, (seen, moments) in enumerate(population.design.samples(seed, replications)):
        group = population.sample_group(seen, moments)
        for own, scenario in zip(signs, scenarios, strict=True):
            own[sample, seen] = group.intervals(scenario).signs(math.log(scenario.alpha))
    return signs


def _solve_all(
    population: Population, scenarios: list[Scenario], signs: Ints, stages: Stages
) -> list[list[Solved]]:
    """By scenario and replication."""
    problems: dict[tuple[bytes, bool], int] = {}
    numbers = []
    for scenario, own in zip(scenarios, signs, strict=True):
        strict = needs_strict_fit(scenario.region)
        patterns, position = np.unique(own, axis=0, return_inverse=True)
        keys = ((_binding(population.group.constraints, p).tobytes(), strict) for p in patterns)
        numbers.append(np.array([problems.setdefault(k, len(problems)) for k in keys])[position])
    graph, listed = Graph(), list(problems)
    shared = graph.share(population)
    tasks = [
        graph.add(solve_problems, shared, listed[start : start + _TASK_PROBLEMS])
        for start in range(0, len(listed), _TASK_PROBLEMS)
    ]
    solved = list(itertools.chain.from_iterable(stages.compute(graph, tasks)))
    return [[solved[number] for number in own] for own in numbers]


def _binding(constraints: Constraints, signs: Ints) -> Ints:
    """Without the signs that others imply, so that more samples share a problem."""
    cells = constraints.system(signs)[0]
    kept = np.zeros_like(signs)
    kept[cells] = signs[cells]
    return kept


def solve_problems(population: Population, problems: list[tuple[bytes, bool]]) -> list[Solved]:
    return [population.solve(np.frombuffer(signs, np.int8), strict) for signs, strict in problems]
