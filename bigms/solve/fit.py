"""Whether signs fit the index: the cells in conflict, and the model's p-value."""

import bisect

import numpy as np

from bigms.arrays import Bools, Floats, Ints
from bigms.solve.constraints import Constraints


def conflicting_cells(constraints: Constraints, signs: Ints, epsilon: float, strict: bool) -> Bools:
    """Cells whose signs cannot all hold, although any one fewer can. The signs must not fit."""

    def fit(chosen: Bools) -> bool:
        return constraints.margin(signs * chosen).allows(epsilon, strict)

    chosen = np.zeros(len(signs), bool)
    chosen[constraints.margin(signs).support] = True
    if fit(chosen):
        chosen = signs != 0
    for cell in np.flatnonzero(chosen):
        chosen[cell] = False
        chosen[cell] = fit(chosen)
    return chosen


def log_p_value(
    constraints: Constraints, directions: Ints, log_alphas: Floats, epsilon: float, strict: bool
) -> float:
    """The logarithm of the largest α, at most 1, at which the signs fit.

    Cell j has the sign `directions[j]` once log α exceeds `log_alphas[j]`.
    """

    def fails_above(level: float) -> bool:
        return not constraints.margin(directions * (log_alphas <= level)).allows(epsilon, strict)

    levels = np.unique(log_alphas[log_alphas < 0]).tolist()
    if not levels or not fails_above(levels[-1]):
        return 0.0
    return float(levels[bisect.bisect_left(levels, True, hi=len(levels) - 1, key=fails_above)])
