from decimal import Decimal
from pathlib import Path

import polars as pl
import pytest

from tests.helpers import DESIGN, assert_same, synthetic


def two_files(work, first, second):
    for name, x in (("a", first), ("b", second)):
        work.write(f"data/{name}.parquet", {"x": x, "y": [0, 1]})
    return str(work.folder / "data")


@pytest.mark.parametrize(
    ("first", "second", "cells"),
    [
        (pl.Series([1, 2], dtype=pl.Int32), [1, 2], "[1, 2]"),
        (pl.Series([1, 2], dtype=pl.UInt8), [1.0, 2.0], "[1.0, 2.0]"),
        (pl.Series([3.2, -0.0], dtype=pl.Float32), [3.2, 0.0], "[0.0, 3.2]"),
        ([Decimal("3.2"), Decimal("0.1")], [3.2, 0.1], "[0.1, 3.2]"),
        ([True, False], [0, 1], "[0, 1]"),
    ],
)
def test_files_with_other_types_share_their_cells(first, second, cells, work):
    found = work.run(two_files(work, first, second)).cells
    assert (str(found["x"].to_list()), found["n_rows"].to_list()) == (cells, [2, 2])


def test_levels_match_by_label(work):
    rows = synthetic()
    work.write("data/a.parquet", rows[:1000].cast({"g": pl.Enum(["c", "z", "a", "b"])}))
    work.write("data/b.parquet", rows[1000:2000].cast({"g": pl.Categorical}))
    work.write("data/c.parquet", rows[2000:].select(reversed(rows.columns)))
    assert_same(work.run(str(work.folder / "data"), **DESIGN), work.run(rows, **DESIGN))


def test_hive_keys_are_columns_however_the_files_are_named(work):
    rows = synthetic().with_columns(pl.col("g").replace("b", "b/ é"))
    rows.write_parquet(work.folder / "keys", partition_by=["stratum", "g"])
    for path in (work.folder / "keys").rglob("*.parquet"):
        pl.read_parquet(path, hive_partitioning=False).drop(
            "stratum", "g", strict=False
        ).write_parquet(path)
    expected = work.run(rows, **DESIGN)
    for source in ("keys", "keys/**/*.parquet", "keys/stratum=*"):
        assert_same(work.run(str(work.folder / source), **DESIGN), expected)
    one = next((work.folder / "keys/stratum=3/g=c").iterdir())
    cells = work.run(str(one), cells=["stratum", "g"], where="stratum = 3").cells
    assert set(cells.select("stratum", "g").rows()) == {(3, "c")}


def test_markers_empty_parts_and_repeats_are_ignored(work):
    part = work.write("data/000000_0", synthetic())
    for name in ("_SUCCESS", "000001_0"):
        work.write(f"data/{name}", b"")
    for name in (".part.crc", "README.md", "wave2.xlsx"):
        work.write(f"data/{name}", "text")
    work.write("data/_temporary/0.parquet", synthetic())
    work.write("data/no_rows.parquet", pl.DataFrame(schema={"other": int}))
    work.out = work.folder / "data/results"
    for source in ("data", "data", "data/*0*"):
        assert work.run([str(work.folder / source), part]).manifest["rows"]["read"] == 3000
    assert "wave2.xlsx" in work.run(str(work.folder / "data")).warnings


def test_a_broken_file_is_named(work):
    folder = two_files(work, [1, 2], ["1", "2"])
    assert f"numeric in {folder}/a.parquet, text in {folder}/b.parquet" in work.refusal(folder)
    path = Path(work.write("data/b.parquet", {"y": [1]}))
    assert f"{path} has no column 'x'" in work.refusal(folder)
    whole = Path(work.write("data/b.parquet", synthetic())).read_bytes()
    path.write_bytes(whole[:-100])
    assert f"{path} is not a whole Parquet file" in work.refusal(folder)
    path.write_bytes(whole[:4] + bytes(500) + whole[504:])
    assert f"Cannot process {path}" in work.refusal(folder)
    assert "does not exist" in work.refusal(folder + "x")
    assert "found no data" in work.refusal(folder + "/*.csv")
    assert "has no rows" in work.refusal(synthetic().clear())
    header = work.write("header.csv", "x,g,y\n")
    assert "data.source has no rows" in work.refusal(header, index="x + g", grid={"g": ["a"]})


@pytest.mark.parametrize("ending", ["parquet", "csv"])
@pytest.mark.parametrize(
    "name", ["weight", "score", "tau", "_PSU", "age group", "^a$", "*", "cell_0", "self"]
)
@pytest.mark.slow
def test_odd_names_are_ordinary_columns(name, ending, work):
    rows = synthetic(n=400)
    expected = work.run(rows, **DESIGN)
    path = work.write(f"odd.{ending}", rows.rename({"g": name}))
    keys = DESIGN | {"index": f"x + `{name}`", "cluster_scores": True}
    output = f"input_{name}" if name in ("score", "tau") else name
    for targets in ({}, {"grid": {"x": list(range(6))}}):
        found = work.run(path, **keys, **targets)
        assert found.targets.rename({output: "g"}).equals(expected.targets)
    assert found.manifest["renamed_columns"] == ({name: output} if name != output else {})
    assert work.run(path, **keys, targets=path).targets.get_column(output).equals(rows["g"])
    for column, role in (("w", "weight"), ("psu", "cluster"), ("y", "outcome")):
        path = work.write(f"odd.{ending}", rows.rename({column: name}))
        assert_same(work.run(path, **DESIGN | {role: name}), expected, ["cells"])


def test_a_csv_column_is_typed_by_all_its_values(work, monkeypatch):
    monkeypatch.setattr("bigms.sources.csv._BLOCK_BYTES", 4096)
    lines = ["x,late,y", *["1,,0", "2,,1"] * 6000, "2.5,b,1"]
    result = work.run(work.write("s.csv", "\n".join(lines)), where="late IS NULL OR late = 'b'")
    assert result.cells.select("x", "n_rows").rows() == [(1, 6000), (2, 6000), (2.5, 1)]


def test_missing_codes_settle_what_text_means(work):
    path = work.write("s.csv", "x,g,y\n1,NA,0\n2,ZA,1\n3,ZA,1\nrefused,ZA,0\n")
    for codes, used in (([], 3), (["NA"], 2)):
        result = work.run(path, index="x + g", missing={"g": codes, "x": "refused"})
        assert result.manifest["rows"]["used"] == used


def test_numbers_with_stray_text_are_not_categories_in_silence(work):
    path = work.write("s.csv", "x,v,y\n1,10,0\n2,20,1\n3,?,1\n")
    assert "'v' looks numeric but is text (it holds '?')" in work.run(path, index="x + v").warnings


@pytest.mark.parametrize("other", ["la\xa0fé", "La fé", "la fe\u0301"])
def test_levels_that_look_alike_are_refused(other, work):
    rows = {"x": [1, 2, 3], "g": ["la fé", other, "b"], "y": [0, 1, 1]}
    assert ascii(other) in work.refusal(rows, index="x + g")


@pytest.mark.parametrize("ids", [[10**20 + i for i in range(4)], ["1.1", "1.10", "2.1", "2.10"]])
def test_ids_that_floats_would_merge_stay_distinct(ids, work):
    path = work.write("s.csv", "x,c,y\n" + "".join(f"{i},{c},1\n" for i, c in enumerate(ids)))
    assert work.run(path, cluster="c").manifest["design"]["clusters"] == 4


def test_long_ids_are_not_merged_to_suit_a_file_that_has_floats(work):
    work.write("waves/a.parquet", synthetic().with_columns(psu=pl.col("psu") + 2**60))
    work.write("waves/b.parquet", synthetic(1).with_columns(psu=1.0))
    message = work.refusal(str(work.folder / "waves"), cluster="psu")
    assert "'psu' has whole numbers in" in message
    assert "a.parquet that are too long for a float" in message
