"""Says where in the population the check withdrew labels."""

import numpy as np
import polars as pl

from bigms.method.binning import Points
from bigms.method.fits import Fit, Fitted
from bigms.method.groups import group_spans
from bigms.method.labels import Labeller
from bigms.runtime.arrays import Bools, Floats
from bigms.runtime.text import describe_cell

_MOST_POINTS, _FEW_VALUES = 4_000, 10
# A place holds at least this share of the population, so that it points to no respondent.
_LEAST_SHARE = 0.05


def typical_people(fitted: Fitted, fit: Fit, points: Points | None) -> tuple[pl.DataFrame, Floats]:
    """Some points that stand for a fit's population, and the share that each stands for."""
    assert points
    span = group_spans(points.values, fitted.job.model.by)[fit.group]
    return points.thinned(_MOST_POINTS, span)


def where_withdrawn(fitted: Fitted, fit: Fit, points: Points | None) -> str:
    """Name the level or range of one variable in which withdrawals are most out of proportion."""
    values, share = typical_people(fitted, fit, points)
    labeller = Labeller.of(fitted).without_id()
    (labelled,) = labeller.label(values, [[fitted.by_scenario[fit.scenario.scenario]]])
    lost, places = share * labelled.columns["is_withdrawn"], {}
    for name in fitted.groups[fit.group].regressors.variables:
        for text, is_inside in _places(values.get_column(name), share, fitted).items():
            if _LEAST_SHARE <= (size := share @ is_inside) <= 1 - _LEAST_SHARE:
                excess = (lost @ is_inside - size * lost.sum()) / np.sqrt(size * (1 - size))
                places[text] = excess, lost @ is_inside / size
    if not places or not lost.any():
        return ""
    text = max(places, key=places.__getitem__)
    return f" That is commonest where {text}: {places[text][1]:.0%} of those."


def _places(values: pl.Series, share: Floats, fitted: Fitted) -> dict[str, Bools]:
    """A variable's levels or, for a number, every range between two of its quintiles."""
    name, values = values.name, values.rename("")
    if not values.dtype.is_numeric() or values.n_unique() <= _FEW_VALUES:
        levels = values.unique().sort()
        return {describe_cell({name: v}, fitted.labels): (values == v).to_numpy() for v in levels}
    numbers = values.to_numpy()
    found = np.quantile(numbers, [0.2, 0.4, 0.6, 0.8], weights=share, method="inverted_cdf")
    digits = 2 - int(np.floor(np.log10(np.ptp(found) or 1)))
    cuts, places = np.unique(found.round(digits)).tolist(), {}
    for place, low in enumerate(cuts):
        places[f"{name} is under {low:.10g}"] = numbers < low
        places[f"{name} is {low:.10g} or more"] = numbers >= low
        for high in cuts[place + 1 :]:
            places[f"{name} is {low:.10g} to {high:.10g}"] = (numbers >= low) & (numbers <= high)
    return places
