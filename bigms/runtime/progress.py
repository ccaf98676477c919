"""Ways to tell the user, on standard error, how a command is going."""

import json
import logging
import sys
import time
import traceback
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

from bigms.runtime.text import printable

if TYPE_CHECKING:
    from rich.progress import Progress

_ACTIVITIES = {
    "plan": "Checking the job",
    "bins": "Finding quantiles",
    "points": "Sampling the covariates",
    "scan": "Reading rows",
    "boundary": "Fitting the boundary",
    "flexible": "Fitting the chance",
    "shuffle": "Adding up clusters",
    "fit": "Fitting the signs",
    "label": "Labelling targets",
    "write": "Writing tables",
    "report": "Drawing the report",
    "draw": "Drawing samples",
    "simulate": "Writing rows",
}
_PROGRESS_SECONDS = 5


class Observer:
    """Shows warnings and errors as plain text, and no progress."""

    def started(self, stage: str) -> None:
        """Note that a stage has begun."""

    def progressed(self, done: int, total: int) -> None:
        """Note how many of the stage's tasks are done."""

    def finished(self, stage: str, seconds: float) -> None:
        """Note that a stage has ended."""

    def end_progress(self) -> None:
        """Take any progress display off the screen."""

    def published(self, folder: str, exit_status: int) -> None:
        """Note that the output folder is in place."""

    def warn(self, message: str) -> None:
        """Show a warning."""
        print(printable(f"Warning: {message}"), file=sys.stderr)

    def fail(self, message: str, exit_status: int, is_bug: bool = False) -> None:
        """Show the error that ends the run, with a traceback if it is a bug."""
        self.end_progress()
        if is_bug:
            traceback.print_exc()
        print(printable(f"Error: {message}"), file=sys.stderr, flush=True)


class Bars(Observer):
    _bars: "Progress | None" = None

    def started(self, stage: str) -> None:
        if self._bars is None:
            from rich.console import Console
            from rich.progress import Progress

            self._bars = Progress(console=Console(stderr=True), transient=True)
            self._bars.start()
        self._bar = self._bars.add_task(_ACTIVITIES[stage], total=None)

    def progressed(self, done: int, total: int) -> None:
        if self._bars:
            self._bars.update(self._bar, completed=done, total=total)

    def finished(self, stage: str, seconds: float) -> None:
        self.progressed(1, 1)

    def end_progress(self) -> None:
        if self._bars:
            self._bars.stop()


class JsonLines(Observer, logging.Handler):
    """Writes one JSON object a line, for libraries' logs and warnings too."""

    def __init__(self) -> None:
        logging.Handler.__init__(self, logging.WARNING)
        logging.captureWarnings(True)
        # Dask adds a handler of its own only if the root logger has none.
        logging.getLogger().addHandler(self)
        self._stage, self._next_progress = "", 0.0

    def started(self, stage: str) -> None:
        self._stage, self._next_progress = stage, 0.0
        self._write("info", "stage_started", stage=stage)

    def progressed(self, done: int, total: int) -> None:
        if time.monotonic() >= self._next_progress:
            self._next_progress = time.monotonic() + _PROGRESS_SECONDS
            self._write("info", "progress", stage=self._stage, done=done, total=total)

    def finished(self, stage: str, seconds: float) -> None:
        self._write("info", "stage_finished", stage=stage, seconds=seconds)

    def published(self, folder: str, exit_status: int) -> None:
        self._write("info", "finished", output=folder, exit_status=exit_status)

    def warn(self, message: str) -> None:
        self._write("warning", "warning", message=message)

    def fail(self, message: str, exit_status: int, is_bug: bool = False) -> None:
        details = {"traceback": traceback.format_exc()} if is_bug else {}
        self._write("error", "failed", message=message, exit_status=exit_status, **details)

    def emit(self, record: logging.LogRecord) -> None:
        level = record.levelname.lower()
        self._write(level, "log", logger=record.name, message=record.getMessage())

    def _write(self, level: str, event: str, **fields: Any) -> None:
        now = datetime.now(UTC).isoformat(timespec="milliseconds")
        sys.stderr.write(json.dumps({"time": now, "level": level, "event": event, **fields}) + "\n")
        sys.stderr.flush()


def text_observer() -> Observer:
    """Choose progress bars on a terminal, and plain messages elsewhere."""
    return Bars() if sys.stderr.isatty() else Observer()
