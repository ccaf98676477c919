"""Lower and upper bounds on the index, for many targets over one polytope."""

from collections.abc import Callable

import numpy as np

from bigms.arrays import Bools, Floats, Ints
from bigms.solve.bases import UNBOUNDED, UNSOLVED, BasisPool
from bigms.solve.constraints import ZERO_TOLERANCE, Polytope
from bigms.solve.highs import Program

# A step costs the cube of the width, so beyond this HiGHS's sparse updates win.
_MAX_POOL_WIDTH = 64
_RANK_TOLERANCE = 1e-11

Minimizer = Callable[[Polytope, Floats], tuple[Floats, Bools]]


def minimize_plainly(polytope: Polytope, costs: Floats) -> tuple[Floats, Bools]:
    """One HiGHS solve per cost: its optimal point, and whether it is unbounded instead."""
    points, unbounded = np.zeros_like(costs), np.ones(len(costs), bool)
    if len(costs) and len(polytope.rhs):
        program = Program(polytope.matrix, polytope.rhs)
        for i, cost in enumerate(costs):
            if (point := program.minimize(cost)) is not None:
                points[i], unbounded[i] = point, False
    return points, unbounded


def minimize_in_batch(polytope: Polytope, costs: Floats) -> tuple[Floats, Bools]:
    """The same as `minimize_plainly`, which it calls for whatever it cannot certify."""
    points, status = np.zeros_like(costs), np.full(len(costs), UNSOLVED)
    if len(polytope.rhs) and costs.shape[1] <= _MAX_POOL_WIDTH:
        kept, lines = _independent_columns(polytope.matrix)
        # Along a line that no constraint touches, a cost is either flat or unbounded.
        tilt = np.abs(costs @ lines).max(axis=1, initial=0)
        status[tilt > 1e3 * _RANK_TOLERANCE] = UNBOUNDED
        flat = np.flatnonzero(tilt < _RANK_TOLERANCE)
        matrix = polytope.matrix[:, kept]
        norms = np.linalg.norm(matrix, axis=1)
        pool = BasisPool(matrix / norms[:, None], polytope.rhs / norms)
        points[flat[:, None], kept], status[flat] = pool.minimize(costs[flat][:, kept])
    unbounded, rest = status == UNBOUNDED, status == UNSOLVED
    points[rest], unbounded[rest] = minimize_plainly(polytope, costs[rest])
    return points, unbounded


def index_bounds(
    polytope: Polytope, targets: Floats, minimize: Minimizer = minimize_in_batch
) -> tuple[Floats, Floats]:
    """The least and greatest index of each row of regressors. Ends within rounding are 0."""
    costs, position = _distinct_rows(targets[:, 1:] * polytope.units)
    costs = np.vstack([costs, -costs])
    norms = np.linalg.norm(costs, axis=1)
    moves = norms > 0
    points, unbounded = np.zeros_like(costs), np.zeros(len(costs), bool)
    if moves.any():
        points[moves], unbounded[moves] = minimize(polytope, costs[moves] / norms[moves, None])
    products = costs * points
    least = np.where(unbounded, -np.inf, products.sum(axis=1)).reshape(2, -1)[:, position]
    sizes = np.abs(products).sum(axis=1).reshape(2, -1)[:, position]

    first = polytope.scale * targets[:, 0]
    ends = np.stack([first + least[0], first - least[1]])
    ends[np.abs(ends) <= ZERO_TOLERANCE * (sizes + np.abs(first))] = 0.0
    # Where the index is pinned, rounding may cross its two ends.
    return np.minimum(ends[0], ends[1]), ends[1]


def _distinct_rows(rows: Floats) -> tuple[Floats, Ints]:
    """Fewer rows, and where each row is among them. Found by a fingerprint, then checked."""
    fingerprint = rows @ np.random.default_rng(0).uniform(1, 2, rows.shape[1])
    _, first, position = np.unique(fingerprint, return_index=True, return_inverse=True)
    clashes = np.flatnonzero((rows[first][position] != rows).any(axis=1))
    position[clashes] = len(first) + np.arange(len(clashes))
    return rows[np.concatenate([first, clashes])], position


def _independent_columns(matrix: Floats) -> tuple[list[int], Floats]:
    """Columns that span the matrix's range, and a basis of its null space as columns."""
    n_columns = matrix.shape[1]
    reduced = np.linalg.qr(matrix, mode="r")
    _, singular_values, directions = np.linalg.svd(reduced)
    rank = int((singular_values > 1e-13 * singular_values[0]).sum())
    kept = list(range(n_columns))
    if rank < n_columns:
        kept, rest = [], directions[:rank]
        for _ in range(rank):
            kept.append(int(np.linalg.norm(rest, axis=0).argmax()))
            pivot = rest[:, kept[-1]] / np.linalg.norm(rest[:, kept[-1]])
            rest = rest - np.outer(pivot, pivot @ rest)
    return sorted(kept), directions[rank:].T
