"""The output tables: their columns, and how a user's columns sit among them."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import polars as pl

Columns = dict[str, tuple[type[pl.DataType] | pl.DataType, str]]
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
_PRODUCTS = {
    "yy": "the squared weight of ones",
    "yz": "the weight of ones times that of zeros",
    "zz": "the squared weight of zeros",
}
ON_REQUEST = (
    "logit_label",
    "breakdown_epsilon",
    "chance",
    "chance_lower",
    "chance_upper",
    "is_withdrawn",
)
MEAN_ERRORS = ("mean_std_error", "mean_lower", "mean_upper")
# Users' columns had these names first, and keep them. The result column takes a prefix.
YIELDING = (
    *MEAN_ERRORS,
    *("label_basis", "index_estimate", "best_guess", "opposes_cell", "df"),
    *("share_by_cell", "share_by_bounds", "share_by_smooth", "share_by_logit"),
    *("is_extrapolated", "n_extrapolated"),
    *("chance", "chance_lower", "chance_upper", "is_withdrawn", "n_withdrawn"),
    *("share_by_flexible", "share_withdrawn", "flexible_critical", "flexible_roughness"),
    *("directions", "tau_std_error"),
    "flexible_shift",
)
_BY = "the columns of model.by"


@dataclass(frozen=True)
class Layout:
    """The name and the columns of one output table."""

    name: str
    row: str
    results: Columns
    user_columns: str | None = None
    leading: Columns = field(default_factory=lambda: SCENARIO_COLUMNS)

    @property
    def file(self) -> str:
        """Its name in the output folder."""
        return f"{self.name}.parquet"

    def frame(self, values: Mapping[str, Any], user: pl.DataFrame | None = None) -> pl.DataFrame:
        """Build rows of this table. A leading value may stand for all rows, and NaN means null.

        The user's columns must already be renamed.
        """
        wanted = {n: c for n, c in self.results.items() if n in values or n not in ON_REQUEST}
        taken = () if user is None else user.columns
        results = [
            _series(result_name(n, taken), values[n], kind) for n, (kind, _) in wanted.items()
        ]
        leading = [
            pl.repeat(values[name], len(results[0]), dtype=kind, eager=True).alias(name)
            if np.isscalar(values[name])
            else _series(name, values[name], kind)
            for name, (kind, _) in self.leading.items()
        ]
        return pl.DataFrame(
            [*leading, *(user.iter_columns() if user is not None else ()), *results]
        )


def result_name(name: str, user_columns: Collection[str]) -> str:
    """Return what a result column is called beside these columns of the user's."""
    while name in user_columns:
        name = f"bigms_{name}"
    return name


def _series(name: str, values: Any, kind: type[pl.DataType] | pl.DataType) -> pl.Series:
    series = pl.Series(name, values, strict=False)
    return (series.fill_nan(None) if series.dtype.is_float() else series).cast(kind)


SCENARIOS = Layout(
    "scenarios",
    "scenario and group",
    {
        "status": (
            pl.String,
            "ok; rejected if the signs do not fit; relaxed if some were dropped.",
        ),
        "n_cells": (pl.Int64, "Cells."),
        "n_signed": (pl.Int64, "Cells with a sign."),
        "n_one": (pl.Int64, "Targets labelled 1."),
        "n_zero": (pl.Int64, "Targets labelled 0."),
        "n_abstain": (pl.Int64, "Targets whose reason is abstain."),
        "max_epsilon": (pl.Float64, "The largest epsilon that fits; negative if even 0 does not."),
        "model_p_value": (
            pl.Float64,
            "The largest alpha, at most 1, that fits; null with no test.",
        ),
        "model_log10_p_value": (pl.Float64, "Its logarithm, for values too small to store."),
        "n_targets": (pl.Int64, "Targets."),
        "n_unscorable": (pl.Int64, "Targets with a missing value or a level never seen."),
        "share_one": (pl.Float64, "The share of the used rows' weight that is labelled 1."),
        "share_zero": (pl.Float64, "The share labelled 0."),
        "share_abstain": (pl.Float64, "The share left open."),
        "n_dropped": (pl.Int64, "Signs given up by widen or max_score."),
        "alpha_used": (pl.Float64, "alpha, or the smaller value at which widen stopped."),
        "log10_alpha_used": (pl.Float64, "Its logarithm."),
        "optimality_gap": (pl.Float64, "After max_score, the share of its loss not proved needed."),
        "share_by_cell": (pl.Float64, "The share whose label rests on its own cell alone."),
        "share_by_bounds": (pl.Float64, "The share whose label also needs the linear index."),
        "share_by_smooth": (pl.Float64, "The share whose label also needs smoothness."),
        "share_by_logit": (pl.Float64, "The share whose label needs the logit to be true."),
        "n_extrapolated": (pl.Int64, "Targets for which is_extrapolated is true."),
        "share_by_flexible": (pl.Float64, "The share whose label rests on the flexible fit."),
        "share_withdrawn": (pl.Float64, "The share whose label the check took away."),
        "n_withdrawn": (pl.Int64, "Targets whose label it took away."),
        "directions": (pl.String, "Those that fit the signs, as in: age up; bmi up or down."),
        "tau_std_error": (pl.Float64, 'The error of a tau of "mean", which the labels allow for.'),
        "flexible_critical": (pl.Float64, "The flexible band's half-width, in standard errors."),
        "flexible_roughness": (pl.Float64, "The variance that it adds for what the fit misses."),
        "flexible_shift": (
            pl.Float64,
            "How much further, in logits, one side's labels keep off τ.",
        ),
    },
    user_columns=_BY,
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
        "in_conflict": (pl.Boolean, "If rejected, in a least conflict; if relaxed, sign dropped."),
        "df": (pl.Float64, "The degrees of freedom of its standard error."),
        "mean_std_error": (pl.Float64, "The mean's own error; null within one cluster."),
        "mean_lower": (pl.Float64, "The lower end of its pointwise Korn-Graubard interval."),
        "mean_upper": (pl.Float64, "The upper end. The level is 1 - alpha, whatever tau is."),
    },
    user_columns="the cell's columns",
)
COEFFICIENTS = Layout(
    "coefficients",
    "scenario, group and term",
    {"term": (pl.String, "The term, as formulaic names it, or a contrast."), **_BOUNDS},
    user_columns=_BY,
)
TARGETS = Layout(
    "targets",
    "scenario and target",
    {
        **_BOUNDS,
        "label": (pl.Int64, "1, 0 or null."),
        "reason": (pl.String, "bounds, abstain, randomized, cost, rejected or unscorable."),
        "logit_label": (pl.Int64, "With model.logit: 1 if the logit is above tau, else 0."),
        "breakdown_epsilon": (pl.Float64, "On request: the epsilon from which the bounds decide."),
        "label_basis": (pl.String, "cell, bounds, smooth, logit or flexible; null if open."),
        "index_estimate": (pl.Float64, "With a band: the estimated index, in its group's unit."),
        "best_guess": (pl.Int64, "1 if that is positive, else 0. It carries no guarantee."),
        "opposes_cell": (pl.Boolean, "The label is inferred, and its cell's mean is across tau."),
        "is_extrapolated": (pl.Boolean, "A number is outside the survey's range; null if unknown."),
        "chance": (pl.Float64, "With a flexible fit: its estimate of P(Y=1), for ranking."),
        "chance_lower": (pl.Float64, "The lower end of its band."),
        "chance_upper": (pl.Float64, "The upper end."),
        "is_withdrawn": (pl.Boolean, "With a flexible fit: the check took the label away."),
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
LOGIT = Layout(
    "logit",
    "tau, alpha, group and term",
    {
        "term": (pl.String, "The term, as formulaic names it."),
        "estimate": (pl.Float64, "The coefficient over |b1|, after the shift by logit(tau)."),
        "lower": (pl.Float64, "The lower end of its confidence interval."),
        "upper": (pl.Float64, "The upper end."),
        "std_error": (pl.Float64, "Its standard error, by the delta method."),
        "raw_estimate": (pl.Float64, "The coefficient on the log-odds scale."),
        "raw_std_error": (pl.Float64, "Its design-based standard error."),
        "raw_covariance": (pl.Float64, "Its covariance with the first term's."),
    },
    user_columns=_BY,
    leading={name: SCENARIO_COLUMNS[name] for name in ("tau", "alpha")},
)
MOMENTS = Layout(
    "moments",
    "cell",
    {
        "n_rows": _ROWS_AND_WEIGHT["n_rows"],
        "n_clusters": CELLS.results["n_clusters"],
        "weight": (pl.Float64, "The weight of the used rows."),
        "ones": (pl.Float64, "The weight of those whose outcome is 1."),
        "row_squares": (pl.Float64, "The sum of the rows' squared weights."),
        "cluster_weights": (
            pl.Float64,
            "Over clusters, weight in the cell times that in the group.",
        ),
        **{
            name: (pl.Float64, f"Over clusters, the sum of {product}.")
            for name, product in _PRODUCTS.items()
        },
        **{
            f"within_{name}": (pl.Float64, f"{name} centred in strata, or across replicates.")
            for name in _PRODUCTS
        },
        "lonely_weight": (pl.Float64, "The weight in strata of one cluster."),
        "lonely_ones": (pl.Float64, "The weight of ones there."),
        "df": (pl.Float64, "The degrees of freedom of the random design, with complete data."),
        "floor_squares": (pl.Float64, "row_squares, corrected for a finite population of rows."),
        **{
            f"between_{name}": (pl.Float64, f"The part of within_{name} between imputations.")
            for name in _PRODUCTS
        },
    },
    leading={},
)
BOUNDARIES = Layout(
    "boundaries",
    "tau, basis, group and term",
    {
        "basis": (pl.String, "smooth or logit."),
        "term": (pl.String, "The term, as formulaic names it."),
        "estimate": (pl.Float64, "Its coefficient in logit(P) - logit(tau)."),
        "std_error": (pl.Float64, "Its design-based standard error; null if there is no band."),
        "covariance": (pl.List(pl.Float64), "Its covariances with all the terms."),
        "df": (pl.Float64, "The degrees of freedom of the band."),
        "is_free": (pl.Boolean, "Whether the rows leave it undetermined, as under separation."),
        "failure": (pl.String, "Why there is no band, or null."),
    },
    user_columns=_BY,
    leading={"tau": SCENARIO_COLUMNS["tau"]},
)
POINTS = Layout(
    "points",
    "distinct combination of the covariates",
    {
        "weight_sum": (pl.Float64, "The weight of its used rows; 0 if it only shows a rare level."),
        "n_rows": (pl.Int64, "Its used rows, in one imputation; 1 if a refit could not know."),
    },
    user_columns="the covariates, unbinned",
    leading={},
)
EFFECTS = Layout(
    "effects",
    "alpha, group, variable and value",
    {
        "variable": (pl.String, "A variable of the index."),
        "value": (pl.String, "One of its levels or deciles."),
        "chance": (pl.Float64, "The population's mean chance if everyone had that value."),
        "lower": (pl.Float64, "The lower end of its pointwise interval."),
        "upper": (pl.Float64, "The upper end."),
    },
    user_columns=_BY,
    leading={"alpha": SCENARIO_COLUMNS["alpha"]},
)
LAYOUTS = (
    *(SCENARIOS, CELLS, COEFFICIENTS, TARGETS, EFFECTS),
    *(CLUSTERS, LOGIT, BOUNDARIES, POINTS, MOMENTS),
)


def renames(user_columns: Iterable[str], by: Collection[str] = ()) -> dict[str, str]:
    """Give the output name of each user's column that has the name of a result column.

    A column has one name in all tables, so that they join.
    """
    names = list(dict.fromkeys(user_columns))
    renamed = {}
    for name in names:
        tables = (CELLS, TARGETS, CLUSTERS, *([SCENARIOS, COEFFICIENTS, LOGIT] * (name in by)))
        if name in YIELDING or not any(name in t.leading or name in t.results for t in tables):
            continue
        renamed[name] = f"input_{name}"
        while renamed[name] in names:
            renamed[name] = f"input_{renamed[name]}"
    return renamed
