"""The cells of a fit as evidence: each one's share of ones, with its interval."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bigms.report.reading import Fit, spread
from bigms.report.wording import cell_levels, percent

_MOST_CELLS, MOST_CONFLICTS = 200, 40


class Cell(NamedTuple):
    levels: dict[str, str]
    n_rows: int
    mean: float
    reach: float
    """Half the width of the mean's interval."""
    sign: int
    in_conflict: bool

    @property
    def low(self) -> float:
        return max(self.mean - self.reach, 0.0)

    @property
    def high(self) -> float:
        return min(self.mean + self.reach, 1.0)

    @property
    def interval(self) -> str:
        if math.isinf(self.reach):
            return "unbounded"
        return f"{percent(self.low)} to {percent(self.high)}" if self.reach else "no width"

    @property
    def is_dropped(self) -> bool:
        return self.in_conflict and not self.sign


def side_name(fit: Fit, sign: int) -> str:
    if not sign:
        return "No clear side"
    side = f"{'above' if sign > 0 else 'below'} {fit.threshold}"
    return side.capitalize() if fit.row["region"] == "sample" else f"Clearly {side}"


def finding(fit: Fit, cell: Cell) -> str:
    if cell.is_dropped:
        return f"{'Above' if cell.mean > fit.row['tau'] else 'Below'} {fit.threshold}, set aside"
    return side_name(fit, cell.sign)


def shown_cells(fit: Fit) -> list[Cell]:
    """All cells, or else some evenly spaced by their means, and the chief ones in conflict."""
    order = np.argsort(fit.cells["mean"].to_numpy(), kind="stable").tolist()
    return _cells(fit, sorted({*spread(order, _MOST_CELLS), *_conflicts(fit)}))


def conflicting_cells(fit: Fit) -> list[Cell]:
    return _cells(fit, _conflicts(fit))


def _conflicts(fit: Fit) -> list[int]:
    """Those with the largest scores first."""
    chosen = np.flatnonzero(fit.cells["in_conflict"].to_numpy())
    order = np.argsort(-np.abs(fit.cells["score"].to_numpy()[chosen]), kind="stable")
    return [int(position) for position in chosen[order[:MOST_CONFLICTS]]]


def _cells(fit: Fit, positions: Sequence[int]) -> list[Cell]:
    record, total = fit.record, float(fit.cells["weight_sum"].sum())
    names = [name for name in record.columns.cells if name not in record.job.model.by]
    return [
        Cell(
            cell_levels(record, {name: row[record.stored_name(name)] for name in names}),
            row["n_rows"],
            row["mean"],
            row["half_width"] * total / row["weight_sum"],
            row["sign"],
            row["in_conflict"],
        )
        for row in fit.cells[np.array(positions, int)].iter_rows(named=True)
    ]
