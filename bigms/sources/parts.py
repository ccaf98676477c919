"""One file of a source: its columns, how it splits into pieces, and how a piece is read."""

import bisect
import itertools
import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import polars as pl

from bigms.job.schema import Csv
from bigms.runtime.errors import InputError
from bigms.runtime.storage import is_remote
from bigms.sources import arrow, csv, ipums, parquet, plain_csv, r_data, statistical
from bigms.sources.codebook import Codebook, rekeyed
from bigms.sources.files import STATISTICAL, File
from bigms.sources.lakehouse import Member
from bigms.sources.names import respellings
from bigms.sources.text_values import Notation
from bigms.sql.types import column, plain_type

_BLOCKS_PER_PIECE, _MOST_BUNDLED = 4, 500
T = TypeVar("T")


@dataclass(frozen=True)
class Part:
    """One opened file of a source: its columns, its rows, and how to read them."""

    file: File
    stored: dict[str, pl.DataType]
    # A CSV file has none until its rows are counted. It then has one, or one for each block.
    row_groups: tuple[int, ...] = ()
    dialect: csv.Dialect | None = None
    # The CSV columns whose numbers are not written plainly.
    notations: dict[str, Notation] = field(default_factory=dict)
    # The blocks of a plain CSV or fixed-width file, and the kind of each CSV column of numbers.
    blocks: tuple[plain_csv.Block, ...] = ()
    numbers: dict[str, str] = field(default_factory=dict)
    extract: ipums.Extract | None = None
    # Otherwise, every piece is read from the file's first row on.
    can_seek: bool = True
    codebook: Codebook = field(default_factory=Codebook)
    # Under the file's names: the Parquet columns that only Arrow can read, and the text that may
    # be blank.
    by_arrow: frozenset[str] = frozenset()
    blanks: frozenset[str] = frozenset()
    # Of a Parquet file's start, which tells it from most others of its size.
    checksum: int = 0
    # The stored columns that a table's log gives, with their one value.
    constants: dict[str, Any] = field(default_factory=dict)
    # For each renamed column, its name in the file. The other fields have the new names.
    own_names: dict[str, str] = field(default_factory=dict)

    @cached_property
    def hive_keys(self) -> dict[str, str | None]:
        """The columns that folder names give, unless the file has them itself."""
        new_names = {in_file: name for name, in_file in self.own_names.items()}
        keys = {
            new_names.get(in_file, in_file): value for in_file, value in self.file.hive_keys.items()
        }
        return {name: value for name, value in keys.items() if name not in self.stored}

    @property
    def columns(self) -> list[str]:
        """Its stored columns, and then those that folder names give."""
        return [*self.stored, *self.hive_keys]

    def has(self, name: str) -> bool:
        """Whether it has a column, stored or from a folder's name."""
        return name in self.stored or name in self.hive_keys

    def own_name(self, name: str) -> str:
        """Return a column's name in the file, before any renaming."""
        return self.own_names.get(name, name)

    def renamed(self, names: Mapping[str, str]) -> "Part":
        """Return the part with new names for those of the columns that it has."""
        if not any(map(self.has, names)):
            return self
        own_names = {names.get(name, name): self.own_name(name) for name in self.columns}
        return replace(
            self,
            stored=rekeyed(self.stored, names),
            constants=rekeyed(self.constants, names),
            codebook=self.codebook.renamed(names),
            own_names={name: in_file for name, in_file in own_names.items() if name != in_file},
        )

    def needs_arrow(self, names: Iterable[str]) -> bool:
        """Whether Polars cannot read these columns of a Parquet file."""
        in_file = [self.own_name(name) for name in names if name not in self.constants]
        return not self.by_arrow.isdisjoint(in_file or self.by_arrow)

    @property
    def n_rows(self) -> int:
        """The number of rows in the file."""
        return sum(self.row_groups)

    def whole(self) -> "Piece":
        """All its rows as one piece."""
        return Piece(self, 0, self.n_rows)

    def split(self, most_rows: int, serial_ways: int = 1) -> Iterator["Piece"]:
        """Cut it into pieces along its row groups; at most `serial_ways` if it cannot seek."""
        if not self.can_seek:
            most_rows = max(most_rows, math.ceil(self.n_rows / serial_ways))
        if self.blocks and self.dialect:
            most_rows = min(most_rows, _BLOCKS_PER_PIECE * max(self.row_groups))
        # Part of an Arrow batch, or of a remote row group, costs as much to fetch as all of it.
        keeps_groups = self.can_seek and (self.file.format == "arrow" or is_remote(self.file.path))
        sizes = []
        for rows in filter(None, self.row_groups):
            ways = 1 if keeps_groups else math.ceil(rows / most_rows)
            sizes += [(rows + way) // ways for way in range(ways)]
        start = 0
        for _, n_rows in _lots(sizes, int, most_rows):
            yield Piece(self, start, n_rows)
            start += n_rows


@dataclass(frozen=True)
class Piece:
    """A range of rows in one file."""

    part: Part
    start: int
    n_rows: int

    def read(self, names: Sequence[str], batch_rows: int) -> Iterator[pl.LazyFrame]:
        """Yield the stored values of the named columns, in batches of at most `batch_rows`."""
        part, stop = self.part, self.start + self.n_rows
        schema = {part.own_name(n): part.stored[n] for n in names if n not in part.constants}
        schema |= {
            part.own_name(n): plain_csv.KINDS[k] for n, k in part.numbers.items() if n in names
        }
        part.file.require_visible()
        if part.file.format == "parquet":
            batches = parquet.read_rows(
                part.file.path, part.needs_arrow(names), list(schema), self.start, stop, batch_rows
            )
        else:
            needed = list(map(column, schema)) or [pl.repeat(None, pl.len())]
            frames = (rows.select(needed) for rows in self._own_rows(schema))
            batches = (rows.lazy() for rows in _rebatched(frames, batch_rows))
        columns = [self._column(name).alias(name) for name in names]
        for rows in batches:
            yield rows.select(columns or [pl.repeat(None, pl.len())])

    def hive_key(self, name: str) -> pl.Expr:
        """Return the value that a folder's name gives this column, as an expression."""
        return pl.lit(self.part.hive_keys[name])

    @property
    def members(self) -> Sequence["Piece"]:
        """The ranges of single files that it is made of."""
        return [self]

    def _column(self, name: str) -> pl.Expr:
        if name in self.part.constants:
            return pl.repeat(self.part.constants[name], pl.len()).cast(self.part.stored[name])
        values, kind = column(self.part.own_name(name)), self.part.stored[name]
        return values.cast(kind) if self.part.file.member and kind.is_temporal() else values

    def _own_rows(self, schema: dict[str, pl.DataType]) -> Iterator[pl.DataFrame]:
        part, stop = self.part, self.start + self.n_rows
        if not self.n_rows:
            return
        # A stream counts as one group.
        starts = [0, *itertools.accumulate(part.row_groups)]
        first = bisect.bisect_right(starts, self.start) - 1
        seen = starts[first]
        frames: Iterator[pl.DataFrame]
        if (dialect := part.dialect) and part.blocks:
            blocks = part.blocks[first:]
            frames = (plain_csv.read_block(part.file, dialect, block, schema) for block in blocks)
        elif dialect:
            frames = csv.read_text(part.file.path, dialect)
        elif part.extract:
            frames = ipums.read_rows(part.file, part.extract, schema, part.blocks[first:])
        elif part.file.format == "arrow":
            frames = arrow.read_rows(part.file.path, schema, first)
        else:
            seen = self.start
            frames = statistical.read_rows(part.file, schema, self.start, stop)
        for rows in frames:
            yield rows[max(self.start - seen, 0) : max(stop - seen, 0)]
            seen += rows.height
            if seen >= stop:
                return
        part.file.require_visible()
        raise InputError(
            f"{part.file.path} should hold {part.n_rows:,} rows, but {seen:,} were read.",
            "Replace or remove it.",
        )


@dataclass(frozen=True)
class Bundle(Piece):
    """Small pieces that are read alike, as one batch. Its part is the first one's."""

    pieces: tuple[Piece, ...]

    @property
    def members(self) -> Sequence[Piece]:
        return self.pieces

    def read(self, names: Sequence[str], batch_rows: int) -> Iterator[pl.LazyFrame]:
        parts = [piece.part for piece in self.pieces]
        is_plain = self.part.file.format == "parquet" and not any(
            p.needs_arrow(names) for p in parts
        )
        if not (is_plain and self.n_rows == sum(part.n_rows for part in parts)):
            frames = [rows for piece in self.pieces for rows in piece.read(names, batch_rows)]
            yield pl.concat(frames, how="vertical_relaxed")
            return
        for part in parts:
            part.file.require_visible()
        columns = [self._column(name).alias(name) for name in names]
        rows = parquet.scan([part.file.path for part in parts])
        # Each file gives a chunk, and each chunk would cost every later step a call.
        rows = rows.map_batches(pl.DataFrame.rechunk, projection_pushdown=True)
        yield rows.select(columns or [pl.repeat(None, pl.len())])

    def hive_key(self, name: str) -> pl.Expr:
        return self._by_piece([piece.part.hive_keys[name] for piece in self.pieces], pl.String())

    def _column(self, name: str) -> pl.Expr:
        if name not in self.part.constants:
            return super()._column(name)
        values = [piece.part.constants[name] for piece in self.pieces]
        return self._by_piece(values, None).cast(self.part.stored[name])

    def _by_piece(self, values: list[Any], kind: pl.DataType | None) -> pl.Expr:
        places = np.repeat(np.arange(len(values)), [piece.n_rows for piece in self.pieces])
        return pl.lit(pl.Series(values, dtype=kind).gather(places))


def bundles(pieces: Iterable[Piece], names: Collection[str], most_rows: int) -> Iterator[Piece]:
    """Join neighbouring pieces whose named columns are stored alike, up to `most_rows`."""

    def manner(piece: Piece) -> tuple[Any, ...]:
        part = piece.part
        layout = (part.file.format, part.stored, part.own_names, part.notations, part.numbers)
        return *layout, set(part.constants), [name for name in names if name in part.hive_keys]

    for _, alike in itertools.groupby(pieces, manner):
        for lot, n_rows in _lots(alike, lambda piece: piece.n_rows, most_rows, _MOST_BUNDLED):
            yield Bundle(lot[0].part, 0, n_rows, tuple(lot)) if lot[1:] else lot[0]


def _rebatched(frames: Iterator[pl.DataFrame], batch_rows: int) -> Iterator[pl.DataFrame]:
    """Join small frames and cut large ones, since every batch has a fixed cost."""
    slices = (rows for frame in frames for rows in frame.iter_slices(batch_rows))
    for lot, _ in _lots(slices, len, batch_rows):
        yield pl.concat(lot, how="vertical_relaxed")


def _lots(
    items: Iterable[T], rows_in: Callable[[T], int], most_rows: int, most_items: int | None = None
) -> Iterator[tuple[list[T], int]]:
    """Gather neighbours for as long as they fit, and give each lot with its number of rows."""
    lot, n_rows = list[T](), 0
    for item in items:
        if lot and (n_rows + rows_in(item) > most_rows or len(lot) == most_items):
            yield lot, n_rows
            lot, n_rows = [], 0
        lot.append(item)
        n_rows += rows_in(item)
    if lot:
        yield lot, n_rows


def open_part(file: File, options: Csv, options_key: str) -> Part:
    """Open a file of any format, reading only what tells its columns and rows."""
    if file.codebook:
        return _open_extract(file, file.codebook, options, options_key)
    if file.format == "csv":
        dialect = csv.sniff(file.path, options, options_key)
        texts: dict[str, pl.DataType] = dict.fromkeys(dialect.names, pl.String())
        book = Codebook(faults=csv.repeated_names(file.path, dialect))
        return Part(file, texts, dialect=dialect, can_seek=False, codebook=book)
    if file.format == "arrow":
        schema, batches, can_seek = arrow.read_layout(file.path)
        stored = dict(arrow.as_frame(schema.empty_table()).schema)
        groups = batches if can_seek else (sum(batches),)
        book = arrow.codebook_of(file.path, schema)
        blanks = frozenset(name for name, kind in stored.items() if plain_type(kind) == pl.String)
        return Part(file, stored, groups, can_seek=can_seek, codebook=book, blanks=blanks)
    if file.format in STATISTICAL:
        stored, n_rows, codebook = statistical.read_header(file)
        return Part(file, stored, (n_rows,), can_seek=False, codebook=codebook)
    stored, by_arrow, groups, blanks, book, checksum = parquet.read_layout(file.path)
    part = Part(
        file, stored, groups, codebook=book, by_arrow=by_arrow, blanks=blanks, checksum=checksum
    )
    return _as_in_table(part, file.member) if file.member else part


def _open_extract(file: File, codebook: str, options: Csv, options_key: str) -> Part:
    extract, book = ipums.read_codebook(codebook)
    if file.is_csv and not extract.record_codes:
        options = options.model_copy(update={"encoding": options.encoding or extract.encoding})
        part = open_part(replace(file, format="csv", codebook=None), options, options_key)
        ipums.require_described(file, extract, part.stored)
        return replace(part, codebook=book)
    groups, blocks = ipums.count_rows(file, extract)
    part = Part(file, extract.schema, groups, blocks=blocks, can_seek=bool(blocks), codebook=book)
    return replace(part, extract=extract)


@contextmanager
def keeping_rows() -> Iterator[None]:
    """Free, when the block ends, what this process has kept of the files that it read."""
    try:
        yield
    finally:
        plain_csv.KEPT.clear()
        r_data.opened.cache_clear()


def _as_in_table(part: Part, member: Member) -> Part:
    """The part with the columns of its Delta Lake table, whose names have no letter case."""
    table = dict(member.schema)
    part = part.renamed(respellings([part.stored], table))
    # A column that the table gained later is null in its earlier files.
    constants = {name: None for name in table if name not in part.stored} | dict(member.partition)
    # Only the log says that Spark's timestamps are in UTC, or that a date became a timestamp.
    stored = {
        name: kind if name in constants or kind.is_temporal() else part.stored[name]
        for name, kind in table.items()
    }
    return replace(part, stored=stored, constants=constants)
