"""Draws a fitted boundary with its band, across the index's continuous variables."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl

from bigms.method.bands import Band
from bigms.report.charts import INK, Chart, Spec, blank, frame, literal, titled
from bigms.report.reading import FitView
from bigms.report.wording import LOOKS, Verdict, clipped, equations, has_names, level, number
from bigms.runtime.arrays import Floats

_TITLE = "The boundary and its band"
_STEPS, _FEWEST_VALUES, _MOST_PANELS, _MOST_POINTS = 41, 8, 3, 20_000
_MOST_GROUPS, _GAP = 200, 0.08
_OPEN_FILL = "#e2e2e2"


def boundary_chart(fit: FitView) -> Chart:
    """Slice the band at typical values of the variables that have no axis."""
    if not fit.region.band or fit.is_rejected:
        return blank(_TITLE, "This fit has no band.")
    if fit.folder.n_groups > _MOST_GROUPS:
        return blank(_TITLE, f"It is drawn only for up to {_MOST_GROUPS} groups.")
    band, (points, weight) = fit.band, fit.points(_MOST_POINTS)
    if band.boundary.failure:
        return blank(_TITLE, f"There is no band, because of {band.boundary.failure}.")
    values = {name: points.get_column(name).rename("") for name in fit.folder.covariates}
    continuous = [name for name, own in values.items() if _is_continuous(fit, name, own)]
    if not continuous:
        return blank(_TITLE, "The index has no continuous variable.")
    axes = {name: _axis(values[name], weight) for name in continuous[:2]}
    held = {n: _typical(v, weight, n in continuous) for n, v in values.items() if n not in axes}
    split = next((n for n in held if 1 < values[n].n_unique() <= _MOST_PANELS), None)
    panels = [{split: value} for value in values[split].unique().sort()] if split else [{}]

    grid = pl.DataFrame(dict(zip(axes, map(np.ravel, np.meshgrid(*axes.values())), strict=True)))
    across, *up = axes
    yaxis = titled(up[0] if up else f"Log-odds, less those of {fit.threshold}")
    layout = frame(320, {}, yaxis | {"showgrid": not up}, annotations=[])
    data: list[Spec] = []
    for place, panel in enumerate(panels):
        fixed = (
            points.get_column(n).clear().extend_constant(value, len(grid))
            for n, value in (points.row(0, named=True) | held | panel).items()
            if n not in axes
        )
        index, reach = _evaluate(fit, band, grid.hstack(list(fixed)))
        draw = _regions if up else _ribbon
        suffix = str(place + 1) if place else ""
        own = {"xaxis": f"x{suffix}", "showlegend": not place}
        data += [own | trace for trace in draw(fit, list(axes.values()), index, reach)]
        span = len(panels) - 2 * _GAP
        domain = [place / span, min((place + 1 - 2 * _GAP) / span, 1)]
        ends = axes[across][[0, -1]].tolist()
        layout[f"xaxis{suffix}"] = titled(across) | {"domain": domain, "range": ends}
        layout[f"xaxis{suffix}"] |= {"showgrid": False, "zeroline": False, "ticks": "outside"}
        layout["annotations"] += [_heading(_named(fit, panel), domain)] if panel else []
    layout["legend"]["y"], layout["margin"]["t"] = 1.08, 70
    held.pop(split or "", None)
    return Chart(_TITLE, data, layout, list(_limits(fit, held)), 130 * len(panels) + 60)


def _is_continuous(fit: FitView, name: str, values: pl.Series) -> bool:
    is_coded = fit.folder.saved.index.has_category(name) or has_names(fit.record, name)
    return values.dtype.is_numeric() and not is_coded and values.n_unique() >= _FEWEST_VALUES


def _quantiles(values: pl.Series, weight: Floats, shares: list[float]) -> Floats:
    return np.asarray(np.quantile(values.to_numpy(), shares, weights=weight, method="inverted_cdf"))


def _axis(values: pl.Series, weight: Floats) -> Floats:
    low, high = _quantiles(values, weight, [0.01, 0.99]).tolist()
    return np.linspace(float(low), float(high), _STEPS)


def _typical(values: pl.Series, weight: Floats, is_continuous: bool) -> Any:
    """The weighted median, or the commonest level."""
    if is_continuous:
        return _quantiles(values, weight, [0.5]).item()
    totals = pl.DataFrame({"value": values, "weight": weight}).group_by("value").sum()
    return totals.sort("weight", "value")["value"][-1]


def _evaluate(fit: FitView, band: Band, rows: pl.DataFrame) -> Floats:
    """Each row's estimated log-odds and half-width, or NaN where the formula gives none."""
    group = fit.folder.saved.groups[fit.group_number]
    matrix, scorable = group.regressors.evaluate(rows)
    found = np.full((2, len(rows)), np.nan)
    found[:, scorable] = matrix @ band.boundary.coefficients, band.reaches(matrix)
    return found


def _listed(values: Floats) -> list[Any]:
    return list(np.where(np.isfinite(values), values.astype(object), np.array(None)).tolist())


def _regions(fit: FitView, axes: list[Floats], index: Floats, reach: Floats) -> Iterator[Spec]:
    # The band leaves a point open where this ratio is within ±1.
    ratio = (index / np.maximum(reach, 1e-9)).round(2).reshape(_STEPS, _STEPS)
    grid: Spec = {
        "type": "contour",
        "x": _listed(axes[0]),
        "y": _listed(axes[1]),
        "hoverinfo": "skip",
    }
    grid |= {"z": _listed(ratio), "showlegend": False, "showscale": False}
    fills = [LOOKS[Verdict.BELOW].fill, _OPEN_FILL, LOOKS[Verdict.ABOVE].fill]
    scale = [[(step + end) / 3, fill] for step, fill in enumerate(fills) for end in (0, 1)]
    levels = {"start": -1, "end": 1, "size": 2}
    yield grid | {"contours": levels, "colorscale": scale, "zmin": -3, "zmax": 3}
    line = {"color": INK, "width": 2, "dash": "dash"}
    yield grid | {"contours": {"start": 0, "end": 0, "size": 1, "coloring": "none"}, "line": line}
    key = {"type": "scatter", "x": [None], "y": [None]}
    names = [Verdict.BELOW.text(fit.row["tau"]), "The band", Verdict.ABOVE.text(fit.row["tau"])]
    for name, fill in zip(names[::-1], fills[::-1], strict=True):
        marker = {"symbol": "square", "size": 14, "color": fill}
        yield key | {"mode": "markers", "name": name, "marker": marker}
    yield key | {"mode": "lines", "name": "Best guess", "line": line}


def _ribbon(fit: FitView, axes: list[Floats], index: Floats, reach: Floats) -> Iterator[Spec]:
    line = {"type": "scatter", "mode": "lines", "x": _listed(axes[0]), "hoverinfo": "skip"}
    edge = line | {"line": {"width": 0}}
    yield edge | {"y": _listed(index - reach), "showlegend": False}
    fill = {"fill": "tonexty", "fillcolor": _OPEN_FILL}
    yield edge | fill | {"y": _listed(index + reach), "name": "The band"}
    yield line | {"y": _listed(index), "name": "Best guess", "line": {"color": INK, "dash": "dash"}}
    for verdict, is_own in ((Verdict.ABOVE, index > reach), (Verdict.BELOW, index < -reach)):
        stroke = {"color": LOOKS[verdict].fill, "width": 7}
        zeros = _listed(np.where(is_own, 0, np.nan))
        yield line | {"y": zeros, "name": verdict.text(fit.row["tau"]), "line": stroke}


def _heading(text: str, domain: list[float]) -> Spec:
    place = {"xref": "paper", "yref": "paper", "x": sum(domain) / 2, "y": 1}
    anchors = {"xanchor": "center", "yanchor": "bottom", "showarrow": False}
    return {"text": literal(clipped(text, 30))} | place | anchors


def _named(fit: FitView, values: dict[str, Any]) -> str:
    def text(name: str, value: Any) -> str:
        is_plain = isinstance(value, float) and not has_names(fit.record, name)
        return number(value) if is_plain else level(fit.record, name, value)

    return equations({name: text(name, value) for name, value in values.items()})


def _limits(fit: FitView, held: dict[str, Any]) -> Iterator[str]:
    if held:
        yield f"This is a slice at typical values, {_named(fit, held)}. At others it moves."
    yield "Each axis spans the middle 98% of the population. Corners may hold few people."
    if fit.has_cells:
        yield "A target's own cell or the bounds come first, and can label it inside the band."
    if fit.row["status"] == "relaxed":
        yield "The model was relaxed, so no confidence level vouches for the band."
