"""Sums clusters into strata, strata into the whole survey, and that into the cells' moments.

A step may only be taken once its units are complete, since it squares their sums.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from bigms.method.design import SKETCH_WIDTH, Concentration, SurveyDesign, log_share
from bigms.method.imputation import pool_moments
from bigms.method.moments import PRODUCTS, WITHIN, Moments, Shifts, squared_weights
from bigms.runtime.arrays import Floats, Ints
from bigms.runtime.kernels import kernel
from bigms.runtime.keys import (
    counting_sort,
    factorize,
    factorize_units,
    one_unit,
    ranks,
    refine,
    take,
)
from bigms.survey.rows import FPC, IMPUTATION
from bigms.survey.sums import SIGNED, Sums, total_by

_SUMS = ("rows", "weight", "ones")


def clusters_to_strata(table: Sums, strata_keys: Sequence[str], by_keys: Sequence[str]) -> Sums:
    """Square each cluster's sums, and add them up by stratum. A pair's entries may be several."""
    n_cells, n_units, unit = table.cells.height, table.units.height, table.unit
    stratum, strata = factorize_units(table.units.select(strata_keys), n_units)
    sizes = np.bincount(stratum) if strata.height > 1 else np.full(strata.height, n_units)
    if strata.height > 1:
        unit = take(ranks(counting_sort(stratum, strata.height)[0]), unit)
    entries, starts = counting_sort(unit, n_units)
    # Each entry's part of its cluster: the cells of its group there.
    part, n_parts = unit, n_units
    if by_keys:
        group = factorize(table.cells.select(by_keys))[0].astype(np.int64)
        n_parts = len(refine(part := unit.copy(), n_units, take(group, table.cell)))
    # The kernel takes a loose table's one value for the weight, and no rows for a sign of that.
    rows, weight, ones = (table.values.get(name, np.zeros(0)) for name in _SUMS)
    sums = rows, table.values.get(SIGNED, weight), ones
    most = min(len(unit), strata.height * n_cells)
    pairs, values = np.empty((most, 2), np.int32), np.empty((most, 7))
    n_used, held = np.zeros(strata.height), np.zeros((n_cells, 11))
    places = entries, starts[np.append(0, sizes.cumsum())], table.cell, unit, part
    n_pairs = _square_clusters(*places, *sums, pairs, values, n_used, held, np.zeros(n_parts))
    by_pair = zip((*_SUMS, "clusters", *PRODUCTS), values[:n_pairs].T.copy(), strict=True)
    return Sums(
        table.cells,
        strata,
        pairs[:n_pairs, 0].copy(),
        pairs[:n_pairs, 1].copy(),
        dict(by_pair),
        table.cell_values | {"cluster_weights": held[:, 7].copy()},
        {"clusters": sizes.astype(float), "used_clusters": n_used},
    )


@kernel("pairs", "values", "n_used", "held", "in_part", steps=lambda order, *_: 8 * len(order))
def _square_clusters(
    entries: Ints,
    edges: Ints,
    cell: Ints,
    unit: Ints,
    part: Ints,
    rows: Floats,
    weight: Floats,
    ones: Floats,
    pairs: Ints,
    values: Floats,
    n_used: Floats,
    held: Floats,
    in_part: Floats,
) -> int:
    """Find and count the (cell, stratum) pairs, and give their values.

    `entries` are in the order of their strata, between `edges`, and then of their clusters. For
    each cell, `held` has the stratum's seven values; `Moments.cluster_weights`; and the latest
    cluster plus one, with its ones and zeros so far. Squares grow entry by entry, since a loop
    over each small cluster would end where no processor can predict.
    """
    for i in range(len(part)):
        in_part[np.uint32(part[i])] += abs(weight[i])
    n_pairs, latest = 0, -1
    for stratum in range(len(edges) - 1):
        first_pair, n_clusters = n_pairs, 0
        for i in entries[edges[stratum] : edges[stratum + 1]]:
            sums, total, cluster = held[np.uint32(cell[i])], abs(weight[i]), int(unit[i])
            n_rows, y = (rows[i], ones[i]) if len(rows) else (1.0, (total + weight[i]) / 2)
            if not sums[3]:
                pairs[n_pairs, 0], pairs[n_pairs, 1] = cell[i], stratum
                n_pairs += 1
            n_clusters, latest = n_clusters + int(cluster != latest), cluster
            goes_on, z = 1.0 * (sums[8] == cluster + 1), total - y
            y_before, z_before = goes_on * sums[9], goes_on * sums[10]
            sums[0] += n_rows
            sums[1] += total
            sums[2] += y
            sums[3] += 1 - goes_on
            sums[4] += y * (2 * y_before + y)
            sums[5] += y * (z_before + z) + z * y_before
            sums[6] += z * (2 * z_before + z)
            sums[7] += total * in_part[np.uint32(part[i])]
            sums[8], sums[9], sums[10] = cluster + 1, y_before + y, z_before + z
        n_used[stratum] = n_clusters
        for pair in range(first_pair, n_pairs):
            for k in range(7):
                values[pair, k], held[pairs[pair, 0], k] = held[pairs[pair, 0], k], 0
    return n_pairs


def strata_to_survey(table: Sums, design: SurveyDesign, copies: int = 1) -> Sums:
    """Centre each stratum, and add them up. The scan has counted each unit `copies` times."""
    n_units, fpc = table.unit_values["clusters"] / copies, fpc_of(table.units)
    kept = design.kept_variance(n_units, fpc)
    on_squares, on_totals, spare, lonely, own_kept = (
        values.take(table.unit)
        for values in (
            *design.stratum_factors(n_units, fpc),
            n_units - 1,
            kept * (n_units == 1),
            kept,
        )
    )
    ones, weight = table.values["ones"], table.values["weight"]

    def values() -> Iterator[tuple[str, Floats]]:
        yield from table.values.items()
        yield "strata", np.ones(len(table))
        yield "spare_units", spare
        yield (
            "shares",
            (shares := own_kept * squared_weights(tuple(table.values[n] for n in PRODUCTS))),
        )
        yield "log_shares", log_share(shares, spare)
        yield "lonely_ones", ones * lonely
        yield "lonely_weight", weight * lonely
        zeros = weight - ones
        for name, product in zip(PRODUCTS, (ones**2, ones * zeros, zeros**2), strict=True):
            yield f"within_{name}", on_squares * table.values[name] - on_totals * product

    by_stratum = {
        "clusters": n_units,
        "strata": np.ones_like(n_units),
        "used_clusters": table.unit_values.get("used_clusters", np.nan * n_units),
        "used_strata": np.sign(total_by(table.unit, None, len(n_units))),
        "lonely_strata": 1.0 * (n_units == 1) * (kept > 0),
        "lonely_share": kept * (n_units == 1),
    }
    unit_values = {name: values.sum(keepdims=True) for name, values in by_stratum.items()}
    unit = np.zeros(len(table), np.int32)
    return replace(
        table, units=one_unit(), unit=unit, values=dict(values()), unit_values=unit_values
    ).added()


def fpc_of(strata: pl.DataFrame) -> Floats | None:
    """Give each stratum's value of data.fpc, if the job has that."""
    return strata[FPC].to_numpy() if FPC in strata.columns else None


@dataclass(frozen=True)
class _CellTotals:
    """The weights of each cell's ones and zeros, as totals whose variance a design can give."""

    by_cell: dict[str, Floats]
    shifts: Shifts

    def over_strata(self, design: SurveyDesign) -> Floats:
        # strata_to_survey has applied the design's factors, on the workers.
        return np.array([self.by_cell[name] for name in WITHIN])

    def over_replicates(self, scales: Floats) -> Floats:
        ones, zeros, _ = self.shifts
        pairs = ((ones, ones), (ones, zeros), (zeros, zeros))
        return np.array([np.einsum("r,rj,rj->j", scales, *pair) for pair in pairs])


def cell_moments(survey: Sums, design: SurveyDesign) -> tuple[pl.DataFrame, Moments, Shifts]:
    """Turn the survey's sums into sorted cells, their moments and their replicates' shifts."""
    cells = survey.cells[survey.cell].with_row_index("position").sort(survey.cells.columns)
    order = cells["position"].to_numpy()
    by_cell = {name: values[order] for name, values in survey.values.items()}
    by_cell |= {name: values[survey.cell[order]] for name, values in survey.cell_values.items()}
    totals = {name: float(values.sum()) for name, values in survey.unit_values.items()}
    by_cell |= {"n_rows": by_cell["rows"], "n_clusters": by_cell["clusters"]}
    by_cell.setdefault("cluster_weights", by_cell["row_squares"])
    # Where rows are the units, their shares are Σ w² with the finite population's correction.
    by_cell["floor_squares"] = by_cell["shares" if design.has_independent_rows else "row_squares"]
    replicates = range(len(design.replicates))
    ones, zeros = (
        np.array([by_cell.pop(f"shift_{kind}_{r}") for r in replicates])
        for kind in ("ones", "zeros")
    )
    shifts = Shifts(
        ones, zeros, float(np.sum(by_cell.get("shift_squares", 0)) / by_cell["weight"].sum())
    )
    by_cell |= zip(WITHIN, design.variance(_CellTotals(by_cell, shifts)), strict=True)
    sketch = np.zeros((len(order), *[SKETCH_WIDTH * bool(replicates)] * 2))
    for k, (i, j) in enumerate(zip(*np.triu_indices(sketch.shape[1]), strict=True)):
        sketch[:, i, j] = sketch[:, j, i] = by_cell.pop(f"sketch_{k}")
    unit_squares = squared_weights(tuple(by_cell[name] for name in PRODUCTS))
    in_clusters = (1 - by_cell["row_squares"] / unit_squares).clip(0)
    in_strata = (by_cell[name] for name in ("spare_units", "shares", "log_shares"))
    spread = Concentration._make([*in_strata, in_clusters, sketch])
    moments = Moments.of_columns(
        by_cell | {"df": design.df(spread)},
        total_clusters=round(totals["clusters"]),
        total_strata=round(totals["strata"]),
        lonely_strata=round(totals["lonely_strata"]),
        lonely_share=totals["lonely_share"],
        used_clusters=int(np.nan_to_num(totals["used_clusters"])),
        used_strata=round(totals["used_strata"]),
    )
    return cells.drop("position"), moments, shifts


def pool_imputations(
    cells: pl.DataFrame, moments: Moments, by: list[str]
) -> tuple[pl.DataFrame, Moments]:
    """Combine the imputations, which the last column of the sorted cells numbers."""
    keys = cells.drop(IMPUTATION)
    is_first = keys.select(pl.struct(pl.all()).is_first_distinct()).to_series()
    group = factorize_units(cells.select(by), cells.height)[0]
    imputation = factorize(cells.select(IMPUTATION))[0]
    return keys.filter(is_first), pool_moments(
        moments, is_first.cum_sum().to_numpy().astype(int) - 1, imputation, group
    )
