"""The bounds of each coefficient, beside the logit's estimate."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

from bigms.report.charts import (
    INK,
    Chart,
    Spec,
    blank,
    frame,
    hover,
    markers,
    row_axis,
    rule_at,
    segments,
    titled,
    width_beside,
)
from bigms.report.reading import FitView
from bigms.report.rule import blurred_coefficients
from bigms.report.wording import bound, number, term_text

_TITLE, _MOST_TERMS = "Coefficients", 40
_LOGIT_COLOUR = "#007a5a"


class TermBounds(NamedTuple):
    """One term's bounds, beside its estimates from the band and the logit."""

    name: str
    lower: float
    upper: float
    logit: tuple[float, float | None, float | None] | None
    estimate: float | None
    """The band's centre, in the same unit."""

    @property
    def logit_ends(self) -> tuple[float, float] | None:
        _, low, high = self.logit or (None, None, None)
        return None if low is None or high is None or math.isinf(high - low) else (low, high)

    @property
    def logit_text(self) -> str:
        """The logit's estimate with its interval, as text."""
        if self.logit is None:
            return "none"
        ends = " to ".join(map(number, self.logit_ends or ()))
        return f"{number(self.logit[0])} ({ends or 'no interval'})"


def shown_terms(fit: FitView) -> tuple[list[TermBounds], list[str]]:
    """Choose the first terms, without those of rare levels, and say what was left out."""
    rows, notes = fit.coefficients.select("term", "lower", "upper").rows(), []
    if (ends := blurred_coefficients(fit)) is not None:
        rows = [(row[0], *pair) for row, pair in zip(rows, ends.T.tolist(), strict=True)]
        notes.append(
            "These bounds can be wider than the run's. They do without small cells and exact bin "
            "edges, which are respondents' own values."
        )
    shown = itertools.islice((row for row in rows if not fit.is_rare_term(row[0])), _MOST_TERMS)
    terms = [
        TermBounds(
            term_text(fit.record, term), low, high, fit.logit.get(term), fit.estimates.get(term)
        )
        for term, low, high in shown
    ]
    if len(terms) == _MOST_TERMS < len(rows):
        notes.append(f"These are the first {_MOST_TERMS} of {len(rows):,} terms.")
    elif len(terms) < len(rows):
        notes.append(f"The terms of levels with fewer than {fit.folder.floor} rows are left out.")
    return terms, notes


def coefficient_bounds(fit: FitView, terms: list[TermBounds], notes: list[str]) -> Chart:
    """Draw what `shown_terms` gives."""
    if fit.is_rejected:
        return blank(_TITLE, "The model is rejected, so its coefficients have no bounds.")
    if not terms:
        return blank(_TITLE, "This fit has no linear index.")
    values = (v for t in terms for v in (0, t.lower, t.upper, t.estimate, *(t.logit or ())))
    finite = [value for value in values if value is not None and math.isfinite(value)]
    margin = 0.12 * (max(finite) - min(finite) or 1)
    left, right = min(finite) - margin, max(finite) + margin
    shift = 0.17 if fit.logit else 0
    data = [*_bounds(terms, left, right, -shift), *_logit(fit, terms, shift)]
    names = [term.name for term in terms]
    xaxis = titled("Coefficient") | {"range": [left - margin / 5, right + margin / 5]}
    height = len(terms) * (38 if fit.logit else 26) + 10
    layout = frame(height, xaxis, row_axis(names), shapes=[rule_at(0, "x", layer="below")])
    return Chart(_TITLE, data, layout, notes, width_beside(names, 180))


def _bounds(terms: list[TermBounds], left: float, right: float, shift: float) -> Iterator[Spec]:
    rows = [row + shift for row in range(len(terms))]
    lows, highs = [max(t.lower, left) for t in terms], [min(t.upper, right) for t in terms]
    line = segments(rows, lows, highs, {"color": INK, "width": 3}, "x")
    yield line | {"name": "Bounds", "showlegend": True}
    if centres := [(row, t) for row, t in zip(rows, terms, strict=True) if t.estimate is not None]:
        x, y = [t.estimate for _, t in centres], [row for row, _ in centres]
        yield markers("Estimate", {"size": 9, "color": INK}, x=x, y=y, hoverinfo="x")
    ends = [
        (row, place, term, arrow if math.isinf(end) else None)
        for row, low, high, term in zip(rows, lows, highs, terms, strict=True)
        for place, end, arrow in ((low, term.lower, "left"), (high, term.upper, "right"))
    ]
    for name, is_endless in (("Unbounded", True), ("End", False)):
        if marked := [end for end in ends if bool(end[3]) == is_endless]:
            y, x, owners, arrows = map(list, zip(*marked, strict=True))
            symbols = [f"triangle-{arrow}" if arrow else "line-ns" for arrow in arrows]
            outline = {"color": INK, "width": 2}
            marker = {"symbol": symbols, "size": 11, "color": "white", "line": outline}
            texts = hover([t.name, f"{bound(t.lower)} to {bound(t.upper)}"] for t in owners)
            yield markers(name, marker, x=x, y=y, showlegend=is_endless, **texts)


def _logit(fit: FitView, terms: list[TermBounds], shift: float) -> Iterator[Spec]:
    if spans := [(row + shift, *t.logit_ends) for row, t in enumerate(terms) if t.logit_ends]:
        rows, lows, highs = zip(*spans, strict=True)
        yield segments(rows, lows, highs, {"color": _LOGIT_COLOUR, "width": 1.5}, "x")
    if marked := [(row + shift, t.logit[0], t) for row, t in enumerate(terms) if t.logit]:
        y, x, owners = map(list, zip(*marked, strict=True))
        marker = {"symbol": "diamond", "size": 8, "color": _LOGIT_COLOUR}
        texts = hover([term.name, f"Logit: {term.logit_text}"] for term in owners)
        yield markers(f"Logit, with its {fit.confidence} interval", marker, x=x, y=y, **texts)
