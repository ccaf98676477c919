"""Numbers and the user's values as the report writes them."""

import math
from collections.abc import Mapping, Sequence

from bigms.output.manifest import Manifest
from bigms.text import describe_level, printable

_LONGEST_VALUE = 60


def clipped(text: str, most: int = 200) -> str:
    """Cut in the middle, since long names often differ only at the end."""
    if len(text) > most:
        text = f"{text[: most * 2 // 3]}…{text[1 - most // 3 :]}"
    return text if text.isprintable() else printable(text)


def number(value: float, digits: int = 4) -> str:
    if 10**digits <= abs(value) < 1e15:
        return f"{value:.0f}"
    return f"{value + 0.0:.{digits}g}"


def bound(value: float) -> str:
    return "unbounded" if math.isinf(value) else number(value, 6)


def percent(share: float) -> str:
    """Never rounded to none or all, unless it is."""
    if 0 < share < 0.0005:
        return "<0.1%"
    return ">99.9%" if 0.9995 <= share < 1 - 1e-12 else f"{share:.1%}"


def setting_percent(share: float) -> str:
    """A threshold or confidence level, with the digits that it needs."""
    return f"{100 * share:.{10 if share > 0.999 else 4}g}%"


def in_words(items: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def level(record: Manifest, name: str, value: object) -> str:
    return clipped(describe_level(name, value, record.columns.value_labels), _LONGEST_VALUE)


def cell_levels(record: Manifest, cell: Mapping[str, object]) -> dict[str, str]:
    """A cell's values as text, with the two ends of an interval under its variable's name."""
    variable_of = {
        end: name for name, ends in record.job.model.interval_columns.items() for end in ends
    }
    texts = {}
    for name, value in cell.items():
        if variable := variable_of.get(name):
            low, high = record.job.model.interval_columns[variable]
            texts[variable] = " to ".join(level(record, e, cell.get(e, "…")) for e in (low, high))
        else:
            texts[name] = level(record, name, value)
    return texts


def equations(levels: Mapping[str, str]) -> str:
    pairs = (f"{clipped(name, _LONGEST_VALUE)} = {text}" for name, text in levels.items())
    return clipped(", ".join(pairs), 400)
