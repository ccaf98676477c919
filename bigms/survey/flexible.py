"""Makes the flexible fit of every group from the survey's rows."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from bigms.method.design import sketch_directions
from bigms.method.flexible import FlexibleFit
from bigms.method.flexible_steps import Evidence, Sample, fit_steps
from bigms.method.flexible_sums import Trial
from bigms.method.placing import positions_in
from bigms.runtime.hashing import hash_rows
from bigms.runtime.tasks import Stages
from bigms.sources.parts import Part, Piece
from bigms.survey.boundaries import _over_strata, _squared
from bigms.survey.keys import factorize
from bigms.survey.rows import RowPlan
from bigms.survey.scan import Survey, over_rows
from bigms.survey.screen import used_rows


def fit_flexible(
    plan: RowPlan,
    parts: list[Part],
    survey: Survey,
    keys: pl.DataFrame,
    samples: Sequence[Sample],
    stages: Stages,
) -> list[FlexibleFit]:
    """Fit each group, whose key is a row of `keys`, from its sample of points and its rows."""
    rows = over_rows(plan, parts, stages, _read, _joined)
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


def _read(plan: RowPlan, pieces: list[Piece]) -> pl.DataFrame:
    return _joined(pl.DataFrame(), *used_rows(plan, pieces))


def _joined(*parts: pl.DataFrame) -> pl.DataFrame:
    return pl.concat([part for part in parts if len(part)] or [pl.DataFrame()])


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
    squared = _squared(
        plan.design, strata, 0, stratum, np.bincount(unit, weight).astype(float), scores
    )
    shifts = np.array([rows[key].to_numpy() / plan.weights(rows) - 1 for key in plan.replicates])
    shifts = shifts.reshape(-1, len(rows))
    sketch = sketch_directions(len(shifts)) * np.sqrt(plan.design.scales) @ (shifts * weight)
    variance, df = _over_strata(
        plan.design, strata, squared.products[0], squared.by_stratum[0], sketch @ sketch.T
    )
    if plan.replicates:
        moves = shifts @ scores
        variance = moves.T * plan.design.scales @ moves
    return Evidence(sums, variance, df)
