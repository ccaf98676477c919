import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from scipy import special

from bigms.survey import shuffle
from tests.helpers import DESIGN, assert_same, from_counts, synthetic

ROWS = synthetic()
X = ROWS.select("x", pl.lit(1), b=pl.col("g") == "b", c=pl.col("g") == "c").to_numpy() * 1.0
Y, W = ROWS["y"].to_numpy(), ROWS["w"].to_numpy()


def glm(weights=W, **options):
    return sm.GLM(Y, X, sm.families.Binomial(), var_weights=weights).fit(tol=1e-13, **options)


def test_it_equals_statsmodels_on_the_rows(work):
    plain = work.run(ROWS, index="x + g", logit=True).logit
    expected = glm(None, cov_type="HC0")
    np.testing.assert_allclose(plain["raw_estimate"], expected.params, rtol=1e-9)
    np.testing.assert_allclose(
        plain["raw_std_error"], expected.bse * np.sqrt(3000 / 2999), rtol=1e-7
    )
    weighted = work.run(ROWS, **DESIGN, logit=True).logit
    np.testing.assert_allclose(weighted["raw_estimate"], glm().params, rtol=1e-9)


@pytest.mark.parametrize("cluster", [["psu"], []])
@pytest.mark.parametrize("sign", [1, -1])
def test_intervals_follow_a_literal_sandwich_and_the_delta_method(cluster, sign, work, monkeypatch):
    monkeypatch.setattr(shuffle, "BUCKET_ENTRIES", 50)
    b = glm().params
    chance = special.expit(X @ b)
    scores = pl.DataFrame(X * (W * (Y - chance))[:, None]).hstack(ROWS.select("stratum", "psu"))
    meat = np.zeros((4, 4))
    for stratum in scores.partition_by("stratum", include_key=False):
        u = (stratum.group_by("psu").sum() if cluster else stratum).drop("psu").to_numpy()
        meat += len(u) * np.cov(u.T) if len(u) > 1 else u.T @ u
    bread = np.linalg.inv(X.T @ (X * (W * chance * (1 - chance))[:, None]))

    def scaled(b):
        return (b - [0, special.logit(0.3), 0, 0]) / abs(b[0]) * [sign, 1, 1, 1]

    slopes = np.array([(scaled(b + h) - scaled(b - h)) / 2e-6 for h in 1e-6 * np.eye(4)]).T
    half_width = 1.6448536270 * np.sqrt(np.diag(slopes @ bread @ meat @ bread @ slopes.T))
    keys = DESIGN | {"cluster": cluster, "tau": [0.5, 0.3], "alpha": [0.05, 0.1], "scale": sign}
    result = work.run(ROWS.with_columns(pl.col("x") * sign), **keys, logit=True, checkpoint=False)
    found = result.logit.filter(tau=0.3, alpha=0.1)
    np.testing.assert_allclose(found["lower"], scaled(b) - half_width, rtol=1e-6)
    np.testing.assert_allclose(found["upper"], scaled(b) + half_width, rtol=1e-6)
    cells = np.unique(np.column_stack([X[:, 0] * sign, X[:, 2] + 2 * X[:, 3], chance]), axis=0)
    assert (
        result.targets.filter(scenario=3)["logit_label"].to_list() == (cells[:, 2] > 0.3).tolist()
    )


def test_replicates_refit_the_logit(work):
    factors = np.random.default_rng(0).uniform(0.5, 1.5, (5, 3000))
    rows = ROWS.with_columns(**{f"r{r}": W * factor for r, factor in enumerate(factors)})
    replicates = {"columns": "r*", "scale": 0.8}
    found = work.run(rows, index="x + g", weight="w", replicates=replicates, logit=True).logit
    moves = np.array([glm(W * factor).params for factor in factors]) - glm().params
    np.testing.assert_allclose(
        found["raw_std_error"], np.sqrt(0.8 * (moves**2).sum(axis=0)), rtol=1e-6
    )


def test_the_threshold_is_honoured_without_an_intercept(work):
    keys = {"tau": 0.2, "logit": True}
    expected = work.run(ROWS, index="x + g", **keys)
    dummies = work.run(ROWS, index="x + g - 1", **keys)
    assert dummies.targets["logit_label"].equals(expected.targets["logit_label"])
    assert dummies.logit["estimate"][1] == pytest.approx(expected.logit["estimate"][1])
    assert_same(work.run(ROWS, index="x - 1", **keys), work.run(ROWS, index="x", **keys), ["logit"])


def test_separation_gets_a_warning_and_no_invented_estimate(work):
    rows = ROWS.with_columns(y=pl.col("y") * (pl.col("g") != "b"))
    result = work.run(rows, **DESIGN, logit=True)
    assert "fits 6 cells perfectly, so it has no finite estimate of g[T.b]." in result.warnings
    rest = work.run(rows, **DESIGN, logit=True, where="g <> 'b'")
    np.testing.assert_allclose(result.logit.drop_nulls()["lower"], rest.logit["lower"], rtol=1e-8)
    assert (
        result.targets["logit_label"]
        .is_null()
        .equals(result.targets["g"] == "b", check_names=False)
    )
    complete = work.run(from_counts("x", (0, 0, 9), (1, 9, 0), (2, 9, 0)), logit=True)
    assert ("separation" in complete.warnings, complete.logit["estimate"].count()) == (True, 0)


def test_pure_cells_alone_are_no_separation_and_collinear_terms_are_named(work):
    rows = from_counts("x", (0, 0, 9), (1, 9, 0), (2, 0, 3), (3, 9, 0))
    assert work.run(rows, logit=True).logit["estimate"].count() == 2
    result = work.run(
        ROWS.with_columns(a="psu", b=2 * pl.col("psu")), index="x + a + b", logit=True
    )
    assert "The terms a, b are collinear" in result.warnings
    assert result.targets["logit_label"].null_count() == 0
