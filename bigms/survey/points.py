"""Collects the survey's distinct combinations of the covariates, and weighs the rows' labels.

Where the combinations are too many, those with the least hashes are kept. That choice ignores the
outcome, and is the same for any order or split of the rows.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from bigms.job.index import Index
from bigms.method.binning import Extent, Points
from bigms.method.labels import Case, Labeller
from bigms.runtime.arrays import Floats, Ints
from bigms.runtime.hashing import hash_rows
from bigms.runtime.kernels import kernel
from bigms.runtime.keys import factorize, factorize_units
from bigms.survey.batches import check_group_count, require_squarable
from bigms.survey.passes import Batch, Found, Partial, RowPass
from bigms.survey.rows import IMPUTATION, RowPlan
from bigms.survey.sums import total_by

MOST_POINTS = 250_000
# With many groups, each keeps a share of the first number, but at least the second.
_MOST_IN_ALL, _FEWEST_IN_A_GROUP = 2_000_000, 500
# Of a variable that may be a category, this many of the least and greatest values get an example.
_MOST_EXAMPLES = 5_000
# A sample gives the population's shares if it is worth an eighth as many equal points as it has.
_BUCKETS, _LEAST_WORTH = 1 << 12, 1 / 8


@dataclass(frozen=True)
class Sampled:
    """The points, and what all used rows show beside them. Arrays by group follow the points."""

    points: Points
    ones: Floats
    """The weight of ones at each point."""
    extent: Extent
    total_weight: Floats
    n_effective: Floats
    share_of_ones: Floats
    n_imputations: int
    gives_shares: bool
    """Whether the points stand for the population so well that its shares need no more rows."""


@dataclass(frozen=True)
class PointSample(RowPass[Sampled]):
    """Finds the points, a row for each level that they miss, and each group's totals."""

    most: int | None
    """The most points to keep; None if the survey has too few rows to pass the limit."""
    leveled: list[str]
    """The keys of the variables that the formula may treat as categories."""

    name, stage, needs_design = "points", "points", False

    @classmethod
    def of(cls, plan: RowPlan, index: Index, n_rows: int) -> "PointSample":
        """Plan to keep every point of a small survey, and a sample of a large one's."""
        if n_rows <= (_FEWEST_IN_A_GROUP if plan.by else MOST_POINTS):
            return cls(None, [])
        names = index.leveled(plan.schema_of(plan.values))
        return cls(MOST_POINTS, [key for key, name in plan.values.items() if name in names])

    def chunk(self, batch: Batch) -> Iterator[Partial]:
        plan = batch.plan
        for rows in filter(len, batch.used):
            values, weight = rows.frame.select(list(plan.values)), rows.weight
            sums = {"n_rows": np.ones(len(rows)), "weight": weight, "ones": weight * rows.outcome}
            require_squarable(weight)
            keys = rows.frame.select(*_by(plan), *[IMPUTATION] * plan.data.is_imputed)
            totals = pl.DataFrame([*keys, *pl.DataFrame(sums | {"squares": weight**2})])
            yield {"totals": self.combine(plan, "totals", totals)}
            if (numbers := values.select(pl.selectors.numeric())).width:
                yield {"ends": self.combine(plan, "ends", numbers)}
            if self.most:
                hashes = _hashes(rows.covariates)
                values = values.with_columns(hash=hashes)
                yield {"buckets": total_by(hashes & _BUCKETS - 1, weight, _BUCKETS)}
            yield {"points": self.combine(plan, "points", values.with_columns(**sums))}
            yield {key: self.combine(plan, key, values) for key in self.leveled}

    def combine(self, plan: RowPlan, name: str, stacked: pl.DataFrame) -> pl.DataFrame:
        if name == "ends":
            return pl.concat([stacked.min(), stacked.max()])
        if name in self.leveled:
            return _examples(stacked, name, _by(plan))
        if name == "points" and self.most:
            # One more than is wanted shows that there are too many.
            stacked = stacked.filter(self._are_least(plan, stacked, 1))
        sums = [n for n in ("n_rows", "weight", "ones", "squares") if n in stacked.columns]
        # A hash tells points apart as well as all their columns do, and sooner.
        is_hashed = "hash" in stacked.columns
        code, keys = factorize_units(
            stacked.select("hash") if is_hashed else stacked.drop(sums), len(stacked)
        )
        if is_hashed:
            keys = stacked.drop(sums).filter(np.diff(np.maximum.accumulate(code), prepend=-1) > 0)
        check_group_count(plan, keys)
        totals = {n: total_by(code, stacked[n].to_numpy(), len(keys)) for n in sums}
        return keys.with_columns(**totals).select(stacked.columns)

    def finalize(self, found: Found) -> Sampled:
        plan, points, totals = found.plan, found.frames["points"], found.frames["totals"]
        keys, by = list(plan.values), _by(plan)
        m = totals[IMPUTATION].n_unique() if plan.data.is_imputed else 1
        gives_shares = is_complete = not self.most or self._are_least(plan, points, 0).all()
        if not is_complete:
            points = points.filter(self._are_least(plan, points, 0))
            gives_shares = not by and _stands_for_all(points, found.arrays["buckets"])
            for key in self.leveled:
                level = list(dict.fromkeys([*by, key]))
                missed = found.frames[key].join(points, level, "anti")
                points = pl.concat([points, missed.with_columns(n_rows=0.0, weight=0.0, ones=0.0)])
        # Of 0.0 and −0.0, either may have come first.
        points = points.with_columns(pl.selectors.float().replace(0.0, 0.0))
        points, totals = points.sort(keys), totals.sort(by) if by else totals
        group = factorize_units(totals.select(by), len(totals))[0]
        n_rows, weight, ones, squares = totals["n_rows", "weight", "ones", "squares"].to_numpy().T
        ranges = {
            plan.values[v.name]: [float(v[0]), float(v[-1])] for v in found.frames.get("ends", [])
        }
        at_rows, at_weight, at_ones = points["n_rows", "weight", "ones"].to_numpy().T / m
        return Sampled(
            Points(plan.covariates(points), at_weight, bool(is_complete), at_rows.astype(np.int64)),
            at_ones,
            Extent(int(n_rows.sum() / m), weight.sum() / squares.sum() * weight.sum() / m, ranges),
            np.bincount(group, weight) / m,
            m / np.bincount(group, squares / weight / weight),
            np.bincount(group, ones / weight) / m,
            m,
            bool(gives_shares),
        )

    def _are_least(self, plan: RowPlan, points: pl.DataFrame, spare: int) -> pl.Series:
        """Mark the rows whose hashes are among the least that their group keeps."""
        assert self.most
        if by := _by(plan):
            check_group_count(plan, groups := factorize(points.select(by))[1])
            most = min(self.most, max(_MOST_IN_ALL // len(groups), _FEWEST_IN_A_GROUP))
            rank = (
                pl.col("hash").rank("dense").over(by) if len(points) > most else pl.col("hash") * 0
            )
            return points.select(rank <= most + spare).to_series()
        hashes = np.sort(points["hash"].to_numpy())
        distinct = hashes[np.append(True, hashes[1:] != hashes[:-1])]
        return points["hash"] <= int(distinct[: self.most + spare][-1])


def _by(plan: RowPlan) -> list[str]:
    return list(plan.values)[: len(plan.by)]


def _examples(values: pl.DataFrame, key: str, by: list[str]) -> pl.DataFrame:
    """Keep the row with the least hash for each value of a variable, in each group."""
    if len(levels := values[key].unique().sort()) > 2 * _MOST_EXAMPLES:
        is_outer = (values[key] < levels[_MOST_EXAMPLES]) | (values[key] >= levels[-_MOST_EXAMPLES])
        values = values.filter(is_outer)
    level = list(dict.fromkeys([*by, key]))
    return values.filter(pl.col("hash") == pl.col("hash").min().over(level)).unique(level)


def _stands_for_all(sample: pl.DataFrame, buckets: Floats) -> bool:
    """Whether no few points, in the sample or outside it, hold much of the weight."""
    weight = sample["weight"].to_numpy()
    # The buckets' totals vary by the sum of all points' squared weights.
    squares = ((buckets / buckets.sum() - 1 / _BUCKETS) ** 2).sum()
    sampled_share = sample["hash"].to_numpy().max() / 2**63
    worth = min(sampled_share / squares, 1 / ((weight / weight.sum()) ** 2).sum())
    return bool(worth >= _LEAST_WORTH * len(sample))


def _hashes(values: pl.DataFrame) -> Ints:
    """Give each row 63 bits, which depend on neither the columns' order nor a library's version."""
    state = np.zeros(len(values), np.int64)
    for name in sorted(values.columns):
        column = values.get_column(name).rename("level")
        if column.dtype.is_numeric():
            _mix_in((column.cast(pl.Float64).to_numpy() + 0.0).view(np.int64), state)
        else:
            code, levels = factorize(column.to_frame())
            _mix_in(hash_rows(levels.get_columns()).view(np.int64).take(code), state)
    return state & 2**63 - 1


@kernel("state")
def _mix_in(words: Ints, state: Ints) -> None:
    for i in range(len(words)):
        mixed = (state[i] + 0x1E3779B97F4A7C15) ^ words[i]
        mixed = (mixed ^ (mixed >> 32 & 0xFFFFFFFF)) * 0x2545F4914F6CDD1D
        mixed = (mixed ^ (mixed >> 32 & 0xFFFFFFFF)) * 0x5851F42D4C957F2D
        state[i] = mixed ^ (mixed >> 32 & 0xFFFFFFFF)


@dataclass(frozen=True)
class Shares(RowPass[Floats]):
    """Labels every row, and adds up the weight behind each share, over all imputations."""

    labeller: Labeller
    cases: list[Case]
    origin: Any
    """All that the labels were made from."""

    name, stage, needs_design = "shares", "label", False

    @property
    def settings(self) -> Any:
        return self.origin

    def chunk(self, batch: Batch) -> Iterator[Partial]:
        for rows in filter(len, batch.used):
            yield {"weights": self.labeller.weigh(rows.covariates, rows.weight, self.cases)}

    def finalize(self, found: Found) -> Floats:
        return found.arrays["weights"]
