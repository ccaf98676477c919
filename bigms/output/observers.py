"""Ways to show a run's progress."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.progress import Progress

_ACTIVITIES = {
    "plan": "Checking the job",
    "scan": "Reading rows",
    "fit": "Fitting the signs",
    "label": "Labelling targets",
    "write": "Writing tables",
    "simulate": "Writing rows",
}


class Observer:
    """Shows nothing."""

    def started(self, stage: str) -> None: ...
    def progressed(self, done: int, total: int) -> None: ...
    def finished(self, stage: str, seconds: float) -> None: ...


class _Bars(Observer):
    def __init__(self, bars: "Progress") -> None:
        self._bars = bars

    def started(self, stage: str) -> None:
        self._bar = self._bars.add_task(_ACTIVITIES[stage], total=None)

    def progressed(self, done: int, total: int) -> None:
        self._bars.update(self._bar, completed=done, total=total)

    def finished(self, stage: str, seconds: float) -> None:
        self.progressed(1, 1)


@contextmanager
def terminal_observer() -> Iterator[Observer]:
    """Progress bars if standard error is a terminal."""
    if not sys.stderr.isatty():
        yield Observer()
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True) as bars:
        yield _Bars(bars)
