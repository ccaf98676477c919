"""bigms score"""

from typing import Annotated

import typer

from bigms.commands.options import CsvOptions, ModelFolder
from bigms.commands.reporting import show
from bigms.errors import ALL_REJECTED
from bigms.output.observers import Observer


def score(
    folder: ModelFolder,
    source: Annotated[str, typer.Argument(help="New rows: a file, a folder or a glob.")],
    out: Annotated[str, typer.Option(metavar="FILE", help="The Parquet file to write.")],
    scenario: Annotated[
        int | None, typer.Option(metavar="N", help="Only this scenario, not all of them.")
    ] = None,
    accuracy: Annotated[
        bool, typer.Option(help="Compare the labels with the outcome, if the rows have it.")
    ] = True,
    overrides: CsvOptions = None,
) -> None:
    """Label new rows with the model in an output folder. The survey is not needed.

    Exit status: as for run.
    """
    from bigms.job.load import load_source
    from bigms.model.saved import Saved
    from bigms.score.scoring import Scoring
    from bigms.score.summary import summarize_scoring
    from bigms.score.writing import check_file_destination, write_stream

    saved, data = Saved.open(folder), load_source(source, overrides or [])
    scoring = Scoring(saved, data.source, data.csv, scenario, accuracy)
    check_file_destination(out, saved.folder, (part.file.path for part in scoring.table.parts))
    write_stream(scoring.frames(), out)
    show(summarize_scoring(saved.fitted, scoring.accounts, out))
    for warning in scoring.table.warnings:
        Observer().warn(warning)
    if all(fit.status == "rejected" for fits in scoring.scenarios for fit in fits):
        raise typer.Exit(ALL_REJECTED)
