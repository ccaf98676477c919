"""Sums the survey's residuals from the flexible fit, by area."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl
import scipy

from bigms.method.area_effects import AreaSample
from bigms.method.group_chances import GroupChances
from bigms.method.placing import positions_in
from bigms.runtime.arrays import Floats
from bigms.runtime.errors import InputError
from bigms.runtime.keys import factorize
from bigms.survey.passes import Batch, Found, Partial, RowPass
from bigms.survey.rows import IMPUTATION, RowPlan
from bigms.survey.shuffle import bucketed, gather
from bigms.survey.stored import Slice
from bigms.survey.sums import Sums, total_by


class Residuals(NamedTuple):
    """The areas that the survey sampled, with their sums."""

    keys: pl.DataFrame
    n_rows: Floats
    sample: AreaSample


@dataclass(frozen=True)
class AreaResiduals(RowPass[Residuals]):
    """Gives each area's `AreaSample`, as the mean over any imputations."""

    chances: GroupChances
    by: list[str]

    name, stage = "residuals", "scan"

    def chunk(self, batch: Batch) -> Iterator[Partial]:
        plan = batch.plan
        for rows in batch.used:
            chance = scipy.special.expit(self.chances.log_odds(rows.covariates)[:, 0])
            rows, chance = rows[np.flatnonzero(~np.isnan(chance))], chance[~np.isnan(chance)]
            chance, w = chance.clip(1e-9, 1 - 1e-9), rows.weight
            area, areas = factorize(rows.frame[self._keys(plan)])
            residual, slope = w * (rows.outcome - chance), w * chance * (1 - chance)
            terms = [1 + 0 * w, w, residual, w * chance, slope, w * slope, residual**2, slope**2]
            if plan.replicates:
                factors = rows.replicates / w - 1
                terms += [*factors * residual, *factors * slope]
            sums = {f"sum_{k}": total_by(area, term, len(areas)) for k, term in enumerate(terms)}
            yield {"areas": areas.with_columns(**sums)}
            if plan.clusters and len(rows):
                unit, units = factorize(rows.frame[[*plan.strata, *plan.clusters]])
                yield Sums(areas, units, area, unit, {"residual": residual, "slope": slope}).added()

    def combine(self, plan: RowPlan, name: str, stacked: pl.DataFrame) -> pl.DataFrame:
        return stacked.group_by(self._keys(plan), maintain_order=True).sum()

    def finalize(self, found: Found) -> Residuals:
        plan, keys, stages = found.plan, self._keys(found.plan), found.stages
        table = found.frames["areas"].sort(keys)
        if table.is_empty():
            raise InputError("The fit gives no chance to any row of the survey that has an area.")
        sums = table.drop(keys).to_numpy().T.copy()
        squares = sums[6:8]
        if plan.clusters:
            calls = [(0, bucket) for bucket in bucketed(found.sums, stages.executor.n_threads)]
            squares = np.sum(stages.map([table[keys]], _square_clusters, calls), axis=0)
        sample = AreaSample._make([*sums[1:8], *squares])
        if plan.replicates:
            sample = _with_design_effect(sample, sums[8:], plan.design.scales)
        area, areas = factorize(table[keys[: len(self.by)]])
        m = table[IMPUTATION].n_unique() if plan.data.is_imputed else 1
        n_rows, *means = (total_by(area, each, len(areas)) / m for each in (sums[0], *sample))
        return Residuals(areas.rename(plan.values, strict=False), n_rows, AreaSample._make(means))

    def _keys(self, plan: RowPlan) -> list[str]:
        key_of = {name: key for key, name in plan.values.items()}
        return [key_of[name] for name in self.by] + [IMPUTATION] * plan.data.is_imputed


def _square_clusters(areas: pl.DataFrame, bucket: list[Slice]) -> Floats:
    table = gather(bucket)
    area = positions_in(areas, table.cells)[table.cell]
    return np.array(
        [total_by(area, table.values[n] ** 2, len(areas)) for n in ("residual", "slope")]
    )


def _with_design_effect(sample: AreaSample, shifts: Floats, scales: Floats) -> AreaSample:
    """Replicates hide the clusters, so raise the rows' noise by the areas' mean design effect."""
    of_residual, of_slope = np.split(shifts, 2)
    variance = scales @ (of_residual - sample.residual / sample.slope * of_slope) ** 2
    spare = (1 - sample.row_slopes / sample.slope**2).clip(0).sum()
    effect = (variance / sample.noise).sum() / max(spare, 1)
    return sample._replace(noise=sample.noise * max(effect, 1))
