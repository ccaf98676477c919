"""Reads Parquet files, with Polars where it can and otherwise with Arrow."""

import re
import zlib
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import polars as pl
import pyarrow as pa
from pyarrow.parquet import FileMetaData, ParquetReader

from bigms.runtime.errors import InputError
from bigms.runtime.storage import (
    is_remote,
    open_for_arrow,
    open_parquet,
    read_range,
)
from bigms.runtime.text import first_line
from bigms.sources.arrow import as_frame, codebook_of, period_of, suits_polars
from bigms.sources.codebook import Codebook
from bigms.sources.signatures import unreadable

# Polars numbers a file's rows with 32 bits.
MOST_ROWS = 2**32 - 1
# The first page's header has three integers, and a fourth if it has a checksum.
_CHECKSUM = re.compile(rb"PAR1(\x15[\x80-\xff]*[\x00-\x7f]){3}\x15")
_START_BYTES = 1 << 13
# In nanoseconds, Spark's timestamps would end in the year 2262.
_OPTIONS = {"coerce_int96_timestamp_unit": "us"}
# Polars lacks these for values of a fixed length, such as decimals.
_RARE_ENCODINGS = {"DELTA_BYTE_ARRAY", "BYTE_STREAM_SPLIT"}
# The files of a source mostly share one schema, which is slow to convert.
_LATEST: deque[tuple[object, "Layout"]] = deque(maxlen=4)


class Layout(NamedTuple):
    """What a Parquet file's footer says."""

    schema: dict[str, pl.DataType]
    by_arrow: frozenset[str]
    """The columns that Polars cannot read: all, if it cannot open the file."""
    row_groups: tuple[int, ...] = ()
    blanks: frozenset[str] = frozenset()
    """The text columns that may hold blank text."""
    codebook: Codebook = Codebook()
    checksum: int = 0
    """A checksum of the file's start."""


def read_layout(path: str) -> Layout:
    """Read a Parquet file's footer, and decide whether Polars or PyArrow reads its rows."""
    with _readable(path), open_for_arrow(path) as stream:
        # ParquetFile would index every column's path, which takes as long as the footer.
        parquet = ParquetReader()
        parquet.open(stream, **_OPTIONS)
        footer = parquet.metadata
        groups = tuple(footer.row_group(i).num_rows for i in range(footer.num_row_groups))
        # Polars verifies no checksums, and its S3 client would be a second one to configure.
        stream.seek(0)
        start = stream.read(_START_BYTES)
        by_arrow = is_remote(path) or bool(_CHECKSUM.match(start))
        layout = _with_chunks(_layout_without_rows(parquet, path, by_arrow), footer)
        if layout.by_arrow:
            layout = layout._replace(codebook=codebook_of(path, parquet.schema_arrow))
    if sum(groups) > MOST_ROWS and not by_arrow:
        raise InputError(
            f"{path} has {sum(groups):,} rows, and the limit for one file is {MOST_ROWS:,}.",
            "Split it into several files, and name their folder.",
        )
    return layout._replace(row_groups=groups, checksum=zlib.crc32(start))


def _layout_without_rows(parquet: ParquetReader, path: str, by_arrow: bool) -> Layout:
    footer = parquet.metadata
    shape = footer.schema, (footer.metadata or {}).get(b"ARROW:schema"), footer.created_by, by_arrow
    for known, layout in tuple(_LATEST):
        if known == shape:
            return layout
    fields, leaves = parquet.schema_arrow, list(footer.schema)
    if by_arrow or not suits_polars(fields) or any(c.converted_type == "INTERVAL" for c in leaves):
        schema, odd = {}, set(fields.names)
    else:
        schema = dict(scan(path).collect_schema())
        odd = {field.name for field in fields if period_of(field)}
        odd |= {leaf.path for leaf in leaves if leaf.physical_type == "INT96"} & schema.keys()
    if odd:
        empty = [pa.nulls(0, field.type) for field in fields]
        kinds = as_frame(pa.table(empty, schema=fields)).schema
        schema |= {name: kind for name, kind in kinds.items() if name in odd}
    layout = Layout(schema, frozenset(odd))
    _LATEST.appendleft((shape, layout))
    return layout


def _with_chunks(layout: Layout, footer: FileMetaData) -> Layout:
    """Add what only the row groups say: which text may be blank, and how decimals are encoded."""
    kinds = (pl.String, pl.Categorical, pl.Enum, pl.Decimal)
    if not (names := {name for name, kind in layout.schema.items() if isinstance(kind, kinds)}):
        return layout
    places = [(i, leaf.path) for i, leaf in enumerate(footer.schema) if leaf.path in names]
    blanks, rare = set(), set()
    for group in map(footer.row_group, range(footer.num_row_groups)):
        for place, name in places:
            chunk = group.column(place)
            if layout.schema[name] == pl.Decimal:
                rare.update([name] if _RARE_ENCODINGS.intersection(chunk.encodings) else [])
            elif chunk.physical_type == "BYTE_ARRAY" and not (
                (found := chunk.statistics) and found.has_min_max and found.min_raw >= b"!"
            ):
                blanks.add(name)
    return layout._replace(by_arrow=layout.by_arrow | rare, blanks=frozenset(blanks))


def first_values(path: str, name: str) -> pa.Array:
    """Read the start of a column."""
    with _readable(path), open_parquet(path) as parquet:
        return next(parquet.iter_batches(1, columns=[name])).column(0)


def read_rows(
    path: str, by_arrow: bool, names: Sequence[str], start: int, stop: int, batch_rows: int
) -> Iterator[pl.LazyFrame]:
    """Yield the rows from start to stop in batches, with at least the named columns."""
    if not by_arrow:
        for first in range(start, stop, batch_rows):
            yield scan(path).slice(first, min(batch_rows, stop - first))
        return
    with (
        _readable(path),
        open_parquet(path, page_checksum_verification=True, **_OPTIONS) as parquet,
    ):
        for batch in read_range(parquet, start, stop, names or None, batch_rows):
            yield as_frame(batch).lazy()


def scan(path: str | list[str]) -> pl.LazyFrame:
    """Scan Parquet files with Polars, taking their paths literally."""
    return pl.scan_parquet(path, glob=False, hive_partitioning=False)


@contextmanager
def _readable(path: str) -> Iterator[None]:
    try:
        yield
    except (FileNotFoundError, PermissionError) as error:
        raise InputError(f"Cannot read {path}: {first_line(error)}.") from None
    except (OSError, pa.ArrowException, pl.exceptions.PolarsError) as error:
        if "checksum verification failed" in str(error):
            raise InputError(
                f"{path} is damaged: a page does not match its checksum.", "Replace or remove it."
            ) from None
        raise unreadable(path, "parquet", first_line(error)) from None
