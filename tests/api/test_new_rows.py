"""What is said of new rows, and the diagnostics from Python."""

import csv
import math
import warnings

import numpy as np
import polars as pl
import pytest

import bigms
from bigms.diagnose.fitted_truth import choose_truth
from bigms.diagnose.risk import assess_risk, describe_risk
from bigms.results.saved import Saved
from tests import helpers
from tests.helpers import BAND, ROOT, continuous, from_counts
from tests.report.surveys import stepped

pytestmark = pytest.mark.filterwarnings("ignore::bigms.BigmsWarning")

CASE = "CASE WHEN x < 3 THEN 0 ELSE 1 END"


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({}, [True, False, False, True, False]),
        ({"bins": {"x": [-math.inf, 3, math.inf]}}, [True, False, False, True, False]),
        ({"bins": {"x": [0, 3, math.inf]}, "grid": {"x": [1]}}, [True, False, None, None, False]),
    ],
    ids=["cells", "points", "bins alone"],
)
def test_a_number_outside_the_used_rows_is_extrapolated(keys, expected, tmp_path):
    bigms.fit(stepped(), "y ~ x", **keys, out=tmp_path / "out")
    found = bigms.load(tmp_path / "out").predict({"x": [-9, 1, 5, 5.5, None]})
    assert found["is_extrapolated"].to_list() == expected


def test_the_summary_counts_them_and_a_users_column_keeps_the_name():
    result = bigms.fit(stepped(), "y ~ x", targets={"x": [0, 3, 9], "is_extrapolated": [*"abc"]})
    assert result.targets["bigms_is_extrapolated"].to_list() == [True, False, True]
    assert "Outside the survey's range: 2 targets" in result.summary()
    assert "Extrapolated" in result.explain(x=0)


def test_a_folder_of_format_1_knows_its_ranges():
    saved = Saved.open(str(ROOT / "tests/stored/output-v1"))
    rows, first = saved.cells.head(2), saved.index.variables[0]
    rows = rows.with_columns(pl.Series(first, [rows[first][0], 10**6], pl.Float64, strict=False))
    found = bigms.load(saved.folder).predict(rows, 0)
    assert found["is_extrapolated"].to_list() == [False, True]


@pytest.mark.slow
def test_scores_go_to_csv_with_text_kept_as_text(work):
    work.run(stepped())
    names = ["=1+1", "@a", "-5", " +x", 'a,"b"\nc', None]
    new = work.write("new.parquet", {"x": [-1, 2, 3, 4, 5, 5], "=name": names})
    done = helpers.bigms("score", work.out, new, "--out", work.folder / "a.csv")
    assert "Outside the survey's range: 1 row" in done.stdout
    with open(work.folder / "a.csv", newline="") as file:
        found = list(csv.DictReader(file))
    assert [row["'=name"] for row in found] == ["'=1+1", "'@a", "-5", "' +x", names[4], ""]
    assert [(row["x"], row["label"]) for row in found[::5]] == [("-1", "0"), ("5", "1")]


def test_an_else_is_warned_of_only_where_it_takes_a_missing_value():
    gaps = pl.concat([stepped(), stepped().head(3).with_columns(x=pl.lit(None, int))])

    def warned(rows, sql=CASE, **keys):
        result = bigms.fit(rows, "y ~ high", derive={"high": sql, "unused": CASE}, **keys)
        return [text for text in result.warnings if "ELSE" in text]

    (text,) = warned(gaps)
    assert "data.derive.high: 'x' is missing in 3 used rows" in text
    assert 'WHEN "x" IS NULL THEN NULL' in text
    assert not warned(stepped())
    assert not warned(gaps, where="x > 0")
    assert not warned(gaps, CASE.replace("CASE", 'CASE WHEN "x" IS NULL THEN NULL'))
    assert "missing in 1 target" in warned(stepped(), targets={"x": [1, None]})[0]

    result = bigms.fit(stepped(), "y ~ high", derive={"high": CASE}, tau=[0.4, 0.5])
    with pytest.warns(bigms.BigmsWarning, match="'x' is missing in 1 row,"):
        assert not any("missing" in name for name in result.predict({"x": [1, None]}).columns)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result.predict({"x": [1]})


def test_explain_and_power_answer_as_the_commands_do():
    result = bigms.fit(stepped().rename({"g": "scenario"}), "y ~ x + scenario")
    assert "Label: 0, below tau" in result.explain({"scenario": "b"}, x=3)
    with pytest.raises(bigms.InputError, match="no value for 'x'"):
        result.explain({"scenario": "b"}, x=None)
    with pytest.raises(bigms.InputError, match="no smooth fit"):
        result.power(truth="smooth")
    assert "population labelled" in bigms.fit(stepped(), "y ~ x", region="graded").power(draws=2)


def test_a_fitted_truth_does_not_reject_a_larger_survey():
    # By chance, the two middle cells are each just on the wrong side.
    noisy = from_counts("x", (1, 10, 90), (2, 52, 48), (3, 48, 52), (4, 90, 10))
    result = bigms.fit(noisy, "y ~ x")

    def rejected_at_last(truth):
        lines = result.power(4, truth=truth, draws=2).splitlines()
        return next(line for line in lines if line.startswith("unlimited")).split()[-1]

    assert (rejected_at_last(None), rejected_at_last("logit")) == ("100.0%", "0.0%")


def test_risk_says_first_that_its_bound_is_1(work):
    work.run(from_counts("x", (1, 10, 90), (2, 52, 48)))
    saved = Saved.open(str(work.out))
    found = assess_risk(saved.fitted, choose_truth(saved, None))
    paragraph = " ".join(describe_risk(saved.fitted, found, None).split("\n\n")[1].split())
    assert paragraph.startswith("The global bound is 1, which says nothing.")
    assert "bigms power" in paragraph


def test_a_smooth_truth_is_averaged_over_each_bin(work):
    bins = {"x": {"quantiles": 3}, "v": {"quantiles": 2}}
    work.run(continuous(), **BAND, bins=bins, region=["guarded", "smooth"])
    saved = Saved.open(str(work.out))
    truth = choose_truth(saved, "smooth")
    assert truth.n_kept == 0
    assert 0 < np.abs(truth.means - saved.moments.means).mean() < 0.05
