"""The bigms command. Heavy modules are imported only by the commands that use them."""

import gc
import os
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from decimal import Decimal, InvalidOperation
from enum import StrEnum
from pathlib import Path
from shlex import quote
from typing import TYPE_CHECKING, Annotated

import typer

from bigms import __version__
from bigms.errors import BigmsError, InputError
from bigms.output.observers import JsonLines, Observer, text_observer
from bigms.stopping import Stopped, stop_on_signals
from bigms.text import count, printable

if TYPE_CHECKING:
    from bigms.run.executor import Executor

ALL_REJECTED = 3

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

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


class LogFormat(StrEnum):
    text = "text"
    json = "json"


class Shape(StrEnum):
    narrow = "narrow"
    wide = "wide"


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"bigms {__version__}")
        raise typer.Exit


def _size(text: str) -> int:
    try:
        number = Decimal(text)
        if number >= 1 and number == int(number):
            return int(number)
    except (InvalidOperation, OverflowError):
        pass
    raise typer.BadParameter(f"{text!r} is not a positive whole number, like 50000 or 1e8")


@app.callback()
def bigms(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Maximum score classification on large, weighted, clustered surveys."""


@app.command()
def run(
    job: JobFile,
    out: Out = None,
    overrides: Overrides = None,
    workers: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Start a local cluster of N processes.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Use a running Dask cluster.")
    ] = None,
    threads: Annotated[
        int | None,
        typer.Option(min=1, metavar="N", help="Threads in this process, or in each of --workers."),
    ] = None,
    wait: Annotated[
        float, typer.Option(min=1, metavar="SECONDS", help="Longest wait for the cluster.")
    ] = 60,
    checkpoint: Annotated[
        str | None, typer.Option(metavar="DIR", help="Keep sums here, not beside the output.")
    ] = None,
    no_checkpoint: Annotated[
        bool, typer.Option("--no-checkpoint", help="Neither reuse sums nor keep them.")
    ] = False,
    log_format: Annotated[
        LogFormat, typer.Option(help="How standard error is written.")
    ] = LogFormat.text,
) -> None:
    """Label a job's targets, and write the results to a folder.

    Exit status: 0 finished; 2 the job or its data is wrong; 3 the data rejected the model in
    every scenario; 1 anything else.
    """
    with _reporting(JsonLines() if log_format == LogFormat.json else text_observer()) as observer:
        from bigms.job.load import load_job

        if scheduler and (workers or threads):
            raise InputError("--scheduler cannot be combined with --workers or --threads.")
        if checkpoint and no_checkpoint:
            raise InputError("Give --checkpoint or --no-checkpoint, not both.")
        loaded = load_job(job, overrides or [], out, False if no_checkpoint else checkpoint)
        with _executor(workers, scheduler, threads, wait) as executor:
            from bigms.output.summary import summarize
            from bigms.run.pipeline import run_job

            done = run_job(loaded, executor, observer)
        observer.end_progress()
        _show(summarize(done.manifest, done.scenarios, done.coefficients, done.folder))
        for warning in done.manifest.warnings:
            observer.warn(warning)
        status = ALL_REJECTED if done.all_rejected else 0
        observer.published(done.folder, status)
    raise typer.Exit(status)


@app.command()
def check(job: JobFile, out: Out = None, overrides: Overrides = None) -> None:
    """Check a job against its data's columns and print the plan, without a full scan."""
    with _reporting(Observer()) as observer:
        from bigms.data.profiles import profile_heads
        from bigms.job.load import load_job
        from bigms.run.advice import plan_warnings
        from bigms.run.describe import describe_plan, try_first_rows
        from bigms.run.plan import make_plan

        plan = make_plan(load_job(job, overrides or [], out), profile_heads)
        try_first_rows(plan)
        _show(describe_plan(plan))
        for warning in plan_warnings(plan):
            observer.warn(warning)


@app.command()
def inspect(
    file: DataFile,
    columns: Annotated[
        list[str] | None,
        typer.Option(metavar="TEXT", help="Only columns whose name or label matches; * works."),
    ] = None,
    levels: Annotated[
        bool, typer.Option("--levels", help="List levels however many columns are shown.")
    ] = False,
    overrides: CsvOptions = None,
) -> None:
    """Show a survey's columns, labels, levels, missing values and likely design columns."""
    with _reporting(Observer()) as observer:
        from bigms.data.source import Source
        from bigms.explore.report import inspect_source
        from bigms.job.load import load_source

        data = load_source(file, overrides or [])
        source = Source.open("data.source", data.source, data.csv)
        report, warnings = inspect_source(source, columns or [], levels)
        for warning in warnings:
            observer.warn(warning)
    # Outside the block, so that piping a long report into head is no failure.
    _show(report)


@app.command()
def init(
    file: DataFile,
    out: Annotated[
        Path | None, typer.Option(metavar="JOB", help="The new job file; by default NAME.toml.")
    ] = None,
    overrides: CsvOptions = None,
) -> None:
    """Write a commented starter job for a survey. You choose its outcome, design and index."""
    with _reporting(Observer()) as observer:
        from bigms.explore.starter import default_job_path, write_starter
        from bigms.job.load import UNFILLED, load_source

        data = load_source(file, overrides or [])
        job = out or default_job_path(data.source[0])
        for warning in write_starter(data, job):
            observer.warn(warning)
        _show(f'Wrote {job}. Replace each "{UNFILLED}" in it, then: bigms run {quote(str(job))}')


@app.command()
def simulate(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A new or empty folder.")],
    rows: Annotated[int, typer.Option(parser=_size, metavar="N", help="Rows in all.")] = 1_000_000,
    shape: Annotated[
        Shape, typer.Option(help="narrow has 104 cells, and wide 4,992.")
    ] = Shape.narrow,
    clusters: Annotated[
        int | None,
        typer.Option(parser=_size, metavar="N", help="Clusters: 3,000 if narrow, 20,000 if wide."),
    ] = None,
    strata: Annotated[int, typer.Option(parser=_size, metavar="N", help="Strata.")] = 1,
    rows_per_file: Annotated[
        int, typer.Option(parser=_size, metavar="N", help="Rows in each Parquet file.")
    ] = 2_000_000,
    seed: Annotated[int, typer.Option(min=0, help="The same seed gives the same rows.")] = 0,
) -> None:
    """Write a synthetic survey with known coefficients, and a job for it."""
    from bigms import simulate as synthetic

    clusters = clusters or synthetic.DEFAULT_CLUSTERS[shape]
    plan = synthetic.Simulation(rows, shape.value, clusters, strata, rows_per_file, seed)
    with _reporting(text_observer()) as observer:
        observer.started("simulate")
        synthetic.simulate(folder, plan, observer.progressed)
    print(f"Wrote {count(rows, 'synthetic row')} to {folder}, with the coefficients in truth.json.")
    print(f"Next: bigms run {folder / 'job.toml'}")


def _executor(
    workers: int | None, scheduler: str | None, threads: int | None, wait: float
) -> "AbstractContextManager[Executor]":
    if threads:
        os.environ.setdefault("POLARS_MAX_THREADS", str(threads))
    if workers is None and scheduler is None:
        from bigms.run.executor import Threads

        return nullcontext(Threads(threads))
    from bigms.run.cluster import local_cluster, remote_cluster

    return (
        local_cluster(workers, threads, wait) if workers else remote_cluster(str(scheduler), wait)
    )


def _show(text: str) -> None:
    print(printable(text), flush=True)


@contextmanager
def _reporting(observer: Observer) -> Iterator[Observer]:
    """Ends the process with a message and the right status if the block fails."""
    try:
        stop_on_signals()
        yield observer
    except Stopped as stop:
        observer.fail(str(stop), 1)
        # An ordinary exit would wait for the tasks that are still running.
        os._exit(1)
    except Exception as error:
        is_bug = not isinstance(error, BigmsError | OSError)
        status = error.exit_status if isinstance(error, BigmsError) else 1
        observer.fail(repr(error) if is_bug else str(error), status, is_bug)
        raise typer.Exit(status) from None
    finally:
        observer.end_progress()


def main() -> None:
    # Tasks already fill the cores; BLAS threads on top of them would only compete.
    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    # Imports make many objects and no garbage, and arrays are freed without the collector.
    gc.set_threshold(200_000)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="bigms")
    finally:
        # Spares the interpreter a last collection on its way out.
        gc.freeze()
