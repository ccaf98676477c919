"""A whole run, from a job to a published folder."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

import polars as pl
import pyarrow.parquet

from bigms.data.parts import Part
from bigms.data.screen import CAUSES
from bigms.job.model import Job
from bigms.output import manifest
from bigms.output.observers import Observer
from bigms.output.publish import list_files, publishing
from bigms.output.tables import CELLS, COEFFICIENTS, SCENARIOS
from bigms.run.advice import run_warnings
from bigms.run.executor import Executor, Threads
from bigms.run.fits import fit_scenarios
from bigms.run.label import label_targets
from bigms.run.plan import Plan, make_plan
from bigms.run.results import cell_tables, coefficient_table, scenario_table
from bigms.run.scan import Survey, scan
from bigms.run.stages import Stages


@dataclass(frozen=True)
class Outcome:
    folder: str
    manifest: manifest.Manifest
    scenarios: pl.DataFrame
    coefficients: pl.DataFrame

    @property
    def all_rejected(self) -> bool:
        return (self.scenarios["status"] == "rejected").all()


def run_job(
    job: Job, executor: Executor | None = None, observer: Observer | None = None
) -> Outcome:
    stages = Stages(executor or Threads(), observer or Observer())
    with stages.stage("plan"):
        plan = make_plan(job)
    with publishing(plan.output) as folder:
        with stages.stage("scan"):
            survey = scan(plan, stages, folder)
        with stages.stage("fit"):
            regressors, fits = fit_scenarios(plan, survey, stages)
        with stages.stage("label"):
            tally = label_targets(plan, survey, regressors, fits, stages, folder)
        with stages.stage("write"):
            scenarios = scenario_table(fits, tally)
            coefficients = coefficient_table(fits, regressors.terms)
            scenarios.write_parquet(folder / SCENARIOS.file)
            coefficients.write_parquet(folder / COEFFICIENTS.file)
            _write_in_turn(cell_tables(fits, survey, plan.renames), folder / CELLS.file)
            warnings = run_warnings(plan, survey, regressors.terms, fits, tally)
        record = _manifest(plan, survey, warnings, stages.seconds, list_files(folder))
        (folder / manifest.FILE).write_text(record.model_dump_json(indent=2), encoding="utf-8")
    return Outcome(plan.output, record, scenarios, coefficients)


def _write_in_turn(frames: Iterator[pl.DataFrame], path: Path) -> None:
    first = next(frames)
    with pyarrow.parquet.ParquetWriter(path, first.to_arrow().schema, compression="zstd") as writer:
        for frame in itertools.chain([first], frames):
            writer.write_table(frame.to_arrow())


def _manifest(
    plan: Plan, survey: Survey, warnings: list[str], seconds: dict[str, float], files: list[str]
) -> manifest.Manifest:
    moments = survey.moments
    return manifest.Manifest(
        format=manifest.FORMAT,
        format_version=manifest.FORMAT_VERSION,
        created=datetime.now(UTC).isoformat(timespec="seconds"),
        versions=manifest.package_versions(),
        job=plan.job,
        inputs=_input_files(plan.survey.parts),
        target_inputs=_input_files(plan.targets.parts),
        rows=manifest.Rows(
            read=plan.survey.n_rows,
            used=int(moments.n_rows.sum()),
            left_out={cause: survey.left_out[cause] for cause in CAUSES},
        ),
        design=manifest.SurveyDesign(
            clusters=moments.total_clusters,
            strata=moments.total_strata,
            weight_sum=moments.total_weight,
        ),
        renamed_columns=plan.renames,
        warnings=warnings,
        seconds=seconds,
        files=files,
    )


def _input_files(parts: Iterable[Part]) -> list[manifest.InputFile]:
    return [
        manifest.InputFile(
            path=p.file.path, bytes=p.file.size, modified_ns=p.file.modified_ns, rows=p.n_rows
        )
        for p in parts
    ]
