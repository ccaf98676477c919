"""bigms simulate"""

from decimal import Decimal, InvalidOperation
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from bigms.commands.reporting import reporting
from bigms.output.observers import text_observer
from bigms.text import count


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
    from bigms import simulate as synthetic

    clusters = clusters or synthetic.DEFAULT_CLUSTERS[shape]
    plan = synthetic.Simulation(rows, shape.value, clusters, strata, rows_per_file, seed)
    with reporting(text_observer()) as observer:
        observer.started("simulate")
        synthetic.simulate(folder, plan, observer.progressed)
    print(f"Wrote {count(rows, 'synthetic row')} to {folder}, with the coefficients in truth.json.")
    print(f"Next: bigms run {folder / 'job.toml'}")
