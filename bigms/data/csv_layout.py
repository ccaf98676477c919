"""Finds the table in delimited text: its separator, its header, and the notes below it."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple

from bigms.data.numbers import is_number
from bigms.data.text_values import MISSING_MARKS

# Where two fit equally well, commas are the likelier to belong to the values.
_SEPARATORS = "\t;|,"
_SAMPLE_RECORDS = 200
_MOST_TITLE_RECORDS = 50
_NOTE = re.compile(r"[#*©†`]|\(?\d+ (rows?|records?)\b|(sources?|notes?|quelle|fuente)\s*:", re.I)
_TOTAL = re.compile(r"((grand )?totals?|sum|summe|gesamt|insgesamt):?", re.I)


class Record(NamedTuple):
    start: int
    """The number of lines above it."""
    stop: int
    fields: list[str]

    @property
    def filled(self) -> set[int]:
        return {i for i, field in enumerate(self.fields) if field}


def records_of(lines: Sequence[str], separator: str, most: int | None = None) -> list[Record]:
    """The records that are not blank."""
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=separator != " ")
    records, start = [], 0
    try:
        for fields in islice(reader, most):
            records.append(Record(start, reader.line_num, [field.strip() for field in fields]))
            start = reader.line_num
    except csv.Error:
        # A huge field. What came before it has to do for the start, and cannot for the end.
        records = records if most else []
    return [record for record in records if record.filled]


def sample(lines: Sequence[str], separator: str | None) -> tuple[str, list[Record]]:
    """The separator that splits most records into the same fields, and the first records."""
    readings = {s: records_of(lines, s, _SAMPLE_RECORDS) for s in separator or _SEPARATORS}

    def agreement(separator: str) -> int:
        records = readings[separator]
        width = usual_width(records)
        agreeing = [record for record in records if len(record.fields) == width]
        # One column of numbers like 1,5 splits evenly too, but leaves no names.
        has_names = any(not all(map(is_number, filter(None, r.fields))) for r in agreeing)
        return len(agreeing) if width > 1 and has_names else 0

    best = max(readings, key=agreement)
    if not agreement(best) and not separator:
        first = {s: len(records[0].fields) if records else 0 for s, records in readings.items()}
        best = max(first, key=lambda s: (first[s], s == ";"))
    return best, readings[best]


def usual_width(records: Sequence[Record]) -> int:
    widths = Counter(len(record.fields) for record in records)
    return max(widths, key=lambda width: (widths[width], width), default=0)


def find_header(records: Sequence[Record]) -> int:
    """The first record that names the columns in use. R and pandas leave the first unnamed."""
    width = usual_width(records)
    used = set().union(*(r.filled for r in records if len(r.fields) == width))
    needed = used - {0} or used
    leading = records[:_MOST_TITLE_RECORDS]
    for position, record in enumerate(leading):
        has_numbers = any(is_number(field) or field in MISSING_MARKS for field in record.fields)
        if needed <= record.filled and not (position and has_numbers):
            return position
        if has_numbers and len(record.filled) > max(len(used) / 2, 2):
            break
    return next((i for i, record in enumerate(leading) if len(record.filled) > 1), 0)


def find_footer(records: Sequence[Record], width: int, is_ended: bool) -> int:
    """How many of the file's last records are rows. A row that was cut short stays, and fails."""
    rows = [r for r in records if len(r.fields) == width and len(r.filled) > 1]
    if width == 1 or not rows:
        return len(records)
    rows_only = [r for r in rows if not _TOTAL.fullmatch(r.fields[min(r.filled)])]
    firsts = {r.fields[0] for r in rows_only} - {"", *MISSING_MARKS}
    starts_with_number = bool(firsts) and all(map(is_number, firsts))
    end = records.index(rows[-1]) + 1
    if len(rows_only) == len(rows) - 1 > 0 and rows[-1] != rows_only[-1]:
        return end - 1
    for position in range(end, len(records)):
        record, text = records[position], records[position].fields[0]
        is_foreign = starts_with_number and text not in MISSING_MARKS and re.search(r"\w\D", text)
        is_apart = record.start > records[position - 1].stop
        is_short = len(record.fields) < width
        is_prose = " " in text and is_short and len(record.fields) == 1 and is_ended
        is_note = _NOTE.match(text) or is_foreign or is_prose or (is_apart and is_short)
        if is_note and text and not is_number(text) and text not in (*firsts, *MISSING_MARKS):
            return position
    return len(records)
