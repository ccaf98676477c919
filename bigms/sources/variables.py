"""What the readers of Stata, SPSS, SAS and R files have in common: variables, and their text."""

import codecs
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, Protocol

import polars as pl

CUT_SHORT = "it ends too early"


class Variable(NamedTuple):
    """One column of a statistical file, as its header describes it."""

    kind: pl.DataType
    """How it is stored. Dates and times are numbers here."""
    format: str
    title: str
    labels: dict[Any, str]
    caution: str = ""
    fault: str = ""
    """Why it cannot be used."""


class DataSet(Protocol):
    """An open statistical file. Its methods raise ValueError for one that is damaged."""

    variables: dict[str, Variable]

    def stated_weight(self) -> str | None:
        """Return the column that the file says to weight by, if any."""

    def count_rows(self) -> int:
        """Count the file's rows."""

    def rows(self, names: Sequence[str], start: int, stop: int) -> Iterator[pl.DataFrame]:
        """Yield the stored values in frames of bounded size, with null for each missing value."""


def decode(value: bytes, encoding: str = "utf-8") -> str:
    """Decode text in the file's encoding or, where it is not, as Western text.

    No byte is replaced, since Hürth and Hörth would then be one level.
    """
    with suppress(UnicodeDecodeError):
        return value.decode(encoding)
    with suppress(UnicodeDecodeError):
        # A field of fixed width may end within a character.
        start = codecs.getincrementaldecoder(encoding)().decode(value)
        if not start.isascii():
            return start
    with suppress(UnicodeDecodeError):
        return value.decode("windows-1252")
    return value.decode("latin-1")


def typed_codes(labels: dict[Any, str], kind: pl.DataType) -> dict[Any, str]:
    """Give value labels' codes the column's type.

    Those of missing values, like .a, are left out.
    """
    if kind == pl.String:
        return {code: label for code, label in labels.items() if isinstance(code, str)}
    numbers = ((float(c), label) for c, label in labels.items() if not isinstance(c, str))
    return {int(c) if c.is_integer() else c: label for c, label in numbers if abs(c) < 1e300}
