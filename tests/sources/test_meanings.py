"""Values mean what their users see: orders, dates, blanks, ids and labelled codes."""

import datetime as dt
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import bigms
from bigms.pipeline.plan import make_plan
from bigms.runtime.errors import InputError
from bigms.sources import profiles
from tests.sources.test_formats import read

HEALTH = ["poor", "fair", "good", "excellent"]


def outputs(work, source, **keys):
    """The rows as the job sees them."""
    plan = make_plan(work.job(source, **keys), profiles.profile_files)
    plan.rows.reader.work_in(str(work.folder))
    return pl.concat(rows for part in plan.survey.parts for rows in plan.rows.batches(part.whole()))


def healths(levels=HEALTH):
    values = pd.Categorical(["good", "excellent", "fair", "poor"], levels, ordered=True)
    return pd.DataFrame({"x": [0, 1, 0, 1], "health": values})


@pytest.mark.parametrize("name", ["pandas.parquet", "polars.parquet", "s.feather"])
def test_an_ordered_category_is_compared_by_its_levels(name, work):
    path = work.write(name, b"")
    if name == "polars.parquet":
        pl.DataFrame(healths()).cast({"health": pl.Enum(HEALTH)}).write_parquet(path)
    else:
        (healths().to_feather if name == "s.feather" else healths().to_parquet)(path)
    rows = outputs(work, path, outcome="health >= 'good'", index="x + health")
    assert rows["outcome"].to_list() == [True, True, False, False]
    assert rows["value_1"].to_list() == ["good", "excellent", "fair", "poor"]
    keys = {"derive": {"h": "COALESCE(health, 'poor')"}, "outcome": "h >= 'good'"}
    assert "by the alphabet" in work.refusal(path, **keys)


def test_files_must_agree_on_an_order_only_if_it_is_compared(work):
    healths().to_parquet(work.write("data/a.parquet", b""))
    healths(HEALTH[::-1]).to_parquet(work.write("data/b.parquet", b""))
    folder = str(work.folder / "data")
    assert outputs(work, folder, outcome="health = 'good'")["outcome"].sum() == 2
    assert "order the levels of 'health'" in work.refusal(folder, outcome="health > 'fair'")


@pytest.mark.parametrize("convert", [pd.DataFrame, pa.table])
def test_a_frames_order_holds_for_rows_that_are_scored_as_text(convert):
    rows = pd.concat([healths()] * 30, ignore_index=True).assign(y=[1, 1, 0, 0] * 30)
    result = bigms.fit(
        convert(rows), "y ~ is_well", derive={"is_well": "health >= 'good'"}, scale=1
    )
    assert result.predict(pl.DataFrame({"health": HEALTH}))["label"].to_list() == [0, 0, 1, 1]


@pytest.mark.parametrize(
    "days", [["3/8/2021", "11/16/2021"], ["08.03.2021", "16.11.2021"], ["2021-03-08", "2021-11-16"]]
)
@pytest.mark.parametrize("day", ["'2021-07-01'", "DATE '2021-07-01'"])
def test_dates_in_a_csv_file_are_compared_by_the_calendar(days, day, work):
    path = work.write("s.csv", {"x": [0, 1], "y": [0, 1], "visited": days})
    assert outputs(work, path, where=f"visited >= {day}")["where"].to_list() == [False, True]


def test_dates_that_could_be_read_either_way_are_refused(work):
    path = work.write("s.csv", {"x": [0, 1], "y": [0, 1], "visited": ["3/8/2021", "10/4/2021"]})
    assert "%m/%d/%Y" in work.refusal(path, where="visited >= '2021-07-01'")


@pytest.mark.parametrize("kind", [pl.String, pl.Categorical])
@pytest.mark.parametrize("name", ["s.parquet", "s.arrow"])
def test_blank_text_is_missing_in_every_format(name, kind, work):
    rows = pl.DataFrame({"x": range(4), "insured": pl.Series(["Yes", "", "No", " "], dtype=kind)})
    path = work.write(name, rows)
    if name == "s.arrow":
        rows.write_ipc(path)
    found = outputs(work, path, outcome="insured = 'Yes'")
    assert found["outcome"].to_list() == [True, None, False, None]


@pytest.mark.parametrize("fewest_bytes", [0, 1 << 20])
def test_quoted_codes_keep_zeros_that_fill_no_width(fewest_bytes, work, monkeypatch):
    monkeypatch.setattr(profiles, "FEWEST_COMPILED_BYTES", fewest_bytes)
    text = '"code","state",n\n"0231","06",07\n"231","36",7\n'
    assert read(work.write("s.csv", text)).rows() == [("0231", 6, 7), ("231", 36, 7)]


def test_quoted_codes_are_two_levels(work):
    path = work.write("s.csv", "x,code,y\n" + '0,"0231",0\n0,"231",1\n1,"0231",0\n1,"231",1\n' * 20)
    cells = work.run(path, index="x + C(code)").cells
    assert set(cells.select("code", "mean").rows()) == {("0231", 0), ("231", 1)}


LONG = [123456789012345600 + i for i in range(40)]


@pytest.mark.parametrize(
    ("name", "ids"),
    [
        ("s.parquet", pl.Series(map(Decimal, LONG), dtype=pl.Decimal(38, 10))),
        ("s.parquet", pl.Series([Decimal(i * 10**5 + 1) for i in LONG], dtype=pl.Decimal(38, 0))),
        ("s.csv", [f"{i}.0" for i in LONG]),
        ("s.csv", [f"{-i}00" for i in LONG]),
        ("s.csv", [f"{10 ** (i % 4 + 1)}E{i // 4:02}" for i in range(40)]),
        ("s.csv", ["1E2", "100", *map(str, range(38))]),
    ],
)
def test_ids_stay_apart(name, ids, work):
    path = work.write(name, {"x": range(40), "y": [0, 1] * 20, "id": ids})
    assert outputs(work, path, cluster="id")["cluster_0"].n_unique() == 40


def test_long_decimals_after_short_ones_are_refused(work):
    ids = pl.Series(map(Decimal, [1] * 10_000 + LONG), dtype=pl.Decimal(38, 10))
    assert "too long for a float" in work.refusal(
        pl.DataFrame({"id": ids, "x": 1, "y": 1}), cluster="id"
    )


def test_a_single_float_keeps_all_digits_of_an_id(work):
    path = work.write("s.dta", b"")
    pd.DataFrame({"id": np.float32([123456792, 3.2])}).to_stata(path, write_index=False)
    assert read(path)["id"].to_list() == [123456792, 3.2]


def labelled(work, name, labels):
    rows = pd.DataFrame({"x": [0, 1] * 20, "tenure": [1, 1, 2, 2] * 10, "y": [0, 1] * 20})
    path = work.write(name, b"")
    rows.to_stata(path, write_index=False, value_labels={"tenure": dict(enumerate(labels, 1))})
    return path


@pytest.mark.parametrize(
    "keys", [{"index": "x + C(tenure)"}, {"index": "x + owns", "derive": {"owns": "tenure = 1"}}]
)
def test_rows_whose_labels_moved_are_not_scored(keys, work):
    survey = labelled(work, "fit.dta", ["Owns", "Rents"])
    swapped = labelled(work, "new.dta", ["Rents", "Owns"])
    work.run(survey, **keys)
    result = bigms.load(work.out)
    with pytest.raises(InputError, match=r"survey has 1 = 'Owns'.*new\.dta has 1 = 'Rents'"):
        result.predict(swapped)
    assert "change their meaning" in work.refusal(survey, targets=swapped, **keys)
    assert result.predict(labelled(work, "reworded.dta", ["Owner", "RENTS"])).height == 40


def test_waves_whose_labels_moved_must_be_recoded(work):
    labelled(work, "data/wave=1/s.dta", ["1. Owns", "2. Rents"])
    labelled(work, "data/wave=2/s.dta", ["1. Rents", "2. Owns"])
    folder = str(work.folder / "data")
    for keys in ({"index": "x + C(tenure)"}, {"outcome": "tenure = 1"}):
        assert "change their meaning" in work.refusal(folder, **keys)
    owns = "CASE WHEN wave = 1 THEN tenure = 1 WHEN wave = 2 THEN tenure = 2 END"
    found = outputs(work, folder, derive={"owns": owns}, outcome="owns")["outcome"]
    assert (found[0], found[40]) == (True, False)


def test_a_key_whose_labels_moved_is_not_joined(work):
    lookup = work.write("lookup.dta", b"")
    rows = pd.DataFrame({"tenure": [1, 2], "z": [3, 4]})
    rows.to_stata(lookup, write_index=False, value_labels={"tenure": {1: "Rents", 2: "Owns"}})
    survey, join = labelled(work, "s.dta", ["Owns", "Rents"]), {"source": lookup, "on": "tenure"}
    assert "change their meaning" in work.refusal(survey, join=[join], index="z")


DAYS = [dt.date(2021, 3, 8), dt.date(2021, 11, 16)]
MIDNIGHTS = pl.Series(DAYS).cast(pl.Datetime("ns"))


@pytest.mark.parametrize(
    ("name", "days"),
    [
        ("l.parquet", MIDNIGHTS),
        ("l.parquet", MIDNIGHTS.dt.replace_time_zone("Asia/Tokyo")),
        ("l.csv", DAYS),
        ("l.csv", ["3/8/2021", "11/16/2021"]),
    ],
)
def test_a_date_joins_the_same_day_in_another_type(name, days, work):
    join = {"source": work.write(name, {"day": days, "x": [5, 7]}), "on": "day"}
    cells = work.run({"day": DAYS, "y": [0, 1]}, join=[join]).cells
    assert cells.select("x", "mean").rows() == [(5, 0), (7, 1)]


def test_a_date_does_not_join_noon(work):
    lookup = work.write("l.parquet", {"day": MIDNIGHTS + dt.timedelta(hours=12), "x": [5, 7]})
    join = {"source": lookup, "on": "day"}
    assert "no midnight" in work.refusal({"day": DAYS, "y": [0, 1]}, join=[join])
