"""Turns key columns into dense integer codes."""

import numpy as np
import polars as pl

from bigms.arrays import Ints

_MAX_CODE = 2**62
_EXACT_FLOAT = 2**52


def fits_densely(n_slots: int, n_items: int) -> bool:
    """Whether an array with a slot per possible key is cheaper than hashing or sorting."""
    return n_slots <= max(2 * n_items, 1 << 16)


def factorize(keys: pl.DataFrame) -> tuple[Ints, pl.DataFrame]:
    """Each row's position among the distinct rows, and those rows. Keys hold no nulls."""
    codes = np.zeros(keys.height, np.int64)
    if keys.is_empty():
        return codes, keys
    n_slots = 1
    for values in keys.iter_columns():
        digits, lowest, base = _digits(values)
        if n_slots * base > _MAX_CODE:
            codes, n_slots = _hash_codes(pl.Series(codes))
        if n_slots > 1:
            codes *= base
        codes += digits
        if lowest:
            codes -= lowest
        n_slots *= base
    if not fits_densely(n_slots, keys.height):
        codes, n_slots = _hash_codes(pl.Series(codes))
    example = np.full(n_slots, -1)
    example[codes] = np.arange(keys.height)
    present = example >= 0
    if not present.all():
        codes = (np.cumsum(present) - 1).take(codes)
    return codes, _without_negative_zero(keys[example[present]])


def _digits(values: pl.Series) -> tuple[Ints, int, int]:
    """Integers that tell the values apart, the lowest of them, and their span."""
    if values.dtype in (pl.Int64, pl.Float64):
        numbers = values.to_numpy()
        lowest, highest = numbers.min().item(), numbers.max().item()
        is_exact = -_EXACT_FLOAT < lowest <= highest < _EXACT_FLOAT
        if is_exact and fits_densely(highest - lowest, len(values)):
            whole = numbers.astype(np.int64, copy=False)
            if whole is numbers or (whole == numbers).all():
                return whole, int(lowest), int(highest - lowest) + 1
    codes, n_levels = _hash_codes(values)
    return codes, 0, n_levels


def _hash_codes(values: pl.Series) -> tuple[np.typing.NDArray[np.int64], int]:
    levels = values.unique()
    codes = values.replace_strict(levels, pl.Series(np.arange(len(levels))), return_dtype=pl.Int64)
    return codes.to_numpy(writable=True), len(levels)


def _without_negative_zero(keys: pl.DataFrame) -> pl.DataFrame:
    floats = [name for name, kind in keys.schema.items() if kind.is_float()]
    return keys.with_columns(pl.Series(name, keys[name].to_numpy() + 0.0) for name in floats)
