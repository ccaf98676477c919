"""Reaches a file by its path, on a disk or on S3, and reads and writes Parquet there."""

import io
import itertools
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, BinaryIO, cast

import polars as pl
import pyarrow as pa
import pyarrow.parquet

from bigms.runtime.checksums import BLANK, Stamping, require_intact, stamped
from bigms.runtime.forks import refuse_if_forked
from bigms.runtime.store import Disk, Entry, Store


def is_remote(path: str) -> bool:
    """Whether the path is on S3."""
    return path.startswith("s3://")


def store_of(path: str) -> Store:
    """Return the store that holds a path: the disk or S3."""
    # Whatever reads or writes rows comes here before it gives Polars any work.
    refuse_if_forked()
    if not is_remote(path):
        return Disk()
    from bigms.runtime.s3 import S3

    return S3()


def stat_all(paths: Iterable[str]) -> list[Entry | None]:
    """Look up many paths, with None for each that does not exist."""
    disk = Disk()
    return [(store_of(path) if is_remote(path) else disk).stat(path) for path in paths]


def open_for_arrow(path: str) -> BinaryIO:
    """Open a file for PyArrow to read, natively if it is on disk."""
    return store_of(path).reading(path) if is_remote(path) else cast(BinaryIO, pa.OSFile(path))


@contextmanager
def open_parquet(path: str, **options: Any) -> Iterator[pyarrow.parquet.ParquetFile]:
    """Open a Parquet file on disk or S3 for the length of a `with` block."""
    with open_for_arrow(path) as stream:
        yield pyarrow.parquet.ParquetFile(stream, pre_buffer=is_remote(path), **options)


def read_range(
    file: pyarrow.parquet.ParquetFile,
    start: int,
    stop: int,
    columns: Sequence[str] | None = None,
    batch_rows: int = 1 << 20,
) -> Iterator[pa.RecordBatch]:
    """Yield the rows from start to stop. Only the row groups that hold them are fetched."""
    sizes = (file.metadata.row_group(i).num_rows for i in range(file.num_row_groups))
    edges = [0, *itertools.accumulate(sizes)]
    groups = [i for i in range(len(edges) - 1) if edges[i] < stop and edges[i + 1] > start]
    if not groups or start == stop:
        return
    position = edges[groups[0]]
    for batch in file.iter_batches(batch_rows, groups, columns, use_threads=False):
        if wanted := batch[max(start - position, 0) : stop - position]:
            yield wanted
        position += len(batch)
        if position >= stop:
            return


def write_frame(frame: pl.DataFrame, path: str) -> None:
    """Write a frame as a Parquet file with a checksum."""
    # Through memory, so that a full disk is an OSError and not one of Polars's own.
    buffer = io.BytesIO()
    frame.write_parquet(buffer, metadata=BLANK)
    store_of(path).write(path, stamped(buffer.getvalue()))


def write_in_turn(frames: Iterator[pl.DataFrame], path: str) -> None:
    """Write one or more frames to one Parquet file with a checksum, holding one at a time."""
    first = next(frames)
    with store_of(path).writing(path) as stream:
        sink, schema = Stamping(stream), first.to_arrow().schema
        with pyarrow.parquet.ParquetWriter(sink, schema, compression="zstd") as writer:
            for frame in itertools.chain([first], frames):
                writer.write_table(frame.to_arrow())
            writer.add_key_value_metadata(BLANK)
            sink.hold()
        sink.finish()


def require_intact_tables(folder: str, names: Iterable[str], shown: str | None = None) -> None:
    """Verify the Parquet files among these. Messages place them in `shown`, if that is given."""
    for name in (name for name in names if name.endswith(".parquet")):
        # A missing table is reported by whatever needs it.
        with suppress(FileNotFoundError), store_of(folder).reading(f"{folder}/{name}") as stream:
            require_intact(stream, f"{shown or folder}/{name}")
