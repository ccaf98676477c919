"""The parts of the page that belong to the whole run, such as the comparison of its fits."""

import numpy as np

from bigms.report.browsable import table_box
from bigms.report.charts import Chart, bars, frame, hover, row_axis, titled, width_beside
from bigms.report.markup import Content, Html, table, tag
from bigms.report.reading import FitView, FolderView, fits_around
from bigms.report.sections import chart_section, left_out_note
from bigms.report.summary import stacking, survey_facts
from bigms.report.wording import (
    SHARE_VERDICTS,
    clipped,
    in_words,
    percent,
    rule_for_open,
    share_names,
    whole_shares,
)
from bigms.results.manifest import Manifest
from bigms.runtime.text import count, listing
from bigms.survey.screen import CAUSES

_MOST_FACTS = 30
_MOST_MESSAGES, _LONGEST_MESSAGE = 40, 2000
_MOST_FITS = 80


def about_fits(folder: FolderView) -> str:
    """Say how many answers the run has, and how many of them are in doubt."""
    by, statuses = folder.record.job.model.by, folder.scenarios["status"]
    parts = [count(folder.n_scenarios, "scenario")] * (folder.n_scenarios > 1)
    if by:
        parts.append(f"{count(folder.n_groups, 'group')} by {clipped(in_words(by))}")
    text = f"This run has {' and '.join(parts)}, each with its own answer."
    if rejected := int((statuses == "rejected").sum()):
        text += f" The model is rejected in {rejected:,}."
    if relaxed := int((statuses == "relaxed").sum()):
        text += f" It had to be relaxed in {relaxed:,}."
    return text


def comparison(centre: FitView, packed_fits: str, n_in_full: int) -> Html:
    """Build the section that sets all fits side by side."""
    lead = (
        "Each bar is one fit, and the one shown above is outlined. Click a bar, or a name in the "
        "table, to see that fit. Equal shares need not be made of the same people."
    )
    more = centre.folder.scenarios.height - n_in_full
    room = f" This page has room for {n_in_full} in full, and the other {more:,} in brief."
    key = tag("p", "Percentages are shares of the population.", room * bool(more), class_="limits")
    listed = table_box("scenarios", packed_fits)
    return chart_section(centre, "scenarios", label_shares(centre), lead, key, listed)


def run_warnings(record: Manifest) -> list[str]:
    """List the warnings that do not stand beside some fit's answer."""
    ends = (*record.fit_warnings, "for other groups or scenarios.") if record.fit_warnings else ()
    return [text for text in record.warnings if not text.endswith(ends)]


def messages(folder: FolderView) -> Html | None:
    """Show the run's warnings and, in a folder too old to say which fit it is for, its advice."""
    record = folder.record
    warnings, advice = run_warnings(record), [] if record.fit_advice else record.advice
    if not warnings and not advice:
        return None
    content: list[Content] = [tag("h2", "Warnings and advice" if advice else "Warnings")]
    for kind, texts in (("warning", warnings), ("advice", advice)):
        kept = map(folder.respondents.masked, texts[:_MOST_MESSAGES])
        content += [
            tag("p", clipped(text, _LONGEST_MESSAGE), class_=f"message {kind}") for text in kept
        ]
        if (more := len(texts) - _MOST_MESSAGES) > 0:
            content.append(tag("p", f"manifest.json has {more:,} more."))
    return tag("section", content, id="warnings")


def account(folder: FolderView) -> Html:
    """Build the section on the survey: its rows, its design and the job's settings."""
    record, job = folder.record, folder.record.job
    read, left_out = record.rows.read, record.rows.left_out
    numbers = {f"Left out: {CAUSES.get(c, c)}": n for c, n in left_out.items() if n}
    shares = [1, *whole_shares(np.array([*numbers.values()]) / read)]
    numbers = {"Read": read} | numbers | {"Used": record.rows.used}
    rows = [
        [name, f"{n:,}", percent(s)] for (name, n), s in zip(numbers.items(), shares, strict=True)
    ]

    names = (file.path.rsplit("/", 1)[-1] for file in record.inputs)
    facts = [["Source", listing(names)], ["Outcome", job.data.outcome_text]]
    facts += [["data.where", job.data.where]] if job.data.where else []
    facts += [["Index", job.model.index]]
    known = survey_facts(record, folder.scenarios)
    facts += [fact for fact in known if fact[0] not in ("Rows", "Left out", "Bins")]
    facts += [[name, title] for name, title in record.columns.titles.items()]
    facts += [[f"{name} means", sql] for name, sql in job.data.derive.items()]
    described = ([clipped(name, 60), clipped(text, 500)] for name, text in facts[:_MOST_FACTS])
    return tag(
        "section",
        tag("h2", "The rows behind this"),
        table([f"Rows of the whole run{stacking(record)}", "Number", "Share"], rows),
        tag("p", "The population is the one that the used rows stand for."),
        table(["Item", "Value"], described, texts=2),
        left_out_note(folder, _floor_text(folder)) if folder.floor else None,
        id="rows",
    )


def _floor_text(folder: FolderView) -> str:
    groups = f" That leaves out {count(folder.n_small_groups, 'group')}." * bool(
        folder.n_small_groups
    )
    return (
        f"So that it can be shared, this page shows no group, cell or level with fewer than "
        f"{folder.floor} survey rows, and no row of a table of targets.{groups}"
    )


def label_shares(centre: FitView) -> Chart:
    """Draw each fit's shares of the population as a stacked bar."""
    folder, job = centre.folder, centre.record.job
    fits = [folder.fit(position) for position in fits_around(folder, centre.position, _MOST_FITS)]
    fits.sort(key=lambda fit: fit.group_number)
    is_shared = folder.scenarios["tau"].n_unique() == 1
    names_of = share_names(job.decision, centre.threshold if is_shared else "τ")
    data = []
    for key, every in folder.shares.items():
        name, shares = names_of[key], every[[fit.position for fit in fits]].tolist()
        texts = [*map(percent, shares)]
        lines = (
            [fit.title, f"{name}: {text} of the population"]
            for fit, text in zip(fits, texts, strict=True)
        )
        texts = [text * (share >= 0.12) for text, share in zip(texts, shares, strict=True)]
        place = {"x": shares, "y": list(range(len(fits))), "width": 0.85, "orientation": "h"}
        data.append(
            bars(
                SHARE_VERDICTS[key], name, text=texts, constraintext="none", **place, **hover(lines)
            )
        )

    names = [_name(fit) for fit in fits]
    whose = "group" if job.model.by else "population"
    xaxis = titled(f"Share of {whose}") | {"tickformat": ".0%", "range": [0, 1]}
    height, positions = len(fits) * (28 if len(fits) <= 30 else 22), [fit.position for fit in fits]
    layout = frame(height, xaxis, row_axis(names), barmode="stack", meta=positions)
    limits = []
    if len(fits) < folder.scenarios.height:
        limits.append(f"These are {len(fits)} of the {folder.scenarios.height:,} fits.")
    if rule_for_open(job.decision):
        limits.append("The shares include labels that the decision rule gave to open cells.")
    over = ["scenarios"] * (folder.n_scenarios > 1 or not job.model.by)
    title = f"Labels across {' and '.join(over + ['groups'] * bool(job.model.by))}"
    return Chart(title, data, layout, limits, width_beside(names, 340))


def _name(fit: FitView) -> str:
    mark = " (relaxed)" if fit.row["status"] == "relaxed" else ""
    parts = [", ".join(fit.group_levels.values()), fit.settings(fit.folder.varying)]
    return clipped("; ".join(filter(None, parts)) or fit.title, 56 - len(mark)) + mark
