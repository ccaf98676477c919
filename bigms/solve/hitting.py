"""The cheapest set of items that meets every given set, on HiGHS's mixed-integer solver."""

import highspy
import numpy as np

from bigms.arrays import Bools, Floats, Ints

_OPTIONS: dict[str, bool | float] = {"output_flag": False, "mip_rel_gap": 0.0, "mip_abs_gap": 1e-6}


class HittingSets:
    def __init__(self, costs: Floats, leads: Ints) -> None:
        """Choosing an item in `leads` means choosing the next item too."""
        self._highs = highspy.Highs()
        for name, value in _OPTIONS.items():
            self._highs.setOptionValue(name, value)
        n = len(costs)
        items = np.arange(n, dtype=np.int32)
        self._highs.addVars(n, np.zeros(n), np.ones(n))
        self._highs.changeColsCost(n, items, costs)
        self._highs.changeColsIntegrality(n, items, np.ones(n, np.uint8))
        m = len(leads)
        pairs = np.column_stack([leads, leads + 1]).ravel().astype(np.int32)
        starts = 2 * np.arange(m, dtype=np.int32)
        self._highs.addRows(
            m, np.zeros(m), np.full(m, np.inf), 2 * m, starts, pairs, np.tile([-1.0, 1.0], m)
        )

    def require(self, items: Ints) -> None:
        self._highs.addRow(1, np.inf, len(items), items.astype(np.int32), np.ones(len(items)))

    def solve(self, seconds: float) -> tuple[Bools | None, float]:
        """The cheapest set, or None if time ran out, and a lower bound on its cost."""
        self._highs.setOptionValue("time_limit", seconds)
        self._highs.run()
        bound = max(float(self._highs.getInfo().mip_dual_bound), 0.0)
        if self._highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return None, bound if np.isfinite(bound) else 0.0
        return np.array(self._highs.getSolution().col_value) > 0.5, bound
