"""One end of one target's bounds, with the constraints that hold it there."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bigms.arrays import Floats, Ints
from bigms.solve.constraints import ZERO_TOLERANCE, Constraints
from bigms.solve.highs import Program

LOWER, UPPER = 1, -1
# The rows and the cost have length 1, so a multiplier this small is rounding error.
_NO_MULTIPLIER = 1e-12


class Limit(NamedTuple):
    """A bound on a single coefficient."""

    term: int
    is_lower: bool
    value: float
    is_box: bool
    """Whether it comes from model.box or model.bounds, and not from an interval variable."""


@dataclass(frozen=True)
class End:
    value: float
    cells: Ints
    limits: list[Limit]
    """With the cells, enough to give this end. Both are empty if it is infinite."""


@dataclass(frozen=True)
class EndFinder:
    constraints: Constraints
    epsilon: float
    target: Floats

    def find(self, signs: Ints, side: int) -> End:
        """The end on the side LOWER or UPPER. The signs must fit."""
        constraints = self.constraints
        cells, matrix, rhs = constraints.system(signs)
        rhs[: len(cells)] += self.epsilon / constraints.sizes[0]
        first, cost = constraints.scale * self.target[0], self.target[1:] * constraints.units
        if not cost.any():
            return End(float(first) + 0.0, cells[:0], [])
        norms = np.linalg.norm(matrix, axis=1)
        rows = np.flatnonzero(norms)
        if not len(rows):
            return End(-side * np.inf, cells[:0], [])
        program = Program(matrix[rows] / norms[rows, None], rhs[rows] / norms[rows])
        if (point := program.minimize(side * cost)) is None:
            return End(-side * np.inf, cells[:0], [])
        parts = np.append(cost * point, first)
        is_zero = abs(parts.sum()) <= ZERO_TOLERANCE * np.abs(parts).sum()
        rows = rows[program.multipliers() > _NO_MULTIPLIER]
        return End(
            0.0 if is_zero else float(parts.sum()),
            np.sort(cells[rows[rows < len(cells)]]),
            [self._limit(matrix[row], rhs[row]) for row in rows[rows >= len(cells)]],
        )

    def find_sparing_box(self, signs: Ints, side: int) -> End:
        """The same, but it names the box only if the end would move without it."""
        end = self.find(signs, side)
        if any(limit.is_box for limit in end.limits):
            free = replace(self, constraints=self.constraints.unbounded()).find(signs, side)
            if np.isclose(free.value, end.value, rtol=1e-7, atol=0):
                return free
        return end

    def _limit(self, row: Floats, rhs: float) -> Limit:
        constraints, free = self.constraints, int(np.abs(row).argmax())
        value = float(rhs * row[free] * constraints.units[free]) + 0.0
        is_assumed = value == 0 and constraints.directions[free] == row[free]
        return Limit(free + 1, bool(row[free] > 0), value, not is_assumed)
