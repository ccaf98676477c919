"""The bases that rest on a straight boundary, with a band for all targets at once."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import polars as pl
import scipy

from bigms.method.bases import Basis, Grounds, Targets
from bigms.method.boundary import Estimator, SmoothEstimator
from bigms.runtime.arrays import Bools, Floats, Ints

# A half-width in log-odds, which spans chances from 5% to 95%.
BLIND = 3.0


@dataclass(frozen=True)
class Boundary:
    """The coefficients of logit P − logit τ near the boundary, with their design variance."""

    coefficients: Floats
    covariance: Floats | None = None
    df: float = np.nan
    failure: str | None = None
    """Why it has no covariance. The coefficients then give a best guess and no more."""
    is_free: Bools | None = None
    """For each coefficient, whether the rows leave it undetermined."""

    def columns(self) -> dict[str, list[Any]]:
        """Lay out its rows of the boundaries table, one for each term."""
        n, has_band = len(self.coefficients), self.covariance is not None
        covariance = np.full((n, n), np.nan) if self.covariance is None else self.covariance
        return {
            "estimate": self.coefficients.tolist(),
            "std_error": np.sqrt(np.diag(covariance)).tolist(),
            "covariance": covariance.tolist() if has_band else [None] * n,
            "df": [self.df] * n,
            "is_free": [None] * n if self.is_free is None else self.is_free.tolist(),
            "failure": [self.failure] * n,
        }

    @classmethod
    def of_rows(cls, rows: pl.DataFrame) -> Self:
        """Read back what `columns` gave."""
        estimate, (df, failure) = rows["estimate"].to_numpy(), rows["df", "failure"].row(0)
        if failure:
            return cls(estimate, failure=failure)
        covariance = np.array(rows["covariance"].to_list())
        return cls(estimate, covariance, df, is_free=rows["is_free"].to_numpy())


class BoundaryKey(NamedTuple):
    """What identifies a fitted boundary among those of a run."""

    basis: str
    tau: float
    group: int


Boundaries = dict[BoundaryKey, Boundary]


@dataclass(frozen=True)
class Band(Basis):
    """Scheffé's band around a boundary: the β within an ellipsoid, at the level α."""

    estimator: ClassVar[Estimator]
    """What fits the boundary to the rows."""

    boundary: Boundary
    alpha: float
    scale: int
    """The sign assumed for the first coefficient; 0 if none is."""

    @classmethod
    def of(cls, grounds: Grounds) -> Self:
        key = BoundaryKey(cls.name, grounds.tau, grounds.group)
        boundary: Boundary = grounds.models[key]
        if grounds.threshold_variance and boundary.covariance is not None:
            shift = grounds.threshold_variance * np.outer(grounds.constant, grounds.constant)
            boundary = replace(boundary, covariance=boundary.covariance + shift)
        return cls(boundary, grounds.alpha, grounds.scale)

    def place(self, targets: Targets, cell_signs: Ints) -> Ints:
        return self.sides(targets.matrix)

    @cached_property
    def root(self) -> Floats | None:
        """An R for which the ellipsoid is β̂ + R·u with |u| ≤ 1."""
        if (covariance := self.boundary.covariance) is None:
            return None
        df, d = self.boundary.df, len(covariance)
        critical = d * df / (df - d + 1) * scipy.special.fdtri(d, df - d + 1, 1 - self.alpha)
        sizes = np.sqrt(np.diag(covariance))
        values, vectors = np.linalg.eigh(covariance / np.outer(sizes, sizes))
        return np.asarray(sizes[:, None] * vectors * np.sqrt(critical * values.clip(0)))

    @property
    def first_side(self) -> int:
        """The sign of the first coefficient throughout the band, or 0."""
        return int(self.sides(np.eye(1, len(self.boundary.coefficients)))[0])

    def is_blind(self, matrix: Floats) -> Bools:
        """Mark the rows at which a band that was fitted says next to nothing."""
        return (self.reaches(matrix) > BLIND) & (self.root is not None)

    def reaches(self, matrix: Floats) -> Floats:
        """Compute half the band's width at each row x, |R′x| for R = `root`, in log-odds."""
        if self.root is None:
            return np.full(len(matrix), np.inf)
        moves = self.root.T @ matrix.T
        return np.asarray(np.sqrt(np.einsum("ij,ij->j", moves, moves)))

    def sides(self, matrix: Floats) -> Ints:
        """The sign of each row's index throughout the band, or 0."""
        index, reach = matrix @ self.boundary.coefficients, self.reaches(matrix)
        return np.asarray((index > reach).view(np.int8) - (index < -reach).view(np.int8))

    def ends(self, matrix: Floats) -> Floats:
        """Compute Fieller's bounds on each row's x′β / |β₁|.

        They straddle 0 where the band does.
        """
        ends = np.repeat([[-np.inf], [np.inf]], len(matrix), axis=1)
        if self.root is None:
            return ends
        beta, sign = self.boundary.coefficients, self.first_side or self.scale
        # The first term adds exactly ±x₁, so it needs no share of the rounding error.
        first, others = sign * matrix[:, 0], matrix[:, 1:]
        top, bottom = others @ beta[1:], sign * beta[0]
        moves, shifts = others @ self.root[1:], sign * self.root[0]
        # A ratio t is possible if (top − t·bottom)² ≤ |moves − t·shifts|².
        a, b = bottom**2 - shifts @ shifts, top * bottom - moves @ shifts
        c = top**2 - np.einsum("ij,ij->i", moves, moves)
        sides = self.sides(matrix)
        with np.errstate(divide="ignore", invalid="ignore"):
            lower, upper = first + (b + np.array([[-1], [1]]) * np.sqrt((b**2 - a * c).clip(0))) / a
        if a > 0:
            ends = np.array([lower, upper])
        elif sign and a < 0:
            # The ellipsoid reaches β₁ = 0, so one end is infinite. The roots have changed places.
            has_gap = (b**2 > a * c) & (lower > 0) & (upper < 0)
            ends[0] = np.where(has_gap & (sides > 0), lower, ends[0])
            ends[1] = np.where(has_gap & (sides < 0), upper, ends[1])
            ends[:, ~others.any(axis=1)] = first[~others.any(axis=1)]
        ends[0] = np.where(sides > 0, ends[0].clip(0), np.where(ends[0] < 0, ends[0], -np.inf))
        ends[1] = np.where(sides < 0, ends[1].clip(max=0), np.where(ends[1] > 0, ends[1], np.inf))
        return ends


class SmoothBand(Band):
    """The band around a boundary fitted to the rows near the threshold."""

    name = "smooth"
    assumes = "the linear index, and a chance that changes smoothly near the threshold"
    estimator = SmoothEstimator()


class LogitBand(Band):
    """The band around the boundary of a logit fitted to all rows."""

    name = "logit"
    assumes = "the logit's exact form"
    estimator = Estimator()
