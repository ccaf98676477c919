"""By default, nothing in the page, drawn or packed, tells of fewer than ten respondents."""

import base64
import gzip
import json
import re

import numpy as np
import polars as pl
import pytest
from typer.testing import CliRunner

from bigms.cli import app
from bigms.report.page import notebook_html, render
from tests.helpers import from_counts
from tests.report.surveys import HIGH, LOW, saved_run, stepped


def unpacked(html):
    """The page's text with all that is packed in it, but for the scripts that every page has."""
    html = html.partition('<script type="text/plain" id="plotly">')[0]
    packs = re.findall(r"H4sI[\w+/=]+", html)
    texts = (gzip.decompress(base64.b64decode(each)).decode() for each in packs)
    texts = (json.dumps(json.loads(text), ensure_ascii=False) for text in texts)
    return re.sub(r"H4sI[\w+/=]+|\"triangle\": \"[^\"]*\"", "", "\n".join([html, *texts]))


def numbers_in(text):
    return np.array(re.findall(r"\d+(?:\.\d+)?", text), float)


def with_secrets(n=1500):
    """Each income is one person's. Three people are hermits, and four live in Tinytown."""
    random = np.random.default_rng(0)
    income = np.append(random.lognormal(10, 0.5, n - 1), 987_654).round() + 0.37
    job = ["hermit"] * 3 + random.choice(["clerk", "cook"], n - 3).tolist()
    town = np.where(np.arange(n) // 4 == 5, "Tinytown", "Bigtown")
    y = np.log(income) - 10 + random.logistic(0, 0.2, n) > 0
    return pl.DataFrame({"income": income, "job": job, "town": town, "y": y})


@pytest.mark.parametrize(
    "keys",
    [
        {"region": "sample", "on_conflict": "max_score", "where": "income < 9000 OR income > 5e4"},
        {"region": "guarded", "bins": {"income": {"quantiles": 5}}, "by": ["town"]},
        {"region": "guarded", "bins": {"income": {"quantiles": 5}}, "grid": {"income": [1e4, 4e4]}},
        {"region": "guarded", "grid": {"job": ["cook"]}},
        {"region": ["graded", "flexible"], "by": ["town"]},
    ],
    ids=["cells of one", "bins and groups", "bins and a grid", "an observed axis", "bands"],
)
def test_no_respondent_is_in_the_page(work, keys):
    survey = with_secrets()
    saved = saved_run(work, survey, index="income + job", **keys)
    text = unpacked((work.out / "report.html").read_text("utf-8")) + notebook_html(saved)
    assert "cook" in text
    assert "min_cell_rows = 0" in text
    assert "hermit" not in text
    # A target's bound is its distance from some cell's value, or from an edge.
    assert "Lower bound" not in text or "bins" not in keys
    assert "Tinytown" not in text
    # The knots of a flexible fit are quantiles, and are part of its rule.
    secrets = survey["income"].sort()
    secrets = (
        pl.concat([secrets.head(9), secrets.tail(9)]) if "flexible" in keys["region"] else secrets
    )
    assert not np.isin(numbers_in(text), secrets).any()
    assert not re.search(r"98765\d|9\.877e", re.sub(r"\.\d{7,}", "", text))
    whole = unpacked(render(saved, floor=0))
    assert "hermit" in whole or np.isin(numbers_in(whole), secrets).any()


def test_a_table_of_targets_is_counted_but_not_listed(work):
    targets = {"x": [1.0, 2.0, 4.0625] * 10, "g": ["a"] * 30, "name": ["Ms Secret"] * 30}
    saved_run(work, stepped(), index="x + g", targets=targets)
    text = unpacked((work.out / "report.html").read_text("utf-8"))
    assert "The 30 targets are rows of the job" in text
    assert "Secret" not in text
    assert "4.0625" not in text
    done = CliRunner().invoke(app, ["report", str(work.out), "--min-cell-rows", "0"])
    assert done.exit_code == 0
    assert "Ms Secret" in unpacked((work.out / "report.html").read_text("utf-8"))
    assert pl.read_parquet(work.out / "targets.parquet").height == 30


def test_a_small_cell_in_conflict_is_counted_but_not_named(work):
    survey = from_counts("x", (1.0, *LOW), (2.71828, 1, 0), (3.0, *LOW), (4.0, *HIGH))
    saved = saved_run(work, survey, region="sample")
    assert "2.71828" in "".join(saved.manifest.warnings)
    text = unpacked(render(saved))
    assert "Left out: 1 cell with fewer than 10 rows" in text
    assert "2.718" not in text
    assert "2.71828" in unpacked(render(saved, floor=1))


def test_values_that_a_warning_quotes_are_masked(work):
    survey = stepped("1", "2").vstack(pl.DataFrame({"x": [1], "g": ["call Ann"], "y": [0]}))
    saved = saved_run(work, survey, index="x + g")
    assert "call Ann" in "".join(saved.manifest.warnings)
    assert "call Ann" not in unpacked(render(saved))
    assert "&#x27;g&#x27; looks numeric" in render(saved)


def test_a_run_of_small_groups_shows_nothing(work):
    saved = saved_run(work, stepped(), by=["g"], min_cell_rows=501)
    assert "Every group has fewer than 501" in render(saved)
    assert "g = a" not in unpacked(render(saved))
