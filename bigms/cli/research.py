"""The commands for research on the method itself."""

from decimal import Decimal, InvalidOperation
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from bigms.cli.options import Scheduler, ThreadCount, Wait, Workers, executor_for, reporting, show
from bigms.runtime.errors import InputError
from bigms.runtime.progress import text_observer
from bigms.runtime.text import count


class Shape(StrEnum):
    narrow = "narrow"
    wide = "wide"


def _size(text: str) -> int:
    try:
        number = Decimal(text)
        if number >= 1 and number == int(number):
            return int(number)
    except (InvalidOperation, OverflowError):
        pass
    raise typer.BadParameter(f"{text!r} is not a positive whole number, like 50000 or 1e8")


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
    from bigms.montecarlo import simulate as synthetic

    clusters = clusters or synthetic.DEFAULT_CLUSTERS[shape]
    plan = synthetic.Simulation(rows, shape.value, clusters, strata, rows_per_file, seed)
    with reporting(text_observer()) as observer:
        observer.started("simulate")
        synthetic.simulate(folder, plan, observer.progressed)
    print(f"Wrote {count(rows, 'synthetic row')} to {folder}, with the coefficients in truth.json.")
    print(f"Next: bigms run {folder / 'job.toml'}")


def montecarlo(
    designs: Annotated[
        list[str],
        typer.Argument(
            metavar="DESIGN...",
            help="homoskedastic, heteroskedastic, nhanes, or another from docs/validation.md.",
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
    threads: ThreadCount = None,
    wait: Wait = 60,
) -> None:
    """Draw many samples from known populations, and measure how often bigms errs."""
    from bigms.montecarlo.catalogue import named_design
    from bigms.montecarlo.measures import describe_measures, measure_table
    from bigms.montecarlo.runner import Experiment, run_experiment
    from bigms.runtime.storage import write_frame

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


def paper(
    jobs: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The jobs folder of a checkout. Default: this one's."),
    ] = None,
    replications: Annotated[
        int, typer.Option(min=50, metavar="N", help="Fewer than 1,000 widen the tolerances.")
    ] = 1000,
    seed: Annotated[int, typer.Option(help="The seed of the Monte Carlo tables.")] = 0,
) -> None:
    """Print every table of the paper beside bigms's values on synthetic stand-ins.

    Exit status: 0 all that can be checked matches; 1 something is off; 2 the jobs are absent.
    """
    from bigms.montecarlo.applications import CHECKOUT_JOBS
    from bigms.montecarlo.paper import compare_with_paper, describe_comparisons
    from bigms.runtime.tasks import Threads

    comparisons = compare_with_paper(jobs or CHECKOUT_JOBS, replications, seed, Threads())
    show(describe_comparisons(comparisons, replications, seed))
    if any(comparison.is_off for comparison in comparisons):
        raise typer.Exit(1)
