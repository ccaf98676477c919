"""Builds HTML. Every string that is not already `Html` is escaped here, and only here."""

import html
from collections.abc import Iterable, Sequence
from typing import TypeAlias


class Html(str):
    """Markup that is safe as it stands. Any string operation on it gives plain text again."""


Content: TypeAlias = "str | Iterable[Content] | None"


def join(*parts: Content) -> Html:
    return Html("".join(map(_markup, parts)))


def _markup(part: Content) -> str:
    if isinstance(part, str):
        return part if isinstance(part, Html) else html.escape(part)
    return join(*part or ())


def tag(name: str, /, *content: Content, **attributes: str | bool) -> Html:
    """`class_` is written as class, and `data_fit` as data-fit. False leaves an attribute out."""
    written = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{"" if value is True else html.escape(value)}"'
        for key, value in attributes.items()
        if value is not False
    )
    return Html(f"<{name}{written}>{join(*content)}</{name}>")


def table(header: Sequence[str], rows: Iterable[Sequence[Content]], texts: int = 1) -> Html:
    """The first `texts` columns are words, and the others numbers."""

    def line(name: str, cells: Sequence[Content]) -> Html:
        aligned = (tag(name, c, class_=i >= texts and "number") for i, c in enumerate(cells))
        return tag("tr", aligned)

    head = tag("thead", line("th", header)) if header else None
    body = tag("tbody", (line("td", row) for row in rows))
    return tag("div", tag("table", head, body), class_="scrolls")


def folded(summary: str, *content: Content) -> Html:
    return tag("details", tag("summary", summary), *content)
