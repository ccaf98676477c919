"""The columns of the flexible fit.

Each variable has a short table of features: a row for each of its levels, or for each of its
knots, between which the features are linear. Every column is the product of three features, with
feature 0 the constant 1. A category with many levels has a sparse indicator for each instead, and
so has each knot of a strong number, for the detail that its cosines are too smooth to follow.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl
import scipy

from bigms.method import flexible_loops as loops
from bigms.runtime.arrays import Bools, Floats, Ints

_TAIL_RANKS = [0, 0.002, 0.01, 0.99, 0.998, 1]
_LARGEST, _FEWEST_FOR_DETAIL = 1e300, 1_500
_COSINES, _PAIRED_COSINES, _DETAILED = 8, 4, 4
_MOST_DENSE_LEVELS, _MOST_PAIR_COLUMNS, _MOST_TRIPLE_COLUMNS = 20, 400, 80
# Up to this many variables, every pair has a block. Past it, only the pairs of the strongest few.
_ALL_PAIRED, _STRONGEST = 7, 4
# Rows whose columns fit the processor's cache.
_SLICE_ROWS, _TRIANGLE_STEP = 2048, 48


@dataclass(frozen=True)
class Variable:
    """One covariate's features."""

    values: pl.Series
    """A number's knots, ascending, or a category's levels, the heaviest first. It has the name."""
    is_number: bool
    features: Floats
    """Shape: values × features. A number's are its straight term, then cosines of its rank."""
    is_sparse: bool = False
    """Whether each of its values has an indicator."""

    @classmethod
    def of(
        cls, values: pl.Series, weight: Floats, ones: Floats, is_category: bool, n_gaps: int
    ) -> "Variable":
        """Choose the levels, or knots at `n_gaps` equal steps of rank, from weighted points."""
        is_number = values.dtype.is_numeric() and not is_category
        kind: type[pl.DataType] = pl.Float64 if values.dtype.is_numeric() else pl.String
        kind = pl.Int64 if values.dtype.is_integer() and not is_number else kind
        values = values.cast(kind).clip(-_LARGEST, _LARGEST) if is_number else values.cast(kind)
        points = pl.DataFrame({"value": values, "weight": weight, "ones": ones})
        # Rounding keeps ties tied, in whatever order the weights were added.
        shares = (pl.col("weight", "ones").sum() / weight.sum()).round(12)
        distinct = points.group_by("value").agg(shares)
        if is_number:
            distinct = distinct.sort("value")
            knots, features = _curves(
                distinct["value"].to_numpy(), distinct["weight"].to_numpy(), n_gaps
            )
            return cls(pl.Series(values.name, knots), True, features)
        distinct = distinct.sort("weight", "ones", "value", descending=True)
        features, is_sparse = np.zeros((len(distinct), 0)), len(distinct) > _MOST_DENSE_LEVELS
        if len(distinct) > 1 and not is_sparse:
            contrasts = scipy.linalg.helmert(len(distinct)).T
            features = _standardised(contrasts, distinct["weight"].to_numpy())
        return cls(distinct["value"].alias(values.name), False, features, is_sparse)

    @property
    def name(self) -> str:
        """The covariate's name."""
        return self.values.name

    @property
    def has_levels(self) -> bool:
        """Whether it is a category, or a number that serves as a flag."""
        return not self.is_number or len(self.values) <= 2

    def locate(self, given: pl.Series) -> Floats:
        """Find each value's row in `features`, with a fraction between knots; NaN if none."""
        if self.is_number:
            numbers = given.cast(pl.Float64).to_numpy()
            if len(knots := self.values.to_numpy()) > 2:
                loops.interpolate(numbers, knots, positions := np.empty(len(numbers)))
                return positions
            # A flag needs no search.
            return np.asarray((numbers.clip(knots[0], knots[-1]) - knots[0]) / (np.ptp(knots) or 1))
        levels = self.values
        if levels.dtype == pl.String:
            codes = given.cast(pl.String).cast(pl.Enum(levels), strict=False).to_physical()
            return codes.cast(pl.Float64).to_numpy()
        shared = pl.Int64 if given.dtype.is_integer() and levels.dtype == pl.Int64 else pl.Float64
        places = np.arange(len(levels), dtype=float)
        found = given.cast(shared).replace_strict(levels.cast(shared), places, default=None)
        return found.cast(pl.Float64).to_numpy()


def _curves(values: Floats, share: Floats, n_gaps: int) -> tuple[Floats, Floats]:
    """The knots and features of a number, from its distinct values and their shares."""
    below = np.cumsum(share) / share.sum()

    def at_ranks(ranks: Floats) -> Ints:
        return np.searchsorted(below, ranks - 1e-7).clip(max=len(values) - 1)

    kept, wanted = np.arange(len(values)), np.r_[_TAIL_RANKS, np.arange(1, n_gaps) / n_gaps]
    if len(values) > len(wanted):
        # A heavy value, such as no income, may differ from its neighbours, so they are knots too.
        heavy = np.flatnonzero(share > 1 / 16)
        kept = np.unique(np.r_[at_ranks(wanted), heavy - 1, heavy + 1].clip(0, kept[-1]))
    knots = values[kept]
    if len(knots) == 1:
        return knots, np.zeros((1, 0))
    position = np.interp(values, knots, np.arange(len(knots)))
    mass = np.bincount(nearest(position), share, len(knots)).astype(float)
    # The straight term stops at a fence, so that no outlier has leverage.
    low, high = values[at_ranks(np.array([0.01, 0.99]))]
    straight = knots.clip(2 * low - high, 2 * high - low) if low < high else np.arange(len(knots))
    features = [_standardised((straight[:, None] - straight[0]) / np.ptp(straight), mass)]
    if len(knots) > 2:
        k = np.arange(1, min(_COSINES, len(knots) - 1) + 1)
        ranks = (below - share / 2)[kept]
        features.append(_standardised(np.cos(np.pi * ranks[:, None] * k) / k**1.5, mass))
    return knots, np.hstack(features)


def _standardised(features: Floats, share: Floats) -> Floats:
    """Centre features, and give them a mean square of one in all."""
    centred = features - np.average(features, axis=0, weights=share)
    return np.asarray(centred / np.sqrt(np.average(np.square(centred).sum(1), weights=share)))


class Block(NamedTuple):
    """Some columns that share one prior variance."""

    kind: str
    """`intercept`, `straight`, `bend`, `pair`, `triple`, `detail` or `levels`."""
    size: int
    n_pairs: int = 1


@dataclass(frozen=True)
class Basis:
    """The columns of a fit: the products of features, and then the sparse indicators.

    Its methods take positions as `locate` gives them.
    """

    variables: list[Variable]
    factors: Ints
    """The three features of each product. They are numbered from 1, through the variables."""

    @cached_property
    def sparse_starts(self) -> dict[int, int]:
        """The first column of each sparse variable, by its number."""
        sizes = {j: len(v.values) for j, v in enumerate(self.variables) if v.is_sparse}
        starts = itertools.accumulate(sizes.values(), initial=len(self.factors))
        return dict(zip(sizes, starts, strict=False))

    @property
    def n_columns(self) -> int:
        """The number of columns of Z, dense and sparse."""
        return len(self.factors) + sum(len(v.values) for v in self.variables if v.is_sparse)

    @cached_property
    def dense(self) -> "Basis":
        """This basis without its sparse columns."""
        return Basis([replace(v, is_sparse=False) for v in self.variables], self.factors)

    def locate(self, values: pl.DataFrame) -> tuple[Floats, Bools]:
        """Find the rows' positions (variables × rows), and mark the unseen rows, which get 0."""
        positions = np.array([v.locate(values.get_column(v.name)) for v in self.variables])
        is_unseen = np.isnan(positions.sum(axis=0))
        positions[:, is_unseen] = 0
        return positions, is_unseen

    @cached_property
    def layout(self) -> tuple[Floats, Ints, Ints, Ints]:
        """The basis as the compiled loops take it."""
        widths = [variable.features.shape[1] for variable in self.variables]
        rows = np.cumsum([0, *(len(variable.values) for variable in self.variables)])
        table = np.zeros((rows[-1], 2, max(widths)))
        for variable, start, width in zip(self.variables, rows, widths, strict=False):
            part = table[start : start + len(variable.values), :, :width]
            part[:, 0], part[:-1, 1] = variable.features, np.diff(variable.features, axis=0)
        return table, rows, np.cumsum([1, *widths]), self.factors.T.astype(np.uint32)

    def slices(self, positions: Floats) -> Iterator[tuple[slice, "Columns"]]:
        """Yield the columns of a few rows at a time."""
        for start in range(0, positions.shape[1], _SLICE_ROWS):
            rows = slice(start, start + _SLICE_ROWS)
            yield rows, self.columns(positions[:, rows])

    def columns(self, positions: Floats) -> "Columns":
        """Build the matrix Z of some rows."""
        dense = np.empty((positions.shape[1], len(self.factors)))
        loops.multiply(dense, positions, np.ones(self.layout[2][-1]), *self.layout)
        levels = [nearest(positions[j]) + start for j, start in self.sparse_starts.items()]
        return Columns(dense, levels, self.n_columns)

    def times(self, positions: Floats, coefficients: Floats) -> Floats:
        """Compute Z·β, for one vector of coefficients or a matrix of them."""
        product = np.empty((positions.shape[1], *coefficients.shape[1:]))
        for rows, columns in self.slices(positions):
            product[rows] = columns.times(coefficients)
        return product

    def totals(self, positions: Floats, values: Floats, unit: Ints, n_units: int) -> Floats:
        """Compute Σ value·z over the rows of each unit. Shape: units × columns."""
        totals = np.zeros((n_units, self.n_columns))
        for rows, columns in self.slices(positions):
            columns.add_to(totals, values[rows], unit[rows])
        return totals


def nearest(position: Floats) -> Ints:
    """Round a position to its level or knot. Halfway is the upper one, whatever the rounding."""
    return (position + (0.5 + 1e-9)).astype(int)


class Columns(NamedTuple):
    """The matrix Z of some rows."""

    dense: Floats
    levels: list[Ints]
    """For each sparse variable, the column in which each row has its 1."""
    n_columns: int

    def times(self, coefficients: Floats) -> Floats:
        """Compute Z·β."""
        product = self.dense @ coefficients[: self.dense.shape[1]]
        for level in self.levels:
            product += coefficients[level]
        return product

    def total(self, values: Floats) -> Floats:
        """Compute Σ value·z over the rows."""
        total = np.zeros(self.n_columns)
        total[: self.dense.shape[1]] = values @ self.dense
        for level in self.levels:
            total += np.bincount(level, values, self.n_columns)
        return total

    def add_to(self, totals: Floats, values: Floats, unit: Ints) -> None:
        """Add each row's value·z to its unit's row of `totals`."""
        if len(totals) == 1:
            totals[0] += self.total(values)
            return
        is_kept = np.bincount(unit) > 0
        kept, place = np.flatnonzero(is_kept), (np.cumsum(is_kept) - 1)[unit]
        adder = scipy.sparse.csc_array(
            (values, place, np.arange(len(unit) + 1)), (len(kept), len(unit))
        )
        totals[kept, : self.dense.shape[1]] += adder @ self.dense
        for level in self.levels:
            np.add.at(totals.reshape(-1), unit * self.n_columns + level, values)

    def add_products(self, products: Floats, weight: Floats) -> None:
        """Add Σ weight·zz′ to the lower triangle of `products`; see `symmetric`."""
        width, scaled = self.dense.shape[1], self.dense * np.sqrt(weight)[:, None]
        products[:width, :width] += scaled.T @ scaled
        for level in self.levels:
            self.add_to(products, weight, level)

    def variances(self, covariance: Floats) -> Floats:
        """Compute z′Vz for each row."""
        width = self.dense.shape[1]
        # By symmetry the lower triangle is enough, which halves the work.
        lower = 2 * np.tril(covariance[:width, :width], -1) + np.diag(covariance.diagonal()[:width])
        half = np.empty_like(self.dense)
        for start in range(0, width, _TRIANGLE_STEP):
            some = slice(start, start + _TRIANGLE_STEP)
            np.matmul(self.dense[:, start:], lower[start:, some], out=half[:, some])
        levels, variance = np.array(self.levels or np.zeros((0, 0)), int), np.empty(len(half))
        loops.finish_variances(half, self.dense, levels, covariance, variance)
        return variance


def symmetric(products: Floats) -> Floats:
    """Build the symmetric matrix with this lower triangle."""
    return np.where(np.tri(len(products), dtype=bool), products, products.T)


def choose_columns(
    variables: list[Variable], strongest: Sequence[int], n_rows: float
) -> tuple[Basis, list[Block]]:
    """Lay out the main effects and the pairs. `strongest` has the variables' numbers, in order."""
    factors: list[tuple[int, ...]] = [(0, 0, 0)]
    blocks = [Block("intercept", 1)]

    def add(kind: str, products: Sequence[tuple[int, ...]], n_pairs: int = 1) -> None:
        factors.extend((*product, 0, 0)[:3] for product in products)
        blocks.extend([Block(kind, len(products), n_pairs)] * bool(products))

    # The features that a variable brings to a block of its own, and to the block that pairs share.
    curved, plain, start = [], [], 1
    for variable in variables:
        features = range(start, start := start + variable.features.shape[1])
        straight, bends = (features[:1], features[1:]) if variable.is_number else (features, ())
        add("straight", [(k,) for k in straight])
        add("bend", [(k,) for k in bends])
        curved.append(bends[:_PAIRED_COSINES] or straight)
        plain.append(bends[:1] or straight)
    paired = [j for j in strongest if plain[j]]
    n_curved = len(paired) if len(paired) <= _ALL_PAIRED else _STRONGEST
    # A small group gets fewer columns, or thousands of groups would not fit in memory.
    is_large = n_rows >= _FEWEST_FOR_DETAIL
    room, shared = min(_MOST_PAIR_COLUMNS, n_rows / 2), list[list[tuple[int, int]]]()
    for place, second in enumerate(paired):
        sides = curved if place < n_curved else plain
        for first in paired[:place]:
            products = list(itertools.product(sides[first], sides[second]))
            if len(products) > room:
                continue
            room -= len(products)
            if place < n_curved:
                add("pair", products)
            else:
                shared.append(products)
    add("pair", list(itertools.chain(*shared)), len(shared))
    room = _MOST_TRIPLE_COLUMNS * is_large
    for triple in sorted(itertools.combinations(range(n_curved), 3), key=max):
        triples = list(itertools.product(*(plain[paired[place]] for place in triple)))
        if len(triples) <= room:
            room -= len(triples)
            add("triple", triples)
    detailed = [
        j for j in paired if variables[j].is_number and len(variables[j].values) > _COSINES + 1
    ]
    variables = [
        replace(v, is_sparse=True) if j in detailed[: _DETAILED * is_large] else v
        for j, v in enumerate(variables)
    ]
    blocks += [
        Block("detail" if v.is_number else "levels", len(v.values))
        for v in variables
        if v.is_sparse
    ]
    return Basis(variables, np.array(factors)), blocks
