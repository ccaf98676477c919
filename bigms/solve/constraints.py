"""The constraints that signed cells and the user's bounds put on the coefficients."""

from dataclasses import dataclass, replace

import numpy as np

from bigms.arrays import Floats, Ints
from bigms.solve.highs import Program

ZERO_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Polytope:
    """The free coefficients are `units * u`, for every u with matrix·u ≥ rhs. It is not empty."""

    matrix: Floats
    rhs: Floats
    units: Floats
    scale: int


@dataclass(frozen=True)
class Margin:
    """The largest ε that a set of signs allows."""

    value: float
    rounding: float
    support: Ints
    """Cells that alone allow no more."""

    def allows(self, epsilon: float, strict: bool) -> bool:
        return epsilon <= self.value + self.rounding and (self.value > 0 or not strict)


@dataclass(frozen=True)
class Constraints:
    """Held in units that make each regressor's typical size 1, so that dollars solve like years."""

    first: Floats
    free: Floats
    profile: Ints
    """Cells with the same number differ only in the first regressor."""
    sizes: Floats
    scale: int
    lower: Floats
    upper: Floats

    @classmethod
    def of(cls, regressors: Floats, scale: int, lower: Floats, upper: Floats) -> "Constraints":
        sizes = np.array([_typical_size(column) for column in regressors.T])
        scaled = regressors / sizes
        _, profile = np.unique(scaled[:, 1:], axis=0, return_inverse=True)
        return cls(scaled[:, 0], scaled[:, 1:], profile, sizes, scale, lower, upper)

    @property
    def has_bounds(self) -> bool:
        return bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())

    def unbounded(self) -> "Constraints":
        ends = np.full_like(self.lower, np.inf)
        return replace(self, lower=-ends, upper=ends)

    def reversed(self) -> "Constraints":
        return replace(self, scale=-self.scale)

    def margin(self, signs: Ints) -> Margin:
        cells, matrix, rhs = self._system(signs)
        in_cell = np.arange(len(rhs)) < len(cells)
        program = Program(np.column_stack([matrix, -1.0 * in_cell]), rhs)
        cost = np.append(np.zeros(matrix.shape[1]), -1.0)
        point = program.minimize(cost) if len(cells) else None
        if point is None:
            return Margin(np.inf, 0.0, cells[:0])
        shares = program.multipliers()
        rounding = ZERO_TOLERANCE * shares @ (np.abs(matrix) @ np.abs(point[:-1]) + np.abs(rhs))
        value = point[-1] if abs(point[-1]) > rounding else 0.0
        support = cells[shares[in_cell] > 0]
        return Margin(float(value * self.sizes[0]), float(rounding * self.sizes[0]), support)

    def polytope(self, signs: Ints, epsilon: float) -> Polytope:
        """`epsilon` must be at most the signs' margin."""
        cells, matrix, rhs = self._system(signs)
        rhs[: len(cells)] += epsilon / self.sizes[0]
        norms = np.linalg.norm(matrix, axis=1)
        binds = norms > 0
        matrix, rhs = matrix[binds] / norms[binds, None], rhs[binds] / norms[binds]
        return Polytope(matrix, rhs, self._units, self.scale)

    @property
    def _units(self) -> Floats:
        return np.asarray(self.sizes[0] / self.sizes[1:])

    def _system(self, signs: Ints) -> tuple[Ints, Floats, Floats]:
        """The cells that matter, then the rows at ε = 0: one for each of them, then the bounds."""
        cells = np.flatnonzero(signs)
        rhs = -self.scale * signs[cells] * self.first[cells]
        # Of cells with one profile and one sign, the tightest implies the rest.
        family = 2 * self.profile[cells] + (signs[cells] > 0)
        order = np.lexsort((-rhs, family))
        tightest = order[np.unique(family[order], return_index=True)[1]]
        cells = cells[tightest]
        identity = np.eye(self.free.shape[1])
        matrix = np.vstack([signs[cells, None] * self.free[cells], identity, -identity])
        rhs = np.concatenate([rhs[tightest], self.lower / self._units, -self.upper / self._units])
        return cells, matrix[rhs > -np.inf], rhs[rhs > -np.inf]


def _typical_size(values: Floats) -> float:
    """A power of two, so that dividing by it rounds nothing."""
    sizes = np.abs(values[values != 0])
    return float(2 ** np.round(np.log2(np.median(sizes)))) if len(sizes) else 1.0
