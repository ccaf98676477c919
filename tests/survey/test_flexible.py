"""The flexible fit's passes over rows, under each design."""

import numpy as np
import polars as pl
import pytest
from scipy.special import expit

import bigms
from bigms.method import flexible_steps
from bigms.method.flexible_steps import Unfinished
from tests.method.test_flexible import bent, matrix

pytestmark = pytest.mark.filterwarnings("ignore::bigms.BigmsWarning")
FORMULA = "y ~ age + sex + area"
ROWS = bent(1200, n_clusters=40).with_columns(pl.col("age") // 5, h=pl.col("psu") % 4, fraction=0.3)
FACTORS = np.random.default_rng(0).choice([0.5, 1.5], (20, 40))[:, ROWS["psu"]]
ROWS = ROWS.with_columns(**{f"r{k}": ROWS["w"] * factor for k, factor in enumerate(FACTORS)})


def in_strata(scores, unit, stratum):
    """The textbook variance of a total, for units drawn with replacement."""
    variance = 0
    for h in np.unique(stratum):
        totals = [scores[(unit == u)].sum(axis=0) for u in np.unique(unit[stratum == h])]
        variance += len(totals) * np.cov(np.transpose(totals))
    return variance


@pytest.fixture
def passes(monkeypatch):
    """The trial and the evidence of each pass."""
    seen, after = [], Unfinished.after
    monkeypatch.setattr(Unfinished, "after", lambda f, e: seen.append((f.trial, e)) or after(f, e))
    return seen


PSU, H, ROW = ROWS["psu"].to_numpy(), ROWS["h"].to_numpy(), np.arange(len(ROWS))


@pytest.mark.parametrize(
    ("keys", "variance"),
    [
        ({}, lambda u: in_strata(u, ROW, 0 * H)),
        ({"strata": "h", "fpc": "fraction"}, lambda u: 0.7 * in_strata(u, ROW, H)),
        ({"strata": "h", "cluster": "psu"}, lambda u: in_strata(u, PSU, H)),
        (
            {"replicates": {"columns": "r*", "method": "fay", "rho": 0.5}},
            lambda u: ((FACTORS - 1) @ u).T @ ((FACTORS - 1) @ u) / (20 * 0.25),
        ),
    ],
    ids=["rows", "fpc", "clusters", "replicates"],
)
def test_the_gradient_has_the_variance_of_its_design(passes, keys, variance):
    bigms.fit(ROWS, FORMULA, weight="w", tau=0.3, region="flexible", **keys)
    ((trial, evidence),) = passes
    z = matrix(trial.basis, ROWS)
    residual = ROWS["w"].to_numpy() * (ROWS["y"].to_numpy() - expit(z @ trial.coefficients))
    scores = z * (trial.scale * residual)[:, None]
    np.testing.assert_allclose(evidence.sums[0].gradient, scores.sum(axis=0), atol=1e-8)
    np.testing.assert_allclose(evidence.variance, variance(scores), atol=1e-8)


def test_a_sample_of_many_clusters_gives_nearly_their_variance(passes, monkeypatch):
    monkeypatch.setattr(flexible_steps, "_SCORED_CLUSTERS", 300)
    monkeypatch.setattr(flexible_steps, "_PER_VALUE", 10)
    rows = ROWS.with_columns(psu=pl.row_index() // 2)
    bigms.fit(rows, FORMULA, cluster="psu", tau=0.3, region="flexible")
    ((trial, evidence),) = passes
    z = matrix(trial.basis, rows)
    scores = z * (rows["y"].to_numpy() - expit(z @ trial.coefficients))[:, None]
    assert 200 < evidence.df < 400
    expected = np.trace(in_strata(scores, ROW // 2, 0 * H))
    assert np.trace(evidence.variance) == pytest.approx(expected, rel=0.2)


def chances(rows, **keys):
    keys |= {"weight": "w", "cluster": "psu", "tau": 0.3, "region": "flexible"}
    targets = bigms.fit(rows, FORMULA, targets=ROWS.head(200), **keys).targets
    return targets.select("chance", "chance_lower", "chance_upper").to_numpy()


def test_imputations_that_differ_widen_the_band():
    def stacked(second):
        return pl.concat([ROWS.with_columns(m=1), ROWS.with_columns(m=2, y=second)])

    alone, same = chances(ROWS), chances(stacked("y"), imputation="m")
    np.testing.assert_allclose(same, alone, atol=0.003)
    different = chances(stacked(pl.col("y") | (pl.row_index() % 4 == 0)), imputation="m")
    assert np.ptp(different, axis=1).mean() > 1.2 * np.ptp(alone, axis=1).mean()


def test_groups_of_different_widths_are_fitted_as_if_alone():
    rows = ROWS.filter((pl.col("h") > 0) | (pl.col("area") != "east"))
    is_first = (ROWS["h"].head(200) == 0).to_numpy()
    alone = chances(rows, where="h = 0")[is_first]
    assert np.isfinite(alone).any()
    np.testing.assert_allclose(chances(rows, by="h")[is_first], alone, atol=1e-7)


def test_the_split_of_files_changes_nothing(tmp_path):
    for number, part in enumerate(ROWS.sample(fraction=1, shuffle=True, seed=0).iter_slices(333)):
        part.write_parquet(tmp_path / f"{number}.parquet")
    np.testing.assert_allclose(chances(str(tmp_path / "*.parquet")), chances(ROWS), atol=1e-7)
