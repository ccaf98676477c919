"""The labels over the covariates. A tile with several verdicts is split among them."""

import math
from collections.abc import Iterator

import numpy as np

from bigms.report.charts.parts import (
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
from bigms.report.reading import Fit
from bigms.report.tiles import Tiles
from bigms.report.verdicts import LOOKS, Verdict
from bigms.report.wording import clipped, in_words
from bigms.text import count

_TITLE = "Map of labels"
_TILE_HEIGHT, _LEAST_SHARE, _MOST_TICKS, _MOST_SYMBOLS = 0.86, 0.15, 14, 700


def label_map(fit: Fit, tiles: Tiles | None) -> Chart:
    if tiles is None:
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
    row_texts = [tiles.row_text(row) for row in range(n_rows)]
    column_texts = [tiles.column_text(column) for column in range(n_columns)]

    data = []
    for verdict, look in LOOKS.items():
        at = rows, columns = np.nonzero(counts[..., verdict])
        if not len(rows):
            continue
        name, own = verdict.text(tau), (*at, verdict.value)
        facts = zip(rows, columns, counts[own].tolist(), totals[..., 0][at].tolist(), strict=True)
        lines = (
            filter(None, [column_texts[c], row_texts[r], f"{name}: {n:,} of {count(of, 'target')}"])
            for r, c, n, of in facts
        )
        data.append(
            bars(
                verdict,
                name,
                x=columns.tolist(),
                base=(rows + tops[own]).round(3).tolist(),
                y=heights[own].round(3).tolist(),
                width=0.94,
                text=np.where(has_symbols[own], look.symbol, "").tolist(),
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


def _limits(fit: Fit, tiles: Tiles) -> Iterator[str]:
    if tiles.is_sample:
        yield (
            f"This is a sample: {tiles.n_read:,} of {fit.row['n_targets']:,} targets, in evenly "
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
        yield f"A blank tile has no target{' in the sample' * tiles.is_sample}."
    if unscorable := fit.row["n_unscorable"]:
        yield f"Not shown: {count(unscorable, 'target')} that could not be scored."
    if tiles.counts[..., Verdict.REJECTED].any():
        yield "The model is rejected, so no target has a label."
