"""Real schedulers, workers and servers for the tests, on loopback."""

import multiprocessing
import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from bigms.cli import main
from tests.reports import draw_reports

DASK = [sys.executable, "-m", "dask"]


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_until(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.02)
    return result


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def running(command, **options):
    """The process and its children are killed when the block ends."""
    options = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL} | options
    with subprocess.Popen(list(map(str, command)), start_new_session=True, **options) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


class DaskProcesses(ExitStack):
    def __init__(self, folder, *options, protocol="tcp", host="127.0.0.1", prefix=()):
        super().__init__()
        self.folder, self.port = folder, free_port()
        self.address = f"{protocol}://{host}:{self.port}"
        listen = ["--host", host, "--port", self.port, "--protocol", protocol]
        command = [*prefix, *DASK, "scheduler", *listen, *self._no_dashboard(host), *options]
        self.scheduler = self.enter_context(running(command, cwd=folder))

    def add_worker(self, *options, host="127.0.0.1", prefix=(), **environment):
        command = [*prefix, *DASK, "worker", self.address, "--host", host, "--nthreads", 1]
        command += [*self._no_dashboard(host), "--local-directory", self.folder, *options]
        return self.enter_context(running(command, cwd=self.folder, env=os.environ | environment))

    @staticmethod
    def _no_dashboard(host):
        return ["--no-dashboard", "--dashboard-address", f"{host}:0"]


def exit_code_of(function, *args):
    """Call it in a new process that has bigms imported already."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["tests.helpers", "formulaic", "s3fs"])
    process = context.Process(target=_call, args=(dict(os.environ), function, *args))
    process.start()
    try:
        process.join(120)
        assert process.exitcode is not None, "timed out"
        return process.exitcode
    finally:
        process.kill()


def _call(environment, function, *args):
    os.environ.clear()
    os.environ.update(environment)
    draw_reports(False)
    function(*args)


def run_command(arguments, cwd=None):
    """Run `bigms` in a process of its own, without the seconds that its imports take."""
    with tempfile.TemporaryDirectory() as folder:
        streams = [Path(folder, name) for name in ("stdout", "stderr")]
        code = exit_code_of(_command, arguments, cwd or os.getcwd(), streams)
        return subprocess.CompletedProcess(arguments, code, *(s.read_text() for s in streams))


def _command(arguments, cwd, streams):
    for descriptor, path in enumerate(streams, 1):
        os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT), descriptor)
    os.chdir(cwd)
    sys.argv = ["bigms", *arguments]
    draw_reports(True)
    main()


def die_at(step):
    """A function that kills this process on its call of that number."""
    calls = iter(range(10**9))
    return lambda: next(calls) == step and os.kill(os.getpid(), signal.SIGKILL)
