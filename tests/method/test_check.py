"""The flexible region in a run, and the check of a straight boundary. Surveys are synthetic."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy.special import expit

import bigms
from bigms.job.schema import Csv
from bigms.report.summary import summarize_scoring
from bigms.results.saved import Saved
from bigms.results.scoring import Scoring
from tests.helpers import ROOT, from_counts, synthetic

pytestmark = pytest.mark.filterwarnings("ignore::bigms.BigmsWarning")
RESULTS = ["label", "label_basis", "lower", "upper", "chance", "chance_lower", "is_withdrawn"]


def bent(n=8000, seed=0):
    """The chance rises with age, and falls again past 65."""
    random = np.random.default_rng(seed)
    age, female = random.uniform(20, 90, n).round(1), random.integers(0, 2, n)
    index = np.minimum(age - 45, 3 * (75 - age)) / 10 + 0.4 * female
    columns = {"age": age, "female": female, "psu": np.arange(n) // 20, "truth": expit(index)}
    return pl.DataFrame(columns | {"y": random.random(n) < expit(index)})


@pytest.fixture(scope="module")
def result():
    keys = {"cluster": "psu", "region": ["flexible", "smooth"], "targets": bent(2000, 1)}
    return bigms.fit(bent(), "y ~ age + female", **keys)


def wrong(targets):
    return (targets["label"] != (targets["truth"] > 0.5)).fill_null(False).mean()


def test_flexible_follows_the_bend_and_gives_chances(result):
    found = result.targets.filter(region="flexible")
    assert wrong(found) < 0.01 < 0.8 < found["label"].is_not_null().mean()
    assert (found["chance"] - found["truth"]).abs().mean() < 0.04
    for name, end in (("chance", "index_estimate"), ("chance_lower", "lower")):
        np.testing.assert_allclose(found[name], expit(found[end].to_numpy()))
    assert result.coefficients["region"].unique().to_list() == ["smooth"]
    with pytest.raises(bigms.InputError, match="no coefficients"):
        result.to_markdown(0)
    by_age = result.effects.filter(variable="age")["chance"]
    assert 0 < by_age.arg_max() < len(by_age) - 1
    assert "at most 1% of the population gets a wrong label" in " ".join(result.summary().split())


def test_the_check_withdraws_just_what_the_flexible_fit_does_not_bear_out(result):
    flexible, checked = result.targets.partition_by("scenario")
    unchecked = result.refit(region="smooth", check=False)
    before = unchecked.targets["label"]
    assert wrong(unchecked.targets) > 0.05 > 0.005 > wrong(checked)
    assert checked["is_withdrawn"].equals(
        before.is_not_null() & before.ne_missing(flexible["label"])
    )
    assert checked.filter("is_withdrawn")["reason", "lower"].unique().rows() == [
        ("abstain", -np.inf)
    ]
    row = result.scenarios.row(1, named=True)
    assert row["n_withdrawn"] == checked["is_withdrawn"].sum()
    assert row["share_withdrawn"] == pytest.approx(checked["is_withdrawn"].mean(), abs=0.03)
    (advice,) = result.manifest["advice"]
    assert all(text in advice for text in ("where age is 7", "or more", 'region = "flexible"'))
    assert "Withdrawn" in result.explain(age=88, female=0, scenario=1)
    assert "Nothing has checked" in unchecked.summary()
    with pytest.raises(bigms.InputError, match="needs the survey"):
        unchecked.refit(check=True)


def test_a_saved_model_predicts_and_refits_without_the_rows(result, tmp_path):
    result.save(tmp_path / "out")
    loaded = bigms.load(tmp_path / "out")
    assert_frame_equal(loaded.predict(bent(2000, 1))[RESULTS], result.targets[RESULTS])
    strict, loose = (
        loaded.refit(region="flexible", tau=0.3, tolerance=t).scenarios["flexible_critical"].item()
        for t in (0.001, 0.05)
    )
    assert strict > loose


def test_categories_alone_are_enough_and_an_unseen_level_is_unscorable():
    rows = synthetic().with_columns(chance=pl.col.x)
    result = bigms.fit(rows, "y ~ g + C(chance)", region="flexible")
    new = result.predict({"g": ["a", "c", "z", "a"], "chance": [0, 5, 5, 9]})
    assert new["label"].to_list() == [0, 1, None, None]
    assert new["reason"].to_list()[2:] == ["unscorable"] * 2
    assert new["label_basis"][0] == "cell"
    assert new["bigms_chance"].null_count() == 2


def test_where_nobody_is_off_the_threshold_nobody_is_labelled():
    random = np.random.default_rng(3)
    rows = {
        "x": random.normal(size=9000),
        "v": random.normal(size=9000),
        "sample": np.arange(9000) % 6,
    }
    rows["y"] = random.random(9000) < 0.5
    result = bigms.fit(rows, "y ~ x + v", by="sample", region=["smooth", "flexible"])
    assert (result.scenarios["share_abstain"] < 1 - 1e-9).sum() <= 1
    assert "nobody is labelled" in "".join(result.manifest["advice"])


@pytest.mark.parametrize(
    "key", [{"epsilon": 0.1}, {"box": [-9, 9]}, {"bounds": {"Intercept": [-9, 0]}}]
)
def test_limits_on_the_index_are_refused_where_no_region_heeds_them(key, work):
    for region in ("flexible", "smooth"):
        assert f"{next(iter(key))} cannot apply" in work.refusal(
            synthetic(n=50), region=region, **key
        )
    warnings = work.run(synthetic(n=200), region=["guarded", "logit"], **key).warnings
    assert "cannot apply under logit" in warnings


def test_a_logit_beside_raw_covariates_gets_advice_that_can_be_followed(work):
    rows, keys = bent(600), {"index": "age + female", "region": "graded", "logit": True}
    assert "Leave out model.logit" in work.run(rows, **keys).warnings


def test_an_unchecked_folder_of_format_2_stays_unchecked():
    folder = ROOT / "tests/stored/output-v2"
    assert not Saved.open(str(folder)).manifest.job.inference.check


def test_text_from_a_result_spells_out_escape_codes():
    rows = from_counts("x g", (0, "a", 10, 90), (1, "a", 90, 10), (1, "b\x1b[2J", 90, 10))
    result = bigms.fit(rows, "y ~ x + g")
    for text in (result.summary(), repr(result), result.explain(x=1, g="b\x1b[2J")):
        assert "\x1b" not in text
        assert "b\\x1b[2J" in text


def test_a_note_counts_the_clusters_and_strata_of_the_used_rows():
    keys = {"cluster": "psu", "strata": "stratum", "where": "stratum IN (2, 3) AND psu < 4"}
    note = bigms.fit(synthetic(), "y ~ x", **keys).to_markdown(note=True)
    assert "8 clusters in 2 strata" in note


def test_accuracy_says_which_rows_it_is_of(work):
    work.run(synthetic(), where="g = 'a'")
    for rows, text in ((synthetic(), "and g = 'a'"), (synthetic().drop("g"), "lack the columns")):
        scoring = Scoring(
            Saved.open(str(work.out)), [work.write("new.parquet", rows)], Csv(), None, True
        )
        list(scoring.frames())
        assert text in summarize_scoring(scoring.fitted, scoring.accounts, "out")


def test_a_rare_level_that_the_formula_makes_of_a_number_keeps_its_term():
    rows = bent(12_000).with_columns(v=pl.int_range(pl.len()) / 100)
    rows = rows.with_columns(v=pl.when(pl.col.v == 33.33).then(-1.0).otherwise("v"))
    rows[0, "v"] = -200.0
    result = bigms.fit(rows, "y ~ age + C(np.floor(v / 100))", region="logit", targets=rows[:5])
    assert result.coefficients["term"].to_list() == result.boundaries["term"].to_list()
    assert result.coefficients.height == 5
