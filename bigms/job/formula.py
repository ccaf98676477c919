"""Turns the text of the index into regressors, in the same way for cells and for targets.

A plain sum of columns is evaluated here, with formulaic's values and names, since importing
formulaic and pandas takes longer than a small job does.
"""

import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from itertools import islice
from typing import Protocol

import numpy as np
import polars as pl

from bigms.job.index import Index, Term, require_trust, too_many_terms
from bigms.job.schema import MAX_TERMS
from bigms.runtime.arrays import Bools, Floats, Ints
from bigms.runtime.errors import InputError
from bigms.runtime.text import describe_cell

_PLAIN_TERM = re.compile(r"(?P<bare>[A-Za-z_]\w*)|C\((?P<category>[A-Za-z_]\w*)\)", re.ASCII)


def parse_index(
    text: str, columns: Collection[str], trust: bool = True, is_linear: bool = True
) -> Index:
    """Parse model.index without running any of it.

    Without `trust`, only the safe set can be evaluated.
    """
    if index := _plain_sum(text, columns):
        return replace(index, is_linear=is_linear)
    # Importing formulaic and pandas takes longer than a small job does.
    from bigms.job.general_formula import parse_with_formulaic

    return replace(parse_with_formulaic(text, columns), is_trusted=trust, is_linear=is_linear)


def _plain_sum(text: str, columns: Collection[str]) -> Index | None:
    """The index, if it only adds distinct columns, each bare or in C()."""
    terms = []
    for part in text.split("+"):
        found = _PLAIN_TERM.fullmatch(part.strip(" "))
        name = (found["bare"] or found["category"]) if found else ""
        if not found or name not in columns or name in ("Intercept", "C"):
            return None
        terms.append(Term(found[0], [found[0]], [name], bool(found["bare"])))
    index = Index(terms)
    return index if len(index.variables) == len(terms) else None


class Regressors(Protocol):
    """The formula with its levels frozen. Its first column is the first term as written."""

    @property
    def variables(self) -> list[str]:
        """The columns that the formula reads."""

    @property
    def terms(self) -> list[str]:
        """The regressors' names, in the order of the matrix's columns."""

    def evaluate(self, values: pl.DataFrame) -> tuple[Floats, Bools]:
        """Return the regressors of the rows that can be scored, and which rows those are."""

    def level_codes(self, cells: pl.DataFrame) -> list[Ints]:
        """Give each cell's position among the levels of each category."""

    def term_columns(self, index: Index) -> list[tuple[Term, list[int]]]:
        """Pair each term as written with its regressors' positions."""


def fit_regressors(index: Index, cells: pl.DataFrame) -> tuple[Regressors, Floats]:
    """Freeze the formula on the cells, and return their regressors."""
    if not index.is_linear:
        return VariablesOnly.of(index, cells), np.ones((cells.height, 1))
    require_trust(index)
    _refuse_many_levels(index, cells)
    regressors: Regressors
    if index.parsed is None:
        regressors = PlainRegressors.of(index, cells)
    else:
        from bigms.job.general_formula import freeze, require_row_wise

        regressors = freeze(index, cells)
    if len(regressors.terms) > MAX_TERMS:
        raise too_many_terms(f"makes {len(regressors.terms):,} terms")
    matrix, scorable = regressors.evaluate(cells)
    if not scorable.all():
        cell = describe_cell(cells.row(int(scorable.argmin()), named=True))
        raise InputError(
            f"model.index has no finite value, or no level, for the cell {cell}.",
            "Change the formula, or leave such rows out with data.where.",
        )
    if index.parsed is not None:
        require_row_wise(index, regressors, cells, matrix)
    return regressors, matrix


def require_varying_first_term(index: Index, matrix: Floats) -> None:
    """Refuse a linear index whose first regressor is the same in every cell."""
    if index.is_linear and np.ptp(matrix[:, 0]) == 0:
        raise InputError(
            f"model.index: the first term, {index.first_term}, is {matrix[0, 0]:g} in every cell.",
            "It sets the scale, so put a numeric term that varies first.",
        )


def _refuse_many_levels(index: Index, cells: pl.DataFrame) -> None:
    """Refuse a category with too many levels, before its dummies can exhaust memory."""
    for factor in (factor for term in index.terms for factor in term.factors):
        name = factor.removeprefix("C(").removesuffix(")").strip("`")
        if name in index.variables:
            values = cells.get_column(name).rename("")
            is_category = name != factor or not values.dtype.is_numeric()
            if is_category and (levels := values.n_unique()) > MAX_TERMS:
                raise too_many_terms(f"treats {name!r} as {levels:,} categories")


@dataclass(frozen=True)
class PlainRegressors:
    """The `Regressors` of a plain sum of columns, built without formulaic."""

    variables: list[str]
    terms: list[str]
    levels: dict[str, pl.Series]
    """The sorted levels of each category."""

    @classmethod
    def of(cls, index: Index, cells: pl.DataFrame) -> "PlainRegressors":
        """Name the terms, and take each category's levels from the cells."""
        names, levels = [], {}
        for term in index.terms:
            (name,) = term.variables
            values = cells.get_column(name)
            if term.is_bare and values.dtype.is_numeric():
                names.append(term.name)
                continue
            levels[name] = (
                (values if values.dtype.is_numeric() else values.cast(str)).unique().sort()
            )
            names += [f"{term.name}[T.{level}]" for level in levels[name][1:]]
        return cls(index.variables, [names[0], "Intercept", *names[1:]], levels)

    def evaluate(self, values: pl.DataFrame) -> tuple[Floats, Bools]:
        matrix = np.empty((values.height, len(self.terms)), order="F")
        scorable, column = np.ones(values.height, bool), 0
        matrix[:, 1] = 1
        for name in self.variables:
            if name in self.levels:
                code, stop = self._codes(values, name), column + len(self.levels[name]) - 1
                scorable &= code >= 0
                matrix[:, column:stop] = code[:, None] == np.arange(1, stop - column + 1)
                column = stop
                continue
            numbers = values.get_column(name)
            is_plain = numbers.dtype in (pl.Int64, pl.Float64)
            matrix[:, column] = (numbers if is_plain else numbers.cast(pl.Float64)).to_numpy()
            scorable &= np.isfinite(matrix[:, column])
            # The intercept follows the first term, which is a number.
            column += 1 if column else 2
        return matrix if scorable.all() else matrix[scorable], scorable

    def level_codes(self, cells: pl.DataFrame) -> list[Ints]:
        return [self._codes(cells, name) for name in self.levels]

    def term_columns(self, index: Index) -> list[tuple[Term, list[int]]]:
        columns = iter([0, *range(2, len(self.terms))])
        widths = (len(self.levels[n]) - 1 if n in self.levels else 1 for n in self.variables)
        return [(t, [*islice(columns, n)]) for t, n in zip(index.terms, widths, strict=True)]

    def _codes(self, values: pl.DataFrame, name: str) -> Ints:
        """−1 for a missing value or a level never seen."""
        given, levels = values.get_column(name), self.levels[name]
        if given.dtype != levels.dtype:
            shared = pl.Float64 if levels.dtype.is_numeric() else pl.String
            given, levels = given.cast(shared), levels.cast(shared)
        position = levels.search_sorted(given).clip(upper_bound=len(levels) - 1)
        is_known = levels.gather(position).eq_missing(given).to_numpy()
        return np.where(is_known, position.cast(pl.Int64).to_numpy(), -1)


class VariablesOnly(PlainRegressors):
    """Stands in where a job fits no linear index. It only says which rows can be scored."""

    @classmethod
    def of(cls, index: Index, cells: pl.DataFrame) -> "VariablesOnly":
        """Take each category's levels from the cells."""
        levels = {}
        for values in map(cells.get_column, index.variables):
            if not (is_number := values.dtype.is_numeric()) or index.has_category(values.name):
                levels[values.name] = (values if is_number else values.cast(str)).unique().sort()
        return cls(index.variables, ["Intercept"], levels)

    def evaluate(self, values: pl.DataFrame) -> tuple[Floats, Bools]:
        scorable = np.ones(values.height, bool)
        for name in self.variables:
            if name in self.levels:
                scorable &= self._codes(values, name) >= 0
            else:
                scorable &= np.isfinite(values.get_column(name).cast(pl.Float64).to_numpy())
        return np.ones((scorable.sum(), 1)), scorable
