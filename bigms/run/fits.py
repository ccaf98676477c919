"""Signs the cells and fits the index in every scenario, doing shared work once."""

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from dask.task_spec import TaskRef

from bigms.aggregate.moments import Moments
from bigms.arrays import Floats, Ints
from bigms.errors import InputError
from bigms.inference.regions import Intervals, intervals, needs_strict_fit
from bigms.inference.scores import score_cells
from bigms.job.model import Model
from bigms.job.scenarios import Scenario, list_scenarios
from bigms.run.graph import Graph
from bigms.run.plan import Plan
from bigms.run.stages import Stages
from bigms.run.survey import Survey
from bigms.solve.conditioning import check_conditioning
from bigms.solve.constraints import Constraints
from bigms.solve.fit import log_p_value
from bigms.solve.regressors import Regressors, fit_regressors
from bigms.solve.solution import Solution, solve_signs
from bigms.text import suggest


@dataclass(frozen=True)
class Fit:
    scenario: Scenario
    signs: Ints
    solution: Solution
    """The same object for scenarios with the same signs, ε and rule of fit."""
    log_p_value: float | None


def fit_scenarios(
    plan: Plan, survey: Survey, stages: Stages
) -> tuple[Regressors, list[Fit], list[str]]:
    """The frozen formula, a fit for each scenario, and any warnings about the formula."""
    regressors, matrix = fit_regressors(plan.index, survey.cells)
    warnings = check_conditioning(matrix, regressors.terms)
    model = plan.job.model
    ends = _coefficient_limits(model, regressors.terms)
    graph = Graph()
    constraints = graph.share(Constraints.of(matrix, model.scale, ends[:, 0], ends[:, 1]))
    moments = graph.share(survey.moments)

    tasks: dict[Hashable, TaskRef] = {}
    pending = []
    for scenario in list_scenarios(plan.job.inference, survey.moments.share_of_ones):
        signs = intervals_of(survey.moments, scenario).signs(scenario.alpha)
        strict = needs_strict_fit(scenario.region)
        problem = (signs.tobytes(), scenario.epsilon, strict)
        if problem not in tasks:
            tasks[problem] = graph.add(solve_signs, constraints, signs, scenario.epsilon, strict)
        test = scenario._replace(scenario=0, alpha=1)
        if test not in tasks:
            tasks[test] = graph.add(_test_model, constraints, moments, test)
        pending.append((scenario, signs, problem, test))
    results = dict(zip(tasks, stages.compute(graph, list(tasks.values())), strict=True))
    return (
        regressors,
        [Fit(s, signs, results[p], results[t]) for s, signs, p, t in pending],
        warnings,
    )


def intervals_of(moments: Moments, scenario: Scenario) -> Intervals:
    return intervals(score_cells(moments, scenario.tau, scenario.design), scenario.region)


def by_solution(fits: Iterable[Fit]) -> Iterator[tuple[Solution, list[Scenario]]]:
    groups: dict[int, tuple[Solution, list[Scenario]]] = {}
    for fit in fits:
        groups.setdefault(id(fit.solution), (fit.solution, []))[1].append(fit.scenario)
    return iter(groups.values())


def _test_model(constraints: Constraints, moments: Moments, scenario: Scenario) -> float | None:
    if scenario.region == "sample":
        return None
    region = intervals_of(moments, scenario)
    directions = np.sign(region.scores.score).astype(np.int8)
    strict = needs_strict_fit(scenario.region)
    return log_p_value(
        constraints, directions, region.log_alpha_to_sign(), scenario.epsilon, strict
    )


def _coefficient_limits(model: Model, terms: list[str]) -> Floats:
    """A row of lower and upper limits for each free coefficient."""
    first, *free = terms
    for term in model.bounds:
        if term == first:
            raise InputError(
                f"model.bounds: {term!r} is the first term, whose coefficient is model.scale."
            )
        if term not in free:
            raise InputError(f"model.bounds: the index has no term {term!r}.{suggest(term, free)}")
    box = model.box or [-np.inf, np.inf]
    return np.array([model.bounds.get(term, box) for term in free], float).reshape(-1, 2)
