from math import inf, nan

import numpy as np
import polars as pl
import pytest

from tests.helpers import DESIGN, assert_same, synthetic


def test_rows_left_out_are_counted_by_their_first_cause(work):
    rows = [
        *[(0.0, 1.0, 1.0, True), (1.0, 0.0, 2.0, True)],
        *[(None, None, 0.0, False), (0.0, 1.0, 1.0, None)],
        *[(0.0, 1.0, None, True), (0.0, None, nan, True), (0.0, 1.0, -9.0, True)],
        (None, 7.0, 0.0, True),
        *[(0.0, nan, 1.0, True), (None, None, 1.0, True)],
        *[(nan, 1.0, 1.0, True), (None, 1.0, 1.0, True), (99.0, 1.0, 1.0, True)],
    ]
    rows = pl.DataFrame(rows, schema=["x", "y", "w", "adult"], orient="row")
    result = work.run(rows, weight="w", where="adult", missing={"w": -9, "x": [99]})
    causes = ["where", "missing_weight", "zero_weight", "missing_outcome", "missing_covariate"]
    left_out = dict(zip(causes, [2, 3, 1, 2, 3], strict=True))
    assert result.manifest["rows"] == {"read": 13, "used": 2, "left_out": left_out}


def test_cluster_ids_are_nested_within_strata(work):
    assert work.run(synthetic(), **DESIGN).manifest["design"]["clusters"] == 1 + 5 * 9


@pytest.mark.parametrize(
    ("column", "value", "cause"),
    [
        ("psu", None, "data.cluster: 'psu' is missing"),
        ("stratum", None, "data.strata: 'stratum' is missing"),
        ("psu", nan, "data.cluster: 'psu' is missing"),
        ("w", -1, "'w' is negative or infinite"),
        ("w", inf, "'w' is negative or infinite"),
    ],
)
def test_an_impossible_design_value_names_column_file_and_count(column, value, cause, work):
    broken = pl.when(pl.int_range(pl.len()) % 1000 == 0).then(value).otherwise(column)
    message = work.refusal(synthetic().with_columns(broken.alias(column)), **DESIGN)
    assert f"{cause} in 3 rows of {work.folder / 'survey.parquet'}" in message


def test_a_row_with_no_weight_may_lack_its_ids(work):
    stray = pl.DataFrame({"x": [1, 1], "w": [0.0, None]})
    rows = pl.concat([synthetic(), stray], how="diagonal")
    assert_same(work.run(rows, **DESIGN), work.run(synthetic(), **DESIGN))


@pytest.mark.parametrize(
    ("values", "advice"),
    [
        ([1, 2], 'values 1, 2. Say which one counts as 1, as in outcome = "y = 1"'),
        (["No", "Yes"], "y = 'Yes'"),
        ([0.5, 1.0], "0.5"),
    ],
)
def test_an_outcome_that_is_not_binary_shows_its_values(values, advice, work):
    assert advice in work.refusal({"x": [0, 1], "y": values})


def test_narrow_integers_are_summed_and_multiplied_exactly(work):
    rows = pl.DataFrame(
        {"x": [100, 120] * 2000, "y": 1, "w": 2_000_001},
        schema={"x": pl.Int8, "y": pl.Int8, "w": pl.Int32},
    )
    result = work.run(rows, weight="w", derive={"square": "x * x"}, index="square")
    assert result.cells.select("square", "weight_sum", "mean").rows() == [
        (10_000, 4_000_002_000, 1),
        (14_400, 4_000_002_000, 1),
    ]
    assert "The outcome is 1 in every used row" in result.warnings


@pytest.mark.parametrize(
    ("test", "used"),
    [
        ("v > 2", 2),
        ("LN(x - 1) > 0", 3),
        ("x / x > 0", 4),
        ("CASE WHEN x = 0 THEN 1 ELSE x / x END > 0", 5),
    ],
)
def test_nan_is_missing_and_never_greater_than_a_number(test, used, work):
    rows = {"x": [0, 1, 2, 3, -1], "v": [nan, nan, nan, 1.0, 5.0], "y": [0, 1, 0, 1, 1]}
    result = work.run(rows, derive={"flag": test}, cells="flag")
    assert result.manifest["rows"]["used"] == used


@pytest.mark.parametrize("divisor", ["10", "49", "49.0", "365.25", "1e9"])
@pytest.mark.parametrize("kind", [int, float])
def test_division_is_correctly_rounded(divisor, kind, work):
    rows = pl.DataFrame({"n": range(500), "y": 1}).cast({"n": kind})
    cells = work.run(rows, derive={"x": f"n / {divisor}"}).cells
    assert cells["x"].to_list() == [n / float(divisor) for n in range(500)]


@pytest.mark.parametrize(
    ("sql", "values"),
    [("u - 1", [-1, 3099999]), ("POWER(u, 3)", [0, 3.1e6**3]), ("(u = 0) - (u > 0)", [-1, 1])],
)
def test_integers_do_not_wrap_around(sql, values, work):
    rows = {"u": pl.Series([0, 3_100_000], dtype=pl.UInt64), "y": [0, 1]}
    assert work.run(rows, derive={"x": sql}).cells["x"].to_list() == values


def test_derived_columns_build_on_each_other_and_serve_anywhere(work):
    derive = {"half": "w * 0.5", "w": "half * 2", "unit": "psu + 100", "ill": "y = 1"}
    keys = DESIGN | {
        "derive": derive,
        "cluster": "unit",
        "outcome": "ill",
        "where": "ill OR NOT ill",
    }
    assert_same(work.run(synthetic(), **keys), work.run(synthetic(), **DESIGN))


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"derive": {"z": "x - AVG(x)"}, "index": "z"}, "from each row alone"),
        ({"where": "ROW_NUMBER() OVER () < 5"}, "from each row alone"),
        ({"weight": "RANDOM()"}, "from each row alone"),
        ({"weight": "ww"}, "data.weight: there is no column 'ww'. Did you mean 'w'?"),
        ({"weight": "w psu"}, "stray word"),
        ({"weight": "g"}, "must be a number, but g is text"),
        ({"weight": "w * 1e-200"}, "Rescale"),
        ({"weight": "w * 1e200"}, "Rescale"),
        ({"where": "g"}, "must be a condition"),
        ({"where": "g = 1"}, "Here g is text"),
        ({"where": 'g = "a"'}, "single quotes"),
        ({"where": "1 <= x <= 3"}, "do not chain"),
        ({"where": "0.5 < w < 1.5"}, "do not chain"),
        ({"where": "x >= 1 & x <= 3"}, "AND or OR"),
        ({"where": "x == 1 | x == 2"}, "AND or OR"),
        ({"derive": {"day": "DATE '2020-01-01'"}, "where": "day >= 2019-01-01"}, "DATE '"),
        ({"derive": {"day": "DATE '2020-01-01'"}, "where": "day > '1/1/2019'"}, "DATE '"),
        ({"derive": {"age": "INTERVAL '3 days'"}, "cells": "age"}, "is a duration"),
        (
            {"derive": {"big": "(x + 3000000) * 3000000 * 3000000"}, "cells": "big"},
            "Cannot process",
        ),
        ({"where": "x >"}, "neither a column nor SQL"),
        ({"where": "CAST(g AS INT) > 1"}, "survey.parquet"),
        ({"where": "x > 99"}, "No row can be used: 3,000 outside data.where"),
        ({"derive": {"one": "1"}, "cluster": "one"}, "only one cluster"),
        ({"cluster": "PSUs"}, "data.cluster: there is no column"),
        ({"missing": {"z": [1]}}, "data.missing"),
        ({"cluster_scores": True}, "needs data.cluster"),
        ({"outcome": "y > 1", "tau": "mean"}, "0 in every used row"),
        ({"tau": np.linspace(0.1, 0.9, 2001).tolist()}, "2,001 scenarios"),
    ],
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_bad_job_names_its_cause(keys, cause, work):
    assert cause in work.refusal(synthetic(), **keys)


def test_a_continuous_covariate_gets_a_warning_and_then_a_refusal(work):
    assert "'w' has 3,000 values" in work.run(synthetic(), index="x + w").warnings
    assert "'w' alone has at least 260,000" in work.refusal(synthetic(n=260_000), index="x + w")
