"""Reads Parquet files, with Polars where it can and otherwise with Arrow."""

import re
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import polars as pl
import pyarrow as pa
from pyarrow.parquet import ParquetReader

from bigms.runtime.errors import InputError
from bigms.runtime.storage import (
    is_remote,
    open_for_arrow,
    open_parquet,
    read_range,
)
from bigms.runtime.text import first_line
from bigms.sources.arrow import as_frame, odd_zones
from bigms.sources.signatures import unreadable

# Polars numbers a file's rows with 32 bits.
MOST_ROWS = 2**32 - 1
# The first page's header has three integers, and a fourth if it has a checksum.
_CHECKSUM = re.compile(rb"PAR1(\x15[\x80-\xff]*[\x00-\x7f]){3}\x15")


_HEADER_BYTES = 64
# The files of a source mostly share one schema, which is slow to convert.
_LATEST: deque[tuple[object, "Layout"]] = deque(maxlen=4)


class Layout(NamedTuple):
    schema: dict[str, pl.DataType]
    row_groups: tuple[int, ...]
    by_arrow: bool
    odd_zones: list[str]


def read_layout(path: str) -> Layout:
    with _readable(path), open_for_arrow(path) as stream:
        # ParquetFile would index every column's path, which takes as long as the footer.
        parquet = ParquetReader()
        parquet.open(stream)
        footer = parquet.metadata
        groups = tuple(footer.row_group(i).num_rows for i in range(footer.num_row_groups))
        # Polars verifies no checksums, and its S3 client would be a second one to configure.
        stream.seek(0)
        by_arrow = is_remote(path) or bool(_CHECKSUM.match(stream.read(_HEADER_BYTES)))
        layout = _layout_without_rows(path, parquet, by_arrow)
    if sum(groups) > MOST_ROWS and not layout.by_arrow:
        raise InputError(
            f"{path} has {sum(groups):,} rows, and the limit for one file is {MOST_ROWS:,}.",
            "Split it into several files, and name their folder.",
        )
    return layout._replace(row_groups=groups)


def _layout_without_rows(path: str, parquet: ParquetReader, by_arrow: bool) -> Layout:
    footer = parquet.metadata
    shape = footer.schema, (footer.metadata or {}).get(b"ARROW:schema"), footer.created_by, by_arrow
    for known, layout in tuple(_LATEST):
        if known == shape:
            return layout
    zones = odd_zones(parquet.schema_arrow)
    if by_arrow or zones:
        layout = Layout(dict(as_frame(parquet.schema_arrow.empty_table()).schema), (), True, zones)
    else:
        layout = Layout(dict(scan(path).collect_schema()), (), False, [])
    _LATEST.appendleft((shape, layout))
    return layout


def read_rows(
    path: str, by_arrow: bool, names: Sequence[str], start: int, stop: int, batch_rows: int
) -> Iterator[pl.LazyFrame]:
    if not by_arrow:
        for first in range(start, stop, batch_rows):
            yield scan(path).slice(first, min(batch_rows, stop - first))
        return
    with _readable(path), open_parquet(path, page_checksum_verification=True) as parquet:
        for batch in read_range(parquet, start, stop, names or None, batch_rows):
            yield as_frame(batch).lazy()


def scan(path: str | list[str]) -> pl.LazyFrame:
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
