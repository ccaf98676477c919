"""Finds the columns whose missing values a CASE sends to its ELSE, where they become a value."""

from typing import NamedTuple

from bigms.sql.tree import Node, bottom_up

# These give a value for a missing operand, and whoever writes them means that.
_FILLING = {"IS TRUE", "IS FALSE", "COALESCE", "IFNULL", "GREATEST", "LEAST", "CONCAT", "CONCAT_WS"}
_TESTING = {"IS NULL", "<=>"}
_NONE: frozenset[str] = frozenset()


class _Effect(NamedTuple):
    """What an operation does where a column is missing."""

    lost: frozenset[str] = _NONE
    """It is missing too, or can be."""
    swallowed: frozenset[str] = _NONE
    tested: frozenset[str] = _NONE
    """It asks whether the column is missing."""


def swallowed_columns(tree: Node) -> frozenset[str]:
    """Find the columns whose missing values reach an ELSE that gives a value, untested."""
    effects: dict[Node, _Effect] = {}
    for node in bottom_up(tree):
        inner = [effects[operand] for operand in node.operands]
        if node.kind == "column":
            effects[node] = _Effect(frozenset(node.words))
        else:
            effects[node] = _of_case(node, inner) if node.kind == "CASE" else _of_other(node, inner)
    return effects[tree].swallowed


def _of_other(node: Node, inner: list[_Effect]) -> _Effect:
    lost, swallowed, tested = _together(inner)
    if node.kind in _TESTING:
        return _Effect(_NONE, swallowed, tested | lost)
    if node.kind in _FILLING:
        return _Effect(_NONE, swallowed, tested)
    return _Effect(lost, swallowed if node.kind in ("AND", "OR") else swallowed - lost, tested)


def _of_case(node: Node, inner: list[_Effect]) -> _Effect:
    conditions, otherwise = _together(inner[:-1:2]), inner[-1]
    swallowed = _together(inner).swallowed
    if node.operands[-1].is_null:
        return _Effect(conditions.lost, swallowed - conditions.lost - conditions.tested)
    swallowed |= conditions.lost - otherwise.lost
    return _Effect(otherwise.lost, swallowed - conditions.tested)


def _together(effects: list[_Effect]) -> _Effect:
    return _Effect(*(_NONE.union(*sets) for sets in zip(*effects, strict=True)))
