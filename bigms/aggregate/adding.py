"""Adds up values that share an integer key."""

from collections.abc import Callable

import numpy as np

from bigms.aggregate.keys import fits_densely
from bigms.arrays import Floats, Ints

Totals = Callable[[Floats | None], Floats]


def total_by(codes: Ints, values: Floats | None, size: int) -> Floats:
    # np.add.at would hold the interpreter lock.
    return np.bincount(codes, values, size).astype(np.float64, copy=False)


def totals_by_key(key: Ints, n_slots: int) -> tuple[Ints, Totals]:
    """The distinct keys in order, and a function that gives the total of a value for each."""
    return (_by_slot if fits_densely(n_slots, len(key)) else _by_sorting)(key, n_slots)


def _by_slot(key: Ints, n_slots: int) -> tuple[Ints, Totals]:
    counts = total_by(key, None, n_slots)
    kept = np.flatnonzero(counts > 0)

    def total(values: Floats | None) -> Floats:
        return (counts if values is None else total_by(key, values, n_slots)).take(kept)

    return kept, total


def _by_sorting(key: Ints, n_slots: int) -> tuple[Ints, Totals]:
    order = sort_in_place(key, n_slots)
    firsts, repeats, repeat_entries = _runs(key)
    first_items, repeat_items = order.take(firsts), order.take(repeats)

    def total(values: Floats | None) -> Floats:
        sums = np.ones(len(first_items)) if values is None else values.take(first_items)
        np.add.at(sums, repeat_entries, 1.0 if values is None else values.take(repeat_items))
        return sums

    return key.take(firsts), total


def row_values(signed: Floats) -> dict[str, Floats]:
    return {"rows": np.ones(len(signed)), "weight": np.abs(signed), "ones": np.maximum(signed, 0)}


def add_sorted_rows(key: Ints, signed: Floats) -> tuple[Ints, dict[str, Floats]]:
    firsts, repeats, entries = _runs(key)
    first, rest = signed.take(firsts), signed.take(repeats)
    values = row_values(first)
    for name, more in (("rows", 1.0), ("weight", np.abs(rest)), ("ones", np.maximum(rest, 0))):
        np.add.at(values[name], entries, more)
    return key.take(firsts), values


def _runs(key: Ints) -> tuple[Ints, Ints, Ints]:
    """In sorted keys: where each run starts, where the other items are, and their runs."""
    is_first = np.ones(len(key), bool)
    np.not_equal(key[1:], key[:-1], out=is_first[1:])
    repeats = np.flatnonzero(~is_first)
    return np.flatnonzero(is_first), repeats, repeats - np.arange(1, len(repeats) + 1)


def sort_in_place(key: Ints, n_slots: int) -> Ints:
    """Sort the keys stably, and return where each came from."""
    index_bits = len(key).bit_length()
    if n_slots.bit_length() + index_bits > 63:
        order: Ints = np.argsort(key, kind="stable")
        key[:] = key[order]
        return order
    # NumPy sorts plain integers several times faster than it finds their order.
    order = np.arange(len(key))
    key <<= index_bits
    key |= order
    key.sort()
    np.bitwise_and(key, (1 << index_bits) - 1, out=order)
    key >>= index_bits
    return order
