"""Turns key columns into dense integer codes, and orders items by their codes."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from bigms.runtime.arrays import Ints
from bigms.runtime.kernels import kernel


def factorize(keys: pl.DataFrame) -> tuple[Ints, pl.DataFrame]:
    """Give each row's position among the distinct rows, and those, in the order of first sight."""
    code = np.zeros(keys.height, np.int32)
    firsts: Ints = np.zeros(min(keys.height, 1), np.int64)
    for values in keys:
        for words in _words(values):
            firsts = refine(code, len(firsts), words)
    return code, pl.DataFrame(map(_without_negative_zero, keys[firsts]))


def factorize_units(keys: pl.DataFrame, n_items: int) -> tuple[Ints, pl.DataFrame]:
    """As `factorize`, but with no key columns all items are in one unit."""
    return factorize(keys) if keys.width else (np.zeros(n_items, np.int32), one_unit())


def one_unit() -> pl.DataFrame:
    """The keys of a table whose only unit is the whole survey."""
    return pl.DataFrame({"all": [0]})


def refine(code: Ints, n_codes: int, words: Ints) -> Ints:
    """Split codes in place by 64-bit words. Returns the first item of each new code."""
    if not len(code):
        return np.zeros(0, np.int64)
    low = int(words.min())
    span = int(words.max()) - low + 1
    if n_codes * span <= max(4 * len(code), 1 << 16):
        return _refine(code, words, low, span, n_codes * span)
    return _refine(code, words, 0, 0, 2 << len(code).bit_length())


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
        if not slots[at]:
            firsts[n], parents[n] = i, parent
            n += 1
            slots[at] = n
        code[i] = slots[at] - 1
    return firsts[:n].copy()


@kernel()
def counting_sort(code: Ints, n_codes: int) -> tuple[Ints, Ints]:
    """Give the items in the order of their codes, where each code starts, and the last's end."""
    starts = np.zeros(n_codes + 2, np.int64)
    for i in range(len(code)):
        starts[code[i] + 2] += 1
    starts, order = np.cumsum(starts), np.empty(len(code), np.int64)
    for i in range(len(code)):
        order[starts[code[i] + 1]] = i
        starts[code[i] + 1] += 1
    return order, starts[:-1]


def _words(values: pl.Series) -> Iterator[Ints]:
    """Yield 64-bit numbers that together tell the values apart."""
    if values.dtype == pl.String:
        values = values.cast(pl.Categorical(pl.Categories.random()))
    values = values.to_physical()
    if values.dtype not in _WORD_SIZED:
        values = values.rank("dense")
    if values.has_nulls():
        yield values.is_null().to_numpy().astype(np.int64)
        values = values.fill_null(strategy="zero")
    numbers = values.to_numpy()
    if values.dtype.is_float():
        # One zero and one NaN.
        numbers = np.where(np.isnan(numbers), np.nan, numbers + np.float64(0)).view(np.int64)
    yield numbers.astype(np.int64, copy=False)


def _without_negative_zero(values: pl.Series) -> pl.Series:
    return values.set(values == 0, 0.0) if values.dtype.is_float() else values


_WORD_SIZED = (
    *(pl.Int8, pl.Int16, pl.Int32, pl.Int64, pl.UInt8, pl.UInt16, pl.UInt32, pl.UInt64),
    *(pl.Float32, pl.Float64, pl.Boolean),
)
