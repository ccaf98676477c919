"""Draws rates with their intervals, sorted, as SVG that a paper can take as it is."""

import math
from collections.abc import Sequence

import polars as pl

from bigms.report.charts import GRID, INK
from bigms.report.markup import Html, tag
from bigms.report.sheets import shape
from bigms.report.wording import LOOKS, Verdict, clipped, setting_percent

_PLOT_WIDTH, _CHARACTER_WIDTH, _TOP = 440, 7, 30
# Past this many rows, their names are left to the table.
_MOST_NAMED, _ROW_HEIGHT = 80, 18
_BELOW = "#1f6fb2"


def interval_chart(
    names: Sequence[str], rates: pl.DataFrame, tau: float | None, axis: str, hollow: str
) -> Html:
    """Draw each rate with its interval.

    `names` starts with their heading. `rates` has estimate, lower, upper and is_firm.
    """
    rates = rates.with_columns(name=pl.Series([clipped(name, 60) for name in names[1:]]))
    rates = rates.drop_nulls().sort("estimate", descending=True, maintain_order=True)
    is_named = len(rates) <= _MOST_NAMED
    step = _ROW_HEIGHT if is_named else 600 / len(rates)
    heading = clipped(names[0], 60) + ("" if is_named else f" ({len(rates):,})")
    left = 16 + _CHARACTER_WIDTH * max(map(len, [heading, *(rates["name"] if is_named else ())]))
    bottom = _TOP + step * len(rates) + 6
    reach = max([*rates["upper"], tau or 0, 1e-6])
    unit = 10 ** math.floor(math.log10(reach / 5))
    gap = next(unit * k for k in (1, 2, 5, 10) if reach <= 7 * unit * k)
    ticks = [gap * k for k in range(math.ceil(reach / gap - 1e-9) + 1)]

    def x(share: float) -> float:
        return float(left + _PLOT_WIDTH * share / ticks[-1])

    def text(words: str, at: float, y: float, anchor: str = "middle", **more: str) -> Html:
        return shape("text", words, x=at, y=y, text_anchor=anchor, **more)

    parts = [text(heading, left - 8, _TOP - 8, "end", font_weight="bold")]
    for tick in ticks:
        parts.append(shape("line", x1=x(tick), x2=x(tick), y1=_TOP, y2=bottom, stroke=GRID))
        parts.append(text(setting_percent(tick), x(tick), bottom + 16))
    for number, (estimate, lower, upper, is_firm, name) in enumerate(rates.iter_rows()):
        y, ink = _TOP + step * (number + 0.5), INK
        if tau is not None:
            ink = LOOKS[Verdict.ABOVE].fill if lower > tau else _BELOW if upper < tau else INK
        line = {"stroke": ink, "stroke_width": "1.5" if is_named else "0.4"}
        dot = {"r": "3.5" if is_named else "1.2", "fill": ink if is_firm else "white"}
        parts.append(shape("line", x1=x(lower), x2=x(upper), y1=y, y2=y, **line))
        parts.append(shape("circle", tag("title", name), cx=x(estimate), cy=y, **dot, **line))
        parts += [text(name, left - 8, y + 4, "end")] * is_named
    if tau is not None:
        dashes = {"stroke": INK, "stroke_dasharray": "4 3"}
        parts.append(shape("line", x1=x(tau), x2=x(tau), y1=_TOP - 4, y2=bottom, **dashes))
        parts.append(text(f"τ = {setting_percent(tau)}", x(tau), _TOP - 8, "start"))
    notes = [clipped(axis, 80), *[hollow] * (not rates["is_firm"].all())]
    middle = left + _PLOT_WIDTH / 2
    parts += [text(note, middle, bottom + 36 + 16 * k) for k, note in enumerate(notes)]
    width, height = left + _PLOT_WIDTH + 64, round(bottom + 32 + 16 * len(notes))
    return shape(
        "svg",
        tag("title", axis),
        shape("rect", width="100%", height="100%", fill="white"),
        *parts,
        xmlns="http://www.w3.org/2000/svg",
        viewBox=f"0 0 {width} {height}",
        width=width,
        height=height,
        font_family="Helvetica, Arial, sans-serif",
        font_size="12",
        fill=INK,
    )
