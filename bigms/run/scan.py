"""The one pass over the survey, as a task graph."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
from dask.task_spec import TaskRef

from bigms.aggregate.levels import clusters_to_strata, strata_to_survey
from bigms.aggregate.moments import Moments, cell_moments
from bigms.aggregate.pieces import check_cell_count, sum_pieces
from bigms.aggregate.sums import Sums, merge, split
from bigms.data.parts import Part, Piece
from bigms.data.rows import BATCH_ROWS, RowPlan
from bigms.data.screen import describe_left_out
from bigms.errors import InputError
from bigms.output.tables import CLUSTERS
from bigms.run.graph import Graph
from bigms.run.plan import Plan
from bigms.run.shuffle import choose_buckets
from bigms.run.stages import Stages

PARTITION_ROWS = BATCH_ROWS
_MAX_PIECES = 64


@dataclass(frozen=True)
class Survey:
    cells: pl.DataFrame
    moments: Moments
    left_out: Counter[str]


def scan(plan: Plan, stages: Stages, folder: Path) -> Survey:
    """Rows become sums by cluster, then by stratum, then by cell, with a shuffle before each."""
    partitions = _partitions(plan.survey.parts)
    if not partitions:
        raise InputError("data.source has no rows.")
    buckets = choose_buckets(plan.rows, [piece for pieces in partitions for piece in pieces])
    graph = Graph()
    rows = graph.share(plan.rows)
    scans = [graph.add(sum_pieces, rows, pieces) for pieces in partitions]
    tables = [graph.item(result, 0) for result in scans]
    wanted = [graph.fold(_add_counts, [graph.item(result, 1) for result in scans], 32)]

    if plan.rows.clusters:
        tables = _shuffle(graph, plan.rows, tables, buckets.clusters)
        if plan.job.output.cluster_scores:
            (folder / CLUSTERS.file).mkdir()
            for number, table in enumerate(tables):
                path = folder / CLUSTERS.file / f"part-{number:05}.parquet"
                wanted.append(graph.add(_write_clusters, table, rows, plan.renames, path))
        tables = [graph.add(clusters_to_strata, table, list(plan.rows.strata)) for table in tables]
    tables = [
        graph.add(strata_to_survey, table)
        for table in _shuffle(graph, plan.rows, tables, buckets.strata)
    ]
    left_out, *_, totals = stages.compute(graph, [*wanted, *_shuffle(graph, plan.rows, tables, 1)])

    data = plan.job.data
    cells, moments = cell_moments(
        totals, is_simple=not (data.weight or data.cluster or data.strata)
    )
    _check_survey(moments, left_out)
    return Survey(cells.rename(plan.rows.cells), moments, left_out)


def _partitions(parts: Iterable[Part]) -> list[list[Piece]]:
    """A task's worth of pieces each: large files are split, and small ones go together."""
    partitions: list[list[Piece]] = []
    room = 0
    for piece in (piece for part in parts for piece in part.split(PARTITION_ROWS)):
        if piece.n_rows > room or len(partitions[-1]) == _MAX_PIECES:
            partitions.append([])
            room = PARTITION_ROWS
        partitions[-1].append(piece)
        room -= piece.n_rows
    return partitions


def _shuffle(graph: Graph, rows: RowPlan, tables: list[TaskRef], n_buckets: int) -> list[TaskRef]:
    """Merge the tables into buckets, each of which holds its groups whole."""
    combine = partial(_merge, rows.cells)
    if n_buckets == 1:
        return [graph.fold(combine, tables, 4)]
    splits = [graph.add(split, table, n_buckets) for table in tables]
    # Tables large enough to split hardly shrink on merging, so merge them fewer times.
    return [
        graph.fold(combine, [graph.item(shares, bucket) for shares in splits], 32)
        for bucket in range(n_buckets)
    ]


def _merge(cell_names: dict[str, str], tables: Sequence[Sums]) -> Sums:
    merged = merge(tables)
    check_cell_count(merged.cells, cell_names)
    return merged


def _add_counts(counts: list[Counter[str]]) -> Counter[str]:
    return sum(counts, Counter())


def _write_clusters(table: Sums, rows: RowPlan, renames: dict[str, str], path: Path) -> None:
    keys = table.cells[table.cell].hstack(table.groups[table.group])
    keys = keys.with_row_index("position").sort(keys.columns)
    order = keys["position"].to_numpy()
    # A column may serve as both a covariate and a stratum.
    key_of = {name: key for key, name in (rows.cells | rows.strata | rows.clusters).items()}
    user = pl.DataFrame({renames.get(name, name): keys[key] for name, key in key_of.items()})
    sums = {"n_rows": "rows", "weight_sum": "weight", "outcome_sum": "ones"}
    results = {name: table.values[source][order] for name, source in sums.items()}
    CLUSTERS.frame(None, results, user).write_parquet(path)


def _check_survey(moments: Moments, left_out: Counter[str]) -> None:
    if not moments.n_cells:
        raise InputError(f"No row can be used: {describe_left_out(left_out)}.")
    if moments.total_clusters == 1:
        raise InputError(
            "The survey has only one cluster, so no variance can be estimated. Check data.cluster."
        )
    if not (moments.row_squares.min() > 1e-280 and np.sqrt(moments.cluster_squares) < 1e140):
        raise InputError("data.weight is too large or too small to square. Rescale it.")
