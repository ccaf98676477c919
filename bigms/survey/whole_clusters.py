"""Spares the shuffle those clusters whose rows arrive together, and proves that they did.

Files often keep a household's rows side by side. A batch then adds such clusters straight into
their strata, and keeps only a fingerprint of each: the hash of its ids. If no fingerprint occurs
twice in the whole survey, every one of them was whole. If one does, its rows are scanned again.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from bigms.runtime.arrays import Ints
from bigms.runtime.hashing import Words, hash_rows
from bigms.runtime.tasks import Stages
from bigms.survey.stored import N_SLOTS, Slice, Stored, StoredFrame

# With fewer clusters in a batch, the shuffle costs next to nothing.
FEWEST_CLUSTERS = 1 << 14
_BUCKET_FINGERPRINTS = 1 << 21


class Runs(NamedTuple):
    """The runs of rows with the same ids in a batch, but for the first and the last."""

    rows: slice
    run: Ints
    """For each of those rows, from 0."""
    units: pl.DataFrame
    fingerprints: Words

    @classmethod
    def of(cls, unit: Ints, ids: pl.DataFrame) -> "Runs | None":
        """Find the runs among units as `factorize` gives them, if they are many and all differ."""
        if len(ids) < FEWEST_CLUSTERS + 2 or (unit[1:] < unit[:-1]).any():
            return None
        rows, inner = slice(*unit.searchsorted(np.array([1, len(ids) - 1], np.int32))), ids[1:-1]
        return cls(rows, unit[rows] - 1, inner, hash_rows(inner.get_columns()))


def unproven(whole: Sequence[StoredFrame], others: Sequence[Stored], stages: Stages) -> set[str]:
    """Find the stems of fingerprints that occur again, there or among the other clusters."""
    if not whole:
        return set()
    total = sum(frame.edges[-1] for frame in whole) + sum(t.unit_edges[-1] for t in others)
    n_buckets = min(1 << (total // _BUCKET_FINGERPRINTS).bit_length(), N_SLOTS)
    ranges = ((N_SLOTS * i // n_buckets, N_SLOTS * (i + 1) // n_buckets) for i in range(n_buckets))
    calls = [(0, ends, list(filter(None, (t.slots(*ends) for t in others)))) for ends in ranges]
    return set().union(*stages.map([whole], _unproven_in, calls))


def _unproven_in(
    whole: Sequence[StoredFrame], slots: tuple[int, int], others: Sequence[Slice]
) -> set[str]:
    claimed = {frame.stem: frame.read(*slots)["hash"].to_numpy() for frame in whole}
    # These may repeat among themselves.
    rest = [hash_rows(piece.read_units().get_columns()) for piece in others]
    distinct = [np.unique(np.concatenate(rest))] if rest else []
    every = np.concatenate([*claimed.values(), *distinct])
    # Each part is sorted, and a stable sort merges a few such parts in a third of the time.
    every.sort(kind="stable" if len(claimed) < 16 else None)
    repeated = every[1:][every[1:] == every[:-1]]
    return {s for s, hashes in claimed.items() if len(repeated) and np.isin(hashes, repeated).any()}
