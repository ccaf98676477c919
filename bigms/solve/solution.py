"""Everything that follows from one set of signs, before any target is looked at."""

from dataclasses import dataclass

import numpy as np

from bigms.arrays import Bools, Floats, Ints
from bigms.solve.bounds import coefficient_bounds
from bigms.solve.constraints import Constraints, Polytope
from bigms.solve.fit import conflicting_cells


@dataclass(frozen=True)
class Solution:
    max_epsilon: float
    polytope: Polytope | None
    """None if the signs do not fit."""
    lower: Floats
    upper: Floats
    """The coefficients' bounds; NaN for the free ones if the signs do not fit."""
    in_conflict: Bools
    set_by_box: Bools
    """The coefficients that would range further without the user's bounds."""
    fits_without_box: bool
    fits_reversed: bool
    """Whether the signs fit with the other value of the scale."""


def solve_signs(constraints: Constraints, signs: Ints, epsilon: float, strict: bool) -> Solution:
    def polytope_of(variant: Constraints) -> tuple[Polytope | None, float]:
        margin = variant.margin(signs)
        fits = margin.allows(epsilon, strict)
        return variant.polytope(signs, min(epsilon, margin.value)) if fits else None, margin.value

    polytope, max_epsilon = polytope_of(constraints)
    unboxed = polytope_of(constraints.unbounded())[0] if constraints.has_bounds else polytope
    ends = np.full((2, len(constraints.sizes)), np.nan)
    ends[:, 0] = constraints.scale
    in_conflict, set_by_box = np.zeros(len(signs), bool), np.zeros(ends.shape[1], bool)
    if polytope is None:
        in_conflict = conflicting_cells(constraints, signs, epsilon, strict)
    else:
        ends = np.array(coefficient_bounds(polytope))
        if unboxed is not None and unboxed is not polytope:
            same = np.isclose(ends, coefficient_bounds(unboxed), rtol=1e-7, atol=0)
            set_by_box[:] = ~same.all(axis=0)
    return Solution(
        max_epsilon,
        polytope,
        ends[0],
        ends[1],
        in_conflict,
        set_by_box,
        fits_without_box=unboxed is not None,
        fits_reversed=constraints.reversed().margin(signs).allows(epsilon, strict),
    )
