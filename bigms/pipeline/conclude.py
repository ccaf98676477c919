"""The second half of a run: from the sums to a finished folder."""

from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import partial
from typing import Protocol

import polars as pl

from bigms.job.index import Index
from bigms.method.bands import Boundaries, BoundaryKey
from bigms.method.binning import Points
from bigms.method.chances import Flexible
from bigms.method.fits import Fitted, fit_scenarios, needed_boundaries
from bigms.method.flexible import FlexibleFit
from bigms.method.groups import are_small, make_groups
from bigms.method.intervals import assumed_directions, direction_names
from bigms.method.logit import Spread
from bigms.method.moments import Moments
from bigms.method.scenarios import bases_of
from bigms.report.advice import advice_for
from bigms.report.page import render
from bigms.report.warnings import result_warnings
from bigms.results import manifest
from bigms.results.saved import Saved
from bigms.results.tables import BOUNDARIES, CELLS, COEFFICIENTS, LOGIT, MOMENTS, POINTS, SCENARIOS
from bigms.results.targets import TargetPlan
from bigms.results.writing import (
    Tally,
    boundary_table,
    cell_tables,
    coefficient_table,
    flexible_tables,
    label_targets,
    logit_table,
    population_shares,
    scenario_table,
)
from bigms.runtime.arrays import Floats
from bigms.runtime.destination import MANIFEST
from bigms.runtime.publish import SCRATCH, keep_only
from bigms.runtime.storage import store_of, write_frame, write_in_turn
from bigms.runtime.tasks import Stages
from bigms.sources.parts import Part


class Evidence(Protocol):
    """What the second half of a run needs beyond the moments. A scan or a saved folder has it."""

    def boundaries(self, needed: Collection[BoundaryKey]) -> Boundaries:
        """Give the fitted boundaries with these keys."""

    def flexible(self) -> list[FlexibleFit]:
        """Give each group's flexible fit, if the job needs them."""

    def logit_spreads(self, fitted: Fitted) -> list[Spread]: ...

    def row_shares(self, fitted: Fitted) -> Floats | None:
        """Weigh the labels of all rows, where the points or cells cannot stand for them."""

    @property
    def n_scanned(self) -> int:
        """The rows that were read to get this evidence."""


@dataclass(frozen=True)
class Draft:
    """What the second half of a run starts from."""

    record: manifest.Manifest
    """The manifest so far: what is known of the job and the survey, and the files written."""
    index: Index
    cells: pl.DataFrame
    moments: Moments
    points: Points | None
    targets: TargetPlan
    evidence: Evidence


@dataclass(frozen=True)
class Finished:
    """A published run."""

    folder: str
    manifest: manifest.Manifest
    scenarios: pl.DataFrame
    coefficients: pl.DataFrame

    all_rejected: bool
    """Whether the data rejected the model in every fit, and left no label."""


def fit_draft(draft: Draft, stages: Stages) -> tuple[Fitted, list[str]]:
    """Fit every group in every scenario, and give the warnings about the groups."""
    record, cells, moments = draft.record, draft.cells, draft.moments
    job, points = record.applied_job, draft.points
    with stages.stage("fit"):
        examples = points.values if points and record.columns.is_pooled else None
        groups, warnings = make_groups(
            job.model, draft.index, cells, moments, record.survey_design, examples
        )
        run = partial(stages.map, are_brief=are_small(groups))
        fits = fit_scenarios(job, groups, run, record.design.mean_errors)
    boundaries = draft.evidence.boundaries(needed_boundaries(fits))
    flexible = draft.evidence.flexible() if Flexible in bases_of(job.inference) else []
    labels = record.columns.value_labels
    fitted = Fitted.of(job, cells, moments, groups, fits, labels, boundaries, flexible)
    return replace(fitted, ranges=record.columns.ranges), warnings


def conclude(draft: Draft, stages: Stages, staging: str) -> Finished:
    """Go from the cells' moments to a finished folder."""
    record, moments, points = draft.record, draft.moments, draft.points
    job, renames = record.applied_job, record.renamed_columns
    fitted, warnings = fit_draft(draft, stages)
    with stages.stage("label"):
        draft.targets.prepare(stages, f"{staging}/{SCRATCH}")
        counts, shares, target_files = label_targets(
            draft.targets, fitted, points, renames, stages, staging
        )
        if (of_rows := draft.evidence.row_shares(fitted)) is not None:
            shares = of_rows
        tally = Tally(
            counts, population_shares(fitted, points, stages) if shares is None else shares
        )
    with stages.stage("write"):
        tables = {MOMENTS.file: MOMENTS.frame(moments.columns)}
        if job.model.logit:
            tables[LOGIT.file] = logit_table(fitted, draft.evidence.logit_spreads(fitted), renames)
        if fitted.boundaries:
            tables[BOUNDARIES.file] = boundary_table(fitted, renames)
        if fitted.flexible:
            tables |= flexible_tables(fitted, renames)
        if points:
            values = points.values.rename(renames, strict=False)
            n_rows = points.weight > 0 if points.n_rows is None else points.n_rows
            sums = {"weight_sum": points.weight, "n_rows": n_rows}
            tables[POINTS.file] = POINTS.frame(sums, values)
        scenarios = tables[SCENARIOS.file] = scenario_table(fitted, tally, renames)
        coefficients = tables[COEFFICIENTS.file] = coefficient_table(fitted, renames)
        for name, table in tables.items():
            write_frame(table, f"{staging}/{name}")
        write_in_turn(cell_tables(fitted, renames), f"{staging}/{CELLS.file}")
        files = sorted([*record.files, *tables, CELLS.file, *target_files])
        keep_only(staging, files)
        more, fit_warnings = result_warnings(draft.targets, fitted, tally)
        record = record.model_copy(
            update={
                "created": datetime.now(UTC).isoformat(timespec="seconds"),
                "checkpoint": record.checkpoint.model_copy(
                    update={"scanned_rows": draft.evidence.n_scanned}
                ),
                "directions": direction_names(
                    assumed_directions(job.model, draft.index.first_term)
                ),
                "warnings": [*record.survey_warnings, *record.warnings, *warnings, *more],
                "fit_warnings": fit_warnings,
                **advice_for(fitted, draft.index, tally, points),
                "seconds": stages.seconds,
                "files": files,
            }
        )
    with stages.stage("report"):
        page = render(Saved(staging, record, is_published=False), fitted=fitted)
        store_of(staging).write(f"{staging}/{manifest.REPORT}", page.encode())
    record = record.model_copy(update={"files": [*files, manifest.REPORT]})
    store_of(staging).write(f"{staging}/{MANIFEST}", record.model_dump_json(indent=2).encode())
    return Finished(
        job.output.folder,
        record,
        scenarios,
        coefficients,
        all(fit.is_dead_end for fit in fitted.fits),
    )


def input_files(parts: Iterable[Part], reused: Counter[str]) -> list[manifest.InputFile]:
    """Describe the files that were read, for the manifest."""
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
