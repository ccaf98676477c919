"""Error rates against R and brute force, folds against separate fits, and budgets."""

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from polars.testing import assert_frame_equal
from typer.testing import CliRunner

import bigms
from bigms.cli import app
from bigms.method.ranks import Ranks, merged, words_of
from bigms.runtime.errors import BigmsWarning, InputError
from bigms.runtime.hashing import hash_rows
from tests.helpers import ROOT, continuous, from_counts

pytestmark = pytest.mark.filterwarnings("ignore::bigms.BigmsWarning")
DESIGN = {"weight": "w", "cluster": "psu", "strata": "stratum"}
NUMBER = np.arange(600)
# As in tests/reference/evaluate.R.
HELD = pl.DataFrame(
    {"x": NUMBER % 7, "stratum": NUMBER // 150, "psu": NUMBER // 25, "w": 1 + NUMBER * 37 % 11}
).with_columns(
    y=pl.Series(NUMBER * 53 % 101) < 12 * pl.col("x") + 3 * (pl.col("psu") % 5),
    g=NUMBER // 3 % 2,
    **{f"r{r}": pl.col("w") * (0.5 + pl.col("psu") * (r + 3) // 7 % 2) for r in range(8)},
)


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    """Its label is 0 up to x = 2 and 1 from x = 4. Its best guess is 1 from x = 3."""
    ones = [5, 12, 24, 41, 60, 77, 88]
    rows = from_counts("x", *((x, n, 100 - n) for x, n in enumerate(ones)))
    folder = tmp_path_factory.mktemp("model") / "out"
    found = bigms.fit(rows, "y ~ x", region="logit", tau=0.4, out=folder)
    assert found.targets["label"].to_list() == [0, 0, 0, None, 1, 1, 1]
    return found


def measure(found, rule, name):
    return found.filter(rule=rule, measure=name)


def area(index, outcome, weight, fold=None):
    fold = np.zeros(len(index)) if fold is None else fold
    pairs = np.outer(weight * outcome, weight * (1 - outcome)) * np.equal.outer(fold, fold)
    return (pairs * (np.sign(np.subtract.outer(index, index)) + 1) / 2).sum() / pairs.sum()


@pytest.mark.parametrize("design", ["clusters", "replicates"])
def test_rates_and_errors_are_those_of_svyratio(model, design):
    replicates = {"weight": "w", "replicates": {"columns": "r*", "method": "fay", "rho": 0.5}}
    found = model.evaluate(HELD, by="g", **DESIGN if design == "clusters" else replicates)
    expected = pl.read_csv(ROOT / "tests/reference/evaluate.csv").filter(design=design)[:, 1:]
    rates = found.filter(pl.col("measure") != "auc").drop_nulls("estimate")
    assert_frame_equal(rates[expected.columns], expected, rel_tol=0, abs_tol=1e-10)
    assert ((rates["lower"] < rates["estimate"]) & (rates["estimate"] < rates["upper"])).all()


def test_the_area_is_a_count_of_pairs_and_its_error_that_of_its_derivatives(model):
    found = measure(model.evaluate(HELD, by="g", **DESIGN), "best_guess", "auc")
    for group, estimate, error in found["g", "estimate", "std_error"].rows():
        x, y, w, psu = HELD.filter(g=group)["x", "y", "w", "psu"].cast(float).to_numpy().T
        assert estimate == pytest.approx(area(x, y, w), abs=1e-12)
        moved = np.array([area(x, y, w * (1 + 1e-6 * (psu == k))) for k in range(24)])
        variance = 6 * (moved.reshape(4, 6) / 1e-6).var(axis=1, ddof=1).sum()
        assert error == pytest.approx(variance**0.5, rel=1e-4)


def test_a_table_of_ranks_that_outgrows_its_limit_keeps_the_area_in_any_order():
    random = np.random.default_rng(0)
    score = np.sort(random.normal(size=400_000))
    ones = (random.logistic(size=len(score)) < score) * 1.0
    words = words_of(np.zeros(len(score), int), score)
    table = pl.DataFrame({"word": words, "shift": 0, "zeros": 1 - ones, "ones": ones})
    whole = merged(table, 1)
    parts = [
        merged(part, 1) for part in table.sample(fraction=1, shuffle=True).iter_slices(300_000)
    ]
    assert len(whole) <= 1 << 18
    assert merged(pl.concat(parts), 1).equals(whole)
    exact = ones @ (1 - ones).cumsum() / ones.sum() / (1 - ones).sum()
    assert Ranks(whole, 1, 1).area[0][0] == pytest.approx(exact, abs=1e-7)


def test_plausible_values_pool_by_rubins_rules(model):
    rows = HELD.with_columns(y2=pl.col("y") ^ pl.Series(NUMBER % 13 == 0))
    both, *each = (model.evaluate(rows, outcome=y, **DESIGN) for y in (["y", "y2"], "y", "y2"))
    for name in ("sensitivity", "auc"):
        (pooled, error), *single = (
            measure(f, "best_guess", name).row(0)[3:5] for f in (both, *each)
        )
        estimates, errors = np.transpose(single)
        assert pooled == pytest.approx(estimates.mean(), abs=1e-4)
        assert error**2 == pytest.approx(np.mean(errors**2) + 1.5 * estimates.var(ddof=1), rel=0.02)


@pytest.mark.parametrize("region", ["graded", "guarded"])
def test_folds_are_the_job_run_without_each_and_a_logit_beside_it(region):
    rows = continuous(n=1200).with_columns(pl.col("x", "v").round(1), pl.col("psu") % 3)
    keys, budget = {"region": region, "tau": "mean", **DESIGN}, 0.3 if region == "graded" else None
    if budget:
        keys["bins"] = {"x": {"quantiles": 3}}
    else:
        rows = rows.with_columns(pl.col("x", "v").round().clip(-1, 1))
    found = bigms.fit(rows, "y ~ x + v", **keys).evaluate(rows, folds=2, budget=budget)
    clusters = rows["stratum", "psu"].unique()
    order = np.lexsort([hash_rows(c.get_columns(), 1) for c in (clusters, clusters[["stratum"]])])
    rows = rows.join(clusters[order].with_columns(fold=np.arange(12) % 2), ["stratum", "psu"])
    judged = []
    for fold in range(2):
        held, rest = rows.filter(fold=fold), rows.filter(pl.col("fold") != fold)
        fit = bigms.fit(rows, "y ~ x + v", where=f"fold <> {fold}", **keys)
        matrix = [sm.add_constant(part["x", "v"].to_numpy()) for part in (rest, held)]
        outcome, weight = rest["y"].to_numpy() * 1.0, rest["w"].to_numpy()
        logit = sm.GLM(outcome, matrix[0], sm.families.Binomial(), var_weights=weight).fit()
        judged.append(fit.predict(held).with_columns(logit=logit.predict(matrix[1])))
    judged = pl.concat(judged)
    y, w, tau, fold = judged["y", "w", "tau", "fold"].cast(float).to_numpy().T
    given = {
        r: judged[r].fill_null(0).to_numpy() for r in ["label", "best_guess"][: 1 + bool(budget)]
    }
    for rule, one in (given | {"logit": judged["logit"].to_numpy() > tau}).items():
        cost = np.average(tau * one * (1 - y) + (1 - tau) * (1 - one) * y, weights=w)
        assert measure(found, rule, "cost")["estimate"].item() == pytest.approx(cost, abs=1e-9)
    if not budget:
        return
    for rule, score in {
        "best_guess": "index_estimate",
        "budget": "chance",
        "logit": "logit",
    }.items():
        expected = area(judged[score].to_numpy().round(11), y, w, fold)
        assert measure(found, rule, "auc")["estimate"].item() == pytest.approx(expected, abs=1e-7)
    assert measure(found, "budget", "share_one")["estimate"].item() == pytest.approx(0.3)


def test_noise_that_is_constant_within_clusters_scores_only_on_its_own_rows():
    random, psu = np.random.default_rng(0), np.arange(1200) // 10
    noise = {f"z{k}": random.normal(size=120)[psu] for k in range(25)}
    rows = pl.DataFrame(
        noise | {"psu": psu, "y": random.random(1200) < random.beta(0.3, 0.3, 120)[psu]}
    )
    fit = bigms.fit(rows, f"y ~ {' + '.join(noise)}", cluster="psu", region="logit")
    with pytest.warns(BigmsWarning, match="1,200 of these rows are the ones that the model was"):
        flattered = fit.evaluate(rows)
    assert measure(flattered, "best_guess", "auc")["estimate"].item() > 0.65
    for estimate, error in (
        fit.evaluate(rows, 5).filter(measure="auc")["estimate", "std_error"].rows()
    ):
        assert abs(estimate - 0.5) < min(2 * error, 0.1)


def test_folds_under_replicates_are_rows_and_say_so(model):
    replicates = {"columns": "r*", "method": "fay", "rho": 0.5}
    with pytest.warns(BigmsWarning, match="folds are rows"):
        found = model.evaluate(HELD, 2, weight="w", replicates=replicates)
    expected = area(*HELD["x", "y", "w"].cast(float).to_numpy().T)
    assert measure(found, "logit", "auc")["estimate"].item() == pytest.approx(expected, abs=0.01)


def test_flexible_folds_of_rows_take_a_category_first_and_a_missing_group():
    rows = continuous(n=900).with_columns(
        pl.col("x").round(1), k=pl.col("d").cast(str), rule=pl.when(pl.col("psu") > 3).then("d")
    )
    found = bigms.fit(rows, "y ~ k + x", region="flexible").evaluate(rows, 2, "rule")
    areas = found.filter(measure="auc")
    assert areas["bigms_rule", "rule"].rows() == [
        (rule, group) for rule in ("best_guess", "logit") for group in (0, 1, None)
    ]
    assert (areas["estimate"] > 0.65).all()


def test_a_budget_takes_the_highest_chances_and_breaks_ties_alike_in_any_order(model):
    rows = HELD.with_row_index("id").with_columns(x=pl.when(pl.col("id") > 0).then("x"))
    found = model.predict(rows, budget=0.2)
    chosen, rest = found.filter("is_selected"), found.filter(~pl.col("is_selected"))
    assert (len(chosen), len(rest), chosen["x"].min(), rest["x"].max()) == (119, 480, 5, 5)
    again = model.predict(rows.sample(fraction=1, shuffle=True, seed=0), budget=0.2).sort("id")
    assert again["is_selected"].equals(found["is_selected"])
    assert model.predict(rows[1:]["x"].to_frame(), budget=0.2)["is_selected"].sum() == 119
    assert model.predict(rows, budget=1)["is_selected"].sum() == 599


def test_a_budget_goes_by_weight_across_groups_and_says_its_threshold(tmp_path):
    rows = continuous(n=1000)
    rows.write_parquet(source := tmp_path / "rows.parquet")
    keys = {"by": "d", "weight": "w", "where": "psu > 1"}
    bigms.fit(source, "y ~ x", region="flexible", out=tmp_path / "out", **keys)
    arguments = [tmp_path / "out", source, "--out", tmp_path / "scored.parquet", "--budget", 0.25]
    output = CliRunner().invoke(app, ["score", *map(str, arguments)]).output
    found = pl.read_parquet(tmp_path / "scored.parquet")
    assert found["is_selected"].is_null().equals(found["psu"] <= 1)
    ranked = found.drop_nulls("is_selected").sort("chance", descending=True)
    assert ranked["is_selected"].equals(ranked["w"].cum_sum() <= 0.25 * ranked["w"].sum())
    assert f"down to a chance of {ranked.filter('is_selected')['chance'].min():.4g}." in output
    with pytest.raises(InputError, match="cannot rank across the groups"):
        bigms.fit(source, "y ~ x", region="logit", **keys).predict(rows, budget=0.25)
    with pytest.warns(BigmsWarning, match=f"{len(rows.filter(psu=2))} of these rows are the ones"):
        bigms.load(tmp_path / "out").evaluate(source, where="psu <= 2")


def evaluate(model, folder, rows, *options):
    rows.write_csv(folder / "rows.csv")
    arguments = [model.folder, folder / "rows.csv", "--out", folder / "errors.csv", *options]
    return CliRunner().invoke(app, ["evaluate", *map(str, arguments)])


def test_the_command_writes_the_table_and_a_page_that_spares_small_groups(model, tmp_path):
    group = pl.when(pl.col("psu") + pl.col("x") == 0).then(pl.lit("tiny")).otherwise(pl.lit("<b>"))
    rows = HELD.with_columns(g=group)
    done = evaluate(model, tmp_path, rows, "--by", "g", "--budget", 0.2, "--set", "data.weight=w")
    expected = model.evaluate(rows, by="g", budget=0.2, weight="w")
    assert_frame_equal(pl.read_csv(tmp_path / "errors.csv"), expected)
    threshold = model.predict({"x": [5]})["index_estimate"].item()
    assert f"selects down to an index of {threshold:.4g}" in done.output
    page = (tmp_path / "errors.html").read_text()
    assert all(part in page for part in ("trade-off", "Calibration", "by group", "g = &lt;b&gt;"))
    assert "tiny" not in page


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (HELD, ["--folds", 5, "--set", "data.cluster=stratum"], "5 folds, and only 4 clusters"),
        (HELD, ["--folds", 1], "from 2 to 100"),
        (HELD, ["--budget", 20], "For a fifth of the population, write 0.2"),
        (HELD, ["--by", "G2"], "by: there is no column 'G2'"),
        (HELD, ["--set", "inference.tau=0.2"], "only the keys of data"),
        (HELD.with_columns(x=pl.lit("low")), [], "but in the survey it is numeric"),
        (HELD.drop("y"), [], "data.outcome: there is no column 'y'"),
        (HELD.with_columns(y=None), [], "600 with no outcome"),
    ],
)
def test_bad_input_is_named_and_leaves_no_file(model, tmp_path, rows, options, message):
    done = evaluate(model, tmp_path, rows, *options)
    assert (done.exit_code, message in done.output) == (2, True), done.output
    assert [path.name for path in tmp_path.iterdir()] == ["rows.csv"]
