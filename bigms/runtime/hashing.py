"""A hash of rows that never changes: users' random labels and checkpoints depend on it.

Polars's own hashes may differ between its versions.
"""

from collections.abc import Sequence

import numpy as np
import polars as pl
from numpy.typing import NDArray

Words = NDArray[np.uint64]


def hash_rows(columns: Sequence[pl.Series], seed: int = 0) -> Words:
    """Hash each row to 64 bits. Stored sums rely on these values, so they must never change."""
    state = _mix(np.full(1, seed, np.uint64))
    for values in columns:
        state = _mix(state ^ _words(values.rename("")))
    return state


def _words(values: pl.Series) -> Words:
    """64 bits per value, the same for 3 and 3.0."""
    if values.dtype == pl.Duration:
        values = values.to_physical()
    if values.dtype.is_integer() or values.dtype == pl.Boolean:
        return values.fill_null(strategy="zero").to_numpy().astype(np.uint64)
    if values.dtype.is_float():
        numbers = values.fill_null(0).to_numpy().astype(np.float64)
        is_whole = (numbers == np.floor(numbers)) & (np.abs(numbers) < 2**63)
        whole = np.where(is_whole, numbers, 0).astype(np.int64)
        return np.where(is_whole, whole.view(np.uint64), numbers.view(np.uint64))
    if values.dtype == pl.Binary:
        values = values.bin.encode("hex")
    import pandas as pd

    text = values.cast(pl.String).fill_null("").to_numpy()
    return np.asarray(pd.util.hash_array(text, hash_key="bigms.draws.v1..", categorize=False))


def _mix(state: Words) -> Words:
    """The SplitMix64 step, in place."""
    state += np.uint64(0x9E3779B97F4A7C15)
    state ^= state >> np.uint64(30)
    state *= np.uint64(0xBF58476D1CE4E5B9)
    state ^= state >> np.uint64(27)
    state *= np.uint64(0x94D049BB133111EB)
    state ^= state >> np.uint64(31)
    return state
