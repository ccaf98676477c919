"""A whole run, from a job to a published folder."""

import threading
from collections import Counter
from dataclasses import replace
from functools import partial

from bigms.job.schema import Job
from bigms.method.binning import Points, choose_bins, needs_points
from bigms.pipeline.checks import Checks, with_design_weights
from bigms.pipeline.conclude import Draft, Finished, conclude, input_files
from bigms.pipeline.evidence import RowEvidence, about_wild_values, evidence_steps
from bigms.pipeline.plan import Plan, make_plan
from bigms.pipeline.pooling import about_pooling
from bigms.report.markup import packed_plotly
from bigms.report.warnings import about_survey
from bigms.results import manifest
from bigms.results.writing import write_clusters
from bigms.runtime.destination import FORMAT
from bigms.runtime.progress import Observer
from bigms.runtime.publish import SCRATCH, publishing
from bigms.runtime.tasks import Executor, Stages, Threads
from bigms.sources.parts import keeping_rows
from bigms.survey.checkpoint import TaskProfiler, checkpoint_root
from bigms.survey.driver import Driver
from bigms.survey.passes import result_of
from bigms.survey.points import PointSample, Sampled
from bigms.survey.quantiles import Edges, quantile_edges
from bigms.survey.scan import CellSums, Survey, about_design
from bigms.survey.screen import causes_for


def run_job(
    job: Job, executor: Executor | None = None, observer: Observer | None = None
) -> Finished:
    """Run a job, from its sources to its published folder."""
    with keeping_rows():
        return _run(job, Stages(executor or Threads(), observer or Observer()))


def _run(job: Job, stages: Stages) -> Finished:
    with stages.stage("plan"):
        root = checkpoint_root(job.output)
        profiler = TaskProfiler(stages, root)
        plan = make_plan(job, profiler)
    with publishing(plan.output) as staging:
        # Packing needs no lock, so it can use a core that would stand idle.
        threading.Thread(target=packed_plotly).start()
        profiler.save()
        parts, scratch, rows = plan.survey.parts, f"{staging}/{SCRATCH}", plan.rows
        rows.reader.work_in(scratch)
        driver = Driver(parts, stages, root, scratch, needs_points(job) or bool(job.model.bins))
        checks = Checks.of(job, rows, plan.survey, plan.index)
        rows = with_design_weights(driver, rows, job.model)

        sampling = PointSample.of(rows, plan.index, plan.survey.n_rows)
        edges, sampled = driver.run(
            rows,
            quantile_edges(driver, rows, job.model),
            result_of(sampling) if needs_points(job) else None,
        )
        plan, write = with_cells(replace(plan, rows=rows), edges, sampled), None
        if job.output.cluster_scores:
            write = partial(write_clusters, plan.rows, plan.renames, staging)

        cell_sums = CellSums(job.model.logit, write)
        points = sampled.points if sampled else None
        doubts, *found = driver.run(
            replace(plan.rows, watched=checks.columns),
            checks.beside(cell_sums, plan.rows, points),
            *evidence_steps(plan, sampled, cell_sums, stages),
        )
        draft = draft_of(RowEvidence(plan, driver, sampled, *found))
        warnings = draft.record.survey_warnings
        warnings.extend([*doubts, *about_pooling(plan.rows, parts, stages.executor)])
        warnings.extend(about_wild_values(sampled) if sampled else ())
        return conclude(draft, stages, staging)


def with_cells(plan: Plan, quantiles: Edges, sampled: Sampled | None) -> Plan:
    """Settle the plan's cells: by the job's edges, its quantiles, and bins chosen from a sample."""
    job, edges = plan.job, quantiles | plan.job.model.given_edges
    chosen = (
        choose_bins(job, plan.index, sampled.points, sampled.extent, edges) if sampled else edges
    )
    model = job.model.with_edges(chosen or {})
    return replace(plan, rows=plan.rows.with_cells(model, plan.index.variables, chosen is None))


def draft_of(evidence: RowEvidence) -> Draft:
    """Gather what the passes found into what the run's second half starts from."""
    plan, survey, sampled = evidence.plan, evidence.survey, evidence.sampled
    points, ranges = (sampled.points, sampled.extent.ranges) if sampled else (None, {})
    record = start_manifest(plan, survey, points, ranges)
    record.design.mean_errors.extend(evidence.errors_of_means)
    return Draft(record, plan.index, survey.cells, survey.moments, points, plan.targets, evidence)


def start_manifest(
    plan: Plan, survey: Survey, points: Points | None, ranges: dict[str, list[float]]
) -> manifest.Manifest:
    """Record what the scan found, in a manifest that the run's second half completes."""
    moments, data = survey.moments, plan.job.data
    design = {
        data.weight,
        *data.cluster,
        *data.strata,
        *plan.rows.replicates.values(),
        data.fpc,
        data.imputation,
    }
    return manifest.Manifest(
        format=FORMAT,
        format_version=manifest.FORMAT_VERSION,
        created="",
        versions=manifest.package_versions(),
        job=plan.job,
        inputs=input_files(plan.survey.parts, survey.reused_rows),
        lookup_inputs=input_files(plan.rows.reader.lookup_parts, Counter()),
        target_inputs=input_files(plan.targets.parts, Counter()),
        checkpoint=manifest.Checkpoint(
            path=survey.checkpoint,
            reused_rows=survey.reused_rows.total(),
            scanned_rows=0,
        ),
        rows=manifest.RowCounts(
            read=plan.survey.n_rows,
            used=plan.survey.n_rows - survey.left_out.total(),
            left_out={cause: survey.left_out[cause] for cause in causes_for(data)},
        ),
        design=manifest.DesignRecord(
            clusters=moments.total_clusters,
            strata=moments.total_strata,
            used_clusters=moments.used_clusters,
            used_strata=moments.used_strata,
            weight_sum=moments.total_weight,
            lonely_strata=moments.lonely_strata,
            lonely_share=moments.lonely_share,
            imputations=moments.n_imputations,
            replicates=list(plan.rows.replicates.values()),
        ),
        columns=manifest.SurveyColumns(
            names=plan.variables.columns,
            types=plan.variables.types,
            titles={n: t for n, t in plan.titles.items() if n not in design},
            cells=list(plan.rows.cells.values()),
            value_labels=plan.value_labels,
            orders=plan.variables.orders,
            bin_edges={bins.name: bins.edges for bins in plan.rows.bins},
            is_pooled=plan.rows.is_pooled,
            points=("all" if points.is_complete else "sample") if points else None,
            ranges=ranges,
        ),
        renamed_columns=plan.renames,
        survey_warnings=[
            *plan.survey.warnings,
            *about_design(plan.rows, survey),
            *about_survey(plan.job, plan.index, plan.rows, plan.survey, survey, points),
        ],
        warnings=[],
        advice=[],
        seconds={},
        files=survey.cluster_files,
    )
