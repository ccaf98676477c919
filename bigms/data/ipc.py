"""Reads Arrow IPC, as a file (Feather 2) or as a stream."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import polars as pl
import pyarrow as pa
import pyarrow.ipc

from bigms.errors import InputError
from bigms.storage import is_remote, store_of
from bigms.text import first_line

_END_OF_STREAM = b"\xff\xff\xff\xff\0\0\0\0"


def read_layout(path: str) -> tuple[dict[str, pl.DataType], tuple[int, ...], bool]:
    """The schema, the rows in each batch, and whether reading can start at any batch."""
    with _opened(path) as reader:
        schema = dict(pl.DataFrame(reader.schema.empty_table()).schema)
        # Only its batches say how long a file is, so the narrowest column is read.
        widths = [f.type.bit_width if pa.types.is_primitive(f.type) else 999 for f in reader.schema]
    with _opened(path, [widths.index(min(widths))] if widths else []) as reader:
        return schema, tuple(map(len, _batches(reader, 0))), _can_seek(reader)


def read_batches(
    path: str, stored: Sequence[str], names: Sequence[str], first: int
) -> Iterator[pl.DataFrame]:
    """The named columns, from the batch numbered `first` on. A stream starts at 0."""
    with _opened(path, [i for i, name in enumerate(stored) if name in names] or [0]) as reader:
        yield from map(pl.DataFrame, _batches(reader, first))


def _can_seek(reader: Any) -> bool:
    return isinstance(reader, pyarrow.ipc.RecordBatchFileReader)


def _batches(reader: Any, first: int) -> Iterator[pa.RecordBatch]:
    if _can_seek(reader):
        return map(reader.get_batch, range(first, reader.num_record_batches))
    return (batch for batch in reader)


@contextmanager
def _opened(path: str, fields: list[int] | None = None) -> Iterator[Any]:
    options = pyarrow.ipc.IpcReadOptions(included_fields=fields, use_threads=False)
    try:
        with store_of(path).reading(path) if is_remote(path) else pa.OSFile(path) as stream:
            magic = stream.read(6)
            if magic.startswith(b"FEA1"):
                raise InputError(f"{path} is Feather version 1. Save it as version 2 or Parquet.")
            if magic != b"ARROW1":
                # Cut between two batches, a stream would read as a shorter one.
                stream.seek(-len(_END_OF_STREAM), 2)
                if stream.read() != _END_OF_STREAM:
                    raise pa.ArrowInvalid("it lacks the mark that ends a stream")
            stream.seek(0)
            begin = pyarrow.ipc.open_file if magic == b"ARROW1" else pyarrow.ipc.open_stream
            yield begin(stream, options=options)
    except (OSError, ValueError, pa.ArrowException, pl.exceptions.PolarsError) as error:
        raise InputError(
            f"{path} is not a whole Arrow file: {first_line(error)}. Replace or remove it."
        ) from None
