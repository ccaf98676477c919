"""Builds Dask task graphs."""

import operator
import uuid
from collections.abc import Callable, Sequence
from typing import Any

from dask.task_spec import DataNode, GraphNode, List, Task, TaskRef
from dask.utils import funcname

Key = tuple[str, int]


class Graph:
    def __init__(self) -> None:
        self.nodes: dict[Key, GraphNode] = {}
        # A scheduler treats equal keys as one task, even from different runs.
        self._token = uuid.uuid4().hex

    def add(self, function: Callable[..., Any], *args: Any) -> TaskRef:
        """A call whose arguments may be references to other tasks."""
        key = self._key(funcname(function))
        self.nodes[key] = Task(key, function, *args)
        return TaskRef(key)

    def share(self, value: Any) -> TaskRef:
        """A value that many tasks use, to be sent only once."""
        key = self._key("value")
        self.nodes[key] = DataNode(key, value)
        return TaskRef(key)

    def item(self, sequence: TaskRef, position: int) -> TaskRef:
        return self.add(operator.getitem, sequence, position)

    def fold(
        self, combine: Callable[[list[Any]], Any], items: Sequence[TaskRef], fan_in: int
    ) -> TaskRef:
        """Combine the items in a tree, so that few are held at a time."""
        while len(items) > 1:
            batches = (items[start : start + fan_in] for start in range(0, len(items), fan_in))
            items = [self.add(combine, List(*b)) if len(b) > 1 else b[0] for b in batches]
        return items[0]

    def _key(self, name: str) -> Key:
        return f"{name.strip('_')}-{self._token}", len(self.nodes)
