"""The one mergeable table behind every level of aggregation."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import polars as pl

from bigms.aggregate.adding import add_sorted_rows, sort_in_place, totals_by_key
from bigms.arrays import Floats, Ints
from bigms.hashing import hash_rows

SIGNED = "signed"
T = TypeVar("T", int, Ints)


@dataclass(frozen=True)
class Sums:
    """Sums by (cell, group), where a group is a cluster, a stratum or the whole survey.

    Entry i is for the cell in row `cell[i]` of `cells` and the group in row `group[i]` of
    `groups`. A group with no used row has no entry, but stays in `groups` and `group_values`.

    Entries are in the order of their groups, and groups in the order of their hashes. So any
    range of hashes is a range of rows, which is what a shuffle reads.

    Where few rows share a cell and a cluster, adding them up saves nothing. A loose table has an
    entry for each row instead, with one value: its weight, negated if its outcome is 0. `merge`
    turns that into the usual values.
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

    @property
    def is_loose(self) -> bool:
        return SIGNED in self.values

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


class Slots:
    """Numbers the (cell, group) pairs in the order that entries have."""

    def __init__(self, cells: pl.DataFrame, groups: pl.DataFrame) -> None:
        self._cells, self._groups = cells, groups
        self._cell_bits = max(cells.height - 1, 0).bit_length()
        self.count = groups.height << self._cell_bits
        self._order = np.arange(groups.height)
        if groups.height > 1:
            self._order = np.argsort(hash_rows(groups.get_columns()), kind="stable")
            self._groups = groups[self._order]
        self.first_of_group = np.empty_like(self._order)
        self.first_of_group[self._order] = np.arange(groups.height) << self._cell_bits

    def first(self, rank: T) -> T:
        """The first slot of the group in that place."""
        return rank << self._cell_bits

    def of(self, cell: Ints, group: Ints) -> Ints:
        key = self.first_of_group.take(group)
        key |= cell
        return key

    def table(
        self,
        keys: Ints,
        values: dict[str, Floats],
        cell_values: dict[str, Floats],
        group_values: dict[str, Floats],
        ranks: slice = slice(None),
    ) -> Sums:
        """With `ranks`, only those groups, from whose first slot the keys count."""
        cell, group = np.empty(len(keys), np.int32), np.empty(len(keys), np.int32)
        np.bitwise_and(keys, (1 << self._cell_bits) - 1, out=cell, casting="unsafe")
        np.right_shift(keys, self._cell_bits, out=group, casting="unsafe")
        by_group = {name: totals.take(self._order[ranks]) for name, totals in group_values.items()}
        groups = self._groups[ranks]
        return Sums(self._cells, groups, cell, group, values, cell_values, by_group)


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
    slots = Slots(cells, groups)
    key = slots.of(cell, group)
    kept, total = totals_by_key(key, slots.count)
    sums = {name: total(items) for name, items in values}
    return slots.table(kept, sums, cell_values, group_values)


def sort_rows(
    cells: pl.DataFrame,
    groups: pl.DataFrame,
    cell: Ints,
    group: Ints,
    signed: Floats,
    cell_values: dict[str, Floats],
) -> Sums:
    """A loose table, unless adding up its rows would halve it."""
    slots = Slots(cells, groups)
    key = slots.of(cell, group)
    signed = signed.take(sort_in_place(key, slots.count))
    if 2 * np.count_nonzero(key[1:] != key[:-1]) >= len(key):
        return slots.table(key, {SIGNED: signed}, cell_values, {})
    return slots.table(*add_sorted_rows(key, signed), cell_values, {})
