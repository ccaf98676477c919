"""The example jobs against R's survey package, the paper's tables and SciPy."""

import itertools

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy.linalg import hadamard

from bigms.job.load import load_job
from bigms.pipeline.run import run_job
from tests.helpers import ROOT, Result, from_counts
from tests.oracles import fits_strictly

pytestmark = pytest.mark.draws
JOBS = ROOT / "jobs"
ADULTS = ("data.where=age >= 20", "model.index=age + female + C(race)")


def run(job, work, *overrides):
    run_job(load_job(job, overrides, str(work.out)))
    return Result(work.out)


def reference(name):
    return pl.read_csv(ROOT / "tests/reference" / f"{name}.csv")


def assert_scores(result, expected):
    keys = expected.columns[:-2]
    cells = result.cells.filter(scenario=0).select(expected.columns).sort(keys)
    assert cells.select(keys).rows() == expected.sort(keys).select(keys).rows()
    for column in ("score", "std_error"):
        np.testing.assert_allclose(cells[column], expected.sort(keys)[column], rtol=1e-9, atol=0)


def assert_logit(result, expected):
    found = result.logit.filter(scenario=0) if "scenario" in result.logit else result.logit
    assert_frame_equal(
        found.sort("term").select(expected.columns), expected.sort("term"), rel_tol=1e-6, abs_tol=0
    )


def test_scores_and_standard_errors_match_r(work):
    result = run(JOBS / "cholesterol.toml", work, 'model.cells=["race"]')
    assert_scores(result, reference("cholesterol"))


def test_a_subpopulation_of_nested_clusters_matches_svytotal_and_svyglm(work):
    result = run(JOBS / "cholesterol.toml", work, *ADULTS, "model.logit=true")
    assert result.manifest["design"]["clusters"] == 31
    assert_scores(result, reference("nhanes").filter(design="nested").drop("design"))
    assert_logit(result, reference("nhanes_logit"))


def test_lonely_strata_of_two_columns_match_r(work):
    part = "data.derive.part=CASE WHEN SDMVSTRA < 80 THEN SDMVPSU ELSE 0 END"
    result = run(JOBS / "cholesterol.toml", work, *ADULTS, part, 'data.strata=["SDMVSTRA", "part"]')
    assert result.manifest["design"]["lonely_strata"] == 10
    assert_scores(result, reference("nhanes").filter(design="lonely").drop("design"))


def test_fays_replicates_match_r(work):
    rows = pl.read_parquet(JOBS / "data/nhanes_cholesterol.parquet")
    halves = hadamard(16)[rows["SDMVSTRA"].cast(int) - 74].T * np.where(rows["SDMVPSU"] == 1, 1, -1)
    rows = rows.with_columns(
        (rows["WTMEC2YR"] * (1 + half / 2)).alias(f"fay{k}") for k, half in enumerate(halves)
    )
    keys = {"outcome": "HI_CHOL", "weight": "WTMEC2YR", "where": "age >= 20", "tau": 0.1}
    keys["derive"] = load_job(JOBS / "cholesterol.toml").data.derive
    keys["replicates"] = {"columns": "fay*", "method": "fay", "rho": 0.5}
    result = work.run(rows, **keys, index="age + female + C(race)")
    assert_scores(result, reference("nhanes").filter(design="fay").drop("design"))


# Each case lists (region, epsilon, free coefficients with the intercept first, label counts).
CASES = {
    "cholesterol": [("guarded", 0, [-50, -10, -40, 20], (4, 3, 1))],
    "resumes": [
        ("sample", 0, [-3.6, -3.4, 0.2, 0.6], (8, 4, 0)),
        ("sample", 0.02, [-3.58, -3.42, 0.24, 0.56], (8, 4, 0)),
        ("sample", 0.04, [-3.56, -3.44, 0.28, 0.52], (8, 4, 0)),
        ("asymptotic", 0, [-4.0, -3.4, -0.2, 1.0], (4, 4, 4)),
        ("asymptotic", 0.02, [-3.98, -3.42, -0.16, 0.96], (4, 4, 4)),
        ("asymptotic", 0.04, [-3.96, -3.44, -0.12, 0.92], (4, 4, 4)),
    ],
    "marriage": [
        ("sample", 0, [3, 4, 1, 1, -1, 0, -2, -1, -3, -2], (72, 32, 0)),
        ("asymptotic", 0, [3, 4, -1, 2, -2, 1, -3, 1, -3, 0], (70, 22, 12)),
    ],
}


def assert_bounds_and_labels(result, cases):
    expected = {(region, epsilon): rest for region, epsilon, *rest in cases}
    assert set(result.scenarios.select("region", "epsilon").rows()) == set(expected)
    for row in result.scenarios.rows(named=True):
        bounds, counts = expected[row["region"], row["epsilon"]]
        ends = result.coefficients.filter(scenario=row["scenario"]).select("lower", "upper")
        np.testing.assert_allclose(ends.to_numpy().ravel(), [1, 1, *bounds], rtol=1e-9, atol=0)
        labels = result.targets.filter(scenario=row["scenario"])["label"].to_list()
        assert (labels.count(1), labels.count(0), labels.count(None)) == counts
        assert (row["n_one"], row["n_zero"], row["n_abstain"]) == counts


@pytest.mark.parametrize("name", CASES)
def test_bounds_and_labels(name, work):
    assert_bounds_and_labels(run(JOBS / f"{name}.toml", work), CASES[name])


def test_six_marriage_targets_are_pinned_at_zero(work):
    result = run(JOBS / "marriage.toml", work)
    assert result.targets.filter(scenario=0, lower=0, upper=0)["label"].to_list() == [0] * 6
    assert "max_epsilon is 0" in result.warnings


def districts():
    """A synthetic survey whose districts shift the chance, which `BY_GRADE` does not allow for."""
    cells = []
    for grade, sex, race, district in itertools.product(range(9, 13), "FM", "abc", range(4)):
        index = grade - 10.5 + 0.7 * (sex == "M") - 0.6 * (race == "b") + 0.5 * (district - 1.5)
        ones = round(200 / (1 + np.exp(-2 * index)))
        cells.append((grade, sex, race, district, ones, 200 - ones))
    return from_counts("grade sex race district", *cells)


BY_GRADE = {"index": "grade + sex + race", "cells": "district"}


def regressors_of(cells):
    dummies = cells.select("sex", "race").to_dummies(drop_first=True)
    return cells.select("grade", one=1).hstack(dummies).to_numpy().astype(float)


def test_a_conflict_cannot_hold_but_any_one_cell_fewer_can(work):
    result = work.run(districts(), **BY_GRADE)
    assert result.scenarios["status"].item() == "rejected"
    assert set(result.targets.select("lower", "upper", "label", "reason").rows()) == {
        (None, None, None, "rejected")
    }
    regressors = regressors_of(result.cells)
    signs = (result.cells["sign"] * result.cells["in_conflict"]).to_numpy()
    assert not fits_strictly(regressors, signs)
    for cell in np.flatnonzero(signs).tolist():
        assert fits_strictly(regressors, signs * (np.arange(len(signs)) != cell))
        assert f"district = {result.cells['district'][cell]}: " in result.warnings


@pytest.mark.parametrize("rule", ["widen", "max_score"])
def test_a_rejected_index_gives_labels_once_relaxed(rule, work):
    n_signed = work.run(rows := districts(), **BY_GRADE).scenarios["n_signed"].item()
    result = work.run(rows, **BY_GRADE, on_conflict=rule)
    row = result.scenarios.row(0, named=True)
    assert (row["status"], row["n_signed"] + row["n_dropped"]) == ("relaxed", n_signed)
    assert min(row["n_one"], row["n_zero"]) > 20
    assert fits_strictly(regressors_of(result.cells), result.cells["sign"].to_numpy())


def test_signs_that_fit_only_with_an_index_of_zero_are_rejected(work):
    """Girls in grade 9 are above tau in one district and below it in the other."""
    cells = [(9, "F", 0, 90, 10), (9, "F", 1, 10, 90), (10, "F", 0, 90, 10), (9, "M", 0, 10, 90)]
    rows = from_counts("grade sex district", *cells)
    result = work.run(rows, index="grade + sex", cells="district")
    assert result.scenarios.select("status", "max_epsilon").row(0) == ("rejected", 0)
