"""Chooses the cells of a job that leaves them to the run: which variables to bin, and where.

The choice looks at the covariates and the weights, never at the outcome, so it costs no α.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl

from bigms.job.index import Index
from bigms.job.schema import MAX_CELLS, Job
from bigms.method.bases import Bounds
from bigms.method.scenarios import REGIONS, bases_of
from bigms.runtime.arrays import Floats, Ints
from bigms.runtime.errors import InputError

# With this many rows in the average cell, or this few values, a variable needs no bins.
_ROWS_PER_EXACT_CELL, _FEW_VALUES = 30, 20
# Past these, cells would cost much time and get hardly any signs.
_MOST_BINNED, _MOST_CELLS, _FEWEST_ROWS_PER_CELL = 6, 50_000, 5
# Past this, a raw target's two linear programs cost a hundred times its band, and label few.
_MOST_TERMS_WITH_BINS = 16
_TYPICAL_VARIANCE, _MOST_BINS = 0.1, 200
# Many edges follow the cube root of the density, between the quantiles at these tails.
_TOWARDS_WIDTH, _TAIL, _STRIDE = 2 / 3, 0.001, 9
WITHOUT_LOGIT = (
    "Leave out model.logit, which needs a cell for each combination of the covariates, and add "
    '"logit" to inference.region instead.'
)


@dataclass(frozen=True)
class Points:
    """The survey's distinct combinations of the covariates, or a sample of them, sorted."""

    values: pl.DataFrame
    """The columns of model.by, of the index's variables before any binning, and of model.cells."""
    weight: Floats
    """Each point's weight; 0 if it is there only to show a level that the sample missed."""
    is_complete: bool
    n_rows: Ints | None = None
    """The used rows at each, in one imputation. None in a folder that is older than the column."""

    def thinned(self, most: int, rows: Ints | slice = slice(None)) -> tuple[pl.DataFrame, Floats]:
        """Pick points evenly by these rows' cumulative weight, each with its share of it."""
        along = np.cumsum(self.weight[rows])
        picked = np.searchsorted(along, (np.arange(most) + 0.5) / most * along[-1])
        picked, times = np.unique(picked, return_counts=True)
        return self.values[rows][picked], times / most


class Extent(NamedTuple):
    """What all the used rows show, whether or not they are among the points."""

    n_rows: int
    n_effective: float
    ranges: dict[str, list[float]]
    """The least and greatest value of each numeric variable."""


def chooses_cells(job: Job) -> bool:
    """Whether the run may bin or pool variables that the job does not ask it to."""
    return not job.model.logit and all(REGIONS[name].needs_rows for name in job.inference.region)


def needs_points(job: Job) -> bool:
    """Whether the run must look at the covariates of the rows, and not only of the cells."""
    has_targets = job.targets.grid is not None or job.targets.source
    needs_rows = any(REGIONS[name].needs_rows for name in job.inference.region)
    return (
        needs_rows or "auto" in job.model.bins.values() or bool(job.model.bins and not has_targets)
    )


def choose_bins(
    job: Job, index: Index, points: Points, extent: Extent, given: dict[str, list[float]]
) -> dict[str, list[float]] | None:
    """Add automatic bin edges to the given ones. None means that no cells would be of use."""
    values, may_choose = points.values, chooses_cells(job)
    if job.model.logit and not points.is_complete:
        raise InputError("The covariates have too many combinations for cells.", WITHOUT_LOGIT)
    sizes = {column.name: column.rename("").n_unique() for column in values}
    chosen = [name for name, bins in job.model.bins.items() if bins == "auto"]
    is_thin = not points.is_complete or extent.n_rows < _ROWS_PER_EXACT_CELL * len(values)
    is_thin |= len(values) > MAX_CELLS
    many = [n for n in index.variables if sizes[n] > _FEW_VALUES and n not in given and is_thin]
    if may_choose:
        if many and Bounds not in bases_of(job.inference):
            return None
        levels = [n for n in index.variables if n not in extent.ranges or index.has_category(n)]
        n_terms = 1 + len(index.terms) + sum(sizes[name] - 2 for name in levels)
        if n_terms > _MOST_TERMS_WITH_BINS and set(many) - set(levels) and not job.model.bins:
            return None
        fixed = {*job.model.by, *job.model.cells, *chosen}
        fixed |= {name for term in index.terms if not term.is_bare for name in term.variables}
        chosen += [name for name in many if name in extent.ranges and name not in fixed]
    while True:
        n_others = _n_cells(values, given, chosen)
        n_bins = bin_count(extent.n_effective, n_others, len(chosen))
        if all(sizes[name] > n_bins for name in chosen):
            break
        # Its own values do better than bins.
        chosen.remove(min(chosen, key=sizes.__getitem__))
    n_cells = n_others * n_bins ** len(chosen)
    is_sparse = set(many) - set(chosen) and extent.n_rows < _FEWEST_ROWS_PER_CELL * n_cells
    if (
        may_choose
        and is_thin
        and (len(chosen) > _MOST_BINNED or n_cells > _MOST_CELLS or is_sparse)
    ):
        return None
    return given | {name: _edges(points, name, n_bins, extent.ranges[name]) for name in chosen}


def bin_count(n_effective: float, n_others: int, n_binned: int) -> int:
    """The number of bins for each of `n_binned` variables, within `n_others` cells.

    A bin's width falls as 1/k, and its mean's error grows as the root of the number of cells.
    The two balance where k^(n_binned + 2) is about the information in one of the other cells.
    """
    balanced = (n_effective * _TYPICAL_VARIANCE / n_others) ** (1 / (n_binned + 2))
    room = (_MOST_CELLS / n_others) ** (1 / max(n_binned, 1))
    return int(max(min(round(balanced), room, _MOST_BINS), 2))


def _n_cells(values: pl.DataFrame, edges: dict[str, list[float]], left_out: list[str]) -> int:
    columns = [
        pl.Series(np.searchsorted(edges[v.name][1:-1], v.to_numpy(), "right"))
        if v.name in edges
        else v
        for v in values
        if v.name not in left_out
    ]
    return pl.DataFrame({str(i): v for i, v in enumerate(columns)}).n_unique() if columns else 1


def _edges(points: Points, name: str, n_bins: int, ends: list[float]) -> list[float]:
    """Cut between equal shares and equal widths. A cell counts at its far end, so width costs."""
    values, shares = points.values.get_column(name).to_numpy(), np.linspace(_TAIL, 1 - _TAIL, 1000)
    fine = np.quantile(values, shares, weights=points.weight, method="inverted_cdf").astype(float)
    widths = np.diff(np.interp(shares, shares[::_STRIDE], fine[::_STRIDE]))
    # The outer bins are wide whatever is done, so a few bins do best with equal shares.
    along = np.cumsum(widths ** (_TOWARDS_WIDTH * max(1 - 3 / n_bins, 0)))
    cuts = fine[np.searchsorted(along, along[-1] * np.arange(1, n_bins) / n_bins) + 1]
    return [*sorted({ends[0], *cuts.tolist()}), ends[1]]
