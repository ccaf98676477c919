"""The parts of the page that belong to one fit."""

import json

from bigms.report.answer import answer
from bigms.report.charts.cell_means import cell_means
from bigms.report.charts.coefficient_bounds import coefficient_bounds, shown_terms
from bigms.report.charts.label_map import label_map
from bigms.report.charts.parts import Chart
from bigms.report.evidence import Cell, conflicting_cells, finding, shown_cells
from bigms.report.library import pack
from bigms.report.markup import Content, Html, folded, join, table, tag
from bigms.report.reading import Fit
from bigms.report.tiles import tile
from bigms.report.wording import bound, clipped, equations, percent, setting_percent
from bigms.text import count

_MOST_LISTED_CELLS, _MOST_OPEN_TERMS = 60, 10


def fit_sections(fit: Fit) -> Html:
    if fit.is_rejected:
        return join(tag("section", answer(fit), class_="answer"), _conflict(fit), _evidence(fit))
    tiles = tile(fit)
    return join(
        tag("section", answer(fit, tiles), class_="answer"),
        chart_section("labels", label_map(fit, tiles)),
        _evidence(fit),
        _coefficients(fit),
        _conflict(fit) if fit.row["status"] == "relaxed" else None,
    )


def chart_section(kind: str, chart: Chart, lead: Content = None, *after: Content) -> Html:
    figure = json.dumps({"data": chart.data, "layout": chart.layout}, allow_nan=False)
    plot = tag(
        "div",
        class_="chart",
        data_kind=kind,
        data_figure=pack(figure.encode()),
        role="img",
        aria_label=f"Chart: {chart.title}",
        style=f"height:{chart.layout['height']}px;min-width:{chart.least_width}px",
    )
    return tag(
        "section",
        tag("h2", chart.title),
        tag("p", lead) if lead else None,
        tag("p", " ".join(chart.limits), class_="limits") if chart.limits else None,
        tag("div", plot, class_="scrolls") if chart.data else None,
        after,
    )


def coefficient_table(fit: Fit) -> Html:
    level = setting_percent(1 - fit.row["alpha"])
    header = ["Term", "Lower", "Upper", *[f"Logit ({level} interval)"] * bool(fit.logit)]
    rows = ([t.name, bound(t.lower), bound(t.upper), t.logit_text] for t in shown_terms(fit))
    return table(header, (row[: len(header)] for row in rows))


def _coefficients(fit: Fit) -> Html:
    lead = (
        "Each bar spans the values that fit the evidence, and no value in it is favoured. Only "
        "ratios can be known, so ",
        tag("code", clipped(fit.coefficients["term"][0])),
        f" is fixed at {fit.record.job.model.scale} and sets the unit.",
        " A term with [T.level] compares that level with the one that has no term."
        if fit.coefficients["term"].str.contains("[T.", literal=True).any()
        else None,
        " The logit is on the same scale, and assumes more." * bool(fit.logit),
    )
    listed = coefficient_table(fit)
    if fit.coefficients.height > _MOST_OPEN_TERMS:
        listed = folded("The coefficients as a table", listed)
    return chart_section("coefficients", coefficient_bounds(fit), lead, listed)


def _evidence(fit: Fit) -> Html:
    row, cells = fit.row, shown_cells(fit)
    has_intervals = row["region"] != "sample"
    lead = (
        "A cell is the survey's rows with the same covariates. Cells "
        f"{'whose whole interval lies' if has_intervals else 'whose share lies'} on one side of "
        f"{fit.threshold}: {row['n_signed'] + row['n_dropped']:,} of {row['n_cells']:,}"
        f"{', before the model was relaxed' * (row['n_dropped'] > 0)}."
    )
    if not fit.is_rejected:
        lead += " The model draws on these together, so it can label a cell that has no side."
    listed = None
    if row["n_cells"] <= _MOST_LISTED_CELLS:
        listed = folded("The cells as a table", _cell_table(fit, cells))
    return chart_section("cells", cell_means(fit, cells), lead, listed)


def _conflict(fit: Fit) -> Html:
    cells, total = conflicting_cells(fit), int(fit.cells["in_conflict"].sum())
    index = tag("code", clipped(fit.record.job.model.index, 400))
    if fit.is_rejected:
        title = "The conflict"
        first = tag("code", clipped(fit.coefficients["term"][0]))
        direction = "rises" if fit.record.job.model.scale > 0 else "falls"
        lead = ["The job assumes that the index ", index, f" {direction} with ", first, ". "]
        lead += ["No coefficients that it allows give all these findings at once. "]
        lead += ["Other conflicts may exist."]
    else:
        title = "The cells set aside"
        lead = ["To make ", index, f" fit, the run set aside {count(total, 'cell')}."]
    more = f" These are the {len(cells)} of {total:,} that weigh most." * (len(cells) < total)
    listed = _cell_table(fit, cells) if cells else None
    return tag("section", tag("h2", title), tag("p", lead, more), listed, class_="conflict")


def _cell_table(fit: Fit, cells: list[Cell]) -> Html:
    rows = (
        [equations(c.levels), finding(fit, c), percent(c.mean), c.interval, f"{c.n_rows:,}"]
        for c in cells
    )
    interval = "Interval tested" if fit.row["region"] == "sharp" else "Interval"
    return table(["Cell", "Finding", "Share", interval, "Rows"], rows, texts=2)
