"""bigms run"""

from enum import StrEnum
from typing import Annotated

import typer

from bigms.commands.executors import executor_for
from bigms.commands.options import (
    JobFile,
    Out,
    Overrides,
    Scheduler,
    Threads,
    Wait,
    Workers,
)
from bigms.commands.reporting import reporting, show
from bigms.errors import ALL_REJECTED, InputError
from bigms.output.observers import JsonLines, text_observer


class LogFormat(StrEnum):
    text = "text"
    json = "json"


def run(
    job: JobFile,
    out: Out = None,
    overrides: Overrides = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    threads: Threads = None,
    wait: Wait = 60,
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
    with reporting(JsonLines() if log_format == LogFormat.json else text_observer()) as observer:
        from bigms.job.load import load_job

        if checkpoint and no_checkpoint:
            raise InputError("Give --checkpoint or --no-checkpoint, not both.")
        loaded = load_job(job, overrides or [], out, False if no_checkpoint else checkpoint)
        with executor_for(workers, scheduler, threads, wait) as executor:
            from bigms.output.summary import summarize
            from bigms.pipeline.run import run_job

            done = run_job(loaded, executor, observer)
        observer.end_progress()
        show(summarize(done.manifest, done.scenarios, done.coefficients, done.folder))
        for warning in done.manifest.warnings:
            observer.warn(warning)
        status = ALL_REJECTED if done.all_rejected else 0
        observer.published(done.folder, status)
    raise typer.Exit(status)
