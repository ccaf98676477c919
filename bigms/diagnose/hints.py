"""Finds the columns that look like a survey's design, by their names, labels and values.

They are hints and never choices.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from fnmatch import fnmatchcase
from typing import NamedTuple

from bigms.diagnose.levels import Column, clipped
from bigms.sources.names import without_full_weight

_SURE_WEIGHT = (
    r"\b(sampl\w+|survey|analy\w+|final|person|household|design|exam|interview|probability"
    r"|cross.?sectional|longitudinal|panel|population|election|raked|post.?strat\w+)\b"
    r"([ -]+[\w-]+){0,3} weights?\b|weighting|expansion factor"
)
# For each role, the patterns for a name and for a variable label.
_SIGNS = {
    "weight": (
        r"^wt|(?<!o)wt\d*$|(^|_)wt(_|$)|wgt|wght|(?<!over)(?<!under)weight|^[mh]?v005$|^w$|^pw$"
        r"|pond|gewicht|peso",
        rf"{_SURE_WEIGHT}|\bweights?\b",
    ),
    "cluster": (
        r"psu|clust|^[mh]?v0[02]1$|^secu$|^secu(?!r)|^upm$|var_?unit",
        r"\b(psu|secu)\b|primary sampling|\bcluster|half.?sample"
        r"|\b(variance|sampling|computation)( estimation)? unit",
    ),
    "strata": (
        r"(?<!admini)(?<!regi)strat(?!eg)|stra$|ststr|^[mh]?v02[23]$|^v(ar|e)?_?str$",
        r"(?<!post-)(?<!post )\bstrat(um|a\b|if)",
    ),
    "fpc": (r"(^|_)fpc", r"finite population"),
    "imputation": (
        r"implicate|^[._]?imp(utation)?(_?(id|no|nr|num|number))?_?$|^_mi_m$|^_mj$|^_?mult_?$",
        r"implicate|imputation (number|id|index|indicator)|multiple imputation",
    ),
}
ROLES = (*_SIGNS, "replicates", "plausible")
_BODY_LABEL = re.compile(r"\b(kg|kilo\w*|lbs?|pounds|grams|body|birth|weigh|height)\b", re.I)
_BODY_NAME = re.compile(r"height|bmi", re.IGNORECASE)
_BODY_WEIGHT_NAME = re.compile(
    r"(body|bmx|self|birth)?.?(weight|wt|wgt|peso|gewicht)(.?(kg|lbs?)|\d)?", re.I
)
# IPUMS's names for the number of a person within a household, and of the household.
_PERSON, _HOUSEHOLD = "PERNUM", "SERIAL"
_HEAVIEST = 1000
_REPLICATE_STEM = re.compile(r"rep|brr|jk|boot|bsw|wt|wgt|weight|^r?w_?$", re.IGNORECASE)
_REPLICATE_LABEL = re.compile(r"replicate|jackknife|bootstrap|\bbrr\b", re.IGNORECASE)
_FEWEST_REPLICATES = 8


class Hint(NamedTuple):
    """A column that may have a role in the survey's design, and why."""

    role: str
    name: str
    reason: str
    is_doubtful: bool = False


def replicate_sets(names: Iterable[str], titles: Mapping[str, str]) -> dict[str, list[str]]:
    """Find runs of numbered columns that are named or labelled like weights, by their prefix."""
    sets = defaultdict(list)
    for name in names:
        stem = name.rstrip("0123456789")
        is_like = _REPLICATE_STEM.search(stem) or _REPLICATE_LABEL.search(titles.get(name, ""))
        if stem != name and is_like:
            sets[stem].append(name)
    runs = {stem: without_full_weight(found) for stem, found in sets.items()}
    return {stem: found for stem, found in runs.items() if len(found) >= _FEWEST_REPLICATES}


def pattern_for(stem: str, members: list[str], names: list[str]) -> str | None:
    """Find a pattern for just these columns, if there is one.

    REPWT* may also take a flag, REPWT.
    """
    for pattern in (f"{stem}*", f"{stem}[0-9]*", f"{stem}[1-9]*"):
        if [name for name in names if fnmatchcase(name, pattern)] == members:
            return pattern
    return None


def plausible_sets(names: Iterable[str], titles: Mapping[str, str]) -> list[list[str]]:
    """Find plausible values of one score: columns whose names differ only in a number."""
    sets = defaultdict(list)
    for name in names:
        if found := re.fullmatch(r"(pv)\d+(.*)|(.*_?pv_?)\d+", name, re.IGNORECASE):
            sets[found.groups()].append(name)
        elif "plausible value" in titles.get(name, "").lower():
            sets[(re.sub(r"\d+(\D*)$", r"\1", name),)].append(name)
    return [found for found in sets.values() if len(found) > 1]


def candidates(names: list[str], titles: Mapping[str, str]) -> list[Hint]:
    """Suggest roles for columns from their names and labels, before any value is read."""
    replicates = {name for found in replicate_sets(names, titles).values() for name in found}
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
    names: list[str],
    titles: Mapping[str, str],
    columns: Mapping[str, Column],
    stated_weight: str | None,
) -> list[Hint]:
    """Keep the candidates whose values suit their role, with the doubtful ones last in each."""
    body = next(filter(_BODY_NAME.search, names), None)
    hints = (
        [Hint("weight", stated_weight, "the file says to weight by it")] if stated_weight else []
    )
    for hint in candidates(names, titles):
        column = columns.get(hint.name) if hint.name != stated_weight else None
        if column is None or column.is_empty or not _suits(column, hint.role):
            continue
        doubt = _doubt_about_weight(column, body) if hint.role == "weight" else None
        if hint.role == "weight" and _PERSON in names and "household" in column.title.lower():
            doubt = "it weights households, but the rows are persons"
        hints.append(
            Hint(hint.role, hint.name, f"{doubt or hint.reason}; {column.span}", bool(doubt))
        )
    sets, has_cluster = replicate_sets(names, titles), any(h.role == "cluster" for h in hints)
    if {_PERSON, _HOUSEHOLD} <= set(names) and not (has_cluster or sets):
        reason = "it numbers the households within each sample, and no column looks like a cluster"
        hints.append(Hint("cluster", _HOUSEHOLD, reason, True))
    for stem, found in sets.items():
        reason = f"{len(found)} numbered columns, {found[0]} to {found[-1]}"
        hints.append(Hint("replicates", pattern_for(stem, found, names) or f"{found[0]}…", reason))
    for found in plausible_sets(names, titles):
        reason = f"{len(found)} plausible values, {found[0]} to {found[-1]}"
        hints.append(Hint("plausible", found[0], reason))
    return sorted(hints, key=lambda hint: (ROLES.index(hint.role), hint.is_doubtful))


def design_columns(names: list[str], titles: Mapping[str, str], hints: list[Hint]) -> set[str]:
    """Find the columns that describe the sample and not the people in it."""
    sets = replicate_sets(names, titles)
    # A flag that says whether a row has replicates is named like them, with no number.
    flags = {stem.rstrip("_") for stem in sets}.union(sets)
    weights = (n for n in names if re.search(_SURE_WEIGHT, titles.get(n, ""), re.IGNORECASE))
    sure = (hint.name for hint in hints if not hint.is_doubtful)
    return flags.union(weights, sure, *sets.values(), *plausible_sets(names, titles))


def _suits(column: Column, role: str) -> bool:
    levels = column.levels
    if role == "imputation":
        # Each copy has every row, though the original may be there too, as number 0.
        sizes = [size for level, size in (levels or {}).items() if level != 0]
        return len(sizes) > 1 and max(sizes) <= 1.1 * min(sizes)
    if role != "weight":
        return True
    is_answer = levels is not None and (
        len(column.answers) == 2 or set(levels) <= set(column.labels)
    )
    return column.kind.is_numeric() and not is_answer


def _doubt_about_weight(column: Column, body: str | None) -> str | None:
    if _BODY_LABEL.search(column.title) and not re.search(
        r"sampl|survey|weighting", column.title, re.IGNORECASE
    ):
        return f"probably body weight, since its label is {clipped(column.title, 60)!r}"
    if re.search(_SURE_WEIGHT, column.title, re.IGNORECASE):
        return None
    if body and _BODY_WEIGHT_NAME.fullmatch(column.name) and 0 < column.most < _HEAVIEST:
        return f"may be body weight, since the file also has {body!r}"
    if column.levels and set(column.levels) <= {0, 1}:
        return "probably a flag"
    if not re.search(_SIGNS["weight"][0], column.name, re.IGNORECASE):
        return f"only its label mentions a weight: {clipped(column.title, 60)!r}"
    return None
