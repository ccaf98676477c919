"""Turns key columns into dense integer codes."""

from collections.abc import Callable
from typing import NamedTuple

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
    number = _digit(keys.to_series())
    for values in keys.get_columns()[1:]:
        digit = _digit(values)
        if number.base * digit.base > _MAX_CODE or (
            fits_densely(number.base, keys.height)
            and not fits_densely(number.base * digit.base, keys.height)
        ):
            number, digit = _without_gaps(number), _without_gaps(digit)
        number = _followed_by(number, digit)
    number = _without_gaps(number)
    return number.position, pl.DataFrame(number.levels(np.arange(number.base)))


class _Digit(NamedTuple):
    """One place in a mixed-radix number, or several together."""

    position: Ints
    """Each row's, from 0. The digit owns this array."""
    base: int
    levels: Callable[[Ints], list[pl.Series]]
    """The keys at some positions."""
    may_have_gaps: bool


def _digit(values: pl.Series) -> _Digit:
    name, kind = values.name, values.dtype
    if kind in (pl.Int64, pl.Float64):
        numbers = values.to_numpy()
        lowest, highest = numbers.min().item(), numbers.max().item()
        is_exact = -_EXACT_FLOAT < lowest <= highest < _EXACT_FLOAT
        if is_exact and fits_densely(int(highest - lowest), len(numbers)):
            whole, start = numbers.astype(np.int64, copy=False), int(lowest)
            if kind == pl.Int64 or (whole == numbers).all():
                position = np.subtract(whole, start, out=whole if whole.flags.writeable else None)
                size = int(highest) - start + 1
                return _Digit(
                    position, size, lambda p: [pl.Series(name, p + start).cast(kind)], True
                )
    if kind == pl.String:
        # One pass of hashing, where finding the levels and then their positions takes two.
        known = pl.Categories.random()
        coded = values.cast(pl.Categorical(known))
        levels, position = known.to_series().rename(name), coded.to_physical().to_numpy()
        return _Digit(position.astype(np.int64), len(levels), lambda p: [levels[p]], True)
    levels = values.unique()
    if kind.is_float():
        # Adding zero turns -0.0 into 0.0.
        levels = pl.Series(name, levels.to_numpy() + 0.0)
    return _Digit(_position_in(levels, values), len(levels), lambda p: [levels[p]], False)


def _followed_by(first: _Digit, second: _Digit) -> _Digit:
    position = first.position
    position *= second.base
    position += second.position
    base, of_first, of_second = second.base, first.levels, second.levels
    return _Digit(
        position, first.base * base, lambda p: [*of_first(p // base), *of_second(p % base)], True
    )


def _without_gaps(digit: _Digit) -> _Digit:
    position, base, levels, may_have_gaps = digit
    if not may_have_gaps:
        return digit
    if fits_densely(base, len(position)):
        occurs = np.zeros(base, bool)
        # A sample often shows that there are no gaps.
        for some in (position[: 32 * base], position[32 * base :]):
            if not occurs.all():
                occurs[some] = True
        found = np.flatnonzero(occurs)
        if len(found) < base:
            (occurs.cumsum() - 1).take(position, out=position, mode="clip")
    else:
        distinct = pl.Series(position).unique()
        found, position = distinct.to_numpy(), _position_in(distinct, pl.Series(position))
    return _Digit(position, len(found), lambda p: levels(found[p]), False)


def _position_in(levels: pl.Series, values: pl.Series) -> Ints:
    positions = pl.Series(np.arange(len(levels)))
    found = values.rename("").replace_strict(levels, positions, return_dtype=pl.Int64)
    return found.to_numpy(writable=True)
