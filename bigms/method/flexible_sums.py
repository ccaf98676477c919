"""What a pass over rows adds up for the flexible fit. No sum grows with the rows."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl

from bigms.method import flexible_loops as loops
from bigms.method.flexible_basis import Basis, nearest
from bigms.method.flexible_roughness import Boxes, Calibration
from bigms.runtime.arrays import Bools, Floats, Ints
from bigms.runtime.hashing import Words, hash_rows

# Clusters are told apart by buckets of their hashes: rows in different buckets share no cluster.
_LOAD_BUCKETS, _BUCKETS = 256, 32
_NONE = np.zeros(0)


class RowSums(NamedTuple):
    """Sums over rows, with scaled weights w, chances p, and v = p(1 − p)."""

    gradient: Floats
    """Σ w(y − p)z."""
    loads: Floats
    """Σ wv·z for each bucket of clusters."""
    hessian: Floats
    """The lower triangle of Σ wv·zz′, from a sample of the points if they are many."""
    independent: Floats = _NONE
    """As `hessian`, with w². It and the rest are summed only if the trial may be the last."""
    levels: Floats = _NONE
    """Σ w by level and bucket, with Σ w² in a last column, through the variables with levels."""
    boxes: Floats = _NONE
    """Σ of w, wp, (w(y − p))², (wv)² and w²v. Shape: 5 × boxes."""
    box_buckets: Floats = _NONE
    """Σ of w(y − p) and wv. Shape: 2 × boxes × buckets."""
    calibration: Floats = _NONE

    def box_products(self) -> Floats:
        """By box: Σ of w, wp, wv and w²v; then over pairs of rows from different clusters, Σ of
        the products of w(y − p), and of wv."""
        weight, expected, *of_rows, squares = self.boxes
        totals = self.box_buckets.sum(axis=2)
        is_clustered = self.box_buckets.shape[2] > 1
        within = np.square(self.box_buckets).sum(axis=2) if is_clustered else np.array(of_rows)
        return np.array([weight, expected, totals[1], squares, *(totals**2 - within)])


class Placed(NamedTuple):
    """Some rows at a trial. A row's score is its `residual` times z."""

    positions: Floats
    residual: Floats
    """w(y − p)."""
    point: Words
    """A hash of its covariates."""
    rate: Floats
    """The chance that its point is in the Hessian's sample."""
    scores: Floats
    """The dense part of each cluster's total, if the clusters were numbered."""


class Rates(NamedTuple):
    """The chances with which a sample takes rows: higher on rare values, so that none is missed."""

    least: float
    of_values: dict[int, Floats]
    """The rate for each value, of those variables that have rare ones."""

    def of(self, positions: Floats) -> Floats:
        """Give each row's chance of being taken: the highest that any of its values has."""
        rate = np.full(positions.shape[1], self.least)
        for variable, rates in self.of_values.items():
            np.maximum(rate, rates[nearest(positions[variable])], out=rate)
        return rate

    @classmethod
    def taking(cls, least: float, of_values: dict[int, Floats]) -> "Rates":
        """Cap the rates at 1, and drop the variables that never raise them."""
        least = min(least, 1.0)
        return cls(
            least, {j: r.clip(max=1) for j, r in of_values.items() if least < min(r.max(), 1)}
        )


def taken(hashes: Words, rate: Floats) -> Ints:
    """Choose the rows that a sample with these rates takes."""
    return np.flatnonzero(hashes <= rate * 2.0**64)


@dataclass(frozen=True)
class Trial:
    """Coefficients at which the rows are to be summed."""

    basis: Basis
    coefficients: Floats
    scale: float
    """The factor on the weights."""
    rates: Rates
    """The rates at which points are sampled for the Hessian."""
    boxes: Boxes | None = None
    """Given if this trial may be the last. Their last axis is the log-odds."""

    def sums(
        self,
        values: pl.DataFrame,
        outcome: Floats | Bools,
        weight: Floats,
        clusters: Words | None = None,
        cluster: Ints | None = None,
    ) -> tuple[RowSums, Placed]:
        """Add up some rows. `clusters` has the hash of each one's cluster, if it is known.

        If `cluster` also numbers them from 0, each gets its total score.
        """
        basis, (positions, is_unseen) = self.basis, self.basis.locate(values)
        weight = np.where(is_unseen, 0, weight * self.scale)
        bucket, n_buckets = _buckets(clusters, len(weight), _LOAD_BUCKETS)
        levels = {j: nearest(positions[j]) for j in basis.sparse_starts}
        index = np.zeros(len(weight))
        for j, start in basis.sparse_starts.items():
            index += self.coefficients[start:].take(levels[j])
        unit = bucket if cluster is None else cluster
        scores, of_units = self._add_up(positions, index, unit, outcome.astype(float), weight)
        chance = 1 / (1 + np.exp(-index.clip(-30, 30)))
        residual, information = weight * (outcome - chance), weight * chance * (1 - chance)
        gradient, loads = [scores.sum(axis=0)], [np.zeros((n_buckets, len(basis.factors)))]
        unit_bucket = np.zeros(len(of_units), int)
        unit_bucket[unit] = bucket
        np.add.at(loads[0], unit_bucket, of_units)
        for j, level in levels.items():
            size = len(basis.variables[j].values)
            gradient.append(np.bincount(level, residual, size))
            loads.append(_table(bucket, n_buckets, level, size, information))
        placed = Placed(
            positions, residual, _point_hashes(positions), self.rates.of(positions), scores
        )
        first = np.hstack(gradient), np.hstack(loads)
        if not self.boxes:
            return RowSums(*first, self._products(placed, information)[0]), placed
        variance = weight * information
        hessian, independent = self._products(placed, information, variance)
        bucket, n_buckets = _buckets(clusters, len(weight), _BUCKETS)
        tables = [np.zeros((0, n_buckets + 1))]
        for variable, position in zip(basis.variables, positions, strict=True):
            if variable.has_levels:
                code, size = nearest(position), len(variable.values)
                table = _table(code, size, bucket, n_buckets, weight)
                tables.append(np.column_stack([table, np.bincount(code, weight**2, size)]))
        box, size = self.boxes.find([*positions, index]), self.boxes.n_boxes
        by_box = weight, weight * chance, residual**2, information**2, variance
        sums = RowSums(
            *(*first, hessian, independent, np.vstack(tables)),
            np.array([np.bincount(box, each, size) for each in by_box], float),
            np.array([_table(box, size, bucket, n_buckets, v) for v in (residual, information)]),
            Calibration.sums(index, residual, information, variance),
        )
        return sums, placed

    def _add_up(
        self, positions: Floats, index: Floats, unit: Ints, outcome: Floats, weight: Floats
    ) -> Floats:
        """Add the dense columns' part to the index, and total w(y − p)z and wv·z by unit."""
        basis, n_units = self.basis, int(unit.max()) + 1
        totals = np.zeros((2, n_units, len(basis.factors)))
        order = np.argsort(unit.astype(np.min_scalar_type(n_units)), kind="stable")
        scratch = np.ones((basis.layout[2][-1] + 3, loops.BLOCK))
        given = order, unit.astype(np.int64), outcome, weight, self.coefficients, scratch
        loops.add_up(positions, totals, index, *given, *basis.layout)
        return totals

    def _products(self, placed: Placed, *weights: Floats) -> Floats:
        """Estimate the lower triangle of Σ weight·zz′, for each kind of weight."""
        rows = taken(placed.point, placed.rate)
        expanded = {str(k): weight[rows] / placed.rate[rows] for k, weight in enumerate(weights)}
        points = pl.DataFrame({"point": placed.point[rows], "row": rows, **expanded})
        points = points.group_by("point", maintain_order=True).agg(
            pl.first("row"), pl.sum(*expanded)
        )
        totals = points.select(list(expanded)).to_numpy().T
        products = np.zeros((len(weights), self.basis.n_columns, self.basis.n_columns))
        for some, columns in self.basis.slices(placed.positions[:, points["row"].to_numpy()]):
            for each, total in zip(products, totals, strict=True):
                columns.add_products(each, total[some])
        return products


def _point_hashes(positions: Floats) -> Words:
    """Hash the positions, which unlike the values do not depend on a covariate's unit."""
    state = np.zeros(positions.shape[1], np.int64)
    for position in positions:
        state += (position * 2**20 + 0.3).astype(np.int64)
        state *= 0x2545F4914F6CDD1D
    return hash_rows([pl.Series(state)])


def _buckets(clusters: Words | None, n_rows: int, count: int) -> tuple[Ints, int]:
    if clusters is None:
        return np.zeros(n_rows, int), 1
    return (clusters & np.uint64(count - 1)).astype(int), count


def _table(row: Ints, n_rows: int, column: Ints, n_columns: int, values: Floats) -> Floats:
    sums = np.bincount(row * n_columns + column, values, n_rows * n_columns)
    return np.asarray(sums, float).reshape(n_rows, n_columns)
