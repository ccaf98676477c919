"""Counts the rows of CSV files, and finds what each of their columns holds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any, NamedTuple

import polars as pl

from bigms.runtime.tasks import call_each
from bigms.sources import csv, plain_csv
from bigms.sources.guesses import Reading, settle
from bigms.sources.parts import Part
from bigms.sources.plain_csv import Block
from bigms.sources.text_values import COMMA, FLOAT_DIGITS, Readings, Spellings, TextProfile

# Calls a function with each tuple of arguments, wherever it likes.
Mapper = Callable[[Callable[..., Any], Sequence[tuple[Any, ...]]], list[Any]]
# Less than this is read sooner than the compiled loop is loaded.
FEWEST_COMPILED_BYTES = 1 << 20
_NOTHING = Readings(TextProfile(), TextProfile(), TextProfile())


class Request(NamedTuple):
    """The columns to profile in one CSV file."""

    part: Part
    codes: dict[str, list[str]]
    """The columns to look at, as the file names them, each with its text codes for no answer."""
    numbers: dict[str, str]
    """The columns to try as plain numbers, each with its kind. Their spelling is then lost."""


class FileProfile(NamedTuple):
    """What a read of one CSV file found: its rows, and how to read each column."""

    rows: tuple[int, ...]
    """The rows in each block or, if there are none, in the whole file."""
    columns: dict[str, Reading]
    notes: list[str]
    """What was guessed on the way, as warnings."""
    blocks: tuple[Block, ...]
    numbers: dict[str, str]
    """The columns that are plain numbers throughout."""


Profiler = Callable[[Sequence[Request]], list[FileProfile]]


@dataclass(frozen=True)
class _Seen:
    """What some rows of a file hold. Those of its parts add up to the whole's."""

    n_rows: int = 0
    readings: dict[str, Readings] = field(default_factory=dict)
    spellings: dict[str, Spellings] = field(default_factory=dict)
    failed: frozenset[str] = frozenset()

    @classmethod
    def of(cls, rows: pl.DataFrame, request: Request) -> "_Seen":
        dialect, seen = request.part.dialect, cls(rows.height)
        assert dialect
        for name, codes in request.codes.items():
            values = rows.get_column(name).rename("")
            if values.dtype != pl.String:
                profile = _of_numbers(values)
                seen.readings[name] = Readings(profile, profile, profile)
                continue
            found = seen.readings[name] = Readings.of(values, codes, dialect.options.thousands)
            if not (dialect.stated_notation or found.comma.non_number):
                seen.spellings[name] = Spellings.of(values)
        return seen

    def __add__(self, other: "_Seen") -> "_Seen":
        readings, spellings = dict(self.readings), dict(self.spellings)
        for name, found in other.readings.items():
            readings[name] = readings[name] + found if name in readings else found
        for name, more in other.spellings.items():
            spellings[name] = spellings[name] + more if name in spellings else more
        return _Seen(self.n_rows + other.n_rows, readings, spellings, self.failed | other.failed)


def _of_numbers(values: pl.Series) -> TextProfile:
    has_values = values.null_count() < len(values)
    most = values.max() if values.dtype == pl.Int64 else None
    return TextProfile(
        has_values=has_values,
        has_non_integers=values.dtype.is_float(),
        has_non_booleans=has_values,
        has_long_digits=isinstance(most, int) and float(most) > FLOAT_DIGITS,
    )


def profile_files(requests: Sequence[Request], run: Mapper = call_each) -> list[FileProfile]:
    """Profile plain files block by block, and the others as a whole."""
    if sum(request.part.file.size for request in requests) < FEWEST_COMPILED_BYTES:
        return list(map(profile_text, requests))
    layouts = run(plain_csv.find_blocks, [(r.part.file, r.part.dialect) for r in requests])
    waiting = {i: request for i, request in enumerate(requests) if layouts[i]}
    profiles = {}
    # The first block shows most files that are not plain, and most columns that are not numbers.
    for most in (1, None, None, None, None):
        numbers = [i for i in waiting if most is None or len(layouts[i]) > 16]
        calls = [(waiting[i], block) for i in numbers for block in layouts[i][:most]]
        found = iter(run(_profile_block, calls))
        for i in numbers:
            request, seen = waiting.pop(i), [next(found) for _ in layouts[i][:most]]
            if not all(seen):
                continue
            whole = reduce(_Seen.__add__, seen)
            if whole.failed or most:
                kept = {n: kind for n, kind in request.numbers.items() if n not in whole.failed}
                kept |= {n: "long" for n in whole.failed if request.numbers[n] == "short"}
                waiting[i] = request._replace(numbers=kept)
                continue
            rows, columns = tuple(block.n_rows for block in seen), _settled(whole, request)
            notes = list(request.part.dialect.notes if request.part.dialect else ())
            profiles[i] = FileProfile(rows, columns, notes, tuple(layouts[i]), request.numbers)
    others = [i for i in range(len(requests)) if i not in profiles]
    profiles |= zip(others, run(profile_text, [(requests[i],) for i in others]), strict=True)
    return [profiles[i] for i in range(len(requests))]


def profile_heads(requests: Sequence[Request]) -> list[FileProfile]:
    """Profile each CSV file from its first rows alone."""
    return [profile_text(request, head_only=True) for request in requests]


def profile_text(request: Request, head_only: bool = False) -> FileProfile:
    """Profile any file, with every value taken as text."""
    part, dialect = request.part, request.part.dialect
    assert dialect
    part.file.require_visible()
    seen, notes = _Seen(), list(dialect.notes)
    for text in csv.read_text(part.file.path, dialect, notes):
        seen += _Seen.of(text, request)
        if head_only:
            break
    return FileProfile((seen.n_rows,), _settled(seen, request), notes, (), {})


def _profile_block(request: Request, block: Block) -> _Seen | None:
    part, dialect = request.part, request.part.dialect
    assert dialect
    part.file.require_visible()
    types = {name: plain_csv.KINDS[request.numbers.get(name, "text")] for name in request.codes}
    if not (parsed := plain_csv.inspect_block(part.file, dialect, block, types)):
        return None
    return (
        _Seen(failed=frozenset(parsed.failed)) if parsed.failed else _Seen.of(parsed.rows, request)
    )


def _settled(seen: _Seen, request: Request) -> dict[str, Reading]:
    dialect, settled = request.part.dialect, {}
    assert dialect
    for name in request.codes:
        found, spellings = seen.readings.get(name, _NOTHING), seen.spellings.get(name)
        reading = settle(found, dialect.stated_notation, dialect.evident_decimal, dialect.separator)
        if reading.notation == COMMA and spellings and (pair := spellings.same_number()):
            both = f"both {pair[0]!r} and {pair[1]!r}"
            reading = reading._replace(note=f"{both}, read as one number")
            if dialect.separator == ",":
                doubt = f"{both}, which are one number with a decimal comma, or two lists of codes"
                reading = Reading(replace(found.as_text, non_number=pair[1]), doubt=doubt)
        profile = reading.profile
        if name in dialect.quoted and profile.padded_length > profile.least_length:
            # Zeros that fill no fixed width are part of a code: "0231" is not "231".
            code = profile.non_number or "0…"
            reading = reading._replace(profile=replace(profile, non_number=code))
        settled[name] = reading
    return settled
