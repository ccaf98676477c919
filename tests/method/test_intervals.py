import itertools
from math import inf

import numpy as np
import polars as pl
import pytest
from scipy.optimize import linprog

from tests.helpers import assert_same, from_counts

EDGES = {"u": [-inf, -1, 0, 0.5, 1, inf], "v": [0, 0.3, 0.6, 1]}
GRID = {"u": [-3, -0.7, 0.2, 2.5], "v": [0.1, 0.95, 4]}


def survey(seed=0, u_effect=1, v_effect=2, n=6000):
    random = np.random.default_rng(seed)
    u, v, d = random.normal(size=n), random.random(n), random.integers(0, 2, n)
    index = u_effect * u + v_effect * (v - 0.5) + 0.6 * d - 0.3
    y = 3 * index + random.logistic(size=n) > 0
    return pl.DataFrame({"u": u, "v": v, "d": d, "y": y, "w": random.integers(1, 4, n)})


@pytest.mark.parametrize("v_sign", [1, -1])
@pytest.mark.parametrize("u_sign", [1, -1])
def test_bounds_equal_a_literal_program_and_cover_the_truth(u_sign, v_sign, work):
    keys = {"scale": u_sign, "bounds": {"v": [-inf, 0]} if v_sign < 0 else {}, "epsilon": 0.01}
    keys["directions"] = {"v": "up"} if v_sign > 0 else {}
    result = work.run(
        survey(0, u_sign, 2 * v_sign), index="u + v + d", bins=EDGES, grid=GRID, **keys
    )
    rows = []
    for cell in result.cells.filter(pl.col("sign") != 0).rows(named=True):
        u, v = (
            cell[f"{name}_{'high' if cell['sign'] * sign > 0 else 'low'}"]
            for name, sign in (("u", u_sign), ("v", v_sign))
        )
        rows += [-cell["sign"] * np.array([u, v, cell["d"], 1])] * bool(np.isfinite(u))
    assert (len(rows) > 10, result.targets.height) == (True, 24)
    limits = [(u_sign, u_sign), (0, inf) if v_sign > 0 else (-inf, 0), (-inf, inf), (-inf, inf)]
    for u, v, d, lower, upper in result.targets.select("u", "v", "d", "lower", "upper").rows():
        for side, end in ((1, lower), (-1, upper)):
            found = linprog(side * np.array([u, v, d, 1]), rows, [-0.01] * len(rows), bounds=limits)
            assert end == pytest.approx(side * (found.fun if found.status == 0 else -inf))
        assert lower <= u_sign * u + 2 * v_sign * (v - 0.5) + 0.6 * d - 0.3 <= upper
    assert {0, 1} <= set(result.targets["label"])
    assert [text for text in result.manifest["warnings"] if "v is assumed" not in text] == []


def test_bins_equal_intervals_made_by_hand(work):
    rows = survey().with_columns(pl.col("v").round(1))
    edges = np.array(EDGES["v"])
    bin_of = np.minimum(np.digitize(rows["v"], edges), 3)
    by_hand = rows.with_columns(v_low=edges[bin_of - 1], v_high=edges[bin_of]).drop("v")
    keys = {"index": "v + d", "grid": {"v": GRID["v"]}}
    expected = work.run(by_hand, **keys, intervals={"v": ["v_low", "v_high"]})
    assert_same(work.run(rows, **keys, bins={"v": EDGES["v"]}), expected)


@pytest.mark.draws
def test_a_top_code_constrains_only_from_below_and_shares_need_whole_cells(work):
    rows = from_counts(
        "low high", (0, 10, 5, 95), (10, 20, 5, 95), (20, 30, 95, 5), (30, None, 95, 5)
    )
    keys = {"intervals": {"x": ["low", "top"]}, "derive": {"top": "COALESCE(high, 'inf'::float)"}}
    result = work.run(rows, **keys, targets={"x": [5, 15, 25, 10**9]})
    assert result.coefficients.select("lower", "upper").row(1) == (-30, -10)
    assert result.targets["label"].to_list() == [0, None, None, 1]
    assert result.scenarios.select("share_zero", "share_abstain", "share_one").row(0) == (
        0.25,
        0.5,
        0.25,
    )


def test_the_hint_to_reverse_the_scale_swaps_the_ends(work):
    keys = {"index": "u", "bins": {"u": EDGES["u"]}, "grid": {"u": [0]}}
    assert "fit with model.scale = -1" in work.run(survey(u_effect=-1), **keys).warnings


@pytest.mark.parametrize(("shift", "digits"), [(0, 17), (0, 1), (1e9, 17), (-1e4, 17)])
def test_quantile_edges_are_exact_for_any_split(shift, digits, work):
    rows = survey().with_columns(pl.col("u").round(digits) + shift)
    for number, part in enumerate(rows.iter_slices(2500)):
        work.write(f"in/{number}.parquet", part)
    keys = {"index": "u + v - 1", "weight": "w", "where": "d = 1", "grid": {"u": [0], "v": [0]}}
    bins = {"u": {"quantiles": 5}, "v": {"quantiles": [0.9, 0.25]}}
    result = work.run(str(work.folder / "in"), **keys, bins=bins)
    used = rows.filter(d=1)
    for name, shares in (("u", [0, 0.2, 0.4, 0.6, 0.8, 1]), ("v", [0, 0.25, 0.9, 1])):
        expected = np.quantile(
            np.repeat(used[name].to_numpy(), used["w"]), shares, method="inverted_cdf"
        )
        assert result.manifest["columns"]["bin_edges"][name] == expected.tolist()
    assert result.manifest["rows"]["used"] == len(used)
    again = work.run(str(work.folder / "in"), **keys, bins=bins, tau=0.3).manifest
    assert again["columns"]["bin_edges"] == result.manifest["columns"]["bin_edges"]
    assert again["checkpoint"]["scanned_rows"] == 0


def test_quantiles_that_coincide_get_a_warning(work):
    keys = {"index": "d", "bins": {"d": {"quantiles": 4}}, "grid": {"d": [0]}}
    assert "Quantiles of 'd' coincide, so it has only 2 bins" in work.run(survey(), **keys).warnings


def test_values_outside_the_edges_count_only_in_used_rows(work):
    rows = survey().with_columns(v=pl.when(d=0).then(99).when(w=3).then(None).otherwise("v"))
    keys = {"index": "v", "bins": {"v": EDGES["v"]}, "grid": {"v": [0]}}
    assert "'v' is 99 in" in work.refusal(rows, **keys)
    used = work.run(rows, **keys, where="d = 1").manifest["rows"]["used"]
    assert used == len(rows.filter(pl.col("w") < 3, d=1))


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"index": "u + v + u:d"}, "plain term, but it is in u:d"),
        ({"index": "u + np.log(v)"}, "plain term"),
        ({"index": "u + v + I(v**2)"}, "plain term"),
        ({"index": "u + C(v)"}, "plain term"),
        ({"index": "u + d"}, "has no variable 'v'"),
        ({"grid": None, "bins": {}, "intervals": {"v": ["d", "w"]}}, "cannot be the targets"),
        ({"directions": {"d": "up"}}, "no binned or interval variable"),
        ({"directions": {"v": "down"}, "bounds": {"v": [1, 2]}}, "rule out"),
        ({"grid": {"u": [0]}}, "needs values for the interval variable 'v'"),
        ({"logit": True}, "needs exact values"),
        ({"intervals": {"v": ["d", "w"]}}, "in both"),
        ({"bins": {"u": EDGES["u"]}, "intervals": {"v": ["w", "d"]}}, "empty interval"),
        ({"bins": {"u": EDGES["u"]}, "intervals": {"v": ["d", "top"]}}, "no column 'top'"),
        ({"derive": {"u_low": "d"}, "cells": "u_low"}, "makes a column 'u_low'"),
        ({"derive": {"v": "'a'"}}, "needs numbers"),
    ],
)
def test_what_the_theory_does_not_cover_is_refused(keys, cause, work):
    keys = {"index": "u + v", "bins": EDGES, "grid": GRID} | keys
    assert cause in work.refusal(survey(n=300), **keys)


@pytest.mark.parametrize("rule", ["guarded", "sharp"])
def test_unknown_directions_give_the_union_of_the_known_ones(rule, work):
    rows, keys = survey(0, 1, -2), {"index": "u + v + d", "bins": EDGES, "grid": GRID}
    keys |= {"region": rule, "alpha": 1e-30}
    each = [
        work.run(rows, **keys, directions={"u": u, "v": v})
        for u, v in itertools.product(["up", "down"], repeat=2)
    ]
    assert sum(r.scenarios["status"][0] == "ok" for r in each) > 1
    union = work.run(rows, **keys, directions={"u": "unknown", "v": "unknown"})
    ends = np.array([r.targets.select("lower", "upper").to_numpy() for r in each])
    np.testing.assert_allclose(union.targets["lower"], np.nanmin(ends[..., 0], axis=0))
    np.testing.assert_allclose(union.targets["upper"], np.nanmax(ends[..., 1], axis=0))
    assert "is assumed" not in union.warnings


@pytest.mark.draws
def test_automatic_bins_need_no_targets_and_ignore_the_outcome(work):
    rows = survey(0, -1, -2)
    result = work.run(rows, index="u + v + d", bins={"u": "auto", "v": "auto", "d": "auto"})
    edges = result.manifest["columns"]["bin_edges"]
    assert list(edges) == ["u", "v"]
    labelled = result.targets.drop_nulls("label")
    truth = labelled.select(-pl.col.u - 2 * (pl.col.v - 0.5) + 0.6 * pl.col.d - 0.3 > 0)
    assert (labelled["label"] == truth.to_series()).all()
    assert len(labelled) > len(rows) / 4
    assert result.coefficients.select("lower", "upper").row(0) == (-1, -1)
    shuffled = rows.with_columns(pl.col.y.shuffle(0))
    other = work.run(shuffled, index="u + v + d", bins={"u": "auto", "v": "auto"})
    assert other.manifest["columns"]["bin_edges"] == edges


@pytest.mark.parametrize("v_effect", [-1, 1])
def test_only_a_wrongly_assumed_direction_is_said_to_point_the_other_way(v_effect, work):
    cells = itertools.product([0, 1], [0.1, 0.5, 0.9])
    ones = {(u, v): round(20 + 60 * u + 10 * v_effect * v) for u, v in cells}
    rows = from_counts("u v", *((*cell, n, 100 - n) for cell, n in ones.items()))
    result = work.run(rows, index="u + v", bins={"v": EDGES["v"]}, directions={"v": "up"})
    assert "direction of v is assumed to be up" in result.warnings
    assert ("point the other way" in result.warnings) == (v_effect < 0)
