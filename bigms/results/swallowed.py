"""Counts the rows whose missing value an ELSE turns into a real one."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import polars as pl

from bigms.results.targets import TargetPlan
from bigms.results.variables import VariableQuery
from bigms.runtime.text import count
from bigms.sources.parts import Part, Piece
from bigms.sources.source import Table, collect
from bigms.sql.expressions import Derived, Expression
from bigms.sql.types import column
from bigms.survey.rows import RowPlan
from bigms.survey.screen import used_rows

# A run looks at no more rows than these, so that the warning costs no second pass.
MOST_CHECKED = 250_000


@dataclass(frozen=True)
class Watch:
    """Derivation steps that also mark the rows in which an ELSE hides a missing value."""

    steps: list[pl.Expr]
    marks: dict[str, tuple[str, str]]
    """For each marking column, the job key and the column that its ELSE swallows."""

    @classmethod
    def of(cls, steps: list[pl.Expr], derived: Derived, *last: Expression) -> "Watch":
        """Add the marks to some steps.

        `steps` ends with those of `derived`. The `last` expressions come after them all.
        """
        n_before = len(steps) - len(derived.steps)
        watched = steps[:n_before]
        marks: dict[str, tuple[str, str]] = {}
        for place, expression in enumerate([*(e for _, e in derived.steps), *last], n_before):
            # A step may replace the column that it reads, so the mark comes first.
            for name in expression.swallows_missing:
                mark = f"\0missing {len(marks)}"
                marks[mark] = expression.key, name
                watched.append(column(name).is_null().alias(mark))
            watched += steps[place : place + 1]
        return cls(watched, marks)

    @classmethod
    def of_targets(cls, plan: TargetPlan) -> "Watch":
        """Watch the steps that a table of targets goes through."""
        return cls.of(plan.query.steps, plan.derived or Derived(()))

    @property
    def columns(self) -> dict[str, pl.Expr]:
        """The marks, as expressions by name."""
        return {mark: pl.col(mark) for mark in self.marks}

    def query(self, plain: VariableQuery) -> VariableQuery:
        """Extend a query so that it also gives the marks."""
        return replace(plain, steps=self.steps, values=plain.values | self.columns)

    def counts(self, rows: pl.DataFrame) -> dict[str, int]:
        """Count the rows that have each mark."""
        return {mark: int(rows[mark].sum()) for mark in self.marks}

    def warnings(self, counts: Mapping[str, int], noun: str, is_all: bool = True) -> Iterator[str]:
        """Warn of each column that was missing, or that may be in the rows that were not seen."""
        for mark, (key, name) in self.marks.items():
            if found := counts.get(mark, 0):
                cause = f"{name!r} is missing in {'at least ' * (not is_all)}{count(found, noun)}"
            elif is_all:
                continue
            else:
                cause = f"{name!r} may be missing in {noun}s past the first {MOST_CHECKED:,} rows"
            yield (
                f"{key}: {cause}, and its ELSE gives those a value. To keep them missing, start "
                f'the CASE with WHEN "{name}" IS NULL THEN NULL. If it is meant, put the value '
                "in place of the last NULL."
            )


def swallowed_in_survey(rows: RowPlan, table: Table) -> Iterator[str]:
    """Warn of the used rows in which an ELSE stands in for a missing value."""
    data, known = rows.data, list(rows.reader.schema)
    needed = [step.meta.output_name() for step in rows.derive]
    derived = Derived.parse({name: data.derive[name] for name in needed}, known)
    texts = [("outcome", text) for text in data.outcomes]
    texts += [("weight", data.weight or ""), ("where", data.where or "")]
    last = (
        Expression.parse(f"data.{key}", text, [*known, *data.derive]) for key, text in texts if text
    )
    watch = Watch.of(rows.derive, derived, *last)
    if watch.marks:
        marking = replace(rows, derive=watch.steps, outputs=rows.outputs | watch.columns)
        found = Counter[str]()
        for batch in used_rows(marking, _first_rows(table.parts)):
            found.update(watch.counts(batch))
        # With plausible values, each row has come once for each.
        counts = {mark: n // len(data.outcomes) for mark, n in found.items()}
        yield from dict.fromkeys(watch.warnings(counts, "used row", table.n_rows <= MOST_CHECKED))


def swallowed_in_targets(plan: TargetPlan) -> Iterator[str]:
    """Warn of the first targets in which an ELSE stands in for a missing value."""
    watch, table = Watch.of_targets(plan), plan.table
    if watch.marks and table:
        query, reader = watch.query(plan.query), table.reader
        found = Counter[str]()
        for piece in _first_rows(table.parts):
            for rows in reader.batches(piece, MOST_CHECKED):
                found.update(watch.counts(collect(query.values_of(reader.clean(rows)), piece)))
        yield from watch.warnings(found, "target", table.n_rows <= MOST_CHECKED)


def _first_rows(parts: list[Part]) -> list[Piece]:
    pieces, room = [], MOST_CHECKED
    for part in parts:
        if size := min(part.n_rows, room):
            pieces.append(Piece(part, 0, size))
            room -= size
    return pieces
