"""Wording shared by messages and summaries."""

import difflib
import math
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

# Value labels by column, then by the text of the code.
Labels = Mapping[str, Mapping[str, str]]


def suggest(word: str, known: Iterable[str]) -> str:
    """Write a sentence, with a leading space, that offers the nearest known name or lists them."""
    by_lower = {name.lower(): name for name in known}
    if near := difflib.get_close_matches(word.lower(), by_lower, n=1):
        return f" Did you mean {by_lower[near[0]]!r}?"
    return f" Known names: {listing(map(repr, by_lower.values()), most=15)}." if by_lower else ""


def listing(items: Iterable[object], most: int = 6, separator: str = ", ") -> str:
    """Join the first few items for a message, and say how many more there are."""
    shown = [str(item) for item in items]
    more = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return separator.join(shown[:most]) + more


def count(number: float, noun: str, plural: str | None = None) -> str:
    """Write a number with its noun, as in "1 row" or "2,500 rows"."""
    return f"{number:,.0f} {noun if number == 1 else plural or noun + 's'}"


def tiny_number(logarithm: float) -> str:
    """Write a positive number from its natural logarithm, since it may be too small for a float."""
    if logarithm > -700 or math.isinf(logarithm):
        return f"{math.exp(logarithm):.3g}"
    return f"1e{logarithm / math.log(10):.0f}"


def level_text(value: object) -> str:
    """Write a level as text, with at most ten digits for a float."""
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def describe_level(name: str, value: object, labels: Labels | None = None) -> str:
    """Write a column's level, followed by its label if it has one."""
    label = (labels or {}).get(name, {}).get(level_text(value))
    return f"{level_text(value)} ({label})" if label else level_text(value)


def describe_cell(values: Mapping[str, object], labels: Labels | None = None) -> str:
    """Write a cell's values, as in "age = 40, sex = 2 (Female)"."""
    return ", ".join(f"{name} = {describe_level(name, v, labels)}" for name, v in values.items())


def describe_term(term: str, labels: Labels) -> str:
    """Write a term such as C(race)[T.2], followed by the labels of its levels."""
    levels = re.findall(r"C\(`?([^`,)]+)[^\[]*\[(?:T\.)?(.*?)(?:\.0)?\](?::|$)", term)
    found = [labels[name][level] for name, level in levels if level in labels.get(name, {})]
    return f"{term} ({', '.join(found)})" if found else term


def first_line(error: BaseException) -> str:
    """Return a library's error without the query plan or hints that follow it."""
    return (str(error).strip().splitlines() or [type(error).__name__])[0].rstrip(".")


def printable(text: str) -> str:
    """Spell out control characters, so that data cannot steer a terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def aligned(rows: Sequence[Sequence[str]], indent: int = 0, numbers: bool = False) -> list[str]:
    """Line up a table's columns as text; with `numbers`, all but the first to the right."""
    widths = [max(map(len, cells)) for cells in zip(*rows, strict=True)]
    lines = (
        "  ".join(
            cell.rjust(width) if numbers and position else cell.ljust(width)
            for position, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
        for row in rows
    )
    return [(" " * indent + line).rstrip() for line in lines]


def toml_key(name: str) -> str:
    """Write a column's name as a key in a job file."""
    return name if re.fullmatch(r"\w+", name, re.ASCII) else toml_value(name)


def toml_value(value: str | int | float | list[Any]) -> str:
    """Write a value as a job file has it."""
    if isinstance(value, list):
        return f"[{', '.join(map(toml_value, value))}]"
    if not isinstance(value, str):
        return repr(value)
    text = value.replace("\\", "\\\\").replace('"', '\\"').replace("\t", "\\t").replace("\n", "\\n")
    return '"' + "".join(map(_visible, text)) + '"'


def _visible(character: str) -> str:
    if character.isprintable() and not unicodedata.combining(character):
        return character
    return f"\\U{ord(character):08X}"
