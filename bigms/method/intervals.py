"""Index variables that are known only to lie in an interval."""

import itertools
from collections.abc import Mapping

import numpy as np
import polars as pl

from bigms.job.index import Index
from bigms.job.schema import MAX_UNKNOWN_DIRECTIONS, Direction, Model
from bigms.method.constraints import Constraints
from bigms.runtime.arrays import Floats
from bigms.runtime.errors import InputError
from bigms.runtime.text import describe_cell, suggest

_SIGNS: dict[Direction, int] = {"up": 1, "down": -1, "unknown": 0}


def check_interval_terms(model: Model, index: Index, may_bin: bool = False) -> None:
    """Refuse an interval variable that the theory does not cover: it must be a term of its own.

    With `may_bin`, the run can bin any variable by itself, so any can have a direction.
    """
    for name, direction in model.directions.items():
        known = index.variables if may_bin else list(model.interval_columns)
        if name not in known:
            raise InputError(
                f"model.directions: {name!r} is no binned or interval variable of the index.",
                suggest(name, known) or "Add it to model.bins, or leave it out.",
            )
        if name == index.first_term and direction == "up" and model.scale == -1:
            raise InputError(
                f"model.directions: {name!r} is up, but model.scale is -1.", "Keep one."
            )
    for name in model.interval_columns:
        key = "model.bins" if name in model.bins else "model.intervals"
        if name not in index.variables:
            raise InputError(
                f"{key}: the index has no variable {name!r}.", suggest(name, index.variables)
            )
        for term in index.terms:
            if not term.is_bare and name in term.variables:
                raise InputError(
                    f"{key}: {name!r} must enter the index as a plain term, but it is in "
                    f"{term.name}.",
                    "For a monotone transform, apply that in data.derive.",
                )


def with_stand_ins(cells: pl.DataFrame, ends: Mapping[str, list[str]]) -> pl.DataFrame:
    """Give interval variables stand-in values for the formula.

    `interval_layers` puts the ends in.
    """
    stand_in = np.arange(cells.height, dtype=float)
    return cells.with_columns(pl.Series(name, stand_in) for name in ends)


def assumed_directions(model: Model, first_term: str) -> dict[str, int]:
    """Give the sign assumed for the first term and each interval variable; 0 if unknown."""
    stated = model.directions.get(first_term) or (
        "unknown" if model.bins.get(first_term) == "auto" else None
    )
    directions = {first_term: _SIGNS[stated] if stated and model.scale != -1 else model.scale or 0}
    for name in (name for name in model.interval_columns if name != first_term):
        stated = model.directions.get(name, "unknown")
        lower, upper = model.bounds.get(name, model.box or (-np.inf, np.inf))
        if stated == "unknown":
            directions[name] = -1 if upper <= 0 else 1 if lower >= 0 else 0
        elif (lower > 0 and stated == "down") or (upper < 0 and stated == "up"):
            raise InputError(
                f"model.directions: {name!r} is {stated}, which the bounds on it rule out.",
                "Change model.bounds or model.box.",
            )
        else:
            directions[name] = _SIGNS[stated]
    n_unknown = [directions[name] for name in model.interval_columns].count(0)
    if n_unknown > MAX_UNKNOWN_DIRECTIONS:
        raise InputError(
            f"{n_unknown} directions are unknown, and the limit is {MAX_UNKNOWN_DIRECTIONS}.",
            'State some in model.directions, or use region = "flexible" with no bins.',
        )
    return directions


def direction_names(signs: Mapping[str, int]) -> dict[str, Direction]:
    """Put each variable's sign into the job's word for that direction."""
    return {name: word for name in signs for word, sign in _SIGNS.items() if sign == signs[name]}


def interval_layers(model: Model, cells: pl.DataFrame, matrix: Floats, terms: list[str]) -> Floats:
    """Build the regressors at each cell's lower ends, and at its upper ends if those differ."""
    if not model.interval_columns:
        return matrix[None]
    layers = np.stack([matrix, matrix])
    for name, columns in model.interval_columns.items():
        low, high = (cells.get_column(c).rename("").cast(pl.Float64).to_numpy() for c in columns)
        if (is_empty := (low > high) | (low == np.inf) | (high == -np.inf)).any():
            cell = describe_cell(cells.row(int(is_empty.argmax()), named=True))
            raise InputError(
                f"model.intervals.{name}: the cell {cell} has an empty interval.",
                "Name the lower end first, and list codes for no answer in data.missing.",
            )
        layers[:, :, terms.index(name)] = low, high
    return layers


def variants_of(
    model: Model, layers: Floats, terms: list[str], limits: Floats
) -> list[Constraints]:
    """Build the constraints under each combination of the unknown directions.

    Only the true combination has to hold, so taking the union of all costs no α. `limits` has a
    row for each free coefficient.
    """
    assumed = assumed_directions(model, terms[0])
    choices = [
        (assumed[t],) if assumed.get(t) else (1, -1) if t in assumed else (0,) for t in terms
    ]
    variants = []
    for signs in map(np.array, itertools.product(*choices)):
        # A cell above τ counts at its greatest index, and one below at its least.
        ends = np.where(signs < 0, layers[::-1], layers)
        variants.append(
            Constraints.of(ends, int(signs[0]), limits[:, 0], limits[:, 1], signs[1:].astype(float))
        )
    return variants
