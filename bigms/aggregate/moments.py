"""All that inference needs to know about a survey, for any τ."""

from dataclasses import dataclass

import polars as pl

from bigms.aggregate.levels import PRODUCTS
from bigms.aggregate.sums import Sums
from bigms.arrays import Floats

Products = tuple[Floats, ...]


@dataclass(frozen=True)
class Moments:
    """Arrays have one value per cell, in sorted order."""

    n_rows: Floats
    n_clusters: Floats
    weight: Floats
    ones: Floats
    row_squares: Floats
    """Σ w² over the cell's rows."""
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
    cluster_squares: float
    """Σ W_c² over all clusters."""
    is_simple: bool
    """Whether the job has no weight, cluster or strata."""

    @property
    def n_cells(self) -> int:
        return len(self.weight)

    @property
    def total_weight(self) -> float:
        return float(self.weight.sum())

    @property
    def share_of_ones(self) -> float:
        return float(self.ones.sum()) / self.total_weight


def cell_moments(survey: Sums, is_simple: bool) -> tuple[pl.DataFrame, Moments]:
    """The sorted cells and their moments, from sums over the whole survey."""
    cells = survey.cells[survey.cell].with_row_index("position").sort(survey.cells.columns)
    order = cells["position"].to_numpy()
    by_cell = {name: values[order] for name, values in survey.values.items()}
    totals = {name: float(values.sum()) for name, values in survey.group_values.items()}
    return cells.drop("position"), Moments(
        n_rows=by_cell["rows"],
        n_clusters=by_cell["clusters"],
        weight=by_cell["weight"],
        ones=by_cell["ones"],
        row_squares=survey.cell_values["row_squares"][survey.cell[order]],
        products=tuple(by_cell[name] for name in PRODUCTS),
        within_products=tuple(by_cell[f"within_{name}"] for name in PRODUCTS),
        lonely_weight=by_cell["lonely_weight"],
        lonely_ones=by_cell["lonely_ones"],
        df=by_cell["df"],
        total_clusters=int(totals["clusters"]),
        total_strata=int(totals["strata"]),
        lonely_strata=int(totals["lonely_strata"]),
        cluster_squares=totals["cluster_squares"],
        is_simple=is_simple,
    )
