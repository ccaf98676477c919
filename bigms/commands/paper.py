"""bigms paper"""

from pathlib import Path
from typing import Annotated

import typer

from bigms.commands.reporting import show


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
    from bigms.paper.report import compare_with_paper, describe_comparisons
    from bigms.paper.stand_ins import CHECKOUT_JOBS
    from bigms.pipeline.executor import Threads

    comparisons = compare_with_paper(jobs or CHECKOUT_JOBS, replications, seed, Threads())
    show(describe_comparisons(comparisons, replications, seed))
    if any(comparison.is_off for comparison in comparisons):
        raise typer.Exit(1)
