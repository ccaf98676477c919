"""A set of files seen as one table."""

import itertools
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import polars as pl

from bigms.data import csv
from bigms.data.files import find_files
from bigms.data.parts import Part, Piece, open_part
from bigms.data.text_values import TextProfile, parse
from bigms.data.types import column, common_type, convert, plain_type, type_name, without_codes
from bigms.errors import InputError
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
    skipped: list[str]

    @property
    def n_rows(self) -> int:
        return sum(part.n_rows for part in self.parts)


@dataclass(frozen=True)
class Source:
    key: str
    parts: list[Part]
    skipped: list[str]

    @classmethod
    def open(cls, key: str, patterns: Sequence[str]) -> "Source":
        files, skipped = find_files(key, patterns)
        parts = [open_part(file) for file in files]
        filled = [part for part in parts if part.dialect or part.n_rows]
        return cls(key, filled or parts[:1], skipped)

    @property
    def columns(self) -> list[str]:
        names = (itertools.chain(part.stored, part.file.hive_keys) for part in self.parts)
        return list(dict.fromkeys(itertools.chain.from_iterable(names)))

    def select(
        self,
        needed: Collection[str],
        missing: Codes,
        *,
        carry_all: bool = False,
        spelled: Collection[str] = (),
        amounts: Collection[str] = (),
        head_only: bool = False,
    ) -> Table:
        """The needed columns in plain types or, with `carry_all`, every column as it is stored.

        In CSV, carried and `spelled` columns are text if a number would change them, as with 007.
        A CSV column's type depends on all its values, so CSV files are read through here,
        unless `head_only`.
        """
        names = [name for name in self.columns if carry_all or name in needed]
        profiles: dict[str, TextProfile] = defaultdict(TextProfile)
        parts = [self._profile(part, names, missing, profiles, head_only) for part in self.parts]
        typed = set(needed) - set(spelled)
        text_types = {name: p.kind(keep_padding=name not in typed) for name, p in profiles.items()}
        texts = [name for name, kind in text_types.items() if kind == pl.String]
        for name in texts:
            if name in typed and name not in missing:
                self._refuse_marks(name, profiles[name])
        schema = {name: self._shared_type(name, text_types, carry_all) for name in names}
        non_numbers = {
            name: profile.non_number for name, profile in profiles.items() if profile.non_number
        }
        verbatim = frozenset(texts) - set(needed)
        reader = Reader(schema, text_types, missing, frozenset(amounts), verbatim)
        return Table(parts, reader, non_numbers, self.skipped)

    def _profile(
        self,
        part: Part,
        names: list[str],
        missing: Codes,
        profiles: dict[str, TextProfile],
        head_only: bool,
    ) -> Part:
        """Add the part's text values to the profiles, and count its rows if it is a CSV file."""
        hive_keys = part.file.hive_keys
        for name in names:
            if name in part.stored:
                continue
            if name not in hive_keys:
                raise InputError(
                    f"{self.key}: {part.file.path} has no column {name!r}, which other files have."
                )
            value = pl.Series([hive_keys[name]], dtype=pl.String)
            profiles[name].update(value, _text_codes(missing, name))
        if part.dialect is None:
            return part
        n_rows = 0
        for text in csv.read_text(part.file.path, part.dialect):
            n_rows += text.height
            for name in part.stored.keys() & names:
                profiles[name].update(text.get_column(name), _text_codes(missing, name))
            if head_only:
                break
        return replace(part, row_groups=(n_rows,))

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
