"""Finds the type of a column that is stored as text: in a CSV file or a hive folder name."""

from dataclasses import dataclass, field

import polars as pl

# R, Stata and SAS write the first two for missing values, and spreadsheets the third.
MISSING_MARKS = ["NA", ".", "#N/A", "N/A", "NULL", "null", "NaN", "nan"]
_FLOAT_DIGITS = 2**53


@dataclass
class TextProfile:
    """What the values of one column could be, updated batch by batch."""

    has_values: bool = False
    has_numbers: bool = False
    all_integers: bool = True
    all_booleans: bool = True
    has_padding: bool = False
    has_long_digits: bool = False
    non_number: str | None = None
    marks: set[str] = field(default_factory=set)

    def update(self, text: pl.Series, codes: list[str]) -> None:
        values = text.rename("").unique(maintain_order=True).str.strip_chars().drop_nulls()
        values = values.filter(~values.is_in(["", *codes]))
        is_mark = values.is_in(MISSING_MARKS)
        self.marks |= set(values.filter(is_mark))
        values = values.filter(~is_mark)
        if values.is_empty():
            return
        numbers = values.cast(pl.Float64, strict=False)
        self.has_values = True
        self.has_numbers |= numbers.null_count() < len(values)
        self.all_integers &= not values.cast(pl.Int64, strict=False).has_nulls()
        self.all_booleans &= values.str.to_lowercase().is_in(["true", "false"]).all()
        self.has_padding |= values.str.contains(r"^(0\d|\+)").any()
        self.has_long_digits |= (values.str.contains(r"^\d+$") & (numbers > _FLOAT_DIGITS)).any()
        if self.non_number is None and numbers.has_nulls():
            self.non_number = values.filter(numbers.is_null())[0]

    def kind(self, keep_padding: bool = False) -> pl.DataType:
        if not self.has_values:
            return pl.String() if keep_padding and self.marks else pl.Null()
        if self.all_booleans:
            return pl.Boolean()
        if self.non_number is not None or (keep_padding and self.has_padding):
            return pl.String()
        if self.all_integers:
            return pl.Int64()
        # As floats, long ids would run together.
        return pl.String() if self.has_long_digits else pl.Float64()


def parse(text: pl.Expr, kind: pl.DataType, codes: list[str]) -> pl.Expr:
    """Text as the type that its profile gave."""
    if kind == pl.Null:
        return pl.repeat(None, pl.len())
    text = text.str.strip_chars()
    blanks = ["", *codes] if kind == pl.String else ["", *codes, *MISSING_MARKS]
    text = pl.when(~text.is_in(blanks)).then(text)
    return text.str.to_lowercase() == "true" if kind == pl.Boolean else text.cast(kind)
