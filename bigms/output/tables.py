"""The output tables: their columns, and how a user's columns sit among them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import polars as pl

from bigms.job.scenarios import Scenario

Columns = dict[str, tuple[type[pl.DataType], str]]

SCENARIO_COLUMNS: Columns = {
    "scenario": (pl.Int64, "The scenario's number, from 0."),
    "tau": (pl.Float64, "The threshold for P(Y=1)."),
    "alpha": (pl.Float64, "One minus the joint confidence level of the signs."),
    "epsilon": (pl.Float64, "The margin that the index must clear in a signed cell."),
    "region": (pl.String, "The confidence region."),
    "design": (pl.String, "random or fixed."),
}
_ROWS_AND_WEIGHT: Columns = {
    "n_rows": (pl.Int64, "Used rows."),
    "weight_sum": (pl.Float64, "The sum of their weights."),
}
_BOUNDS: Columns = {
    "lower": (pl.Float64, "The least value that fits the signs; -inf if unbounded; null if none."),
    "upper": (pl.Float64, "The greatest such value; inf if unbounded; null if none."),
}


@dataclass(frozen=True)
class Layout:
    name: str
    row: str
    results: Columns
    user_columns: str | None = None
    leading: Columns = field(default_factory=lambda: SCENARIO_COLUMNS)

    @property
    def file(self) -> str:
        return f"{self.name}.parquet"

    def frame(
        self,
        scenario: Scenario | None,
        results: Mapping[str, Any],
        user: pl.DataFrame | None = None,
    ) -> pl.DataFrame:
        """Rows of this table. The user's columns must already be renamed."""
        values = [pl.Series(n, results[n]).cast(kind) for n, (kind, _) in self.results.items()]
        leading = [
            pl.repeat(getattr(scenario, name), len(values[0]), dtype=kind, eager=True).alias(name)
            for name, (kind, _) in self.leading.items()
        ]
        return pl.DataFrame([*leading, *(user.iter_columns() if user is not None else ()), *values])


SCENARIOS = Layout(
    "scenarios",
    "scenario",
    {
        "status": (pl.String, "ok, or rejected if no coefficients fit the signs."),
        "n_cells": (pl.Int64, "Cells."),
        "n_signed": (pl.Int64, "Cells with a sign."),
        "n_one": (pl.Int64, "Targets labelled 1."),
        "n_zero": (pl.Int64, "Targets labelled 0."),
        "n_abstain": (pl.Int64, "Targets whose reason is abstain."),
        "max_epsilon": (pl.Float64, "The largest epsilon that fits; negative if even 0 does not."),
        "model_p_value": (pl.Float64, "The largest alpha, at most 1, that fits; null for sample."),
        "model_log10_p_value": (pl.Float64, "Its logarithm, for values too small to store."),
        "n_targets": (pl.Int64, "Targets."),
        "n_unscorable": (pl.Int64, "Targets with a missing value or a level never seen."),
        "share_one": (pl.Float64, "The share of the survey's weight in cells labelled 1."),
        "share_zero": (pl.Float64, "The share in cells labelled 0."),
        "share_abstain": (pl.Float64, "The share in cells left open."),
    },
)
CELLS = Layout(
    "cells",
    "scenario and cell",
    {
        "n_rows": _ROWS_AND_WEIGHT["n_rows"],
        "n_clusters": (pl.Int64, "Clusters with a used row in the cell."),
        "weight_sum": (pl.Float64, "The weight of the cell's used rows."),
        "mean": (pl.Float64, "The weighted share of ones."),
        "score": (pl.Float64, "(mean - tau) times the cell's share of the weight."),
        "std_error": (pl.Float64, "The standard error of the score."),
        "half_width": (pl.Float64, "Half the width of the score's interval."),
        "sign": (pl.Int64, "1, -1, or 0 for no constraint."),
        "in_conflict": (pl.Boolean, "Whether the cell is in a least set that cannot all hold."),
    },
    user_columns="the cell's columns",
)
COEFFICIENTS = Layout(
    "coefficients",
    "scenario and term",
    {"term": (pl.String, "The term, as formulaic names it."), **_BOUNDS},
)
TARGETS = Layout(
    "targets",
    "scenario and target",
    {
        **_BOUNDS,
        "label": (pl.Int64, "1, 0 or null."),
        "reason": (pl.String, "bounds, abstain, randomized, cost, rejected or unscorable."),
    },
    user_columns="the target's columns",
)
CLUSTERS = Layout(
    "clusters",
    "cell and cluster",
    {**_ROWS_AND_WEIGHT, "outcome_sum": (pl.Float64, "The weight of those whose outcome is 1.")},
    user_columns="the cell's, strata and cluster columns",
    leading={},
)
LAYOUTS = (SCENARIOS, CELLS, COEFFICIENTS, TARGETS, CLUSTERS)

# One set for the tables that hold users' columns, so that those tables join on the same names.
_TAKEN = {name for t in LAYOUTS if t.user_columns for name in (*t.leading, *t.results)}


def renames(user_columns: Iterable[str]) -> dict[str, str]:
    """The output name of each user's column that has the name of a result column."""
    names = list(dict.fromkeys(user_columns))
    renamed = {}
    for name in filter(_TAKEN.__contains__, names):
        renamed[name] = f"input_{name}"
        while renamed[name] in names:
            renamed[name] = f"input_{renamed[name]}"
    return renamed
