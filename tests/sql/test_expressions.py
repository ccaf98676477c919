import datetime as dt
import math
import pickle
import random

import numpy as np
import polars as pl
import pytest

from bigms.runtime.errors import InputError
from bigms.sql import steps
from bigms.sql.expressions import Expression
from bigms.sql.tree import MAX_DEPTH, MAX_PARTS, bottom_up, parse_sql
from tests.helpers import assert_same, synthetic

HEALTH = pl.Enum(["poor", "fair", "good", "excellent"])
ROWS = pl.DataFrame(
    {
        "n": [49, -7, 0, None],
        "f": [2.5, 3.5, 0.0, None],
        "u": pl.Series([0, 1, 2**63, None], dtype=pl.UInt64),
        "g": ["12", "x", "nan", None],
        "day": [dt.date(2020, 1, 31), dt.date(1999, 12, 1), dt.date(2000, 2, 29), None],
        "zoned": pl.Series([dt.datetime(2020, 1, 31, 22)] * 4).dt.replace_time_zone("US/Eastern"),
        "us": ["3/8/2021", "11/2/2021", None, None],
        "health": pl.Series(["poor", "good", "excellent", None], dtype=HEALTH),
        'odd "name"': [1, 2, 3, 4],
        "end": [1, 2, 3, 4],
        "step_0": [1, 2, 3, 4],
    }
)


def parsed(sql, rows=ROWS):
    return Expression.parse("data.where", sql, rows.columns)


def values(sql, rows=ROWS):
    """The values that a worker gets, which receives the expression as a pickle."""
    bound, kind = parsed(sql, rows).bind(rows.schema, {})
    found = rows.lazy().with_columns(result=pickle.loads(pickle.dumps(bound))).collect()["result"]
    assert found.dtype == kind
    return found.to_list()


@pytest.fixture(params=["whole", "in steps"])
def either_way(request, monkeypatch):
    if request.param == "in steps":
        monkeypatch.setattr(steps, "_PIECE_BYTES", 0)


@pytest.mark.parametrize(
    ("sql", "expected"),
    [
        ("FLOOR(n / 49)", [1, -1, 0, None]),
        ("f / f > 0", [True, True, None, None]),
        ("COALESCE(SQRT(n) * 0 + 1, -1)", [1, -1, 1, -1]),
        ("POW(LN(n), 0)", [1, None, 1, None]),
        ("TRY_CAST(g AS DOUBLE) > 5", [True, None, None, None]),
        ("n // 2 + n % 2 + MOD(n, 2) - DIV(n, 2)", [2, -2, 0, None]),
        ("n * 0.1 = 4.9", [True, False, False, None]),
        ("-(n > 0) - -1", [0, 1, 1, None]),
        ("u - 1", [-1, 0, 2**63 - 1, None]),
        ("n::INT * 2000000000 + (2000000000 + 2000000000)", [102e9, -10e9, 4e9, None]),
        ("ROUND(f)", [3, 4, 0, None]),
        ("ROUND(2.5)", [3] * 4),
        ("ROUND(n * 0.5)", [25, -4, 0, None]),
        ("ROUND(n / 2)", [25, -4, 0, None]),
        ("LOG2(n * 0 + 8) + LOG10(100)", [5, 5, 5, None]),
        ("FLOOR(LOG10(n * 0 + 1000)) + CEIL(LOG2(536870912))", [32, 32, 32, None]),
        ("SUBSTR(g, -2) || SUBSTR(g, -1, 1)", ["122", "xx", "ann", None]),
        ("CAST(DATE '2020-03-01' - day AS BIGINT)", [30, 7396, 7306, None]),
        ("FLOOR((DATE '2020-03-01' - day) / 365.25)", [0, 20, 20, None]),
        ("DATE '2020-03-01' - day > INTERVAL '31 days'", [False, True, True, None]),
        ("(DATE '2020-03-01' - day) / INTERVAL '2 days'", [15, 3698, 3653, None]),
        ("EXTRACT(DAY FROM day + n - 1)", [19, 23, 28, None]),
        ("day >= '2000-02-29' AND day NOT IN ('2020-01-31')", [False, False, True, None]),
        ("CAST(day AS TEXT) >= DATE '2000-02-29'", [True, False, True, None]),
        ("CAST(zoned AS TIMESTAMP) = TIMESTAMP '2020-02-01 03:00:00'", [True] * 4),
        ("STRFTIME(zoned, '%Y-%m-%d %H:%M:%S') = '2020-01-31 22:00:00'", [True] * 4),
        ("DATE(us, '%m/%d/%Y') >= DATE '2021-07-01'", [False, True, None, None]),
        ("health >= 'good'", [False, True, True, None]),
        ("health BETWEEN 'poor' AND 'good'", [True, True, False, None]),
        ("UPPER(COALESCE(IF(n < 0, 'x', health), '?'))", ["POOR", "X", "EXCELLENT", "?"]),
        ("CAST(n * 100 AS INT8)", [4900, -700, 0, None]),
        ("(-1)::TEXT || g", ["-112", "-1x", "-1nan", None]),
        ("n IN (0, 49.0, NULL)", [True, None, True, None]),
        ("n NOT IN (f, 98 / 2)", [False, True, False, None]),
        ("CASE n + 7 WHEN 0 THEN 'a' WHEN 7 THEN 'b' ELSE 'c' END", ["c", "a", "b", "c"]),
        ("IF(g = '12', CAST(g AS INT) / 8, 0)", [1.5, 0, 0, 0]),
        ("CASE WHEN g > 'a' THEN 0 WHEN g::INT > 1 THEN g::INT + f END", [14.5, 0, 0, None]),
        ("EXTRACT(DAY FROM day + INTERVAL '1' MONTH)", [29, 1, 29, None]),
        ("day BETWEEN DATE '2000-01-01' AND CURRENT_DATE", [True, False, True, None]),
        ("SUBSTRING(TRIM(LEADING '1' FROM g) FROM 1 FOR 2)", ["2", "x", "na", None]),
        ("POSITION('a' IN g) /* from 1 */ + 1 -- one more", [1, 1, 3, None]),
        ('"odd ""name""" + `end` * (step_0 + end)', [3, 10, 21, 36]),
        ("g = 'it''s (' OR g NOT LIKE '_'", [True, False, True, None]),
    ],
)
def test_an_expression_has_its_documented_value(sql, expected, either_way):
    assert values(sql) == expected


def test_operators_bind_as_they_do_in_polars():
    infix = ["OR", "AND", "XOR", "&", "|", "=", "<>", "<", ">=", "<=>", "+", "-", "*", "/", "//"]
    infix += ["%", "||", "^@", "LIKE", "NOT LIKE"]
    infix += ["IS DISTINCT FROM", "BETWEEN low AND", "NOT BETWEEN low AND"]
    postfix = ["", "", "", "IS NULL", "IS NOT TRUE", "::INT", "IN (1, 2)", "NOT IN (3)"]
    chance = random.Random(0)
    for _ in range(300):
        words = []
        for name in "abcd":
            prefix = chance.choice(["", "", "", "-", "NOT"])
            operator = chance.choice(infix) if name != "a" else ""
            words += [operator, prefix, name, chance.choice(postfix) if name in "bd" else ""]
        text, bracketed = " ".join(words), {}
        for node in bottom_up(parse_sql(text)):
            bracketed[node] = f"({node.sql([bracketed[inner] for inner in node.operands])})"
        assert pl.sql_expr(bracketed[node]).meta.eq(pl.sql_expr(text)), text


def random_arithmetic(chance, depth):
    """SQL, and the same calculation in NumPy, with NaN for a missing value."""
    if depth == 0:
        name = chance.choice(["a", "b", "c", "3", "49"])
        return name, lambda rows: rows[name] if name in rows else np.full(50, float(name))
    (x, left), (y, right) = (random_arithmetic(chance, chance.randrange(depth)) for _ in "xy")
    sql, function = chance.choice(
        [
            (f"({x} + {y})", np.add),
            (f"({x} - {y})", np.subtract),
            (f"({x} * 1e0 * {y})", np.multiply),
            (f"({x} / {y})", lambda p, q: p / (q + 0.0)),
            (f"GREATEST({x}, {y})", np.fmax),
            (f"COALESCE(SQRT({x}), {y})", lambda p, q: np.where(p >= 0, np.sqrt(p), q)),
            (f"CASE WHEN {x} > 1 THEN {y} ELSE a END", None),
        ]
    )
    if function is None:
        return sql, lambda rows: np.where(left(rows) > 1, right(rows), rows["a"])
    return sql, lambda rows: function(left(rows), right(rows))


@pytest.mark.parametrize("seed", range(6))
def test_random_arithmetic_agrees_with_numpy(seed, either_way):
    draws = np.random.default_rng(seed).choice([-2, 0, 0.1, 1, 49, math.nan], (3, 50))
    columns = dict(zip("abc", draws, strict=True))
    sql, function = random_arithmetic(random.Random(seed), 8)
    with np.errstate(all="ignore"):
        expected = [None if math.isnan(value) else value for value in function(columns)]
    assert values(sql, pl.DataFrame(columns).fill_nan(None)) == expected


@pytest.mark.parametrize("n_terms", [12, 200])
def test_a_long_sum_adds_from_left_to_right(n_terms):
    draws = np.random.default_rng(0).normal(size=(n_terms, 1000))
    rows = pl.DataFrame({f"q{i}": column for i, column in enumerate(draws)})
    assert values(" + ".join(rows.columns), rows) == draws.cumsum(axis=0)[-1].tolist()


@pytest.mark.parametrize("n_branches", [62, 1000])
def test_a_long_case_takes_the_first_branch_that_holds(n_branches):
    branches = " ".join(f"WHEN n <= {i} THEN {i * 3 % 7}" for i in range(n_branches))
    expected = [i * 3 % 7 for i in range(n_branches)]
    rows = pl.DataFrame({"n": [*range(n_branches + 1), None]})
    assert values(f"CASE {branches} ELSE 0.5 END", rows) == [*expected, 0.5, 0.5]


def test_a_long_case_keeps_text_from_the_casts_in_its_later_branches():
    branches = " ".join(f"WHEN g::INT = {i} THEN g::INT / 2" for i in range(40))
    assert values(f"CASE WHEN g > 'a' THEN NULL {branches} END") == [6, None, None, None]


def test_many_ors_and_a_list_longer_than_the_limit():
    expected = [False, True, False, None]
    assert values(" OR ".join(f"n = {-i}" for i in range(1, 301))) == expected
    assert values(f"n IN {tuple(range(-2 * MAX_PARTS, 0))}") == expected


@pytest.mark.parametrize(
    "template", ["NULLIF({}, 1)", "SQRT({} / f)", "CASE {} WHEN 1 THEN 2 WHEN 2 THEN f END"]
)
def test_twice_the_nesting_gives_twice_the_size(template):
    sql, sizes = "f", []
    for _ in range(2):
        for _ in range(30):
            sql = template.format(sql)
        sizes.append(len(pickle.dumps(parsed(sql).bind(ROWS.schema, {})[0])))
    assert sizes[1] < 2.5 * sizes[0]


@pytest.mark.slow
def test_expressions_at_the_limits_run():
    assert values("n" + " + 1" * MAX_PARTS) == [MAX_PARTS + n for n in (49, -7, 0)] + [None]
    depth = MAX_DEPTH - 2
    assert values("IF(n = 0, 1, " * depth + "n" + ")" * depth) == [49, -7, 1, None]


@pytest.mark.parametrize(
    ("sql", "cause"),
    [
        ("n" + " + 1" * (MAX_PARTS + 1), "over 5,000 operators"),
        ("CASE n" + " WHEN 1 THEN 2" * 100_000 + " END", "over 5,000 operators"),
        ("(" * 10_000 + "n" + ")" * 10_000, "nested over 150 deep"),
        ("n IN (SELECT n FROM read_csv('other.csv'))", "from each row alone"),
        ("n - AVG(n)" + " + 1" * 50, "from each row alone"),
        ("COLUMNS('n')", "from each row alone"),
        ("NOPE(n + 1)", "neither a column nor SQL"),
        ("n ^ 2", "neither a column nor SQL"),
        ("g = 'open", "neither a column nor SQL"),
        ("CASE WHEN n > 1 THEN 1", "ends too soon"),
        ("LOG(2, n)", r"LN\(x\) / LN\(base\)"),
        ("n IS TRUE", "Only a condition"),
        ("n = NULL", "Write IS NULL"),
        ("CAST(zoned - zoned AS BIGINT)", "Divide it by one"),
        ("zoned > TIMESTAMP '2020-01-31 13:00:00'", r"US/Eastern.*CAST\(zoned AS TIMESTAMP"),
        ("zoned >= DATE '2020-02-01'", "has the time zone"),
        ("day < TIMESTAMP '2020-01-31 13:00:00+05:00'", "Write the time in UTC"),
        ("us >= '2021-07-01'", r"holds '3/8/2021'. Write DATE\(us, '%m/%d/%Y'\)"),
        ("us >= DATE '2021-07-01'", "holds '3/8/2021'"),
        ("us >= '7/1/2021'", "by the alphabet"),
        ("health > 'Good'", "'poor' < 'fair' < 'good'"),
        ("CASE day WHEN 2020 THEN 1 END", "DATE '"),
    ],
    ids=lambda text: text[:25],
)
def test_a_refusal_names_its_cause_briefly(sql, cause):
    with pytest.raises(InputError, match=cause) as caught:
        values(sql)
    assert len(str(caught.value)) < 500


@pytest.mark.parametrize(
    ("sql", "columns"),
    [
        ("CASE WHEN n > 1 THEN 1 ELSE 0 END", ["n"]),
        ("2 * IF(n + f > 1 OR g = 'a', 1, 0)", ["n", "f", "g"]),
        ("CASE g WHEN 'a' THEN n ELSE f END", ["g"]),
        ("CASE WHEN n IS NULL THEN NULL WHEN n > f THEN 1 ELSE 0 END", ["f"]),
        ("CASE WHEN n IS NOT NULL THEN IF(n > 1, 1, 0) END", []),
        ("CASE WHEN n > 1 THEN 1 WHEN n <= 1 THEN 0 END", []),
        ("CASE WHEN n > 1 THEN 1 ELSE null END", []),
        ("CASE WHEN n > 80 THEN 80 ELSE n END", []),
        ("CASE WHEN COALESCE(n, 0) > 1 THEN 1 ELSE 0 END", []),
        ("n * IF(n > 0, 1, -1)", []),
        ("n", []),
    ],
)
def test_the_columns_whose_missing_values_reach_an_else(sql, columns):
    assert parsed(sql).swallows_missing == columns


def test_a_job_with_long_expressions_equals_one_with_short_ones(work):
    recode = "CASE " + " ".join(f"WHEN x = {i} THEN {i}" for i in range(61, -1, -1)) + " END"
    keys = {"index": "z + g", "grid": {"x": [0, 3, 5]}}
    long = work.run(synthetic(), derive={"z": recode}, weight="w" + " + 0 * w" * 30, **keys)
    assert_same(long, work.run(synthetic(), derive={"z": "x"}, weight="w", **keys))
