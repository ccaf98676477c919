"""The one mergeable table behind every level of aggregation."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from bigms.aggregate.keys import factorize, fits_densely
from bigms.arrays import Floats, Ints
from bigms.hashing import hash_rows

Totals = Callable[[Floats | None], Floats]


@dataclass(frozen=True)
class Sums:
    """Sums by (cell, group), where a group is a cluster, a stratum or the whole survey.

    Entry i is for the cell in row `cell[i]` of `cells` and the group in row `group[i]` of
    `groups`. A group with no used row has no entry, but stays in `groups` and `group_values`.

    Entries are in the order of their groups, and groups in the order of their hashes. So any
    range of hashes is a range of rows, which is what a shuffle reads.
    """

    cells: pl.DataFrame
    groups: pl.DataFrame
    cell: Ints
    group: Ints
    values: dict[str, Floats]
    cell_values: dict[str, Floats]
    group_values: dict[str, Floats]

    def __len__(self) -> int:
        return len(self.cell)

    def __sizeof__(self) -> int:
        """Dask decides when to spill from this."""
        arrays = [
            self.cell,
            self.group,
            *self.values.values(),
            *self.cell_values.values(),
            *self.group_values.values(),
        ]
        keys = self.cells.estimated_size() + self.groups.estimated_size()
        return int(keys) + sum(array.nbytes for array in arrays)


def add_up(
    cells: pl.DataFrame,
    groups: pl.DataFrame,
    cell: Ints,
    group: Ints,
    values: Iterable[tuple[str, Floats | None]],
    cell_values: dict[str, Floats],
    group_values: dict[str, Floats],
) -> Sums:
    """Sum the values of items with the same cell and group. None stands for a value of 1.

    `values` may be a generator, so that only one long array exists at a time.
    """
    cell_bits = max(cells.height - 1, 0).bit_length()
    n_slots = groups.height << cell_bits
    order = np.argsort(hash_rows(groups.get_columns()), kind="stable")
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order))
    key = (rank << cell_bits).take(group)
    key |= cell
    kept, total = (_by_slot if fits_densely(n_slots, len(key)) else _by_sorting)(key, n_slots)
    kept_cell, kept_group = np.empty(len(kept), np.int32), np.empty(len(kept), np.int32)
    np.bitwise_and(kept, (1 << cell_bits) - 1, out=kept_cell, casting="unsafe")
    np.right_shift(kept, cell_bits, out=kept_group, casting="unsafe")
    sums = {name: total(items) for name, items in values}
    by_group = {name: totals.take(order) for name, totals in group_values.items()}
    return Sums(cells, groups[order], kept_cell, kept_group, sums, cell_values, by_group)


def total_by(codes: Ints, values: Floats | None, size: int) -> Floats:
    return np.bincount(codes, values, size).astype(np.float64, copy=False)


def _by_slot(key: Ints, n_slots: int) -> tuple[Ints, Totals]:
    """The distinct keys in order, and a function that gives the total of a value for each."""
    counts = np.bincount(key, minlength=n_slots)
    kept = np.flatnonzero(counts)

    def total(values: Floats | None) -> Floats:
        slots = counts if values is None else np.bincount(key, values, n_slots)
        return slots.take(kept).astype(np.float64, copy=False)

    return kept, total


def _by_sorting(key: Ints, n_slots: int) -> tuple[Ints, Totals]:
    """The same as `_by_slot`, for keys too sparse to have a slot each."""
    order = _sort_in_place(key, n_slots)
    is_first = np.ones(len(key), bool)
    np.not_equal(key[1:], key[:-1], out=is_first[1:])
    repeats = np.flatnonzero(~is_first)
    first_items, repeat_items = order[is_first], order.take(repeats)
    repeat_entries = repeats - np.arange(1, len(repeats) + 1)

    def total(values: Floats | None) -> Floats:
        sums = np.ones(len(first_items)) if values is None else values.take(first_items)
        np.add.at(sums, repeat_entries, 1.0 if values is None else values.take(repeat_items))
        return sums

    return key[is_first], total


def _sort_in_place(key: Ints, n_slots: int) -> Ints:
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


def merge(tables: Sequence[Sums]) -> Sums:
    if len(tables) == 1:
        return tables[0]
    cell_codes, cells = factorize(pl.concat([table.cells for table in tables]))
    group_codes, groups = factorize(pl.concat([table.groups for table in tables]))
    cell_maps = np.split(cell_codes, np.cumsum([table.cells.height for table in tables[:-1]]))
    group_maps = np.split(group_codes, np.cumsum([table.groups.height for table in tables[:-1]]))
    return add_up(
        cells,
        groups,
        np.concatenate([m.take(t.cell) for m, t in zip(cell_maps, tables, strict=True)]),
        np.concatenate([m.take(t.group) for m, t in zip(group_maps, tables, strict=True)]),
        ((name, np.concatenate([t.values[name] for t in tables])) for name in tables[0].values),
        _merge_totals(cell_codes, [table.cell_values for table in tables], cells.height),
        _merge_totals(group_codes, [table.group_values for table in tables], groups.height),
    )


def _merge_totals(codes: Ints, parts: list[dict[str, Floats]], size: int) -> dict[str, Floats]:
    return {
        name: total_by(codes, np.concatenate([p[name] for p in parts]), size) for name in parts[0]
    }
