"""The order that the model puts on cells which differ only in the first regressor.

Along such a chain the true signs switch once, from −1 to 1. docs/sharp.md has the argument.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bigms.arrays import Floats, Ints

# What the largest cell at a step keeps of its α/J. The rest goes to its chain. Any less than
# the guarded region's half would weaken the test of the model.
_KEPT = 0.5
# It takes a turn only if it has this share of the rows of the largest cell still to come.
_THICK = 0.5


class Budget(NamedTuple):
    """Logarithms, for each cell."""

    alone: Floats
    """Its share of α, whatever the other cells show."""
    turn: Floats
    """The α above which its turn comes; infinite if it takes none."""
    in_turn: Floats
    """Its share of α then."""


@dataclass(frozen=True)
class Chains:
    chain: Ints
    """Each cell's chain."""
    height: Floats
    """Its index, up to a constant for each chain."""

    @classmethod
    def of(cls, profile: Ints, first: Floats, has_other_interval: bool) -> "Chains":
        """`first` is the first term times its coefficient, at each cell's least and greatest."""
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
    """For the signs of one direction. `sizes` is 0 for cells that can have no sign."""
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
    vouched = -_backwards_max(chain, np.log(alone) - log_p)
    passed = np.where(takes_turn, np.minimum(log_p - in_turn, vouched), -np.inf)
    turn = np.where(is_head, -np.inf, np.roll(_running_max(chain, passed), 1))
    found = np.empty((3, n))
    found[:, order] = np.log(alone), np.where(takes_turn, turn, np.inf), in_turn
    return Budget(*found)


def _running_max(chain: Ints, values: Floats) -> Floats:
    """Within each chain. Chains must be in rising order."""
    distinct, rank = np.unique(values, return_inverse=True)
    offset = chain * len(distinct)
    return np.asarray(distinct[np.maximum.accumulate(rank + offset) - offset])


def _backwards_max(chain: Ints, values: Floats) -> Floats:
    return _running_max(chain[-1] - chain[::-1], values[::-1])[::-1]
