"""Reads delimited text as batches of text columns."""

import codecs
import csv
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import polars as pl
import pyarrow as pa
import pyarrow.csv

from bigms.errors import InputError
from bigms.storage import is_remote, store_of
from bigms.text import first_line

_BLOCK_BYTES = 8 << 20
_HEAD_BYTES = 1 << 20
_SEPARATORS = ",;\t|"


@dataclass(frozen=True)
class Dialect:
    encoding: str
    separator: str
    names: tuple[str, ...]


def sniff(path: str) -> Dialect:
    try:
        with _open(path) as stream:
            head = stream.read(_HEAD_BYTES)
        is_utf16 = head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        text = codecs.getincrementaldecoder("utf-16" if is_utf16 else "utf-8-sig")().decode(head)
        lines = text.lstrip("\r\n").splitlines(keepends=True)
        readings = {
            s: list(islice(csv.reader(lines, delimiter=s), 10)) or [[]] for s in _SEPARATORS
        }
    except (OSError, UnicodeDecodeError, csv.Error) as error:
        raise _unreadable(path, error) from None
    separator = max(readings, key=lambda s: len(readings[s][0]))
    header = [name.strip() for name in readings[separator][0]]
    widest = max(len(row) for rows in readings.values() for row in rows)
    if widest > 1 and sum(map(bool, header)) == 1 and len(header) != 2:
        raise InputError(
            f"{path} starts with {lines[0].strip()[:60]!r}, which looks like a title. "
            "Remove whatever is above the line of column names."
        )
    # Spreadsheets leave columns without names.
    names = [name or f"column_{i + 1}" for i, name in enumerate(header)]
    if not names:
        raise InputError(f"{path} has no header line.")
    if repeated := [name for name, times in Counter(names).items() if times > 1]:
        raise InputError(f"{path} has two columns named {repeated[0]!r}. Rename one.")
    return Dialect("utf-16" if is_utf16 else "utf8", separator, tuple(names))


def read_text(path: str, dialect: Dialect) -> Iterator[pl.DataFrame]:
    """Every column as text, without the header and blank rows.

    Arrow's reader refuses a row with too few fields, which Polars's would pad with nulls.
    """
    names = list(dialect.names)
    try:
        with _open(path) as stream:
            reader = pyarrow.csv.open_csv(
                stream,
                pyarrow.csv.ReadOptions(
                    column_names=names, encoding=dialect.encoding, block_size=_BLOCK_BYTES
                ),
                pyarrow.csv.ParseOptions(
                    delimiter=dialect.separator,
                    newlines_in_values=True,
                    invalid_row_handler=lambda row: "error" if row.text.strip() else "skip",
                ),
                pyarrow.csv.ConvertOptions(
                    column_types=dict.fromkeys(names, pa.string()),
                    null_values=[""],
                    strings_can_be_null=True,
                ),
            )
            for number, batch in enumerate(reader):
                rows = pl.DataFrame(batch).slice(0 if number else 1)
                yield rows.filter(pl.any_horizontal(pl.all().is_not_null()))
    except (OSError, UnicodeDecodeError, pa.ArrowInvalid) as error:
        raise _unreadable(path, error) from None


def _open(path: str) -> pa.NativeFile:
    source = store_of(path).reading(path) if is_remote(path) else path
    return pa.input_stream(source, compression="gzip" if path.lower().endswith(".gz") else None)


def _unreadable(path: str, error: Exception) -> InputError:
    if isinstance(error, UnicodeDecodeError) or "UTF8" in str(error):
        return InputError(f"{path} is not UTF-8 text. Save it as UTF-8.")
    return InputError(
        f"Cannot read {path}: {first_line(error)}. The first line must hold the column names, "
        "and every other line as many fields."
    )
