"""Finds the targets that lie outside the range of the survey's used rows."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl

from bigms.method.fits import Fitted
from bigms.runtime.arrays import Floats


class Span(NamedTuple):
    """A variable's range. It reaches past the `known` ends only if an outer bin is endless."""

    low: float
    high: float
    known_low: float
    known_high: float


@dataclass(frozen=True)
class Ranges:
    """The range of each numeric variable of the index, over all groups."""

    spans: dict[str, Span]

    @classmethod
    def of(cls, fitted: Fitted) -> "Ranges":
        """Take the ranges that the run recorded, or else those of the cells."""
        spans, cells = {}, fitted.cells if fitted.all_cells is None else fitted.all_cells
        for name in fitted.groups[0].regressors.variables:
            ends = fitted.job.model.interval_columns.get(name, [name, name])
            if name in fitted.ranges:
                spans[name] = Span(*fitted.ranges[name] * 2)
            elif all(end in cells.columns and cells.schema[end].is_numeric() for end in ends):
                lows, highs = (_numbers(cells, end) for end in ends)
                low, high = lows.min(), highs.max()
                known_low = low if np.isfinite(low) else highs.min()
                spans[name] = Span(low, high, known_low, high if np.isfinite(high) else lows.max())
        return cls(spans)

    def outside(self, values: pl.DataFrame) -> Floats:
        """Give 1 for a row outside some range, NaN for one in an endless bin, and otherwise 0."""
        is_outside, is_unknown = np.zeros((2, values.height), bool)
        for name, span in self.spans.items():
            numbers = _numbers(values, name)
            is_outside |= (numbers < span.low) | (numbers > span.high)
            if span[:2] != span[2:]:
                is_unknown |= (numbers < span.known_low) | (numbers > span.known_high)
        return np.where(is_unknown & ~is_outside, np.nan, is_outside)


def _numbers(frame: pl.DataFrame, name: str) -> Floats:
    return frame.get_column(name).rename("").cast(pl.Float64).to_numpy()
