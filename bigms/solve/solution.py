"""Everything that follows from one set of signs, before any target is looked at."""

from dataclasses import dataclass

import numpy as np

from bigms.arrays import Bools, Floats, Ints
from bigms.solve.bounds import index_bounds
from bigms.solve.constraints import Constraints, Polytope
from bigms.solve.fit import conflicting_cells


@dataclass(frozen=True)
class Solution:
    signs: Ints
    max_epsilon: float
    polytope: Polytope | None
    """None if the signs do not fit."""
    lower: Floats
    upper: Floats
    """The bounds of the combinations; NaN for all but the first if the signs do not fit."""
    in_conflict: Bools
    set_by_box: Bools
    """The combinations that would range further without the user's bounds."""
    fits_without_box: bool
    fits_reversed: bool
    """Whether the signs fit with the other value of the scale."""


def solve_signs(
    constraints: Constraints, signs: Ints, epsilon: float, strict: bool, combinations: Floats
) -> Solution:
    """`combinations` has a row for each coefficient, the first term's first, and each contrast."""

    def polytope_of(variant: Constraints) -> tuple[Polytope | None, float]:
        margin = variant.margin(signs)
        fits = margin.allows(epsilon, strict)
        return variant.polytope(signs, min(epsilon, margin.value)) if fits else None, margin.value

    polytope, max_epsilon = polytope_of(constraints)
    unboxed = polytope_of(constraints.unbounded())[0] if constraints.has_bounds else polytope
    ends = np.full((2, len(combinations)), np.nan)
    ends[:, 0] = constraints.scale
    in_conflict, set_by_box = np.zeros(len(signs), bool), np.zeros(ends.shape[1], bool)
    if polytope is None:
        in_conflict = conflicting_cells(constraints, signs, epsilon, strict)
    else:
        ends = np.array(index_bounds(polytope, combinations))
        if unboxed is not None and unboxed is not polytope:
            same = np.isclose(ends, index_bounds(unboxed, combinations), rtol=1e-7, atol=0)
            set_by_box[:] = ~same.all(axis=0)
    return Solution(
        signs,
        max_epsilon,
        polytope,
        ends[0],
        ends[1],
        in_conflict,
        set_by_box,
        fits_without_box=unboxed is not None,
        fits_reversed=constraints.reversed().margin(signs).allows(epsilon, strict),
    )
