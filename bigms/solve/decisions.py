"""From bounds to labels."""

import math
from collections.abc import Sequence

import numpy as np
import polars as pl

from bigms.arrays import Floats, Ints
from bigms.hashing import hash_rows
from bigms.job.model import Costs, Decision

REASONS = ("bounds", "abstain", "randomized", "cost", "rejected", "unscorable")
NO_LABEL = -1


def decide(
    lower: Floats, upper: Floats, decision: Decision, draws: Floats | None
) -> tuple[Ints, Ints]:
    """Each target's label or NO_LABEL, and the position of its reason in REASONS."""
    regret = _regrets(decision.costs)
    choice: Ints | int
    if draws is not None:
        choice, reason = (draws < regret[0] / (regret[0] + regret[1])).astype(int), "randomized"
    else:
        least = min(regret.values())
        choice = next(a for a, r in regret.items() if math.isclose(r, least, rel_tol=1e-12))
        reason = "abstain" if choice == NO_LABEL else "cost"
    is_open = (lower < 0) & (upper > 0)
    labels = np.where(is_open, choice, upper > 0)
    return labels, np.where(is_open, REASONS.index(reason), REASONS.index("bounds"))


def _regrets(costs: Costs) -> dict[int, float]:
    """The worst regret of each action, in the order that breaks ties."""
    return {
        NO_LABEL: costs.abstain - min(costs.true_positive, costs.true_negative),
        0: costs.false_negative - costs.true_positive,
        1: costs.false_positive - costs.true_negative,
    }


def uniform_draws(keys: Sequence[pl.Series], seed: int) -> Floats:
    """A number in [0, 1) per row that depends on the seed and the row's keys alone."""
    return (hash_rows(keys, seed) >> np.uint64(11)) / 2.0**53
