"""Reads Stata files with pandas, which knows the missing codes of every format version.

pandas gives no public access to formats, label sets or a row offset, hence the subclass.
"""

import os
from collections.abc import Iterator, Sequence
from typing import Literal

import pandas as pd
import polars as pl
from pandas.io.stata import StataReader

from bigms.runtime.errors import BigmsError
from bigms.sources.variables import CUT_SHORT, Variable, decode, typed_codes

_BATCH_BYTES = 16 << 20
# What Python needs for a text, besides its letters.
_TEXT_BYTES = 64
_NUMBERS: dict[str | int, pl.DataType] = {
    "b": pl.Int8(),
    "h": pl.Int16(),
    "l": pl.Int32(),
    "f": pl.Float32(),
    "d": pl.Float64(),
}
_LONG_TEXT = "Q"
# Greater codes label the missing values.
_GREATEST_CODE = 2_147_483_620
_FIRST_TAGGED_VERSION = 117
# What the subclass reads or sets. Setting a member that pandas no longer has would go unnoticed.
_PRIVATE = (
    *("_varlist", "_typlist", "_fmtlist", "_lbllist", "_nobs", "_dtype", "_lines_read"),
    *("_encoding", "_read_strls", "_path_or_buf", "_data_location", "_format_version"),
    "_byteorder",
)


def _unsupported(members: list[str]) -> BigmsError:
    return BigmsError(
        f"bigms cannot read Stata files with pandas {pd.__version__}, whose StataReader has no "
        f"{members[0]}.",
        'Run: pip install "pandas==3.0.*"',
    )


class StataFile(StataReader):  # type: ignore[misc]
    """A `DataSet` for Stata files, once `load` has run. Its rows can be read once."""

    variables: dict[str, Variable]

    def load(self) -> None:
        """Read the variables and their labels, and check that the file is whole."""
        titles = self.variable_labels()
        if gone := [name for name in _PRIVATE if not hasattr(self, name)]:
            raise _unsupported(gone)
        if not hasattr(StataReader, "_decode"):
            raise _unsupported(["_decode"])
        if not self._is_whole():
            raise ValueError(CUT_SHORT)
        label_sets = self.value_labels()
        self.variables = {}
        for name, code, shown_as, label_set in zip(
            self._varlist, self._typlist, self._fmtlist, self._lbllist, strict=True
        ):
            kind = _NUMBERS.get(code, pl.String())
            labels = {c: t for c, t in label_sets.get(label_set, {}).items() if c <= _GREATEST_CODE}
            self.variables[name] = Variable(kind, shown_as, titles[name], typed_codes(labels, kind))

    def stated_weight(self) -> None:
        return None

    def count_rows(self) -> int:
        return int(self._nobs)

    def rows(self, names: Sequence[str], start: int, stop: int) -> Iterator[pl.DataFrame]:
        codes = dict(zip(self._varlist, self._typlist, strict=True))
        if any(codes[name] == _LONG_TEXT for name in names):
            self._load_long_texts()
        size = _BATCH_BYTES // (self._dtype.itemsize + _TEXT_BYTES * len(names)) + 1
        self._lines_read = start
        for first in range(start, stop, size):
            rows = self.read(
                min(size, stop - first),
                convert_dates=False,
                convert_categoricals=False,
                columns=list(names),
            )
            # Polars would take a generator a thousand items at a time, as if they were rows.
            yield pl.DataFrame(
                [pl.Series(name, rows[name]).cast(self.variables[name].kind) for name in names]
            )

    def _decode(self, value: bytes) -> str:
        # Old files name no encoding, and new ones may hold text that was never converted.
        return decode(value.partition(b"\0")[0])

    def _load_long_texts(self) -> None:
        """Read the strL values. Once the value labels are read, pandas leaves them alone."""
        self._encoding = "latin-1"
        self._read_strls()
        if not hasattr(self, "GSO"):
            raise _unsupported(["GSO"])
        stored: dict[str, str] = self.GSO
        self.GSO: dict[str, str] = {k: decode(text.encode("latin-1")) for k, text in stored.items()}

    def _is_whole(self) -> bool:
        stream = self._path_or_buf
        size = stream.seek(0, os.SEEK_END)
        position = self._data_location + self._nobs * self._dtype.itemsize
        if self._format_version >= _FIRST_TAGGED_VERSION:
            stream.seek(max(size - 80, 0))
            return position <= size and b"</stata_dta>" in stream.read()
        # Older files end in tables of labels, each of which starts with its length, then its name.
        order: Literal["little", "big"] = "little" if self._byteorder == "<" else "big"
        while position < size and self._format_version >= 110:
            stream.seek(position)
            position += 4 + 36 + int.from_bytes(stream.read(4), order)
        return bool(position <= size)
