"""What the charts share: their frame, their fills, and the escaping of text."""

import textwrap
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from bigms.report.wording import LOOKS, Verdict, clipped, equations

Spec = dict[str, Any]
INK, GRID, GREY = "#1c2430", "#e3e6ea", "#737b86"
AXIS = {"automargin": True, "zeroline": False, "gridcolor": GRID}
_LONGEST_TICK, _LONGEST_FULL_NAME, _CHARACTER_WIDTH = 56, 48, 6.5
_LINE_HEIGHT, _LINE_LENGTH = 17, 90
# Plotly reads tags and entities in any text, %{...} in some, and $...$ wherever MathJax is loaded.
_ENTITIES = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;", "{": "&#123;", "$": "&#36;"})


class Chart(NamedTuple):
    """A Plotly chart's data and layout, with its title and limits."""

    title: str
    data: list[Spec]
    layout: Spec
    limits: list[str]
    """What the chart leaves out or merges. These must be shown wherever it is."""
    least_width: int = 0
    """In pixels. On a narrower screen, it scrolls."""


def literal(text: str) -> str:
    """Escape text, so that Plotly shows it as it is."""
    return text.translate(_ENTITIES)


def hover(texts: Iterable[Iterable[str]]) -> Spec:
    """Build hover text from each point's lines, with no template that could alter them."""
    return {"hoverinfo": "text", "hovertext": ["<br>".join(map(literal, t)) for t in texts]}


def frame(height: int, xaxis: Spec, yaxis: Spec, **more: Any) -> Spec:
    """Build a chart's layout. `height` is that of the plot, without legend and axes."""
    return {
        "height": height + 110,
        "margin": {"l": 10, "r": 24, "t": 40, "b": 50},
        "font": {"family": "system-ui, sans-serif", "size": 12, "color": INK},
        "paper_bgcolor": "white",
        "plot_bgcolor": "white",
        "hovermode": "closest",
        "hoverlabel": {"bgcolor": "white", "font": {"color": INK}, "align": "left"},
        "showlegend": True,
        # Hiding a trace would make a mixed tile look pure.
        "legend": {
            "orientation": "h",
            "traceorder": "normal",
            "x": 0,
            "y": 1,
            "yanchor": "bottom",
            "itemclick": False,
            "itemdoubleclick": False,
        },
        "xaxis": AXIS | xaxis,
        "yaxis": AXIS | yaxis,
        **more,
    }


def titled(text: str) -> Spec:
    """Give an axis a title."""
    return {"title": {"text": literal(clipped(text, 90)), "standoff": 8}}


def row_axis(names: Sequence[str]) -> Spec:
    """Build an axis of named rows. They are numbered, so that equal names stay apart."""
    return {
        "tickvals": list(range(len(names))),
        "ticktext": [literal(clipped(name, _LONGEST_TICK)) for name in names],
        "range": [len(names) - 0.5, -0.5],
        "ticklabelstandoff": 6,
        "showgrid": False,
    }


def row_names(rows: Sequence[dict[str, str]]) -> tuple[list[str], list[str]]:
    """Name rows of covariates, with a key if the names are too long to include the covariates."""
    full = [equations(row) for row in rows]
    if max(map(len, full)) <= _LONGEST_FULL_NAME or len(rows[0]) == 1:
        return full, []
    key = clipped(" · ".join(rows[0]))
    return [" · ".join(row.values()) for row in rows], [f"Each row is named by {key}."]


def width_beside(names: Sequence[str], plot_width: int) -> int:
    """Estimate a chart's width in pixels, with these names beside its plot."""
    return int(min(max(map(len, names)), _LONGEST_TICK) * _CHARACTER_WIDTH) + plot_width + 30


def bars(verdict: Verdict, name: str, **more: Any) -> Spec:
    """Build a series of bars in a verdict's colour and pattern."""
    look = LOOKS[verdict]
    pattern = {"shape": look.pattern, "bgcolor": look.fill, "fgcolor": "#b4b9c0", "solidity": 0.15}
    return {
        "type": "bar",
        "name": f"{look.symbol} {name}" if look.symbol in "▲▼?×" else name,
        "marker": {"color": look.fill, "line": {"width": 0}, "pattern": pattern},
        "textposition": "inside",
        "insidetextanchor": "middle",
        "textangle": 0,
        "textfont": {"color": look.ink},
        **more,
    }


def markers(name: str, marker: Spec, **more: Any) -> Spec:
    """Build a series of points."""
    return {"type": "scatter", "mode": "markers", "name": name, "marker": marker, **more}


def segments(
    rows: Iterable[float], lows: Iterable[float], highs: Iterable[float], line: Spec, along: str
) -> Spec:
    """Build separate lines from low to high, along "x" or "y"."""
    return {
        "type": "scatter",
        "mode": "lines",
        along: [end for pair in zip(lows, highs, strict=True) for end in (*pair, None)],
        "y" if along == "x" else "x": [at for row in rows for at in (row, row, None)],
        "line": line,
        "hoverinfo": "skip",
        "showlegend": False,
    }


def rule_at(value: float, along: str, **more: Any) -> Spec:
    """Build a line across the whole plot."""
    other = "y" if along == "x" else "x"
    ends = {f"{along}0": value, f"{along}1": value, f"{other}0": 0, f"{other}1": 1}
    line = {"color": INK, "width": 1, "dash": "dash"}
    return {"type": "line", f"{other}ref": "paper", "line": line, **ends, **more}


def caption(chart: Chart, notes: Iterable[str]) -> Spec:
    """Give a chart's layout a title with these notes and its limits, so that it stands alone."""
    wrapped = (
        line for note in (*notes, *chart.limits) for line in textwrap.wrap(note, _LINE_LENGTH)
    )
    lines = [*map(literal, wrapped)]
    layout, room = chart.layout, _LINE_HEIGHT * (len(lines) + 3)
    subtitle = {"text": "<br>".join(lines), "font": {"size": 13, "color": INK}}
    title: Spec = {"text": chart.title, "font": {"size": 15, "weight": 700}, "subtitle": subtitle}
    title |= {"x": 0.01, "y": 1, "yanchor": "top", "pad": {"t": 10}}
    margin = layout["margin"] | {"t": layout["margin"]["t"] + room}
    return {"title": title, "height": layout["height"] + room, "margin": margin}


def blank(title: str, why: str) -> Chart:
    """Make an empty chart that says why it is empty."""
    return Chart(title, [], frame(0, {"visible": False}, {"visible": False}), [why])
