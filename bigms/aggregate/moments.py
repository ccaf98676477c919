"""All that inference needs to know about a survey, for any τ."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from bigms.aggregate.levels import PRODUCTS
from bigms.aggregate.sums import Sums
from bigms.arrays import Floats, Ints

Products = tuple[Floats, ...]
_WITHIN = tuple(f"within_{name}" for name in PRODUCTS)


@dataclass(frozen=True)
class Moments:
    """Arrays have one value per cell, in sorted order."""

    n_rows: Floats
    n_clusters: Floats
    weight: Floats
    ones: Floats
    row_squares: Floats
    """Σ w² over the cell's rows."""
    cluster_weights: Floats
    """Σ W_jc·W_c over the cell's clusters, with W_c their weight in all cells of the same fit."""
    products: Products
    """Σ Y², Σ YZ and Σ Z² over the cell's clusters."""
    within_products: Products
    """The same, centred within strata and scaled by m_h / (m_h − 1); raw in lonely strata."""
    lonely_weight: Floats
    lonely_ones: Floats
    df: Floats
    """Σ (m_h − 1) over the strata in which the cell has a row."""
    total_clusters: int
    total_strata: int
    lonely_strata: int
    is_simple: bool
    """Whether the job has no weight, cluster or strata."""

    @property
    def n_cells(self) -> int:
        return len(self.weight)

    @property
    def total_weight(self) -> float:
        return float(self.weight.sum())

    @property
    def means(self) -> Floats:
        return self.ones / self.weight

    @property
    def share_of_ones(self) -> float:
        return float(self.ones.sum()) / self.total_weight

    @property
    def cluster_squares(self) -> float:
        """Σ W_c² over all clusters."""
        return float(self.cluster_weights.sum())

    def select(self, cells: slice) -> "Moments":
        """The moments of one fit's cells. The design stays whole, as it does under `where`."""
        chosen: dict[str, Any] = {}
        for name, value in vars(self).items():
            if isinstance(value, tuple):
                chosen[name] = tuple(part[cells] for part in value)
            elif isinstance(value, np.ndarray):
                chosen[name] = value[cells]
        return replace(self, **chosen)

    @property
    def columns(self) -> dict[str, Floats]:
        """The arrays, under the names that `of_columns` takes."""
        arrays = {
            name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)
        }
        names = (*PRODUCTS, *_WITHIN)
        return arrays | dict(zip(names, (*self.products, *self.within_products), strict=True))

    @classmethod
    def of_columns(cls, columns: Mapping[str, Floats], **design: Any) -> "Moments":
        arrays: dict[str, Any] = {f.name: columns[f.name] for f in fields(cls) if f.name in columns}
        return cls(
            **arrays,
            products=tuple(columns[name] for name in PRODUCTS),
            within_products=tuple(columns[name] for name in _WITHIN),
            **design,
        )


def squared_weights(products: Products) -> Floats:
    """Σ W² from the products of the weights of ones and of zeros."""
    yy, yz, zz = products
    return yy + 2 * yz + zz


class Shifts(NamedTuple):
    """By replicate and cell, how far the weight of ones and of zeros is from the main one."""

    ones: Floats
    zeros: Floats
    scale: float


def cell_moments(survey: Sums, is_simple: bool) -> tuple[pl.DataFrame, Moments]:
    """The sorted cells and their moments, from sums over the whole survey."""
    cells, order = _sorted_cells(survey)
    by_cell = {name: values[order] for name, values in survey.values.items()}
    by_cell |= {name: values[survey.cell[order]] for name, values in survey.cell_values.items()}
    totals = {name: float(values.sum()) for name, values in survey.group_values.items()}
    by_cell |= {"n_rows": by_cell["rows"], "n_clusters": by_cell["clusters"]}
    by_cell.setdefault("cluster_weights", by_cell["row_squares"])
    return cells, Moments.of_columns(
        by_cell,
        total_clusters=int(totals["clusters"]),
        total_strata=int(totals["strata"]),
        lonely_strata=int(totals["lonely_strata"]),
        is_simple=is_simple,
    )


def replicate_shifts(survey: Sums, n_replicates: int, scale: float) -> Shifts:
    cell = survey.cell[_sorted_cells(survey)[1]]
    ones, zeros = (
        np.array([survey.cell_values[f"shift_{kind}_{r}"][cell] for r in range(n_replicates)])
        for kind in ("ones", "zeros")
    )
    return Shifts(ones, zeros, scale)


def with_replicate_variance(moments: Moments, shifts: Shifts) -> Moments:
    ones, zeros, scale = shifts
    pairs = ((ones, ones), (ones, zeros), (zeros, zeros))
    products = tuple(scale * np.einsum("rj,rj->j", first, second) for first, second in pairs)
    df = np.full(moments.n_cells, len(ones) - 1.0)
    return replace(moments, within_products=products, df=df)


def _sorted_cells(survey: Sums) -> tuple[pl.DataFrame, Ints]:
    cells = survey.cells[survey.cell].with_row_index("position").sort(survey.cells.columns)
    return cells.drop("position"), cells["position"].to_numpy()
