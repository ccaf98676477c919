"""A translated expression has bigms's value in every engine."""

import random

import polars as pl
import pytest

from bigms.runtime.errors import InputError
from bigms.sql.dialects import Query, dialect_named
from bigms.sql.translation import Translator, Unsayable
from bigms.sql.tree import parse_sql
from bigms.sql.types import family_of
from tests.databases import DIALECTS, query
from tests.sql.test_engines import ROWS, generated, is_same
from tests.sql.test_expressions import values

# bigms reads blank text as missing.
FILLED = ROWS.with_columns(pl.col("g").replace("", "B*?"))
CHOSEN = [
    *("n / m", "n // m", "n % m", "f % 2", "f / 0 > 9", "ROUND(f)", "ROUND(f * 3, 1)", "LN(n)"),
    *(
        "n * 0.1 <= 0.3",
        "LOG10(n)",
        "FLOOR(LOG10(n * 0 + 1000))",
        "LOG1P(f)",
        "EXP(f * 20) > 1",
        "SQRT(f)",
    ),
    *("POWER(f, 0.5)", "POWER(n, -1) > 9", "GREATEST(n, m, 1)", "LEAST(f, NULL)", "b + b", "- n"),
    *("g < 'a'", "g LIKE 'a%'", "g NOT LIKE 'B*_'", "LEFT(g, 2)", "RIGHT(g, 2)", "SUBSTR(g, -9)"),
    *("CONCAT(g, n, b)", "TRY_CAST(g AS DOUBLE)", "CAST(k AS INT)", "CAST(f AS INT)", "TRIM(g)"),
    *(
        "d - DATE '2020-01-01'",
        "EXTRACT(YEAR FROM d)",
        "d >= '2020-02-01'",
        "n <=> m",
        "n NOT NULL",
    ),
    *("n IS DISTINCT FROM m", "n IS NOT DISTINCT FROM m", "LTRIM(g)", "(n > 0) & b"),
]


def translated(dialect, expressions):
    """A query with a column for each expression that can be said."""
    steps, said = Query(dialect_named(dialect)), {}
    translator = Translator(steps)

    def column(name):
        return translator.stored(name, family_of(ROWS.schema[name]), [])

    for sql in expressions:
        try:
            term = translator.translate(parse_sql(sql), column)
        except Unsayable:
            continue
        if term.kind in ("text", "date"):
            said[sql] = f"COALESCE('t' || {term.sql}, '')"
        else:
            said[sql] = f"COALESCE('n' || CAST({translator.number(term).sql} AS TEXT), '')"
    joined = steps.step(" || '|' || ".join(said.values()))
    return list(said), steps.select("survey", joined, {"result": "{0}"})


def compare(dialect, expressions, postgres):
    expected = {}
    for sql in expressions:
        try:
            expected[sql] = values(sql, FILLED)
        except (InputError, pl.exceptions.PolarsError):
            continue
    said, sql = translated(dialect, expected)
    rows = [row.split("|") for row in query(dialect, FILLED, "survey", sql, postgres)["result"]]
    for expression, found in zip(said, zip(*rows, strict=True), strict=True):
        parsed = [None if not v else float(v[1:]) if v[0] == "n" else v[1:] for v in found]
        assert all(map(is_same, parsed, expected[expression])), (expression, parsed)
    return len(said)


@pytest.mark.parametrize("dialect", DIALECTS)
def test_expressions_on_which_engines_differ_keep_their_values(dialect, postgres):
    assert compare(dialect, CHOSEN, postgres) == len(CHOSEN)


@pytest.mark.parametrize("dialect", DIALECTS)
def test_generated_expressions_keep_their_values(dialect, postgres):
    chance = random.Random(DIALECTS.index(dialect))
    expressions = [generated(chance, chance.choice("NITB"), 3) for _ in range(120)]
    assert compare(dialect, expressions, postgres) > 70
