"""The minimal sets of cells whose signs a target cannot lose and keep its label.

A proof is a set of cells whose signs alone keep one end on its side of zero. The label is lost
just when every proof has lost a cell, so the minimal dropped sets are the minimal sets that meet
all proofs. The search keeps the minimal sets that meet the proofs found so far, and tries each:
dropping it either loses the label or turns up a new proof. At every stage, any set that loses the
label contains one of the sets kept. So a search that is cut short still bounds the probability.

A set of cells is held as the bits of an integer.
"""

import bisect
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from bigms.diagnose.ends import EndFinder
from bigms.runtime.arrays import Bools, Floats, Ints

_MOST_SETS = 2_000
# A count of linear programs, unlike a time limit, gives the same answer on every machine.
_MOST_SOLVES, _LEAST_SOLVES, _SOLVED_CELLS = 2_000, 100, 400_000


@dataclass(frozen=True)
class DroppedSets:
    """The sets of cells whose signs, if all lost, would move one end of a target's bounds."""

    sets: list[tuple[int, ...]]
    is_complete: bool
    """If not, every minimal dropped set contains one of `sets`."""
    chance: float
    """At least the probability that all the cells of some minimal dropped set lose their signs."""


def dropped_sets(
    finder: EndFinder,
    signs: Ints,
    side: int,
    chances: Floats,
    independent: bool,
    most_solves: int | None = None,
) -> DroppedSets:
    """Search for the minimal dropped sets of one end of a target's bounds.

    `chances` bounds each cell's probability of losing its sign. The signs must give a label.
    """
    if most_solves is None:
        most_solves = int(np.clip(_SOLVED_CELLS // len(signs), _LEAST_SOLVES, _MOST_SOLVES))
    prover = _Prover(finder, signs, side, chances)

    def chance_of(cells: int) -> float:
        of_cells = chances[_members(cells)]
        return float(of_cells.prod() if independent else of_cells.min(initial=1.0))

    def result(sets: dict[int, float], is_complete: bool) -> DroppedSets:
        members = sorted(tuple(_members(cells)) for cells in sets)
        involved = sorted({cell for cells in members for cell in cells})
        by_cell = 1.0 if 0 in sets else float(chances[involved].sum())
        return DroppedSets(members, is_complete, min(by_cell, sum(sets.values()), 1.0))

    kept, confirmed = {0: 1.0}, set[int]()
    best = result(kept, False)
    while untried := [cells for cells in kept if cells not in confirmed]:
        if prover.n_solves >= most_solves or len(kept) > _MOST_SETS:
            return best
        likeliest = max(untried, key=kept.__getitem__)
        if (proof := prover.safest_proof(likeliest)) is None:
            confirmed.add(likeliest)
            continue
        kept = {c: kept[c] if c in kept else chance_of(c) for c in _meeting(kept, proof)}
        best = min(result(kept, False), best, key=lambda found: found.chance)
    return result(kept, True)


@dataclass
class _Prover:
    finder: EndFinder
    signs: Ints
    side: int
    chances: Floats
    n_solves: int = 0

    def safest_proof(self, dropped: int) -> int | None:
        """Among the other cells, a proof whose shakiest cell is as safe as can be."""
        usable = self.signs != 0
        usable[_members(dropped)] = False
        proofs = [self._proof(usable)]
        if not proofs[0]:
            return proofs[0]

        def suffices(level: float) -> bool:
            if (proof := self._proof(usable & (self.chances <= level))) is not None:
                proofs.append(proof)
            return proof is not None

        shakiest = self.chances[_members(proofs[0])].max()
        levels = np.unique(self.chances[usable & (self.chances < shakiest)])
        bisect.bisect_left(levels.tolist(), True, key=suffices)
        return proofs[-1]

    def _proof(self, usable: Bools) -> int | None:
        self.n_solves += 1
        end = self.finder.find(self.signs * usable, self.side)
        return sum(1 << int(cell) for cell in end.cells) if self.side * end.value >= 0 else None


def _meeting(sets: Iterable[int], proof: int) -> list[int]:
    """The minimal sets that contain one of these minimal sets and meet the proof."""
    met = [cells for cells in sets if cells & proof]
    unmet = [cells for cells in sets if not cells & proof]
    grown = []
    for bit in (1 << cell for cell in _members(proof)):
        rivals = [cells ^ bit for cells in met if cells & proof == bit]
        grown += [cells | bit for cells in unmet if all(rival & ~cells for rival in rivals)]
    return met + grown


def _members(cells: int) -> list[int]:
    members = []
    while cells:
        members.append(cells.bit_length() - 1)
        cells ^= 1 << members[-1]
    return members[::-1]
