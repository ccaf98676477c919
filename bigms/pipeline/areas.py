"""Each area's modelled rate: a saved model's chances over a census, corrected by the survey."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from bigms.job.schema import Csv
from bigms.method.area_effects import AreaChances, area_rates
from bigms.method.fits import Fitted
from bigms.method.group_chances import GroupChances
from bigms.method.labels import Labeller
from bigms.method.placing import positions_in
from bigms.method.scenarios import require_scenario
from bigms.pipeline.codes import refuse_twins
from bigms.pipeline.opening import opened, source_of
from bigms.report.rate_table import RateTable, areas_note, check_outputs, names_for
from bigms.results.census import SUMS, Census
from bigms.results.saved import Saved
from bigms.results.swallowed import Watch
from bigms.results.variables import SurveyVariables
from bigms.runtime.arrays import Floats, Ints
from bigms.runtime.destination import require_outside
from bigms.runtime.errors import InputError
from bigms.runtime.tasks import Stages
from bigms.runtime.text import count, describe_cell
from bigms.sources.files import FRAME_FOLDER
from bigms.sql.expressions import require_column
from bigms.survey.checkpoint import TaskProfiler
from bigms.survey.passes import result_of
from bigms.survey.residuals import AreaResiduals, Residuals

# Enough to size the fit's error, which is a small part of an area's.
_DRAWS = 16
_NEEDS_AREAS = "Only the survey's own areas can show how far areas differ."


class AreaRequest(NamedTuple):
    """What to add up, and where."""

    census: list[str]
    csv: Csv
    by: list[str]
    weight: str | None
    scenario: int
    survey: list[str] | None
    """The survey's files, if they are not where the job has them."""
    out: list[str]


def find_areas(saved: Saved, asked: AreaRequest, stages: Stages, near: str | None) -> RateTable:
    """Read the survey again for its residuals, and the census for its chances."""
    fitted, by, job = _fitted(saved, asked), asked.by, saved.manifest.job
    fits, variables = fitted.by_scenario[asked.scenario], SurveyVariables.of(saved)
    data = job.data.model_copy(update={"source": asked.survey or job.data.source})
    model = job.model.model_copy(update={"bins": {}})
    source = source_of(job := job.model_copy(update={"data": data, "model": model}))
    for name in by:
        require_column("by, in the survey", name, [*source.columns, *data.derive], _NEEDS_AREAS)
    with opened(job, source, [*variables.in_index, *by], stages, near) as survey:
        rows, names = survey.rows, names_for(job, source, survey.rows, survey.table)
        kinds = rows.schema_of(rows.values)
        variables = replace(variables, types=names.columns.types | variables.types)
        areas, profiler = {name: kinds[name] for name in by}, TaskProfiler(stages, None)
        census = Census.open(asked.census, asked.csv, job, variables, areas, asked.weight, profiler)
        check_outputs(
            asked.out, (p.file.path for p in (*census.plan.parts, *survey.table.all_parts))
        )
        residuals = AreaResiduals(GroupChances.of(fitted.keys, fitted.flexible, 0), by)
        (sampled,) = survey.driver.run(rows, result_of(residuals))
        with stages.stage("label"):
            census.plan.prepare(stages, f"{survey.driver.scratch}/census")
            chances = GroupChances.of(fitted.keys, fitted.flexible, _DRAWS)
            keys, sums, counts = census.sums(Labeller.of(fitted), fits, chances, stages)
    for key in (key for key in keys if key.dtype == pl.String):
        refuse_twins("areas", [pl.concat([key, sampled.keys.get_column(key.name)])])
    place = positions_in(sampled.keys, keys)
    alpha, taus = fits[0].scenario.alpha, {fit.scenario.tau for fit in fits}
    has_clusters = bool(data.cluster) and not set(data.cluster) <= set(by)
    results, spread = _results(keys, sums, sampled, place, has_clusters, alpha)
    assert census.plan.table
    warnings = [*census.plan.table.warnings, *Watch.of_targets(census.plan).warnings(counts, "row")]
    warnings += _warnings(results, sampled.keys, place)
    if data.where and not census.has_where:
        warnings.append(
            f"The census lacks a column of data.where, so all its rows count as {data.where}."
        )
    if survey.table.n_rows != saved.manifest.rows.read:
        warnings.append("The survey has changed since the fit. Run its job again.")
    note = areas_note(names, results, spread, counts["where"], alpha)
    return RateTable.of(
        keys, results, names, None if len(taus) > 1 else min(taus), alpha, note, warnings
    )


def _fitted(saved: Saved, asked: AreaRequest) -> Fitted:
    """The saved model, if it can answer."""
    if not asked.by:
        raise InputError("Name the column that tells the areas apart, with by.")
    if not saved.flexible:
        raise InputError(
            "Areas need each person's chance, and this run made no flexible fit.",
            'Run its job with region = "flexible".',
        )
    require_scenario(asked.scenario, len(saved.fitted.by_scenario))
    if not asked.survey and saved.manifest.job.data.source[0].endswith(FRAME_FOLDER):
        raise InputError(
            "This model was fitted to a data frame, which is not kept with it.",
            f"{_NEEDS_AREAS} Pass it as survey.",
        )
    for path in asked.out:
        require_outside(path, saved.folder)
    return saved.fitted


def _results(
    keys: pl.DataFrame,
    sums: Floats,
    sampled: Residuals,
    place: Ints,
    has_clusters: bool,
    alpha: float,
) -> tuple[pl.DataFrame, float]:
    total, rates = dict(zip(SUMS, sums, strict=False)), np.full((4, len(keys)), np.nan)
    has_area = np.all([key.rename("").is_not_null().to_numpy() for key in keys], axis=0)
    known = np.flatnonzero((total["scored"] > 0) & has_area)
    if not len(known):
        raise InputError(
            "No row of the census can be scored: each has no weight, a missing value, or a level "
            "that the survey lacks.",
            "Give its covariates the survey's codes.",
        )
    scored = total["scored"][known]
    chances = AreaChances(
        total["chance"][known] / scored,
        (total["slope"][known] / scored).clip(1e-12),
        np.square(sums[len(SUMS) :, known] / scored).mean(axis=0),
        np.maximum(scored, (total["n_rows"] - total["n_unscorable"])[known]),
    )
    rates[:, known], spread = area_rates(chances, sampled.sample, place[known], has_clusters, alpha)
    weight = np.where(total["weight"] > 0, total["weight"], np.nan)
    columns = {
        "n_rows": total["n_rows"].astype(np.int64),
        "weight_sum": total["weight"],
        **dict(zip(("estimate", "std_error", "lower", "upper"), rates, strict=True)),
        "n_sampled": np.ceil(np.append(sampled.n_rows, 0)[place] - 1e-9).astype(np.int64),
        "share_one": total["one"] / weight,
        "share_zero": total["zero"] / weight,
        **{name: total[name].astype(np.int64) for name in ("n_unscorable", "n_extrapolated")},
    }
    return pl.DataFrame(columns, nan_to_null=True), spread


def _warnings(results: pl.DataFrame, sampled: pl.DataFrame, place: Ints) -> Iterator[str]:
    if lost := results["n_unscorable"].sum():
        yield (
            f"{count(float(lost), 'row')} of the census, in "
            f"{count(float((results['n_unscorable'] > 0).sum()), 'area')}, cannot be scored, for a "
            "missing value or a level that the survey lacks. The rates are those of the other "
            "rows, and n_unscorable counts these."
        )
    if (outside := float(results["n_extrapolated"].sum())) > 0.01 * float(results["n_rows"].sum()):
        yield (
            f"{count(outside, 'row')} of the census have a number beyond the survey's range, and "
            "get the chance at its end. The intervals do not allow for that. Check the units."
        )
    if len(absent := np.setdiff1d(np.arange(len(sampled)), place)):
        yield (
            f"The census lacks {len(absent):,} of the survey's {count(len(sampled), 'area')}, such "
            f"as {describe_cell(sampled.row(absent[0], named=True))}. Check that their codes agree."
        )
