"""The report as its reader sees it."""

import csv
import shutil
import subprocess

import numpy as np
import polars as pl
import pytest

from bigms.report import page as page_module
from tests.helpers import from_counts
from tests.report.surveys import EVEN, HIGH, LOW, saved_run, settle, stepped, zigzag
from tests.report.test_sharing import unpacked

pytestmark = pytest.mark.slow


def drawn(page):
    """The visible charts that have marks in them."""
    charts = page.locator(".chart:visible").filter(has=page.locator(".point"))
    return charts.evaluate_all("charts => charts.map(chart => chart.dataset.kind)")


def texts(page, kind, selector):
    return page.locator(f"[data-kind={kind}]:visible {selector}").all_text_contents()


def rows(page, within):
    lines = page.locator(f"{within} tr:visible").all_inner_texts()
    return [line.split("\t") for line in lines]


def control(page, label):
    return page.locator(f"article:not([hidden]) .targets [aria-label='{label}']")


def saved_file(page, button):
    with page.expect_download() as coming:
        button.click()
    return coming.value.suggested_filename, coming.value.path().read_bytes()


def saved_rows(page, within):
    name, content = saved_file(page, page.locator(f"{within}:visible >> text=Save as CSV").first)
    return name, list(csv.reader(content.decode("utf-8-sig").splitlines()))


def test_the_answer_and_every_chart_are_shown_saved_and_printed(work, show):
    keys = {"tau": [0.5, 0.3], "region": ["sample", "guarded"], "logit": True}
    page = show(saved_run(work, stepped(), index="x + g", **keys), width=1280)
    assert drawn(page) == ["labels", "cells", "coefficients", "scenarios"]
    assert page.inner_text(".headline:visible") == (
        "The chance is above 50% for 40.0% of the population, and below it for 50.0%. "
        "For the other 10.0%, the data leave it open."
    )
    assert sorted(texts(page, "labels", ".bartext")) == sorted("▲▲▲▲?▼▼▼▼▼")
    assert "Logit, with its 95% interval" in texts(page, "coefficients", ".legendtext")
    assert not page.locator(".cropped:visible").count()
    sizes = "texts => texts.map(text => text.getBoundingClientRect().height).filter(Boolean)"
    assert min(page.locator("#comparison .bartext").evaluate_all(sizes)) >= 12

    name, svg = saved_file(page, page.locator("text=Save as SVG").first)
    assert name.startswith("y-labels-τ-50")
    assert "τ = 50%, α = 0.05" in svg.decode()
    # No line of the title prints over the next.
    tops = """svg => {
      const box = document.body.appendChild(element("div", { innerHTML: svg }));
      const lines = [...box.querySelectorAll(".gtitle, .gtitle-subtitle .line")];
      const top = (node) => node.getBoundingClientRect().top;
      const tops = lines.map((line) => top(line) - top(box));
      return box.remove(), tops;
    }"""
    assert np.diff([-12, *page.evaluate(tops, svg.decode())]).clip(max=12).tolist() == [12] * 3
    assert saved_file(page, page.locator("text=Save as PNG").first)[1].startswith(b"\x89PNG")

    page.select_option("#scenario", "2")
    settle(page)
    assert "nothing for sampling error" in page.inner_text(".promise:visible")
    assert sorted(texts(page, "labels", ".bartext")) == sorted("▲▲▲▲▲▼▼▼▼▼")
    bar = page.locator("#comparison .point").first
    bar.scroll_into_view_if_needed()
    box = bar.bounding_box()
    page.mouse.move(box["x"] + 20, box["y"] + 8)
    page.wait_for_selector("#comparison .hovertext")
    page.mouse.click(box["x"] + 20, box["y"] + 8)
    page.wait_for_url("**#scenario=0", timeout=5000)
    settle(page)

    if shutil.which("pdftotext"):
        page.pdf(path=(path := work.folder / "page.pdf"), format="A4")
        text = subprocess.run(
            ["pdftotext", "-layout", path, "-"], capture_output=True
        ).stdout.decode()
        assert "Best guess" not in text.partition("What the words mean")[0]
        assert "Finding" in text
        assert "not yet drawn" not in text
        assert [*"12345"] in [line.split() for line in text.splitlines()]


def test_without_scripts_every_fit_can_be_read(work, show):
    page = show(saved_run(work, stepped(), by=["g"]), scripts=False, charts=False)
    first, second = page.locator(".headline:visible").all_inner_texts()
    assert "40.0% of the population with g = a, and below it for 40.0%" in first
    assert "40.0% of the population with g = b, and below it for 60.0%" in second


def test_a_rejected_fit_shows_its_conflict_and_a_relaxed_one_claims_no_confidence(work, show):
    page = show(saved_run(work, zigzag()), charts=False)
    assert "The data reject the model, so there is no answer" in page.inner_text(".answer")
    assert [row[:3] for row in rows(page, ".conflict tbody")] == [
        ["x = 3", "Clearly below 50%", "10.0%"],
        ["x = 2", "Clearly above 50%", "75.0%"],
    ]
    steps = page.locator(".answer .steps li").all_inner_texts()
    assert len(steps) == 3
    assert all("gives up" in step for step in steps)

    page = show(saved_run(work, zigzag(), on_conflict="max_score"), charts=False)
    assert "1 of the 4 cells found above or below 50% was set aside" in page.inner_text(".answer")
    assert "95%" not in page.inner_text(".answer")
    assert [row[:2] for row in rows(page, ".conflict tbody")] == [["x = 2", "Above 50%, set aside"]]


def test_hostile_names_stay_text(work, show):
    names = ["<script>alert(1)</script>", "</script><b>", "<a href=//x>y</a>", "%{x}&lt;", "=1+1"]
    column = "<i>g</i>"
    survey = pl.concat(stepped(name, "$z$") for name in names).rename({"g": column, "y": "<i>y"})
    survey = survey.with_columns(pl.lit("</option><img src=x>").alias("tau"))
    keys = {"index": f"x + `{column}`", "by": ["tau"], "alpha": [0.05, 0.1], "outcome": "<i>y"}
    page = show(saved_run(work, survey, **keys))
    ticks = texts(page, "labels", ".ytick text")
    assert sorted(ticks) == sorted(f"{column} = {name}" for name in [*names, "$z$"])
    assert "tau = </option><img src=x>" in page.inner_text(".headline:visible")
    assert set(page.locator(".controls:visible option").all_text_contents()) == {*names, "$z$"}
    assert (
        page.locator("main :is(script:not([data-form]), img:not(.on-paper), i, svg a)").count() == 0
    )
    assert b"<script" not in saved_file(page, page.locator("text=Save as SVG").first)[1]

    chart = page.locator("[data-kind=labels]:visible")
    chart.scroll_into_view_if_needed()
    tile = chart.locator(".point").first.bounding_box()
    page.mouse.move(tile["x"] + tile["width"] / 2, tile["y"] + tile["height"] * 1.5 + 8)
    assert f"{column} = %{{x}}&lt;" in chart.locator(".hovertext").text_content()


def test_many_cells_and_targets_stay_under_five_megabytes(work):
    x, g, h = np.indices((50, 10, 10)).reshape(3, -1)
    survey = pl.DataFrame({"x": x, "g": g, "h": h, "y": x + g - h > 24.5})
    keys = {"region": "sample", "grid": {"x": {"start": 0, "stop": 49.95, "step": 0.05}}}
    work.run(survey, index="x + C(g) + C(h)", min_cell_rows=0, **keys)
    page = (work.out / "report.html").read_text("utf-8")
    assert len(page) < 5e6
    assert "200 of 5,000 cells" in page
    assert "of the 100,000 targets, evenly spaced" in page
    assert '"name": "Cell\'s rows"' in unpacked(page)


def test_targets_are_filtered_sorted_copied_and_saved(work, show):
    survey = stepped("male", "=female").rename({"y": "score"})
    keys = {"outcome": "score >= 1", "tau": [0.5, 0.95], "grid": {"x": [1, 2, 3, 4, 5]}}
    page = show(saved_run(work, survey, index="x + g", **keys), charts=False)
    control(page, "g is").select_option(label="male")
    control(page, "Label is").select_option(label="Left open")
    assert rows(page, ".targets tbody") == [
        ["3", "male", "Left open", "–", "-1", "1", "50.0%", "100"]
    ]
    page.click(".targets >> text=Clear the filters")
    control(page, "Label is").select_option(label="Above 50%")
    name, lines = saved_rows(page, ".targets")
    assert name.startswith("score-at-least-1-some-targets")
    assert len(lines) - 1 == pl.read_parquet(work.out / "scenarios.parquet")["n_one"][0]
    assert lines[1][:3] == ["4", "'=female", "Above 50%"]
    assert "guarded" in lines[1][lines[0].index("Fit")]
    page.click(".targets >> text=Clear the filters")
    for _ in range(2):
        page.click(".targets th button:text('Upper bound')")
    uppers = pl.read_parquet(work.out / "targets.parquet").filter(scenario=0)["upper"]
    assert [float(row[5]) for row in rows(page, ".targets tbody")] == sorted(uppers, reverse=True)
    copy = "t => (getSelection().selectAllChildren(t), getSelection().toString())"
    text = page.locator(".targets:visible table").evaluate(copy)
    assert {line.count("\t") for line in text.strip().splitlines()} == {7}

    control(page, "x from").fill("4")
    page.select_option("#scenario", "1")
    settle(page)
    assert [row[0] for row in rows(page, ".targets tbody")] == ["4", "4", "5", "5"]
    lines = saved_rows(page, ".targets")[1]
    assert "-Inf" in lines[1]
    assert saved_rows(page, ".coefficients")[1][-1][1:] == ["-Inf", "Inf"]
    control(page, "x to").fill("3")
    assert "Try a person" in page.inner_text(".targets:visible [role=status]")


def test_groups_are_found_by_name_set_side_by_side_and_kept_in_the_address(work, show, monkeypatch):
    monkeypatch.setattr(page_module, "_MOST_WITH_GROUPS", 3)
    monkeypatch.setattr(page_module, "_SOME_GROUPS", 4)
    cells = [(x, t, *side) for t in ("York", "New York") for x, side in enumerate([LOW, HIGH])]
    survey = from_counts("x town", *cells, (0, "Bath", 5, 5), (1, "Bath", *EVEN))
    page = show(saved_run(work, survey, by=["town"], tau=[0.5, 0.45]), charts=False)
    assert "town = Bath (110 survey rows)" in page.inner_text(".answer h2:visible")
    page.fill("#group", "york")
    assert page.locator("#matches button").all_inner_texts() == ["York", "New York"]
    page.press("#group", "Enter")
    page.select_option("#versus", label="Bath")
    assert page.url.endswith("#scenario=0&group=York&versus=Bath")
    page.click("a[href='#words']")
    page.reload()
    settle(page)
    page.locator(".controls:visible [name=x]").first.select_option("0")
    assert [text[0] for text in page.locator(".verdict:visible").all_inner_texts()] == ["▼", "?"]
    left, right = (each.bounding_box() for each in page.locator(".targets:visible").all())
    assert left["y"] == right["y"]
    assert left["x"] + left["width"] < right["x"]
    assert "town = York" in page.locator(".targets:visible h2").first.inner_text()

    page.select_option("#versus", label="None")
    page.select_option("#scenario", "1")
    assert "only for its totals" in page.inner_text("article:visible")
    assert ["Above τ", "50.0%"] in rows(page, "article")
    page.click("#comparison tbody a")
    assert page.url.endswith("group=Bath")
    page.evaluate("location.hash = 'group=Leeds'")
    page.wait_for_selector("#unknown:visible", timeout=5000)
