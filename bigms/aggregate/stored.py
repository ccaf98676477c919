"""Sums as Parquet files, from which any range of group hashes can be read alone."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet

from bigms.aggregate.sums import Sums
from bigms.arrays import Floats, Ints
from bigms.errors import BigmsError
from bigms.hashing import hash_rows
from bigms.storage import store_of
from bigms.storage.parquet import open_parquet, read_range
from bigms.text import first_line

# The hashes are cut into this many slots, by their top bits.
SLOT_BITS = 10
N_SLOTS = 1 << SLOT_BITS
_TABLES = ("cells", "groups", "entries")
_GROUP_ROWS = 1 << 15
_TOTAL = "total_"


class DamagedSums(BigmsError):
    def __str__(self) -> str:
        return f"The stored sums {self.args[0]} cannot be read back: {self.args[1]}."


@dataclass(frozen=True)
class Slice:
    """The groups and entries of some consecutive slots."""

    stem: str
    groups: tuple[int, int]
    entries: tuple[int, int]

    def read(self) -> Sums:
        try:
            cells, cell_values = _keys_and_totals(_read(self.stem, "cells", (0, 2**62)))
            groups, group_values = _keys_and_totals(_read(self.stem, "groups", self.groups))
            entries = _read(self.stem, "entries", self.entries)
        except (OSError, pa.ArrowException) as error:
            raise DamagedSums(self.stem, first_line(error)) from None
        if self.groups[0]:
            # The cells' totals count once: in the slice that has the first group.
            cell_values = {name: np.zeros_like(totals) for name, totals in cell_values.items()}
        group = np.repeat(np.arange(groups.height, dtype=np.int32), group_values.pop("entries"))
        values = {n: entries[n].to_numpy().astype(float, copy=False) for n in entries.columns[1:]}
        cell = entries["cell"].to_numpy()
        return Sums(cells, groups, cell, group, values, cell_values, group_values)


@dataclass(frozen=True)
class Stored:
    stem: str
    group_edges: list[int]
    entry_edges: list[int]
    """Where each slot starts, and where the last one ends."""

    @property
    def size(self) -> int:
        return self.group_edges[-1] + self.entry_edges[-1]

    def slots(self, first: int, stop: int) -> Slice | None:
        groups = (self.group_edges[first], self.group_edges[stop])
        entries = (self.entry_edges[first], self.entry_edges[stop])
        return Slice(self.stem, groups, entries) if groups[0] < groups[1] else None

    def is_readable(self) -> bool:
        try:
            Slice(self.stem, (0, self.group_edges[-1]), (0, self.entry_edges[-1])).read()
        except DamagedSums:
            return False
        return True


def files_of(stem: str) -> list[str]:
    return [f"{stem}.{table}.parquet" for table in _TABLES]


def store_sums(table: Sums, stem: str) -> Stored:
    slot = hash_rows(table.groups.get_columns()) >> np.uint64(64 - SLOT_BITS)
    group_edges = np.searchsorted(slot, np.arange(N_SLOTS + 1, dtype=np.uint64))
    starts = np.searchsorted(table.group, np.arange(len(slot) + 1, dtype=table.group.dtype))
    entry_edges = starts[group_edges]
    entries: dict[str, Floats | Ints] = {"cell": table.cell, **table.values}
    if not table.is_loose and entries["rows"].max(initial=0) < 2**31:
        entries["rows"] = entries["rows"].astype(np.int32)
    # Through Polars, since PyArrow's own conversion imports pandas.
    content = pl.DataFrame(entries).to_arrow()
    # Declaring that there are no nulls spares the work of encoding them.
    schema = pa.schema(field.with_nullable(False) for field in content.schema)
    cells = _with_totals(table.cells, table.cell_values)
    groups = _with_totals(table.groups, {"entries": np.diff(starts), **table.group_values})
    _write(stem, "cells", cells, np.array([0, len(cells)]))
    _write(stem, "groups", groups, group_edges)
    _write(stem, "entries", pa.Table.from_arrays(content.columns, schema=schema), entry_edges)
    return Stored(stem, group_edges.tolist(), entry_edges.tolist())


def _with_totals(keys: pl.DataFrame, totals: Mapping[str, Floats | Ints]) -> pa.Table:
    return keys.hstack([pl.Series(_TOTAL + name, v) for name, v in totals.items()]).to_arrow()


def _keys_and_totals(table: pl.DataFrame) -> tuple[pl.DataFrame, dict[str, Any]]:
    keys = [values for values in table if not values.name.startswith(_TOTAL)]
    totals = {v.name.removeprefix(_TOTAL): v.to_numpy() for v in table.get_columns()[len(keys) :]}
    return pl.DataFrame(keys), totals


def _write(stem: str, table: str, content: pa.Table, edges: Ints) -> None:
    """Row groups end where a power of two of slots does, as the ranges that get read do."""
    n_groups = min(1 << (len(content) // _GROUP_ROWS).bit_length(), len(edges) - 1)
    path = f"{stem}.{table}.parquet"
    with (
        store_of(path).writing(path) as stream,
        pyarrow.parquet.ParquetWriter(
            stream,
            content.schema,
            compression="none",
            use_dictionary=False,
            write_statistics=False,
            write_page_checksum=True,
        ) as writer,
    ):
        for start, stop in itertools.pairwise(np.unique(edges[:: (len(edges) - 1) // n_groups])):
            writer.write_table(content[start:stop])


def _read(stem: str, table: str, rows: tuple[int, int]) -> pl.DataFrame:
    with open_parquet(f"{stem}.{table}.parquet", page_checksum_verification=True) as file:
        return pl.DataFrame(pa.Table.from_batches(list(read_range(file, *rows)), file.schema_arrow))
