"""Finds the error of each group's share of ones, which a τ of "mean" carries."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from bigms.job.schema import Job
from bigms.method.groups import between_imputations, group_keys, group_spans
from bigms.method.placing import positions_in
from bigms.survey.passes import Batch, Found, Rows, Steps, result_of
from bigms.survey.rows import RowPlan
from bigms.survey.scan import CellSums
from bigms.survey.scores import Scored, ScorePass, parted


@dataclass(frozen=True)
class MeanErrors(ScorePass[list[float]]):
    """The cells' sums lack their covariances, so where cells share clusters this takes a pass."""

    keys: pl.DataFrame
    means: list[float]
    weights: list[float]

    name, stage = "means", "scan"

    @property
    def width(self) -> int:
        return 1

    def scores(self, batch: Batch) -> Iterator[tuple[Rows, list[Scored]]]:
        for rows in filter(len, batch.used):
            columns = {name: rows.frame[key] for key, name in rows.plan.cells.items()}
            group = positions_in(self.keys, pl.DataFrame(columns))
            scores = rows.weight * (rows.outcome - np.take(self.means, group))
            yield (
                rows,
                [Scored(n, at, rows.weight[at], scores[at, None]) for n, at in parted(group)],
            )

    def finalize(self, found: Found) -> list[float]:
        variances = self.variances(found)
        return [
            float(np.sqrt(max(variances[group].covariance[0, 0], 0)) / weight)
            for group, weight in enumerate(self.weights)
        ]


def mean_errors(job: Job, plan: RowPlan, cell_sums: CellSums) -> Steps[list[float]]:
    """Give the standard error of each group's share of ones, if it is needed and takes a pass."""
    if "mean" not in job.inference.tau or plan.is_pooled or plan.design.has_independent_rows:
        return []
    survey = yield from result_of(cell_sums)
    keys = group_keys(survey.cells, job.model.by)
    groups = [survey.moments.select(span) for span in group_spans(survey.cells, keys.columns)]
    weights = [group.total_weight * survey.moments.n_imputations for group in groups]
    means = [group.share_of_ones for group in groups]
    errors = yield from result_of(MeanErrors(survey.strata.sizes, keys, means, weights))
    return [
        float(np.sqrt(error**2 + between_imputations(group)))
        for error, group in zip(errors, groups, strict=True)
    ]
