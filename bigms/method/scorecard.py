"""Turns a fitted index into whole points for each level or range, and a cut-off.

The points are the additive step function that is nearest to the index, by least squares with most
weight near the boundary, where a small error changes a decision.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import polars as pl
import scipy

from bigms.runtime.arrays import Floats, Ints

_MOST_RANGES, _HIGHEST_TOTAL = 10, 100
# The weight left far from the boundary, so that a level found only there still gets its points.
_LEAST_KERNEL = 0.01
# In typical distances from the boundary. No level with a wild index can then use up the points.
_FURTHEST = 6


class Item(NamedTuple):
    """One variable of a scorecard."""

    name: str
    values: pl.Series
    """A category's levels, or the least value of each range of a number, starting at −∞."""
    is_number: bool
    points: Ints


class Scorecard(NamedTuple):
    """A total of at least `cutoff` points gives 1."""

    items: list[Item]
    cutoff: int
    agreement: float
    """The share of the weight for which it gives the best guess."""


def fit_scorecard(
    values: pl.DataFrame, categories: Collection[str], weight: Floats, index: Floats
) -> Scorecard:
    """Fit a card to the index at some weighted points."""
    weight = weight / weight.sum()
    typical = np.quantile(np.abs(index), 0.5, weights=weight, method="inverted_cdf") or 1
    distance = (index / typical).clip(-_FURTHEST, _FURTHEST)
    near = (weight + 1e-12) * (np.exp(-(distance**2)) + _LEAST_KERNEL)
    items, codes = [], []
    for column in values:
        is_number = column.dtype.is_numeric() and column.name not in categories
        if is_number := is_number and not set(column.unique().head(3)) <= {0, 1}:
            numbers = column.cast(pl.Float64).to_numpy()
            levels = pl.Series(np.r_[-np.inf, _edges(numbers, near / near.sum() + weight)])
            code = np.searchsorted(levels.to_numpy(), numbers, "right") - 1
        else:
            levels, code = column.unique().sort(), column.rank("dense").to_numpy() - 1
        items.append(Item(column.name, levels, is_number, np.zeros(0, int)))
        codes.append(code.astype(np.intp))
    sizes = [len(item.values) for item in items]
    indicators = scipy.sparse.hstack(
        [
            scipy.sparse.eye_array(n, format="csr")[code]
            for n, code in zip(sizes, codes, strict=True)
        ]
    )
    products = (indicators.T * near @ indicators).toarray()
    # The ridge only shares the constant out among the variables.
    products += 1e-9 * np.diag(products.diagonal())
    heights = np.linalg.solve(products, indicators.T @ (near * distance))
    steps = [each - each.min() for each in np.split(heights, np.cumsum(sizes)[:-1])]
    scale = _HIGHEST_TOTAL / max(sum(each.max() for each in steps), 1e-3)
    points = [np.rint(each * scale).astype(np.int64) for each in steps]
    totals = np.sum([each[code] for each, code in zip(points, codes, strict=True)], axis=0)
    # Each total that falls below the cut-off gains its zeros, and loses its ones.
    gains = np.r_[0, np.bincount(totals, np.where(index > 0, -weight, weight)).cumsum()].round(12)
    best = np.flatnonzero(gains == gains.max())
    cutoff = int(best[len(best) // 2])
    return Scorecard(
        [_merged(item._replace(points=each)) for item, each in zip(items, points, strict=True)],
        cutoff,
        float(weight @ ((totals >= cutoff) == (index > 0))),
    )


def _edges(numbers: Floats, weight: Floats) -> Floats:
    """Cut a number into ranges of about equal weight, at round values. None is empty."""
    distinct = np.unique(numbers)
    if len(distinct) <= _MOST_RANGES:
        return distinct[1:]
    ranks = np.arange(1, _MOST_RANGES) / _MOST_RANGES
    cuts = np.unique(np.quantile(numbers, ranks, weights=weight, method="inverted_cdf"))
    # Each edge is the next value up, so that a heavy one, such as no income, ends a range.
    cuts = distinct[np.searchsorted(distinct, cuts, "right").clip(max=len(distinct) - 1)]
    gaps = np.diff(np.r_[distinct[0], cuts])
    edges = [
        round(float(cut), -int(np.floor(np.log10(gap / 2))))
        for cut, gap in zip(cuts, gaps, strict=True)
        if gap > 0
    ]
    below, firsts = np.unique(np.searchsorted(distinct, edges), return_index=True)
    return np.array(edges)[firsts[(below > 0) & (below < len(distinct))]]


def _merged(item: Item) -> Item:
    """Join neighbouring ranges that have the same points."""
    is_new = np.r_[True, (np.diff(item.points) != 0) | (not item.is_number)]
    return item._replace(values=item.values.filter(is_new), points=item.points[is_new])
