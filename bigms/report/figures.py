"""The report's charts as figures that stand alone."""

import textwrap
from collections.abc import Callable
from typing import Any

from bigms.errors import InputError
from bigms.model.saved import Saved
from bigms.report.charts.cell_means import cell_means
from bigms.report.charts.coefficient_bounds import coefficient_bounds
from bigms.report.charts.label_map import label_map
from bigms.report.charts.label_shares import label_shares
from bigms.report.charts.parts import Chart, literal
from bigms.report.evidence import shown_cells
from bigms.report.reading import Fit, Folder
from bigms.report.tiles import tile
from bigms.text import suggest

_CHARTS: dict[str, Callable[[Fit], Chart]] = {
    "labels": lambda fit: label_map(fit, tile(fit)),
    "cells": lambda fit: cell_means(fit, shown_cells(fit)),
    "coefficients": coefficient_bounds,
    "scenarios": label_shares,
}
KINDS = tuple(_CHARTS)
_LINE_HEIGHT, _LINE_LENGTH = 17, 90


def figure(saved: Saved, kind: str, fit: int = 0) -> dict[str, Any]:
    """A Plotly figure for a row of the scenarios table. Its title says what it leaves out."""
    if kind not in _CHARTS:
        raise InputError(f"There is no chart {kind!r}.{suggest(kind, KINDS)}")
    chosen = Folder(saved).fit(fit)
    chart = _CHARTS[kind](chosen)
    saved.require_same_run()
    notes = chart.limits if kind == "scenarios" else [chosen.marked_title, *chart.limits]
    wrapped = (literal(line) for note in notes for line in textwrap.wrap(note, _LINE_LENGTH))
    lines = [f"<b>{chart.title}</b>", *wrapped]
    layout, room = chart.layout, _LINE_HEIGHT * (len(lines) + 1)
    height = layout["height"] + room
    title = {"text": "<br>".join(lines), "font": {"size": 13}, "x": 0.01, "y": 1 - 20 / height}
    margin = layout["margin"] | {"t": layout["margin"]["t"] + room}
    more = {"title": title | {"yanchor": "top"}, "height": height, "margin": margin}
    return {"data": chart.data, "layout": layout | more}
