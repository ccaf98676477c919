"""Checks a job against its sources before any row is aggregated, and describes the plan."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

from bigms.job.formula import parse_index
from bigms.job.index import Index, check_first_term
from bigms.job.schema import Job, Join
from bigms.method.bases import Bounds
from bigms.method.binning import chooses_cells, needs_points
from bigms.method.design import design_type
from bigms.method.intervals import assumed_directions, check_interval_terms, direction_names
from bigms.method.scenarios import REGIONS, bases_of, count_scenarios, unheeded_keys, uses_index
from bigms.pipeline.checks import columns_to_check
from bigms.pipeline.codes import refuse_labels_as_codes
from bigms.report.summary import describe_directions
from bigms.results.tables import renames
from bigms.results.targets import TargetPlan, plan_targets
from bigms.results.variables import SurveyVariables
from bigms.runtime.destination import check_destination
from bigms.runtime.errors import InputError
from bigms.runtime.text import aligned, count, level_text
from bigms.sources.joins import JoinedSource
from bigms.sources.matching import MATCHED
from bigms.sources.names import names_in
from bigms.sources.parts import Piece
from bigms.sources.profiles import Profiler
from bigms.sources.source import Table
from bigms.sql.expressions import Derived
from bigms.sql.types import family_of, type_name
from bigms.survey.checkpoint import checkpoint_root
from bigms.survey.rows import RowPlan, plan_rows
from bigms.survey.screen import screen

_TRIAL_ROWS = 10_000
_UNLESS_BINNED = "; but no direction for a variable that the run bins itself"


@dataclass(frozen=True)
class Plan:
    """A job that fits its sources, with all that a run needs to start."""

    job: Job
    survey: Table
    index: Index
    rows: RowPlan
    variables: SurveyVariables
    targets: TargetPlan
    titles: dict[str, str]
    """The variable labels of the columns that were read."""
    n_scenarios: int
    output: str

    @cached_property
    def renames(self) -> dict[str, str]:
        """The output names of the user's columns that clash with result columns."""
        design = (
            [*self.rows.design.strata, *self.rows.design.clusters]
            if self.job.output.cluster_scores
            else []
        )
        return renames(
            [*self.rows.cells.values(), *self.rows.values.values(), *self.targets.columns, *design],
            self.job.model.by,
        )

    @property
    def value_labels(self) -> dict[str, dict[str, str]]:
        """The value labels of the covariates, and of the columns that they are derived from."""
        derived = Derived.parse(self.job.data.derive, self.variables.columns)
        _, behind = derived.towards(self.rows.values.values())
        return {
            name: {level_text(code): label for code, label in labels.items()}
            for name, labels in self.survey.value_labels.items()
            if name in behind and name not in self.job.data.derive
        }


def make_plan(job: Job, profiler: Profiler) -> Plan:
    """Check a job against its sources' columns and types, and plan its rows and targets."""
    check_combinations(job)
    n_scenarios = count_scenarios(job.inference)
    source = JoinedSource.of_survey(job.data, names_in(job))
    known = [*source.columns, *job.data.derive, *job.model.intervals]
    index = parse_index(job.model.index, known, is_linear=uses_index(job))
    check_interval_terms(job.model, index, chooses_cells(job))
    assumed_directions(job.model, index.first_term)
    for_checks = columns_to_check(job, source.source, index.variables)
    rows, survey = plan_rows(job.data, job.model, source, index.variables, profiler, for_checks)
    refuse_labels_as_codes(rows, survey)
    if not survey.n_rows:
        raise InputError("data.source has no rows.")
    covariates = rows.schema_of(rows.values)
    text_columns = {name for name, kind in covariates.items() if not kind.is_numeric()}
    check_first_term(index, text_columns, survey.non_numbers)
    types = {name: family_of(kind) for name, kind in rows.reader.plain_schema.items()}
    variables = SurveyVariables(job.model, source.columns, types, covariates, index.variables)
    variables = replace(variables, orders=rows.reader.orders, value_labels=survey.value_labels)
    targets = plan_targets(job, variables, profiler)
    output = job.output.folder
    keep = [part.file.path for part in (*survey.parts, *source.lookup_parts, *targets.parts)]
    if isinstance(job.output.checkpoint, str):
        keep.append(job.output.checkpoint)
    check_destination(output, keep)
    titles = {name: title for name, title in source.titles.items() if name in types}
    return Plan(job, survey, index, rows, variables, targets, titles, n_scenarios, output)


def check_combinations(job: Job) -> None:
    """Refuse keys that are each valid but do not go together."""
    if problems := list(_problems(job)):
        raise InputError("\n".join(problems))


def _problems(job: Job) -> Iterator[str]:
    design, model = design_type(job.data), job.model
    yield from design.refusals(job)
    for region in job.inference.region:
        yield from REGIONS[region].refusals(design, job.data)
        if model.intervals and REGIONS[region].needs_rows:
            yield f'inference.region "{region}" needs exact values, which model.intervals lacks.'
    if (unheeded := unheeded_keys(job)) and Bounds not in bases_of(job.inference):
        yield f'{unheeded} Leave that out, or use region = "graded".'
    for name in model.bins.keys() & model.intervals.keys():
        yield f"{name!r} is in both model.bins and model.intervals. Keep one."
    if model.interval_columns:
        if model.intervals and job.targets.grid is None and not job.targets.source:
            yield (
                "With model.intervals, cells are not points, so they cannot be the targets. Set "
                "targets.grid or targets.source."
            )
        if model.intervals and "auto" in model.bins.values():
            yield 'model.bins cannot be "auto" beside model.intervals. Give edges or quantiles.'
        if model.logit:
            yield "model.logit needs exact values, which model.intervals and model.bins lack."
    if job.decision.rule == "abstain" and min(job.decision.costs.abstention_regrets) < 0:
        yield (
            "decision.costs: abstaining must cost at least true_positive when 1 is right, and "
            "true_negative when 0 is. Raise abstain, or abstain_positive or abstain_negative."
        )


def try_first_rows(plan: Plan) -> None:
    """Raise what the start of the survey already shows to be wrong."""
    part = plan.survey.parts[0]
    piece = Piece(part, 0, min(part.n_rows, _TRIAL_ROWS))
    trial = replace(plan.rows, reader=plan.rows.reader.on_trial())
    for rows in trial.batches(piece):
        # The other rows may have their match further on in the lookup.
        screen(rows.filter(True, *(rows[mark] == MATCHED for mark in trial.joined)), trial, piece)


def describe_plan(plan: Plan) -> str:
    """Write the plan as `bigms check` prints it."""
    data, model = plan.job.data, plan.job.model
    columns = plan.rows.values if chooses_cells(plan.job) else plan.rows.cells
    cells = ", ".join(
        f"{n} ({type_name(kind)})" for n, kind in plan.rows.schema_of(columns).items()
    )
    directions = direction_names(assumed_directions(model, plan.index.first_term))
    lists = ((name, values) for name, values in plan.job.inference if isinstance(values, list))
    settings = (f"{name} {', '.join(map(str, values))}" for name, values in lists)
    lines = [
        ["Source", _size(plan.survey)],
        *(["Joins", _join(join)] for join in data.join),
        ["Reads", ", ".join(plan.rows.reader.schema)],
        ["Outcome", data.outcome_text],
        ["Where", data.where or "all rows"],
        ["Weight", data.weight or ("from data.fpc" if data.fpc and data.strata else "none")],
        *plan.rows.design.plan(),
        ["Index", model.index],
        ["Assumed", describe_directions(directions) + _UNLESS_BINNED * chooses_cells(plan.job)],
        ["Cells", f"chosen by the run, from {cells}" if chooses_cells(plan.job) else cells],
        *([["A fit for each", ", ".join(model.by)]] if model.by else []),
        ["Scenarios", f"{plan.n_scenarios:,}: {'; '.join(settings)}"],
        ["Targets", _targets(plan)],
        ["Output", plan.output],
        ["Checkpoint", checkpoint_root(plan.job.output) or "off"],
    ]
    closing = "The job fits the data's columns. Only a run checks every row, and the terms."
    return "\n".join([*aligned(lines), "", closing])


def _join(join: Join) -> str:
    keys = (name if name == other else f"{name} = {other}" for name, other in join.pairs.items())
    return f"{', '.join(join.source)}, on {', '.join(keys)}"


def _size(table: Table) -> str:
    megabytes = sum(part.file.size for part in table.parts) / 1e6
    size = f"{count(len(table.parts), 'file')}, {megabytes:,.1f} MB"
    is_counted = all(part.dialect is None for part in table.parts)
    return f"{size}, {count(table.n_rows, 'row')}" if is_counted else size


def _targets(plan: Plan) -> str:
    targets = plan.targets
    if targets.table:
        return f"a table: {_size(targets.table)}"
    if targets.are_observed:
        return (
            "the observed "
            f"{'combinations of the covariates' if needs_points(plan.job) else 'cells'}"
        )
    points = math.prod(len(axis) for axis in targets.axes.values() if axis is not None)
    observed = ", ".join(name for name, axis in targets.axes.items() if axis is None)
    return f"a grid of {count(points, 'point')}" + (observed and f", by each observed {observed}")
