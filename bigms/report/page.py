"""Puts report.html together, or one of its charts as a figure that stands alone."""

from collections.abc import Callable
from typing import Any

from bigms.method.fits import Fitted
from bigms.report.answer import answer, grounds, question, scope
from bigms.report.boundary import boundary_figure
from bigms.report.charts import Chart, caption
from bigms.report.choosing import chooser, packed_fits
from bigms.report.coefficients import coefficient_bounds, shown_terms
from bigms.report.effects import effects_chart
from bigms.report.evidence import cell_means
from bigms.report.glossary import glossary
from bigms.report.label_map import label_map
from bigms.report.markup import (
    Content,
    Html,
    asset,
    join,
    pack_json,
    packed_plotly,
    plotly_licence,
    tag,
)
from bigms.report.overview import (
    about_fits,
    account,
    comparison,
    label_shares,
    messages,
    run_warnings,
)
from bigms.report.reading import MOST_TARGETS, FitView, FolderView, default_fit, fits_around
from bigms.report.rule import Form
from bigms.report.sections import chart_notes, coefficient_table, fit_sections, left_out_note
from bigms.report.wording import clipped
from bigms.results.saved import Saved
from bigms.runtime.errors import InputError
from bigms.runtime.text import count, suggest

# The limits on the fits in the page: their number, the rows read for them, and their bytes.
_MOST_SCENARIOS, _MOST_WITH_GROUPS, _SOME_GROUPS = 12, 110, 40
_MOST_ROWS_READ, _MOST_BYTES = 4_000_000, 2_300_000
# What one fit's words and charts usually take at most, and what its tables may.
_CHART_BYTES, _TABLE_BYTES = 60_000, 600_000
# What all the forms may take, and what a fit takes in the list of all.
_FORM_BYTES, _BRIEF_BYTES = 1_600_000, 30
# The policy makes the browser refuse any request, whatever a chart or a name might ask for.
_HEAD = Html(
    '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
    '<meta http-equiv="Content-Security-Policy" content="default-src \'none\'; '
    "script-src 'unsafe-inline'; style-src 'unsafe-inline'; img-src data: blob:\">"
    '<link rel="icon" href="data:,">'
)
_LIBRARY = Html("<!-- plotly.js -->")
_WITHOUT_SCRIPTS = Html(".chart,.chooser,.trial{display:none}article[hidden]{display:block}")
_CHARTS: dict[str, Callable[[FitView], Chart]] = {
    "labels": label_map,
    "cells": cell_means,
    "coefficients": lambda fit: coefficient_bounds(fit, *shown_terms(fit)),
    "scenarios": label_shares,
    "boundary": boundary_figure,
    "effects": effects_chart,
}
KINDS = tuple(_CHARTS)
_SCRIPTS = ("page.js", "tables.js", "rule.js", "person.js", "fits.js")
_UNKNOWN = "The address names a fit that this run does not have. Another is shown."


def render(saved: Saved, floor: int | None = None, fitted: Fitted | None = None) -> str:
    """Draw the page. `floor` replaces output.min_cell_rows. `fitted` spares solving again."""
    record = saved.manifest
    folder = FolderView(saved, record.job.output.min_cell_rows if floor is None else floor)
    made = f"Made by bigms {record.versions.get('bigms', '')} on {record.created[:10]}."
    content = _content(folder, fitted) if folder.n_groups else _all_small(folder)
    main = tag(
        "main", content, tag("footer", made, " The run's output folder has the full tables.")
    )
    # No page may mix two runs.
    saved.require_same_run()
    head = tag(
        "head",
        _HEAD,
        tag("title", f"bigms: {clipped(record.job.data.outcome_text)}"),
        tag("style", asset("page.css")),
        tag("noscript", tag("style", _WITHOUT_SCRIPTS)),
    )
    script = tag("script", Html(plotly_licence()), "\n", map(asset, _SCRIPTS))
    body = tag(
        "body", main, _LIBRARY, script, data_outcome=clipped(record.job.data.outcomes[0], 60)
    )
    # Put in last, so that its two megabytes are copied only once.
    before, _, after = tag("html", head, body, lang="en").rpartition(_LIBRARY)
    opening = '<script type="text/plain" id="plotly">'
    return f"<!doctype html>\n{before}{opening}{packed_plotly()}</script>{after}\n"


def _content(folder: FolderView, fitted: Fitted | None) -> Content:
    first, has_several = folder.fit(default_fit(folder)), folder.scenarios.height > 1
    articles = _articles(folder, first.position, fitted)
    n_warnings = len(run_warnings(folder.record))
    warnings = tag("a", count(n_warnings, "warning"), href="#warnings")
    links = [" Read the run's ", warnings, " before acting."] if n_warnings else []
    return [
        tag("h1", question(folder)),
        scope(folder, links, " ", tag("a", "What the words mean", href="#words")),
        chooser(first) if has_several else None,
        tag("p", _UNKNOWN, class_="notice", id="unknown", hidden=True),
        tag("noscript", tag("p", "The charts and the long tables need JavaScript.")),
        tag("p", class_="notice", id="failure", hidden=True),
        tag("div", articles.values(), id="fits"),
        comparison(first, packed_fits(folder, articles), len(articles)) if has_several else None,
        messages(folder),
        glossary(first),
        account(folder),
    ]


def _all_small(folder: FolderView) -> Content:
    what = f"Every group has fewer than {folder.floor} survey rows."
    return [tag("h1", "There is nothing to show"), left_out_note(folder, what)]


def notebook_html(saved: Saved) -> str:
    """Show the answer and the coefficients of one fit, with no script and no style sheet."""
    folder = FolderView(saved, saved.manifest.job.output.min_cell_rows)
    if not folder.n_groups:
        return tag("div", _all_small(folder))
    fit, warnings = folder.fit(default_fit(folder)), saved.manifest.warnings
    several = f"{about_fits(folder)} Shown: {fit.title}."
    terms, notes = ([], []) if fit.is_rejected else shown_terms(fit)
    return tag(
        "div",
        tag("h4", question(folder)),
        scope(folder),
        tag("p", several) if folder.scenarios.height > 1 else None,
        answer(fit),
        grounds(fit) if fit.has_labels else None,
        [coefficient_table(fit, terms), " ".join(notes)] if terms else None,
        tag("p", f"The run has {count(len(warnings), 'warning')}.") if warnings else None,
    )


def _articles(folder: FolderView, first: int, fitted: Fitted | None) -> dict[int, Html]:
    """The fits that there is room for, with the default one first."""
    rows_read = min(folder.n_targets, MOST_TARGETS) + folder.n_cells
    most = _MOST_SCENARIOS
    if folder.n_groups > 1:
        # Where most groups would be in brief anyway, more in full are not worth their time.
        most = _MOST_WITH_GROUPS if folder.scenarios.height <= _MOST_WITH_GROUPS else _SOME_GROUPS
    if folder.n_scenarios * rows_read > _MOST_ROWS_READ:
        most = min(most, max(_MOST_ROWS_READ // rows_read, 1))
    fits = [*map(folder.fit, dict.fromkeys([first, *fits_around(folder, first, most)]))]
    forms, scripts = _forms(fits, fitted)
    room = _MOST_BYTES - len(scripts) - _BRIEF_BYTES * min(folder.scenarios.height, 20_000)
    articles: dict[int, Html] = {}
    for place, fit in enumerate(fits):
        for_tables = min(max(room // (len(fits) - place) - _CHART_BYTES, 8000), _TABLE_BYTES)
        content = fit_sections(fit, forms[fit.group_number], for_tables)
        room -= len(content.encode())
        if articles and room < 0:
            break
        about = {"data_fit": str(fit.position), "data_title": fit.full_title}
        articles[fit.position] = tag(
            "article", content, None if place else scripts, **about, hidden=place > 0
        )
    return articles


def _forms(fits: list[FitView], fitted: Fitted | None) -> tuple[dict[int, Form | str], Html]:
    """The form of each of these fits' groups, or why it has none; and those forms, packed."""
    folder, firsts = fits[0].folder, {fit.group_number: fit for fit in fits}
    try:
        folder.solve(fits, fitted)
    except InputError as error:
        return dict.fromkeys(firsts, f"This page has no form. {error.cause}"), Html()
    forms: dict[int, Form | str] = {}
    scripts, room = [], _FORM_BYTES
    for number, fit in firsts.items():
        form = Form.of(fit)
        if form.size > room:
            forms[number] = "This page has no room for this fit's rule."
        elif form.packed is None:
            forms[number] = "Too few respondents share their covariates for this page to offer any."
        else:
            forms[number], packed = form, pack_json(form.packed)
            scripts.append(tag("script", packed, type="text/plain", data_form=str(number)))
            room -= len(packed)
    return forms, join(scripts)


def figure(saved: Saved, kind: str, fit: int = 0) -> dict[str, Any]:
    """Draw one row of the scenarios table in Plotly. The title says what it leaves out."""
    if kind not in _CHARTS:
        raise InputError(f"There is no chart {kind!r}.", suggest(kind, KINDS))
    chosen = FolderView(saved).fit(fit)
    chart = _CHARTS[kind](chosen)
    saved.require_same_run()
    return {"data": chart.data, "layout": chart.layout | caption(chart, chart_notes(chosen, kind))}
