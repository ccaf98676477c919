"""A saved model's scorecard, as a table, as text and as a page to print and fill in."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from bigms.method.groups import group_spans
from bigms.method.guesses import guesses, guessing_scenario
from bigms.method.placing import GroupFormulas
from bigms.method.scorecard import Item, Scorecard, fit_scorecard
from bigms.report.markup import Content, table, tag
from bigms.report.sheets import sheet
from bigms.report.wording import range_text
from bigms.results.saved import Saved
from bigms.runtime.errors import InputError
from bigms.runtime.text import aligned, describe_cell, describe_level, level_text

_COLUMNS = {
    **dict.fromkeys(("variable", "value"), pl.String),
    **dict.fromkeys(("lower", "upper"), pl.Float64),
    **dict.fromkeys(("points", "cutoff"), pl.Int64),
    "agreement": pl.Float64,
}


@dataclass(frozen=True)
class Scorecards:
    """A card for each group that has a best guess, with the group's number and its τ."""

    saved: Saved
    cards: list[tuple[int, float, Scorecard]]

    @classmethod
    def of(cls, saved: Saved, scenario: int | None) -> "Scorecards":
        """Fit the cards to the survey's points."""
        fitted, names = saved.fitted, saved.index.variables
        fits, points, by = guessing_scenario(fitted, scenario), saved.points, fitted.job.model.by
        assert points
        (index,), _ = guesses(GroupFormulas.of(fitted.keys, fitted.groups), [fits], points.values)
        values = pl.DataFrame([points.values.get_column(name) for name in names])
        categories, cards = list(filter(saved.index.has_category, names)), []
        for fit, span in zip(fits, group_spans(points.values, by), strict=True):
            rows = span.start + np.flatnonzero(np.isfinite(index[span]))
            if len(rows):
                card = fit_scorecard(values[rows], categories, points.weight[rows], index[rows])
                cards.append((fit.group, fit.scenario.tau, card))
        if not cards:
            raise InputError(
                "No fit succeeded, so there is no scorecard.", "See the run's warnings."
            )
        return cls(saved, cards)

    def frame(self) -> pl.DataFrame:
        """A row for each level or range. A range holds its `lower` end, and not its `upper`."""
        rows = [
            (group, item.name, *line, card.cutoff, card.agreement)
            for group, _, card in self.cards
            for item in card.items
            for line in _lines(item)
        ]
        groups = [row[0] for row in rows]
        keys = (key.gather(groups) for key in self.saved.keys)
        named = (key.alias(f"{key.name}_" if key.name in _COLUMNS else key.name) for key in keys)
        return pl.DataFrame([*named, *pl.DataFrame([r[1:] for r in rows], _COLUMNS, orient="row")])

    def text(self) -> str:
        """Write the cards for a terminal."""
        blocks = [
            "\n".join([*filter(None, [group]), *aligned(lines), "", *notes])
            for group, lines, notes in self._described()
        ]
        return "\n\n".join(blocks)

    def page(self) -> str:
        """Draw the cards as a page, with a column for one person's points."""
        content: list[Content] = []
        for group, (header, *lines), (rule, agreement) in self._described():
            rows = [*([*line, ""] for line in lines), [tag("b", "Total"), "", "", ""]]
            content += [group and tag("h2", group), tag("p", rule, class_="headline")]
            content += [table([*header, "Score"], rows, texts=2), tag("p", agreement)]
        return sheet(f"Scorecard for {self.saved.manifest.job.data.outcome_text}", content)

    def _described(self) -> Iterator[tuple[str, list[list[str]], list[str]]]:
        columns, keys = self.saved.manifest.columns, self.saved.keys
        for group, tau, card in self.cards:
            lines = [["Variable", "Value", "Points"]]
            for item in card.items:
                title = columns.titles.get(item.name, item.name)
                for place, (value, *_, points) in enumerate(_lines(item)):
                    text = describe_level(item.name, value, columns.value_labels)
                    lines.append(["" if place else title, text, str(points)])
            notes = [
                f"With {card.cutoff} points or more, the best guess is a chance above {tau:.3g}.",
                f"The card agrees with the full rule for {card.agreement:.1%} of the population.",
            ]
            key = keys.row(group, named=True) if keys.width else {}
            yield describe_cell(key, columns.value_labels), lines, notes


def _lines(item: Item) -> Iterator[tuple[str, Any, Any, int]]:
    values = item.values.to_list()
    for low, high, points in zip(values, [*values[1:], np.inf], item.points.tolist(), strict=True):
        if item.is_number:
            yield range_text(level_text(low), level_text(high), "to under"), low, high, points
        else:
            yield level_text(low), None, None, points
