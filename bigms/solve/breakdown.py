"""The ε at which a target's bounds stop straddling zero."""

import numpy as np

from bigms.arrays import Bools, Floats, Ints
from bigms.solve.bounds import index_bounds
from bigms.solve.constraints import Constraints
from bigms.solve.highs import Program


def breakdown_epsilons(constraints: Constraints, signs: Ints, targets: Floats) -> Floats:
    """NaN where the label is the same at every ε that fits. The signs must fit.

    Bounds only narrow as ε grows, so a label changes at most once: from open to 1 or 0. That is
    at the largest ε that still allows an index of zero.
    """
    found = np.full(len(targets), np.nan)
    widest = constraints.margin(signs).value
    changes = _straddles(constraints, signs, 0, targets)
    if np.isfinite(widest):
        changes[changes] = ~_straddles(constraints, signs, widest, targets[changes])
    if not changes.any() or not signs.any():
        return found
    distinct, position = np.unique(targets[changes], axis=0, return_inverse=True)
    cells, matrix, rhs = constraints.system(signs)
    matrix = np.column_stack([matrix, -1.0 * (np.arange(len(rhs)) < len(cells))])
    program = Program(np.vstack([matrix, np.zeros(matrix.shape[1])]), np.append(rhs, 0))
    cost = np.append(np.zeros(matrix.shape[1] - 1), -1.0)
    largest = np.full(len(distinct), np.inf)
    for number, target in enumerate(distinct / constraints.sizes):
        row = np.append(target[1:], 0)
        for side in np.array([1, -1]) / np.linalg.norm(row):
            program.replace_last_row(side * row, -side * constraints.scale * target[0])
            if (point := program.minimize(cost)) is not None:
                largest[number] = min(largest[number], point[-1] * constraints.sizes[0])
    found[changes] = np.where(np.isfinite(largest), np.clip(largest, 0, widest), np.nan)[position]
    return found


def _straddles(constraints: Constraints, signs: Ints, epsilon: float, targets: Floats) -> Bools:
    lower, upper = index_bounds(constraints.polytope(signs, epsilon), targets)
    return (lower < 0) & (upper > 0)
