"""Evaluates the index on cells, and in the same way on targets."""

from typing import Protocol

import numpy as np
import polars as pl

from bigms.arrays import Bools, Floats, Ints
from bigms.errors import InputError
from bigms.formula.index import Index
from bigms.formula.plain import PlainRegressors
from bigms.limits import MAX_TERMS
from bigms.text import describe_cell


class Regressors(Protocol):
    """The formula with its levels frozen. Its first column is the first term as written."""

    @property
    def variables(self) -> list[str]: ...

    @property
    def terms(self) -> list[str]: ...

    def evaluate(self, values: pl.DataFrame) -> tuple[Floats, Bools]:
        """The regressors of the rows that can be scored, and which rows those are."""

    def level_codes(self, cells: pl.DataFrame) -> list[Ints]:
        """For each category, the position of each cell's level among all its levels."""


def fit_regressors(index: Index, cells: pl.DataFrame) -> tuple[Regressors, Floats]:
    """Freeze the formula on the cells, and return their regressors."""
    _refuse_many_levels(index, cells)
    regressors: Regressors
    if index.parsed is None:
        regressors = PlainRegressors.of(index, cells)
    else:
        from bigms.formula import general

        regressors = general.freeze(index, cells)
    if len(regressors.terms) > MAX_TERMS:
        raise _too_many_terms(f"makes {len(regressors.terms):,} terms")
    matrix, scorable = regressors.evaluate(cells)
    if not scorable.all():
        cell = describe_cell(cells.row(int(scorable.argmin()), named=True))
        raise InputError(
            f"model.index has no finite value, or no level, for the cell {cell}. "
            "Change the formula, or leave such rows out with data.where."
        )
    if index.parsed is not None:
        general.require_row_wise(index, regressors, cells, matrix)
    return regressors, matrix


def require_varying_first_term(index: Index, matrix: Floats) -> None:
    if np.ptp(matrix[:, 0]) == 0:
        raise InputError(
            f"model.index: the first term, {index.first_term}, is {matrix[0, 0]:g} in every cell. "
            "It sets the scale, so put a numeric term that varies first."
        )


def _refuse_many_levels(index: Index, cells: pl.DataFrame) -> None:
    """Count before building: a dummy per cell could exhaust memory."""
    for factor in (factor for term in index.terms for factor in term.factors):
        name = factor.removeprefix("C(").removesuffix(")").strip("`")
        if name in index.variables:
            values = cells.get_column(name).rename("")
            is_category = name != factor or not values.dtype.is_numeric()
            if is_category and (levels := values.n_unique()) > MAX_TERMS:
                raise _too_many_terms(f"treats {name!r} as {levels:,} categories")


def _too_many_terms(cause: str) -> InputError:
    return InputError(
        f"model.index {cause}, and the limit is {MAX_TERMS} terms. "
        "Group the levels with data.derive."
    )
