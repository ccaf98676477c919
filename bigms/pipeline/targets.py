"""The targets of a job, from its cells, a grid or a table, in blocks."""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np
import polars as pl

from bigms.data.expressions import Derived, require_column
from bigms.data.parts import Part, Piece
from bigms.data.profiles import Profiler
from bigms.data.source import Reader, Source, Table, collect
from bigms.data.text_values import Role
from bigms.data.types import column, without_codes
from bigms.errors import InputError
from bigms.job.model import Job
from bigms.pipeline.grid import check_grid_size, grid_axis
from bigms.pipeline.recipe import (
    Batch,
    Recipe,
    Vocabulary,
    make_recipe,
    point_types,
    wanted_columns,
)
from bigms.text import suggest

BLOCK_ROWS = 1 << 18
_LEAST_BLOCK_ROWS = 1 << 11
_TABLE = "targets.source"


class Targets(Protocol):
    """Shared by all tasks, each of which has only its small `block` to itself."""

    def batches(self, block: Any) -> Iterator[Batch]: ...


@dataclass(frozen=True)
class _Grid:
    """The product of some frames, the last varying fastest."""

    axes: list[pl.DataFrame]
    recipe: Recipe

    def batches(self, block: range) -> Iterator[Batch]:
        places = np.unravel_index(np.arange(block.start, block.stop), [len(a) for a in self.axes])
        picked = (axis[place] for axis, place in zip(self.axes, places, strict=True))
        given = pl.DataFrame([values for frame in picked for values in frame.iter_columns()])
        yield self.recipe.batch(given, self.recipe.query(given.lazy()).collect())


@dataclass(frozen=True)
class _Rows:
    reader: Reader
    recipe: Recipe

    def batches(self, block: Piece) -> Iterator[Batch]:
        for rows in self.reader.batches(block, BLOCK_ROWS):
            given = collect(rows, block)
            values = self.recipe.query(self.reader.clean(given.lazy()))
            yield self.recipe.batch(given, collect(values, block))


@dataclass(frozen=True)
class TargetPlan:
    recipe: Recipe
    given: list[str]
    table: Table | None = None
    # The grid's axes; None where the observed values stand in. Empty for the observed cells.
    axes: dict[str, pl.Series | None] = field(default_factory=dict)
    by: list[str] = field(default_factory=list)

    @property
    def columns(self) -> list[str]:
        return [*self.given, *self.recipe.derived]

    @property
    def are_cells(self) -> bool:
        return not (self.table or self.axes)

    @property
    def parts(self) -> list[Part]:
        return self.table.parts if self.table else []

    def blocks(self, cells: pl.DataFrame, n_threads: int) -> tuple[Targets, Sequence[Any]]:
        if self.table:
            size = _block_size(self.table.n_rows, n_threads)
            pieces = [piece for part in self.parts for piece in part.split(size, n_threads)]
            return _Rows(self.table.reader, self.recipe), pieces
        # Of the groups, only those that occur are targets.
        together = [name for name in self.by if self.axes[name] is None]
        axes = [_observed(cells, together)] if together else []
        axes += [
            _observed(cells, [name]) if values is None else values.alias(name).to_frame()
            for name, values in self.axes.items()
            if name not in together
        ]
        total = check_grid_size(len(axis) for axis in axes) if axes else len(cells)
        size = _block_size(total, n_threads)
        ranges = [range(start, min(start + size, total)) for start in range(0, total, size)]
        return _Grid(axes or [cells], self.recipe), ranges


def plan_targets(job: Job, survey: Vocabulary, profiler: Profiler) -> TargetPlan:
    if job.targets.source:
        source = Source.open(_TABLE, job.targets.source, job.targets.csv)
        plan = plan_table(job, survey, source, profiler)
        if not any(part.n_rows for part in plan.parts):
            raise InputError(f"{_TABLE} has no rows.")
        return plan
    if job.targets.grid is None:
        recipe = make_recipe(job, "targets", Derived(()), survey.cells, survey, {})
        return TargetPlan(recipe, list(survey.cells))

    grid, by, points = job.targets.grid, job.model.by, point_types(job, survey)
    variables = [name for name in survey.variables if name not in by]
    derived = Derived.parse(job.data.derive, survey.columns)
    # A variable follows the axes that it is derived from, so that no target is impossible.
    plain = {*grid, *by, *(name for name in variables if name not in job.data.derive)}
    follows = [n for n in variables if n not in plain and derived.towards([n], plain)[1] <= plain]
    derived, inputs = derived.towards(follows, plain)
    for name in grid:
        if name not in points and name not in inputs:
            raise InputError(
                f"targets.grid: the index takes nothing from {name!r}.{suggest(name, variables)}"
            )
    axes: dict[str, pl.Series | None] = dict.fromkeys(by)
    axes |= {name: grid_axis(name, axis, points.get(name)) for name, axis in grid.items()}
    check_grid_size(len(axis) for axis in axes.values() if axis is not None)
    for name in (name for name in variables if name not in grid and name not in follows):
        if name in job.model.interval_columns:
            raise InputError(f"targets.grid needs values for the interval variable {name!r}.")
        axes[name] = None
    schema = {name: points[name] if axis is None else axis.dtype for name, axis in axes.items()}
    recipe = make_recipe(job, "targets.grid", derived, schema, survey, {})
    cleaned = [
        without_codes(column(name), schema[name], codes).alias(name)
        for name, codes in job.data.missing.items()
        if name in grid and name not in job.data.derive
    ]
    recipe = replace(recipe, steps=[*cleaned, *recipe.steps])
    return TargetPlan(recipe, list(axes), axes=axes, by=by)


def plan_table(
    job: Job,
    survey: Vocabulary,
    source: Source,
    profiler: Profiler,
    also_read: Collection[str] = (),
) -> TargetPlan:
    key, wanted = source.key, wanted_columns(job, survey)
    derived = Derived.parse(job.data.derive, survey.columns)
    derived, needed = derived.towards(wanted, source.columns)
    for name in sorted(needed & job.data.derive.keys() & set(survey.columns)):
        raise InputError(
            f"{key}: data.derive replaces the survey's own column {name!r}, so it is unclear "
            "whether these rows hold it from before or after. Give the derived column a new name."
        )
    for name in sorted(needed - {job.decision.id}):
        require_column(key, name, source.columns, "The model needs it.")
    points = point_types(job, survey)
    roles: dict[str, Role] = dict.fromkeys(source.columns, "carried")
    for name in derived.towards([*job.model.by, *survey.variables])[1] | (
        needed - {job.decision.id} | set(also_read)
    ):
        is_text = points[name] == pl.String if name in points else survey.types.get(name) == "text"
        roles[name] = "text" if is_text else "value"
    table = source.select(roles, job.data.missing, profiler, keep_stored=True)
    recipe = make_recipe(job, key, derived, table.reader.plain_schema, survey, table.non_numbers)
    return TargetPlan(recipe, source.columns, table)


def _observed(cells: pl.DataFrame, names: list[str]) -> pl.DataFrame:
    numbered = pl.DataFrame({str(i): cells.get_column(name) for i, name in enumerate(names)})
    return numbered.unique().sort(numbered.columns).rename(lambda i: names[int(i)])


def _block_size(n_targets: int, n_threads: int) -> int:
    """Large blocks reuse more bases, so there are only as many as keep the threads busy."""
    rounds = math.ceil(n_targets / (BLOCK_ROWS * n_threads))
    return max(math.ceil(n_targets / (rounds * n_threads)), _LEAST_BLOCK_ROWS)
