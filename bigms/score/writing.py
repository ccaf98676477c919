"""Writes a stream of frames as one Parquet file, whole or not at all."""

import base64
import itertools
import os
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import polars as pl
from polars.io.plugins import register_io_source

from bigms.errors import BigmsError, InputError
from bigms.output.destination import real_path, require_outside
from bigms.score.distinct import as_text
from bigms.storage import is_remote, store_of
from bigms.text import first_line

_LEAST_GROUP_ROWS = 1 << 17


def check_file_destination(path: str, model: str, inputs: Iterable[str]) -> None:
    real, found = real_path(path), store_of(path).stat(path)
    if not path.lower().endswith((".parquet", ".parq", ".pq")) or (found and found.is_folder):
        raise InputError(f"--out: name a Parquet file, such as labels.parquet, and not {path}.")
    if real in map(real_path, inputs):
        raise InputError(f"--out: {path} holds rows to be scored. Choose another file.")
    require_outside(path, model)


def write_stream(frames: Iterator[pl.DataFrame], path: str) -> None:
    first, failures = next(frames), []

    def source(*_: Any) -> Iterator[pl.DataFrame]:
        try:
            yield from itertools.chain([first], frames)
        except Exception as error:
            # Polars would turn it into an error of its own.
            failures.append(error)

    if not is_remote(path):
        store_of(path).make_folder(os.path.dirname(os.path.abspath(path)))
    rows = register_io_source(source, schema=first.schema)
    # Row groups that follow the frames need no copying.
    group_rows = max(first.height, _LEAST_GROUP_ROWS)
    with store_of(path).writing(path) as stream:
        # In a thread, so that this one can take a signal.
        writing = ThreadPoolExecutor(1).submit(
            rows.sink_parquet,
            stream,
            compression="snappy",
            row_group_size=group_rows,
            metadata=_plain_schema(first),
        )
        try:
            writing.result()
        except pl.exceptions.PolarsError as error:
            raise BigmsError(f"Cannot write {path}: {first_line(error)}.") from None
        if failures:
            raise failures[0]


def _plain_schema(frame: pl.DataFrame) -> dict[str, str]:
    """Parquet stores an enum as text. This has readers take the result columns as text too."""
    schema = as_text(frame.clear()).to_arrow().schema
    return {"ARROW:schema": base64.b64encode(schema.serialize()).decode()}
