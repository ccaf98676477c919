"""Lower and upper bounds on the index, for many targets over one polytope."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import replace

import numpy as np

from bigms.method.constraints import ZERO_TOLERANCE, Polytope
from bigms.method.memo import remembered
from bigms.method.programs import Program
from bigms.method.simplex import UNBOUNDED, UNSOLVED, minimize_together
from bigms.runtime.arrays import Bools, Floats, Ints

# A step costs the cube of the width, so beyond this HiGHS's sparse updates win.
_MAX_POOL_WIDTH = 64
_RANK_TOLERANCE = 1e-11
# Beside an objective's greatest part, the solver's tolerances could overlook this share of it.
_OVERLOOKED = 1e-8
# Witnesses come from rounds of this many targets, and lie this far from a vertex at most.
_WITNESS_ROUNDS, _WITNESS_REACH, _CLEAR = (8, 32, 128, 512), 1e3, 1e-7
_ROUND_COST = 2e5
Minimizer = Callable[[Polytope, Floats], tuple[Floats, Bools]]


def minimize_plainly(polytope: Polytope, costs: Floats) -> tuple[Floats, Bools]:
    """Solve each cost with HiGHS. Returns the optimal points, and which costs are unbounded."""
    points, unbounded = np.zeros_like(costs), np.ones(len(costs), bool)
    if len(costs) and len(polytope.rhs):
        program = Program(polytope.matrix, polytope.rhs)
        for i, cost in enumerate(costs):
            if (point := program.minimize(cost)) is not None:
                points[i], unbounded[i] = point, False
    return points, unbounded


def minimize_in_batch(polytope: Polytope, costs: Floats) -> tuple[Floats, Bools]:
    """Solve all costs on shared bases, and plainly those that get no certificate."""
    points, status = np.zeros_like(costs), np.full(len(costs), UNSOLVED)
    if len(polytope.rhs) and costs.shape[1] <= _MAX_POOL_WIDTH:
        kept, lines = _independent_columns(polytope.matrix)
        # Along a line that no constraint touches, a cost is either flat or unbounded.
        tilt = np.abs(costs @ lines).max(axis=1, initial=0)
        status[tilt > 1e3 * _RANK_TOLERANCE] = UNBOUNDED
        flat = np.flatnonzero(tilt < _RANK_TOLERANCE)
        matrix = polytope.matrix[:, kept]
        norms = np.linalg.norm(matrix, axis=1)
        unit = matrix / norms[:, None], polytope.rhs / norms
        if lines.size:
            found = minimize_together(*unit, costs[flat][:, kept])
            points[flat[:, None], kept], status[flat] = found
        else:
            points, status = minimize_together(*unit, costs)
    unbounded, rest = status == UNBOUNDED, status == UNSOLVED
    points[rest], unbounded[rest] = minimize_plainly(polytope, costs[rest])
    return points, unbounded


def index_bounds(
    polytope: Polytope, targets: Floats, minimize: Minimizer = minimize_in_batch
) -> tuple[Floats, Floats]:
    """Find the least and greatest x′b over the polytope, for each row x of regressors.

    Ends within rounding are 0.
    """
    if polytope.floors.any():
        targets = np.where(np.abs(targets) <= polytope.floors, 0.0, targets)
    costs, position = _distinct_rows(targets[:, 1:] * polytope.conversion)
    found = _least_values(polytope, np.vstack([costs, -costs]), minimize)
    least, sizes = found.reshape(2, 2, -1)[..., position]
    first = polytope.scale * targets[:, 0]
    ends = np.stack([first + least[0], first - least[1]])
    ends[np.abs(ends) <= ZERO_TOLERANCE * (sizes + np.abs(first))] = 0.0
    # Where the index is pinned, rounding may cross its two ends.
    return np.minimum(ends[0], ends[1]), ends[1]


def union_bounds(polytopes: Iterable[Polytope], targets: Floats) -> Floats:
    """Find the least and greatest index of each row of regressors, over several polytopes."""
    ends = np.array(
        [_ends(p.matrix, p.rhs, p.sizes, np.array(p.scale), p.floors, targets) for p in polytopes]
    )
    return np.array([ends[:, 0].min(axis=0), ends[:, 1].max(axis=0)])


def deciding_bounds(polytopes: Collection[Polytope], targets: Floats) -> Floats:
    """Find the bounds where they give a label, and −inf and inf where they straddle zero.

    Two coefficient vectors that fit, and give a target opposite signs, prove that it is open. A
    few such witnesses serve most open targets, which then need no program of their own.
    """
    sizes = next(iter(polytopes)).sizes
    rest, reached = np.arange(len(targets)), np.zeros((2, len(targets)), bool)
    for n in (n for n in _WITNESS_ROUNDS if len(rest) > 8 * n):
        picked = np.linspace(0, len(rest) - 1, n).astype(int)
        side, place = np.nonzero(~reached[:, picked])
        costs = targets[rest[picked[place]], 1:] / sizes[1:] * (1 - 2 * side)[:, None]
        found = np.unique(np.vstack([_witnesses(each, costs) for each in polytopes]), axis=0)
        step = (1 << 17) // len(found) + 1
        for some in (slice(start, start + step) for start in range(0, len(rest), step)):
            scaled = targets[rest[some]] / sizes
            index, clear = found @ scaled.T, _CLEAR * np.abs(scaled).sum(axis=1)
            reached[:, some] |= index.min(axis=0) < -clear, index.max(axis=0) > clear
        is_left = ~reached.all(axis=0)
        rest, reached = rest[is_left], reached[:, is_left]
        # A round costs as much as its programs, and has a fixed cost that small ones feel most.
        if n > _WITNESS_ROUNDS[0] and (~is_left).sum() < 4 * n + _ROUND_COST / len(sizes) ** 2:
            break
    ends = np.repeat([[-np.inf], [np.inf]], len(targets), axis=1)
    if len(rest):
        solved = union_bounds(polytopes, targets[rest])
        is_decided = (solved[0] >= 0) | (solved[1] <= 0)
        ends[:, rest[is_decided]] = solved[:, is_decided]
    return ends


def _witnesses(polytope: Polytope, costs: Floats) -> Floats:
    """Coefficients that fit and make each cost small, for scaled regressors, at most 1 in size."""
    width, rhs = costs.shape[1], polytope.rhs
    centre = np.zeros(width)
    if len(rhs) and (vertex := Program(polytope.matrix, rhs).minimize(centre)) is not None:
        centre = vertex
    matrix = np.vstack([polytope.matrix, np.eye(width), -np.eye(width)])
    boxed = replace(
        polytope, matrix=matrix, rhs=np.append(rhs, np.r_[centre, -centre] - _WITNESS_REACH)
    )
    costs = costs[costs.any(axis=1)]
    points, unbounded = minimize_in_batch(boxed, costs / np.linalg.norm(costs, axis=1)[:, None])
    found = np.insert(np.vstack([centre, points[~unbounded]]), 0, polytope.scale, axis=1)
    return np.asarray(found / np.abs(found).max(axis=1, keepdims=True))


@remembered
def _ends(
    matrix: Floats, rhs: Floats, sizes: Floats, scale: Floats, floors: Floats, targets: Floats
) -> tuple[Floats, Floats]:
    return index_bounds(Polytope(matrix, rhs, sizes, int(scale), floors), targets)


def _least_values(polytope: Polytope, costs: Floats, minimize: Minimizer) -> Floats:
    """The least value of each cost, and the size of the terms that add up to it.

    The small parts of a lopsided cost are bounded apart, which can only widen the bounds.
    """
    # NumPy reduces long columns faster than short rows.
    sizes = np.abs(costs := np.asfortranarray(costs))
    largest = sizes.max(axis=1, initial=0)
    small = costs * (sizes < _OVERLOOKED * largest[:, None])
    costs, moves = costs - small, slice(None) if largest.all() else largest > 0
    points, unbounded = np.zeros_like(costs), np.zeros(len(costs), bool)
    if largest.any():
        unit = costs[moves] / largest[moves, None]
        unit /= np.linalg.norm(unit, axis=1, keepdims=True)
        points[moves], unbounded[moves] = minimize(polytope, np.ascontiguousarray(unit))
    products = costs * points
    found = np.array(
        [np.where(unbounded, -np.inf, products.sum(axis=1)), np.abs(products).sum(axis=1)]
    )
    if (is_lopsided := small.any(axis=1)).any():
        found[:, is_lopsided] += _least_values(polytope, small[is_lopsided], minimize)
    return found


def _distinct_rows(rows: Floats) -> tuple[Floats, Ints]:
    """Drop repeated rows, found by a fingerprint. Also returns where each row went."""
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
