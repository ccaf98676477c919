"""The sharp region: one-sided tests, with α passed along each chain of cells."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bigms.arrays import Floats
from bigms.inference.chains import Budget, Chains, share_out
from bigms.inference.regions import Intervals


@dataclass(frozen=True)
class Sharp(Intervals):
    """A half-width is the distance that the cell's score had to clear, not an interval."""

    chains: Chains

    def half_width(self, log_alpha: float) -> Floats:
        alone, turn, in_turn = self._budget
        return self._width_at(log_alpha + np.where(turn < log_alpha, in_turn, alone))

    def log_alpha_to_sign(self) -> Floats:
        alone, turn, in_turn = self._budget
        return np.asarray(np.minimum(self._log_p - alone, np.maximum(turn, self._log_p - in_turn)))

    @cached_property
    def _budget(self) -> Budget:
        """For the direction of each cell's own score."""
        is_positive = self.scores.score > 0
        sizes = self.scores.moments.n_rows * np.isfinite(self.terms[0][0])
        up, down = (
            share_out(self.chains, direction, np.where(side, self._log_p, np.inf), sizes)
            for direction, side in ((1, is_positive), (-1, ~is_positive))
        )
        return Budget(*np.where(is_positive, up, down))
