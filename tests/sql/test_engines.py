"""Where DuckDB and SQLite agree on an expression, bigms agrees or refuses."""

import datetime as dt
import random
import re
import sqlite3

import duckdb
import polars as pl
import pytest

from bigms.runtime.errors import InputError
from tests.sql.test_expressions import values

DAYS = [dt.date(2020, 1, 31), dt.date(1999, 12, 5), dt.date(2021, 1, 3), dt.date(2020, 2, 29)]
ROWS = pl.DataFrame(
    {
        "n": [7, -7, 0, None, 3, 12],
        "m": [2, 2, -3, 0, None, -1],
        "f": [2.5, -3.5, 0.5, None, 0.125, 49.0],
        "g": ["Abc12", " x_%é ", "", None, "abc", "a.c"],
        "k": ["12", "007", "2", None, "-3", "10"],
        "b": [True, False, True, None, False, True],
        "d": [*DAYS, None, DAYS[0]],
    }
)
# In a form, N stands for a number, I an integer, T text, B a condition and D a date.
ATOMS = {
    "N": ["f", "n", "m", "2.5", "0.1", "-1.5", "49"],
    "I": ["n", "m", "2", "-3", "0", "1", "-1"],
    "T": ["g", "k", "'abc'", "'2'", "''"],
    "B": ["b", "n > 0", "f <= 0.5", "TRUE"],
    "D": ["d", "'2020-01-31'", "'2020-02-29'"],
}
FORMS = {
    "N": "I; N + N; N - N; N * N; N / N; (N + N) * N; - N; ABS(N); ROUND(N); ROUND(N, 2); FLOOR(N);"
    "CEIL(N); SIGN(N); TRUNC(N); SQRT(N); LN(N); LOG10(N); LOG(2, N); POWER(N, I); MOD(I, I);"
    "COALESCE(N, N); NULLIF(N, N); CAST(k AS DOUBLE); CASE WHEN B THEN N ELSE N END",
    "I": "I + I; I - I; I * I; I % I; LENGTH(T); CAST(N AS INTEGER); CAST(B AS INTEGER);"
    "IFNULL(I, I); CASE I WHEN I THEN I WHEN 0 THEN NULL END",
    "T": "T || T; T || (I); SUBSTR(T, I); SUBSTR(T, I, I); SUBSTRING(T, I, 2); UPPER(T); LOWER(T);"
    "TRIM(T); LTRIM(T); RTRIM(T, 'c2'); REPLACE(T, T, T); CAST(I AS TEXT); COALESCE(T, T);"
    "NULLIF(T, T); CASE WHEN B THEN T END",
    "B": "N < N; N = N; N <> N; T >= T; T = T; B AND B; B OR B; NOT B; (B) = (B); (N) IS NULL;"
    "(B) IS NOT TRUE; (I) IS TRUE; N BETWEEN N AND N; I NOT BETWEEN I AND I; I IN (2, 7, NULL);"
    "N NOT IN (0, 2.5); I IN (I, I); T IN ('abc', '12'); T LIKE 'a%'; T NOT LIKE '_._';"
    "T LIKE '%1_'; N IS DISTINCT FROM N; d >= D; d IN ('2020-01-31'); d BETWEEN D AND D",
}


def generated(chance, kind, depth):
    if kind == "D" or not depth:
        return chance.choice(ATOMS[kind])
    form = chance.choice(FORMS[kind].split(";")).strip()
    return re.sub(r"\b[NITBD]\b", lambda x: generated(chance, x[0], chance.randrange(depth)), form)


def is_same(first, second):
    if first is None or second is None or str in (type(first), type(second)):
        return first == second
    return float(first) == pytest.approx(float(second), rel=1e-9, abs=1e-12)


def compare(seed, n_expressions):
    """Count the expressions on which all three agree, and assert that bigms never differs alone."""
    duck, lite = duckdb.connect(config={"threads": 1}), sqlite3.connect(":memory:")
    duck.from_arrow(ROWS.to_arrow()).create("survey")
    ROWS.with_columns(pl.col("d").cast(str)).to_pandas().to_sql(
        "survey", lite, dtype={"n": "INTEGER", "m": "INTEGER", "b": "INTEGER"}
    )
    chance, n_agreed = random.Random(seed), 0
    for _ in range(n_expressions):
        sql = generated(chance, chance.choice("NITB"), 3)
        try:
            found = [db.execute(f"SELECT {sql} FROM survey").fetchall() for db in (duck, lite)]
            ours = values(sql, ROWS)
        except (duckdb.Error, sqlite3.Error, InputError, pl.exceptions.PolarsError):
            continue
        rows = [(a, x) for (a,), (b,), x in zip(*found, ours, strict=True) if is_same(a, b)]
        assert all(is_same(*pair) for pair in rows), (sql, found, ours)
        n_agreed += bool(rows)
    return n_agreed


def test_generated_expressions_mean_what_they_do_in_other_engines():
    assert compare(0, 400) > 300
