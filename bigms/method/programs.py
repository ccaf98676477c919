"""Linear and mixed-integer programs on HiGHS. No other module calls the solver."""

import highspy
import numpy as np

from bigms.runtime.arrays import Bools, Floats, Ints
from bigms.runtime.errors import BigmsError

_Status = highspy.HighsModelStatus
_OPTIONS: dict[str, bool | str | float] = {
    "output_flag": False,
    "presolve": "off",
    "primal_feasibility_tolerance": 1e-10,
    "dual_feasibility_tolerance": 1e-10,
    "small_matrix_value": 1e-12,
}
_PRIMAL_SIMPLEX, _DUAL_SIMPLEX = 4, 1
_DRIFT, _INFINITE = 1e-9, 1e20
_NOISE = 1e-12
_RESCALE = "Terms on very different scales can cause this: rescale or centre them."
_MIXED_INTEGER_OPTIONS: dict[str, bool | float] = {
    "output_flag": False,
    "mip_rel_gap": 0.0,
    "mip_abs_gap": 1e-6,
}


def _check(status: highspy.HighsStatus) -> None:
    """HiGHS reports a refusal only in what it returns, and then carries on without that part."""
    if status == highspy.HighsStatus.kError:
        raise BigmsError("HiGHS refused a linear program.", _RESCALE)


def _add_rows(
    highs: highspy.Highs, least: Floats, starts: Ints, columns: Ints, values: Floats
) -> None:
    """Add sparse rows, each with a lower limit alone."""
    n, places = len(least), (starts.astype(np.int32), columns.astype(np.int32))
    _check(highs.addRows(n, least, np.full(n, np.inf), len(values), *places, values))


class Program:
    """One HiGHS model: minimise c·x subject to matrix·x ≥ rhs.

    The constraints must be feasible. Not for sharing between threads.
    """

    def __init__(self, matrix: Floats, rhs: Floats) -> None:
        # HiGHS takes a limit past 1e20 for no limit, and says nothing.
        if not np.abs(rhs).max(initial=0) < _INFINITE:
            _check(highspy.HighsStatus.kError)
        self._matrix, self._rhs = matrix, rhs
        self._highs = highspy.Highs()
        for name, value in _OPTIONS.items():
            _check(self._highs.setOptionValue(name, value))
        n_rows, n_columns = matrix.shape
        self._columns = np.arange(n_columns, dtype=np.int32)
        _check(
            self._highs.addVars(n_columns, np.full(n_columns, -np.inf), np.full(n_columns, np.inf))
        )
        rows, columns = np.nonzero(matrix)
        starts = np.searchsorted(rows, np.arange(n_rows))
        _add_rows(self._highs, rhs, starts, columns, matrix[rows, columns])

    def minimize(self, cost: Floats) -> Floats | None:
        """Find an optimal point, or None if the cost is unbounded below."""
        highs = self._highs
        _check(highs.changeColsCost(len(cost), self._columns, cost / (np.linalg.norm(cost) or 1)))
        # The first try starts from the last basis, which can drift; the others start cold.
        for strategy in (_PRIMAL_SIMPLEX, _DUAL_SIMPLEX, _PRIMAL_SIMPLEX):
            _check(highs.setOptionValue("simplex_strategy", strategy))
            # A failed run leaves a status that is neither optimal nor unbounded.
            highs.run()
            status = highs.getModelStatus()
            if status in (_Status.kUnbounded, _Status.kUnboundedOrInfeasible):
                return None
            if status == _Status.kOptimal:
                # Factorising the basis afresh sheds the error that its updates gathered.
                _check(highs.setBasis(highs.getBasis()))
                highs.run()
                status = highs.getModelStatus()
            point = np.array(highs.getSolution().col_value)
            if status == _Status.kOptimal and self._holds(point):
                return np.where(np.abs(point) > _NOISE, point, 0.0)
            _check(highs.clearSolver())
        raise BigmsError(
            f"HiGHS could not solve a linear program: {highs.modelStatusToString(status)}.",
            _RESCALE,
        )

    def replace_last_row(self, row: Floats, rhs: float) -> None:
        """Change the last constraint, keeping the basis for a warm start."""
        self._matrix[-1], self._rhs[-1] = row, rhs
        last = len(self._rhs) - 1
        for column, value in enumerate(row):
            _check(self._highs.changeCoeff(last, column, value))
        _check(self._highs.changeRowBounds(last, rhs, np.inf))

    def tight_rows(self) -> Ints:
        """List the constraints in the last optimal basis."""
        status = self._highs.getBasis().row_status
        return np.flatnonzero([state != highspy.HighsBasisStatus.kBasic for state in status])

    def multipliers(self) -> Floats:
        """Give each constraint's dual value at the last optimum, without its sign."""
        return np.asarray(np.abs(self._highs.getSolution().row_dual))

    def _holds(self, point: Floats) -> bool:
        size = 1 + np.abs(self._matrix) @ np.abs(point)
        return bool((self._matrix @ point - self._rhs >= -_DRIFT * size).all())


class HittingSets:
    """An integer program for the cheapest set of items that meets every required set."""

    def __init__(self, costs: Floats, leads: Ints) -> None:
        """Choosing an item in `leads` means choosing the next item too."""
        self._highs = highspy.Highs()
        for name, value in _MIXED_INTEGER_OPTIONS.items():
            _check(self._highs.setOptionValue(name, value))
        n = len(costs)
        items = np.arange(n, dtype=np.int32)
        _check(self._highs.addVars(n, np.zeros(n), np.ones(n)))
        _check(self._highs.changeColsCost(n, items, costs))
        _check(self._highs.changeColsIntegrality(n, items, np.ones(n, np.uint8)))
        m, pairs = len(leads), np.column_stack([leads, leads + 1]).ravel()
        _add_rows(self._highs, np.zeros(m), 2 * np.arange(m), pairs, np.tile([-1.0, 1.0], m))

    def require(self, items: Ints) -> None:
        """Require at least one of these items."""
        self._limit_count(items, 1, np.inf)

    def forbid(self, items: Ints) -> None:
        """Rule out choosing all of these items."""
        self._limit_count(items, -np.inf, len(items) - 1)

    def _limit_count(self, items: Ints, least: float, most: float) -> None:
        ones = np.ones(len(items))
        _check(self._highs.addRow(least, most, len(items), items.astype(np.int32), ones))

    def solve(self, seconds: float) -> tuple[Bools | None, float]:
        """Find the cheapest set, if there is one and time allows, and a lower bound on its cost."""
        _check(self._highs.setOptionValue("time_limit", seconds))
        _check(self._highs.run())
        status, bound = self._highs.getModelStatus(), float(self._highs.getInfo().mip_dual_bound)
        if status == _Status.kInfeasible:
            return None, np.inf
        bound = max(bound, 0.0) if np.isfinite(bound) else 0.0
        if status == _Status.kTimeLimit:
            return None, bound
        if status != _Status.kOptimal:
            _check(highspy.HighsStatus.kError)
        return np.array(self._highs.getSolution().col_value) > 0.5, bound
