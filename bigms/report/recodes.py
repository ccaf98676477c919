"""Reads from a derived variable's SQL what each of its codes stands for.

It knows FLOOR(x / k), perhaps times k; a CASE that compares one column with numbers or with text;
and a condition. Anything else keeps its codes.
"""

import math
from dataclasses import dataclass, field
from functools import lru_cache

from bigms.sql.tree import Node, columns_in, nodes_in

# A cut lies just before its number (0) or just after it (1).
Cut = tuple[float, int]
_CONDITIONS = ("=", "==", "<>", "!=", "<", "<=", ">", ">=", "AND", "OR", "NOT", "IN", "BETWEEN")
YES_NO = {0.0: "no", 1.0: "yes"}


@dataclass(frozen=True)
class Recode:
    """The ranges of a source column that a derived variable's codes stand for."""

    source: str
    spans: dict[float, tuple[Cut, Cut]]
    """For a CASE."""
    width: float = 0
    unit: float = 1
    """For FLOOR: the width of a range, and the distance between codes."""
    takes_missing: float | None = None
    """The code of an ELSE that missing values reach."""
    names: dict[float, str] = field(default_factory=dict)
    """For codes that stand for text, or for a condition's two results."""

    def text(self, code: float, is_whole: bool) -> str | None:
        """Write the code's range. `is_whole` says that the source holds only whole numbers."""
        if self.names:
            return self.names.get(code)
        span = self.spans.get(code)
        if self.width and math.isfinite(step := code / self.unit) and step == round(step):
            span = (step * self.width, 0), ((step + 1) * self.width, 0)
        if span is None:
            return None
        return _span_text(*span, is_whole) + ", or missing" * (code == self.takes_missing)


@lru_cache(maxsize=256)
def recode_of(sql: str) -> Recode | None:
    """Find the meanings of a derived variable's codes, if its SQL has one of the known forms."""
    if not (names := columns_in(sql)):
        return None
    *_, tree = nodes_in(sql)
    if tree.kind in _CONDITIONS or tree.kind.startswith("IS ") or tree.kind.endswith("LIKE"):
        return Recode(sql, {}, names=YES_NO)
    if len(names) > 1:
        return None
    if tree.kind == "CASE":
        return _of_case(names[0], *tree.operands) or _of_texts(names[0], *tree.operands)
    floor, unit = (tree.operands[0], tree.operands[1].number) if tree.kind == "*" else (tree, 1)
    match floor:
        case Node("FLOOR", _, [Node("/", _, [Node("column"), Node(number=float(width))])]):
            return Recode(names[0], {}, width, unit) if unit and min(width, unit) > 0 else None
    return None


def _of_case(name: str, *operands: Node) -> Recode | None:
    *steps, otherwise = operands
    is_tested = "IS NULL" in steps[0].words and steps[1].is_null
    low, high, spans = (-math.inf, 0), (math.inf, 0), []
    for step in list(zip(steps[::2], steps[1::2], strict=True))[is_tested:]:
        match step:
            case (
                Node("<" | "<=" | ">" | ">=" as sign, _, [Node("column"), Node(number=float(at))]),
                Node(number=float(code)),
            ):
                cut = min(max((at, int(sign in ("<=", ">"))), low), high)
                spans.append((code, (low, cut) if sign[0] == "<" else (cut, high)))
                low, high = (cut, high) if sign[0] == "<" else (low, cut)
            case _:
                return None
    if not spans or ((rest := otherwise.number) is None and not otherwise.is_null):
        return None
    spans += [] if rest is None else [(rest, (low, high))]
    if len(dict(spans)) < len(spans) or any(a >= b for _, (a, b) in spans):
        return None
    return Recode(name, dict(spans), takes_missing=None if is_tested else rest)


def _of_texts(name: str, *operands: Node) -> Recode | None:
    *steps, otherwise = operands
    texts: dict[float, list[str]] = {}
    for step in zip(steps[::2], steps[1::2], strict=True):
        match step:
            case (
                Node("=", _, [Node("column"), Node("literal", [text])]),
                Node(number=float(code)),
            ) if text.startswith("'"):
                texts.setdefault(code, []).append(text[1:-1].replace("''", "'"))
            case _:
                return None
    if otherwise.number is not None:
        texts.setdefault(otherwise.number, []).append(f"any other {name}")
    elif not otherwise.is_null:
        return None
    return Recode(name, {}, names={code: " or ".join(each) for code, each in texts.items()})


def _span_text(low: Cut, high: Cut, is_whole: bool) -> str:
    (first, is_after), (last, is_included) = low, high
    if math.isinf(first):
        return f"{'up to' if is_included else 'under'} {last:.10g}"
    if math.isinf(last):
        return f"over {first:.10g}" if is_after else f"{first:.10g} or more"
    if is_whole and first.is_integer() and last.is_integer():
        return f"{first + is_after:.10g}–{last + is_included - 1:.10g}"
    return f"{'over ' * is_after}{first:.10g} to {'under ' * (not is_included)}{last:.10g}"
