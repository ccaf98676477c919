"""The steps from rows to clusters, to strata, to the whole survey.

A cluster's score is U = (1 − τ)·Y − τ·Z, with Y and Z the weights of its ones and zeros.
Keeping the products `yy`, `yz` and `zz` gives Σ U² for any τ. A step may only be taken once
its groups are complete, since it squares their sums.
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import polars as pl

from bigms.aggregate.keys import factorize
from bigms.aggregate.sums import Sums, add_up, total_by
from bigms.arrays import Bools, Floats, Ints

PRODUCTS = ("yy", "yz", "zz")


def sum_rows(
    cell_keys: pl.DataFrame,
    design_keys: pl.DataFrame,
    used: Bools | None,
    weight: Floats,
    outcome: Bools,
    *,
    clustered: bool,
    n_design_rows: int,
    replicates: Iterable[Floats] = (),
) -> Sums:
    """Sums by cluster or, when each row is its own cluster, straight by stratum.

    `design_keys` and `used` cover every row of the design; the rest only the used rows.
    """
    cell, cells = factorize(cell_keys)
    design_group, groups = factorize_groups(design_keys, n_design_rows)
    group = design_group if used is None else design_group[used]
    squares = weight * weight

    def values() -> Iterator[tuple[str, Floats | None]]:
        yield "rows", None
        yield "weight", weight
        yield "ones", weight * outcome
        if not clustered:
            yield "clusters", None
            yield "yy", squares * outcome
            yield "yz", np.zeros_like(squares)
            yield "zz", squares * ~outcome

    group_values = {}
    if not clustered:
        group_values["clusters"] = total_by(design_group, None, groups.height)
    cell_values = {"row_squares": total_by(cell, squares, cells.height)}
    slot = None
    for number, replicate in enumerate(replicates):
        slot = 2 * cell + outcome if slot is None else slot
        shifts = total_by(slot, replicate - weight, 2 * cells.height)
        cell_values |= {f"shift_zeros_{number}": shifts[::2], f"shift_ones_{number}": shifts[1::2]}
    return add_up(cells, groups, cell, group, values(), cell_values, group_values)


def clusters_to_strata(table: Sums, strata_keys: Sequence[str], by_keys: Sequence[str]) -> Sums:
    stratum, strata = factorize_groups(table.groups.select(strata_keys), table.groups.height)
    weight = table.values["weight"]

    def values() -> Iterator[tuple[str, Floats | None]]:
        yield from table.values.items()
        yield "clusters", None
        yield from _products(table.values["ones"], weight - table.values["ones"])

    part = table.group
    if by_keys and len(table):
        fit = factorize(table.cells.select(by_keys))[0].take(table.cell)
        part = factorize(pl.DataFrame({"cluster": part, "fit": fit}).cast(pl.Int64))[0]
    # Summed over a fit's cells, this gives the squares of its clusters' weights.
    crossed = weight * total_by(part, weight, 0).take(part)
    cell_values = {"cluster_weights": total_by(table.cell, crossed, table.cells.height)}
    group_values = {"clusters": total_by(stratum, None, strata.height)}
    return add_up(
        table.cells,
        strata,
        table.cell,
        stratum.take(table.group),
        values(),
        table.cell_values | cell_values,
        group_values,
    )


def strata_to_survey(table: Sums) -> Sums:
    stratum_size = table.group_values["clusters"]
    size = stratum_size.take(table.group)
    is_lonely = size == 1
    ones, weight = table.values["ones"], table.values["weight"]

    def values() -> Iterator[tuple[str, Floats | None]]:
        yield from table.values.items()
        yield "df", size - 1
        yield "lonely_ones", ones * is_lonely
        yield "lonely_weight", weight * is_lonely
        # A stratum's only cluster is centred later, on the mean of all clusters.
        for name, product in _products(ones, weight - ones):
            raw = table.values[name]
            centred = (raw * size - product) / np.maximum(size - 1, 1)
            yield f"within_{name}", np.where(is_lonely, raw, centred)

    by_stratum = table.group_values | {
        "strata": np.ones_like(stratum_size),
        "lonely_strata": (stratum_size == 1).astype(float),
    }
    group_values = {name: values.sum(keepdims=True) for name, values in by_stratum.items()}
    group = np.zeros(len(table), np.int32)
    return add_up(
        table.cells, _one_group(), table.cell, group, values(), table.cell_values, group_values
    )


def _products(ones: Floats, zeros: Floats) -> Iterator[tuple[str, Floats]]:
    yield "yy", ones * ones
    yield "yz", ones * zeros
    yield "zz", zeros * zeros


def factorize_groups(keys: pl.DataFrame, n_items: int) -> tuple[Ints, pl.DataFrame]:
    return factorize(keys) if keys.width else (np.zeros(n_items, np.int64), _one_group())


def _one_group() -> pl.DataFrame:
    return pl.DataFrame({"all": [0]})
