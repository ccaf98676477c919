"""From bounds to labels."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
import polars as pl
from numpy.typing import NDArray

from bigms.arrays import Floats, Ints
from bigms.job.model import Costs, Decision

REASONS = ("bounds", "abstain", "randomized", "cost", "rejected", "unscorable")
NO_LABEL = -1

Words = NDArray[np.uint64]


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
    """A number in [0, 1) per row that depends on the seed and the row's keys alone.

    Polars's hashes may change between its versions, which would change users' labels.
    """
    state = _mix(np.full(len(keys[0]), seed, np.uint64))
    for key in keys:
        state = _mix(state ^ _words(key.rename("")))
    return (state >> np.uint64(11)) / 2.0**53


def _words(values: pl.Series) -> Words:
    """64 bits per value, the same for 3 and 3.0."""
    if values.dtype.is_integer() or values.dtype == pl.Boolean:
        return values.fill_null(strategy="zero").to_numpy().astype(np.uint64)
    if values.dtype.is_float():
        numbers = values.fill_null(0).to_numpy().astype(np.float64)
        is_whole = (numbers == np.floor(numbers)) & (np.abs(numbers) < 2**63)
        whole = np.where(is_whole, numbers, 0).astype(np.int64)
        return np.where(is_whole, whole.view(np.uint64), numbers.view(np.uint64))
    text = values.cast(pl.String).fill_null("").to_numpy()
    return np.asarray(pd.util.hash_array(text, hash_key="bigms.draws.v1.."))


def _mix(state: Words) -> Words:
    """The SplitMix64 step."""
    state = state + np.uint64(0x9E3779B97F4A7C15)
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))
