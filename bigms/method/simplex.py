"""Reuses optimal bases across objectives that share one polytope.

A basis is a vertex with its edges. It is optimal for every objective that no edge improves, and
one product checks that for a whole block. HiGHS supplies the first basis. Objectives that it does
not serve step along their best edge, all at once, and each step is remembered for the others.

Cells on a grid make most vertices degenerate, so the steps are taken on a slightly relaxed copy
of the polytope, where none is. An answer counts only with a certificate on the real one: a
feasible vertex with no improving edge, or an improving ray. The caller solves the rest plainly.
"""

import numpy as np

from bigms.method.programs import Program
from bigms.runtime.arrays import Bools, Floats, Ints

UNKNOWN, UNBOUNDED, UNSOLVED = -1, -2, -3
_RELAXATION = 1e-8
# Rates and slopes are between unit vectors. Below _FLAT they are rounding error; above _STEEP
# they are real; in between the objective is left to HiGHS.
_FLAT, _STEEP = 1e-12, 1e-9
_MAX_INVERSE = 1e6
_WORK_ITEMS = 1 << 18
_POOL_ITEMS = 1 << 24
_MAX_STARTS = 256


class BasisPool:
    """The bases of one polytope that have been visited, with the steps between them.

    For matrix·u ≥ rhs, where the matrix has unit rows and full column rank.
    """

    _starts: Ints

    def __init__(self, matrix: Floats, rhs: Floats) -> None:
        self._matrix, self._rhs = matrix, rhs
        self._transposed = np.ascontiguousarray(matrix.T)
        random = np.random.default_rng(0)
        self._relaxed_rhs = rhs - _RELAXATION * (1 + np.abs(rhs)) * random.uniform(1, 2, len(rhs))
        # A positive mix of the rows is bounded below, and almost surely at a single vertex.
        program = Program(matrix, self._relaxed_rhs)
        program.minimize(random.uniform(1, 2, len(rhs)) @ matrix)
        self._first_basis = program.tight_rows()
        self._clear()

    def minimize(self, costs: Floats) -> tuple[Floats, Ints]:
        """Find each unit cost's optimal point, and a status that is negative if there is none."""
        n_costs, width = costs.shape
        points, status = np.zeros_like(costs), np.full(n_costs, UNSOLVED)
        if len(self._first_basis) != width:
            return points, status
        # Small blocks go first, spread over the costs, to give the others somewhere near to start.
        order = np.random.default_rng(0).permutation(n_costs)
        done, size = 0, 16
        while done < n_costs:
            block = order[done : done + size]
            ends = self._walk(costs[block])
            solved = np.flatnonzero(ends >= 0)
            bases, position = np.unique(ends[solved], return_inverse=True)
            vertices, certified = self._certify(bases)
            points[block[solved]] = vertices[position]
            ends[solved[~certified[position]]] = UNSOLVED
            status[block] = ends
            self._starts = np.concatenate([self._starts, np.setdiff1d(bases, self._starts)])
            self._starts = self._starts[:_MAX_STARTS]
            if len(self._number) * width**2 > _POOL_ITEMS:
                self._clear()
            done, size = done + size, min(4 * size, max(2 * _WORK_ITEMS // width**2, 64))
        return points, status

    def _clear(self) -> None:
        width = self._matrix.shape[1]
        self._number: dict[bytes, int] = {}
        self._rows = np.empty((0, width), np.int64)
        self._edges = np.empty((0, width, width))
        self._vertices = np.empty((0, width))
        self._next = np.empty((0, width), np.int64)
        self._is_sound = np.empty(0, bool)
        self._is_checked = np.empty(0, bool)
        self._real_vertices = np.empty((0, width))
        self._starts = np.empty(0, np.int64)

    def _walk(self, costs: Floats) -> Ints:
        if not len(self._starts):
            self._starts = self._add(self._first_basis[None])
        at = self._starts[(costs @ self._vertices[self._starts].T).argmin(axis=1)]
        ends = np.full(len(costs), UNSOLVED)
        walking = np.arange(len(costs))
        width = costs.shape[1]
        for _ in range(100 + 20 * width):
            rates = np.einsum("nkd,nd->nk", self._edges.take(at, axis=0), costs)
            edge = rates.argmin(axis=1)
            rate = rates[np.arange(len(at)), edge]
            moves = rate < -_FLAT
            ends[walking[~moves]] = at[~moves]
            walking, costs, rate = walking[moves], costs[moves], rate[moves]
            at = self._follow(at[moves], edge[moves])
            ends[walking[(at == UNBOUNDED) & (rate < -_STEEP)]] = UNBOUNDED
            walking, costs, at = walking[at >= 0], costs[at >= 0], at[at >= 0]
            if not len(walking):
                break
        return ends

    def _follow(self, bases: Ints, edges: Ints) -> Ints:
        """The basis at the far end of each edge."""
        width = self._matrix.shape[1]
        steps = bases * width + edges
        new = np.unique(steps[self._next.take(steps) == UNKNOWN])
        size = max(_WORK_ITEMS // len(self._rhs), 1)
        for start in range(0, len(new), size):
            self._pivot(*np.divmod(new[start : start + size], width))
        return np.asarray(self._next.take(steps))

    def _pivot(self, bases: Ints, edges: Ints) -> None:
        slopes = self._edges[bases, edges] @ self._transposed
        lowest = slopes.min(axis=1)
        slack = self._vertices[bases] @ self._transposed
        slack -= self._relaxed_rhs
        np.maximum(slack, 1e-20, out=slack)
        slopes *= slopes < -_STEEP
        slopes /= slack
        blocked = lowest < -_STEEP
        rows = self._rows[bases[blocked]]
        rows[np.arange(len(rows)), edges[blocked]] = slopes.argmin(axis=1)[blocked]
        result = np.where(lowest > -_FLAT, UNBOUNDED, UNSOLVED)
        added = self._add(rows)
        result[blocked] = np.where(self._is_sound[added], added, UNSOLVED)
        self._next[bases, edges] = result

    def _add(self, rows: Ints) -> Ints:
        """The numbers of these bases, which join the pool if they are new."""
        rows = np.sort(rows, axis=1).astype(np.int64)
        known = len(self._number)
        keys = rows.view(f"V{8 * rows.shape[1]}").ravel().tolist()
        numbers = np.array([self._number.setdefault(k, len(self._number)) for k in keys], np.int64)
        distinct, first = np.unique(numbers, return_index=True)
        new, rows = distinct[distinct >= known], rows[first[distinct >= known]]
        if len(self._number) > len(self._rows):
            self._grow(2 * len(self._number))
        inverse = _invert(self._matrix[rows])
        lengths = np.linalg.norm(inverse, axis=1)
        self._rows[new] = rows
        self._edges[new] = inverse.transpose(0, 2, 1) / lengths[:, :, None]
        self._vertices[new] = _apply(inverse, self._relaxed_rhs[rows])
        self._next[new] = UNKNOWN
        self._is_sound[new] = lengths.max(axis=1) < _MAX_INVERSE
        self._is_checked[new] = False
        return numbers

    def _grow(self, capacity: int) -> None:
        for name in (
            *("_rows", "_edges", "_vertices", "_next"),
            *("_is_sound", "_is_checked", "_real_vertices"),
        ):
            old = getattr(self, name)
            new = np.empty((capacity, *old.shape[1:]), old.dtype)
            new[: len(old)] = old
            setattr(self, name, new)

    def _certify(self, bases: Ints) -> tuple[Floats, Bools]:
        """The bases' vertices on the real polytope, and whether each one is feasible."""
        unchecked = bases[~self._is_checked[bases]]
        size = max(_WORK_ITEMS // len(self._rhs), 1)
        for start in range(0, len(unchecked), size):
            new = unchecked[start : start + size]
            vertices = _solve(self._matrix[self._rows[new]], self._rhs[self._rows[new]])
            rounding = 1e-12 * (np.abs(vertices) @ np.abs(self._transposed) + np.abs(self._rhs))
            feasible = (vertices @ self._transposed - self._rhs >= -rounding).all(axis=1)
            self._real_vertices[new] = np.where(feasible[:, None], vertices, np.nan)
            self._is_checked[new] = True
        vertices = self._real_vertices[bases]
        return vertices, self._is_sound[bases] & ~np.isnan(vertices[:, 0])


def _apply(matrices: Floats, vectors: Floats) -> Floats:
    return np.asarray(np.einsum("nij,nj->ni", matrices, vectors))


def _invert(matrices: Floats) -> Floats:
    """Invert each matrix. A singular one gets a huge inverse, which marks it as unsound."""
    try:
        return np.asarray(np.linalg.inv(matrices))
    except np.linalg.LinAlgError:
        identity = np.eye(matrices.shape[1])
        singular = np.linalg.slogdet(matrices).sign == 0
        return np.asarray(
            np.linalg.inv(np.where(singular[:, None, None], identity / 1e30, matrices))
        )


def _solve(matrices: Floats, rhs: Floats) -> Floats:
    """Refined solutions, with a coordinate that is within its own rounding error set to zero."""
    inverse = _invert(matrices)
    points = _apply(inverse, rhs)
    points += _apply(inverse, rhs - _apply(matrices, points))
    sizes = np.abs(points)
    rounding = 1e-14 * _apply(np.abs(inverse), _apply(np.abs(matrices), sizes) + np.abs(rhs))
    return np.where(sizes > rounding + 1e-22 * sizes.max(axis=1, keepdims=True), points, 0.0)
