"""Row-wise SQL expressions and derived columns."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass

import polars as pl

from bigms.data.arithmetic import MisleadingSql, with_exact_arithmetic
from bigms.data.types import column, convert, plain_type, type_name
from bigms.errors import InputError
from bigms.text import first_line, listing, suggest

Schema = Mapping[str, pl.DataType]


@dataclass(frozen=True)
class Expression:
    key: str
    text: str
    parsed: pl.Expr

    @classmethod
    def parse(cls, key: str, text: str, known: Collection[str]) -> "Expression":
        """A column's name, however odd, or else SQL over the known columns."""
        if text in known:
            return cls(key, text, column(text))
        try:
            parsed = pl.sql_expr(text)
        except pl.exceptions.PolarsError as error:
            raise InputError(
                f"{key}: {text!r} is neither a column nor SQL ({first_line(error)})."
                f"{suggest(text, known)}"
            ) from None
        if not parsed.meta.undo_aliases().meta.eq(parsed) and _has_trailing_name(text, parsed):
            raise InputError(
                f"{key}: {text!r} ends in a stray word. Put a name with spaces in double quotes."
            )
        for name in parsed.meta.root_names():
            require_column(key, name, known, "Text values take single quotes.")
        return cls(key, text, parsed)

    @property
    def reads(self) -> list[str]:
        return list(dict.fromkeys(self.parsed.meta.root_names()))

    def bind(self, schema: Schema, non_numbers: Mapping[str, str]) -> tuple[pl.Expr, pl.DataType]:
        """The expression in a plain type, checked against the columns' types."""
        empty = pl.DataFrame([pl.Series(name, [None], kind) for name, kind in schema.items()])
        try:
            exact = with_exact_arithmetic(self.parsed, empty)
            stored = empty.select(exact).dtypes[0]
            is_row_wise = exact.meta.is_row_separable(schema=empty.schema)
        except MisleadingSql as error:
            raise InputError(f"{self.key}: {self.text!r} is not what it seems. {error}.") from None
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
            types = listing(describe_type(n, schema[n], non_numbers) for n in self.reads)
            raise InputError(
                f"{self.key}: cannot evaluate {self.text!r}: {first_line(error)}. Here {types}."
            ) from None
        if not is_row_wise or stored.is_nested():
            raise InputError(
                f"{self.key}: {self.text!r} must give one value from each row alone. "
                "Compute averages, ranks and other window values beforehand."
            )
        return convert(exact, stored, plain_type(stored), digits=True), plain_type(stored)


@dataclass(frozen=True)
class Derived:
    """The steps of data.derive, in order."""

    steps: tuple[tuple[str, Expression], ...]

    @classmethod
    def parse(cls, derive: Mapping[str, str], columns: Iterable[str]) -> "Derived":
        known = list(columns)
        steps = []
        for name, text in derive.items():
            steps.append((name, Expression.parse(f"data.derive.{name}", text, known)))
            known.append(name)
        return cls(tuple(steps))

    def towards(
        self, wanted: Iterable[str], given: Collection[str] = ()
    ) -> tuple["Derived", set[str]]:
        """Only the steps behind the wanted columns that are not given, and what those read."""
        needed, steps = set(wanted), []
        for name, expression in reversed(self.steps):
            if name in needed and name not in given:
                needed = (needed - {name}) | set(expression.reads)
                steps.append((name, expression))
        return Derived(tuple(reversed(steps))), needed

    def bind(
        self, schema: Schema, non_numbers: Mapping[str, str]
    ) -> tuple[list[pl.Expr], dict[str, pl.DataType]]:
        """Expressions to apply one after another, and the schema that results."""
        schema, bound = dict(schema), []
        for name, expression in self.steps:
            values, schema[name] = expression.bind(schema, non_numbers)
            bound.append(values.alias(name))
        return bound, schema


def require_column(key: str, name: str, known: Collection[str], hint: str = "") -> None:
    if name not in known:
        raise InputError(
            f"{key}: there is no column {name!r}.{suggest(name, known)} {hint}".strip()
        )


def describe_type(name: str, kind: pl.DataType, non_numbers: Mapping[str, str]) -> str:
    example = f" (it holds {non_numbers[name]!r})" if name in non_numbers else ""
    return f"{name} is {type_name(kind)}{example}"


def _has_trailing_name(text: str, parsed: pl.Expr) -> bool:
    """SQL reads `age group` as the column age, renamed."""
    return text.rstrip(" \t\n\"'").endswith(parsed.meta.output_name())
