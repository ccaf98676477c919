"""The sharp region: one-sided tests, with α passed along each chain of cells.

A chain is the cells that differ only in the first regressor. Along it, the true signs switch once,
from −1 to 1. docs/method.md has the argument.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bigms.method.constraints import Constraints
from bigms.method.regions import Intervals, Region, Scores, error_at_tau, guards
from bigms.runtime.arrays import Floats, Ints

# What the largest cell at a step keeps of its α/J. The rest goes to its chain. Any less than
# the guarded region's half would weaken the test of the model.
_KEPT = 0.5
# It takes a turn only if it has this share of the rows of the largest cell still to come.
_THICK = 0.5


class Sharp(Region):
    """One-sided guarded tests, which pass their α on along each chain."""

    name = "sharp"
    description = "Tests the cells cautiously, but in the index's order, which often labels more."
    is_strict = True
    covers_scores = False

    def intervals(self, scores: Scores, constraints: Constraints) -> Intervals:
        (std_error, student), floor = guards(scores)
        terms = [(np.maximum(std_error, error_at_tau(scores)), student), floor]
        has_other_interval = not np.array_equal(constraints.free[0], constraints.free[-1])
        first = constraints.scale * constraints.first
        return _Hurdles(scores, terms, Chains.of(constraints.profile[0], first, has_other_interval))

    def cell_signs(self, scores: Scores, signs: Ints, log_alpha: float) -> Ints:
        return np.where(Intervals(scores, guards(scores)).signs(log_alpha) != 0, signs, 0)


class Budget(NamedTuple):
    """The α that each cell may spend. Each array has a logarithm for each cell."""

    alone: Floats
    """Its share of α, whatever the other cells show."""
    turn: Floats
    """The α above which its turn comes; infinite if it takes none."""
    in_turn: Floats
    """Its share of α then."""


@dataclass(frozen=True)
class Chains:
    """The order that the model puts on the cells."""

    chain: Ints
    """Each cell's chain."""
    height: Floats
    """Its index, up to a constant for each chain."""

    @classmethod
    def of(cls, profile: Ints, first: Floats, has_other_interval: bool) -> "Chains":
        """Sort cells into chains.

        `first` is the first term times its coefficient, at each cell's least and greatest.
        """
        low, high = first[0], first[-1]
        if has_other_interval:
            return cls(np.arange(len(low)), low)
        if np.array_equal(low, high):
            return cls(profile, low)
        order = np.lexsort((high, low, profile))
        before, after = order[:-1], order[1:]
        overlaps = (profile[before] == profile[after]) & (high[before] > low[after])
        is_loose = np.isin(profile, profile[after[overlaps]])
        rank = np.argsort(order).astype(float)
        return cls(np.where(is_loose, profile.max() + 1 + rank.astype(int), profile), rank)


def share_out(chains: Chains, direction: int, log_p: Floats, sizes: Floats) -> Budget:
    """Share α among the signs of one direction. `sizes` is 0 for cells that can have no sign."""
    n = len(log_p)
    # From the end of each chain at which this sign would have to show first.
    order = np.lexsort((-sizes, -direction * chains.height, chains.chain))
    chain, height = chains.chain[order], chains.height[order]
    log_p, sizes = log_p[order], sizes[order]
    is_head = np.append(True, chain[1:] != chain[:-1])
    chain = is_head.cumsum() - 1
    is_step = is_head | np.append(True, height[1:] != height[:-1])
    rivals = _backwards_max(chain, sizes)
    takes_turn = is_step & (sizes > 0) & (sizes >= _THICK * rivals)

    alone = np.where(is_step, _KEPT, 1) / n
    pooled = (1 - _KEPT) * np.bincount(chain, is_step)[chain] / n
    # If a wrong sign at the head is possible, the chain has no switch, and no other side to err on.
    in_turn = np.log(alone + np.where(is_head, pooled, pooled / 2))
    confirmed = -_backwards_max(chain, np.log(alone) - log_p)
    passed = np.where(takes_turn, np.minimum(log_p - in_turn, confirmed), -np.inf)
    turn = np.where(is_head, -np.inf, np.roll(_running_max(chain, passed), 1))
    found = np.empty((3, n))
    found[:, order] = np.log(alone), np.where(takes_turn, turn, np.inf), in_turn
    return Budget(*found)


def _running_max(chain: Ints, values: Floats) -> Floats:
    """The greatest value so far within each chain. Chains must be in rising order."""
    distinct, rank = np.unique(values, return_inverse=True)
    offset = chain * len(distinct)
    return np.asarray(distinct[np.maximum.accumulate(rank + offset) - offset])


def _backwards_max(chain: Ints, values: Floats) -> Floats:
    return _running_max(chain[-1] - chain[::-1], values[::-1])[::-1]


@dataclass(frozen=True)
class _Hurdles(Intervals):
    """The distance that each cell's score had to clear. These are not confidence intervals."""

    chains: Chains

    def half_width(self, log_alpha: float) -> Floats:
        alone, turn, in_turn = self._budget
        return self._width_at(log_alpha + np.where(turn < log_alpha, in_turn, alone))

    def log_alpha_to_sign(self) -> Floats:
        alone, turn, in_turn = self._budget
        return np.asarray(np.minimum(self._log_p - alone, np.maximum(turn, self._log_p - in_turn)))

    @cached_property
    def _budget(self) -> Budget:
        """The α that each cell may spend on the sign of its own score."""
        is_positive = self.scores.score > 0
        sizes = self.scores.moments.n_rows * np.isfinite(self.terms[0][0])
        up, down = (
            share_out(self.chains, direction, np.where(side, self._log_p, np.inf), sizes)
            for direction, side in ((1, is_positive), (-1, ~is_positive))
        )
        return Budget(*np.where(is_positive, up, down))
