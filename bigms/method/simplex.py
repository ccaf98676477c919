"""Reuses optimal bases across objectives that share one polytope.

A basis is a vertex with its edges. It is optimal for every objective that no edge improves. HiGHS
supplies the first basis. Each objective starts from the best of some earlier optima and steps along
its steepest edge, and every step is remembered for the others.

Cells on a grid make most vertices degenerate, so the steps are taken on a slightly relaxed copy
of the polytope, where none is. An answer counts only with a certificate on the real one: a
feasible vertex with no improving edge, or an improving ray. The caller solves the rest plainly.
"""

import math

import numpy as np

from bigms.method.programs import Program
from bigms.runtime.arrays import Floats, Ints
from bigms.runtime.kernels import kernel

UNKNOWN, UNBOUNDED, UNSOLVED = -1, -2, -3
_RELAXATION = 1e-8
# Rates and slopes are between unit vectors. Below _FLAT they are rounding error; above _STEEP
# they are real; in between the objective is left to HiGHS.
_FLAT, _STEEP = 1e-12, 1e-9
_MAX_INVERSE = 1e6
_WORK_ITEMS = 1 << 18
_POOL_ITEMS = 1 << 24
_STARTS_PER_TERM = 12


def minimize_together(matrix: Floats, rhs: Floats, costs: Floats) -> tuple[Floats, Ints]:
    """Find each unit cost's optimal point, and a status that is negative if there is none.

    For matrix·u ≥ rhs, where the matrix has unit rows and full column rank.
    """
    (n_costs, width), random = costs.shape, np.random.default_rng(0)
    points, status = np.zeros_like(costs), np.full(n_costs, UNSOLVED)
    relaxed = rhs - _RELAXATION * (1 + np.abs(rhs)) * random.uniform(1, 2, len(rhs))
    # A positive mix of the rows is bounded below, and almost surely at a single vertex.
    program = Program(matrix, relaxed)
    program.minimize(random.uniform(1, 2, len(rhs)) @ matrix)
    if len(first := program.tight_rows()) != width:
        return points, status
    most_steps, limits = 100 + 20 * width, np.vstack([matrix.T, relaxed])
    room = most_steps + 3 + min(_POOL_ITEMS // width**2, 4 * width * n_costs)
    shapes, links = np.empty((room, width + 1, width)), np.empty((room, 2, width), np.int32)
    scratch = np.empty((2, max(len(rhs), _STARTS_PER_TERM * width))), np.empty((width, 2 * width))
    # Small blocks go first, spread over the costs, to give the others somewhere near to start.
    waiting, size, is_full = random.permutation(n_costs), 16, True
    while len(waiting):
        if is_full:
            table, starts, links[0, 0] = np.zeros(2 * room + 1, np.int32), np.zeros(0, int), first
        block = waiting[:size]
        ends, near = np.empty(len(block), np.int64), shapes[starts, width].T
        given = costs.take(block, axis=0), limits, starts, near, most_steps
        n_done = _walk(*given, ends, shapes, links, table, *scratch)
        is_full, block, ends = n_done < len(block), block[:n_done], ends[:n_done]
        bases = np.flatnonzero(np.bincount(ends[ends >= 0], minlength=1))
        vertices = np.full((bases.max(initial=0) + 1, width), np.nan)
        vertices[bases] = _certified(matrix, rhs, links[bases, 0])
        is_certain = (ends >= 0) & ~np.isnan(vertices[ends.clip(0), 0])
        points[block[is_certain]] = vertices.take(ends[is_certain], axis=0)
        status[block] = np.where(is_certain | (ends < 0), ends, UNSOLVED)
        starts = np.append(starts, np.setdiff1d(bases, starts))[: _STARTS_PER_TERM * width]
        waiting, size = waiting[n_done:], min(4 * size, _WORK_ITEMS)
    return points, status


@kernel(
    *("ends", "shapes", "links", "table", "lines", "square"),
    steps=lambda costs, limits, *_: len(costs) * limits.size * 30,
)
def _walk(
    costs: Floats,
    limits: Floats,
    starts: Ints,
    near: Floats,
    most_steps: int,
    ends: Ints,
    shapes: Floats,
    links: Ints,
    table: Ints,
    lines: Floats,
    square: Floats,
) -> int:
    """Find the basis at which each cost ends, until the pool is full. Count the costs that did.

    A basis has its edges and then its vertex in `shapes`, and its constraints and then the basis
    at each edge's far end in `links`. `table` finds it by a hash, and ends with their number.
    Each constraint is a column of `limits`, and the vertex of each of `starts` one of `near`.
    """
    width = costs.shape[1]
    if not table[-1] and _join(limits, shapes, links, table, square) < 0:
        ends[:] = UNSOLVED
        return len(costs)
    for i in range(len(costs)):
        if table[-1] + most_steps >= len(shapes):
            return i
        cost, ends[i] = costs[i], UNSOLVED
        _multiply(cost, near, lines[0])
        at = starts[_least(lines[0, : len(starts)])] if len(starts) else 0
        for _ in range(most_steps):
            edge, steepest = -1, -_FLAT
            for k in range(width):
                rate = 0.0
                for j in range(width):
                    rate += shapes[at, k, j] * cost[j]
                edge, steepest = (k, rate) if rate < steepest else (edge, steepest)
            if edge < 0:
                ends[i] = at
                break
            if links[at, 1, edge] == UNKNOWN:
                found = _blocker(shapes[at, edge], shapes[at, width], limits, lines)
                if found >= 0:
                    for j in range(width):
                        links[table[-1], 0, j] = found if j == edge else links[at, 0, j]
                    found = _join(limits, shapes, links, table, square)
                links[at, 1, edge] = found
            at = links[at, 1, edge]
            if at < 0:
                ends[i] = at if steepest < -_STEEP else UNSOLVED
                break
    return len(costs)


def _multiply(vector: Floats, matrix: Floats, product: Floats) -> None:
    """Multiply a vector by a matrix, three rows at a time, which spares two writes in three."""
    n = len(vector) % 3
    for k in range(matrix.shape[1]):
        product[k] = 0
    for j in range(n):
        row, factor = matrix[j], vector[j]
        for k in range(len(row)):
            product[k] += factor * row[k]
    for j in range(n, len(vector), 3):
        a, b, c, rows = vector[j], vector[j + 1], vector[j + 2], matrix[j:]
        for k in range(matrix.shape[1]):
            product[k] += a * rows[0, k] + b * rows[1, k] + c * rows[2, k]


def _least(values: Floats) -> int:
    """Find the first place of the least value. Most stretches hold none below the best so far."""
    found, least = 0, np.inf
    for start in range(0, len(values), 64):
        some, n_below = values[start : start + 64], 0
        for k in range(len(some)):
            n_below += some[k] < least
        for k in range(len(some) if n_below else 0):
            found, least = (start + k, some[k]) if some[k] < least else (found, least)
    return found


def _blocker(edge: Floats, vertex: Floats, limits: Floats, lines: Floats) -> int:
    """Find the first constraint that an edge meets; if there is none, give a status."""
    slopes, levels, floors, n_falling = lines[0], lines[1], limits[-1], 0
    _multiply(edge, limits, slopes)
    _multiply(vertex, limits, levels)
    for k in range(len(floors)):
        n_falling += slopes[k] <= -_FLAT
        slopes[k] *= (slopes[k] < -_STEEP) / max(levels[k] - floors[k], 1e-20)
    found = _least(slopes[: len(floors)])
    return found if slopes[found] < 0 else UNSOLVED if n_falling else UNBOUNDED


def _join(limits: Floats, shapes: Floats, links: Ints, table: Ints, square: Floats) -> int:
    """Number the basis whose constraints are in the first free place. UNSOLVED if it is unsound."""
    new, width, key = table[-1], len(square), 0
    rows = links[new, 0]
    for j in range(width):
        for k in range(j, 0, -1):
            rows[k - 1], rows[k] = min(rows[k - 1], rows[k]), max(rows[k - 1], rows[k])
    for j in range(width):
        key = (key * 1_000_003 + int(rows[j]) + 1) % 2_147_483_647
    while table[key % (len(table) - 1)]:
        known, n_same = table[key % (len(table) - 1)], 0
        for j in range(width):
            n_same += int(links[known - 1, 0, j] == rows[j])
        if n_same == width:
            return int(known - 1)
        key += 1
    for j in range(width):
        for k in range(width):
            square[j, k], square[j, width + k] = limits[j, rows[k]], j == k
    if not _eliminate(square):
        return UNSOLVED
    # Row j of the inverse is the edge along which only constraint j loosens.
    shapes[new, width], links[new, 1] = 0, UNKNOWN
    for j in range(width):
        inverse, squares = square[j, width:], 0.0
        for k in range(width):
            squares += inverse[k] * inverse[k]
        if not squares < _MAX_INVERSE**2:
            return UNSOLVED
        for k in range(width):
            shapes[new, j, k] = inverse[k] / math.sqrt(squares)
            shapes[new, width, k] += inverse[k] * limits[-1, rows[j]]
    table[key % (len(table) - 1)] = table[-1] = new + 1
    return int(new)


def _eliminate(square: Floats) -> bool:
    """Turn [A, I] into [I, A⁻¹] by Gauss and Jordan's method, unless A is singular."""
    for j in range(len(square)):
        best = j
        for i in range(j, len(square)):
            best = i if abs(square[i, j]) > abs(square[best, j]) else best
        pivot = square[best, j]
        if not pivot:
            return False
        for k in range(square.shape[1]):
            square[best, k], square[j, k] = square[j, k], square[best, k] / pivot
        for i in range(len(square)):
            row, top, factor = square[i], square[j], square[i, j]
            if i != j and factor:
                for k in range(len(row)):
                    row[k] -= factor * top[k]
    return True


def _certified(matrix: Floats, rhs: Floats, bases: Ints) -> Floats:
    """The bases' vertices on the real polytope, or NaN where they are not feasible."""
    found, size = np.empty(bases.shape), max(_WORK_ITEMS // max(len(rhs), bases.shape[1] ** 2), 1)
    for some in (slice(start, start + size) for start in range(0, len(bases), size)):
        vertices = _solve(matrix[bases[some]], rhs[bases[some]])
        slack = vertices @ matrix.T - rhs
        vertex, row = np.divmod(np.flatnonzero(~(slack >= 0)), len(rhs))
        sizes = np.abs(vertices[vertex] * matrix[row]).sum(axis=1) + np.abs(rhs[row])
        vertices[vertex[~(slack[vertex, row] >= -1e-12 * sizes)]] = np.nan
        found[some] = vertices
    return found


def _apply(matrices: Floats, vectors: Floats) -> Floats:
    return np.asarray(np.einsum("nij,nj->ni", matrices, vectors))


def _solve(matrices: Floats, rhs: Floats) -> Floats:
    """Refined solutions, with a coordinate that is within its own rounding error set to zero."""
    inverse = np.asarray(np.linalg.inv(matrices), float)
    points = _apply(inverse, rhs)
    points += _apply(inverse, rhs - _apply(matrices, points))
    sizes = np.abs(points)
    rounding = 1e-14 * _apply(np.abs(inverse), _apply(np.abs(matrices), sizes) + np.abs(rhs))
    return np.where(sizes > rounding + 1e-22 * sizes.max(axis=1, keepdims=True), points, 0.0)
