"""Chooses how finely to shuffle. The choice affects time and memory, never the result."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import polars as pl

from bigms.data.parts import Piece
from bigms.data.rows import RowPlan

BUCKET_ENTRIES = 1 << 20
_MAX_BUCKETS = 256
_SAMPLES, _SAMPLE_ROWS = 4, 1 << 15


class Buckets(NamedTuple):
    clusters: int = 1
    strata: int = 1


def choose_buckets(plan: RowPlan, pieces: Sequence[Piece]) -> Buckets:
    """Estimate the (cell, cluster) and (cell, stratum) tables' sizes from a few slices of rows."""
    n_rows = sum(piece.n_rows for piece in pieces)
    if n_rows <= 2 * BUCKET_ENTRIES or not (plan.clusters or plan.strata):
        return Buckets()
    chosen = [pieces[i * len(pieces) // _SAMPLES] for i in range(_SAMPLES)]
    samples = [
        next(plan.batches(Piece(piece.part, piece.start, min(piece.n_rows, _SAMPLE_ROWS))))
        for piece in {id(piece): piece for piece in chosen}.values()
    ]
    sample = pl.concat(samples)
    cells = list(plan.cells)
    n_cells = _distinct(sample, cells)

    def buckets(group: list[str]) -> int:
        at_this_rate = sample.n_unique([*cells, *group]) / sample.height * n_rows
        entries = min(at_this_rate, n_cells * _distinct(sample, group))
        return min(math.ceil(entries / BUCKET_ENTRIES), _MAX_BUCKETS)

    strata = list(plan.strata)
    return Buckets(
        buckets([*strata, *plan.clusters]) if plan.clusters else 1, buckets(strata) if strata else 1
    )


def _distinct(sample: pl.DataFrame, keys: list[str]) -> float:
    """A capture-recapture estimate of the number of keys in all rows."""
    middle = sample.height // 2
    first, second = (half.select(keys).unique() for half in (sample[:middle], sample[middle:]))
    both = first.join(second, on=keys, how="semi", nulls_equal=True).height
    return first.height * second.height / both if both else math.inf
