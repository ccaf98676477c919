"""The parts of the page that belong to one fit: its answer, form, charts and tables."""

import itertools
from functools import partial

from bigms.report.answer import answer, grounds
from bigms.report.boundary import axes_of, boundary_chart
from bigms.report.browsable import browsable
from bigms.report.charts import Chart, caption
from bigms.report.coefficients import TermBounds, coefficient_bounds, shown_terms
from bigms.report.effects import effects_chart, effects_table
from bigms.report.evidence import Cell, cell_means, conflicting_cells, finding
from bigms.report.label_map import label_map
from bigms.report.listings import cell_columns, target_columns
from bigms.report.markup import Content, Html, folded, join, pack_json, table, tag
from bigms.report.reading import FitView, FolderView
from bigms.report.rule import Form, packed_rule
from bigms.report.wording import (
    bound,
    clipped,
    equations,
    in_words,
    number,
    percent,
    term_text,
    title,
)
from bigms.runtime.text import count

_CELL_BYTES, _MOST_OPEN_TERMS = 80, 10


def fit_sections(fit: FitView, form: Form | str, room: int) -> Html:
    """Build the sections of one fit.

    `form` may be why there is none. `room` is the bytes that the long tables may take.
    """
    if not fit.has_labels:
        return join(_answer(fit), _conflict(fit), _evidence(fit, room))
    room_for_cells = min(room // 3, _CELL_BYTES * fit.row["n_cells"] + 1000)
    has_boundary = isinstance(form, Form) and axes_of(form, fit)
    settings = tag("p", f"This answer is for {fit.settings()}.", class_="settings")
    return join(
        _answer(fit),
        _person(fit, form),
        _effects(fit) if fit.is_flexible else None,
        None if has_boundary else _map(fit),
        _section(fit, "grounds", "What the labels rest on", settings, grounds(fit)),
        _targets(fit, room - room_for_cells),
        _evidence(fit, room_for_cells) if fit.has_cells else None,
        _coefficients(fit) if fit.region.has_index and not fit.is_rejected else None,
        None if fit.row["status"] == "ok" else _conflict(fit),
    )


def left_out_note(folder: FolderView, what: str) -> Html:
    """Say what the floor leaves out, and how to show it."""
    line, command = "min_cell_rows = 0", "bigms report . --min-cell-rows 0"
    how = [" To show all, put ", tag("code", line), " under the job's [output], or run "]
    return tag(
        "p", what, how, tag("code", command), " in its output folder.", class_="limits floor"
    )


def _heading(fit: FitView, text: str) -> Html:
    whose = f" · {fit.title}" * (fit.folder.scenarios.height > 1)
    return tag("h2", text, tag("span", whose, class_="whose"))


def _section(fit: FitView, kind: str, heading: str, *content: Content, **data: str | bool) -> Html:
    return tag("section", _heading(fit, heading), content, class_=kind, **data)


def _answer(fit: FitView) -> Html:
    rows = f" ({count(fit.folder.group_rows[fit.group_number], 'survey row')})" * bool(fit.group)
    whose = f" for {fit.title}{rows}" * (fit.folder.scenarios.height > 1)
    # The conflict has a section of its own.
    warnings = (text for text in fit.warnings if not (fit.is_rejected and "“The conflict”" in text))
    notes = (tag("p", clipped(text, 2000), class_="message warning") for text in warnings)
    return tag("section", tag("h2", f"The answer{whose}"), answer(fit), notes, class_="answer")


def _person(fit: FitView, form: Form | str) -> Html:
    section = partial(_section, fit, "person", "Try a person")
    if isinstance(form, str):
        names = [*fit.record.job.model.by, *fit.folder.covariates]
        pairs = " ".join(f"{clipped(name)}=…" for name in names)
        scenario = f" --scenario={fit.row['scenario']}" * (fit.folder.n_scenarios > 1)
        command = tag("code", f"bigms explain . {pairs}", scenario)
        return section(tag("p", form, " In the run's output folder, run ", command))
    rule = packed_rule(fit, fit.folder.solved(fit)[1], form.group)
    chart = boundary_chart(form, fit)
    controls = tag("div", class_="controls", role="group", aria_label="The person")
    left = tag("div", controls, tag("div", class_="verdict", role="status"))
    notes = tag("p", tag("span", class_="slice"), " ", " ".join(chart.limits), class_="limits")
    right = (
        tag("div", _plot(fit, "boundary", chart), notes, class_="figure") if chart.data else None
    )
    return section(
        tag("noscript", tag("p", "The form needs JavaScript.")),
        tag("div", left, right, class_="trial"),
        data_rule=pack_json(rule | {"axes": [each.name for each in axes_of(form, fit)]}),
        data_group=str(fit.group_number),
    )


def _effects(fit: FitView) -> Html | None:
    lead = (
        "Each point is the population's mean chance if everyone had that value and kept their "
        f"others, with its {fit.confidence} interval. It shows no cause."
    )
    if not (chart := effects_chart(fit)).data:
        return None
    return chart_section(
        fit, "effects", chart, lead, folded("The effects as a table", effects_table(fit))
    )


def _map(fit: FitView) -> Html | None:
    return chart_section(fit, "labels", chart) if (chart := label_map(fit)).data else None


def chart_notes(fit: FitView, kind: str) -> list[str]:
    """Write what the title of a chart that stands alone says of the outcome and the fit."""
    data = fit.record.job.data
    outcome = f"Outcome: {clipped(data.outcome_text)}"
    outcome += f", among rows with {clipped(data.where)}" if data.where else ""
    return [outcome, fit.settings(fit.folder.fixed) if kind == "scenarios" else fit.full_title]


def _plot(fit: FitView, kind: str, chart: Chart) -> Html:
    figure = {"data": chart.data, "layout": chart.layout}
    plot = tag(
        "div",
        class_="chart",
        data_kind=kind,
        data_figure=pack_json(figure | {"caption": caption(chart, chart_notes(fit, kind))}),
        role="img",
        aria_label=f"Chart: {chart.title}",
        style=f"height:{chart.layout['height']}px;min-width:{chart.least_width}px",
    )
    return tag("div", plot, class_="scrolls drawing")


def chart_section(
    fit: FitView, kind: str, chart: Chart, lead: Content = None, *after: Content
) -> Html:
    """Build a section with a chart, under its title and what it leaves out."""
    whole = tag(
        "div",
        tag("h2", chart.title) if kind == "scenarios" else _heading(fit, chart.title),
        tag("p", lead) if lead else None,
        tag("p", " ".join(chart.limits), class_="limits") if chart.limits else None,
        _plot(fit, kind, chart) if chart.data else None,
        class_="figure",
    )
    return tag("section", whole, after, class_=kind, id=kind == "scenarios" and "comparison")


def _targets(fit: FitView, room: int) -> Html | None:
    if not (n_read := len(fit.targets.verdicts)):
        return None
    n_shown, wanted, hidden = len(fit.shown_targets.verdicts), fit.record.job.targets, None
    if n_shown < n_read:
        few = f"would tell of fewer than {fit.folder.floor} respondents"
        why = "are rows of the job's table" if wanted.source else few
        some = f"{n_read - n_shown:,} of the" if n_shown else "The"
        what = f"{some} {count(n_read, 'target')} {why}, so they are not listed."
        hidden = left_out_note(fit.folder, what)
    if not n_shown:
        return _section(fit, "targets", "The targets", hidden)
    source = "a row of the job's table" if wanted.source else "a combination of the covariates"
    lead = f"A target is {source}{', on the grid' * (wanted.grid is not None)}."
    if fit.has_telling_bounds:
        lead += " Its bounds are left out, since they could spell out a respondent's values."
    elif fit.region.has_index:
        lead += (
            " The bounds are on the index, not on the chance: a target is above the threshold if "
            "both are at least 0, and below if both are at most 0."
        )
    if fit.folder.cell_finder:
        lead += " The cell's share is the survey's own estimate for the target's cell"
        binned = in_words([title(fit.record, name) for name in fit.record.columns.bin_edges])
        lead += f", which spans a whole range of {clipped(binned)}." if binned else "."
    if fit.region.band:
        lead += " A best guess carries no guarantee."
    total = fit.row["n_targets"] - (n_read - n_shown)
    listed = browsable("targets", partial(target_columns, fit), n_shown, total, room)
    return _section(fit, "targets", "The targets", tag("p", lead, class_="lead"), hidden, listed)


def coefficient_table(fit: FitView, terms: list[TermBounds]) -> Html:
    """Tabulate each term's bounds, with any band's centre and logit's estimate."""
    columns = {"Term": [t.name for t in terms]}
    if fit.estimates:
        columns["Estimate"] = ["" if t.estimate is None else number(t.estimate) for t in terms]
    columns |= {"Lower": [bound(t.lower) for t in terms], "Upper": [bound(t.upper) for t in terms]}
    if fit.logit:
        columns[f"Logit ({fit.confidence} interval)"] = [t.logit_text for t in terms]
    return table([*columns], zip(*columns.values(), strict=True))


def _coefficients(fit: FitView) -> Html:
    unit = " or ".join(
        map(number, sorted({fit.coefficients[end][0] for end in ("lower", "upper")}))
    )
    first = term_text(fit.record, fit.coefficients["term"][0])
    lead = (
        "Each bar spans the values that fit the evidence. Only ratios can be known, so "
        f"{first} is fixed at {unit} and sets the unit.",
        " A level's term compares it with the level that has no term."
        * any("[T." in term for term in fit.coefficients["term"].to_list()),
        " The logit is on the same scale, and assumes more." * bool(fit.logit),
    )
    terms, notes = shown_terms(fit)
    listed = coefficient_table(fit, terms)
    if fit.coefficients.height > _MOST_OPEN_TERMS:
        listed = folded("The coefficients as a table", listed)
    return chart_section(fit, "coefficients", coefficient_bounds(fit, terms, notes), lead, listed)


def _evidence(fit: FitView, room: int) -> Html:
    row, has_intervals = fit.row, fit.region.has_level
    alike = "ranges of the covariates" if fit.record.model.interval_columns else "covariates"
    lead = (
        f"A cell is the survey's rows with the same {alike}. Cells "
        f"{'whose whole interval lies' if has_intervals else 'whose share lies'} on one side of "
        f"{fit.threshold}: {row['n_signed'] + row['n_dropped']:,} of {row['n_cells']:,}"
        f"{', before the model was relaxed' * (row['n_dropped'] > 0)}."
    )
    lead += " The table gives each share's own error and interval, which do not depend on τ."
    if not fit.is_rejected and fit.region.has_index:
        lead += " The model draws on the cells together, so it can label a cell that has no side."
    n, listed = fit.cells.height, None
    if n:
        rows = browsable("cells", partial(cell_columns, fit), n, n, room)
        listed = folded("The cells as a table", rows)
    small = _small_cells(fit, row["n_cells"] - n)
    return chart_section(fit, "cells", cell_means(fit), lead, small, listed)


def _small_cells(fit: FitView, n: int) -> Html | None:
    what = f"Left out: {count(n, 'cell')} with fewer than {fit.folder.floor} rows."
    return left_out_note(fit.folder, what) if n else None


def _conflict(fit: FitView) -> Html:
    cells, total = conflicting_cells(fit), int(fit.all_cells["in_conflict"].sum())
    index = tag("code", clipped(fit.record.job.model.index, 400))
    if fit.is_rejected:
        lead = ["No weights in the index ", index, " give all these findings at once. "]
        lead += [_clash(fit, cells), " Other conflicts may exist."]
    else:
        lead = ["To make ", index, f" fit, the run set aside {count(total, 'cell')}."]
    n_small = total - int(fit.cells["in_conflict"].sum())
    more = f" These are the {len(cells)} of {total:,} that weigh most." * (
        len(cells) < total - n_small
    )
    return _section(
        fit,
        "conflict",
        "The conflict",
        tag("p", lead, more, class_="lead"),
        _cell_table(fit, cells) if cells else None,
        _small_cells(fit, n_small),
    )


def _clash(fit: FitView, cells: list[Cell]) -> str:
    """Say why the cells cannot all hold, by a pair of them if a pair is enough."""
    names = [title(fit.record, name) for name in fit.folder.covariates]
    lower, upper = fit.coefficients.select("lower", "upper").row(0)
    is_bare = fit.folder.saved.index.terms[0].is_bare
    sides = ([cell for cell in cells if cell.sign == sign] for sign in (1, -1))
    for above, below in itertools.product(*sides) if not fit.row["max_epsilon"] > 0 else ():
        differ = [name for name in above.levels if above.levels[name] != below.levels[name]]
        pair = (
            f"The cell with {equations(above.levels)} is above {fit.threshold}, and that with "
            f"{equations(below.levels)} is below."
        )
        if not {*differ} & {*names}:
            return f"{pair} They differ only in {in_words(differ)}, which the index leaves out."
        if len(cells) == 2 and differ == names[:1] and is_bare and lower * upper > 0:
            way = "rises" if lower > 0 else "falls"
            return (
                f"{pair} They differ only in {names[0]}, and run against the job's assumption "
                f"that the chance {way} with it."
            )
    return (
        "The index gives each term the same weight for everyone. Any weights that the job allows, "
        f"and that put the cells found above {fit.threshold} above it, fail to put those found "
        "below it below."
    )


def _cell_table(fit: FitView, cells: list[Cell]) -> Html:
    rows = (
        [equations(c.levels), finding(fit, c), percent(c.mean), c.interval, f"{c.n_rows:,}"]
        for c in cells
    )
    return table(["Cell", "Finding", "Share", "Interval tested", "Rows"], rows, texts=2)
