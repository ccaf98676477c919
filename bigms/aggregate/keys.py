"""Turns key columns into dense integer codes."""

import math
from typing import NamedTuple, cast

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
    if keys.is_empty():
        return np.zeros(0, np.int64), keys
    digits = [_digit(values) for values in keys.iter_columns()]
    while math.prod(len(digit.levels) for digit in digits) > _MAX_CODE:
        digits[:2] = [_combine(digits[:2], keys)]
    combined = _combine(digits, keys)
    return keys.select(combined.position).to_series().to_numpy(), combined.levels


class _Digit(NamedTuple):
    """One place in a mixed-radix number: each row's position among some levels."""

    position: pl.Expr
    levels: pl.DataFrame


def _digit(values: pl.Series) -> _Digit:
    column = pl.col(values.name)
    if values.dtype in (pl.Int64, pl.Float64):
        lowest, highest = cast(float, values.min()), cast(float, values.max())
        is_exact = -_EXACT_FLOAT < lowest <= highest < _EXACT_FLOAT
        is_dense = is_exact and highest - lowest <= len(values)
        if is_dense and (values.dtype == pl.Int64 or (values == values.floor()).all()):
            levels = pl.Series(values.name, np.arange(int(lowest), int(highest) + 1))
            return _Digit(column.cast(pl.Int64) - int(lowest), levels.cast(values.dtype).to_frame())
    levels = values.unique()
    if values.dtype.is_float():
        # Adding zero turns -0.0 into 0.0.
        levels = pl.Series(values.name, levels.to_numpy() + 0.0)
    return _Digit(_position_in(levels, column), levels.to_frame())


def _combine(digits: list[_Digit], keys: pl.DataFrame) -> _Digit:
    """One digit, whose levels are the combinations that occur."""
    number, bases = digits[0].position, [len(digit.levels) for digit in digits]
    for digit in digits[1:]:
        number = number * len(digit.levels) + digit.position
    numbers = keys.lazy().select(number).collect().to_series()
    if fits_densely(math.prod(bases), keys.height):
        codes = numbers.to_numpy()
        occurs = np.zeros(math.prod(bases), bool)
        occurs[codes] = True
        found = np.flatnonzero(occurs)
        position = pl.lit(pl.Series(codes if occurs.all() else (occurs.cumsum() - 1).take(codes)))
    else:
        found = numbers.unique().to_numpy()
        position = _position_in(pl.Series(found), pl.lit(numbers))
    places = np.unravel_index(found, bases)
    levels = [digit.levels[place] for digit, place in zip(digits, places, strict=True)]
    return _Digit(position, pl.DataFrame([values for frame in levels for values in frame]))


def _position_in(levels: pl.Series, values: pl.Expr) -> pl.Expr:
    return values.replace_strict(levels, pl.Series(np.arange(len(levels))), return_dtype=pl.Int64)
