import datetime as dt
import re

import polars as pl
import pytest

from bigms.job.formula import fit_regressors, parse_index
from bigms.runtime.errors import InputError
from tests.helpers import from_counts, synthetic


@pytest.mark.parametrize(
    ("index", "terms"),
    [
        ("x + g", ["x", "Intercept", "g[T.b]", "g[T.c]"]),
        ("x + g - 1", ["x", "g[a]", "g[b]", "g[c]"]),
        ("x:psu + x", ["x:psu", "Intercept", "x"]),
        ("np.log(x + 1) + I(psu > 3)", ["np.log(x + 1)", "Intercept", "I(psu > 3)"]),
        ("x + Q('g')", ["x", "Intercept", "Q('g')[T.b]", "Q('g')[T.c]"]),
        (
            "x + C(g, Treatment('b'))",
            ["x", "Intercept", "C(g, Treatment('b'))[T.a]", "C(g, Treatment('b'))[T.c]"],
        ),
    ],
)
def test_terms_start_with_the_first_as_written(index, terms, work):
    assert work.run(synthetic(), index=index).coefficients["term"].to_list() == terms


@pytest.mark.parametrize(
    "term",
    [
        "center(x)",
        "scale(x)",
        "I(x - x.mean())",
        "I(x / x.max())",
        "I(x - np.min(x))",
        "x + poly(psu, 2)",
        "x + bs(psu, df=5)",
        "x + C(psu > psu.median())",
        "I(x.rank())",
    ],
)
def test_a_term_that_depends_on_other_rows_is_refused(term, work):
    assert "depends on other rows" in work.refusal(synthetic(), index=term)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"index": "g + x"}, "first term, g, is categorical"),
        ({"index": "C(x)"}, "is categorical"),
        ({"index": "I(x.astype(int).astype(str))"}, "is categorical"),
        ({"where": "x = 3"}, "is 3 in every cell"),
        ({"index": "y ~ x"}, "no ~ or |"),
        ({"index": "x +* (g"}, "cannot parse"),
        ({"index": "x**(g - g)"}, "cannot parse"),
        ({"index": "1"}, "names no column"),
        ({"index": "x + gg"}, "no column 'gg'. Did you mean 'g'?"),
        ({"index": "x + nope(g)"}, "nope"),
        ({"index": "x + I(psu ^ 2)"}, "Write **"),
        ({"index": "x + I(~b)", "derive": {"b": "psu > 3"}}, "1 - a"),
        ({"index": "x + hashed(g, levels=3)"}, "no fixed levels"),
        ({"index": "x + Intercept", "derive": {"Intercept": "psu"}}, "two terms with one name"),
        ({"index": "x + I(psu + 1.6e9)"}, "nearly collinear"),
        ({"index": "I(x + 1.6e9)"}, "nearly collinear"),
        ({"index": "x + t + I(t**2) + I(t**3)", "derive": {"t": "2015 + psu"}}, "nearly collinear"),
        ({"index": "log(x)"}, "no level, for the cell x = 0"),
        ({"index": "x + C(g, levels=['a', 'b'])"}, "g = c"),
        ({"index": "x + C(w)"}, "limit is 500 terms"),
        ({"index": "x + g", "bounds": {"g[b]": [0, 1]}}, "Did you mean 'g[T.b]'?"),
        ({"bounds": {"x": [0, 1]}}, "is the first term"),
    ],
)
def test_a_bad_index_names_its_cause(keys, cause, work):
    assert cause in work.refusal(synthetic(), **keys)


@pytest.mark.parametrize("factor", [1e-4, 1e3, 1e5, 1e9])
def test_the_unit_of_the_first_term_changes_no_label(factor, work):
    plain = work.run(synthetic(), index="x + g").targets
    scaled = work.run(synthetic().with_columns(pl.col("x") * factor), index="x + g").targets
    assert scaled["label"].to_list() == plain["label"].to_list()
    assert (scaled["lower"] / factor).to_list() == pytest.approx(plain["lower"].to_list())


@pytest.mark.parametrize("name", ["scale", "C", "log", "age group"])
def test_a_column_may_share_a_name_with_a_function(name, work):
    rows = from_counts("x", (0, 10, 90), (1, 90, 10)).rename({"x": name})
    assert work.run(rows, index=f"I(`{name}` * 2)").coefficients["lower"].to_list() == [1, -2]


def test_a_quadratic_in_raw_years_is_solved_with_a_warning(work):
    rows = synthetic().with_columns(t=2000 + pl.col("psu") * 2)
    raw = work.run(rows, index="x + t + I(t**2)")
    centred = work.run(rows, index="x + I(t - 2015) + I((t - 2015)**2)")
    assert raw.targets["label"].equals(centred.targets["label"])
    assert ("collinear" in raw.warnings, "collinear" in centred.warnings) == (True, False)


@pytest.mark.parametrize(("index", "factor"), [("I(x - 3)", 1), ("I(x**3)", 10**6)])
def test_integers_do_not_wrap_around_in_the_formula(index, factor, work):
    rows = synthetic().with_columns(pl.col("x") * factor)
    expected = work.run(rows.cast({"x": float}), index=index).targets.drop("x")
    assert work.run(rows.cast({"x": pl.UInt64}), index=index).targets.drop("x").equals(expected)


@pytest.mark.parametrize(
    ("index", "warning"),
    [
        (
            "I(x // 2) + g",
            "each value of x, though model.index uses only I(x // 2): 18 cells, where 9",
        ),
        ("np.log1p(x) + C(psu > 3)", "each value of psu, though model.index uses only C(psu > 3):"),
        ("I(x + psu)", "each value of x, psu, though model.index uses only I(x + psu): 54 cells"),
    ],
)
def test_a_term_that_leaves_needless_cells_says_how_to_pool_them(index, warning, work):
    found = work.run(synthetic(), index=index).warnings
    assert (warning in found, "compute the term in data.derive" in found) == (True, True)


@pytest.mark.parametrize(
    "keys",
    [
        {"index": "np.log1p(x) + C(g)"},
        {"index": "x + I(x > 2)"},
        {"index": "I(x - 2) + I((x - 2)**2)"},
        {"index": "I(x // 2)", "cells": "x"},
        {"index": "half", "derive": {"half": "FLOOR(x / 2)"}},
    ],
)
def test_cells_that_the_model_tells_apart_get_no_such_warning(keys, work):
    assert "a cell for each value" not in work.run(synthetic(), **keys).warnings


@pytest.mark.parametrize(
    ("index", "advice"),
    [
        ("x + x**2", "write I(x**2)"),
        ("x + x^3", "write I(x**3)"),
        ("x + x:x", "write I(x**2)"),
        ("x + psu*psu", "write I(psu**2)"),
        ("x + x:g:x", "write I(x**2)"),
        ("x + I((psu > 3) + (stratum > 2))", "start with 1 * (psu > 3)"),
        ("x + I(g.isin(['a']) + psu.between(1, 3))", "adds conditions"),
        ("x + I(psu.astype(str) == '1')", ".astype(int).astype(str)"),
    ],
)
def test_a_formula_that_would_not_mean_what_it_says_is_refused(index, advice):
    rows = synthetic(n=50)
    with pytest.raises(InputError, match=re.escape(advice)):
        fit_regressors(parse_index(index, rows.columns), rows)


def test_conditions_are_counted_and_dates_keep_their_parts():
    days = [dt.date(2020, month, 1) for month in (1, 5, 9)]
    rows = pl.DataFrame({"b": [0, 1, 1], "c d": [0, 0, 1], "day": days})
    formula = "I(1 * (b > 0) + (`c d` > 0)) + I(day.dt.month) + I(b.astype(int).astype(str) == '1')"
    regressors, matrix = fit_regressors(parse_index(formula, rows.columns), rows)
    assert matrix[:, [0, 2, 3]].T.tolist() == [[0, 1, 2], [1, 5, 9], [0, 1, 1]]
    unseen = rows.with_columns(day=dt.date(2021, 3, 3))
    assert regressors.evaluate(unseen)[0][:, 2].tolist() == [3, 3, 3]


def test_a_date_s_month_runs_as_if_derived(work):
    rows = synthetic(n=600).with_columns(day=pl.date(2020, pl.col("stratum") + 1, 1))
    grid = {"x": [1], "day": ["2021-03-09"]}
    found = work.run(rows, index="x + I(day.dt.month)", grid=grid)
    month = {"month": "EXTRACT(MONTH FROM day)"}
    expected = work.run(rows, index="x + month", derive=month, grid={"x": [1], "month": [3]})
    assert found.targets.select("lower", "upper").equals(expected.targets.select("lower", "upper"))


@pytest.mark.parametrize("spline", ["bs(psu, df=4)", "bs(psu, 4, degree=2)"])
def test_the_advice_for_a_spline_can_be_pasted(spline):
    rows = synthetic(n=50)
    with pytest.raises(InputError, match=r"lower_bound=0\.0, upper_bound=8\.0") as caught:
        fit_regressors(parse_index(f"x + {spline}", rows.columns), rows)
    advised = str(caught.value).partition("as in ")[2].removesuffix(".")
    regressors, matrix = fit_regressors(parse_index(f"x + {advised}", rows.columns), rows)
    assert matrix.shape == (50, 6)
    with pytest.raises(InputError, match="beyond the bounds of a spline"):
        regressors.evaluate(rows.with_columns(psu=9))
