"""From rows to sums by cluster or, when each row is its own cluster, straight by stratum."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from bigms.aggregate.adding import total_by
from bigms.aggregate.keys import factorize
from bigms.aggregate.levels import factorize_groups
from bigms.aggregate.sums import Sums, add_up, sort_rows
from bigms.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class CodedRows:
    """The used rows of a batch, with their keys as positions in `cells` and `groups`."""

    cells: pl.DataFrame
    groups: pl.DataFrame
    cell: Ints
    group: Ints
    weight: Floats
    outcome: Bools
    cell_values: dict[str, Floats]
    group_values: dict[str, Floats]
    clustered: bool

    @classmethod
    def of(
        cls,
        cell_keys: pl.DataFrame,
        design_keys: pl.DataFrame,
        used: Bools | None,
        weight: Floats,
        outcome: Bools,
        *,
        clustered: bool,
        replicates: Iterable[Floats] = (),
    ) -> "CodedRows":
        """`design_keys` and `used` cover every row of the design; the rest only the used rows."""
        cell, cells = factorize(cell_keys)
        in_design, groups = factorize_groups(design_keys, len(weight if used is None else used))
        group = in_design if used is None else in_design[used]
        by_group = {} if clustered else {"clusters": total_by(in_design, None, groups.height)}
        by_cell = {"row_squares": total_by(cell, weight * weight, cells.height)}
        slot = None
        for number, replicate in enumerate(replicates):
            slot = 2 * cell + outcome if slot is None else slot
            shifts = total_by(slot, replicate - weight, 2 * cells.height)
            by_cell |= {f"shift_zeros_{number}": shifts[::2], f"shift_ones_{number}": shifts[1::2]}
        return cls(cells, groups, cell, group, weight, outcome, by_cell, by_group, clustered)

    @property
    def n_pairs(self) -> int:
        """Possible ones, of a cell and a group."""
        return self.cells.height * self.groups.height

    def summed(self) -> Sums:
        """The plain way, which serves any rows."""
        weight, outcome = self.weight, self.outcome

        def values() -> Iterator[tuple[str, Floats | None]]:
            yield "rows", None
            yield "weight", weight
            yield "ones", weight * outcome
            if not self.clustered:
                squares = weight * weight
                yield "clusters", None
                yield "yy", squares * outcome
                yield "yz", np.zeros_like(squares)
                yield "zz", squares * ~outcome

        keys = (self.cells, self.groups, self.cell, self.group)
        return add_up(*keys, values(), self.cell_values, self.group_values)

    def sorted(self) -> Sums:
        """For clustered rows with far more possible pairs than rows."""
        signed = (2 * self.outcome.view(np.int8) - 1) * self.weight
        return sort_rows(self.cells, self.groups, self.cell, self.group, signed, self.cell_values)
