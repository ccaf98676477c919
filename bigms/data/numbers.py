"""Decimal marks and digit groups in CSV numbers: 1,234.5 or 1.234,5."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import polars as pl

from bigms.data.text_values import TextProfile, distinct_values

_SPACES, _APOSTROPHES = " \u00a0\u202f\u2009", "'\u2019"
# A number under either decimal mark, a thousand times larger under one.
_TWO_WAYS = r"^[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}$"


class Notation(NamedTuple):
    decimal: str
    thousands: str | None = None
    """None for any mark but the decimal one."""

    @property
    def other_mark(self) -> str:
        return "," if self.decimal == "." else "."

    @property
    def grouped(self) -> str:
        """The pattern of a number whose digits are in groups."""
        return rf"^[+-]?[1-9][0-9]{{0,2}}({self._group_mark}[0-9]{{3}})+([{self.decimal}][0-9]*)?$"

    @property
    def _group_mark(self) -> str:
        marks = {None: self.other_mark + _SPACES + _APOSTROPHES, " ": _SPACES, "'": _APOSTROPHES}
        return f"[{marks.get(self.thousands, self.thousands)}]"

    def plain(self, text: pl.Expr) -> pl.Expr:
        """Numbers with a point and no groups. Text that was no number does not become one."""
        ungrouped = text.str.replace_all(self._group_mark, "")
        text = pl.when(text.str.contains(self.grouped)).then(ungrouped).otherwise(text)
        return text if self.decimal == "." else text.str.replace_many([",", "."], [".", ","])

    def fits(self, value: str) -> bool:
        simple = rf"[+-]?(\d+[{self.decimal}]?\d*|[{self.decimal}]\d+)([eE][+-]?\d+)?"
        return bool(re.fullmatch(simple, value, re.ASCII) or re.match(self.grouped, value))


POINT, COMMA = Notation("."), Notation(",")


def is_number(value: str) -> bool:
    return POINT.fits(value) or COMMA.fits(value)


def evident_decimal(columns: Iterable[Sequence[str]]) -> str | None:
    """The decimal mark that some of these columns need, if none needs the other."""
    needed = set()
    for values in columns:
        fitting = [n.decimal for n in (POINT, COMMA) if all(map(n.fits, values))]
        if len(fitting) == 1:
            needed.add(fitting[0])
    return needed.pop() if len(needed) == 1 else None


@dataclass(frozen=True)
class Readings:
    """One column of one file under each decimal mark. Readings of its parts add up."""

    point: TextProfile
    comma: TextProfile
    as_text: TextProfile
    """With no number rewritten."""
    with_point: str | None = None
    """A value like 1.234."""
    with_comma: str | None = None
    """A value like 1,234."""

    @classmethod
    def of(cls, text: pl.Series, codes: list[str], thousands: str | None) -> "Readings":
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


class Verdict(NamedTuple):
    profile: TextProfile
    notation: Notation | None = None
    """None if the values need no rewriting."""
    doubt: str | None = None
    """Why the values cannot be taken as numbers without an option."""
    note: str | None = None


def settle(
    readings: Readings, stated: Notation | None, evident: str | None, separator: str
) -> Verdict:
    """Choose a reading: by the options, the column's own values, or the file's other columns."""
    point, comma = readings.point.non_number, readings.comma.non_number
    if stated:
        return _verdict(readings, stated)
    if point and comma:
        if point != comma and is_number(point) and is_number(comma):
            doubt = f"both {comma!r} and {point!r}, with different decimal marks"
            return Verdict(readings.point, doubt=doubt)
        return Verdict(readings.comma if is_number(point) else readings.point)
    if point:
        # Between commas, 1,2 is as likely a list of ticked boxes.
        note = f"{point!r}, read with a decimal comma" if separator == "," else None
        return _verdict(readings, COMMA)._replace(note=note)
    example = readings.with_comma or readings.with_point
    if comma or not example:
        return _verdict(readings, POINT)
    if readings.with_point and readings.with_comma:
        evident = None
    elif readings.with_point and separator == ",":
        evident = None if evident == "," else "."
    if evident is None:
        doubt = f"{example!r}, whose mark may set off decimals or thousands"
        return Verdict(replace(readings.as_text, non_number=example), doubt=doubt)
    # Semicolons usually come with decimal commas.
    is_plain = evident == "." and not readings.with_comma and separator != ";"
    note = f"{example!r}, read with {evident!r} as the decimal mark, like the other columns"
    return _verdict(readings, Notation(evident))._replace(note=None if is_plain else note)


def _verdict(readings: Readings, notation: Notation) -> Verdict:
    if notation.decimal == ",":
        return Verdict(readings.comma, notation)
    return Verdict(readings.point, notation if readings.as_text.non_number else None)
