"""The pass over a CSV file that counts its rows and finds its columns' types."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from bigms.data import csv
from bigms.data.parts import Part
from bigms.data.text_values import TextProfile


class Request(NamedTuple):
    part: Part
    codes: dict[str, list[str]]
    """The columns to look at, each with its text codes for no answer."""


class FileProfile(NamedTuple):
    n_rows: int
    columns: dict[str, TextProfile]


Profiler = Callable[[Sequence[Request]], list[FileProfile]]


def profile_file(request: Request, head_only: bool = False) -> FileProfile:
    part, codes = request
    assert part.dialect is not None
    part.file.require_visible()
    n_rows, columns = 0, dict.fromkeys(codes, TextProfile())
    for text in csv.read_text(part.file.path, part.dialect):
        n_rows += text.height
        for name in codes:
            columns[name] += TextProfile.of(text.get_column(name), codes[name])
        if head_only:
            break
    return FileProfile(n_rows, columns)


def profile_heads(requests: Sequence[Request]) -> list[FileProfile]:
    """Judge each file by its start."""
    return [profile_file(request, head_only=True) for request in requests]
