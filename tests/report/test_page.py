import dataclasses
import re
import subprocess
import sys

import polars as pl
import pytest

from bigms.report import page
from bigms.report.page import notebook_html, render
from bigms.report.reading import FolderView
from bigms.report.wording import percent
from bigms.results.saved import Saved
from bigms.runtime.errors import BigmsError
from tests.helpers import DESIGN, synthetic
from tests.report.surveys import saved_run, stepped, zigzag


def shown_fits(html):
    return [int(position) for position in re.findall(r'<article data-fit="(\d+)"', html)]


def test_another_process_draws_the_same_page_without_importing_plotly(work):
    saved = saved_run(work, stepped(), index="x + g", tau=[0.3, 0.5])
    code = (
        "import sys; from bigms.results.saved import Saved; from bigms.report.page import render\n"
        "sys.stdout.buffer.write(render(Saved.open(sys.argv[1])).encode())\n"
        "assert 'plotly' not in sys.modules"
    )
    done = subprocess.run([sys.executable, "-c", code, work.out], capture_output=True, check=True)
    is_same = done.stdout.decode() == render(saved)
    assert is_same
    assert b"Plotly, Inc." in done.stdout


def test_many_fits_are_cut_short_and_the_page_says_so(work, monkeypatch):
    taus = [0.2 + i / 100 for i in range(30)]
    saved = saved_run(work, stepped(), by=["g"], tau=taus, region=["sample", "guarded"])
    html = (work.out / "report.html").read_text("utf-8")
    assert shown_fits(html)[0] == 2
    assert 3 in shown_fits(html)
    assert len(shown_fits(html)) == 40
    assert "the other 80 in brief" in html
    assert "These are 80 of the 120 fits" in html
    monkeypatch.setattr(page, "_MOST_BYTES", 1)
    assert shown_fits(render(saved)) == [2]


def test_a_laxer_fit_does_not_hide_a_rejection(work):
    html = notebook_html(saved_run(work, zigzag(), region=["finite", "guarded"], alpha=1e-5))
    assert "rejected in 1." in html
    assert "there is no answer" in html


def test_the_notebook_fragment_has_value_labels_and_no_script(work):
    saved = saved_run(work, stepped(1, 2).rename({"g": "mean"}), index="x + C(mean)")
    columns = saved.manifest.columns.model_copy(
        update={"value_labels": {"mean": {"2": "<b>"}}, "titles": {"x": "Age", "y": "Ill"}}
    )
    record = saved.manifest.model_copy(update={"columns": columns})
    saved = dataclasses.replace(saved, manifest=record, is_published=False)
    html = notebook_html(saved)
    assert "above 50% for <strong>40.0%</strong> of the population" in html
    assert "<td>mean: &lt;b&gt;</td>" in html
    assert "chance of “Ill”" in html
    assert "Age at least 4" in html
    assert "<script" not in html
    assert len(html) < 10_000
    assert "and mean = &lt;b&gt;" in html


def test_drawn_labels_are_not_called_above_or_below(work):
    html = notebook_html(saved_run(work, stepped(), index="x + g", rule="randomize"))
    assert "draws a label at random" in html
    assert "Labelled 1</td>" in html
    assert "Above 50%</td>" not in html


def test_a_replaced_folder_is_refused(work):
    saved = saved_run(work, stepped())
    work.run(stepped(), tau=0.3)
    with pytest.raises(BigmsError, match="replaced"):
        render(saved)


def test_a_share_is_never_rounded_to_none_or_all():
    assert list(map(percent, [0, 1e-6, 0.99999, 1])) == ["0.0%", "<0.1%", ">99.9%", "100.0%"]


def test_sharp_is_preferred_to_sample_and_its_widths_are_explained(work):
    html = render(saved_run(work, stepped(), region=["sample", "sharp"]))
    assert shown_fits(html) == [1, 0]
    assert html.count("not a confidence interval") == 1


def test_each_of_many_groups_gets_its_own_model_when_solved_in_turn(work):
    rows = synthetic().with_columns(place=pl.row_index() % 25)
    work.run(rows, **DESIGN | {"by": "place"})
    folder = FolderView(Saved.open(str(work.out)))
    for place in range(25):
        fitted, fit = folder.solved(folder.fit(place))
        assert fitted.groups[fit.group].key == {"place": place}
