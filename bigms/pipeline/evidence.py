"""What the second half of a run needs beyond the moments, and how the survey's rows give it."""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from bigms.job.formula import Regressors, fit_regressors
from bigms.job.schema import MAX_BAND_TERMS
from bigms.method import flexible_start
from bigms.method.bands import Boundaries, BoundaryKey
from bigms.method.boundary import Estimator, Sample, are_wild
from bigms.method.chances import Flexible
from bigms.method.fits import Fitted
from bigms.method.flexible import FlexibleFit
from bigms.method.groups import first_of_each_level, group_keys, group_spans, narrower_formulas
from bigms.method.labels import Labeller, cases_of
from bigms.method.logit import Spread
from bigms.method.placing import GroupFormulas
from bigms.method.scenarios import bases_of, list_scenarios
from bigms.pipeline.plan import Plan
from bigms.runtime.arrays import Bools, Floats
from bigms.runtime.errors import InputError
from bigms.runtime.tasks import Stages
from bigms.runtime.text import describe_cell
from bigms.survey.boundaries import fit_boundaries, no_finite_value
from bigms.survey.checkpoint import identity_of
from bigms.survey.driver import Driver
from bigms.survey.flexible import fit_flexible
from bigms.survey.means import mean_errors
from bigms.survey.passes import Steps, result_of
from bigms.survey.points import Sampled, Shares
from bigms.survey.sandwich import logit_spreads
from bigms.survey.scan import CellSums, Survey

# A boundary starts on fewer points where their regressors would be more values than this.
_START_VALUES = 1 << 22


def evidence_steps(
    plan: Plan, sampled: Sampled | None, cell_sums: CellSums, stages: Stages
) -> list[Steps[Any]]:
    """List the work that gives the last four fields of `RowEvidence`, and that shares its reads."""
    return [
        result_of(cell_sums),
        mean_errors(plan.job, plan.rows, cell_sums),
        _boundary_steps(plan, sampled, cell_sums, stages),
        _flexible_steps(plan, sampled, cell_sums, stages),
    ]


def _boundary_steps(
    plan: Plan, sampled: Sampled | None, cell_sums: CellSums, stages: Stages
) -> Steps[Boundaries]:
    """Fit the boundaries that the job needs. Their first pass needs no cells, so shares a read."""
    if sampled is None:
        return {}
    values, by = sampled.points.values, plan.job.model.by
    keys, needed = group_keys(values, by), dict[BoundaryKey, Estimator]()
    places = [describe_cell(key) for key in keys.iter_rows(named=True)] or [""]
    for group, place in enumerate(places):
        share, where = float(sampled.share_of_ones[group]), place and f" with {place}"
        for scenario in list_scenarios(plan.job.inference, share, where):
            if band := scenario.region.band:
                needed[BoundaryKey(band.name, scenario.tau, group)] = band.estimator
    if not needed:
        return {}
    formulas, samples = start_samples(plan, sampled)
    m = sampled.n_imputations
    return (yield from fit_boundaries(needed, formulas, samples, m, cell_sums, stages))


def start_samples(plan: Plan, sampled: Sampled) -> tuple[GroupFormulas, list[Sample]]:
    """Freeze each group's formula, and give the regressors that its boundaries start from."""
    values, by = sampled.points.values, plan.job.model.by
    is_example = first_of_each_level(plan.index, values, len(by))
    whole = fit_regressors(plan.index, examples := values.filter(is_example))[0]
    refitted = narrower_formulas(plan.index, whole, examples, by, group_spans(examples, by))
    regressors = [narrower[0] if narrower else whole for narrower in refitted]
    samples = [
        _start_sample(regressors[group], sampled, group, span, is_example[span])
        for group, span in enumerate(group_spans(values, by))
    ]
    lacks_levels = [formula is not whole for formula in regressors]
    return GroupFormulas(group_keys(values, by), regressors, lacks_levels), samples


def _flexible_steps(
    plan: Plan, sampled: Sampled | None, cell_sums: CellSums, stages: Stages
) -> Steps[list[FlexibleFit]]:
    """Make the flexible fits, if the job needs them. They share the boundaries' reads."""
    if sampled is None or Flexible not in bases_of(plan.job.inference):
        return []
    index, points, samples = plan.index, sampled.points, []
    keys = group_keys(points.values, plan.job.model.by)
    values = pl.DataFrame([points.values.get_column(name) for name in index.variables])
    codes = list(filter(index.has_category, index.variables))
    ends = {} if points.is_complete or keys.width else sampled.extent.ranges
    for group, span in enumerate(group_spans(points.values, keys.columns)):
        sums = points.weight[span], sampled.ones[span]
        sizes = sampled.total_weight[group], sampled.n_effective[group]
        samples.append(flexible_start.Sample(values[span], codes, *sums, *sizes, ends))
    return (yield from fit_flexible(keys, samples, sampled.n_imputations, cell_sums, stages))


def _start_sample(
    regressors: Regressors, sampled: Sampled, group: int, span: slice, is_example: Bools
) -> Sample:
    if (n_terms := len(regressors.terms)) > MAX_BAND_TERMS:
        raise InputError(
            f"model.index makes {n_terms} terms, and a band takes up to {MAX_BAND_TERMS}.",
            'Group the levels with data.derive, or use region = "flexible".',
        )
    stride = math.ceil(len(is_example) * n_terms / _START_VALUES)
    is_taken = np.arange(len(is_example)) % stride == 0
    # A point that only shows a level gets no weight.
    kept = np.flatnonzero(is_taken | (is_example & (is_example.sum() <= is_taken.sum())))
    matrix, scorable = regressors.evaluate(values := sampled.points.values[span][kept])
    if not scorable.all():
        raise no_finite_value(values.filter(~scorable))
    # One wild value would set the scale of the ridge and the window. The passes still count it.
    if not (is_tame := ~are_wild(matrix, matrix).any(axis=1)).all():
        matrix, kept = matrix[is_tame], kept[is_tame]
    ones, weight = ((sums[span] * is_taken)[kept] for sums in (sampled.ones, sampled.points.weight))
    return Sample(matrix, ones, weight, sampled.total_weight[group], sampled.n_effective[group])


def about_wild_values(sampled: Sampled) -> Iterator[str]:
    """Warn of each covariate whose least or greatest value looks like a code."""
    for name, ends in sampled.extent.ranges.items():
        typical = sampled.points.values.get_column(name).to_numpy().astype(float)
        for value in np.compress(are_wild(np.array(ends), typical), ends):
            yield (
                f"{name!r} is {value:,.15g} in some row, far beyond its other values. If that is a "
                "code for no answer, list it in data.missing."
            )


@dataclass(frozen=True)
class RowEvidence:
    """The `Evidence` of a run that has the survey itself."""

    plan: Plan
    driver: Driver
    sampled: Sampled | None
    survey: Survey
    errors_of_means: list[float]
    fitted_boundaries: Boundaries
    flexible_fits: list[FlexibleFit]

    def boundaries(self, needed: Collection[BoundaryKey]) -> Boundaries:
        # A τ of "mean" came from the points' sums, and may differ from the cells' by rounding.
        def in_order(key: BoundaryKey) -> tuple[str, int, float]:
            return key.basis, key.group, key.tau

        found = [self.fitted_boundaries[k] for k in sorted(self.fitted_boundaries, key=in_order)]
        by_key = dict(zip(sorted(needed, key=in_order), found, strict=True))
        return {key: by_key[key] for key in needed}

    def flexible(self) -> list[FlexibleFit]:
        return self.flexible_fits

    def logit_spreads(self, fitted: Fitted) -> list[Spread]:
        return logit_spreads(self.survey, fitted)

    def row_shares(self, fitted: Fitted) -> Floats | None:
        if self.sampled is None or self.sampled.gives_shares:
            return None
        job = fitted.job.model_dump_json(include={"data", "model", "inference", "decision"})
        files = [(part.file.path, identity_of(part.file)) for part in self.plan.survey.parts]
        shares = Shares(Labeller.of(fitted).without_id(), cases_of(fitted), (job, files))
        weights = self.driver.run(self.plan.rows, result_of(shares))[0] / self.sampled.n_imputations
        return np.asarray(weights / self.sampled.total_weight[:, None])

    @property
    def n_scanned(self) -> int:
        return self.driver.n_scanned
