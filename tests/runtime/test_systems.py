"""What differs on Windows and macOS, tried here with their path classes and rules."""

import errno
import ntpath
import os
import subprocess
from pathlib import Path, PureWindowsPath
from types import SimpleNamespace

import psutil
import pytest

import bigms
from bigms.job import load
from bigms.runtime import destination, publish, store
from bigms.runtime.errors import BigmsError
from tests.helpers import DESIGN, ROOT, snapshot, synthetic


def os_with(**changes):
    return SimpleNamespace(**vars(os) | changes)


@pytest.fixture
def windows_paths(monkeypatch):
    for module in (load, store):
        monkeypatch.setattr(module, "os", os_with(path=ntpath))


@pytest.mark.parametrize(
    ("written", "expected"),
    [
        (r"waves\2020.csv", "C:/jobs/waves/2020.csv"),
        (r"..\data\*.csv", "C:/data/*.csv"),
        (r"\\server\share\a.csv", "//server/share/a.csv"),
        ("file:///D:/my%20data/a.csv", "D:/my data/a.csv"),
        ("file://server/share/a.csv", "//server/share/a.csv"),
    ],
)
def test_a_windows_path_is_kept_with_slashes(written, expected, windows_paths):
    assert load._resolve("data.source", written, r"C:\jobs") == expected
    assert PureWindowsPath(expected).is_absolute()


def test_an_output_folder_that_holds_the_source_is_seen_on_windows(windows_paths, monkeypatch):
    monkeypatch.setattr(destination, "real_path", lambda path: PureWindowsPath(path).as_posix())
    with pytest.raises(BigmsError, match="which the job needs"):
        destination.check_destination(r"C:\out", [r"C:\out\survey.csv"])


def test_a_change_is_seen_where_ctime_is_the_time_of_creation(tmp_path, windows_paths):
    path = tmp_path / "a.csv"

    def version_of(content):
        path.write_text(content)
        os.utime(path, ns=(5, 5))
        return store.Disk().stat(str(path)).version

    assert version_of("y\n0") == version_of("y\n0") != version_of("y\n1")


@pytest.fixture
def windows_locks(monkeypatch):
    """Nothing that is open or mapped may be moved or removed, and folders cannot be swapped."""
    process, refused = psutil.Process(), []

    def guarded(function):
        def call(*paths, **options):
            if not options.get("dir_fd"):
                held = [found.path for found in process.open_files()]
                held += Path("/proc/self/maps").read_text().split()
                if any(f"{h}/".startswith(f"{path}/") for path in paths for h in held):
                    refused.append(paths)
                    raise PermissionError(errno.EACCES, "Access is denied")
            return function(*paths, **options)

        return call

    for name in ("rename", "replace", "remove"):
        monkeypatch.setattr(os, name, guarded(getattr(os, name)))
    monkeypatch.setattr(publish, "_exchange", lambda first, second: False)
    return refused


def test_bigms_never_replaces_a_file_that_it_has_open(work, windows_locks):
    work.run(synthetic(n=200), **DESIGN)
    loaded = bigms.load(work.out)
    assert loaded.cells.height
    work.run(synthetic(n=300), **DESIGN)
    assert not windows_locks
    before = snapshot(work.out)
    with open(work.out / "cells.parquet"), pytest.raises(BigmsError, match="Close any program"):
        work.run(synthetic(n=400), **DESIGN)
    assert snapshot(work.out) == before


def test_what_file_browsers_leave_does_not_stop_the_next_run(work):
    work.run(rows := synthetic(n=200))
    for name in ("desktop.ini", "._report.html", "targets.parquet/.DS_Store", "~$cells.xlsx"):
        work.write(f"out/{name}", "")
    assert work.run(rows).targets.height == 6
    work.write("out/notes.ini", "")
    assert "notes.ini" in work.refusal(rows)


def test_the_cron_recipe_has_bigms_s_status_at_its_limit_and_no_folder_named_s3(tmp_path):
    stand_in = tmp_path / "bigms"
    stand_in.write_text("#!/bin/sh\ntrap 'exit 1' TERM\nsleep 20 & wait\n")
    stand_in.chmod(0o755)
    variables = {"PATH": os.defpath, "HOME": tmp_path, "BIGMS": stand_in, "TIME_LIMIT": "1"}
    command = [ROOT / "jobs/cron/nightly.sh", "job.toml", "s3://bucket/out"]
    done = subprocess.run(command, env=variables, cwd=tmp_path, capture_output=True)
    assert done.returncode == 1
    assert sorted(os.listdir(tmp_path)) == ["bigms", "bigms-logs"]
