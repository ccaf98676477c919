"""Runs task graphs on dask.distributed.

Tasks travel as sealed bytes, which a worker opens only if its code matches the driver's. So the
scheduler needs nothing but Dask. The opener itself travels as bytecode, which crashes any other
minor version of Python, so versions are asked for first.
"""

import asyncio
import logging
import pickle
import platform
import queue
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from typing import Any

import dask.system
from dask import task_spec
from dask.utils import key_split
from distributed import Client, KilledWorker, LocalCluster
from distributed.versions import VersionMismatchWarning

from bigms.runtime.errors import BigmsError, InputError
from bigms.runtime.process import describe_build
from bigms.runtime.tasks import Graph, Key, OnProgress, TaskRef
from bigms.runtime.text import first_line

_LOOPBACK = "127.0.0.1"
_POLL_SECONDS = 0.5
_OTHER_BUILD = "the driver's bigms"


class Cluster:
    """Runs tasks on a Dask cluster. It waits `patience` seconds for the scheduler or a worker."""

    def __init__(self, client: Client, patience: float) -> None:
        self._client, self._patience = client, patience
        self._address = client.scheduler_info()["address"]
        self._checked: set[str] = set()
        _require_same_python(f"The scheduler {self._address}", self._ask_scheduler("versions"))

    @property
    def n_threads(self) -> int:
        """The threads of all workers. It waits for the first worker."""
        return sum(self._workers().values())

    def _workers(self) -> dict[str, int]:
        """Wait for a worker, check any new ones, and give the threads of each."""
        deadline = time.monotonic() + self._patience
        while not (threads := self._ask_scheduler("ncores_running")):
            if time.monotonic() > deadline:
                raise BigmsError(
                    f"The scheduler {self._address} has had no workers for {self._patience:g} s.",
                    "Start some with `dask worker`, or raise --wait. One that has paused for "
                    "lack of memory does not count: allow 1.5 GB for each thread.",
                )
            time.sleep(_POLL_SECONDS / 5)
        if new := sorted(threads.keys() - self._checked):
            question = {"msg": {"op": "versions"}, "workers": new, "on_error": "ignore"}
            for address, versions in self._ask_scheduler("broadcast", **question).items():
                _require_same_python(f"The worker {address}", versions)
                self._checked.add(address)
        return dict(threads)

    def compute(
        self, graph: Graph, wanted: Sequence[TaskRef], on_progress: OnProgress
    ) -> list[Any]:
        """Run the graph on the workers, and return the values of the wanted tasks."""
        self._workers()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            futures = self._client.get(seal(graph), [task.key for task in wanted], sync=False)
        finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        for future in futures:
            future.add_done_callback(finished.put)
        try:
            for done in range(len(futures)):
                future = self._next(finished)
                if future.status in ("error", "cancelled"):
                    future.result()
                on_progress(done + 1, len(futures))
            return self._gather(futures)
        except KilledWorker as error:
            # They may have joined with another Python since the last look.
            self._workers()
            raise BigmsError(
                f"Workers died again and again while running {key_split(error.task)}.",
                "They may be short of memory: allow 1.5 GB for each thread.",
            ) from None
        except CancelledError:
            raise self._lost() from None
        except ImportError as error:
            if error.name != _OTHER_BUILD:
                raise
            advice = (
                "Install the same bigms, Polars and formulaic on every worker, and restart them."
            )
            raise BigmsError(error.msg, advice) from None
        finally:
            for future in futures:
                future.release()

    def _gather(self, futures: list[Any]) -> list[Any]:
        # A worker may die after it has finished, and its results are then computed again.
        finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        loop: Any = self._client.loop
        gathering = asyncio.run_coroutine_threadsafe(
            self._client.gather(futures, asynchronous=True), loop.asyncio_loop
        )
        gathering.add_done_callback(finished.put)
        return [boxed.value for boxed in self._next(finished).result()]

    def _next(self, finished: "queue.SimpleQueue[Any]") -> Any:
        while True:
            with suppress(queue.Empty):
                return finished.get(timeout=_POLL_SECONDS)
            self._workers()

    def _ask_scheduler(self, question: str, **details: Any) -> Any:
        if self._client.scheduler is None:
            raise self._lost()
        try:
            ask = getattr(self._client.scheduler, question)
            return self._client.sync(ask, callback_timeout=self._patience, **details)
        except (OSError, CancelledError, RuntimeError):
            raise self._lost() from None

    def _lost(self) -> BigmsError:
        return BigmsError(f"Lost the scheduler {self._address}.", "Run again to resume.")


def _require_same_python(who: str, versions: dict[str, Any]) -> None:
    theirs, ours = versions["host"]["python"].split(".")[:2], platform.python_version_tuple()[:2]
    if tuple(theirs) != ours:
        raise BigmsError(
            f"{who} has Python {'.'.join(theirs)}, but this run has Python {'.'.join(ours)}.",
            "Start the scheduler, the workers and the run with the same minor version.",
        )


@contextmanager
def remote_cluster(address: str, patience: float) -> Iterator[Cluster]:
    """Connect to a running Dask scheduler for the length of a `with` block."""
    # Versions are checked on the workers, for the libraries that matter.
    warnings.simplefilter("ignore", VersionMismatchWarning)
    # What goes wrong is reported once, by the errors below, and not as Dask's tracebacks too.
    for name in ("distributed", "distributed.client"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    try:
        client = Client(address, timeout=patience, set_as_default=False)
    except ValueError as error:
        raise InputError(f"--scheduler: {first_line(error)}.", "Write tcp://HOST:PORT.") from None
    except (OSError, TypeError) as error:
        raise BigmsError(
            f"Cannot reach the scheduler {address}: {first_line(error)}.",
            "Check the address and any TLS settings, or raise --wait.",
        ) from None
    try:
        yield Cluster(client, patience)
    finally:
        with suppress(OSError):
            client.close(timeout=5)


@contextmanager
def local_cluster(n_workers: int, n_threads: int | None, patience: float) -> Iterator[Cluster]:
    """Start Dask workers on this machine for the length of a `with` block."""
    with (
        LocalCluster(
            n_workers=n_workers,
            threads_per_worker=n_threads or max(dask.system.CPU_COUNT // n_workers, 1),
            host=_LOOPBACK,
            scheduler_port=0,
            dashboard_address=f"{_LOOPBACK}:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
        ) as cluster,
        remote_cluster(cluster.scheduler_address, patience) as executor,
    ):
        yield executor


def seal(graph: Graph) -> dict[Key, task_spec.Task]:
    opener, build, tasks = _opener(), describe_build(), {}
    for key, (function, args) in graph.calls.items():
        places = [i for i, arg in enumerate(args) if isinstance(arg, TaskRef)]
        constants = [None if i in places else arg for i, arg in enumerate(args)]
        payload = pickle.dumps((function, constants, places))
        inputs = (task_spec.TaskRef(args[i].key) for i in places)
        tasks[key] = task_spec.Task(key, opener, build, payload, *inputs)
    return tasks


def _opener() -> Callable[..., Any]:
    """Make the function that opens a task. Being nested, it travels by value and needs no bigms."""

    def open_task(build: str, payload: bytes, *inputs: Any) -> Any:
        import os
        import pickle
        from types import SimpleNamespace

        from distributed import get_worker

        worker = get_worker()
        # Polars would otherwise start a thread for every core in every worker.
        os.environ.setdefault("POLARS_MAX_THREADS", str(worker.state.nthreads))
        try:
            from bigms.runtime.process import describe_build

            installed = describe_build()
        except ImportError:
            installed = "no bigms, or one that cannot serve as a worker"
        if installed != build:
            # bigms's own errors may not exist here.
            cause = f"The worker {worker.address} has {installed}, but this run has {build}."
            raise ImportError(cause, name=_OTHER_BUILD)
        from bigms.runtime.errors import BigmsError
        from bigms.runtime.process import reuse_freed_memory

        reuse_freed_memory()
        function, args, places = pickle.loads(payload)
        for place, boxed in zip(places, inputs, strict=True):
            args[place] = boxed.value
        try:
            # Dask would take a bare list or dict apart, and its named tuples would arrive plain.
            return SimpleNamespace(value=function(*args))
        except FileNotFoundError as error:
            raise BigmsError(
                f"The worker {worker.address} cannot see {error.filename or error}. The source, "
                "the output folder and the checkpoint must have the same paths on every machine."
            ) from None

    return open_task
