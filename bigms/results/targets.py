"""The targets of a job, from its cells, a grid or a table, in blocks."""

import math
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import polars as pl

from bigms.job.schema import MAX_AXIS_VALUES, MAX_GRID_TARGETS, Job, Steps
from bigms.results.variables import (
    Batch,
    SurveyVariables,
    VariableQuery,
    numbered,
    variable_query,
    wanted_columns,
)
from bigms.runtime.errors import InputError
from bigms.runtime.tasks import Stages
from bigms.runtime.text import suggest
from bigms.sources.comparisons import as_in_survey
from bigms.sources.joins import JoinedSource, Link
from bigms.sources.parts import Part, Piece
from bigms.sources.profiles import Profiler
from bigms.sources.source import Reader, Source, Table, collect
from bigms.sources.text_values import Role
from bigms.sql.expressions import Derived, require_column
from bigms.sql.types import column, without_codes

BLOCK_ROWS = 1 << 18
_LEAST_BLOCK_ROWS = 1 << 11
_TABLE = "targets.source"


@dataclass(frozen=True)
class _Grid:
    """The product of some frames, the last varying fastest."""

    axes: list[pl.DataFrame]
    query: VariableQuery

    def batches(self, block: range) -> Iterator[Batch]:
        places = np.unravel_index(np.arange(block.start, block.stop), [len(a) for a in self.axes])
        picked = (axis[place] for axis, place in zip(self.axes, places, strict=True))
        given = pl.DataFrame([values for frame in picked for values in frame.iter_columns()])
        yield self.query.batch(given, self.query.values_of(given.lazy()).collect())


@dataclass(frozen=True)
class _Rows:
    reader: Reader
    query: VariableQuery

    def batches(self, block: Piece) -> Iterator[Batch]:
        for rows in self.reader.batches(block, BLOCK_ROWS):
            given = collect(rows, block)
            values = self.query.values_of(self.reader.clean(given.lazy()))
            yield self.query.batch(given, collect(values, block))


# Each gives the targets a block at a time. All tasks share it, and have only their small block to
# themselves.
TargetBlocks = _Grid | _Rows


@dataclass(frozen=True)
class TargetPlan:
    """Where the targets come from: a table, a grid, or the survey's own covariates."""

    query: VariableQuery
    given: list[str]
    table: Table | None = None
    # The grid's axes; None where the observed values stand in. Empty for the observed cells.
    axes: dict[str, pl.Series | None] = field(default_factory=dict)
    by: list[str] = field(default_factory=list)
    derived: Derived | None = None
    """The steps of data.derive that a table's rows go through."""

    @property
    def columns(self) -> list[str]:
        """The user's columns of the targets table: those given, and then those derived."""
        return [*self.given, *self.query.derived]

    @property
    def are_observed(self) -> bool:
        """Whether the targets are the survey's own combinations of the covariates."""
        return not (self.table or self.axes)

    @property
    def parts(self) -> list[Part]:
        """The files that are read, those of lookups included."""
        return self.table.all_parts if self.table else []

    def prepare(self, stages: Stages, folder: str) -> None:
        """Do the table's joins, if it has any, with temporary files in that folder."""
        if self.table:
            self.table.reader.work_in(folder)
            self.table.reader.prepare(stages)

    def blocks(self, observed: pl.DataFrame, n_threads: int) -> tuple[TargetBlocks, Sequence[Any]]:
        """Cut the targets into blocks. `observed` has the survey's points, or else its cells."""
        if self.table:
            size = _block_size(self.table.n_rows, n_threads)
            pieces = [piece for part in self.table.parts for piece in part.split(size, n_threads)]
            return _Rows(self.table.reader, self.query), pieces
        # Of the groups, only those that occur are targets.
        together = [name for name in self.by if self.axes[name] is None]
        axes = [_distinct(observed, together)] if together else []
        axes += [
            _distinct(observed, [name]) if values is None else values.alias(name).to_frame()
            for name, values in self.axes.items()
            if name not in together
        ]
        total = check_grid_size(len(axis) for axis in axes) if axes else len(observed)
        size = _block_size(total, n_threads)
        ranges = [range(start, min(start + size, total)) for start in range(0, total, size)]
        return _Grid(axes or [observed], self.query), ranges


def plan_targets(job: Job, survey: SurveyVariables, profiler: Profiler) -> TargetPlan:
    """Check the job's [targets] against the survey's columns, and plan how to get them."""
    if job.targets.source:
        source = Source.open(_TABLE, job.targets.source, job.targets.csv, job.data.rename)
        plan = plan_table(job, survey, with_lookups(job, survey, source), profiler)
        if not (plan.table and plan.table.n_rows):
            raise InputError(f"{_TABLE} has no rows.")
        return plan
    if job.targets.grid is None:
        query = variable_query(job, "targets", Derived(()), survey.covariates, survey, {})
        return TargetPlan(query, list(survey.covariates))

    grid, by, points = job.targets.grid, job.model.by, survey.point_types
    variables = [name for name in survey.in_index if name not in by]
    derived = Derived.parse(job.data.derive, survey.columns)
    # A variable follows the axes that it is derived from, so that no target is impossible.
    plain = {*grid, *by, *(name for name in variables if name not in job.data.derive)}
    follows = [n for n in variables if n not in plain and derived.towards([n], plain)[1] <= plain]
    derived, inputs = derived.towards(follows, plain)
    for name in grid:
        if name not in points and name not in inputs:
            raise InputError(
                f"targets.grid: the index takes nothing from {name!r}.", suggest(name, variables)
            )
    check_grid_size(axis.size for axis in grid.values() if isinstance(axis, Steps))
    axes: dict[str, pl.Series | None] = dict.fromkeys(by)
    axes |= {name: grid_axis(name, axis, points.get(name)) for name, axis in grid.items()}
    check_grid_size(len(axis) for axis in axes.values() if axis is not None)
    for name in (name for name in variables if name not in grid and name not in follows):
        if name in job.model.interval_columns and job.model.bins.get(name) != "auto":
            raise InputError(f"targets.grid needs values for the interval variable {name!r}.")
        axes[name] = None
    schema = {name: points[name] if axis is None else axis.dtype for name, axis in axes.items()}
    query = variable_query(job, "targets.grid", derived, schema, survey, {})
    cleaned = [
        without_codes(column(name), schema[name], codes).alias(name)
        for name, codes in job.data.missing.items()
        if name in grid and name not in job.data.derive
    ]
    query = replace(query, steps=[*cleaned, *query.steps])
    return TargetPlan(query, list(axes), axes=axes, by=by)


def with_lookups(job: Job, survey: SurveyVariables, source: Source) -> JoinedSource:
    """Join the job's lookups to a table of targets, until it has the columns that it needs."""
    if not job.data.join:
        return JoinedSource(source)
    derived, wanted = Derived.parse(job.data.derive, survey.columns), wanted_columns(job, survey)
    keys = [name for join in job.data.join for name in join.pairs]
    joined = JoinedSource(source.spelled_as([*derived.towards(wanted, source.columns)[1], *keys]))

    def lacking() -> set[str]:
        return derived.towards(wanted, joined.columns)[1] - set(joined.columns)

    failures = []
    for join in job.data.join:
        if lacking() and join.pairs.keys() <= set(joined.columns):
            try:
                joined = joined.with_link(Link.open(join, job.data, survey.columns))
            except InputError as error:
                # A lookup that only the survey needed, as for its weights, may be gone.
                failures.append(error)
    if failures and (absent := lacking()):
        raise InputError(
            f"{source.key}: there is no column {min(absent)!r}, and a lookup that may have it "
            f"cannot be read. {failures[0].cause}",
            "Put the lookup back, or give the rows that column.",
        )
    return joined


def plan_table(
    job: Job,
    survey: SurveyVariables,
    source: JoinedSource,
    profiler: Profiler,
    also_read: Collection[str] = (),
) -> TargetPlan:
    """Plan how to get the index's variables from a table of rows, and refuse one that lacks any."""
    key, wanted = source.key, wanted_columns(job, survey)
    derived = Derived.parse(job.data.derive, survey.columns)
    source = source.spelled_as(derived.towards(wanted, source.columns)[1])
    derived, needed = derived.towards(wanted, source.columns)
    for name in sorted(needed & job.data.derive.keys() & set(survey.columns)):
        raise InputError(
            f"{key}: data.derive replaces the survey's own column {name!r}, so it is unclear "
            "whether these rows hold it from before or after.",
            "Give the derived column a new name.",
        )
    for name in sorted(needed - {job.decision.id}):
        require_column(key, name, source.columns, f"The model needs it.{_join_hint(job, source)}")
    points = survey.point_types
    roles: dict[str, Role] = dict.fromkeys(source.source.columns, "carried")
    if job.decision.id and job.decision.id in needed:
        roles[job.decision.id] = "carried"
    for name in derived.towards(survey.names)[1] | (needed - {job.decision.id} | set(also_read)):
        is_text = points[name] == pl.String if name in points else survey.types.get(name) == "text"
        roles[name] = "text" if is_text else "value"
    if source.links:
        # These help to find a target's own cell.
        roles |= {name: "carried" for name in job.model.cells if name not in roles}
    optional = roles.keys() - (set(wanted) & needed)
    table = source.select(roles, job.data.missing, profiler, keep_stored=True, optional=optional)
    used = [name for name in table.reader.schema if roles.get(name) in ("value", "text")]
    table = as_in_survey(table, used, job.data, survey.orders, survey.value_labels)
    query = variable_query(job, key, derived, table.reader.plain_schema, survey, table.non_numbers)
    return TargetPlan(query, list(table.reader.schema), table, derived=derived)


def _join_hint(job: Job, source: JoinedSource) -> str:
    keys = (name for join in job.data.join for name in join.pairs if name not in source.columns)
    key = next(keys, None)
    return f" If it comes from a lookup, the key {key!r} may do instead." if key else ""


def _distinct(observed: pl.DataFrame, names: list[str]) -> pl.DataFrame:
    keys = numbered(observed, names)
    return keys.unique().sort(keys.columns).rename(lambda i: names[int(i)])


def _block_size(n_targets: int, n_threads: int) -> int:
    """Choose blocks as large as will keep the threads busy, since large ones reuse bases."""
    rounds = math.ceil(n_targets / (BLOCK_ROWS * n_threads))
    return max(math.ceil(n_targets / (rounds * n_threads)), _LEAST_BLOCK_ROWS)


def grid_axis(
    name: str, axis: Steps | Sequence[bool | int | float | str], in_survey: pl.DataType | None
) -> pl.Series:
    if isinstance(axis, Steps):
        values = _steps(name, axis)
    elif len({isinstance(value, str) for value in axis}) > 1:
        raise InputError(f"targets.grid.{name} mixes text and numbers.", "Use one kind.")
    else:
        values = pl.Series(axis, strict=False)
    is_number = values.dtype.is_integer() or values.dtype == pl.Boolean
    return values.cast(in_survey) if is_number and in_survey in (pl.Int64, pl.Float64) else values


def check_grid_size(lengths: Iterable[int]) -> int:
    total = math.prod(lengths)
    if total > MAX_GRID_TARGETS:
        raise InputError(
            f"targets.grid makes {total:,} targets, and the limit is {MAX_GRID_TARGETS:,}.",
            "Use larger steps or fewer values.",
        )
    return total


def _steps(name: str, steps: Steps) -> pl.Series:
    """List an axis's values, counting in decimals so that its 3.3 is the data's 3.3."""
    if steps.size > MAX_AXIS_VALUES:
        raise InputError(
            f"targets.grid.{name} has {steps.size:,} values, and the limit is {MAX_AXIS_VALUES:,}.",
            "Use a larger step.",
        )
    if isinstance(steps.start, int) and isinstance(steps.step, int):
        return pl.Series(steps.start + steps.step * np.arange(steps.size))
    start, _, step = steps.decimals
    unit = 10 ** max(0, -int(start.as_tuple().exponent), -int(step.as_tuple().exponent))
    whole = float(start * unit) + float(step * unit) * np.arange(steps.size)
    return pl.Series(whole / float(unit))
