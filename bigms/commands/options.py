"""The arguments and options that commands share."""

from pathlib import Path
from typing import Annotated

import typer

JobFile = Annotated[Path, typer.Argument(metavar="JOB", help="A TOML job file.")]
Out = Annotated[
    str | None, typer.Option(metavar="DIR", help="The output folder, in place of the job's.")
]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Override a key, as in inference.tau=0.2."),
]
DataFile = Annotated[
    str, typer.Argument(metavar="FILE", help="A data file, a folder, a glob or an s3:// URL.")
]
CsvOptions = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="A CSV option, as in data.csv.skip_lines=2."),
]
ModelFolder = Annotated[str, typer.Argument(metavar="DIR", help="The output folder of a run.")]
Workers = Annotated[
    int | None, typer.Option(min=1, metavar="N", help="Start a local cluster of N processes.")
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Use a running Dask cluster.")
]
Threads = Annotated[
    int | None,
    typer.Option(min=1, metavar="N", help="Threads in this process, or in each of --workers."),
]
Wait = Annotated[
    float, typer.Option(min=1, metavar="SECONDS", help="Longest wait for the cluster.")
]
