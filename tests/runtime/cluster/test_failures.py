"""What a scheduler of jobs sees when something goes wrong."""

import json
import os
import shutil
import signal
import subprocess
import sys

import psutil
import pytest
from distributed import LocalCluster

from bigms.pipeline.run import run_job
from bigms.runtime.cluster import remote_cluster
from bigms.runtime.errors import BigmsError, InputError
from tests.helpers import BIGMS, ROOT, bigms, snapshot, synthetic
from tests.processes import DaskProcesses, free_port, is_listening, running, wait_until

pytestmark = pytest.mark.slow

PIPES = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}


def events(stderr):
    return [json.loads(line) for line in stderr.splitlines()]


def test_json_logs_tell_the_whole_run(survey, cluster):
    done = bigms(*survey.arguments, "--scheduler", cluster.address, "--log-format", "json")
    log = events(done.stderr)
    stages = [event["stage"] for event in log if event["event"] == "stage_finished"]
    assert stages == ["plan", "scan", "shuffle", "fit", "label", "write", "report"]
    assert {"progress", "warning"} <= {event["event"] for event in log}
    assert (log[-1]["event"], log[-1]["output"]) == ("finished", str(survey.out))


def test_an_unreachable_scheduler(survey):
    options = ["--scheduler", f"127.0.0.1:{free_port()}", "--wait", 1, "--log-format", "json"]
    done = bigms(*survey.arguments, *options)
    last = events(done.stderr)[-1]
    assert (done.returncode, last["exit_status"]) == (1, 1)
    assert "Cannot reach the scheduler" in last["message"]


def test_a_scheduler_with_no_workers_and_then_none_at_all(survey, tmp_path):
    with DaskProcesses(tmp_path) as processes:
        wait_until(lambda: is_listening(processes.port))
        with remote_cluster(processes.address, 2) as executor:
            with pytest.raises(BigmsError, match="has had no workers for 2 s"):
                run_job(survey.waves, executor)
            processes.scheduler.kill()
            with pytest.raises(BigmsError, match="Lost the scheduler"):
                run_job(survey.waves, executor)


def test_a_worker_that_has_paused_for_memory_is_not_waited_for():
    options = {
        "n_workers": 1,
        "memory_limit": 1000,
        "processes": False,
        "host": "127.0.0.1",
        "protocol": "tcp://",
    }
    with (
        LocalCluster(dashboard_address="127.0.0.1:0", **options) as small,
        remote_cluster(small.scheduler_address, 1) as executor,
    ):
        wait_until(lambda: not small.scheduler.running)
        with pytest.raises(BigmsError, match="paused for lack of memory"):
            assert not executor.n_threads


@pytest.mark.parametrize("victim", ["worker", "scheduler"])
def test_losing_the_cluster_in_the_middle_ends_the_run(victim, survey, tmp_path):
    before = snapshot(survey.out)
    (tmp_path / "fault").write_text("label_block memory pause")
    with DaskProcesses(tmp_path) as processes:
        worker = processes.add_worker(
            "--no-nanny", "--preload", ROOT / "tests/runtime/cluster/fault.py"
        )
        with remote_cluster(processes.address, 60) as executor:
            assert executor.n_threads == 1
        command = [*BIGMS, *survey.arguments, "--scheduler", processes.address, "--wait", 3]
        with running(command, **PIPES) as run:
            wait_until((tmp_path / "victim").exists)
            (worker if victim == "worker" else processes.scheduler).kill()
            _, stderr = run.communicate(timeout=60)
    assert run.returncode == 1
    assert ("no workers" if victim == "worker" else "Lost the scheduler") in stderr
    assert "Traceback" not in stderr
    assert snapshot(survey.out) == before


@pytest.mark.parametrize(
    ("edit", "message"),
    [('__version__ = "0.0.1"', "has bigms 0.0.1"), ("raise ImportError", "has no bigms")],
)
def test_a_worker_with_another_version(edit, message, survey, tmp_path):
    shutil.copytree(ROOT / "bigms", tmp_path / "bigms")
    (tmp_path / "bigms/runtime/__init__.py").write_text(edit)
    # The scheduler starts in that folder too, and must not need bigms.
    with DaskProcesses(tmp_path) as processes:
        processes.add_worker("--no-nanny")
        with (
            remote_cluster(processes.address, 60) as executor,
            pytest.raises(BigmsError, match=message),
        ):
            run_job(survey.waves, executor)


@pytest.mark.parametrize("who", ["worker", "scheduler"])
def test_another_python_is_refused_before_any_code_is_sent(who, survey, tmp_path, monkeypatch):
    (tmp_path / "pretend.py").write_text(
        "from distributed import versions\n"
        "host = versions.get_system_info() | {'python': '3.99.1.final.0'}\n"
        "versions.get_system_info = lambda: host\n"
    )
    pretend = {who: ["--preload", tmp_path / "pretend.py"]}
    monkeypatch.setattr("bigms.runtime.cluster.seal", None)
    message = rf"{who} tcp:\S+ has Python 3\.99, but this run has Python 3\.{sys.version_info[1]}\."
    with DaskProcesses(tmp_path, *pretend.get("scheduler", [])) as processes:
        processes.add_worker("--no-nanny", *pretend.get("worker", []))
        with (
            pytest.raises(BigmsError, match=message),
            remote_cluster(processes.address, 60) as executor,
        ):
            run_job(survey.waves, executor)


@pytest.mark.skipif(
    not os.path.exists("/proc/self/cwd"), reason="needs a path that differs by process"
)
def test_workers_that_cannot_see_the_files(survey, cluster, monkeypatch):
    monkeypatch.chdir(survey.folder)
    for keys in ({"source": "/proc/self/cwd/waves"}, {"checkpoint": "/proc/self/cwd/sums"}):
        with pytest.raises(BigmsError, match=r"worker tcp:\S+ cannot see /proc/self/cwd/"):
            run_job(survey.job(**{"source": synthetic()} | keys), cluster.executor)


def test_bad_data_found_by_a_worker_is_still_bad_input(survey, cluster):
    with pytest.raises(InputError, match="negative or infinite in 3,000 rows"):
        run_job(survey.job(synthetic(), weight="-w"), cluster.executor)


def test_sigterm_and_a_rival_run_while_a_worker_is_busy(survey, cluster):
    before = snapshot(survey.out)
    (cluster.folder / "victim").unlink(missing_ok=True)
    (cluster.folder / "fault").write_text("label_block memory pause")
    with running([*BIGMS, *survey.arguments, "--scheduler", cluster.address], **PIPES) as run:
        victim = cluster.folder / "victim"
        wait_until(victim.exists)
        try:
            rival = bigms(*survey.arguments)
            run.terminate()
            _, stderr = run.communicate(timeout=30)
        finally:
            os.kill(int(victim.read_text()), signal.SIGCONT)
    assert (rival.returncode, "Another run is writing" in rival.stderr) == (1, True)
    assert (run.returncode, stderr) == (
        1,
        "Error: Stopped by SIGTERM. Earlier output is untouched.\n",
    )
    assert snapshot(survey.out) == before
    assert not list(survey.folder.rglob("staging-*"))


@pytest.mark.parametrize("options", [[], ["--workers", 1]])
def test_sigterm_leaves_no_process_behind(options, survey):
    before = snapshot(survey.out)
    slow = ["--set", "targets.grid.x.step=1e-6", "--log-format", "json"]
    with running([*BIGMS, *survey.arguments, *slow, *options], **PIPES) as run:
        next(line for line in run.stderr if '"progress", "stage": "label"' in line)
        children = psutil.Process(run.pid).children(recursive=True)
        run.terminate()
        assert events(run.stderr.read())[-1]["event"] == "failed"
        assert run.wait() == 1
        wait_until(lambda: not any(c.is_running() and c.status() != "zombie" for c in children), 20)
    assert snapshot(survey.out) == before


@pytest.mark.skipif(
    not os.path.exists("/proc/self/cwd"), reason="needs a path that differs by process"
)
def test_a_checkpoint_that_workers_cannot_see_is_kept(survey, cluster, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    job = survey.job(synthetic(), checkpoint="/proc/self/cwd/sums")
    run_job(job)
    before = snapshot(tmp_path)
    with pytest.raises(BigmsError, match="must share the checkpoint"):
        run_job(job, cluster.executor)
    assert snapshot(tmp_path) == before
