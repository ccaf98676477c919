"""Turns key columns into dense integer codes, and orders items by their codes."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from bigms.runtime.arrays import Floats, Ints
from bigms.runtime.kernels import kernel


def factorize(keys: pl.DataFrame) -> tuple[Ints, pl.DataFrame]:
    """Give each row's position among the distinct rows, and those, in the order of first sight."""
    code, firsts = encode(keys)
    return code, pl.DataFrame(map(_without_negative_zero, keys[firsts])) if len(code) else keys


def encode(keys: pl.DataFrame) -> tuple[Ints, Ints]:
    """Number the distinct rows in the order of first sight. Also gives the first row of each."""
    if not keys.height:
        return np.zeros(0, np.int32), np.zeros(0, np.int32)
    code, n_codes = np.zeros(keys.height, np.int32), 1
    for words in (words for values in keys for words in _words(values)):
        chunks = [chunk.to_numpy() for chunk in words.get_chunks()]
        low, span = _range(chunks)
        if _fits_directly(n_codes * span, len(code)):
            # A digit of a mixed-radix number is quicker to add than a code is to look up.
            parts = np.split(code, np.cumsum(words.chunk_lengths()))
            for chunk, part in zip(chunks, parts, strict=False):
                _add_digit(chunk, low, span, part)
            n_codes, firsts = n_codes * span, None
        else:
            n_codes = len(firsts := refine(code, n_codes, words.to_numpy()))
    return code, _renumber(code, n_codes) if firsts is None else firsts


def factorize_units(keys: pl.DataFrame, n_items: int) -> tuple[Ints, pl.DataFrame]:
    """Number rows as `factorize` does; with no key columns, all are in one unit."""
    return factorize(keys) if keys.width else (np.zeros(n_items, np.int32), one_unit())


def one_unit() -> pl.DataFrame:
    """Make the keys of a table whose only unit is the whole survey."""
    return pl.DataFrame({"all": [0]})


def refine(code: Ints, n_codes: int, words: Ints) -> Ints:
    """Split codes in place by 64-bit words. Returns the first item of each new code."""
    if not len(code):
        return np.zeros(0, np.int32)
    low, span = _range([words])
    if _fits_directly(n_codes * span, len(code)):
        _add_digit(words, low, span, code)
        return _renumber(code, n_codes * span)
    # Most keys have few values, whose table stays in the processor's cache.
    for most in (min(len(code), 1 << 14), len(code)):
        slots, pairs = np.zeros(2 << most.bit_length(), np.int32), np.empty((most, 2), np.int64)
        if n_found := _look_up(code, words, slots, pairs, found := np.empty_like(code)):
            break
    code[:] = found
    return _renumber(code, n_found)


def _renumber(code: Ints, n_codes: int) -> Ints:
    firsts = np.empty(min(n_codes, len(code)) + 1, np.int32)
    return firsts[: _number(code, np.zeros(n_codes, np.int32), firsts)]


def _range(chunks: list[Ints]) -> tuple[int, int]:
    """Give the least word, and how many there are from it to the greatest."""
    ends = np.array([2**63 - 1, -(2**63)])
    for words in chunks:
        _widen(words, ends)
    return int(ends[0]), int(ends[1]) - int(ends[0]) + 1


@kernel("ends")
def _widen(words: Ints, ends: Ints) -> None:
    low, high = ends[0], ends[1]
    for i in range(len(words)):
        low, high = min(low, words[i]), max(high, words[i])
    ends[0], ends[1] = low, high


def _fits_directly(n_slots: int, n_items: int) -> bool:
    return n_slots <= min(max(4 * n_items, 1 << 16), 1 << 30)


@kernel("code")
def _add_digit(words: Ints, low: int, span: int, code: Ints) -> None:
    for i in range(len(words)):
        code[i] = code[i] * span + (words[i] - low)


@kernel("code", "slots", "firsts")
def _number(code: Ints, slots: Ints, firsts: Ints) -> int:
    """Renumber codes in the order of first sight, and count them."""
    n = 0
    for i in range(len(code)):
        # With no branch, since new codes can come often and at random.
        found, firsts[n] = slots[np.uint32(code[i])], i
        n += int(found == 0)
        slots[np.uint32(code[i])] = found = found + n * int(found == 0)
        code[i] = found - 1
    return n


@kernel("slots", "pairs", "found")
def _look_up(code: Ints, words: Ints, slots: Ints, pairs: Ints, found: Ints) -> int:
    """Number the pairs of a code and a word by open addressing. Count them, or give 0 if full."""
    # A slot holds a number plus one, so that untouched pages of zeros cost nothing.
    mask, n = len(slots) - 1, 0
    for i in range(len(code)):
        parent, word = np.int64(code[i]), words[i]
        mixed = (word ^ (word >> 32)) * 0x2545F4914F6CDD1D + parent
        at = ((mixed ^ (mixed >> 29)) * 0x5851F42D4C957F2D >> 32) & mask
        while slots[at] and (pairs[slots[at] - 1, 0] != word or pairs[slots[at] - 1, 1] != parent):
            at = (at + 1) & mask
        if not slots[at]:
            if n == len(pairs):
                return 0
            pairs[n, 0], pairs[n, 1], slots[at] = word, parent, n + 1
            n += 1
        found[i] = slots[at] - 1
    return n


def counting_sort(code: Ints, n_codes: int) -> tuple[Ints, Ints]:
    """Give the items in the order of their codes, where each code starts, and the last's end."""
    order, starts = np.empty(len(code), np.uint32), np.zeros(n_codes + 2, np.int64)
    _counting_sort(code, order, starts)
    return order, starts[:-1]


@kernel("order", "starts")
def _counting_sort(code: Ints, order: Ints, starts: Ints) -> None:
    n_descents = 0
    for i in range(len(code) - 1):
        n_descents += code[i + 1] < code[i]
    if not n_descents:
        for i in range(len(code)):
            order[i], starts[np.uint32(code[i] + 1)] = i, i + 1
        for place in range(1, len(starts)):
            starts[place] = max(starts[place], starts[place - 1])
        return
    # An unsigned index needs no test for being negative.
    for i in range(len(code)):
        starts[np.uint32(code[i] + 2)] += 1
    for place in range(2, len(starts)):
        starts[place] += starts[place - 1]
    for i in range(len(code)):
        following = np.uint32(code[i] + 1)
        order[np.uint32(starts[following])] = i
        starts[following] += 1


def ranks(order: Ints) -> Ints:
    """Give each item's place in an order."""
    places = np.empty(len(order), np.int32)
    places[order] = np.arange(len(order))
    return places


def take(values: NDArray[Any], places: Ints, out: NDArray[Any] | None = None) -> NDArray[Any]:
    """Pick values by their places, as np.take does, but with no check of their range."""
    out = np.empty(len(places), values.dtype) if out is None else out
    _take(places.view(np.uint32) if places.itemsize == 4 else places.astype(np.uint32), values, out)
    return out


@kernel("out")
def _take(places: Ints, values: Floats, out: Floats) -> None:
    for i in range(len(places)):
        out[i] = values[places[i]]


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
        numbers[np.isnan(numbers)] = np.nan
        values = pl.Series(numbers.view(np.int64))
    yield values if values.dtype == pl.Int64 else values.cast(pl.Int64, wrap_numerical=True)


def _without_negative_zero(values: pl.Series) -> pl.Series:
    return values.set(values == 0, 0.0) if values.dtype.is_float() else values


_WORD_SIZED = (
    *(pl.Int8, pl.Int16, pl.Int32, pl.Int64, pl.UInt8, pl.UInt16, pl.UInt32, pl.UInt64),
    *(pl.Float32, pl.Float64, pl.Boolean),
)
