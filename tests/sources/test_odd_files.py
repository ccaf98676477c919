"""Files as agencies, Spark and failed copies leave them."""

import datetime as dt
import os
import struct
from decimal import Decimal
from pathlib import Path

import deltalake
import duckdb
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pyreadstat
import pytest

from bigms.diagnose.inspect import inspect_source
from bigms.job.schema import Csv
from bigms.pipeline.plan import make_plan
from bigms.runtime.errors import BigmsError, InputError
from bigms.sources import readstat, stata
from bigms.sources.calendars import calendar_of
from bigms.sources.profiles import profile_files
from bigms.sources.source import Source
from tests.sources.test_formats import read
from tests.sources.test_meanings import outputs

ROWS = {"x": [0, 1], "y": [0, 1]}
LAST = dt.datetime(9999, 12, 31)


def parquet(work, name, values, **options):
    path = work.write(name, b"")
    pq.write_table(pa.table(ROWS | {"c": values}), path, **options)
    return path


def report(path):
    return inspect_source(Source.open("data.source", [path], Csv()))[0]


@pytest.mark.parametrize(
    ("values", "options"),
    [
        ([dt.datetime(1500, 1, 1), LAST], {"use_deprecated_int96_timestamps": True}),
        *(
            (
                pa.array([Decimal("1.5"), None], pa.decimal128(12, 2)),
                {"use_dictionary": False, "column_encoding": {"c": encoding}},
            )
            for encoding in ("DELTA_BYTE_ARRAY", "BYTE_STREAM_SPLIT")
        ),
        (pa.array([0, 10**6], pa.timestamp("us", "Z")), {}),
    ],
)
def test_parquet_that_polars_misreads_has_its_values(values, options, work):
    expected = pa.array(values)
    if pa.types.is_timestamp(expected.type) and expected.type.tz:
        expected = expected.cast(pa.timestamp("us", "UTC"))
    assert (
        read(parquet(work, "s.parquet", values, **options))["c"].to_list() == expected.to_pylist()
    )


def test_a_pandas_period_is_its_text(work):
    path = work.write("s.parquet", b"")
    pd.DataFrame({"month": pd.PeriodIndex(["2021-03", None], freq="M")}).to_parquet(path)
    assert read(path)["month"].to_list() == ["2021-03", None]


@pytest.mark.parametrize("kind", ["interval", "list view", "arrow", "zone", "twice", "csv"])
def test_a_column_that_is_not_used_never_matters(kind, work, capfd):
    views, path = pa.array([[1], [2]], pa.list_view(pa.int32())), work.write("s.parquet", b"")
    if kind == "interval":
        duckdb.sql("SELECT range x, range y, INTERVAL 3 DAY c FROM range(2)").to_parquet(path)
    elif kind == "twice":
        pq.write_table(pa.table([[0, 1]] * 4, names=["c", "c", "x", "y"]), path)
    elif kind == "arrow":
        pyarrow.feather.write_feather(
            pa.table({"c": views} | ROWS), path := work.write("s.ipc", b"")
        )
    elif kind == "csv":
        path = work.write("s.csv", "x,y,c,c\n0,0,5,6\n1,1,5,6\n")
    else:
        zoned = pa.array([0, 1], pa.timestamp("us", "Mars/Base"))
        parquet(work, "s.parquet", zoned if kind == "zone" else views)
    assert outputs(work, path).select("value_0", "outcome").rows() == [(0, 0), (1, 1)]
    assert "2 rows" in report(path)
    if kind != "zone":
        assert "'c'" in work.refusal(path, index="x + c")
    assert "panicked" not in capfd.readouterr().err


def test_waves_may_count_time_in_other_units(work):
    noon = dt.datetime(2020, 1, 1, 12)
    parquet(work, "data/a.parquet", pa.array([noon, None], pa.timestamp("ns")))
    parquet(work, "data/b.parquet", pa.array([LAST, None], pa.timestamp("us")))
    assert read(work.folder / "data")["c"].drop_nulls().to_list() == [noon, LAST]
    parquet(work, "data/c.parquet", pa.array([noon, None], pa.timestamp("us", "UTC")))
    with pytest.raises(InputError, match="datetime with a time zone in"):
        read(work.folder / "data")


def test_a_delta_tables_files_take_its_types(work):
    moment, table = LAST.replace(tzinfo=dt.UTC), work.folder / "table"
    for _ in range(2):
        deltalake.write_deltalake(table, pa.table({"t": [moment], "n": [3.5]}), mode="append")
    # As Spark wrote it, before the table's n was widened.
    old = pa.table({"t": [LAST], "n": pa.array([3], pa.int16())})
    pq.write_table(old, min(table.glob("*.parquet")), use_deprecated_int96_timestamps=True)
    assert read(table).rows() == [(moment, 3.0), (moment, 3.5)]


def test_a_link_into_a_delta_table_gives_its_current_rows(work):
    for x in (1, 2):
        rows = pa.table({"g": ["a", "b"], "x": [x, x]})
        deltalake.write_deltalake(work.folder / "t", rows, mode="overwrite", partition_by=["g"])
    table = (work.folder / "t").rename(work.folder / "top%20ten")
    assert read(table).height == 2
    (work.folder / "links").mkdir()
    (work.folder / "links/a").symlink_to(table / "g=a")
    for source in ("links/a", "links", "links/a/*.parquet"):
        assert read(work.folder / source).rows() == [("a", 2)]


def test_a_pattern_finds_endings_in_any_case_and_before_a_space(work):
    for year, name in enumerate(["LLCP0.XPT", "LLCP1.XPT ", "LLCP2.xpt", "LLCP3.XPT.bak"]):
        pyreadstat.write_xport(pd.DataFrame({"year": [year]}), work.write("written", b""))
        os.rename(work.folder / "written", work.folder / name)
    assert read(work.folder / "LLCP*.XPT")["year"].to_list() == [0, 1, 2]
    assert read(work.folder / "LLCP1.XPT")["year"].to_list() == [1]


def test_a_copy_of_a_file_is_refused_unless_its_folder_tells_it_apart(work):
    text = "x,y\n" + "0,1\n" * 3000
    work.write("data/export.csv", text)
    work.write("data/other.csv", text[:-2] + "0\n")
    assert read(work.folder / "data").height == 6000
    work.write("data/export (1).csv", text)
    with pytest.raises(InputError, match=r"export \(1\).csv and .*export.csv are the same"):
        read(work.folder / "data")
    for name in ("a", "b"):
        work.write(f"twice/{name}.parquet", ROWS)
    assert "are the same file" in work.refusal(str(work.folder / "twice"))
    for year in (1, 2):
        work.write(f"years/year={year}/export.csv", text)
    assert read(work.folder / "years").height == 6000


def test_one_table_in_two_formats_is_refused(work):
    work.write("data/s.csv", ROWS)
    work.write("data/s.parquet", ROWS)
    assert "differ only in their ending" in work.refusal(str(work.folder / "data"))


@pytest.mark.parametrize("name", ["b.parquet", "b.csv", "b.arrow"])
def test_an_empty_file_is_a_failed_copy(name, work):
    work.write("data/a.parquet", ROWS)
    for marker in ("_SUCCESS", "part-00001.csv", "000001_0"):
        work.write(f"data/{marker}", b"")
    assert read(work.folder / "data").height == 2
    work.write(f"data/{name}", b"")
    assert f"{name} is empty" in work.refusal(str(work.folder / "data"))


@pytest.mark.parametrize("n_between", [0, 3])
def test_rows_between_stray_quotes_are_not_lost(n_between, work):
    start, between = "x\ty\tremark\n" + "0\t1\tnone\n" * 5, "0\t1\tnone\n" * n_between
    path = work.write("s.tsv", f'{start}1\t1\t"Come back\n{between}1\t0\tpipe of 2"\n0\t0\tnone\n')
    assert f"line 7: a quote opens, and the next one is on line {8 + n_between}" in work.refusal(
        path
    )
    prose = work.write("s.csv", 'x,y,remark\n0,1,a\n1,1,"Well\nyes, no, maybe"\n')
    assert read(prose)["remark"][1] == "Well\nyes, no, maybe"


def test_replicates_are_found_in_any_case_and_without_the_full_weight(work):
    def replicates(source, **keys):
        keys["replicates"] = {"columns": keys["replicates"], "method": "sdr"}
        return list(make_plan(work.job(source, **keys), profile_files).rows.replicates.values())

    for stem in ("pwgtp", "PWGTP"):
        work.write(
            f"acs/{stem.isupper()}.parquet", ROWS | {f"{stem}{i}": [1, 2] for i in ["", 1, 2]}
        )
    assert len(replicates(str(work.folder / "acs"), weight="PWGTP", replicates="PWGTP*")) == 2
    cps = work.write("cps.parquet", ROWS | {f"pwwgt{i}": [1.5, 2] for i in range(161)})
    for weight, pattern in (("PWWGT0", "PWWGT[1-9]*"), ("x + 1", "pwwgt*")):
        assert replicates(cps, weight=weight, replicates=pattern)[::159] == ["pwwgt1", "pwwgt160"]
    assert "160 numbered columns, pwwgt1 to pwwgt160" in report(cps)
    for n in (5, 15, 41, 80):
        jackknife = work.write("jk.parquet", ROWS | {f"r{i}": [1.5, 2] for i in range(n)})
        assert len(replicates(jackknife, weight="x + 1", replicates="r*")) == n


def test_the_weight_that_an_spss_file_names_is_offered_and_missed(work):
    rows = pd.DataFrame({"name": ["twenty letters or so"] * 2, **ROWS, "factor": [1.5, 2.5]})
    path = Path(work.write("s.sav", b""))
    options = {"column_labels": {"x": "Seven l"}, "missing_ranges": {"y": [{"lo": 8, "hi": 9}]}}
    pyreadstat.write_sav(rows, path, **options)
    assert "says to weight" not in report(str(path))
    content = path.read_bytes()
    # The name takes three slots of eight bytes.
    path.write_bytes(content[:76] + struct.pack("<i", 6) + content[80:])
    assert "factor  the file says to weight by it" in report(str(path))
    assert 'data.weight = "factor"' in work.run(str(path)).warnings
    assert "says to weight" not in work.run(str(path), weight="1").warnings


@pytest.mark.parametrize(
    ("file_format", "shown_as", "kind"),
    [
        ("stata", "%-td", pl.Date),
        ("stata", "%-tcCCYY-NN-DD", pl.Datetime),
        *(("sas", name, pl.Date) for name in ("NLDATE20.", "EURDFDD10.", "DEUDFWKX", "DOWNAME")),
        *(("sas", name, pl.Datetime) for name in ("NLDATM30.", "EURDFDT")),
        ("sas", "NLTIME", pl.Time),
    ],
)
def test_national_and_left_aligned_formats_are_dates(file_format, shown_as, kind):
    assert calendar_of(file_format, shown_as).kinds[0] == kind


def test_a_sas_format_finds_its_labels_whatever_its_width():
    assert list(map(readstat._format_name, ["$A8.", "$a", "AGE2F3.1"])) == ["$A", "$A", "AGE2F"]


def test_a_pandas_without_the_members_that_read_stata_is_named(work, monkeypatch):
    path = work.write("s.dta", b"")
    pd.DataFrame(ROWS).to_stata(path)
    monkeypatch.delattr(stata.StataReader, "_read_strls")
    with pytest.raises(BigmsError, match="StataReader has no _read_strls"):
        read(path)
