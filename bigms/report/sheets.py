"""Builds the plain pages that stand beside the report. They have no script, and print as seen."""

from importlib.resources import files

from bigms.report.markup import Content, Html, tag


def sheet(title: str, *content: Content) -> str:
    """Make a whole page."""
    style = files("bigms.report").joinpath("page.css").read_text("utf-8")
    head = tag(
        "head",
        Html('<meta charset="utf-8"><meta name="viewport" content="width=device-width">'),
        tag("title", title),
        tag("style", Html(style)),
    )
    body = tag("body", tag("main", tag("h1", title), *content))
    return "<!doctype html>" + tag("html", head, body, lang="en")
