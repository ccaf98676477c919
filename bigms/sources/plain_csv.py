"""Reads a plain CSV file in blocks of lines, which tasks can share.

A file is plain if it is uncompressed UTF-8, has no footer, and each of its lines is one whole row
that is not blank. One compiled loop checks the lines and reads the short integers, and Polars
parses the other columns in use. Any other file is left to `csv.read_text`, which gives the same
values.
"""

import io
import re
import threading
from collections.abc import Hashable, Mapping
from contextlib import suppress
from typing import BinaryIO, NamedTuple

import numpy as np
import polars as pl

from bigms.runtime.errors import InputError
from bigms.runtime.storage import store_of
from bigms.sources import csv
from bigms.sources.files import File, require_unchanged
from bigms.sources.guesses import is_utf8
from bigms.sources.text_values import FLOAT_DIGITS

# The allocator reuses memory of this size, and maps anything over 32 MB afresh.
BLOCK_BYTES = 16 << 20
_LONGEST_LINE = _END_BYTES = 1 << 18
MOST_KEPT_BYTES = 1 << 29
Types = Mapping[str, pl.DataType]
KINDS: Types = {"short": pl.Int32(), "long": pl.Int64(), "float": pl.Float64(), "text": pl.String()}


class Block(NamedTuple):
    """The bytes of some whole lines, from the line end before them to the one after them."""

    start: int
    stop: int

    def read(self, stream: BinaryIO) -> bytes:
        stream.seek(self.start)
        return stream.read(self.stop - self.start)


class Parsed(NamedTuple):
    rows: pl.DataFrame
    failed: set[str]
    """The columns that were to be numbers, and are not."""


def find_blocks(file: File, dialect: csv.Dialect) -> list[Block] | None:
    """Cut the rows into blocks; None if the file's start or end shows that it is not plain."""
    may_be_utf8 = re.fullmatch("utf[-_]?8", dialect.options.encoding or "utf-8", re.IGNORECASE)
    if not may_be_utf8 or dialect.separator in " -0123456789" or len(dialect.names) == 1:
        return None
    if not dialect.lines_above_rows:
        return None
    with store_of(file.path).reading(file.path) as stream, suppress(UnicodeDecodeError):
        *above, rest = stream.read(_END_BYTES).split(b"\n", dialect.lines_above_rows)
        head = b"\n".join([*above, b""])
        if len(above) < dialect.lines_above_rows or re.search("\0|\r(?!\n)", head.decode()):
            return None
        tail = Block(max(len(head), file.size - _END_BYTES) - 1, file.size).read(stream)
        end = file.size - len(tail) + len(tail.rstrip(b"\r\n"))
        text = tail.partition(b"\n")[2].decode().replace("\r\n", "\n")
        if not (rest and text.strip()) or csv.has_footer(dialect, text):
            return None
        edges = [len(head) - 1]
        for start in range(edges[0] + BLOCK_BYTES, end, BLOCK_BYTES):
            at = Block(start, min(start + _LONGEST_LINE, end)).read(stream).find(b"\n")
            edges += [start + at] if at >= 0 and start + at > edges[-1] else []
        stops = [*(edge + 1 for edge in edges[1:]), end]
        return list(map(Block, edges, stops))
    return None


def inspect_block(file: File, dialect: csv.Dialect, block: Block, types: Types) -> Parsed | None:
    """Parse a block, and keep its rows for `read_block`. None if it is not plain."""
    parsed = parse_lines(_content(file, block), dialect, types)
    if parsed and not parsed.failed:
        KEPT.put(_key(file, dialect, block), parsed.rows)
    return parsed


def read_block(file: File, dialect: csv.Dialect, block: Block, types: Types) -> pl.DataFrame:
    """Read the wanted columns of a plain block, and perhaps others."""
    rows = KEPT.pop(_key(file, dialect, block))
    if rows is not None and types.items() <= rows.schema.items():
        return rows
    parsed = parse_lines(_content(file, block), dialect, types)
    if not parsed or parsed.failed:
        require_unchanged([file])
        raise InputError(
            f"{file.path} does not read as its checkpoint says.", "Remove the checkpoint."
        )
    return parsed.rows


class _Kept:
    """The blocks that this process parsed last, so that a scan need not parse them again."""

    def __init__(self) -> None:
        self._frames: dict[Hashable, tuple[pl.DataFrame, float]] = {}
        self._bytes, self._lock = 0.0, threading.RLock()

    def put(self, key: Hashable, rows: pl.DataFrame) -> None:
        # Polars leaves out the 16 bytes that each text takes beside its letters.
        size = rows.estimated_size() + 16 * rows.height * rows.dtypes.count(pl.String())
        with self._lock:
            self.pop(key)
            self._frames[key], self._bytes = (rows, size), self._bytes + size
            while self._bytes > MOST_KEPT_BYTES:
                self.pop(next(iter(self._frames)))

    def pop(self, key: Hashable) -> pl.DataFrame | None:
        with self._lock:
            rows, size = self._frames.pop(key, (None, 0))
            self._bytes -= size
        return rows

    def clear(self) -> None:
        with self._lock:
            self._frames, self._bytes = {}, 0


KEPT = _Kept()


def _key(file: File, dialect: csv.Dialect, block: Block) -> Hashable:
    return file, block, dialect.names, dialect.separator, dialect.mark


def _content(file: File, block: Block) -> bytes:
    with store_of(file.path).reading(file.path) as stream:
        content = block.read(stream)
    return content if content.endswith(b"\n") else content + b"\n"


def parse_lines(content: bytes, dialect: csv.Dialect, types: Types) -> Parsed | None:
    """Parse the lines after the first line end, if each is a whole row in UTF-8."""
    from bigms.sources import fields

    if not (content.isascii() or is_utf8(content)):
        return None
    use_of: dict[object, int] = {
        None: fields.SKIP,
        pl.Int32(): fields.INTEGER,
        pl.String(): fields.TEXT,
    }
    uses = np.array([use_of.get(types.get(n), fields.NUMBER) for n in dialect.names], np.uint8)
    names, text = np.array(dialect.names, object), np.frombuffer(content, np.uint8)
    ends, mark = fields.line_ends(text), (dialect.mark or "").encode()
    integers = np.empty(((uses == fields.INTEGER).sum(), len(ends) - 1), np.int32)
    copied, is_failed = np.empty(len(text) + len(ends), np.uint8), np.zeros(len(uses), bool)
    separator, mark_bytes = ord(dialect.separator), np.frombuffer(mark, np.uint8)
    size = fields.split_lines(text, ends, separator, uses, mark_bytes, integers, copied, is_failed)
    if size < 0:
        return None
    columns = [
        pl.Series(name, values).replace(fields.NULL, None)
        if values.min() == fields.NULL
        else pl.Series(name, values)
        for name, values in zip(names[uses == fields.INTEGER], integers, strict=True)
    ]
    failed = set(names[is_failed & (uses != fields.SKIP)])
    if others := {name: types[name] for name in names[uses > fields.INTEGER]}:
        rest = _parse_copied(copied[:size].tobytes(), dialect, others)
        columns, failed = [*columns, *rest.rows], failed | rest.failed
    return Parsed(pl.DataFrame(columns or [pl.repeat(None, len(ends) - 1, eager=True)]), failed)


def _parse_copied(content: bytes, dialect: csv.Dialect, types: Types) -> Parsed:
    numbers = [name for name, kind in types.items() if kind != pl.String]
    try:
        rows = _parse(content, dialect, types)
        return Parsed(rows, {n for n in numbers if not _is_ordinary(rows.get_column(n).rename(""))})
    except pl.exceptions.PolarsError:
        rows = _parse(content, dialect, dict.fromkeys(types, pl.String()))
        failed = {n for n in numbers if not _parses(rows.get_column(n), types[n], dialect.mark)}
        return Parsed(rows, failed or set(numbers))


def _parse(content: bytes, dialect: csv.Dialect, types: Types) -> pl.DataFrame:
    # Users' names could be read as patterns, so the columns go by number.
    schema = {str(i): kind for i, kind in enumerate([pl.String(), *types.values()])}
    marks = {i: dialect.mark for i, kind in schema.items() if kind != pl.String and dialect.mark}
    rows = pl.scan_csv(
        io.BytesIO(content),
        has_header=False,
        separator=dialect.separator,
        schema=schema,
        null_values=marks or None,
    ).drop("0")
    return pl.DataFrame([_tidied(v).alias(n) for n, v in zip(types, rows.collect(), strict=True)])


def _tidied(values: pl.Series) -> pl.Series:
    return values.replace("", None) if values.dtype == pl.String else values


def _is_ordinary(numbers: pl.Series) -> bool:
    """Whether the values, as floats, say all that their text would."""
    return numbers.dtype.is_integer() or bool((numbers.abs() < FLOAT_DIGITS).all())


def _parses(text: pl.Series, kind: pl.DataType, mark: str | None) -> bool:
    text = text.rename("").drop_nulls()
    return not text.filter(text != (mark or "")).cast(kind, strict=False).has_nulls()
