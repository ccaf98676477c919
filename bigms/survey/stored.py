"""Sums as Parquet files, from which any range of unit hashes can be read alone."""

import hashlib
import itertools
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet

from bigms.runtime.arrays import Floats, Ints
from bigms.runtime.errors import BigmsError
from bigms.runtime.hashing import Words, hash_rows
from bigms.runtime.keys import counting_sort, ranks, take
from bigms.runtime.storage import open_parquet, read_range, store_of
from bigms.runtime.text import first_line
from bigms.survey.sums import SIGNED, Sums

# The hashes are cut into this many slots, by their top bits.
SLOT_BITS = 10
N_SLOTS = 1 << SLOT_BITS
_TABLES, FINGERPRINTS = ("cells", "groups", "entries"), "fingerprints"
_GROUP_ROWS = 1 << 15
_TOTAL = "total_"
_OWN_NAME = b"bigms.name"


class DamagedSums(BigmsError):
    """Stored sums that cannot be read back."""

    stem: str


@dataclass(frozen=True)
class Slice:
    """The units and entries of some consecutive slots."""

    stem: str
    units: tuple[int, int]
    entries: tuple[int, int]
    marks: Mapping[str, str] = field(default_factory=dict)

    def read(self) -> Sums:
        """Read these units' sums back, and raise DamagedSums if the tables do not agree."""
        with _reading_back(self.stem):
            cells, cell_values = _keys_and_totals(self._read("cells", (0, 2**62)))
            units, unit_values = _keys_and_totals(self._read("groups", self.units))
            entries = self._read("entries", self.entries)
            if not self._fit_together(cells.height, cell_values, unit_values, entries):
                raise ValueError("their tables do not fit together")
        if self.units[0]:
            # The cells' totals count once: in the slice that has the first unit.
            cell_values = {name: np.zeros_like(totals) for name, totals in cell_values.items()}
        unit = np.repeat(np.arange(units.height, dtype=np.int32), unit_values.pop("entries"))
        values = {n: entries[n].to_numpy().astype(float, copy=False) for n in entries.columns[1:]}
        cell = entries["cell"].to_numpy()
        return Sums(cells, units, cell, unit, values, cell_values, unit_values)

    def read_units(self) -> pl.DataFrame:
        """Read only the units' keys."""
        with _reading_back(self.stem):
            return _keys_and_totals(self._read("groups", self.units))[0]

    def _read(self, table: str, rows: tuple[int, int]) -> pl.DataFrame:
        return _read(self.stem, table, self.marks[table] if self.marks else None, rows)

    def _fit_together(
        self,
        n_cells: int,
        cell_values: dict[str, Any],
        unit_values: dict[str, Any],
        entries: pl.DataFrame,
    ) -> bool:
        """Check the tables' shapes, which is all that a record with no marks allows."""
        names, counts = entries.columns, unit_values.get("entries")
        is_a_scans = names[1:] == [SIGNED] or {"rows", "weight", "ones"} <= set(names)
        return bool(
            names[:1] == ["cell"]
            and (self.marks or (is_a_scans and "row_squares" in cell_values))
            and entries["cell"].dtype.is_integer()
            and all(values.dtype.is_numeric() and not values.has_nulls() for values in entries)
            and counts is not None
            and counts.dtype.kind == "i"
            and len(counts) == self.units[1] - self.units[0]
            and counts.sum() == entries.height == self.entries[1] - self.entries[0]
            and entries["cell"].to_numpy().max(initial=-1) < n_cells
            and entries["cell"].to_numpy().min(initial=0) >= 0
        )


@dataclass(frozen=True)
class Stored:
    """Where one table of sums is. Its files are named by `stem`, and call the units "groups"."""

    stem: str
    unit_edges: list[int]
    entry_edges: list[int]
    """Where each slot starts, and where the last one ends."""
    marks: Mapping[str, str] = field(default_factory=dict)
    """By table, what tells its file from any other. Early records have none."""

    @property
    def size(self) -> int:
        """The number of its units and entries together."""
        return self.unit_edges[-1] + self.entry_edges[-1]

    @property
    def files(self) -> list[str]:
        """The paths of its files."""
        return [f"{self.stem}.{table}.parquet" for table in _TABLES]

    def slots(self, first: int, stop: int) -> Slice | None:
        """Select the units in a range of slots; None if there are none."""
        units = (self.unit_edges[first], self.unit_edges[stop])
        entries = (self.entry_edges[first], self.entry_edges[stop])
        return Slice(self.stem, units, entries, self.marks) if units[0] < units[1] else None

    def is_readable(self) -> bool:
        """Whether all of it can be read back intact."""
        try:
            Slice(self.stem, (0, self.unit_edges[-1]), (0, self.entry_edges[-1]), self.marks).read()
        except DamagedSums:
            return False
        return True


@dataclass(frozen=True)
class StoredFrame:
    """Where a frame is, of which some ranges of rows can be read alone."""

    stem: str
    name: str
    edges: list[int]
    mark: str

    @classmethod
    def store(cls, frame: pl.DataFrame, stem: str, name: str) -> "StoredFrame":
        """Write a frame. Fingerprints must be sorted, and get a range for each slot."""
        is_hashes, edges = name == FINGERPRINTS, np.array([0, len(frame)])
        edges = _slot_edges(frame["hash"].to_numpy()) if is_hashes else edges
        content = _without_nulls(frame) if is_hashes else frame.to_arrow()
        return cls(stem, name, edges.tolist(), _write(stem, name, content, edges))

    @property
    def files(self) -> list[str]:
        """The path of its file, as a list."""
        return [f"{self.stem}.{self.name}.parquet"]

    def read(self, first: int = 0, stop: int = -1) -> pl.DataFrame:
        """Read the rows of some consecutive ranges, or all of them."""
        with _reading_back(self.stem):
            return _read(self.stem, self.name, self.mark, (self.edges[first], self.edges[stop]))

    def is_readable(self) -> bool:
        """Whether all of it can be read back intact."""
        try:
            self.read()
        except DamagedSums:
            return False
        return True


@contextmanager
def _reading_back(stem: str) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError, pa.ArrowException, pl.exceptions.PolarsError) as error:
        damage = DamagedSums(f"The stored sums {stem} cannot be read back: {first_line(error)}.")
        damage.stem = stem
        raise damage from None


def _read(stem: str, table: str, mark: str | None, rows: tuple[int, int]) -> pl.DataFrame:
    with open_parquet(f"{stem}.{table}.parquet", page_checksum_verification=True) as file:
        footer = file.metadata
        if _is_rewritten(footer) or (mark and mark != _mark(footer)):
            raise ValueError(f"the table of {table} is not the one that was written")
        batches = list(read_range(file, *rows))
        return pl.DataFrame(pa.Table.from_batches(batches, file.schema_arrow))


def _slot_edges(hashes: Words) -> Ints:
    """Where each slot starts among sorted hashes, and where the last one ends."""
    firsts = np.arange(N_SLOTS, dtype=np.uint64) << np.uint64(64 - SLOT_BITS)
    return np.append(hashes.searchsorted(firsts), len(hashes))


def _without_nulls(frame: pl.DataFrame) -> pa.Table:
    # Through Polars, since PyArrow's own conversion imports pandas.
    content = frame.to_arrow()
    # Declaring that there are no nulls spares the work of encoding them.
    schema = pa.schema(column.with_nullable(False) for column in content.schema)
    return pa.Table.from_arrays(content.columns, schema=schema)


def store_sums(table: Sums, stem: str) -> Stored:
    """Write a table with its units in the order of their hashes, and its entries in theirs."""
    hashes = hash_rows(table.units.get_columns())
    in_order = np.argsort(hashes)
    order, starts = counting_sort(take(ranks(in_order), table.unit), len(hashes))
    unit_edges = _slot_edges(hashes[in_order])
    entry_edges = starts[unit_edges]
    entries: dict[str, Floats | Ints] = {"cell": take(table.cell, order)}
    entries |= {name: take(values, order) for name, values in table.values.items()}
    if "rows" in entries and entries["rows"].max(initial=0) < 2**31:
        entries["rows"] = entries["rows"].astype(np.int32)
    cells = _with_totals(table.cells, table.cell_values)
    by_unit = {name: values[in_order] for name, values in table.unit_values.items()}
    units = _with_totals(table.units[in_order], {"entries": np.diff(starts), **by_unit})
    content = _without_nulls(pl.DataFrame(entries))
    marks = {
        "cells": _write(stem, "cells", cells, np.array([0, len(cells)])),
        "groups": _write(stem, "groups", units, unit_edges),
        "entries": _write(stem, "entries", content, entry_edges),
    }
    return Stored(stem, unit_edges.tolist(), entry_edges.tolist(), marks)


def _with_totals(keys: pl.DataFrame, totals: Mapping[str, Floats | Ints]) -> pa.Table:
    return keys.hstack([pl.Series(_TOTAL + name, v) for name, v in totals.items()]).to_arrow()


def _keys_and_totals(table: pl.DataFrame) -> tuple[pl.DataFrame, dict[str, Any]]:
    keys = [values for values in table if not values.name.startswith(_TOTAL)]
    totals = {v.name.removeprefix(_TOTAL): v.to_numpy() for v in table.get_columns()[len(keys) :]}
    return pl.DataFrame(keys), totals


def _write(stem: str, table: str, content: pa.Table, edges: Ints) -> str:
    """Write a table, and return its mark."""
    # Row groups end where a power of two of slots does, as the ranges that get read do.
    n_row_groups = min(1 << (len(content) // _GROUP_ROWS).bit_length(), len(edges) - 1)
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
            write_batch_size=_GROUP_ROWS,
        ) as writer,
    ):
        for start, stop in itertools.pairwise(
            np.unique(edges[:: (len(edges) - 1) // n_row_groups])
        ):
            writer.write_table(content[start:stop])
        writer.add_key_value_metadata({_OWN_NAME: os.path.basename(path)})
    # Not through metadata_collector, which hides a full disk behind an error of its own.
    return _mark(writer.writer.metadata)


def _mark(footer: pyarrow.parquet.FileMetaData) -> str:
    """Sum up a file's own name and its shape. The pages' checksums vouch for the values."""
    columns = [(column.path, column.physical_type) for column in footer.schema]
    shape = ((footer.metadata or {}).get(_OWN_NAME), footer.num_rows, columns)
    return hashlib.sha256(ascii(shape).encode()).hexdigest()[:16]


def _is_rewritten(footer: pyarrow.parquet.FileMetaData) -> bool:
    """Whether another program wrote the file. They add statistics, which `_write` leaves out."""
    return bool(footer.num_rows and footer.row_group(0).column(0).is_stats_set)
