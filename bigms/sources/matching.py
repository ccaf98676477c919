"""Reads a table's rows, in their own order, with the columns that lookups add to them.

The rows are taken in windows. One whose keys lie in a few blocks of the lookup reads those blocks
when it is read itself. Any other first sends its keys to the blocks, and later reads the answers.
"""

import bisect
import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from bigms.runtime.errors import InputError
from bigms.runtime.storage import store_of
from bigms.runtime.tasks import Stages
from bigms.sources.files import require_unchanged
from bigms.sources.join_keys import (
    Finder,
    Padding,
    as_places,
    ends_of,
    is_complete,
    range_of,
    spill_by_range,
)
from bigms.sources.lookup import Arranged, Block, Lookup, arrange
from bigms.sources.parts import Part, Piece
from bigms.sources.source import Reader, collect
from bigms.sources.spill import Spilled, narrowed, read_together, spill

WINDOW_ROWS = 1 << 20
# What became of a row in one join.
MATCHED, NO_KEY, NO_MATCH = range(3)


class Window(NamedTuple):
    """A range of rows in one file, and where their matches are."""

    start: int
    stop: int
    blocks: list[Block]
    answers: list[Spilled]


@dataclass(frozen=True)
class Matches:
    """One join, ready to be read."""

    lookup: Lookup
    windows: dict[str, list[Window]]
    """The windows of each file, in order."""
    paddings: list[Padding]


@dataclass
class Work:
    """How far the joins have got. They wait until rows are needed, which may be never."""

    folder: str | None = None
    done: list[Matches] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class JoinedReader(Reader):
    """A reader whose schema also has the columns of lookups."""

    base: Reader
    parts: list[Part]
    lookups: list[Lookup]
    is_marked: bool = False
    """Whether the batches also have the `marks`."""
    work: Work = field(default_factory=Work)

    @property
    def marks(self) -> dict[str, set[str]]:
        if not self.is_marked:
            return {}
        found: dict[str, set[str]] = {}
        for number, lookup in enumerate(self.lookups):
            for columns in found.values():
                if columns.intersection(lookup.rows_key.names):
                    columns.update(lookup.columns)
            found[_mark(number)] = set(lookup.columns)
        return found

    @property
    def lookup_parts(self) -> list[Part]:
        return list({p.file: p for lookup in self.lookups for p in lookup.parts}.values())

    @property
    def settings(self) -> dict[str, Any]:
        joins = [lookup.settings for lookup in self.lookups]
        return self.base.settings | {"joins": joins} | self._compared

    def work_in(self, folder: str) -> None:
        self.work.folder = f"{folder}/joins"

    def prepare(self, stages: Stages) -> None:
        if not (waiting := self.lookups[len(self.work.done) :]):
            return
        folder = self.work.folder
        assert folder
        store_of(folder).make_folder(folder)
        for lookup in waiting:
            arranged = arrange(lookup, stages, folder)
            windows = _windows(self._for_key(lookup), lookup, arranged, stages, folder)
            self.work.done.append(Matches(lookup, windows, arranged.paddings))
        require_unchanged(part.file for part in (*self.parts, *self.lookup_parts))

    def on_trial(self) -> "JoinedReader":
        done = []
        for lookup in self.lookups:
            first = lookup.parts[0]
            head = Block(0, Piece(first, 0, min(first.n_rows, lookup.block_rows)))
            blocks = [head] if first.n_rows else []
            for block in blocks:
                lookup.sorted_keys(block.read(lookup))
            done.append(Matches(lookup, _whole_files(self.parts, blocks), []))
        return replace(self, work=Work(None, done))

    def bundled(self, pieces: Iterable[Piece], batch_rows: int) -> Iterator[Piece]:
        """Leave the pieces apart, since their matches are kept by file."""
        return iter(pieces)

    def batches(self, piece: Piece, batch_rows: int) -> Iterator[pl.LazyFrame]:
        if len(self.work.done) != len(self.lookups):
            raise RuntimeError("The joins were not prepared.")
        cursors = [_Cursor(matches, piece) for matches in self.work.done]
        for batch in self.base.batches(piece, batch_rows):
            if not (rows := collect(batch, piece)).height:
                continue
            for number, cursor in enumerate(cursors):
                added, mark = cursor.next(rows)
                rows = rows.hstack([*added, *[mark.alias(_mark(number))] * self.is_marked])
            yield rows.lazy()

    def _for_key(self, lookup: Lookup) -> "JoinedReader":
        """A reader of no more than it takes to get the rows' key for the next join."""
        names, earlier = set(lookup.rows_key.names), list[Matches]()
        for matches in reversed(self.work.done):
            if names.intersection(matches.lookup.columns):
                names.update(matches.lookup.rows_key.names)
                earlier.insert(0, matches)
        lookups = [matches.lookup for matches in earlier]
        base = self.base.only(names)
        return replace(self, base=base, lookups=lookups, is_marked=False, work=Work(None, earlier))


def _mark(number: int) -> str:
    return f"bigms: mark of join {number}"


def _whole_files(parts: list[Part], blocks: list[Block]) -> dict[str, list[Window]]:
    return {part.file.path: [Window(0, part.n_rows, blocks, [])] for part in parts}


def _windows(
    reader: JoinedReader, lookup: Lookup, arranged: Arranged, stages: Stages, folder: str
) -> dict[str, list[Window]]:
    if len(arranged.blocks) == 1:
        return _whole_files(reader.parts, arranged.blocks)
    size = min(WINDOW_ROWS, lookup.most_rows)
    pieces = [piece for part in reader.parts for piece in part.split(size)]
    calls = [(0, piece, size, folder) for piece in pieces]
    windows, asked = defaultdict(list), defaultdict(list)
    found = stages.map([(reader, lookup, arranged)], _ask, calls)
    for piece, of_piece in zip(pieces, found, strict=True):
        for window, questions in of_piece:
            windows[piece.part.file.path].append(window)
            for number, place in questions.items():
                asked[number].append((window, place))
    lots = [
        (0, arranged.blocks[n], [place for _, place in to_block], folder)
        for n, to_block in asked.items()
    ]
    for to_block, answers in zip(asked.values(), stages.map([lookup], _answer, lots), strict=True):
        for (window, _), answer in zip(to_block, answers, strict=True):
            window.answers.append(answer)
    return dict(windows)


def _ask(
    join: tuple[JoinedReader, Lookup, Arranged], piece: Piece, size: int, folder: str
) -> list[tuple[Window, dict[int, Spilled]]]:
    """Cut a piece into windows, each with the keys that it sends to each block."""
    reader, lookup, (blocks, edges, _) = join
    found, start = [], piece.start
    for batch in reader.batches(piece, size):
        keys = lookup.rows_key.of(batch.collect(), piece)
        window, questions = Window(start, start + keys.height, [], []), {}
        start = window.stop
        if (numbered := keys.with_row_index("row").drop_nulls()).height:
            first, last = range_of(ends_of(numbered.drop("row")), edges).tolist()
            near = blocks[first : last + 1]
            if sum(block.n_rows for block in near) <= size + 2 * lookup.block_rows:
                window.blocks.extend(near)
            else:
                questions = spill_by_range(numbered, edges, folder)
        found.append((window, questions))
    return found


def _answer(
    lookup: Lookup, block: Block, questions: Sequence[Spilled], folder: str
) -> list[Spilled]:
    """Store, for each window that asks, its rows that match and their values."""
    known, values = lookup.split(block.read(lookup))
    finder, values = Finder(known), narrowed(values)

    def answers(lot: Sequence[Spilled]) -> Iterator[pl.DataFrame]:
        frames = [question.read() for question in lot]
        asked = pl.concat(frames)
        places, start = finder.places(asked.drop("row")), 0
        for frame in frames:
            matched, rows = places.slice(start, frame.height), frame["row"]
            if matched.has_nulls():
                matched, rows = matched.drop_nulls(), rows.filter(matched.is_not_null())
            yield values[matched].hstack([rows])
            start += frame.height

    # Keys are found a lot at a time, since each search may have to hash the whole block.
    totals = itertools.accumulate(question.size for question in questions)
    numbered = zip(questions, totals, strict=True)
    lots = itertools.groupby(numbered, lambda pair: pair[1] // (16 * WINDOW_ROWS))
    return spill((a for _, lot in lots for a in answers([q for q, _ in lot])), folder)


class _Cursor:
    """Gives the added columns for one batch of a piece after another."""

    def __init__(self, matches: Matches, piece: Piece) -> None:
        self._matches, self._piece, self._position = matches, piece, piece.start
        self._windows = matches.windows.get(piece.part.file.path, [])
        self._stop = -1

    def next(self, rows: pl.DataFrame) -> tuple[list[pl.Series], pl.Series]:
        """The added columns, and what became of each row."""
        lookup = self._matches.lookup
        keys = lookup.rows_key.of(rows, self._piece)
        frames, absences, done = [], [], 0
        while done < keys.height:
            if self._position >= self._stop:
                self._open_window()
            some = keys.slice(done, self._stop - self._position)
            if isinstance(self._places, Finder):
                places = self._places.places(some)
            else:
                places = self._places.slice(self._position - self._start, some.height)
            frames.append(self._values[places])
            absences.append(places.is_null())
            done, self._position = done + some.height, self._position + some.height
        values = pl.concat(frames, how="vertical_relaxed")
        schema = lookup.schema.items()
        added = [v.cast(kind).alias(name) for v, (name, kind) in zip(values, schema, strict=True)]
        return added, self._marks(keys, pl.concat(absences))

    def _open_window(self) -> None:
        lookup = self._matches.lookup
        number = bisect.bisect_right(self._windows, self._position, key=lambda w: w.stop)
        self._start, self._stop, blocks, answers = self._windows[number]
        self._places: Finder | pl.Series
        if blocks:
            rows = pl.concat((block.read(lookup) for block in blocks), rechunk=True)
            known, self._values = lookup.split(rows)
            self._places = Finder(known)
            return
        found = np.full(self._stop - self._start, -1, np.int32)
        self._values = pl.DataFrame(
            schema={str(i): k for i, k in enumerate(lookup.schema.values())}
        )
        if answers:
            rows = read_together(answers)
            found[rows["row"].to_numpy()] = np.arange(rows.height, dtype=np.int32)
            self._values = rows.drop("row")
        self._places = as_places(found)

    def _marks(self, keys: pl.DataFrame, is_absent: pl.Series) -> pl.Series:
        marks = np.full(keys.height, MATCHED, np.uint8)
        if is_absent.any():
            has_key = is_complete(keys)
            self._require_same_padding(keys.filter(is_absent & has_key))
            marks[is_absent.to_numpy()] = NO_MATCH
            marks[~has_key.to_numpy()] = NO_KEY
        return pl.Series(marks)

    def _require_same_padding(self, unmatched: pl.DataFrame) -> None:
        lookup = self._matches.lookup
        for padding, keys, name in zip(
            self._matches.paddings, unmatched, lookup.rows_key.names, strict=False
        ):
            if odd := padding.first_at_odds(keys):
                raise InputError(
                    f"data.join: the key {name!r} has leading zeros that differ between the "
                    f"sides. {self._piece.part.file.name} has {odd!r}, which matches nothing, and "
                    f"{lookup.name} has keys such as {padding.shortest!r}.",
                    "Write it in one way, or store it as a number on both sides.",
                )
