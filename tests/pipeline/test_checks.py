"""Jobs whose plain reading gives wrong labels are refused, and the line that is offered works."""

import re
import tomllib
import warnings

import numpy as np
import polars as pl
import pytest

from tests.helpers import ROOT, assert_same, from_counts, synthetic

c = pl.col
ROW = pl.int_range(pl.len())
VOTES = from_counts("x", (0, 20, 20), (1, 30, 10)).with_columns(vote=2 - c.y, age=20 + 10 * c.x)
REFUSED = pl.concat([VOTES, VOTES[::2].with_columns(vote=pl.lit(9, pl.Int64))])
LABELS = {"vote": {1: "Yes", 2: "No", 9: "Refused"}, "age": {-9: "Refused", 999: "N/A"}}


def offered(message, key, place=0):
    """The job key as a message's advice writes it."""
    value = r'\{.*?\}|\[.*?\]|"(?:[^"\\]|\\.)*"'
    return tomllib.loads(re.findall(rf"\b{key} = (?:{value})", message)[place])


def stata(work, rows, name="survey.dta", labels=LABELS):
    rows.to_pandas().to_stata(path := work.folder / name, write_index=False, value_labels=labels)
    return str(path)


def means(result):
    return result.cells["mean"].round(9).to_list()


def test_a_labelled_refusal_in_the_outcome(work):
    path = stata(work, REFUSED)
    message = work.refusal(path, outcome="vote = 1")
    assert "9 (Refused)" in message
    assert means(work.run(path, outcome="vote = 1", **offered(message, "missing"))) == [0.5, 0.75]
    kept = work.run(path, outcome="vote = 1", **offered(message, "missing", 1))
    assert kept.manifest["rows"]["used"] == 120
    assert "9 (Refused)" in work.refusal(path, outcome="vote = 1")
    as_label = work.refusal(path, outcome="vote = 1", missing={"vote": ["refused"]})
    assert offered(as_label, "missing") == {"missing": {"vote": [9]}}


@pytest.mark.parametrize(
    ("code", "keys"),
    [
        (-9, {"index": "age"}),
        (-9, {"index": "x + age", "region": "graded"}),
        (-9, {"index": "old", "derive": {"old": "age >= 30"}}),
        (-9, {"index": "age", "derive": {"age": "age / 10"}}),
        (-9, {"index": "a", "intervals": {"a": ["age", "top"]}, "grid": {"a": [20]}}),
        (999, {"where": "age >= 18"}),
        (999, {"index": "age", "missing": {"age": [-9]}}),
    ],
)
def test_a_labelled_refusal_as_a_number(code, keys, work):
    rows = VOTES.with_columns(age=pl.when(ROW % 7 == 0).then(code).otherwise("age"), top=50)
    assert f"'age' holds {code} (" in work.refusal(stata(work, rows), **keys)


@pytest.mark.parametrize(
    ("keys", "n_used"),
    [
        ({"index": "age + C(vote)"}, 120),
        ({"outcome": "vote = 9"}, 120),
        ({"outcome": "vote = 1", "where": "vote < 3"}, 80),
        ({"outcome": "CASE vote WHEN 1 THEN 1 WHEN 2 THEN 0 END"}, 80),
    ],
)
def test_a_refusal_that_the_job_has_dealt_with_is_fine(keys, n_used, work):
    assert work.run(stata(work, REFUSED), **keys).manifest["rows"]["used"] == n_used


def test_a_refusal_that_waves_word_differently(work):
    later = stata(work, REFUSED, "b.dta", {"vote": LABELS["vote"] | {9: "Refusal"}})
    assert "holds 9" in work.refusal([stata(work, VOTES), later], outcome="vote = 1")


def answers(third):
    words = {1: "Yes", 2: "No", 9: third}
    return REFUSED.with_columns(c.vote.replace_strict(words))


@pytest.mark.parametrize(
    ("held", "listed"),
    [("Don't know", None), ("Can\u2019t say", "Can't say"), ("unsure ", "Unsure"), ("09", 9)],
)
def test_text_that_means_no_answer(held, listed, work):
    keys = {"outcome": "vote = 'Yes'"} | ({"missing": {"vote": [listed]}} if listed else {})
    message = work.refusal(answers(held), **keys)
    assert repr(held) in message
    assert means(work.run(answers(held), **keys | offered(message, "missing"))) == [0.5, 0.75]


def test_a_code_with_no_near_match_may_be_absent(work):
    result = work.run(answers("No"), outcome="vote = 'Yes'", missing={"vote": ["Can't say", 9]})
    assert result.manifest["rows"]["used"] == 120


def test_another_spelling_of_a_constant(work):
    assert "also holds 'YES'" in work.refusal(answers("YES"), outcome="vote = 'Yes'")
    assert "also holds 'YES'" in work.refusal(answers("YES"), where="vote IN ('Yes', 'No')")
    for outcome in ("vote IN ('Yes', 'YES')", "LOWER(TRIM(vote)) = 'yes'"):
        assert means(work.run(answers("YES"), outcome=outcome))[0] == pytest.approx(2 / 3)


@pytest.mark.parametrize(
    ("twin", "keys"),
    [
        ("North ", {"strata": "{}"}),
        ("north", {"index": "x + {}"}),
        ("north", {"by": "{}"}),
        ("north", {"index": "x + {}", "region": "logit"}),
    ],
)
def test_strata_and_levels_that_differ_by_case_or_spaces(twin, keys, work):
    clean = synthetic(n=300).with_columns(c.g.replace({"a": "North"}))
    rows = clean.with_columns(g=pl.when(ROW.eq(clean["g"].index_of("North"))).then(pl.lit(twin)))
    rows = rows.with_columns(c.g.fill_null(clean["g"]))
    message = work.refusal(rows, **{key: text.format("g") for key, text in keys.items()})
    assert f"'North', {twin!r}" in message
    keys = {key: text.format("h") for key, text in keys.items()}
    mended = work.run(rows, **keys, derive={"h": re.search('derived as "(.*?)"', message)[1]})
    assert_same(mended, work.run(clean, **keys, derive={"h": "LOWER(g)"}))


HOMES = synthetic(n=600).with_columns(
    village=ROW // 15, psu=ROW // 15 % 2, stratum=ROW // 30, home=ROW // 3 % 5, wave=ROW % 2
)


@pytest.mark.parametrize(
    ("keys", "n_homes"),
    [
        ({"cluster": ["village", "home"]}, 200),
        ({"cluster": ["psu", "home"], "strata": "stratum"}, 200),
        ({"cluster": ["wave", "village", "home"], "where": "x > 0"}, 400),
    ],
)
def test_two_stages_in_cluster(keys, n_homes, work):
    message = work.refusal(HOMES, **keys)
    assert re.search(f"{n_homes // 5} clusters of .* or {n_homes} of 'home'", message)
    by_stage = work.run(HOMES, **keys | offered(message, "cluster"))
    by_id = work.run(HOMES, **keys | offered(message, "cluster", 1) | offered(message, "derive"))
    assert [r.manifest["design"]["clusters"] for r in (by_stage, by_id)] == [n_homes // 5, n_homes]


@pytest.mark.parametrize(
    ("keys", "n_clusters"),
    [
        ({"cluster": ["wave", "village"]}, 80),
        ({"cluster": ["village", "home"], "strata": "village"}, 200),
        ({"cluster": ["village", "stratum"]}, 40),
    ],
)
def test_a_list_in_cluster_that_has_one_reading(keys, n_clusters, work):
    assert work.run(HOMES, **keys).manifest["design"]["clusters"] == n_clusters


def test_a_list_of_outcomes_must_be_plausible_values(work):
    draws = np.random.default_rng(0).random((11, 1000))
    rows = pl.DataFrame({f"p{i}": draw < 0.35 for i, draw in enumerate(draws[1:])})
    rows = rows.with_columns(x=ROW % 3, smokes=draws[0] < 0.2)
    assert "too far apart" in work.refusal(rows, outcome=["smokes", "p0"])
    assert work.run(rows, outcome=rows.columns[:10]).manifest["design"]["imputations"] == 10


def test_each_outcome_in_a_list_gets_the_warning_about_its_else(work):
    rows = VOTES.with_columns(a=pl.when(ROW > 2).then("y"), b=pl.when(ROW > 4).then("y"))
    result = work.run(rows, outcome=[f"CASE WHEN {n} = 1 THEN 1 ELSE 0 END" for n in "ab"])
    assert "'a' is missing in 3 used rows" in result.warnings
    assert "'b' is missing in 5 used rows" in result.warnings


def stack(name, numbers=(0, 1, 2, 3)):
    """A survey whose every fifth outcome is imputed. The number 0 has the original data."""
    rows, random = synthetic(n=200).with_columns(id=ROW), np.random.default_rng(0)
    draws = (pl.Series(random.integers(0, 2, 200)) if m else None for m in numbers)
    return pl.concat(
        rows.with_columns(pl.lit(m).alias(name), y=pl.when(ROW % 5 > 0).then("y").otherwise(draw))
        for m, draw in zip(numbers, draws, strict=True)
    )


@pytest.mark.parametrize("name", [".imp", "copy"])
def test_the_original_data_among_the_imputations(name, work):
    keys = {"imputation": name, "where": "x > 0 OR g = 'a'"}
    message = work.refusal(stack(name), **keys)
    mended = work.run(stack(name), **keys | offered(message, "where"))
    assert mended.manifest["design"]["imputations"] == 3
    assert_same(mended, work.run(stack(name, (1, 2, 3)), **keys))


def test_whole_imputations_may_be_numbered_from_0(work):
    rows = stack("m", (1, 2, 3)).with_columns(c.m - 1)
    assert work.run(rows, imputation="m").manifest["design"]["imputations"] == 3


@pytest.mark.parametrize("keys", [{}, {"where": "_mi_m > 0"}, {"cluster": "psu"}])
def test_a_stack_of_only_the_incomplete_rows(keys, work):
    rows = stack("_mi_m").filter((c("_mi_m") == 0) | (c.id % 5 == 0))
    assert "mi convert flong" in work.refusal(rows, imputation="_mi_m", **keys)


@pytest.mark.parametrize("rows", [stack("implicate", (1, 2, 3)), stack(".imp").drop("id")])
def test_a_stack_that_the_job_does_not_declare(rows, work):
    message = work.refusal(rows.sample(fraction=1, shuffle=True, seed=0))
    assert "The same 200 rows come under each of 3 values" in message
    keys = offered(message, "imputation") | (offered(message, "where") if ".imp" in rows else {})
    assert work.run(rows, **keys).manifest["design"]["imputations"] == 3


def test_a_name_that_only_suggests_a_stack(work):
    rows = synthetic(n=600).with_columns(imp=ROW % 3 + 1)
    warned = work.run(rows)
    assert "3 values of 'imp'" in warned.warnings
    assert "'imp'" not in work.run(rows, **offered(warned.warnings, "rename")).warnings
    assert "'imp'" not in work.run(stack("imp", (1, 2)), where="imp = 1").warnings
    # A column that only a check reads is no part of the sums' name.
    assert (
        warned.manifest["checkpoint"]["path"]
        == (work.run(rows.drop("imp")).manifest["checkpoint"]["path"])
    )


def test_dhs_surveys_are_rescaled_before_they_are_pooled(work):
    rows = from_counts("x v000", (0, "AA7", 10, 30), (1, "AA7", 5, 5), (0, "BB7", 45, 5))
    rows, keys = rows.with_columns(v005=10**6), {"weight": "v005 / 1000000"}
    weight = offered(work.refusal(rows, **keys), "weight")["weight"]
    weight = weight.replace("POPULATION", "500", 1).replace("POPULATION", "100")
    assert means(work.run(rows, weight=weight)) == [0.38, 0.5]
    assert means(work.run(rows, **keys, where="v000 = 'AA7'")) == [0.25, 0.5]


@pytest.mark.parametrize("name", ["rows", "shares", "clusters"])
def test_fpc_gives_the_weights_as_in_r(name, work):
    rows = pl.read_csv(ROOT / "tests/reference/apistrat.csv").with_columns(
        x=(c.meals // 34).clip(0, 2),
        y=c.api00 >= 650,
        psu=c.snum % 6,
        shares=c.stype.replace_strict({"E": 0.1, "H": 1, "M": 0.5}, return_dtype=float),
    )
    keys = {"fpc": name if name == "shares" else "fpc", "cluster": ["psu"] * (name != "rows")}
    result = work.run(rows, **keys, strata="stype", tau=0.4, scale=-1)
    expected = pl.read_csv(ROOT / "tests/reference/designs.csv").filter(design=f"weightless_{name}")
    np.testing.assert_allclose(result.cells["score", "std_error"], expected[:, 1:], rtol=1e-9)


def test_weights_from_fpc_serve_a_subpopulation_and_a_band(work):
    rows = synthetic(n=600).with_columns(size=1000 * (1 + c.stratum))
    rows = rows.with_columns(w=c.size / pl.len().over("stratum"))
    keys = {"strata": "stratum", "fpc": "size", "where": "psu < 7", "region": "logit"}
    assert_same(work.run(rows, **keys), work.run(rows, **keys, weight="w"))
    mixed = keys | {"fpc": "IF(stratum = 0, 0.5, size)"}
    assert "0.5 in one stratum and 6000 in another" in work.refusal(rows, **mixed, weight="w")


@pytest.mark.parametrize("region", ["guarded", "graded"])
def test_one_huge_weight_gets_the_error_alone(region, work):
    rows = synthetic(n=300).with_columns(w=pl.when(ROW == 7).then(1e308).otherwise("w"))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert "too large" in work.refusal(rows, weight="w", cluster="psu", region=region)
    assert not caught
