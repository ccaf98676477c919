"""What the report can say of a target, and how each verdict looks."""

from enum import IntEnum
from typing import NamedTuple

import polars as pl

from bigms.job.model import Decision
from bigms.report.wording import setting_percent
from bigms.solve.decisions import NO_LABEL, least_regret_action


class Verdict(IntEnum):
    """A label that the decision rule gave is no finding, so it has a verdict of its own."""

    ABOVE = 0
    RULED_ONE = 1
    OPEN = 2
    RULED_ZERO = 3
    BELOW = 4
    REJECTED = 5
    UNSCORABLE = 6

    def text(self, tau: float) -> str:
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
    Verdict.REJECTED: Look("Model rejected", "×", "#dddddd", "#1c2430", "x"),
}
SHARES = {"one": Verdict.ABOVE, "abstain": Verdict.OPEN, "zero": Verdict.BELOW}


def verdict_of(label: pl.Expr, reason: pl.Expr) -> pl.Expr:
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
    """What the job does with an open target, unless it leaves it open."""
    if decision.rule == "randomize":
        return "draws a label at random"
    label = least_regret_action(decision.costs)
    return None if label == NO_LABEL else f"gives the less costly label, {label},"


def share_names(decision: Decision, threshold: str) -> dict[str, str]:
    """The scenarios table counts labels, which are findings only if no rule adds to them."""
    if rule_for_open(decision):
        return {"one": "Labelled 1", "zero": "Labelled 0"}
    return {"one": f"Above {threshold}", "abstain": "Left open", "zero": f"Below {threshold}"}
