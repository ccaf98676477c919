"""Small passes that count rows by a few columns, or list their values."""

from collections.abc import Iterator
from dataclasses import dataclass

import polars as pl

from bigms.runtime.keys import factorize
from bigms.survey.passes import Batch, Found, Partial, RowPass
from bigms.survey.rows import RowPlan


@dataclass(frozen=True)
class Tally(RowPass[pl.DataFrame]):
    """Counts the design's `rows`, and those `used`, for each value of the keys, in order."""

    keys: list[str]

    name, stage = "tally", "scan"

    def sums(self, plan: RowPlan) -> dict[str, pl.Expr]:
        """Give further values to add up, by name."""
        return {}

    def chunk(self, batch: Batch) -> Iterator[Partial]:
        rows = batch.design.lazy().with_columns(
            used=True if batch.is_used is None else batch.is_used
        )
        sums = {name: values.sum() for name, values in self.sums(batch.plan).items()}
        counts = {"rows": pl.len().cast(pl.Int64), "used": pl.sum("used").cast(pl.Int64)} | sums
        found = rows.group_by(self.keys).agg(**counts) if self.keys else rows.select(**counts)
        yield {"tally": found.collect()}

    def combine(self, plan: RowPlan, name: str, stacked: pl.DataFrame) -> pl.DataFrame:
        return stacked.group_by(self.keys).sum() if self.keys else stacked.sum()

    def finalize(self, found: Found) -> pl.DataFrame:
        tally = found.frames["tally"]
        return tally.sort(self.keys) if self.keys else tally


@dataclass(frozen=True)
class Combinations(RowPass[pl.DataFrame]):
    """Lists the used rows' combinations of some columns, in order, or else one more than `most`.

    A missing value is one too.
    """

    keys: list[str]
    most: int

    name, stage, needs_design = "combinations", "scan", False

    def chunk(self, batch: Batch) -> Iterator[Partial]:
        yield {"keys": batch.used[0].frame[self.keys]}

    def combine(self, plan: RowPlan, name: str, stacked: pl.DataFrame) -> pl.DataFrame:
        return factorize(stacked)[1].head(self.most + 1)

    def finalize(self, found: Found) -> pl.DataFrame:
        return found.frames["keys"].sort(self.keys, nulls_last=True)
