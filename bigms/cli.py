"""The bigms command. Heavy modules are imported only by the commands that use them."""

import gc
import os
import sys
from decimal import Decimal, InvalidOperation
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from bigms import __version__
from bigms.errors import BigmsError
from bigms.output.observers import terminal_observer
from bigms.text import count, printable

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
def run(job: JobFile, out: Out = None, overrides: Overrides = None) -> None:
    """Label a job's targets, and write the results to a folder.

    Exit status: 0 finished; 2 the job or its data is wrong; 3 the data rejected the model in
    every scenario; 1 anything else.
    """
    from bigms.job.load import load_job

    loaded = load_job(job, overrides or [], out)

    from bigms.output.summary import summarize
    from bigms.run.pipeline import run_job

    with terminal_observer() as observer:
        outcome = run_job(loaded, observer=observer)
    summary = summarize(outcome.manifest, outcome.scenarios, outcome.coefficients, outcome.folder)
    print(printable(summary), flush=True)
    _warn(outcome.manifest.warnings)
    if outcome.all_rejected:
        raise typer.Exit(ALL_REJECTED)


@app.command()
def check(job: JobFile, out: Out = None, overrides: Overrides = None) -> None:
    """Check a job against its data's columns and print the plan, without a full scan."""
    from bigms.job.load import load_job
    from bigms.run.advice import plan_warnings
    from bigms.run.describe import describe_plan, try_first_rows
    from bigms.run.plan import make_plan

    plan = make_plan(load_job(job, overrides or [], out), head_only=True)
    try_first_rows(plan)
    print(printable(describe_plan(plan)), flush=True)
    _warn(plan_warnings(plan))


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
    with terminal_observer() as observer:
        observer.started("simulate")
        synthetic.simulate(folder, plan, observer.progressed)
    print(f"Wrote {count(rows, 'synthetic row')} to {folder}, with the coefficients in truth.json.")
    print(f"Next: bigms run {folder / 'job.toml'}")


def _warn(warnings: list[str]) -> None:
    for warning in warnings:
        print(printable(f"Warning: {warning}"), file=sys.stderr)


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
    except (BigmsError, OSError) as error:
        print(printable(f"Error: {error}"), file=sys.stderr)
        sys.exit(getattr(error, "exit_status", 1))
    finally:
        # Spares the interpreter a last collection on its way out.
        gc.freeze()
