"""Reduces pieces of files to sums. This is the only code that sees the survey's rows."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl

from bigms.aggregate import dense
from bigms.aggregate.merging import merge
from bigms.aggregate.rows import CodedRows
from bigms.aggregate.sums import Sums
from bigms.data.parts import Piece
from bigms.data.rows import RowPlan
from bigms.data.screen import Screened, screen
from bigms.errors import InputError
from bigms.limits import MAX_CELLS

# Past this many entries, a merged table is handed on, to bound a task's memory.
TABLE_ENTRIES = 1 << 21


def sum_pieces(plan: RowPlan, pieces: Sequence[Piece], left_out: Counter[str]) -> Iterator[Sums]:
    """Tables that add up to the sums of the used rows. The other rows are counted in `left_out`."""
    held: list[Sums] = []
    for table in _tables(_batches(plan, pieces, left_out)):
        check_cell_count(table.cells, plan.cells)
        if _is_large_and_sparse(table):
            yield table
            continue
        held.append(table)
        if len(held) >= 64 or sum(map(len, held[1:])) >= TABLE_ENTRIES // 2:
            held = [merge_checked(plan.cells, *held)]
            if max(len(held[0]), held[0].groups.height) > TABLE_ENTRIES:
                yield held.pop()
    if held:
        yield merge_checked(plan.cells, *held)


def _batches(plan: RowPlan, pieces: Sequence[Piece], left_out: Counter[str]) -> Iterator[CodedRows]:
    for piece in pieces:
        for rows in plan.batches(piece):
            screened = screen(rows, plan, piece)
            left_out.update(screened.left_out)
            coded = _coded(screened, plan)
            check_cell_count(coded.cells, plan.cells)
            yield coded


def _tables(batches: Iterator[CodedRows]) -> Iterator[Sums]:
    """Each batch goes the way that suits its share of filled pairs."""
    running: dense.DenseSums | None = None
    for rows in batches:
        if not 0 < rows.n_pairs <= min(dense.MOST_PAIRS, max(4 * len(rows.cell), 1 << 16)):
            yield rows.sorted() if rows.clustered and rows.n_pairs else rows.summed()
        elif running is None or not running.add(rows):
            yield from [running.table()] if running else []
            running = dense.DenseSums(rows)
    if running:
        yield running.table()


def merge_checked(cell_names: dict[str, str], *tables: Sums) -> Sums:
    merged = merge(tables)
    check_cell_count(merged.cells, cell_names)
    return merged


def _is_large_and_sparse(table: Sums) -> bool:
    """Merging such a table with others would cost a sort and hardly shrink it."""
    n_slots = table.cells.height * table.groups.height
    return len(table) > TABLE_ENTRIES // 4 and n_slots > 4 * len(table)


def check_cell_count(cells: pl.DataFrame, names: dict[str, str]) -> None:
    if cells.height > MAX_CELLS:
        key = max(names, key=lambda key: cells[key].n_unique())
        raise InputError(
            f"The rows fall into more than {MAX_CELLS:,} cells, the limit. The column "
            f"{names[key]!r} alone has at least {cells[key].n_unique():,} values. "
            f"Cut it up with model.bins, as in bins = {{ {names[key]} = {{ quantiles = 10 }} }}."
        )


def _coded(screened: Screened, plan: RowPlan) -> CodedRows:
    design, is_used, _ = screened
    used = design if is_used is None else design.filter(is_used)
    return CodedRows.of(
        used.select(list(plan.cells)),
        design.select([*plan.strata, *plan.clusters]),
        None if is_used is None else is_used.to_numpy(),
        used["weight"].to_numpy() if plan.data.weight else np.ones(used.height),
        used["outcome"].cast(pl.Boolean).to_numpy() if used.height else np.zeros(0, bool),
        clustered=bool(plan.clusters),
        replicates=(used[key].to_numpy() for key in plan.replicates),
    )
