"""Bundles of small files and whole clusters, against the same rows on the plain path."""

import itertools
import shutil

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bigms.sources.parts import Bundle
from bigms.survey import driver, scan, whole_clusters
from tests.helpers import DESIGN, assert_same, synthetic

TABLES = ("cells", "moments", "scenarios")


def households(n=1200):
    random = np.random.default_rng(0)
    home = (random.random(n) < 0.4).cumsum()
    # The ids are in no order, and start again in each stratum.
    psu = random.permutation(home.max() + 1)[home]
    rows = synthetic(n=n).with_columns(stratum=psu % 3, psu=psu // 3, home=home)
    return rows.with_columns(y=pl.when(pl.int_range(n) % 11 > 0).then("y"))


def write_split(work, rows, cuts, ending="parquet"):
    shutil.rmtree(work.folder / "parts", ignore_errors=True)
    for number, (a, b) in enumerate(itertools.pairwise([0, *sorted(cuts), len(rows)])):
        work.write(f"parts/{number}.{ending}", rows[a:b])
    return str(work.folder / "parts")


@pytest.fixture
def spared(monkeypatch):
    """Lets small batches take the shortcut, and lists the clusters that each proof covers."""
    counts, unproven = [], scan.unproven

    def counting(whole, *rest):
        counts.append(sum(stored.edges[-1] for stored in whole))
        return unproven(whole, *rest)

    monkeypatch.setattr(scan, "unproven", counting)
    monkeypatch.setattr(driver, "PIECE_ROWS", 200)
    monkeypatch.setattr("bigms.survey.rows.BATCH_ROWS", 200)
    for name, size in {
        "FEWEST_CLUSTERS": 5,
        "_BUCKET_FINGERPRINTS": 99,
    }.items():
        monkeypatch.setattr(whole_clusters, name, size)
    return counts


@pytest.mark.slow
@settings(max_examples=12)
@given(
    st.lists(st.integers(1, 1199), max_size=4, unique=True),
    st.lists(st.tuples(st.integers(0, 1199), st.integers(0, 1199)), max_size=2),
    st.sampled_from([{}, {"by": "g", "index": "x"}, {"where": "x <> 2"}]),
    st.sampled_from([pl.Int64, pl.String]),
    st.sampled_from([300, 1 << 24]),
)
def test_whole_clusters_equal_the_shuffle_wherever_rows_stray(
    work, spared, monkeypatch, cuts, moves, keys, kind, segment_rows
):
    monkeypatch.setattr(driver, "SEGMENT_ROWS", segment_rows)
    rows, order = households().cast({"psu": kind}), list(range(1200))
    for source, place in moves:
        order.insert(place, order.pop(source))
    keys = DESIGN | keys
    expected = work.run(rows.sample(fraction=1, shuffle=True, seed=0), **keys, logit=True)
    found = work.run(write_split(work, rows[order], cuts), **keys)
    assert_same(found, expected, TABLES)
    assert found.manifest["design"]["clusters"] == rows["home"].n_unique()
    assert moves or spared[-1] > 0.8 * rows["home"].n_unique()


@pytest.mark.parametrize("stray", [0, 100, 199])
def test_a_cluster_that_reappears_in_a_file_added_later(stray, work, spared):
    rows = households()
    source = write_split(work, rows, [400, 800])
    work.run(source, **DESIGN)
    assert work.run(source, **DESIGN).manifest["checkpoint"]["scanned_rows"] == 0
    work.write("parts/9.parquet", rows[stray])
    del spared[:]
    found = work.run(source, **DESIGN)
    # The clusters at the ends of a batch were never taken to be whole.
    assert len(spared) == (2 if stray == 100 else 1)
    assert_same(found, work.run(pl.concat([rows, rows[stray]]), **DESIGN, logit=True), TABLES)


def test_a_logit_and_damaged_fingerprints_lead_to_a_new_scan(work, spared):
    source = write_split(work, households(), [600])
    first = work.run(source, **DESIGN)
    for path in work.folder.rglob("*.fingerprints.parquet"):
        content = bytearray(path.read_bytes())
        content[100] ^= 1
        path.write_bytes(content)
    for keys in ({}, {"logit": True}):
        again = work.run(source, **DESIGN, **keys)
        assert again.manifest["checkpoint"]["reused_rows"] == 0
        assert_same(again, first, TABLES)


@pytest.mark.parametrize("ending", ["parquet", "csv"])
def test_small_files_of_several_types_in_hive_folders_are_read_together(ending, work, monkeypatch):
    rows, sizes, read = synthetic(), [], Bundle.read
    monkeypatch.setattr(
        Bundle, "read", lambda bundle, *a: sizes.append(bundle.n_rows) or read(bundle, *a)
    )
    for (g, stratum), part in rows.group_by("g", "stratum"):
        part = part.drop("g").cast({"x": pl.Float32 if stratum == 4 else pl.Int8})
        work.write(f"parts/g={g}/{stratum}.{ending}", part)
    found = work.run(str(work.folder / "parts"), **DESIGN)
    assert sum(sizes) > len(rows) / 2
    assert_same(found, work.run(rows.cast({"x": pl.Float64}), **DESIGN), TABLES)


def test_a_fault_among_small_files_names_its_own_file(work):
    rows = synthetic().with_columns(w=pl.when(pl.int_range(3000) == 450).then(-1).otherwise("w"))
    source = write_split(work, rows, range(200, 3000, 200))
    assert f"in 1 row of {source}/2.parquet" in work.refusal(source, **DESIGN)


def test_whole_clusters_are_scanned_again_for_other_groups(work, spared):
    source = write_split(work, households(), [600])
    keys = DESIGN | {"derive": {"k": "CASE WHEN g = 'a' THEN 1 ELSE 0 END"}, "region": "finite"}
    work.run(source, **keys | {"index": "k + x"})
    found = work.run(source, **keys | {"index": "x", "by": "k"})
    assert min(spared) > 0
    assert_same(found, work.run(source, **keys | {"index": "x", "by": "k"}, logit=True), TABLES)
