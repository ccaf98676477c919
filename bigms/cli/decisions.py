"""The commands that judge a rule, and take it away."""

from enum import StrEnum
from typing import Annotated

import typer

from bigms.cli.options import (
    Budget,
    ModelFolder,
    Scheduler,
    ThreadCount,
    Trust,
    Wait,
    Workers,
    executor_for,
    reporting,
    show,
)
from bigms.runtime.errors import InputError
from bigms.runtime.progress import text_observer


def evaluate(
    folder: ModelFolder,
    source: Annotated[str, typer.Argument(metavar="ROWS", help="Rows that have the outcome.")],
    out: Annotated[
        str, typer.Option(metavar="FILE", help="A Parquet or CSV file. Its page goes beside it.")
    ],
    folds: Annotated[
        int | None, typer.Option(metavar="K", help="Fit the job anew without each of K folds.")
    ] = None,
    by: Annotated[
        list[str] | None, typer.Option(metavar="COLUMN", help="Judge each group. Repeatable.")
    ] = None,
    budget: Budget = None,
    overrides: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="Change a key of data, such as where."),
    ] = None,
    trust: Trust = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    threads: ThreadCount = None,
    wait: Wait = 60,
) -> None:
    """Give the rule's error rates, on a hold-out or on folds of whole clusters."""
    with reporting(text_observer()) as observer:
        with executor_for(workers, scheduler, threads, wait) as executor:
            from bigms.job.load import data_of
            from bigms.pipeline import evaluate as pipeline
            from bigms.results.saved import Saved
            from bigms.results.scored_file import write_stream, write_text
            from bigms.runtime.tasks import Stages

            saved, stages = Saved.open(folder, trust), Stages(executor, observer)
            data = data_of(saved.manifest.job, source, overrides or [])
            request = pipeline.Request(data, folds, list(dict.fromkeys(by or [])), budget, out)
            found = pipeline.evaluate(saved, request, stages, out if scheduler else None)
        observer.end_progress()
        page, path = found.page(), f"{out.rpartition('.')[0]}.html"
        write_stream(iter([found.frame()]), out)
        write_text(page, path)
        show(f"{found.text()}\n\nOutput  {out}\nPage    {path}")
        for warning in found.warnings:
            observer.warn(warning)


class Export(StrEnum):
    sql = "sql"
    scorecard = "scorecard"


def export(
    folder: ModelFolder,
    to: Annotated[Export, typer.Option(help="What to make of the best guess.")],
    table: Annotated[
        str | None, typer.Option(metavar="NAME", help="The table that the query reads.")
    ] = None,
    schema: Annotated[str | None, typer.Option(metavar="NAME", help="That table's schema.")] = None,
    dialect: Annotated[str, typer.Option(help="duckdb, postgres or sqlite.")] = "duckdb",
    scenario: Annotated[
        int | None, typer.Option(metavar="N", help="By default, the first with a best guess.")
    ] = None,
    out: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="A .sql file; for a scorecard, .html, .csv or .parquet."),
    ] = None,
    trust: Trust = False,
) -> None:
    """Write the rule as an SQL query, or as a scorecard of whole points."""
    from bigms.report.scorecard import Scorecards
    from bigms.results.rule_query import rule_query
    from bigms.results.saved import Saved
    from bigms.results.scored_file import check_file_destination, write_stream, write_text

    saved = Saved.open(folder, trust)
    if to == Export.sql:
        if out and not out.lower().endswith(".sql"):
            raise InputError(f"--out: name an SQL file, such as rule.sql, and not {out}.")
        query = rule_query(saved, table or "", dialect, scenario, schema)
        if not out:
            # `show` would spell out a tab in a level, which would then match nothing.
            typer.echo(query.encode(), nl=False)
            return
        write_text(query, out, saved.folder)
    else:
        cards = Scorecards.of(saved, scenario)
        if out and out.lower().endswith((".html", ".htm")):
            write_text(cards.page(), out, saved.folder)
        elif out:
            check_file_destination(out, saved.folder, (f.path for f in saved.manifest.inputs))
            write_stream(iter([cards.frame()]), out)
        show(cards.text())
    if out:
        show(f"Wrote {out}")
