"""Turns SIGTERM and Ctrl-C into an exception, so that a run cleans up on its way out."""

import signal
from types import FrameType

_is_finishing = False


class Stopped(BaseException):
    """Not an Exception, so that no library mistakes it for a failure of its own."""


def stop_on_signals() -> None:
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, _stop)


def finish_regardless() -> None:
    """Ignore those signals from here on: the run is past the point where it can be undone."""
    global _is_finishing
    _is_finishing = True


def _stop(number: int, frame: FrameType | None) -> None:
    if not _is_finishing:
        finish_regardless()
        raise Stopped(f"Stopped by {signal.Signals(number).name}. Earlier output is untouched.")
