"""Fits a saved model again with other settings, from its moments alone."""

from collections import Counter

from bigms.errors import InputError
from bigms.formula.intervals import check_interval_terms
from bigms.inference.logit import Spread
from bigms.job.model import Job
from bigms.job.rules import check_combinations
from bigms.model.fitted import Fitted
from bigms.model.saved import Saved
from bigms.output import manifest
from bigms.output.destination import check_destination
from bigms.output.observers import Observer
from bigms.output.publish import publishing
from bigms.output.summary import rows_of_fit
from bigms.output.tables import LOGIT, SCENARIOS, renames
from bigms.pipeline.conclude import Draft, Outcome, conclude
from bigms.pipeline.executor import Executor
from bigms.pipeline.profiler import TaskProfiler
from bigms.pipeline.recipe import Vocabulary
from bigms.pipeline.record import input_files
from bigms.pipeline.stages import Stages
from bigms.pipeline.targets import plan_targets

_SET_BY_THE_SCAN = ("index", "cells", "by", "intervals", "bins")


def refit_job(saved: Saved, job: Job, executor: Executor) -> Outcome:
    _require_same_sums(saved.manifest.job, job)
    check_combinations(job)
    check_interval_terms(job.model, saved.index)
    stages, record = Stages(executor, Observer()), saved.manifest
    targets = plan_targets(job, Vocabulary.of(saved), TaskProfiler(stages, None))
    check_destination(job.output.folder, [part.file.path for part in targets.parts])
    reused = {"reused_rows": record.rows.read, "scanned_rows": 0}
    record = record.model_copy(
        update={
            "versions": manifest.package_versions(),
            "job": job,
            "inputs": [
                file.model_copy(update={"reused_rows": file.rows}) for file in record.inputs
            ],
            "target_inputs": input_files(targets.parts, Counter()),
            "checkpoint": record.checkpoint.model_copy(update=reused),
            "renamed_columns": renames([*record.columns.cells, *targets.columns], job.model.by),
            "files": [],
        }
    )

    def spreads(fitted: Fitted) -> list[Spread]:
        table, firsts = saved.table(LOGIT), saved.table(SCENARIOS).filter(scenario=0)
        found = []
        for row, logit in zip(firsts.iter_rows(named=True), fitted.logits, strict=True):
            own = rows_of_fit(saved.manifest, table, row).head(len(logit.sizes))
            errors, covariance = own.select("raw_std_error", "raw_covariance").to_numpy().T
            found.append(Spread(errors**2, covariance))
        return found

    draft = Draft(record, saved.index, saved.cells, saved.moments, targets, spreads)
    with publishing(job.output.folder) as staging:
        return conclude(draft, stages, staging)


def _require_same_sums(before: Job, after: Job) -> None:
    changed = [f"data.{key}" for key, value in after.data if value != getattr(before.data, key)]
    for key in _SET_BY_THE_SCAN:
        if getattr(before.model, key) != getattr(after.model, key):
            changed.append(f"model.{key}")
    if after.model.logit and not before.model.logit:
        changed.append("model.logit")
    if after.output.cluster_scores:
        changed.append("output.cluster_scores")
    if changed:
        raise InputError(
            f"{changed[0]} needs the survey itself. Change it in bigms.run or bigms.fit."
        )
