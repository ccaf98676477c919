"""The same job gives the same result wherever it runs."""

import itertools
import os
import shutil
import subprocess
import sys
import uuid
from contextlib import ExitStack, suppress

import numpy as np
import psutil
import pytest

from bigms.pipeline.run import run_job
from bigms.sources import parts
from bigms.survey import driver, shuffle
from tests.helpers import BAND, BIGMS, DESIGN, ROOT, Result, assert_same, bigms, continuous
from tests.processes import DaskProcesses, running, wait_until
from tests.runtime.cluster.conftest import KEYS

pytestmark = pytest.mark.slow


def test_a_local_cluster_gives_the_same_result_and_listens_on_loopback_only(survey):
    hosts = set()
    with running([*BIGMS, *survey.arguments, "--workers", 2], stderr=subprocess.PIPE) as run:

        def has_ended():
            with suppress(psutil.Error):
                driver = psutil.Process(run.pid)
                for process in (driver, *driver.children(recursive=True)):
                    hosts.update(
                        c.laddr.ip for c in process.net_connections() if c.status == "LISTEN"
                    )
            return run.poll() is not None

        wait_until(has_ended)
        assert (run.returncode, {line[:8] for line in run.stderr}) == (0, {b"Warning:"})
    assert hosts == {"127.0.0.1"}
    survey.check()


def test_groups_bins_logits_and_relaxed_fits_run_on_workers(survey, cluster):
    common = DESIGN | {"by": "g", "index": "x", "region": "sample", "on_conflict": "max_score"}
    for keys in (
        {"outcome": "(y = 1) = (x <> 4)", "logit": True, "breakdown_epsilon": True},
        {"index": "x + w", "bins": {"w": {"quantiles": 3}}, "grid": {"w": [1]}},
        {"index": "x + w", "region": "flexible", "grid": {"w": [1]}},
    ):
        expected = survey.run(survey.rows, **common | keys, checkpoint=False)
        run_job(survey.job(survey.rows, **common | keys, checkpoint=False), cluster.executor)
        assert_same(Result(survey.out), expected, set(vars(expected)) - {"manifest", "warnings"})


def test_a_running_scheduler_gives_the_same_result(survey, cluster):
    done = bigms(*survey.arguments, "--scheduler", cluster.address)
    assert (done.returncode, done.stdout.count("30,000 used")) == (0, 1)
    survey.check()


@pytest.mark.parametrize("n_files", [1, 4, 23])
def test_any_split_into_files_and_no_row_on_the_driver(n_files, survey, cluster, monkeypatch):
    cuts = [0, *sorted(np.random.default_rng(n_files).integers(0, 30_000, n_files - 1)), 30_000]
    rows = survey.rows.sample(fraction=1, shuffle=True, seed=n_files)
    for number, (start, stop) in enumerate(itertools.pairwise(cuts)):
        survey.write(f"in{n_files}/{number}.parquet", rows[start:stop], row_group_size=1000)
    monkeypatch.setattr(driver, "PIECE_ROWS", 2000)
    monkeypatch.setattr(shuffle, "BUCKET_ENTRIES", 50)
    monkeypatch.setattr(parts.Piece, "read", None)
    run_job(survey.job(str(survey.folder / f"in{n_files}"), **KEYS), cluster.executor)
    survey.check()
    assert len(list((survey.out / "clusters.parquet").iterdir())) > 4


@pytest.mark.parametrize(
    ("task", "state"),
    [
        ("read_segment", "executing"),
        ("read_segment", "memory"),
        ("reduce_clusters", "executing"),
        ("reduce_strata", "memory"),
        ("label_block", "executing"),
        ("label_block", "memory"),
    ],
)
def test_a_killed_worker_changes_nothing(task, state, survey, cluster):
    before = cluster.executor._client.nthreads().keys()
    (cluster.folder / "fault").write_text(f"{task} {state} kill")
    run_job(survey.waves, cluster.executor)
    assert not (cluster.folder / "fault").exists()
    assert before - cluster.executor._client.nthreads().keys()
    survey.check()
    on_disk = {str(p.relative_to(survey.out)) for p in survey.out.rglob("*") if p.is_file()}
    assert on_disk == {"manifest.json", *Result(survey.out).manifest["files"]}


@pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl")
def test_a_scheduler_behind_tls(survey, tmp_path, monkeypatch):
    key, certificate = tmp_path / "key.pem", tmp_path / "certificate.pem"
    request = "openssl req -x509 -newkey rsa:2048 -nodes -days 1 -subj /CN=localhost".split()  # noqa: SIM905
    subprocess.run([*request, "-keyout", key, "-out", certificate], check=True, capture_output=True)
    options = ["--tls-ca-file", certificate, "--tls-cert", certificate, "--tls-key", key]
    with DaskProcesses(tmp_path, *options, protocol="tls") as processes:
        processes.add_worker(*options, "--no-nanny")
        refused = bigms(*survey.arguments, "--scheduler", processes.address, "--wait", 2)
        assert (refused.returncode, "TLS" in refused.stderr) == (1, True)
        for name, path in (
            ("CA_FILE", certificate),
            ("CLIENT__CERT", certificate),
            ("CLIENT__KEY", key),
        ):
            monkeypatch.setenv(f"DASK_DISTRIBUTED__COMM__TLS__{name}", str(path))
        assert bigms(*survey.arguments, "--scheduler", processes.address).returncode == 0
    survey.check()


def test_a_scheduler_and_two_workers_as_separate_hosts(survey, tmp_path):
    def ip(command):
        subprocess.run(["ip", *command.split()], check=True, capture_output=True)

    hub, *spokes = names = [f"bigms-{uuid.uuid4().hex[:8]}" for _ in range(3)]
    inside = {name: ["ip", "netns", "exec", name] for name in names}
    hosts = {name: f"10.213.0.{number}" for number, name in enumerate(names, 1)}
    with ExitStack() as stack:
        try:
            for name in names:
                ip(f"netns add {name}")
                stack.callback(ip, f"netns delete {name}")
            ip(f"-n {hub} link add net type bridge")
        except (OSError, subprocess.CalledProcessError):
            pytest.skip("needs the privilege to make network namespaces")
        for number, name in enumerate(spokes):
            ip(f"-n {hub} link add port{number} type veth peer name net netns {name}")
            ip(f"-n {hub} link set port{number} master net up")
        for name in names:
            ip(f"-n {name} address add {hosts[name]}/24 dev net")
            ip(f"-n {name} link set net up")
            ip(f"-n {name} link set lo up")
        processes = stack.enter_context(
            DaskProcesses(tmp_path, host=hosts[hub], prefix=inside[hub])
        )
        for name in spokes:
            processes.add_worker("--no-nanny", host=hosts[name], prefix=inside[name])

        def ask(code):
            script = f"import distributed; c = distributed.Client({processes.address!r}); {code}"
            return subprocess.check_output([*inside[hub], sys.executable, "-c", script], text=True)

        ask("c.wait_for_workers(2, timeout=60)")
        run = [*inside[hub], *BIGMS, *survey.arguments, "--scheduler", processes.address]
        subprocess.run(run, check=True, capture_output=True, timeout=120)
        busy = ask("print(c.run(lambda dask_worker: dask_worker.state.executed_count > 0))")
        assert busy.count("True") == 2
        assert all(hosts[name] in busy for name in spokes)
    survey.check()


def test_the_cron_recipe_logs_and_passes_on_the_status(tmp_path):
    environment = {
        "PATH": os.defpath,
        "BIGMS": os.path.join(os.path.dirname(sys.executable), "bigms"),
    }
    command = [ROOT / "jobs/cron/nightly.sh", ROOT / "jobs/cholesterol.toml", tmp_path / "out"]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
    assert Result(tmp_path / "out").targets.height == 8
    done = subprocess.run(
        [*command, "--set", "data.weight=z"], env=environment, capture_output=True
    )
    assert (done.returncode, b"no column 'z'" in done.stderr) == (2, True)


def test_bands_on_workers_equal_those_of_one_process(work, cluster):
    # More rows than the sample of points holds, so that the workers' hashes must agree.
    rows = continuous(n=300_000)
    files = [
        work.write(f"parts/{i}.parquet", part) for i, part in enumerate(rows.iter_slices(70_000))
    ]
    keys = BAND | {"region": ["smooth", "logit"], "checkpoint": False}
    alone = work.run(rows, **keys)
    run_job(work.job(files, **keys), cluster.executor)
    assert Result(work.out).targets["label"].equals(alone.targets["label"])
    assert alone.manifest["columns"]["points"] == "sample"
    assert alone.scenarios["share_abstain"].max() < 0.1
