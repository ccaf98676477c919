"""Selects the rows with the highest scores, up to a share of the weight, in flat memory.

Each row's place in the order waits in a temporary file. The last place that the budget reaches is
found there digit by digit.
"""

import tempfile
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import polars as pl

from bigms.method.ranks import words_of
from bigms.runtime.arrays import Floats
from bigms.runtime.errors import InputError
from bigms.runtime.hashing import Words

# A row's place is its rank and then its draw, as big-endian digits, which also compare as bytes.
_DIGITS, _CHUNK_ROWS = 8, 1 << 20
_RECORD = np.dtype([("place", ">u2", _DIGITS), ("weight", float)])


class Candidates(NamedTuple):
    """Some rows that compete for a budget, in their order."""

    score: Floats
    """On the scale of log-odds. NaN marks a row that takes no part."""
    draw: Words
    """Breaks ties."""
    weight: Floats


class Selection:
    """Takes rows from the highest score down, and stops at the first that the budget cannot pay."""

    def __init__(self, batches: Iterable[Candidates], budget: float) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        self.total, self.spent = 0.0, 0.0
        for score, draw, weight in batches:
            rank = words_of(np.zeros(len(score), int), -np.nan_to_num(score)).astype(np.uint64)
            records = np.empty(len(score), _RECORD)
            records["place"] = np.column_stack([rank, draw]).astype(">u8").view(">u2")
            records["weight"] = np.where(np.isnan(score), np.nan, weight)
            self.total += np.nansum(records["weight"])
            self._file.write(records.tobytes())
        if not self.total:
            raise InputError("No row with a weight can be scored, so a budget selects nobody.")
        # The slack keeps rounding from costing the last row its place.
        self._room, self._last = budget * self.total * (1 + 1e-11), np.zeros(0, ">u2")
        for digit in range(_DIGITS):
            weights = np.zeros(1 << 16)
            for records in self._chunks():
                is_tied = (records["place"][:, :digit] == self._last).all(axis=1)
                tied = records[is_tied & (records["weight"] > 0)]
                weights += np.bincount(tied["place"][:, digit], tied["weight"], len(weights))
            value = int(np.searchsorted(weights.cumsum()[:-1], self._room, "right"))
            self._room -= weights[:value].sum()
            self._last = np.append(self._last, value).astype(">u2")
        self._file.seek(0)

    def next(self, n_rows: int) -> pl.Series:
        """Say whether each of the next rows is selected; null for one that takes no part."""
        records = np.frombuffer(self._file.read(n_rows * _RECORD.itemsize), _RECORD)
        place, last = (
            p.copy().view(f"S{2 * _DIGITS}").ravel() for p in (records["place"], self._last)
        )
        is_selected, weight = place < last, np.nan_to_num(records["weight"])
        # Rows that are alike in all ways come in their order.
        asked = weight[is_tied := place == last].cumsum()
        is_selected[is_tied] = asked <= self._room
        self._room -= asked[-1:].sum()
        self.spent += weight @ is_selected
        return pl.Series(is_selected).set(pl.Series(np.isnan(records["weight"])), None)

    def close(self) -> None:
        """Close its temporary file."""
        self._file.close()

    def _chunks(self) -> Iterator[np.ndarray]:
        self._file.seek(0)
        while content := self._file.read(_CHUNK_ROWS * _RECORD.itemsize):
            yield np.frombuffer(content, _RECORD)
