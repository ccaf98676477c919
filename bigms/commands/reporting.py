"""How a command shows its results and its failures."""

import functools
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import typer

from bigms.errors import BigmsError
from bigms.output.observers import Observer
from bigms.stopping import Stopped, stop_on_signals
from bigms.text import printable


def show(text: str) -> None:
    print(printable(text), flush=True)


@contextmanager
def reporting(observer: Observer) -> Iterator[Observer]:
    """Ends the process with a message and the right status if the block fails."""
    try:
        stop_on_signals()
        yield observer
    except Stopped as stop:
        observer.fail(str(stop), 1)
        # An ordinary exit would wait for the tasks that are still running.
        os._exit(1)
    except (typer.Exit, BrokenPipeError):
        raise
    except Exception as error:
        is_bug = not isinstance(error, BigmsError | OSError)
        status = error.exit_status if isinstance(error, BigmsError) else 1
        observer.fail(repr(error) if is_bug else str(error), status, is_bug)
        raise typer.Exit(status) from None
    finally:
        observer.end_progress()


def reported(command: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(command)
    def wrapped(**arguments: Any) -> None:
        with reporting(Observer()):
            command(**arguments)

    return wrapped
