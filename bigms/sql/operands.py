"""Gives dates, times and ordered categories the meaning that their user sees.

Left alone, Polars would count the time between two dates in microseconds, drop a literal's time
zone, and compare 3/8/2021 with 2021-07-01 by the alphabet.
"""

import re
from collections.abc import Callable, Sequence
from functools import partial

import polars as pl

from bigms.runtime.errors import InputError
from bigms.runtime.text import listing
from bigms.sql.arithmetic import COMPARISONS, ORDERINGS, MisleadingSql, Value
from bigms.sql.tree import Node, sql_name

_ISO_DATE = r"\d{4}-\d\d-\d\d"
_DAY = "INTERVAL '1 day'"
# Applies a function to a value's column, which gives one of the same type.
Apply = Callable[[Value, Callable[[pl.Expr], pl.Expr]], Value]


def as_seen(node: Node, operands: Sequence[Value], apply: Apply) -> list[Value]:
    """Cast one operation's operands to types that Polars treats as their user would."""
    _refuse_time_traps(node, operands)
    return [
        _as_seen(node, place, value, [*operands[:place], *operands[place + 1 :]], apply)
        for place, value in enumerate(operands)
    ]


def as_text(value: Value) -> Value:
    """Return an ordered category's labels, or any other value as it is."""
    return _wrapped(value, "CAST({} AS TEXT)", pl.String()) if value.kind == pl.Enum else value


def in_days(difference: Value) -> Value:
    """Give the difference of two dates as a number, as in DuckDB and PostgreSQL."""
    days = _wrapped(difference, f"CAST({{}} / {_DAY} AS BIGINT)", pl.Int64())
    return days._replace(is_days=True)


def listed_as_times(node: Node, kinds: Sequence[pl.DataType]) -> Node:
    """Turn the text constants of an IN into dates or times, if it tests one."""
    if node.kind != "IN" or (kind := kinds[0]) not in (pl.Date, pl.Datetime):
        return node
    times = [Node("literal", [_time_literal(item, kind) or item.sql()]) for item in node.listed]
    return Node(node.kind, node.words, node.operands, times)


def _as_seen(node: Node, place: int, value: Value, others: list[Value], apply: Apply) -> Value:
    operand, kinds = node.operands[place], [other.kind for other in others]
    if value.kind == pl.Enum:
        _require_levels(node, value)
        return value if node.kind in ORDERINGS else as_text(value)
    is_added = node.kind == "+" or (node.kind == "-" and place == 1)
    if (value.is_days and pl.Duration in kinds and node.kind != "*") or (
        value.kind.is_integer() and is_added and kinds == [pl.Date]
    ):
        return _wrapped(value, f"({{}} * {_DAY})", pl.Duration())
    if value.kind != pl.String or node.kind not in COMPARISONS:
        return value
    time = next((kind for kind in kinds if kind in (pl.Date, pl.Datetime)), None)
    if operand.kind == "literal":
        literal = _time_literal(operand, time) if time else None
        return (
            Value(literal, pl.Date() if "DATE" in literal else pl.Datetime()) if literal else value
        )
    texts = [other.text or "" for other in node.operands] if node.kind in ORDERINGS else []
    name = sql_name(operand.words[0]) if operand.kind == "column" else "text"
    if any(re.fullmatch(r"\d\d?[/.-]\d\d?[/.-]\d{4}", text) for text in texts):
        raise MisleadingSql(f"Text is compared by the alphabet. {_parsing_advice(name)}")
    if time == pl.Date or any(re.match(_ISO_DATE, text) for text in texts):
        check = partial(_require_iso, name)
        value = apply(value, lambda text: text.map_batches(check, pl.String, is_elementwise=True))
    return _wrapped(value, "DATE({}, '%Y-%m-%d')", pl.Date()) if time == pl.Date else value


def _wrapped(value: Value, template: str, kind: pl.DataType) -> Value:
    return Value(template.format(value.sql), kind, value.size)


def _time_literal(node: Node, kind: pl.DataType) -> str | None:
    """Text that starts with the year, as a date or a time to compare with this type."""
    found = re.fullmatch(rf"{_ISO_DATE}([ T][\d:.]+)?", node.text or "")
    return found and f"{'TIMESTAMP' if found[1] or kind != pl.Date else 'DATE'} {node.sql()}"


def _require_iso(name: str, text: pl.Series) -> pl.Series:
    if len(others := text.filter(~text.str.contains(f"^{_ISO_DATE}"))):
        raise InputError(
            f"{name} is compared with a date, but it is text and holds {others[0]!r}.",
            f"{_parsing_advice(name)} List any code for no answer in data.missing.",
        )
    return text


def _parsing_advice(name: str) -> str:
    return (
        f"Write DATE({name}, '%m/%d/%Y') if the month comes first, or DATE({name}, '%d/%m/%Y') if "
        "the day does, and compare that with a date such as DATE '2021-07-01'."
    )


def _require_levels(node: Node, category: Value) -> None:
    assert isinstance(category.kind, pl.Enum)
    levels = category.kind.categories.to_list()
    if node.kind in ("GREATEST", "LEAST"):
        raise MisleadingSql(f"{node.kind} would go by the alphabet. Use CASE, with < or >")
    for text in (operand.text for operand in node.operands if node.kind in ORDERINGS):
        if text is not None and text not in levels:
            known = listing(map(repr, levels), 12, " < ")
            raise MisleadingSql(f"{text!r} is not among the ordered levels {known}")


def _refuse_time_traps(node: Node, operands: Sequence[Value]) -> None:
    kinds = [operand.kind for operand in operands]
    if node.kind == "CAST" and kinds == [pl.Duration]:
        raise MisleadingSql(f"A length of time has no unit. Divide it by one, as in x / {_DAY}")
    for literal in (n.sql() for n in (*node.operands, *node.listed) if n.kind == "literal"):
        if re.fullmatch(r"TIME.*:[\d.]+ ?[-+](?!0+:?0*')[\d:]+'", literal):
            raise MisleadingSql("A literal's time zone would be dropped. Write the time in UTC")
    zones = [getattr(kind, "time_zone", None) for kind in kinds]
    zone = next(filter(None, zones), None)
    others = [kind for kind, its_zone in zip(kinds, zones, strict=True) if not its_zone]
    # In UTC, a date has only one meaning.
    unclear = (pl.Datetime, pl.String) if zone == "UTC" else (pl.Datetime, pl.String, pl.Date)
    if zone and node.kind in (*COMPARISONS, "-") and any(kind in unclear for kind in others):
        zoned = node.operands[zones.index(zone)]
        name = sql_name(zoned.words[0]) if zoned.kind == "column" else "x"
        raise MisleadingSql(
            f"{name} has the time zone {zone}, and the other side has none. Write "
            f"CAST({name} AS TIMESTAMP) for its time in UTC, or compare "
            f"STRFTIME({name}, '%Y-%m-%d %H:%M:%S') with text for its local time"
        )
