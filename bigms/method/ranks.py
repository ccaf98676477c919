"""The weights of zeros and ones at each value of a score, in flat memory, and what they give.

A score and its slot, such as a fold and a group, share one 64-bit word. The table is exact until
it grows too long. Neighbouring scores then merge, as few as will do.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from bigms.runtime.arrays import Floats, Ints

_SCORE_BITS, _FRACTION_BITS = 44, 36
_MOST_WORDS, _WORDS_FOR_A_SLOT = 1 << 18, 256


def words_of(slot: Ints, score: Floats) -> Ints:
    """Pack each slot and its score, in log-odds, into one integer that sorts as they do.

    Rounding keeps a tie whatever BLAS does.
    """
    half = 1 << _SCORE_BITS - 1
    steps = (
        np.rint(score.clip(-1e9, 1e9) * 2.0**_FRACTION_BITS).clip(-half, half - 1).astype(np.int64)
    )
    return np.asarray((slot.astype(np.int64) << _SCORE_BITS) + steps + half)


def merged(table: pl.DataFrame, n_slots: int) -> pl.DataFrame:
    """Add up `zeros` and `ones` by `word`, less the last `shift` bits. Any order gives the same."""
    if table.is_empty():
        return table
    words, shift = table["word"].to_numpy(), int(table["shift"].to_numpy().max())
    order = np.argsort(words)
    words = words[order]
    # Two neighbours merge once the shift passes the highest bit in which they differ.
    changes, most = words[1:] ^ words[:-1], max(_MOST_WORDS, _WORDS_FOR_A_SLOT * n_slots)
    if len(changes) >= most:
        shift = max(shift, int(np.partition(changes, -most)[-most]).bit_length())
    starts = np.flatnonzero(np.r_[True, changes >> shift > 0])
    sums = {n: np.add.reduceat(table[n].to_numpy()[order], starts) for n in ("zeros", "ones")}
    shifts = np.full(len(starts), shift, np.int8)
    return pl.DataFrame({"word": words[starts] >> shift << shift, "shift": shifts, **sums})


@dataclass(frozen=True)
class Ranks:
    """The weights of zeros and ones by score, from `merged`, for each domain of each fold."""

    table: pl.DataFrame
    n_folds: int
    n_domains: int

    @cached_property
    def _words(self) -> Ints:
        return self.table["word"].to_numpy()

    @cached_property
    def weights(self) -> Floats:
        """The weights of the zeros and the ones at each entry. Shape: 2 × entries."""
        return self.table["zeros", "ones"].to_numpy().T

    @cached_property
    def scores(self) -> Floats:
        """The least score of each entry."""
        steps = (self._words & (1 << _SCORE_BITS) - 1) - (1 << _SCORE_BITS - 1)
        return steps / 2.0**_FRACTION_BITS

    def entries(self, words: Ints) -> Ints:
        """Find each word's place in the table."""
        return np.maximum(np.searchsorted(self._words, words, "right") - 1, 0)

    @cached_property
    def area(self) -> tuple[Floats, Floats]:
        """Each domain's area under the curve, and the influence on it of a unit of `weights`.

        Only pairs within a fold count. Across folds, one fit's luck would rank against another's.
        """
        slot, n_slots = self._words >> _SCORE_BITS, self.n_folds * self.n_domains
        totals = np.array([np.bincount(slot, each, n_slots) for each in self.weights])
        earlier = (totals.cumsum(axis=1) - totals)[:, slot]
        below = self.weights.cumsum(axis=1) - self.weights / 2 - earlier
        # The weight of the other outcome that a row is rightly ordered against.
        right, domain = np.array([totals[1, slot] - below[1], below[0]]), slot % self.n_domains
        pairs = totals.prod(axis=0).reshape(self.n_folds, -1).sum(axis=0)
        pairs = np.where(pairs > 0, pairs, np.nan)
        area = np.bincount(domain, self.weights[1] * right[1], self.n_domains) / pairs
        influence = (right - area[domain] * totals[::-1, slot]) / pairs[domain]
        return area.clip(0, 1), np.nan_to_num(influence)

    def selection(self, budget: float) -> tuple[Floats, float]:
        """Find the share of each entry that the budget selects, and the least score reached.

        All folds share one threshold. A fold of poor clusters would otherwise get too few places.
        """
        falling, place = np.unique(-self.scores, return_inverse=True)
        weight = np.bincount(place, self.weights.sum(axis=0))
        room = budget * weight.sum() - (weight.cumsum() - weight)
        shares = (room / weight).round(10).clip(0, 1)
        return shares[place], -float(falling[max(int(np.count_nonzero(shares)) - 1, 0)])
