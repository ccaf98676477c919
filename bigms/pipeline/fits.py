"""Fits every group in every scenario, doing shared work once."""

import math
from collections.abc import Hashable
from dataclasses import replace

from dask.task_spec import TaskRef

from bigms.errors import InputError
from bigms.job.model import Job, Model
from bigms.job.scenarios import count_scenarios, list_scenarios
from bigms.limits import MAX_FITS
from bigms.model.fits import Fit, is_strict, model_log_p_value, relax, solve_group
from bigms.model.groups import Group
from bigms.pipeline.graph import Graph
from bigms.pipeline.stages import Stages
from bigms.text import describe_cell


def fit_scenarios(job: Job, groups: list[Group], stages: Stages) -> list[Fit]:
    """In the order of the scenarios, and within each in the order of the groups."""
    if (n_fits := len(groups) * count_scenarios(job.inference)) > MAX_FITS:
        raise InputError(
            f"model.by and [inference] make {n_fits:,} fits, and the limit is {MAX_FITS:,}. "
            "Use fewer groups or scenarios."
        )
    graph = Graph()
    tasks: dict[Hashable, TaskRef] = {}
    pending = []
    for number, group in enumerate(groups):
        shared = graph.share(group)
        where = f" with {describe_cell(group.key)}" if group.key else ""
        for scenario in list_scenarios(job.inference, group.moments.share_of_ones, where):
            signs = group.intervals(scenario).signs(math.log(scenario.alpha))
            rule = (scenario.epsilon, is_strict(job.model, scenario))
            problem = (number, signs.tobytes(), rule)
            if problem not in tasks:
                tasks[problem] = graph.add(solve_group, shared, signs, *rule)
            test = (number, scenario._replace(scenario=0, alpha=1))
            if test not in tasks:
                tasks[test] = graph.add(model_log_p_value, shared, scenario)
            pending.append((number, scenario, problem, test))
    results = dict(zip(tasks, stages.compute(graph, list(tasks.values())), strict=True))
    fits = [Fit(g, s, results[problem], results[test]) for g, s, problem, test in pending]
    if job.model.on_conflict != "report":
        fits = _relax_rejected(job.model, groups, fits, stages)
    return sorted(fits, key=lambda fit: (fit.scenario.scenario, fit.group))


def _relax_rejected(
    model: Model, groups: list[Group], fits: list[Fit], stages: Stages
) -> list[Fit]:
    def problem(fit: Fit) -> Hashable:
        if model.on_conflict == "max_score":
            return id(fit.solution), fit.scenario.tau
        return fit.group, fit.scenario

    rejected = {problem(fit): fit for fit in fits if fit.status == "rejected"}
    graph = Graph()
    shared = {
        number: graph.share(groups[number]) for number in {f.group for f in rejected.values()}
    }
    tasks = [graph.add(relax, shared[fit.group], fit, model) for fit in rejected.values()]
    relaxed = dict(zip(rejected, stages.compute(graph, tasks), strict=True))
    return [
        replace(fit, solution=found.solution, relaxation=found.relaxation)
        if (found := relaxed.get(problem(fit)))
        else fit
        for fit in fits
    ]
