"""Finds the levels that too few clusters or events inform, and widens a band to leave them open.

A sandwich cannot see the shock of a level's only cluster: it takes that for the level's effect.
"""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from bigms.method.bands import Boundary
from bigms.runtime.arrays import Floats

_FEWEST_UNITS, _FEWEST_EVENTS = 4.5, 5
# In squared log-odds: no label survives it.
_UNKNOWN = 1e4


def constant_of(terms: list[str]) -> Floats:
    """Find coefficients that add 1 to every index: the intercept, or else a full set of levels."""
    is_level = [term.endswith("]") and "[T." not in term and ":" not in term for term in terms]
    return np.array(np.equal(terms, "Intercept") if "Intercept" in terms else is_level, float)


def level_directions(terms: list[str], matrix: Floats) -> Floats:
    """Find coefficients whose index is 1 in one level and else 0. Shape: levels × terms.

    Both values of a term that has only two count as levels, and so does a category's reference.
    """
    constant, each = constant_of(terms), np.eye(len(terms))
    found, references = [], defaultdict[str, Floats](constant.copy)
    for term, unit, values in zip(terms, each, matrix.T, strict=True):
        low, high = values.min(), values.max()
        if (
            low < high
            and ((values == low) | (values == high)).all()
            and (constant.any() or not low)
        ):
            found.append((unit - low * constant) / (high - low))
            references[term if ":" in term else term.partition("[T.")[0]] -= found[-1]
    return np.reshape([*found, *(references.values() if constant.any() else ())], (-1, len(terms)))


def with_thin_levels(
    boundary: Boundary, tau: float, levels: Floats, sums: Floats, n_imputations: int
) -> Boundary:
    """Make the coefficient of each thin level unknown.

    `sums` has the totals of each term, weighted by w, w·y and w², and then by the weight in each
    of some disjoint sets of units, or by each replicate's scaled change of weight.
    """
    weight, ones, squares, *parts = sums @ levels.T
    squares = squares * n_imputations
    if boundary.covariance is None or not len(levels):
        return boundary
    spread = np.maximum(squares, np.square(parts).sum(axis=0))
    events = np.maximum(np.minimum(ones, weight - ones), min(tau, 1 - tau) * weight)
    is_thin = (weight**2 < _FEWEST_UNITS * spread) | (events * weight < _FEWEST_EVENTS * squares)
    thin = levels[is_thin & (weight > 1e-9 * weight.max())]
    if not len(thin):
        return boundary
    # A thin reference level unsettles every term of its category, and the intercept.
    is_free = thin.any(axis=0) if boundary.is_free is None else thin.any(axis=0) | boundary.is_free
    return replace(
        boundary, covariance=boundary.covariance + _UNKNOWN * thin.T @ thin, is_free=is_free
    )
