"""The commands that give tables of rates: from the survey alone, or modelled over a census."""

from typing import TYPE_CHECKING, Annotated

import typer

from bigms.cli.options import (
    CsvOptions,
    JobFile,
    ModelFolder,
    Overrides,
    ScenarioNumber,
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
from bigms.runtime.progress import Observer, text_observer

if TYPE_CHECKING:
    from bigms.report.rate_table import RateTable

By = Annotated[
    list[str] | None, typer.Option(metavar="COLUMN", help="A column that makes groups. Repeatable.")
]
Files = Annotated[
    list[str] | None,
    typer.Option(
        metavar="FILE", help="A .parquet, .csv, .md, .tex, .svg or .html file. Repeatable."
    ),
]


def rates(
    job: JobFile,
    by: By = None,
    versus: Annotated[
        list[str] | None,
        typer.Option(
            metavar="COLUMN=VALUE", help="Add differences from the group with this value."
        ),
    ] = None,
    out: Files = None,
    overrides: Overrides = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    threads: ThreadCount = None,
    wait: Wait = 60,
) -> None:
    """Give the outcome's rate in each group, with its interval. It needs only a job's [data]."""
    with reporting(text_observer()) as observer:
        from bigms.job.load import rates_job, read_tree

        for pair in (pair for pair in versus or [] if "=" not in pair):
            raise InputError(f"--versus {pair}: write COLUMN=VALUE, as in --versus year=2009.")
        reference = dict(pair.split("=", 1) for pair in versus or [])
        if len(reference) < len(versus or []):
            raise InputError("--versus takes one value for each column.")
        loaded = rates_job(read_tree(job), by or [], overrides or [], str(job))
        with executor_for(workers, scheduler, threads, wait) as executor:
            from bigms.pipeline.rates import find_rates
            from bigms.runtime.tasks import Stages

            near = (out or [str(job)])[0] if scheduler else None
            table = find_rates(loaded, reference, out or [], Stages(executor, observer), near)
        _show(table, out, observer)


def areas(
    folder: ModelFolder,
    source: Annotated[str, typer.Argument(help="The census: a file, a folder or a glob.")],
    by: By = None,
    weight: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="The people that each row stands for.")
    ] = None,
    out: Files = None,
    scenario: ScenarioNumber = 0,
    survey: Annotated[
        str | None, typer.Option(metavar="FILE", help="The survey, if it has moved since the run.")
    ] = None,
    overrides: CsvOptions = None,
    trust: Trust = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    threads: ThreadCount = None,
    wait: Wait = 60,
) -> None:
    """Model each area's rate from a census, whether or not the survey went there."""
    with reporting(text_observer()) as observer:
        from bigms.job.load import load_source

        census, moved = load_source(source, overrides or []), survey and load_source(survey).source
        with executor_for(workers, scheduler, threads, wait) as executor:
            from bigms.pipeline.areas import AreaRequest, find_areas
            from bigms.results.saved import Saved
            from bigms.runtime.tasks import Stages

            names, near = list(dict.fromkeys(by or [])), (out or [folder])[0] if scheduler else None
            asked = AreaRequest(
                census.source, census.csv, names, weight, scenario, moved or None, out or []
            )
            table = find_areas(Saved.open(folder, trust), asked, Stages(executor, observer), near)
        _show(table, out, observer)


def _show(table: "RateTable", out: list[str] | None, observer: Observer) -> None:
    observer.end_progress()
    table.write(out or [])
    show("\n".join([table.summary(), *(f"Wrote {path}" for path in out or [])]))
    for warning in table.warnings:
        observer.warn(warning)
