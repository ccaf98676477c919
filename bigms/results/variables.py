"""Gets the model's variables from the columns that targets come with, in the survey's types."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import polars as pl

from bigms.job.schema import Job, Model
from bigms.results.saved import Saved
from bigms.runtime.errors import InputError
from bigms.sql.expressions import Derived, Schema, describe_type, require_column
from bigms.sql.tree import nodes_in
from bigms.sql.types import Family, as_key, column, family_of, type_name

# Only as text do 1, 1.0 and true differ.
_MAKE_TEXT = {"CONCAT", "CONCAT_WS", "||", "CHAR", "CHARACTER", "STRING", "TEXT", "VARCHAR"}
_NUMBERS = ("integer", "float", "boolean")


class Batch(NamedTuple):
    """Some targets, as they are shown and as they are labelled."""

    shown: pl.DataFrame
    """The columns that go into the output."""
    values: pl.DataFrame
    """The index's variables and the id, as the survey's cells have them."""


@dataclass(frozen=True)
class SurveyVariables:
    """What the survey says about the columns that targets come with."""

    model: Model
    columns: list[str]
    types: dict[str, Family]
    """The types of the columns that were read."""
    covariates: dict[str, pl.DataType]
    """The columns of the survey's points or, if it has none, of its cells."""
    in_index: list[str]
    orders: dict[str, list[str]] = field(default_factory=dict)
    value_labels: Mapping[str, Mapping[Any, str]] = field(default_factory=dict)

    @classmethod
    def of(cls, saved: Saved) -> "SurveyVariables":
        """Take them from a saved folder."""
        model, columns = saved.manifest.model, saved.manifest.columns
        observed = saved.points.values if saved.points else saved.cells
        return cls(
            model,
            columns.names,
            columns.types,
            dict(observed.schema),
            saved.index.variables,
            columns.orders,
            columns.value_labels,
        )

    @property
    def names(self) -> list[str]:
        """The variables that make a target: those of model.by and of the index."""
        return list(dict.fromkeys([*self.model.by, *self.in_index]))

    @property
    def point_types(self) -> dict[str, pl.DataType]:
        """The survey's types of the covariates, with an interval variable as a number."""
        return self.covariates | dict.fromkeys(self.model.interval_columns, pl.Float64())


@dataclass(frozen=True)
class VariableQuery:
    """Gets the index's variables from the columns that the targets come with."""

    steps: list[pl.Expr]
    values: dict[str, pl.Expr]
    derived: list[str] = field(default_factory=list)

    def values_of(self, rows: pl.LazyFrame) -> pl.LazyFrame:
        """Derive the index's variables and the id from rows as read."""
        for step in self.steps:
            rows = rows.with_columns(step)
        values = [value.alias(name) for name, value in self.values.items()]
        return rows.with_columns(values).select(map(column, self.values))

    def batch(self, given: pl.DataFrame, values: pl.DataFrame) -> Batch:
        """Pair the values with the columns to show: those given, and those derived."""
        return Batch(given.hstack([values.get_column(name) for name in self.derived]), values)


def numbered(rows: pl.DataFrame, names: Iterable[str]) -> pl.DataFrame:
    """Select columns, and name them by number, since users' names could be read as patterns."""
    return pl.DataFrame({str(number): rows.get_column(name) for number, name in enumerate(names)})


def wanted_columns(job: Job, survey: SurveyVariables) -> list[str]:
    """List the columns that a target needs: model.by, the index's variables, and decision.id."""
    return list(dict.fromkeys([*survey.names, *filter(None, [job.decision.id])]))


def variable_query(
    job: Job,
    key: str,
    derived: Derived,
    given: Schema,
    survey: SurveyVariables,
    non_numbers: Mapping[str, str],
) -> VariableQuery:
    """Build the query from the targets' columns, and refuse types that differ from the survey's."""
    cells, wanted = survey.point_types, wanted_columns(job, survey)
    ordered = {n: pl.Enum(v) for n, v in survey.orders.items() if given.get(n) == pl.String}
    steps, schema = bind_as_in_survey(key, derived, {**given, **ordered}, survey.types, non_numbers)
    steps = [*(column(name).cast(kind) for name, kind in ordered.items()), *steps]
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
    # These only help to find a target's own cell, so a target can do without them.
    for name in (name for name in job.model.cells if name in given and name not in values):
        kind, expected = given[name], cells[name]
        if not kind.is_nested() and (level := as_level(column(name), kind, expected)) is not None:
            values[name] = level if expected == pl.String else as_key(level, kind)
    return VariableQuery(steps, values, [name for name in wanted if name not in given])


def bind_as_in_survey(
    key: str,
    derived: Derived,
    given: Schema,
    survey: Mapping[str, Family],
    non_numbers: Mapping[str, str],
) -> tuple[list[pl.Expr], dict[str, pl.DataType]]:
    """Bind derived columns, after steps that give their inputs the survey's types."""
    nodes = nodes_in(*(expression.text for _, expression in derived.steps))
    makes_text = any((node.cast_type or node.kind) in _MAKE_TEXT for node in nodes)
    steps, schema = [], dict(given)
    for name in sorted({name for _, e in derived.steps for name in e.reads} & given.keys()):
        found, wanted, values = family_of(given[name]), survey.get(name, "other"), column(name)
        if wanted in (found, "other") or (given[name] == pl.Null and wanted in _NUMBERS):
            continue
        if found in _NUMBERS and wanted in _NUMBERS:
            if not makes_text and wanted != "boolean":
                continue
            schema[name] = {"integer": pl.Int64(), "float": pl.Float64()}.get(wanted, pl.Boolean())
            cast = values.cast(schema[name], strict=False)
            # A value that the survey's type cannot hold has no place in such a recode.
            values = pl.when(cast.cast(pl.Float64) == values.cast(pl.Float64)).then(cast)
        elif wanted == "date" and found == "text":
            values, schema[name] = values.str.to_date("%Y-%m-%d"), pl.Date()
        elif given[name] == pl.Null or (wanted == "date" and given[name] == pl.Datetime):
            schema[name] = pl.Date() if wanted == "date" else pl.String()
            values = values.cast(schema[name])
        else:
            given_type = describe_type(name, given[name], non_numbers)
            raise InputError(f"{key}: {given_type}, but in the survey it is {wanted}.")
        steps.append(values.alias(name))
    bound, schema = derived.bind(schema, non_numbers)
    return steps + bound, schema


def as_level(values: pl.Expr, kind: pl.DataType, expected: pl.DataType) -> pl.Expr | None:
    """The values, comparable with those of a cell column; None if they cannot be."""
    if kind == pl.Enum:
        values, kind = values.cast(pl.String), pl.String()
    if expected.is_numeric():
        return values if kind.is_numeric() or kind in (pl.Boolean, pl.Null) else None
    if kind == pl.String and expected in (pl.Date, pl.Datetime):
        kind = pl.Datetime("us", getattr(expected, "time_zone", None) and "UTC")
        values = _iso_moments(values, has_zone=kind.time_zone is not None)
    if kind in (expected, pl.String, pl.Null) or (expected == pl.String and kind.is_integer()):
        return values.cast(pl.String) if expected == pl.String else values
    zones = {getattr(each, "time_zone", None) is None for each in (kind, expected)}
    if all(each in (pl.Date, pl.Datetime) for each in (kind, expected)) and len(zones) == 1:
        return pl.when(values.cast(expected).cast(kind) == values).then(values.cast(expected))
    return None


def _iso_moments(text: pl.Expr, has_zone: bool) -> pl.Expr:
    """Parse dates and times that start with the year, which cannot be misread."""
    times = [" %H:%M:%S%.f%#z"] if has_zone else [" %H:%M:%S%.f", " %H:%M", ""]
    text = text.str.replace("T", " ", literal=True)
    return pl.coalesce(
        text.str.to_datetime(f"%Y-%m-%d{time}", time_unit="us", strict=False) for time in times
    )
