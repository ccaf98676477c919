"""Finds the type of a column that is stored as text, and how its numbers are written.

Such columns come from CSV files and from hive folder names.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, cast

import polars as pl

# R, Stata and SAS write the first two for missing values, and spreadsheets the third.
MISSING_MARKS = ["NA", ".", "#N/A", "N/A", "NULL", "null", "NaN", "nan"]
FLOAT_DIGITS = 2**53
# What a column is for. A carried column only passes through to the output, so 007 stays 007.
# A shown one is typed like a value, but a doubt about it is only a warning.
Role = Literal["value", "id", "text", "carried", "shown"]
_SPACES, _APOSTROPHES = " \u00a0\u202f\u2009", "'\u2019"
# A number under either decimal mark, a thousand times larger under one.
_TWO_WAYS = r"^[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}$"
# A column with more values than this holds amounts, and no lists of codes.
_MOST_SPELLINGS = 10_000
# No program writes a number as 10E01, and so it is a code.
_LIKE_A_POWER = r"^(\d{2,}[eE]\d+|\d[eE]0\d+)$"
_DATE_FORMATS = [f"%{a}{mark}%{b}{mark}%Y" for mark in "/.-" for a, b in ("md", "dm")]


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
    has_powers: bool = False
    # The length of the longest value such as 0231, and of the shortest one of digits alone.
    padded_length: int = 0
    least_length: int = 0
    # The formats in which all values are dates that end in the year; None if there are no values.
    date_formats: Sequence[str] | None = None

    @classmethod
    def of(cls, text: pl.Series, codes: list[str]) -> "TextProfile":
        """Profile a column of text, leaving out the codes for no answer."""
        return cls.of_values(*distinct_values(text, codes))

    @classmethod
    def of_values(cls, values: pl.Series, marks: Sequence[str]) -> "TextProfile":
        """Profile a column's distinct values. `marks` are the missing marks found in it."""
        numbers = values.cast(pl.Float64, strict=False)
        words = values.filter(numbers.is_null() | values.str.contains(_LIKE_A_POWER))
        digits = values.filter(values.str.contains(r"^\d+$"))
        padded = digits.filter(digits.str.contains(r"^0\d")).str.len_bytes()
        is_dated = len(words) and values.str.contains(r"^\d\d?\D\d\d?\D\d{4}$").all()
        formats = [
            f
            for f in _DATE_FORMATS
            if is_dated and not values.str.to_date(f, strict=False).has_nulls()
        ]
        return cls(
            has_values=not values.is_empty(),
            has_non_integers=values.cast(pl.Int64, strict=False).has_nulls(),
            has_non_booleans=not values.str.to_lowercase().is_in(["true", "false"]).all(),
            has_padding=values.str.contains(r"^(0\d|\+)").any(),
            has_long_digits=(
                values.str.contains(r"^-?\d+(\.0*)?$") & (numbers.abs() > FLOAT_DIGITS)
            ).any(),
            has_trailing_zeros=values.str.contains(r"\.\d*[1-9]0+$").any(),
            non_number=next(iter(words.head(1)), None),
            marks=marks,
            decomposed=next(iter(words.filter(words.str.normalize("NFC") != words).head(1)), None),
            has_powers=values.str.contains(r"^\d+[eE]\d+$").any(),
            padded_length=cast("int | None", padded.max()) or 0,
            least_length=cast("int | None", digits.str.len_bytes().min()) or 0,
            date_formats=formats if len(values) else None,
        )

    def __add__(self, other: "TextProfile") -> "TextProfile":
        if other == self:
            return self
        either = {name: mine or getattr(other, name) for name, mine in vars(self).items()}
        dated = [p.date_formats for p in (self, other) if p.date_formats is not None]
        return replace(
            TextProfile(**either),
            marks=sorted({*self.marks, *other.marks}),
            padded_length=max(self.padded_length, other.padded_length),
            least_length=min(filter(None, [self.least_length, other.least_length]), default=0),
            date_formats=[f for f in dated[0] if f in dated[-1]] if dated else None,
        )

    @property
    def date_format(self) -> str | None:
        """The format of dates whose values show which part is the day."""
        return self.date_formats[0] if self.date_formats and not self.date_formats[1:] else None

    def kind(self, role: Role = "value") -> pl.DataType:
        """Choose the type that loses nothing of the column in this role."""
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
        # As floats, long ids would run together, and so would the ids 1.1 and 1.10, or 1E2 and 100.
        is_spelled = self.has_trailing_zeros or self.has_powers
        is_lossy = self.has_long_digits or (role == "id" and is_spelled)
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
    """Parse text as the type that its profile gave."""
    if kind == pl.Null:
        return pl.repeat(None, pl.len())
    text = text.str.strip_chars()
    blanks = ["", *codes] if kind == pl.String else ["", *codes, *MISSING_MARKS]
    text = pl.when(~text.is_in(blanks)).then(text)
    if plain_number and kind.is_numeric():
        text = plain_number(text)
    return text.str.to_lowercase() == "true" if kind == pl.Boolean else text.cast(kind)


class Notation(NamedTuple):
    """The marks with which a CSV file writes its numbers."""

    decimal: str
    thousands: str | None = None
    """The mark between groups of digits; None allows any but the decimal one."""

    @property
    def grouped(self) -> str:
        """The pattern of a number whose digits are in groups."""
        return rf"^[+-]?[1-9][0-9]{{0,2}}({self._group_mark}[0-9]{{3}})+([{self.decimal}][0-9]*)?$"

    @property
    def _group_mark(self) -> str:
        other_mark = "," if self.decimal == "." else "."
        marks = {None: other_mark + _SPACES + _APOSTROPHES, " ": _SPACES, "'": _APOSTROPHES}
        return f"[{marks.get(self.thousands, self.thousands)}]"

    def plain(self, text: pl.Expr) -> pl.Expr:
        """Rewrite numbers with a point and no groups. Text that was no number stays so."""
        ungrouped = text.str.replace_all(self._group_mark, "")
        text = pl.when(text.str.contains(self.grouped)).then(ungrouped).otherwise(text)
        return text if self.decimal == "." else text.str.replace_many([",", "."], [".", ","])

    def fits(self, value: str) -> bool:
        """Whether the text is a number in this notation."""
        simple = rf"[+-]?(\d+[{self.decimal}]?\d*|[{self.decimal}]\d+)([eE][+-]?\d+)?"
        return bool(re.fullmatch(simple, value, re.ASCII) or re.match(self.grouped, value))


POINT, COMMA = Notation("."), Notation(",")


def is_number(value: str) -> bool:
    """Whether the text is a number, with either decimal mark."""
    return POINT.fits(value) or COMMA.fits(value)


@dataclass(frozen=True)
class Readings:
    """One column of one file under each decimal mark. Readings of its parts add up."""

    point: TextProfile
    comma: TextProfile
    as_text: TextProfile
    """The column's profile with no number rewritten."""
    with_point: str | None = None
    """A value like 1.234."""
    with_comma: str | None = None
    """A value like 1,234."""

    @classmethod
    def of(cls, text: pl.Series, codes: list[str], thousands: str | None) -> "Readings":
        """Profile a column with a decimal point, with a decimal comma, and as it stands."""
        values, marks = distinct_values(text, codes)
        as_text = TextProfile.of_values(values, marks)
        if not values.str.contains(f"[.,{_SPACES}{_APOSTROPHES}]").any():
            return cls(as_text, as_text, as_text)
        point = _read_as(Notation(".", thousands), values, as_text)
        comma = _read_as(Notation(",", thousands), values, as_text)
        unclear = values.filter(values.str.contains(_TWO_WAYS))
        examples = (unclear.filter(unclear.str.contains(m, literal=True)).head(1) for m in ".,")
        return cls(point, comma, as_text, *(next(iter(found), None) for found in examples))

    def __add__(self, other: "Readings") -> "Readings":
        return Readings(
            self.point + other.point,
            self.comma + other.comma,
            self.as_text + other.as_text,
            self.with_point or other.with_point,
            self.with_comma or other.with_comma,
        )


@dataclass(frozen=True)
class Spellings:
    """A column's first values, to find two that a decimal comma would make one number."""

    values: pl.Series

    @classmethod
    def of(cls, text: pl.Series) -> "Spellings":
        """Keep the column's first distinct values that are digits with at most one comma."""
        values = text.rename("").unique(maintain_order=True).str.strip_chars()
        values = values.filter(values.str.contains(r"^[0-9]+(,[0-9]+)?$"))
        return cls(values.unique(maintain_order=True).head(_MOST_SPELLINGS))

    def __add__(self, other: "Spellings") -> "Spellings":
        if len(self.values) >= _MOST_SPELLINGS:
            return self
        return Spellings(pl.concat([self.values, other.values]).unique(maintain_order=True))

    def same_number(self) -> list[str]:
        """Two values that would be one number, if there are such."""
        numbers = self.values.str.replace(",", ".").cast(pl.Float64)
        repeated = numbers.filter(numbers.is_duplicated() & self.values.str.contains(","))
        return sorted(self.values.filter(numbers == repeated[0]))[:2] if len(repeated) else []


def _read_as(notation: Notation, values: pl.Series, as_text: TextProfile) -> TextProfile:
    if notation.decimal == "." and as_text.non_number is None:
        return as_text
    # Most columns fail a reading within their first values.
    for some in (values.head(100), values):
        plain = some.to_frame("text").select(notation.plain(pl.col("text"))).to_series()
        failed = some.filter(plain.cast(pl.Float64, strict=False).is_null())
        if len(failed):
            return replace(as_text, non_number=failed[0])
    return TextProfile.of_values(plain, as_text.marks)
