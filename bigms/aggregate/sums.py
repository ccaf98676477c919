"""The one mergeable table behind every level of aggregation."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from bigms.aggregate.keys import factorize, fits_densely
from bigms.arrays import Floats, Ints


@dataclass(frozen=True)
class Sums:
    """Sums by (cell, group), where a group is a cluster, a stratum or the whole survey.

    Entry i is for the cell in row `cell[i]` of `cells` and the group in row `group[i]` of
    `groups`. A group with no used row has no entry, but stays in `groups` and `group_values`.
    """

    cells: pl.DataFrame
    groups: pl.DataFrame
    cell: Ints
    group: Ints
    values: dict[str, Floats]
    group_values: dict[str, Floats]

    def __len__(self) -> int:
        return len(self.cell)

    def __sizeof__(self) -> int:
        """Dask decides when to spill from this."""
        arrays = [self.cell, self.group, *self.values.values(), *self.group_values.values()]
        keys = self.cells.estimated_size() + self.groups.estimated_size()
        return int(keys) + sum(array.nbytes for array in arrays)


def add_up(
    cells: pl.DataFrame,
    groups: pl.DataFrame,
    cell: Ints,
    group: Ints,
    values: Iterable[tuple[str, Floats | None]],
    group_values: Mapping[str, Floats],
) -> Sums:
    """Sum the values of items with the same cell and group. None stands for a value of 1.

    `values` may be a generator, so that only one long array exists at a time.
    """
    n_cells = max(cells.height, 1)
    n_slots = n_cells * groups.height
    key: Ints = group.astype(np.int64)
    key *= n_cells
    key += cell
    if fits_densely(n_slots, len(key)):
        counts = total_by(key, None, n_slots)
        kept = np.flatnonzero(counts)
        sums = {
            name: (counts if v is None else total_by(key, v, n_slots)).take(kept)
            for name, v in values
        }
    else:
        order, key = _sort(key, n_slots)
        is_first = np.ones(len(key), bool)
        np.not_equal(key[1:], key[:-1], out=is_first[1:])
        kept, entry = key[is_first], np.cumsum(is_first) - 1
        sums = {
            name: total_by(entry, None if v is None else v.take(order), len(kept))
            for name, v in values
        }
    kept_group = kept // n_cells
    kept_cell = (kept - kept_group * n_cells).astype(np.int32)
    return Sums(cells, groups, kept_cell, kept_group.astype(np.int32), sums, dict(group_values))


def total_by(codes: Ints, values: Floats | None, size: int) -> Floats:
    return np.bincount(codes, values, size).astype(np.float64, copy=False)


def _sort(key: Ints, n_slots: int) -> tuple[Ints, Ints]:
    """A stable order of the keys, and the keys in that order."""
    index_bits = len(key).bit_length()
    if n_slots.bit_length() + index_bits > 63:
        order = np.argsort(key, kind="stable")
        return order, key[order]
    # NumPy sorts plain integers several times faster than it finds their order.
    packed = key << index_bits
    packed |= np.arange(len(key))
    packed.sort()
    return packed & ((1 << index_bits) - 1), packed >> index_bits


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
        {
            name: total_by(
                group_codes, np.concatenate([t.group_values[name] for t in tables]), groups.height
            )
            for name in tables[0].group_values
        },
    )


def split(table: Sums, n_buckets: int) -> list[Sums]:
    """Tables with disjoint groups. A group goes to the same bucket from every table."""
    if n_buckets == 1:
        return [table]
    bucket = (table.groups.hash_rows().to_numpy() % n_buckets).astype(np.uint16)
    group_sets = _positions_by_bucket(bucket, n_buckets)
    entry_sets = _positions_by_bucket(bucket.take(table.group), n_buckets)
    renumbered = np.empty(len(bucket), np.int32)
    for groups in group_sets:
        renumbered[groups] = np.arange(len(groups))
    return [
        Sums(
            table.cells,
            table.groups[groups],
            table.cell.take(entries),
            renumbered.take(table.group.take(entries)),
            {name: values.take(entries) for name, values in table.values.items()},
            {name: values.take(groups) for name, values in table.group_values.items()},
        )
        for groups, entries in zip(group_sets, entry_sets, strict=True)
    ]


def _positions_by_bucket(bucket: Ints, n_buckets: int) -> list[Ints]:
    order = np.argsort(bucket, kind="stable")
    return list(np.split(order, np.searchsorted(bucket.take(order), np.arange(1, n_buckets))))
