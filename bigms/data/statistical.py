"""Reads Stata, SPSS and SAS files with polars-readstat: codes as values, and labels beside them."""

import math
import os
import re
import shutil
import struct
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from types import ModuleType
from typing import Any, NamedTuple

import polars as pl

from bigms.data import accents
from bigms.data.codebook import Codebook
from bigms.data.extent import Incomplete, count_rows
from bigms.data.files import FORMAT_NAMES, File
from bigms.data.types import column
from bigms.errors import InputError
from bigms.storage import is_remote, store_of
from bigms.text import first_line

_BATCH_VALUES = 1 << 20
_BATCH_BYTES = 16 << 20
_DAYS_FROM_1960_TO_1970 = 3653
# Counts of weeks, months, quarters, half-years or years, or days on a business calendar.
_STATA_PERIOD = re.compile(r"%-?t[wmqhyb]")
_SAS_CALENDAR = re.compile(
    r"(DATE(TIME|AMPM)?|DAY|DOWNAME|JUL(DAY|IAN)|MON(NAME|TH|YY)|QTRR?|YEAR|YYMON|MINGUO|NENGO"
    r"|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|(WEEK|WORD)DAT[EX]|WEEK(DAY|[UVW])"
    r"|TIME(AMPM)?|TOD|HHMM|HOUR|MMSS|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)"
    r"|([BE]|IS)8601[A-Z]+|NL(DAT|TIM)[A-Z]+|EURDF[A-Z]+)[\d.]*",
    re.IGNORECASE,
)


class Header(NamedTuple):
    schema: dict[str, pl.DataType]
    n_rows: int
    codebook: Codebook


def read_header(file: File) -> Header:
    with _opened(file) as (path, reader):
        stored, details = dict(reader.schema()), reader.get_metadata()
        n_rows = count_rows(path, file.format, details)
    columns = {c["name"]: c for c in details.get("variables") or details.get("columns") or []}
    schema = {
        name: pl.Float64() if _is_false_date(file, columns[name], kind) else kind
        for name, kind in stored.items()
    }
    cautions = {
        name: f"{file.path}: the reader takes {name!r} for a {str(kind.base_type()).lower()}, by "
        f"the name of its format {columns[name]['format']}. bigms turns it back into numbers, but "
        + ("fractions are lost" if kind == pl.Date else "those outside 0 to 86,399 are missing")
        + ". If it has such values, save the file without that format."
        for name, kind in stored.items()
        if kind != schema[name] and kind in (pl.Date, pl.Time) and file.format != "stata"
    }
    if file.format == "sas":
        labels, problem = _catalogue_labels(file, columns)
        cautions = dict.fromkeys(schema if problem else (), problem) | cautions
    else:
        labels = {n: _typed_codes(c.get("value_labels"), schema[n]) for n, c in columns.items()}
    titles = {name: c["label"] for name, c in columns.items() if c.get("label")}
    return Header(schema, n_rows, Codebook(titles, labels, cautions))


def read_rows(
    file: File, schema: dict[str, pl.DataType], n_rows: int, names: Sequence[str]
) -> Iterator[pl.DataFrame]:
    """The named columns from the first row on, since the reader cannot seek."""
    names = names or list(schema)[:1]
    row_bytes = max(file.size // max(n_rows, 1), 1)
    batch_rows = min(math.ceil(_BATCH_VALUES / len(names)), _BATCH_BYTES // row_bytes + 1)
    with _opened(file, batch_rows) as (path, reader), open(path, "rb") as stream:
        layout, seen = accents.layout_of(stream, file.format, reader.get_metadata()), 0
        reader.set_with_columns(list(names))
        while (rows := reader.next()) is not None:
            if layout:
                rows = accents.restore(rows, seen, stream, layout)
            seen += rows.height
            read = rows.schema
            yield rows.with_columns(
                _stored_number(column(name), read[name]).alias(name)
                for name in names
                if read[name].is_temporal() and schema[name].is_numeric()
            )


@contextmanager
def _opened(file: File, batch_rows: int = 1) -> Iterator[tuple[str, Any]]:
    library = _library(file)
    with _on_disk(file.path) as path:
        try:
            # One batch is decoded for each one asked for, which a LazyFrame would not promise.
            reader = library.PyPolarsReadstat(
                path=path,
                size_hint=batch_rows,
                n_rows=None,
                threads=1,
                missing_string_as_null=True,
                value_labels_as_strings=False,
                preserve_order=True,
            )
            yield path, reader
        except BaseException as error:
            if not _is_read_failure(error):
                raise
            raise InputError(
                f"{file.path} is not a whole {FORMAT_NAMES[file.format]} file: "
                f"{first_line(error)}. Replace or remove it."
            ) from None


def _is_read_failure(error: BaseException) -> bool:
    # Each Rust library has a PanicException of its own, and none exports it.
    is_panic = type(error).__name__ == "PanicException"
    return is_panic or isinstance(error, RuntimeError | ValueError | OSError | Incomplete)


def _library(file: File) -> ModuleType:
    try:
        import polars_readstat
    except ImportError:
        raise InputError(
            f"{file.path} is a {FORMAT_NAMES[file.format]} file, which needs the polars-readstat "
            'package, here and on any workers. Run: pip install "polars-readstat==0.25.*"'
        ) from None
    return polars_readstat


@contextmanager
def _on_disk(path: str) -> Iterator[str]:
    """The reader's own S3 client would be a second one to configure, so it gets a copy."""
    if not is_remote(path):
        yield path
        return
    with tempfile.TemporaryDirectory(prefix="bigms-") as folder:
        copy = os.path.join(folder, "copy" + os.path.splitext(path)[1])
        with store_of(path).reading(path) as source, open(copy, "wb") as target:
            shutil.copyfileobj(source, target, 32 << 20)
        yield copy


def _is_false_date(file: File, details: dict[str, Any], kind: pl.DataType) -> bool:
    """The reader takes Stata's year 2019 for day 2019, and a user's SAS format DAYSF for DAY."""
    if not kind.is_temporal() or file.format == "spss":
        return False
    name = details.get("format") or ""
    if file.format == "stata":
        return bool(_STATA_PERIOD.match(name))
    return not _SAS_CALENDAR.fullmatch(name)


def _stored_number(values: pl.Expr, kind: pl.DataType) -> pl.Expr:
    if kind == pl.Date:
        return values.to_physical().cast(pl.Float64) + _DAYS_FROM_1960_TO_1970
    if kind == pl.Time:
        return values.to_physical() / 1e9
    return (values.dt.epoch("us") + _DAYS_FROM_1960_TO_1970 * 86_400 * 10**6) / 1e6


def _typed_codes(labels: dict[str, str] | None, kind: pl.DataType) -> dict[Any, str]:
    """The reader gives every code as text. Those of missing values, like .a, are left out."""
    if kind == pl.String:
        return dict(labels or {})
    typed: dict[Any, str] = {}
    for code, label in (labels or {}).items():
        with suppress(ValueError):
            if math.isfinite(number := float(code)):
                typed[int(number) if number.is_integer() else number] = label
    return typed


def _catalogue_labels(
    file: File, columns: dict[str, dict[str, Any]]
) -> tuple[dict[str, dict[Any, str]], str]:
    """The labels from a .sas7bcat beside the file, and a warning if that cannot be read."""
    store, stem = store_of(file.path), file.stem
    folder = stem.removesuffix(os.path.basename(stem))
    stems, endings = (stem, f"{folder}formats", f"{folder}FORMATS"), (".sas7bcat", ".SAS7BCAT")
    path = next((s + e for s in stems for e in endings if store.stat(s + e)), None)
    if path is None:
        return {}, ""
    try:
        formats = _library(file).read_sas7bcat(path, data=store.read(path))
    except BaseException as error:
        if not _is_read_failure(error):
            raise
        return {}, f"Cannot read {path}, so values have no labels: {first_line(error)}."
    labels = {}
    for name, details in columns.items():
        codes = formats.get((details.get("format") or "").rstrip(".").upper(), {})
        labels[name] = {
            code if isinstance(code, str) else _catalogue_number(code): label
            for code, label in codes.items()
            if isinstance(code, str) or math.isfinite(code)
        }
    return labels, ""


def _catalogue_number(code: float) -> float:
    """Catalogues invert every bit of a negative code. The reader gives -100 as -0.0449218…."""
    if code < 0:
        (inverted,) = struct.unpack("d", bytes(~byte & 0xFF for byte in struct.pack("d", -code)))
        code = min(code, inverted, key=lambda number: len(repr(number)))
    return int(code) if code.is_integer() else code
