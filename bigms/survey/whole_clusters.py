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
_SAMPLE_ROWS, _BUCKET_FINGERPRINTS = 1 << 12, 1 << 21


class Runs(NamedTuple):
    """The runs of rows with the same ids in a batch, but for the first and the last."""

    rows: slice
    run: Ints
    """For each of those rows, from 0."""
    units: pl.DataFrame
    fingerprints: Words

    @classmethod
    def of(cls, ids: pl.DataFrame) -> "Runs | None":
        """Find the runs, if there are many and no two have the same ids."""
        if ids.height <= FEWEST_CLUSTERS:
            return None
        # The first rows are enough to rule most batches out.
        for some in (ids.head(_SAMPLE_ROWS), ids):
            is_new = np.zeros(some.height - 1, bool)
            for values in some:
                is_new |= (values[1:] != values[:-1]).to_numpy()
            edges = np.flatnonzero(is_new) + 1
            units = some[edges[:-1]]
            if len(_repeated(fingerprints := np.sort(hash_rows(units.get_columns())))):
                return None
        if units.height < FEWEST_CLUSTERS:
            return None
        run = is_new[edges[0] - 1 : edges[-1] - 1].cumsum(dtype=np.int32) - 1
        return cls(slice(edges[0], edges[-1]), run, units, fingerprints)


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
    repeated = _repeated(np.sort(np.concatenate([*claimed.values(), *distinct])))
    return {s for s, hashes in claimed.items() if len(repeated) and np.isin(hashes, repeated).any()}


def _repeated(hashes: Words) -> Words:
    return np.asarray(hashes[1:][hashes[1:] == hashes[:-1]])
