"""Cuts a continuous variable into intervals."""

from dataclasses import dataclass
from typing import cast

import polars as pl

from bigms.errors import InputError


@dataclass(frozen=True)
class Bins:
    """Each bin holds its lower edge, and the last one its upper edge too."""

    name: str
    key: str
    """The column with the variable's own value."""
    end_keys: list[str]
    edges: list[float]

    def ends(self) -> list[pl.Expr]:
        value, edges = pl.col(self.key), pl.Series(self.edges, dtype=pl.Float64)
        position = pl.lit(edges[1:-1]).search_sorted(value.fill_null(0), side="right")
        return [
            pl.when(value.is_not_null()).then(pl.lit(side).gather(position)).alias(key)
            for key, side in zip(self.end_keys, (edges[:-1], edges[1:]), strict=True)
        ]

    def require_inside(self, values: pl.Series, path: str) -> None:
        for value in cast("list[float]", [values.min(), values.max()] if len(values) else []):
            if not self.edges[0] <= value <= self.edges[-1]:
                raise InputError(
                    f"model.bins: {self.name!r} is {value:g} in {path}, outside the edges "
                    f"{self.edges[0]:g} to {self.edges[-1]:g}. Move an edge (inf works), or list "
                    "the value in data.missing."
                )
