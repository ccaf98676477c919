"""The cells of a fit as evidence: each one's share of ones and its interval, against τ."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bigms.report.charts import (
    GREY,
    INK,
    Chart,
    Spec,
    blank,
    frame,
    hover,
    markers,
    row_axis,
    row_names,
    rule_at,
    segments,
    titled,
    width_beside,
)
from bigms.report.reading import FitView
from bigms.report.verdicts import spread
from bigms.report.wording import cell_levels, equations, percent
from bigms.runtime.text import count

_MOST_CELLS, _MOST_CONFLICTS = 200, 40
_MOST_NAMED, _TITLE = 40, "The evidence, cell by cell"
_MARKS = {1: ("#b84a00", "triangle-up"), 0: (GREY, "circle-open"), -1: ("#0072b2", "triangle-down")}


class Cell(NamedTuple):
    """One cell's evidence, as the page shows it."""

    levels: dict[str, str]
    n_rows: int
    mean: float
    reach: float
    """Half the width of the interval that is tested against τ."""
    pointwise: list[float]
    """The ends of the mean's own interval."""
    sign: int
    in_conflict: bool

    @property
    def low(self) -> float:
        """The lower end of the tested interval, at least 0."""
        return max(self.mean - self.reach, 0.0)

    @property
    def high(self) -> float:
        """The upper end of the tested interval, at most 1."""
        return min(self.mean + self.reach, 1.0)

    @property
    def interval(self) -> str:
        """The tested interval, as text."""
        if math.isinf(self.reach):
            return "unbounded"
        return f"{percent(self.low)} to {percent(self.high)}" if self.reach else "no width"

    @property
    def is_dropped(self) -> bool:
        return self.in_conflict and not self.sign


def side_name(fit: FitView, sign: int) -> str:
    """Put a cell's sign into words."""
    if not sign:
        return "No clear side"
    side = f"{'above' if sign > 0 else 'below'} {fit.threshold}"
    return f"Clearly {side}" if fit.region.has_level else side.capitalize()


def finding(fit: FitView, cell: Cell) -> str:
    """Say what a cell shows, and whether its sign was set aside."""
    if cell.is_dropped:
        return f"{'Above' if cell.mean > fit.row['tau'] else 'Below'} {fit.threshold}, set aside"
    return side_name(fit, cell.sign)


def conflicting_cells(fit: FitView) -> list[Cell]:
    """List the cells whose signs conflict."""
    return _cells_at(fit, _conflicts(fit))


def _conflicts(fit: FitView) -> list[int]:
    """The positions of the cells in conflict, with the largest scores first."""
    chosen = np.flatnonzero(fit.cells["in_conflict"].to_numpy())
    order = np.argsort(-np.abs(fit.cells["score"].to_numpy()[chosen]), kind="stable")
    return [int(position) for position in chosen[order[:_MOST_CONFLICTS]]]


def _cells_at(fit: FitView, positions: Sequence[int]) -> list[Cell]:
    record, total = fit.record, float(fit.all_cells["weight_sum"].sum())
    names = [name for name in record.columns.cells if name not in record.job.model.by]
    return [
        Cell(
            cell_levels(record, {name: row[record.stored_name(name)] for name in names}),
            row["n_rows"],
            row["mean"],
            row["half_width"] * total / row["weight_sum"],
            fit.mean_errors[1:, at].tolist(),
            row["sign"],
            row["in_conflict"],
        )
        for at, row in zip(positions, fit.cells[np.array(positions, int)].to_dicts(), strict=True)
    ]


def cell_means(fit: FitView) -> Chart:
    """Draw each cell's share of ones and its interval.

    Few cells are named, one to a row. Many stand side by side, in the order of their means.
    """
    # All cells, or some evenly spaced by their means and the chief ones in conflict.
    order = np.argsort(fit.cells["mean"].to_numpy(), kind="stable").tolist()
    cells = _cells_at(fit, sorted({*spread(order, _MOST_CELLS), *_conflicts(fit)}))
    if not cells:
        return blank(_TITLE, f"No cell has {fit.folder.floor} rows.")
    are_named, tau = len(cells) <= _MOST_NAMED, fit.row["tau"]
    cells = cells if are_named else sorted(cells, key=lambda cell: cell.mean)
    along, other = ("x", "y") if are_named else ("y", "x")
    size, numbered = 10 if are_named else 6, list(enumerate(cells))

    def points(marked: list[tuple[int, Cell]], name: str, marker: Spec) -> Spec:
        means, places = [round(cell.mean, 6) for _, cell in marked], [at for at, _ in marked]
        texts = hover(_lines(fit, cell) for _, cell in marked)
        return markers(name, marker, cliponaxis=False, **{along: means, other: places}, **texts)

    data = []
    kinds = [(side_name(fit, s), *mark, (s, False)) for s, mark in _MARKS.items()]
    for name, colour, symbol, key in [*kinds, ("Set aside", INK, "x", (0, True))]:
        marked = [(i, cell) for i, cell in numbered if (cell.sign, cell.is_dropped) == key]
        for is_endless, dash in ((False, "solid"), (True, "dot")):
            drawn = [(i, c) for i, c in marked if c.reach and math.isinf(c.reach) == is_endless]
            if ends := [(i, round(cell.low, 6), round(cell.high, 6)) for i, cell in drawn]:
                places, lows, highs = zip(*ends, strict=True)
                line = {"color": colour, "width": 2 if are_named else 1, "dash": dash}
                data.append(segments(places, lows, highs, line, along) | {"opacity": 0.55})
        if marked:
            data.append(points(marked, name, {"color": colour, "symbol": symbol, "size": size}))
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
    return Chart(_TITLE, data, layout, limits, width)


def _lines(fit: FitView, cell: Cell) -> list[str]:
    return [
        *(equations({name: text}) for name, text in cell.levels.items()),
        f"{percent(cell.mean)} ({' to '.join(map(percent, cell.pointwise))}), "
        f"from {count(cell.n_rows, 'row')}",
        f"Interval tested: {cell.interval}",
        finding(fit, cell),
    ]


def _limits(fit: FitView, cells: Sequence[Cell]) -> Iterator[str]:
    if len(cells) < fit.cells.height:
        more = ", with cells in conflict added" * any(cell.in_conflict for cell in cells)
        yield (
            f"This is a sample: {len(cells):,} of {fit.cells.height:,} cells, evenly spaced in "
            f"the order of their shares{more}."
        )
    if not fit.region.has_level:
        yield (
            f"The {fit.region} region allows nothing for sampling error, so there are no intervals."
        )
    elif fit.row["log10_alpha_used"] < math.log10(fit.row["alpha"]) - 1e-9:
        yield "The intervals are the widened ones."
    if not fit.region.covers_scores:
        yield (
            f"With {fit.region}, an interval shows only the distance from {fit.threshold} "
            "that the cell had to clear. It is not a confidence interval for the share."
        )
    if any(math.isinf(cell.reach) for cell in cells):
        yield "A dotted line is an unbounded interval: that cell's error cannot be estimated."
