"""Jobs whose defaults once gave wrong labels. All the surveys are synthetic."""

import numpy as np
import polars as pl
import pytest
from scipy.special import expit

import bigms
from tests.helpers import DESIGN, continuous, from_counts, synthetic

pytestmark = pytest.mark.filterwarnings("ignore::bigms.runtime.errors.BigmsWarning")
FALLING = from_counts("x", (1, 37, 23), (2, 32, 28), (3, 1260, 1740), (4, 23, 37), (5, 23, 37))


def test_without_a_scale_a_label_holds_under_both_directions(work):
    free, rising = (work.run(FALLING, scale=scale) for scale in (None, 1))
    assert rising.targets["label"].to_list() == [0, 0, 0, None, None]
    assert free.targets["label"].to_list() == [None, None, 0, None, None]
    assert (
        free.targets.filter(pl.col.label.is_null())
        .select(pl.col.lower < 0, pl.col.upper > 0)
        .to_numpy()
        .all()
    )
    assert free.scenarios["directions", "share_zero"].row(0) == ("x up or down", 3000 / 3240)
    assert free.coefficients.equals(rising.coefficients)
    assert not free.warnings


@pytest.mark.parametrize("region", ["guarded", "sharp"])
def test_a_direction_that_the_signs_settle_gives_what_stating_it_does(region, work):
    rows = synthetic().with_columns(x=-pl.col.x)
    free, stated = (work.run(rows, **DESIGN, region=region, scale=scale) for scale in (None, -1))
    assert free.scenarios["status", "directions"].row(0) == ("ok", "x down")
    assert free.targets.equals(stated.targets)


def test_a_binned_variable_has_no_direction_until_it_is_given_one(work):
    rows = from_counts("x v", (0, 0, 10, 90), (1, 0, 90, 10), (1, 1, 3, 7))
    keys = {"index": "x + v", "bins": {"v": [0, 0.5, 2]}, "targets": {"x": [1], "v": [1.5]}}
    assert work.run(rows, **keys, directions={"v": "up"}).targets["label"].item() == 1
    free = work.run(rows, **keys)
    assert free.targets["label"].item() is None
    assert free.scenarios["directions"].item() == "x up; v up or down"


def test_a_tau_at_the_mean_counts_its_own_error():
    """Two small groups with great weights make τ noisy. The middle one is truly above it."""
    random, sizes, n_samples = np.random.default_rng(0), [300, 20_000, 300], 40
    group = np.tile(np.repeat([0, 1, 2], sizes), n_samples)
    chance, weight = np.array([0.1, 0.303, 0.5])[group], np.array([400, 1, 400])[group]
    rows = {"x": group, "w": weight, "y": random.random(len(group)) < chance}
    rows["sample"] = np.arange(len(group)) // sum(sizes)
    result = bigms.fit(rows, "y ~ x", weight="w", by="sample", tau="mean")
    assert result.targets.filter(x=1, label=0).height <= 2
    assert result.targets.filter(x=2)["label"].sum() == n_samples
    errors, taus = result.scenarios["tau_std_error", "tau"]
    assert errors.mean() == pytest.approx(taus.std(), rel=0.3)


def test_the_error_of_the_mean_is_that_of_one_pooled_cell_and_widens_the_bands():
    rows, keys = continuous(n=2000), {"weight": "w", "cluster": "psu", "strata": "stratum"}
    pooled = bigms.fit(rows, "y ~ x + v", **keys, region="logit", tau="mean")
    by_cell = bigms.fit(rows.with_columns(pl.col.x.round()), "y ~ x + d", **keys, tau="mean")
    tau, error = pooled.scenarios["tau", "tau_std_error"].row(0)
    assert error == pytest.approx(pooled.cells["std_error"].item())
    assert by_cell.scenarios["tau_std_error"].item() == pytest.approx(error)
    later = bigms.fit(rows.with_columns(pl.col.x.round()), "y ~ x + d", **keys).refit(tau="mean")
    assert later.scenarios["tau_std_error"].item() > error
    assert "only bound" in "".join(later.warnings)
    known = pooled.refit(tau=tau).scenarios["share_abstain"].item()
    assert pooled.scenarios["share_abstain"].item() > known
    assert pooled.predict(pooled.targets["x", "v"])["label"].equals(pooled.targets["label"])


def island(name):
    """Every site has the same chance, but one lies in a single cluster, with a shock."""
    random = np.random.default_rng(0)
    cluster = np.maximum(np.arange(3000) // 50 - 5, 0)
    x, site = random.normal(size=3000), np.where(cluster == 0, name, np.array([*"mn"])[cluster % 2])
    y = random.random(3000) < expit(x + 2 * (cluster == 0))
    return pl.DataFrame({"x": x, "site": site, "cluster": cluster, "y": y})


@pytest.mark.parametrize("name", ["a", "z"])
def test_a_level_in_one_cluster_is_left_open(name):
    keys = {"region": ["logit", "smooth", "graded"], "check": False}
    grid = {"x": [-3, -1, 3], "site": [name, "m"]}
    result = bigms.fit(island(name), "y ~ x + site", cluster="cluster", grid=grid, **keys)
    assert result.targets.filter(site=name, x=-1)["label"].to_list() == [None] * 3
    assert result.targets.filter(site="m")["label"].to_list() == [0, 0, 1] * 3
    assert "few clusters or events" in "".join(result.warnings)


def test_replicates_show_a_level_in_one_cluster_too():
    rows = island("z")
    weights = {f"r{k + 1}": (pl.col.cluster != k) * 55 / 54 for k in range(55)}
    keys = {"replicates": {"columns": "r*", "method": "jk1"}, "weight": 1, "region": "logit"}
    grid = {"x": [-1], "site": ["z", "m"]}
    result = bigms.fit(rows.with_columns(**weights), "y ~ x + site", grid=grid, **keys)
    assert result.targets["label"].to_list() == [None, 0]


def test_a_level_with_one_lucky_event_is_left_open():
    common = [(x, "a", 5 + 3 * x, 3000) for x in range(4)]
    rows = from_counts("x g", *common, (1, "b", 2, 6))
    grid = {"x": [1], "g": ["b"]}
    assert (
        bigms.fit(rows, "y ~ x + g", region="logit", tau=0.01, grid=grid).targets["label"][0]
        is None
    )


def test_a_group_at_99_percent_is_labelled():
    random = np.random.default_rng(1)
    x, is_sure = random.normal(size=4000), random.random(4000) < 0.2
    rows = {"x": x, "g": is_sure * 1, "y": random.random(4000) < np.where(is_sure, 0.99, expit(x))}
    result = bigms.fit(rows, "y ~ x + g", region=["smooth", "graded"])
    sure = result.targets.filter(g=1)
    assert (sure["label"] == 1).fill_null(False).mean() > 0.98
    assert (sure["best_guess"] == 1).mean() > 0.98
    assert result.targets.filter(g=0, label_basis="flexible").is_empty()


def test_the_stronger_term_is_named():
    rows = continuous(n=2000).with_columns(noise=np.random.default_rng(5).normal(size=2000))
    result = bigms.fit(rows, "y ~ noise + v + x", region="logit", tau=0.3)
    assert "Put x first" in "".join(result.warnings)
