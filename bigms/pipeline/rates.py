"""The outcome's share in each group of a survey, and its difference from a reference group."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl
import scipy

from bigms.job.index import Index, Term
from bigms.job.schema import Job
from bigms.method.placing import positions_in
from bigms.method.proportions import is_reliable, korn_graubard
from bigms.pipeline.checks import Checks, columns_to_check
from bigms.pipeline.opening import opened, source_of
from bigms.pipeline.pooling import about_pooling
from bigms.report.rate_table import RateTable, check_outputs, names_for, rates_note
from bigms.results.swallowed import swallowed_in_survey
from bigms.runtime.arrays import Floats, Ints
from bigms.runtime.errors import InputError
from bigms.runtime.tasks import Stages
from bigms.runtime.text import Labels, describe_cell, describe_level, level_text, listing, suggest
from bigms.sql.expressions import require_column
from bigms.survey.passes import Batch, Found, Partial, RowPass, result_of
from bigms.survey.ratios import Estimates, Ratios, estimate_ratios
from bigms.survey.replicate_ranks import replicate_df, replicate_patterns
from bigms.survey.rows import RowPlan
from bigms.survey.scan import CellSums, Survey, about_design


@dataclass(frozen=True)
class UnusedGroups(RowPass[pl.DataFrame | None]):
    """Finds the groups of the rows that data.where keeps, but that lack an outcome or a weight."""

    name, stage = "groups", "scan"

    def chunk(self, batch: Batch) -> Iterator[Partial]:
        if batch.is_used is not None:
            is_kept = batch.design["where"] if batch.plan.data.where else True
            groups = batch.design[list(batch.plan.cells)].filter(~batch.is_used & is_kept)
            yield {"groups": groups.drop_nulls().unique().rename(batch.plan.cells)}

    def combine(self, plan: RowPlan, name: str, stacked: pl.DataFrame) -> pl.DataFrame:
        return stacked.unique()

    def finalize(self, found: Found) -> pl.DataFrame | None:
        return found.frames.get("groups")


def find_rates(
    job: Job, versus: Mapping[str, Any], out: list[str], stages: Stages, near: str | None
) -> RateTable:
    """Estimate the rate of each combination of model.cells, for the files in `out`."""
    by, alpha, source = job.model.cells, job.inference.alpha[0], source_of(job)
    check_outputs(out, (part.file.path for part in (*source.source.parts, *source.lookup_parts)))
    for name in by:
        require_column("by", name, [*source.columns, *job.data.derive])
    for name in versus.keys() - set(by):
        raise InputError(f"versus: {name!r} is not one of the by columns.", suggest(name, by))
    index = Index([Term(name, [f"C({name})"], [name], False) for name in by])
    for_checks = columns_to_check(job, source.source, by)
    with opened(job, source, by, stages, near, for_checks) as survey_file:
        rows, table = survey_file.rows, survey_file.table
        rows = rows.with_cells(job.model, by, is_pooled=not by)
        checks, sums = Checks.of(job, rows, table, index), CellSums(by_cluster=bool(versus))
        doubts, survey, unused, patterns = survey_file.driver.run(
            replace(rows, watched=checks.columns),
            checks.beside(sums, rows, None),
            result_of(sums),
            result_of(UnusedGroups()),
            replicate_patterns(rows, sums),
        )
        names = names_for(job, source, rows, table)
        cells, labels = survey.cells, names.columns.value_labels
        versus = {n: _level(cells.get_column(n), v, labels) for n, v in versus.items()}
        with stages.stage("shuffle"):
            results = _results(survey, patterns, versus, alpha)
        warnings = [
            *table.warnings,
            *doubts,
            *about_design(rows, survey),
            *rows.design.warnings(survey.moments, survey.shifts),
            *swallowed_in_survey(rows, table),
            *about_pooling(rows, table.parts, stages.executor),
        ]
    if (mean := survey.moments.share_of_ones) in (0, 1):
        warnings.append(f"The outcome is {mean:.0f} in every used row. Check data.outcome.")
    keys = cells if by else pl.DataFrame()
    if (
        by
        and unused is not None
        and len(empty := unused.filter(positions_in(keys, unused) == len(keys)))
    ):
        named = sorted(describe_cell(row, labels) for row in empty.iter_rows(named=True))
        warnings.append(
            f"Groups with no rate, since no row has both an outcome and a weight: "
            f"{listing(named, separator='; ')}."
        )
    tau = job.inference.tau[0] if "tau" in job.inference.model_fields_set else None
    note = rates_note(names, rows.design, survey.moments, survey.left_out, versus, alpha)
    return RateTable.of(keys, results, names, mean if tau == "mean" else tau, alpha, note, warnings)


def _level(values: pl.Series, value: Any, labels: Labels) -> Any:
    """Find a value among these by its code or else its label. A command line gives only text."""
    text, name, levels = str(value), values.name, values.rename("").unique().sort()
    if levels.dtype.is_numeric():
        code = pl.Series([{"true": "1", "false": "0"}.get(text.lower(), text)])
        kind = levels.dtype if levels.dtype.is_float() else pl.Decimal(38, 9)
        found = levels.filter(levels.cast(kind) == code.cast(kind, strict=False)).to_list()
    else:
        found = [level for level in levels if str(level) == text]
    found = found or [v for v in levels if labels.get(name, {}).get(level_text(v)) == text]
    if len(found) != 1:
        cause = "is the label of several values" if found else "is in no used row"
        known = (describe_level(name, level, labels) for level in levels)
        raise InputError(
            f"versus: {value!r} {cause} of {name!r}.", f"Its values are {listing(known, 15)}."
        )
    return found[0]


def _results(
    survey: Survey, patterns: dict[int, Floats], versus: Mapping[str, Any], alpha: float
) -> pl.DataFrame:
    moments, n = survey.moments, len(survey.cells)
    contrasts = scipy.sparse.eye_array(n, format="csr")
    most_df = replicate_df(patterns, np.arange(n))
    if versus:
        fixed = (pl.lit(v, survey.cells[name].dtype).alias(name) for name, v in versus.items())
        # A group that has no reference gets the place past the last.
        reference = positions_in(survey.cells, survey.cells.with_columns(fixed))
        less = contrasts - scipy.sparse.eye_array(n + 1, n, format="csr")[reference]
        contrasts = scipy.sparse.vstack([contrasts, less])
        most_df = np.r_[most_df, replicate_df(patterns, reference)]
    found = estimate_ratios(survey, Ratios.means(n), contrasts, most_df)
    share, df = found.estimate[:n].clip(0, 1), found.df[:n]
    spread = np.where((share > 0) & (share < 1), share * (1 - share), np.nan)
    # One cluster shows nothing of the variance, though the formula gives zero.
    is_lone = (moments.n_clusters == 1) | (most_df[:n] == 0)
    error = np.where(is_lone, np.nan, found.std_error[:n])
    lower, upper = korn_graubard(share, error, moments.n_rows, df, alpha)
    columns: dict[str, Any] = {
        "n_rows": moments.n_rows.astype(np.int64),
        "weight_sum": moments.weight,
        "estimate": share,
        "std_error": error,
        "lower": lower,
        "upper": upper,
        "n_clusters": moments.n_clusters.astype(np.int64),
        "df": df,
        "design_effect": error**2 * (moments.n_rows - 1) / spread,
        "is_reliable": is_reliable(share, error, moments.n_rows, df),
    }
    if versus:
        columns |= _differences(Estimates(*(v[n:] for v in found)), reference, error, alpha)
    return pl.DataFrame(columns, nan_to_null=True)


def _differences(found: Estimates, reference: Ints, errors: Floats, alpha: float) -> dict[str, Any]:
    difference = np.where(reference < len(reference), found.estimate, np.nan)
    is_known = np.isfinite(errors + np.append(errors, np.nan)[reference])
    error = np.where(is_known, found.std_error, np.nan)
    # An error of zero, as between two rates of zero, gives no interval and no test.
    seen = np.where(error > 1e-12, error, np.nan)
    margin = -scipy.special.stdtrit(found.df, alpha / 2) * seen
    return {
        "difference": difference,
        "difference_std_error": error,
        "difference_lower": difference - margin,
        "difference_upper": difference + margin,
        "p_value": 2 * scipy.special.stdtr(found.df, -np.abs(difference) / seen),
        "is_reference": reference == np.arange(len(reference)),
    }
