"""Times the stages of a run, and tells an observer about them."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from dask.task_spec import TaskRef

from bigms.output.observers import Observer
from bigms.pipeline.executor import Executor
from bigms.pipeline.graph import Graph


class Stages:
    def __init__(self, executor: Executor, observer: Observer) -> None:
        self.executor, self.observer = executor, observer
        self.seconds: dict[str, float] = {}

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        started = time.perf_counter()
        self.observer.started(name)
        yield
        self.seconds[name] = round(time.perf_counter() - started, 4)
        self.observer.finished(name, self.seconds[name])

    def compute(self, graph: Graph, wanted: Sequence[TaskRef]) -> list[Any]:
        return self.executor.compute(graph, wanted, self.observer.progressed) if wanted else []
