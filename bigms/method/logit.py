"""A weighted logit on cell sums, and its coefficients on the maximum score scale."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from bigms.method.programs import Program
from bigms.runtime.arrays import Bools, Floats

_RANK, _CONVERGED, _MOST_STEPS = 1e-10, 1e-8, 200


class Spread(NamedTuple):
    """The design variance of each of a logit's coefficients."""

    variance: Floats
    covariance: Floats
    """Each coefficient's covariance with the first."""


@dataclass(frozen=True)
class Logit:
    """A fitted logit.

    The regressors are the index's, with a constant added last if they cannot make one.
    """

    coefficients: Floats
    """One solution of many, if `lines` is not empty."""
    lines: Floats
    """As rows, the directions in which the data say nothing."""
    sizes: Floats
    constant: Floats
    """Coefficients that make an index of 1 in every cell."""
    separated: Bools
    """The cells that the index can fit perfectly. They are left out."""

    def regressors(self, matrix: Floats) -> Floats:
        """Add the column of ones, if the fit had to add an intercept."""
        return np.column_stack([matrix, np.ones((len(matrix), len(self.sizes) - matrix.shape[1]))])

    def is_estimable(self, rows: Floats) -> Bools:
        scaled = rows / self.sizes
        tilt = np.abs(scaled @ self.lines.T).max(axis=1, initial=0)
        return np.asarray(tilt <= 1e-7 * np.linalg.norm(scaled, axis=1))

    @property
    def is_known(self) -> Bools:
        """Whether the data determine each coefficient."""
        return self.is_estimable(np.eye(len(self.sizes)))

    def log_odds(self, matrix: Floats) -> Floats:
        """Give the fitted log-odds x′b of each row; NaN where the data do not fix them."""
        rows = self.regressors(matrix)
        return np.where(self.is_estimable(rows), rows @ self.coefficients, np.nan)

    def normalized(self, tau: float, spread: Spread) -> tuple[Floats, Floats]:
        """Give the shifted coefficients over |b₁|, with standard errors by the delta method."""
        shifted = self.coefficients - scipy.special.logit(tau) * self.constant
        variance, covariance = spread
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = shifted / shifted[0]
            moved = np.maximum(variance - 2 * ratio * covariance + ratio**2 * variance[0], 0)
            moved[0] *= 0
            return shifted / abs(shifted[0]), np.sqrt(moved) / abs(shifted[0])

    def influence(self, matrix: Floats, ones: Floats, weight: Floats) -> tuple[Floats, Floats]:
        """Give each cell's fitted chance, and how a unit of its residual moves each coefficient."""
        rows = self.regressors(matrix)
        chance = np.where(self.separated, ones > 0, scipy.special.expit(rows @ self.coefficients))
        scaled = rows / self.sizes * ~self.separated[:, None]
        basis, _ = _spaces(scaled)
        inside = scaled @ basis.T
        information = inside.T @ (inside * (weight * chance * (1 - chance))[:, None])
        return chance, np.linalg.solve(information, inside.T).T @ basis / self.sizes

    def refit(self, matrix: Floats, ones: Floats, weight: Floats) -> Floats:
        """Fit the coefficients under other weights; NaN if there are none."""
        kept = ~self.separated
        scaled = self.regressors(matrix)[kept] / self.sizes
        return (
            _newton(scaled, ones[kept], weight[kept], self.coefficients * self.sizes) / self.sizes
        )


def fit_logit(matrix: Floats, ones: Floats, weight: Floats) -> Logit:
    """Fit a logit to cells, by maximising Σ ones·log p + (weight − ones)·log(1 − p).

    `matrix` is cells × terms. Cells that the terms separate are left out.
    """
    sizes = np.sqrt(np.mean(matrix**2, axis=0))
    sizes[sizes == 0] = 1
    scaled = matrix / sizes
    constant = np.linalg.lstsq(scaled, np.ones(len(scaled)), rcond=_RANK)[0]
    constant[np.abs(constant) < 1e-9] = 0
    if not np.allclose(scaled @ constant, 1, rtol=0, atol=1e-7):
        scaled, sizes = np.column_stack([scaled, np.ones(len(scaled))]), np.append(sizes, 1)
        constant = np.eye(len(sizes))[-1]
    separated = _separated(scaled, ones <= 0, ones >= weight * (1 - 1e-14))
    kept = ~separated
    found = _newton(scaled[kept], ones[kept], weight[kept], np.zeros(len(sizes)))
    return Logit(found / sizes, _spaces(scaled[kept])[1], sizes, constant / sizes, separated)


def _spaces(rows: Floats) -> tuple[Floats, Floats]:
    """Orthonormal bases of the row space and of the null space."""
    padded = np.vstack([rows, np.zeros(rows.shape[1])])
    _, values, directions = np.linalg.svd(np.linalg.qr(padded, mode="r"))
    rank = int((values > _RANK * values[0]).sum())
    return directions[:rank], directions[rank:]


def _separated(rows: Floats, all_zeros: Bools, all_ones: Bools) -> Bools:
    """Find the cells that the logit can fit perfectly.

    A direction separates if it moves only pure cells, each towards its own outcome.
    """
    found, pure = np.zeros(len(rows), bool), np.flatnonzero(all_zeros | all_ones)
    lines = _spaces(rows[~(all_zeros | all_ones)])[1]
    if not len(pure) or not len(lines):
        return found
    towards = np.where(all_ones, 1, -1)[pure, None] * rows[pure] @ lines.T
    towards[np.abs(towards) < 1e-11] = 0
    box = np.vstack([np.eye(len(lines)), -np.eye(len(lines))])
    program = Program(np.vstack([towards, box]), np.repeat([0.0, -1.0], [len(pure), len(box)]))
    while (point := program.minimize(-towards[~found[pure]].sum(axis=0))) is not None:
        moved = (towards @ point > 1e-7) & ~found[pure]
        if not moved.any():
            break
        found[pure[moved]] = True
    return found


def _newton(rows: Floats, ones: Floats, weight: Floats, start: Floats) -> Floats:
    basis, _ = _spaces(rows)
    inside, point = rows @ basis.T, basis @ start

    def likelihood(at: Floats) -> float:
        index = inside @ at
        return float(ones @ index - weight @ np.logaddexp(0, index))

    for _ in range(_MOST_STEPS):
        chance = scipy.special.expit(inside @ point)
        information = inside.T @ (inside * (weight * chance * (1 - chance))[:, None])
        try:
            step = np.linalg.solve(information, inside.T @ (ones - weight * chance))
        except np.linalg.LinAlgError:
            break
        if np.abs(inside @ step).max(initial=0) < _CONVERGED:
            return np.asarray((point + step) @ basis)
        floor = likelihood(point) - 1e-12 * np.abs(weight).sum()
        while np.isfinite(step).all() and likelihood(point + step) < floor:
            step /= 2
        point = point + step
    return np.full(rows.shape[1], np.nan)
