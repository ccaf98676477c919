"""How many rows a Stata, SPSS or SAS file holds, and whether all of it is there.

The reader returns what it finds in a SAS file that was cut short, and overlooks a Stata file's end.
"""

import os
from typing import Any, BinaryIO, Literal

from bigms.data.files import Format
from bigms.errors import BigmsError

# A SAS transport file is made of 80-byte records, and these start its sections.
_RECORD = 80
_SECTION = b"HEADER RECORD*******"
_CUT_SHORT = "it ends too early"


class Incomplete(BigmsError):
    """Says what keeps a file from being read in full."""


def count_rows(path: str, kind: Format, details: dict[str, Any]) -> int:
    size = os.path.getsize(path)
    with open(path, "rb") as stream:
        if kind == "xport":
            return _transport_rows(stream, size, details["row_length"])
        if kind == "stata" and not _has_stata_end(stream, size, details):
            raise Incomplete(_CUT_SHORT)
        if kind == "spss" and not details["row_count"]:
            stream.seek(80)
            if stream.read(4) != bytes(4):
                raise Incomplete("its header lacks the number of rows, which saving it again adds")
    if kind == "sas":
        pages = details["page_count"] * details["page_size"]
        if size < details["header_length"] + pages:
            raise Incomplete(_CUT_SHORT)
    return int(details["row_count"])


def _has_stata_end(stream: BinaryIO, size: int, details: dict[str, Any]) -> bool:
    if details["version"] >= 117:
        stream.seek(max(size - _RECORD, 0))
        return b"</stata_dta>" in stream.read()
    # Older files end in tables of labels, each of which starts with its length, then its name.
    position = details["value_labels_offset"] or size
    order: Literal["little", "big"] = "little" if details["byte_order"] == "Little" else "big"
    while position < size and details["version"] >= 110:
        stream.seek(position)
        position += 4 + 36 + int.from_bytes(stream.read(4), order)
    return bool(position <= size)


def _transport_rows(stream: BinaryIO, size: int, row_bytes: int) -> int:
    """Version 5 stores no count: rows run to the end, and spaces fill the last record."""
    start, stated = transport_start(stream)
    while block := stream.read(_RECORD << 16):
        if _SECTION + b"MEMB" in block:
            raise Incomplete("it holds several data sets, and bigms reads files with one")
    n_rows = (size - start) // max(row_bytes, 1)
    stream.seek(max(size - _RECORD + 1, start))
    tail = stream.read()
    filler = len(tail) - len(tail.rstrip(b" "))
    if size % _RECORD or size - start - n_rows * row_bytes > filler or n_rows < stated:
        raise Incomplete(_CUT_SHORT)
    return stated or -(-(size - start - filler) // max(row_bytes, 1))


def transport_start(stream: BinaryIO) -> tuple[int, int]:
    """Where the rows begin, and how many the header promises, or 0."""
    while record := stream.read(_RECORD):
        if record.startswith(_SECTION + b"OBS"):
            stated = record[48:].strip()
            return stream.tell(), int(stated) if b"OBSV8" in record and stated.isdigit() else 0
    raise Incomplete(_CUT_SHORT)
