"""From the columns that targets come with to the variables of the model."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import polars as pl

from bigms.data.conform import Family, as_level, bind_as_in_survey
from bigms.data.expressions import Derived, Schema, describe_type, require_column
from bigms.data.types import as_key, column, type_name
from bigms.errors import InputError
from bigms.job.model import Job
from bigms.model.saved import Saved


class Batch(NamedTuple):
    shown: pl.DataFrame
    """The columns that go into the output."""
    values: pl.DataFrame
    """The index's variables and the id, as the survey's cells have them."""


@dataclass(frozen=True)
class Vocabulary:
    """What the survey says about the columns that targets come with."""

    columns: list[str]
    types: dict[str, Family]
    """Of the columns that were read."""
    cells: dict[str, pl.DataType]
    variables: list[str]

    @classmethod
    def of(cls, saved: Saved) -> "Vocabulary":
        columns = saved.manifest.columns
        return cls(columns.names, columns.types, dict(saved.cells.schema), saved.index.variables)


@dataclass(frozen=True)
class Recipe:
    """Gets the index's variables from the columns that the targets come with."""

    steps: list[pl.Expr] = field(default_factory=list)
    values: dict[str, pl.Expr] = field(default_factory=dict)
    derived: list[str] = field(default_factory=list)

    def query(self, rows: pl.LazyFrame) -> pl.LazyFrame:
        for step in self.steps:
            rows = rows.with_columns(step)
        values = [value.alias(name) for name, value in self.values.items()]
        return rows.with_columns(values).select(map(column, self.values))

    def batch(self, given: pl.DataFrame, values: pl.DataFrame) -> Batch:
        return Batch(given.hstack([values.get_column(name) for name in self.derived]), values)


def wanted_columns(job: Job, survey: Vocabulary) -> list[str]:
    return list(dict.fromkeys([*job.model.by, *survey.variables, *filter(None, [job.decision.id])]))


def point_types(job: Job, survey: Vocabulary) -> dict[str, pl.DataType]:
    return survey.cells | dict.fromkeys(job.model.interval_columns, pl.Float64())


def make_recipe(
    job: Job,
    key: str,
    derived: Derived,
    given: Schema,
    survey: Vocabulary,
    non_numbers: Mapping[str, str],
) -> Recipe:
    cells, wanted = point_types(job, survey), wanted_columns(job, survey)
    steps, schema = bind_as_in_survey(key, derived, given, survey.types, non_numbers)
    if job.decision.id:
        require_column("decision.id", job.decision.id, schema, "It names a column of the targets.")
    values = {}
    for name in wanted:
        kind, expected = schema[name], cells.get(name, schema[name])
        level = as_level(column(name), kind, expected) if name in cells else column(name)
        if kind.is_nested() or level is None:
            need = f"in the survey it is {type_name(expected)}" if name in cells else "it is an id"
            raise InputError(f"{key}: {describe_type(name, kind, non_numbers)}, but {need}.")
        if name in cells.keys() - job.data.derive and survey.types.get(name) == "boolean":
            # A file coded 1 and 2 would otherwise be taken for more of the same.
            level = pl.when(level.cast(pl.Float64).is_in([0.0, 1.0])).then(level)
        values[name] = level if expected == pl.String else as_key(level, kind)
    return Recipe(steps, values, [name for name in wanted if name not in given])
