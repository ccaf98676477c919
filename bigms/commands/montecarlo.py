"""bigms montecarlo"""

from pathlib import Path
from typing import Annotated

import typer

from bigms.commands.executors import executor_for
from bigms.commands.options import Scheduler, Threads, Wait, Workers
from bigms.commands.reporting import show
from bigms.errors import InputError


def montecarlo(
    designs: Annotated[
        list[str],
        typer.Argument(
            metavar="DESIGN...",
            help="homoskedastic, heteroskedastic, nhanes, or another from docs/montecarlo.md.",
        ),
    ],
    replications: Annotated[int, typer.Option(metavar="N", help="Samples to draw.")] = 1000,
    seed: Annotated[int, typer.Option(help="The same seed gives the same figures.")] = 0,
    regions: Annotated[
        list[str] | None,
        typer.Option("--region", metavar="NAME", help="Repeat for several. Default: guarded."),
    ] = None,
    alphas: Annotated[
        list[float] | None,
        typer.Option("--alpha", metavar="LEVEL", help="Repeat for several. Default: 0.05."),
    ] = None,
    sizes: Annotated[
        list[int] | None,
        typer.Option("--size", min=1, metavar="C", help="Multiply the sample by C. May repeat."),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE.parquet", help="Also write the figures here.")
    ] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    threads: Threads = None,
    wait: Wait = 60,
) -> None:
    """Draw many samples from known populations, and measure how often bigms errs."""
    from bigms.montecarlo.catalogue import named_design
    from bigms.montecarlo.measures import measure_table
    from bigms.montecarlo.report import describe_measures
    from bigms.montecarlo.runner import Experiment, run_experiment
    from bigms.storage.parquet import write_frame

    if out and (out.suffix != ".parquet" or out.is_dir() or not out.parent.is_dir()):
        raise InputError(f"--out {out}: name a .parquet file in a local folder that exists.")
    settings = (regions or Experiment.regions, alphas or Experiment.alphas, replications, seed)
    experiments = [
        Experiment(named_design(name).scaled(size), *settings)
        for name in dict.fromkeys(designs)
        for size in dict.fromkeys(sizes or [1])
    ]
    with executor_for(workers, scheduler, threads, wait) as executor:
        table = measure_table(t for each in experiments for t in run_experiment(each, executor))
    show(describe_measures(table))
    if out:
        write_frame(table, str(out))
