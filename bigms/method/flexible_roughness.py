"""What the flexible fit misses: its roughness, a variance in logits, and its calibration.

The covariates' space is cut into boxes. Two rows of one box and different clusters share only
what the fit misses there, so the products of their residuals estimate its variance.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bigms.method.flexible_loops import descend
from bigms.runtime.arrays import Floats, Ints

_MOST_CUTS = 40
# The width of the bins of log-odds in which the boxes are kept, and of the window around τ.
_BIN, _WINDOW = 0.2, 0.7
# The prior of the misfit's standard deviation is exponential with this mean.
_USUAL_MISFIT = 0.1
_MISFITS = np.geomspace(0.003, 3, 150)
# Calibration has finer bins and a finer window. A bias counts from this many standard errors.
_FINE_BIN, _FARTHEST, _FINE_WINDOW, _CLEAR = 0.05, 12, 0.2, 2


@dataclass(frozen=True)
class Boxes:
    """A tree of cuts. At each depth, every box is either halved along one axis or left whole."""

    axes: list[int]
    cuts: list[Floats]
    """Where each box is cut at each depth; infinite if it is left whole."""

    @classmethod
    def of(cls, points: Sequence[Floats], weight: Floats, axes: list[int], least: float) -> "Boxes":
        """Cut at the means, along the axes in turn, while both halves weigh `least` or more."""
        box, used, all_cuts = np.zeros(len(weight), int), [], []
        for axis in itertools.islice(itertools.cycle(axes), _MOST_CUTS):
            total = np.bincount(box, weight)
            cuts = np.bincount(box, weight * points[axis]) / total + 1e-7
            upper = np.bincount(box, weight * (points[axis] > cuts[box]))
            cuts[np.minimum(upper, total - upper) < least - 1e-7] = np.inf
            if np.isfinite(cuts).any():
                _descend(box, points[axis], cuts)
                used.append(axis)
                all_cuts.append(cuts)
        return cls(used, all_cuts)

    @property
    def n_boxes(self) -> int:
        """The number of boxes that the cuts make."""
        return 1 + sum(int(np.isfinite(cuts).sum()) for cuts in self.cuts)

    def find(self, points: Sequence[Floats]) -> Ints:
        """Find each point's box, from its place on each axis."""
        box: Ints = np.zeros(len(points[0]), int)
        for axis, cuts in zip(self.axes, self.cuts, strict=True):
            _descend(box, points[axis], cuts)
        return box


def _descend(box: Ints, values: Floats, cuts: Floats) -> None:
    n_children = 1 + np.isfinite(cuts)
    descend(box, values, cuts, np.cumsum(n_children) - n_children)


class Roughness(NamedTuple):
    """The boxes' evidence of misfit, added up in bins of their log-odds so that it serves any τ."""

    log_odds: Floats
    products: Floats
    """Sums of products of residuals. Their expectation is `pairs` times the roughness."""
    pairs: Floats
    noise: Floats
    """The variance of `products` if nothing is missed."""
    squared_pairs: Floats

    @classmethod
    def of(cls, log_odds: Floats, products: Floats, pairs: Floats, noise: Floats) -> "Roughness":
        """Bin the boxes."""
        bins, place = np.unique(np.round(log_odds / _BIN), return_inverse=True)
        sums = (
            np.bincount(place, each).astype(float) for each in (products, pairs, noise, pairs**2)
        )
        return cls(bins * _BIN, *sums)

    def quantiles(self, threshold: float, count: int) -> Floats:
        """Give evenly spaced quantiles of the posterior of the roughness near some log-odds."""
        near = np.exp(-0.5 * ((self.log_odds - threshold) / _WINDOW) ** 2) + 1e-6
        log_density = np.log(_MISFITS) - _MISFITS / _USUAL_MISFIT
        if (pairs := near @ self.pairs) > 0:
            estimate = near @ self.products / pairs
            # The estimate is a mean of squared normals, each of the noise plus the misfit.
            of_noise = np.sqrt(near**2 @ self.noise) / pairs
            of_misfit = np.sqrt(2 * near**2 @ self.squared_pairs) / pairs
            error = of_noise + of_misfit * _MISFITS**2
            log_density -= np.log(error) + 0.5 * ((estimate - _MISFITS**2) / error) ** 2
        density = np.exp(log_density - log_density.max())
        below = (np.cumsum(density) - density / 2) / density.sum()
        return np.interp((np.arange(count) + 0.5) / count, below, _MISFITS**2)


class Calibration(NamedTuple):
    """The residuals in fine bins of the fitted log-odds.

    They show where the chance bends along the fit's own index, as it does at a jump.
    """

    centres: Floats
    residuals: Floats
    """Σ w(y − p)."""
    information: Floats
    """Σ wp(1 − p)."""
    variances: Floats
    """Σ w²p(1 − p)."""

    @staticmethod
    def sums(log_odds: Floats, *values: Floats) -> Floats:
        """Add up the rows' three values in every bin."""
        place = ((log_odds.clip(-_FARTHEST, _FARTHEST) + _FARTHEST) / _FINE_BIN).astype(int)
        size = round(2 * _FARTHEST / _FINE_BIN) + 1
        return np.array([np.bincount(place, each, size) for each in values], float)

    @classmethod
    def of(cls, sums: Floats) -> "Calibration":
        """Keep those bins of `sums` that hold any rows."""
        (kept,) = np.nonzero(sums[1])
        return cls((kept + 0.5) * _FINE_BIN - _FARTHEST, *sums[:, kept])

    def shift(self, threshold: float) -> float:
        """Estimate how far the fit's log-odds may be from a value where the outcomes' own cross it.

        It is zero unless the residuals there are clearly off zero.
        """
        steps = np.linspace(-1, 1, 81)
        near = np.exp(-0.5 * ((self.centres - threshold - steps[:, None]) / _FINE_WINDOW) ** 2)
        information = near @ self.information + 1e-12
        bias = near @ self.residuals / information
        error = np.sqrt(near**2 @ self.variances + 1e-12) / information
        here = len(steps) // 2
        if abs(bias[here]) <= _CLEAR * error[here]:
            return 0.0
        side = -1 if bias[here] > 0 else 1
        is_past = (side * (steps + bias) > _CLEAR * error)[here::side]
        return float(steps[here::side][is_past.argmax() if is_past.any() else -1])
