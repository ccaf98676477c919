"""Makes the flexible fit of every group from the survey's rows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from bigms.method.design import sketch_directions
from bigms.method.flexible import FlexibleFit
from bigms.method.flexible_steps import Evidence, Sample, fit_steps
from bigms.method.flexible_sums import Trial
from bigms.method.placing import positions_in
from bigms.runtime.hashing import hash_rows
from bigms.survey.keys import factorize
from bigms.survey.passes import Batch, Found, Partial, RowPass, Rows, Steps, result_of
from bigms.survey.rows import RowPlan
from bigms.survey.scan import Survey
from bigms.survey.scores import Scored, square, variances_of


@dataclass(frozen=True)
class _AllRows(RowPass[pl.DataFrame]):
    name, stage = "rows", "boundary"

    def chunk(self, batch: Batch) -> Iterator[Partial]:
        yield from ({"rows": rows.frame} for rows in batch.used)

    def finalize(self, found: Found) -> pl.DataFrame:
        return found.frames["rows"]


def fit_flexible(
    plan: RowPlan, survey: Survey, keys: pl.DataFrame, samples: Sequence[Sample]
) -> Steps[list[FlexibleFit]]:
    """Fit each group, whose key is a row of `keys`, from its sample of points and its rows."""
    rows = yield from result_of(_AllRows())
    group, fits = positions_in(keys, plan.covariates(rows)), []
    for number, sample in enumerate(samples):
        steps = fit_steps(sample)
        try:
            trial = next(steps)
            while True:
                trial = steps.send(_evidence(plan, survey, rows.filter(group == number), trial))
        except StopIteration as stop:
            fits.append(stop.value)
    return fits


def _evidence(plan: RowPlan, survey: Survey, rows: pl.DataFrame, trial: Trial) -> Evidence:
    units, strata = rows.select([*plan.strata, *plan.clusters]), survey.strata.sizes
    hashes = hash_rows(units.get_columns()) if plan.clusters else None
    weight = plan.weights(rows) / len(survey.strata.imputations)
    outcome = rows["outcome"].cast(pl.Float64).to_numpy()
    sums, placed = trial.sums(plan.covariates(rows), outcome, weight, hashes)
    if not trial.boxes:
        return Evidence(sums)
    unit, found = factorize(units) if plan.clusters else (np.arange(len(rows)), units)
    stratum = positions_in(strata.keys, found if plan.clusters else rows)
    values = placed.weight * placed.residual
    scores = trial.basis.totals(placed.positions, values, unit, len(stratum))
    squared: dict[str, Any] = square(
        plan.design,
        strata,
        stratum,
        Scored(0, unit, np.bincount(unit, weight).astype(float), scores),
    )
    if plan.replicates:
        shifts = Rows(plan, rows).replicates / plan.weights(rows) - 1
        sketch = sketch_directions(len(shifts)) * np.sqrt(plan.design.scales) @ (shifts * weight)
        squared |= {"shifts/0": shifts @ scores, "sketch/0": sketch @ sketch.T}
    variance = variances_of(plan.design, strata, squared, squared)[0]
    return Evidence(sums, variance.covariance, variance.df)
