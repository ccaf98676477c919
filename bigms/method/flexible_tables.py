"""Flexible fits as plain tables, and back. Every table starts with the number of the group."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

from bigms.method.flexible import FlexibleFit, People
from bigms.method.flexible_basis import Basis, Variable, symmetric
from bigms.method.flexible_roughness import Calibration, Roughness

_NUMBERS = pl.List(pl.Float64)
_KINDS = {"number": pl.Float64, "code": pl.Float64, "whole code": pl.Int64, "text": pl.String}

_COLUMNS: dict[str, dict[str, Any]] = {
    # A row for each group. The lists are those of `Roughness` and `Calibration`.
    "flexible_fits": {"df": pl.Float64, "failure": pl.String}
    | dict.fromkeys((*Roughness._fields, *Calibration._fields), _NUMBERS),
    # A row for each knot or level.
    "flexible_features": {
        "variable": pl.String,
        "kind": pl.String,
        "value": pl.String,
        "features": _NUMBERS,
        "is_sparse": pl.Boolean,
        "is_thin": pl.Boolean,
    },
    # A row for each column, with its covariances up to the diagonal. Sparse ones have no features.
    "flexible_terms": {
        "first_feature": pl.Int64,
        "second_feature": pl.Int64,
        "third_feature": pl.Int64,
        "coefficient": pl.Float64,
        "covariances": _NUMBERS,
    },
    # The only table that holds respondents' covariates.
    "flexible_people": {"positions": _NUMBERS, "share": pl.Float64, "neighbourhood": pl.Int64},
}
TABLES = {name: pl.Schema({"group": pl.Int64} | columns) for name, columns in _COLUMNS.items()}


def to_tables(fits: Sequence[FlexibleFit]) -> dict[str, pl.DataFrame]:
    """Lay out the fits of all groups, under the names in `TABLES`."""
    frames = {name: [schema.to_frame()] for name, schema in TABLES.items()}

    def add(name: str, *columns: Any) -> None:
        frames[name].append(
            pl.DataFrame(dict(zip(TABLES[name], columns, strict=True))).cast(TABLES[name])
        )

    for group, fit in enumerate(fits):
        add(
            "flexible_fits",
            group,
            [fit.df],
            [fit.failure],
            *([v.tolist()] for v in (*fit.roughness, *fit.calibration)),
        )
        if fit.failure:
            continue
        for v, is_thin in zip(fit.basis.variables, fit.is_thin, strict=True):
            kinds = [name for name, kind in _KINDS.items() if kind == v.values.dtype]
            kind, features = kinds[0 if v.is_number else -1], v.features.tolist()
            add("flexible_features", group, v.name, kind, v.values, features, v.is_sparse, is_thin)
        padding = [None] * (len(fit.coefficients) - len(fit.basis.factors))
        factors = (side + padding for side in fit.basis.factors.T.tolist())
        rows = pl.Series(fit.covariance).cast(_NUMBERS)
        triangle = rows.list.head(pl.lit(pl.Series(np.arange(len(rows)) + 1)))
        add("flexible_terms", group, *factors, fit.coefficients, triangle)
        add("flexible_people", group, pl.Series(fit.people.positions.T), *fit.people[1:])
    return {name: pl.concat(parts) for name, parts in frames.items()}


def from_tables(tables: Mapping[str, pl.DataFrame]) -> list[FlexibleFit]:
    """Rebuild the fits that `to_tables` laid out."""
    features, terms, people = (
        tables[f"flexible_{name}"].partition_by("group", as_dict=True)
        for name in ("features", "terms", "people")
    )
    return [
        FlexibleFit.failed(fit["failure"])
        if fit["failure"]
        else _fit(fit, *(table[fit["group"],] for table in (features, terms, people)))
        for fit in tables["flexible_fits"].iter_rows(named=True)
    ]


def _fit(
    fit: dict[str, Any], features: pl.DataFrame, terms: pl.DataFrame, people: pl.DataFrame
) -> FlexibleFit:
    parts = features.partition_by("variable")
    variables = [
        Variable(
            part["value"].cast(_KINDS[part["kind"][0]]).alias(part["variable"][0]),
            part["kind"][0] == "number",
            np.array(part["features"].to_list()),
            part["is_sparse"][0],
        )
        for part in parts
    ]
    lower = np.zeros((len(terms), len(terms)))
    lower[np.tri(len(terms), dtype=bool)] = terms["covariances"].explode().to_numpy()
    positions = np.array(people["positions"].to_list()).T
    return FlexibleFit(
        Basis(variables, terms.select("^.*_feature$").drop_nulls().to_numpy()),
        terms["coefficient"].to_numpy(),
        symmetric(lower),
        fit["df"],
        [part["is_thin"].to_numpy() for part in parts],
        Roughness(*(np.array(fit[name]) for name in Roughness._fields)),
        Calibration(*(np.array(fit[name]) for name in Calibration._fields)),
        People(positions, people["share"].to_numpy(), people["neighbourhood"].to_numpy()),
    )
