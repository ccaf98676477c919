"""The population's mean chance along each variable, from the flexible fit."""

import math
from typing import NamedTuple

import numpy as np

from bigms.report.charts import (
    AXIS,
    INK,
    Chart,
    Spec,
    blank,
    frame,
    hover,
    literal,
    rule_at,
    titled,
)
from bigms.report.markup import Html, table
from bigms.report.reading import FitView
from bigms.report.respondents import rounded
from bigms.report.wording import clipped, has_names, level, percent, title
from bigms.results.tables import EFFECTS, result_name
from bigms.runtime.text import level_text

_TITLE = "How the chance moves with each variable"
_MOST_VARIABLES, _MOST_VALUES, _MOST_LISTED, _PANEL_HEIGHT = 8, 12, 300, 210


class Effect(NamedTuple):
    """The mean chance at one value of a variable."""

    text: str
    number: float | None
    """Its place on an axis, unless it is a level."""
    chance: float
    lower: float
    upper: float

    @property
    def interval(self) -> str:
        """Its band, as text."""
        return f"{percent(self.lower)} to {percent(self.upper)}"


def _effects(fit: FitView) -> dict[str, list[Effect]]:
    """Those that may be shown, by variable, the strongest first."""
    if not fit.folder.saved.files_of(EFFECTS):
        return {}
    record, found = fit.record, dict[str, list[Effect]]()
    rows = fit.rows_in(EFFECTS, "alpha")
    names = [result_name(name, record.job.model.by) for name in EFFECTS.results]
    levels = {n: {level_text(v): v for v in c.levels[:5000]} for n, c in fit.covariates.items()}
    for name, text, *chances in rows.select(names).drop_nulls().iter_rows():
        if not (covariate := fit.covariates.get(name)):
            continue
        value = levels[name].get(text)
        if value is None and covariate.is_continuous:
            # A decile is some respondent's own value.
            value = rounded(float(text), covariate.step).item()
            value = value if covariate.ends[0] <= value <= covariate.ends[1] else None
        if value is not None:
            is_axis = (
                covariate.is_ordered and covariate.n_values > 2 and not has_names(record, name)
            )
            effect = Effect(level(record, name, value), value if is_axis else None, *chances)
            found.setdefault(title(record, name), []).append(effect)
    spreads = {name: np.ptp([effect.chance for effect in each]) for name, each in found.items()}
    return {name: found[name] for name in sorted(found, key=lambda name: -spreads[name])}


def effects_table(fit: FitView) -> Html:
    """Tabulate the first few hundred effects."""
    rows = [
        [name, effect.text, percent(effect.chance), effect.interval]
        for name, effects in _effects(fit).items()
        for effect in effects[:_MOST_LISTED]
    ]
    return table(["Variable", "Value", "Mean chance", "Interval"], rows, texts=2)


def effects_chart(fit: FitView) -> Chart:
    """Draw a small panel for each of the strongest variables, all on one scale."""
    if not (found := _effects(fit)):
        return blank(_TITLE, 'The effects need region = "flexible".')
    panels = list(found.items())[:_MOST_VARIABLES]
    limits = [f"These are the {len(panels)} of {len(found)} variables that move it most."] * (
        len(found) > len(panels)
    )
    n_columns = min(len(panels), 2 if len(panels) in (2, 4) else 3)
    n_rows = math.ceil(len(panels) / n_columns)
    highest = max(min(e.upper, 2 * e.chance) for _, each in panels for e in each)
    top = min(1.1 * max(fit.row["tau"], highest), 1)
    grid = {
        "rows": n_rows,
        "columns": n_columns,
        "pattern": "independent",
        "ygap": 0.42,
        "xgap": 0.22,
    }
    layout = frame(n_rows * _PANEL_HEIGHT - 80, {}, {}, grid=grid, showlegend=False, shapes=[])
    layout["margin"]["t"] = 10
    data: list[Spec] = []
    for place, (name, effects) in enumerate(panels, 1):
        suffix, is_axis = str(place) * (place > 1), effects[0].number is not None
        if len(effects) > _MOST_VALUES:
            limits.append(
                f"Of the {len(effects):,} values of {name}, these are the highest and lowest."
            )
            ranked = sorted(effects, key=lambda effect: effect.chance)
            effects = ranked[: _MOST_VALUES // 2] + ranked[-_MOST_VALUES // 2 :]
        x = [e.number for e in effects] if is_axis else list(range(len(effects)))
        ticks: Spec = {"tickvals": x, "ticktext": [literal(clipped(e.text, 14)) for e in effects]}
        ticks |= {"range": [-0.5, len(x) - 0.5], "showgrid": False}
        layout[f"xaxis{suffix}"] = AXIS | titled(name) | ({} if is_axis else ticks)
        layout[f"yaxis{suffix}"] = AXIS | {"tickformat": ".0%", "range": [0, top]}
        layout["shapes"].append(
            rule_at(fit.row["tau"], "y", xref=f"x{suffix} domain", yref=f"y{suffix}")
        )
        errors = {"array": [e.upper - e.chance for e in effects], "width": 0, "thickness": 1.5}
        errors |= {"arrayminus": [e.chance - e.lower for e in effects]}
        lines = ([f"{name} = {e.text}", f"{percent(e.chance)} ({e.interval})"] for e in effects)
        trace: Spec = {"type": "scatter", "xaxis": f"x{suffix}", "yaxis": f"y{suffix}", "x": x}
        trace |= {"y": [e.chance for e in effects], "error_y": errors, "marker": {"color": INK}}
        data.append(trace | {"mode": "lines+markers" if is_axis else "markers"} | hover(lines))
    limits.append(f"The dashed line is {fit.threshold}.")
    return Chart(_TITLE, data, layout, limits, 170 * n_columns)
