"""Turns key columns into dense integer codes, and orders items by their codes."""

from collections.abc import Iterator
from typing import cast

import numpy as np
import polars as pl

from bigms.runtime.arrays import Ints
from bigms.runtime.kernels import kernel


def factorize(keys: pl.DataFrame) -> tuple[Ints, pl.DataFrame]:
    """Give each row's position among the distinct rows, and those, in the order of first sight."""
    if not keys.height:
        return np.zeros(0, np.int32), keys
    code, n_codes = np.zeros(keys.height, np.int32), 1
    *leading, last = (words for values in keys for words in _words(values))
    for words in leading:
        low, high = cast("list[int]", [words.min(), words.max()])
        if _fits_directly(n_codes * (span := high - low + 1), len(code)):
            # A digit of a mixed-radix number is quicker to add than a code is to look up.
            for start, chunk in zip(
                np.cumsum([0, *words.chunk_lengths()]), words.get_chunks(), strict=False
            ):
                _add_digit(chunk.to_numpy(), low, span, code[start : start + len(chunk)])
            n_codes *= span
        else:
            n_codes = len(refine(code, n_codes, words.to_numpy()))
    firsts = refine(code, n_codes, last.to_numpy())
    return code, pl.DataFrame(map(_without_negative_zero, keys[firsts]))


def factorize_units(keys: pl.DataFrame, n_items: int) -> tuple[Ints, pl.DataFrame]:
    """Number rows as `factorize` does; with no key columns, all are in one unit."""
    return factorize(keys) if keys.width else (np.zeros(n_items, np.int32), one_unit())


def one_unit() -> pl.DataFrame:
    """Make the keys of a table whose only unit is the whole survey."""
    return pl.DataFrame({"all": [0]})


def refine(code: Ints, n_codes: int, words: Ints) -> Ints:
    """Split codes in place by 64-bit words. Returns the first item of each new code."""
    if not len(code):
        return np.zeros(0, np.int64)
    low = int(words.min())
    span = int(words.max()) - low + 1
    if _fits_directly(n_codes * span, len(code)):
        return _refine(code, words, low, span, n_codes * span)
    return _refine(code, words, 0, 0, 2 << len(code).bit_length())


def _fits_directly(n_slots: int, n_items: int) -> bool:
    return n_slots <= min(max(4 * n_items, 1 << 16), 1 << 30)


@kernel("code")
def _add_digit(words: Ints, low: int, span: int, code: Ints) -> None:
    for i in range(len(words)):
        code[i] = code[i] * span + (words[i] - low)


@kernel("code")
def _refine(code: Ints, words: Ints, low: int, span: int, n_slots: int) -> Ints:
    """Look each pair up directly or, if `span` is 0, by open addressing."""
    # A slot holds a new code plus one, so that untouched pages of zeros cost nothing.
    slots, n = np.zeros(n_slots, np.int32), 0
    firsts, parents = np.empty(len(code), np.int64), np.empty(len(code), np.int32)
    for i in range(len(code)):
        parent, word = code[i], words[i]
        if span:
            at = np.int64(parent) * span + (word - low)
        else:
            mixed = (word ^ (word >> 32)) * 0x2545F4914F6CDD1D + np.int64(parent)
            at = ((mixed ^ (mixed >> 29)) * 0x5851F42D4C957F2D >> 32) & (n_slots - 1)
            while slots[at] and (
                words[firsts[slots[at] - 1]] != word or parents[slots[at] - 1] != parent
            ):
                at = (at + 1) & (n_slots - 1)
        found = slots[np.uint64(at)]
        if not found:
            firsts[n], parents[n] = i, parent
            n += 1
            slots[at] = found = np.int32(n)
        code[i] = found - 1
    return firsts[:n].copy()


@kernel()
def counting_sort(code: Ints, n_codes: int) -> tuple[Ints, Ints]:
    """Give the items in the order of their codes, where each code starts, and the last's end."""
    starts = np.zeros(n_codes + 2, np.int64)
    # An unsigned index needs no test for being negative.
    for i in range(len(code)):
        starts[np.uint32(code[i] + 2)] += 1
    starts, order = np.cumsum(starts), np.empty(len(code), np.uint32)
    for i in range(len(code)):
        place = np.uint32(code[i] + 1)
        order[np.uint32(starts[place])] = i
        starts[place] += 1
    return order, starts[:-1]


def _words(values: pl.Series) -> Iterator[pl.Series]:
    """Yield 64-bit integers that together tell the values apart."""
    if values.dtype == pl.String:
        values = values.cast(pl.Categorical(pl.Categories.random()))
    values = values.to_physical()
    if values.dtype not in _WORD_SIZED:
        values = values.rank("dense")
    if values.has_nulls():
        yield values.is_null().cast(pl.Int64)
        values = values.fill_null(strategy="zero")
    if values.dtype.is_float():
        # One zero and one NaN.
        numbers = values.to_numpy() + np.float64(0)
        values = pl.Series(np.where(np.isnan(numbers), np.nan, numbers).view(np.int64))
    yield values if values.dtype == pl.Int64 else values.cast(pl.Int64, wrap_numerical=True)


def _without_negative_zero(values: pl.Series) -> pl.Series:
    return values.set(values == 0, 0.0) if values.dtype.is_float() else values


_WORD_SIZED = (
    *(pl.Int8, pl.Int16, pl.Int32, pl.Int64, pl.UInt8, pl.UInt16, pl.UInt32, pl.UInt64),
    *(pl.Float32, pl.Float64, pl.Boolean),
)
