"""Places rows in the model: finds the group, the regressors and the cell of each."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl

from bigms.job.formula import Regressors
from bigms.job.schema import Model
from bigms.method.fits import Fitted
from bigms.method.groups import Group
from bigms.runtime.arrays import Floats, Ints
from bigms.runtime.keys import encode


def positions_in(keys: pl.DataFrame, values: pl.DataFrame) -> Ints:
    """Find each row of values among the distinct keys; one past the last if it is not there."""
    if not keys.width:
        return np.zeros(values.height, np.int64)
    stacked = []
    for number, key in enumerate(keys.iter_columns()):
        column = values.get_column(key.name)
        shared = pl.Float64 if key.dtype.is_numeric() else pl.String
        kind = key.dtype if column.dtype == key.dtype else shared
        stacked.append(pl.concat(v.rename(str(number)).cast(kind) for v in (key, column)))
    code, firsts = encode(pl.DataFrame(stacked))
    return np.minimum(firsts, keys.height, dtype=np.int64).take(code[keys.height :])


class Scorable(NamedTuple):
    """The targets of one group that can be scored."""

    group: int
    rows: Ints | slice
    matrix: Floats


@dataclass(frozen=True)
class GroupFormulas:
    """The keys and the regressors of all groups."""

    keys: pl.DataFrame
    regressors: list[Regressors]
    lacks_levels: list[bool]

    @classmethod
    def of(cls, keys: pl.DataFrame, groups: list[Group]) -> "GroupFormulas":
        """Collect each group's frozen formula."""
        return cls(keys, [g.regressors for g in groups], [g.lacks_levels for g in groups])

    def groups_of(self, values: pl.DataFrame) -> Ints:
        """Find each row's group; one past the last if the survey has no such group."""
        return positions_in(self.keys, values)

    def evaluate(self, values: pl.DataFrame) -> Iterator[Scorable]:
        """Build the regressors of each group's rows, leaving out the rows that have none."""
        if not self.keys.width:
            matrix, scorable = self.regressors[0].evaluate(values)
            if len(matrix):
                yield Scorable(
                    0, slice(None) if scorable.all() else np.flatnonzero(scorable), matrix
                )
            return
        group = self.groups_of(values)
        shared = [number for number, lacks in enumerate(self.lacks_levels) if not lacks]
        for numbers in (shared, *np.flatnonzero(self.lacks_levels)[:, None].tolist()):
            rows = np.flatnonzero(np.isin(group, numbers))
            if not len(rows):
                continue
            rows = rows[np.argsort(group[rows], kind="stable")]
            matrix, scorable = self.regressors[numbers[0]].evaluate(values[rows])
            rows = rows[scorable]
            edges = np.searchsorted(group[rows], [*numbers, numbers[-1] + 1])
            for number, start, stop in zip(numbers, edges, edges[1:], strict=False):
                if start < stop:
                    yield Scorable(number, rows[start:stop], matrix[start:stop])


@dataclass(frozen=True)
class OwnCells:
    """The cells, and the blocks of them that differ only in the columns of model.cells.

    A target without those columns lies in a whole block. Arrays over both have the cells first,
    then the blocks, and last an entry for a target that lies in neither.
    """

    cells: pl.DataFrame
    blocks: pl.DataFrame
    block: Ints
    """Each cell's."""
    means: Floats
    edges: dict[str, list[float]]
    """The edges of each binned variable."""

    @classmethod
    def of(cls, fitted: Fitted) -> "OwnCells | None":
        """Index a run's cells; None where rows are pooled, or known only by intervals."""
        model, moments, group = fitted.job.model, fitted.moments, fitted.groups[0]
        if group.is_pooled or model.intervals:
            return None
        variables = group.regressors.variables
        return cls.of_cells(model, variables, fitted.cells, moments.means, moments.weight)

    @classmethod
    def of_cells(
        cls, model: Model, variables: list[str], given: pl.DataFrame, means: Floats, weight: Floats
    ) -> "OwnCells":
        """Index these cells, and pool their means within each block."""
        split = set(model.cells) - {*model.by, *variables}
        tops = {high for _, high in model.interval_columns.values()}
        cells = pl.DataFrame([values for values in given if values.name not in tops])
        joint = pl.DataFrame([values for values in cells if values.name not in split])
        numbered = joint.rename({name: str(i) for i, name in enumerate(joint.columns)})
        blocks = joint.filter(numbered.select(pl.struct(pl.all()).is_first_distinct()).to_series())
        block = positions_in(blocks, joint)
        pooled = np.bincount(block, means * weight) / np.bincount(block, weight)
        all_means = np.concatenate([means, pooled, [np.nan]])
        return cls(cells, blocks, block, all_means, model.given_edges)

    def find(self, values: pl.DataFrame) -> Ints:
        """Find each row's cell, or else its block, as a position in `means`; the last if none."""
        for name, edges in self.edges.items():
            numbers = values.get_column(name).rename("").cast(pl.Float64).to_numpy()
            lows = np.array(edges)[np.searchsorted(edges[1:-1], numbers, side="right")]
            is_inside = (edges[0] <= numbers) & (numbers <= edges[-1])
            values = values.with_columns(
                pl.Series(f"{name}_low", np.where(is_inside, lows, np.nan))
            )
        if not set(self.cells.columns) <= set(values.columns):
            return self.cells.height + positions_in(self.blocks, values)
        found = positions_in(self.cells, values)
        return np.where(found < self.cells.height, found, len(self.means) - 1)

    def signs(self, of_cells: Ints) -> Ints:
        """Extend the cells' signs to the blocks. A block has a sign that all its cells have."""
        shared = np.trunc(np.bincount(self.block, of_cells) / np.bincount(self.block))
        return np.concatenate([of_cells, shared, [0]]).astype(np.int8)
