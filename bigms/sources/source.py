"""A set of files seen as one table, with one type for each column."""

import os
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import polars as pl

from bigms.job.schema import Csv
from bigms.runtime.errors import CsvOptionNeeded, InputError
from bigms.runtime.storage import is_remote
from bigms.runtime.tasks import Stages
from bigms.runtime.text import first_line, listing
from bigms.sources import csv, statistical
from bigms.sources.codebook import Codebook, moved_label, shared_labels
from bigms.sources.files import STATISTICAL, find_files, refuse_copies
from bigms.sources.guesses import Reading
from bigms.sources.names import first_spellings, renames_in, respellings
from bigms.sources.parts import Part, Piece, bundles, open_part
from bigms.sources.profiles import Profiler, Request
from bigms.sources.text_values import (
    FLOAT_DIGITS,
    Role,
    TextProfile,
    parse,
)
from bigms.sources.times import with_fitting_times
from bigms.sql.types import (
    column,
    common_type,
    convert,
    plain_type,
    takes_codes,
    type_name,
    without_codes,
)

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
    # What else decides the values. Empty for most sources, whose checkpoints so stay valid.
    other_settings: dict[str, Any] = field(default_factory=dict)
    # Amounts that may come as any integer or float, and with NaN for null.
    as_stored: frozenset[str] = frozenset()
    # Text columns that some typed file may leave blank, which is how it says missing.
    blanks: frozenset[str] = frozenset()
    # Text columns that are compared: by the order of their levels, or as dates in this format.
    orders: dict[str, list[str]] = field(default_factory=dict)
    dates: dict[str, str] = field(default_factory=dict)

    def batches(self, piece: Piece, batch_rows: int) -> Iterator[pl.LazyFrame]:
        """Yield a piece's rows in batches, with the columns and types of `schema`."""
        names = [name for name in self.schema if name in piece.part.stored]
        values = [self._values(piece, name).alias(name) for name in self.schema]
        for batch in piece.read(names, batch_rows):
            yield batch.with_columns(values).select(map(column, self.schema))

    def bundled(self, pieces: Iterable[Piece], batch_rows: int) -> Iterator[Piece]:
        """Put small pieces together, where they can be read as one batch."""
        return bundles(pieces, self.schema, batch_rows)

    def only(self, names: Collection[str]) -> "Reader":
        """Return a reader of just these columns."""
        return replace(self, schema={n: kind for n, kind in self.schema.items() if n in names})

    def work_in(self, folder: str) -> None:
        """Name a folder for temporary files that all workers can reach. Only joins need one."""

    def prepare(self, stages: Stages) -> None:
        """Do, once, what must come before any rows are read or the reader is sent to a task."""

    def on_trial(self) -> "Reader":
        """Return a reader that needs no preparing, since it joins only the start of each lookup."""
        return self

    @property
    def marks(self) -> dict[str, set[str]]:
        """The further columns that say how each row fared in a join, each with those it affects."""
        return {}

    @property
    def lookup_parts(self) -> list[Part]:
        """The files of the lookups that it joins."""
        return []

    def _values(self, piece: Piece, name: str) -> pl.Expr:
        part = piece.part
        if not part.has(name):
            return pl.repeat(None, pl.len()).cast(self.schema[name])
        if name in self.as_stored and (name in part.numbers or _is_plain_number(part, name)):
            return column(name)
        if name in part.stored and part.dialect is None:
            values, stored = column(name), part.stored[name]
            if name in self.blanks:
                values = pl.when(values.cast(pl.String).str.strip_chars() != "").then(values)
        elif name in part.numbers:
            stored = self.text_types[name]
            values = column(name).cast(stored)
        else:
            text = column(name) if name in part.stored else piece.hive_key(name)
            stored = self.text_types[name]
            values = text.cast(pl.String)
            if name not in self.verbatim:
                notation = part.notations.get(name)
                codes = _text_codes(self.missing, name)
                if name in self.other_settings.get("composed", ()):
                    values = values.str.normalize("NFC")
                values = parse(values, stored, codes, notation.plain if notation else None)
        is_exact = name not in self.amounts
        may_be_long = stored.is_integer() or _is_wide_decimal(stored)
        if is_exact and may_be_long and self.schema[name].is_float():
            values = values.map_batches(
                partial(_require_few_digits, name, part.file.name), stored, is_elementwise=True
            )
        if stored == pl.Decimal and self.schema[name] == pl.String:
            return values.cast(pl.String).str.replace(r"\.0*$", "")
        return convert(values, stored, self.schema[name], digits=is_exact)

    def clean(self, rows: pl.LazyFrame) -> pl.LazyFrame:
        """Give the columns plain types, with null for every kind of missing value."""
        cleaned = []
        for name in (name for name in self.schema if name not in self.as_stored):
            kind, plain = self.schema[name], plain_type(self.schema[name])
            values = convert(column(name), kind, plain, digits=True)
            values = without_codes(values, plain, self.missing.get(name, []))
            if name in self.orders:
                values = values.cast(pl.Enum(self.orders[name]))
            elif name in self.dates:
                values = values.str.to_date(self.dates[name])
            cleaned.append(values.alias(name))
        return rows.with_columns(cleaned)

    @property
    def settings(self) -> dict[str, Any]:
        """All that the values read depend on, besides the files. It keys the checkpoint."""
        columns = {
            name: [str(kind), str(self.text_types.get(name)), self.missing.get(name, [])]
            for name, kind in self.schema.items()
        }
        return {
            "columns": columns,
            "amounts": sorted(self.amounts),
            **self.other_settings,
            **({"blanks": sorted(self.blanks)} if self.blanks else {}),
            **self._compared,
        }

    @property
    def _compared(self) -> dict[str, Any]:
        return {"compared": [self.orders, self.dates]} if self.orders or self.dates else {}

    @property
    def plain_schema(self) -> dict[str, pl.DataType]:
        """The types that `clean` gives."""
        plain = {name: plain_type(kind) for name, kind in self.schema.items()}
        ordered = {name: pl.Enum(levels) for name, levels in self.orders.items()}
        return plain | ordered | dict.fromkeys(self.dates, pl.Date())


def _is_plain_number(part: Part, name: str) -> bool:
    return part.stored.get(name) in (pl.Int16, pl.Int32, pl.Int64, pl.Float32, pl.Float64)


def _is_wide_decimal(kind: pl.DataType | None) -> bool:
    """Whether it has room for more digits than the plain type that it would get."""
    if not isinstance(kind, pl.Decimal):
        return False
    return (kind.precision or 38) - kind.scale > (15 if kind.scale else 18)


def _type_of_long_ids(part: Part, name: str) -> pl.DataType | None:
    """A type that keeps a wide decimal exact, if its first values are too long for a float."""
    if not (_is_wide_decimal(part.stored.get(name)) and part.n_rows):
        return None
    piece = Piece(part, 0, min(part.n_rows, 10_000))
    values = collect(pl.concat(piece.read([name], piece.n_rows)), piece).to_series()
    sizes = values.cast(pl.Float64).abs()
    if not (sizes >= 1e15).any():
        return None
    return pl.Int64() if (sizes < 1e18).all() and (values == values.floor()).all() else pl.String()


def _require_few_digits(name: str, path: str, values: pl.Series) -> pl.Series:
    if (values.cast(pl.Float64).abs() >= FLOAT_DIGITS).any():
        raise InputError(
            f"The column {name!r} has whole numbers in {path} that are too long for a float, "
            "which its other values need.",
            "Give it one type: whole numbers, or text.",
        )
    return values


def collect(rows: pl.LazyFrame, piece: Piece) -> pl.DataFrame:
    """Run a query on a piece. Damaged pages and failed casts show only now."""
    try:
        return rows.collect()
    except (OSError, pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        raise InputError(f"Cannot process {piece.part.file.name}: {first_line(error)}.") from None


@dataclass(frozen=True)
class Table:
    """Some columns of a source, with their types settled, ready to be read."""

    parts: list[Part]
    reader: Reader
    # For each CSV or hive column that is text, a value that makes it so.
    non_numbers: dict[str, str]
    value_labels: dict[str, dict[Any, str]] = field(default_factory=dict)
    """By column, then by code."""
    warnings: list[str] = field(default_factory=list)
    date_formats: dict[str, str] = field(default_factory=dict)
    """For each text column of dates such as 3/18/2021, the one format that fits them all."""
    moved_labels: dict[str, str] = field(default_factory=dict)
    """For each column whose codes mean other things in another file, both labellings."""

    @property
    def n_rows(self) -> int:
        """The number of rows in all its files."""
        return sum(part.n_rows for part in self.parts)

    @property
    def all_parts(self) -> list[Part]:
        """Every file that is read, those of lookups included."""
        return [*self.parts, *self.reader.lookup_parts]


@dataclass(frozen=True)
class Source:
    """The opened files behind one job key, before any columns are chosen."""

    key: str
    parts: list[Part]
    skipped: list[str]
    rename: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def open(
        cls,
        key: str,
        patterns: Sequence[str],
        options: Csv,
        rename: Mapping[str, str] | None = None,
    ) -> "Source":
        """Find the files that match the patterns, open each, and apply `rename`."""
        options_key = f"{key.removesuffix('.source')}.csv"
        csv.check_options(options, options_key)
        files, skipped = find_files(key, patterns)
        # On remote storage, reading a footer is mostly waiting. On a disk, threads get in the way.
        with ThreadPoolExecutor(8) as pool:
            each = pool.map if any(map(is_remote, patterns)) else map
            parts = list(each(lambda file: open_part(file, options, options_key), files))
            parts = [part for part in parts if part.dialect or part.n_rows] or parts[:1]
            refuse_copies(key, {part.file: part.checksum for part in parts}, each)
        if rename:
            parts = [p.renamed(renames_in(p.file.name, p.columns, rename)) for p in parts]
        source = cls(key, parts, skipped, rename or {})
        return source.spelled_as(first_spellings(source.columns))

    def spelled_as(self, names: Iterable[str]) -> "Source":
        """Use these names for the columns that differ from them only in case."""
        found = respellings([part.columns for part in self.parts], names)
        return replace(self, parts=[part.renamed(found) for part in self.parts])

    @cached_property
    def columns(self) -> list[str]:
        """The columns that any of its files has, in order."""
        return list(dict.fromkeys(name for part in self.parts for name in part.columns))

    @property
    def names_in_files(self) -> set[str]:
        """The names of its columns before any renaming, in lower case."""
        return {part.own_name(name).lower() for part in self.parts for name in part.columns}

    @property
    def titles(self) -> dict[str, str]:
        """The variable labels, from the first file that gives each."""
        return {n: t for part in reversed(self.parts) for n, t in part.codebook.titles.items()}

    @property
    def stated_weight(self) -> str | None:
        """The column that a file says to weight by."""
        return next(filter(None, (part.codebook.weight for part in self.parts)), None)

    def select(
        self,
        roles: Mapping[str, Role],
        missing: Codes,
        profiler: Profiler,
        *,
        keep_stored: bool = False,
        amounts: Collection[str] = (),
        optional: Collection[str] = (),
    ) -> Table:
        """Choose columns to read, in plain types or, with `keep_stored`, as the files have them.

        An `optional` column is null in the files that lack it. Any other must be in all.
        """
        names = [name for name in self.columns if name in roles]
        absences = self._absences(names, optional)
        faults = [(n, f) for p in self.parts for n, f in p.codebook.faults.items() if n in roles]
        for fault in (fault for name, fault in faults if roles[name] not in ("carried", "shown")):
            raise InputError(fault)
        codes = {name: _text_codes(missing, name) for name in names}
        # Only where a column is numbers in all files does its spelling never matter.
        as_numbers = {name for name in names if roles[name] in ("value", "shown", "id")}
        while True:
            parts, profiles, notes = self._profile(codes, roles, profiler, as_numbers)
            parsed = {name for part in parts for name in part.numbers}
            if not (spelled := {n for n in parsed if not _is_number(profiles[n], roles[n])}):
                break
            as_numbers -= spelled
        self._refuse_twins(parts)
        parts, widenings = with_fitting_times(parts, names)
        text_types = {name: profile.kind(roles[name]) for name, profile in profiles.items()}
        texts = [name for name, kind in text_types.items() if kind == pl.String]
        for name in texts:
            if roles[name] in ("value", "id") and name not in missing:
                self._refuse_marks(name, profiles[name])
        schema = {name: self._shared_type(parts, name, text_types, keep_stored) for name in names}
        for name in (name for name in names if name not in amounts and not keep_stored):
            schema[name] = _type_of_long_ids(parts[0], name) or schema[name]
        for name, kind in schema.items():
            if missing.get(name) and not takes_codes(plain_type(kind)):
                raise InputError(
                    f"data.missing: {name!r} is a {type_name(kind)}, which has no codes.",
                    "Use NULLIF or CASE in data.derive.",
                )
        non_numbers = {name: p.non_number for name, p in profiles.items() if p.non_number}
        verbatim = frozenset(name for name in texts if roles[name] == "carried")
        others = self._other_settings(names)
        # An accent that is a character of its own would not match the word as it is typed.
        if composed := [name for name in texts if profiles[name].decomposed]:
            others["composed"] = composed
        reader = Reader(schema, text_types, missing, frozenset(amounts), verbatim, others)
        blanks = (n for p in parts if p.blanks for n in names if p.own_name(n) in p.blanks)
        reader = replace(reader, blanks=frozenset(n for n in blanks if roles[n] != "carried"))
        books = {part.file.path: part.codebook for part in self.parts}
        labels, disputes = shared_labels(books, names)
        cautions = (book.cautions.get(name) for book in books.values() for name in names)
        warnings = [*self._file_warnings(), *_first_few(notes), *disputes, *filter(None, cautions)]
        warnings += [*self._name_warnings(names), *absences, *widenings, *(f for _, f in faults)]
        dates = {n: p.date_format for n, p in profiles.items() if p.date_format and n in texts}
        labelled = [
            (p.file.name, p.codebook.value_labels) for p in parts if p.codebook.value_labels
        ]
        moved = {
            n: moved_label(n, ((path, v.get(n, {})) for path, v in labelled), missing.get(n, ()))
            for n in names
        }
        # Parts travel with every task, which has no use for labels.
        bare = Codebook()
        parts = [part if part.codebook == bare else replace(part, codebook=bare) for part in parts]
        warnings, moves = list(dict.fromkeys(warnings)), {n: m for n, m in moved.items() if m}
        return Table(parts, reader, non_numbers, labels, warnings, dates, moves)

    def _absences(self, names: list[str], optional: Collection[str]) -> list[str]:
        """Warn of each optional column that some files lack, and refuse any other."""
        absent = defaultdict(list)
        for name in names:
            lacking = tuple(part.file.name for part in self.parts if not part.has(name))
            if lacking and name not in optional:
                raise InputError(
                    f"{self.key}: {lacking[0]} has no column {name!r}, which other files have.",
                    "If it has another name there, use data.rename. "
                    "To fill it in, use COALESCE in data.derive.",
                )
            absent[lacking].append(repr(name))
        return [
            f"{self.key}: there is no column {listing(columns)} in {listing(paths, 3)}. "
            "It counts as missing in every row there."
            for paths, columns in absent.items()
            if paths
        ]

    def _other_settings(self, names: list[str]) -> dict[str, Any]:
        is_statistical = any(part.file.format in STATISTICAL for part in self.parts)
        options = next((part.dialect.options for part in self.parts if part.dialect), Csv())
        settings = {
            "csv": options.model_dump(exclude_none=True),
            "statistical_reader": is_statistical and statistical.VERSION,
            "rename": dict(self.rename),
            "own_names": self._own_names(names),
        }
        return {name: value for name, value in settings.items() if value}

    def _own_names(self, names: list[str]) -> list[tuple[str, str]]:
        """Each name in a file that is read as one of these, with that name."""
        pairs = {(in_file, name) for part in self.parts for name, in_file in part.own_names.items()}
        return sorted((in_file, name) for in_file, name in pairs if name in names)

    def _name_warnings(self, names: list[str]) -> Iterator[str]:
        pairs = [
            (in_file, name)
            for in_file, name in self._own_names(names)
            if in_file not in self.rename
        ]
        if pairs:
            found = listing(f"{in_file!r} as {name!r}" for in_file, name in pairs)
            yield f"{self.key}: ignoring letter case, bigms read {found}."
        if self.rename and self.key == "data.source":
            used = self.names_in_files
            if unused := [repr(old) for old in self.rename if old.lower() not in used]:
                yield f"data.rename: no file has the column {listing(unused)}."

    def _file_warnings(self) -> Iterator[str]:
        if self.skipped:
            yield f"Skipped as not being data that bigms reads: {listing(self.skipped)}."

    def _refuse_twins(self, parts: list[Part]) -> None:
        """Refuse one table that was saved in two formats."""
        seen: dict[tuple[str, int], str] = {}
        for part in parts if len({os.path.splitext(p.file.path)[1] for p in parts}) > 1 else ():
            first = seen.setdefault((part.file.stem, part.n_rows), part.file.path)
            if first != part.file.path:
                raise InputError(
                    f"{self.key}: {first} and {part.file.path} differ only in their ending, and "
                    "have as many rows. Each row would count twice.",
                    "Name just one or, if they hold different rows, rename one.",
                )

    def _profile(
        self,
        codes: dict[str, list[str]],
        roles: Mapping[str, Role],
        profiler: Profiler,
        as_numbers: set[str],
    ) -> tuple[list[Part], dict[str, TextProfile], list[str]]:
        """The parts with their rows counted, the profiles of text columns, and any warnings."""
        profiles: dict[str, TextProfile] = defaultdict(TextProfile)
        hive_values = defaultdict(list)
        for part in self.parts:
            for name in (name for name in codes if name in part.hive_keys):
                hive_values[name].append(part.hive_keys[name])
        for name, values in hive_values.items():
            profiles[name] = TextProfile.of(pl.Series(values, dtype=pl.String), codes[name])

        requests = [_request(part, codes, roles, as_numbers) for part in self.parts if part.dialect]
        counted = {}
        notes: list[str] = []
        for request in requests:
            valued = (n for n in codes if n in request.part.stored and roles[n] in ("value", "id"))
            notes += _about_text_rows(request, map(request.part.own_name, valued))
        for (part, *_), found in zip(requests, profiler(requests), strict=True):
            columns = {n: found.columns[part.own_name(n)] for n in codes if n in part.stored}
            notations = {name: v.notation for name, v in columns.items() if v.notation}
            numbers = {n: k for n in columns if (k := found.numbers.get(part.own_name(n)))}
            counted[part.file] = replace(
                part,
                row_groups=found.rows,
                notations=notations,
                blocks=found.blocks,
                numbers=numbers,
                can_seek=bool(found.blocks),
            )
            notes += found.notes
            for name, reading in columns.items():
                profiles[name] += reading.profile
                notes += _about_values(part, name, reading, roles[name])
        return [counted.get(part.file, part) for part in self.parts], profiles, notes

    def _refuse_marks(self, name: str, profile: TextProfile) -> None:
        """Refuse NA and the like among words, where it may be a missing value or Namibia."""
        if profile.marks:
            marks = listing(f'"{mark}"' for mark in sorted(profile.marks))
            raise InputError(
                f"{self.key}: the column {name!r} holds {marks} among text such as "
                f"{profile.non_number!r}.",
                f"If that means no answer, add {name} = [{marks}] to "
                f"data.missing. If it is a value, add {name} = [].",
            )

    def _shared_type(
        self, parts: list[Part], name: str, text_types: dict[str, pl.DataType], keep_stored: bool
    ) -> pl.DataType:
        paths: dict[pl.DataType, str] = {}
        for part in (part for part in parts if part.has(name)):
            is_typed = name in part.stored and part.dialect is None
            paths.setdefault(part.stored[name] if is_typed else text_types[name], part.file.name)
        if keep_stored and len(paths) == 1:
            return next(iter(paths))
        shared: pl.DataType | None = pl.Null()
        for stored in paths:
            shared = common_type(shared, plain_type(stored)) if shared else None
        if shared is None:
            found = listing(f"{type_name(plain_type(k))} in {path}" for k, path in paths.items())
            raise InputError(f"{self.key}: the column {name!r} is {found}.", "Give it one type.")
        return shared


def _request(
    part: Part, codes: dict[str, list[str]], roles: Mapping[str, Role], as_numbers: set[str]
) -> Request:
    assert part.dialect
    names = {name: part.own_name(name) for name in codes if name in part.stored}
    kinds = dict(zip(part.dialect.names, part.dialect.numbers, strict=False))
    # The ids 1.1 and 1.10 differ.
    numbers = {
        in_file: kind
        for name, in_file in names.items()
        if name in as_numbers
        and not codes[name]
        and (kind := kinds.get(in_file))
        and (kind != "float" or roles[name] != "id")
    }
    return Request(part, {in_file: codes[name] for name, in_file in names.items()}, numbers)


def _is_number(profile: TextProfile, role: Role) -> bool:
    return not profile.has_values or profile.kind(role).is_numeric()


def _about_text_rows(request: Request, valued: Iterable[str]) -> Iterator[str]:
    """Refuse lines of text under the header if they spoil a column in use, or else warn."""
    assert request.part.dialect
    if not (found := request.part.dialect.text_rows):
        return
    texts = {name: set(values) - set(request.codes.get(name, ())) for name, values in found.texts}
    if any(texts.get(name) for name in valued):
        raise CsvOptionNeeded(found.cause, found.advice)
    if any(texts.values()):
        yield f"{found.cause} {found.advice}"


def _about_values(part: Part, name: str, reading: Reading, role: Role) -> Iterator[str]:
    """Refuse numbers that could be read in two ways, and warn of what may surprise."""
    assert part.dialect
    subject, key = f"{part.file.path}: the column {name!r} holds", f"{part.dialect.key}.decimal"
    doubt = f"{subject} {reading.doubt}.", f'Set {key} = "." or {key} = "," to settle it.'
    if reading.doubt and role in ("value", "id"):
        raise CsvOptionNeeded(*doubt)
    if reading.doubt and role == "shown":
        yield " ".join(doubt)
    if reading.note and role != "text":
        yield f"{subject} {reading.note}. Set {key} to confirm or change that."


def _first_few(notes: list[str], most: int = 10) -> list[str]:
    rest = f"{len(notes) - most:,} more guesses about CSV files are not shown."
    return notes if len(notes) <= most + 1 else [*notes[:most], rest]


def _text_codes(missing: Codes, name: str) -> list[str]:
    return [code for code in missing.get(name, []) if isinstance(code, str)]
