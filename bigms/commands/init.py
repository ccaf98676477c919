"""bigms init"""

from pathlib import Path
from shlex import quote
from typing import Annotated

import typer

from bigms.commands.options import (
    CsvOptions,
    DataFile,
)
from bigms.commands.reporting import show
from bigms.output.observers import Observer


def init(
    file: DataFile,
    out: Annotated[
        Path | None, typer.Option(metavar="JOB", help="The new job file; by default NAME.toml.")
    ] = None,
    overrides: CsvOptions = None,
) -> None:
    """Write a commented starter job for a survey. You choose its outcome, design and index."""
    from bigms.explore.starter import default_job_path, write_starter
    from bigms.job.load import UNFILLED, load_source

    data = load_source(file, overrides or [])
    job = out or default_job_path(data.source[0])
    for warning in write_starter(data, job):
        Observer().warn(warning)
    show(f'Wrote {job}. Replace each "{UNFILLED}" in it, then: bigms run {quote(str(job))}')
