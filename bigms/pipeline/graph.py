"""Describes a stage's tasks, for any executor to run on Dask."""

import uuid
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from dask.task_spec import TaskRef

Key = tuple[str, int]
_FAN_IN = 8


class Call(NamedTuple):
    function: Callable[..., Any]
    args: tuple[Any, ...]
    """A TaskRef among these stands for that task's result."""


class Graph:
    def __init__(self) -> None:
        self.calls: dict[Key, Call] = {}
        # A scheduler treats equal keys as one task, even from different runs.
        self._token = uuid.uuid4().hex

    def add(self, function: Callable[..., Any], *args: Any) -> TaskRef:
        key = (f"{function.__name__.strip('_')}-{self._token}", len(self.calls))
        self.calls[key] = Call(function, args)
        return TaskRef(key)

    def share(self, value: Any) -> TaskRef:
        """A value that many tasks use, to be sent only once."""
        return self.add(_shared, value)

    def fold(self, combine: Callable[..., Any], items: Sequence[TaskRef], *first: Any) -> TaskRef:
        """Call `combine(*first, *some_items)` in a tree, so that few are held at a time."""
        while len(items) > 1:
            batches = (items[start : start + _FAN_IN] for start in range(0, len(items), _FAN_IN))
            items = [self.add(combine, *first, *batch) for batch in batches]
        return items[0]


def _shared(value: Any) -> Any:
    return value
