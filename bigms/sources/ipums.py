"""Reads IPUMS extracts: a DDI codebook, and its file of fixed-width or CSV records.

The rows of a hierarchical extract are its persons, each with the columns of its household.
"""

import itertools
import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
import polars as pl
import pyarrow as pa

from bigms.job.schema import Csv
from bigms.runtime.arrays import Ints
from bigms.runtime.errors import InputError
from bigms.runtime.storage import store_of
from bigms.runtime.text import first_line
from bigms.sources import csv
from bigms.sources.codebook import Codebook
from bigms.sources.files import File
from bigms.sources.guesses import unzipped
from bigms.sources.plain_csv import Block
from bigms.sources.variables import decode
from bigms.sql.types import column

BLOCK_BYTES = 8 << 20
# No household is this long, so the file is not what its codebook says.
_MOST_BYTES = 64 << 20
_AS_SHIPPED = "Keep the records in the order in which IPUMS wrote them."
_HOUSEHOLD, _PERSON, _RECORD_TYPE = "H", "P", "RECTYPE"
# Amounts have their special codes in prose, as in "999999999 = N.I.U."
_SPECIAL_CODE = re.compile(r"^(?:Codes)?\s*(-?[\d,]+(?:\.\d+)?)\s*=\s*(\S.*?)\s*$", re.MULTILINE)


class Field(NamedTuple):
    """Where a variable stands in its records, in bytes from their start."""

    start: int
    stop: int
    decimals: int
    is_text: bool
    records: tuple[str, ...]
    """The types of record that have it; none in a rectangular extract."""

    @property
    def kind(self) -> pl.DataType:
        """The type that its values are read as."""
        width = self.stop - self.start
        if self.decimals and not self.is_text:
            return pl.Float64()
        return (
            pl.String() if self.is_text or width > 18 else pl.Int64() if width > 9 else pl.Int32()
        )


@dataclass(frozen=True)
class Extract:
    """How an extract's records are written."""

    fields: dict[str, Field]
    encoding: str
    record_codes: dict[str, str]
    """For each type of record, its value of RECTYPE. Empty for a rectangular extract."""
    link: str | None
    """The variable that a person shares with its household."""

    @property
    def schema(self) -> dict[str, pl.DataType]:
        """The columns of the rows."""
        return {
            name: field.kind
            for name, field in self.fields.items()
            if not field.records or {_HOUSEHOLD, _PERSON}.intersection(field.records)
        }


def read_codebook(path: str) -> tuple[Extract, Codebook]:
    """Read the layout and the labels that an .xml file gives."""
    try:
        root = ElementTree.fromstring(store_of(path).read(path))
        variables = {v.get("name") or v.attrib["ID"]: v for v in root.iterfind(".//{*}var")}
        fields = {name: _field(variable) for name, variable in variables.items()}
        labels = {name: _labels(variable, fields[name]) for name, variable in variables.items()}
        [file_type] = root.iterfind(".//{*}fileType")
        "".encode(encoding := file_type.get("charset", "ISO-8859-1"))
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise InputError(
            f"{path} is not a whole IPUMS codebook: {first_line(error)}.", "Download it again."
        ) from None
    groups = {group.get("rectype", ""): group for group in root.iterfind(".//{*}recGrp")}
    if groups and not {_HOUSEHOLD, _PERSON} <= groups.keys():
        raise InputError(
            f"{path} describes a hierarchical extract without households and persons.",
            "Ask IPUMS for a rectangular one.",
        )
    # Time-use and health extracts write 1 for a Household Record, where the others write H.
    initials = {label[:1]: str(code) for code, label in labels.get(_RECORD_TYPE, {}).items()}
    codes = {record: initials.get(record, record) for record in groups}
    link = groups[_PERSON].get("keyvar") if groups else None
    if not groups:
        fields = {name: field._replace(records=()) for name, field in fields.items()}
    elif link not in fields or _HOUSEHOLD not in fields[link].records:
        link = None
    titles = {name: text for name, v in variables.items() if (text := v.findtext("{*}labl"))}
    return Extract(fields, encoding, codes, link), Codebook(titles, labels)


def _field(variable: ElementTree.Element) -> Field:
    [place], [form] = variable.findall("{*}location"), variable.findall("{*}varFormat")
    start, stop = int(place.attrib["StartPos"]) - 1, int(place.attrib["EndPos"])
    records = tuple(variable.get("rectype", "").split())
    return Field(start, stop, int(variable.get("dcml", 0)), form.get("type") != "numeric", records)


def _labels(variable: ElementTree.Element, field: Field) -> dict[Any, str]:
    pairs = [
        (category.findtext("{*}catValu", "").strip(), category.findtext("{*}labl", ""))
        for category in variable.iterfind("{*}catgry")
    ]
    if field.kind == pl.String:
        return dict(pairs)
    pairs = [*_SPECIAL_CODE.findall(variable.findtext("{*}codInstr", "")), *pairs]
    numbers = (
        (float(code.replace(",", "")) / (1 if "." in code else 10**field.decimals), label)
        for code, label in pairs
        if re.fullmatch(r"-?\d[\d,]*(\.\d+)?", code)
    )
    return {int(code) if code.is_integer() else code: label for code, label in numbers}


def count_rows(file: File, extract: Extract) -> tuple[tuple[int, ...], tuple[Block, ...]]:
    """Check every record, and return each block's rows, and the blocks unless it is zipped."""
    if file.is_csv:
        return (sum(rows.height for rows in _csv_rows(file, extract, [])),), ()
    counts, edges, line = [], [0], 1
    for content in _whole_households(file, extract):
        lines = _Lines(content, extract)
        lines.require_whole(file, line)
        counts.append(int(lines.are(_PERSON).sum()))
        edges.append(edges[-1] + len(content))
        line += len(lines.starts)
    if edges[-1] != file.size or file.path.lower().endswith(".gz"):
        return (sum(counts),), ()
    return tuple(counts), tuple(itertools.starmap(Block, itertools.pairwise(edges)))


def read_rows(
    file: File, extract: Extract, names: Collection[str], blocks: Collection[Block]
) -> Iterator[pl.DataFrame]:
    """Yield the named columns of some blocks or, with none, of the whole file."""
    if file.is_csv:
        yield from _csv_rows(file, extract, names)
        return
    for content in _read_blocks(file, blocks) if blocks else _whole_households(file, extract):
        lines = _Lines(content, extract)
        persons = np.flatnonzero(lines.are(_PERSON))
        homes = (
            _households(file, lines.are(_HOUSEHOLD), persons) if extract.record_codes else persons
        )
        if link := extract.link:
            _require_linked(file, link, lines.text(link, persons), lines.text(link, homes))
        columns = []
        for name in names or list(extract.schema)[:1]:
            field = extract.fields[name]
            text = lines.text(name, persons if _PERSON in field.records else homes)
            values = _typed(file, name, text, field, extract.encoding)
            if values.dtype.is_float():
                # Polars would multiply by 0.0001, which is not exact.
                values = pl.Series(name, values.to_numpy() / 10**field.decimals, nan_to_null=True)
            columns.append(values)
        yield pl.DataFrame(columns)


class _Lines:
    """Whole fixed-width records."""

    def __init__(self, content: bytes, extract: Extract) -> None:
        # Blank lines may follow the last record.
        size = len(content) - len(content[-99:]) + len(content[-99:].rstrip(b"\r\n\x1a"))
        self._extract, self._bytes = extract, np.frombuffer(content, np.uint8, size)
        ends = np.flatnonzero(self._bytes == ord("\n"))
        ends = np.append(ends, size) if size else ends
        self.starts = np.concatenate([[0], ends + 1])[:-1]
        self._lengths = ends - self.starts - (self._bytes[ends - 1] == ord("\r"))

    def are(self, record: str) -> np.ndarray:
        """Which lines are of this type. In a rectangular extract, all are."""
        if not self._extract.record_codes:
            return np.ones(len(self.starts), bool)
        field, code = self._extract.fields[_RECORD_TYPE], self._extract.record_codes[record]
        marks = enumerate(code.zfill(field.stop - field.start).encode(), field.start)
        found = [self._bytes.take(self.starts + i, mode="clip") == mark for i, mark in marks]
        return np.asarray(np.all(found, 0))

    def require_whole(self, file: File, line: int) -> None:
        """Refuse a record that the codebook does not describe."""
        fields, is_whole = self._extract.fields.values(), np.zeros(len(self.starts), bool)
        longest = max(field.stop for field in fields)
        for record in self._extract.record_codes or [_PERSON]:
            width = max(f.stop for f in fields if record in f.records or not f.records)
            is_whole |= self.are(record) & (self._lengths >= width) & (self._lengths <= longest)
        if not is_whole.all():
            at = int(is_whole.argmin())
            raise InputError(
                f"{file.path}, line {line + at:,}: a record of {self._lengths[at]:,} "
                f"characters is none that {file.codebook} describes.",
                "It was cut short, or the two are of different extracts. Download both again.",
            )

    def text(self, name: str, lines: Ints) -> pa.Array:
        """A variable's bytes in some lines."""
        field = self._extract.fields[name]
        width = field.stop - field.start
        every = np.ndarray(max(len(self._bytes) - width + 1, 0), f"V{width}", self._bytes, 0, 1)
        found = every[self.starts[lines] + field.start]
        offsets = np.arange(0, width * len(found) + 1, width, dtype=np.int32)
        buffers = [None, pa.py_buffer(offsets), pa.py_buffer(found.view(np.uint8))]
        return pa.Array.from_buffers(pa.binary(), len(found), buffers)


def _typed(file: File, name: str, text: pa.Array, field: Field, encoding: str) -> pl.Series:
    """The values, with no decimals implied. Blank ones are missing."""
    if field.kind != pl.String:
        with suppress(pa.ArrowInvalid):
            return pl.Series(name, text.cast(pa.type_for_alias(str(field.kind).lower())))
    # Text, blanks and spaces are slower, so each distinct value is read once.
    coded = text.dictionary_encode()
    words = [decode(word, encoding).strip() or None for word in coded.dictionary.to_pylist()]
    return _cast(file, pl.Series(name, words, pl.String), field).gather(pl.Series(coded.indices))


def _cast(file: File, text: pl.Series, field: Field) -> pl.Series:
    values = text.cast(field.kind, strict=False)
    if len(odd := text.filter(values.is_null() & text.is_not_null())):
        raise InputError(
            f"{file.path}: {text.name} holds {odd[0]!r}, but is a number in {file.codebook}.",
            "Download both again.",
        )
    return values


def _households(file: File, is_household: np.ndarray, persons: Ints) -> Ints:
    """The line of the last household before each person."""
    lines = np.where(is_household, np.arange(len(is_household)), -1)
    found: Ints = np.maximum.accumulate(lines)[persons]
    if len(found) and found[0] < 0:
        raise InputError(f"{file.path} starts with a person who has no household.", _AS_SHIPPED)
    return found


def _require_linked(file: File, link: str, of_persons: Any, of_households: Any) -> None:
    if not of_persons.equals(of_households):
        raise InputError(
            f"{file.path}: a person follows a household of another {link}.", _AS_SHIPPED
        )


def _whole_households(file: File, extract: Extract) -> Iterator[bytes]:
    """The file in blocks of whole lines, none of which parts a person from its household."""
    start, rest = b"\n", b""
    if extract.record_codes:
        field = extract.fields[_RECORD_TYPE]
        code = extract.record_codes[_HOUSEHOLD].zfill(field.stop - field.start)
        start += b"(?=.{%d}%s)" % (field.start, re.escape(code.encode()))
    for block in unzipped(file.path, BLOCK_BYTES):
        cut = re.search(start + rb"(?=[^\r\n\x1a])", block)
        if not cut:
            rest += block
            if len(rest) <= _MOST_BYTES:
                continue
        yield rest + block[: cut.end()] if cut else rest
        rest = block[cut.end() :] if cut else b""
    if rest:
        yield rest


def _read_blocks(file: File, blocks: Collection[Block]) -> Iterator[bytes]:
    with store_of(file.path).reading(file.path) as stream:
        yield from (block.read(stream) for block in blocks)


def _csv_rows(file: File, extract: Extract, names: Collection[str]) -> Iterator[pl.DataFrame]:
    """The persons of a hierarchical CSV file, whose records leave the others' fields empty."""
    options = Csv(separator=",", encoding=extract.encoding, skip_lines=0, skip_after_header=0)
    dialect, home = csv.sniff(file.path, options, "data.csv"), None
    require_described(file, extract, dialect.names)
    needed = list(dict.fromkeys([_RECORD_TYPE, *filter(None, [extract.link]), *names]))
    for rows in csv.read_text(file.path, dialect):
        rows = rows.select(map(column, needed))
        rows = rows if home is None else pl.concat([home, rows])
        is_home, is_person = (
            (rows[_RECORD_TYPE] == extract.record_codes[record]).fill_null(False)
            for record in (_HOUSEHOLD, _PERSON)
        )
        persons, home = np.flatnonzero(is_person.to_numpy()), rows.filter(is_home).tail(1)
        homes = _households(file, is_home.to_numpy(), persons)
        if link := extract.link:
            _require_linked(file, link, rows[link][persons], rows[link][homes])
        fields = {name: extract.fields[name] for name in needed}
        yield pl.DataFrame(
            [
                _cast(file, rows[name][persons if _PERSON in field.records else homes], field)
                for name, field in fields.items()
            ]
        )


def require_described(file: File, extract: Extract, names: Collection[str]) -> None:
    """Refuse a CSV file that lacks a variable of its codebook."""
    for name in (name for name in extract.fields if name not in names):
        raise InputError(
            f"{file.path} has no column {name!r}, which {file.codebook} describes.",
            "Download both again, or move the codebook away to read the file without it.",
        )
