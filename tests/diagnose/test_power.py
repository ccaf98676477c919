import math
from dataclasses import replace
from functools import cache

import numpy as np
import polars as pl
import pytest
from scipy import special

import bigms
from bigms.diagnose.power import project_power, sample_targets
from bigms.diagnose.reach import Reach
from bigms.diagnose.truth import Truth
from bigms.diagnose.wording import sample_size
from bigms.method.bounds import index_bounds
from bigms.method.design import ClusterSample, SimpleSample
from bigms.runtime.errors import InputError
from bigms.runtime.keys import factorize_units
from bigms.survey.batches import loose_table
from bigms.survey.levels import cell_moments, clusters_to_strata, strata_to_survey
from tests.diagnose.support import grid, output, saved_run, survey_with_means
from tests.helpers import continuous, synthetic

CELLS = grid(x=range(6), z=[0, 1])
INDEX = CELLS["x"].to_numpy() + 1.3 * CELLS["z"].to_numpy() - 3.4
MEANS = special.ndtr(special.ndtri(0.3) + 0.15 * INDEX)
CLUSTERS, CLUSTER_ROWS, SURVEYS = 60, 25, 60


def real_survey(random, factor, means, clustered):
    """Rows whose clusters are each mostly in one cell, so that the design effect is large."""
    m = factor * CLUSTERS
    cluster = np.repeat(np.arange(m), CLUSTER_ROWS)
    cell, noise = random.integers(0, len(means), len(cluster)), random.normal(size=len(cluster))
    weight = np.ones(len(cluster))
    if clustered:
        cell = np.where(random.random(len(cluster)) < 0.4, cluster % len(means), cell)
        noise = 0.6 * random.normal(size=m)[cluster] + 0.8 * noise
        weight = random.lognormal(0, 0.3, m)[cluster] * random.lognormal(0, 0.3, len(cluster))
    return CELLS[cell].with_columns(c=cluster, w=weight, y=noise < special.ndtri(means)[cell])


def moments_of(rows, clustered):
    units = factorize_units(rows.select(["c"] if clustered else []), len(rows))
    design = ClusterSample(clusters=["c"]) if clustered else SimpleSample()
    given = rows["w"].to_numpy(), rows["y"].to_numpy()
    sums = loose_table(design, rows.select("x", "z"), units, None, *given).added()
    sums = strata_to_survey(clusters_to_strata(sums, [], []) if clustered else sums, design)
    return cell_moments(sums, design)[1]


@pytest.mark.parametrize(
    ("clustered", "design", "wrong_by"),
    [(False, "random", 0), (True, "random", 0), (True, "fixed", 0), (False, "fixed", 0.204)],
)
@pytest.mark.slow
def test_it_predicts_surveys_that_really_are_larger(work, clustered, design, wrong_by):
    random, means = np.random.default_rng(0), MEANS + wrong_by * (np.arange(12) == 0)
    keys = {"weight": "w", "cluster": "c"} if clustered else {}
    pilot = real_survey(random, 1, means, clustered)
    saved = saved_run(work, pilot, index="x + z", tau=0.3, design=design, **keys)
    (group,), (fit,) = saved.fitted.groups, saved.fitted.fits
    power = project_power(saved, Truth(means, "a test"), [3, 12], draws=SURVEYS)

    @cache
    def outcome(signs):
        signs = np.array(signs)
        if not group.constraints.margin(signs).allows(0, strict=True):
            return math.nan, np.abs(signs).mean(), 1
        rows = group.constraints.regressors[0]
        lower, upper = index_bounds(group.constraints.polytope(signs, 0), rows)
        return ((lower < 0) & (upper > 0)).mean(), np.abs(signs).mean(), 0

    for factor, shares in power.by_factor.items():
        real = []
        for _ in range(SURVEYS):
            moments = moments_of(real_survey(random, factor, means, clustered), clustered)
            signs = replace(group, moments=moments).intervals(fit.scenario).signs(math.log(0.05))
            real.append(outcome(tuple(signs)))
        is_open, signed, rejected = np.nanmean(real, axis=0)
        assert shares.signed_cells.value == pytest.approx(signed, abs=0.06)
        assert shares.rejected.value == pytest.approx(rejected, abs=0.17 if wrong_by else 0.02)
        if not wrong_by:
            assert shares.open_targets.value == pytest.approx(is_open, abs=0.06)
            assert shares.open_population.value == pytest.approx(is_open, abs=0.06)
    assert power.floor.rejected.value == bool(wrong_by)
    assert (power.by_factor[12].rejected.value > 0.4) == bool(wrong_by)


def test_the_floor_the_seed_and_the_weights(work):
    survey = survey_with_means({"x": [0, 1, 2]}, [0.2, 0.45, 0.8]).with_columns(w=1 + pl.col.x)
    saved = saved_run(work, survey, weight="w", grid={"x": [0, 0.5, 1.5, 2]})
    truth = Truth(np.array([0.2, 0.45, 0.8]), None)
    power = project_power(saved, truth, [1, 4, 1000])
    assert [share.value for share in power.observed] == pytest.approx([1 / 2, 1 / 3, 2 / 3, 0])
    assert [share.value for share in power.floor] == [1 / 4, 0, 1, 0]
    assert power.by_factor[1000] == tuple((share.value, 0) for share in power.floor)
    unsigned, error = power.by_factor[4].open_population
    assert error == pytest.approx(math.sqrt(3 * unsigned * (1 - 3 * unsigned) / 99) / 3)
    assert project_power(saved, truth, [4]).by_factor[4] == power.by_factor[4]
    assert project_power(saved, truth, [4], seed=1).by_factor[4] != power.by_factor[4]

    text = output("power", work.out, "--factors", "1000", "--draws", 2)
    assert "x 1000 600,000 25.0% (0.0) 0.0% (0.0) 100.0% (0.0) 0.0% (0.0) unlimited 25.0%" in text
    assert "plugged in" in text
    truth = work.write("truth.parquet", {"x": [0, 1, 2], "mean": [0.9, 0.1, 0.9]})
    assert "leaves no floor" in output("power", work.out, "--truth", truth, "--draws", 2)
    for options in (["--factors", "2;4"], ["--factors", "0.5"], ["--factors", "nan"]):
        with pytest.raises(InputError, match="--factors"):
            output("power", work.out, *options)


def test_many_targets_are_sampled_evenly_from_each_group(work):
    survey = survey_with_means(grid(label=["1", "2"], x=[0, 1], b=[False, True]), [0.1] * 8)
    targets = grid(label=[1, 2, 3], x=range(2000), b=[True]).cast({"x": pl.Float32})
    saved = saved_run(work, survey, index="x + b", by="label", targets=targets, alpha=[0.05, 0.1])
    found = sample_targets(saved, 1, np.random.default_rng(0), most=600)
    assert (found.size, found.n_scorable) == (600, 4000)
    for rows in found.regressors:
        assert len(rows) == pytest.approx(300, abs=40)
        assert rows.mean(axis=0) == pytest.approx([1000, 1, 1], rel=0.1)


@pytest.mark.filterwarnings("ignore::bigms.BigmsWarning")
def test_a_band_says_what_sample_would_label_a_share():
    keys = {"region": "flexible", "tau": 0.3, "cluster": "psu", "strata": "stratum"}
    small, large = (bigms.fit(continuous(n=n), "y ~ x + v + d", **keys) for n in (2000, 8000))
    reach, labelled = Reach(small._saved, 0), 1 - large.scenarios["share_abstain"].item()
    assert reach.at(1) == pytest.approx(1 - small.scenarios["share_abstain"].item(), abs=0.01)
    assert reach.at(4) == pytest.approx(labelled, abs=0.04)
    assert reach.at(4) > reach.at(1) + 0.04
    assert "8,000 rows in 320 clusters" in sample_size(small._saved.fitted, 4)
    assert reach.factor_for(reach.at(4)) == pytest.approx(4, rel=0.2)
    assert "would label only" in small.power(2, share=0.9999)
    with pytest.raises(InputError, match="its own fit"):
        small.power(2, truth="logit")


def test_cells_say_which_sample_would_label_a_share():
    result = bigms.fit(synthetic(n=600), "y ~ x + g")
    assert "64 times this sample" in result.power([1, 64], draws=4, share=0.85)
