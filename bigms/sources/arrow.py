"""Reads Arrow IPC files and streams, and turns Arrow's batches into frames."""

import json
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import polars as pl
import pyarrow as pa
import pyarrow.ipc

from bigms.runtime.errors import BigmsError, InputError
from bigms.runtime.storage import open_for_arrow
from bigms.runtime.text import first_line
from bigms.sources.codebook import Codebook
from bigms.sources.signatures import unreadable

_END_OF_STREAM = b"\xff\xff\xff\xff\0\0\0\0"
# Polars takes an offset from UTC only in whole hours. These zones have kept others since 1986.
_ZONES = {
    "Z": "UTC",
    "+04:30": "Asia/Kabul",
    "+05:30": "Asia/Kolkata",
    "+05:45": "Asia/Kathmandu",
    "+06:30": "Asia/Yangon",
    "+09:30": "Australia/Darwin",
}
_FOREIGN = (
    pa.types.is_list_view,
    pa.types.is_large_list_view,
    pa.types.is_decimal256,
    pa.types.is_interval,
    pa.types.is_union,
    pa.types.is_run_end_encoded,
)


def as_frame(rows: pa.RecordBatch | pa.Table) -> pl.DataFrame:
    """Convert Arrow rows to Polars. What it cannot hold is changed or null: see `codebook_of`."""
    columns: dict[str, Any] = {}
    for field, values in zip(rows.schema, rows.columns, strict=True):
        if _is_foreign(field.type):
            values = pa.nulls(len(values))
        elif frequency := period_of(field):
            values = _periods_as_text(values, frequency)
        elif (kind := _with_known_zone(field).type) != field.type:
            values = values.cast(kind)
        columns.setdefault(field.name, values)
    fields = {field.name: field for field in reversed(rows.schema)}
    # A field's metadata has the levels of an Enum.
    schema = pa.schema(
        fields[name] if fields[name].type == values.type else pa.field(name, values.type)
        for name, values in columns.items()
    )
    return pl.DataFrame(pa.table(list(columns.values()), schema=schema))


def codebook_of(path: str, schema: pa.Schema) -> Codebook:
    """Collect the cautions and faults of the columns that Polars cannot take as they are."""
    book = Codebook()
    for field in schema:
        subject = f"{path}: the column {field.name!r}"
        if len(schema.get_all_field_indices(field.name)) > 1:
            book.faults[field.name] = f"{subject} is there twice. Rename one."
        elif _is_foreign(field.type):
            book.faults[field.name] = f"{subject} is a {field.type}, which bigms cannot read."
        elif _with_known_zone(field) != field and getattr(field.type, "tz", "") not in _ZONES:
            book.cautions[field.name] = (
                f"The column {field.name!r} has a time zone that is unknown or not whole hours "
                "from UTC, so its dates and times are in UTC."
            )
    return book


def suits_polars(schema: pa.Schema) -> bool:
    """Whether Polars can open a file with this schema, whichever columns it then reads."""
    is_odd = any(_is_foreign(field.type) or _with_known_zone(field) != field for field in schema)
    return not is_odd and len(set(schema.names)) == len(schema)


def period_of(field: pa.Field) -> str | None:
    """Return the frequency of a column of pandas' periods."""
    tags = field.metadata or {}
    if tags.get(b"ARROW:extension:name") == b"pandas.period":
        return str(json.loads(tags[b"ARROW:extension:metadata"])["freq"])
    # Once pandas has been imported, Arrow knows the type.
    return field.type.freq if getattr(field.type, "extension_name", "") == "pandas.period" else None


def _periods_as_text(values: Any, frequency: str) -> Any:
    import pandas as pd

    ordinals = pl.Series(values.cast(pa.int64()))
    distinct = ordinals.drop_nulls().unique()
    texts = list(pd.PeriodIndex.from_ordinals(distinct.to_numpy(), freq=frequency).astype(str))
    return ordinals.replace_strict(distinct, texts, return_dtype=pl.String).cast(str).to_arrow()


def ordered_levels(values: pa.Array) -> tuple[str, ...]:
    """List the levels of an ordered category, and none for any other column."""
    return tuple(values.dictionary.to_pylist()) if getattr(values.type, "ordered", False) else ()


def _is_foreign(kind: pa.DataType) -> bool:
    inner = (kind.field(i).type for i in range(kind.num_fields))
    return any(test(kind) for test in _FOREIGN) or any(map(_is_foreign, inner))


@cache
def is_known_zone(zone: str) -> bool:
    """Whether Polars has this time zone."""
    try:
        pl.Series(pa.array([], pa.timestamp("us", zone)))
    except pl.exceptions.PolarsError:
        return False
    return True


def _with_known_zone(field: pa.Field) -> pa.Field:
    kind = field.type
    if pa.types.is_timestamp(kind) and kind.tz and not is_known_zone(kind.tz):
        kind = pa.timestamp(kind.unit, _ZONES.get(kind.tz, "UTC"))
    elif pa.types.is_struct(kind):
        kind = pa.struct(map(_with_known_zone, kind))
    elif pa.types.is_list(kind):
        kind = pa.list_(_with_known_zone(kind.value_field))
    elif pa.types.is_large_list(kind):
        kind = pa.large_list(_with_known_zone(kind.value_field))
    return field.with_type(kind)


def read_layout(path: str) -> tuple[pa.Schema, tuple[int, ...], bool]:
    """Read the schema, the rows in each batch, and whether reading can start at any batch."""
    with _opened(path) as reader:
        schema = reader.schema
        # Polars's refusal of a type must name the file.
        as_frame(schema.empty_table())
    # Only its batches say how long a file is, so the narrowest column is read.
    widths = [
        field.type.bit_width if pa.types.is_primitive(field.type) else 999 for field in schema
    ]
    with _opened(path, [widths.index(min(widths))] if widths else []) as reader:
        return schema, tuple(map(len, _batches(reader, 0))), _can_seek(reader)


def read_rows(path: str, names: Collection[str], first: int) -> Iterator[pl.DataFrame]:
    """Yield the named columns, from the batch numbered `first` on. A stream starts at 0."""
    with _opened(path) as reader:
        fields = [i for i, name in enumerate(reader.schema.names) if name in names]
    with _opened(path, fields or [0]) as reader:
        yield from map(as_frame, _batches(reader, first))


def first_values(path: str, name: str) -> pa.Array:
    """Read a column of the file's first batch."""
    with _opened(path) as reader:
        return next(_batches(reader, 0)).column(name)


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
        with open_for_arrow(path) as stream:
            magic = stream.read(6)
            if magic.startswith(b"FEA1"):
                raise InputError(
                    f"{path} is Feather version 1.", "Save it as version 2 or Parquet."
                )
            if magic != b"ARROW1":
                # Cut between two batches, a stream would read as a shorter one.
                stream.seek(-len(_END_OF_STREAM), 2)
                if stream.read() != _END_OF_STREAM:
                    raise pa.ArrowInvalid("it lacks the mark that ends a stream")
            stream.seek(0)
            begin = pyarrow.ipc.open_file if magic == b"ARROW1" else pyarrow.ipc.open_stream
            yield begin(stream, options=options)
    except (OSError, ValueError, pa.ArrowException, pl.exceptions.PolarsError) as error:
        # While it reads a footer, Arrow turns the stream's own errors into text.
        cause, is_from_stream, _ = first_line(error).partition(". Detail: Python exception")
        if is_from_stream:
            raise BigmsError(f"Cannot read {path}: {cause.rstrip('.')}.") from None
        raise unreadable(path, "arrow", first_line(error)) from None
