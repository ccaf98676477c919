"""Turns bounds into labels, by least regret or by a draw."""

import math
from collections.abc import Sequence

import numpy as np
import polars as pl

from bigms.job.schema import Costs, Decision
from bigms.runtime.arrays import Floats, Ints
from bigms.runtime.hashing import hash_rows

REASONS = ("bounds", "abstain", "randomized", "cost", "rejected", "unscorable")
NO_LABEL = -1


def decide(
    lower: Floats | Ints, upper: Floats | Ints, decision: Decision, draws: Floats | None
) -> tuple[Ints, Ints]:
    """Label targets by their bounds. Returns labels or NO_LABEL, and positions in REASONS."""
    choice: Ints | int
    if draws is not None:
        choice, reason = (draws < chance_of_one(decision.costs)).view(np.int8), "randomized"
    else:
        choice = least_regret_action(decision.costs)
        reason = "abstain" if choice == NO_LABEL else "cost"
    is_open = (lower < 0) & (upper > 0)
    labels = np.where(is_open, np.asarray(choice, np.int8), upper > 0)
    if_open, if_decided = np.int8(REASONS.index(reason)), np.int8(REASONS.index("bounds"))
    return labels, np.where(is_open, if_open, if_decided)


def never_abstains(decision: Decision) -> bool:
    """Whether the rule gives 0 or 1 even where the bounds straddle zero."""
    return decision.rule == "randomize" or least_regret_action(decision.costs) != NO_LABEL


def chance_of_one(costs: Costs) -> float:
    """Give the random rule's chance of a 1: R₀ / (R₀ + R₁), for each label's worst regret R."""
    regret = regrets(costs)
    return regret[0] / (regret[0] + regret[1])


def least_regret_action(costs: Costs) -> int:
    """Choose 0, 1 or NO_LABEL, whichever has the least worst regret."""
    regret = regrets(costs)
    least = min(regret.values())
    return next(a for a, r in regret.items() if math.isclose(r, least, rel_tol=1e-12))


def regrets(costs: Costs) -> dict[int, float]:
    """Give the worst regret of each action, in the order that breaks ties."""
    return {
        NO_LABEL: max(costs.abstention_regrets),
        0: costs.false_negative - costs.true_positive,
        1: costs.false_positive - costs.true_negative,
    }


def uniform_draws(keys: Sequence[pl.Series], seed: int) -> Floats:
    """Draw a number in [0, 1) per row that depends on the seed and the row's keys alone."""
    words = hash_rows(keys, seed)
    if len(keys) == 1 and keys[0].dtype == pl.String:
        # One id with a letter makes a whole CSV column text, which must not change other draws.
        text = keys[0].rename("")
        for numbers in (text.cast(kind, strict=False) for kind in (pl.Int64, pl.Float64)):
            is_number = numbers.cast(pl.String).eq_missing(text).to_numpy()
            words = np.where(is_number, hash_rows([numbers], seed), words)
    return (words >> np.uint64(11)) / 2.0**53
