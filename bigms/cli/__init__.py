"""The bigms command."""

import gc
import itertools
import os
import sys
from collections.abc import Callable
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from bigms.cli.decisions import evaluate, export
from bigms.cli.folders import explain, power, report, risk, score
from bigms.cli.jobs import check, init, inspect, run
from bigms.cli.options import reporting
from bigms.cli.rates import areas, rates
from bigms.cli.research import montecarlo, paper, simulate
from bigms.runtime import __version__
from bigms.runtime.process import reuse_freed_memory
from bigms.runtime.progress import Observer

_SECTIONS: dict[str, tuple[Callable[..., None], ...]] = {
    "Commands": (
        inspect,
        init,
        check,
        run,
        report,
        score,
        evaluate,
        export,
        explain,
        power,
        rates,
        areas,
    ),
    "Research commands": (risk, simulate, montecarlo, paper),
}


class _Sections(TyperGroup):
    """Lists the commands under headings. Typer's own panels need Rich, which is slow to import."""

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        for title, commands in _SECTIONS.items():
            names = [command.__name__ for command in commands]
            rows = [(n, self.commands[n].get_short_help_str(formatter.width - 14)) for n in names]
            with formatter.section(title):
                formatter.write_dl(rows)


app = typer.Typer(
    cls=_Sections,
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in itertools.chain(*_SECTIONS.values()):
    app.command()(reporting(Observer())(command))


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
    """Tune this process for a short, array-heavy run, and run the command line."""
    # Tasks already fill the cores; BLAS threads on top of them would only compete.
    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    reuse_freed_memory()
    # Imports make many objects and no garbage, and arrays are freed without the collector.
    gc.set_threshold(1_000_000)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="bigms")
    finally:
        # Spares the interpreter a last collection on its way out.
        gc.freeze()
