"""Builds HTML, and packs plotly.js into it. Text is escaped here, and only here."""

import base64
import gzip
import html
import importlib.util
import json
import threading
from collections.abc import Iterable, Sequence
from functools import cache
from importlib import resources
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from bigms.runtime.arrays import Floats
from bigms.runtime.errors import BigmsError

Content: TypeAlias = "str | Iterable[Content] | None"
_packing = threading.Lock()


class Html(str):
    """Markup that is safe as it stands. Any string operation on it gives plain text again."""


def join(*parts: Content) -> Html:
    """Join content into markup, escaping any plain text."""
    return Html("".join(map(_markup, parts)))


def _markup(part: Content) -> str:
    if isinstance(part, str):
        return part if isinstance(part, Html) else html.escape(part)
    return join(*part or ())


def tag(name: str, /, *content: Content, **attributes: str | bool) -> Html:
    """Build an element.

    `class_` is written as class, and `data_fit` as data-fit. False leaves an attribute out.
    """
    written = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{"" if value is True else _markup(value)}"'
        for key, value in attributes.items()
        if value is not False
    )
    return Html("".join([f"<{name}{written}>", *map(_markup, content), f"</{name}>"]))


def table(header: Sequence[str], rows: Iterable[Sequence[Content]], texts: int = 1) -> Html:
    """Build a table whose first `texts` columns are words, and the others numbers.

    No header may be empty: a browser drops an empty first one from a copy, which shifts the rest.
    """

    def line(name: str, cells: Sequence[Content]) -> Html:
        aligned = (tag(name, c, class_=i >= texts and "number") for i, c in enumerate(cells))
        return tag("tr", aligned)

    head = tag("thead", line("th", header))
    body = tag("tbody", (line("td", row) for row in rows))
    return tag("div", tag("table", head, body), class_="scrolls")


def folded(summary: str, *content: Content) -> Html:
    """Put content behind a summary that the reader can open."""
    return tag("details", tag("summary", summary), *content)


def json_numbers(values: Floats) -> list[Any]:
    """List numbers for JSON, which has only null for those that are not finite."""
    return list(np.where(np.isfinite(values), values.astype(object), np.array(None)).tolist())


def asset(name: str) -> Html:
    """Read one of the package's scripts or style sheets."""
    return Html(resources.files(__package__).joinpath(name).read_text("utf-8"))


def pack_json(content: Any) -> Html:
    """Pack what a script reads with `JSON.parse(await unpack(text))`."""
    return Html(_pack(json.dumps(content, separators=(",", ":"), allow_nan=False).encode()))


def _pack(content: bytes) -> str:
    """What `unpack` in page.js reverses. The text has no character that HTML treats specially."""
    return base64.b64encode(gzip.compress(content, compresslevel=1, mtime=0)).decode()


def packed_plotly() -> str:
    """Return plotly.js, packed for a page."""
    with _packing:
        return _packed_plotly()


@cache
def _packed_plotly() -> str:
    return _pack(_plotly_path().read_bytes())


def plotly_licence() -> str:
    """Return the comment at the top of plotly.js, which packing makes unreadable."""
    with _plotly_path().open("rb") as file:
        header, end, _ = file.read(1024).partition(b"*/")
    return (header + end).decode() if end else ""


def _plotly_path() -> Path:
    spec = importlib.util.find_spec("plotly")
    if spec is None or spec.origin is None:
        raise BigmsError("The report needs the plotly package.", "Install it.")
    return Path(spec.origin).parent / "package_data" / "plotly.min.js"
