"""The sums of each cell from which its score and variance follow, for any τ.

A cluster's score is U = (1 − τ)·Y − τ·Z, with Y and Z the weights of its ones and zeros. So the
products `yy`, `yz` and `zz` give Σ U².
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np

from bigms.runtime.arrays import Floats, Ints

PRODUCTS = ("yy", "yz", "zz")
Products = tuple[Floats, ...]
WITHIN = tuple(f"within_{name}" for name in PRODUCTS)

BETWEEN = tuple(f"between_{name}" for name in PRODUCTS)


@dataclass(frozen=True)
class Moments:
    """All that inference needs to know of a survey. Arrays have a value for each cell, in order."""

    n_rows: Floats
    n_clusters: Floats
    weight: Floats
    ones: Floats
    row_squares: Floats
    """Σ w² over the cell's rows."""
    floor_squares: Floats
    """Σ w², less the part that a finite population of rows takes out of the variance."""
    cluster_weights: Floats
    """Σ W_jc·W_c over the cell's clusters, with W_c their weight in all cells of the same fit."""
    products: Products
    """Σ Y², Σ YZ and Σ Z² over the cell's clusters."""
    design_products: Products
    """The design's variance of the cell's ΣY, their covariance with ΣZ, and the variance of ΣZ.

    Lonely strata are not yet centred. moments.parquet calls these `within_yy` and so on.
    """
    between_products: Products
    """The part of `design_products` that lies between imputations."""
    lonely_weight: Floats
    lonely_ones: Floats
    df: Floats
    """The design's degrees of freedom for the cell."""
    total_clusters: int
    total_strata: int
    lonely_strata: int
    lonely_share: float
    """Their number, with each counted by the share of its variance that the design keeps."""
    n_imputations: int = 1
    used_clusters: int = 0
    used_strata: int = 0
    """The strata with a used row; 0 if that is not known."""

    @property
    def n_cells(self) -> int:
        """The number of cells."""
        return len(self.weight)

    @property
    def total_weight(self) -> float:
        """Σ w over all cells."""
        return float(self.weight.sum())

    @property
    def means(self) -> Floats:
        """Each cell's weighted share of ones, Σ wy / Σ w."""
        return self.ones / self.weight

    @property
    def share_of_ones(self) -> float:
        """Σ wy / Σ w over all cells."""
        return float(self.ones.sum()) / self.total_weight

    @property
    def cluster_squares(self) -> float:
        """Σ W_c² over all clusters, where W_c is a cluster's weight."""
        return float(self.cluster_weights.sum())

    def select(self, cells: slice | Ints) -> "Moments":
        """Take the moments of one fit's cells. The design stays whole, as it does under `where`."""
        chosen: dict[str, Any] = {}
        for name, value in vars(self).items():
            if isinstance(value, tuple):
                chosen[name] = tuple(part[cells] for part in value)
            elif isinstance(value, np.ndarray):
                chosen[name] = value[cells]
        return replace(self, **chosen)

    @property
    def totals(self) -> dict[str, Any]:
        """The values that belong to the whole survey, as `of_columns` takes them."""
        return {name: v for name, v in vars(self).items() if not isinstance(v, tuple | np.ndarray)}

    @property
    def columns(self) -> dict[str, Floats]:
        """The arrays, under the names that `of_columns` takes."""
        arrays = {
            name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)
        }
        products = (*self.products, *self.design_products, *self.between_products)
        return arrays | dict(zip((*PRODUCTS, *WITHIN, *BETWEEN), products, strict=True))

    @classmethod
    def of_columns(cls, columns: Mapping[str, Floats], **totals: Any) -> "Moments":
        """Rebuild moments from their `columns` and `totals`."""
        # A folder of format 1 has neither finite populations nor imputations.
        columns = (
            {"floor_squares": columns["row_squares"]}
            | dict.fromkeys(BETWEEN, 0 * columns["weight"])
            | dict(columns)
        )
        arrays: dict[str, Any] = {f.name: columns[f.name] for f in fields(cls) if f.name in columns}
        return cls(
            **arrays,
            products=tuple(columns[name] for name in PRODUCTS),
            design_products=tuple(columns[name] for name in WITHIN),
            between_products=tuple(columns[name] for name in BETWEEN),
            **totals,
        )


def squared_weights(products: Products) -> Floats:
    """Compute Σ W² = yy + 2·yz + zz over units, whose ones weigh y and whose zeros weigh z."""
    yy, yz, zz = products
    return yy + 2 * yz + zz


class Shifts(NamedTuple):
    """How far each replicate moves the weight of ones and of zeros, by replicate and cell."""

    ones: Floats
    zeros: Floats
    spread: float
    """Over rows, the weighted mean of Σ_r scale_r·(w_r / w − 1)², which most methods make 1."""


def squared_score(products: Products, tau: float | Floats) -> Floats:
    """Compute Σ U² over units, where U = (1 − τ)·y − τ·z is a unit's sum of w(outcome − τ)."""
    yy, yz, zz = products
    return (1 - tau) ** 2 * yy - 2 * tau * (1 - tau) * yz + tau**2 * zz
