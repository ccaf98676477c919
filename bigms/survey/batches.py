"""Turns a batch of rows into a loose table, with what only single rows can tell of each cell."""

import numpy as np
import polars as pl

from bigms.job.schema import MAX_CELLS, MAX_GROUPS
from bigms.method.design import SKETCH_WIDTH, SurveyDesign, sketch_directions
from bigms.runtime.arrays import Bools, Floats, Ints
from bigms.runtime.errors import InputError
from bigms.runtime.kernels import kernel
from bigms.survey.keys import factorize
from bigms.survey.rows import RowPlan
from bigms.survey.sums import SIGNED, Sums, total_by

# Replicate weights are copied in blocks, and worked on in tiles that stay in the cache.
_BLOCK_VALUES, _TILE_VALUES = 1 << 19, 15_000


def loose_table(
    design: SurveyDesign,
    cell_keys: pl.DataFrame,
    units: tuple[Ints, pl.DataFrame],
    is_used: Bools | None,
    weight: Floats,
    outcome: Bools,
    replicates: pl.DataFrame | None = None,
) -> Sums:
    """Code some rows. `units` and `is_used` cover the unused rows too, and the rest do not."""
    (cell, cells), (unit, unit_keys) = factorize(cell_keys), units
    signed, squares = _signed(weight, outcome, cell, cells.height)
    by_cell = {"row_squares": squares}
    if replicates is not None and design.replicates:
        # Without the method's common factor, so that the sums serve any method.
        scales = np.array(design.own_scales or [1.0] * replicates.width, float)
        by_cell |= _replicate_sums(replicates, signed, cell, cells.height, scales)
    by_unit = {} if design.clusters else {"clusters": total_by(unit, None, unit_keys.height)}
    unit = unit if is_used is None else unit[is_used]
    return Sums(cells, unit_keys, cell, unit, {SIGNED: signed}, by_cell, by_unit)


@kernel()
def _signed(weight: Floats, outcome: Bools, cell: Ints, n_cells: int) -> tuple[Floats, Floats]:
    signed, squares = np.empty(len(weight)), np.zeros(n_cells)
    for i in range(len(weight)):
        signed[i] = weight[i] * (2 * np.int32(outcome[i]) - 1)
    for i in range(len(weight)):
        squares[np.uint32(cell[i])] += weight[i] * weight[i]
    return signed, squares


def _replicate_sums(
    replicates: pl.DataFrame, signed: Floats, cell: Ints, n_cells: int, scales: Floats
) -> dict[str, Floats]:
    """Sum by cell each replicate's shifts, their spread, and the sketch of their Gram matrix."""
    directions = sketch_directions(len(scales)) * np.sqrt(scales)
    totals, spread = np.zeros((len(scales), 2 * n_cells)), np.zeros(n_cells)
    grams = np.zeros((SKETCH_WIDTH * (SKETCH_WIDTH + 1) // 2, n_cells))
    if set(replicates.dtypes) != {pl.Int32()}:
        replicates = replicates.cast(pl.Float64)
    size = _BLOCK_VALUES // len(scales)
    for rows in (slice(start, start + size) for start in range(0, len(cell), size)):
        block = replicates[rows].to_numpy(order="fortran").T
        _add_shifts(block, signed[rows], cell[rows], scales, directions, totals, spread, grams)
    sums = dict[str, Floats]()
    for number, total in enumerate(totals):
        sums |= {f"shift_zeros_{number}": total[::2], f"shift_ones_{number}": total[1::2]}
    return sums | {"shift_squares": spread} | {f"sketch_{k}": v for k, v in enumerate(grams)}


@kernel("totals", "spread", "grams")
def _add_shifts(
    block: Floats,
    signed: Floats,
    cell: Ints,
    scales: Floats,
    directions: Floats,
    totals: Floats,
    spread: Floats,
    grams: Floats,
) -> None:
    """`block` is by replicate and row, and `directions` by direction and replicate."""
    n_replicates, size = len(block), max(_TILE_VALUES // len(block), 8)
    for start in range(0, len(cell), size):
        weight = np.abs(signed[start : start + size])
        shifts, squares = np.empty((n_replicates, len(weight))), np.zeros(len(weight))
        for r in range(n_replicates):
            given, shift, scale = block[r, start : start + size], shifts[r], scales[r]
            for i in range(len(weight)):
                shift[i] = moved = given[i] - weight[i]
                squares[i] += scale * moved * moved
        along = np.dot(directions, shifts)
        # An unsigned index needs no test for being negative.
        cells = cell[start : start + size].astype(np.uint32)
        slots = (2 * cells + (signed[start : start + size] > 0)).astype(np.uint32)
        for r in range(n_replicates):
            total, shift = totals[r], shifts[r]
            for i in range(len(weight)):
                total[slots[i]] += shift[i]
        for i in range(len(weight)):
            spread[cells[i]] += squares[i] / weight[i]
        pair = 0
        for j in range(SKETCH_WIDTH):
            for k in range(j, SKETCH_WIDTH):
                gram, first, second = grams[pair], along[j], along[k]
                for i in range(len(weight)):
                    gram[cells[i]] += first[i] * second[i]
                pair += 1


def require_squarable(weight: Floats) -> None:
    """Refuse weights whose squares, or their sums' squares, a float could not hold."""
    if len(weight) and not (weight.min() > 1e-140 and weight.max() < 1e125):
        raise InputError("data.weight is too large or too small to square.", "Rescale it.")


def check_group_count(plan: RowPlan, keys: pl.DataFrame) -> None:
    """Refuse too many groups. `keys` starts with the columns of model.by."""
    if plan.by and keys.height > MAX_GROUPS:
        groups = factorize(keys[:, : len(plan.by)])[1]
        if groups.height > MAX_GROUPS:
            raise InputError(
                f"model.by makes at least {groups.height:,} groups, and the limit is "
                f"{MAX_GROUPS:,}.",
                "Use fewer in model.by, or make them a term of the index.",
            )


def check_cell_count(plan: RowPlan, cells: pl.DataFrame) -> None:
    """Refuse too many groups or cells."""
    check_group_count(plan, cells)
    if cells.height > MAX_CELLS:
        names = plan.summed_cells
        key = max(names, key=lambda key: cells[key].n_unique())
        raise InputError(
            f"The rows fall into more than {MAX_CELLS:,} cells, the limit. The column "
            f"{names[key]!r} alone has at least {cells[key].n_unique():,} values.",
            'Use region = "flexible", or cut it up with model.bins, as in '
            f'bins = {{ {names[key]} = "auto" }}.',
        )
