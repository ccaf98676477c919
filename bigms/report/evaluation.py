"""The result of an evaluation, as a table, as text and as a page."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
import scipy

from bigms.method.ranks import Ranks
from bigms.method.rules import CHANCE, LOGIT, Rules
from bigms.report.markup import Content, Html, table, tag
from bigms.report.sheets import Line, share_chart, sheet
from bigms.results.saved import Saved
from bigms.results.tables import result_name
from bigms.runtime.arrays import Floats
from bigms.runtime.text import aligned, describe_cell

_TITLES = {"label": "Label", "best_guess": "Best guess", "budget": "Budget", LOGIT: "Plain logit"}
_INKS = {"label": "#1c2430", "best_guess": "#0072b2", "budget": "#009e73", LOGIT: "#d55e00"}
# Each heading's measure, and whether it shows one less that measure.
_SHOWN = {
    "Given 1": ("share_one", False),
    "Given 0": ("share_zero", False),
    "Inclusion error": ("rate_one", True),
    "Exclusion error": ("sensitivity", True),
    "Cost": ("cost", False),
    "Area": ("auc", False),
}
_MOST_PRINTED_GROUPS, _CURVE_POINTS = 12, 200
_LEGEND = (
    "Percentages, with standard errors in brackets.",
    "The inclusion error is the share of zeros among those given 1.",
    "The exclusion error is the share of ones who are not given 1.",
)


@dataclass(frozen=True)
class Evaluation:
    """The measures of a saved job's rules, with all that their page shows."""

    saved: Saved
    results: pl.DataFrame
    """The measures. Each row's `domain` is a position in `domains` and in `n_rows`."""
    domains: pl.DataFrame
    n_rows: Floats
    rules: Rules
    """The rules of the first fold."""
    ranks: dict[str, Ranks]
    budget: float | None
    design: str
    n_folds: int
    warnings: list[str]

    def frame(self) -> pl.DataFrame:
        """A row for each scenario, rule, group and measure."""
        keys = (key.gather(self.results["domain"]) for key in self.domains)
        named = self.results.drop("domain").rename(lambda n: result_name(n, self.domains.columns))
        return pl.DataFrame([*named[:, :2], *keys, *named[:, 2:]])

    def text(self) -> str:
        """Write the summary for a terminal."""
        lines = [self._scope]
        for scenario in range(len(self.rules.scenarios)):
            rows = self._rows(scenario, range(min(len(self.n_rows), _MOST_PRINTED_GROUPS)))
            lines += ["", self._title(scenario), *aligned(rows, indent=2, numbers=True)]
            lines += [f"  {note}" for note in self._threshold(scenario)]
        if (n_more := len(self.n_rows) - _MOST_PRINTED_GROUPS) > 0:
            lines.append(f"  The table has {n_more:,} more groups.")
        return "\n".join([*lines, "", *_LEGEND])

    def page(self) -> str:
        """Draw the page, without any group that has fewer rows than output.min_cell_rows."""
        job = self.saved.manifest.job
        shown = np.flatnonzero(self.n_rows >= job.output.min_cell_rows).tolist()
        content: list[Content] = [tag("p", " ".join([self._scope, *_LEGEND]))]
        content += [tag("p", warning, class_="message warning") for warning in self.warnings]
        if n_hidden := len(self.n_rows) - len(shown):
            few = f"fewer rows than output.min_cell_rows = {job.output.min_cell_rows}"
            content.append(tag("p", f"Groups left out for having {few}: {n_hidden:,}."))
        for scenario in range(len(self.rules.scenarios)) if shown else ():
            header, *rows = self._rows(scenario, shown)
            content += [tag("h2", self._title(scenario)), table(header, rows)]
            content += [tag("p", note) for note in self._threshold(scenario)]
            content += [self._trade_off(scenario), self._calibration(scenario)]
            content.append(self._by_group(scenario, shown) if self.domains.width else None)
        return sheet(f"How well the rule finds {job.data.outcome_text}", content)

    @property
    def _scope(self) -> str:
        how = (
            "The saved model" if self.n_folds == 1 else f"The job, fitted in {self.n_folds} folds,"
        )
        return f"{how} was judged on {self.n_rows.sum():,.0f} rows: {self.design}."

    def _title(self, scenario: int) -> str:
        first = self.rules.scenarios[scenario][0].scenario
        tau = f"{first.tau:g}" if first.tau in self.saved.manifest.job.inference.tau else "the mean"
        return f"Scenario {scenario}: {first.region.name}, tau = {tau}, alpha = {first.alpha:g}"

    def _group(self, domain: int) -> str:
        key = self.domains.row(domain, named=True) if self.domains.width else {}
        named = {name: "missing" if value is None else value for name, value in key.items()}
        return describe_cell(named, self.saved.manifest.columns.value_labels)

    def _measures(self, scenario: int) -> dict[tuple[str, int], dict[str, Any]]:
        """By rule and domain, each heading's estimate, error and ends, or None."""
        found: dict[tuple[str, int], dict[str, Any]] = {}
        headings = {measure: (heading, flips) for heading, (measure, flips) in _SHOWN.items()}
        for _, rule, domain, measure, *values in self.results.filter(scenario=scenario).rows():
            if measure in headings and values[0] is not None:
                (heading, flips), numbers = headings[measure], np.array(values, float)
                if flips:
                    numbers[[0, 3, 2]] = 1 - numbers[[0, 2, 3]]
                found.setdefault((rule, domain), {})[heading] = numbers
        return found

    def _rows(self, scenario: int, domains: Sequence[int]) -> list[list[str]]:
        measures, rows = self._measures(scenario), [["Rule", *_SHOWN]]
        for domain in domains:
            for rule in (rule for rule in _TITLES if (rule, domain) in measures):
                title = ": ".join(filter(None, [self._group(domain), _TITLES[rule]]))
                rows.append([title, *(_percent(measures[rule, domain].get(h)) for h in _SHOWN)])
        return rows

    def _ranked(self, scenario: int, rule: str) -> Ranks | None:
        return self.ranks.get(self.rules.ranking(scenario, rule) or "")

    def _threshold(self, scenario: int) -> Iterator[str]:
        if not (self.budget and (ranks := self._ranked(scenario, "budget"))):
            return
        score, name = ranks.selection(self.budget)[1], "an index"
        if self.rules.ranking(scenario, "budget") == CHANCE:
            value, name = scipy.special.expit(score), "a chance"
        else:
            value = score / self.rules.unit(scenario)
        about = "about " * (self.n_folds > 1)
        yield f"A budget of {self.budget:.1%} selects down to {name} of {about}{value:.4g}."

    def _trade_off(self, scenario: int) -> Content:
        lines, measures = [], self._measures(scenario)
        for rule in ("best_guess", LOGIT):
            if ranks := self._ranked(scenario, rule):
                zeros, ones, _ = _in_bins(ranks, _CURVE_POINTS)[:, ::-1].cumsum(axis=1)
                errors = 1 - ones / (ones[-1] or 1), zeros / (zeros + ones)
                lines.append(Line(f"{_TITLES[rule]}, at any threshold", _INKS[rule], *errors, True))
        for rule in _TITLES if not self.domains.width else ():
            found = measures.get((rule, 0), {})
            if {"Exclusion error", "Inclusion error"} <= found.keys():
                errors = found["Exclusion error"][:1], found["Inclusion error"][:1]
                lines.append(Line(_TITLES[rule], _INKS[rule], *errors))
        if not lines:
            return None
        return [
            tag("h3", "The trade-off between the two errors"),
            tag("p", "A lower threshold misses fewer ones, and takes in more zeros."),
            share_chart(lines, "Exclusion error", "Inclusion error"),
        ]

    def _calibration(self, scenario: int) -> Content:
        first, *others = self.rules.scenarios[scenario]
        offsets = {"budget": 0.0, LOGIT: 0.0}
        if not first.flexible:
            # A straight boundary's log-odds are those beside τ, in its own group's unit.
            offsets["budget"] = np.nan if others else scipy.special.logit(first.scenario.tau)
        lines = []
        for (rule, offset), name in zip(offsets.items(), ("best_guess", LOGIT), strict=True):
            if (ranks := self._ranked(scenario, rule)) and not np.isnan(offset):
                zeros, ones, expected = _in_bins(ranks, 10, offset)
                title = "The fitted chance" if name != LOGIT else _TITLES[LOGIT]
                lines.append(
                    Line(title, _INKS[name], expected / (zeros + ones), ones / (zeros + ones))
                )
        if not lines or self.n_rows.sum() < 10 * self.saved.manifest.job.output.min_cell_rows:
            return None
        equal = Line("Where they agree", "#9aa3ae", np.arange(2.0), np.arange(2.0), True)
        return [
            tag("h3", "Calibration"),
            tag("p", "Each dot is about a tenth of the population, from the least chance up."),
            share_chart([equal, *lines], "Mean chance", "Share of ones"),
        ]

    def _by_group(self, scenario: int, domains: list[int]) -> Content:
        measures, errors = self._measures(scenario), ("Inclusion error", "Exclusion error")
        rule = next(r for r in ("budget", "best_guess", "label") if (r, domains[0]) in measures)
        rows = (
            [self._group(domain), *(_interval_bar(measures[rule, domain].get(h)) for h in errors)]
            for domain in domains
        )
        return [
            tag("h3", f"Errors by group: {_TITLES[rule].lower()}"),
            tag("p", "Each bar runs from 0 to 100%, and shows an estimate within its interval."),
            table(["Group", *errors], rows, texts=3),
        ]


def _percent(values: Floats | None) -> str:
    if values is None:
        return ""
    return f"{100 * values[0]:.1f}" + ("" if np.isnan(values[1]) else f" ({100 * values[1]:.1f})")


def _interval_bar(values: Floats | None) -> Html:
    if values is None:
        return Html()
    at, _, low, high = (
        f"{4 + 200 * value:.1f}" for value in np.where(np.isnan(values), values[0], values)
    )
    ink, y = _INKS["best_guess"], {"y1": "8", "y2": "8"}
    return tag(
        "svg",
        tag("line", x1="4", x2="204", stroke="#d5d9df", **y),
        tag("line", x1=low, x2=high, stroke=ink, stroke_width="2", **y),
        tag("circle", cx=at, cy="8", r="4", fill=ink),
        tag("text", f"{values[0]:.0%}", x="214", y="13", font_size="13"),
        width="255",
        height="16",
    )


def _in_bins(ranks: Ranks, n_bins: int, offset: float = 0) -> Floats:
    """Weigh the zeros, the ones and the expected ones, in bins of about equal weight, by score."""
    scores, place = np.unique(ranks.scores, return_inverse=True)
    zeros, ones = (np.bincount(place, each) for each in ranks.weights)
    weight = zeros + ones
    bins = ((weight.cumsum() - weight / 2) / weight.sum() * n_bins).astype(int)
    expected = weight * scipy.special.expit(scores + offset)
    sums = np.array([np.bincount(bins, each) for each in (zeros, ones, expected)])
    return np.asarray(sums[:, sums[:2].sum(axis=0) > 0])
