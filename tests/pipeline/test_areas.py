import numpy as np
import polars as pl
import pytest
from distributed import Client
from polars.testing import assert_frame_equal
from scipy import special
from typer.testing import CliRunner

import bigms
from bigms.cli import app
from bigms.method.area_effects import AreaChances, AreaSample, area_rates

pytestmark = pytest.mark.filterwarnings("ignore::bigms.BigmsWarning", "error::RuntimeWarning")

KEYS = {"cluster": "psu", "region": "flexible", "tau": 0.4, "where": "age >= 18"}


@pytest.fixture(scope="module")
def census():
    """Synthetic people in 160 areas, whose effects no covariate shows."""
    random, area = np.random.default_rng(0), np.repeat(np.arange(160), 150)
    x, g = random.integers(0, 5, len(area)) + area % 3, random.integers(0, 2, len(area))
    log_odds = 0.5 * (x - 3) - g + 0.5 * random.standard_normal(160)[area]
    rows = {"x": x, "g": np.array(["a", "b"])[g], "area": area, "age": 40}
    rows["y"] = random.random(len(area)) < special.expit(log_odds)
    return pl.DataFrame(rows).with_columns(psu=pl.row_index() // 5)


@pytest.fixture(scope="module")
def survey(census):
    return census.filter(pl.col("area") < 80, pl.row_index() % 150 < 30)


@pytest.fixture(scope="module")
def result(survey):
    return bigms.fit(survey, "y ~ x + g", **KEYS)


@pytest.fixture(scope="module")
def found(result, census):
    return result.areas(census, "area")


def test_intervals_cover_and_beat_the_direct_rates(found, census, survey):
    truth, direct = (
        rows["y"].to_numpy().reshape(n, -1).mean(1) for rows, n in ((census, 160), (survey, 80))
    )
    covers = ((found["lower"] <= truth) & (found["upper"] >= truth)).to_numpy()
    assert min(covers[:80].mean(), covers[80:].mean()) >= 0.9
    errors = found["estimate"].to_numpy() - truth
    assert 0.7 < np.std(errors / found["std_error"].to_numpy()) < 1.15
    assert errors[:80].std() < 0.9 * (direct - truth[:80]).std()
    assert found["n_sampled"].to_list() == [30] * 80 + [0] * 80


def test_an_unsampled_area_has_the_mean_of_its_predictions(found, result, census):
    label = pl.col("label").fill_null(-1)
    means = (
        result.predict(census)
        .group_by("area", maintain_order=True)
        .agg(pl.mean("chance"), share_one=(label == 1).mean(), share_zero=(label == 0).mean())
    )
    assert found["estimate"][80:].to_numpy() == pytest.approx(means["chance"][80:], abs=5e-3)
    assert_frame_equal(found["share_one", "share_zero"], means["share_one", "share_zero"])


def test_the_posterior_equals_a_sum_over_a_fine_grid():
    ones, n = np.array([3.0, 9, 14, 6, 0, 20, 11, 8]), 30
    each = np.ones(len(ones))
    sample = AreaSample(n * each, ones - 9, 9 * each, *[6.3 * each] * 6)
    chances = AreaChances(0.3 * each, 0.21 * each, 0 * each, 1e9 * each)
    found, _ = area_rates(chances, sample, np.arange(8), False, 0.05)
    sigma, z = np.linspace(0.01, 4, 300)[:, None, None], np.linspace(-6, 6, 601)[:, None]
    rate = special.expit(special.logit(0.3) * np.sqrt(1 + 0.346 * sigma**2) + sigma * z)
    joint = np.exp(-(z**2) / 2) * rate**ones * (1 - rate) ** (n - ones)
    spread = special.softmax(np.log(joint.sum(axis=1)).sum(axis=1) + 2 * np.log(sigma.ravel()))
    mean, square = (spread @ ((joint * rate**k).sum(1) / joint.sum(1)) for k in (1, 2))
    assert found[:2] == pytest.approx(np.array([mean, np.sqrt(square - mean**2)]), abs=5e-4)


def test_a_table_of_counts_gives_what_its_people_do(found, result, census):
    counts = census.group_by("area", "x", "g", "age").len("people")
    children = counts.with_columns(age=pl.lit(5, counts["age"].dtype), x=pl.lit(0, pl.Int64))
    weighted = result.areas(pl.concat([counts, children]), "area", "people")
    assert_frame_equal(weighted.drop("n_rows"), found.drop("n_rows"))


def test_small_slices_give_the_same(found, result, census, monkeypatch):
    monkeypatch.setattr("bigms.results.census._DISTINCT_ROWS", 14)
    monkeypatch.setattr("bigms.results.census._BATCH_ROWS", 500)
    assert_frame_equal(result.areas(census[:1500], "area"), found[:10])


def test_rows_that_cannot_be_scored_are_counted(found, result, census):
    odd = [(1, "new", 0), (None, "a", 0), (np.inf, "a", 0), (1, "new", 999), (1, "a", None)]
    odd = pl.DataFrame(odd, {"x": float, "g": str, "area": int}, orient="row")
    with pytest.warns(bigms.BigmsWarning) as caught:
        more = result.areas(pl.concat([census["x", "g", "area"].cast(odd.schema), odd]), "area")
    said = " ".join(str(warning.message) for warning in caught)
    assert "4 rows of the census, in 2 areas, cannot be scored" in said
    assert "all its rows count as age >= 18" in said
    assert more[[0, -2, -1]].select("area", "n_rows", "n_unscorable").rows() == [
        (0, 153, 3),
        (999, 1, 1),
        (None, 1, 0),
    ]
    assert more["estimate"].to_list() == pytest.approx([*found["estimate"], None, None])


def test_other_codes_and_units_are_warned_of(result, census):
    with pytest.warns(bigms.BigmsWarning) as caught:
        found = result.areas(census[:150].with_columns(area=500, x=100), "area")
    assert found.select("n_sampled", "n_extrapolated").row(0) == (0, 150)
    assert "beyond the survey's range" in str(caught[0].message)
    assert "lacks 80 of the survey's 80 areas" in str(caught[1].message)


@pytest.mark.parametrize(
    ("change", "keys", "message"),
    [
        (pl.exclude("x"), {}, "The census.*no column 'x'"),
        (pl.exclude("area"), {}, "The census.*no column 'area'"),
        (pl.all(), {"by": "town"}, "in the survey.*no column 'town'"),
        (pl.all(), {"weight": "g"}, "'g' is missing, negative or no number"),
        ([pl.exclude("g"), pl.col("g") + "!"], {}, "No row of the census can be scored"),
        ([pl.exclude("age"), pl.col("age") * 0], {}, "no rows within data.where"),
    ],
)
def test_a_census_that_will_not_do_is_refused(result, census, change, keys, message):
    with pytest.raises(bigms.InputError, match=message):
        result.areas(census[:300].select(change), **{"by": "area"} | keys)


def test_a_fit_without_chances_is_refused(survey):
    with pytest.raises(bigms.InputError, match='region = "flexible"'):
        bigms.fit(survey, "y ~ x").areas(survey, "area")


@pytest.mark.parametrize("design", ["imputations", "replicates"])
def test_other_designs_of_the_same_rows_give_much_the_same(found, survey, census, design):
    keys = KEYS | {"outcome": ["y", "y = 1"]}
    if design == "replicates":
        signs = np.random.default_rng(1).choice([0.5, 1.5], (40, 4800))[:, survey["psu"]]
        survey = survey.hstack(pl.DataFrame(signs.T, [f"r{k}" for k in range(40)]))
        fay = {"columns": "r*", "method": "fay", "rho": 0.5}
        keys = KEYS | {"outcome": "y", "cluster": None, "replicates": fay}
    other = bigms.fit(survey, "x + g", **keys).areas(census, "area")
    assert other["n_sampled"].equals(found["n_sampled"])
    assert other["lower", "upper"].to_numpy() == pytest.approx(
        found["lower", "upper"].to_numpy(), abs=0.03
    )


def test_the_command_reads_a_saved_model_and_says_that_it_is_modelled(
    work, found, result, survey, census
):
    result.save(work.out)
    table, chart, data = (work.folder / name for name in ("areas.md", "areas.svg", "areas.csv"))
    command = ["areas", str(work.out), work.write("census.csv", census), "--by", "area"]
    command += [f"--out={path}" for path in (table, chart, data)]
    assert "fitted to a data frame" in CliRunner().invoke(app, command).output
    done = CliRunner().invoke(app, [*command, "--survey", work.write("survey.parquet", survey)])
    assert done.exit_code == 0, done.output
    assert_frame_equal(pl.read_csv(data), found)
    assert "modelled, not observed" in table.read_text()
    assert "Modelled rate of y" in chart.read_text()


@pytest.mark.slow
def test_dask_gives_the_same(found, result, survey, census):
    given = survey, "y", ["g", "x"], {"g": "a"}
    options = {"processes": False, "n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1"}
    with Client(**options, protocol="tcp://", dashboard_address="127.0.0.1:0") as client:
        assert_frame_equal(result.areas(census, "area", client=client), found)
        on_dask = bigms.rates(*given, cluster="psu", client=client)
    assert_frame_equal(on_dask, bigms.rates(*given, cluster="psu"))
