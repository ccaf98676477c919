"""The unsigned cells whose signs would decide an open target."""

import bisect
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from bigms.arrays import Bools, Floats, Ints
from bigms.diagnose.ends import LOWER, UPPER, EndFinder
from bigms.solve.bounds import index_bounds
from bigms.solve.constraints import ZERO_TOLERANCE, Polytope

# As a share of the distance from zero to an end: far above rounding error, and far below a gap.
_NUDGE = 1e-4


class NewSign(NamedTuple):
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
    finder: EndFinder
    signs: Ints
    strict: bool
    polytope: Polytope

    def single_signs(self) -> list[NewSign]:
        """Every one further sign that would fit with the others and decide the target."""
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
        """`queue` has the unsigned cells in the order in which they take their `directions`."""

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
            own = self._label(signs) if self._fits(signs) else None
            labels[row] = -1 if own is None else own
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
        row = target[1:] * polytope.units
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
