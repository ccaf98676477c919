"""The regressors of a plain sum of columns, with formulaic's values and names."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from bigms.arrays import Bools, Floats, Ints
from bigms.formula.index import Index


@dataclass(frozen=True)
class PlainRegressors:
    variables: list[str]
    terms: list[str]
    levels: dict[str, pl.Series]
    """The sorted levels of each category."""

    @classmethod
    def of(cls, index: Index, cells: pl.DataFrame) -> "PlainRegressors":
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
        matrix = np.zeros((values.height, len(self.terms)))
        scorable, column = np.ones(values.height, bool), 1
        for name in self.variables:
            if name in self.levels:
                code = self._codes(values, name)
                scorable &= code >= 0
                rows = np.flatnonzero(code > 0)
                matrix[rows, column - 1 + code[rows]] = 1
                column += len(self.levels[name]) - 1
            else:
                matrix[:, column] = values.get_column(name).cast(pl.Float64).to_numpy()
                scorable &= np.isfinite(matrix[:, column])
                column += 1
        matrix[:, 0], matrix[:, 1] = matrix[:, 1], 1
        return matrix if scorable.all() else matrix[scorable], scorable

    def level_codes(self, cells: pl.DataFrame) -> list[Ints]:
        return [self._codes(cells, name) for name in self.levels]

    def _codes(self, values: pl.DataFrame, name: str) -> Ints:
        """−1 for a missing value or a level never seen."""
        given, levels = values.get_column(name), self.levels[name]
        if given.dtype != levels.dtype:
            shared = pl.Float64 if levels.dtype.is_numeric() else pl.String
            given, levels = given.cast(shared), levels.cast(shared)
        position = levels.search_sorted(given).clip(upper_bound=len(levels) - 1)
        is_known = levels.gather(position).eq_missing(given).to_numpy()
        return np.where(is_known, position.cast(pl.Int64).to_numpy(), -1)
