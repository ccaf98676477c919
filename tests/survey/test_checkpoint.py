import json
import os
import shutil
import time
from pathlib import Path

import polars as pl
import pyarrow.parquet
import pytest

from bigms.pipeline.run import run_job
from bigms.runtime.errors import BigmsError
from bigms.runtime.store import Disk
from bigms.runtime.tasks import Threads
from bigms.sources import csv
from bigms.survey import checkpoint, driver
from tests.helpers import DESIGN, ROOT, Result, assert_same, snapshot, synthetic
from tests.processes import wait_until


@pytest.fixture
def waves(work):
    for seed in range(2):
        work.write(f"waves/{seed}.parquet", synthetic(seed), compression="uncompressed")
    work.write("waves/2.csv", synthetic(2).with_columns(y=pl.when(pl.col("psu") > 0).then("y")))
    return str(work.folder / "waves")


def scanned(work, source, **keys):
    """The rows that a run scans. Its result must equal that of a run with no checkpoint."""
    result = work.run(source, **DESIGN | keys)
    fresh = work.run(source, **DESIGN | keys | {"checkpoint": False})
    assert_same(result, fresh)
    assert result.manifest["rows"] == fresh.manifest["rows"]
    return result.manifest["checkpoint"]["scanned_rows"]


@pytest.mark.parametrize(
    "change",
    [
        {"tau": 0.4, "alpha": 0.2, "epsilon": 0.1, "region": "finite", "design": "fixed"},
        {"grid": {"x": [1.5]}, "costs": {"abstain": 2}, "cluster_scores": True},
        {"index": "I(x * 2) + C(g)", "box": [-9, 9], "derive": {"unused": "x + 1"}},
    ],
)
def test_other_settings_read_no_row(change, work, waves, monkeypatch):
    assert scanned(work, waves) == 9000
    expected = work.run(waves, **DESIGN | change, checkpoint=False)
    monkeypatch.setattr(driver, "screened_batches", None)
    monkeypatch.setattr(csv, "read_text", None)
    work.out = work.folder / "sibling"
    result = work.run(waves, **DESIGN | change)
    assert_same(result, expected)
    assert [file["reused_rows"] for file in result.manifest["inputs"]] == [3000] * 3


@pytest.mark.parametrize(
    "change",
    [
        {"outcome": "1 - y"},
        {"weight": "w * w"},
        {"where": "psu > 2"},
        {"missing": {"x": 5}},
        {"cluster": "g"},
        {"strata": []},
        {"cells": "stratum"},
        {"derive": {"x": "x * 2"}},
    ],
)
@pytest.mark.slow
def test_settings_that_affect_the_sums_scan_again(change, work, waves):
    work.run(waves, **DESIGN)
    assert scanned(work, waves, **change) == 9000


def test_a_tau_at_the_mean_reads_clustered_rows_once_more_for_its_error(work, waves):
    work.run(waves, **DESIGN)
    assert [scanned(work, waves, tau="mean", alpha=alpha) for alpha in (0.1, 0.2)] == [9000, 0]


def test_a_column_named_like_the_clock_keeps_the_checkpoint(work, waves):
    keys = {"derive": {"current_time_use": "x"}, "where": "current_time_use >= 0"}
    assert [scanned(work, waves, **keys) for _ in range(2)] == [9000, 0]


def test_an_expression_that_reads_the_clock_is_never_reused(work, waves):
    for _ in range(2):
        assert scanned(work, waves, where="CURRENT_DATE > DATE '2000-01-01'") == 9000


def test_a_new_wave_is_all_that_gets_scanned(work, waves):
    work.run(waves, **DESIGN)
    work.write("waves/1b.parquet", synthetic(7, n=500).with_columns(g=pl.lit("new")))
    assert scanned(work, waves) == 500
    assert scanned(work, waves) == 0


def test_a_changed_or_removed_file_is_never_served_stale(work, waves, monkeypatch):
    monkeypatch.setattr(driver, "SEGMENT_ROWS", 1)
    work.run(waves, **DESIGN)
    n_files = len(snapshot(work.folder / ".bigms-checkpoints"))
    # The same size and the same date, but another outcome.
    path = Path(waves, "2.csv")
    before = path.stat()
    path.write_text(path.read_text().replace(",1\n", ",0\n"))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert scanned(work, waves) == 3000
    assert len(snapshot(work.folder / ".bigms-checkpoints")) == n_files
    Path(waves, "0.parquet").unlink()
    assert scanned(work, waves) == 0
    assert len(snapshot(work.folder / ".bigms-checkpoints")) < n_files


def test_jobs_on_overlapping_files_count_each_row_once(work, waves):
    first, second, third = sorted(map(str, Path(waves).iterdir()))
    for source in ([first, second], [second, third], [second]):
        run_job(work.job(source, **DESIGN), Threads(1))
    assert scanned(work, waves) == 3000


def test_an_interrupted_run_resumes_even_with_other_piece_sizes(work, monkeypatch):
    source = work.write("big.parquet", synthetic(), row_group_size=500)
    original, calls = driver.screened_batches, iter(range(100))

    def failing(*args):
        if next(calls) >= 2:
            raise MemoryError
        return original(*args)

    with monkeypatch.context() as patch:
        for name, value in (
            ("PIECE_ROWS", 500),
            ("SEGMENT_ROWS", 1),
            ("screened_batches", failing),
        ):
            patch.setattr(driver, name, value)
        with pytest.raises(MemoryError):
            work.run(source, **DESIGN)
    assert scanned(work, source) == 2000


def test_a_file_that_changes_during_the_scan_stops_the_run(work, monkeypatch):
    source, original = work.write("s.parquet", synthetic()), driver.screened_batches

    def overwritten(*args):
        yield from original(*args)
        work.write("s.parquet", synthetic(1))

    with monkeypatch.context() as patch, pytest.raises(BigmsError, match="changed during the run"):  # noqa: PT012
        patch.setattr(driver, "screened_batches", overwritten)
        work.run(source, **DESIGN)
    assert scanned(work, source) == 3000


@pytest.mark.parametrize("pattern", ["*.json", "*.entries.parquet", "*.groups.parquet"])
@pytest.mark.parametrize("damage", ["zeros", "cut", "gone"])
@pytest.mark.slow
def test_a_damaged_checkpoint_is_scanned_again(pattern, damage, work, waves):
    folder = Path(work.run(waves, **DESIGN).manifest["checkpoint"]["path"])
    path = next(folder.glob(pattern))
    content = path.read_bytes()
    path.write_bytes(
        content[:200] + bytes(64) + content[264:] if damage == "zeros" else content[:99]
    )
    if damage == "gone":
        path.unlink()
    assert scanned(work, waves) > 0
    assert scanned(work, waves) == 0


def test_switched_off_it_leaves_nothing_and_elsewhere_it_goes_there(work, waves):
    assert work.run(waves, checkpoint=False).manifest["checkpoint"]["path"] is None
    work.run(waves, checkpoint=str(work.folder / "sums"))
    assert not (work.folder / ".bigms-checkpoints").exists()
    assert scanned(work, waves, index="x", weight="1", checkpoint=str(work.folder / "sums")) == 9000
    assert "which the job needs" in work.refusal(waves, checkpoint=str(work.out / "sums"))


def test_a_stored_checkpoint_of_format_1_is_reused(work):
    """The stored sums are of synthetic(n=200). Only their file's identity is brought up to date."""
    source = work.write("survey.parquet", pl.read_parquet(ROOT / "tests/stored/survey.parquet"))
    root = shutil.copytree(ROOT / "tests/stored/checkpoint-v1", work.folder / ".bigms-checkpoints")
    (record,) = map(str, root.rglob("*.json"))
    identity = checkpoint.identity_of(checkpoint.store_of(source).stat(source))
    checkpoint.write_record(
        record, checkpoint.read_record(record) | {"spans": [[source, identity, 0, 200]]}
    )
    assert scanned(work, source) == 0
    assert Result(work.out).manifest["rows"]["used"] == 200


def as_released(root):
    """Rewrite the records as release 0.1.0 wrote them: no marks, names, inodes or real paths."""
    for path in root.glob("v1/sums-*/*.json"):
        content = checkpoint.read_record(str(path))
        for span in content["spans"]:
            span[1] = ":".join(span[1].split(":")[:3])
        for table in content["sums"]:
            del table["marks"]
        record = {"format_version": 1, "checksum": checkpoint.digest(content), "content": content}
        path.write_text(json.dumps(record))


PLAIN = {"compression": "none", "use_dictionary": False, "write_statistics": False}


class Twins:
    """Two surveys with the same size and times, of which `source` leads to one."""

    def __init__(self, work, name, is_linked):
        rows, self.folder, self.is_linked = synthetic(), work.folder, is_linked
        paths = [work.write(f"{folder}/{name}", rows) for folder in "ab"]
        for path, frame in zip(
            paths, (rows, rows.with_columns(pl.col("y").reverse())), strict=True
        ):
            if name.endswith(".csv"):
                frame.write_csv(path)
            else:
                pyarrow.parquet.write_table(frame.to_arrow(), path, **PLAIN)

        def touch_both():
            # Twice, since Linux may give a finer time to the first change after a stat.
            for path in paths * 2:
                os.utime(path, (1e9, 1e9))
            return len({(s.st_size, s.st_ctime_ns) for s in map(os.stat, paths)}) == 1

        wait_until(touch_both, 5)
        # The link that moves is neither in the job's path nor in the real one.
        (self.folder / "latest").symlink_to("a")
        (self.folder / "linked").symlink_to("latest")
        self.source = f"{self.folder}/{'linked' if is_linked else 'a'}/{name}"

    def swap(self):
        # Let the file system's coarse clock tick.
        time.sleep(0.02)
        if self.is_linked:
            other = "b" if os.readlink(self.folder / "latest") == "a" else "a"
            (self.folder / "latest").unlink()
            (self.folder / "latest").symlink_to(other)
        else:
            for old, new in ("ac", "ba", "cb"):
                (self.folder / old).rename(self.folder / new)


@pytest.mark.parametrize("name", ["s.parquet", "s.csv"])
@pytest.mark.parametrize("is_linked", [False, True])
@pytest.mark.parametrize("is_released", [False, True])
def test_a_twin_file_in_the_same_place_is_scanned(name, is_linked, is_released, work):
    twins = Twins(work, name, is_linked)
    work.run(twins.source, **DESIGN)
    if is_released:
        as_released(work.folder / ".bigms-checkpoints")
    assert work.run(twins.source, **DESIGN).manifest["checkpoint"]["scanned_rows"] == 0
    twins.swap()
    assert scanned(work, twins.source) == 3000


def test_a_twin_that_is_read_in_passing_leaves_no_sums(work, monkeypatch):
    twins, original = Twins(work, "s.parquet", is_linked=True), driver.screened_batches
    with monkeypatch.context() as patch:
        patch.setattr(driver, "screened_batches", lambda *args: twins.swap() or original(*args))
        with pytest.raises(BigmsError, match="changed during the run"):
            work.run(twins.source, **DESIGN)
    twins.swap()
    assert scanned(work, twins.source) == 3000


def test_a_link_to_another_disk_gives_another_identity(work, monkeypatch):
    """There, the twin may have the same inode number too."""
    twins, status = Twins(work, "s.csv", is_linked=True), os.stat(work.folder / "a/s.csv")
    monkeypatch.setattr(os, "stat", lambda *_, **__: status)
    before = Disk().stat(twins.source)
    twins.swap()
    assert Disk().stat(twins.source) != before


RESHAPES = {
    "foreign": lambda table: pyarrow.table({"a": [1]}),
    "short": lambda table: table[:-1],
    "no_first_column": lambda table: table.drop_columns(table.column_names[0]),
    "no_last_column": lambda table: table.drop_columns(table.column_names[-1]),
}


@pytest.mark.parametrize("table", ["cells", "groups", "entries"])
@pytest.mark.parametrize("is_released", [False, True])
@pytest.mark.slow
def test_a_table_of_the_wrong_shape_is_scanned_again(table, is_released, work):
    source, root = work.write("s.parquet", synthetic()), work.folder / ".bigms-checkpoints"
    expected = work.run(source, **DESIGN)
    for name, reshape in RESHAPES.items():
        if is_released:
            as_released(root)
        (path,) = root.rglob(f"*.{table}.parquet")
        # With no marks, only the way that it was written gives away a table that lacks a key.
        options = {} if is_released and name == "no_first_column" else PLAIN
        pyarrow.parquet.write_table(reshape(pyarrow.parquet.read_table(path)), path, **options)
        result = work.run(source, **DESIGN)
        assert result.manifest["checkpoint"]["scanned_rows"] == 3000
        assert_same(result, expected)


def test_a_table_of_the_right_shape_from_other_sums_is_scanned_again(work):
    source = work.write("s.parquet", synthetic())
    runs = (work.run(source, **DESIGN | {"outcome": outcome}) for outcome in ("y", "1 - y"))
    stored, other = (next(Path(r.manifest["checkpoint"]["path"]).glob("*entries*")) for r in runs)
    shutil.copy(other, stored)
    assert scanned(work, source) == 3000


@pytest.mark.parametrize("content", [[1], {"identity": 1}, {"spans": [[1]], "sums": [{}]}])
def test_a_record_of_the_wrong_shape_is_ignored(content, work, waves):
    work.run(waves, **DESIGN)
    for path in (work.folder / ".bigms-checkpoints").rglob("*.json"):
        checkpoint.write_record(str(path), content)
    assert scanned(work, waves) == 9000


def test_a_record_under_another_name_is_ignored(tmp_path):
    checkpoint.write_record(f"{tmp_path}/a.json", [1])
    shutil.copy(tmp_path / "a.json", tmp_path / "b.json")
    assert [checkpoint.read_record(f"{tmp_path}/{name}.json") for name in "ab"] == [[1], None]
