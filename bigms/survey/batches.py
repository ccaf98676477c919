"""Turns a batch of rows into a loose table, with what only single rows can tell of each cell."""

from typing import Any

import numpy as np
import polars as pl

from bigms.job.schema import MAX_CELLS, MAX_GROUPS
from bigms.method.design import SKETCH_WIDTH, SurveyDesign, sketch_directions
from bigms.runtime.arrays import Bools, Floats, Ints
from bigms.runtime.errors import InputError
from bigms.runtime.kernels import kernel
from bigms.runtime.keys import factorize
from bigms.survey.rows import RowPlan
from bigms.survey.sums import SIGNED, Sums, total_by

# Replicate weights are copied in blocks, and worked on in tiles that stay in the cache.
_BLOCK_VALUES, _TILE_ROWS = 1 << 18, 64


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
    signed, squares = np.empty(len(weight)), np.zeros(cells.height)
    _sign(weight, outcome, cell, signed, squares)
    by_cell = {"row_squares": squares}
    if replicates is not None and design.replicates:
        # Without the method's common factor, so that the sums serve any method.
        scales = np.array(design.own_scales or [1.0] * replicates.width, float)
        by_cell |= _replicate_sums(replicates, signed, cell, cells.height, scales)
    by_unit = {} if design.clusters else {"clusters": total_by(unit, None, unit_keys.height)}
    unit = unit if is_used is None else unit[is_used]
    return Sums(cells, unit_keys, cell, unit, {SIGNED: signed}, by_cell, by_unit)


@kernel("signed", "squares")
def _sign(weight: Floats, outcome: Bools, cell: Ints, signed: Floats, squares: Floats) -> None:
    for i in range(len(weight)):
        signed[i] = weight[i] * (2 * np.int32(outcome[i]) - 1)
    for i in range(len(weight)):
        squares[np.uint32(cell[i])] += weight[i] * weight[i]


def _replicate_sums(
    replicates: pl.DataFrame, signed: Floats, cell: Ints, n_cells: int, scales: Floats
) -> dict[str, Floats]:
    """Sum by cell each replicate's shifts, their spread, and the sketch of their Gram matrix."""
    directions, width = sketch_directions(len(scales)) * np.sqrt(scales), len(scales)
    totals, spread = np.zeros((n_cells, 2, width)), np.zeros(n_cells)
    grams = np.zeros((n_cells, SKETCH_WIDTH, SKETCH_WIDTH))
    kind: Any = np.int32 if set(replicates.dtypes) == {pl.Int32()} else np.float64
    scratch = np.empty((_TILE_ROWS, width), kind), np.empty(width), np.empty(SKETCH_WIDTH)
    start, size = 0, _BLOCK_VALUES // width
    for length in replicates[:, 0].chunk_lengths():
        columns = [values.to_numpy() for values in replicates.slice(start, length)]
        for first in range(0, length, size):
            block = np.array([values[first : first + size] for values in columns], kind)
            rows = slice(start, start := start + block.shape[1])
            given = block, signed[rows], cell[rows], scales, directions
            _add_shifts(*given, totals, spread, grams, *scratch)
    sums = {"shift_squares": spread}
    for number, (zeros, ones) in enumerate(totals.T):
        sums |= {f"shift_zeros_{number}": zeros, f"shift_ones_{number}": ones}
    upper = grams[:, *np.triu_indices(SKETCH_WIDTH)]
    return sums | {f"sketch_{k}": values for k, values in enumerate(upper.T)}


@kernel(
    "totals",
    "spread",
    "grams",
    "tile",
    "shifts",
    "along",
    steps=lambda block, *_: SKETCH_WIDTH * block.size,
    may_reorder=True,
)
def _add_shifts(
    block: Floats,
    signed: Floats,
    cell: Ints,
    scales: Floats,
    directions: Floats,
    totals: Floats,
    spread: Floats,
    grams: Floats,
    tile: Floats,
    shifts: Floats,
    along: Floats,
) -> None:
    """`block` is by replicate and row, and `directions` by direction and replicate."""
    for start in range(0, len(cell), _TILE_ROWS):
        size = min(_TILE_ROWS, len(cell) - start)
        for r in range(len(block)):
            given = block[r, start:]
            for i in range(size):
                tile[i, r] = given[i]
        for i in range(size):
            weight, at, squares = abs(signed[start + i]), cell[start + i], 0.0
            total, gram = totals[at, int(signed[start + i] > 0)], grams[at]
            for r in range(len(block)):
                shifts[r] = shift = tile[i, r] - weight
                total[r] += shift
                squares += scales[r] * shift * shift
            spread[at] += squares / weight
            # Four sums at a time keep the multipliers busy.
            for k in range(0, SKETCH_WIDTH, 4):
                some, first, second, third, fourth = directions[k:], 0.0, 0.0, 0.0, 0.0
                for r in range(len(block)):
                    first += some[0, r] * shifts[r]
                    second += some[1, r] * shifts[r]
                    third += some[2, r] * shifts[r]
                    fourth += some[3, r] * shifts[r]
                along[k], along[k + 1], along[k + 2], along[k + 3] = first, second, third, fourth
            for j in range(len(along)):
                row, factor = gram[j], along[j]
                for k in range(len(along)):
                    row[k] += factor * along[k]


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
