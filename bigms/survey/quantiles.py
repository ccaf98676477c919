"""Finds the edges of bins that are given as weighted quantiles, exactly and in flat memory.

A pass weighs buckets of floats that share their leading bits. Another looks at more bits, only
where a quantile falls in a bucket of several values. Rounded data takes one pass, and any three.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from bigms.job.schema import Model, Quantiles
from bigms.runtime.arrays import Floats, Ints
from bigms.survey.checkpoint import digest, identity_of, read_record
from bigms.survey.driver import Driver
from bigms.survey.passes import Batch, Found, Partial, RowPass, Steps
from bigms.survey.rows import RowPlan
from bigms.survey.scan import CellSums

_SHIFTS = (38, 19, 0)
_SLACK = 1e-12
Edges = dict[str, list[float]]


@dataclass(frozen=True)
class Buckets(RowPass[pl.DataFrame]):
    """Finds the `weight`, and the `low` and `high` value, in each bucket of a binned column."""

    key: str
    step: int
    focus: Floats | None
    """A value in each of the last step's buckets that this one splits; None in the first."""

    name, stage, needs_design = "buckets", "bins", False

    def chunk(self, batch: Batch) -> Iterator[Partial]:
        for rows in batch.used:
            # Adding zero turns -0.0 into 0.0.
            values = rows.frame[self.key].to_numpy() + 0.0
            columns = {"bucket": _bucket(values, self.step), "weight": rows.weight}
            frame = pl.DataFrame(columns | {"low": values, "high": values})
            if self.focus is not None:
                before = self.step - 1
                frame = frame.filter(np.isin(_bucket(values, before), _bucket(self.focus, before)))
            yield {"buckets": frame}

    def combine(self, plan: RowPlan, name: str, stacked: pl.DataFrame) -> pl.DataFrame:
        totals = pl.col("weight").sum(), pl.col("low").min(), pl.col("high").max()
        return stacked.group_by("bucket").agg(totals)

    def finalize(self, found: Found) -> pl.DataFrame:
        return found.frames["buckets"].drop("bucket")


def quantile_edges(driver: Driver, plan: RowPlan, model: Model) -> Steps[Edges]:
    """Find the edges of the model's quantile bins."""
    shares = {name: b.shares for name, b in model.bins.items() if isinstance(b, Quantiles)}
    if not shares:
        return {}
    # Early checkpoints hold the edges themselves.
    files = [(part.file.path, identity_of(part.file)) for part in driver.parts]
    path = f"{driver.folder_of(plan, CellSums())}-edges/{digest([shares, files])}.json"
    edges: Edges = read_record(path) or {}
    passes = {b.name: Buckets(b.key, 0, None) for b in plan.bins if b.name in shares.keys() - edges}
    buckets: dict[str, pl.DataFrame] = {}
    while passes:
        results = yield list(passes.values())
        for (name, done), new in zip(list(passes.items()), results, strict=True):
            if done.focus is not None:
                kept = buckets[name].filter(~pl.col("low").is_in(done.focus.tolist()))
                new = pl.concat([new, kept])
            buckets[name] = new = new.sort("low")
            total = new["weight"].cum_sum().to_numpy()
            hit = new[np.searchsorted(total, np.array(shares[name]) * total[-1] * (1 - _SLACK))]
            edges[name] = [*sorted({new["low"][0], *hit["low"]}), new["high"][-1]]
            del passes[name]
            if len(mixed := hit.filter(pl.col("low") < pl.col("high"))):
                passes[name] = Buckets(done.key, done.step + 1, mixed["low"].to_numpy())
    return edges


def _bucket(values: Floats, step: int) -> Ints:
    return values.view(np.int64) >> _SHIFTS[step]
