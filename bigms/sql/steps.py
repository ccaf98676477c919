"""Turns a tree of SQL operations into a Polars expression whose cost is in line with its length.

Polars copies an operand wherever an operation uses it twice, and slows down on deep trees. So a
piece that grows large becomes a step: it is computed once, into a column that the rest reads.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import count
from typing import Final, NamedTuple

import polars as pl

from bigms.sql.arithmetic import Value, exact_sql, may_give_nan, without_nan
from bigms.sql.operands import as_seen, as_text, in_days, listed_as_times
from bigms.sql.tree import Node, NotRowWise, bottom_up
from bigms.sql.types import column

# About twenty operations.
_PIECE_BYTES = 1_000
_BRANCH_BYTES = 100
_AS_IN_SQL: Final = "half_away_from_zero"
# Polars divides natural logarithms, so that LOG10(1000) falls short of 3 by rounding.
LOGARITHMS, LOG_ROUNDING = ("LOG10", "LOG2"), 1e-15


class _Step(NamedTuple):
    name: str
    values: pl.Expr
    last_reads: list[str]
    """The columns that no later step needs."""


def _compute(steps: Sequence[_Step], columns: pl.Series) -> pl.Series:
    """Compute the steps in turn, on a struct of the columns that they read."""
    held = {values.name: values for values in columns.struct.unnest()}
    for name, values, last_reads in steps:
        rows = pl.DataFrame([held[read] for read in _reads(values)] or [columns])
        held[name] = rows.with_columns(values.alias(name)).get_column(name)
        for read in last_reads:
            del held[read]
    return held[steps[-1].name]


def to_polars(tree: Node, schema: Mapping[str, pl.DataType]) -> tuple[pl.Expr, pl.DataType]:
    """Build a tree's Polars expression, with its type. `schema` has the columns that it reads."""
    builder = _Builder(schema)
    result = builder.step(builder.value(tree, None), None)
    steps, needed = [], {result.sql}
    for name, values in reversed(builder.steps.items()):
        if name in needed:
            steps.append(_Step(name, values, [n for n in _reads(values) if n not in needed]))
            needed.update(_reads(values))
    # In a query, Polars would compute a repeated part of a branch for every row.
    if len(steps) == 1 and all(node.kind != "CASE" for node in bottom_up(tree)):
        return steps[0].values, result.kind
    columns = pl.struct([column(name) for name in schema] or pl.lit(0))
    compute = partial(_compute, steps[::-1])
    return columns.map_batches(compute, result.kind, is_elementwise=True), result.kind


def _reads(values: pl.Expr) -> list[str]:
    return list(dict.fromkeys(values.meta.root_names()))


class _Builder:
    """Builds SQL from the leaves up.

    Polars evaluates a branch of a CASE only on the rows that reach it, and jobs rely on that to
    keep stray text from a CAST. So `reached`, unless None for all rows, says where a step applies.
    """

    def __init__(self, schema: Mapping[str, pl.DataType]) -> None:
        self.schema = dict(schema)
        self.names: Iterator[str] = (n for i in count() if (n := f"step_{i}") not in schema)
        self.steps: dict[str, pl.Expr] = {}
        self.values: dict[Node, Value] = {}

    def value(self, tree: Node, reached: Value | None) -> Value:
        # A long sum is deep only along its first operands, so those take no recursion.
        chain = [tree]
        while chain[-1] not in self.values and chain[-1].operands and chain[-1].kind != "CASE":
            chain.append(chain[-1].operands[0])
        for node in reversed(chain):
            if node not in self.values:
                self.values[node] = self.operation(node, reached)
        return self.values[tree]

    def operation(self, node: Node, reached: Value | None) -> Value:
        if node.is_atom:
            return Value(node.sql(), self.atom_type(node))
        if node.kind == "CASE":
            return self.case(node, reached)
        operands = [self.value(operand, reached) for operand in node.operands]
        operands = as_seen(node, operands, partial(self.applied, reached))
        kinds = [operand.kind for operand in operands]
        if node.kind == "ROUND" and kinds[0].is_float():
            digits = int(node.operands[1].number or 0) if kinds[1:] else 0
            return self.applied(reached, operands[0], lambda x: x.round(digits, _AS_IN_SQL))
        value = self.measured(exact_sql(listed_as_times(node, kinds), operands))
        if node.kind == "-" and kinds == [pl.Date, pl.Date]:
            return self.small(in_days(value._replace(sql=f"({value.sql})")), reached)
        may_be_nan = value.kind.is_float() and may_give_nan(node, operands)
        value = value._replace(sql=f"({value.sql})", may_be_nan=may_be_nan)
        if node.kind in LOGARITHMS:
            return self.applied(reached, value, _whole_if_near)
        return self.small(value, reached)

    def applied(
        self, reached: Value | None, value: Value, function: Callable[[pl.Expr], pl.Expr]
    ) -> Value:
        """A step that keeps the value's type, and does what Polars' SQL has no words for."""
        result = self.step(value, reached)
        self.steps[result.sql] = function(self.steps[result.sql])
        return result

    def atom_type(self, node: Node) -> pl.DataType:
        if node.kind == "column":
            return self.schema[node.words[0]]
        # Months have no length until they are added to a date.
        if node.sql().startswith("INTERVAL"):
            return pl.Duration()
        return pl.select(pl.sql_expr(node.sql())).dtypes[0]

    def case(self, node: Node, reached: Value | None) -> Value:
        *pairs, otherwise = node.operands
        branches: list[str] = []
        size, undecided = 0, reached
        for condition, outcome in zip(pairs[::2], pairs[1::2], strict=True):
            if size > _PIECE_BYTES and undecided:
                so_far = self.step(Value(f"CASE {' '.join(branches)} END", pl.Null()), reached)
                branches, size = [f"WHEN NOT {undecided.sql} THEN {so_far.sql}"], 0
            test = self.value(condition, undecided)
            value = self.value(outcome, self.narrowed(undecided, test, "IS TRUE"))
            undecided = self.narrowed(undecided, test, "IS NOT TRUE")
            branches.append(f"WHEN {test.sql} THEN {without_nan(as_text(value))}")
            size += test.size + value.size + _BRANCH_BYTES
        rest = without_nan(as_text(self.value(otherwise, undecided)))
        return self.small(self.measured(f"(CASE {' '.join(branches)} ELSE {rest} END)"), reached)

    def narrowed(self, reached: Value | None, test: Value, verdict: str) -> Value:
        """Which of the rows reached give the test this verdict."""
        sql = f"({test.sql} {verdict})"
        if reached:
            sql = f"(CASE WHEN {reached.sql} THEN {sql} ELSE FALSE END)"
        size = test.size + _BRANCH_BYTES + (reached.size if reached else 0)
        return self.small(Value(sql, pl.Boolean(), size), None)

    def small(self, value: Value, reached: Value | None) -> Value:
        return self.step(value, reached) if value.size > _PIECE_BYTES else value

    def step(self, value: Value, reached: Value | None) -> Value:
        sql, name = without_nan(value), next(self.names)
        values = pl.sql_expr(f"CASE WHEN {reached.sql} THEN {sql} END" if reached else sql)
        example = self.example(values)
        if not values.meta.is_row_separable(schema=example.schema):
            raise NotRowWise
        self.steps[name], self.schema[name] = values, example.select(values).dtypes[0]
        return Value(name, self.schema[name], is_days=value.is_days)

    def measured(self, sql: str) -> Value:
        values = pl.sql_expr(sql)
        return Value(
            sql, self.example(values).select(values).dtypes[0], len(values.meta.serialize())
        )

    def example(self, values: pl.Expr) -> pl.DataFrame:
        """One empty row of the columns that the expression reads."""
        return pl.DataFrame([pl.Series(n, [None], self.schema[n]) for n in _reads(values)])


def _whole_if_near(value: pl.Expr) -> pl.Expr:
    is_near = (value - value.round()).abs() < LOG_ROUNDING * value.abs()
    return pl.when(is_near).then(value.round()).otherwise(value)
