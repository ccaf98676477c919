"""Fits a saved model again with other settings, from its moments alone."""

from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass

from bigms.job.schema import Job
from bigms.method.bands import Boundaries, BoundaryKey
from bigms.method.bases import Bounds
from bigms.method.binning import chooses_cells, needs_points
from bigms.method.fits import Fitted
from bigms.method.flexible import FlexibleFit
from bigms.method.intervals import check_interval_terms
from bigms.method.logit import Spread
from bigms.method.scenarios import bases_of, uses_index
from bigms.pipeline.conclude import Draft, Finished, conclude, input_files
from bigms.pipeline.plan import check_combinations
from bigms.results import manifest
from bigms.results.manifest import rows_of_fit
from bigms.results.saved import Saved
from bigms.results.tables import LOGIT, SCENARIOS, renames
from bigms.results.targets import plan_targets
from bigms.results.variables import SurveyVariables
from bigms.runtime.destination import check_destination
from bigms.runtime.errors import InputError
from bigms.runtime.progress import Observer
from bigms.runtime.publish import publishing
from bigms.runtime.tasks import Executor, Stages
from bigms.survey.checkpoint import TaskProfiler

_SET_BY_THE_SCAN = ("index", "cells", "by", "intervals", "bins")


def refit_job(saved: Saved, job: Job, executor: Executor) -> Finished:
    """Fit a job on a saved folder's sums, and refuse a job that would need the rows again."""
    _require_same_sums(saved.manifest.job, job)
    check_combinations(job)
    check_interval_terms(job.model, saved.index, chooses_cells(saved.manifest.job))
    _require_same_cells(saved, job)
    stages, record = Stages(executor, Observer()), saved.manifest
    variables = SurveyVariables.of(saved)
    targets = plan_targets(job, variables, TaskProfiler(stages, None))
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
            "renamed_columns": renames(
                [*record.columns.cells, *variables.covariates, *targets.columns], job.model.by
            ),
            "format_version": manifest.FORMAT_VERSION,
            "survey_warnings": [*record.survey_warnings, *_lacking(record)],
            "files": [],
            "warnings": list(_without_rows(record, job)),
        }
    )

    evidence = _SavedEvidence(saved)
    draft = Draft(record, saved.index, saved.cells, saved.moments, saved.points, targets, evidence)
    with publishing(job.output.folder) as staging:
        return conclude(draft, stages, staging)


@dataclass(frozen=True)
class _SavedEvidence:
    """The evidence that a saved folder holds."""

    saved: Saved
    n_scanned = 0

    def boundaries(self, needed: Collection[BoundaryKey]) -> Boundaries:
        stored = self.saved.boundaries(self.saved.keys)
        for key in needed:
            if key not in stored:
                raise _needs_rows(f"A {key.basis} boundary at tau = {key.tau:g}")
        return {key: stored[key] for key in needed}

    def flexible(self) -> list[FlexibleFit]:
        if not self.saved.flexible:
            raise _needs_rows("A flexible fit, which inference.check also uses,")
        return self.saved.flexible

    def logit_spreads(self, fitted: Fitted) -> list[Spread]:
        table, firsts = self.saved.table(LOGIT), self.saved.table(SCENARIOS).filter(scenario=0)
        found = []
        for row, logit in zip(firsts.iter_rows(named=True), fitted.logits, strict=True):
            of_fit = rows_of_fit(self.saved.manifest, table, row).head(len(logit.sizes))
            errors, covariance = of_fit.select("raw_std_error", "raw_covariance").to_numpy().T
            found.append(Spread(errors**2, covariance))
        return found

    def row_shares(self, fitted: Fitted) -> None:
        return None


def _without_rows(record: manifest.Manifest, job: Job) -> Iterator[str]:
    if record.columns.points == "sample":
        yield (
            "A refit reads no rows, so its shares of the population are estimated from the sample "
            "of them in points.parquet."
        )
    is_exact = record.columns.is_pooled or record.survey_design.has_independent_rows
    if "mean" in job.inference.tau and not (is_exact or record.design.mean_errors):
        yield (
            'A refit reads no rows, so it can only bound the error of tau = "mean". A run with '
            "that tau may label more."
        )


def _lacking(record: manifest.Manifest) -> Iterator[str]:
    design = record.survey_design
    if record.format_version == 1 and (design.strata or design.replicates):
        yield (
            "This folder, of format 1, lacks each cell's own degrees of freedom, and has only the "
            "design's. Where a cell's weight lies in few strata or replicates, signs are wrong "
            "more often than alpha says. Run its job again to correct that."
        )


def _needs_rows(what: str) -> InputError:
    return InputError(
        f"{what} needs the survey itself: its rows.", "Change it in bigms.run or bigms.fit."
    )


def _require_same_cells(saved: Saved, job: Job) -> None:
    """Refuse a change for which a new run would have chosen other cells, or read the points."""
    before, columns = saved.manifest.job, saved.manifest.columns
    were_chosen = columns.is_pooled or columns.bin_edges.keys() - before.model.bins.keys()
    had_signs, has_signs = (Bounds in bases_of(each.inference) for each in (before, job))
    if were_chosen and (not chooses_cells(job) or has_signs > had_signs):
        raise _needs_rows("This inference.region")
    if uses_index(job) and not saved.index.is_linear:
        raise _needs_rows("A region with a linear index")
    if needs_points(job) and not saved.points:
        raise _needs_rows("This choice of inference.region and targets")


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
        raise _needs_rows(changed[0])
