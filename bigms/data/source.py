"""A set of files seen as one table."""

import itertools
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from typing import Any

import polars as pl

from bigms.data.files import find_files
from bigms.data.parts import Part, Piece, open_part
from bigms.data.profiles import Profiler, Request
from bigms.data.text_values import Role, TextProfile, parse
from bigms.data.types import (
    column,
    common_type,
    convert,
    plain_type,
    takes_codes,
    type_name,
    without_codes,
)
from bigms.errors import InputError
from bigms.job.model import Csv
from bigms.text import first_line, listing

Codes = Mapping[str, list[int | float | str]]


@dataclass(frozen=True)
class Reader:
    """Reads pieces of a source with the same columns and types. Small enough to send to tasks."""

    schema: dict[str, pl.DataType]
    text_types: dict[str, pl.DataType]
    missing: Codes
    # Columns that only ever get summed, so that their last digits do not matter.
    amounts: frozenset[str] = frozenset()
    # Text columns that only pass through, spaces and all.
    verbatim: frozenset[str] = frozenset()

    def batches(self, piece: Piece, batch_rows: int) -> Iterator[pl.LazyFrame]:
        names = [name for name in self.schema if name in piece.part.stored]
        values = [self._values(piece.part, name).alias(name) for name in self.schema]
        for batch in piece.read(names, batch_rows):
            yield batch.with_columns(values).select(map(column, self.schema))

    def _values(self, part: Part, name: str) -> pl.Expr:
        if name in part.stored and part.dialect is None:
            values, stored = column(name), part.stored[name]
        else:
            text = column(name) if name in part.stored else pl.lit(part.file.hive_keys[name])
            stored = self.text_types[name]
            values = text.cast(pl.String)
            if name not in self.verbatim:
                values = parse(values, stored, _text_codes(self.missing, name))
        return convert(values, stored, self.schema[name], digits=name not in self.amounts)

    def clean(self, rows: pl.LazyFrame) -> pl.LazyFrame:
        """Plain types, with null for every kind of missing value."""
        cleaned = []
        for name, kind in self.schema.items():
            plain = plain_type(kind)
            values = convert(column(name), kind, plain, digits=True)
            cleaned.append(without_codes(values, plain, self.missing.get(name, [])).alias(name))
        return rows.with_columns(cleaned)

    @property
    def settings(self) -> dict[str, Any]:
        """All that the values read depend on, besides the files. It keys the checkpoint."""
        columns = {
            name: [str(kind), str(self.text_types.get(name)), self.missing.get(name, [])]
            for name, kind in self.schema.items()
        }
        return {"columns": columns, "amounts": sorted(self.amounts)}

    @property
    def plain_schema(self) -> dict[str, pl.DataType]:
        return {name: plain_type(kind) for name, kind in self.schema.items()}


def collect(rows: pl.LazyFrame, piece: Piece) -> pl.DataFrame:
    """Run a query on a piece. Damaged pages and failed casts show only now."""
    try:
        return rows.collect()
    except (OSError, pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        raise InputError(f"Cannot process {piece.part.file.path}: {first_line(error)}.") from None


@dataclass(frozen=True)
class Table:
    parts: list[Part]
    reader: Reader
    # For each CSV or hive column that is text, a value that makes it so.
    non_numbers: dict[str, str]
    value_labels: dict[str, dict[Any, str]] = field(default_factory=dict)
    """By column, then by code."""
    warnings: list[str] = field(default_factory=list)

    @property
    def n_rows(self) -> int:
        return sum(part.n_rows for part in self.parts)


@dataclass(frozen=True)
class Source:
    key: str
    parts: list[Part]
    skipped: list[str]

    @classmethod
    def open(cls, key: str, patterns: Sequence[str], options: Csv) -> "Source":
        files, skipped = find_files(key, patterns)
        # On remote storage, reading a footer is mostly waiting.
        with ThreadPoolExecutor(8) as pool:
            parts = list(pool.map(open_part, files))
        filled = [part for part in parts if part.dialect or part.n_rows]
        return cls(key, filled or parts[:1], skipped)

    @property
    def columns(self) -> list[str]:
        names = (itertools.chain(part.stored, part.file.hive_keys) for part in self.parts)
        return list(dict.fromkeys(itertools.chain.from_iterable(names)))

    def select(
        self,
        roles: Mapping[str, Role],
        missing: Codes,
        profiler: Profiler,
        *,
        keep_stored: bool = False,
        amounts: Collection[str] = (),
    ) -> Table:
        """The named columns in plain types or, with `keep_stored`, as the files have them."""
        names = [name for name in self.columns if name in roles]
        parts, profiles = self._profile({n: _text_codes(missing, n) for n in names}, profiler)
        text_types = {name: profile.kind(roles[name]) for name, profile in profiles.items()}
        texts = [name for name, kind in text_types.items() if kind == pl.String]
        for name in texts:
            if roles[name] in ("value", "id") and name not in missing:
                self._refuse_marks(name, profiles[name])
        schema = {name: self._shared_type(name, text_types, keep_stored) for name in names}
        for name, kind in schema.items():
            if missing.get(name) and not takes_codes(plain_type(kind)):
                raise InputError(
                    f"data.missing: {name!r} is a {type_name(kind)}, which has no codes. "
                    "Use NULLIF or CASE in data.derive."
                )
        non_numbers = {name: p.non_number for name, p in profiles.items() if p.non_number}
        verbatim = frozenset(name for name in texts if roles[name] == "carried")
        reader = Reader(schema, text_types, missing, frozenset(amounts), verbatim)
        skipped = [f"Skipped as neither Parquet nor CSV: {listing(self.skipped)}."]
        return Table(parts, reader, non_numbers, warnings=skipped if self.skipped else [])

    def _profile(
        self, codes: dict[str, list[str]], profiler: Profiler
    ) -> tuple[list[Part], dict[str, TextProfile]]:
        """The parts with their rows counted, and the profiles of the columns stored as text."""
        profiles: dict[str, TextProfile] = defaultdict(TextProfile)
        hive_values = defaultdict(list)
        for part in self.parts:
            for name in (name for name in codes if name not in part.stored):
                if name not in part.file.hive_keys:
                    raise InputError(
                        f"{self.key}: {part.file.path} has no column {name!r}, "
                        "which other files have."
                    )
                hive_values[name].append(part.file.hive_keys[name])
        for name, values in hive_values.items():
            profiles[name] = TextProfile.of(pl.Series(values, dtype=pl.String), codes[name])

        requests = [
            Request(part, {name: codes[name] for name in codes if name in part.stored})
            for part in self.parts
            if part.dialect
        ]
        counted = {}
        for (part, _), (n_rows, columns) in zip(requests, profiler(requests), strict=True):
            counted[part.file] = replace(part, row_groups=(n_rows,))
            for name, profile in columns.items():
                profiles[name] += profile
        return [counted.get(part.file, part) for part in self.parts], profiles

    def _refuse_marks(self, name: str, profile: TextProfile) -> None:
        """Among words, NA may be a missing value or Namibia."""
        if profile.marks:
            marks = listing(f'"{mark}"' for mark in sorted(profile.marks))
            raise InputError(
                f"{self.key}: the column {name!r} holds {marks} among text such as "
                f"{profile.non_number!r}. If that means no answer, add {name} = [{marks}] to "
                f"data.missing. If it is a value, add {name} = []."
            )

    def _shared_type(
        self, name: str, text_types: dict[str, pl.DataType], keep_stored: bool
    ) -> pl.DataType:
        paths: dict[pl.DataType, str] = {}
        for part in self.parts:
            is_typed = name in part.stored and part.dialect is None
            paths.setdefault(part.stored[name] if is_typed else text_types[name], part.file.path)
        if keep_stored and len(paths) == 1:
            return next(iter(paths))
        shared: pl.DataType | None = pl.Null()
        for stored in paths:
            shared = common_type(shared, plain_type(stored)) if shared else None
        if shared is None:
            found = listing(f"{type_name(plain_type(k))} in {path}" for k, path in paths.items())
            raise InputError(f"{self.key}: the column {name!r} is {found}. Give it one type.")
        return shared


def _text_codes(missing: Codes, name: str) -> list[str]:
    return [code for code in missing.get(name, []) if isinstance(code, str)]
