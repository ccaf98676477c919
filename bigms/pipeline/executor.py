"""Runs task graphs in this process, and reports how far they are."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import dask.system
import dask.threaded
from dask.task_spec import Task, TaskRef

from bigms.pipeline.graph import Graph

OnProgress = Callable[[int, int], None]


class Executor(Protocol):
    @property
    def n_threads(self) -> int: ...

    def compute(
        self, graph: Graph, wanted: Sequence[TaskRef], on_progress: OnProgress
    ) -> list[Any]:
        """The values of the wanted tasks."""


class Threads:
    """Polars, NumPy and HiGHS release the interpreter lock, so threads fill the cores."""

    def __init__(self, n_threads: int | None = None) -> None:
        self.n_threads: int = n_threads or dask.system.CPU_COUNT

    def compute(
        self, graph: Graph, wanted: Sequence[TaskRef], on_progress: OnProgress
    ) -> list[Any]:
        def after_task(key: Any, result: Any, tasks: Any, state: Any, worker: Any) -> None:
            on_progress(len(state["finished"]), len(graph.calls))

        tasks = {key: Task(key, function, *args) for key, (function, args) in graph.calls.items()}
        keys = [reference.key for reference in wanted]
        callbacks = [(None, None, None, after_task, None)]
        pool = dask.threaded.ContextAwareThreadPoolExecutor(self.n_threads)
        try:
            values = dask.threaded.get(tasks, keys, pool=pool, callbacks=callbacks)
        except Exception:
            # Running tasks finish before their folder is removed. A signal does not wait for them.
            pool.shutdown(cancel_futures=True)
            raise
        pool.shutdown()
        return list(values)
