"""What holds each end of a target's bounds, and which further signs would decide it."""

import bisect
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from bigms.method.bounds import index_bounds
from bigms.method.constraints import ZERO_TOLERANCE, Constraints, Polytope
from bigms.method.programs import Program
from bigms.runtime.arrays import Bools, Floats, Ints

LOWER, UPPER = 1, -1
# The rows and the cost have length 1, so a multiplier this small is rounding error.
_NO_MULTIPLIER = 1e-12
# As a share of the distance from zero to an end: far above rounding error, and far below a gap.
_NUDGE = 1e-4


class Limit(NamedTuple):
    """A bound on a single coefficient."""

    term: int
    is_lower: bool
    value: float
    is_box: bool
    """Whether it comes from model.box or model.bounds, and not from an interval variable."""


@dataclass(frozen=True)
class End:
    """One end of a target's bounds, and the constraints that hold it there."""

    value: float
    cells: Ints
    limits: list[Limit]
    """The bounds that, with the cells, give this end. Both are empty if it is infinite."""


@dataclass(frozen=True)
class EndFinder:
    """Finds the ends of one target's bounds under any signs."""

    constraints: Constraints
    epsilon: float
    target: Floats

    def find(self, signs: Ints, side: int) -> End:
        """Find the end on the side LOWER or UPPER. The signs must fit."""
        constraints = self.constraints
        cells, matrix, rhs = constraints.system(signs)
        rhs[: len(cells)] += self.epsilon / constraints.sizes[0]
        first, cost = constraints.scale * self.target[0], self.target[1:] * constraints.conversion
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
        """Find an end, and name the box only if the end would move without it."""
        end = self.find(signs, side)
        if any(limit.is_box for limit in end.limits):
            free = replace(self, constraints=self.constraints.unbounded()).find(signs, side)
            if np.isclose(free.value, end.value, rtol=1e-7, atol=0):
                return free
        return end

    def _limit(self, row: Floats, rhs: float) -> Limit:
        constraints, free = self.constraints, int(np.abs(row).argmax())
        value = float(rhs * row[free] * constraints.conversion[free]) + 0.0
        is_assumed = value == 0 and constraints.directions[free] == row[free]
        return Limit(free + 1, bool(row[free] > 0), value, not is_assumed)


class NewSign(NamedTuple):
    """A sign that an unsigned cell could take, and that would decide the target."""

    cell: int
    sign: int
    label: int
    """The one that the target would get."""


class Trend(NamedTuple):
    """What comes first as the unsigned cells take the sides of their estimates, nearest first."""

    outcome: Literal["decided", "rejected", "open"]
    signs: list[NewSign]
    """If decided, the new signs that the label rests on."""


@dataclass(frozen=True)
class OpenTarget:
    """A target whose bounds straddle zero, with the signs that leave it so."""

    finder: EndFinder
    signs: Ints
    strict: bool
    polytope: Polytope

    def single_signs(self) -> list[NewSign]:
        """List every one further sign that would fit with the others and decide the target."""
        layers, found = self.finder.constraints.regressors, []
        halves = {label: self._refuting(label) for label in (0, 1)}
        for sign, layer in ((-1, layers[0]), (1, layers[-1])):
            cells = np.flatnonzero((self.signs == 0) & np.isfinite(layer).all(axis=1))
            if not len(cells):
                continue
            rows, first, place = np.unique(
                sign * layer[cells], axis=0, return_index=True, return_inverse=True
            )
            labels = self._labels(rows, cells[first], sign, halves)[place]
            decides = labels >= 0
            pairs = zip(cells[decides].tolist(), labels[decides].tolist(), strict=True)
            found += [NewSign(cell, sign, label) for cell, label in pairs]
        return found

    def trend(self, directions: Ints, queue: Ints) -> Trend:
        """Sign the unsigned cells one by one, until the target is decided or the model rejected.

        `queue` has the unsigned cells in the order in which they take their `directions`.
        """

        def signs_after(n: int) -> Ints:
            signs = self.signs.copy()
            signs[queue[:n]] = directions[queue[:n]]
            return signs

        def is_settled(n: int) -> bool:
            return not self._fits(signs_after(n)) or self._label(signs_after(n)) is not None

        if (n := bisect.bisect_left(range(len(queue) + 1), True, key=is_settled)) > len(queue):
            return Trend("open", [])
        signs = signs_after(n)
        if not self._fits(signs) or (label := self._label(signs)) is None:
            return Trend("rejected", [])
        cells = self.finder.find(signs, LOWER if label else UPPER).cells
        new = cells[self.signs[cells] == 0].tolist()
        return Trend("decided", [NewSign(cell, int(signs[cell]), label) for cell in new])

    def _labels(
        self, rows: Floats, cells: Ints, sign: int, halves: dict[int, tuple[Polytope, Polytope]]
    ) -> Ints:
        """The label, or -1, from requiring each row's index to reach ε.

        A sign gives a label if it cannot hold wherever the target's index refutes that label. That
        takes one batch of programs for all cells, and only the ties are solved one by one.
        """
        reach = self._reach(self.polytope, rows)
        labels, is_tie = np.full(len(rows), -1), np.zeros(len(rows), bool)
        for label, (closed, inner) in halves.items():
            at = np.flatnonzero(reach >= 0)
            at = at[self._reach(inner, rows[at]) < 0]
            is_clear: Bools = (reach[at] > 0) & (self._reach(closed, rows[at]) < 0)
            labels[at[is_clear]], is_tie[at[~is_clear]] = label, True
        for row in np.flatnonzero(is_tie):
            signs = self.signs.copy()
            signs[cells[row]] = sign
            new_label = self._label(signs) if self._fits(signs) else None
            labels[row] = -1 if new_label is None else new_label
        return labels

    def _reach(self, polytope: Polytope, rows: Floats) -> Floats:
        """Whether each row's greatest index is above ε (1), at it (0) or below it (−1)."""
        if not len(rows):
            return np.empty(0)
        epsilon = self.finder.epsilon
        excess = index_bounds(polytope, rows)[1] - epsilon
        return np.where(np.abs(excess) > ZERO_TOLERANCE * epsilon, np.sign(excess), 0.0)

    def _refuting(self, label: int) -> tuple[Polytope, Polytope]:
        """Where the target's index is on the other side of zero: up to zero, and short of it."""
        polytope, target = self.polytope, self.finder.target * (-1 if label else 1)
        row = target[1:] * polytope.conversion
        norm, first = np.linalg.norm(row), polytope.scale * target[0]
        room = min(float(index_bounds(polytope, target[None])[1][0]), norm + abs(first))
        closed, inner = (
            replace(
                polytope,
                matrix=np.vstack([polytope.matrix, row / norm]),
                rhs=np.append(polytope.rhs, (least - first) / norm),
            )
            for least in (0.0, _NUDGE * room)
        )
        return closed, inner

    def _fits(self, signs: Ints) -> bool:
        return self.finder.constraints.margin(signs).allows(self.finder.epsilon, self.strict)

    def _label(self, signs: Ints) -> int | None:
        if self.finder.find(signs, UPPER).value <= 0:
            return 0
        return 1 if self.finder.find(signs, LOWER).value >= 0 else None
