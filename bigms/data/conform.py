"""Makes the columns of new rows behave as the survey's did, whatever their own types."""

import re
from collections.abc import Mapping
from typing import Literal

import polars as pl

from bigms.data.expressions import Derived, Schema, describe_type
from bigms.data.types import column
from bigms.errors import InputError

Family = Literal["text", "integer", "float", "boolean", "date", "other"]

# Only as text do 1, 1.0 and true differ.
_MAKES_TEXT = re.compile(r"char|text|string|concat|\|\|", re.IGNORECASE)
_NUMBERS = ("integer", "float", "boolean")


def family_of(kind: pl.DataType) -> Family:
    if kind.is_numeric():
        return "integer" if kind.is_integer() else "float"
    known: dict[pl.DataType, Family] = {
        pl.String(): "text",
        pl.Boolean(): "boolean",
        pl.Date(): "date",
    }
    return known.get(kind, "other")


def bind_as_in_survey(
    key: str,
    derived: Derived,
    given: Schema,
    survey: Mapping[str, Family],
    non_numbers: Mapping[str, str],
) -> tuple[list[pl.Expr], dict[str, pl.DataType]]:
    """Like `Derived.bind`, after steps that give its inputs the survey's types where it matters."""
    makes_text = any(_MAKES_TEXT.search(expression.text) for _, expression in derived.steps)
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
            own = describe_type(name, given[name], non_numbers)
            raise InputError(f"{key}: {own}, but in the survey it is {wanted}.")
        steps.append(values.alias(name))
    bound, schema = derived.bind(schema, non_numbers)
    return steps + bound, schema


def as_level(values: pl.Expr, kind: pl.DataType, expected: pl.DataType) -> pl.Expr | None:
    """The values, comparable with those of a cell column; None if they cannot be."""
    if expected.is_numeric():
        return values if kind.is_numeric() or kind in (pl.Boolean, pl.Null) else None
    if kind == pl.String and expected in (pl.Date, pl.Datetime):
        kind = pl.Datetime("us", getattr(expected, "time_zone", None) and "UTC")
        values = _iso_moments(values, has_zone=kind.time_zone is not None)
    if kind in (expected, pl.String, pl.Null) or (expected == pl.String and kind.is_integer()):
        return values.cast(pl.String) if expected == pl.String else values
    zones = {getattr(own, "time_zone", None) is None for own in (kind, expected)}
    if all(own in (pl.Date, pl.Datetime) for own in (kind, expected)) and len(zones) == 1:
        return pl.when(values.cast(expected).cast(kind) == values).then(values.cast(expected))
    return None


def _iso_moments(text: pl.Expr, has_zone: bool) -> pl.Expr:
    """Only the forms with the year first, which cannot be misread."""
    times = [" %H:%M:%S%.f%#z"] if has_zone else [" %H:%M:%S%.f", " %H:%M", ""]
    text = text.str.replace("T", " ", literal=True)
    return pl.coalesce(
        text.str.to_datetime(f"%Y-%m-%d{time}", time_unit="us", strict=False) for time in times
    )
