"""Writes a query for another engine: its names, its constants, and steps that each add a column."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Literal

from bigms.runtime.errors import InputError
from bigms.runtime.text import suggest

DialectName = Literal["duckdb", "postgres", "sqlite"]
# PostgreSQL takes 1,664 columns in a SELECT.
_MOST_STEPS = 1_500
# Engines limit the depth of an expression, and a flat sum is as deep as it is long.
_TERMS_IN_BRACKETS = 100


@dataclass(frozen=True)
class Dialect:
    """What engines spell differently. In a template, {0} and {1} are the operands."""

    name: DialectName
    title: str
    infinity: str = "CAST('Infinity' AS DOUBLE PRECISION)"
    without_nan: str = "NULLIF({0}, CAST('NaN' AS DOUBLE PRECISION))"
    # Going through text makes a 4-byte 3.2 the 8-byte 3.2, as bigms reads it.
    stored_number: str = "CAST(CAST({0} AS TEXT) AS DOUBLE PRECISION)"
    stored_whole: str = "CAST({0} AS DOUBLE PRECISION)"
    text_as_number: str = "TRY_CAST({0} AS DOUBLE)"
    stored_date: str = "CAST(CAST({0} AS DATE) AS TEXT)"
    day_number: str = "(CAST({0} AS DATE) - DATE '1970-01-01')"
    by_code_point: str = "{0}"
    """Text that compares as bigms compares it, whatever the database's language."""
    for_case: str | None = "{0}"
    """Text whose case the engine can change beyond ASCII."""

    def constant(self, value: object) -> str:
        """Write a number as a float, and anything else as text."""
        if isinstance(value, int | float):
            if math.isinf(value):
                return f"(-{self.infinity})" if value < 0 else self.infinity
            digits = repr(float(value))
            # With no exponent, DuckDB would read a decimal, and round it differently.
            digits += "" if "e" in digits or digits.endswith(".0") else "e0"
            return f"({digits})" if digits.startswith("-") else digits
        text = _quoted(str(value), "'")
        if self.name == "postgres" and "\\" in text:
            # This form means the same under every setting of the server.
            return "E" + text.replace("\\", "\\\\")
        return text

    def constants(self, values: Iterable[object]) -> str:
        """Write the list of an IN."""
        return f"({', '.join(map(self.constant, values))})"


_DIALECTS = {
    "duckdb": Dialect("duckdb", "DuckDB"),
    "postgres": Dialect(
        "postgres",
        "PostgreSQL",
        text_as_number="(CASE WHEN {0} ~ '^[-+]?([0-9]+[.]?[0-9]*|[.][0-9]+)([eE][-+]?[0-9]+)?$' "
        "THEN CAST({0} AS DOUBLE PRECISION) END)",
        stored_date="TO_CHAR(CAST({0} AS DATE), 'YYYY-MM-DD')",
        by_code_point='({0} COLLATE "C")',
        for_case='({0} COLLATE "und-x-icu")',
    ),
    "sqlite": Dialect(
        "sqlite",
        "SQLite",
        infinity="9e999",
        without_nan="{0}",
        # Any column may hold text, which a bare cast would turn into 0.
        stored_number=(
            _checked := "(CASE WHEN {0} = CAST({0} AS REAL) THEN CAST({0} AS REAL) END)"
        ),
        stored_whole=_checked,
        text_as_number=_checked,
        stored_date="DATE({0})",
        day_number="JULIANDAY({0})",
        for_case=None,
    ),
}


def dialect_named(name: str) -> Dialect:
    """Find a dialect, or refuse the name."""
    if name not in _DIALECTS:
        raise InputError(f"There is no dialect {name!r}.", suggest(str(name), _DIALECTS))
    return _DIALECTS[name]


def identifier(name: str) -> str:
    """Quote the name of a table or a column."""
    return _quoted(name, '"')


def _quoted(text: str, quote: str) -> str:
    if "\0" in text:
        raise InputError(f"SQL cannot hold {text!r}, which has a null character.", "Recode it.")
    return quote + text.replace(quote, quote * 2) + quote


def total(terms: Sequence[str]) -> str:
    """Add up any number of terms, one to a line."""
    if len(terms) > _TERMS_IN_BRACKETS:
        starts = range(0, len(terms), _TERMS_IN_BRACKETS)
        return total([total(terms[start : start + _TERMS_IN_BRACKETS]) for start in starts])
    return "(" + "\n    + ".join(terms) + ")"


def case(branches: Iterable[tuple[str, str]], subject: str = "") -> str:
    """Write a CASE that gives NULL where no branch applies."""
    lines = "".join(f"\n      WHEN {test} THEN {value}" for test, value in branches)
    return f"CASE {subject}".strip() + f"{lines}\n    END"


@dataclass
class Query:
    """Steps that compute a value from a row, which they know as `t`, and leave no column behind."""

    dialect: Dialect
    _layers: list[dict[str, str]] = field(default_factory=lambda: [{}])
    _names: dict[str, str] = field(default_factory=dict)

    def step(self, sql: str, title: str = "") -> str:
        """Compute an expression once, and give the name of its column."""
        if re.fullmatch(r"[\w.]+", sql):
            return sql
        if sql not in self._names:
            if len(self._names) == _MOST_STEPS:
                raise InputError(
                    f"The query would take over {_MOST_STEPS:,} steps, which is the limit.",
                    "Use fewer groups in model.by, or fewer derived columns.",
                )
            words = re.findall("[a-z0-9]+", title.lower()[:30])
            name = self._names[sql] = "_".join([f"bigms{len(self._names) + 1}", *words])
            reads = set(re.findall(r"bigms\w+", sql))
            last = max((n for n, layer in enumerate(self._layers) if reads & {*layer}), default=-1)
            if last + 1 == len(self._layers):
                self._layers.append({})
            self._layers[last + 1][name] = sql
        return self._names[sql]

    def select(self, table: str, value: str, outputs: dict[str, str]) -> str:
        """Give the table's rows with more columns. In their SQL, {0} is the step `value`."""
        is_flat, steps = self.dialect.name == "duckdb", []
        for number, layer in enumerate(self._layers):
            columns = [f"{sql} AS {name}" for name, sql in layer.items()]
            if is_flat:
                source = f"\n  FROM {f'bigms_step{number}' if number else table} AS t"
            else:
                # The limit keeps the planner from copying a step into each use of it.
                source = f"\n  FROM bigms_step{number}" * bool(number) + "\n  LIMIT 1 OFFSET 0"
            listed = ",\n    ".join(["*"] * bool(is_flat or number) + columns)
            steps.append(f"bigms_step{number + 1} AS (\n  SELECT\n    {listed}{source}\n)")
        head, last = "WITH " + ",\n".join(steps), f"bigms_step{len(steps)}"
        added = "".join(
            f",\n  {sql.format(value if is_flat else 'bigms.value')} AS {name}"
            for name, sql in outputs.items()
        )
        if is_flat:
            kept = f"* EXCLUDE ({', '.join(self._names.values())})"
            return f"{head}\nSELECT\n  {kept}{added}\nFROM {last}"
        for_row = f"(\n{head}\nSELECT {value} AS value FROM {last}\n)"
        # SQLite joins to a row's own values only through a function.
        joined = "json_each(json_array({0}))" if self.dialect.name == "sqlite" else "LATERAL {0}"
        return f"SELECT\n  t.*{added}\nFROM {table} AS t, {joined.format(for_row)} AS bigms"
