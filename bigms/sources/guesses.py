"""Guesses a CSV file's encoding, separator, header, footer and decimal mark."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import pyarrow as pa

from bigms.runtime.errors import CsvOptionNeeded, InputError
from bigms.runtime.storage import open_for_arrow
from bigms.runtime.text import first_line
from bigms.sources.text_values import (
    COMMA,
    MISSING_MARKS,
    POINT,
    Notation,
    Readings,
    TextProfile,
    is_number,
)

_WESTERN = "windows-1252"
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_OTHER_FILES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1", b"ARROW1", b"$FL2", b"<stata_dta>")
# Accents as UTF-8 writes them, whole words in another script, and bytes that Windows-1252 lacks.
_NOT_WESTERN = re.compile(rb"[\xc2\xc3][\x80-\xbf]|\xe2\x80|[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]")
# Where two fit equally well, commas are the likelier to belong to the values.
_SEPARATORS = "\t;|,"
_SAMPLE_RECORDS = 200
_MOST_TITLE_RECORDS = 50
_NOTE = re.compile(r"[#*©†`]|\(?\d+ (rows?|records?)\b|(sources?|notes?|quelle|fuente)\s*:", re.I)
_TOTAL = re.compile(r"((grand )?totals?|sum|summe|gesamt|insgesamt):?", re.I)


def decoded(
    path: str,
    encoding: str | None,
    key: str,
    block_bytes: int,
    notes: list[str],
    on_encoding: Callable[[str], object] = str,
) -> Iterator[str]:
    """Decode a file in blocks, with plain line ends. A guess adds a warning to `notes`."""
    newlines = io.IncrementalNewlineDecoder(None, translate=True)
    decoder, is_open_to_guess, is_guessed, line = None, False, False, 1
    for block in unzipped(path, block_bytes):
        is_first = decoder is None
        if decoder is None:
            encoding = _evident_encoding(path, block, encoding, key, notes)
            is_open_to_guess = encoding is None
            decoder = codecs.getincrementaldecoder(encoding or "utf-8")()
            on_encoding(encoding or "utf-8")
        held = decoder.getstate()[0]
        if is_open_to_guess and not block.isascii() and not held and not is_utf8(block):
            decoder, is_guessed = codecs.getincrementaldecoder(_WESTERN)(), True
            notes.append(_western_note(path, block, line, key))
            on_encoding(_WESTERN)
        if is_guessed and (odd := _NOT_WESTERN.search(block)):
            place = line + len(block[: odd.end()].splitlines()) - 1
            raise _undecodable(path, place, "neither UTF-8 nor Windows-1252 throughout", key)
        try:
            text = newlines.decode(decoder.decode(block, not block), not block)
        except UnicodeError as error:
            before = block[: getattr(error, "start", 0)].decode(encoding or "utf-8", "replace")
            place = line + before.replace("\r\n", "\n").replace("\r", "\n").count("\n")
            raise _undecodable(path, place, f"not {encoding or 'UTF-8'} throughout", key) from None
        is_open_to_guess &= text.isascii()
        line += text.count("\n")
        yield text.removeprefix("\ufeff") if is_first else text


def unzipped(path: str, block_bytes: int) -> Iterator[bytes]:
    """Yield a file's bytes in blocks, unzipped, and an empty block at the end."""
    try:
        with open_for_arrow(path) as source:
            compression = "gzip" if source.read(2) == b"\x1f\x8b" else None
            source.seek(0)
            stream = pa.input_stream(source, compression, buffer_size=1 << 20)
            while block := stream.read(block_bytes):
                yield block
    except (OSError, pa.ArrowException) as error:
        raise InputError(
            f"Cannot read {path}: {first_line(error)}.", "Replace or remove it."
        ) from None
    yield b""


def _evident_encoding(
    path: str, head: bytes, stated: str | None, key: str, notes: list[str]
) -> str | None:
    """Find the encoding from the file's start, or return None.

    A byte-order mark outranks the option, which may be meant for the source's other files.
    """
    if head.startswith(_OTHER_FILES):
        raise InputError(
            f"{path} is not text, whatever its name says.",
            "If it is a workbook or a zip archive, "
            "save the table as CSV. Otherwise give it its true extension.",
        )
    for mark, name in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return name
    if stated:
        if not (codecs.lookup(stated).name.startswith("utf") or head.isascii()) and is_utf8(head):
            notes.append(f"{path} looks like UTF-8, but {key}.encoding has it read as {stated}.")
        return stated
    if b"\0" in head[:4]:
        raise _undecodable(path, 1, 'not UTF-8, and may be "utf-16-le" or "utf-16-be"', key)
    return None


def is_utf8(block: bytes) -> bool:
    """Whether the bytes are UTF-8, though they may end within a character."""
    try:
        codecs.getincrementaldecoder("utf-8")().decode(block)
    except UnicodeDecodeError:
        return False
    return True


def _western_note(path: str, block: bytes, line: int, key: str) -> str:
    accent = re.search(rb"[\x80-\xff]", block)
    assert accent
    line += len(block[: accent.end()].splitlines()) - 1
    near = block[max(accent.start() - 20, 0) : accent.start() + 20].decode(_WESTERN, "replace")
    word = re.findall(r"\w*[^\x00-\x7f]\w*", near, re.ASCII)[0]
    return (
        f"{path} is not UTF-8, and was read as Windows-1252: line {line:,} has {word!r}. "
        f"Set {key}.encoding to confirm or change that."
    )


def _undecodable(path: str, line: int, fault: str, key: str) -> InputError:
    return CsvOptionNeeded(
        f"{path}, line {line:,}: the text is {fault}.",
        f'Save it as UTF-8, or name its encoding, as in {key}.encoding = "windows-1251".',
    )


class Record(NamedTuple):
    """One record of a CSV file, which may span lines."""

    start: int
    """The number of lines above it."""
    stop: int
    fields: list[str]

    @property
    def filled(self) -> set[int]:
        """The positions of the fields that are not empty."""
        return {i for i, field in enumerate(self.fields) if field}


def records_of(lines: Sequence[str], separator: str, most: int | None = None) -> list[Record]:
    """Split lines into CSV records, leaving out the blank ones."""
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
    """Find the separator that splits most records into the same fields, and the first records."""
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
    """Return the commonest number of fields, and the greater in a tie."""
    widths = Counter(len(record.fields) for record in records)
    return max(widths, key=lambda width: (widths[width], width), default=0)


def find_header(records: Sequence[Record]) -> int:
    """Find the first record that names the columns in use. R and pandas leave the first unnamed."""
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
    """Count how many of the last records are rows. A row that was cut short stays, and fails."""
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


def evident_decimal(columns: Iterable[Sequence[str]]) -> str | None:
    """Find the decimal mark that some of these columns need, if none needs the other."""
    needed = set()
    for values in columns:
        fitting = [n.decimal for n in (POINT, COMMA) if all(map(n.fits, values))]
        if len(fitting) == 1:
            needed.add(fitting[0])
    return needed.pop() if len(needed) == 1 else None


class Reading(NamedTuple):
    """How one CSV column is to be read."""

    profile: TextProfile
    notation: Notation | None = None
    """How its numbers are written; None if the values need no rewriting."""
    doubt: str | None = None
    """Why the values cannot be taken as numbers without an option."""
    note: str | None = None


def settle(
    readings: Readings, stated: Notation | None, evident: str | None, separator: str
) -> Reading:
    """Choose how to read a column: by the options, its values, or the file's other columns."""
    point, comma = readings.point.non_number, readings.comma.non_number
    if stated:
        return _verdict(readings, stated)
    if point and comma:
        if point != comma and is_number(point) and is_number(comma):
            doubt = f"both {comma!r} and {point!r}, with different decimal marks"
            return Reading(readings.point, doubt=doubt)
        return Reading(readings.comma if is_number(point) else readings.point)
    if point:
        # Between commas, 1,2 is as likely a list of ticked boxes.
        note = f"{point!r}, read with a decimal comma" if separator == "," else None
        return _verdict(readings, COMMA)._replace(note=note)
    example = readings.with_comma or readings.with_point
    if comma or not example:
        return _verdict(readings, POINT)
    if readings.with_point and readings.with_comma:
        evident = None
    elif readings.with_point and separator == ",":
        evident = None if evident == "," else "."
    if evident is None:
        doubt = f"{example!r}, whose mark may set off decimals or thousands"
        return Reading(replace(readings.as_text, non_number=example), doubt=doubt)
    # Semicolons usually come with decimal commas.
    is_plain = evident == "." and not readings.with_comma and separator != ";"
    note = f"{example!r}, read with {evident!r} as the decimal mark, like the other columns"
    return _verdict(readings, Notation(evident))._replace(note=None if is_plain else note)


def _verdict(readings: Readings, notation: Notation) -> Reading:
    if notation.decimal == ",":
        return Reading(readings.comma, notation)
    return Reading(readings.point, notation if readings.as_text.non_number else None)
