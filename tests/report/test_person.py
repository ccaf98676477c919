"""The form that labels a person in the page, against `predict`."""

import shlex

import numpy as np
import polars as pl
import pytest

import bigms
from bigms.report.wording import percent
from tests.report.surveys import saved_run, settle

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::bigms.BigmsWarning")]

DERIVE = {"band": "FLOOR(hours / 20) * 20", "old": "age >= 60", "female": "sex = 2"}
RAW = {"index": "age + bmi + race + band + old + female", "by": ["town"], "derive": DERIVE}
# Types each person into the visible form, and reads the verdict.
TRY = """people => people.map((person) => {
  const section = visible(".person")[0];
  for (const input of section.querySelectorAll(".controls [name]")) {
    input.value = person[input.name];
    input.dispatchEvent(new Event("input"));
  }
  return section.querySelector(".verdict").innerText;
})"""
RESTS_ON = {
    "cell": "its own cell",
    "bounds": r"the linear index[.;]",
    "smooth": "smoothly near the threshold",
    "flexible": "in any shape",
}


def people(seed, n):
    random = np.random.default_rng(seed)
    return pl.DataFrame(
        {
            "town": random.choice(["Bath", "York"], n),
            "age": random.integers(18, 81, n),
            "bmi": random.lognormal(3.3, 0.15, n).round(2),
            "race": random.choice(["a", "b", "c d"], n),
            "hours": random.integers(0, 60, n),
            "sex": random.integers(1, 3, n),
            "kids": random.integers(0, 5, n),
        }
    )


def survey(n=12_000):
    """The chance rises with age and then falls."""
    age, bmi, race = pl.col("age"), pl.col("bmi"), pl.col("race")
    index = (age - 45) / 12 - ((age - 62).clip(0) / 11) ** 2 + (bmi - 27) / 4 + (race == "b") - 0.3
    index += pl.col("kids") / 2 - 1 + (pl.col("town") == "York") / 2 + (pl.col("sex") - 1.5) / 2
    return people(0, n).with_columns(y=index + np.random.default_rng(1).logistic(size=n) > 0)


def typed(row):
    """What a reader enters, in the survey's own words."""
    band = row["hours"] // 20 * 20
    return row | {"band": f"{band}–{band + 19}", "female": "yes" if row["sex"] == 2 else "no"}


def compare(page, rows, expected):
    """Returns the verdicts where the page says that it cannot tell. All others must be right."""
    unknown = []
    verdicts = page.evaluate(TRY, [typed(row) for row in rows.iter_rows(named=True)])
    for verdict, row in zip(verdicts, expected.iter_rows(named=True), strict=True):
        if verdict.startswith("This page cannot say"):
            unknown.append(verdict)
            continue
        assert verdict[0] == {1: "▲", 0: "▼", None: "?"}[row["label"]], (verdict, row)
        assert ("label withdrawn" in verdict) <= bool(row.get("is_withdrawn"))
        if row["label_basis"]:
            assert pl.Series([verdict]).str.contains(RESTS_ON[row["label_basis"]]).item(), row
        if "chance" in row and "The chance" in verdict:
            middle, low, high = (percent(row[f"chance{end}"]) for end in ("", "_lower", "_upper"))
            assert f"about {middle} ({low} to {high})" in verdict
    return unknown, verdicts


@pytest.mark.parametrize(("floor", "most_unknown"), [(0, 0), (10, 12)])
def test_the_form_equals_predict(work, show, floor, most_unknown):
    saved = saved_run(work, survey(), **RAW, region=["flexible", "graded"], min_cell_rows=floor)
    page, model, rows = show(saved, charts=False), bigms.load(work.out), people(2, 200)
    assert page.locator(".person:visible [name=old]").count() == 0
    for scenario in (0, 1):
        expected, unknown, texts = model.predict(rows, scenario), [], []
        for town in ("Bath", "York"):
            page.evaluate(f"location.hash = 'scenario={scenario}&group={town}'")
            page.wait_for_selector(f"article[data-title*={town}]:visible")
            settle(page)
            found = compare(page, rows.filter(town=town), expected.filter(town=town))
            unknown, texts = unknown + found[0], texts + found[1]
        assert len(unknown) <= most_unknown
        assert sum("The chance" in text for text in texts) >= 200 - most_unknown
        assert min(expected["label"].value_counts()["count"]) > 15
    assert sum("label withdrawn" in text for text in texts) > 0


@pytest.mark.parametrize(
    "keys",
    [
        {"index": "age + bmi + race", "bins": {"age": "auto", "bmi": {"quantiles": 6}}},
        {
            "index": "age + I((age - 50) ** 2) + kids:C(sex)",
            "where": "age % 9 = 0",
            "region": "asymptotic",
        },
    ],
    ids=["bins", "formula"],
)
def test_the_page_solves_the_linear_programs_or_gives_the_command(work, show, keys):
    page = show(saved_run(work, survey(40_000 if "where" in keys else 9000), **keys), charts=False)
    rows = people(3, 200).with_columns(pl.col("age").clip(0, 72)).drop("town")
    rows[0, "age"] = 200
    expected = bigms.load(work.out).predict(rows)
    unknown, _ = compare(page, rows, expected)
    assert len(unknown) < 30
    assert (expected["label_basis"] == "bounds").sum() > 30
    assert expected["label"].null_count() > 20
    assert unknown or "bins" in keys
    for verdict in unknown[:1]:
        program, command, folder, *pairs = shlex.split(
            verdict.partition(", run ")[2].split("\n")[0]
        )
        assert (program, command, folder) == ("bigms", "explain", ".")
        assert "Label" in bigms.load(work.out).explain(dict(p.split("=") for p in pairs))


def test_the_form_chooses_the_slice_that_is_drawn(work, show):
    page = show(saved_run(work, survey(4000), index="age + bmi + race", region="flexible"))
    page.select_option(".controls [name=race]", "b")
    settle(page)
    assert "slice with race = b" in page.inner_text(".slice")
    assert "highest with race = b" in page.inner_text(".slice")
    trace = page.evaluate("document.querySelector('[data-kind=boundary]').data[0]")
    age, bmi = np.meshgrid(trace["x"], trace["y"])
    grid = pl.DataFrame({"age": age.ravel(), "bmi": bmi.ravel()}).with_columns(race=pl.lit("b"))
    sides = (2 * bigms.load(work.out).predict(grid)["label"] - 1).fill_null(0)
    assert np.trunc(np.clip(trace["z"], -1, 1)).ravel().tolist() == sides.to_list()
    assert set(sides) == {-1, 0, 1}
