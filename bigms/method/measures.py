"""How well a rule does: each measure is a ratio of two totals over the rows."""

import numpy as np

from bigms.runtime.arrays import Floats


def measure_factors(one: Floats, zero: Floats, tau: Floats) -> dict[str, Floats]:
    """Give each measure's factors on the weights of some cells' zeros and ones.

    `one` and `zero` are the shares of each cell that the rule gives 1 and 0. Shape of each result:
    numerator and denominator × cells × outcomes.
    """
    is_zero, is_one = np.eye(2)
    everyone = np.ones((len(one), 2))
    gets_one, gets_zero = one[:, None] * everyone, zero[:, None] * everyone
    is_open = everyone - gets_one - gets_zero
    ratios = {
        "share_one": (gets_one, everyone),
        "share_zero": (gets_zero, everyone),
        "rate_one": (gets_one * is_one, gets_one),
        "rate_zero": (gets_zero * is_one, gets_zero),
        "rate_open": (is_open * is_one, is_open),
        "sensitivity": (gets_one * is_one, everyone * is_one),
        "specificity": (gets_zero * is_zero, everyone * is_zero),
        "cost": (np.column_stack([tau * one, (1 - tau) * (1 - one)]), everyone),
    }
    return {name: np.array(factors) for name, factors in ratios.items()}
