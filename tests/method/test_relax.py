import itertools

import numpy as np
import polars as pl
import pytest

from bigms.method.constraints import Constraints
from bigms.method.max_score import drop_least
from tests.helpers import DESIGN, assert_same, from_counts, synthetic
from tests.oracles import fits_strictly

BENT = synthetic(n=8000).with_columns(pl.col("x").replace({0: 5, 5: 0}), psu=pl.int_range(8000))


def least_loss(regressors, signs, weights, **limits):
    """By trying every set of cells to drop, the lightest first."""
    choices = np.array(list(itertools.product([0, 1], repeat=len(signs))))
    for dropped in choices[np.argsort(choices @ weights)]:
        if fits_strictly(regressors, signs * (1 - dropped), **limits):
            return dropped @ weights
    raise AssertionError


@pytest.mark.parametrize("seed", range(24))
def test_max_score_drops_as_little_as_brute_force(seed):
    random = np.random.default_rng(seed)
    regressors = np.column_stack([random.integers(0, 3, (9, 1 + seed % 3)), np.ones(9)])
    signs, weights = random.choice([-1, 1], 9), random.integers(1, 5, 9) / 7
    epsilon, box = 0.3 * (seed % 4 == 1), (-1.5, 2) if seed % 2 else (-np.inf, np.inf)
    constraints = Constraints.of(regressors, 1, *np.tile(box, (regressors.shape[1] - 1, 1)).T * 1.0)
    expected = least_loss(regressors, signs, weights, epsilon=epsilon, box=box)
    kept, gap, _ = drop_least(constraints, signs, signs * weights, epsilon, 60)
    assert (weights @ (kept == 0), gap) == (pytest.approx(expected), 0)
    assert fits_strictly(regressors, kept, epsilon=epsilon, box=box)


@pytest.mark.parametrize("seed", range(6))
def test_on_sample_signs_it_reaches_the_maximum_of_manskis_score(seed, work):
    random = np.random.default_rng(seed)
    rows = pl.DataFrame({"x": random.integers(0, 5, 150), "u": random.integers(0, 3, 150)})
    rows = rows.with_columns(y=random.random(150) < 0.5, w=random.random(150))
    keys = {"index": "x + u", "weight": "w", "region": "sample", "on_conflict": "max_score"}
    result = work.run(rows, **keys, tau=0.45)
    assert result.scenarios.select("status", "optimality_gap").row(0) == ("relaxed", 0)
    x, u, y, w = rows.to_numpy().T
    # Every region of the lines x + b·u + a = 0 holds one of these points.
    slopes, intercepts = np.meshgrid(
        np.arange(-5, 5, 0.25) + 0.125, np.arange(-15, 15, 1 / 16) + 1 / 32
    )
    is_above = x + slopes.reshape(-1, 1) * u + intercepts.reshape(-1, 1) > 0
    best = (np.where(is_above, 1, -1) @ (w * (y - 0.45))).max() / w.sum()
    labels = 2 * result.targets["label"].fill_null(1) - 1
    assert labels.dot(result.cells["score"]) == pytest.approx(best)
    assert result.cells["in_conflict"].equals(result.cells["sign"] == 0, check_names=False)


def test_ties_break_alike_in_any_row_order_and_weight_scale(work):
    rows = from_counts("x", (0, 9, 1), (1, 1, 9), (2, 9, 1), (3, 1, 9))
    keys = {"region": "sample", "on_conflict": "max_score"}
    found = {
        tuple(work.run(rows.sample(40, shuffle=True, seed=i), **keys, weight=w).cells["sign"])
        for i, w in enumerate([1, 0.1, 3.7, 1e6 / 3])
    }
    assert len(found) == 1


def test_signs_that_fit_only_weakly_are_made_to_fit_strictly(work):
    rows = from_counts("x site", (0, "a", 2, 18), (1, "a", 3, 17), (1, "b", 19, 1))
    result = work.run(rows, cells="site", region="sample", on_conflict="max_score")
    assert result.cells["sign"].to_list() == [-1, 0, 1]


def test_a_search_that_runs_out_of_time_still_fits_and_reports_its_gap(work):
    random = np.random.default_rng(0)
    rows = pl.DataFrame({name: random.integers(0, 6, 3000) for name in "xuvy"})
    keys = {"outcome": "y > 2", "index": "x + u + v", "region": "sample"}
    result = work.run(rows, **keys, on_conflict="max_score", time_limit=1e-9)
    assert result.scenarios.select("status", "optimality_gap").row(0) == ("relaxed", 1)
    assert fits_strictly(
        result.cells.select("x", "u", "v", one=1).to_numpy(), result.cells["sign"].to_numpy()
    )
    assert "ended at model.time_limit" in result.warnings


@pytest.mark.parametrize("region", ["asymptotic", "finite", "guarded", "sharp"])
def test_widening_stops_at_the_largest_alpha_that_fits(region, work):
    keys = DESIGN | {"region": region}
    widened = work.run(BENT, **keys, alpha=0.9, on_conflict="widen")
    row = widened.scenarios.row(0, named=True)
    assert (row["status"], row["alpha"]) == ("relaxed", 0.9)
    assert row["alpha_used"] == pytest.approx(row["model_p_value"], rel=1e-5)
    assert "no longer vouches" in widened.warnings
    direct = work.run(BENT, **keys, alpha=row["alpha_used"])
    assert direct.scenarios["status"][0] == "ok"
    assert direct.cells["sign"].equals(widened.cells["sign"])
    np.testing.assert_allclose(direct.cells["half_width"], widened.cells["half_width"], rtol=1e-9)
    assert direct.targets["label"].equals(widened.targets["label"])


@pytest.mark.parametrize("region", ["asymptotic", "finite", "guarded"])
def test_widening_goes_below_the_smallest_float(region, work):
    rows = from_counts("x", (0, 500, 9500), (1, 9000, 1000), (2, 2000, 8000), (3, 9500, 500))
    result = work.run(rows, region=region, design="fixed", on_conflict="widen")
    assert result.scenarios["log10_alpha_used"][0] < -400
    cells = result.cells
    assert cells["sign"].to_list() == [-1, 1, 0, 1]
    assert cells["half_width"][2] == pytest.approx(-cells["score"][2], rel=1e-6)


def test_widening_cannot_help_sample_signs_or_zero_widths(work):
    rows = from_counts("x", (0, 9, 0), (1, 0, 9))
    result = work.run(rows, region=["sample", "asymptotic"], design="fixed", on_conflict="widen")
    assert result.scenarios["status"].to_list() == ["rejected"] * 2
    assert "sample signs have no alpha" in result.warnings
    assert "no alpha is small enough" in result.warnings


@pytest.mark.parametrize("rule", ["widen", "max_score"])
def test_a_model_that_fits_is_left_alone(rule, work):
    assert_same(work.run(synthetic(), **DESIGN, on_conflict=rule), work.run(synthetic(), **DESIGN))


def test_a_conflict_points_to_the_assumed_sign_of_an_interval_variable(work):
    cells = [(x, v, *((95, 5) if x - v > 1 else (5, 95))) for x in range(8) for v in (0.5, 4.5)]
    keys = {"index": "x + v", "bins": {"v": [0, 1, 4, 5]}, "grid": {"v": [1]}}
    rows = from_counts("x v", *cells)
    assert (
        "The signs fit with the other direction of v"
        in work.run(rows, **keys, directions={"v": "up"}).warnings
    )
    assert work.run(rows, **keys, bounds={"v": [-np.inf, 0]}).scenarios["status"][0] == "ok"


@pytest.mark.parametrize(("third", "is_tied"), [(40, True), (39, False)])
def test_max_score_reports_a_tie(third, is_tied, work):
    rows = from_counts("x", *((x, ones, 100 - ones) for x, ones in enumerate([20, 60, third, 80])))
    result = work.run(rows, region="sample", on_conflict="max_score")
    assert result.scenarios["n_dropped"].item() == 1
    assert ("There is a tie" in result.warnings) == is_tied
