"""Rewrites one SQL operation so that it has the arithmetic that a statistician expects.

Left alone, Polars would put rows in the wrong cell without a word:

- NaN is greater than every number, so `LN(-1) > 10` and `0 / 0 > 10` are true.
- Dividing by a constant multiplies by its reciprocal, so `FLOOR(49 / 49)` is 0.
- Dividing an integer by a decimal keeps six digits, and integer products wrap around.
- `20 <= age <= 64`, `age >= 20 & age <= 64` and `day >= 2019` are all valid, and always true.
- `SUBSTR(code, -3)` is the whole text, and `LOG(2, 8)` is a third.
"""

from collections.abc import Sequence
from typing import NamedTuple

import polars as pl

from bigms.sql.tree import Node

ORDERINGS = {"<", "<=", ">", ">=", "BETWEEN"}
_CHAINING = {"<", "<=", ">", ">=", "=", "=="}
COMPARISONS = {*ORDERINGS, *_CHAINING, "<>", "!=", "NULLIF"}
SUBSTRINGS = {"SUBSTR", "SUBSTRING"}
_POWERS = {"POW", "POWER"}
_ARITHMETIC = {"+", "-", "*", "/", "//", "%", "DIV", "MOD", *_POWERS}
# These give NaN for NaN, so one test after the last of them serves for all.
_KEEP_NAN = {"+", "-", "*", "/"}
_TYPE_NAMES: dict[pl.DataType, str] = {
    pl.Float64(): "DOUBLE",
    pl.Int64(): "BIGINT",
    pl.Int128(): "HUGEINT",
}


class MisleadingSql(Exception):
    """Valid SQL that cannot mean what its author meant."""


class Value(NamedTuple):
    """An operand or a result, as SQL for Polars with its type."""

    sql: str
    """An atom, or in brackets."""
    kind: pl.DataType
    size: int = 0
    """The bytes that Polars holds for it, with any operand that it repeats; 0 for an atom."""
    may_be_nan: bool = False
    is_days: bool = False
    """Whether it is the difference of two dates."""


def without_nan(value: Value) -> str:
    """Write a value's SQL with NULL in place of any NaN."""
    return f"NULLIF({value.sql}, 'NaN'::DOUBLE)" if value.may_be_nan else value.sql


def may_give_nan(node: Node, operands: Sequence[Value]) -> bool:
    """Whether the operation, if it gives floats, can make NaN of operands that have none."""
    return node.kind != "CAST" or operands[0].kind == pl.String


def exact_sql(node: Node, operands: Sequence[Value]) -> str:
    """Write one operation as SQL for Polars, with the casts that keep its arithmetic exact."""
    kinds = [operand.kind for operand in operands]
    _refuse_traps(node, kinds)
    is_numeric = all(kind.is_numeric() or kind == pl.Boolean for kind in kinds)
    texts = [o.sql if node.kind in _KEEP_NAN and is_numeric else without_nan(o) for o in operands]
    if node.kind in SUBSTRINGS and len(texts) > 1:
        return _substring(node, *texts)
    if node.kind not in _ARITHMETIC or not is_numeric:
        return node.sql(texts)
    if node.kind == "/" or node.kind in _POWERS:
        floats = [_cast(text, kind, pl.Float64()) for text, kind in zip(texts, kinds, strict=True)]
        if node.kind == "/":
            # Adding a column of zeros keeps the divisor from being a constant.
            floats[1] = f"({floats[1]} + CAST({texts[0]} IS NULL AS DOUBLE))"
        return node.sql(floats)
    # A result too large for 64 bits then fails its final cast, where it would have wrapped.
    may_wrap = pl.UInt64 in kinds or (node.kind == "*" and all(k.is_integer() for k in kinds))
    wide = pl.Int128() if may_wrap else pl.Int64()
    is_whole = all(kind.is_integer() or kind == pl.Boolean for kind in kinds)
    widens_integers = may_wrap or (is_whole and not {pl.Int64(), pl.Int128()} & set(kinds))
    return node.sql(
        [
            _cast(text, kind, wide)
            if kind == pl.Boolean or (widens_integers and kind.is_integer())
            else text
            for text, kind in zip(texts, kinds, strict=True)
        ]
    )


def _substring(node: Node, text: str, start: str, length: str = "") -> str:
    """A negative start counts from the end, and a negative length reaches back."""
    if all(operand.number is not None and operand.number >= 0 for operand in node.operands[1:]):
        return node.sql([text, start, length][: len(node.operands)])
    start = f"IF({start} < 0, LENGTH({text})::BIGINT + {start} + 1, {start})"
    rest = f" + LEAST({length}, 0), ABS({length})" if length else ""
    return f"SUBSTR({text}, {start}{rest})"


def _cast(sql: str, kind: pl.DataType, wanted: pl.DataType) -> str:
    # A literal such as 1e3 only looks like a Float64: it takes the type of what it meets.
    return sql if kind == wanted and kind.is_integer() else f"CAST({sql} AS {_TYPE_NAMES[wanted]})"


def _refuse_traps(node: Node, kinds: Sequence[pl.DataType]) -> None:
    if node.kind in ("AND", "OR", "&", "|") and any(kind.is_numeric() for kind in kinds):
        raise MisleadingSql("Join whole conditions with AND or OR, as in a = 1 OR a = 2")
    if node.kind in ORDERINGS and node.operands[0].kind in _CHAINING:
        raise MisleadingSql("Comparisons do not chain. Write BETWEEN, or join them with AND")
    if node.kind in ("IS TRUE", "IS FALSE") and kinds[0] not in (pl.Boolean, pl.Null):
        raise MisleadingSql(f"Only a condition {node.kind}. Compare a value, as in a = 1")
    if node.kind in COMPARISONS and any(operand.is_null for operand in node.operands):
        raise MisleadingSql("A comparison with NULL is never true. Write IS NULL")
    if node.kind == "LOG":
        raise MisleadingSql("Engines differ on which argument is the base. Write LN(x) / LN(base)")
    has_time = any(kind.is_temporal() for kind in kinds)
    if node.kind in COMPARISONS and has_time and not all(kind.is_temporal() for kind in kinds):
        raise MisleadingSql(
            "Compare dates and times with their own kind, as in day >= DATE '2019-01-01'"
        )
