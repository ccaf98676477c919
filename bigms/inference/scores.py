"""Cell scores and their standard errors."""

from dataclasses import dataclass

import numpy as np

from bigms.aggregate.moments import Moments, Products
from bigms.arrays import Floats
from bigms.job.model import Design

# A variance this far below the squares that it came from is their rounding error.
_ROUNDING = 1e-14
_MOST_GROWTH = 2


@dataclass(frozen=True)
class Scores:
    moments: Moments
    tau: float
    design: Design
    score: Floats
    std_error: Floats


def score_cells(moments: Moments, tau: float, design: Design) -> Scores:
    total = moments.ones - tau * moments.weight
    variance = (_fixed if design == "fixed" else _random)(moments, tau, total)
    yy, yz, zz = moments.products
    magnitude = _squared_score((yy, -yz, zz), tau)
    variance = np.where(variance > _ROUNDING * magnitude, variance, 0.0)
    weight = moments.total_weight
    return Scores(moments, tau, design, total / weight, np.sqrt(variance) / weight)


def error_at_tau(scores: Scores) -> Floats:
    """The standard error that each cell would have if its mean were τ.

    The variance of independent rows grows as p(1 − p), and what clusters add to it as the square
    of that. Far from τ the square would only magnify noise, so its growth is capped.
    """
    moments, tau = scores.moments, scores.tau
    mean = moments.means
    variance = (_fixed if scores.design == "fixed" else _random)(moments, mean, 0 * mean)
    variance = np.where(np.isfinite(variance), variance, 0).clip(0)
    spread = mean * (1 - mean)
    # In a cell that is pure, or within rounding of it, the design effect is unknown.
    growth = np.divide(tau * (1 - tau), spread, out=np.zeros_like(mean), where=spread > 1e-9)
    from_clusters = (variance - spread * moments.row_squares).clip(0)
    at_tau = growth * (variance + (growth.clip(1, _MOST_GROWTH) - 1) * from_clusters)
    return np.asarray(np.sqrt(at_tau) / moments.total_weight)


def _squared_score(products: Products, tau: float | Floats) -> Floats:
    yy, yz, zz = products
    return (1 - tau) ** 2 * yy - 2 * tau * (1 - tau) * yz + tau**2 * zz


def _fixed(moments: Moments, tau: float | Floats, total: Floats) -> Floats:
    if moments.is_simple:
        return moments.ones * (moments.weight - moments.ones) / moments.weight
    m = moments.n_clusters
    centred = m * _squared_score(moments.products, tau) - total**2
    return np.where(m > 1, centred / np.maximum(m - 1, 1), np.inf)


def _random(moments: Moments, tau: float | Floats, total: Floats) -> Floats:
    if moments.is_simple:
        return _squared_score(moments.products, tau) - total**2 / moments.total_weight
    mean = total / moments.total_clusters
    lonely_total = moments.lonely_ones - tau * moments.lonely_weight
    lonely_centring = mean * (moments.lonely_strata * mean - 2 * lonely_total)
    return _squared_score(moments.within_products, tau) + lonely_centring
