"""Writes scored rows to one Parquet or CSV file, whole or not at all."""

import base64
import itertools
import os
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import polars as pl
from polars.io.plugins import register_io_source

from bigms.results.scoring import as_text
from bigms.results.variables import numbered
from bigms.runtime.destination import real_path, require_outside
from bigms.runtime.errors import BigmsError, InputError
from bigms.runtime.storage import is_remote, store_of
from bigms.runtime.text import first_line

_LEAST_GROUP_ROWS = 1 << 17
# page.js has the same two patterns.
_FORMULA, _NUMBER = r"^(\s*[=+\-@]|[\t\r])", r"^[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?$"


def check_file_destination(path: str, model: str, inputs: Iterable[str]) -> None:
    """Refuse an output that is not Parquet or CSV, is an input, or is in the model's folder."""
    real, found = real_path(path), store_of(path).stat(path)
    is_known = path.lower().endswith((".parquet", ".parq", ".pq", ".csv"))
    if not is_known or (found and found.is_folder):
        raise InputError(
            f"--out: name a Parquet file or a CSV file, such as labels.parquet, and not {path}."
        )
    if real in map(real_path, inputs):
        raise InputError(f"--out: {path} holds rows to be scored.", "Choose another file.")
    require_outside(path, model)


def write_text(text: str, path: str, model: str | None = None) -> None:
    """Write a page or a query, whole or not at all, and not into the model's folder."""
    if model:
        require_outside(path, model)
    store_of(path).make_folder(real_path(path).rpartition("/")[0])
    store_of(path).write(path, text.encode())


def write_stream(frames: Iterator[pl.DataFrame], path: str) -> None:
    """Write frames to one file, as CSV or Parquet by its ending."""
    first = next(frames)
    if not is_remote(path):
        store_of(path).make_folder(os.path.dirname(os.path.abspath(path)))
    (_write_csv if path.lower().endswith(".csv") else _write_parquet)(first, frames, path)


def _write_csv(first: pl.DataFrame, frames: Iterator[pl.DataFrame], path: str) -> None:
    for name, kind in first.schema.items():
        if kind.is_nested() or kind in (pl.Binary, pl.Duration, pl.Object):
            raise InputError(
                f"--out: CSV cannot hold the column {name!r}, which is of the type {kind}.",
                "Write a Parquet file, or leave that column out of the rows.",
            )
    header = pl.DataFrame({"name": first.columns}).select(_inert(pl.col("name"))).transpose()
    texts = [
        _inert(pl.col(number).cast(pl.String)).alias(number)
        for number, kind in numbered(first, first.columns).schema.items()
        if kind in (pl.String, pl.Categorical, pl.Enum)
    ]
    with store_of(path).writing(path) as stream:
        stream.write(header.write_csv(include_header=False).encode())
        for frame in itertools.chain([first], frames):
            rows = numbered(frame, first.columns).with_columns(texts)
            stream.write(rows.write_csv(include_header=False).encode())


def _inert(text: pl.Expr) -> pl.Expr:
    """Put an apostrophe before text that a spreadsheet would evaluate."""
    is_formula = text.str.contains(_FORMULA) & ~text.str.contains(_NUMBER)
    return pl.when(is_formula).then("'" + text).otherwise(text)


def _write_parquet(first: pl.DataFrame, frames: Iterator[pl.DataFrame], path: str) -> None:
    failures = []

    def source(*_: Any) -> Iterator[pl.DataFrame]:
        try:
            yield from itertools.chain([first], frames)
        except Exception as error:
            # Polars would turn it into an error of its own.
            failures.append(error)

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
    """Make Parquet metadata that has readers take the enums as text."""
    schema = as_text(frame.clear()).to_arrow().schema
    return {"ARROW:schema": base64.b64encode(schema.serialize()).decode()}
