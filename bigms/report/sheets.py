"""Builds the plain pages that stand beside the report. They have no script, and print as seen."""

from collections.abc import Sequence
from typing import NamedTuple

from bigms.report.markup import Content, Html, asset, tag
from bigms.runtime.arrays import Floats

_SIDE = 320


def sheet(title: str, *content: Content) -> str:
    """Make a whole page."""
    head = tag(
        "head",
        Html('<meta charset="utf-8"><meta name="viewport" content="width=device-width">'),
        tag("title", title),
        tag("style", asset("page.css")),
    )
    body = tag("body", tag("main", tag("h1", title), *content))
    return "<!doctype html>" + tag("html", head, body, lang="en")


class Line(NamedTuple):
    """Some points of a chart, as dots or joined."""

    name: str
    ink: str
    x: Floats
    y: Floats
    is_joined: bool = False


def shape(name: str, *content: str, **values: float | str) -> Html:
    """Build an SVG element, with its numbers rounded to one decimal."""
    written = {key: v if isinstance(v, str) else f"{v:.1f}" for key, v in values.items()}
    return tag(name, *content, **written)


def share_chart(lines: Sequence[Line], x_title: str, y_title: str) -> Html:
    """Draw shares against shares, both from 0 to 100%, with a legend."""
    left, right, top, bottom, middle = 60, 60 + _SIDE, 10, 10 + _SIDE, {"text_anchor": "middle"}
    parts = [shape("text", x_title, x=(left + right) / 2, y=bottom + 38, **middle)]
    parts.append(
        shape("text", y_title, x=-(top + bottom) / 2, y=14, transform="rotate(-90)", **middle)
    )
    for share in (0, 0.25, 0.5, 0.75, 1):
        x, y = left + _SIDE * share, bottom - _SIDE * share
        parts.append(shape("path", d=f"M{x} {top}V{bottom}M{left} {y}H{right}", stroke="#e3e6ea"))
        parts.append(shape("text", f"{share:.0%}", x=x, y=bottom + 18, **middle))
        parts.append(shape("text", f"{share:.0%}", x=left - 6, y=y + 4, text_anchor="end"))
    for number, line in enumerate(lines):
        points = list(zip(left + _SIDE * line.x, bottom - _SIDE * line.y, strict=True))
        row = top + 10 + 22 * number
        if line.is_joined:
            path = "M" + "L".join(f"{x:.1f} {y:.1f}" for x, y in points) + f"M{right + 14} {row}h16"
            parts.append(shape("path", d=path, fill="none", stroke=line.ink, stroke_width=2))
        else:
            dots = [*points, (right + 22, row)]
            parts += [
                shape("circle", cx=x, cy=y, r=4.5, fill=line.ink, stroke="white") for x, y in dots
            ]
        parts.append(shape("text", line.name, x=right + 36, y=row + 4))
    size, label = f"0 0 {right + 240} {bottom + 46}", f"{y_title} against {x_title.lower()}"
    style = f"max-width: {right + 240}px; font-size: 13px"
    return tag(
        "svg", parts, viewBox=size, style=style, role="img", aria_label=label, class_="figure"
    )
