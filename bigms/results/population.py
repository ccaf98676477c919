"""Reads what scored rows may have beside their covariates: an outcome, a weight and a filter."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass

import polars as pl

from bigms.job.schema import Data
from bigms.results.variables import VariableQuery, bind_as_in_survey
from bigms.runtime.errors import InputError
from bigms.sources.source import Table
from bigms.sql.expressions import Derived, Expression
from bigms.sql.types import Family

NEW_ROWS = "The new rows"


@dataclass(frozen=True)
class Population:
    """The job's outcome, weight and where, as far as they are wanted and new rows allow them."""

    expressions: dict[str, Expression]
    derived: Derived
    reads: set[str]

    @classmethod
    def find(
        cls, data: Data, in_survey: list[str], given: Collection[str], compares: bool, selects: bool
    ) -> "Population":
        """Find which of them these rows allow.

        A comparison needs the outcome, and a budget's selection does not.
        """
        derived, known = Derived.parse(data.derive, in_survey), [*in_survey, *data.derive]
        # A column that derive changes in place is taken to be as in the survey's files.
        ready = set(given) - set(in_survey)
        texts = {"outcome": data.outcomes[0] * compares, "weight": data.weight, "where": data.where}
        parsed = {
            r: Expression.parse(f"data.{r}", text, known) for r, text in texts.items() if text
        }
        found = {
            r: e for r, e in parsed.items() if derived.towards(e.reads, ready)[1] <= set(given)
        }
        found = found if selects or "outcome" in found else {}
        return cls(found, *derived.towards([n for e in found.values() for n in e.reads], ready))

    def bind(
        self, table: Table, in_survey: Mapping[str, Family]
    ) -> Callable[[pl.DataFrame], pl.DataFrame]:
        """Give a function from rows as read to their `outcome`, `weight` and `where`."""
        steps, schema = bind_as_in_survey(
            NEW_ROWS, self.derived, table.reader.plain_schema, in_survey, table.non_numbers
        )
        outputs = {"outcome": pl.lit(None), "weight": pl.lit(1.0), "where": pl.lit(True)}
        for role, expression in self.expressions.items():
            outputs[role], kind = expression.bind(schema, table.non_numbers)
            if not (kind.is_numeric() or kind in (pl.Boolean, pl.Null)):
                raise _invalid(role)
        query = VariableQuery(steps, outputs)

        def read(given: pl.DataFrame) -> pl.DataFrame:
            rows = query.values_of(table.reader.clean(given.lazy()))
            y, w = pl.col("outcome").cast(pl.Float64), pl.col("weight").cast(pl.Float64)
            is_kept = pl.col("where").cast(pl.Boolean).fill_null(False)
            found = rows.select(y, w.fill_null(0), is_kept).collect()
            used = found.filter(is_kept, w != 0)
            for role, is_bad in (
                ("outcome", (y != 0) & (y != 1)),
                ("weight", (w < 0) | w.is_infinite()),
            ):
                if used.select(is_bad.any()).item():
                    raise _invalid(role)
            return found

        return read


def _invalid(role: str) -> InputError:
    need = {"outcome": "0, 1 or boolean", "weight": "a finite number, at least 0"}
    return InputError(
        f"In the new rows, data.{role} is not always {need.get(role, 'a condition')}.",
        "Mend it, or pass --no-accuracy to label the rows without comparing.",
    )
