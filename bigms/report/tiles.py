"""Counts a fit's targets by verdict, on a bounded grid over the covariates."""

import itertools
import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl

from bigms.arrays import Bools, Ints
from bigms.output.manifest import Manifest
from bigms.report.reading import Fit
from bigms.report.verdicts import Verdict
from bigms.report.wording import clipped, equations, level, number

_MOST_COLUMNS, _MOST_ROWS, _MOST_TILES = 64, 48, 1600
_COLUMN_RANGES, _ROW_RANGES, _FEWEST_RANGES = 26, 12, 3


class Axis(NamedTuple):
    """A covariate in steps. Each step is one value, or a range of them."""

    name: str
    firsts: list[str]
    lasts: list[str]
    has_ranges: bool

    def text(self, first: int, last: int | None = None) -> str:
        low, high = self.firsts[first], self.lasts[first if last is None else last]
        return low if low == high else f"{low} to {high}"

    def runs(self, is_chosen: Bools) -> list[str]:
        """The chosen steps, with neighbours joined into a range."""
        texts = []
        for chosen, run in itertools.groupby(range(len(is_chosen)), is_chosen.__getitem__):
            if chosen and (len(steps := list(run)) > 2 or self.has_ranges):
                texts.append(self.text(steps[0], steps[-1]))
            elif chosen:
                texts += map(self.text, steps)
        return texts


@dataclass(frozen=True)
class Tiles:
    across: Axis
    down: list[Axis]
    rows: list[dict[str, str]]
    """The values of the covariates in `down`."""
    counts: Ints
    """By row, column and verdict."""
    pooled: list[str]
    """The covariates that vary within a tile because there is no room for them."""
    n_read: int
    is_sample: bool

    def row_text(self, row: int) -> str:
        return equations(self.rows[row])

    def column_text(self, column: int) -> str:
        return equations({self.across.name: self.across.text(column)})


def tile(fit: Fit) -> Tiles | None:
    """None if no target that was read could be scored."""
    columns, verdicts = fit.targets()
    n_read, is_scored = len(verdicts), verdicts != Verdict.UNSCORABLE.value
    columns = {name: columns[name] for name in fit.folder.covariates if name in columns}
    if not columns or not is_scored.any():
        return None
    if not is_scored.all():
        columns = {name: values.filter(is_scored) for name, values in columns.items()}
        verdicts = verdicts.filter(is_scored)

    (name, values), *others = ((n, _numbers_if_all(v)) for n, v in columns.items())
    levels = values.unique().sort()
    n_columns = len(levels) if len(levels) <= _MOST_COLUMNS else _COLUMN_RANGES
    across, column = _steps(fit.record, name, values, levels, n_columns)
    most_rows = min(_MOST_ROWS, _MOST_TILES // n_columns)

    down, pooled = [], []
    rows: list[dict[str, str]] = [{}]
    row = np.zeros(len(verdicts), np.int32)
    for name, values in others:
        room, levels = most_rows // len(rows), values.unique().sort()
        n_steps = len(levels)
        if n_steps > room:
            if room < _FEWEST_RANGES or not _is_quantity(fit.record, name, values):
                pooled.append(name)
                continue
            n_steps = min(room, _ROW_RANGES)
        axis, step = _steps(fit.record, name, values, levels, n_steps)
        pairs = row * n_steps + step
        occurs = np.bincount(pairs) > 0
        row = (np.cumsum(occurs, dtype=np.int32) - 1)[pairs]
        kept = (divmod(pair, n_steps) for pair in np.flatnonzero(occurs).tolist())
        rows = [rows[old] | {name: axis.text(new)} for old, new in kept]
        down.append(axis)

    shape = len(rows), n_columns, len(Verdict)
    places = (row * n_columns + column) * len(Verdict) + verdicts.to_numpy()
    counts = np.bincount(places, minlength=int(np.prod(shape))).reshape(shape)
    return Tiles(across, down, rows, counts, pooled, n_read, n_read < fit.row["n_targets"])


def _numbers_if_all(values: pl.Series) -> pl.Series:
    """A table of targets keeps numbers as text if its file did, and "10" sorts before "9"."""
    if values.dtype != pl.String or values.head(1).cast(pl.Float64, strict=False).has_nulls():
        return values
    levels = values.unique()
    numbers = levels.cast(pl.Float64, strict=False)
    is_same = numbers.is_finite().all(ignore_nulls=False) and numbers.n_unique() == len(levels)
    return values.cast(pl.Float64) if is_same and not levels.str.contains(r"^0\d").any() else values


def _is_quantity(record: Manifest, name: str, values: pl.Series) -> bool:
    """A range of codes would mean nothing."""
    as_category = re.search(rf"\bC\(\s*`?{re.escape(name)}`?\s*[,)]", record.job.model.index)
    return values.dtype.is_numeric() and not (as_category or record.columns.value_labels.get(name))


def _steps(
    record: Manifest, name: str, values: pl.Series, levels: pl.Series, n_steps: int
) -> tuple[Axis, Ints]:
    """Steps with equally many of the sorted levels, and the step of each value."""
    edges = np.arange(n_steps + 1) * len(levels) // n_steps
    firsts, lasts = levels.gather(edges[:-1]), levels.gather(edges[1:] - 1)
    ends = [*firsts, *lasts]
    texts = [level(record, name, end) for end in ends]
    if levels.dtype.is_float() and not record.columns.value_labels.get(name):
        for digits in range(4 if n_steps < len(levels) else 6, 18):
            texts = [clipped("None" if e is None else number(e, digits)) for e in ends]
            if len(set(texts)) == len(set(ends)):
                break
    axis = Axis(name, texts[:n_steps], texts[n_steps:], n_steps < len(levels))
    if values.dtype.is_numeric() and not values.has_nulls():
        # With so few edges, comparing with each is quicker than a search.
        numbers, step = values.to_numpy(), np.zeros(len(values), np.uint8)
        for edge in firsts.to_numpy()[1:]:
            step += numbers >= edge
        return axis, step
    return axis, firsts.search_sorted(values, side="right").to_numpy().astype(np.int32) - 1
