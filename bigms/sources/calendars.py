"""Turns the numbers that Stata, SPSS, SAS and R store into the dates and times that they show."""

import re
from typing import NamedTuple

import polars as pl

from bigms.sources.arrow import is_known_zone
from bigms.sources.signatures import Format

_DAY = 86_400
# Seconds from 1970 to the start of each program's count, and to the years 1 and 10,000.
_1960, _1582 = -3653 * _DAY, -141_428 * _DAY
_EARLIEST, _LATEST = -719_162 * _DAY, 2_932_897 * _DAY
_MILLIS, _MICROS = pl.Datetime("ms"), pl.Datetime("us")


class Calendar(NamedTuple):
    """How a column counts time."""

    kinds: tuple[pl.DataType, ...]
    """The types to read it as. The first that holds all its values is used."""
    micros: int = 10**6
    """The microseconds in one of its units."""
    origin: int = _1960

    def holds(self, kind: pl.DataType, numbers: pl.Series) -> bool:
        """Whether this type of date or time can hold all these numbers."""
        micros = numbers.cast(pl.Float64).fill_nan(None) * self.micros
        if kind == pl.Time:
            return micros.round().is_between(0, _DAY * 1e6, "left").all()
        # A double has a few microseconds of error after four centuries.
        if kind == _MILLIS and not ((micros - (micros / 1e3).round() * 1e3).abs() < 5).all():
            return False
        return (micros / 1e6 + self.origin).is_between(_EARLIEST, _LATEST, "left").all()

    def convert(self, numbers: pl.Series, kind: pl.DataType) -> pl.Series:
        """Turn stored numbers into dates, times or durations of this type."""
        numbers = numbers.cast(pl.Float64).fill_nan(None)
        if not kind.is_temporal():
            return numbers
        micros = (numbers * self.micros).round().cast(pl.Int64)
        if kind == pl.Time:
            return (micros * 1000).cast(kind)
        if kind == pl.Duration:
            return micros.cast(kind)
        micros += self.origin * 10**6
        if kind == _MILLIS:
            return ((micros + 500) // 1000).cast(kind)
        return micros.cast(_MICROS).cast(kind)


_SAS = {
    r"DATE|DAY|JUL(DAY|IAN)|MON(NAME|TH|YY)|QTRR?|YEAR|YYMON|NENGO|(WEEK|WORD)DAT[EX]|WEEK(DAY|V)"
    r"|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|([BE]|IS)8601DA"
    r"|NLDATE[A-Z]*|[A-Z]{3}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)|DOWNAME|WEEK[UW]|MINGUO|H(EB)?DATE"
    r"|PDJUL[GI]|YYWEEK[UVW]|YYQZ": Calendar((pl.Date(),), _DAY * 10**6),
    r"DATE(TIME|AMPM)|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR)|[BE]8601(D[NTXZ]|LX)|IS8601D[NTZ]"
    r"|NLDATM[A-Z]*|[A-Z]{3}DFDT|DTYYQC": Calendar((_MICROS,)),
    r"TIME(AMPM)?|HHMM|([BE]|IS)8601TM|NLTIM(E|AP)": Calendar((pl.Time(),)),
    r"TOD": Calendar((pl.Time(), _MICROS)),
}
_SPSS = {
    r"[AEJS]?DATE": Calendar((pl.Date(),), origin=_1582),
    r"DATETIME|YMDHMS": Calendar((_MILLIS, _MICROS), origin=_1582),
    r"TIME": Calendar((pl.Time(),)),
    r"DTIME": Calendar((pl.Duration("us"),)),
}
_STATA = {
    r"%t?d.*": Calendar((pl.Date(),), _DAY * 10**6),
    # It shows a time of day alone, though it may store the day too.
    r"%t[cC]([^A-Za-z]|[Hh]{2}|MM|mm|[Ss]+|[AaPp]\.?[Mm])+": Calendar(
        (pl.Time(), _MILLIS, _MICROS), 1000
    ),
    r"%t[cC].*": Calendar((_MILLIS, _MICROS), 1000),
    # Counts of weeks, months, quarters, half-years or years, or days on a business calendar.
    r"%t[wmqhyb].*": Calendar((pl.Float64(),)),
}


def calendar_of(file_format: Format, shown_as: str) -> Calendar | None:
    """Find the calendar of a numeric column with this display format, if it has one."""
    if file_format == "r":
        # The class, and then any time zone.
        name, _, zone = shown_as.partition(" ")
        moments = pl.Datetime("us", zone) if zone and is_known_zone(zone) else _MICROS
        kind, unit = (pl.Date(), _DAY) if name == "Date" else (moments, 1)
        return Calendar((kind,), unit * 10**6, origin=0) if name else None
    if file_format == "stata":
        # A minus sign only aligns the value to the left.
        known, shown_as = _STATA, shown_as.replace("%-", "%", 1)
    else:
        known = _SPSS if file_format == "spss" else _SAS
        shown_as = shown_as.upper().rstrip("0123456789.")
    return next((c for pattern, c in known.items() if re.fullmatch(pattern, shown_as)), None)
