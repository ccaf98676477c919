"""How the report writes numbers, the user's values, and its verdict on a target."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import polars as pl

from bigms.job.schema import Decision
from bigms.method.decisions import NO_LABEL, least_regret_action
from bigms.report.recodes import YES_NO, Recode, recode_of
from bigms.results.manifest import Manifest
from bigms.runtime.arrays import Floats
from bigms.runtime.text import describe_term, level_text, printable

SETTING_NAMES = {"tau": "τ", "alpha": "α", "epsilon": "ε", "region": "region", "design": "design"}
NO_VOUCHER = "The stated confidence level no longer vouches for the model."
_LONGEST_VALUE = 60


def clipped(text: str, most: int = 200) -> str:
    """Shorten text in the middle, since long names often differ only at the end."""
    if len(text) > most:
        text = f"{text[: most * 2 // 3]}…{text[1 - most // 3 :]}"
    return text if text.isprintable() else printable(text)


def number(value: float, digits: int = 4) -> str:
    """Format a number to some significant digits, but keep a large one whole."""
    if 10**digits <= abs(value) < 1e15:
        return f"{value:.0f}"
    return f"{value + 0.0:.{digits}g}"


def bound(value: float) -> str:
    """Format one end of a bound, with ∞ for an infinite one."""
    return number(value, 6).replace("-inf", "−∞").replace("inf", "∞")


def percent(share: float) -> str:
    """Format a share. It is never rounded to none or all, unless it is."""
    if 0 < share < 0.0005:
        return "<0.1%"
    return ">99.9%" if 0.9995 <= share < 1 - 1e-12 else f"{share:.1%}"


def setting_percent(share: float) -> str:
    """Format a threshold or confidence level, with the digits that it needs."""
    return f"{100 * share:.{10 if share > 0.999 else 4}g}%"


def setting_text(value: float | str) -> str:
    """Format the value of a setting."""
    return value if isinstance(value, str) else number(value, 6)


def varying_settings(scenarios: pl.DataFrame) -> list[str]:
    """List the settings in which these rows of the scenarios table differ."""
    return [name for name in SETTING_NAMES if scenarios[name].n_unique() > 1]


def in_words(items: Sequence[str]) -> str:
    """Join items as in "a, b and c"."""
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def level(record: Manifest, name: str, value: object) -> str:
    """Put a value into words: its label, the range that it was derived from, or else itself."""
    labels, text = record.columns.value_labels.get(name, {}), level_text(value)
    if label := labels.get(text):
        is_shared = sum(other == label for other in labels.values()) > 1
        text = f"{text} ({label})" if is_shared else label
    elif (recode := recode_for(record, name)) and isinstance(value, int | float):
        is_read = recode.source not in record.job.data.derive
        is_whole = is_read and record.columns.types.get(recode.source) == "integer"
        text = recode.text(value, is_whole) or text
    return clipped(text, _LONGEST_VALUE)


def recode_for(record: Manifest, name: str) -> Recode | None:
    sql = record.job.data.derive.get(name)
    if not sql and record.columns.types.get(name) == "boolean":
        return Recode(name, {}, names=YES_NO)
    return recode_of(sql) if sql and name not in record.columns.bin_edges else None


def title(record: Manifest, name: str) -> str:
    """Give a variable's label in the survey's file, or else its name."""
    titles = record.columns.titles
    found = name if name in record.job.data.derive else titles.get(name, name)
    return clipped(found if [*titles.values()].count(found) < 2 else name, _LONGEST_VALUE)


def term_text(record: Manifest, term: str) -> str:
    """Write a term of the index with the survey's labels, as in "race: Black"."""
    if term in record.columns.titles:
        return title(record, term)
    if found := re.fullmatch(r"(?:C\(`?([^`,()]+)`?\)|([^:()\[]+))\[T\.([^\]]*)\]", term):
        name, value = found[1] or found[2], found[3]
        with suppress(ValueError):
            value = float(value) if has_names(record, name) else value
        return f"{title(record, name)}: {level(record, name, value)}"
    return clipped(describe_term(term, record.columns.value_labels))


def has_names(record: Manifest, name: str) -> bool:
    """Whether `level` has words for this variable's codes."""
    return bool(record.columns.value_labels.get(name) or recode_for(record, name))


def cell_levels(record: Manifest, cell: Mapping[str, object]) -> dict[str, str]:
    """Write a cell's values, with the two ends of an interval under its variable's name."""
    columns = record.job.model.intervals | {
        n: [f"{n}_low", f"{n}_high"] for n in record.columns.bin_edges
    }
    variable_of = {end: name for name, ends in columns.items() for end in ends}
    texts = {}
    for name, value in cell.items():
        if variable := variable_of.get(name):
            ends = (level(record, e, cell.get(e, "…")) for e in columns[variable])
            texts[title(record, variable)] = range_text(*ends)
        else:
            texts[title(record, name)] = level(record, name, value)
    return texts


def range_text(low: str, high: str, to: str = "to") -> str:
    """Put an interval into words, even if an end is infinite."""
    if low == "-inf":
        return "any" if high == "inf" else f"under {high}"
    return f"{low} or more" if high == "inf" else f"{low} {to} {high}"


def whole_shares(shares: Floats) -> Floats:
    """Add a last share for the rest, which takes up the rounding so that all add to 100.0%."""
    rest = (1 - shares.sum(axis=-1)).clip(0)
    shown = 1 - np.char.mod("%.1f", 100 * shares).astype(float).sum(axis=-1) / 100
    is_off = (np.abs(shown - rest) > 0.00049) & (np.minimum(shown, rest) > 0.0005)
    last = np.where(is_off, shown, np.where(rest < 1e-9, 0, rest))
    return np.concatenate([shares, last[..., None]], axis=-1)


def equations(levels: Mapping[str, str]) -> str:
    """Write levels as in "sex = Female, age = 40"."""
    pairs = (f"{clipped(name, _LONGEST_VALUE)} = {text}" for name, text in levels.items())
    return clipped(", ".join(pairs), 400)


class Verdict(IntEnum):
    """What the report says of a target. A label from the decision rule is kept apart."""

    ABOVE = 0
    RULED_ONE = 1
    OPEN = 2
    RULED_ZERO = 3
    BELOW = 4
    REJECTED = 5
    UNSCORABLE = 6

    def text(self, tau: float) -> str:
        """Put the verdict into words, at this threshold."""
        return LOOKS[self].text.format(tau=setting_percent(tau))


class Look(NamedTuple):
    text: str
    symbol: str
    fill: str
    ink: str
    pattern: str = ""


# Dark orange, light blue and hatched grey differ in lightness and texture as well as in hue.
LOOKS = {
    Verdict.ABOVE: Look("Above {tau}", "▲", "#b84a00", "#ffffff"),
    Verdict.RULED_ONE: Look("Open, labelled 1 by rule", "1", "#f5d3b3", "#1c2430", "|"),
    Verdict.OPEN: Look("Left open", "?", "#f1f1f1", "#1c2430", "/"),
    Verdict.RULED_ZERO: Look("Open, labelled 0 by rule", "0", "#e0eef9", "#1c2430", "-"),
    Verdict.BELOW: Look("Below {tau}", "▼", "#7db9e3", "#1c2430"),
    Verdict.REJECTED: Look("No label: model rejected", "×", "#dddddd", "#1c2430", "x"),
}
SHARE_VERDICTS = {"one": Verdict.ABOVE, "abstain": Verdict.OPEN, "zero": Verdict.BELOW}
SHARE_VERDICTS["rejected"] = Verdict.REJECTED


def verdict_of(label: pl.Expr, reason: pl.Expr) -> pl.Expr:
    """Compute each target's `Verdict` from its label and reason."""

    def by_label(one: Verdict, zero: Verdict) -> pl.Expr:
        return pl.when(label == 1).then(one.value).otherwise(zero.value)

    return (
        pl.when(reason == "bounds")
        .then(by_label(Verdict.ABOVE, Verdict.BELOW))
        .when(label.is_not_null())
        .then(by_label(Verdict.RULED_ONE, Verdict.RULED_ZERO))
        .when(reason == "abstain")
        .then(Verdict.OPEN.value)
        .when(reason == "rejected")
        .then(Verdict.REJECTED.value)
        .otherwise(Verdict.UNSCORABLE.value)
    )


def rule_for_open(decision: Decision) -> str | None:
    """Say what the job does with an open target, unless it leaves it open."""
    if decision.rule == "randomize":
        return "draws a label at random"
    label = least_regret_action(decision.costs)
    return None if label == NO_LABEL else f"gives the less costly label, {label},"


def share_names(decision: Decision, threshold: str) -> dict[str, str]:
    """Name the shares of the scenarios table: findings, or mere labels if a rule adds some."""
    if rule_for_open(decision):
        return {"one": "Labelled 1", "zero": "Labelled 0", "rejected": "No label"}
    sides = {"one": f"Above {threshold}", "abstain": "Left open", "zero": f"Below {threshold}"}
    return sides | {"rejected": "No label"}
