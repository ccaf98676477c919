"""A whole run, from a job to a published folder."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime

import polars as pl

from bigms.data.parts import Part
from bigms.data.screen import CAUSES
from bigms.job.model import Job
from bigms.output import manifest
from bigms.output.observers import Observer
from bigms.output.publish import keep_only, publishing
from bigms.output.tables import CELLS, COEFFICIENTS, SCENARIOS
from bigms.run.advice import run_warnings
from bigms.run.checkpoint import checkpoint_root
from bigms.run.executor import Executor, Threads
from bigms.run.fits import fit_scenarios
from bigms.run.label import label_targets
from bigms.run.plan import Plan, make_plan
from bigms.run.profiler import TaskProfiler
from bigms.run.results import cell_tables, coefficient_table, scenario_table
from bigms.run.stages import Stages
from bigms.run.survey import Survey, aggregate
from bigms.storage import store_of
from bigms.storage.parquet import write_frame, write_in_turn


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
        profiler = TaskProfiler(stages, checkpoint_root(job.output))
        plan = make_plan(job, profiler)
    with publishing(plan.output) as folder:
        profiler.save()
        survey = aggregate(plan, stages, folder)
        with stages.stage("fit"):
            regressors, fits, warnings = fit_scenarios(plan, survey, stages)
        with stages.stage("label"):
            tally, target_files = label_targets(plan, survey, regressors, fits, stages, folder)
        with stages.stage("write"):
            scenarios = scenario_table(fits, tally)
            coefficients = coefficient_table(fits, regressors.terms)
            write_frame(scenarios, f"{folder}/{SCENARIOS.file}")
            write_frame(coefficients, f"{folder}/{COEFFICIENTS.file}")
            write_in_turn(cell_tables(fits, survey, plan.renames), f"{folder}/{CELLS.file}")
            files = [SCENARIOS.file, COEFFICIENTS.file, CELLS.file]
            files += sorted(target_files + survey.cluster_files)
            keep_only(folder, files)
            warnings += run_warnings(plan, survey, regressors.terms, fits, tally)
        record = _manifest(plan, survey, warnings, stages.seconds, files)
        text = record.model_dump_json(indent=2)
        store_of(folder).write(f"{folder}/{manifest.FILE}", text.encode())
    return Outcome(plan.output, record, scenarios, coefficients)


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
        inputs=_input_files(plan.survey.parts, survey.reused_rows),
        target_inputs=_input_files(plan.targets.parts, Counter()),
        checkpoint=manifest.Checkpoint(
            path=survey.checkpoint,
            reused_rows=survey.reused_rows.total(),
            scanned_rows=plan.survey.n_rows - survey.reused_rows.total(),
        ),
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


def _input_files(parts: Iterable[Part], reused: Counter[str]) -> list[manifest.InputFile]:
    return [
        manifest.InputFile(
            path=p.file.path,
            bytes=p.file.size,
            modified_ns=p.file.modified_ns,
            rows=p.n_rows,
            reused_rows=reused[p.file.path],
        )
        for p in parts
    ]
