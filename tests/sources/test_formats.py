"""Stata, SPSS, SAS and Arrow. The files are written by other libraries than the one that reads."""

import io
import itertools
import shutil
import struct
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
from polars.testing import assert_frame_equal

from bigms.job.schema import Csv
from bigms.runtime import storage
from bigms.runtime.errors import BigmsError, InputError
from bigms.runtime.store import Disk
from bigms.sources import (
    files,
    parquet,
    plain_csv,
    readstat,
    signatures,
    stata,
    statistical,
)
from bigms.sources.profiles import profile_files
from bigms.sources.source import Source
from tests.helpers import DESIGN, SHARED, assert_same, needs_shared, synthetic
from tests.runtime.test_s3 import bucket, environment  # noqa: F401


def write_arrow(begin):
    def write(rows, path):
        table = pa.Table.from_pandas(rows.astype({"g": "category"}))
        with begin(path, table.schema, options=pa.ipc.IpcWriteOptions(compression="lz4")) as file:
            file.write_table(table, max_chunksize=70)

    return write


WRITERS = {
    "old.DTA": lambda rows, path: rows.to_stata(
        path, write_index=False, value_labels={"y": {0: "no", 1: "yes"}}
    ),
    "new.dta": pyreadstat.write_dta,
    "plain.sav": pyreadstat.write_sav,
    "rows.SAV": lambda rows, path: pyreadstat.write_sav(rows, path, row_compress=True),
    "zipped.zsav": lambda rows, path: pyreadstat.write_sav(rows, path, compress=True),
    "five.xpt": lambda rows, path: pyreadstat.write_xport(rows, path, file_format_version=5),
    "eight.XPT": pyreadstat.write_xport,
    "file.feather": write_arrow(pa.ipc.new_file),
    "stream.arrow": write_arrow(pa.ipc.new_stream),
}


def write(work, name, rows):
    path = work.write(f"data/{name}", b"")
    WRITERS[name](rows.to_pandas(), path)
    return path


def small_batches(monkeypatch, n_bytes):
    for module in (readstat, stata):
        monkeypatch.setattr(module, "_BATCH_BYTES", n_bytes)


def select(path):
    source = Source.open("data.source", [str(path)], Csv())
    return source.select(dict.fromkeys(source.columns, "value"), {}, profile_files)


def read(path, piece_rows=10**6):
    table = select(path)
    pieces = (piece for part in table.parts for piece in part.split(piece_rows, 3))
    batches = (rows for piece in pieces for rows in table.reader.batches(piece, 50))
    return table.reader.clean(pl.concat(batches)).collect()


@pytest.mark.parametrize("name", WRITERS)
def test_pieces_hold_every_row_once_and_in_order(name, work, monkeypatch):
    small_batches(monkeypatch, 20_000)
    rows = synthetic(n=500)
    path = write(work, name, rows)
    assert_frame_equal(read(path, piece_rows=10), rows, check_dtypes=False, check_exact=True)
    # A piece of a file that cannot seek reads all rows before it, so there must be few.
    assert len(list(select(path).parts[0].split(10, 3))) == (8 if name == "file.feather" else 3)


@pytest.mark.slow
def test_waves_in_every_format_make_one_survey_on_disk_and_on_s3(work, bucket):  # noqa: F811
    rows = synthetic(n=1000)
    *waves, last = rows.iter_slices(100)
    for name, wave in zip(WRITERS, waves, strict=True):
        write(work, name, wave)
    work.write("data/last.parquet", last)
    expected = work.run(rows.cast({"x": float}), **DESIGN)
    assert_same(work.run(str(work.folder / "data"), **DESIGN), expected)
    bucket.s3.put(str(work.folder / "data"), f"{bucket.url}/data", recursive=True)
    result = work.run(f"{bucket.url}/data", **DESIGN, targets=f"{bucket.url}/data/*.zsav")
    assert_same(result, expected, ["cells", "coefficients"])
    assert result.targets["w"].equals(waves[4]["w"])


@pytest.mark.parametrize("name", WRITERS)
def test_a_truncated_file_is_named(name, work):
    path = Path(write(work, name, synthetic(n=500)))
    whole = path.read_bytes()
    for size in (20, len(whole) // 160 * 80 + 80, len(whole) - 80, len(whole) - 8):
        path.write_bytes(whole[:size])
        with pytest.raises(InputError, match=f"{name} is not a whole"):
            read(path)


def test_files_that_would_read_short_or_long_are_refused(work):
    path = Path(write(work, "plain.sav", synthetic(n=9)))
    path.write_bytes(b"")
    assert f"{path} is empty" in work.refusal(str(path.parent))
    path = Path(write(work, "five.xpt", synthetic(n=9)))
    path.write_bytes(path.read_bytes() + path.read_bytes()[240:])
    assert "several data sets" in work.refusal(str(path))


@pytest.mark.parametrize("version", [114, 118])
def test_stata_missing_values_floats_periods_and_labels(version, work):
    path = work.folder / "s.dta"
    rows = {
        "f": np.float32([3.2, 7.5]),
        "b": np.int8([1, 77]),
        "d": [0.1, 7.5],
        "l": np.int32([2, 77]),
        "year": pd.to_datetime(["2019-01-01"] * 2),
        "s": ["é", ""],
    }
    labels = {"l": {1: "same", 2: "same"}}
    pd.DataFrame(rows).to_stata(
        path, version=version, write_index=False, convert_dates={"year": "ty"}, value_labels=labels
    )
    a_to_z = struct.pack("<IbQi", 0x7F000800, 102, 0x7FE01A0000000000, 2**31 - 1)
    path.write_bytes(path.read_bytes().replace(struct.pack("<fbdi", 7.5, 77, 7.5, 77), a_to_z))
    assert read(path).rows() == [(3.2, 1, 0.1, 2, 2019, "é"), (*[None] * 4, 2019, None)]
    assert select(path).value_labels == labels


@pytest.mark.parametrize("kind", [114, 117, "xpt"])
def test_accents_in_single_byte_text_keep_levels_apart(kind, work, monkeypatch):
    small_batches(monkeypatch, 300)
    levels = ["Größe 1", "Größe 2", "plain", "Grüße 1", None]
    rows = pd.DataFrame({"n": np.int16(range(5)), "memo": "text", "s": levels})
    if kind == "xpt":
        path = work.folder / "s.xpt"
        stand_ins = rows["s"].str.translate(str.maketrans("öüß", "{|}"))
        pyreadstat.write_xport(rows.assign(s=stand_ins), path, file_format_version=5)
        accents = bytes.maketrans(b"{|}", "öüß".encode("latin-1"))
        path.write_bytes(path.read_bytes()[:-160] + path.read_bytes()[-160:].translate(accents))
    else:
        path, options = work.folder / "s.dta", {"convert_strl": ["memo"]} if kind == 117 else {}
        rows.fillna("").to_stata(path, version=kind, **options)
    assert read(path)["s"].to_list() == levels


def test_spss_user_missing_values(work):
    path = work.folder / "s.sav"
    rows = {"n": [1, 9, 97, 98.5, 100], "s": ["a", "DK", "", "b", "a much longer answer"]}
    missing = {"n": [{"lo": 97, "hi": 99}, 9], "s": ["DK"]}
    labels = {"n": {1: "one", 2.5: "half"}}
    pyreadstat.write_sav(
        pd.DataFrame(rows), path, missing_ranges=missing, variable_value_labels=labels
    )
    assert read(path).rows() == [
        (1, "a"),
        (None, None),
        (None, None),
        (None, "b"),
        (100, rows["s"][4]),
    ]
    assert select(path).value_labels == labels


def test_sas_zeros_special_missings_and_formats_named_like_dates(work):
    path = work.folder / "s.xpt"
    rows = pd.DataFrame({"w": [0.0, 1, 1, 1], "days": [-9.0, 1, 2, 3]})
    pyreadstat.write_xport(rows, path, file_format_version=5, variable_format={"days": "DAYSF."})
    one, content = b"\x41\x10" + bytes(6), path.read_bytes()
    start = len(content) - 80
    for row, letter in enumerate(b"AZ_", 1):
        at = start + 16 * row
        assert content[at : at + 8] == one
        content = content[:at] + bytes([letter]) + bytes(7) + content[at + 8 :]
    path.write_bytes(content)
    assert read(path).rows() == [(0, -9), (None, 1), (None, 2), (None, 3)]
    assert select(path).warnings == []


def test_waves_that_word_a_label_differently_get_a_warning(work):
    rows = pd.DataFrame({"sex": [1, 2]})
    pyreadstat.write_sav(
        rows, work.folder / "b.sav", variable_value_labels={"sex": {1: "Male", 2: "F"}}
    )
    pyreadstat.write_dta(
        rows, work.folder / "a.dta", variable_value_labels={"sex": {1: "male", 2: "X"}}
    )
    table = select(work.folder)
    assert table.value_labels == {"sex": {1: "male"}}
    [dispute] = table.warnings
    assert "2 is 'X' in" in dispute


def test_a_missing_reader_gives_its_install_command(work, monkeypatch):
    path = write(work, "plain.sav", synthetic(n=9))
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    assert "pip install pyreadstat" in work.refusal(path)


@pytest.mark.parametrize("name", ["plain.sav", "rows.SAV", "zipped.zsav"])
def test_an_spss_file_without_a_row_count_is_read_with_a_warning(name, work, monkeypatch):
    rows = synthetic(n=40)
    path = Path(write(work, name, rows))
    whole = path.read_bytes()
    path.write_bytes(whole[:80] + struct.pack("<i", -1) + whole[84:])
    for n_bytes in (500, 10**6):
        small_batches(monkeypatch, n_bytes)
        assert_frame_equal(read(path, piece_rows=10), rows, check_dtypes=False)
    assert "cannot tell whether it was cut short" in select(path).warnings[0]


@pytest.mark.parametrize(
    ("writer", "name"),
    [
        ("five.xpt", "h216.ssp"),
        ("five.xpt", "LLCP.XPT "),
        ("five.xpt", "mislabelled.sas7bdat"),
        ("plain.sav", "mislabelled.dta"),
        ("old.DTA", "da001"),
    ],
)
def test_a_file_is_read_as_what_it_is(writer, name, work):
    rows = synthetic(n=40)
    path = Path(write(work, writer, rows))
    path = path.rename(path.with_name(name))
    for source in (path, path.parent):
        assert_frame_equal(read(source), rows, check_dtypes=False)


def test_an_unusual_ending_beside_other_data_must_be_named(work):
    path = Path(write(work, "five.xpt", synthetic(n=40)))
    shutil.copyfile(path, path.with_suffix(".ssp"))
    assert "five.ssp holds data" in work.refusal(str(path.parent))
    write(work, "five.xpt", synthetic(n=30))
    both = [str(path.parent), str(path.with_suffix(".ssp"))]
    assert [part.n_rows for part in Source.open("data.source", both, Csv()).parts] == [30, 40]


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.xpt", b"**COMPRESSED** **COMPRESSED** ", "SAS CPORT file"),
        ("a.ssp", b"**COMPRESSED** **COMPRESSED** ", "SAS CPORT file"),
        ("a.sas7bdat", b"PK\x03\x04", "zip archive"),
        ("a.dta", b"<stata_dta><header><release>120</release>", "alias variables"),
        ("a.sav", b"\x1c" + bytes(7) + b"ENCRYPTEDSAV\x15" + bytes(15), "encrypted"),
        ("a.por", b"x" * 40 + b"ASCII SPSS PORT FILE", "SPSS portable file"),
        ("a.dta.gz", b"\x1f\x8b\x08", "gzip"),
        ("a.parquet", b"\n<!DOCTYPE html>", "web page"),
        ("a.arrow", b"version https://git-lfs.github.com/spec/v1", "Git LFS"),
        ("a.parquet", b"$FL2@(#) SPSS", "in the SPSS format"),
    ],
)
def test_what_cannot_be_read_is_called_by_its_real_format(name, content, cause, work):
    message = work.refusal(work.write(name, content + bytes(100)))
    assert (cause in message, "not a whole" in message) == (True, False)


def test_only_these_formats_leave_their_earlier_checkpoints_behind(work):
    rows = synthetic(n=9)
    for name in WRITERS:
        settings = select(write(work, name, rows)).reader.settings
        assert ("statistical_reader" in settings) == (name.split(".")[0] not in ("file", "stream"))
    for name in ("a.parquet", "a.csv"):
        assert list(select(work.write(name, rows)).reader.settings) == ["columns", "amounts"]


@pytest.mark.parametrize("name", [*WRITERS, "a.parquet", "a.csv"])
def test_a_failure_of_the_storage_is_not_blamed_on_the_file(name, work, monkeypatch):
    rows = synthetic(n=9)
    path = write(work, name, rows) if name in WRITERS else work.write(name, rows)
    allowed, reads = -1, itertools.count()

    class Flaky(io.FileIO):
        def read(self, size=-1):
            if next(reads) == allowed:
                raise BigmsError("S3 answered 500.")
            return super().read(size)

    monkeypatch.setattr(Disk, "reading", lambda _, path: Flaky(path))
    for module in (parquet, statistical, storage):
        monkeypatch.setattr(module, "is_remote", bool)
    monkeypatch.setattr(storage, "store_of", lambda _: Disk())
    for module in (files, plain_csv, readstat, signatures, statistical):
        monkeypatch.setattr(module, "store_of", lambda _: Disk())
    assert read(path).height == 9
    n_reads = next(reads)
    assert n_reads > 1
    for allowed in range(n_reads):  # noqa: B007
        reads = itertools.count()
        with pytest.raises(BigmsError, match="answered 500") as caught:
            read(path)
        assert caught.value.exit_status == 1


NHANES = {"weight": "WTMEC2YR", "cluster": "SDMVPSU", "strata": "SDMVSTRA"}
CITIZENS = NHANES | {"outcome": "DMDCITZN = 1", "index": "DMDHHSIZ + C(RIAGENDR)"}
REAL_FILES = {
    "DEMO_G.xpt": (pyreadstat.read_xport, CITIZENS | {"missing": {"DMDCITZN": [7, 9]}}),
    "clean_nhanes.sas7bdat": (pyreadstat.read_sas7bdat, CITIZENS | {"missing": {"DMDCITZN": -100}}),
    "yrbs2019.sav": (
        pyreadstat.read_sav,
        {"outcome": "Q25 = 1", "index": "Q1 + C(Q2)", "weight": "weight"}
        | {"cluster": "psu", "strata": "stratum"},
    ),
    "ZZMR61FL.DTA": (
        lambda path: [pd.read_stata(path, convert_categoricals=False)],
        {"outcome": "mv025 = 1", "index": "mv013 + C(mv024)", "weight": "mv005"}
        | {"cluster": "mv021", "strata": "mv022"},
    ),
    "nhanes_2009_2012.csv": (
        lambda path: [pd.read_csv(path)],
        NHANES | {"outcome": "Diabetes = 'Yes'", "index": "Age + Gender"},
    ),
}


@needs_shared
@pytest.mark.parametrize("name", REAL_FILES)
@pytest.mark.slow
def test_a_real_file_gives_the_cells_of_its_parquet_conversion(name, work):
    convert, keys = REAL_FILES[name]
    path = SHARED / "data" / name
    converted = pl.from_pandas(convert(path)[0])
    result, expected = work.run(str(path), **keys), work.run(converted, **keys)
    assert_same(result, expected)
    assert result.manifest["rows"] == expected.manifest["rows"]
    if name == "DEMO_G.xpt":
        assert result.manifest["rows"]["left_out"]["zero_weight"] == 418


@needs_shared
def test_a_sas_file_has_its_catalogue_and_all_its_pages(work):
    for path in (SHARED / "data").glob("clean_nhanes.*"):
        shutil.copyfile(path, work.folder / path.name)
    table = select(work.folder)
    assert table.value_labels["RIAGENDR"] == {-100: "Missing", 1: "Male", 2: "Female"}
    assert table.warnings == []
    path = work.folder / "clean_nhanes.sas7bdat"
    path.write_bytes(path.read_bytes()[:-65536])
    assert f"{path} is not a whole SAS file" in work.refusal(str(path), **CITIZENS)
