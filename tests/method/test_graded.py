"""What each label rests on, and the region that combines the bases."""

import polars as pl
import pytest

import bigms
from bigms.pipeline.run import run_job
from tests.helpers import BAND, DESIGN, ROOT, continuous, from_counts, synthetic

ABOVE, BELOW, UNCLEAR = (90, 10), (10, 90), (4, 6)


@pytest.mark.parametrize("region", ["guarded", "graded", "asymptotic", "sharp"])
def test_a_label_names_its_weakest_basis(region, work):
    rows = from_counts("x", (0, *BELOW), (1, *UNCLEAR), (2, *ABOVE), (3, *UNCLEAR))
    result = work.run(rows, targets={"x": [0, 1, 2, 3, 4, None]}, region=region, check=False)
    assert result.targets.select("label", "label_basis", "opposes_cell").rows() == [
        (0, "cell", False),
        (None, None, False),
        (1, "cell", False),
        (1, "bounds", True),
        (1, "bounds", False),
        (None, None, False),
    ]
    shares = result.scenarios.select("share_by_cell", "share_by_bounds", "share_by_smooth").row(0)
    assert shares == pytest.approx((200 / 220, 10 / 220, 0))


def test_a_label_by_rule_has_no_basis(work):
    rows = from_counts("x", (0, *BELOW), (1, *UNCLEAR), (2, *ABOVE))
    targets = work.run(rows, region="graded", rule="randomize").targets
    assert targets.select("reason", "label_basis").row(1) == ("randomized", None)


def test_a_target_without_the_splitting_column_needs_all_its_cells(work):
    cells = [(0, 0, *BELOW), (0, 1, *BELOW), (1, 0, *ABOVE), (1, 1, *UNCLEAR)]
    rows, keys = from_counts("x site", *cells), {"cells": "site"}
    assert work.run(rows, **keys).targets["label_basis"].to_list() == ["cell"] * 3 + ["bounds"]
    points = work.run(rows, targets={"x": [0, 1]}, **keys).targets
    assert points["label_basis"].to_list() == ["cell", "bounds"]


def test_graded_adds_the_band_to_the_guarded_labels(work):
    rows = synthetic(n=6000).with_columns(x=pl.col.x + pl.int_range(pl.len()) % 3 / 3)
    rows = rows.filter(pl.col.stratum > 0)
    result = work.run(rows, **DESIGN, region=["graded", "guarded", "smooth"], check=False)
    graded, guarded, smooth = result.targets.partition_by("scenario")
    for name in ("label", "label_basis"):
        assert graded[name].equals(guarded[name].fill_null(smooth[name]))
    assert set(graded["label_basis"]) == {"cell", "bounds", "smooth", None}


def test_continuous_variables_are_binned_for_the_bounds(work):
    rows = continuous(n=30_000)
    result = work.run(rows, targets=rows, **BAND, region="graded")
    assert list(result.manifest["columns"]["bin_edges"]) == ["x", "v"]
    row = result.scenarios.row(0, named=True)
    for basis in ("bounds", "smooth"):
        labelled = result.targets.filter(label_basis=basis)
        assert (labelled["label"] == (labelled["truth"] > 0)).all()
        assert row[f"share_by_{basis}"] == pytest.approx(labelled["w"].sum() / rows["w"].sum())
        assert row[f"share_by_{basis}"] > 0.2
    assert row["share_by_cell"] == 0


def test_a_formula_that_cannot_be_binned_still_gets_the_band(work):
    result = work.run(continuous(), **BAND | {"index": "x + v + d + I(v**2)"}, region="graded")
    assert result.manifest["columns"]["is_pooled"]
    assert result.scenarios["share_by_smooth"].item() > 0.6


def test_a_rejected_index_keeps_the_cells_labels(work):
    rows = from_counts("x", (0, *BELOW), (1, *ABOVE), (2, *BELOW), (3, *UNCLEAR))
    assert not run_job(work.job(rows, region="graded")).all_rejected
    result = bigms.load(work.out)
    assert result.scenarios["status"].item() == "rejected"
    assert "They label 3 targets, and 96.8% of the population" in result.summary()
    assert result.targets.select("label", "label_basis", "reason").rows() == [
        *((label, "cell", "bounds") for label in (0, 1, 0)),
        (None, None, "rejected"),
    ]
    assert result.targets["best_guess"].null_count() == 0
    assert "Basis: cell" in result.explain(x=1)


def test_a_band_that_a_cell_contradicts_is_reported(work):
    cells = [(x / 10, 10 + round(x / 60), 10 - round(x / 60)) for x in range(-300, 300)]
    rows = from_counts("x", *cells, (-6.05, 70, 10))
    result = work.run(rows, region=["graded", "guarded"], targets={"x": [-6.05]})
    assert result.targets.select("label", "label_basis").row(0) == (1, "cell")
    assert "evidence against smoothness" in result.warnings


def test_thin_cells_point_to_flexible(work):
    result = work.run(continuous(n=600), **BAND)
    assert 'region = "flexible"' in result.warnings
    assert 'region = "flexible"' in result.manifest["advice"][0]


@pytest.mark.draws
def test_most_schools_get_a_label_from_raw_covariates(work):
    keys = {"outcome": "api00 >= 700", "cluster": "dnum", "index": "avg_ed + meals + ell + stype"}
    schools = str(ROOT / "jobs/data/api_schools.csv")
    result = work.run(schools, **keys, region=["graded", "flexible"])
    assert result.scenarios["share_abstain"].max() < 0.35
    labelled = result.targets.drop_nulls("label")
    assert labelled.filter(pl.col.meals > 80, pl.col.avg_ed < 2)["label"].unique().to_list() == [0]
    assert labelled.filter(pl.col.meals < 5, pl.col.avg_ed > 4)["label"].unique().to_list() == [1]
