"""Reads Stata, SPSS, SAS and R files: codes as values, and labels beside them."""

import importlib.util
import os
import shutil
import struct
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext

import polars as pl

from bigms.runtime.errors import InputError
from bigms.runtime.storage import is_remote, store_of
from bigms.runtime.text import first_line
from bigms.sources import r_data
from bigms.sources.calendars import Calendar, calendar_of
from bigms.sources.codebook import Codebook
from bigms.sources.files import File
from bigms.sources.signatures import FORMAT_NAMES, unreadable
from bigms.sources.variables import DataSet

# Changes whenever the same file would give other values, so that no checkpoint serves the old ones.
VERSION = 3


def read_header(file: File) -> tuple[dict[str, pl.DataType], int, Codebook]:
    """Read a statistical file's column types, number of rows and codebook.

    Dates and times have their usual type here. `types_that_hold` checks it.
    """
    with _opened(file) as data:
        n_rows, variables, calendars = data.count_rows(), data.variables, _calendars(file, data)
        weight = data.stated_weight()
    schema = {n: calendars[n].kinds[0] if n in calendars else v.kind for n, v in variables.items()}
    codebook = Codebook(
        {name: v.title for name, v in variables.items() if v.title},
        {name: v.labels for name, v in variables.items()},
        {name: v.caution for name, v in variables.items() if v.caution},
        {name: v.fault for name, v in variables.items() if v.fault},
        weight,
    )
    return schema, n_rows, codebook


def types_that_hold(file: File, names: Sequence[str], n_rows: int) -> dict[str, list[pl.DataType]]:
    """List the types that lose no value of each column of dates or times, best first."""
    with _opened(file) as data:
        calendars = _calendars(file, data)
        kinds = {name: list(calendars[name].kinds) for name in names}
        for rows in data.rows(names, 0, n_rows):
            for name in names:
                kinds[name] = [k for k in kinds[name] if calendars[name].holds(k, rows[name])]
    return {name: [*found, pl.Float64()] for name, found in kinds.items()}


def read_rows(
    file: File, schema: Mapping[str, pl.DataType], start: int, stop: int
) -> Iterator[pl.DataFrame]:
    """Yield a range of rows, with the columns and types of `schema`."""
    with _opened(file) as data:
        calendars = _calendars(file, data)
        for rows in data.rows(list(schema) or list(data.variables)[:1], start, stop):
            yield pl.DataFrame(
                [_shown(rows[name], calendars.get(name), schema.get(name)) for name in rows.columns]
            )


def _shown(values: pl.Series, calendar: Calendar | None, kind: pl.DataType | None) -> pl.Series:
    if calendar and kind:
        return calendar.convert(values, kind)
    return values.replace("", None) if values.dtype == pl.String else values


def _calendars(file: File, data: DataSet) -> dict[str, Calendar]:
    return {
        name: calendar
        for name, variable in data.variables.items()
        if variable.kind != pl.String and (calendar := calendar_of(file.format, variable.format))
    }


@contextmanager
def _opened(file: File) -> Iterator[DataSet]:
    package = {"stata": "pandas", "r": "rdata"}.get(file.format, "pyreadstat")
    if not importlib.util.find_spec(package):
        raise InputError(
            f"{file.path} is in the {FORMAT_NAMES[file.format]} format, which needs the {package} "
            "package, here and on any workers.",
            f"Run: pip install {package}",
        )
    with nullcontext(file.path) if file.format == "r" else _on_disk(file.path) as path:
        try:
            # The libraries are slow to import, and most jobs need neither.
            if file.format == "r":
                yield r_data.opened(file)
            elif file.format == "stata":
                from bigms.sources.stata import StataFile

                with StataFile(path, compression=None) as data:
                    data.load()
                    yield data
            else:
                from bigms.sources.readstat import ReadstatFile

                yield ReadstatFile(file, path)
        except (ValueError, LookupError, OverflowError, OSError, struct.error) as error:
            raise unreadable(file.path, file.format, first_line(error)) from None


@contextmanager
def _on_disk(path: str) -> Iterator[str]:
    """Give a local path, to a copy if need be, since the readers make many small reads."""
    if not is_remote(path):
        yield path
        return
    with tempfile.TemporaryDirectory(prefix="bigms-") as folder:
        copy = os.path.join(folder, "copy")
        with store_of(path).reading(path) as source, open(copy, "wb") as target:
            shutil.copyfileobj(source, target, 32 << 20)
        yield copy
