"""Finds the type of a column that is stored as text: in a CSV file or a hive folder name."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import polars as pl

# R, Stata and SAS write the first two for missing values, and spreadsheets the third.
MISSING_MARKS = ["NA", ".", "#N/A", "N/A", "NULL", "null", "NaN", "nan"]
FLOAT_DIGITS = 2**53

# What a column is for. A carried column only passes through to the output, so 007 stays 007.
# A shown one is typed like a value, but a doubt about it is only a warning.
Role = Literal["value", "id", "text", "carried", "shown"]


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
    # A value with an accent that is a character of its own, as macOS may write it.
    decomposed: str | None = None

    @classmethod
    def of(cls, text: pl.Series, codes: list[str]) -> "TextProfile":
        return cls.of_values(*distinct_values(text, codes))

    @classmethod
    def of_values(cls, values: pl.Series, marks: Sequence[str]) -> "TextProfile":
        numbers = values.cast(pl.Float64, strict=False)
        words = values.filter(numbers.is_null())
        return cls(
            has_values=not values.is_empty(),
            has_non_integers=values.cast(pl.Int64, strict=False).has_nulls(),
            has_non_booleans=not values.str.to_lowercase().is_in(["true", "false"]).all(),
            has_padding=values.str.contains(r"^(0\d|\+)").any(),
            has_long_digits=(values.str.contains(r"^\d+$") & (numbers > FLOAT_DIGITS)).any(),
            has_trailing_zeros=values.str.contains(r"\.\d*[1-9]0+$").any(),
            non_number=next(iter(words.head(1)), None),
            marks=marks,
            decomposed=next(iter(words.filter(words.str.normalize("NFC") != words).head(1)), None),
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


def distinct_values(text: pl.Series, codes: list[str]) -> tuple[pl.Series, list[str]]:
    """The values that are answers, and the marks for a missing value that stand among them."""
    values = text.rename("").unique(maintain_order=True).str.strip_chars().drop_nulls()
    values = values.filter(~values.is_in(["", *codes]))
    is_mark = values.is_in(MISSING_MARKS)
    return values.filter(~is_mark), sorted(set(values.filter(is_mark)))


def parse(
    text: pl.Expr,
    kind: pl.DataType,
    codes: list[str],
    plain_number: Callable[[pl.Expr], pl.Expr] | None = None,
) -> pl.Expr:
    """Text as the type that its profile gave."""
    if kind == pl.Null:
        return pl.repeat(None, pl.len())
    text = text.str.strip_chars()
    blanks = ["", *codes] if kind == pl.String else ["", *codes, *MISSING_MARKS]
    text = pl.when(~text.is_in(blanks)).then(text)
    if plain_number and kind.is_numeric():
        text = plain_number(text)
    return text.str.to_lowercase() == "true" if kind == pl.Boolean else text.cast(kind)
