"""The command-line arguments that the diagnostics share."""

from typing import Annotated

import typer

Folder = Annotated[
    str, typer.Argument(metavar="DIR", help="A run's output folder, or the job file that wrote it.")
]
Target = Annotated[
    list[str] | None,
    typer.Argument(metavar="NAME=VALUE...", help="One target, as in age=40 sex=female."),
]
ScenarioNumber = Annotated[
    int, typer.Option("--scenario", metavar="N", help="The scenario, by its number in the run.")
]
TruthFile = Annotated[
    str | None,
    typer.Option(
        "--truth",
        metavar="FILE",
        help="A table of the cell columns and a true mean. Without it, the estimates stand in.",
    ),
]
