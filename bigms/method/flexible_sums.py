"""What a pass over rows adds up for the flexible fit. No sum grows with the rows."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import polars as pl
import scipy

from bigms.method.flexible_basis import Basis, nearest
from bigms.method.flexible_roughness import Boxes, Calibration
from bigms.runtime.arrays import Floats, Ints
from bigms.runtime.hashing import Words, hash_rows

# Clusters are told apart by buckets of their hashes: rows in different buckets share no cluster.
_LOAD_BUCKETS, _BUCKETS = 256, 32


@dataclass(frozen=True)
class RowSums:
    """Sums over rows, with scaled weights w, chances p, and v = p(1 − p)."""

    gradient: Floats
    """Σ w(y − p)z."""
    hessian: Floats
    """The lower triangle of Σ wv·zz′, from a sample of the points if they are many."""
    loads: Floats
    """Σ wv·z for each bucket of clusters."""
    independent: Floats = field(default_factory=lambda: np.zeros(0))
    """As `hessian`, with w². It and the rest are summed only if the trial may be the last."""
    ranges: Floats = field(default_factory=lambda: np.zeros((0, 2)))
    levels: list[Floats] = field(default_factory=list)
    """For each variable with levels, Σ w by level and bucket, with Σ w² in a last column."""
    boxes: Floats = field(default_factory=lambda: np.zeros(0))
    """Σ of w, wp, (w(y − p))², (wv)² and w²v. Shape: 5 × boxes."""
    box_buckets: Floats = field(default_factory=lambda: np.zeros(0))
    """Σ of w(y − p) and wv. Shape: 2 × boxes × buckets."""
    calibration: Floats = field(default_factory=lambda: np.zeros(0))

    def plus(self, other: "RowSums") -> "RowSums":
        lows = np.fmin(self.ranges[:, 0], other.ranges[:, 0])
        highs = np.fmax(self.ranges[:, 1], other.ranges[:, 1])
        return RowSums(
            self.gradient + other.gradient,
            self.hessian + other.hessian,
            self.loads + other.loads,
            self.independent + other.independent,
            np.column_stack([lows, highs]),
            [a + b for a, b in zip(self.levels, other.levels, strict=True)],
            self.boxes + other.boxes,
            self.box_buckets + other.box_buckets,
            self.calibration + other.calibration,
        )

    @property
    def box_products(self) -> tuple[Floats, ...]:
        """By box: Σ of w, wp, wv and w²v; and over pairs from different clusters, Σ of the
        products of w(y − p), and of wv."""
        weight, expected, *of_rows, squares = self.boxes
        totals = self.box_buckets.sum(axis=2)
        is_clustered = self.box_buckets.shape[2] > 1
        within = np.square(self.box_buckets).sum(axis=2) if is_clustered else np.array(of_rows)
        return weight, expected, totals[1], squares, *(totals**2 - within)


class Placed(NamedTuple):
    """Some rows at a trial. A row's score is its weight times its residual times z."""

    positions: Floats
    weight: Floats
    """Scaled; 0 on a level that the sample of points lacked."""
    residual: Floats
    """y − p."""


@dataclass(frozen=True)
class Trial:
    """Coefficients at which the rows are to be summed."""

    basis: Basis
    coefficients: Floats
    scale: float
    """The factor on the weights."""
    rates: list[Floats]
    """By variable and value. A point is in the Hessian's sample at the greatest of its rates."""
    boxes: Boxes | None = None
    """Given if this trial may be the last. Their last axis is the log-odds."""

    def sums(
        self, values: pl.DataFrame, outcome: Floats, weight: Floats, clusters: Words | None
    ) -> tuple[RowSums, Placed]:
        """Add up some rows. `clusters` has the hash of each one's cluster, if it is known."""
        basis, positions = self.basis, self.basis.locate(values)
        is_unseen = np.isnan(positions).any(axis=0)
        positions[:, is_unseen] = 0
        weight = np.where(is_unseen, 0, weight * self.scale)
        clusters = clusters if self.boxes else None
        bucket, n_buckets = _buckets(clusters, len(weight), _LOAD_BUCKETS)
        index, chance = np.empty((2, len(weight)))
        gradient, loads = np.zeros(basis.n_columns), np.zeros((n_buckets, basis.n_columns))
        for rows, columns in basis.slices(positions):
            index[rows] = columns.times(self.coefficients)
            chance[rows] = p = scipy.special.expit(index[rows])
            gradient += columns.total(weight[rows] * (outcome[rows] - p))
            columns.add_to(loads, weight[rows] * p * (1 - p), bucket[rows])
        placed = Placed(positions, weight, outcome - chance)
        information = weight * chance * (1 - chance)
        if not self.boxes:
            (hessian,) = self._products(positions, information)
            return RowSums(gradient, hessian, loads), placed
        hessian, independent = self._products(positions, information, weight * information)
        bucket, n_buckets = _buckets(clusters, len(weight), _BUCKETS)
        ranges, levels = np.full((len(positions), 2), np.nan), []
        for j, variable in enumerate(basis.variables):
            if variable.is_number:
                numbers = values.get_column(variable.name).cast(pl.Float64).filter(weight > 0)
                ranges[j] = numbers.min(), numbers.max()
            levels.append(np.zeros(0))
            if variable.has_levels:
                code, size = nearest(positions[j]), len(variable.values)
                table = _table(code, size, bucket, n_buckets, weight)
                levels[j] = np.column_stack([table, np.bincount(code, weight**2, size)])
        box, size = self.boxes.find(np.vstack([positions, index])), self.boxes.n_boxes
        score = weight * placed.residual
        by_box = weight, weight * chance, score**2, information**2, weight * information
        boxes = np.array([np.bincount(box, each, size) for each in by_box], float)
        tables = np.array([_table(box, size, bucket, n_buckets, v) for v in (score, information)])
        return RowSums(
            gradient,
            hessian,
            loads,
            independent,
            ranges,
            levels,
            boxes,
            tables,
            Calibration.sums(index, score, information, weight * information),
        ), placed

    def sampled(self, positions: Floats) -> tuple[Ints, Floats, Words]:
        """Choose rows by a hash of their points. Return them, their rates and their hashes."""
        rate = np.max(
            [r[p.astype(int)] for r, p in zip(self.rates, positions, strict=True)], axis=0
        )
        hashes = hash_rows([pl.Series((p * 2**20).round().astype(np.int64)) for p in positions])
        rows = np.flatnonzero(hashes <= rate * 2.0**64)
        return rows, rate[rows], hashes[rows]

    def _products(self, positions: Floats, *weights: Floats) -> Floats:
        """Estimate the lower triangle of Σ weight·zz′, for each kind of weight."""
        rows, rate, hashes = self.sampled(positions)
        expanded = {str(k): weight[rows] / rate for k, weight in enumerate(weights)}
        points = pl.DataFrame({"hash": hashes, "row": rows, **expanded})
        points = points.group_by("hash", maintain_order=True).agg(
            pl.first("row"), pl.sum(*expanded)
        )
        totals = points.select(list(expanded)).to_numpy().T
        products = np.zeros((len(weights), self.basis.n_columns, self.basis.n_columns))
        for some, columns in self.basis.slices(positions[:, points["row"].to_numpy()]):
            for each, total in zip(products, totals, strict=True):
                columns.add_products(each, total[some])
        return products


def _buckets(clusters: Words | None, n_rows: int, count: int) -> tuple[Ints, int]:
    if clusters is None:
        return np.zeros(n_rows, int), 1
    return (clusters & np.uint64(count - 1)).astype(int), count


def _table(row: Ints, n_rows: int, column: Ints, n_columns: int, values: Floats) -> Floats:
    sums = np.bincount(row * n_columns + column, values, n_rows * n_columns)
    return np.asarray(sums, float).reshape(n_rows, n_columns)
