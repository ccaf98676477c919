"""Rewrites a parsed SQL expression so that its arithmetic is what a statistician expects.

Left alone, Polars would put rows in the wrong cell without a word:
- NaN is greater than every number, so `LN(-1) > 10` and `0 / 0 > 10` are true.
- Dividing by a constant multiplies by its reciprocal, so `FLOOR(49 / 49)` is 0.
- Dividing an integer by a decimal keeps six digits.
"""

import io
import json
from typing import Any

import polars as pl

Node = Any


def _tree(expression: pl.Expr) -> Node:
    return json.loads(expression.meta.serialize(format="json"))


def _expression(node: Node) -> pl.Expr:
    return pl.Expr.deserialize(io.StringIO(json.dumps(node)), format="json")


_DIVISION = _tree(pl.sql_expr("a / b"))["Function"]["function"]


def with_exact_arithmetic(expression: pl.Expr, example: pl.DataFrame) -> pl.Expr:
    """`example` gives the columns' types."""

    def rewrite(node: Node) -> Node:
        if isinstance(node, list):
            return [rewrite(child) for child in node]
        if not isinstance(node, dict):
            return node
        node = {key: rewrite(child) for key, child in node.items()}
        if node.keys() not in ({"Function"}, {"BinaryExpr"}):
            return node
        step = _expression(node)
        kind = example.select(step).dtypes[0]
        if kind.is_numeric() and node.get("Function", {}).get("function") == _DIVISION:
            top, bottom = (_expression(n).cast(pl.Float64) for n in node["Function"]["input"])
            # Adding a column of zeros keeps the divisor from being a constant.
            return _tree((top / (bottom + top.is_null())).fill_nan(None))
        return _tree(step.fill_nan(None)) if kind.is_float() else node

    return _expression(rewrite(_tree(expression)))
