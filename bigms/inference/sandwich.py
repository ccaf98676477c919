"""The design variance of statistics that are linear in the cells' residuals, as in R's svyglm."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy import sparse

from bigms.aggregate.adding import total_by
from bigms.aggregate.keys import factorize
from bigms.aggregate.levels import factorize_groups
from bigms.aggregate.sums import Sums
from bigms.arrays import Floats, Ints

_CLUSTERS_AT_ONCE = 1 << 16


class StratumTotals(NamedTuple):
    """Over some clusters, with a row for each stratum and a column for each statistic."""

    strata: pl.DataFrame
    clusters: Floats
    sums: sparse.csr_array
    squares: sparse.csr_array


def stratum_totals(
    table: Sums,
    strata_keys: list[str],
    clustered: bool,
    chances: Floats,
    influence: sparse.csr_array,
) -> StratumTotals:
    """The table's groups must be complete. `influence` has a row for each of its cells."""

    def by_group(values: Floats) -> sparse.csr_array:
        shape = (table.groups.height, table.cells.height)
        return sparse.csr_array((values, (table.group, table.cell)), shape=shape)

    chance = chances[table.cell]
    residuals = by_group(table.values["ones"] - chance * table.values["weight"])
    if not clustered:
        squares = by_group((1 - chance) ** 2 * table.values["yy"] + chance**2 * table.values["zz"])
        sizes = table.group_values["clusters"]
        return StratumTotals(
            table.groups, sizes, residuals @ influence, squares @ influence.power(2)
        )
    stratum, strata = factorize_groups(table.groups.select(strata_keys), table.groups.height)
    sums = squares = sparse.csr_array((strata.height, influence.shape[1]))
    for start in range(0, len(stratum), _CLUSTERS_AT_ONCE):
        some = slice(start, start + _CLUSTERS_AT_ONCE)
        scores, add = residuals[some] @ influence, _adder(stratum[some], strata.height)
        sums, squares = sums + add @ scores, squares + add @ scores.power(2)
    return StratumTotals(strata, total_by(stratum, None, strata.height), sums, squares)


def design_variance(parts: Sequence[StratumTotals]) -> Floats:
    stratum, strata = factorize(pl.concat(part.strata for part in parts))
    add = _adder(stratum, strata.height)
    size = add @ np.concatenate([part.clusters for part in parts])
    sums = add @ sparse.vstack([part.sums for part in parts])
    squares = add @ sparse.vstack([part.squares for part in parts])
    # A lonely cluster is centred on the mean of all, which is zero at the estimate.
    spare = np.maximum(size - 1, 1)
    return np.asarray(np.maximum((size / spare) @ squares - (size > 1) / spare @ sums.power(2), 0))


def _adder(codes: Ints, size: int) -> sparse.csr_array:
    items = np.arange(len(codes))
    return sparse.csr_array((np.ones(len(codes)), (codes, items)), shape=(size, len(codes)))
