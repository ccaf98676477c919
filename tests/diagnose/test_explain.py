import numpy as np
import polars as pl
import pytest

from bigms.diagnose.explain import describe_explanation, explain_target
from bigms.diagnose.target import find_target
from bigms.results.saved import Saved
from bigms.runtime.errors import InputError
from tests.diagnose.support import (
    grid,
    output,
    saved_run,
    scipy_ends,
    scipy_label,
    survey_with_means,
)
from tests.helpers import DESIGN, synthetic

PLANE = grid(x=range(5), z=range(3))
INDEX = PLANE["x"].to_numpy() + 0.7 * PLANE["z"].to_numpy() - 2.6
ROWS = np.insert(PLANE.to_numpy(), 1, 1, axis=1)


def explained(saved, **target):
    given = {name: str(value) for name, value in target.items()}
    return explain_target(saved.fitted, find_target(saved, given))


@pytest.mark.parametrize(
    ("region", "options"),
    [
        ("asymptotic", {}),
        ("guarded", {}),
        ("guarded", {"epsilon": 0.5}),
        ("asymptotic", {"box": [-4, 0.9]}),
    ],
)
def test_the_cells_are_those_of_brute_force(work, region, options):
    survey = survey_with_means(PLANE, 0.5 + 0.1 * INDEX)
    saved = saved_run(work, survey, index="x + z", region=region, **options)
    signs, n_deciding = saved.fitted.fits[0].signs, 0
    # The guarded region needs strict inequalities.
    to_fit = options | {"epsilon": options.get("epsilon", 1e-5 * (region == "guarded"))}
    for x, z in [(2, 1), (1.5, 2.5)]:
        found, point = explained(saved, x=x, z=z), [x, 1, z]
        assert [end.value for end in found.ends] == pytest.approx(
            scipy_ends(ROWS, signs, point, **options), abs=1e-6
        )
        for side, end in enumerate(found.ends):
            settings = options if end.limits else options | {"box": (-np.inf, np.inf)}
            alone = signs * np.isin(range(len(signs)), end.cells)
            assert scipy_ends(ROWS, alone, point, **settings)[side] == pytest.approx(
                end.value, abs=1e-6
            )
            for cell in end.cells:
                fewer = alone * (np.arange(len(signs)) != cell)
                assert abs(scipy_ends(ROWS, fewer, point, **settings)[side] - end.value) > 1e-6

        expected = set()
        for cell in np.flatnonzero(signs == 0):
            for sign in (-1, 1):
                more = np.where(np.arange(len(signs)) == cell, sign, signs)
                label = scipy_label(ROWS, more, point, **options)
                if label in (0, 1) and scipy_ends(ROWS, more, point, **to_fit):
                    expected.add((cell, sign, label))
        assert set(found.single_signs) == expected
        n_deciding += len(expected)
    assert n_deciding > 2


def test_a_cell_gets_its_sign_at_the_mean_and_the_sample_needed(work):
    cells, means = {"x": [0, 1, 2]}, [0.1, 0.55, 0.9]
    keys = {"region": "finite", "design": "fixed"}
    found = explained(saved_run(work, survey_with_means(cells, means), **keys), x=1.5)
    (new,) = found.single_signs
    assert new == (1, 1, 1)
    mean, factor = found.mean_needed(new), found.sample_needed(new)
    for middle, n, label in [
        (mean + 0.005, 200, 1),
        (mean - 0.005, 200, None),
        (0.55, 20 * int(10 * factor + 1), 1),
        (0.55, 20 * int(10 * factor), None),
    ]:
        survey = survey_with_means(cells, [0.1, middle, 0.9], n)
        assert work.run(survey, grid={"x": [1.5]}, **keys).targets["label"][0] == label


def test_signs_that_decide_only_together(work):
    means = [0.1, 0.1, 0.55, 0.53, 0.9, 0.9]
    saved = saved_run(work, survey_with_means(grid(x=[0, 2, 9], z=[0, 2]), means), index="x + z")
    found = explained(saved, x=2.5, z=1)
    assert (found.single_signs, found.trend) == ([], ("decided", [(2, 1, 1), (3, 1, 1)]))
    assert "would stay open" in output("explain", work.out, "x=1", "z=1")


@pytest.mark.parametrize("key", [None, "who"])
def test_it_agrees_with_the_run_on_every_target(work, key):
    targets = grid(stratum=[1, 2], x=[0, 2.5, 3], g=["a", "c"]).with_columns(
        who=pl.int_range(12).cast(pl.String).str.zfill(3)
    )
    keys = DESIGN | {"by": "stratum", "rule": "randomize", "id": key, "region": "asymptotic"}
    table = work.run(synthetic(), targets=targets, **keys).targets
    assert {"bounds", "randomized"} <= set(table["reason"])
    saved = Saved.open(str(work.out))
    for row in table.iter_rows(named=True):
        found = explained(saved, **{n: row[n] for n in ("stratum", "x", "g", key) if n})
        ends = tuple(end.value for end in found.ends)
        assert ends == pytest.approx((row["lower"], row["upper"]))
        assert (found.label, found.reason) == (row["label"], row["reason"])
    text = output("explain", work.out, "stratum=1", "x=2.5", "g=a")
    assert ("give who=VALUE" in text) == bool(key)


def test_names_and_values(work):
    survey = survey_with_means(
        grid(site=["n", "s"], age=[15, 35], race=[1, 2]), [0.1, 0.1, 0.9, 0.9] * 2
    )
    keys = {"derive": {"decade": "FLOOR(age / 10)"}, "missing": {"age": [99]}, "by": "site"}
    saved = saved_run(work, survey, index="decade + C(race)", **keys)
    text = output("explain", work.out, "site=n", "age=47", "race=2")
    assert text == output("explain", work.out, "site=n", "decade=4.0", "race=2")
    assert "[1, 3] Label: 1, above tau" in text
    assert "lower end, 1, is set by: decade = 3, race = 2 above tau mean 0.9 200 rows" in text

    for pairs, message in {
        "site=n race=1": r"needs a value for decade \(or age\)",
        "age=20 race=1": "needs a value for site",
        "site=n agee=20 race=1": "Did you mean 'age'",
        "site=n age=20 decade=2 race=1": "Give only one",
        "site=n age=20 race=3": "cannot score race = 3.*site = n.*values: 1, 2",
        "site=w age=20 race=1": "no group site = w",
        "site=n decade=old race=1": "takes a number",
        "site=n age=old race=1": "age is text",
        "site=n age=99 race=1": "no value for 'decade'",
        "site=n age race=1": "NAME=VALUE",
        "site=n site=s": "two values",
        "site=n age=20 race=1 --scenario 1": "only scenario 0",
    }.items():
        with pytest.raises(InputError, match=message):
            output("explain", work.out, *pairs.split())

    saved.manifest.columns.value_labels["race"] = {"1": "Ash", "2": "Elm"}
    (work.out / "manifest.json").write_text(saved.manifest.model_dump_json())
    saved = Saved.open(str(work.out))
    text = describe_explanation(saved.fitted, explained(saved, site="n", age=47, race="elm"))
    assert "decade = 3, race = 2 (Elm)  above tau" in text


def test_ends_without_cells_and_fits_without_coefficients(work):
    survey = survey_with_means({"x": [0, 1]}, [0.5, 0.9])
    work.run(survey)
    assert "The upper end is unbounded" in output("explain", work.out, "x=0")
    work.run(survey, box=[-10, 10])
    assert "10, is set by: Your model.box" in output("explain", work.out, "x=0")
    work.run(survey, box=[-10, -5])
    assert "fit with no model.box" in output("explain", work.out, "x=0")

    survey = survey_with_means({"x": [0, 1, 2]}, [0.1, 0.9, 0.2])
    work.run(survey)
    text = output("explain", work.out, "x=0")
    assert "cannot all hold: x = 1 above tau mean 0.9 200 rows x = 2 below tau" in text
    work.run(survey, on_conflict="max_score")
    assert "dropped 1 sign" in output("explain", work.out, "x=0.5")


def test_an_interval_cell_decides_from_its_far_end(work):
    cells = {"a": [0.0, 1, 2, 3], "b": [1, 2, 3, 4]}
    keys = {"intervals": {"x": ["a", "b"]}, "grid": {"x": [2]}}
    saved = saved_run(work, survey_with_means(cells, [0.1, 0.5, 0.5, 0.9]), **keys)
    assert set(explained(saved, x=2).single_signs) == {(1, 1, 1), (2, -1, 0)}
    assert set(explained(saved, x=2.5).single_signs) == {(1, 1, 1)}


def test_a_job_file_stands_for_its_folder(work):
    survey = survey_with_means({"x": [0, 1]}, [0.1, 0.9])
    text = '[data]\nsource = "survey.parquet"\noutcome = "y"\n[output]\npath = "out"\n[model]\n'
    job = work.write("job.toml", text + 'index = "x"')
    with pytest.raises(InputError, match="Run it first"):
        output("explain", job, "x=1")
    work.run(survey, scale=None)
    assert output("explain", job, "x=1") == output("explain", work.out, "x=1")
    with pytest.raises(InputError, match=r"differs from the job .* \[model\]"):
        output("explain", work.write("job.toml", text + 'index = "x - 1"'), "x=1")
