"""Refuses values that would count as what they are not: refusals, and other spellings."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import polars as pl

from bigms.job.index import Index
from bigms.job.schema import Model
from bigms.runtime.errors import InputError
from bigms.runtime.text import count, listing, toml_key, toml_value
from bigms.sources.codebook import means_no_answer
from bigms.sources.source import Table
from bigms.sql.tree import columns_in, nodes_in, sql_name
from bigms.survey.passes import Batch, Found, Partial, RowPass
from bigms.survey.rows import RowPlan, as_read

# Of a larger batch, text is looked at in evenly spaced rows. A rarer spelling moves no mean.
_TEXT_ROWS = 16_384
_PUNCTUATION = str.maketrans("\u2018\u2019\u00b4`\u201c\u201d\u2013\u2212", "''''\"\"--")


@dataclass(frozen=True)
class Codes(RowPass[None]):
    """Looks in the columns that expressions read, or that are numbers, for misread values."""

    no_answers: dict[str, list[tuple[Any, str]]]
    """By column, each code whose label says that there is no answer, with that label."""
    answers: list[str]
    """The text columns behind the outcome."""
    named: dict[str, list[Any]]
    """For each column, the constants that expressions test it for."""
    texts: list[str]
    """The text columns that are tested for constants, or that have codes in data.missing."""

    name, stage = "codes", "scan"

    @classmethod
    def of(cls, rows: RowPlan, table: Table, index: Index, model: Model) -> "Codes":
        """Choose the columns to look in, and the codes to look for."""
        data, schema, named = rows.data, rows.reader.plain_schema, _named_constants(rows)
        read = {node.words[0] for node in nodes_in(*rows.texts) if node.kind == "column"}
        read |= {*rows.texts, *(name for name in index.variables if not index.has_category(name))}
        read |= {end for ends in model.intervals.values() for end in ends}
        # An empty list says that all of a column's codes are answers.
        open_to_doubt = [name for name in schema if data.missing.get(name) != []]
        no_answers = {
            name: [
                (code, label)
                for code, label in table.value_labels.get(name, {}).items()
                if means_no_answer(code, label)
                and code not in (*named.get(name, ()), *data.missing.get(name, ()))
                and isinstance(code, str) != schema[name].is_numeric()
            ]
            for name in open_to_doubt
            if name in read and (schema[name].is_numeric() or name not in index.variables)
        }
        behind_outcome = {name for text in data.outcomes for name in (text, *columns_in(text))}
        for name, text in reversed(data.derive.items()):
            behind_outcome |= {text, *columns_in(text)} if name in behind_outcome else set()
        texts = [name for name, kind in schema.items() if kind == pl.String]
        return cls(
            {name: codes for name, codes in no_answers.items() if codes},
            [name for name in texts if name in behind_outcome and name in open_to_doubt],
            {name: found for name, found in named.items() if name in texts},
            [
                name
                for name in texts
                if data.missing.get(name) or (name in named and name not in data.derive)
            ],
        )

    @property
    def columns(self) -> list[str]:
        """The columns that it looks in."""
        return list(dict.fromkeys([*self.no_answers, *self.answers, *self.texts]))

    def chunk(self, batch: Batch) -> Iterator[Partial]:
        for name, labelled in self.no_answers.items():
            values = batch.design[as_read(name)]
            codes = pl.Series([code for code, _ in labelled], strict=False)
            is_code = values.cast(pl.Float64 if codes.dtype.is_numeric() else pl.String)
            is_code = is_code.is_in(codes.cast(is_code.dtype).implode())
            found = values.filter(is_code if batch.is_used is None else is_code & batch.is_used)
            if len(found):
                raise _no_answer(name, dict(labelled), found.unique().sort(), batch.plan)
        # An odd step does not keep time with rows that come in pairs.
        few = batch[:: batch.design.height // _TEXT_ROWS | 1]
        for name in self.texts:
            self._refuse_near_matches(name, few.design[as_read(name)].drop_nulls(), batch.plan)
        for name in self.answers:
            texts = few.used[0].frame[as_read(name)].drop_nulls().unique().sort()
            unnamed = (text for text in texts if text not in self.named.get(name, ()))
            if refusals := [text for text in unnamed if means_no_answer(text, text)]:
                raise _no_answer(name, {}, refusals, batch.plan)
        yield from ()

    def finalize(self, found: Found) -> None:
        """A fault has stopped the read by now."""

    def _refuse_near_matches(self, name: str, texts: pl.Series, plan: RowPlan) -> None:
        listed = plan.data.missing.get(name, [])
        codes = {_as_code(str(code)): code for code in listed}
        tested = [] if name in plan.data.derive else self.named.get(name, [])
        constants = {looks(constant): constant for constant in tested if isinstance(constant, str)}
        for text in (text for text in texts.unique().sort() if text not in tested):
            if (code := codes.get(_as_code(text))) is not None:
                raise InputError(
                    f"data.missing: {name!r} holds {text!r}, which is not quite the code {code!r}.",
                    f"If it means no answer too, write {_missing_line(name, [*listed, text])}. If "
                    "it is an answer, take out the code with NULLIF in data.derive instead.",
                )
            if constant := constants.get(looks(text)):
                raise InputError(
                    f"{name!r} is compared with {constant!r}, but it also holds {text!r}.",
                    f"If they mean the same, test for both with IN, or compare "
                    f"LOWER(TRIM({sql_name(name)})). If they differ, test for the other with <>.",
                )


def refuse_labels_as_codes(rows: RowPlan, table: Table) -> None:
    """Refuse an entry of data.missing that is a code's label, and so matches nothing."""
    for name, listed in rows.data.missing.items():
        labels = table.value_labels.get(name, {})
        texts = {looks(text) for text in listed if isinstance(text, str) and text not in labels}
        meant = {code: label for code, label in labels.items() if looks(label) in texts}
        if lost := [code for code in meant if code not in listed and str(code) not in listed]:
            others = [code for code in listed if looks(str(code)) not in map(looks, meant.values())]
            raise InputError(
                f"data.missing: {meant[lost[0]]!r} is the label of the code {lost[0]!r} in "
                f"{name!r}, and rows are matched by code.",
                f"Write {_missing_line(name, [*others, *lost])}.",
            )


def refuse_twins(what: str, columns: Iterable[pl.Series]) -> None:
    """Refuse levels or strata that look alike, since each would have its own rows."""
    for values in (values for values in columns if values.dtype == pl.String):
        spellings = defaultdict(list)
        for text in values.rename("").drop_nulls().unique().sort():
            spellings[looks(text)].append(text)
        if twins := [texts for texts in spellings.values() if len(texts) > 1]:
            more = f", and {count(len(twins) - 1, 'more such set')}" * (len(twins) > 1)
            cleaned = f"LOWER(TRIM(NORMALIZE({sql_name(values.name)}, NFKC)))"
            raise InputError(
                f"{values.name!r} has {what} that differ only in case, spaces or encoding: "
                f"{listing(map(ascii, twins[0]))}{more}.",
                f"If they are the same, use a column derived as {toml_value(cleaned)}, or with "
                "REPLACE. If they differ, derive one in which CASE renames them.",
            )


def looks(text: str) -> str:
    """Text without what a reader would overlook: case, spaces, and the shapes of quotes."""
    plain = unicodedata.normalize("NFKC", text.translate(_PUNCTUATION)).casefold()
    return "".join(letter for letter in plain if letter.isprintable() and not letter.isspace())


def _as_code(text: str) -> str:
    return re.sub(r"^(-?)0*(\d+)(\.0*)?$", r"\1\2", looks(text))


def _named_constants(rows: RowPlan) -> dict[str, list[Any]]:
    named: dict[str, list[Any]] = defaultdict(list)
    for node in nodes_in(*rows.texts):
        if node.kind in ("=", "==", "<>", "!=", "<=>", "IN", "NULLIF"):
            sides = [*node.operands, *node.listed]
            constants = [side.number if side.text is None else side.text for side in sides]
            for column in (side.words[0] for side in sides if side.kind == "column"):
                named[column] += [constant for constant in constants if constant is not None]
    return named


def _no_answer(
    name: str, labels: dict[Any, str], found: Iterable[Any], plan: RowPlan
) -> InputError:
    found = [int(code) if isinstance(code, float) and code.is_integer() else code for code in found]
    shown = (f"{code!r} ({labels[code]})" if labels else repr(code) for code in found)
    listed = plan.data.missing.get(name, [])
    keeping = (
        f"To keep one, test for it by name in an expression, as in {sql_name(name)} <> {found[0]!r}"
        if listed
        else f"To keep them, write {_missing_line(name, [])}"
    )
    return InputError(
        f"{name!r} holds {listing(shown)} in used rows, where it would count as an answer.",
        f"To leave those rows out, write {_missing_line(name, [*listed, *(labels or found)])}. "
        f"{keeping}.",
    )


def _missing_line(name: str, codes: list[Any]) -> str:
    return f"missing = {{ {toml_key(name)} = {toml_value(codes)} }}"
