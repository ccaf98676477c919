import duckdb
import numpy as np
import polars as pl
import pyarrow.parquet
import pytest
from polars.testing import assert_frame_equal

from bigms import load
from bigms.cli.folders import score
from bigms.results import manifest, scoring
from bigms.results import scoring as distinct
from bigms.runtime.errors import InputError
from tests.helpers import DESIGN, ROOT, Result, bigms, synthetic

ROWS = synthetic()
FINE = pl.DataFrame(
    {"x": np.arange(600) % 60 / 10, "g": "b", "psu": np.arange(600) % 4, "who": range(600)}
)


def scored(work, rows, name="new.parquet", **options):
    out = work.folder / "labels.parquet"
    score(str(work.out), work.write(name, rows), str(out), **options)
    return pl.read_parquet(out)


def test_the_cells_get_the_runs_labels_in_a_new_process_without_the_source(work):
    result = work.run(ROWS, **DESIGN, tau=[0.3, 0.6], checkpoint=False)
    (work.folder / "survey.parquet").unlink()
    cells = work.write("cells.parquet", result.cells.filter(scenario=0).select("x", "g"))
    done = bigms("score", work.out, cells, "--out", work.folder / "a/labels.parquet")
    assert (done.returncode, done.stderr) == (0, "")
    assert_frame_equal(pl.read_parquet(work.folder / "a/labels.parquet"), result.targets)


@pytest.mark.parametrize(
    "keys",
    [
        {"rule": "randomize", "id": "who", "seed": 3},
        {"rule": "randomize", "logit": True, "breakdown_epsilon": True},
        {"by": "half", "derive": {"half": "psu % 3"}, "tau": "mean", "where": "psu % 3 < 2"},
        {
            "outcome": "(y = 1) = (x <> 4)",
            "on_conflict": "max_score",
            "region": ["sample", "guarded"],
        },
        {"outcome": "(y = 1) = (x <> 4)", "on_conflict": "widen"},
        {"bins": {"x": [-np.inf, 1, 2, 4, np.inf]}, "box": [-9, np.inf]},
    ],
)
def test_scoring_equals_the_run_with_those_targets(keys, work, monkeypatch):
    monkeypatch.setattr(scoring, "SCORED_ROWS", 50)
    monkeypatch.setattr(distinct, "_MOST_REMEMBERED", 100)
    rows = FINE.with_columns(x=pl.when(pl.col("who") % 170 > 0).then("x"))
    expected = work.run(ROWS, **DESIGN, **keys, targets=rows).targets
    assert_frame_equal(scored(work, rows), expected)


def test_every_reader_finds_the_types_of_the_rows_and_of_the_targets_table(work):
    expected = work.run(ROWS, **DESIGN).targets.schema
    rows = FINE.with_columns(
        pl.col("g").cast(pl.Enum(["z", "b"])),
        kind=pl.col("psu").cast(str).cast(pl.Categorical),
        at=pl.datetime(2020, 1, 2, time_zone="UTC"),
        tags=pl.concat_list("psu", "who"),
        price=pl.col("x").cast(pl.Decimal(9, 2)),
    )
    found = scored(work, rows)
    assert_frame_equal(found.select(rows.columns), rows)
    assert found.drop(rows.columns).schema == {n: k for n, k in expected.items() if n not in rows}
    path = str(work.folder / "labels.parquet")
    assert pyarrow.parquet.read_table(path)["reason"].to_pylist() == found["reason"].to_list()
    assert duckdb.read_parquet(path).pl()["reason"].equals(found["reason"])


def test_a_file_with_no_rows_gives_a_table_with_none(work):
    work.run(ROWS, **DESIGN)
    assert scored(work, "x,g,y\n", "new.csv").shape == (0, 18)


def test_each_distinct_target_is_solved_once(work, monkeypatch, capsys):
    monkeypatch.setattr(scoring, "SCORED_ROWS", 37)
    work.run(ROWS, **DESIGN)
    scored(work, FINE)
    assert "600 rows, with 60 targets solved" in capsys.readouterr().out


@pytest.mark.parametrize("ending", ["parquet", "csv"])
@pytest.mark.parametrize("has_weight", [True, False])
def test_rows_with_the_outcome_get_their_error(has_weight, ending, work, capsys):
    def spelled(rows):
        return rows.with_columns(said=pl.col("y").replace_strict({0: "no", 1: "yes"})).drop("y")

    keys = {"outcome": "ill", "derive": {"ill": "said = 'yes'"}, "where": "stratum > 1"}
    work.run(spelled(ROWS), **DESIGN, **keys)
    new = synthetic(1).with_columns(y=pl.when(pl.col("psu") != 3).then("y"))
    labels = scored(work, spelled(new if has_weight else new.drop("w")), f"new.{ending}")["label"]
    used = new.with_columns(labels).filter(pl.col("stratum") > 1).drop_nulls("y")
    used = used if has_weight else used.with_columns(w=1)
    decided = used.drop_nulls("label")
    error = np.average(decided["label"] != decided["y"], weights=decided["w"])
    text = " ".join(capsys.readouterr().out.split())
    assert f"{len(used):,} rows with an outcome and stratum > 1, " in text
    assert f", {'' if has_weight else 'un'}weighted:" in text
    assert f"left open {1 - decided['w'].sum() / used['w'].sum():.1%}" in text
    assert f"error among the labelled {error:.1%}" in text


@pytest.mark.parametrize("keys", [{"rule": "randomize"}, {"costs": {"false_positive": 0.1}}])
def test_the_summary_tells_findings_from_labels_by_rule_and_skips_the_unscorable(
    keys, work, capsys
):
    work.run(ROWS, **DESIGN, **keys)
    found = scored(work, FINE.with_columns(y=1, x=pl.when(pl.col("who") >= 60).then("x")))
    ones = found.filter(label=1)["reason"]
    text = " ".join(capsys.readouterr().out.split())
    assert f"1, above tau {(ones == 'bounds').sum()} " in text
    assert f"open, labelled 1 by rule {(ones != 'bounds').sum()} " in text
    assert "Among the 540 scorable rows with an outcome" in text


def test_a_failure_halfway_leaves_the_earlier_file(work, monkeypatch):
    monkeypatch.setattr(scoring, "SCORED_ROWS", 100)
    work.run(ROWS, **DESIGN)
    before = scored(work, ROWS)
    bad = ROWS.with_columns(y=pl.col("y") + 2 * (pl.int_range(3000) == 2500))
    with pytest.raises(InputError, match="--no-accuracy"):
        scored(work, bad)
    assert_frame_equal(pl.read_parquet(work.folder / "labels.parquet"), before)
    assert scored(work, bad, accuracy=False)["label"].equals(before["label"])


def test_impossible_requests_name_their_cause(work):
    work.run(ROWS, **DESIGN)
    model, rows, out = (
        str(work.out),
        work.write("new.parquet", FINE),
        str(work.folder / "o.parquet"),
    )
    for arguments, cause in [
        ((model, rows, rows), "holds rows to be scored"),
        ((model, rows, f"{model}/x.parquet"), "in the model's folder"),
        ((model, rows, f"{out}.xlsx"), "name a Parquet file"),
        ((model, rows, out, 1), "no scenario 1"),
        ((model, work.write("few.parquet", FINE.drop("g")), out), "no column 'g'"),
        ((str(work.folder), rows, out), "is not an output folder"),
    ]:
        with pytest.raises(InputError, match=cause):
            score(*arguments)


def test_an_edited_or_later_folder_is_refused(work):
    work.run(ROWS, **DESIGN)
    path = work.out / "manifest.json"
    text = path.read_text()
    for old, new, cause in [
        ('"scale": 1', '"scale": -1', "do not agree"),
        ('"format_version": 3', '"format_version": 99', "Upgrade bigms"),
    ]:
        path.write_text(text.replace(old, new))
        with pytest.raises(InputError, match=cause):
            scored(work, FINE)


@pytest.mark.filterwarnings("ignore::bigms.BigmsWarning")
@pytest.mark.parametrize("version", range(1, manifest.FORMAT_VERSION + 1))
def test_a_stored_folder_of_each_format_opens_and_scores(version, work):
    work.out = ROOT / f"tests/stored/output-v{version}"
    stored = Result(work.out).targets
    given = stored.filter(scenario=0).select("state", "age", "g")
    assert_frame_equal(scored(work, given).select(stored.columns), stored)
    assert set(stored["reason"]) >= {"bounds", "randomized", "unscorable"}
    refit = load(work.out).refit(tau=0.4, alpha=0.1, region="guarded", grid={"x": [1]})
    assert refit.scenarios.select("tau", "alpha").row(0) == (0.4, 0.1)
