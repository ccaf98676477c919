"""The one mergeable table behind every level of aggregation, and how to add to it and merge it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from bigms.runtime.arrays import Floats, Ints
from bigms.runtime.kernels import kernel
from bigms.runtime.keys import factorize, refine, take

SIGNED = "signed"
# The most possible pairs of a cell and a unit for which one array holds them all.
MOST_PAIRS = 1 << 21
# Past this many values, a table is handed on, to bound a task's memory.
TABLE_VALUES = 3 << 21


@dataclass(frozen=True)
class Sums:
    """Sums by (cell, unit), where a unit is a cluster, a stratum or the whole survey.

    Entry i is for the cell in row `cell[i]` of `cells` and the unit in row `unit[i]` of `units`.
    A pair may have several entries until the table is `added`. A unit with no used row has none,
    but stays in `units` and `unit_values`.

    A loose table has an entry for each row, with one value: its weight, negated if its outcome is
    0. Where few rows share a cell and a cluster, it is stored as it is.
    """

    cells: pl.DataFrame
    units: pl.DataFrame
    cell: Ints
    unit: Ints
    values: dict[str, Floats]
    cell_values: dict[str, Floats] = field(default_factory=dict)
    unit_values: dict[str, Floats] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.cell)

    @property
    def is_loose(self) -> bool:
        return SIGNED in self.values

    @property
    def has_clusters(self) -> bool:
        """Whether its units are clusters. Strata say how many clusters they hold."""
        return "clusters" not in self.unit_values

    def expanded(self) -> "Sums":
        """Give a loose table's entries the usual values."""
        if not self.is_loose:
            return self
        weight, ones = np.abs(self.values[SIGNED]), np.maximum(self.values[SIGNED], 0)
        squares = () if self.has_clusters else (ones**2, (weight - ones) ** 2)
        return replace(self, values=_named(np.ones(len(self)), weight, ones, *squares))

    def added(self) -> "Sums":
        """Add up the entries, so that each pair of a cell and a unit has one."""
        entry = self.unit.astype(np.int32)
        firsts = refine(entry, self.units.height, self.cell.astype(np.int64))
        places, items = entry.astype(np.intp), self.expanded().values.items()
        values = {name: total_by(places, column, len(firsts)) for name, column in items}
        return replace(self, cell=self.cell[firsts], unit=self.unit[firsts], values=values)


def total_by(codes: Ints, values: Floats | None, size: int) -> Floats:
    """Add up the values of each code. None stands for a value of 1."""
    # np.add.at would hold the interpreter lock.
    return np.bincount(codes, values, size).astype(np.float64, copy=False)


def merge(tables: Sequence[Sums]) -> Sums:
    """Merge tables into one, with one entry for each pair."""
    return stack(tables).added()


def stack(tables: Sequence[Sums]) -> Sums:
    """Put the entries of several tables into one, without adding them up."""
    if len(tables) == 1:
        return tables[0]
    if not all(table.is_loose for table in tables):
        tables = [table.expanded() for table in tables]
    cell_places, cells, cell_values = _joined([(t.cells, t.cell_values) for t in tables])
    unit_places, units, unit_values = _joined([(t.units, t.unit_values) for t in tables])
    return Sums(
        cells,
        units,
        _renumbered([table.cell for table in tables], cell_places),
        _renumbered([table.unit for table in tables], unit_places),
        {name: np.concatenate([t.values[name] for t in tables]) for name in tables[0].values},
        cell_values,
        unit_values,
    )


def _renumbered(codes: list[Ints], places: list[Ints]) -> Ints:
    ends = np.cumsum(list(map(len, codes)))
    joined = np.empty(ends[-1], np.int32)
    for old, new, part in zip(codes, places, np.split(joined, ends[:-1]), strict=True):
        take(new, old, part)
    return joined


def _joined(
    axes: Sequence[tuple[pl.DataFrame, dict[str, Floats]]],
) -> tuple[list[Ints], pl.DataFrame, dict[str, Floats]]:
    """Join lists of keys with their totals. The first one's keys keep their places."""
    codes, keys = factorize(pl.concat(keys for keys, _ in axes))
    totals = {
        name: total_by(codes, np.concatenate([values[name] for _, values in axes]), keys.height)
        for name in axes[0][1]
        # Sums that an earlier release stored lack the count of used clusters.
        if all(name in values for _, values in axes)
    }
    return np.split(codes, np.cumsum([keys.height for keys, _ in axes[:-1]])), keys, totals


def _named(rows: Floats, weight: Floats, ones: Floats, *squares: Floats) -> dict[str, Floats]:
    """Name the usual values. Where each row is a cluster, its squares come with them."""
    values = {"rows": rows, "weight": weight, "ones": ones}
    if squares:
        values |= {"clusters": rows, "yy": squares[0], "yz": np.zeros_like(rows), "zz": squares[1]}
    return values


class Accumulator:
    """Adds up the tables of one task, and hands on those that have grown large."""

    def __init__(self) -> None:
        self._held: list[Sums] = []
        self._loose: list[Sums] = []
        # The keys and totals of `_dense`, which is by value, unit, cell and outcome.
        self._axes: Sums | None = None
        self._dense = np.zeros((0, 0, 0, 0))
        # The pairs that a row may cost there. Fewer, once it is seen that batches bring new ones.
        self._spare = 4.0

    def add(self, table: Sums) -> Iterator[Sums]:
        """Take a table, and yield any that should be stored now."""
        n_pairs = table.cells.height * table.units.height
        room = min(MOST_PAIRS, max(self._spare * len(table), 1 << 16))
        if table.is_loose and 0 < n_pairs <= room:
            if not self._add_densely(table):
                self._spare = 0.25
                yield from self._hold(self._take_dense())
                self._add_densely(table)
        elif table.is_loose and len(table) > TABLE_VALUES // 96 and _hardly_repeats(table):
            self._loose.append(table)
            if sum(map(len, self._loose)) > TABLE_VALUES // 4:
                yield self._take_loose()
        else:
            yield from self._hold(table.added() if table.is_loose else table)

    def finish(self) -> Iterator[Sums]:
        """Yield what is left."""
        if self._loose:
            yield self._take_loose()
        if rest := [*self._held, *([self._take_dense()] if self._axes is not None else [])]:
            yield merge(rest) if rest[1:] else rest[0]

    def _hold(self, table: Sums) -> Iterator[Sums]:
        self._held.append(table)
        sizes = [max(len(t), t.units.height) * len(t.values) for t in self._held]
        if len(sizes) >= 64 or sum(sizes[1:]) >= TABLE_VALUES // 2:
            self._held = [merged := merge(self._held)]
            if max(len(merged), merged.units.height) * len(merged.values) > TABLE_VALUES // 2:
                yield self._held.pop()

    def _add_densely(self, table: Sums) -> bool:
        """Add loose rows to the array, unless it would grow too large."""
        tables = [table] if self._axes is None else [self._axes, table]
        cell_places, cells, cell_values = _joined([(t.cells, t.cell_values) for t in tables])
        unit_places, units, unit_values = _joined([(t.units, t.unit_values) for t in tables])
        if cells.height * units.height > MOST_PAIRS:
            return False
        none = np.zeros(0, np.int32)
        self._axes = Sums(cells, units, none, none, {}, cell_values, unit_values)
        shape = 2 if table.has_clusters else 3, units.height, cells.height, 2
        if shape != self._dense.shape:
            self._dense = np.pad(
                self._dense, [(0, n) for n in np.subtract(shape, self._dense.shape)]
            )
        places = table.cell, cell_places[-1], table.unit, unit_places[-1]
        planes, slot = self._dense.reshape(shape[0], -1), np.empty(len(table), np.uint32)
        _add_rows(table.values[SIGNED], *places, cells.height, slot, planes)
        return True

    def _take_loose(self) -> Sums:
        tables, self._loose = self._loose, []
        return stack(tables)

    def _take_dense(self) -> Sums:
        assert self._axes is not None
        rows = self._dense[0, ..., 0] + self._dense[0, ..., 1]
        unit, cell = (places.astype(np.int32) for places in np.nonzero(rows))
        (zeros, ones), *squares = (plane[unit, cell].T for plane in self._dense[1:])
        values = _named(
            rows[unit, cell], zeros + ones, ones, *(squares[0][::-1] if squares else ())
        )
        table = replace(self._axes, cell=cell, unit=unit, values=values)
        self._axes, self._dense = None, np.zeros((0, 0, 0, 0))
        return table


def _hardly_repeats(table: Sums) -> bool:
    """Whether adding up a loose table's rows would not halve it, judged by some of its clusters."""
    some = np.flatnonzero(table.unit & 63 == 0)
    pairs = refine(table.unit[some], table.units.height, table.cell[some].astype(np.int64))
    return table.has_clusters and 2 * len(pairs) > len(some)


@kernel("slot", "planes")
def _add_rows(
    signed: Floats,
    cell: Ints,
    cell_places: Ints,
    unit: Ints,
    unit_places: Ints,
    n_cells: int,
    slot: Ints,
    planes: Floats,
) -> None:
    """Each loop makes one scattered write, since a processor then overlaps ten times as many."""
    for i in range(len(signed)):
        pair = unit_places[np.uint32(unit[i])] * n_cells + cell_places[np.uint32(cell[i])]
        slot[i] = 2 * pair + (signed[i] > 0)
    for i in range(len(signed)):
        planes[0, slot[i]] += 1
    for i in range(len(signed)):
        planes[1, slot[i]] += abs(signed[i])
    for i in range(len(signed) if len(planes) > 2 else 0):
        planes[2, slot[i]] += signed[i] * signed[i]
