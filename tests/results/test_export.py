"""The exported query and the scorecard, against `predict`."""

import datetime as dt

import numpy as np
import polars as pl
import pytest
from typer.testing import CliRunner

import bigms
from bigms.cli import app
from bigms.runtime.errors import InputError
from tests.databases import DIALECTS, query
from tests.helpers import continuous

pytestmark = pytest.mark.filterwarnings("ignore::bigms.BigmsWarning")
TABLE, KIND, PAY = 'the "poor"; --', "kind's {0} %s", 'net "pay" é'
LEVELS = ["O'Brien", "back\\slash", "a\tb\nc", "'; DROP TABLE x; --", "Ünï", "<b>{0}</b>", "NULL"]
DERIVE = {
    "ratio": '"net ""pay"" é" / size',
    "half": "ROUND(size / 2)",
    "is_late": "joined >= DATE '2020-06-01' AND code LIKE 'A%'",
    "Group": "CASE WHEN size % 2 = 0 THEN 'even' ELSE 'odd' END",
}
JOBS = {
    "plain": {"formula": "y ~ ratio + half + is_late + C(select)", "region": "smooth", "by": KIND},
    "formula": {
        "formula": f"y ~ log(ratio) + I(x ** 2) + x:`{KIND}` + C(select, contr.sum) * Group"
        " + I(np.where((size > 2) & (x < 1), size // 2, x.clip(-1, 1))) + C(size > 3)",
        "region": "logit",
    },
    "flexible": {
        "formula": f"y ~ `{KIND}` + x + ratio + is_late + C(district)",
        "region": "flexible",
        "by": "Group",
    },
}


def people(seed, n):
    random = np.random.default_rng(seed)
    rows = pl.DataFrame(
        {
            "id": np.arange(n),
            "x": random.normal(size=n).round(2).astype(np.float32),
            PAY: random.integers(1, 900, n),
            "size": random.choice([1, 2, 3, 4, 5, 99], n),
            KIND: random.choice(LEVELS, n),
            "select": random.integers(1, 4, n),
            "district": random.integers(0, 25, n),
            "code": random.choice(["A1", "a2", "B3"], n),
            "joined": [dt.date(2020, month, 1) for month in random.integers(1, 13, n)],
        }
    )
    latent = np.log(rows[PAY] / rows["size"]) - 4.5 + rows["x"] * (rows[KIND] < "a").cast(int)
    return rows.with_columns(y=latent + random.logistic(size=n) > 0)


@pytest.fixture(scope="module", params=JOBS)
def model(request):
    keys = {"derive": DERIVE, "missing": {"size": [99]}, "tau": "mean"}
    return bigms.fit(people(0, 3500), **JOBS[request.param], **keys)


@pytest.mark.parametrize("dialect", DIALECTS)
def test_the_query_gives_the_index_that_predict_does(model, dialect, postgres):
    number = pl.col("id")
    rows = people(1, 300).with_columns(
        pl.when(number > 3).then(pl.when(number > 6).then("x").otherwise(np.nan)).alias("x"),
        pl.when(number != 10).then(pl.when(number != 11).then(KIND).otherwise(pl.lit("new"))),
        pl.when(number != 12).then("select").otherwise(7),
        pl.when(number != 13).then("size").otherwise(0),
        pl.when(number != 14).then(PAY).otherwise(0),
        pl.when(number != 15).then("district").otherwise(77),
        pl.when(number != 16).then("joined"),
    )
    rows = rows.with_columns(x=pl.when(number == 17).then(50).otherwise("x").cast(pl.Float32))
    expected = model.predict(rows)
    found = query(dialect, rows, TABLE, model.to_sql(TABLE, dialect), postgres).sort("id")
    assert found.columns == [*rows.columns, "index_estimate", "best_guess"]
    assert 40 < expected["index_estimate"].null_count() < 90
    np.testing.assert_allclose(found["index_estimate"], expected["index_estimate"], 0, 1e-6)
    assert found["best_guess"].to_list() == expected["best_guess"].to_list()


@pytest.fixture(scope="module")
def straight(tmp_path_factory):
    rows = continuous().with_columns(g=pl.when(d=1).then(pl.lit("<i>")).otherwise(pl.lit("a\tb")))
    folder = tmp_path_factory.mktemp("model") / "out"
    regions = ["sample", "logit"]
    return rows, bigms.fit(rows, "y ~ x + v + g", weight="w", region=regions, out=folder)


def test_text_in_a_column_of_numbers_is_missing_in_sqlite(straight):
    rows = pl.DataFrame({"x": ["0.5", "NA", ""], "v": 1.0, "g": "<i>"})
    found = query("sqlite", rows, "t", straight[1].to_sql("t", "sqlite"), None)
    assert found["index_estimate"].is_null().to_list() == [False, True, True]


def test_what_cannot_be_said_is_refused(straight):
    rows, model = straight
    with pytest.raises(InputError, match="no best guess"):
        model.to_sql("t", scenario=0)
    with pytest.raises(InputError, match="Did you mean 'postgres'"):
        model.to_sql("t", "postgresql")
    keys = {"derive": {"u": "UPPER(g)"}, "region": "logit"}
    with pytest.raises(InputError, match=r"data\.derive\.u uses UPPER, .* for SQLite"):
        bigms.fit(rows[:300], "y ~ x + u", **keys).to_sql("t", "sqlite")
    with pytest.raises(InputError, match=r"model\.index uses np\.sin\(v\)"):
        bigms.fit(rows[:300], "y ~ x + np.sin(v)", **keys).to_sql("t")


def test_a_scorecard_added_up_by_hand_agrees_as_often_as_it_says(straight):
    rows, model = straight
    card, totals = model.to_scorecard(), np.zeros(len(rows), int)
    for name, value, lower, upper, points, *_ in card.rows():
        is_in = (
            rows[name] == value if lower is None else (lower <= rows[name]) & (rows[name] < upper)
        )
        totals += is_in.to_numpy() * points
    (cutoff,), (agreement,) = card["cutoff"].unique(), card["agreement"].unique()
    agrees = (totals >= cutoff) == model.predict(rows, 1)["best_guess"].to_numpy()
    assert np.average(agrees, weights=rows["w"]) == pytest.approx(agreement, abs=1e-12)
    assert agreement > 0.95
    assert card.group_by("variable").agg(pl.min("points"))["points"].to_list() == [0, 0, 0]


def test_the_command_writes_each_form(straight, tmp_path):
    def export(*arguments):
        return CliRunner().invoke(app, ["export", straight[1].folder, *map(str, arguments)])

    assert export("--to", "sql", "--table", "t").output == straight[1].to_sql("t")
    for name in ("card.html", "card.parquet"):
        assert "agrees with" in export("--to", "scorecard", "--out", tmp_path / name).output
    assert pl.read_parquet(tmp_path / "card.parquet").equals(straight[1].to_scorecard())
    assert "&lt;i&gt;" in (tmp_path / "card.html").read_text()
    assert export("--to", "sql", "--out", tmp_path / "rule.sql").exit_code == 2
    assert not (tmp_path / "rule.sql").exists()


def test_the_query_follows_the_flexible_fit_where_the_straight_band_is_blind():
    rows = continuous(n=3000).with_columns(pl.col("x", "v").round(1), far=pl.col("psu") == 0)
    rows = rows.with_columns(y=pl.col("y") & ~pl.col("far"))["x", "v", "far", "y"]
    model = bigms.fit(rows, "y ~ x + v + far", region="smooth")
    expected = model.predict(rows)["index_estimate"]
    straight = model.refit(check=False).predict(rows)["index_estimate"]
    assert ((expected - straight).abs() > 1e-6).sum() > 50
    found = query("sqlite", rows, "t", model.to_sql("t", "sqlite"), None)
    np.testing.assert_allclose(found["index_estimate"], expected, 0, 1e-6)
