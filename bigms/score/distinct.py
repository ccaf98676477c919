"""Labels rows by solving each distinct target once."""

from dataclasses import replace
from typing import Any, get_args

import numpy as np
import polars as pl

from bigms.aggregate.keys import factorize
from bigms.arrays import Ints
from bigms.job.model import Design, Region
from bigms.model.fits import Fit
from bigms.model.labeller import Case, Labeller
from bigms.output.tables import TARGETS
from bigms.solve.decisions import REASONS, chance_of_one

# Past this many targets the memory is cleared, so that it stays flat.
_MOST_REMEMBERED = 1 << 20
# These are several times quicker to gather and to write than text.
_ENUMS: dict[Any, pl.DataType] = {
    "region": pl.Enum(get_args(Region)),
    "design": pl.Enum(get_args(Design)),
    "reason": pl.Enum(REASONS),
}


def as_text(labelled: pl.DataFrame) -> pl.DataFrame:
    """With the types of the targets table."""
    return labelled.cast(dict.fromkeys(_ENUMS, pl.String))


class DistinctLabeller:
    """For one scenario. `fits` has one for each group."""

    def __init__(self, labeller: Labeller, fits: list[Fit]) -> None:
        self._labeller = labeller
        self._without_id = replace(
            labeller, decision=labeller.decision.model_copy(update={"id": None})
        )
        self._case = Case([fit.solution for fit in fits], [[fit.scenario for fit in fits]])
        self._names = list(
            dict.fromkeys([*labeller.keys.columns, *labeller.regressors[0].variables])
        )
        self._keys: pl.DataFrame | None = None
        self._results = pl.DataFrame()
        self.n_solved = 0

    def label(self, values: pl.DataFrame) -> pl.DataFrame:
        """The targets table without the user's columns, and with enums for text."""
        if values.is_empty():
            return TARGETS.frame(next(self._labeller.label(values, [self._case])).columns)
        keys = pl.DataFrame({str(i): values.get_column(n) for i, n in enumerate(self._names)})
        codes, distinct = _distinct(keys)
        position = self._positions(distinct)
        results = self._results[position]
        rows = pl.Series(codes, dtype=pl.UInt32)
        # A literal is never written out row by row in memory.
        same = [name for name in TARGETS.leading if results[name].n_unique() == 1]
        labelled = (
            results.drop(same)[rows]
            .with_columns(pl.lit(results[n][0], results[n].dtype).alias(n) for n in same)
            .select(results.columns)
        )
        if self._labeller.decision.id and (draws := self._labeller.draws(values)) is not None:
            drawn = pl.Series(draws < chance_of_one(self._labeller.decision.costs)).cast(pl.Int64)
            label = pl.when(reason="randomized").then(drawn).otherwise("label")
            labelled = labelled.with_columns(label=label)
        return labelled

    def _positions(self, distinct: pl.DataFrame) -> Ints:
        """Where these targets are among the remembered ones, which the new ones join."""
        if self._keys is None or self._keys.height > _MOST_REMEMBERED:
            self._keys, self._results = distinct.clear(), pl.DataFrame()
        known = self._keys.with_row_index("position")
        found = distinct.join(
            known, distinct.columns, "left", nulls_equal=True, maintain_order="left"
        )
        position = found["position"].cast(pl.Int64).fill_null(-1).to_numpy(writable=True)
        if len(new := distinct.filter(position < 0)):
            position[position < 0] = np.arange(len(new)) + len(known)
            named = new.rename(lambda number: self._names[int(number)])
            (labelled,) = self._without_id.label(named, [self._case])
            solved = TARGETS.frame(labelled.columns).cast(_ENUMS)
            self._results = pl.concat([self._results, solved]) if len(known) else solved
            self._keys = pl.concat([self._keys, new])
            self.n_solved += len(new)
        return position


def _distinct(keys: pl.DataFrame) -> tuple[Ints, pl.DataFrame]:
    if not any(values.has_nulls() for values in keys.iter_columns()):
        return factorize(keys)
    # A row keeps its group, and so its τ, even if it cannot be scored.
    numbered = keys.unique(maintain_order=True).with_row_index("code")
    found = keys.join(numbered, keys.columns, "left", nulls_equal=True, maintain_order="left")
    return found["code"].to_numpy(), numbered.drop("code")
