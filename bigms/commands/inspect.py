"""bigms inspect"""

from typing import Annotated

import typer

from bigms.commands.options import (
    CsvOptions,
    DataFile,
)
from bigms.commands.reporting import show
from bigms.output.observers import Observer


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
    from bigms.data.source import Source
    from bigms.explore.report import inspect_source
    from bigms.job.load import load_source

    data = load_source(file, overrides or [])
    source = Source.open("data.source", data.source, data.csv)
    report, warnings = inspect_source(source, columns or [], levels)
    for warning in warnings:
        Observer().warn(warning)
    show(report)
