"""Adds batch after batch of rows into one array, which has a slot for every (cell, group) pair."""

import numpy as np
import polars as pl

from bigms.aggregate.keys import factorize
from bigms.aggregate.rows import CodedRows
from bigms.aggregate.sums import Sums, add_up
from bigms.arrays import Floats, Ints

MOST_PAIRS = 1 << 22


class _Axis:
    """The cells or the groups seen so far, with their totals. A key keeps its position."""

    def __init__(self, keys: pl.DataFrame) -> None:
        self.keys = keys
        self.totals: dict[str, Floats] = {}

    def extended(self, keys: pl.DataFrame) -> tuple[pl.DataFrame, Ints | None]:
        """All keys, and where these are among them; None if in the same places."""
        if keys.equals(self.keys):
            return keys, None
        codes, distinct = factorize(pl.concat([self.keys, keys]))
        old, new = np.split(codes, [self.keys.height])
        position = np.full(distinct.height, -1)
        position[old] = np.arange(len(old))
        unseen = np.flatnonzero(position[new] < 0)
        position[new[unseen]] = len(old) + np.arange(len(unseen))
        return pl.concat([self.keys, keys[unseen]]), position[new]

    def add(self, keys: pl.DataFrame, places: Ints | None, totals: dict[str, Floats]) -> None:
        self.keys = keys
        for name, values in totals.items():
            held = self.totals.get(name, values[:0])
            self.totals[name] = np.append(held, np.zeros(keys.height - len(held)))
            self.totals[name][slice(None) if places is None else places] += values


class DenseSums:
    def __init__(self, first: CodedRows) -> None:
        self._cells, self._groups = _Axis(first.cells), _Axis(first.groups)
        self._clustered = first.clustered
        # By group, cell and outcome: the rows, their weights and, without clusters, the squares.
        names = ["weight"] if first.clustered else ["weight", "squares"]
        self._arrays: dict[str, np.ndarray] = {name: np.zeros((0, 0, 2)) for name in names}
        self._arrays["rows"] = np.zeros((0, 0, 1))
        self.add(first)

    def add(self, rows: CodedRows) -> bool:
        """False, with nothing added, if the array would grow too large."""
        cells, cell_places = self._cells.extended(rows.cells)
        groups, group_places = self._groups.extended(rows.groups)
        if cells.height * groups.height > max(MOST_PAIRS, rows.n_pairs):
            return False
        self._cells.add(cells, cell_places, rows.cell_values)
        self._groups.add(groups, group_places, rows.group_values)
        for name, array in self._arrays.items():
            more = (groups.height - array.shape[0], cells.height - array.shape[1], 0)
            if any(more):
                self._arrays[name] = np.pad(array, [(0, extra) for extra in more])

        if group_places is None:
            slot = rows.group * cells.height
        else:
            slot = (group_places * cells.height).take(rows.group)
        slot += rows.cell if cell_places is None else cell_places.take(rows.cell)
        self._count("rows", slot, None)
        slot += slot
        slot += rows.outcome
        self._count("weight", slot, rows.weight)
        if not self._clustered:
            self._count("squares", slot, rows.weight * rows.weight)
        return True

    def _count(self, name: str, slot: Ints, values: Floats | None) -> None:
        totals = self._arrays[name].reshape(-1)
        totals += np.bincount(slot, values, len(totals))

    def table(self) -> Sums:
        group, cell = np.nonzero(self._arrays["rows"][..., 0])
        found = {name: array[group, cell].T for name, array in self._arrays.items()}
        (rows,), (zeros, ones) = found["rows"], found["weight"]
        values = {"rows": rows, "weight": zeros + ones, "ones": ones}
        if not self._clustered:
            zz, yy = found["squares"]
            values |= {"clusters": rows, "yy": yy, "yz": np.zeros_like(yy), "zz": zz}
        cells, groups = self._cells, self._groups
        return add_up(
            cells.keys, groups.keys, cell, group, values.items(), cells.totals, groups.totals
        )
