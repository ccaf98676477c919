"""What a label can rest on. A region names some of these classes, and a fit holds one of each."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import numpy as np
import polars as pl

from bigms.method.bounds import deciding_bounds, union_bounds
from bigms.method.constraints import Polytope
from bigms.runtime.arrays import Floats, Ints

T = TypeVar("T")


class Grounds(NamedTuple):
    """What one fit gives its bases to stand on."""

    group: int
    tau: float
    alpha: float
    threshold_variance: float
    """The variance of logit τ, where that is estimated."""
    constant: Floats
    """Coefficients that add 1 to every index."""
    scale: int
    """The sign assumed for the first coefficient; 0 if none is."""
    problem: Hashable
    """A key that is the same for all fits that have these polytopes."""
    polytopes: Mapping[int, Polytope]
    shown: list[int]
    """The polytopes that give the bounds, unless another leaves the target open."""
    has_band: bool
    """Whether a band bounds the index of the targets that are left open."""
    models: Mapping[Any, Any]
    """All that the run fitted to the rows, each under its basis's key."""


@dataclass(frozen=True)
class Targets:
    """Some targets of one group."""

    values: pl.DataFrame
    matrix: Floats
    """Their regressors. Shape: targets × terms."""
    _last: dict[str, tuple[Hashable, Any]] = field(default_factory=dict)

    def shared(self, name: str, key: Hashable, compute: Callable[[], T]) -> T:
        """Compute something once for a run of scenarios that have the same key."""
        if name not in self._last or self._last[name][0] != key:
            self._last[name] = key, compute()
        found: T = self._last[name][1]
        return found


class Basis(ABC):
    """One ground for labels, as fitted to one group in one scenario."""

    name: ClassVar[str]
    """Its value of label_basis."""
    assumes: ClassVar[str]

    @classmethod
    def of(cls, grounds: Grounds) -> Self:
        """Set it up for one fit."""
        return cls()

    @abstractmethod
    def place(self, targets: Targets, cell_signs: Ints) -> Ints:
        """Give each target 1 if it is above τ, −1 if below, and 0 if this basis cannot tell."""


class Cell(Basis):
    """The sign of a target's own exact cell. It stands even if the index is rejected."""

    name = "cell"
    assumes = "its own cell, with no model"

    def place(self, targets: Targets, cell_signs: Ints) -> Ints:
        return cell_signs


@dataclass(frozen=True)
class Bounds(Basis):
    """The least and greatest index over all coefficients that fit the cells' signs."""

    name = "bounds"
    assumes = "the linear index"

    problem: Hashable
    polytopes: Mapping[int, Polytope]
    shown: list[int]
    skips_open: bool

    @classmethod
    def of(cls, grounds: Grounds) -> Self:
        return cls(grounds.problem, grounds.polytopes, grounds.shown, grounds.has_band)

    def ends(self, targets: Targets) -> Floats:
        """Bound each target's index. Shape: 2 × targets."""
        key = self.problem, self.skips_open
        return targets.shared(self.name, key, lambda: self._solve(targets.matrix))

    def place(self, targets: Targets, cell_signs: Ints) -> Ints:
        return _sides(self.ends(targets))

    def _solve(self, matrix: Floats) -> Floats:
        solve = deciding_bounds if self.skips_open else union_bounds
        ends = solve([self.polytopes[number] for number in self.shown], matrix)
        others = [each for number, each in self.polytopes.items() if number not in self.shown]
        if others and len(decided := np.flatnonzero(_sides(ends))):
            first, second = ends[:, decided], solve(others, matrix[decided])
            both = np.array([np.minimum(first[0], second[0]), np.maximum(first[1], second[1])])
            ends[:, decided] = np.where(_sides(both) == _sides(first), first, both)
        return ends


def _sides(ends: Floats) -> Ints:
    return np.asarray((ends[1] > 0).view(np.int8) * (ends[0] >= 0) - (ends[1] <= 0))
