"""Column types: one plain type per column, whatever each file stores."""

from typing import Literal

import polars as pl

Family = Literal["text", "integer", "float", "boolean", "date", "other"]


def column(name: str) -> pl.Expr:
    """Select the column of exactly this name. pl.col would read `*` and `^a$` as patterns."""
    return pl.sql_expr('"' + name.replace('"', '""') + '"')


def plain_type(stored: pl.DataType) -> pl.DataType:
    """Return the type that expressions see. Narrow integers widen, so that they cannot overflow."""
    if stored == pl.UInt64:
        return stored
    if stored.is_integer() or (isinstance(stored, pl.Decimal) and stored.scale == 0):
        return pl.Int64()
    if stored.is_numeric():
        return pl.Float64()
    if isinstance(stored, pl.Categorical | pl.Enum):
        return pl.String()
    return stored


def common_type(first: pl.DataType, second: pl.DataType) -> pl.DataType | None:
    """Find the plain type that holds both, if there is one."""
    if first == pl.Null or second == pl.Null:
        return second if first == pl.Null else first
    if first == second:
        return first
    if all(kind.is_numeric() or kind == pl.Boolean for kind in (first, second)):
        return pl.Float64() if first.is_float() or second.is_float() else pl.Int64()
    if first == pl.Duration and second == pl.Duration:
        return pl.Duration("us")
    if all(kind in (pl.Date, pl.Datetime) for kind in (first, second)):
        zones = {getattr(kind, "time_zone", None) for kind in (first, second)}
        if len(zones) == 1 or None not in zones:
            # Nanoseconds only reach the year 2262.
            return pl.Datetime("us", zones.pop() if len(zones) == 1 else "UTC")
    return None


def convert(values: pl.Expr, stored: pl.DataType, wanted: pl.DataType, digits: bool) -> pl.Expr:
    """Cast values to a type. With `digits`, a Float32 or Decimal 3.2 becomes the Float64 3.2."""
    if stored == wanted:
        return values
    if digits and wanted == pl.Float64 and not (stored.is_integer() or stored == pl.Boolean):
        exact, rounded = values.cast(wanted), values.cast(pl.String).cast(wanted)
        # The shortest digits of the Float32 123456792 are 123456790, which is another id.
        is_long = exact.abs().is_between(2**24, 2**53)
        return pl.when(is_long).then(exact).otherwise(rounded) if stored == pl.Float32 else rounded
    return values.cast(wanted)


def as_key(values: pl.Expr, kind: pl.DataType) -> pl.Expr:
    """Convert values to how they stand in a cell, where a boolean is 0 or 1."""
    if kind == pl.Enum:
        return values.cast(pl.String)
    return values.cast(pl.Int64) if kind in (pl.Boolean, pl.Null) else values


def takes_codes(kind: pl.DataType) -> bool:
    """Whether a column of this type can have codes for no answer."""
    return kind.is_numeric() or kind in (pl.Boolean, pl.String, pl.Date, pl.Null)


def is_level(kind: pl.DataType) -> bool:
    """Whether values of this plain type can be written out, as a level or an outcome must be."""
    return takes_codes(kind) or kind in (pl.Datetime, pl.Time, pl.Enum)


def without_codes(values: pl.Expr, kind: pl.DataType, codes: list[int | float | str]) -> pl.Expr:
    """Put null in place of NaN and of the codes for no answer."""
    if kind.is_float():
        values = values.fill_nan(None)
    if not codes or kind == pl.Null:
        return values
    if kind.is_numeric() or kind == pl.Boolean:
        numbers = pl.Series([str(code) for code in codes]).cast(pl.Float64, strict=False)
        is_code = values.cast(pl.Float64).is_in(numbers.drop_nulls().to_list())
    else:
        is_code = values.cast(pl.String).is_in([str(code) for code in codes])
    return pl.when(~is_code).then(values)


def family_of(kind: pl.DataType) -> Family:
    """Class a type as integer, float, text, boolean, date or other."""
    if kind.is_numeric():
        return "integer" if kind.is_integer() else "float"
    known: dict[pl.DataType, Family] = {
        pl.String(): "text",
        pl.Boolean(): "boolean",
        pl.Date(): "date",
    }
    return known.get(plain_type(kind), "other")


def type_name(kind: pl.DataType) -> str:
    """Name a type as messages do."""
    if getattr(kind, "time_zone", None):
        return "datetime with a time zone"
    if kind.is_numeric():
        return "numeric"
    return {pl.String(): "text", pl.Null(): "empty"}.get(kind, kind.base_type().__name__.lower())
