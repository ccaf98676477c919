"""The parts of the page that belong to one fit: its charts and tables."""

import json
from functools import partial

from bigms.report.answer import answer
from bigms.report.boundary import boundary_chart
from bigms.report.browsable import browsable
from bigms.report.charts import Chart, caption
from bigms.report.coefficients import coefficient_bounds, shown_terms
from bigms.report.evidence import Cell, cell_means, conflicting_cells, finding, shown_cells
from bigms.report.label_map import label_map, tile
from bigms.report.listings import cell_columns, target_columns
from bigms.report.markup import Content, Html, folded, join, pack, table, tag
from bigms.report.reading import FitView
from bigms.report.wording import (
    bound,
    clipped,
    equations,
    in_words,
    number,
    percent,
    setting_percent,
)
from bigms.runtime.text import count

_CELL_BYTES, _MOST_OPEN_TERMS = 80, 10


def fit_sections(fit: FitView, room: int) -> Html:
    """`room` is the bytes that its tables of targets and cells may take."""
    if not fit.has_labels:
        whole = tag("section", answer(fit), class_="answer")
        return join(whole, _conflict(fit), _evidence(fit, room))
    tiles, room_for_cells = tile(fit), min(room // 3, _CELL_BYTES * fit.row["n_cells"] + 1000)
    return join(
        tag("section", answer(fit, tiles), class_="answer"),
        _boundary(fit) if fit.region.band and not fit.is_rejected else None,
        chart_section(fit, "labels", label_map(fit, tiles)),
        _targets(fit, room - room_for_cells),
        _evidence(fit, room_for_cells) if fit.has_cells else None,
        _coefficients(fit) if fit.region.has_index and not fit.is_rejected else None,
        None if fit.row["status"] == "ok" else _conflict(fit),
    )


def chart_notes(fit: FitView, kind: str) -> list[str]:
    """What the title of a chart that stands alone says of the outcome and the fit."""
    data = fit.record.job.data
    outcome = f"Outcome: {clipped(data.outcome_text)}"
    outcome += f", among rows with {clipped(data.where)}" if data.where else ""
    return [outcome, fit.settings(fit.folder.fixed) if kind == "scenarios" else fit.full_title]


def chart_section(
    fit: FitView, kind: str, chart: Chart, lead: Content = None, *after: Content
) -> Html:
    figure = {"data": chart.data, "layout": chart.layout}
    figure["caption"] = caption(chart, chart_notes(fit, kind))
    plot = tag(
        "div",
        class_="chart",
        data_kind=kind,
        data_figure=pack(json.dumps(figure, allow_nan=False).encode()),
        role="img",
        aria_label=f"Chart: {chart.title}",
        style=f"height:{chart.layout['height']}px;min-width:{chart.least_width}px",
    )
    whole = tag(
        "div",
        tag("h2", chart.title),
        tag("p", lead) if lead else None,
        tag("p", " ".join(chart.limits), class_="limits") if chart.limits else None,
        tag("div", plot, class_="scrolls drawing") if chart.data else None,
        class_="figure",
    )
    return tag("section", whole, after, id=kind == "scenarios" and "comparison")


def _boundary(fit: FitView) -> Html | None:
    chart = boundary_chart(fit)
    lead = (
        f"The boundary is where the chance crosses {fit.threshold}. The survey places it somewhere "
        "in the grey band, and the band labels only what lies clear of that."
    )
    return chart_section(fit, "boundary", chart, lead) if chart.data else None


def _targets(fit: FitView, room: int) -> Html | None:
    if not (n_read := len(fit.targets.verdicts)):
        return None
    lead = (
        "The bounds are on the index, not on the chance: a target is above the threshold if both "
        "are at least 0, and below if both are at most 0."
    )
    if fit.folder.own_cells:
        lead += " The cell's share is the survey's own estimate for the target's cell"
        binned = clipped(in_words(list(fit.record.columns.bin_edges)))
        lead += f", which spans a whole range of {binned}." if binned else "."
    if fit.region.band:
        lead += " A best guess carries no guarantee."
    listed = browsable("targets", partial(target_columns, fit), n_read, fit.row["n_targets"], room)
    heading = tag("h2", "Find a target")
    return tag("section", heading, tag("p", lead, class_="lead"), listed, class_="targets")


def coefficient_table(fit: FitView) -> Html:
    level = setting_percent(1 - fit.row["alpha"])
    header = ["Term", "Lower", "Upper", *[f"Logit ({level} interval)"] * bool(fit.logit)]
    rows = ([t.name, bound(t.lower), bound(t.upper), t.logit_text] for t in shown_terms(fit))
    return table(header, (row[: len(header)] for row in rows))


def _coefficients(fit: FitView) -> Html:
    unit = " or ".join(map(number, sorted({*fit.coefficients.select("lower", "upper").row(0)})))
    lead = (
        "Each bar spans the values that fit the evidence, and no value in it is favoured. Only "
        "ratios can be known, so ",
        tag("code", clipped(fit.coefficients["term"][0])),
        f" is fixed at {unit} and sets the unit.",
        " A term with [T.level] compares that level with the one that has no term."
        if fit.coefficients["term"].str.contains("[T.", literal=True).any()
        else None,
        " The logit is on the same scale, and assumes more." * bool(fit.logit),
    )
    listed = coefficient_table(fit)
    if fit.coefficients.height > _MOST_OPEN_TERMS:
        listed = folded("The coefficients as a table", listed)
    return chart_section(fit, "coefficients", coefficient_bounds(fit), lead, listed)


def _evidence(fit: FitView, room: int) -> Html:
    row, cells = fit.row, shown_cells(fit)
    has_intervals = fit.region.has_level
    alike = "ranges of the covariates" if fit.record.model.interval_columns else "covariates"
    lead = (
        f"A cell is the survey's rows with the same {alike}. Cells "
        f"{'whose whole interval lies' if has_intervals else 'whose share lies'} on one side of "
        f"{fit.threshold}: {row['n_signed'] + row['n_dropped']:,} of {row['n_cells']:,}"
        f"{', before the model was relaxed' * (row['n_dropped'] > 0)}."
    )
    if not fit.is_rejected:
        lead += " The model draws on these together, so it can label a cell that has no side."
    listed = browsable("cells", partial(cell_columns, fit), row["n_cells"], row["n_cells"], room)
    chart = cell_means(fit, cells)
    return chart_section(fit, "cells", chart, lead, folded("The cells as a table", listed))


def _conflict(fit: FitView) -> Html:
    cells, total = conflicting_cells(fit), int(fit.cells["in_conflict"].sum())
    index = tag("code", clipped(fit.record.job.model.index, 400))
    if fit.is_rejected:
        title = "The conflict"
        first = tag("code", clipped(fit.coefficients["term"][0]))
        lower, upper = fit.coefficients.select("lower", "upper").row(0)
        direction = "rises" if lower > 0 else "falls" if upper < 0 else "moves"
        lead = ["The job assumes that the index ", index, f" {direction} with ", first, ". "]
        lead += ["No coefficients that it allows give all these findings at once. "]
        lead += ["Other conflicts may exist."]
    else:
        title = "The cells set aside"
        lead = ["To make ", index, f" fit, the run set aside {count(total, 'cell')}."]
    more = f" These are the {len(cells)} of {total:,} that weigh most." * (len(cells) < total)
    listed = _cell_table(fit, cells) if cells else None
    return tag(
        "section", tag("h2", title), tag("p", lead, more, class_="lead"), listed, class_="conflict"
    )


def _cell_table(fit: FitView, cells: list[Cell]) -> Html:
    rows = (
        [equations(c.levels), finding(fit, c), percent(c.mean), c.interval, f"{c.n_rows:,}"]
        for c in cells
    )
    interval = "Interval" if fit.region.covers_scores else "Interval tested"
    return table(["Cell", "Finding", "Share", interval, "Rows"], rows, texts=2)
