"""Brings each cluster's sums together, then each stratum's, and reduces them where they meet.

A task reads one range of hashes from every stored table. So the tables pass through storage and
never through the driver, and a lost worker loses only its own task.
"""

import itertools
import math
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from bigms.runtime.arrays import Floats
from bigms.runtime.errors import InputError
from bigms.runtime.tasks import Graph, Stages
from bigms.runtime.text import describe_cell
from bigms.survey.batches import check_cell_count
from bigms.survey.levels import clusters_to_strata, strata_to_survey
from bigms.survey.rows import FPC, IMPUTATION, RowPlan
from bigms.survey.stored import N_SLOTS, Slice, Stored, store_sums
from bigms.survey.sums import Sums, merge, stack

# Small buckets are faster in themselves, but each one has to open every table.
BUCKET_ENTRIES, _LARGEST_BUCKET = 1 << 20, 1 << 22
_ENOUGH_BUCKETS = 8
# Writes a numbered bucket's sums by cell and cluster, and returns the name of its file.
ClusterWriter = Callable[[int, Sums], str]


def reduce_to_cells(
    plan: RowPlan,
    stages: Stages,
    tables: Sequence[Stored],
    whole: Sequence[Stored],
    scratch: str,
    write: ClusterWriter | None,
) -> tuple[Sums, "Strata", list[str]]:
    """Sum over the whole survey. Also returns the strata, and the files written.

    `whole` has the clusters that the scan has already summed by stratum.
    """
    names: list[str] = []
    if plan.clusters:
        graph = Graph()
        rows = graph.share(plan)
        tasks = [
            graph.add(reduce_clusters, rows, bucket, scratch, write and partial(write, number))
            for number, bucket in enumerate(bucketed(tables, stages.executor.n_threads))
        ]
        reduced = stages.compute(graph, tasks)
        tables, names = [table for table, _ in reduced], [name for _, name in reduced if name]
    graph = Graph()
    buckets = bucketed([*tables, *whole], stages.executor.n_threads)
    strata = Strata(plan, buckets, stages, _find_imputations(plan, buckets, stages))
    if plan.data.fpc or plan.data.imputation:
        strata.check()
    rows = graph.share(plan)
    totals = [graph.add(reduce_strata, rows, bucket, strata.copies) for bucket in buckets]
    (survey,) = stages.compute(graph, [graph.fold(_merge_checked, totals, rows)])
    check_cell_count(plan, survey.cells)
    return survey, strata, names


class StratumSizes(NamedTuple):
    """The strata, and the number of sampled units in each."""

    keys: pl.DataFrame
    n_units: Floats


@dataclass(frozen=True)
class Strata:
    """The stored sums by stratum. The strata come to the driver only if something needs them."""

    plan: RowPlan
    buckets: list[list[Slice]]
    stages: Stages
    imputations: list[Any]
    """The values that mark each imputation's rows; [None] if there are no imputations."""

    @property
    def copies(self) -> int:
        """How often the scan has counted each unit: a row once in each imputation."""
        return 1 if self.plan.clusters else len(self.imputations)

    @cached_property
    def sizes(self) -> StratumSizes:
        """Each stratum's units in one imputation, in the order of the keys."""
        found = self.stages.map([self.plan], _sizes, [(0, bucket) for bucket in self.buckets])
        n_units = np.concatenate([sizes.n_units for sizes in found])
        if (n_units % self.copies).any():
            raise InputError(
                f"data.imputation has {self.copies} values, but not every row comes once for each.",
                "Stack whole imputations, and leave out the original, incomplete data.",
            )
        keys = pl.concat(sizes.keys for sizes in found)
        # In one order, whatever the buckets, since later passes are named after them.
        order = (
            keys.select(pl.arg_sort_by(keys.columns)).to_series().to_numpy() if keys.width else [0]
        )
        return StratumSizes(keys[order] if keys.width else keys, n_units[order] / self.copies)

    def check(self) -> None:
        """Require whole imputations, and one population size for each stratum."""
        keys = self.sizes.keys
        if FPC not in keys.columns:
            return
        names = {key: name for key, name in self.plan.strata.items() if key != FPC}
        mixed = keys.filter(pl.len().over(list(names) or pl.lit(0)) > 1).sort(keys.columns)
        if len(mixed):
            stratum = describe_cell({name: mixed[key][0] for key, name in names.items()})
            raise InputError(
                f"data.fpc is both {mixed[FPC][0]:g} and {mixed[FPC][1]:g} in the stratum "
                f"{stratum or 'of all rows'}.",
                "It must be the same for all rows of a stratum. Check data.strata.",
            )
        if len(shares := keys[FPC].filter(keys[FPC].is_between(0, 1, "none"))) and (
            len(numbers := keys[FPC].filter(keys[FPC] > 1))
        ):
            raise InputError(
                f"data.fpc is {shares[0]:g} in one stratum and {numbers[-1]:g} in another.",
                "Give the share sampled in all of them, or the number in the population in all.",
            )


def _sizes(plan: RowPlan, bucket: list[Slice]) -> StratumSizes:
    table = gather(bucket)
    return StratumSizes(table.units.select(list(plan.strata)), table.unit_values["clusters"])


def _find_imputations(plan: RowPlan, buckets: list[list[Slice]], stages: Stages) -> list[Any]:
    if not plan.data.imputation:
        return list(range(len(plan.outcomes))) if plan.data.is_imputed else [None]
    found = pl.concat(stages.map([plan], _imputations, [(0, bucket) for bucket in buckets]))
    if len(values := found.unique().sort().to_list()) < 2:
        raise InputError(
            f"data.imputation: {plan.data.imputation!r} has one value in all used rows.",
            "Stack at least two imputations, or leave this key out.",
        )
    return list(values)


def _imputations(plan: RowPlan, bucket: list[Slice]) -> pl.Series:
    return gather(bucket).cells[IMPUTATION].unique()


def reduce_clusters(
    plan: RowPlan, bucket: list[Slice], scratch: str, write: Callable[[Sums], str] | None
) -> tuple[Stored, str | None]:
    table = _read(bucket)
    check_cell_count(plan, table.cells)
    by_stratum = clusters_to_strata(table, list(plan.strata), plan.by)
    return store_sums(by_stratum, f"{scratch}/{uuid.uuid4().hex}"), write and write(table.added())


def reduce_strata(plan: RowPlan, bucket: list[Slice], copies: int) -> Sums:
    return strata_to_survey(gather(bucket), plan.design, copies)


def _merge_checked(plan: RowPlan, *tables: Sums) -> Sums:
    merged = merge(tables)
    check_cell_count(plan, merged.cells)
    return merged


def bucketed(tables: Sequence[Stored], n_threads: int, width: int = 3) -> list[list[Slice]]:
    """Cut tables with `width` values in an entry into lots that each hold whole units."""
    total = sum(table.size for table in tables) * width / 3
    wanted = max(min(total / BUCKET_ENTRIES, _ENOUGH_BUCKETS), total / _LARGEST_BUCKET)
    n_buckets = (
        1 if wanted <= 1 else min(2 ** math.ceil(math.log2(max(wanted, n_threads))), N_SLOTS)
    )
    edges = [N_SLOTS * i // n_buckets for i in range(n_buckets + 1)]
    buckets = ([table.slots(*pair) for table in tables] for pair in itertools.pairwise(edges))
    return [list(filter(None, bucket)) for bucket in buckets if any(bucket)]


def gather(bucket: Sequence[Slice]) -> Sums:
    """Read a bucket as one table, with one entry for each pair."""
    return _read(bucket).added()


def _read(bucket: Sequence[Slice]) -> Sums:
    """Read a bucket, merging on the way, since a few large units can overfill it."""
    held: list[Sums] = []
    for piece in bucket:
        held.append(piece.read())
        unmerged = sum(len(table) + table.cells.height for table in held[1:])
        if unmerged > max(1.5 * _LARGEST_BUCKET, len(held[0])):
            held = [merge(held)]
    return stack(held)
