"""Reads SPSS and SAS files with pyreadstat.

Text is fetched as bytes and decoded here. The library's own decoding fails on one stray byte,
lacks some of SAS's encodings, and drops the last letter of Hebrew and Vietnamese words.
"""

import codecs
import io
import itertools
import os
import struct
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import polars as pl
import pyreadstat

from bigms.runtime.storage import store_of
from bigms.runtime.text import first_line
from bigms.sources import transport
from bigms.sources.files import File
from bigms.sources.variables import Variable, decode, typed_codes

# Each call passes over the rows before its own, so calls are few and large.
_BATCH_BYTES = 128 << 20
# What Python needs for a value, besides its stored bytes.
_VALUE_BYTES = 48
# Gives one letter for each byte.
_BYTES = "ISO-8859-1"
_READERS: dict[str, Callable[..., Any]] = {
    "spss": pyreadstat.read_sav,
    "sas": pyreadstat.read_sas7bdat,
    "xport": pyreadstat.read_xport,
}
_FAILURES = (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeDecodeError)
_SAS_ENCODING_AT = 70
# SAS's numbers for the encodings that Python has, and the library may lack.
_SAS_ENCODINGS = {
    69: "mac_roman",
    70: "mac_arabic",
    72: "mac_greek",
    75: "mac_turkish",
    76: "mac_cyrillic",
    163: "mac_iceland",
    245: "mac_croatian",
    247: "mac_romanian",
}


class ReadstatFile:
    """A `DataSet` for SPSS and SAS files. `path` is the file, or its copy on disk."""

    def __init__(self, file: File, path: str) -> None:
        self._file, self._path = file, path
        self._encoding, caution = self._find_encoding()
        self._details = details = self._read(metadataonly=True)[1]
        self._raw_names = {self._text(raw): raw for raw in details.column_names}
        labels, problem = self._label_sets()
        self.variables = {}
        for name, raw in self._raw_names.items():
            is_text = details.readstat_variable_types[raw] == "string"
            kind = pl.String() if is_text else pl.Float64()
            shown_as = details.original_variable_types.get(raw) or ""
            found = labels.get(_format_name(shown_as) if file.format == "sas" else raw, {})
            texts = {self._text(code): self._text(label) for code, label in found.items()}
            title = self._text(details.column_names_to_labels.get(raw) or "")
            self.variables[name] = Variable(
                kind, shown_as, title, typed_codes(texts, kind), problem or caution * is_text
            )

    def stated_weight(self) -> str | None:
        place = _weight_place(self._path) if self._file.format == "spss" else None
        numeric = [name for name, variable in self.variables.items() if variable.kind != pl.String]
        return None if place is None else numeric[place]

    def count_rows(self) -> int:
        if self._file.format == "xport":
            row_bytes = sum(self._details.variable_storage_width.values())
            return transport.count_rows(self._path, self._file.path, row_bytes)
        if self._details.number_rows is not None:
            return int(self._details.number_rows)
        # A program that writes SPSS rows as they come leaves their number out.
        caution = (
            f"{self._file.path} does not state its number of rows, so bigms cannot tell "
            "whether it was cut short. Check the number of rows read."
        )
        self.variables = {n: v._replace(caution=caution) for n, v in self.variables.items()}
        return sum(rows.height for rows in self.rows(list(self.variables)[:1], 0, 2**62))

    def rows(self, names: Sequence[str], start: int, stop: int) -> Iterator[pl.DataFrame]:
        raws = [self._raw_names[name] for name in names]
        widths = self._details.variable_storage_width
        size = _BATCH_BYTES // sum(widths[raw] + _VALUE_BYTES for raw in raws) + 1
        for first in range(start, stop, size):
            wanted = min(size, stop - first)
            found = self._read(usecols=raws, row_offset=first, row_limit=wanted)[0]
            rows = pl.DataFrame([self._values(n, found.pop(self._raw_names[n])) for n in names])
            if rows.height < wanted and self._has_blank_rows():
                rows = pl.concat([rows, rows.clear(wanted - rows.height)])
            yield rows
            if rows.height < wanted:
                return

    def _has_blank_rows(self) -> bool:
        """Whether the last rows can be all spaces, which the library takes for padding."""
        kinds = (variable.kind for variable in self.variables.values())
        return self._file.format == "xport" and all(kind == pl.String for kind in kinds)

    def _read(self, **options: Any) -> Any:
        try:
            return _READERS[self._file.format](
                self._path,
                encoding=_BYTES if self._encoding else None,
                disable_datetime_conversion=True,
                output_format="dict",
                **options,
            )
        except _FAILURES as error:
            raise ValueError(first_line(error)) from None

    def _find_encoding(self) -> tuple[str | None, str]:
        """The encoding, or None where only the library knows it; and a warning if neither does."""
        read = _READERS[self._file.format]
        try:
            stated = read(self._path, metadataonly=True, output_format="dict")[1].file_encoding
            return codecs.lookup(stated or "utf-8").name, ""
        except LookupError:
            return None, ""
        except _FAILURES:
            pass
        if self._file.format == "xport":
            return "utf-8", ""
        if self._file.format == "sas":
            with open(self._path, "rb") as stream:
                stream.seek(_SAS_ENCODING_AT)
                if known := _SAS_ENCODINGS.get(int.from_bytes(stream.read(1))):
                    return known, ""
        return "utf-8", (
            f"{self._file.path} has an unknown encoding, or labels that are not in it. Its text "
            "was read as UTF-8 or else Windows-1252, so letters outside ASCII may be wrong."
        )

    def _text(self, raw: Any) -> Any:
        is_bytes = isinstance(raw, str) and self._encoding
        return decode(raw.encode(_BYTES), str(self._encoding)) if is_bytes else raw

    def _values(self, name: str, found: list[Any]) -> pl.Series:
        values = pl.Series(name, found, self.variables[name].kind)
        if values.dtype != pl.String:
            return values
        coded = values.filter(values.str.contains("[^ -~]")).unique()
        return values.replace({raw: self._text(raw) for raw in coded}) if len(coded) else values

    def _label_sets(self) -> tuple[dict[str, dict[Any, str]], str]:
        """Value labels by column or SAS format, and a warning if a catalogue cannot be read."""
        if self._file.format != "sas":
            return self._details.variable_value_labels, ""
        store, stem = store_of(self._file.path), self._file.stem
        folder = stem.removesuffix(os.path.basename(stem))
        stems = (stem, f"{folder}formats", f"{folder}FORMATS")
        paths = map("".join, itertools.product(stems, (".sas7bcat", ".SAS7BCAT")))
        if (path := next(filter(store.stat, paths), None)) is None:
            return {}, ""
        try:
            formats = pyreadstat.read_sas7bcat(
                io.BytesIO(store.read(path)),
                encoding=_BYTES if self._encoding else None,
                output_format="dict",
            )[1].value_labels
        except _FAILURES as error:
            return {}, f"Cannot read {path}, so values have no labels: {first_line(error)}."
        return {_format_name(name): labels for name, labels in formats.items()}, ""


def _format_name(shown_as: str) -> str:
    """A SAS format without its width, as in $SEX8. No name ends in a digit."""
    return shown_as.rstrip("0123456789.").upper()


def _weight_place(path: str) -> int | None:
    """Which of an SPSS file's numeric variables its header names as the weight.

    The library does not say. The header counts 8-byte slots, each of which has a record.
    """
    with open(path, "rb") as stream:
        header = stream.read(176)
        order = "<" if header[64] else ">"
        [slot], n_numeric = struct.unpack_from(f"{order}i", header, 76), 0
        for _ in range(slot):
            record, width, has_label, n_missing = struct.unpack(f"{order}4i16x", stream.read(32))
            if record != 2:
                return None
            [length] = struct.unpack(f"{order}i", stream.read(4)) if has_label else [0]
            stream.seek(-(-length // 4) * 4 + 8 * abs(n_missing), os.SEEK_CUR)
            n_numeric += not width
    return n_numeric - 1 if slot > 0 and not width else None
