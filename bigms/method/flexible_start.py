"""Starts a flexible fit in memory: its columns, priors and first fit, from a sample of points.

Weights are scaled to add up to Kish's effective number of rows, so that the priors weigh against
the information that the rows really have.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl
import scipy

from bigms.method.flexible_basis import Basis, Block, Variable, choose_columns, symmetric
from bigms.runtime.arrays import Floats, Ints
from bigms.runtime.errors import InputError

# The prior's standard deviation for each kind of block, before the data move it.
_FIRST_PRIORS = {
    "intercept": 4,
    "straight": 0.5,
    "bend": 0.15,
    "pair": 0.15,
    "triple": 0.04,
    "detail": 0.05,
    "levels": 0.3,
}
# The first variance of a kind of interaction counts for as many coefficients.
_POOL = 3
_MOST_STEPS, MOST_LEVELS = 60, 4_000


class Sample(NamedTuple):
    """Distinct points of one group, and the size of all its rows."""

    values: pl.DataFrame
    """The variables, and no other columns."""
    categories: Collection[str]
    """The numbers among them that are codes."""
    weight: Floats
    """0 for a point that only shows a level."""
    ones: Floats
    total_weight: float
    n_effective: float
    ends: Mapping[str, Sequence[float]] = {}
    """The least and greatest value of the numbers, where the points may have missed them."""


class Points(NamedTuple):
    """Distinct points, placed in a basis."""

    positions: Floats
    weight: Floats
    ones: Floats

    def thinned(self, count: int, total: float) -> "Points":
        """Keep up to `count` points, with a given total weight."""
        kept, share = systematic(self.weight, count)
        means = self.ones[kept] / self.weight[kept]
        return Points(self.positions[:, kept], total * share, total * share * means)


@dataclass(frozen=True)
class Priors:
    """A normal prior on the coefficients, with one variance for each block."""

    blocks: list[Block]
    variances: Floats

    @classmethod
    def first(cls, blocks: list[Block]) -> "Priors":
        """Give each block the prior variance that a fit starts from."""
        return cls(blocks, np.array([_FIRST_PRIORS[b.kind] ** 2 / b.n_pairs for b in blocks]))

    @property
    def precision(self) -> Floats:
        """The inverse of each coefficient's prior variance."""
        return np.repeat(1 / self.variances, [block.size for block in self.blocks])

    def updated(self, coefficients: Floats, inverse: Floats) -> "Priors":
        """Take Fellner and Schall's step, with the first variance as one more observation."""
        first, kinds = Priors.first(self.blocks).variances, np.array([b.kind for b in self.blocks])
        starts = np.cumsum([0, *(block.size for block in self.blocks[:-1])])
        used = np.add.reduceat(1 - np.diag(inverse) * self.precision, starts)
        squares = np.add.reduceat(coefficients**2, starts)
        # Interactions learn from each other how large they are.
        for alike in (kinds == "pair", kinds == "triple"):
            first[alike] *= ((squares / first)[alike].sum() + _POOL) / (used[alike].sum() + _POOL)
        least = first * np.isin(kinds, ["intercept", "straight"])
        return Priors(self.blocks, np.maximum((squares + first) / (used + 1), least))


def lay_out(sample: Sample) -> tuple[Basis, list[Block], list[int], Points]:
    """Choose the columns, rank the variables by strength, and place the points.

    No order depends on how the job was written, or on the names of the levels.
    """
    variables = [_variable(sample, name) for name in sorted(sample.values.columns)]
    if sum(len(v.values) for v in variables if v.is_sparse) > MOST_LEVELS:
        widest = max(variables, key=lambda variable: len(variable.values))
        raise InputError(
            f"model.index treats {widest.name!r} as {len(widest.values):,} categories, and a "
            f"flexible fit takes up to {MOST_LEVELS:,} levels in all.",
            "Group the levels with data.derive.",
        )
    keys = {str(j): v.locate(sample.values.get_column(v.name)) for j, v in enumerate(variables)}
    frame = pl.DataFrame(keys | {"weight": sample.weight, "ones": sample.ones})
    frame = frame.filter(pl.col("weight") > 0).group_by(list(keys)).sum().sort(list(keys))
    positions = np.ascontiguousarray(frame[list(keys)].to_numpy().T)
    points = Points(positions, *frame["weight", "ones"].to_numpy().T)
    strengths = [
        _strength(position.astype(int) // (1 + v.is_number * len(v.values) // 10), points)
        for v, position in zip(variables, positions, strict=True)
    ]
    strongest = np.argsort(-np.round(strengths, 10), kind="stable").tolist()
    return *choose_columns(variables, strongest, sample.n_effective), strongest, points


def _variable(sample: Sample, name: str) -> Variable:
    values, is_category = sample.values.get_column(name), name in sample.categories
    if ends := [] if is_category else sample.ends.get(name, []):
        values = values.cast(pl.Float64).append(pl.Series(ends))
    weight, ones = (np.pad(each, (0, len(ends))) for each in (sample.weight, sample.ones))
    weight[weight == 0] = weight[weight > 0].min()
    return Variable.of(values, weight, ones, is_category, 32 if sample.n_effective < 20_000 else 64)


def _strength(code: Ints, points: Points) -> float:
    """The variance of the outcome's mean between a variable's values."""
    weight, ones = (np.bincount(code, each) for each in (points.weight, points.ones))
    means = ones[weight > 0] / weight[weight > 0]
    return float(np.average((means - ones.sum() / weight.sum()) ** 2, weights=weight[weight > 0]))


def systematic(weight: Floats, count: int) -> tuple[Ints, Floats]:
    """Choose up to `count` points in proportion to their weight, and give the share of each."""
    if len(weight) <= count:
        return np.arange(len(weight)), weight / weight.sum()
    # An irrational start puts no step exactly between two points.
    steps = (np.arange(count) + 0.5**0.5) / count
    chosen = np.searchsorted(np.cumsum(weight) / weight.sum(), steps)
    kept, times = np.unique(chosen, return_counts=True)
    return kept, times / count


def penalised_inverse(hessian: Floats, precision: Floats) -> Floats:
    """Invert a Hessian with a prior's precision added to its diagonal."""
    penalised = hessian + np.diag(precision)
    factor = scipy.linalg.cholesky(penalised.T, overwrite_a=True, check_finite=False)
    # A factor that exists has a positive diagonal, so this cannot fail.
    return symmetric(scipy.linalg.lapack.dpotri(factor, overwrite_c=True)[0].T)


def newton_step(
    coefficients: Floats, gradient: Floats, hessian: Floats, priors: Priors, updates: int
) -> tuple[Floats, Floats, Priors]:
    """Give the move, the penalised Hessian's inverse, and the priors after some updates."""
    while True:
        inverse = penalised_inverse(hessian, priors.precision)
        move = inverse @ (gradient - priors.precision * coefficients)
        if not updates:
            return move, inverse, priors
        priors, updates = priors.updated(coefficients + move, inverse), updates - 1


def fit_points(basis: Basis, points: Points, priors: Priors, updates: int) -> tuple[Floats, Priors]:
    """Maximise the penalised likelihood of some points, and update the priors on the way."""
    slices, weight, ones = list(basis.slices(points.positions)), points.weight, points.ones
    coefficients = np.zeros(basis.n_columns)
    coefficients[0] = scipy.special.logit((ones.sum() + 0.5) / (weight.sum() + 1))
    index, drift = np.full(len(weight), coefficients[0]), np.inf
    inverse = hessian = np.zeros(0)

    def loss(share: float) -> float:
        moved = index + share * change
        penalty = priors.precision @ (coefficients + share * move) ** 2 / 2
        return float(weight @ np.logaddexp(0, moved) - ones @ moved + penalty)

    for step in range(_MOST_STEPS):
        chance = scipy.special.expit(index)
        residual, information = ones - weight * chance, weight * chance * (1 - chance)
        gradient = np.sum([columns.total(residual[rows]) for rows, columns in slices], axis=0)
        # The Hessian and its inverse are the costly part, and serve until the index has moved.
        if is_stale := drift > 0.3:
            products, drift = np.zeros((basis.n_columns, basis.n_columns)), 0.0
            for rows, columns in slices:
                columns.add_products(products, information[rows])
            hessian = symmetric(products)
        if (now := min(updates, 3) if step >= 2 else 0) or is_stale:
            _, inverse, priors = newton_step(coefficients, gradient, hessian, priors, now)
        move = inverse @ (gradient - priors.precision * coefficients)
        change = np.concatenate([columns.times(move) for _, columns in slices])
        share, updates, before = 1.0, updates - now, loss(0)
        while loss(share) > before + 1e-9 * abs(before) and share > 1e-3:
            share /= 2
        coefficients, index = coefficients + share * move, index + share * change
        distance = share * np.sqrt(weight @ change**2 / weight.sum())
        drift += distance
        if distance < 3e-3 and not updates:
            break
    return coefficients, priors
