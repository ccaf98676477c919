"""Small surveys whose answers can be worked out by eye."""

import re
from pathlib import Path

from bigms.report.markup import pack_json
from bigms.results.saved import Saved
from tests.helpers import from_counts

LOW, EVEN, HIGH = (10, 90), (50, 50), (90, 10)


def stepped(a="a", b="b"):
    """Of ten equal cells, four are above one half, five are below, and (3, a) is open."""
    sides = {a: [LOW, LOW, EVEN, HIGH, HIGH], b: [LOW, LOW, LOW, HIGH, HIGH]}
    cells = [(x, g, *side) for g, of_group in sides.items() for x, side in enumerate(of_group, 1)]
    return from_counts("x g", *cells)


def zigzag():
    """No rising index fits x = 2 above and x = 3 below, and the first is the weaker."""
    return from_counts("x", (1, *LOW), (2, 75, 25), (3, *LOW), (4, *HIGH))


def settle(page):
    """Wait until the page has drawn all that it has been asked to."""
    page.evaluate("opened.then(() => drawing)")


def page_of(saved, charts=True):
    """Without charts, a browser is spared two seconds of loading plotly.js and drawing."""
    page = (Path(saved.folder) / "report.html").read_text("utf-8")
    if charts:
        return page
    page = re.sub('(id="plotly">)[^<]*', lambda found: found[1] + pack_json(0), page)
    return page.replace('class="chart"', "")


def saved_run(work, source, **keys):
    work.run(source, **keys)
    return Saved.open(str(work.out))
