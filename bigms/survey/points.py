"""Collects the survey's distinct combinations of the covariates, and weighs the rows' labels.

Where the combinations are too many, those with the least hashes are kept. That choice ignores the
outcome, and is the same for any order or split of the rows.
"""

from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import polars as pl

from bigms.method.binning import Extent, Points
from bigms.method.labels import Case, Labeller
from bigms.runtime.arrays import Floats
from bigms.runtime.tasks import Stages
from bigms.sources.parts import Part, Piece
from bigms.survey.rows import IMPUTATION, RowPlan
from bigms.survey.scan import over_rows
from bigms.survey.screen import used_rows

MOST_POINTS = 250_000
# With many groups, each keeps a share of the first number, but at least the second.
_MOST_IN_ALL, _FEWEST_IN_A_GROUP = 2_000_000, 500
_GREATEST_HASH = 2**64 - 1
# Slices that stay in the processor's cache. Smaller ones make the threads queue for the GIL.
SLICE_ROWS = 1 << 17


@dataclass(frozen=True)
class _Found:
    """The points of some rows, with their `hash`, `weight`, `ones` and `n_rows`."""

    points: pl.DataFrame
    by: list[str]
    is_complete: bool
    totals: Floats
    """The rows, their weight and their squared weights."""
    ends: pl.DataFrame
    """Rows with the least and greatest value of each numeric variable."""
    imputations: frozenset[Any]
    ceiling: int
    """Points with a greater hash may have been passed over."""

    @property
    def is_exact(self) -> bool:
        """Whether the points are the same as they would be with no ceiling."""
        if self.ceiling == _GREATEST_HASH:
            return True
        return (self.points["hash"] <= self.ceiling).sum() == MOST_POINTS

    @property
    def cutoff(self) -> int:
        """The greatest hash that a further point can have and still be kept."""
        if self.by or self.is_complete or len(self.points) < MOST_POINTS:
            return self.ceiling
        return cast(int, self.points["hash"].max())


def find_points(
    plan: RowPlan, parts: list[Part], stages: Stages
) -> tuple[Points, Floats, Extent] | None:
    """Return the points, the weight of ones at each, and the extent of all used rows, if any."""
    # If at least half the rows are distinct, enough points have hashes below this.
    n_rows = sum(part.n_rows for part in parts)
    guess = min(_GREATEST_HASH * 2 * MOST_POINTS // max(n_rows, 1), _GREATEST_HASH)
    found = over_rows(plan, parts, stages, _find_in_pieces, _merged, guess)
    if found and not found.is_exact:
        found = over_rows(plan, parts, stages, _find_in_pieces, _merged, _GREATEST_HASH)
    if found is None:
        return None
    points, (n_rows, weight, squares) = found.points.sort(list(plan.values)), found.totals
    m = len(found.imputations) or 1
    ranges = {plan.values[v.name]: [float(v[0]), float(v[-1])] for v in found.ends}
    weights, counts = points["weight"].to_numpy() / m, points["n_rows"].to_numpy() // m
    return (
        Points(plan.covariates(points), weights, found.is_complete, counts),
        points["ones"].to_numpy() / m,
        Extent(int(n_rows / m), weight / squares * weight / m, ranges),
    )


def with_examples(points: Points, ones: Floats, more: pl.DataFrame) -> tuple[Points, Floats]:
    """Add points with no weight, which only show their levels."""
    values = pl.concat([points.values, more])
    numbered = pl.DataFrame({str(i): column for i, column in enumerate(values)})
    order = numbered.select(pl.arg_sort_by(numbered.columns)).to_series().to_numpy()
    weight, ones = (np.pad(own, (0, len(more)))[order] for own in (points.weight, ones))
    n_rows = None if points.n_rows is None else np.pad(points.n_rows, (0, len(more)))[order]
    return Points(values[order], weight, points.is_complete, n_rows), ones


def _find_in_pieces(plan: RowPlan, pieces: list[Piece], guess: int) -> _Found | None:
    """`guess` is the ceiling to use once the points have proved too many to keep."""
    found, waiting, keys = None, list[_Found](), list(plan.values)
    ceiling = _GREATEST_HASH
    for rows in used_rows(plan, pieces):
        weight = plan.weights(rows)
        imputations = frozenset(rows[IMPUTATION].unique() if plan.data.is_imputed else ())
        totals = np.array([len(weight), weight.sum(), weight @ weight])
        ends = _ends(rows.select(keys).select(pl.selectors.numeric()))
        hashes = rows.select(keys).hash_rows()
        rows = rows.select(*keys, "outcome", weight=pl.Series(weight), hash=hashes)
        if not (found or plan.by) and hashes.n_unique() > max(MOST_POINTS, 0.9 * len(hashes)):
            ceiling = guess
        if (cutoff := found.cutoff if found else ceiling) < _GREATEST_HASH:
            rows = rows.filter(hashes <= cutoff)
        points = rows.select(
            *keys, "hash", "weight", ones=pl.col("weight") * pl.col("outcome").cast(pl.Float64)
        ).with_columns(n_rows=pl.lit(1, pl.Int64))
        is_complete = ceiling == _GREATEST_HASH
        own = _Found(points, keys[: len(plan.by)], is_complete, totals, ends, imputations, ceiling)
        waiting.append(own)
        # A merge has the cost of all the points held, however few are new.
        if not found or sum(len(own.points) for own in waiting) > len(found.points) / 2:
            found, waiting = _merged(found, *waiting), []
    return _merged(found, *waiting)


def _merged(*parts: _Found | None) -> _Found | None:
    if not (found := list(filter(None, parts))):
        return None
    points, by = pl.concat(part.points for part in found), found[0].by
    points = points.group_by(points.drop("weight", "ones", "n_rows").columns).sum()
    is_complete, most = all(part.is_complete for part in found), MOST_POINTS
    if by:
        most = min(most, max(_MOST_IN_ALL // points.n_unique(by), _FEWEST_IN_A_GROUP))
    if len(points) > most:
        kept = (
            points.filter(pl.col("hash").rank("min").over(by) <= most)
            if by
            else points.bottom_k(most, by="hash")
        )
        points, is_complete = kept, is_complete and len(kept) == len(points)
    totals = np.sum([part.totals for part in found], axis=0)
    ends = _ends(pl.concat(part.ends for part in found))
    return _Found(
        points,
        by,
        is_complete,
        totals,
        ends,
        frozenset().union(*(part.imputations for part in found)),
        min(part.ceiling for part in found),
    )


def _ends(numbers: pl.DataFrame) -> pl.DataFrame:
    return pl.concat([numbers.min(), numbers.max()])


def weigh_points(
    labeller: Labeller, cases: list[Case], values: pl.DataFrame, weight: Floats
) -> Floats:
    """Add up the weight behind each share, by scenario and group."""
    return labeller.weigh(values, weight, cases)


def weigh_pieces(
    plan: RowPlan, pieces: list[Piece], labeller: Labeller, cases: list[Case]
) -> Floats:
    batches = used_rows(plan, pieces)
    return add_weights(
        *(weigh_points(labeller, cases, plan.covariates(b), plan.weights(b)) for b in batches)
    )


def add_weights(*totals: Floats) -> Floats:
    return sum(totals, np.zeros(()))
