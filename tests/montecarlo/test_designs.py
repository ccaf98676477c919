from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from scipy import special, stats

from bigms.montecarlo.catalogue import DESIGNS, RESUME_SIZES, named_design
from bigms.montecarlo.runner import Population
from tests.helpers import ROOT

SPREADS = {
    "steep": 1.5,
    "flat": 0.05,
    "small-clusters": 1,
    "few-clusters": 0.02,
    "segregated": 0.05,
    "regional": 0.02,
    "many-clusters": 0.02,
}


def draw(name, **changes):
    design = named_design(name)
    sampling = replace(design.sampling, **changes)
    rows = sampling.draw_rows(design.cells, design.means, np.random.default_rng(0))
    return design, design.cells[rows.cell].with_columns(**rows._asdict())


def test_the_manual_names_every_design():
    manual = (ROOT / "docs/validation.md").read_text()
    assert [name for name in DESIGNS if f"`{name}`" not in manual] == []


def test_the_papers_designs_have_the_stand_ins_cell_sizes():
    sizes = pl.read_csv(ROOT / "jobs/data/resumes.csv").group_by("gpa", "top").len()
    design = named_design("heteroskedastic")
    joined = design.cells.join(sizes, ["gpa", "top"], maintain_order="left")
    assert tuple(joined["len"]) == design.sampling.sizes == RESUME_SIZES
    assert design.means[1] == pytest.approx(stats.norm.cdf(-0.3 / 1.0))


@pytest.mark.parametrize("name", [*SPREADS, "nhanes"])
def test_true_logits_are_linear_and_span_their_range(name):
    design, spread = named_design(name), SPREADS.get(name, 1.5)
    logits = special.logit(design.means) - special.logit(design.tau)
    population = Population.of(design)
    index = population.targets @ [design.coefficients[term] for term in population.group.names]
    np.testing.assert_allclose(logits, spread * index / index.max(), atol=1e-12)
    assert logits.min() == pytest.approx(-spread)
    assert population.signs.all()
    if name in SPREADS:
        even = np.linspace(-spread, spread, len(logits))
        np.testing.assert_allclose(np.sort(logits), even, atol=1e-12)


@pytest.mark.parametrize(
    "changes",
    [{}, {"home_share": 0.7}, {"strata": 4, "stratum_columns": ("group",)}],
    ids=["plain", "home", "strata"],
)
def test_weighted_means_and_shares_are_the_stated_ones(changes):
    design, rows = draw("nhanes", clusters=200_000, rows=2, correlation=0.5, **changes)
    cell, weight = rows["cell"].to_numpy(), rows["weight"].to_numpy()
    residual = weight * (rows["outcome"].to_numpy() - design.means[cell])
    z = np.bincount(cell, residual) / np.sqrt(np.bincount(cell, residual**2))
    assert (z**2).mean() < 1.6
    assert abs(z.mean()) < 0.4
    shares = np.array(design.sampling.shares)
    if "strata" in changes:
        group = design.cells["group"].to_numpy()
        shares /= 4 * np.bincount(group, shares)[group]
    np.testing.assert_allclose(np.bincount(cell) / len(cell), shares, atol=1e-3)


def test_rows_of_a_cluster_are_alike_by_the_stated_amounts():
    design, rows = draw("segregated", clusters=100_000, rows=2)
    first, second = rows[::2], rows[1::2]
    limit = special.ndtri(design.tau)
    both = stats.multivariate_normal.cdf([limit, limit], cov=[[1, 0.3], [0.3, 1]])
    assert (first["outcome"] & second["outcome"]).mean() == pytest.approx(both, rel=0.06)
    by_chance = np.square(design.sampling.shares).sum()
    same_cell = 0.7**2 + (1 - 0.7**2) * by_chance
    assert (first["cell"] == second["cell"]).mean() == pytest.approx(same_cell, abs=0.005)
    covariance = np.cov(first["weight"].log(), second["weight"].log())[0]
    assert covariance == pytest.approx([0.7**2 + 0.35**2, 0.7**2], rel=0.02)


def test_covariates_can_be_constant_in_strata_and_in_clusters():
    _, rows = draw("regional")
    by_region = rows.group_by("region").agg(pl.col("stratum", "cluster", "age").n_unique())
    assert by_region.drop("region").rows() == [(3, 6, 4)] * 10
    _, rows = draw("nhanes", cluster_columns=("group",))
    by_cluster = rows.group_by("cluster").agg(pl.col("group", "sex").n_unique())
    assert set(by_cluster.drop("cluster").rows()) == {(1, 2)}
    assert rows["group"].n_unique() == 4
