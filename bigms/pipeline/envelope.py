"""Wraps tasks for a cluster, so that a worker checks its own code before it opens them.

The scheduler sees only bytes, and so needs nothing but Dask.
"""

import pickle
from collections.abc import Callable
from typing import Any

from dask.task_spec import Task, TaskRef

from bigms.build import describe_build
from bigms.pipeline.graph import Graph, Key

MISMATCH = "Install the same bigms, Polars and formulaic on every worker, and restart them."


def seal(graph: Graph) -> dict[Key, Task]:
    opener, build, tasks = _opener(), describe_build(), {}
    for key, (function, args) in graph.calls.items():
        places = [i for i, arg in enumerate(args) if isinstance(arg, TaskRef)]
        constants = [None if i in places else arg for i, arg in enumerate(args)]
        payload = pickle.dumps((function, constants, places))
        tasks[key] = Task(key, opener, build, payload, *(args[i] for i in places))
    return tasks


def _opener() -> Callable[..., Any]:
    """A nested function travels by value, so it runs even where bigms is absent."""

    def open_task(build: str, payload: bytes, *inputs: Any) -> Any:
        import os
        import pickle

        from distributed import get_worker

        worker = get_worker()
        # Polars would otherwise start a thread for every core in every worker.
        os.environ.setdefault("POLARS_MAX_THREADS", str(worker.state.nthreads))
        try:
            from bigms.build import describe_build

            own = describe_build()
        except ImportError:
            own = "no bigms, or one that cannot serve as a worker"
        if own != build:
            raise RuntimeError(
                f"The worker {worker.address} has {own}, but this run has {build}. {MISMATCH}"
            )
        from bigms.allocator import reuse_freed_memory
        from bigms.errors import BigmsError

        reuse_freed_memory()
        function, args, places = pickle.loads(payload)
        for place, value in zip(places, inputs, strict=True):
            args[place] = value
        try:
            return function(*args)
        except FileNotFoundError as error:
            raise BigmsError(
                f"The worker {worker.address} cannot see {error.filename or error}. The source, "
                "the output folder and the checkpoint must have the same paths on every machine."
            ) from None

    return open_task
