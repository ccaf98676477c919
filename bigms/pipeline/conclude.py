"""The second half of a run: from cell moments to a finished folder."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime

import polars as pl

from bigms.aggregate.moments import Moments
from bigms.formula.index import Index
from bigms.inference.logit import Spread
from bigms.model.fitted import Fitted
from bigms.model.groups import make_groups
from bigms.model.saved import Saved
from bigms.output import manifest
from bigms.output.publish import keep_only
from bigms.output.tables import CELLS, COEFFICIENTS, LOGIT, MOMENTS, SCENARIOS
from bigms.pipeline.advice import abstention_advice, result_warnings
from bigms.pipeline.fits import fit_scenarios
from bigms.pipeline.label import label_targets
from bigms.pipeline.results import cell_tables, coefficient_table, logit_table, scenario_table
from bigms.pipeline.stages import Stages
from bigms.pipeline.targets import TargetPlan
from bigms.report.page import render
from bigms.storage import store_of
from bigms.storage.parquet import write_frame, write_in_turn


@dataclass(frozen=True)
class Draft:
    record: manifest.Manifest
    """With what is known of the job and the survey, and the files written so far."""
    index: Index
    cells: pl.DataFrame
    moments: Moments
    targets: TargetPlan
    logit_spreads: Callable[[Fitted], list[Spread]]


@dataclass(frozen=True)
class Outcome:
    folder: str
    manifest: manifest.Manifest
    scenarios: pl.DataFrame
    coefficients: pl.DataFrame

    @property
    def all_rejected(self) -> bool:
        return (self.scenarios["status"] == "rejected").all()


def conclude(draft: Draft, stages: Stages, staging: str) -> Outcome:
    record, cells, moments = draft.record, draft.cells, draft.moments
    job, renames = record.job, record.renamed_columns
    with stages.stage("fit"):
        groups, warnings = make_groups(job.model, draft.index, cells, moments)
        fits = fit_scenarios(job, groups, stages)
        fitted = Fitted(job, cells, moments, groups, fits, record.columns.value_labels)
        tables = {MOMENTS.file: MOMENTS.frame(moments.columns)}
        if job.model.logit:
            tables[LOGIT.file] = logit_table(fitted, draft.logit_spreads(fitted), renames)
    with stages.stage("label"):
        tally, target_files = label_targets(draft.targets, fitted, renames, stages, staging)
    with stages.stage("write"):
        scenarios = tables[SCENARIOS.file] = scenario_table(fitted, tally, renames)
        coefficients = tables[COEFFICIENTS.file] = coefficient_table(fitted, renames)
        for name, table in tables.items():
            write_frame(table, f"{staging}/{name}")
        write_in_turn(cell_tables(fitted, renames), f"{staging}/{CELLS.file}")
        files = sorted([*record.files, *tables, CELLS.file, *target_files])
        keep_only(staging, files)
        warnings += result_warnings(draft.targets, fitted, tally)
        record = record.model_copy(
            update={
                "created": datetime.now(UTC).isoformat(timespec="seconds"),
                "warnings": [*record.survey_warnings, *warnings],
                "advice": abstention_advice(fitted, tally),
                "seconds": stages.seconds,
                "files": files,
            }
        )
    with stages.stage("report"):
        page = render(Saved(staging, record, is_published=False))
        store_of(staging).write(f"{staging}/{manifest.REPORT}", page.encode())
    record = record.model_copy(update={"files": [*files, manifest.REPORT]})
    store_of(staging).write(f"{staging}/{manifest.FILE}", record.model_dump_json(indent=2).encode())
    return Outcome(job.output.folder, record, scenarios, coefficients)
