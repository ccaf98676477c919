"""The chart of a fitted boundary and its band, across the first two continuous variables.

Each trace names its part in `meta`. The page fills those in for the reader's person, and
`boundary_figure` for a typical one.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl

from bigms.method.labels import Labeller, cases_of
from bigms.report.charts import INK, Chart, Spec, blank, frame, rule_at, titled
from bigms.report.reading import FitView
from bigms.report.respondents import Covariate, rounded
from bigms.report.rule import Form, product
from bigms.report.wording import LOOKS, Verdict, equations, level, title
from bigms.runtime.arrays import Floats

_TITLE = "The boundary and its band"
_STEPS, _FINE_STEPS = 40, 150
_OPEN_FILL, _WITHDRAWN_FILL = "#e2e2e2", "#f3e3a1"


def axes_of(form: Form, fit: FitView) -> list[Covariate]:
    """The variables that the chart runs along; none if the fit has no boundary to draw."""
    if fit.is_rejected or not fit.region.needs_rows:
        return []
    return [each for each in form.inputs if each.is_continuous and form.is_typed(each)][:2]


def _steps(form: Form, covariate: Covariate, n: int) -> Floats:
    low, high = form.span(covariate)
    stride = math.ceil((high - low) / n / covariate.step) * covariate.step
    return np.union1d(rounded(np.arange(low, high, stride), covariate.step).clip(low, high), high)


def boundary_chart(form: Form, fit: FitView, n_steps: int = _STEPS) -> Chart:
    """The chart with its axes, and nothing in it yet."""
    if not (axes := axes_of(form, fit)):
        return blank(_TITLE, "This fit has no band along a continuous variable.")
    places = {key: _steps(form, c, n_steps).tolist() for key, c in zip("xy", axes, strict=False)}
    across, *up = (titled(title(fit.record, each.name)) for each in axes)
    ticks = {"ticks": "outside", "layer": "above traces", "gridcolor": "rgba(28,36,48,0.13)"}
    across |= ticks | {"range": [places["x"][0], places["x"][-1]]}
    if up:
        layout = frame(320, across, up[0] | ticks | {"range": [places["y"][0], places["y"][-1]]})
        data = [*_areas(fit, places)]
        # Plotly draws its grid beneath a filled contour.
        layout["shapes"] = [
            rule_at(cut, key, line={"color": ticks["gridcolor"], "width": 1})
            for key, covariate in zip("xy", axes, strict=True)
            for cut in _ticks(covariate, layout[f"{key}axis"])
        ]
    else:
        chance = titled("Chance") | {"tickformat": ".0%", "rangemode": "tozero"}
        yaxis = chance if fit.has_chances else titled(f"Log-odds, less those of {fit.threshold}")
        layout, data = frame(320, across, yaxis), [*_ribbon(fit, places)]
    limits = [
        "Each axis spans about the middle 98% of the population. Corners may hold few people."
    ]
    if fit.row["status"] == "relaxed":
        limits.append("The model was relaxed, so no confidence level vouches for the band.")
    return Chart(_TITLE, data, layout, limits)


def _ticks(covariate: Covariate, axis: Spec) -> list[float]:
    """Give an axis round ticks, and return them."""
    (low, high), step = axis["range"], covariate.step
    unit = next(
        k * step
        for k in (1, 2, 5, 10, 20, 50, 100, 200, 1e3)
        if high - low <= 8 * k * step or k == 1e3
    )
    axis["tickvals"] = rounded(
        np.arange(math.ceil(low / unit), high / unit + 1e-9) * unit, unit
    ).tolist()
    return list(axis["tickvals"])


def _areas(fit: FitView, places: Spec) -> Iterator[Spec]:
    """A `z` beyond ±1 is a label."""
    grid = {
        "type": "contour",
        "hoverinfo": "skip",
        "showlegend": False,
        "showscale": False,
    } | places
    above, below = LOOKS[Verdict.ABOVE].fill, LOOKS[Verdict.BELOW].fill
    layers = {
        "unchecked": [_WITHDRAWN_FILL, _OPEN_FILL, _WITHDRAWN_FILL],
        "labels": [below, "rgba(0,0,0,0)" if fit.is_checked else _OPEN_FILL, above],
    }
    for part, fills in [*layers.items()][not fit.is_checked :]:
        scale = [[(step + end) / 3, fill] for step, fill in enumerate(fills) for end in (0, 1)]
        levels = {"start": -1, "end": 1, "size": 2, "showlines": False}
        trace = {"meta": part, "contours": levels, "colorscale": scale, "zmin": -3, "zmax": 3}
        if part == "labels" and fit.is_checked:
            # A contour paints each level over the last, so a clear one would hide nothing.
            for fill, operation, value in ((below, ">", -1), (above, "<", 1)):
                contours = {"type": "constraint", "operation": operation, "value": value}
                yield grid | {
                    "meta": part,
                    "contours": contours,
                    "fillcolor": fill,
                    "line": {"width": 0},
                }
        else:
            yield grid | trace
    line = {"color": INK, "width": 2, "dash": "dash"}
    zero = {"start": 0, "end": 0, "size": 1, "coloring": "none"}
    yield grid | {"meta": "index", "contours": zero, "line": line}
    key = {"type": "scatter", "x": [None], "y": [None]}
    names = {Verdict.ABOVE.text(fit.row["tau"]): above, "Left open": _OPEN_FILL}
    names |= {"Withdrawn": _WITHDRAWN_FILL} if fit.is_checked else {}
    for name, fill in (names | {Verdict.BELOW.text(fit.row["tau"]): below}).items():
        marker = {"symbol": "square", "size": 14, "color": fill}
        yield key | {"mode": "markers", "name": name, "marker": marker}
    yield key | {"mode": "lines", "name": "Best guess", "line": line}


def _ribbon(fit: FitView, places: Spec) -> Iterator[Spec]:
    line = {"type": "scatter", "mode": "lines", "hoverinfo": "skip"} | places
    edge = line | {"line": {"width": 0}}
    yield edge | {"meta": "lower", "showlegend": False}
    yield edge | {"meta": "upper", "name": "The band", "fill": "tonexty", "fillcolor": _OPEN_FILL}
    yield line | {"meta": "index", "name": "Best guess", "line": {"color": INK, "dash": "dash"}}
    for part, verdict in (("above", Verdict.ABOVE), ("below", Verdict.BELOW)):
        stroke = {"color": LOOKS[verdict].fill, "width": 7}
        yield line | {"meta": part, "name": verdict.text(fit.row["tau"]), "line": stroke}


def boundary_figure(fit: FitView) -> Chart:
    """The chart at typical values of the variables that have no axis."""
    fitted, solved = fit.folder.solved(fit)
    form = Form.of(fit)
    if not (chart := boundary_chart(form, fit, _FINE_STEPS)).data:
        return chart
    axes = axes_of(form, fit)
    knots = [pl.Series(c.name, chart.data[0][key]) for c, key in zip(axes, "xy", strict=False)]
    people = form.completed(product(knots[::-1]))
    cases = [
        case
        for case in cases_of(fitted)
        if any(fits[0].scenario.scenario == fit.row["scenario"] for fits in case)
    ]
    labelled = Labeller.of(fitted).without_id().label(people, cases)
    found = next(each.columns for each in labelled if each.scenario == fit.row["scenario"])
    is_found = (found["reason"] == "bounds").to_numpy()
    side = np.where(is_found, 2 * found["label"].fill_null(0).to_numpy() - 1, 0)
    parts = {"labels": 2 * side, "index": found["index_estimate"]}
    parts["unchecked"] = 2 * ((side != 0) | found.get("is_withdrawn", False))
    if len(axes) == 1:
        middle = fit.row["tau"] if fit.has_chances else 0
        parts |= {
            name: np.where(side == sign, middle, np.nan)
            for name, sign in (("above", 1), ("below", -1))
        }
        if fit.has_chances:
            parts |= {
                "index": found["chance"],
                "lower": found["chance_lower"],
                "upper": found["chance_upper"],
            }
        elif band := solved.band:
            matrix = form.group.regressors.evaluate(people)[0]
            index, reach = matrix @ band.boundary.coefficients, band.reaches(matrix)
            parts |= {"index": index, "lower": index - reach, "upper": index + reach}
    for trace in chart.data:
        if part := trace.pop("meta", None):
            values = np.reshape(parts[part], [len(each) for each in knots[::-1]])
            trace["z" if len(axes) == 2 else "y"] = _listed(values)
    held = {
        title(fit.record, c.name): level(fit.record, c.name, c.typical)
        for c in form.inputs
        if c.name not in [k.name for k in knots]
    }
    slices = [f"This is a slice at typical values, {equations(held)}."] * bool(held)
    return chart._replace(limits=[*slices, *chart.limits])


def _listed(values: Floats) -> list[Any]:
    return list(np.where(np.isfinite(values), values.astype(object), np.array(None)).tolist())
