"""Warns of a formula that runs code, or that gives the same regressors to several cells."""

from collections.abc import Iterator

import polars as pl

from bigms.job.index import Index
from bigms.job.schema import Model
from bigms.runtime.arrays import Floats
from bigms.runtime.text import listing


def about_formula(model: Model, index: Index, cells: pl.DataFrame, matrix: Floats) -> Iterator[str]:
    """Warn of a formula that runs as Python, or whose variables split the cells needlessly."""
    if index.beyond_safe_set:
        yield (
            f"model.index uses {index.beyond_safe_set}, which is beyond the safe set, and ran as "
            "Python. To score with this output folder or explain it, you will need --trust."
        )
    as_they_are = {factor for term in index.terms for factor in term.factors}
    as_they_are |= {*model.by, *model.cells, *filter(index.has_category, index.variables)}
    computed = [n for n in index.variables if n in cells.columns and n not in as_they_are]
    if not computed:
        return
    regressors = pl.zeros(cells.height, pl.UInt64, eager=True)
    for values in matrix.T:
        regressors = pl.DataFrame({"so_far": regressors, "next": values}).hash_rows()

    def cells_without(names: list[str]) -> int:
        kept = [values for values in cells.iter_columns() if values.name not in names]
        return pl.DataFrame({str(i): v for i, v in enumerate([regressors, *kept])}).n_unique()

    if (needed := cells_without(computed)) < cells.height:
        names = [name for name in computed if cells_without([name]) < cells.height] or computed
        terms = (term.name for term in index.terms if set(term.variables) & set(names))
        yield (
            f"There is a cell for each value of {listing(names)}, though model.index uses only "
            f"{listing(terms)}: {cells.height:,} cells, where {needed:,} would do and more would "
            'get a sign. To pool them, compute the term in data.derive, as in decade = "FLOOR(age '
            '/ 10)", and put that name in the index. To keep them, list the column in model.cells.'
        )
