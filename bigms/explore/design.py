"""Columns that look like a survey's design, by name and label. They are hints, never choices."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from bigms.explore.columns import Column, clipped

# For each role, the patterns for a name and for a variable label.
_SIGNS = {
    "weight": (
        r"^wt|(?<!o)wt\d*$|(^|_)wt(_|$)|wgt|wght|(?<!over)(?<!under)weight|^[mh]?v005$|^w$|^pw$"
        r"|pond|gewicht|peso",
        r"(sampl\w+|survey|analy\w+|final|person|household|design|exam|interview|probability)"
        r" weights?\b|weighting|^weight$|expansion factor",
    ),
    "cluster": (
        r"psu|clust|^[mh]?v0[02]1$|^secu|^upm$",
        r"\bpsu\b|primary sampling|\bcluster",
    ),
    "strata": (r"strat(?!eg)|stra$|ststr|^[mh]?v02[23]$", r"\bstrat(um|a|if)"),
}
_BODY_LABEL = re.compile(r"\b(kg|kilo\w*|lbs?|pounds|grams|body|birth|weigh)\b", re.IGNORECASE)
_BODY_NAME = re.compile(r"height|bmi", re.IGNORECASE)
_BODY_WEIGHT_NAME = re.compile(
    r"(body|bmx|self|birth)?.?(weight|wt|wgt|peso|gewicht)(.?(kg|lbs?)|\d)?", re.I
)
_HEAVIEST = 1000
_REPLICATE_STEM = re.compile(r"rep|brr|jk|boot|bsw|wt|wgt|weight|^r?w_?$", re.IGNORECASE)
_FEWEST_REPLICATES = 8


class Hint(NamedTuple):
    role: str
    name: str
    reason: str
    is_doubtful: bool = False


def replicate_sets(names: Iterable[str]) -> dict[str, list[str]]:
    """Runs of numbered columns that are named like weights, by the name before the number."""
    sets = defaultdict(list)
    for name in names:
        stem = name.rstrip("0123456789")
        if stem != name and _REPLICATE_STEM.search(stem):
            sets[stem].append(name)
    return {stem: found for stem, found in sets.items() if len(found) >= _FEWEST_REPLICATES}


def candidates(names: list[str], titles: Mapping[str, str]) -> list[Hint]:
    """What the names and labels suggest, before any value is read."""
    replicates = {name for found in replicate_sets(names).values() for name in found}
    hints = []
    for role, (in_name, in_label) in _SIGNS.items():
        for name in (name for name in names if name not in replicates):
            if re.search(in_label, title := titles.get(name, ""), re.IGNORECASE):
                hints.append(Hint(role, name, f"its label is {clipped(title, 60)!r}"))
            elif re.search(in_name, name, re.IGNORECASE):
                label = f", and its label is {clipped(title, 60)!r}" if title else ""
                hints.append(Hint(role, name, f"its name suggests so{label}"))
    return hints


def design_hints(
    names: list[str], titles: Mapping[str, str], columns: Mapping[str, Column]
) -> list[Hint]:
    """The candidates whose values suit their role, with the doubtful ones last in each."""
    body = next(filter(_BODY_NAME.search, names), None)
    hints = []
    for hint in candidates(names, titles):
        column = columns.get(hint.name)
        if column is None or column.is_empty:
            continue
        if hint.role == "weight" and not column.kind.is_numeric():
            continue
        doubt = _doubt_about_weight(column, body) if hint.role == "weight" else None
        hints.append(
            Hint(hint.role, hint.name, f"{doubt or hint.reason}; {column.span}", bool(doubt))
        )
    hints.sort(key=lambda hint: (list(_SIGNS).index(hint.role), hint.is_doubtful))
    for stem, found in replicate_sets(names).items():
        reason = f"{len(found)} numbered columns, {found[0]} to {found[-1]}"
        hints.append(Hint("replicates", f"{stem}*", reason))
    return hints


def _doubt_about_weight(column: Column, body: str | None) -> str | None:
    if re.search(_SIGNS["weight"][1], column.title, re.IGNORECASE) and " " in column.title:
        return None
    if _BODY_LABEL.search(column.title):
        return f"probably body weight, since its label is {clipped(column.title, 60)!r}"
    if body and _BODY_WEIGHT_NAME.fullmatch(column.name) and 0 < column.most < _HEAVIEST:
        return f"may be body weight, since the file also has {body!r}"
    if column.levels and set(column.levels) <= {0, 1}:
        return "probably a flag"
    return None
