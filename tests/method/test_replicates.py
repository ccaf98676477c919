import math

import numpy as np
import polars as pl
import pytest
from scipy import stats

from bigms.survey import rows as row_plans
from tests.helpers import assert_same, synthetic

R = 12
SHIFTS = np.random.default_rng(0).normal(size=(R, 3000))


def replicated(scale):
    factors = 1 + SHIFTS / math.sqrt(scale * R)
    return synthetic().with_columns(**{f"w{r}": pl.col.w * pl.Series(factors[r]) for r in range(R)})


ROWS = replicated(1 / R)
KEYS = {"index": "x + g", "weight": "w", "tau": 0.4}


def brr(**keys):
    return KEYS | {"replicates": {"columns": "w*", "method": "brr"} | keys}


@pytest.mark.parametrize(
    ("keys", "scale"),
    [
        ({}, 1 / R),
        ({"method": "fay", "rho": 0.3}, 1 / (R * 0.49)),
        ({"method": "jk1"}, (R - 1) / R),
        ({"method": "sdr"}, 4 / R),
        ({"method": "bootstrap"}, 1 / (R - 1)),
        ({"method": None, "scale": 0.37}, 0.37),
    ],
)
def test_each_method_follows_its_formula(keys, scale, work, monkeypatch):
    monkeypatch.setattr(row_plans, "BATCH_ROWS", 700)
    result = work.run(rows := replicated(scale), **brr(**keys), where="psu > 0")
    used, score = rows.filter(pl.col("psu") > 0), pl.col("y") - 0.4
    shifts = [(pl.col(f"w{r}") - pl.col("w")).dot(score) ** 2 for r in range(R)]
    sums = used.group_by("x", "g").agg(v=sum(shifts), s=pl.col("w").dot("w")).sort("x", "g")
    error = np.sqrt(scale * sums["v"].to_numpy()) / used["w"].sum()
    np.testing.assert_allclose(result.cells["std_error"], error, rtol=1e-10)
    floor = stats.norm.isf(0.05 / 36) * np.sqrt(0.24 * sums["s"].to_numpy()) / used["w"].sum()
    width = np.maximum(stats.t.isf(0.05 / 36, result.cells["df"]) * error, floor)
    # Only the error at τ can add to that, and only where a mean is further from one half.
    is_plain = (result.cells["mean"] - 0.5).abs().to_numpy() < 0.1
    np.testing.assert_allclose(result.cells["half_width"].to_numpy()[is_plain], width[is_plain])
    assert (result.cells["half_width"] >= width * (1 - 1e-9)).all()
    assert result.cells["df"].is_between(R / 2, R - 1).all()
    assert result.manifest["design"]["replicates"] == [f"w{r}" for r in range(R)]
    assert "contradict" not in result.warnings


def test_a_jackknife_over_clusters_gives_the_cluster_variance(work):
    rows = synthetic().with_columns(
        **{f"j{c}": pl.col("w") * (pl.col("psu") != c) * 9 / 8 for c in range(9)}
    )
    clustered = work.run(rows, **KEYS, cluster="psu").cells["std_error"]
    replicates = {"columns": [f"j{c}" for c in range(9)], "method": "jk1"}
    np.testing.assert_allclose(
        work.run(rows, **KEYS, replicates=replicates).cells["std_error"], clustered
    )


def test_the_checkpoint_tells_sets_of_replicates_apart(work):
    path = work.write("s.parquet", ROWS)
    expected = work.run(path, **brr(columns="w[0-4]"), checkpoint=False)
    work.run(path, **brr())
    assert_same(work.run(path, **brr(columns="w[0-4]")), expected)
    assert work.run(path, **brr(method="bootstrap")).manifest["checkpoint"]["scanned_rows"] == 0


def test_replicates_on_another_scale_or_a_stray_column_are_refused(work):
    assert "sums to 1.01e+03 times" in work.refusal(ROWS, **brr() | {"weight": "w / 1000"})
    assert "The total of wave is unlike" in work.refusal(ROWS.with_columns(wave=2019), **brr())


@pytest.mark.parametrize("bad", [None, math.nan, math.inf])
def test_a_replicate_must_be_finite_only_where_it_is_used(bad, work):
    rows = ROWS.with_columns(w3=pl.when(pl.col("psu") == 2).then(bad).otherwise("w3"))
    assert "'w3' is missing or infinite" in work.refusal(rows, **brr())
    keys = brr() | {"where": "psu <> 2"}
    assert_same(work.run(rows, **keys), work.run(ROWS, **keys))


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        (brr() | {"cluster": "psu"}, "stands in for data.cluster"),
        (brr() | {"region": "finite"}, '"finite" needs the clusters'),
        (brr() | {"design": "fixed"}, "not defined"),
        (brr(columns="v*"), "no column matches 'v*'"),
        (brr(columns="w1"), "gives 1 column"),
        (brr(columns=["w", "w1"]), "is the main weight"),
        (brr(columns=["g", "w1"]), "g is text"),
    ],
)
def test_bad_replicates_name_their_cause(keys, cause, work):
    assert cause in work.refusal(ROWS, **keys)
