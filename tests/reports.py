"""Spares the tests that never look at report.html the time to draw it."""

from bigms.pipeline import conclude, run
from bigms.report import markup, page

_RENDER, _PACKED_PLOTLY = page.render, markup.packed_plotly


def _blank(saved, **_):
    """Each job's differs, so that a test can tell an old folder's page from a new one's."""
    return f"<!doctype html><!-- {saved.manifest.job.model_dump_json()} -->"


def draw_reports(is_drawn, has_plotly=False):
    """Choose what the runs of this process write: a blank page, a page, or one with its library."""
    conclude.render = _RENDER if is_drawn else _blank
    page.packed_plotly = run.packed_plotly = _PACKED_PLOTLY if has_plotly else str
