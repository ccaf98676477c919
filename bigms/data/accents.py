"""Reads accented text in old Stata and SAS transport files, where the reader would damage it.

It cuts Zürich to Züric in the first, and gives Zürich and Zörich as the same text in the second.
Both have rows of fixed width, so such values are taken from the file's bytes.
"""

import itertools
import re
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import polars as pl

from bigms.data.extent import transport_start
from bigms.data.files import Format

_STATA_BYTES = {"Byte": 1, "Int": 2, "Long": 4, "Float": 4, "Double": 8}
_FIRST_UNICODE_STATA = 118


class Layout(NamedTuple):
    start: int
    row_bytes: int
    texts: dict[str, slice]
    """Where each text column lies within a row."""


def layout_of(stream: BinaryIO, kind: Format, details: dict[str, Any]) -> Layout | None:
    """None if the reader can be trusted with this file's text."""
    if kind == "xport":
        columns, start = details["columns"], transport_start(stream)[0]
        widths = [c["storage_width"] for c in columns]
        are_text = [c["type"] != "Numeric" for c in columns]
    elif kind == "stata" and details["version"] < _FIRST_UNICODE_STATA:
        columns = details["variables"]
        start = details["data_offset"]
        if details["version"] >= 117:
            stream.seek(start)
            start += len(b"<data>") * (stream.read(6) == b"<data>")
        inner = ["".join(re.findall(r"\((\w+)\)", c["type"])) for c in columns]
        are_text = [size.isdigit() for size in inner]
        # A strL is a pointer of 8 bytes.
        widths = [int(size) if size.isdigit() else _STATA_BYTES.get(size, 8) for size in inner]
    else:
        return None
    spans = itertools.starmap(slice, itertools.pairwise([0, *itertools.accumulate(widths)]))
    texts = {c["name"]: s for c, s, text in zip(columns, spans, are_text, strict=True) if text}
    return Layout(start, sum(widths), texts)


def restore(rows: pl.DataFrame, first_row: int, stream: BinaryIO, layout: Layout) -> pl.DataFrame:
    names = [name for name in rows.columns if name in layout.texts]
    if not names:
        return rows
    stream.seek(layout.start + first_row * layout.row_bytes)
    content = np.frombuffer(stream.read(rows.height * layout.row_bytes), np.uint8)
    content = content.reshape(rows.height, layout.row_bytes)
    for name in names:
        values = content[:, layout.texts[name]]
        accented = np.flatnonzero((values > 127).any(axis=1))
        if len(accented):
            whole = np.ascontiguousarray(values[accented]).view(f"S{values.shape[1]}").ravel()
            levels, which = np.unique(whole, return_inverse=True)
            texts = pl.Series(list(map(_decode, levels)), dtype=pl.String).gather(which)
            rows = rows.with_columns(rows.get_column(name).clone().scatter(accented, texts))
    return rows


def _decode(value: bytes) -> str | None:
    value = value.partition(b"\0")[0].rstrip(b" ")
    for encoding in ("utf-8", "windows-1252"):
        try:
            return value.decode(encoding) or None
        except UnicodeDecodeError:
            continue
    return value.decode("latin-1")
