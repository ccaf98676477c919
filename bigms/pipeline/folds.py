"""Fits a job anew without each fold, and a plain logit beside it. All folds share each read."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import polars as pl

from bigms.job.formula import Regressors, parse_index
from bigms.method.bands import BoundaryKey
from bigms.method.binning import Extent, Points, needs_points
from bigms.method.boundary import Estimator, Sample
from bigms.method.groups import group_spans
from bigms.method.rules import LOGIT, PlainLogit, Rules
from bigms.pipeline.conclude import fit_draft
from bigms.pipeline.evidence import RowEvidence, evidence_steps, start_samples
from bigms.pipeline.plan import Plan
from bigms.pipeline.run import draft_of, with_cells
from bigms.runtime.arrays import Bools, Floats
from bigms.runtime.errors import InputError
from bigms.runtime.tasks import Stages
from bigms.survey.boundaries import fit_boundaries
from bigms.survey.driver import Driver
from bigms.survey.folds import Folds, Training
from bigms.survey.passes import Steps, result_of
from bigms.survey.points import PointSample, Sampled
from bigms.survey.quantiles import quantile_edges
from bigms.survey.scan import CellSums, Survey

# A logit's first term need not be a number, so this column of zeros takes that place.
_ZERO = "bigms_zero"


def fit_folds(plan: Plan, driver: Driver, folds: Folds) -> tuple[list[Rules], list[str]]:
    """Take the steps of a run in every fold. Gives each fold's rules, and any warnings."""
    job, stages, sums = plan.job, driver.stages, CellSums()

    def run(plans: Sequence[Plan], work: Sequence[Sequence[Steps[Any] | None]]) -> list[list[Any]]:
        trainings = (Training(folds, fold, each.rows) for fold, each in enumerate(plans))
        steps = [s and t.steps(s) for t, some in zip(trainings, work, strict=True) for s in some]
        found = iter(driver.run(plan.rows, *steps))
        return [[next(found) for _ in some] for some in work]

    sampling, plans = PointSample.of(plan.rows, plan.index, plan.survey.n_rows), [plan] * folds.n
    # Exact cells are the points already.
    has_points = needs_points(job) or bool(job.model.bins)
    first = [
        [quantile_edges(driver, plan.rows, job.model), result_of(sampling) if has_points else None]
        for _ in plans
    ]
    work, needed = [], []
    for fold, (edges, sampled) in enumerate(run(plans, first)):
        needed.append(sampled if needs_points(job) else None)
        plans[fold] = with_cells(plan, edges, needed[fold])
        steps = evidence_steps(plans[fold], needed[fold], sums, stages)
        work.append([*steps, _logit_steps(plans[fold], sampled, sums, stages)])
    fits, logits = [], []
    for each, used, (*found, logit) in zip(plans, needed, run(plans, work), strict=True):
        fits.append(fit_draft(draft_of(RowEvidence(each, driver, used, *found)), stages)[0])
        logits.append(logit)
    if failure := next((logit for logit in logits if isinstance(logit, str)), None):
        return list(map(Rules.of, fits)), [f"No plain logit stands beside the rule. {failure}"]
    return list(map(Rules.of, fits, logits)), []


class _PointEstimator(Estimator):
    """The logit, where nothing rests on its variance. A Newton step from a large sample will do."""

    refits_replicates, tolerance = False, 100.0


@dataclass(frozen=True)
class _WithZero:
    """Evaluates a formula that starts with the column of zeros, on rows that lack it."""

    inner: Regressors

    def evaluate(self, values: pl.DataFrame) -> tuple[Floats, Bools]:
        return self.inner.evaluate(_with_zero(values))

    @property
    def terms(self) -> list[str]:
        return self.inner.terms


def _with_zero(values: pl.DataFrame) -> pl.DataFrame:
    return values.with_columns(pl.Series(_ZERO, np.zeros(len(values))))


def _logit_steps(
    plan: Plan, sampled: Sampled | None, sums: CellSums, stages: Stages
) -> Steps[PlainLogit | str]:
    """Fit the logit on the index's terms, or say why there is none."""
    sampled = sampled or _as_points((yield from result_of(sums)), plan.job.model.by)
    points = replace(sampled.points, values=_with_zero(sampled.points.values))
    try:
        index = parse_index(
            f"{_ZERO} + {plan.job.model.index.strip().removeprefix('~')}", points.values.columns
        )
        formulas, samples = start_samples(
            replace(plan, index=index), replace(sampled, points=points)
        )
    except InputError as error:
        return error.cause
    formulas = replace(
        formulas, regressors=[cast(Regressors, _WithZero(each)) for each in formulas.regressors]
    )
    if all(sample.share == 1 for sample in samples):
        calls = [(group,) for group in range(len(samples))]
        return PlainLogit(formulas, stages.map(samples, _coefficients, calls))
    needed = {BoundaryKey(LOGIT, 0.5, group): _PointEstimator() for group in range(len(samples))}
    m = sampled.n_imputations
    found = yield from fit_boundaries(dict(needed), formulas, samples, m, sums, stages)
    return PlainLogit(formulas, [found[key].coefficients for key in needed])


def _as_points(survey: Survey, by: list[str]) -> Sampled:
    moments, starts = survey.moments, [span.start for span in group_spans(survey.cells, by)]
    weight, ones, squares = (
        np.add.reduceat(sums, starts)
        for sums in (moments.weight, moments.ones, moments.row_squares)
    )
    points, n_effective = Points(survey.cells, moments.weight, True), weight**2 / squares
    extent = Extent(int(moments.n_rows.sum()), n_effective.sum(), {})
    by_group = weight, n_effective, ones / weight
    return Sampled(points, moments.ones, extent, *by_group, moments.n_imputations, True)


def _coefficients(sample: Sample) -> Floats:
    return Estimator().start(sample, 0.5).coefficients
