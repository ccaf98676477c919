"""The parts of the page that belong to the whole run."""

from bigms.data.screen import CAUSES
from bigms.output.manifest import Manifest
from bigms.output.summary import survey_facts
from bigms.report.charts.label_shares import label_shares
from bigms.report.choice import fits_around
from bigms.report.markup import Content, Html, folded, table, tag
from bigms.report.reading import Fit, Folder
from bigms.report.sections import chart_section
from bigms.report.verdicts import share_names
from bigms.report.wording import clipped, in_words, percent
from bigms.text import count, listing

_MOST_LISTED_FITS, _MOST_FACTS = 100, 30
_MOST_MESSAGES, _MOST_OPEN_ADVICE, _LONGEST_MESSAGE = 40, 2, 2000


def about_fits(folder: Folder) -> str:
    """How many answers the run has, and how many of them are in doubt."""
    by, statuses = folder.record.job.model.by, folder.scenarios["status"]
    parts = [count(folder.n_scenarios, "scenario")] * (folder.n_scenarios > 1)
    if by:
        parts.append(f"{count(folder.n_groups, 'group')} by {clipped(in_words(by))}")
    text = f"This run has {' and '.join(parts)}, so {len(statuses):,} fits of the model, each with "
    text += "its own answer."
    if rejected := int((statuses == "rejected").sum()):
        text += f" The model is rejected in {rejected:,}."
    if relaxed := int((statuses == "relaxed").sum()):
        text += f" It had to be relaxed in {relaxed:,}."
    return text


def comparison(centre: Fit) -> Html:
    folder, total = centre.folder, centre.folder.scenarios.height
    names = share_names(centre.record.job.decision, "τ")
    rows = []
    for fit in map(folder.fit, fits_around(folder, centre.position, _MOST_LISTED_FITS)):
        labels = [
            "" if fit.is_rejected else f"{percent(fit.row[f'share_{k}'])} ({fit.row[f'n_{k}']:,})"
            for k in names
        ]
        rows.append([fit.title, fit.row["status"], fit.threshold, *labels])
    listed = folded(
        "The fits as a table" if len(rows) == total else f"{len(rows)} of the fits as a table",
        tag("p", "The share of the population, and in brackets the number of targets."),
        table(["Fit", "Status", "τ", *names.values()], rows, texts=2),
    )
    lead = "Each bar is one fit. Equal shares need not be made of the same people."
    return chart_section("scenarios", label_shares(centre), lead, listed)


def messages(record: Manifest) -> Html | None:
    if not record.warnings and not record.advice:
        return None
    content: list[Content] = [tag("h2", "Warnings and advice")]
    for kind, texts in (("warning", record.warnings), ("advice", record.advice)):
        kept = (clipped(text, _LONGEST_MESSAGE) for text in texts[:_MOST_MESSAGES])
        shown = [tag("p", text, class_=f"message {kind}") for text in kept]
        if kind == "advice" and len(shown) > _MOST_OPEN_ADVICE:
            shown[_MOST_OPEN_ADVICE:] = [folded("More advice", shown[_MOST_OPEN_ADVICE:])]
        content += shown
        if (more := len(texts) - _MOST_MESSAGES) > 0:
            content.append(tag("p", f"manifest.json has {more:,} more."))
    return tag("section", content, id="warnings")


def account(folder: Folder) -> Html:
    record, job = folder.record, folder.record.job
    read, left_out = record.rows.read, record.rows.left_out
    numbers = [("Read", read)]
    numbers += [(f"Left out: {CAUSES.get(c, c)}", n) for c, n in left_out.items() if n]
    numbers.append(("Used", record.rows.used))
    rows = [[name, f"{n:,}", percent(n / read)] for name, n in numbers]

    names = (file.path.rsplit("/", 1)[-1] for file in record.inputs)
    facts = [["Source", listing(names)], ["Outcome", job.data.outcome]]
    facts += [["data.where", job.data.where]] if job.data.where else []
    facts += [["Index", job.model.index]]
    facts += [["Settings", folder.fit(0).settings()]] * (folder.scenarios.height == 1)
    facts += [f for f in survey_facts(record, folder.scenarios) if f[0] not in ("Rows", "Left out")]
    facts += [[f"{name} means", sql] for name, sql in job.data.derive.items()]
    described = ([clipped(name, 60), clipped(text, 500)] for name, text in facts[:_MOST_FACTS])
    return tag(
        "section",
        tag("h2", "The rows behind this"),
        table(["", "Rows", "Share"], rows),
        tag("p", "The population is the one that the used rows stand for."),
        table([], described, texts=2),
        id="rows",
    )
