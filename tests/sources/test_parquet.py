import datetime as dt
from pathlib import Path

import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet
import pytest

from bigms.diagnose.inspect import inspect_source
from bigms.job.schema import Csv
from bigms.sources import parquet
from bigms.sources.source import Source
from tests.helpers import DESIGN, assert_same, synthetic
from tests.sources.test_formats import read, select


@pytest.mark.parametrize("use_dictionary", [False, True])
def test_a_page_that_fails_its_checksum_is_refused(use_dictionary, work):
    rows, path = synthetic(), work.folder / "s.parquet"
    options = {"compression": "none", "use_dictionary": use_dictionary, "row_group_size": 1000}
    pyarrow.parquet.write_table(rows.to_arrow(), path, write_page_checksum=True, **options)
    assert_same(work.run(str(path), **DESIGN), work.run(rows, **DESIGN))
    content = bytearray(path.read_bytes())
    content[content.index(rows["w"].to_numpy()[2500].tobytes()) + 6] ^= 1
    path.write_bytes(content)
    assert f"{path} is damaged" in work.refusal(str(path), **DESIGN)


def test_a_file_without_checksums_keeps_the_faster_reader(work):
    path = work.write("s.parquet", synthetic())
    assert not parquet.read_layout(path).by_arrow
    pyarrow.parquet.write_table(synthetic().to_arrow(), path)
    assert not parquet.read_layout(path).by_arrow


@pytest.mark.parametrize("name", ["s.parquet", "s.feather"])
def test_an_offset_of_half_an_hour_keeps_its_moment_and_its_local_time(name, work):
    kind, path = pa.timestamp("us", "+05:30"), str(work.folder / name)
    table = synthetic(n=50).to_arrow().append_column("t", pa.array([0] * 50, kind))
    table = table.append_column(
        "log", pa.array([[{"at": 0}]] * 50, pa.list_(pa.struct({"at": kind})))
    )
    write = pyarrow.parquet.write_table if name == "s.parquet" else pyarrow.feather.write_feather
    write(table, path)
    result = work.run(path)
    assert (result.manifest["rows"]["used"], "UTC" in result.warnings) == (50, False)
    assert read(path)["t"][0] == dt.datetime(1970, 1, 1, tzinfo=dt.UTC)
    assert read(path)["t"][0].time() == dt.time(5, 30)
    assert "'log' has a time zone that" in select(path).warnings[0]
    assert "50 rows, 8 columns" in inspect_source(Source.open("data.source", [path], Csv()))[0]


def test_a_file_of_too_many_rows_is_told_the_limit(work, monkeypatch):
    monkeypatch.setattr(parquet, "MOST_ROWS", 8)
    path = Path(work.write("s.parquet", synthetic(n=9)))
    assert "the limit for one file is 8" in work.refusal(str(path))
