"""Compares labels with the outcomes of the rows that have one."""

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import polars as pl

from bigms.job.schema import Data
from bigms.results.variables import bind_as_in_survey
from bigms.runtime.errors import InputError
from bigms.sources.source import Reader, Table
from bigms.sql.expressions import Derived, Expression
from bigms.sql.types import Family

NEW_ROWS = "The new rows"


@dataclass(frozen=True)
class Outcomes:
    """Those of the job's outcome, weight and where that the new rows allow."""

    expressions: dict[str, Expression]
    derived: Derived
    reads: set[str]
    where: str | None

    @classmethod
    def find(cls, data: Data, in_survey: list[str], given: Collection[str]) -> "Outcomes | None":
        derived, known = Derived.parse(data.derive, in_survey), [*in_survey, *data.derive]
        # A column that derive changes in place is taken to be as in the survey's files.
        ready = set(given) - set(in_survey)
        texts = {"outcome": data.outcomes[0], "weight": data.weight, "where": data.where}
        parsed = {
            r: Expression.parse(f"data.{r}", text, known) for r, text in texts.items() if text
        }
        found = {
            r: e for r, e in parsed.items() if derived.towards(e.reads, ready)[1] <= set(given)
        }
        if "outcome" not in found:
            return None
        steps, reads = derived.towards([n for e in found.values() for n in e.reads], ready)
        return cls(found, steps, reads, data.where if "where" in found else None)

    def bind(self, table: Table, in_survey: Mapping[str, Family]) -> "AccuracyQuery":
        steps, schema = bind_as_in_survey(
            NEW_ROWS, self.derived, table.reader.plain_schema, in_survey, table.non_numbers
        )
        bound = {role: e.bind(schema, table.non_numbers) for role, e in self.expressions.items()}
        for role, (_, kind) in bound.items():
            if not (kind.is_numeric() or kind in (pl.Boolean, pl.Null)):
                raise _invalid(role)
        outputs = {"weight": pl.lit(1.0), "where": pl.lit(True)} | {
            r: b[0] for r, b in bound.items()
        }
        return AccuracyQuery(table.reader, steps, outputs)


@dataclass(frozen=True)
class AccuracyQuery:
    reader: Reader
    steps: list[pl.Expr]
    outputs: dict[str, pl.Expr]

    def totals(self, given: pl.DataFrame, labelled: pl.DataFrame) -> Counter[str]:
        rows = self.reader.clean(given.lazy())
        for step in self.steps:
            rows = rows.with_columns(step)
        rows = rows.with_columns(**self.outputs).select(list(self.outputs))
        y, w = pl.col("outcome").cast(pl.Float64), pl.col("weight").cast(pl.Float64)
        is_used = pl.col("where").cast(pl.Boolean) & y.is_not_null() & (w != 0)
        label = pl.col("label")
        sums = (
            rows.with_columns(labelled["label"], labelled["reason"])
            .filter(is_used & (pl.col("reason") != "unscorable"))
            .select(
                rows=pl.len(),
                weight=w.sum(),
                open=w.filter(reason="abstain").sum(),
                **{f"label_{k}": w.filter(label == k).sum() for k in (0, 1)},
                **{f"ones_{k}": (w * y).filter(label == k).sum() for k in (0, 1)},
                bad_outcome=((y != 0) & (y != 1)).sum(),
                bad_weight=((w < 0) | w.is_infinite()).sum(),
            )
            .collect()
            .row(0, named=True)
        )
        for role in ("outcome", "weight"):
            if sums.pop(f"bad_{role}"):
                raise _invalid(role)
        return Counter(sums)


@dataclass(frozen=True)
class Accuracy:
    """Weighted shares, over the scorable rows with an outcome. None where there is no such row."""

    n_rows: int
    is_weighted: bool
    where: str | None
    """The job's filter, if the rows have its columns, so that it applied."""
    open: float | None
    error: float | None
    """Among the rows with a label, those whose outcome differs from it."""
    ones_if_one: float | None
    ones_if_zero: float | None

    @classmethod
    def of(cls, totals: Counter[str], outcomes: Outcomes) -> "Accuracy":
        def share(part: float, whole: float) -> float | None:
            return part / whole if whole else None

        wrong = totals["ones_0"] + totals["label_1"] - totals["ones_1"]
        return cls(
            totals["rows"],
            "weight" in outcomes.expressions,
            outcomes.where,
            share(totals["open"], totals["weight"]),
            share(wrong, totals["label_0"] + totals["label_1"]),
            share(totals["ones_1"], totals["label_1"]),
            share(totals["ones_0"], totals["label_0"]),
        )


def _invalid(role: str) -> InputError:
    need = {"outcome": "0, 1 or boolean", "weight": "a finite number, at least 0"}
    return InputError(
        f"In the new rows, data.{role} is not always {need.get(role, 'a condition')}.",
        "Mend it, or pass --no-accuracy to label the rows without comparing.",
    )
