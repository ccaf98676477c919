"""Gives rows their log-odds from their groups' flexible fits, with draws of the fits' errors."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from bigms.method.flexible import FlexibleFit
from bigms.method.placing import positions_in
from bigms.runtime.arrays import Floats


@dataclass(frozen=True)
class GroupChances:
    """Every group's flexible fit, with some draws of its error."""

    keys: pl.DataFrame
    fits: Sequence[FlexibleFit]
    coefficients: list[Floats]
    """For each group, the coefficients and then the draws, as columns."""
    n_draws: int

    @classmethod
    def of(cls, keys: pl.DataFrame, fits: Sequence[FlexibleFit], n_draws: int) -> "GroupChances":
        """Draw errors of each group's coefficients as L·s, with LL′ = V and random signs s."""
        random, coefficients = np.random.default_rng(0), []
        for fit in fits:
            signs = random.choice([-1.0, 1.0], (len(fit.coefficients), n_draws))
            draws = np.linalg.cholesky(fit.covariance) @ signs if signs.size else signs
            coefficients.append(np.column_stack([fit.coefficients, draws]))
        return cls(keys, fits, coefficients, n_draws)

    def log_odds(self, values: pl.DataFrame) -> Floats:
        """Give each row's log-odds and then its errors; NaN if it cannot be scored."""
        found = np.full((len(values), 1 + self.n_draws), np.nan)
        group = positions_in(self.keys, values)
        order = np.argsort(group, kind="stable")
        parts = np.split(order, np.cumsum(np.bincount(group, minlength=len(self.fits))))
        for fit, coefficients, rows in zip(self.fits, self.coefficients, parts, strict=False):
            if len(rows) and not fit.failure:
                positions, is_unseen = fit.basis.locate(values[rows])
                found[rows[~is_unseen]] = fit.basis.times(positions[:, ~is_unseen], coefficients)
        return found
