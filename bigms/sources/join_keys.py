"""Gives the two sides of a join keys of one type, and finds one side's keys among the other's."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import time
from typing import NamedTuple

import numpy as np
import polars as pl

from bigms.runtime.arrays import Ints
from bigms.runtime.errors import InputError
from bigms.sources.codebook import moved_label
from bigms.sources.parts import Piece
from bigms.sources.source import Table, collect
from bigms.sources.spill import Spilled, spill
from bigms.sources.text_values import parse
from bigms.sql.types import column, common_type, convert, plain_type, type_name

# A table with a place for every number in the keys' range may be this many times their count.
_MOST_GAPS = 16
_DIGITS, _PADDED = r"^[0-9]+$", r"^0[0-9]+$"


class KeyColumn(NamedTuple):
    """One column of a join's key, in the rows or in the lookup."""

    name: str
    table: Table

    @property
    def kind(self) -> pl.DataType:
        """The column's plain type."""
        return plain_type(self.table.reader.schema[self.name])

    @property
    def is_padded_number(self) -> bool:
        """Whether it is text only so that its leading zeros pass through to the output."""
        return self.name in self.table.reader.verbatim and self.name not in self.table.non_numbers

    def as_type(self, wanted: pl.DataType) -> pl.Expr:
        stored = self.table.reader.schema[self.name]
        values = convert(column(self.name), stored, self.kind, digits=True)
        if wanted == pl.Date and self.kind == pl.Datetime:
            return values.map_batches(self._midnights, pl.Date(), is_elementwise=True)
        if self.kind == pl.String:
            # Fixed-width formats pad text, and write a missing one as blanks.
            values = values.str.strip_chars()
            is_text = wanted == pl.String
            if wanted == pl.Date:
                days = self.table.date_formats.get(self.name, "%Y-%m-%d")
                return pl.when(values != "").then(values).str.to_date(days)
            return pl.when(values != "").then(values) if is_text else parse(values, wanted, [])
        return values.cast(wanted).fill_nan(None) if wanted.is_float() else values.cast(wanted)

    def _midnights(self, moments: pl.Series) -> pl.Series:
        if len(later := moments.filter(moments.dt.time() != time())):
            raise InputError(
                f"data.join: the key {self}, and a date on the other side. It holds {later[0]}, "
                "which is no midnight.",
                "Store it as a date on both sides.",
            )
        return moments.dt.date()

    @property
    def has_dates(self) -> bool:
        """Whether it holds dates, as such or as a CSV file writes them."""
        is_iso = re.fullmatch(r"\d{4}-\d\d-\d\d", self.table.non_numbers.get(self.name, ""))
        return bool(
            self.kind in (pl.Date, pl.Datetime) or is_iso or self.name in self.table.date_formats
        )

    @property
    def float_limit(self) -> int:
        """The size from which neighbouring whole numbers are one float."""
        is_single = any(part.stored.get(self.name) == pl.Float32 for part in self.table.parts)
        return 2**24 if is_single else 2**53

    def __str__(self) -> str:
        example = self.table.non_numbers.get(self.name)
        kind = self.kind if self.kind == pl.Datetime else type_name(self.kind)
        holds = f" (it holds {example!r})" if example else ""
        return f"{self.name!r} is {kind} in {self.table.parts[0].file.name}{holds}"


@dataclass(frozen=True)
class Key:
    """Takes one side's key from its rows, as columns named by their place in it."""

    names: list[str]
    values: list[pl.Expr]
    float_limits: list[int]

    def of(self, rows: pl.DataFrame, piece: Piece) -> pl.DataFrame:
        """Compute the rows' keys, and refuse floats too long to tell keys apart."""
        named = {f"key_{i}": values for i, values in enumerate(self.values)}
        keys = collect(rows.lazy().select(**named), piece)
        for name, values, limit in zip(self.names, keys, self.float_limits, strict=True):
            if values.dtype.is_float() and (values.abs() >= limit).any():
                raise InputError(
                    f"data.join: the key {name!r} has numbers in {piece.part.file.name} that are "
                    "too long for a float, its type on one side. Different keys would match.",
                    "Store it as whole numbers or as text on both sides.",
                )
        return keys

    def describe(self, key: Sequence[object]) -> str:
        """Write one key's values for a message."""
        shown = (repr(value) if isinstance(value, str) else str(value) for value in key)
        return ", ".join(f"{name} = {value}" for name, value in zip(self.names, shown, strict=True))


def comparable_keys(pairs: Sequence[tuple[KeyColumn, KeyColumn]]) -> tuple[Key, Key]:
    """Return the key of the rows and that of the lookup, in types that compare rightly."""
    kinds = [_shared_type(*pair) for pair in pairs]
    rows_key, other = (
        Key(
            [one.name for one in side],
            [one.as_type(kind) for one, kind in zip(side, kinds, strict=True)],
            [one.float_limit for one in side],
        )
        for side in zip(*pairs, strict=True)
    )
    return rows_key, other


def _shared_type(in_rows: KeyColumn, other: KeyColumn) -> pl.DataType:
    for side in (in_rows, other):
        if side.kind.is_nested():
            raise InputError(f"data.join: {side}, which cannot be a key.")
    labels = [
        (s.table.parts[0].file.name, s.table.value_labels.get(s.name, {})) for s in (in_rows, other)
    ]
    if moved := moved_label(in_rows.name, labels):
        raise InputError(f"data.join: {moved}", "Give the key the same codes on both sides.")
    kinds = {in_rows.kind, other.kind} - {pl.Null()}
    if in_rows.is_padded_number and other.kind.is_numeric():
        return other.kind
    if len(kinds) == 1:
        return kinds.pop()
    if all(kind.is_numeric() for kind in kinds):
        return pl.Float64() if pl.Float64() in kinds else pl.Int64()
    if in_rows.has_dates and other.has_dates and (pl.Date() in kinds or pl.String() in kinds):
        return pl.Date()
    if shared := common_type(in_rows.kind, other.kind) if in_rows.kind.is_temporal() else None:
        return shared
    raise InputError(
        f"data.join: the key {in_rows}, but {other}.",
        "Store it with one type on both sides. Joins come before data.derive, which cannot help.",
    )


class Padding(NamedTuple):
    """How a lookup writes the text keys that are all digits."""

    shortest: str | None = None
    padded_lengths: frozenset[int] = frozenset()

    @classmethod
    def of(cls, keys: pl.Series) -> "Padding":
        """Note the shortest of these keys, and the lengths of those with leading zeros."""
        if (
            keys.dtype != pl.String
            or (digits := keys.filter(keys.str.contains(_DIGITS))).is_empty()
        ):
            return cls()
        lengths = digits.str.len_bytes()
        padded = lengths.filter(digits.str.contains(_PADDED)).unique()
        return cls(digits[lengths.arg_min() or 0], frozenset(padded))

    @classmethod
    def merged(cls, found: Sequence["Padding"]) -> "Padding":
        """Combine what was found in several parts of a lookup."""
        shortest = min((one.shortest for one in found if one.shortest), key=len, default=None)
        return cls(shortest, frozenset[int]().union(*(one.padded_lengths for one in found)))

    def first_at_odds(self, unmatched: pl.Series) -> str | None:
        """Find a key that has more or fewer leading zeros than the lookup would give it."""
        if self.shortest is None:
            return None
        digits = unmatched.filter(unmatched.str.contains(_DIGITS))
        lengths, least = digits.str.len_bytes(), len(self.shortest)
        too_short = (lengths < least) & bool(self.padded_lengths)
        is_usual = lengths.is_in(list(self.padded_lengths))
        too_long = (lengths > least) & digits.str.contains(_PADDED) & ~is_usual
        return next(iter(digits.filter(too_short | too_long).head(1)), None)


def is_complete(keys: pl.DataFrame) -> pl.Series:
    """Mark the rows whose key has no null."""
    return keys.select(pl.all_horizontal(pl.all().is_not_null())).to_series()


def first_repeat(ordered: pl.DataFrame) -> tuple[object, ...] | None:
    """Find the first key that occurs twice among sorted keys."""
    repeats = ordered.filter(pl.all_horizontal(pl.all() == pl.all().shift()))
    return repeats.row(0) if repeats.height else None


def ends_of(keys: pl.DataFrame) -> pl.DataFrame:
    """Return the least and the greatest key."""
    if keys.width == 1:
        return pl.concat([keys.min(), keys.max()])
    return pl.concat([keys.bottom_k(1, by=keys.columns), keys.top_k(1, by=keys.columns)])


def range_of(keys: pl.DataFrame, edges: pl.DataFrame) -> Ints:
    """Number each key's range, by counting the sorted edges that it reaches."""
    if edges.is_empty():
        return np.zeros(keys.height, np.int64)
    among, sought = (f.to_series() if f.width == 1 else f.to_struct() for f in (edges, keys))
    return among.search_sorted(sought, side="right").to_numpy()


def spill_by_range(rows: pl.DataFrame, edges: pl.DataFrame, folder: str) -> dict[int, Spilled]:
    """Put aside the rows of each range of keys that has any, and return them by its number."""
    ranges = range_of(rows.select(edges.columns), edges)
    # NumPy sorts narrow integers by radix.
    order = np.argsort(ranges.astype(np.min_scalar_type(edges.height)), kind="stable")
    rows, sizes = rows[order], np.bincount(ranges)
    starts, numbers = sizes.cumsum() - sizes, np.flatnonzero(sizes).tolist()
    places = spill((rows.slice(starts[n], sizes[n]) for n in numbers), folder)
    return dict(zip(numbers, places, strict=True))


class Finder:
    """Finds keys among distinct ones, of which none is null."""

    def __init__(self, known: pl.DataFrame) -> None:
        self._known, self._places = known, None
        if known.dtypes == [pl.Int64] and known.height:
            values = known.to_series().to_numpy()
            self._low, self._high = int(values.min()), int(values.max())
            if self._high - self._low < _MOST_GAPS * len(values):
                self._places = np.full(self._high - self._low + 1, -1, np.int32)
                self._places[values - self._low] = np.arange(len(values), dtype=np.int32)

    def places(self, keys: pl.DataFrame) -> pl.Series:
        """Find each key's row among the known ones, or null."""
        if self._places is None:
            known = self._known.with_row_index("place")
            return keys.join(known, keys.columns, "left", maintain_order="left")["place"]
        values = keys.to_series()
        numbers = values.fill_null(self._low).to_numpy()
        inside = numbers.clip(self._low, self._high)
        found = self._places.take(inside - self._low)
        found[inside != numbers] = -1
        if values.has_nulls():
            found[values.is_null().to_numpy()] = -1
        return as_places(found)


def as_places(found: Ints) -> pl.Series:
    """Turn row numbers into a series to gather by, with null in place of -1."""
    return pl.Series(found).cast(pl.UInt32, strict=False)
