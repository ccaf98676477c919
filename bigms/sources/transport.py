"""Counts the rows of a SAS transport file, whose version 5 does not state them."""

import os
from typing import BinaryIO

from bigms.runtime.errors import InputError
from bigms.sources.variables import CUT_SHORT

# The file is made of 80-byte records, and these start its sections.
_RECORD = 80
_SECTION = b"HEADER RECORD*******"


def count_rows(path: str, name: str, row_bytes: int) -> int:
    """Count a SAS transport file's rows. They run to its end, where spaces fill the last record."""
    size = os.path.getsize(path)
    with open(path, "rb") as stream:
        start, stated = _first_row(stream)
        while block := stream.read(_RECORD << 16):
            if _SECTION + b"MEMB" in block:
                raise InputError(
                    f"{name} holds several data sets, and bigms reads files with one.",
                    "Export each to a file of its own.",
                )
        stream.seek(max(size - _RECORD + 1, start))
        tail = stream.read()
    n_rows = (size - start) // max(row_bytes, 1)
    filler = len(tail) - len(tail.rstrip(b" "))
    if size % _RECORD or size - start - n_rows * row_bytes > filler or n_rows < stated:
        raise ValueError(CUT_SHORT)
    return stated or -(-(size - start - filler) // max(row_bytes, 1))


def _first_row(stream: BinaryIO) -> tuple[int, int]:
    """Where the rows begin, and how many the header promises, or 0."""
    while record := stream.read(_RECORD):
        if record.startswith(_SECTION + b"OBS"):
            stated = record[48:].strip()
            return stream.tell(), int(stated) if b"OBSV8" in record and stated.isdigit() else 0
    raise ValueError(CUT_SHORT)
