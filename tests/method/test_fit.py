import math

import numpy as np
import polars as pl
import pytest

from tests.helpers import DESIGN, from_counts, synthetic
from tests.oracles import linprog_bounds

RISING = from_counts("x", (0, 20, 180), (1, 40, 160), (2, 160, 40), (3, 180, 20))


def test_opposite_signs_on_the_same_regressors_are_rejected_not_labelled(work):
    rows = from_counts("x site", (0, "a", 20, 180), (1, "a", 30, 170), (1, "b", 170, 30))
    result = work.run(rows, cells="site", region=["guarded", "asymptotic"])
    assert result.scenarios.select("status", "max_epsilon").rows() == [("rejected", 0), ("ok", 0)]
    assert result.cells.filter(scenario=0)["in_conflict"].to_list() == [False, True, True]
    assert result.coefficients.filter(scenario=0)["lower"].to_list() == [1, None]
    assert "x = 1, site = b: above tau (mean 0.85)" in result.warnings


def test_a_falling_first_term_points_to_the_other_scale(work):
    assert "fit with model.scale = -1" in work.run(RISING, outcome="1 - y").warnings
    result = work.run(RISING, outcome="1 - y", scale=-1)
    assert result.coefficients.select("lower", "upper").rows() == [(-1, -1), (1, 2)]
    assert result.targets["label"].to_list() == [1, 1, 0, 0]


def test_epsilon_may_reach_its_maximum_and_no_further(work):
    result = work.run(RISING, epsilon=[0.5, 0.5001])
    assert result.scenarios.select("status", "max_epsilon").rows() == [
        ("ok", 0.5),
        ("rejected", 0.5),
    ]
    assert result.coefficients.select("lower", "upper").row(1) == (-1.5, -1.5)
    assert "epsilon up to 0.5" in result.warnings


def test_a_box_is_named_when_it_sets_an_end_or_rejects(work):
    assert "sets an end of Intercept" in work.run(RISING, box=[-1.5, 9]).warnings
    assert "fit with no model.box" in work.run(RISING, box=[0, 9]).warnings
    result = work.run(RISING, box=[0, 9], bounds={"Intercept": [-math.inf, 0]})
    assert (result.warnings, result.coefficients["lower"][1]) == ("", -2)


def test_without_signs_everything_is_unbounded(work):
    result = work.run(from_counts("x", (0, 5, 5), (1, 6, 4)))
    assert set(result.targets.select("lower", "upper", "label", "reason").rows()) == {
        (-math.inf, math.inf, None, "abstain")
    }
    assert result.scenarios.select("max_epsilon", "model_p_value").row(0) == (math.inf, 1)
    assert "No cell has a sign" in result.warnings


def test_an_index_with_no_free_coefficient(work):
    result = work.run(RISING, index="I(x - 1.5) - 1")
    assert result.targets["lower"].to_list() == [-1.5, -0.5, 0.5, 1.5]
    assert work.run(RISING, index="x - 1").scenarios["status"][0] == "rejected"


@pytest.mark.parametrize("seed", range(5))
def test_the_cells_in_conflict_are_irreducible(seed, work):
    random = np.random.default_rng(seed)
    rows = pl.DataFrame({name: random.integers(0, 4, 300) for name in "xuv"})
    rows = rows.with_columns(y=random.random(300) < 0.5)
    cells = work.run(rows, index="x + u + v", region="sample").cells.filter("in_conflict")
    regressors, signs = cells.select("x", "u", "v", one=1.0).to_numpy(), cells["sign"].to_numpy()
    assert linprog_bounds(regressors, signs, regressors[0]) is None
    for keep in 1 - np.eye(len(signs)):
        assert linprog_bounds(regressors, signs * keep, regressors[0]) is not None


@pytest.mark.parametrize("region", ["asymptotic", "finite", "guarded", "sharp"])
def test_the_p_value_is_the_alpha_at_which_the_model_starts_to_fail(region, work):
    rows = synthetic(n=8000).with_columns(pl.col("x").replace({0: 5, 5: 0}), psu=pl.int_range(8000))
    keys = DESIGN | {"region": region}
    p = work.run(rows, **keys).scenarios["model_p_value"][0]
    assert 0 < p < 0.9
    around = work.run(rows, **keys, alpha=[p * 0.999, p * 1.001])
    assert around.scenarios["status"].to_list() == ["ok", "rejected"]


def test_a_p_value_below_the_smallest_float_keeps_its_logarithm(work):
    rows = from_counts("x", (0, 9000, 1000), (1, 1000, 9000))
    scenarios = work.run(rows, region=["finite", "sample"], design="fixed").scenarios
    assert scenarios["model_p_value"].to_list() == [0, None]
    # Hoeffding: 2J·exp(−2n·0.4²).
    assert scenarios["model_log10_p_value"][0] == pytest.approx((math.log(4) - 3200) / math.log(10))
