"""What must not change a result, and what may only narrow it."""

import itertools

import numpy as np
import polars as pl
import pytest

from bigms.results import targets
from bigms.survey import driver, shuffle, sums
from tests.helpers import DESIGN, REGIONS, assert_same, synthetic

pytestmark = pytest.mark.slow

GRID = {"region": [*REGIONS, "sharp"], "design": ["fixed", "random"], "tau": [0.3, "mean"]}


@pytest.mark.parametrize("seed", range(2))
def test_row_order_and_file_split_change_nothing(seed, work):
    rows, random = synthetic(seed), np.random.default_rng(seed)
    expected = work.run(rows, **DESIGN, **GRID)
    rows = (
        rows.sort("stratum", "psu") if seed % 2 else rows.sample(fraction=1, shuffle=True, seed=1)
    )
    cuts = [0, *sorted(random.integers(0, rows.height, 11)), rows.height]
    for number, (start, stop) in enumerate(itertools.pairwise(cuts)):
        work.write(f"split/{number}.{'csv' if number % 5 == 4 else 'parquet'}", rows[start:stop])
    assert_same(work.run(str(work.folder / "split"), **DESIGN, **GRID), expected)


@pytest.mark.parametrize("dropped", ["index", "cluster", "strata"])
def test_tasks_and_shuffles_change_nothing(dropped, work, monkeypatch):
    keys = {key: value for key, value in DESIGN.items() if key != dropped} | GRID
    keys["grid"] = {"x": {"start": 0, "stop": 5, "step": 0.1}}
    source = work.write("groups.parquet", synthetic(), row_group_size=130)
    expected = work.run(source, **keys)
    keys["checkpoint"] = False
    monkeypatch.setattr(driver, "PIECE_ROWS", 100)
    monkeypatch.setattr(sums, "TABLE_VALUES", 300)
    monkeypatch.setattr(sums, "MOST_PAIRS", 20)
    monkeypatch.setattr(shuffle, "_LARGEST_BUCKET", 40)
    monkeypatch.setattr(shuffle, "BUCKET_ENTRIES", 20)
    monkeypatch.setattr(targets, "BLOCK_ROWS", 30)
    monkeypatch.setattr(targets, "_LEAST_BLOCK_ROWS", 1)
    assert_same(work.run(source, **keys), expected)


def test_rows_stored_one_by_one_and_shuffled_in_blocks_change_nothing(work, monkeypatch):
    keys = DESIGN | {"by": "g", "index": "x", "region": REGIONS, "logit": True}
    rows = synthetic().with_columns(psu=pl.int_range(3000) % 500)
    source = work.write("groups.parquet", rows, row_group_size=1000)
    expected = work.run(source, **keys, checkpoint=False)
    monkeypatch.setattr(driver, "PIECE_ROWS", 1000)
    monkeypatch.setattr(sums, "TABLE_VALUES", 300)
    monkeypatch.setattr(sums, "MOST_PAIRS", 20)
    for reused in (0, 3000):
        result = work.run(source, **keys)
        assert_same(result, expected, ["scenarios", "cells", "targets", "logit"])
        assert result.manifest["checkpoint"]["reused_rows"] == reused
    assert "signed" in pl.read_parquet_schema(next(work.folder.rglob("*.entries.parquet")))


@pytest.mark.parametrize(("seed", "factor"), list(enumerate([1e-12, 1 / 3, 1e15])))
def test_weight_scale_changes_nothing_but_the_weight_sums(seed, factor, work):
    expected = work.run(synthetic(seed), **DESIGN, **GRID)
    scaled = work.run(synthetic(seed).with_columns(pl.col("w") * factor), **DESIGN, **GRID)
    scaled.cells = scaled.cells.with_columns(pl.col("weight_sum") / factor)
    assert_same(scaled, expected)


@pytest.mark.parametrize("seed", range(2))
def test_bounds_only_narrow_as_alpha_and_epsilon_grow(seed, work):
    grid = {"alpha": [1e-6, 0.05, 0.9], "epsilon": [0, 0.1, 0.4], "region": [*REGIONS[1:], "sharp"]}
    result = work.run(synthetic(seed), **DESIGN, **grid, design=["fixed", "random"])
    ends = result.targets.filter(pl.col("reason") != "rejected")
    pairs = ends.join(ends, on=["region", "design", "x", "g"], suffix="_more").filter(
        pl.col("alpha") <= pl.col("alpha_more"), pl.col("epsilon") <= pl.col("epsilon_more")
    )
    assert (pairs["lower_more"] >= pairs["lower"] - 1e-9).all()
    assert (pairs["upper_more"] <= pairs["upper"] + 1e-9).all()
    for same in ("alpha", "epsilon"):
        alone = pairs.filter(pl.col(same) == pl.col(f"{same}_more"))
        assert (alone["lower_more"] > alone["lower"] + 1e-3).any()


@pytest.mark.draws
def test_rows_are_read_once_for_all_scenarios_and_once_for_the_error_of_the_mean(work, monkeypatch):
    calls, original = [], driver.screened_batches
    monkeypatch.setattr(
        driver, "screened_batches", lambda *args: calls.append(1) or original(*args)
    )
    result = work.run(synthetic(), **DESIGN, **GRID)
    assert len(calls) == 2
    order = itertools.product(
        [0.3, result.scenarios["tau"][-1]], GRID["region"], ["fixed", "random"]
    )
    assert result.scenarios.select("tau", "region", "design").rows() == list(order)
    rows = synthetic()
    assert result.scenarios["tau"][-1] == pytest.approx(np.average(rows["y"], weights=rows["w"]))
