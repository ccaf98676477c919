"""The logit's variances, from the stored sums and not from the rows."""

from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl
from scipy import sparse

from bigms.aggregate.moments import Shifts
from bigms.aggregate.stored import Slice
from bigms.arrays import Floats
from bigms.data.rows import RowPlan
from bigms.inference.logit import Spread
from bigms.inference.sandwich import StratumTotals, design_variance, stratum_totals
from bigms.model.fitted import Fitted
from bigms.pipeline.graph import Graph
from bigms.pipeline.shuffle import gather
from bigms.pipeline.stages import Stages
from bigms.pipeline.survey import Survey


def logit_spreads(rows: RowPlan, survey: Survey, stages: Stages, fitted: Fitted) -> list[Spread]:
    if survey.shifts:
        variances = list(_replicate_variances(fitted, survey.shifts))
    else:
        variances = _sandwich_variances(rows, survey, fitted, stages)
    return [logit.spread(found) for logit, found in zip(fitted.logits, variances, strict=True)]


def _replicate_variances(fitted: Fitted, shifts: Shifts) -> Iterator[Floats]:
    for group, logit in zip(fitted.groups, fitted.logits, strict=True):
        matrix, ones, weight = group.sums
        refits = [
            logit.refit(matrix, ones + more_ones, weight + more_ones + more_zeros)
            for more_ones, more_zeros in zip(
                shifts.ones[:, group.span], shifts.zeros[:, group.span], strict=True
            )
        ]
        moves = (np.array(refits) - logit.coefficients) @ logit.probes.T
        yield shifts.scale * (moves**2).sum(axis=0)


def _sandwich_variances(
    rows: RowPlan, survey: Survey, fitted: Fitted, stages: Stages
) -> list[Floats]:
    chances, blocks = [], []
    for group, logit in zip(fitted.groups, fitted.logits, strict=True):
        chance, influence = logit.influence(*group.sums)
        chances.append(chance)
        blocks.append(sparse.csr_array(influence @ logit.probes.T))
    cells = survey.cells.rename({name: key for key, name in rows.cells.items()})
    graph = Graph()
    values = (rows, cells, np.concatenate(chances), sparse.block_diag(blocks, "csr"))
    shared = [graph.share(value) for value in values]
    tasks = [graph.add(_total_bucket, bucket, *shared) for bucket in survey.buckets]
    variances = design_variance(stages.compute(graph, tasks))
    return np.split(variances, np.cumsum([block.shape[1] for block in blocks[:-1]], dtype=int))


def _total_bucket(
    bucket: Sequence[Slice],
    rows: RowPlan,
    cells: pl.DataFrame,
    chances: Floats,
    influence: sparse.csr_array,
) -> StratumTotals:
    table = gather(rows.cells, bucket)
    numbered = cells.with_row_index("position")
    found = table.cells.join(numbered, on=cells.columns, how="left", maintain_order="left")
    position = found["position"].to_numpy()
    return stratum_totals(
        table, list(rows.strata), bool(rows.clusters), chances[position], influence[position]
    )
