"""The map of labels: a fit's targets, counted by verdict on a bounded grid of tiles."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl

from bigms.report.charts import (
    Chart,
    bars,
    blank,
    frame,
    hover,
    literal,
    row_axis,
    row_names,
    titled,
    width_beside,
)
from bigms.report.reading import FitView
from bigms.report.wording import (
    LOOKS,
    Verdict,
    clipped,
    equations,
    has_names,
    in_words,
    level,
    number,
    title,
)
from bigms.results.manifest import Manifest
from bigms.runtime.arrays import Bools, Ints
from bigms.runtime.text import count

_MOST_COLUMNS, _MOST_ROWS, _MOST_TILES = 64, 48, 1600
_COLUMN_RANGES, _ROW_RANGES, _FEWEST_RANGES = 26, 12, 3
_TITLE = "Map of labels"
_TILE_HEIGHT, _LEAST_SHARE, _MOST_TICKS, _MOST_SYMBOLS = 0.86, 0.15, 14, 700


class Axis(NamedTuple):
    """A covariate in steps. Each step is one value, or a range of them."""

    name: str
    firsts: list[str]
    lasts: list[str]
    has_ranges: bool

    def text(self, step: int) -> str:
        """Name the value or range at one step of the axis."""
        low, high = self.firsts[step], self.lasts[step]
        # The ends may themselves be ranges, or phrases.
        word = "through" if {" ", "–"} & {*low, *high} else "to"
        return low if low == high else f"{low} {word} {high}"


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
    is_opposed: Bools
    """By row and column, whether a label is across τ from its cell's share."""


def _tile(fit: FitView) -> Tiles | None:
    """Count a fit's targets into tiles; None if no target that was read could be scored."""
    columns, verdicts, results = fit.shown_targets
    is_scored = verdicts != Verdict.UNSCORABLE.value
    opposes = results["opposes_cell"].to_numpy() == 1
    columns = {name: columns[name] for name in fit.folder.covariates if name in columns}
    if not columns or not is_scored.any():
        return None
    if not is_scored.all():
        columns = {name: values.filter(is_scored) for name, values in columns.items()}
        verdicts, opposes = verdicts.filter(is_scored), opposes[is_scored.to_numpy()]

    (name, values), *others = ((n, _numbers_if_all(v)) for n, v in columns.items())
    levels = _levels(values)
    n_columns = len(levels) if len(levels) <= _MOST_COLUMNS else _COLUMN_RANGES
    across, column = _steps(fit.record, name, values, levels, n_columns)
    most_rows = min(_MOST_ROWS, _MOST_TILES // n_columns)

    down, pooled = list[Axis](), []
    rows: list[dict[str, str]] = [{}]
    row = np.zeros(len(verdicts), np.int32)
    # Variables with few values come first, so that a tile never pools them for a range's sake.
    listed = ((name, values, _levels(values)) for name, values in others)
    for name, values, levels in sorted(listed, key=lambda each: len(each[2])):
        room, n_steps = most_rows // len(rows), len(levels)
        if n_steps > room:
            has_ranges = any(axis.has_ranges for axis in down)
            if room < _FEWEST_RANGES or has_ranges or not _is_quantity(fit, name, values):
                pooled.append(title(fit.record, name))
                continue
            n_steps = min(room, _ROW_RANGES)
        axis, step = _steps(fit.record, name, values, levels, n_steps)
        if n_steps > 2 and _is_quantity(fit, name, values):
            # It rises upward, as in the boundary's chart.
            step, order = n_steps - 1 - step.astype(np.int32), range(n_steps)[::-1]
        else:
            order = range(n_steps)
        pairs = row * n_steps + step
        occurs = np.bincount(pairs) > 0
        row = (np.cumsum(occurs, dtype=np.int32) - 1)[pairs]
        kept = (divmod(pair, n_steps) for pair in np.flatnonzero(occurs).tolist())
        rows = [rows[old] | {axis.name: axis.text(order[new])} for old, new in kept]
        down.append(axis)

    shape = len(rows), n_columns, len(Verdict)
    places = (row * n_columns + column) * len(Verdict) + verdicts.to_numpy()
    counts = np.bincount(places, minlength=int(np.prod(shape))).reshape(shape)
    is_opposed = np.zeros(shape[:2], bool)
    is_opposed[row[opposes], column[opposes]] = True
    return Tiles(across, down, rows, counts, pooled, is_opposed)


def _levels(values: pl.Series) -> pl.Series:
    if len(values) > _MOST_TILES or values.has_nulls():
        return values.unique().sort()
    # For a few values, this takes less time than Polars does to plan.
    return pl.Series(sorted({*values.to_list()}), dtype=values.dtype)


def _numbers_if_all(values: pl.Series) -> pl.Series:
    """Turn text into numbers if all of it is, since "10" would sort before "9"."""
    if values.dtype != pl.String or values.head(1).cast(pl.Float64, strict=False).has_nulls():
        return values
    levels = values.unique()
    numbers = levels.cast(pl.Float64, strict=False)
    is_same = numbers.is_finite().all(ignore_nulls=False) and numbers.n_unique() == len(levels)
    return values.cast(pl.Float64) if is_same and not levels.str.contains(r"^0\d").any() else values


def _is_quantity(fit: FitView, name: str, values: pl.Series) -> bool:
    """Whether ranges of these values mean something, as those of codes would not."""
    index, labels = fit.folder.saved.index, fit.record.columns.value_labels
    return values.dtype.is_numeric() and not (index.has_category(name) or labels.get(name))


def _steps(
    record: Manifest, name: str, values: pl.Series, levels: pl.Series, n_steps: int
) -> tuple[Axis, Ints]:
    """Steps with equally many of the sorted levels, and the step of each value."""
    edges = np.arange(n_steps + 1) * len(levels) // n_steps
    firsts, lasts = levels, levels
    if n_steps < len(levels):
        firsts, lasts = levels.gather(edges[:-1]), levels.gather(edges[1:] - 1)
    ends = [*firsts, *lasts]
    texts = [level(record, name, end) for end in ends]
    if levels.dtype.is_float() and not has_names(record, name):
        for digits in range(4 if n_steps < len(levels) else 6, 18):
            texts = [clipped("None" if e is None else number(e, digits)) for e in ends]
            if len(set(texts)) == len(set(ends)):
                break
    axis = Axis(title(record, name), texts[:n_steps], texts[n_steps:], n_steps < len(levels))
    if values.dtype.is_numeric() and not values.has_nulls():
        # With so few edges, comparing with each is quicker than a search.
        numbers, step = values.to_numpy(), np.zeros(len(values), np.uint8)
        for edge in firsts.to_numpy()[1:]:
            step += numbers >= edge
        return axis, step
    return axis, firsts.search_sorted(values, side="right").to_numpy().astype(np.int32) - 1


def label_map(fit: FitView) -> Chart:
    """Draw the targets' labels as a map of tiles."""
    if (tiles := _tile(fit)) is None:
        if fit.row["n_targets"] > fit.row["n_unscorable"]:
            return blank(_TITLE, "The targets are too many to read, and the sample has none here.")
        return blank(_TITLE, "This fit has no target that could be scored.")
    counts, tau = tiles.counts, fit.row["tau"]
    n_rows, n_columns, _ = counts.shape
    totals = np.maximum(counts.sum(axis=2, keepdims=True), 1)
    # One target in a thousand must still show, or the tile would pass for unanimous.
    shares = np.where(counts > 0, np.maximum(counts / totals, _LEAST_SHARE), 0)
    heights = _TILE_HEIGHT * shares / np.maximum(shares.sum(axis=2, keepdims=True), 1)
    tops = np.cumsum(heights, axis=2) - heights - _TILE_HEIGHT / 2
    has_symbols = (counts == totals) & (n_rows * n_columns <= _MOST_SYMBOLS)
    row_texts = [equations(row) for row in tiles.rows]
    column_texts = [equations({tiles.across.name: tiles.across.text(k)}) for k in range(n_columns)]

    data = []
    for verdict, look in LOOKS.items():
        at = rows, columns = np.nonzero(counts[..., verdict])
        if not len(rows):
            continue
        name, part = verdict.text(tau), (*at, verdict.value)
        symbols = np.where(tiles.is_opposed[at], f"{look.symbol}*", look.symbol)
        facts = zip(rows, columns, counts[part].tolist(), totals[..., 0][at].tolist(), strict=True)
        lines = (
            filter(None, [column_texts[c], row_texts[r], f"{name}: {n:,} of {count(of, 'target')}"])
            for r, c, n, of in facts
        )
        data.append(
            bars(
                verdict,
                name,
                x=columns.tolist(),
                base=(rows + tops[part]).round(3).tolist(),
                y=heights[part].round(3).tolist(),
                width=0.94,
                text=np.where(has_symbols[part], symbols, "").tolist(),
                **hover(lines),
            )
        )

    names, key = row_names(tiles.rows)
    ticks = list(range(0, n_columns, math.ceil(n_columns / _MOST_TICKS)))
    xaxis = titled(tiles.across.name) | {
        # A range is marked where it starts.
        "tickvals": [tick - 0.47 * tiles.across.has_ranges for tick in ticks],
        "ticktext": [literal(clipped(tiles.across.firsts[tick], 24)) for tick in ticks],
        "ticks": "outside" if tiles.across.has_ranges else "",
        "range": [-0.5, n_columns - 0.5],
        "showgrid": False,
    }
    height = n_rows * min(max(360 // n_rows, 22), 56)
    layout = frame(height, xaxis, row_axis(names), barmode="overlay")
    width = width_beside(names, max(n_columns * 7, 130))
    return Chart(_TITLE, data, layout, [*_limits(fit, tiles), *key], width)


def _limits(fit: FitView, tiles: Tiles) -> Iterator[str]:
    n_read = len(fit.targets.verdicts)
    if hidden := n_read - len(fit.shown_targets.verdicts):
        yield f"Left out: {count(hidden, 'target')} with fewer than {fit.folder.floor} survey rows."
    if tiles.is_opposed.any():
        yield f"A star marks a label that is across {fit.threshold} from its own cell's share."
    if is_sample := n_read < fit.row["n_targets"]:
        yield (
            f"This is a sample: {n_read:,} of {fit.row['n_targets']:,} targets, in evenly "
            "spaced stretches of their table. It is not random, so the axes may skip whole "
            "ranges, and a tile's other targets may have other labels."
        )
    if ranged := [axis.name for axis in (tiles.across, *tiles.down) if axis.has_ranges]:
        yield f"Each tile covers a range of {clipped(in_words(ranged))}; their widths may differ."
    if tiles.pooled:
        yield f"Each tile pools all values of {clipped(in_words(tiles.pooled))}."
    if ((tiles.counts > 0).sum(axis=2) > 1).any():
        yield (
            "A split tile holds targets with different labels. Its bands follow their numbers, "
            "not their population, and a thin band is widened to be seen."
        )
    if not tiles.counts.any(axis=2).all():
        yield f"A blank tile has no target{' to show' * bool(hidden or is_sample)}."
    if unscorable := fit.row["n_unscorable"]:
        yield f"Not shown: {count(unscorable, 'target')} that could not be scored."
    if tiles.counts[..., Verdict.REJECTED].any():
        yield f"The model is rejected, so no {'other ' * fit.has_labels}target has a label."
