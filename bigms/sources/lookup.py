"""Cuts a lookup into blocks that each hold one range of keys, and proves that no key repeats."""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import polars as pl

from bigms.runtime.errors import InputError
from bigms.runtime.tasks import Stages
from bigms.runtime.text import listing
from bigms.sources.join_keys import Key, Padding, first_repeat, is_complete, spill_by_range
from bigms.sources.parts import Part, Piece
from bigms.sources.source import Reader, collect
from bigms.sources.spill import Spilled, read_together

BLOCK_ROWS = 1 << 18
# A task holds a few times this many values of a lookup, however many rows and columns it has.
MOST_VALUES = 1 << 23
# Blocks grow with a large lookup, since shuffled rows pay for every block that they touch.
_USUAL_BLOCKS = 256
_SAMPLES_PER_BLOCK = 64


@dataclass(frozen=True)
class Lookup:
    """One join: the table whose columns are added, and the key on each side."""

    parts: list[Part]
    reader: Reader
    columns: list[str]
    """The columns that it adds."""
    key: Key
    rows_key: Key

    @property
    def name(self) -> str:
        """Its files, as messages name them."""
        return listing((part.file.name for part in self.parts), 3)

    @property
    def schema(self) -> dict[str, pl.DataType]:
        """The types of the columns that it adds."""
        return {name: self.reader.schema[name] for name in self.columns}

    @property
    def most_rows(self) -> int:
        """How many of its rows may be in memory at once."""
        return max(MOST_VALUES // len(self.reader.schema), 1)

    @property
    def block_rows(self) -> int:
        """How many rows a block should have."""
        n_rows = sum(part.n_rows for part in self.parts)
        return min(max(BLOCK_ROWS, n_rows // _USUAL_BLOCKS), self.most_rows)

    @property
    def settings(self) -> dict[str, Any]:
        """All that the joined values depend on. It is part of the checkpoint's key."""
        files = (part.file for part in self.parts)
        return {
            "on": [self.rows_key.names, self.key.names],
            "adds": self.columns,
            "files": [[file.path, file.size, file.modified_ns, file.version] for file in files],
            **self.reader.settings,
        }

    def keys_only(self) -> "Lookup":
        return replace(self, reader=self.reader.only(self.key.names), columns=[])

    def batches(self, piece: Piece, batch_rows: int) -> Iterator[pl.DataFrame]:
        """Yield the rows that have a key: its columns first, then the others by number."""
        for batch in self.reader.batches(piece, batch_rows):
            rows = collect(batch, piece)
            keys = self.key.of(rows, piece)
            values = [rows.get_column(n).alias(str(i)) for i, n in enumerate(self.columns)]
            rows = keys.hstack(values)
            yield rows.filter(is_complete(keys)) if any(v.has_nulls() for v in keys) else rows

    def split(self, rows: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame]:
        """Split rows from `batches` into their keys and their other columns."""
        width = len(self.key.names)
        return rows[:, :width], rows[:, width:]

    def sorted_keys(self, rows: pl.DataFrame) -> pl.DataFrame:
        """Sort the keys of rows from `batches`, and refuse any that repeats."""
        keys, _ = self.split(rows)
        keys = keys.sort(keys.columns)
        if repeat := first_repeat(keys):
            raise InputError(
                f"data.join: more than one row of {self.name} has {self.key.describe(repeat)}.",
                "A lookup needs one row for each key. Add the columns that tell those rows apart "
                "to `on`, or remove the repeats.",
            )
        return keys


class Block(NamedTuple):
    """A lookup's rows for one range of keys, in its own file or in a temporary copy."""

    n_rows: int
    place: Piece | list[Spilled]

    def read(self, lookup: Lookup) -> pl.DataFrame:
        """Read its rows, laid out as `Lookup.batches` gives them."""
        if isinstance(self.place, Piece):
            return pl.concat(lookup.batches(self.place, self.place.n_rows))
        return read_together(self.place)


class Arranged(NamedTuple):
    """A lookup's blocks, in the order of their keys."""

    blocks: list[Block]
    edges: pl.DataFrame
    """The key at which each block after the first starts."""
    paddings: list[Padding]


class _Outline(NamedTuple):
    """The keys of one batch."""

    piece: Piece
    n_rows: int
    sample: pl.DataFrame
    """Evenly spaced in their order, from the least on."""
    greatest: tuple[Any, ...]
    paddings: list[Padding]


def arrange(lookup: Lookup, stages: Stages, folder: str) -> Arranged:
    """Cut a lookup into blocks by key: in place if its order allows, or else in the folder."""
    size = lookup.block_rows
    pieces = [piece for part in lookup.parts for piece in part.split(size)]
    calls = [(0, piece, size) for piece in pieces]
    outlines = list(itertools.chain(*stages.map([lookup.keys_only()], _outline, calls)))
    if not outlines:
        raise InputError(f"data.join: no row of {lookup.name} has {listing(lookup.key.names)}.")
    outlines.sort(key=lambda outline: outline.sample.row(0))
    paddings = [
        Padding.merged(of_key) for of_key in zip(*(o.paddings for o in outlines), strict=True)
    ]
    are_apart = all(a.greatest < b.sample.row(0) for a, b in itertools.pairwise(outlines))
    if are_apart and all(piece.part.can_seek and piece.n_rows <= size for piece in pieces):
        starts = pl.concat(outline.sample.head(1) for outline in outlines)
        return Arranged([Block(o.n_rows, o.piece) for o in outlines], starts[1:], paddings)

    sample = pl.concat(outline.sample for outline in outlines)
    step = max(sample.height * size // sum(outline.n_rows for outline in outlines), 1)
    edges = sample.sort(sample.columns).gather_every(step, step).unique(maintain_order=True)
    return Arranged(_copied(lookup, edges, stages, folder), edges, paddings)


def _outline(lookup: Lookup, piece: Piece, size: int) -> list[_Outline]:
    outlines = []
    for rows in lookup.batches(piece, size):
        if (keys := lookup.sorted_keys(rows)).height:
            sample = keys.gather_every(max(size // _SAMPLES_PER_BLOCK, 1))
            # Building it anew lets go of the batch's text.
            sample = pl.DataFrame(sample.to_arrow(compat_level=pl.CompatLevel.oldest()))
            paddings = list(map(Padding.of, keys))
            outlines.append(_Outline(piece, keys.height, sample, keys.row(-1), paddings))
    return outlines


def _copied(lookup: Lookup, edges: pl.DataFrame, stages: Stages, folder: str) -> list[Block]:
    pieces = [piece for part in lookup.parts for piece in part.split(lookup.most_rows)]
    places = defaultdict(list)
    for found in stages.map([lookup], _deal_out, [(0, piece, edges, folder) for piece in pieces]):
        for number, place in found:
            places[number].append(place)
    calls = [(0, places[number]) for number in range(edges.height + 1)]
    return stages.map([lookup], _checked, calls)


def _deal_out(
    lookup: Lookup, piece: Piece, edges: pl.DataFrame, folder: str
) -> list[tuple[int, Spilled]]:
    batches = lookup.batches(piece, lookup.most_rows)
    return [found for rows in batches for found in spill_by_range(rows, edges, folder).items()]


def _checked(lookup: Lookup, places: Sequence[Spilled]) -> Block:
    """Check one block, which now has every row of its keys."""
    if not places:
        # The least key repeats, and the next block will show it.
        return Block(0, [])
    return Block(lookup.sorted_keys(read_together(places)).height, list(places))
