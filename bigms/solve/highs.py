"""A thin wrapper of one HiGHS model: minimise c·x subject to matrix·x ≥ rhs."""

import highspy
import numpy as np

from bigms.arrays import Floats, Ints
from bigms.errors import BigmsError

_Status = highspy.HighsModelStatus
_OPTIONS: dict[str, bool | str | float] = {
    "output_flag": False,
    "presolve": "off",
    "primal_feasibility_tolerance": 1e-10,
    "dual_feasibility_tolerance": 1e-10,
    "small_matrix_value": 1e-12,
}
_PRIMAL_SIMPLEX, _DUAL_SIMPLEX = 4, 1
_DRIFT = 1e-9
_NOISE = 1e-12


class Program:
    """The constraints must be feasible. Not for sharing between threads."""

    def __init__(self, matrix: Floats, rhs: Floats) -> None:
        self._matrix, self._rhs = matrix, rhs
        self._highs = highspy.Highs()
        for name, value in _OPTIONS.items():
            self._highs.setOptionValue(name, value)
        n_rows, n_columns = matrix.shape
        self._columns = np.arange(n_columns, dtype=np.int32)
        self._highs.addVars(n_columns, np.full(n_columns, -np.inf), np.full(n_columns, np.inf))
        rows, columns = np.nonzero(matrix)
        starts = np.searchsorted(rows, np.arange(n_rows)).astype(np.int32)
        self._highs.addRows(
            n_rows,
            rhs,
            np.full(n_rows, np.inf),
            len(rows),
            starts,
            columns.astype(np.int32),
            matrix[rows, columns],
        )

    def minimize(self, cost: Floats) -> Floats | None:
        """An optimal point, or None if the cost is unbounded below."""
        highs = self._highs
        highs.changeColsCost(len(cost), self._columns, cost / (np.linalg.norm(cost) or 1))
        # The first try starts from the last basis, which can drift; the others start cold.
        for strategy in (_PRIMAL_SIMPLEX, _DUAL_SIMPLEX, _PRIMAL_SIMPLEX):
            highs.setOptionValue("simplex_strategy", strategy)
            highs.run()
            status = highs.getModelStatus()
            if status in (_Status.kUnbounded, _Status.kUnboundedOrInfeasible):
                return None
            if status == _Status.kOptimal:
                # Factorising the basis afresh sheds the error that its updates gathered.
                highs.setBasis(highs.getBasis())
                highs.run()
                status = highs.getModelStatus()
            point = np.array(highs.getSolution().col_value)
            if status == _Status.kOptimal and self._holds(point):
                return np.where(np.abs(point) > _NOISE, point, 0.0)
            highs.clearSolver()
        raise BigmsError(
            f"HiGHS could not solve a linear program (status: {highs.modelStatusToString(status)})."
            " Terms on very different scales can cause this: rescale or centre them."
        )

    def replace_last_row(self, row: Floats, rhs: float) -> None:
        self._matrix[-1], self._rhs[-1] = row, rhs
        last = len(self._rhs) - 1
        for column, value in enumerate(row):
            self._highs.changeCoeff(last, column, value)
        self._highs.changeRowBounds(last, rhs, np.inf)

    def tight_rows(self) -> Ints:
        """The constraints in the last optimal basis."""
        status = self._highs.getBasis().row_status
        return np.flatnonzero([state != highspy.HighsBasisStatus.kBasic for state in status])

    def multipliers(self) -> Floats:
        return np.asarray(np.abs(self._highs.getSolution().row_dual))

    def _holds(self, point: Floats) -> bool:
        size = 1 + np.abs(self._matrix) @ np.abs(point)
        return bool((self._matrix @ point - self._rhs >= -_DRIFT * size).all())
