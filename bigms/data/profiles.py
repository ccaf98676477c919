"""The pass over a CSV file that counts its rows and finds its columns' types."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from bigms.data import csv
from bigms.data.numbers import Readings, Verdict, settle
from bigms.data.parts import Part
from bigms.data.text_values import TextProfile


class Request(NamedTuple):
    part: Part
    codes: dict[str, list[str]]
    """The columns to look at, each with its text codes for no answer."""


class FileProfile(NamedTuple):
    n_rows: int
    columns: dict[str, Verdict]
    notes: list[str]
    """What was guessed on the way, as warnings."""


Profiler = Callable[[Sequence[Request]], list[FileProfile]]


def profile_file(request: Request, head_only: bool = False) -> FileProfile:
    part, codes = request
    dialect = part.dialect
    assert dialect is not None
    part.file.require_visible()
    n_rows, notes = 0, list(dialect.notes)
    columns = dict.fromkeys(codes, Readings(TextProfile(), TextProfile(), TextProfile()))
    for text in csv.read_text(part.file.path, dialect, notes):
        n_rows += text.height
        for name in codes:
            values = text.get_column(name)
            columns[name] += Readings.of(values, codes[name], dialect.options.thousands)
        if head_only:
            break
    verdicts = {
        name: settle(found, dialect.stated_notation, dialect.evident_decimal, dialect.separator)
        for name, found in columns.items()
    }
    return FileProfile(n_rows, verdicts, notes)


def profile_files(requests: Sequence[Request]) -> list[FileProfile]:
    return list(map(profile_file, requests))


def profile_heads(requests: Sequence[Request]) -> list[FileProfile]:
    """Judge each file by its start."""
    return [profile_file(request, head_only=True) for request in requests]
