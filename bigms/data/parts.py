"""One file of a source: its columns, how it splits into pieces, and how a piece is read."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import polars as pl
import pyarrow as pa

from bigms.data import csv
from bigms.data.files import File
from bigms.data.types import column
from bigms.errors import InputError
from bigms.storage import is_remote
from bigms.storage.parquet import open_parquet, read_range, row_group_sizes
from bigms.text import first_line


@dataclass(frozen=True)
class Part:
    file: File
    stored: dict[str, pl.DataType]
    # A CSV file has one group, once its rows have been counted.
    row_groups: tuple[int, ...] = ()
    dialect: csv.Dialect | None = None

    @property
    def n_rows(self) -> int:
        return sum(self.row_groups)

    def whole(self) -> "Piece":
        return Piece(self, 0, self.n_rows)

    def split(self, most_rows: int, csv_ways: int = 1) -> Iterator["Piece"]:
        """Pieces that follow the row groups. CSV splits sparingly: a piece parses from line 1."""
        if self.dialect:
            most_rows = max(most_rows, math.ceil(self.n_rows / csv_ways))
        start = length = 0
        for rows in self.row_groups:
            # From remote storage, part of a row group costs as much to fetch as all of it.
            ways = 1 if is_remote(self.file.path) else math.ceil(rows / most_rows)
            for way in range(ways):
                size = (rows + way) // ways
                if length and length + size > most_rows:
                    yield Piece(self, start, length)
                    start, length = start + length, 0
                length += size
        if length:
            yield Piece(self, start, length)


@dataclass(frozen=True)
class Piece:
    """A range of rows in one file."""

    part: Part
    start: int
    n_rows: int

    def read(self, names: Sequence[str], batch_rows: int) -> Iterator[pl.LazyFrame]:
        """The stored values of the named columns, in batches of at most `batch_rows`."""
        columns = [column(name) for name in names] or [pl.repeat(None, pl.len())]
        path, stop = self.part.file.path, self.start + self.n_rows
        self.part.file.require_visible()
        if self.part.dialect is None:
            for rows in _parquet_rows(path, names, self.start, stop, batch_rows):
                yield rows.select(columns)
            return
        seen = 0
        for text in csv.read_text(path, self.part.dialect):
            wanted = text[max(self.start - seen, 0) : stop - seen]
            for batch in wanted.iter_slices(batch_rows):
                yield batch.lazy().select(columns)
            seen += text.height
            if seen >= stop:
                return


def open_part(file: File) -> Part:
    if file.format == "csv":
        dialect = csv.sniff(file.path)
        return Part(file, dict.fromkeys(dialect.names, pl.String()), dialect=dialect)
    with _whole_parquet(file.path), open_parquet(file.path) as parquet:
        if is_remote(file.path):
            schema = pl.DataFrame(parquet.schema_arrow.empty_table()).schema
        else:
            schema = _scan_parquet(file.path).collect_schema()
        return Part(file, dict(schema), tuple(row_group_sizes(parquet)))


def _parquet_rows(
    path: str, names: Sequence[str], start: int, stop: int, batch_rows: int
) -> Iterator[pl.LazyFrame]:
    if not is_remote(path):
        for first in range(start, stop, batch_rows):
            yield _scan_parquet(path).slice(first, min(batch_rows, stop - first))
        return
    # Polars's own S3 client would be a second one to configure, with its own rules for keys.
    with _whole_parquet(path), open_parquet(path) as parquet:
        for batch in read_range(parquet, start, stop, names or None, batch_rows):
            yield pl.DataFrame(batch).lazy()


def _scan_parquet(path: str) -> pl.LazyFrame:
    return pl.scan_parquet(path, glob=False, hive_partitioning=False)


@contextmanager
def _whole_parquet(path: str) -> Iterator[None]:
    try:
        yield
    except (FileNotFoundError, PermissionError) as error:
        raise InputError(f"Cannot read {path}: {first_line(error)}.") from None
    except (OSError, pa.ArrowException, pl.exceptions.PolarsError) as error:
        raise InputError(
            f"{path} is not a whole Parquet file: {first_line(error)}. Replace or remove it."
        ) from None
