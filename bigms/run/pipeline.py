"""A whole run, from a job to a published folder."""

from dataclasses import dataclass, replace

import polars as pl

from bigms.errors import InputError
from bigms.job.model import Job
from bigms.model.fitted import Fitted
from bigms.model.groups import make_groups
from bigms.output import manifest
from bigms.output.observers import Observer
from bigms.output.publish import keep_only, publishing
from bigms.output.tables import CELLS, COEFFICIENTS, LOGIT, MOMENTS, SCENARIOS
from bigms.run.advice import abstention_advice, run_warnings
from bigms.run.checkpoint import checkpoint_root
from bigms.run.executor import Executor, Threads
from bigms.run.fits import fit_scenarios
from bigms.run.label import label_targets
from bigms.run.plan import make_plan
from bigms.run.profiler import TaskProfiler
from bigms.run.quantiles import quantile_edges
from bigms.run.record import make_manifest
from bigms.run.results import cell_tables, coefficient_table, scenario_table
from bigms.run.stages import Stages
from bigms.run.survey import aggregate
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
    if not plan.survey.n_rows:
        raise InputError("data.source has no rows.")
    with publishing(plan.output) as folder:
        profiler.save()
        plan = replace(plan, rows=plan.rows.with_edges(quantile_edges(plan, stages)))
        scratch = f"{folder}/scratch"
        survey = aggregate(plan, stages, folder, scratch)
        with stages.stage("fit"):
            groups, warnings = make_groups(job.model, plan.index, survey.cells, survey.moments)
            fits = fit_scenarios(job, groups, stages)
            fitted = Fitted(job, survey.cells, survey.moments, groups, fits, plan.value_labels)
            tables = {MOMENTS.file: MOMENTS.frame(survey.moments.columns)}
            if job.model.logit:
                from bigms.run.logit import logit_table

                tables[LOGIT.file] = logit_table(plan, survey, fitted, stages)
        store_of(scratch).remove_folder(scratch)
        with stages.stage("label"):
            tally, target_files = label_targets(plan, fitted, stages, folder)
        with stages.stage("write"):
            scenarios = tables[SCENARIOS.file] = scenario_table(fitted, tally, plan.renames)
            coefficients = tables[COEFFICIENTS.file] = coefficient_table(fitted, plan.renames)
            for name, table in tables.items():
                write_frame(table, f"{folder}/{name}")
            write_in_turn(cell_tables(fitted, plan.renames), f"{folder}/{CELLS.file}")
            files = sorted([*tables, CELLS.file, *target_files, *survey.cluster_files])
            keep_only(folder, files)
            warnings += run_warnings(plan, survey, fitted, tally)
            advice = abstention_advice(fitted, tally)
        record = make_manifest(plan, survey, warnings, advice, stages.seconds, files)
        text = record.model_dump_json(indent=2)
        store_of(folder).write(f"{folder}/{manifest.FILE}", text.encode())
    return Outcome(plan.output, record, scenarios, coefficients)
