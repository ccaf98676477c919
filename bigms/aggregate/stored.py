"""Sums as Parquet files, from which any range of group hashes can be read alone."""

from dataclasses import dataclass

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet

from bigms.aggregate.sums import Sums
from bigms.errors import BigmsError
from bigms.hashing import hash_rows
from bigms.storage import store_of
from bigms.storage.parquet import open_parquet, read_range

# The hashes are cut into this many slots, by their top bits.
SLOT_BITS = 10
N_SLOTS = 1 << SLOT_BITS
_TABLES = ("cells", "groups", "entries")
_GROUP_ROWS = 1 << 15
_TOTAL = "total_"


class DamagedSums(BigmsError):
    def __str__(self) -> str:
        return f"The stored sums {self.args[0]} cannot be read back: {self.args[1]}"


@dataclass(frozen=True)
class Slice:
    """The groups and entries of some consecutive slots."""

    stem: str
    groups: tuple[int, int]
    entries: tuple[int, int]

    def read(self) -> Sums:
        try:
            cells = _read(self.stem, "cells", (0, 2**62))
            groups = _read(self.stem, "groups", self.groups)
            entries = _read(self.stem, "entries", self.entries)
        except (OSError, pa.ArrowException) as error:
            raise DamagedSums(self.stem, str(error)) from None
        totals = [name for name in groups.column_names if name.startswith(_TOTAL)]
        lengths = groups["n_entries"].to_numpy()
        return Sums(
            pl.DataFrame(cells),
            pl.DataFrame(groups.drop_columns([*totals, "n_entries"])),
            entries["cell"].to_numpy(),
            np.repeat(np.arange(len(groups), dtype=np.int32), lengths),
            {name: entries[name].to_numpy() for name in entries.column_names[1:]},
            {name.removeprefix(_TOTAL): groups[name].to_numpy() for name in totals},
        )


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


def files_of(stem: str) -> list[str]:
    return [f"{stem}.{table}.parquet" for table in _TABLES]


def store_sums(table: Sums, stem: str) -> Stored:
    slot = hash_rows(table.groups.get_columns()) >> np.uint64(64 - SLOT_BITS)
    group_edges = np.searchsorted(slot, np.arange(N_SLOTS + 1, dtype=np.uint64))
    starts = np.searchsorted(table.group, np.arange(len(slot) + 1, dtype=table.group.dtype))
    groups = table.groups.with_columns(
        pl.Series("n_entries", np.diff(starts)),
        *(pl.Series(_TOTAL + name, totals) for name, totals in table.group_values.items()),
    )
    entries = {"cell": table.cell, **table.values}
    # Declaring that there are no nulls spares the work of encoding them.
    schema = pa.schema(pa.field(n, pa.from_numpy_dtype(v.dtype), False) for n, v in entries.items())
    contents = (table.cells.to_arrow(), groups.to_arrow(), pa.table(entries, schema))
    for path, content in zip(files_of(stem), contents, strict=True):
        with store_of(path).writing(path) as stream:
            pyarrow.parquet.write_table(
                content,
                stream,
                row_group_size=_GROUP_ROWS,
                compression="none",
                use_dictionary=False,
                write_statistics=False,
                write_page_checksum=True,
            )
    return Stored(stem, group_edges.tolist(), starts[group_edges].tolist())


def _read(stem: str, table: str, rows: tuple[int, int]) -> pa.Table:
    with open_parquet(f"{stem}.{table}.parquet", page_checksum_verification=True) as file:
        return pa.Table.from_batches(list(read_range(file, *rows)), file.schema_arrow)
