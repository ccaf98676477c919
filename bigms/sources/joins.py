"""A source and its lookups seen as one table: which has each column, and which must be read."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import polars as pl

from bigms.job.schema import Data, Join
from bigms.runtime.errors import InputError
from bigms.runtime.text import listing, suggest
from bigms.sources.join_keys import KeyColumn, comparable_keys
from bigms.sources.lookup import Lookup
from bigms.sources.matching import JoinedReader
from bigms.sources.parts import Part
from bigms.sources.profiles import Profiler
from bigms.sources.source import Codes, Source, Table
from bigms.sources.text_values import Role

_IN_USE = ("value", "text")


class Link(NamedTuple):
    """An opened lookup."""

    source: Source
    on: dict[str, str]
    """For each column of the key in the rows, its name in the lookup."""
    adds: list[str]

    @classmethod
    def open(cls, join: Join, data: Data, names: Iterable[str]) -> "Link":
        """Open the files of one [[data.join]].

        `names` gives the spellings for columns that differ from them only in case.
        """
        source = Source.open("data.join.source", join.source, join.csv, data.rename | join.rename)
        source = source.spelled_as(names).spelled_as(join.pairs.values())
        link = cls(source, join.pairs, [n for n in source.columns if n not in join.pairs.values()])
        for name in (name for name in join.pairs.values() if name not in source.columns):
            raise InputError(
                f"data.join.on: {link.name} has no column {name!r}.{suggest(name, source.columns)}",
                'If the key has another name there, write on = { in_survey = "in_lookup" }.',
            )
        for name in (name for name in join.rename if name.lower() not in source.names_in_files):
            raise InputError(f"data.join.rename: {link.name} has no column {name!r}.")
        return link

    @property
    def name(self) -> str:
        """The lookup's first file, as messages name it."""
        return self.source.parts[0].file.name


@dataclass(frozen=True)
class JoinedSource:
    """A `Source` with the columns of its lookups added.

    Without links, it reads as the source does.
    """

    source: Source
    links: tuple[Link, ...] = ()
    is_survey: bool = False
    notes: tuple[str, ...] = ()

    @classmethod
    def of_survey(cls, data: Data, names: Collection[str]) -> "JoinedSource":
        """Open a job's survey and each of its lookups."""
        source = Source.open("data.source", data.source, data.csv, data.rename).spelled_as(names)
        joined = cls(source, is_survey=True)
        if source.stated_weight and not data.weight:
            note = (
                f"The file says to weight its rows by {source.stated_weight!r}, but the job has no "
                f'weight. Set data.weight = "{source.stated_weight}", or "1" for none.'
            )
            joined = replace(joined, notes=(note,))
        for join in data.join:
            for name in (name for name in join.pairs if name not in joined.columns):
                raise InputError(
                    f"data.join.on: there is no column {name!r} in data.source or an earlier "
                    f"lookup.{suggest(name, joined.columns)}",
                    "Joins come before data.derive.",
                )
            joined = replace(joined, links=(*joined.links, Link.open(join, data, names)))
        return joined

    def with_link(self, link: Link) -> "JoinedSource":
        """Add those of a lookup's columns that the rows do not bring themselves."""
        present = set(self.columns)
        adds = [name for name in link.adds if name not in present]
        return replace(self, links=(*self.links, link._replace(adds=adds)))

    @property
    def key(self) -> str:
        """The job key or option that names the source."""
        return self.source.key

    @property
    def columns(self) -> list[str]:
        """The source's columns, and then those that the lookups add."""
        added = (name for link in self.links for name in link.adds)
        return list(dict.fromkeys([*self.source.columns, *added]))

    @property
    def titles(self) -> dict[str, str]:
        """The variable labels of those columns."""
        added = ((n, t) for k in self.links for n, t in k.source.titles.items() if n in k.adds)
        return dict(added) | self.source.titles

    @property
    def lookup_parts(self) -> list[Part]:
        """The files of all lookups."""
        return [part for link in self.links for part in link.source.parts]

    def spelled_as(self, names: Iterable[str]) -> "JoinedSource":
        """Use these names for the source's columns that differ from them only in case."""
        return replace(self, source=self.source.spelled_as(names))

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
        """Choose columns as `Source.select` does. A lookup that adds none of them is not read."""
        wanted, keys = self._roles_by_source(roles)
        sources = [self._own_source(), *(link.source for link in self.links)]

        def read(number: int) -> Table:
            return sources[number].select(
                wanted[number],
                missing,
                profiler,
                keep_stored=keep_stored and not number,
                amounts=set(amounts) - keys[number],
                optional=set(optional) - keys[number],
            )

        tables = {
            number: read(number) for number, names in enumerate(wanted) if names or not number
        }
        pairs = {
            number: [((self._owner(a, number), a), (number, b)) for a, b in link.on.items()]
            for number, link in enumerate(self.links, 1)
            if number in tables
        }
        for pair in (pair for of_link in pairs.values() for pair in of_link):
            for (number, name), (other, other_name) in (pair, pair[::-1]):
                # Digits in a CSV file have no type of their own, so they follow the other side.
                key_column, facing = (
                    KeyColumn(name, tables[number]),
                    KeyColumn(other_name, tables[other]),
                )
                is_free = (
                    name in key_column.table.reader.text_types and wanted[number][name] != "value"
                )
                is_text = facing.kind == pl.String and not facing.is_padded_number
                if is_free and key_column.kind == pl.Int64 and is_text:
                    wanted[number][name] = "text"
                    tables[number] = read(number)

        lookups = []
        for number, own_pairs in pairs.items():
            rows_key, key = comparable_keys(
                [(KeyColumn(a, tables[i]), KeyColumn(b, tables[j])) for (i, a), (j, b) in own_pairs]
            )
            table, adds = tables[number], self.links[number - 1].adds
            columns = [name for name in table.reader.schema if name in adds]
            lookups.append(Lookup(table.parts, table.reader, columns, key, rows_key))
        table = self._together(list(tables.values()), lookups) if lookups else tables[0]
        return replace(
            table, warnings=[*table.warnings, *self.notes, *self._warnings(tables, roles)]
        )

    def _roles_by_source(
        self, roles: Mapping[str, Role]
    ) -> tuple[list[dict[str, Role]], list[set[str]]]:
        """What to read of the source, then of each lookup, and which of that is a key."""
        wanted: list[dict[str, Role]] = [{} for _ in range(len(self.links) + 1)]
        keys: list[set[str]] = [set() for _ in wanted]
        for name in filter(roles.__contains__, self.columns):
            wanted[self._owner(name, len(wanted))][name] = roles[name]
        for number, link in reversed(list(enumerate(self.links, 1))):
            for in_rows, other in link.on.items() if wanted[number] else ():
                for side, name in ((self._owner(in_rows, number), in_rows), (number, other)):
                    wanted[side].setdefault(name, "id")
                    keys[side].add(name)
        return wanted, keys

    def _owner(self, name: str, before: int) -> int:
        """Which of the first sources has a column: 0 for the rows, or a lookup's number."""
        offers = [self.source.columns, *(link.adds for link in self.links)][:before]
        first, *others = (number for number, columns in enumerate(offers) if name in columns)
        if others:
            files = [self.source.parts[0].file.name, *(link.name for link in self.links)]
            raise InputError(
                f"data.join: both {files[first]} and {files[others[0]]} have the column {name!r}, "
                "so it is unclear which the job means.",
                "If they agree, add it to that join's `on`. Otherwise give the lookup's another "
                f'name, as in rename = {{ "{name}" = "{name}_lookup" }} under [[data.join]].',
            )
        return first

    def _own_source(self) -> Source:
        """The source, without those entries of data.rename that only serve a lookup."""
        in_lookups = {name for link in self.links for name in link.source.names_in_files}
        others = in_lookups - self.source.names_in_files if self.links else set()
        rename = {old: new for old, new in self.source.rename.items() if old.lower() not in others}
        return replace(self.source, rename=rename)

    def _together(self, tables: list[Table], lookups: list[Lookup]) -> Table:
        main, *others = tables
        schema, non_numbers = dict(main.reader.schema), dict(main.non_numbers)
        labels, warnings = dict(main.value_labels), list(main.warnings)
        dates, moves = dict(main.date_formats), dict(main.moved_labels)
        for table, lookup in zip(others, lookups, strict=True):
            dates, moves = table.date_formats | dates, table.moved_labels | moves
            schema |= lookup.schema
            non_numbers |= {n: v for n, v in table.non_numbers.items() if n in lookup.columns}
            labels |= {n: v for n, v in table.value_labels.items() if n in lookup.columns}
            warnings += table.warnings
        reader = JoinedReader(
            schema,
            {},
            main.reader.missing,
            base=main.reader,
            parts=main.parts,
            lookups=lookups,
            is_marked=self.is_survey,
        )
        return Table(main.parts, reader, non_numbers, labels, warnings, dates, moves)

    def _warnings(self, read: Collection[int], roles: Mapping[str, Role]) -> Iterator[str]:
        for number, link in enumerate(self.links, 1):
            shared = set(link.source.columns) - {*link.adds, *link.on.values()}
            if number not in read and self.is_survey:
                yield f"data.join: the job uses no column of {link.name}, so it was not joined."
            elif number in read and (used := [n for n in shared if roles.get(n) in _IN_USE]):
                yield (
                    f"{self.key}: {listing(map(repr, sorted(used)))} came with the rows, and so "
                    f"not from {link.name}."
                )
