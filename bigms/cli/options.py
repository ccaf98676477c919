"""What the commands share: their options, their executor, and how they show results and errors."""

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from bigms.runtime.errors import BigmsError, InputError
from bigms.runtime.process import Stopped, stop_on_signals
from bigms.runtime.progress import Observer
from bigms.runtime.text import printable

if TYPE_CHECKING:
    from bigms.runtime.tasks import Executor

JobFile = Annotated[Path, typer.Argument(metavar="JOB", help="A TOML job file.")]
Out = Annotated[
    str | None, typer.Option(metavar="DIR", help="The output folder, in place of the job's.")
]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Override a key, as in inference.tau=0.2."),
]
DataFile = Annotated[
    str, typer.Argument(metavar="FILE", help="A data file, a folder, a glob or an s3:// URL.")
]
CsvOptions = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="A CSV option, as in data.csv.skip_lines=2."),
]
ModelFolder = Annotated[str, typer.Argument(metavar="DIR", help="The output folder of a run.")]
Trust = Annotated[
    bool, typer.Option("--trust", help="Let the folder's formula run Python beyond the safe set.")
]
Budget = Annotated[
    float | None,
    typer.Option(metavar="SHARE", help="Select this share, from the highest chance down."),
]
Workers = Annotated[
    int | None, typer.Option(min=1, metavar="N", help="Start a local cluster of N processes.")
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Use a running Dask cluster.")
]
ThreadCount = Annotated[
    int | None,
    typer.Option(min=1, metavar="N", help="Threads in this process, or in each of --workers."),
]
Wait = Annotated[
    float, typer.Option(min=1, metavar="SECONDS", help="Longest wait for the cluster.")
]
RunFolder = Annotated[
    str, typer.Argument(metavar="DIR", help="A run's output folder, or the job file that wrote it.")
]
TargetPairs = Annotated[
    list[str] | None,
    typer.Argument(metavar="NAME=VALUE...", help="One target, as in age=40 sex=female."),
]
ScenarioNumber = Annotated[
    int, typer.Option("--scenario", metavar="N", help="The scenario, by its number in the run.")
]
TruthFile = Annotated[
    str | None,
    typer.Option(
        "--truth",
        metavar="FILE",
        help="A table of true cell means, or logit or smooth for that fit. Default: the estimates.",
    ),
]


def executor_for(
    workers: int | None, scheduler: str | None, threads: int | None, wait: float
) -> "AbstractContextManager[Executor]":
    """Choose threads, local workers or a scheduler, from a command's options."""
    if scheduler and (workers or threads):
        raise InputError("--scheduler cannot be combined with --workers or --threads.")
    if threads:
        os.environ.setdefault("POLARS_MAX_THREADS", str(threads))
    if workers is None and scheduler is None:
        from bigms.runtime.tasks import Threads

        return nullcontext(Threads(threads))
    from bigms.runtime.cluster import local_cluster, remote_cluster

    return (
        local_cluster(workers, threads, wait) if workers else remote_cluster(str(scheduler), wait)
    )


def show(text: str) -> None:
    """Print text with its control characters spelled out."""
    print(printable(text), flush=True)


@contextmanager
def reporting(observer: Observer) -> Iterator[Observer]:
    """End the process with a message and the right status if the block or command fails."""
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
