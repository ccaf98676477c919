"""Spares the tests that never look at report.html the time to draw it."""

from bigms.pipeline import conclude, run
from bigms.report import markup, page

_RENDER, _PACKED_PLOTLY = page.render, markup.packed_plotly


def draw_reports(is_drawn, has_plotly=False):
    """Choose what the runs of this process write: a blank page, a page, or one with its library."""
    conclude.render = _RENDER if is_drawn else lambda *_, **__: "<!doctype html>"
    page.packed_plotly = run.packed_plotly = _PACKED_PLOTLY if has_plotly else str
