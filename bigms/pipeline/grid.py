"""The axes of a target grid."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
import polars as pl

from bigms.errors import InputError
from bigms.job.model import Steps
from bigms.limits import MAX_AXIS_VALUES, MAX_GRID_TARGETS


def grid_axis(
    name: str, axis: Steps | Sequence[bool | int | float | str], in_survey: pl.DataType | None
) -> pl.Series:
    if isinstance(axis, Steps):
        values = _steps(name, axis)
    elif len({isinstance(value, str) for value in axis}) > 1:
        raise InputError(f"targets.grid.{name} mixes text and numbers. Use one kind.")
    else:
        values = pl.Series(axis, strict=False)
    is_number = values.dtype.is_integer() or values.dtype == pl.Boolean
    return values.cast(in_survey) if is_number and in_survey in (pl.Int64, pl.Float64) else values


def check_grid_size(lengths: Iterable[int]) -> int:
    total = math.prod(lengths)
    if total > MAX_GRID_TARGETS:
        raise InputError(
            f"targets.grid makes {total:,} targets, and the limit is {MAX_GRID_TARGETS:,}. "
            "Use larger steps or fewer values."
        )
    return total


def _steps(name: str, steps: Steps) -> pl.Series:
    """Counted in whole units of the last decimal, so that 3.3 here is the 3.3 in the data."""
    if steps.size > MAX_AXIS_VALUES:
        raise InputError(
            f"targets.grid.{name} has {steps.size:,} values, and the limit is "
            f"{MAX_AXIS_VALUES:,}. Use a larger step."
        )
    if isinstance(steps.start, int) and isinstance(steps.step, int):
        return pl.Series(steps.start + steps.step * np.arange(steps.size))
    start, _, step = steps.decimals
    unit = 10 ** max(0, -int(start.as_tuple().exponent), -int(step.as_tuple().exponent))
    whole = float(start * unit) + float(step * unit) * np.arange(steps.size)
    return pl.Series(whole / float(unit))
