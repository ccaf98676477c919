"""The flexible fit's method, in memory."""

import pickle

import numpy as np
import polars as pl
import pytest
from scipy.special import expit, logit

from bigms.method.flexible_basis import symmetric
from bigms.method.flexible_start import Sample
from bigms.method.flexible_steps import Evidence, Unfinished, start_fit
from bigms.method.flexible_tables import from_tables, to_tables
from bigms.runtime.errors import InputError
from bigms.runtime.hashing import hash_rows
from tests.helpers import ROOT


def bent(n=3000, seed=0, n_clusters=100):
    """Synthetic rows whose chance rises with age and falls again, later for one sex."""
    random = np.random.default_rng(seed)
    age, sex = random.uniform(20, 80, n), random.integers(0, 2, n)
    area = random.choice(["north", "south", "east"], n, p=[0.5, 0.3, 0.2])
    chance = expit(0.5 - ((age - 45 - 10 * sex) / 15) ** 2 + 0.4 * (area == "east"))
    design = {"w": random.lognormal(0, 0.3, n), "psu": np.arange(n) % n_clusters}
    outcome = {"chance": chance, "y": random.random(n) < chance}
    return pl.DataFrame({"age": age, "sex": sex, "area": area} | design | outcome)


def started(rows, names=("age", "sex", "area"), seen=None, **options):
    points = rows.filter(True if seen is None else seen).group_by(names)
    points, w = points.agg(pl.sum("w"), ones=pl.col("w").dot("y")), rows["w"].to_numpy()
    sums = points["w"].to_numpy(), points["ones"].to_numpy()
    return start_fit(Sample(points[names], [], *sums, w.sum(), w.sum() ** 2 / (w @ w)), **options)


def finished(fit, rows, passes=None):
    """Take the passes in memory, with clusters drawn in one stratum."""
    psu, hashes = rows["psu"].to_numpy(), hash_rows([rows["psu"]])
    while isinstance(fit, Unfinished):
        trial, m = fit.trial, psu.max() + 1
        sums, placed = trial.sums(rows, rows["y"].to_numpy(), rows["w"].to_numpy(), hashes, psu)
        (passes if passes is not None else []).append(trial)
        fit = fit.after(Evidence([sums], m * np.cov(placed.scores.T), m - 1))
    return fit


def fitted(rows, names=("age", "sex", "area"), **options):
    return finished(started(rows, names, **options), rows)


def signs(fit, rows, tau=0.3, tolerance=0.01):
    return fit.band(tau, 0.05, tolerance).signs(fit.estimate(rows))


def matrix(basis, rows):
    """Every column, the sparse ones too, by plain interpolation."""
    features, indicators = [np.ones(len(rows))], []
    for variable in basis.variables:
        values, given = variable.values.to_numpy(), rows[variable.name].to_numpy()
        if variable.is_number:
            features += [np.interp(given, values, column) for column in variable.features.T]
            place = np.abs(given[:, None] - values).argmin(axis=1)
        else:
            place = (given[:, None] == values).argmax(axis=1)
            features += list(variable.features[place].T)
        indicators += [np.eye(len(values))[place]] * variable.is_sparse
    return np.hstack([np.array(features)[basis.factors].prod(axis=1).T, *indicators])


@pytest.fixture(scope="module")
def rows():
    return bent()


@pytest.fixture(scope="module")
def fit(rows):
    return fitted(rows)


def test_a_fixed_penalty_gives_the_log_odds_of_mgcv():
    rows = pl.read_csv(ROOT / "tests/reference/apistrat.csv").with_columns(
        pl.col("meals") // 10,
        pl.col("ell") // 5,
        y=pl.col("api00") >= 650,
        w="pw",
        psu=pl.row_index().cast(int),
    )
    found = fitted(rows, ("meals", "ell", "stype"), prior_updates=0).estimate(rows).log_odds
    expected = pl.read_csv(ROOT / "tests/reference/flexible.csv")["log_odds"]
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_the_fit_and_its_variance_equal_a_plain_version():
    rows = bent(1200, n_clusters=30)
    start = started(rows)
    fit, z, penalty = finished(start, rows), matrix(start.trial.basis, rows), start.priors.precision
    y, w, psu = (rows[name].to_numpy() for name in ("y", "w", "psu"))
    w, beta = w * w.sum() / (w @ w), np.zeros(z.shape[1])
    for _ in range(12):
        p = expit(z @ beta)
        hessian = z.T * (w * p * (1 - p)) @ z
        inverse = np.linalg.inv(hessian + np.diag(penalty))
        beta += inverse @ (z.T @ (w * (y - p)) - penalty * beta)
    design = 30 * np.cov(z.T * (w * (y - p)) @ np.eye(30)[psu])
    independent = z.T * (w**2 * p * (1 - p)) @ z
    shocks = np.cov(z.T * (w * p * (1 - p)) @ np.eye(256)[hash_rows([rows["psu"]]) % 256])
    working = independent + shocks * max(design[0, 0] - independent[0, 0], 0) / shocks[0, 0]
    unknown = np.linalg.inv(30 * hessian + np.eye(len(beta)))
    middle = (29 * design + 30 * working) / 59 + np.diag(penalty)
    covariance, found = inverse @ middle @ inverse + unknown @ unknown, fit.estimate(rows)
    np.testing.assert_allclose(found.log_odds, z @ beta, atol=1e-4)
    np.testing.assert_allclose(found.variance, (z @ covariance * z).sum(axis=1), rtol=5e-3)


def test_sparse_and_dense_columns_equal_plain_ones(rows):
    rows = rows.with_columns(town=(pl.row_index() % 37).cast(str))
    basis = started(rows, ("age", "sex", "area", "town")).trial.basis
    z, w, positions = matrix(basis, rows), rows["w"].to_numpy(), basis.locate(rows)[0]
    assert len(basis.sparse_starts) == 2
    columns, products = basis.columns(positions), np.zeros((z.shape[1],) * 2)
    np.testing.assert_allclose(columns.dense, z[:, : len(basis.factors)], atol=1e-12)
    columns.add_products(products, w)
    np.testing.assert_allclose(gram := symmetric(products), z.T * w @ z, atol=1e-8)
    np.testing.assert_allclose(columns.variances(gram), (z @ gram * z).sum(axis=1))


def test_each_clusters_scores_equal_plain_ones_beyond_the_knots_too(rows):
    trial = started(rows).trial
    rows = rows.with_columns(rows["age"].clone().scatter([0, 1, 2], [None, -5, 99]))
    psu, y, w = (rows["psu"] % 7).to_numpy(), rows["y"].to_numpy(), rows["w"].to_numpy()
    sums, placed = trial.sums(rows, y, w, hash_rows([pl.Series(psu)]), psu)
    z, w = matrix(trial.basis, rows[1:]), w[1:] * trial.scale
    scores = z.T * w * (y[1:] - expit(z @ trial.coefficients)) @ np.eye(7)[psu[1:]]
    np.testing.assert_allclose(sums.gradient, scores.sum(axis=1), atol=1e-9)
    np.testing.assert_allclose(placed.scores, scores[: len(trial.basis.factors)].T, atol=1e-9)


def test_a_bent_boundary_is_labelled_rightly(fit):
    people = bent(seed=1)
    found, truth = signs(fit, people), np.sign(people["chance"].to_numpy() - 0.3)
    assert np.mean(found == truth) > 0.7
    assert np.mean(found == -truth) < 0.01
    assert np.count_nonzero(signs(fit, people, tolerance=1e-4)) < np.count_nonzero(found)


def test_labels_ignore_units_and_the_order_of_terms_and_levels(rows, fit):
    renamed = pl.col("area").replace({"north": "c", "south": "a", "east": "b"})
    other = rows.with_columns(renamed, pl.col("age") * 365.25 - 1e4, pl.col("w") * 1e3).reverse()
    other_fit = fitted(other, ("area", "sex", "age"))
    np.testing.assert_array_equal(signs(other_fit, other)[::-1], signs(fit, rows))
    assert other_fit.band(0.3, 0.05, 0.01).critical == pytest.approx(
        fit.band(0.3, 0.05, 0.01).critical
    )


def test_a_start_on_a_sample_takes_two_passes_to_nearly_the_same_fit():
    rows, passes = bent(12_000), []
    options = {"seen": pl.row_index() % 2 == 0, "start_points": 4000, "hessian_points": 6000}
    found = finished(started(rows, **options), rows, passes).estimate(rows)
    whole = fitted(rows).estimate(rows)
    assert len(passes) == 2
    assert np.sqrt(np.mean((found.log_odds - whole.log_odds) ** 2 / whole.variance)) < 0.5
    assert np.median(found.variance / whole.variance) == pytest.approx(1, abs=0.15)


def test_a_heavy_point_makes_the_hessian_exact(rows):
    heavy = bent(3000, seed=2).with_columns(
        age=pl.lit(50.0), sex=pl.lit(1, int), area=pl.lit("east")
    )
    rows, passes = pl.concat([rows, heavy]), []
    start = started(rows, seen=pl.row_index() < 3000, hessian_points=600)
    assert not finished(start, rows, passes).failure
    assert passes[0].rates.least < passes[-1].rates.least == 1


def test_noise_labels_nobody_unless_tau_is_elsewhere(rows):
    for seed in range(10, 13):
        noise = rows.with_columns(y=np.random.default_rng(seed).random(len(rows)) < 0.3)
        fit = fitted(noise)
        assert fit.band(0.3, 0.05, 0.01).is_silent
        assert not signs(fit, noise).any()
    assert np.mean(signs(fit, noise, tau=0.1) == 1) > 0.99


def test_targets_that_the_survey_says_little_of_stay_open(rows):
    area = pl.when(pl.col("psu") == 0).then(pl.lit("one cluster")).when(pl.row_index() < 7)
    rows = rows.with_columns(area=area.then(pl.lit("few rows")).otherwise("area"))
    # Nobody in the east is of sex 1.
    fit = fitted(rows.filter((pl.col("area") != "east") | (pl.col("sex") == 0)))
    areas = ["north", "one cluster", "few rows", "west", "north", "north", "east"]
    targets = pl.DataFrame({"age": [50.0, 50, 50, 50, 81, None, 50], "sex": 1, "area": areas})
    found = fit.estimate(targets)
    assert found.is_thin.tolist() == [0, 1, 1, 0, 0, 0, 0]
    assert found.is_unseen.tolist() == [0, 0, 0, 1, 0, 1, 0]
    assert found.is_outside.tolist() == [0, 0, 0, 0, 1, 0, 0]
    assert signs(fit, targets).tolist() == [1, 0, 0, 0, 0, 0, 0]


def test_an_uneven_jump_shifts_the_band():
    random = np.random.default_rng(0)
    x, v = random.normal(size=(2, 12_000))
    index = np.where(x + v > 0, 1.4, -0.2) + 0.2 * (x + v)
    y = random.random(len(x)) < expit(logit(0.2) + index)
    rows = pl.DataFrame({"x": x, "v": v, "y": y, "w": 1.0, "psu": np.arange(len(x)) % 500})
    fit = fitted(rows, ("x", "v"))
    assert fit.band(0.2, 0.05, 0.01).shift > 0
    assert np.mean(signs(fit, rows, 0.2) == -np.sign(index)) < 0.01


def test_effects_are_mean_chances_with_one_variable_set(rows, fit):
    effects = fit.effects(0.05)
    assert effects["variable"].to_list() == ["age"] * 9 + ["area"] * 3 + ["sex"] * 2
    for name, value, chance, lower, upper in effects.iter_rows():
        moved = rows.with_columns(pl.lit(value).cast(rows[name].dtype).alias(name))
        plain = np.average(fit.estimate(moved).chance, weights=rows["w"])
        assert lower < chance == pytest.approx(plain, abs=0.005)
        assert chance < upper < chance + 0.1


def test_fits_come_back_from_parquet_and_from_pickles(rows, fit, tmp_path):
    few = started(rows.head(10))
    for name, table in to_tables([few, fit]).items():
        table.write_parquet(tmp_path / name)
    failed, loaded = from_tables({path.name: pl.read_parquet(path) for path in tmp_path.iterdir()})
    assert failed.failure == "too few rows"
    assert not signs(failed, rows).any()
    for copy in (loaded, pickle.loads(pickle.dumps(fit))):
        assert copy.band(0.4, 0.1, 0.02) == fit.band(0.4, 0.1, 0.02)
        np.testing.assert_array_equal(copy.estimate(rows), fit.estimate(rows))


@pytest.mark.parametrize(
    "change",
    [
        pl.when(pl.row_index() == 0).then(np.inf).otherwise("age").alias("age"),
        pl.when(pl.row_index() == 0).then(1e12).otherwise("age").alias("age"),
        pl.lit(1).alias("sex"),
        (pl.col("age") > 50).alias("sex"),
        pl.col("age").is_between(35, 65).alias("y"),
    ],
    ids=["infinite", "outlier", "constant", "collinear", "separated"],
)
def test_awkward_columns_still_give_labels(change):
    rows = bent(1400).with_columns(change)
    assert np.mean(signs(fitted(rows), rows) != 0) > 0.5


def test_too_few_clusters_fail_and_too_many_levels_are_refused():
    assert fitted(bent(300, n_clusters=2)).failure == "too few clusters"
    with pytest.raises(InputError, match="'area' as 4,500 categories"):
        started(bent(4500).with_columns(area=pl.row_index().cast(str)))
