import gc
import pickle
import subprocess
import sys
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from polars.testing import assert_frame_equal

import bigms
from tests.helpers import DESIGN, ROOT, assert_same, from_counts, synthetic

pytestmark = pytest.mark.filterwarnings("ignore::bigms.BigmsWarning")
ROWS = synthetic()
FACTOR = ROWS.to_pandas().astype({"psu": "category"})
KEYS = {"weight": "w", "cluster": "psu", "strata": ("stratum",)}


def test_the_public_names_are_few_and_import_lightly():
    assert len(bigms.__all__) < 20
    assert all(callable(getattr(bigms, name)) for name in bigms.__all__)
    code = "import bigms, sys; assert 'polars' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)


def as_pandas(rows):
    frame = rows.to_pandas().astype({"g": "category", "y": "boolean"}).set_index("stratum")
    return frame.assign(unused=[object()] * len(frame))


@pytest.mark.parametrize(
    "convert",
    [
        pl.DataFrame,
        pl.DataFrame.lazy,
        pl.DataFrame.to_arrow,
        as_pandas,
        lambda rows: dd.from_pandas(rows.to_pandas(), npartitions=3),
    ],
)
def test_every_kind_of_frame_gives_the_commands_result(convert, work):
    expected = work.run(ROWS, **DESIGN, tau=[0.3, 0.5])
    assert_same(bigms.fit(convert(ROWS), "y ~ x + g", **KEYS, tau=np.array([0.3, 0.5])), expected)


def test_run_takes_a_path_or_a_mapping_and_load_opens_the_folder(work, monkeypatch):
    monkeypatch.chdir(work.folder)
    first = bigms.run(ROOT / "jobs/cholesterol.toml")
    assert first.folder == str(work.folder / "out/cholesterol")
    assert_same(bigms.load("out/cholesterol"), first)
    job = first.manifest["job"] | {"output": {}}
    assert (bigms.run(job).folder, job["output"]) == (None, {})
    assert_same(bigms.run(job), first)
    assert "1, above tau        4" in repr(first.summary())


def test_a_result_outlives_a_later_run_into_its_folder(work):
    first = bigms.fit(ROWS, "y ~ x", out=work.out)
    bigms.fit(ROWS, "y ~ x + g", out=work.out)
    assert (len(first.cells), len(bigms.load(work.out).cells)) == (6, 18)


def test_temporary_files_go_with_the_result_and_save_keeps_them(work, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(work.folder))
    result = bigms.fit(ROWS, "y ~ x + g")
    assert not list(work.folder.rglob("rows.parquet"))
    result.save(work.out)
    assert_same(bigms.load(work.out), result)
    del result
    gc.collect()
    assert not list(work.folder.glob("bigms-*"))


@pytest.mark.parametrize(
    "change",
    [
        {"tau": [0.3, 0.6], "alpha": 0.2, "region": ["finite", "guarded"]},
        {"grid": {"x": range(9)}, "box": (-3, 3), "rule": "randomize"},
        {"targets": pl.DataFrame({"x": [2.5], "g": "b", "half": 1, "lower": 0})},
    ],
)
def test_refitting_equals_a_new_run_and_needs_no_survey(change, work, monkeypatch):
    keys = KEYS | {"derive": {"half": "psu % 2"}, "by": "half", "logit": True}
    source = work.write("s.parquet", ROWS)
    expected = bigms.fit(source, "y ~ x + g", **keys, **change)
    bigms.fit(source, "y ~ x + g", **keys, out=work.out)
    Path(source).unlink()
    refitted = bigms.load(work.out).refit(**change)
    assert_same(refitted, expected, ["scenarios", "cells", "coefficients", "targets", "logit"])
    assert refitted.warnings == expected.warnings
    assert_same(refitted.refit(alpha=0.01), expected.refit(alpha=0.01))


@pytest.mark.parametrize("change", [{"weight": "w"}, {"index": "x + g"}, {"logit": True}])
def test_a_refit_that_needs_the_rows_is_refused(change):
    with pytest.raises(bigms.InputError, match="needs the survey itself"):
        bigms.fit(ROWS, "y ~ x").refit(**change)


def test_predict_gives_the_runs_own_labels_for_any_frame():
    result = bigms.fit(ROWS, "y ~ x + g", **KEYS, tau=[0.3, 0.5], logit=True)
    cells = result.targets.filter(scenario=0).select("x", "g")
    assert_frame_equal(result.predict(cells), result.targets)
    assert_frame_equal(result.predict(cells.to_pandas(), 1), result.targets.filter(scenario=1))
    odd = result.predict(pd.DataFrame({"x": [np.nan, 9, 9], "g": ["a", "new", "a"]}), 0)
    assert odd["reason"].to_list() == ["unscorable", "unscorable", "bounds"]


def test_numeric_factors_and_names_work_when_spelled_out():
    expected = bigms.fit(ROWS, "y ~ x + C(psu)", weight="w")
    assert_same(bigms.fit(FACTOR.rename(columns={"w": 5}), "y ~ x + C(psu)", weight=5), expected)


@pytest.mark.parametrize(("kind", "text"), [(int, "1"), (float, "1.0"), (bool, "true")])
def test_a_recode_through_text_ignores_the_new_rows_own_type(kind, text):
    rows = ROWS.with_columns(z=(pl.col("g") == "c").cast(kind))
    result = bigms.fit(rows, "y ~ x + f", derive={"f": f"CAST(z AS VARCHAR) = '{text}'"})
    for values in ([0, 1], [0.0, 1.0], [False, True]):
        assert result.predict({"x": [2, 2], "z": values})["f"].to_list() == [0, 1]
    assert result.refit(grid={"x": 2, "z": [0, 1]}).targets["f"].to_list() == [0, 1]
    assert result.predict({"x": [2], "z": [0.5]})["f"].item() == (0 if kind is float else None)
    with pytest.raises(bigms.InputError, match="The new rows: z is text, but in the survey"):
        result.predict({"x": [2], "z": ["one"]})


@pytest.mark.parametrize("in_survey", [pl.Date, pl.Datetime("us")])
def test_days_match_across_time_types(in_survey):
    rows = ROWS.with_columns(
        day=pl.date(2020, 1 + (pl.col("g") == "c").cast(int), 1).cast(in_survey)
    )
    result = bigms.fit(rows, "y ~ x + day")
    for kind in (pl.Date, pl.Datetime("ns"), pl.Datetime("ms")):
        given = result.targets.select("x", pl.col("day").cast(kind))
        assert result.predict(given)["lower"].equals(result.targets["lower"])
    noon = given.with_columns(pl.col("day") + pl.duration(hours=12))
    assert set(result.predict(noon)["reason"]) == {"unscorable"}


def test_a_derived_date_test_takes_iso_text_and_names_any_other():
    rows = ROWS.with_columns(day=pl.date(2020, 1 + pl.col("psu"), 1))
    result = bigms.fit(rows, "y ~ x + late", derive={"late": "day >= DATE '2020-03-01'"})
    assert result.predict({"x": [1, 1], "day": ["2020-02-29", "2020-03-01"]})["late"].to_list() == [
        0,
        1,
    ]
    with pytest.raises(bigms.InputError, match="31/01/2019"):
        result.predict({"x": [1], "day": ["31/01/2019"]})


def test_no_rows_and_no_values_are_no_error():
    result = bigms.fit(ROWS, "y ~ x + g", logit=True)
    assert_frame_equal(result.predict(ROWS.select("x", "g").clear()), result.targets.clear())
    assert result.predict(pd.DataFrame({"x": [None], "g": [None]}))["reason"].item() == "unscorable"


def test_warnings_reach_python_and_a_rejection_is_a_result():
    with pytest.warns(bigms.BigmsWarning, match="reject the model") as caught:
        result = bigms.fit(ROWS, "1 - y ~ x", scale=1)
    assert (result.scenarios["status"][0], caught[0].filename) == ("rejected", __file__)


def test_the_warnings_of_rates_spell_out_control_characters():
    rows = pl.DataFrame({"y": [0, 1, 1, None], "g": ["a", "a", "a", "\x1b[2J"]})
    with pytest.warns(bigms.BigmsWarning) as caught:
        bigms.rates(rows, "y", by="g")
    (found,) = (warning for warning in caught if "no rate" in str(warning.message))
    assert (str(found.message).endswith(r"g = \x1b[2J."), found.filename) == (True, __file__)


@pytest.mark.parametrize(
    ("data", "formula", "keys", "cause"),
    [
        (ROWS, "x + g", {}, "outcome ~"),
        (ROWS, "y ~ x", {"wieght": "w"}, "Did you mean 'weight'"),
        (ROWS, "y ~ x", {"strata": "strat"}, "Did you mean 'stratum'"),
        (ROWS, "x ~ psu", {}, "in the data frame 'x' has the values"),
        (np.zeros((3, 2)), "y ~ x", {}, "Cannot read this ndarray"),
        (pd.DataFrame({"x": [1, "a"], "y": 1}), "y ~ x", {}, "the column 'x' mixes types"),
        (FACTOR, "y ~ x + psu", {}, r"Write C\(psu\)"),
        (pa.Table.from_pandas(FACTOR), "y ~ x + x:psu", {}, r"Write C\(psu\)"),
        (dd.from_pandas(FACTOR), "y ~ np.log(x + 1) + psu", {}, r"Write C\(psu\)"),
        (ROWS.rename({"psu": "1"}), "y ~ x + `1`", {}, "taken for the intercept"),
    ],
)
def test_bad_arguments_name_their_cause(data, formula, keys, cause):
    with pytest.raises(bigms.InputError, match=cause):
        bigms.fit(data, formula, **keys)


def test_tables_for_papers_keep_text_as_text():
    level = r"50% & <b>_|\x"
    rows = from_counts("x g", (0, "0", 10, 90), (2, "0", 90, 10), (1, level, 90, 10))
    result = bigms.fit(rows, "y ~ x + g", logit=True, alpha=[0.05, 0.1])
    assert result.to_markdown(0).splitlines()[:4] == [
        "| Term | α = 0.05 | Logit, α = 0.05 |",
        "| :-- | :-: | :-: |",
        "| x | [1, 1] | 1 [1, 1] |",
        "| Intercept | [−2, 0] | −1 [−1.21, −0.789] |",
    ]
    assert r"| g: 50% \& \<b\>\_\|\\x | [−1, ∞) |" in result.to_markdown()
    latex = r"g: 50\% \& \textless{}b\textgreater{}\_\textbar{}\textbackslash{}x & "
    latex += r"{[}$-$1, $\infty$)"
    assert latex in result.to_latex()
    assert "<b>" not in result._repr_html_()
    assert all(result.plot(kind).data for kind in ("labels", "cells", "coefficients", "scenarios"))


def test_an_error_keeps_its_cause_and_advice_apart_across_processes():
    with pytest.raises(bigms.InputError) as caught:
        bigms.fit(ROWS, "y ~ x", weight="-w")
    error = pickle.loads(pickle.dumps(caught.value))
    assert error.cause.endswith("in 3,000 rows of the data frame.")
    assert error.advice == "If that is a code for no answer, list it in data.missing."
    assert str(error) == f"{error.cause} {error.advice}"
