"""Brings each cluster's sums together, then each stratum's, and reduces them where they meet.

A task reads one range of hashes from every stored table. So the tables pass through storage and
never through the driver, and a lost worker loses only its own task.
"""

import itertools
import math
import uuid
from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl

from bigms.aggregate.levels import clusters_to_strata, strata_to_survey
from bigms.aggregate.merging import merge_in_blocks
from bigms.aggregate.pieces import merge_checked
from bigms.aggregate.stored import N_SLOTS, Slice, Stored, store_sums
from bigms.aggregate.sums import Sums
from bigms.data.rows import RowPlan
from bigms.output.tables import CLUSTERS
from bigms.pipeline.graph import Graph
from bigms.pipeline.plan import Plan
from bigms.pipeline.stages import Stages
from bigms.storage import store_of
from bigms.storage.parquet import write_frame

# Small buckets are faster in themselves, but each one has to open every table.
BUCKET_ENTRIES, _LARGEST_BUCKET = 1 << 20, 1 << 22
_ENOUGH_BUCKETS = 8
BLOCK_ENTRIES = 1 << 17


@dataclass(frozen=True)
class _ClusterFile:
    path: str
    renames: dict[str, str]


def reduce_to_cells(
    plan: Plan, stages: Stages, tables: Sequence[Stored], scratch: str, staging: str
) -> tuple[Sums, list[str]]:
    """Sums over the whole survey, and the names of the parts of clusters.parquet."""
    names: list[str] = []
    if plan.rows.clusters:
        buckets = bucketed(tables, stages.executor.n_threads)
        if plan.job.output.cluster_scores:
            store_of(staging).make_folder(f"{staging}/{CLUSTERS.file}")
            names = [f"{CLUSTERS.file}/part-{i:05}.parquet" for i in range(len(buckets))]
        files = [_ClusterFile(f"{staging}/{name}", plan.renames) for name in names]
        graph = Graph()
        rows = graph.share(plan.rows)
        tasks = [
            graph.add(reduce_clusters, rows, bucket, scratch, file)
            for bucket, file in itertools.zip_longest(buckets, files)
        ]
        tables = stages.compute(graph, tasks)
    graph = Graph()
    buckets = bucketed(tables, stages.executor.n_threads)
    totals = [graph.add(reduce_strata, plan.rows.cells, bucket) for bucket in buckets]
    (survey,) = stages.compute(graph, [graph.fold(merge_checked, totals, plan.rows.cells)])
    return survey, names


def reduce_clusters(
    rows: RowPlan, bucket: list[Slice], scratch: str, file: _ClusterFile | None
) -> Stored:
    tables, parts = _read(rows.cells, bucket), []
    # Each block has a fixed cost for every cell.
    size = 2**62 if file else max(BLOCK_ENTRIES, 16 * tables[0].cells.height)
    for table in merge_in_blocks(tables, size):
        if file:
            write_frame(_cluster_table(table, rows, file.renames), file.path)
        parts.append(clusters_to_strata(table, list(rows.strata), rows.by))
    by_stratum = merge_checked(rows.cells, *parts)
    return store_sums(by_stratum, f"{scratch}/{uuid.uuid4().hex}")


def reduce_strata(cell_names: dict[str, str], bucket: list[Slice]) -> Sums:
    return strata_to_survey(gather(cell_names, bucket))


def bucketed(tables: Sequence[Stored], n_threads: int) -> list[list[Slice]]:
    total = sum(table.size for table in tables)
    wanted = max(min(total / BUCKET_ENTRIES, _ENOUGH_BUCKETS), total / _LARGEST_BUCKET)
    n_buckets = (
        1 if wanted <= 1 else min(2 ** math.ceil(math.log2(max(wanted, n_threads))), N_SLOTS)
    )
    edges = [N_SLOTS * i // n_buckets for i in range(n_buckets + 1)]
    buckets = ([table.slots(*pair) for table in tables] for pair in itertools.pairwise(edges))
    return [list(filter(None, bucket)) for bucket in buckets if any(bucket)]


def gather(cell_names: dict[str, str], bucket: Sequence[Slice]) -> Sums:
    return merge_checked(cell_names, *_read(cell_names, bucket))


def _read(cell_names: dict[str, str], bucket: Sequence[Slice]) -> list[Sums]:
    """Merges on the way, since a few large groups can put far more than its share in a bucket."""
    held: list[Sums] = []
    for piece in bucket:
        held.append(piece.read())
        unmerged = sum(len(table) + table.cells.height for table in held[1:])
        if unmerged > max(1.5 * _LARGEST_BUCKET, len(held[0])):
            held = [merge_checked(cell_names, *held)]
    return held


def _cluster_table(table: Sums, rows: RowPlan, renames: dict[str, str]) -> pl.DataFrame:
    keys = table.cells[table.cell].hstack(table.groups[table.group])
    keys = keys.with_row_index("position").sort(keys.columns)
    order = keys["position"].to_numpy()
    # A column may serve as both a covariate and a stratum.
    key_of = {name: key for key, name in (rows.cells | rows.strata | rows.clusters).items()}
    user = pl.DataFrame({renames.get(name, name): keys[key] for name, key in key_of.items()})
    sums = {"n_rows": "rows", "weight_sum": "weight", "outcome_sum": "ones"}
    results = {name: table.values[source][order] for name, source in sums.items()}
    return CLUSTERS.frame(results, user)
