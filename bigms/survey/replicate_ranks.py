"""Finds the degrees of freedom that replicates leave a group: their rank there less one, as in R.

Replicates hide the clusters, but a group that lies in few of them has few patterns of weights.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from bigms.method.design import sketch_directions
from bigms.method.placing import positions_in
from bigms.runtime.arrays import Floats, Ints
from bigms.runtime.hashing import hash_rows
from bigms.survey.passes import Batch, Found, Partial, RowPass, Steps, result_of
from bigms.survey.rows import RowPlan
from bigms.survey.scan import CellSums

_PATTERNS_PER_REPLICATE, _MOST_VALUES, _ROWS = 2, 1 << 24, 1 << 16
# Published weights are rounded.
_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Patterns(RowPass[dict[int, Floats]]):
    """Keeps some distinct rows of replicate factors for each of these cells, by its place."""

    cells: pl.DataFrame

    name, stage = "patterns", "scan"

    def chunk(self, batch: Batch) -> Iterator[Partial]:
        plan = batch.plan
        for rows in batch.used[0].slices(_ROWS):
            cell = positions_in(self.cells, rows.frame[list(plan.cells)].rename(plan.cells))
            weights = rows.replicates
            along = sketch_directions(len(weights))[0] @ weights / rows.weight
            marks = pl.DataFrame({"cell": cell, "mark": hash_rows([pl.Series(along.round(8))])})
            marks = marks.with_row_index().filter(cell < len(self.cells))
            if len(kept := self.combine(plan, "patterns", marks)):
                at = kept["index"].to_numpy()
                factors = pl.Series((weights[:, at] / rows.weight[at]).T)
                yield {"patterns": kept.drop("index").with_columns(factors=factors)}

    def combine(self, plan: RowPlan, name: str, stacked: pl.DataFrame) -> pl.DataFrame:
        most = _PATTERNS_PER_REPLICATE * len(plan.replicates)
        distinct = stacked.unique(["cell", "mark"])
        return distinct.filter(pl.col("mark").rank().over("cell") <= most)

    def finalize(self, found: Found) -> dict[int, Floats]:
        parts = found.frames["patterns"].partition_by("cell", as_dict=True)
        return {cell: part["factors"].to_numpy() for (cell,), part in parts.items()}


def replicate_patterns(plan: RowPlan, sums: CellSums) -> Steps[dict[int, Floats]]:
    """Give the patterns by cell. Of too many cells, those whose rows move most alike get them."""
    if not plan.replicates:
        return {}
    survey = yield from result_of(sums)
    most = _MOST_VALUES // (_PATTERNS_PER_REPLICATE * len(plan.replicates) ** 2)
    chosen = np.argsort(survey.moments.df, kind="stable")[:most]
    found = yield from result_of(Patterns(survey.cells[chosen]))
    return {int(chosen[place]): patterns for place, patterns in found.items()}


def replicate_df(patterns: dict[int, Floats], partner: Ints) -> Floats:
    """Give each cell's df together with its partner; infinite where either has no patterns."""
    df = np.full(len(partner), np.inf)
    for cell in (cell for cell in patterns if partner[cell] in patterns):
        both = np.vstack([patterns[each] for each in {cell, partner[cell]}])
        df[cell] = np.linalg.matrix_rank(both, rtol=_TOLERANCE) - 1
    return df
