"""Rewrites a parsed SQL expression so that its arithmetic is what a statistician expects.

Left alone, Polars would put rows in the wrong cell without a word:
- NaN is greater than every number, so `LN(-1) > 10` and `0 / 0 > 10` are true.
- Dividing by a constant multiplies by its reciprocal, so `FLOOR(49 / 49)` is 0.
- Dividing an integer by a decimal keeps six digits, and integer products wrap around.
- `20 <= age <= 64`, `age >= 20 & age <= 64` and `day >= 2019` are all valid, and always true.
"""

import io
import json
from typing import Any

import polars as pl

Node = Any

_ORDERINGS = {"Lt", "LtEq", "Gt", "GtEq"}
_COMPARISONS = {*_ORDERINGS, "Eq", "NotEq"}
_ARITHMETIC = {"Plus", "Minus", "Mul", "Div", "IntDiv", "Rem", "Pow"}


class MisleadingSql(Exception):
    """Valid SQL that cannot mean what its author meant."""


def with_exact_arithmetic(expression: pl.Expr, example: pl.DataFrame) -> pl.Expr:
    """`example` gives the columns' types."""

    def type_of(node: Node) -> pl.DataType:
        return example.select(_expression(node)).dtypes[0]

    def rewrite(node: Node) -> Node:
        if isinstance(node, list):
            return [rewrite(child) for child in node]
        if not isinstance(node, dict):
            return node
        node = {key: rewrite(child) for key, child in node.items()}
        if node.keys() not in ({"Function"}, {"BinaryExpr"}):
            return node
        operator, operands = _operation(node)
        kinds = [type_of(operand) for operand in operands]
        _refuse_traps(operator, operands, kinds)
        if operator in _ARITHMETIC and all(k.is_numeric() or k == pl.Boolean for k in kinds):
            node = _widened(node, operator, [_expression(operand) for operand in operands], kinds)
        return _tree(_expression(node).fill_nan(None)) if type_of(node).is_float() else node

    return _expression(rewrite(_tree(expression)))


def _tree(expression: pl.Expr) -> Node:
    return json.loads(expression.meta.serialize(format="json"))


def _expression(node: Node) -> pl.Expr:
    return pl.Expr.deserialize(io.StringIO(json.dumps(node)), format="json")


def _operation(node: Node) -> tuple[str | None, list[Node]]:
    """The name and operands of a binary operation."""
    match node:
        case {"BinaryExpr": {"op": operator, "left": left, "right": right}}:
            return operator, [left, right]
        case {"Function": {"function": {"Sql": {"Binary": operator}}, "input": operands}}:
            return operator, operands
        case {"Function": {"function": {"Pow": "Generic"}, "input": operands}}:
            return "Pow", operands
    return None, []


def _refuse_traps(operator: str | None, operands: list[Node], kinds: list[pl.DataType]) -> None:
    if operator in ("And", "Or") and any(kind.is_numeric() for kind in kinds):
        raise MisleadingSql("Join whole conditions with AND or OR, as in a = 1 OR a = 2")
    if operator in _ORDERINGS and _operation(operands[0])[0] in _COMPARISONS:
        raise MisleadingSql("Comparisons do not chain. Write BETWEEN, or join them with AND")
    has_time = any(kind.is_temporal() for kind in kinds)
    if operator in _COMPARISONS and has_time and not all(kind.is_temporal() for kind in kinds):
        raise MisleadingSql(
            "Compare dates and times with their own kind, as in day >= DATE '2019-01-01'"
        )


def _widened(node: Node, operator: str, operands: list[pl.Expr], kinds: list[pl.DataType]) -> Node:
    if operator in ("Div", "Pow"):
        left, right = (operand.cast(pl.Float64) for operand in operands)
        # Adding a column of zeros keeps the divisor from being a constant.
        return _tree(left / (right + left.is_null()) if operator == "Div" else left**right)
    # A result too large for 64 bits then fails its final cast, where it would have wrapped.
    may_wrap = pl.UInt64 in kinds or (operator == "Mul" and all(k.is_integer() for k in kinds))
    integer = pl.Int128 if may_wrap else pl.Int64
    first, second = (
        _tree(
            operand.cast(integer)
            if kind == pl.Boolean or (may_wrap and kind.is_integer())
            else operand
        )
        for operand, kind in zip(operands, kinds, strict=True)
    )
    if "BinaryExpr" in node:
        return {"BinaryExpr": node["BinaryExpr"] | {"left": first, "right": second}}
    return {"Function": node["Function"] | {"input": [first, second]}}
