"""The smooth and logit regions, against R, a plain version, and brute force."""

import warnings

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import special, stats

from bigms import InputError, fit, load
from bigms.method.bands import Band, Boundary
from bigms.method.boundary import Sample, SmoothEstimator
from bigms.survey import boundaries, driver, points, shuffle, sums
from tests.helpers import BAND, ROOT, assert_same, continuous
from tests.oracles import plain_smooth

pytestmark = pytest.mark.filterwarnings("ignore::bigms.BigmsWarning")
ROWS = continuous()


def estimate_of(result):
    table = result.boundaries
    return table["estimate"].to_numpy(), np.array(table["covariance"].to_list())


def wrong_labels(result, rows=ROWS):
    labelled = result.targets.join(rows, ["x", "v", "d"]).drop_nulls("label")
    return (labelled["label"] != (labelled["truth"] > 0)).sum()


@pytest.mark.parametrize("most_points", [250_000, 100])
@pytest.mark.parametrize("design", ["stratified", "clustered", "jk1"])
def test_the_logit_equals_svyglm(design, most_points, work, monkeypatch):
    monkeypatch.setattr(points, "MOST_POINTS", most_points)
    name = "apistrat" if design == "stratified" else "apiclus1"
    rows = pl.read_csv(ROOT / f"tests/reference/{name}.csv")
    keys = {"stratified": {"strata": "stype"}, "clustered": {"cluster": "dnum"}}.get(design)
    if design == "jk1":
        left_out = {
            f"r{k}": pl.col.pw * (pl.col.dnum != k) * 15 / 14 for k in rows["dnum"].unique()
        }
        rows, keys = (
            rows.with_columns(**left_out),
            {"replicates": {"columns": "r*", "method": "jk1"}},
        )
    keys |= {"outcome": "api00 >= 650", "index": "meals + ell + mobility", "where": "mobility > 5"}
    estimate, covariance = estimate_of(work.run(rows, **keys, weight="pw", region="logit", tau=0.2))
    expected = (
        pl.read_csv(ROOT / "tests/reference/bands.csv").filter(design=design)[:, 1:].to_numpy()
    )
    estimate = estimate + np.array([0, special.logit(0.2), 0, 0])
    np.testing.assert_allclose(estimate, expected[:, 0], rtol=1e-6)
    np.testing.assert_allclose(covariance, expected[:, 1:], rtol=1e-5)


@pytest.mark.parametrize("clustered", [True, False])
def test_smooth_equals_a_plain_version(clustered, work):
    rows = continuous(n=3000).with_row_index("row")
    keys = BAND if clustered else BAND | {"cluster": []}
    estimate, covariance = estimate_of(work.run(rows, **keys, region="smooth"))
    x = rows.select("x", "v", "d", one=1).to_numpy()
    design = (
        rows[name].to_numpy() for name in ("y", "w", "stratum", "psu" if clustered else "row")
    )
    beta, variance = plain_smooth(x, *design, 0.3)
    order = [0, 3, 1, 2]
    errors = np.sqrt(np.diag(covariance))
    assert np.abs((estimate - beta[order]) / errors).max() < 0.02
    assert np.abs((covariance - variance[order][:, order]) / np.outer(errors, errors)).max() < 0.01


@pytest.mark.parametrize("clustered", [True, False])
def test_any_split_of_a_sampled_survey_gives_the_same_labels(clustered, work, monkeypatch):
    keys = BAND | {"region": ["smooth", "logit"], "cluster": ["psu"] * clustered}
    in_memory = work.run(ROWS, targets=ROWS, **keys)
    monkeypatch.setattr(points, "MOST_POINTS", 2500)
    whole = work.run(ROWS, targets=ROWS, **keys)
    for module, name, size in [
        (driver, "PIECE_ROWS", 300),
        (driver, "SEGMENT_ROWS", 40_000),
        (boundaries, "SLICE_ROWS", 170),
        (sums, "TABLE_VALUES", 300),
        (shuffle, "BUCKET_ENTRIES", 20),
    ]:
        monkeypatch.setattr(module, name, size)
    for number, part in enumerate(ROWS.sample(fraction=1, shuffle=True, seed=1).iter_slices(1700)):
        work.write(f"split/{number}.parquet", part)
    split = work.run(str(work.folder / "split"), targets=ROWS, **keys)
    assert split.targets["label"].equals(whole.targets["label"])
    assert_frame_equal(split.scenarios, whole.scenarios, rel_tol=1e-7)
    # The sample only gives a start, and the shares.
    moved = (whole.boundaries["estimate"] - in_memory.boundaries["estimate"]).abs()
    assert (moved / whole.boundaries["std_error"]).max() < 1
    for row in whole.scenarios.rows(named=True):
        ones = whole.targets.filter(scenario=row["scenario"], label=1)
        assert row["share_one"] == pytest.approx(ones["w"].sum() / ROWS["w"].sum(), abs=0.02)


def test_shares_come_from_all_rows_where_one_point_holds_many(work, monkeypatch):
    monkeypatch.setattr(points, "MOST_POINTS", 2500)
    rows = pl.concat([ROWS, ROWS.head(3000).with_columns(x=3.0, v=0.0, d=pl.lit(1, pl.Int64))])
    result = work.run(rows, targets=rows, **BAND, region="logit")
    ones = result.targets.filter(label=1)["w"].sum()
    assert result.scenarios["share_one"].item() == pytest.approx(ones / rows["w"].sum())


@pytest.mark.parametrize("seed", range(12))
def test_the_ends_are_those_of_a_search_over_the_ellipsoid(seed):
    random = np.random.default_rng(seed)
    root, beta = random.normal(size=(3, 3)) * 0.12, random.normal(size=3) * [0.8, 1, 1]
    band, targets = Band(Boundary(beta, root @ root.T, 20), 0.05, 1), random.normal(size=(30, 3))
    radius = np.sqrt(3 * 20 / 18 * stats.f.isf(0.05, 3, 18))
    sphere = random.normal(size=(3, 200_000))
    surface = beta[:, None] + radius * root @ (sphere / np.linalg.norm(sphere, axis=0))
    index = targets @ surface
    sides = (index.min(axis=1) > 0).astype(int) - (index.max(axis=1) < 0)
    lower, upper = band.ends(targets)
    assert band.sides(targets).tolist() == sides.tolist()
    assert ((lower >= 0).astype(int) - (upper <= 0)).tolist() == sides.tolist()
    kept = surface[0] * (band.first_side or 1) > 0
    ratios = index[:, kept] / np.abs(surface[0, kept])
    for end, found in ((lower, ratios.min(axis=1)), (upper, ratios.max(axis=1))):
        finite = np.isfinite(end)
        np.testing.assert_allclose(end[finite], found[finite], rtol=0.02, atol=0.01)
        assert finite.all() or not band.first_side


def test_raw_covariates_get_labels_and_everyone_a_guess(work):
    result = work.run(ROWS, **BAND, region="smooth")
    row, targets = result.scenarios.row(0, named=True), result.targets
    assert (len(targets), wrong_labels(result), result.warnings) == (len(ROWS), 0, "")
    assert row["share_by_smooth"] == pytest.approx(1 - row["share_abstain"])
    assert row["share_by_smooth"] > 0.7
    assert set(targets.select("label_basis", "reason").rows()) == {
        ("smooth", "bounds"),
        (None, "abstain"),
    }
    assert (targets["best_guess"] == (targets["index_estimate"] > 0)).all(ignore_nulls=False)
    assert (targets["label"] == targets["best_guess"]).all()
    assert targets["index_estimate"].is_between(targets["lower"], targets["upper"]).all()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"psu": pl.col.psu % 2, "stratum": pl.col.stratum % 2}, "too few clusters"),
        ({"x": pl.col.x.sign(), "v": pl.col.v.sign()}, "too few distinct index values"),
        ({"y": pl.col.truth > 0}, "separation"),
    ],
)
@pytest.mark.draws
def test_it_abstains_with_a_reason(change, cause, work):
    result = work.run(ROWS.with_columns(**change), **BAND, region="smooth")
    assert cause in result.warnings
    assert set(result.targets["reason"]) == {"abstain"}
    assert set(result.targets["best_guess"]) == {0, 1}


def test_it_abstains_if_it_does_not_converge(work, monkeypatch):
    monkeypatch.setattr("bigms.method.boundary._MOST_STEPS", 2)
    result = work.run(ROWS, **BAND, region="smooth")
    assert "no convergence" in result.warnings
    assert result.scenarios["share_abstain"].item() == pytest.approx(1)


@pytest.mark.parametrize("region", ["smooth", "logit"])
@pytest.mark.parametrize("most_points", [250_000, 1500])
def test_rare_levels_are_found_and_a_separated_one_is_left_open(
    region, most_points, work, monkeypatch
):
    monkeypatch.setattr(points, "MOST_POINTS", most_points)
    number = pl.int_range(pl.len())
    rows = ROWS.with_columns(g=pl.when(number < 4).then(number.cast(str)).otherwise(pl.lit("-")))
    result = work.run(rows, targets=rows, **BAND | {"index": "x + v + d + g"}, region=region)
    assert result.targets.head(4)["reason"].to_list() == ["abstain"] * 4
    assert result.scenarios["share_abstain"].item() < 0.5
    # Passes over all rows stop before a rare level's coefficient has run off. Its band is wide.
    if region == "logit" or most_points > len(rows):
        assert "cannot determine g[T." in result.warnings


def test_a_start_on_a_hundredth_of_the_rows_reaches_the_same_boundary(work, monkeypatch):
    rows = continuous(n=150_000)
    whole, covariance = estimate_of(work.run(rows, targets=ROWS, **BAND, region="smooth"))
    monkeypatch.setattr(points, "MOST_POINTS", 1500)
    result = work.run(rows, targets=ROWS, **BAND, region="smooth")
    found, _ = estimate_of(result)
    assert (
        abs(found / found[0] - whole / whole[0]) < 2 * np.sqrt(np.diag(covariance)) / whole[0]
    ).all()
    assert result.scenarios["share_abstain"].item() < 0.15
    assert wrong_labels(result) == 0


def test_units_and_collinear_terms_change_no_label(work):
    plain = work.run(ROWS, targets=ROWS, **BAND, region="smooth").targets["label"]
    moved = ROWS.with_columns(x=pl.col.x * 1e6, v=2015 - pl.col.v)
    assert work.run(moved, targets=moved, **BAND, region="smooth").targets["label"].equals(plain)
    twice = work.run(
        ROWS, targets=ROWS, **BAND | {"index": "x + v + d + I(2 * d)"}, region="smooth"
    )
    assert (twice.targets["label"] == plain).all()
    assert twice.targets["label"].count() > 0.9 * plain.count()


def test_a_wrong_scale_is_warned_of_and_changes_no_label(work):
    result = work.run(ROWS, **BAND, region="smooth", scale=-1)
    assert "opposite direction" in result.warnings
    assert wrong_labels(result) == 0


def test_replicates_give_about_the_variance_of_their_clusters(work):
    by_cluster = estimate_of(work.run(ROWS, **BAND | {"strata": []}, region="smooth"))
    rows = ROWS.with_columns(**{f"r{k}": pl.col.w * (pl.col.psu != k) * 20 / 19 for k in range(20)})
    keys = BAND | {"cluster": [], "strata": [], "replicates": {"columns": "r*", "method": "jk1"}}
    by_replicate = estimate_of(work.run(rows, **keys, region="smooth"))
    np.testing.assert_allclose(by_replicate[0], by_cluster[0])
    np.testing.assert_allclose(np.diag(by_replicate[1]), np.diag(by_cluster[1]), rtol=0.02)


@pytest.mark.draws
def test_each_group_and_threshold_equals_a_run_of_its_own(work):
    keys = BAND | {"index": "x + np.tanh(v)", "region": "smooth"}
    both = work.run(ROWS, **keys | {"tau": [0.3, "mean"]}, by="d")
    for d, (scenario, tau) in zip((0, 1), enumerate((0.3, "mean")), strict=True):
        alone = work.run(ROWS, **keys | {"tau": tau}, where=f"d = {d}").targets.drop("scenario")
        of_group = both.targets.filter(d=d, scenario=scenario).select(alone.columns)
        assert_frame_equal(of_group, alone, rel_tol=1e-6)


def test_the_saved_model_predicts_and_refits(work):
    keys = {k: v for k, v in BAND.items() if k != "index"} | {"region": ["smooth", "logit"]}
    fit(ROWS, "y ~ x + v + d", **keys, out=work.out)
    saved = load(work.out)
    assert_frame_equal(
        saved.predict(saved.targets.filter(scenario=0).select("x", "v", "d")), saved.targets
    )
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert_same(saved.refit(alpha=0.2), fit(ROWS, "y ~ x + v + d", **keys, alpha=0.2))
    for change in ({"tau": 0.4}, {"region": "guarded"}, {"region": "graded"}):
        with pytest.raises(InputError, match="needs the survey itself"):
            saved.refit(**change)


def test_a_users_column_keeps_the_name_of_a_new_result_column(work):
    rows = ROWS.rename({"v": "best_guess"}).with_columns(label_basis=pl.lit("mine"))
    result = fit(rows, "y ~ x + best_guess + d", tau=0.3, region="smooth", targets=rows.head(50))
    for table in (result.targets, result.predict(rows.head(50))):
        assert table["best_guess"].equals(rows["best_guess"].head(50))
        assert set(table["label_basis"]) == {"mine"}
        assert set(table["bigms_best_guess"]) == {0, 1}
        assert "smooth" in table["bigms_label_basis"].to_list()


def test_smooth_converges_where_the_signal_is_weak():
    """Fisher scoring alone fails on about one in seven of these."""
    for seed, tau in enumerate([0.05, 0.1, 0.3, 0.5, 0.8] * 4):
        random, n = np.random.default_rng(seed), 2000
        x = [
            random.normal(size=n),
            np.ones(n),
            random.normal(size=(n, 2)),
            random.integers(0, 2, n),
        ]
        x = np.column_stack(x)
        y = random.random(n) < special.expit(0.3 * x @ [1, -1, 0.5, -0.5, 0.5])
        w = random.lognormal(0, 0.3, n)
        sample = Sample(x, w * y, w, w.sum(), w.sum() ** 2 / (w @ w))
        assert SmoothEstimator().start(sample, tau).failure is None


@pytest.mark.parametrize("outcome", [True, False])
def test_one_wild_value_is_named_and_spoils_no_fit(outcome, work):
    rows = pl.concat([ROWS, ROWS.head(1).with_columns(x=99_999_999.0, y=outcome)])
    result = work.run(rows, targets=ROWS, **BAND, region="smooth")
    assert "'x' is 99,999,999 in some row" in result.warnings
    assert result.scenarios["share_abstain"].item() < 0.35
    assert wrong_labels(result) == 0


@pytest.mark.parametrize("most_points", [250_000, 300])
@pytest.mark.parametrize("n_rare", [1, 3])
def test_a_rare_reference_level_leaves_a_finite_band(n_rare, most_points, work, monkeypatch):
    monkeypatch.setattr(points, "MOST_POINTS", most_points)
    number = pl.int_range(pl.len())
    rows = ROWS.with_columns(g=pl.when(number < n_rare).then(0).otherwise(1 + number % 3))
    result = work.run(rows, targets=rows, **BAND | {"index": "x + v + d + C(g)"}, region="logit")
    assert (result.boundaries["std_error"].to_numpy() > 0).all()
    assert result.targets["label"].head(n_rare).is_null().all()
    assert result.targets["label"].count() > len(rows) / 2
