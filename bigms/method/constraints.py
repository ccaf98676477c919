"""The constraints that signed cells put on the coefficients, and whether they can all hold."""

import bisect
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bigms.method.memo import remembered
from bigms.method.programs import Program
from bigms.runtime.arrays import Bools, Floats, Ints
from bigms.runtime.errors import BigmsError

ZERO_TOLERANCE = 1e-9
# Beside a regressor's greatest value, HiGHS cannot tell this share of it from zero.
NEGLIGIBLE = 1e-12


@dataclass(frozen=True)
class Polytope:
    """The coefficients that fit: `conversion * u`, for each u with matrix·u ≥ rhs. Never empty."""

    matrix: Floats
    rhs: Floats
    sizes: Floats
    scale: int
    floors: Floats
    """For each regressor, the size up to which the cells' values were taken for zero."""

    @property
    def conversion(self) -> Floats:
        """The factors that turn u into the free coefficients, in the user's units."""
        return np.asarray(self.sizes[0] / self.sizes[1:])


@dataclass(frozen=True)
class Margin:
    """The largest ε that a set of signs allows."""

    value: float
    rounding: float
    support: Ints
    """Cells that alone allow no more."""
    point: Floats | None = None
    """A u that reaches it; None if it is infinite."""

    def allows(self, epsilon: float, strict: bool) -> bool:
        """Whether the signs fit at this ε. If `strict`, the margin must also be above 0."""
        return epsilon <= self.value + self.rounding and (self.value > 0 or not strict)


@dataclass(frozen=True)
class Constraints:
    """What each cell would require of the coefficients if it had a sign, and the user's bounds.

    Regressors are held in units that make their typical size 1, so that dollars solve like years.

    The arrays over cells have a layer for sign −1 and, last, one for sign 1. They are the same
    layer unless a variable is an interval. An infinite end constrains nothing.
    """

    first: Floats
    free: Floats
    profile: Ints
    """Cells with the same number differ only in the first regressor."""
    sizes: Floats
    scale: int
    lower: Floats
    upper: Floats
    directions: Floats
    """The signs assumed for the free coefficients of interval variables; 0 for the others."""
    floors: Floats

    @classmethod
    def of(
        cls,
        regressors: Floats,
        scale: int,
        lower: Floats,
        upper: Floats,
        directions: Floats | None = None,
    ) -> "Constraints":
        """Scale the cells' regressors for the linear programs.

        `regressors` is cells × terms, or layers × cells × terms where intervals give a cell two
        ends.
        """
        layers = regressors if regressors.ndim == 3 else regressors[None]
        is_finite = np.isfinite(layers)
        magnitudes = np.abs(np.where(is_finite, layers, 0))
        is_noise = is_finite & (magnitudes < NEGLIGIBLE * magnitudes.max(axis=(0, 1), initial=0))
        layers = np.where(is_noise, 0.0, layers)
        floors = (magnitudes * is_noise).max(axis=(0, 1), initial=0)
        sizes = np.array([_typical_size(column) for column in layers.T])
        scaled = layers / sizes
        rest = np.concatenate(scaled)[:, 1:]
        profile = np.unique(rest, axis=0, return_inverse=True)[1].reshape(layers.shape[:2])
        directions = np.zeros_like(lower) if directions is None else directions
        return cls(
            scaled[..., 0], scaled[..., 1:], profile, sizes, scale, lower, upper, directions, floors
        )

    @property
    def regressors(self) -> Floats:
        """The cells' regressors in the user's units, by layer and cell."""
        return np.asarray(np.dstack([self.first, self.free]) * self.sizes)

    @property
    def has_bounds(self) -> bool:
        """Whether the user bounds any coefficient."""
        return not np.array_equal(self._limits, self.unbounded()._limits)

    def unbounded(self) -> "Constraints":
        """Return the constraints without the user's bounds."""
        ends = np.full_like(self.lower, np.inf)
        return replace(self, lower=-ends, upper=ends)

    def reversed(self) -> "Constraints":
        """Return the constraints with the opposite sign on the first coefficient."""
        return replace(self, scale=-self.scale, first=self.first[::-1])

    def flipped(self, term: int) -> "Constraints":
        """Reverse a free interval variable's direction, and drop the bounds on it."""
        layers, is_term = self.regressors, np.arange(1, len(self.sizes)) == term
        layers[..., term] = layers[::-1, :, term]
        lower, upper = np.where(is_term, -np.inf, self.lower), np.where(is_term, np.inf, self.upper)
        directions = np.where(is_term, -self.directions, self.directions)
        return Constraints.of(layers, self.scale, lower, upper, directions)

    def require_met(self, signs: Ints, margin: Margin, epsilon: float) -> None:
        """Check the solver: in the user's units, its coefficients must give every cell its sign."""
        cells = self.cell_rows(signs)[0]
        if not len(cells):
            return
        point = margin.point
        if point is None:
            found = self.polytope(signs, epsilon)
            point = Program(found.matrix, found.rhs).minimize(np.zeros(len(self.conversion)))
            assert point is not None
        coefficients = np.append(self.scale, point * self.conversion)
        parts = self.regressors[self._layer(signs[cells]), cells] * coefficients
        slack = 1e-6 * (np.abs(parts).sum(axis=1) + self.sizes[0])
        if not (signs[cells] * parts.sum(axis=1) >= epsilon - slack).all():
            raise BigmsError(
                "The solver's coefficients do not give the cells their signs.",
                "Terms on very different scales can cause this: rescale or centre them.",
            )

    def margin(self, signs: Ints) -> Margin:
        """Find the largest ε for which some b has sign·x′b ≥ ε in every signed cell."""
        cells, matrix, rhs = self.system(signs)
        if not len(cells) or not (found := _widest(matrix, rhs, np.arange(len(rhs)) < len(cells))):
            return Margin(np.inf, 0.0, cells[:0])
        value, rounding, binds, point = found
        support, size = cells[binds[: len(cells)]], float(self.sizes[0])
        return Margin(float(value) * size, float(rounding) * size, support, point)

    def polytope(self, signs: Ints, epsilon: float) -> Polytope:
        """Build {b: sign·x′b ≥ ε in every signed cell}. ε must be at most the signs' margin."""
        cells, matrix, rhs = self.system(signs)
        rhs[: len(cells)] += epsilon / self.sizes[0]
        norms = np.linalg.norm(matrix, axis=1)
        binds = norms > 0
        matrix, rhs = matrix[binds] / norms[binds, None], rhs[binds] / norms[binds]
        return Polytope(matrix, rhs, self.sizes, self.scale, self.floors)

    @property
    def conversion(self) -> Floats:
        """The factors that turn a program's solution into coefficients in the user's units."""
        return np.asarray(self.sizes[0] / self.sizes[1:])

    def cell_rows(self, signs: Ints) -> tuple[Ints, Ints, Floats]:
        """Return the cells that constrain, with their families and right-hand sides at ε = 0.

        In a family, a cell with a greater right-hand side implies those with a lesser one.
        """
        cells = np.flatnonzero(signs)
        at = self._layer(signs[cells]), cells
        if len(self.first) > 1:
            cells = cells[np.isfinite(self.first[at]) & np.isfinite(self.free[at]).all(axis=1)]
            at = self._layer(signs[cells]), cells
        family = 2 * self.profile[at] + (signs[cells] > 0)
        return cells, family, -self.scale * signs[cells] * self.first[at]

    def left_sides(self, signs: Ints, cells: Ints) -> Floats:
        """Give sign·x for these cells, without the first term. Shape: cells × free terms."""
        return np.asarray(signs[cells, None] * self.free[self._layer(signs[cells]), cells])

    def system(self, signs: Ints) -> tuple[Ints, Floats, Floats]:
        """Return the cells that matter, and the matrix and rhs of matrix·u ≥ rhs at ε = 0.

        There is a row for each of those cells, and then for each bound.
        """
        cells, family, rhs = self.cell_rows(signs)
        order = np.lexsort((-rhs, family))
        is_first, family = np.ones(len(order), bool), family[order]
        is_first[1:] = family[1:] != family[:-1]
        tightest = order[is_first]
        cells = cells[tightest]
        box, limits = self._bound_rows
        matrix = np.concatenate([self.left_sides(signs, cells), box])
        return cells, matrix, np.concatenate([rhs[tightest], limits])

    @cached_property
    def _bound_rows(self) -> tuple[Floats, Floats]:
        identity, (lower, upper) = np.eye(len(self.conversion)), self._limits
        rhs = np.concatenate([lower / self.conversion, -upper / self.conversion])
        return np.vstack([identity, -identity])[rhs > -np.inf], rhs[rhs > -np.inf]

    def _layer(self, signs: Ints) -> Ints | int:
        return (signs > 0) * 1 if len(self.first) > 1 else 0

    @property
    def _limits(self) -> tuple[Floats, Floats]:
        return (
            np.where(self.directions > 0, np.maximum(self.lower, 0), self.lower),
            np.where(self.directions < 0, np.minimum(self.upper, 0), self.upper),
        )


@remembered
def _widest(
    matrix: Floats, rhs: Floats, in_cell: Floats
) -> tuple[float, float, Bools, Floats] | None:
    """The largest ε, its rounding error, the rows that limit it, and a point that reaches it."""
    program = Program(np.column_stack([matrix, -1.0 * in_cell]), rhs)
    point = program.minimize(np.append(np.zeros(matrix.shape[1]), -1.0))
    if point is None:
        return None
    shares = program.multipliers()
    rounding = float(ZERO_TOLERANCE * shares @ (np.abs(matrix) @ np.abs(point[:-1]) + np.abs(rhs)))
    return point[-1] if abs(point[-1]) > rounding else 0.0, rounding, shares > 0, point[:-1]


def _typical_size(values: Floats) -> float:
    """A power of two, so that dividing by it rounds nothing."""
    sizes = np.abs(values[(values != 0) & np.isfinite(values)])
    return float(2 ** np.round(np.log2(np.median(sizes)))) if len(sizes) else 1.0


def fitting_polytopes(
    variants: Sequence[Constraints], signs: Ints, epsilon: float, strict: bool
) -> tuple[dict[int, Polytope], float]:
    """Find the polytope of each variant that the signs fit, and the largest ε that any allows."""
    polytopes, margins = {}, [variant.margin(signs) for variant in variants]
    for number, (variant, margin) in enumerate(zip(variants, margins, strict=True)):
        if margin.allows(epsilon, strict):
            variant.require_met(signs, margin, min(epsilon, margin.value))
            polytopes[number] = variant.polytope(signs, min(epsilon, margin.value))
    return polytopes, max(margin.value for margin in margins)


def conflicting_cells(constraints: Constraints, signs: Ints, epsilon: float, strict: bool) -> Bools:
    """Find cells whose signs cannot all hold, although any one fewer can.

    The signs must not fit.
    """

    def fit(chosen: Bools) -> bool:
        return constraints.margin(signs * chosen).allows(epsilon, strict)

    chosen = np.zeros(len(signs), bool)
    chosen[constraints.margin(signs).support] = True
    if fit(chosen):
        chosen = signs != 0
    for cell in np.flatnonzero(chosen):
        chosen[cell] = False
        chosen[cell] = fit(chosen)
    return chosen


def log_p_value(
    variants: Sequence[Constraints], sides: Ints, log_alphas: Floats, epsilon: float, strict: bool
) -> float:
    """Find the logarithm of the largest α, at most 1, at which the signs fit some variant.

    Cell j has the sign `sides[j]` once log α exceeds `log_alphas[j]`.
    """

    def fails_above(level: float) -> bool:
        signs = sides * (log_alphas <= level)
        return not any(variant.margin(signs).allows(epsilon, strict) for variant in variants)

    levels = np.unique(log_alphas[log_alphas < 0]).tolist()
    if not levels or not fails_above(levels[-1]):
        return 0.0
    return float(levels[bisect.bisect_left(levels, True, hi=len(levels) - 1, key=fails_above)])
