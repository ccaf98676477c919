"""Each cell's share of ones and its interval, against τ."""

import math
from collections.abc import Iterator, Sequence

from bigms.report.charts.parts import (
    GREY,
    INK,
    Chart,
    Spec,
    frame,
    hover,
    row_axis,
    row_names,
    rule_at,
    segments,
    titled,
    width_beside,
)
from bigms.report.evidence import Cell, finding, side_name
from bigms.report.reading import Fit
from bigms.report.wording import equations, percent
from bigms.text import count

_MOST_NAMED = 40
_MARKS = {1: ("#b84a00", "triangle-up"), 0: (GREY, "circle-open"), -1: ("#0072b2", "triangle-down")}


def cell_means(fit: Fit, cells: Sequence[Cell]) -> Chart:
    """Few cells are named, one to a row. Many stand side by side, in the order of their means."""
    are_named, tau = len(cells) <= _MOST_NAMED, fit.row["tau"]
    cells = cells if are_named else sorted(cells, key=lambda cell: cell.mean)
    along, other = ("x", "y") if are_named else ("y", "x")
    size, numbered = 10 if are_named else 6, list(enumerate(cells))

    def points(own: list[tuple[int, Cell]], name: str, marker: Spec) -> Spec:
        return {
            "type": "scatter",
            "mode": "markers",
            "name": name,
            along: [round(cell.mean, 6) for _, cell in own],
            other: [place for place, _ in own],
            "marker": marker,
            "cliponaxis": False,
            **hover(_lines(fit, cell) for _, cell in own),
        }

    data = []
    kinds = [(side_name(fit, s), *mark, (s, False)) for s, mark in _MARKS.items()]
    for name, colour, symbol, key in [*kinds, ("Set aside", INK, "x", (0, True))]:
        own = [(i, cell) for i, cell in numbered if (cell.sign, cell.is_dropped) == key]
        for is_endless, dash in ((False, "solid"), (True, "dot")):
            if lines := [(i, c) for i, c in own if c.reach and math.isinf(c.reach) == is_endless]:
                ends = [(i, round(cell.low, 6), round(cell.high, 6)) for i, cell in lines]
                places, lows, highs = zip(*ends, strict=True)
                line = {"color": colour, "width": 2 if are_named else 1, "dash": dash}
                data.append(segments(places, lows, highs, line, along) | {"opacity": 0.55})
        if own:
            data.append(points(own, name, {"color": colour, "symbol": symbol, "size": size}))
    if ringed := [(i, cell) for i, cell in numbered if cell.in_conflict and cell.sign]:
        ring = {"color": INK, "symbol": "square-open", "size": size + 9, "line": {"width": 2}}
        data.append(points(ringed, "In conflict", ring))

    top = 1.05 * max(tau, *(c.mean if math.isinf(c.reach) else c.high for c in cells))
    values = titled("Share with the outcome") | {"tickformat": "~%", "range": [-0.02 * top, top]}
    shapes = [rule_at(tau, along, showlegend=True, name=f"τ = {fit.threshold}")]
    limits, width = list(_limits(fit, cells)), 0
    if are_named:
        names, naming = row_names([cell.levels for cell in cells])
        layout = frame(22 * len(cells) + 20, values, row_axis(names), shapes=shapes)
        limits, width = limits + naming, width_beside(names, 150)
    else:
        ranks = titled("Cells, in order of their share")
        ranks |= {"showticklabels": False, "showgrid": False, "range": [-2, len(cells) + 1]}
        layout = frame(340, ranks, values, shapes=shapes)
    return Chart("The evidence, cell by cell", data, layout, limits, width)


def _lines(fit: Fit, cell: Cell) -> list[str]:
    return [
        *(equations({name: text}) for name, text in cell.levels.items()),
        f"{percent(cell.mean)} ({cell.interval}), from {count(cell.n_rows, 'row')}",
        finding(fit, cell),
    ]


def _limits(fit: Fit, cells: Sequence[Cell]) -> Iterator[str]:
    if len(cells) < fit.row["n_cells"]:
        more = ", with cells in conflict added" * any(cell.in_conflict for cell in cells)
        yield (
            f"This is a sample: {len(cells):,} of {fit.row['n_cells']:,} cells, evenly spaced in "
            f"the order of their shares{more}."
        )
    if fit.row["region"] == "sample":
        yield "The sample region allows nothing for sampling error, so there are no intervals."
    elif fit.row["log10_alpha_used"] < math.log10(fit.row["alpha"]) - 1e-9:
        yield "The intervals are the widened ones."
    if fit.row["region"] == "sharp":
        yield (
            f"In the sharp region, an interval shows only the distance from {fit.threshold} that "
            "the cell had to clear. It is not a confidence interval for the share."
        )
    if any(math.isinf(cell.reach) for cell in cells):
        yield "A dotted line is an unbounded interval: that cell's error cannot be estimated."
