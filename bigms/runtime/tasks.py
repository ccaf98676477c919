"""Describes the stages of a run as task graphs, runs them on threads, and times them."""

import threading
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, as_completed
from contextlib import contextmanager
from contextvars import copy_context
from typing import Any, NamedTuple, Protocol

import numpy as np
import polars as pl

from bigms.runtime.process import Stopped
from bigms.runtime.progress import Observer

Key = tuple[str, int]
_FAN_IN, _TASKS_PER_THREAD = 8, 16
OnProgress = Callable[[int, int], None]


_TURN = threading.Lock()
# Polars binds NumPy at its first use, which fails if two threads are first together.
pl.Series(np.zeros(0))


class TaskRef(NamedTuple):
    """Stands for the result of a task in a graph."""

    key: Key


class Call(NamedTuple):
    """One task: a function and its arguments."""

    function: Callable[..., Any]
    args: tuple[Any, ...]
    """A TaskRef among these stands for that task's result."""


class Graph:
    """A stage's tasks, for any executor to run."""

    def __init__(self) -> None:
        self.calls: dict[Key, Call] = {}
        # A scheduler treats equal keys as one task, even from different runs.
        self._token = uuid.uuid4().hex

    def add(self, function: Callable[..., Any], *args: Any) -> TaskRef:
        """Add a task that calls the function, and return a reference to its result."""
        key = (f"{function.__name__.strip('_')}-{self._token}", len(self.calls))
        self.calls[key] = Call(function, args)
        return TaskRef(key)

    def share(self, value: Any) -> TaskRef:
        """Add a value that many tasks use, to be sent only once."""
        return self.add(_shared, value)

    def fold(self, combine: Callable[..., Any], items: Sequence[TaskRef], *first: Any) -> TaskRef:
        """Call `combine(*first, *some_items)` in a tree, so that few are held at a time."""
        while len(items) > 1:
            batches = (items[start : start + _FAN_IN] for start in range(0, len(items), _FAN_IN))
            items = [self.add(combine, *first, *batch) for batch in batches]
        return items[0]


def _shared(value: Any) -> Any:
    return value


def call_each(function: Callable[..., Any], calls: Sequence[tuple[Any, ...]]) -> list[Any]:
    """Call a function with each tuple of arguments, here and now."""
    return [function(*arguments) for arguments in calls]


def _each_in_turn(function: Callable[..., Any], calls: Sequence[tuple[Any, ...]]) -> list[Any]:
    with _TURN:
        return call_each(function, calls)


class Executor(Protocol):
    """Runs graphs, on threads or on a cluster."""

    @property
    def n_threads(self) -> int:
        """How many tasks can run at once."""

    def compute(
        self, graph: Graph, wanted: Sequence[TaskRef], on_progress: OnProgress
    ) -> list[Any]:
        """Run the graph, and return the values of the wanted tasks."""


class Threads:
    """Runs tasks in this process. Polars, the kernels and HiGHS release the interpreter lock."""

    def __init__(self, n_threads: int | None = None) -> None:
        self.n_threads = n_threads or pl.thread_pool_size()

    def compute(
        self, graph: Graph, wanted: Sequence[TaskRef], on_progress: OnProgress
    ) -> list[Any]:
        """Run the graph on a pool of threads, and return the values of the wanted tasks."""
        pool, submitted = ThreadPoolExecutor(self.n_threads), dict[Key, Future[Any]]()

        def submit(task: TaskRef) -> Future[Any]:
            # A task starts after those that it waits for, so the threads cannot all be waiting.
            if task.key not in submitted:
                function, args = graph.calls[task.key]
                given = [submit(arg) if isinstance(arg, TaskRef) else arg for arg in args]
                submitted[task.key] = pool.submit(copy_context().run, _call, function, given)
            return submitted[task.key]

        is_stopped = False
        try:
            futures = list(map(submit, wanted))
            # A result is then freed as soon as the last task that takes it has ended.
            submitted.clear()
            for done, future in enumerate(as_completed(futures), 1):
                future.result()
                on_progress(done, len(futures))
            return [future.result() for future in futures]
        except (KeyboardInterrupt, Stopped):
            is_stopped = True
            raise
        finally:
            # Running tasks finish before their folder is removed. A signal does not wait for them.
            pool.shutdown(wait=not is_stopped, cancel_futures=True)


def _call(function: Callable[..., Any], args: list[Any]) -> Any:
    return function(*(arg.result() if isinstance(arg, Future) else arg for arg in args))


class Stages:
    """Runs and times the stages of a run, and tells an observer about them."""

    def __init__(self, executor: Executor, observer: Observer) -> None:
        self.executor, self.observer = executor, observer
        self.seconds: dict[str, float] = {}

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Time a `with` block as the named stage, and announce its start and end."""
        started = time.perf_counter()
        self.observer.started(name)
        yield
        self.seconds[name] = round(self.seconds.get(name, 0) + time.perf_counter() - started, 4)
        self.observer.finished(name, self.seconds[name])

    def compute(self, graph: Graph, wanted: Sequence[TaskRef]) -> list[Any]:
        """Run a graph with progress shown, and return the values of the wanted tasks."""
        return self.executor.compute(graph, wanted, self.observer.progressed) if wanted else []

    def map(
        self,
        shared: Sequence[Any],
        function: Callable[..., Any],
        calls: Sequence[tuple[Any, ...]],
        are_brief: bool = False,
    ) -> list[Any]:
        """Call function(shared[number], *rest) for each (number, *rest), in tasks."""
        if len(calls) > _TASKS_PER_THREAD * self.executor.n_threads and len(shared) > 1:
            return self.each(
                function, [(shared[number], *rest) for number, *rest in calls], are_brief
            )
        graph = Graph()
        sent = {number: graph.share(shared[number]) for number in {call[0] for call in calls}}
        return self.compute(graph, [graph.add(function, sent[n], *rest) for n, *rest in calls])

    def each(
        self,
        function: Callable[..., Any],
        calls: Sequence[tuple[Any, ...]],
        are_brief: bool = False,
    ) -> list[Any]:
        """Call a function with each tuple of arguments. Many calls share a few tasks.

        Brief calls take turns within a process: its threads would only fight over the interpreter.
        """
        work = _each_in_turn if are_brief else call_each
        graph, size = Graph(), len(calls) // (_TASKS_PER_THREAD * self.executor.n_threads) + 1
        lots = (calls[start : start + size] for start in range(0, len(calls), size))
        found = self.compute(graph, [graph.add(work, function, lot) for lot in lots])
        return [value for values in found for value in values]
