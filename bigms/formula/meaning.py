"""Finds the coefficients that mean something else in one group than in the whole survey.

In a group without the reference level, the next level takes its place, and `g[T.c]` compares
c with that one.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bigms.arrays import Floats

_ROUNDING = 1e-9


@dataclass(frozen=True)
class Meaning:
    terms: list[str]
    """The group's."""
    shifts: Floats
    """The group's coefficients are the survey's of the same name, plus shifts @ the survey's."""

    @classmethod
    def unchanged(cls, terms: list[str]) -> "Meaning":
        return cls(terms, np.empty((len(terms), 0)))

    @classmethod
    def of(cls, terms: list[str], own: Floats, all_terms: list[str], whole: Floats) -> "Meaning":
        """`own` and `whole` are the group's cells under the two sets of terms."""
        differences = whole.copy()
        for position, term in enumerate(terms):
            if term in all_terms:
                differences[:, all_terms.index(term)] -= own[:, position]
        differences = differences[:, differences.any(axis=0)]
        if not differences.size:
            return cls.unchanged(terms)
        return cls(terms, np.linalg.lstsq(own, differences, rcond=None)[0].astype(float))

    def keeps(self, multipliers: Mapping[str, float]) -> bool:
        """Whether the group has this sum of coefficients, as the same quantity."""
        if not multipliers.keys() <= set(self.terms):
            return False
        weights = np.array([multipliers.get(term, 0.0) for term in self.terms])
        # The first term is the unit of all others.
        moved = np.abs([self.shifts[0] * np.abs(weights).sum(), weights @ self.shifts])
        return bool((moved <= _ROUNDING * np.abs(weights).sum()).all())
