"""Against moto's S3 server, with made-up keys."""

import itertools
import json
import os
import shutil
import signal
import sys
import uuid

import pytest
import s3fs

from bigms.job.load import load_job
from bigms.pipeline.run import run_job
from bigms.runtime import s3_lease
from bigms.runtime.errors import BigmsError, InputError
from bigms.runtime.publish import publishing
from bigms.runtime.s3 import S3
from bigms.survey import driver
from tests.helpers import DESIGN, ROOT, Result, Workspace, assert_same, bigms, snapshot, synthetic
from tests.processes import die_at, exit_code_of, free_port, is_listening, running, wait_until
from tests.runtime.s3_server import SECRETS, pointed_at

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def environment():
    port = free_port()
    server = [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", port]
    # A failing test then shows the server's log.
    with pointed_at(port) as variables, running(server, stderr=None):
        wait_until(lambda: is_listening(port))
        yield variables


class Bucket(Workspace):
    def __init__(self, folder):
        super().__init__(folder)
        self.s3 = s3fs.S3FileSystem(use_listings_cache=False)
        self.url = f"s3://{uuid.uuid4().hex}"
        self.s3.mkdir(self.url)

    def put(self, name, content, **options):
        self.s3.put_file(self.write(f"local/{name}", content, **options), f"{self.url}/{name}")
        return f"{self.url}/{name}"

    def run(self, source, **keys):
        run_job(self.job(source, **{"path": f"{self.url}/out"} | keys))
        return Result(self.download())

    def download(self):
        copy = self.folder / "copy"
        shutil.rmtree(copy, ignore_errors=True)
        if self.s3.exists(f"{self.url}/out"):
            self.s3.get(f"{self.url}/out", str(copy), recursive=True)
        return copy


@pytest.fixture
def bucket(environment, tmp_path):
    return Bucket(tmp_path)


def test_sources_targets_checkpoint_and_output(bucket, work, monkeypatch):
    monkeypatch.setattr(driver, "PIECE_ROWS", 700)
    bucket.put("in/wave=1/a.parquet", synthetic(0), row_group_size=1000)
    bucket.put("in/wave=2/b.csv", synthetic(1))
    bucket.put("in/_SUCCESS", b"")
    targets = bucket.put("targets.parquet", {"x": [0, 5], "g": ["a", "c"]})
    keys = DESIGN | {"cells": "wave", "tau": [0.4, 0.5]}
    local = bucket.folder / "local"
    expected = work.run(str(local / "in"), **keys, targets=str(local / "targets.parquet"))
    for source, scanned in (("in", 6000), ("in/*/*", 0)):
        result = bucket.run(f"{bucket.url}/{source}", **keys, targets=targets)
        assert_same(result, expected)
        assert result.manifest["checkpoint"]["scanned_rows"] == scanned

    bucket.put("in/wave=2/b.csv", synthetic(1).reverse())
    result = bucket.run(f"{bucket.url}/in", **keys | {"tau": 0.5})
    assert result.manifest["inputs"][1]["reused_rows"] == 0
    assert {str(p) for p in snapshot(bucket.download())} == {
        "manifest.json",
        *result.manifest["files"],
    }
    assert bucket.s3.find(f"{bucket.url}/.out.bigms") == []


def test_workers_use_s3_and_no_credential_is_written(bucket):
    source = f"{bucket.url}/nhanes.parquet"
    bucket.s3.put_file(ROOT / "jobs/data/nhanes_cholesterol.parquet", source)
    options = ["--set", f"data.source={source}", "--out", f"{bucket.url}/out/", "--workers", 2]
    done = bigms("run", ROOT / "jobs/cholesterol.toml", *options, "--log-format", "json")
    assert [json.loads(line) for line in done.stderr.splitlines()][-1]["event"] == "finished"
    assert Result(bucket.download()).coefficients["lower"].to_list() == [1, -50, -40]
    written = b"".join(bucket.s3.cat(bucket.s3.find(bucket.url)).values())
    for secret in SECRETS.values():
        assert secret not in done.stdout + done.stderr
        assert secret.encode() not in written


@pytest.mark.parametrize(
    "url",
    [
        "s3://id:hush@bucket/a",
        "s3://id:hush/more@bucket/a",
        "s3://bucket/a?Signature=hush",
        "ftp://hush/a",
    ],
)
def test_a_url_with_a_secret_is_refused_without_repeating_it(url):
    with pytest.raises(InputError, match=r"data\.source") as caught:
        load_job(ROOT / "jobs/cholesterol.toml", [f"data.source={url}"])
    assert "hush" not in str(caught.value)


def test_bad_places_are_named(bucket, monkeypatch):
    source = bucket.put("a.parquet", synthetic())
    assert "does not exist" in bucket.refusal(f"{bucket.url}/absent")
    assert "not a whole Parquet file" in bucket.refusal(bucket.put("b.parquet", b"PAR1"))
    assert "bucket absent does not exist" in bucket.refusal(source, path="s3://absent/out")
    bucket.put("out/mine.txt", "text")
    assert "did not write: mine.txt" in bucket.refusal(source)
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    done = bigms("check", ROOT / "jobs/cholesterol.toml", "--set", f"data.source={source}")
    assert (done.returncode, "Check the AWS credentials" in done.stderr) == (1, True)


def test_one_run_at_a_time(bucket, monkeypatch):
    monkeypatch.setattr(s3_lease, "LEASE_SECONDS", 5)
    with publishing(f"{bucket.url}/out") as staging:
        with pytest.raises(BigmsError, match="Another run"):
            bucket.run(synthetic())
        S3().write(f"{staging}/manifest.json", b"{}")
    with pytest.raises(BigmsError, match="Another run"), publishing(f"{bucket.url}/other"):
        bucket.s3.pipe_file(f"{bucket.url}/.other.bigms/lock", b"taken over")
    assert not bucket.s3.exists(f"{bucket.url}/other")


def run_until_request(job, step, environment):
    """Dies just before a request that changes the output folder or its journal."""
    os.environ.update(environment)
    tick, original = die_at(step), S3._call

    def call(self, method, *args, **options):
        paths = [arg for arg in args if isinstance(arg, str)]
        if method in ("pipe_file", "rm_file", "cp_file") and (
            "/out/" in paths[-1] or "commit" in paths[-1]
        ):
            tick()
        return original(self, method, *args, **options)

    S3._call = call
    run_job(job)


def test_killing_the_driver_while_it_publishes(bucket, environment, work, monkeypatch):
    monkeypatch.setattr(s3_lease, "LEASE_SECONDS", 0.5)
    source, keys = work.write("s.parquet", synthetic(n=300)), {"checkpoint": False, "tau": 0.3}
    expected, states = work.run(source, **keys), []
    # The journal is written and removed, and each file removed and copied. Skip some like steps.
    n_files = len(snapshot(work.out))
    last = 2 * n_files + 1
    for step in (0, 1, 2, n_files, n_files + 2, last - 1, last, last + 1):
        bucket.run(source, checkpoint=False, where="x > 0")
        old = snapshot(bucket.download())
        job = bucket.job(source, **keys, path=f"{bucket.url}/out")
        code = exit_code_of(run_until_request, job, step, environment)
        assert code == (0 if step > last else -signal.SIGKILL)
        now = snapshot(bucket.download())
        assert len({content == old[path] for path, content in now.items()}) <= 1, "a mix"
        if not (bucket.download() / "manifest.json").exists():
            states.append("unpublished")
            # Even a run that fails first completes what the killed one began.
            bucket.refusal(source, where="x > 99", checkpoint=False)
        else:
            states.append("old" if now == old else "new")
        if states[-1] != "old":
            assert_same(Result(bucket.download()), expected)
    assert [state for state, _ in itertools.groupby(states)] == ["old", "unpublished", "new"]


def test_a_flipped_bit_in_a_table_is_called_damage(bucket):
    out = f"{bucket.url}/out"
    run_job(bucket.job(synthetic(), **DESIGN, path=out))
    assert bigms("report", out).returncode == 0
    content = bytearray(bucket.s3.cat(f"{out}/cells.parquet"))
    content[300] ^= 1
    bucket.s3.pipe(f"{out}/cells.parquet", bytes(content))
    done = bigms("report", out)
    assert (done.returncode, "cells.parquet is damaged" in done.stderr) == (2, True)
