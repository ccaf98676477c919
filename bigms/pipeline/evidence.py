"""What the second half of a run needs beyond the moments, and how the survey's rows give it."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from bigms.job.schema import MAX_BAND_TERMS
from bigms.method import flexible_steps
from bigms.method.bands import Boundaries, BoundaryKey
from bigms.method.binning import Points
from bigms.method.boundary import Estimator, Sample
from bigms.method.fits import Fitted
from bigms.method.flexible import FlexibleFit
from bigms.method.groups import Group, group_spans
from bigms.method.labels import Labeller, cases_of
from bigms.method.logit import Spread
from bigms.method.placing import GroupFormulas
from bigms.pipeline.plan import Plan
from bigms.results.writing import population_shares
from bigms.runtime.arrays import Floats
from bigms.runtime.errors import InputError
from bigms.runtime.tasks import Stages
from bigms.runtime.text import describe_cell
from bigms.survey.boundaries import fit_boundaries
from bigms.survey.flexible import fit_flexible
from bigms.survey.points import add_weights, weigh_pieces
from bigms.survey.scan import Survey, over_rows


@dataclass(frozen=True)
class RowEvidence:
    """The evidence of a run that has the survey itself."""

    plan: Plan
    survey: Survey
    points: Points | None
    ones: Floats
    """The weight of ones at each point."""
    stages: Stages
    scratch: str

    def boundaries(
        self, groups: list[Group], keys: pl.DataFrame, needed: dict[BoundaryKey, Estimator]
    ) -> Boundaries:
        assert self.points
        values, samples = self.points.values, []
        for group, span in zip(groups, group_spans(values, keys.columns), strict=True):
            if (n_terms := len(group.regressors.terms)) > MAX_BAND_TERMS:
                raise InputError(
                    f"model.index makes {n_terms} terms, and a band takes up to {MAX_BAND_TERMS}.",
                    "Group the levels with data.derive.",
                )
            matrix, scorable = group.regressors.evaluate(values[span])
            if not scorable.all():
                raise no_finite_value(values[span].filter(~scorable))
            total = group.moments.total_weight
            n_effective = total / group.moments.row_squares.sum() * total
            samples.append(
                Sample(matrix, self.ones[span], self.points.weight[span], total, n_effective)
            )
        rows, parts, formulas = (
            self.plan.rows,
            self.plan.survey.parts,
            GroupFormulas.of(keys, groups),
        )
        return fit_boundaries(
            rows, parts, self.survey, formulas, samples, needed, self.stages, self.scratch
        )

    def flexible(self, groups: list[Group], keys: pl.DataFrame) -> list[FlexibleFit]:
        assert self.points
        index, values, samples = self.plan.index, self.points.values, []
        codes = [name for name in index.variables if index.has_category(name)]
        for group, span in zip(groups, group_spans(values, keys.columns), strict=True):
            total = group.moments.total_weight
            n_effective = total / group.moments.row_squares.sum() * total
            variables = pl.DataFrame([values[span].get_column(name) for name in index.variables])
            weight, ones = self.points.weight[span], self.ones[span]
            samples.append(
                flexible_steps.Sample(variables, codes, weight, ones, total, n_effective)
            )
        rows, parts = self.plan.rows, self.plan.survey.parts
        return fit_flexible(rows, parts, self.survey, keys, samples, self.stages)

    def logit_spreads(self, fitted: Fitted) -> list[Spread]:
        from bigms.survey.sandwich import logit_spreads

        return logit_spreads(self.plan.rows, self.survey, self.stages, fitted)

    def shares(self, fitted: Fitted) -> Floats:
        if self.points is None or self.points.is_complete:
            return population_shares(fitted, self.points, self.stages)
        shared = Labeller.of(fitted).without_id(), cases_of(fitted)
        weights = over_rows(
            self.plan.rows, self.plan.survey.parts, self.stages, weigh_pieces, add_weights, *shared
        )
        weights = weights / fitted.moments.n_imputations
        return np.asarray(weights / [[group.moments.total_weight] for group in fitted.groups])


def no_finite_value(rows: pl.DataFrame) -> InputError:
    return InputError(
        f"model.index has no finite value where {describe_cell(rows.row(0, named=True))}.",
        "Change the formula, or leave such rows out with data.where.",
    )
