"""Row-wise SQL expressions and derived columns."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass

import polars as pl

from bigms.runtime.errors import InputError
from bigms.runtime.text import first_line, listing, suggest
from bigms.sql.arithmetic import MisleadingSql
from bigms.sql.missing import swallowed_columns
from bigms.sql.steps import to_polars
from bigms.sql.tree import (
    BadSql,
    Node,
    NotRowWise,
    StrayWord,
    TooLarge,
    bottom_up,
    columns_in,
    parse_sql,
)
from bigms.sql.types import column, convert, plain_type, type_name

Schema = Mapping[str, pl.DataType]
_MOST_QUOTED = 200
_POLARS_ERRORS = (pl.exceptions.PolarsError, pl.exceptions.PanicException)


@dataclass(frozen=True)
class Expression:
    """One SQL expression of a job, with the key that holds it and the columns that it reads."""

    key: str
    text: str
    reads: list[str]
    swallows_missing: list[str]
    """The columns whose missing values reach an ELSE that gives a value, and are not tested for."""

    @classmethod
    def parse(cls, key: str, text: str, known: Collection[str]) -> "Expression":
        """Read the text as a column's name, however odd, or else as SQL over the known columns."""
        if text in known:
            return cls(key, text, [text], [])
        try:
            tree = parse_sql(text)
            _require_polars_sql(tree)
        except NotRowWise:
            raise _not_row_wise(key, text) from None
        except TooLarge as error:
            raise InputError(
                f"{key}: {_quoted(text)} {error}, which is the limit.",
                "Split it into steps of data.derive, or list values with IN.",
            ) from None
        except StrayWord:
            raise InputError(
                f"{key}: {_quoted(text)} ends in a stray word.",
                "Put a name with spaces in double quotes.",
            ) from None
        except (BadSql, *_POLARS_ERRORS) as error:
            raise InputError(
                f"{key}: {_quoted(text)} is neither a column nor SQL ({first_line(error)}).",
                suggest(text[:_MOST_QUOTED], known),
            ) from None
        reads = columns_in(text)
        for name in reads:
            require_column(key, name, known, "Text values take single quotes.")
        swallowed = swallowed_columns(tree)
        return cls(key, text, reads, [name for name in reads if name in swallowed])

    def bind(self, schema: Schema, non_numbers: Mapping[str, str]) -> tuple[pl.Expr, pl.DataType]:
        """Check it against the columns' types, and build it for Polars in a plain type."""
        try:
            if self.reads == [self.text]:
                values, stored = column(self.text), schema[self.text]
            else:
                values, stored = to_polars(parse_sql(self.text), {n: schema[n] for n in self.reads})
        except NotRowWise:
            raise _not_row_wise(self.key, self.text) from None
        except MisleadingSql as error:
            raise InputError(
                f"{self.key}: {_quoted(self.text)} is not what it seems.",
                f"{str(error).removesuffix('.')}.",
            ) from None
        except _POLARS_ERRORS as error:
            types = listing(describe_type(n, schema[n], non_numbers) for n in self.reads)
            raise InputError(
                f"{self.key}: cannot evaluate {_quoted(self.text)}: {first_line(error)}."
                + (types and f" Here {types}.")
            ) from None
        if stored.is_nested():
            raise _not_row_wise(self.key, self.text)
        return convert(values, stored, plain_type(stored), digits=True), plain_type(stored)


@dataclass(frozen=True)
class Derived:
    """The steps of data.derive, in order."""

    steps: tuple[tuple[str, Expression], ...]

    @classmethod
    def parse(cls, derive: Mapping[str, str], columns: Iterable[str]) -> "Derived":
        """Parse each step, which may read the columns and the steps before it."""
        known = list(columns)
        steps = []
        for name, text in derive.items():
            steps.append((name, Expression.parse(f"data.derive.{name}", text, known)))
            known.append(name)
        return cls(tuple(steps))

    def towards(
        self, wanted: Iterable[str], given: Collection[str] = ()
    ) -> tuple["Derived", set[str]]:
        """Keep the steps behind the wanted columns that are not given, and list what they read."""
        needed, steps = set(wanted), []
        for name, expression in reversed(self.steps):
            if name in needed and name not in given:
                needed = (needed - {name}) | set(expression.reads)
                steps.append((name, expression))
        return Derived(tuple(reversed(steps))), needed

    def bind(
        self, schema: Schema, non_numbers: Mapping[str, str]
    ) -> tuple[list[pl.Expr], dict[str, pl.DataType]]:
        """Return expressions to apply one after another, and the schema that results."""
        schema, bound = dict(schema), []
        for name, expression in self.steps:
            values, schema[name] = expression.bind(schema, non_numbers)
            bound.append(values.alias(name))
        return bound, schema


def require_column(key: str, name: str, known: Collection[str], hint: str = "") -> None:
    """Refuse a name that is not among the known columns, and suggest the nearest."""
    if name not in known:
        raise InputError(
            f"{key}: there is no column {name!r}.{suggest(name, known)} {hint}".strip()
        )


def describe_type(name: str, kind: pl.DataType, non_numbers: Mapping[str, str]) -> str:
    """Say what type a column has, with a value that kept it from being numeric."""
    example = f" (it holds {non_numbers[name]!r})" if name in non_numbers else ""
    return f"{name} is {type_name(kind)}{example}"


def _require_polars_sql(tree: Node) -> None:
    """Have Polars read each operation alone, which takes no types."""
    for node in bottom_up(tree):
        if not node.is_atom and node.kind != "CASE":
            operands = [operand.sql() if operand.is_atom else "x" for operand in node.operands]
            if pl.sql_expr(node.sql(operands)).meta.has_multiple_outputs():
                raise NotRowWise


def _not_row_wise(key: str, text: str) -> InputError:
    return InputError(
        f"{key}: {_quoted(text)} must give one value from each row alone.",
        "Compute averages, ranks and other window values beforehand.",
    )


def _quoted(text: str) -> str:
    return repr(text if len(text) <= _MOST_QUOTED else f"{text[:_MOST_QUOTED]}…")
