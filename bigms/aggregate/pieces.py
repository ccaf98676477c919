"""Reduces pieces of files to sums. This is the only code that sees the survey's rows."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import polars as pl

from bigms.aggregate.levels import sum_rows
from bigms.aggregate.sums import Sums, merge
from bigms.data.parts import Piece
from bigms.data.rows import RowPlan
from bigms.data.screen import Screened, screen
from bigms.errors import InputError
from bigms.limits import MAX_CELLS


def sum_pieces(plan: RowPlan, pieces: Sequence[Piece]) -> tuple[Sums, Counter[str]]:
    """The sums of the used rows, and the other rows' counts by cause."""
    tables: list[Sums] = []
    left_out: Counter[str] = Counter()
    for piece in pieces:
        for rows in plan.batches(piece):
            screened = screen(rows, plan, piece)
            left_out += screened.left_out
            tables.append(_sum_screened(screened, plan))
            check_cell_count(tables[-1].cells, plan.cells)
            # Merging when the new tables outgrow the merged one bounds both memory and work.
            if len(tables) >= 8 and sum(map(len, tables[1:])) >= len(tables[0]):
                tables = [merge(tables)]
                check_cell_count(tables[0].cells, plan.cells)
    return merge(tables), left_out


def check_cell_count(cells: pl.DataFrame, names: dict[str, str]) -> None:
    if cells.height > MAX_CELLS:
        key = max(names, key=lambda key: cells[key].n_unique())
        raise InputError(
            f"The rows fall into more than {MAX_CELLS:,} cells, the limit. The column "
            f"{names[key]!r} alone has at least {cells[key].n_unique():,} values. "
            f'Cut it into bins with data.derive, as in "FLOOR({names[key]} / 10) * 10".'
        )


def _sum_screened(screened: Screened, plan: RowPlan) -> Sums:
    design, is_used, _ = screened
    used = design if is_used is None else design.filter(is_used)
    return sum_rows(
        used.select(list(plan.cells)),
        design.select([*plan.strata, *plan.clusters]),
        None if is_used is None else is_used.to_numpy(),
        used["weight"].to_numpy() if plan.data.weight else np.ones(used.height),
        used["outcome"].cast(pl.Boolean).to_numpy(),
        clustered=bool(plan.clusters),
        n_design_rows=design.height,
    )
