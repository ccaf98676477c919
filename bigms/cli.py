"""The bigms command."""

import gc
import os
import sys
from typing import Annotated

import typer

from bigms import __version__
from bigms.allocator import reuse_freed_memory
from bigms.commands.check import check
from bigms.commands.explain import explain
from bigms.commands.init import init
from bigms.commands.inspect import inspect
from bigms.commands.montecarlo import montecarlo
from bigms.commands.paper import paper
from bigms.commands.power import power
from bigms.commands.report import report
from bigms.commands.reporting import reported
from bigms.commands.risk import risk
from bigms.commands.run import run
from bigms.commands.score import score
from bigms.commands.simulate import simulate

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

for command in (
    inspect,
    init,
    check,
    run,
    report,
    score,
    explain,
    power,
    risk,
    simulate,
    montecarlo,
    paper,
):
    app.command()(reported(command))


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"bigms {__version__}")
        raise typer.Exit


@app.callback()
def bigms(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Maximum score classification on large, weighted, clustered surveys."""


def main() -> None:
    # Tasks already fill the cores; BLAS threads on top of them would only compete.
    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    reuse_freed_memory()
    # Imports make many objects and no garbage, and arrays are freed without the collector.
    gc.set_threshold(200_000)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="bigms")
    finally:
        # Spares the interpreter a last collection on its way out.
        gc.freeze()
