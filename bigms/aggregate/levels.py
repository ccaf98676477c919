"""The steps from clusters to strata, and from strata to the whole survey.

A cluster's score is U = (1 − τ)·Y − τ·Z, with Y and Z the weights of its ones and zeros.
Keeping the products `yy`, `yz` and `zz` gives Σ U² for any τ. A step may only be taken once
its groups are complete, since it squares their sums.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl

from bigms.aggregate.adding import total_by
from bigms.aggregate.keys import factorize
from bigms.aggregate.sums import Sums, add_up
from bigms.arrays import Floats, Ints

PRODUCTS = ("yy", "yz", "zz")


def clusters_to_strata(table: Sums, strata_keys: Sequence[str], by_keys: Sequence[str]) -> Sums:
    stratum, strata = factorize_groups(table.groups.select(strata_keys), table.groups.height)
    weight = table.values["weight"]

    def values() -> Iterator[tuple[str, Floats | None]]:
        yield from table.values.items()
        yield "clusters", None
        yield from _products(table.values["ones"], weight - table.values["ones"])

    part, n_parts = table.group, table.groups.height
    if by_keys and len(table):
        fit = factorize(table.cells.select(by_keys))[0].take(table.cell)
        part, parts = factorize(pl.DataFrame({"cluster": part, "fit": fit}).cast(pl.Int64))
        n_parts = parts.height
    # Summed over a fit's cells, this gives the squares of its clusters' weights.
    crossed = weight * total_by(part, weight, n_parts).take(part)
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
