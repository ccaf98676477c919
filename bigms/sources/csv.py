"""Reads delimited text as batches of text columns."""

import codecs
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import polars as pl
import pyarrow as pa
import pyarrow.csv

from bigms.job.schema import Csv
from bigms.runtime.errors import CsvOptionNeeded, InputError
from bigms.runtime.text import count, first_line, listing
from bigms.sources import headers
from bigms.sources.guesses import (
    Record,
    decoded,
    evident_decimal,
    find_footer,
    find_header,
    records_of,
    sample,
    usual_width,
)
from bigms.sources.text_values import COMMA, MISSING_MARKS, Notation, is_number

_BLOCK_BYTES = 8 << 20
_HEAD_BYTES = 1 << 20
# So much of the end is searched for notes and totals.
_TAIL_BYTES = 1 << 15
_LONGEST_RECORD = 64 << 20
_SHORT_DIGITS = 7
_INTEGERS = re.compile(r"(?:-?[0-9]{1,18}\n)*+")
_FLOATS = re.compile(r"(?:-?[0-9]*\.?[0-9]+(?:[eE][+-]?[0-9]+)?\n)*+")


class TextRows(NamedTuple):
    """Lines under the header that look like questions or units, and not like rows."""

    texts: tuple[tuple[str, tuple[str, ...]], ...]
    """What they hold in each column that has only numbers below."""
    cause: str
    advice: str


@dataclass(frozen=True)
class Dialect:
    """How one CSV file is written."""

    key: str
    """The job's key for the options, for messages."""
    options: Csv
    separator: str
    names: tuple[str, ...]
    lines_above_names: int
    lines_above_rows: int
    evident_decimal: str | None
    """What the first rows show the decimal mark to be."""
    notes: tuple[str, ...]
    text_rows: TextRows | None = None
    numbers: tuple[str | None, ...] = ()
    """For each column, "short", "long" or "float" if the first rows write it as plain numbers."""
    mark: str | None = None
    """How those rows write a missing number, if not by leaving it out."""
    quoted: frozenset[str] = frozenset()
    """The columns that those rows put in quotes."""
    repeated: tuple[str, ...] = ()
    """The names that the header has again. The later columns get a number, as in `age_2`."""

    @property
    def names_line(self) -> int:
        return self.lines_above_names + 1

    @property
    def stated_notation(self) -> Notation | None:
        """How numbers are written, if the job's options settle that."""
        thousands = self.options.thousands
        decimal = self.options.decimal or {".": ",", ",": "."}.get(thousands or "")
        return Notation(decimal, thousands) if decimal else None


def check_options(options: Csv, key: str) -> None:
    """Refuse CSV options that contradict each other or that no file could have."""
    if options.decimal and options.decimal == options.thousands:
        raise InputError(f"{key}.decimal and {key}.thousands must differ.")
    if options.separator and (options.separator in '"\r\n\0' or not options.separator.isascii()):
        raise InputError(f"{key}.separator must be ASCII, and neither a quote nor a line end.")
    if repeated := [name for name, times in Counter(options.columns or ()).items() if times > 1]:
        raise InputError(f"{key}.columns has {repeated[0]!r} twice.")
    try:
        "".encode(options.encoding or "utf-8")
        codecs.getincrementaldecoder(options.encoding or "utf-8")
    except (LookupError, ValueError):
        raise InputError(
            f"{key}.encoding: {options.encoding!r} is no text encoding.",
            'Give a name such as "utf-8", "windows-1252" or "shift_jis".',
        ) from None


def sniff(path: str, options: Csv, key: str) -> Dialect:
    """Work out a CSV file's separator, header and kinds of column from its first lines."""
    lines, above = _head(path, options, key), options.skip_lines or 0
    separator = options.separator
    if stated := re.fullmatch(r'"?sep=([\t -~])"?\W*', "".join(lines[:1]), re.IGNORECASE):
        separator, above = separator or stated[1], max(above, 1)
    separator, records = sample(lines[above:], separator or _separator_for(lines[above:], options))
    if not records:
        hint = f" below line {above}. Check {key}.skip_lines" if options.skip_lines else ""
        raise InputError(f"{path} has no {'rows' if options.columns else 'header line'}{hint}.")
    records = [Record(above + start, above + stop, fields) for start, stop, fields in records]
    notes: list[str] = []
    if options.columns:
        header = Record(above, above, options.columns)
    elif options.skip_lines is not None:
        header = records[0]
    else:
        header = _find_names(path, lines, records, key, notes)
    start = header.stop + _lines_of(lines[header.stop :], separator, options.skip_after_header or 0)
    rows = [record for record in records if record.start >= start]
    repeated: list[str] = []
    if not options.columns:
        names, repeated = _names(header, rows)
    else:
        names = tuple(options.columns)
        if rows and [f.lower() for f in rows[0].fields] == [name.lower() for name in names]:
            raise CsvOptionNeeded(
                f"{path} has the names of {key}.columns on line {rows[0].stop}, "
                "which would count as a row.",
                f"Remove {key}.columns, or set {key}.skip_lines = {rows[0].stop}.",
            )
    whole = [row.fields for row in rows if len(row.fields) == len(names)]
    values = [set(texts) for texts in zip(*whole, strict=True)]
    columns = [list(texts - {"", *MISSING_MARKS}) for texts in values]
    numbers = tuple(_number_kind(texts, options) for texts in columns)
    evident = evident_decimal(
        c for c, kind in zip(columns, numbers, strict=True) if kind in ("float", None)
    )
    marks = (
        m
        for texts, kind in zip(values, numbers, strict=True)
        if kind
        for m in MISSING_MARKS
        if m in texts
    )
    text_rows = None
    if options.skip_after_header is None:
        text_rows = _text_rows(path, lines, header, rows, names, key)
    return Dialect(
        key,
        options,
        separator,
        names,
        header.start,
        start,
        evident,
        tuple(notes),
        text_rows,
        numbers,
        next(marks, None),
        _quoted(names, lines[start : start + 20], separator),
        tuple(repeated),
    )


def _quoted(names: tuple[str, ...], lines: list[str], separator: str) -> frozenset[str]:
    if not any('"' in line for line in lines):
        return frozenset()
    rows = (re.sub('"[^"]*"', '"', line).split(separator) for line in lines)
    whole = (zip(names, row, strict=True) for row in rows if len(row) == len(names))
    return frozenset(name for row in whole for name, text in row if text.strip() == '"')


def repeated_names(path: str, dialect: Dialect) -> dict[str, str]:
    """Say, for each name that the header has twice, why a job cannot use it."""
    key = dialect.key
    return {
        name: f"{path} has two columns named {name!r} on line {dialect.names_line}. Rename one or, "
        f"if the names are on another line, set {key}.skip_lines. If the file has no header, give "
        f"the names in {key}.columns."
        for name in dialect.repeated
    }


def _number_kind(values: list[str], options: Csv) -> str | None:
    """Say which plain numbers these are. Floats must show that their point sets off decimals."""
    if _INTEGERS.fullmatch(lines := "\n".join([*values, ""])):
        return "short" if max(map(len, values), default=0) <= _SHORT_DIGITS else "long"
    has_point = options.decimal != "," and options.thousands != "."
    is_clear = any("." in value and not re.match(COMMA.grouped, value) for value in values)
    return "float" if has_point and is_clear and _FLOATS.fullmatch(lines) else None


def _separator_for(lines: list[str], options: Csv) -> str | None:
    """The separator that gives as many fields as csv.columns has names."""
    if not options.columns:
        return None
    widths = {mark: usual_width(records_of(lines, mark, 200)) for mark in "\t;|,"}
    return next((mark for mark, width in widths.items() if width == len(options.columns)), None)


def _find_names(
    path: str, lines: list[str], records: list[Record], key: str, notes: list[str]
) -> Record:
    """Guess which record has the names. Any doubt goes to `notes`."""
    position = find_header(records)
    header = records[position]
    skipped = header.start
    cause = f"{path} seems to have no header: line {skipped + 1} is {_shown(lines[header.start])}."
    advice = (
        f'Give the names, as in {key}.columns = ["age", "voted"]. '
        f"If that line does hold them, set {key}.skip_lines = {skipped}."
    )
    if headers.looks_like_a_row(header, records[position + 1 :]):
        raise CsvOptionNeeded(cause, advice)
    if headers.has_numbers_for_names(header):
        notes.append(f"{cause} {advice}")
    if position:
        notes.append(
            f"{path}: skipped {count(skipped, 'line')} above the column names, from "
            f"{_shown(lines[records[0].start])}. Set {key}.skip_lines = {skipped} "
            "to confirm that, or another number to change it."
        )
    return header


def _lines_of(lines: list[str], separator: str, n_records: int) -> int:
    """The lines that the first records take. A question in quotes may take several."""
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=separator != " ")
    n_found = 0
    with suppress(csv.Error):
        n_found = sum(1 for _ in itertools.islice(reader, n_records))
    return reader.line_num + n_records - n_found


def _text_rows(
    path: str, lines: list[str], header: Record, rows: list[Record], names: Sequence[str], key: str
) -> TextRows | None:
    found, positions = headers.text_rows(rows)
    if not found:
        return None
    texts = tuple(
        (names[i], tuple(text for row in found for text in row.fields[i : i + 1] if text))
        for i in positions
        if i < len(names)
    )
    first, last = found[0].start + 1, found[-1].stop
    place = f"line {first} holds" if first == last else f"lines {first} to {last} hold"
    n_skipped = found[-1].stop - header.stop - sum(row.stop - row.start - 1 for row in found)
    return TextRows(
        texts,
        f"{path}: {place} only text, above columns of numbers: "
        f"{listing(_shown(lines[row.start]) for row in found)}.",
        f"To skip questions or units there, set {key}.skip_after_header = {n_skipped}. "
        "If they are rows, set it to 0.",
    )


def read_text(
    path: str, dialect: Dialect, notes: list[str] | None = None
) -> Iterator[pl.DataFrame]:
    """Yield every column as text, without header, blank rows and footer. Guesses go to `notes`."""
    for line, text in _whole_records(path, dialect, [] if notes is None else notes):
        if text and not text.isspace():
            rows = _parse(path, dialect, text, line)
            yield rows.filter(pl.any_horizontal(pl.all().is_not_null()))


def found_options(path: str, dialect: Dialect) -> Csv:
    """Spell out how the file is read, as options that leave nothing to guess."""
    found: list[str] = []
    for _ in decoded(path, dialect.options.encoding, dialect.key, _BLOCK_BYTES, [], found.append):
        pass
    guessed = {
        "separator": dialect.separator,
        "decimal": dialect.evident_decimal,
        "encoding": found[-1],
        "skip_lines": dialect.lines_above_names,
    }
    return Csv.model_validate(guessed | dialect.options.model_dump(exclude_none=True))


def _head(path: str, options: Csv, key: str) -> list[str]:
    text, skipped = "", (options.skip_lines or 0) + (options.skip_after_header or 0)
    for block in decoded(path, options.encoding, key, _HEAD_BYTES, []):
        text += block
        if text.count("\n") > skipped + 100 or len(text) > _LONGEST_RECORD:
            text = text[: text.rfind("\n") + 1]
            break
    return io.StringIO(text).readlines()[: skipped + 5000]


def _names(header: Record, rows: list[Record]) -> tuple[tuple[str, ...], list[str]]:
    """A name for each column, and those that the header repeats."""
    # Only the header, or only the rows, may end in a separator.
    width = usual_width(rows)
    in_use = header.filled.union(*(row.filled for row in rows if len(row.fields) == width))
    if max(in_use) >= min(width, len(header.fields)):
        width = len(header.fields)
    fields = [*header.fields, *[""] * width][:width]
    # Spreadsheets leave columns without names.
    given = [name or f"column_{i + 1}" for i, name in enumerate(fields)]
    names: dict[str, str] = {}
    for name in given:
        numbered = (f"{name}_{number}" for number in itertools.count(2))
        free = (other for other in numbered if other not in names and other not in given)
        names[next(free) if name in names else name] = name
    return tuple(names), list({name: None for new, name in names.items() if new != name})


def _whole_records(path: str, dialect: Dialect, notes: list[str]) -> Iterator[tuple[int, str]]:
    """Blocks of the table's rows, each with the number of its first line."""
    text, line = "", 1
    for block in decoded(path, dialect.options.encoding, dialect.key, _BLOCK_BYTES, notes):
        if line > dialect.lines_above_rows and len(text) > _BLOCK_BYTES // 2 + _TAIL_BYTES:
            end = _last_record_end(text, len(text) - _TAIL_BYTES, dialect.separator)
            if not end and len(text) > _LONGEST_RECORD:
                raise _open_quote(path, line)
            yield line, text[:end]
            text, line = text[end:], line + text.count("\n", 0, end)
        text += block
        if line <= dialect.lines_above_rows:
            *above, text = text.split("\n", dialect.lines_above_rows - line + 1)
            line += len(above)
    if line <= dialect.lines_above_rows:
        return
    end = _last_record_end(text, max(len(text) - _TAIL_BYTES, 0), dialect.separator)
    # Some old programs end a file with Ctrl-Z.
    tail, tail_line = text[end:].rstrip("\x1a"), line + text.count("\n", 0, end)
    _require_closed_quotes(path, tail, tail_line, dialect.separator)
    yield line, text[:end] + _without_footer(path, dialect, tail, tail_line, notes)


def _first_open_quote(text: str, stop: int, separator: str) -> int | None:
    """Where a quote opens a field and never closes. One within a field is text.

    A field that spans lines must end at its closing quote. Otherwise that quote opens another
    field, and the rows between the two would be lost.
    """
    ends = f"\\n{re.escape(separator)}"
    one_line, more_lines = r'"(?:[^"\n]++|"")*+"', f'"(?:[^"]++|"")*+"(?= *(?![^{ends}]))'
    pattern = re.compile(f'(?:[^"]++|(?<=[^{ends}])"|{one_line}|{more_lines})*+')
    closed = pattern.match(text, 0, stop)
    return closed.end() if closed and closed.end() < stop else None


def _require_closed_quotes(path: str, text: str, line: int, separator: str) -> None:
    if (at := _first_open_quote(text, len(text), separator)) is not None:
        raise _open_quote(path, line + text.count("\n", 0, at))


def _last_record_end(text: str, limit: int, separator: str) -> int:
    end = text.rfind("\n", 0, limit) + 1
    if text.count('"', 0, end) % 2:
        while (at := _first_open_quote(text, end, separator)) is not None:
            end = text.rfind("\n", 0, at) + 1
    return end


def has_footer(dialect: Dialect, end: str) -> bool:
    """Whether `read_text` would leave out anything of the file's last lines."""
    tail = end[_last_record_end(end, max(len(end) - _TAIL_BYTES, 0), dialect.separator) :]
    return tail != _without_footer("", dialect, tail.rstrip("\x1a"), 0, [])


def _without_footer(path: str, dialect: Dialect, tail: str, line: int, notes: list[str]) -> str:
    lines = io.StringIO(tail).readlines()
    records = records_of(lines, dialect.separator)
    n_rows = find_footer(records, len(dialect.names), tail.endswith("\n"))
    if n_rows == len(records):
        return tail
    start = records[n_rows].start
    notes.append(
        f"{path}: skipped {count(len(records) - n_rows, 'line')} of notes or totals at the end, "
        f"from line {line + start:,}: {_shown(lines[start])}."
    )
    return "".join(lines[:start])


def _parse(path: str, dialect: Dialect, text: str, line: int) -> pl.DataFrame:
    """Parse a block with Arrow, which refuses a short row where Polars would pad it."""
    names, separator = list(dialect.names), dialect.separator
    if separator != " " and '"' in text and ' "' in text:
        # Arrow takes a quote that follows a space as text.
        field = f'(?<![^\\n{re.escape(separator)}]) *("(?:[^"]++|"")*+")'
        text = re.sub(field, r"\1", text)
    uneven = []

    def on_uneven(row: pyarrow.csv.InvalidRow) -> str:
        if not row.text.replace(separator, "").strip():
            return "skip"
        uneven.append(row)
        return "error"

    # Arrow would drop a byte-order mark at the start of a block, but nowhere else.
    content = b"\n" + text.encode(errors="replace")
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(content),
            pyarrow.csv.ReadOptions(
                column_names=names, use_threads=False, block_size=len(content) + 1
            ),
            pyarrow.csv.ParseOptions(
                delimiter=separator, newlines_in_values=True, invalid_row_handler=on_uneven
            ),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()),
                null_values=[""],
                strings_can_be_null=True,
            ),
        )
    except pa.ArrowInvalid as error:
        if not uneven:
            raise InputError(f"Cannot read {path}: {first_line(error)}.") from None
        row, key = uneven[0], dialect.key
        line += text.count("\n", 0, max(f"\n{text}\n".find(f"\n{row.text}\n"), 0))
        named_by = f"{key}.columns" if dialect.options.columns else f"line {dialect.names_line}"
        raise CsvOptionNeeded(
            f"{path}, line {line:,}: {_shown(row.text)} has {count(row.actual_columns, 'field')}, "
            f"but {named_by} names {count(len(names), 'column')}, separated "
            f"by {separator!r}.",
            f"Mend or remove that line, or set {key}.separator or "
            f"{key}.skip_lines. If the file was cut short, replace it.",
        ) from None
    if table.num_rows < text.count("\n", 0, -1) + 1:
        _require_closed_quotes(path, text, line, separator)
        _refuse_swallowed_rows(path, dialect, pl.DataFrame(table), text, line)
    return pl.DataFrame(table)


def _refuse_swallowed_rows(
    path: str, dialect: Dialect, rows: pl.DataFrame, text: str, line: int
) -> None:
    """Refuse a field between two stray quotes: its lines split into whole rows, numbers and all."""
    separator, width = dialect.separator, len(dialect.names)
    for place, values in enumerate(rows if width > 1 else ()):
        n_lines, n_marks = (values.str.count_matches(m, literal=True) for m in ("\n", separator))
        for value in values.filter((n_lines > 0) & (n_marks >= n_lines * (width - 1))):
            first, second, *others = value.split("\n")
            pairs = [
                *zip(first.split(separator)[1:], dialect.numbers[place + 1 :], strict=False),
                *zip(second.split(separator), dialect.numbers, strict=False),
            ]
            numbers = [field.strip() for field, kind in pairs if kind]
            is_row = all(is_number(field) or field in ("", *MISSING_MARKS) for field in numbers)
            if is_row and (any(numbers) or others):
                start = text.find('"' + f"{first}\n{second}".replace('"', '""'))
                line += text.count("\n", 0, max(start, 0))
                raise InputError(
                    f"{path}, line {line:,}: a quote opens, and the next one is on line "
                    f"{line + len(others) + 1:,}. The rows between would be lost in one field.",
                    "Remove the stray quotes, or save the file with its text properly quoted.",
                )


def _open_quote(path: str, line: int) -> InputError:
    return InputError(f"{path}, line {line:,}: a quote opens and never closes.", "Mend that line.")


def _shown(line: str) -> str:
    line = line.strip()
    return repr(line if len(line) <= 60 else line[:60] + "…")
