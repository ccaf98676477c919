"""From a plan to cell moments: the scan and the shuffle, around the checkpoint."""

from collections import Counter
from dataclasses import dataclass

import polars as pl

from bigms.aggregate.moments import (
    Moments,
    Shifts,
    cell_moments,
    replicate_shifts,
    with_replicate_variance,
)
from bigms.aggregate.stored import DamagedSums, Slice
from bigms.data.screen import describe_left_out
from bigms.errors import BigmsError, InputError
from bigms.output.publish import SCRATCH
from bigms.pipeline.checkpoint import Segment, checkpoint_root, folder_for
from bigms.pipeline.plan import Plan
from bigms.pipeline.scan import scan
from bigms.pipeline.shuffle import bucketed, reduce_to_cells
from bigms.pipeline.stages import Stages
from bigms.storage import store_of


@dataclass(frozen=True)
class Survey:
    cells: pl.DataFrame
    moments: Moments
    left_out: Counter[str]
    checkpoint: str | None
    reused_rows: Counter[str]
    """By file."""
    cluster_files: list[str]
    buckets: list[list[Slice]]
    """The stored sums, in lots that each hold whole clusters."""
    shifts: Shifts | None


def aggregate(plan: Plan, stages: Stages, staging: str) -> Survey:
    scratch = f"{staging}/{SCRATCH}"
    store_of(scratch).make_folder(scratch)
    checkpoint = folder_for(checkpoint_root(plan.job.output), plan.rows)
    while True:
        with stages.stage("scan"):
            reused, scanned = scan(plan, stages, checkpoint or scratch)
        left_out = sum((segment.left_out for segment in reused + scanned), Counter[str]())
        if left_out.total() == plan.survey.n_rows:
            raise InputError(f"No row can be used: {describe_left_out(left_out)}.")
        tables = [table for segment in reused + scanned for table in segment.sums]
        try:
            with stages.stage("shuffle"):
                totals, cluster_files = reduce_to_cells(plan, stages, tables, scratch, staging)
            break
        except DamagedSums as error:
            _discard_damaged(reused, error)

    data = plan.job.data
    cells, moments = cell_moments(totals, data.is_simple)
    shifts = None
    if data.replicates:
        n = len(plan.rows.replicates)
        shifts = replicate_shifts(totals, n, data.replicates.scale_for(n))
        moments = with_replicate_variance(moments, shifts)
    _check(moments)
    reused_rows: Counter[str] = Counter()
    for span in (span for segment in reused for span in segment.spans):
        reused_rows[span.path] += span.stop - span.start
    cells = cells.rename(plan.rows.cells)
    buckets = bucketed(tables, stages.executor.n_threads)
    return Survey(cells, moments, left_out, checkpoint, reused_rows, cluster_files, buckets, shifts)


def _discard_damaged(reused: list[Segment], error: DamagedSums) -> None:
    """Drop the segment if it is an earlier run's and cannot be read here either. Else fail."""
    for segment in reused:
        if any(table.stem == error.args[0] and not table.is_readable() for table in segment.sums):
            segment.discard()
            return
    raise BigmsError(f"{error} All machines must share the checkpoint and the output's folder.")


def _check(moments: Moments) -> None:
    if moments.total_clusters == 1:
        raise InputError(
            "The survey has only one cluster, so no variance can be estimated. Check data.cluster."
        )
    if not (moments.row_squares.min() > 1e-280 and moments.cluster_squares < 1e280):
        raise InputError("data.weight is too large or too small to square. Rescale it.")
