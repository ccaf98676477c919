"""The chart of a fitted boundary and its band, across the first two continuous variables.

Each trace names its part in `meta`. The page fills those in for the reader's person, and
`boundary_figure` for a typical one.
"""

import math
from collections.abc import Iterator

import numpy as np
import polars as pl

from bigms.method.chances import CHANCES
from bigms.method.labels import Labeller
from bigms.report.charts import GRID, INK, Chart, Spec, blank, frame, markers, titled
from bigms.report.markup import json_numbers
from bigms.report.reading import FitView
from bigms.report.respondents import Covariate, rounded
from bigms.report.rule import Form, product
from bigms.report.wording import LOOKS, Verdict, equations, level, title
from bigms.runtime.arrays import Floats

_TITLE = "The boundary and its band"
_STEPS, _FINE_STEPS = 40, 150
_OPEN_FILL, _WITHDRAWN_FILL = "#e2e2e2", "#f3e3a1"


def axes_of(form: Form, fit: FitView) -> list[Covariate]:
    """Choose the variables that the chart runs along; none if the fit has no boundary to draw."""
    if fit.is_rejected or not fit.region.needs_rows:
        return []
    return [each for each in form.inputs if each.is_continuous and form.is_typed(each)][:2]


def _steps(form: Form, covariate: Covariate, n: int) -> Floats:
    low, high = form.span(covariate)
    stride = math.ceil((high - low) / n / covariate.step) * covariate.step
    return np.union1d(rounded(np.arange(low, high, stride), covariate.step).clip(low, high), high)


def boundary_chart(form: Form, fit: FitView, n_steps: int = _STEPS) -> Chart:
    """Build the chart with its axes, and nothing in it yet."""
    if not (axes := axes_of(form, fit)):
        return blank(_TITLE, "This fit has no band along a continuous variable.")
    places = {key: _steps(form, c, n_steps).tolist() for key, c in zip("xy", axes, strict=False)}
    across, *up = (titled(title(fit.record, each.name)) for each in axes)
    grid = {"ticks": "outside", "gridcolor": "#8a929c" if up else GRID}
    across |= grid | {"range": [places["x"][0], places["x"][-1]]}
    if up:
        layout = frame(320, across, up[0] | grid | {"range": [places["y"][0], places["y"][-1]]})
        data = [*_areas(fit, places)]
    else:
        chance = titled("Chance") | {"tickformat": ".0%", "rangemode": "tozero"}
        yaxis = chance if fit.has_chances else titled(f"Log-odds, less those of {fit.threshold}")
        layout, data = frame(320, across, yaxis), [*_ribbon(fit, places)]
    limits = ["Each axis spans about 98% of the population. Corners may hold few people."]
    if fit.row["status"] == "relaxed":
        limits.append("The model was relaxed, so no confidence level vouches for the band.")
    return Chart(_TITLE, data, layout, limits)


def _areas(fit: FitView, places: Spec) -> Iterator[Spec]:
    """A `z` beyond ±1 is a label."""
    # The grid lies beneath a contour, and shows through it.
    grid = places | {"type": "contour", "opacity": 0.88, "hoverinfo": "skip"}
    grid |= {"showlegend": False, "showscale": False}
    above, below = LOOKS[Verdict.ABOVE].fill, LOOKS[Verdict.BELOW].fill
    if fit.is_checked:
        yield grid | _three_levels("unchecked", [_WITHDRAWN_FILL, _OPEN_FILL, _WITHDRAWN_FILL])
        # Plotly shades what a constraint rules out, and leaves the rest clear.
        for fill, operation, value in ((below, ">", -1), (above, "<", 1)):
            contours = {"type": "constraint", "operation": operation, "value": value}
            shading = {"contours": contours, "fillcolor": fill, "line": {"width": 0}}
            yield grid | shading | {"meta": "labels"}
    else:
        yield grid | _three_levels("labels", [below, _OPEN_FILL, above])
    line = {"color": INK, "width": 2, "dash": "dash"}
    zero = {"start": 0, "end": 0, "size": 1, "coloring": "none"}
    yield grid | {"meta": "index", "contours": zero, "line": line}
    nowhere = {"x": [None], "y": [None]}
    names = {Verdict.ABOVE.text(fit.row["tau"]): above, "Left open": _OPEN_FILL}
    names |= {"Withdrawn": _WITHDRAWN_FILL} if fit.is_checked else {}
    for name, fill in (names | {Verdict.BELOW.text(fit.row["tau"]): below}).items():
        yield markers(name, {"symbol": "square", "size": 14, "color": fill}, **nowhere)
    yield nowhere | {"type": "scatter", "mode": "lines", "name": "Best guess", "line": line}


def _three_levels(part: str, fills: list[str]) -> Spec:
    scale = [[(step + end) / 3, fill] for step, fill in enumerate(fills) for end in (0, 1)]
    levels = {"start": -1, "end": 1, "size": 2, "showlines": False}
    return {"meta": part, "contours": levels, "colorscale": scale, "zmin": -3, "zmax": 3}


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
    """Draw the chart at typical values of the variables that have no axis."""
    fitted, solved = fit.folder.solved(fit)
    form = Form.of(fit)
    if not (chart := boundary_chart(form, fit, _FINE_STEPS)).data:
        return chart
    axes = axes_of(form, fit)
    knots = [pl.Series(c.name, chart.data[0][key]) for c, key in zip(axes, "xy", strict=False)]
    people = form.completed(product(knots[::-1]))
    case = [fitted.by_scenario[fit.row["scenario"]]]
    found = next(Labeller.of(fitted).without_id().label(people, [case])).columns
    is_found = (found["reason"] == "bounds").to_numpy()
    side = np.where(is_found, 2 * found["label"].fill_null(0).to_numpy() - 1, 0)
    parts = {"labels": 2 * side, "index": found["index_estimate"]}
    parts["unchecked"] = 2 * ((side != 0) | found.get("is_withdrawn", False))
    if len(axes) == 1:
        middle = fit.row["tau"] if fit.has_chances else 0
        parts["above"], parts["below"] = (np.where(side == s, middle, np.nan) for s in (1, -1))
        if fit.has_chances:
            parts["index"], parts["lower"], parts["upper"] = (found[name] for name in CHANCES)
        elif band := solved.band:
            matrix = form.group.regressors.evaluate(people)[0]
            index, reach = matrix @ band.boundary.coefficients, band.reaches(matrix)
            parts |= {"index": index, "lower": index - reach, "upper": index + reach}
    for trace in chart.data:
        if part := trace.pop("meta", None):
            values = np.reshape(parts[part], [len(each) for each in knots[::-1]])
            trace["z" if len(axes) == 2 else "y"] = json_numbers(values)
    held = {
        title(fit.record, c.name): level(fit.record, c.name, c.typical)
        for c in form.inputs
        if c.name not in [k.name for k in knots]
    }
    slices = [f"This is a slice at typical values, {equations(held)}."] * bool(held)
    return chart._replace(limits=[*slices, *chart.limits])
