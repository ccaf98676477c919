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
from bigms.survey.keys import counting_sort, factorize, factorize_units, one_unit
from bigms.survey.rows import FPC, IMPUTATION
from bigms.survey.sums import SIGNED, Sums, total_by

_SUMS = ("rows", "weight", "ones")


def clusters_to_strata(table: Sums, strata_keys: Sequence[str], by_keys: Sequence[str]) -> Sums:
    """Square each cluster's sums, and add them up by stratum. A pair's entries may be several."""
    stratum, strata = factorize_units(table.units.select(strata_keys), table.units.height)
    group, groups = factorize_units(table.cells.select(by_keys), table.cells.height)
    clusters, firsts = counting_sort(stratum, strata.height)
    # The kernel takes a loose table's one value for the weight, and no rows for a sign of that.
    sums = [table.values.get(name, np.zeros(0)) for name in _SUMS]
    sums[1] = table.values.get(SIGNED, sums[1])
    entries, starts = counting_sort(table.unit, table.units.height)
    pairs, values, crossed = _square_clusters(
        entries,
        starts,
        clusters,
        firsts,
        table.cell.astype(np.int32, copy=False),
        group.astype(np.uint32),
        groups.height,
        *sums,
    )
    n_used = total_by(stratum, np.sign(np.diff(starts), dtype=float), strata.height)
    return Sums(
        table.cells,
        strata,
        pairs[:, 0],
        pairs[:, 1],
        dict(zip((*_SUMS, "clusters", *PRODUCTS), np.ascontiguousarray(values.T), strict=True)),
        table.cell_values | {"cluster_weights": crossed},
        {"clusters": np.diff(firsts).astype(float), "used_clusters": n_used},
    )


@kernel()
def _square_clusters(
    entries: Ints,
    starts: Ints,
    clusters: Ints,
    firsts: Ints,
    cell: Ints,
    group: Ints,
    n_groups: int,
    rows: Floats,
    weight: Floats,
    ones: Floats,
) -> tuple[Ints, Floats, Floats]:
    """Give the (cell, stratum) pairs, their values, and each cell's `Moments.cluster_weights`.

    `entries` are in the order of their clusters, and `clusters` in the order of their strata.
    """
    n_cells, n_pairs = len(group), 0
    most = min(len(entries), (len(firsts) - 1) * n_cells)
    pairs, values = np.empty((most, 2), np.int32), np.zeros((most, 7))
    held, in_group, crossed = np.zeros((n_cells, 3)), np.zeros(n_groups), np.zeros(n_cells)
    touched, pair_of = np.empty(n_cells + 1, np.uint32), np.full(n_cells, -1)
    for stratum in range(len(firsts) - 1):
        first_pair = n_pairs
        for place in range(firsts[stratum], firsts[stratum + 1]):
            n = 0
            for at in range(starts[clusters[place]], starts[clusters[place] + 1]):
                i = entries[at]
                c = np.uint32(cell[i])
                touched[n] = c
                n += int(held[c, 0] == 0)
                if len(rows):
                    n_rows, total, y = rows[i], weight[i], ones[i]
                else:
                    n_rows, total, y = 1.0, abs(weight[i]), (abs(weight[i]) + weight[i]) / 2
                held[c, 0] += n_rows
                held[c, 1] += total
                held[c, 2] += y
                in_group[group[c]] += total
            for k in range(n):
                c = touched[k]
                if pair_of[c] < first_pair:
                    pair_of[c], pairs[n_pairs, 0], pairs[n_pairs, 1] = n_pairs, c, stratum
                    n_pairs += 1
                p, n_rows, total, y = np.uint32(pair_of[c]), held[c, 0], held[c, 1], held[c, 2]
                z = total - y
                values[p, 0] += n_rows
                values[p, 1] += total
                values[p, 2] += y
                values[p, 3] += 1
                values[p, 4] += y * y
                values[p, 5] += y * z
                values[p, 6] += z * z
                crossed[c] += total * in_group[group[c]]
                held[c, 0] = held[c, 1] = held[c, 2] = 0
            for k in range(n):
                in_group[group[touched[k]]] = 0
    return pairs[:n_pairs], values[:n_pairs], crossed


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
