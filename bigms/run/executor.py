"""Runs task graphs, and reports how far they are."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import dask.system
import dask.threaded
from dask.task_spec import TaskRef

from bigms.run.graph import Graph

OnProgress = Callable[[int, int], None]


class Executor(Protocol):
    @property
    def n_threads(self) -> int: ...

    def compute(
        self, graph: Graph, wanted: Sequence[TaskRef], on_progress: OnProgress
    ) -> list[Any]:
        """The values of the wanted tasks. No task is still running when this returns or raises."""


class Threads:
    """One process on all cores. Polars, NumPy and HiGHS release the interpreter lock."""

    n_threads = dask.system.CPU_COUNT

    def compute(
        self, graph: Graph, wanted: Sequence[TaskRef], on_progress: OnProgress
    ) -> list[Any]:
        def after_task(key: Any, result: Any, tasks: Any, state: Any, worker: Any) -> None:
            done = len(state["finished"])
            on_progress(done, done + sum(len(state[k]) for k in ("ready", "waiting", "running")))

        keys = [reference.key for reference in wanted]
        callbacks = [(None, None, None, after_task, None)]
        with dask.threaded.ContextAwareThreadPoolExecutor(self.n_threads) as pool:
            return list(dask.threaded.get(graph.nodes, keys, pool=pool, callbacks=callbacks))
