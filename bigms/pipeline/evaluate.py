"""Judges a saved job's rules on a hold-out, or on folds of whole clusters."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from bigms.job.index import require_trust
from bigms.job.load import resolve_job
from bigms.job.schema import Data, Job
from bigms.method.measures import measure_factors
from bigms.method.proportions import korn_graubard
from bigms.method.ranks import Ranks
from bigms.method.rules import OPEN, Rules, check_budget
from bigms.method.scenarios import count_scenarios
from bigms.pipeline.checks import Checks, with_design_weights
from bigms.pipeline.folds import fit_folds
from bigms.pipeline.plan import Plan, make_plan
from bigms.report.evaluation import Evaluation
from bigms.results.saved import Saved
from bigms.results.scored_file import check_file_destination
from bigms.results.variables import SurveyVariables, as_level
from bigms.runtime.arrays import Floats
from bigms.runtime.errors import InputError
from bigms.runtime.scratch import Scratch
from bigms.runtime.tasks import Stages
from bigms.runtime.text import count
from bigms.sources.parts import keeping_rows
from bigms.sql.expressions import describe_type
from bigms.sql.types import type_name
from bigms.survey.checkpoint import TaskProfiler
from bigms.survey.driver import Driver
from bigms.survey.folds import Folds, deal
from bigms.survey.judging import Decisions, Domains, Jury, Placements, Ranking
from bigms.survey.passes import Steps, result_of
from bigms.survey.ratios import Ratios, estimate_ratios
from bigms.survey.rows import RowPlan
from bigms.survey.scan import CellSums, Survey, about_design
from bigms.survey.scores import Variance
from bigms.survey.screen import describe_left_out
from bigms.survey.tally import Tally

MOST_FOLDS, MOST_SCENARIOS, MOST_DOMAINS = 100, 100, 1_000
_RULES = ("label", "best_guess", "budget", "logit")
# A derived column that says whether the job's own data.where kept a row.
_WAS_FITTED = "bigms was fitted"


@dataclass(frozen=True)
class Request:
    """What to judge a saved job on, and how."""

    data: Data
    folds: int | None
    by: Sequence[str]
    budget: float | None
    out: str | None = None


def evaluate(saved: Saved, request: Request, stages: Stages, near: str | None) -> Evaluation:
    """Judge the rules. Temporary files go beside `near`, if a cluster's workers must reach them."""
    _check(saved, request)
    with Scratch(near) as scratch, keeping_rows():
        return _evaluate(saved, request, stages, scratch)


def _check(saved: Saved, request: Request) -> None:
    job, folds, data = saved.manifest.job, request.folds, request.data
    require_trust(saved.index)
    if job.model.intervals:
        raise InputError("A rule needs exact values, and rows with model.intervals have none.")
    if (n := count_scenarios(job.inference)) > MOST_SCENARIOS:
        raise InputError(
            f"The job has {n:,} scenarios, and evaluate takes {MOST_SCENARIOS}.",
            "Shorten its lists.",
        )
    if request.budget is not None:
        check_budget(request.budget, saved.fitted.by_scenario)
    if folds is not None and not (isinstance(folds, int | np.integer) and 2 <= folds <= MOST_FOLDS):
        raise InputError(f"folds is {folds!r}, and must be a whole number from 2 to {MOST_FOLDS}.")
    if folds and data.imputation and not data.cluster:
        raise InputError(
            "Folds must keep a person's imputations together, and nothing says whose a row is.",
            "Set data.cluster to the person's id, or evaluate on a hold-out.",
        )


def _evaluate(saved: Saved, request: Request, stages: Stages, scratch: str) -> Evaluation:
    with stages.stage("plan"):
        plan, keys = _plan(saved, request, stages, scratch)
    parts = plan.survey.parts
    if request.out:
        files = (part.file.path for part in (*parts, *plan.rows.reader.lookup_parts))
        check_file_destination(request.out, saved.folder, files)
    plan.rows.reader.work_in(scratch)
    # A fold of rows goes by their places in the batches.
    n_threads = stages.executor.n_threads
    driver = Driver(parts, stages, None, scratch, reads_again=True, n_threads=n_threads)
    plan = replace(plan, rows=with_design_weights(driver, plan.rows, plan.job.model))
    unbinned = plan.job.model.model_copy(update={"bins": {}, "by": []})
    rows = replace(plan.rows.with_cells(unbinned, [], is_pooled=True), by=[])
    by = [keys[name] for name in request.by]
    folds, domains = driver.run(
        rows,
        deal(rows, request.folds) if request.folds else None,
        result_of(Domains(by, MOST_DOMAINS)) if by else None,
    )
    if folds and not rows.clusters:
        (tally,) = driver.run(rows, result_of(Tally([])))
        if (n_rows := tally["used"].item()) < 2 * folds.n:
            raise InputError(f"There are {folds.n} folds, and only {count(n_rows, 'used row')}.")
    rules, warnings = fit_folds(plan, driver, folds) if folds else ([Rules.of(saved.fitted)], [])
    jury = Jury(rules, folds or Folds(1), pl.DataFrame() if domains is None else domains)
    checks, sums = Checks.of(plan.job, rows, plan.survey, plan.index), CellSums()
    doubts, survey, (ranks, decided, areas), overlap = driver.run(
        replace(rows, watched=checks.columns),
        checks.beside(sums, rows, None),
        result_of(sums),
        _judging_steps(jury, request.budget, sums),
        result_of(Tally([keys[_WAS_FITTED]])) if _WAS_FITTED in keys else None,
    )
    with stages.stage("shuffle"):
        m = len(survey.strata.imputations)
        results = [
            frame
            for scenario, each in enumerate(decided)
            for frame in _measures(jury, scenario, each, request.budget, ranks, areas, m)
        ]
    n_fitted = 0 if folds else _rows_fitted(saved, plan, survey, overlap)
    warnings += [*plan.survey.warnings, *doubts, *about_design(rows, survey)]
    warnings += _about_rows(rows, survey, decided[0], n_fitted, bool(folds))
    domain = decided[0].cells["domain"].to_numpy()
    return Evaluation(
        saved,
        pl.concat(results),
        pl.DataFrame([jury.domains[keys[name]].alias(name) for name in request.by]),
        np.bincount(domain, decided[0].moments.n_rows).astype(float),
        rules[0],
        ranks,
        request.budget,
        rows.design.describe(survey.moments.total_clusters, survey.moments.total_strata, m),
        jury.folds.n,
        warnings,
    )


def _plan(
    saved: Saved, request: Request, stages: Stages, scratch: str
) -> tuple[Plan, dict[str, str]]:
    """Plan the rows. Further columns come too, under these keys, and a row may lack them."""
    job, data, further = (
        saved.manifest.job,
        request.data.model_dump(exclude_none=True),
        [*request.by],
    )
    tree: dict[str, Any] = {"data": data, "output": {"path": f"{scratch}/out", "checkpoint": False}}
    if request.folds:
        tree |= job.model_dump(include={"model", "inference", "decision"}, exclude_none=True)
        tree["decision"].pop("id", None)
    else:
        # The saved model does the rest, so this only names the covariates.
        tree["model"] = job.model.model_dump(include={"index", "by", "cells"})
        tree["inference"] = {"region": "flexible"}
        if job.data.where not in (None, request.data.where) and job.data.source == data["source"]:
            data["derive"] = data["derive"] | {_WAS_FITTED: job.data.where}
            further.append(_WAS_FITTED)
    fitting, covariates = (
        resolve_job(tree),
        {*job.model.by, *saved.index.variables, *job.model.cells},
    )
    cells = [*job.model.cells, *(name for name in further if name not in covariates)]
    reading = _with_cells(fitting, cells)
    try:
        plan = make_plan(reading, TaskProfiler(stages, None))
    except InputError as error:
        is_by = any(
            error.cause.startswith(f"model.cells: there is no column {n!r}") for n in further
        )
        raise InputError(error.cause.replace("model.cells", "by", is_by), error.advice) from None
    keys = {name: key for key, name in plan.rows.values.items()}
    values = {key: name for name, key in keys.items() if name in covariates}
    rows = replace(plan.rows, values=values).with_cells(fitting.model, plan.index.variables, False)
    if not request.folds:
        _require_types(saved, plan, values.values())
    return replace(plan, job=fitting, rows=rows), keys


def _require_types(saved: Saved, plan: Plan, names: Iterable[str]) -> None:
    """Refuse a covariate that the saved model could not compare with the survey's."""
    in_survey = SurveyVariables.of(saved).point_types
    for name in names:
        kind, expected = plan.variables.covariates[name], in_survey[name]
        if as_level(pl.lit(None), kind, expected) is None:
            found = describe_type(name, kind, plan.survey.non_numbers)
            raise InputError(
                f"In these rows {found}, but in the survey it is {type_name(expected)}.",
                "List any code for no answer in data.missing, or convert it with data.derive.",
            )


def _with_cells(job: Job, cells: list[str]) -> Job:
    return job.model_copy(update={"model": job.model.model_copy(update={"cells": cells})})


def _judging_steps(
    jury: Jury, budget: float | None, sums: CellSums
) -> Steps[tuple[dict[str, Ranks], list[Survey], dict[int, Variance]]]:
    """Rank the rows, and then sum them by what each scenario's rules decide."""
    rules, ranks = jury.rules[0], dict[str, Ranks]()
    scenarios = range(len(rules.scenarios))
    # The chance comes even with no budget, for the page.
    if names := {name for n in scenarios for rule in _RULES if (name := rules.ranking(n, rule))}:
        ranks = yield from result_of(Ranking(jury, sorted(names)))
    passes = []
    for scenario in scenarios:
        table = ranks.get(rules.ranking(scenario, "budget") or "")
        selected = table.selection(budget)[0] if table and budget else None
        passes.append(Decisions(jury=jury, ranks=ranks, scenario=scenario, selected=selected))
    if not ranks:
        return ranks, list((yield passes)), {}
    strata = (yield from result_of(sums)).strata
    *decided, areas = yield [*passes, Placements(strata.sizes, jury, ranks, strata.imputations)]
    return ranks, decided, areas


def _measures(
    jury: Jury,
    scenario: int,
    survey: Survey,
    budget: float | None,
    ranks: dict[str, Ranks],
    areas: dict[int, Variance],
    n_imputations: int,
) -> Iterator[pl.DataFrame]:
    """Estimate every measure of one scenario's rules, in each domain."""
    cells, moments, n, rules = survey.cells, survey.moments, jury.n_domains, jury.rules[0]
    names = [rule for rule in _RULES if rule == "label" or rules.ranking(scenario, rule)]
    names = [rule for rule in names if budget or rule != "budget"]
    factors: dict[tuple[str, str], Floats] = {}
    for rule in names:
        given = cells[rule].to_numpy().astype(float)
        one, zero = (np.where(given == OPEN, 0, share) for share in (given, 1 - given))
        each = measure_factors(one, zero, cells["tau"].to_numpy())
        factors |= {(rule, measure): both for measure, both in each.items()}
    domain, (top, bottom) = cells["domain"].to_numpy(), np.hstack(list(factors.values()))
    ratio = (np.arange(len(factors))[:, None] * n + domain).ravel()
    cell = np.tile(np.arange(len(cells)), len(factors))
    found = estimate_ratios(survey, Ratios(ratio, cell, top, bottom))
    # The rows in each denominator, as far as the weights show them.
    rows = moments.n_rows * np.array([1 - moments.means, moments.means])
    n_rows = np.bincount(ratio, ((bottom > 0) * rows.T[cell]).sum(axis=1))
    estimates = dict(
        zip(factors, np.array([*found, n_rows]).reshape(4, -1, n).swapaxes(0, 1), strict=True)
    )
    for rule in names:
        listed = {measure: values for (of, measure), values in estimates.items() if of == rule}
        if (name := rules.ranking(scenario, rule)) is not None:
            listed["auc"] = listed["cost"] * [[np.nan], [np.nan], [1], [1]]
            if name in ranks:
                errors = _area_errors(areas, list(ranks).index(name), n, n_imputations)
                listed["auc"][:2] = ranks[name].area[0], errors
        estimate, error, df, n_rows = (
            np.array(list(listed.values())).transpose(1, 2, 0).reshape(4, -1)
        )
        # One cluster shows nothing of the variance, though the formula gives zero.
        error = np.where((df > 0) & ~np.isnan(estimate), error, np.nan)
        alpha, share = rules.scenarios[scenario][0].scenario.alpha, estimate.clip(0, 1)
        with np.errstate(divide="ignore", invalid="ignore"):
            lower, upper = korn_graubard(share, error, np.maximum(n_rows, df + 1), df, alpha)
        columns: dict[str, Any] = {"scenario": scenario, "rule": rule}
        columns |= {"domain": np.arange(n).repeat(len(listed)), "measure": list(listed) * n}
        columns |= {"estimate": share, "std_error": error, "lower": lower, "upper": upper}
        yield pl.DataFrame(columns, nan_to_null=True).cast({"scenario": pl.Int64})


def _area_errors(areas: dict[int, Variance], column: int, n_domains: int, m: int) -> Floats:
    """Give one ranking's error in each domain. Imputations are pooled by Rubin's rules."""
    within, totals = np.zeros((2, n_domains * m))
    for number, variance in areas.items():
        within[number], totals[number] = variance.covariance[column, column], variance.total[column]
    between = (1 + 1 / m) * totals.reshape(-1, m).var(axis=1, ddof=1) if m > 1 else 0
    return np.asarray(np.sqrt(within.clip(0).reshape(-1, m).mean(axis=1) + between))


def _rows_fitted(saved: Saved, plan: Plan, survey: Survey, overlap: pl.DataFrame | None) -> int:
    """Count the used rows that are known to be the model's own: by their file, or their totals."""
    record, moments = saved.manifest, survey.moments
    n_used = plan.survey.n_rows - survey.left_out.total()
    if overlap is not None:
        return int(overlap.filter(overlap[:, 0] == 1)["used"].sum())
    files = {(file.path, file.bytes, file.modified_ns) for file in record.inputs}
    is_own = [(p.file.path, p.file.size, p.file.modified_ns) in files for p in plan.survey.parts]
    if any(is_own) and record.job.data.where in (None, plan.job.data.where):
        return n_used if all(is_own) else -1
    totals = ((m.total_weight, m.ones.sum()) for m in (moments, saved.moments))
    return n_used * (n_used == record.rows.used and all(map(math.isclose, *totals)))


def _about_rows(
    rows: RowPlan, survey: Survey, decided: Survey, n_fitted: int, has_folds: bool
) -> Iterator[str]:
    if n_fitted:
        which = "Some" if n_fitted < 0 else f"{n_fitted:,}"
        yield (
            f"{which} of these rows are the ones that the model was fitted on, so the results "
            "flatter it. Use folds, or a hold-out."
        )
    if has_folds and rows.replicates:
        yield (
            "Replicate weights hide the clusters, so the folds are rows. Neighbours then fall on "
            "both sides, which can flatter the rule."
        )
    gaps = {cause: n for cause, n in survey.left_out.items() if cause != "where" and n}
    if gaps.keys() - {"zero_weight"}:
        yield f"The results leave out some rows: {describe_left_out(gaps)}."
    if n_rows := decided.moments.n_rows @ decided.cells["is_unscorable"].to_numpy():
        yield (
            f"{count(n_rows, 'row')} cannot be scored, as with a level that the fit never saw. "
            "They count as left open, and are no part of the area or of a budget."
        )
