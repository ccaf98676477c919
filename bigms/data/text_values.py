"""Finds the type of a column that is stored as text: in a CSV file or a hive folder name."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import polars as pl

# R, Stata and SAS write the first two for missing values, and spreadsheets the third.
MISSING_MARKS = ["NA", ".", "#N/A", "N/A", "NULL", "null", "NaN", "nan"]
_FLOAT_DIGITS = 2**53

# What a column is for. A carried column only passes through to the output, so 007 stays 007.
Role = Literal["value", "id", "text", "carried"]


@dataclass(frozen=True)
class TextProfile:
    """What the values of one column could be. Profiles of its parts add up to the whole's."""

    has_values: bool = False
    has_non_integers: bool = False
    has_non_booleans: bool = False
    has_padding: bool = False
    has_long_digits: bool = False
    has_trailing_zeros: bool = False
    non_number: str | None = None
    marks: Sequence[str] = ()

    @classmethod
    def of(cls, text: pl.Series, codes: list[str]) -> "TextProfile":
        values = text.rename("").unique(maintain_order=True).str.strip_chars().drop_nulls()
        values = values.filter(~values.is_in(["", *codes]))
        is_mark = values.is_in(MISSING_MARKS)
        marks, values = sorted(set(values.filter(is_mark))), values.filter(~is_mark)
        numbers = values.cast(pl.Float64, strict=False)
        return cls(
            has_values=not values.is_empty(),
            has_non_integers=values.cast(pl.Int64, strict=False).has_nulls(),
            has_non_booleans=not values.str.to_lowercase().is_in(["true", "false"]).all(),
            has_padding=values.str.contains(r"^(0\d|\+)").any(),
            has_long_digits=(values.str.contains(r"^\d+$") & (numbers > _FLOAT_DIGITS)).any(),
            has_trailing_zeros=values.str.contains(r"\.\d*[1-9]0+$").any(),
            non_number=next(iter(values.filter(numbers.is_null()).head(1)), None),
            marks=marks,
        )

    def __add__(self, other: "TextProfile") -> "TextProfile":
        either = {name: mine or getattr(other, name) for name, mine in vars(self).items()}
        return replace(TextProfile(**either), marks=sorted({*self.marks, *other.marks}))

    def kind(self, role: Role = "value") -> pl.DataType:
        if role == "text":
            return pl.String()
        if not self.has_values:
            return pl.String() if role == "carried" and self.marks else pl.Null()
        if not self.has_non_booleans:
            return pl.Boolean()
        if self.non_number is not None or (role == "carried" and self.has_padding):
            return pl.String()
        if not self.has_non_integers:
            return pl.Int64()
        # As floats, long ids would run together, and so would the ids 1.1 and 1.10.
        is_lossy = self.has_long_digits or (role == "id" and self.has_trailing_zeros)
        return pl.String() if is_lossy else pl.Float64()


def parse(text: pl.Expr, kind: pl.DataType, codes: list[str]) -> pl.Expr:
    """Text as the type that its profile gave."""
    if kind == pl.Null:
        return pl.repeat(None, pl.len())
    text = text.str.strip_chars()
    blanks = ["", *codes] if kind == pl.String else ["", *codes, *MISSING_MARKS]
    text = pl.when(~text.is_in(blanks)).then(text)
    return text.str.to_lowercase() == "true" if kind == pl.Boolean else text.cast(kind)
