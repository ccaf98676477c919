"""How the population's labels move across scenarios and groups."""

from bigms.report.charts.parts import Chart, bars, frame, hover, row_axis, titled, width_beside
from bigms.report.choice import fits_around
from bigms.report.reading import Fit
from bigms.report.verdicts import SHARES, Verdict, rule_for_open, share_names
from bigms.report.wording import clipped, percent
from bigms.text import count

_MOST_FITS = 40


def label_shares(centre: Fit) -> Chart:
    folder, job = centre.folder, centre.record.job
    fits = [folder.fit(position) for position in fits_around(folder, centre.position, _MOST_FITS)]
    labelled = [(row, fit) for row, fit in enumerate(fits) if not fit.is_rejected]
    is_shared = folder.scenarios["tau"].n_unique() == 1
    data = []
    for key, name in share_names(job.decision, centre.threshold if is_shared else "τ").items():
        shares = [fit.row[f"share_{key}"] for _, fit in labelled]
        lines = (
            [
                fit.title,
                f"{name}: {percent(share)} of the population",
                count(fit.row[f"n_{key}"], "target"),
            ]
            for (_, fit), share in zip(labelled, shares, strict=True)
        )
        texts = [percent(share) if share >= 0.1 else "" for share in shares]
        rows = [row for row, _ in labelled]
        trace = bars(SHARES[key], name, orientation="h", x=shares, y=rows, text=texts)
        data += [trace | hover(lines) | {"width": 0.8}] * bool(labelled)
    if rows := [row for row, fit in enumerate(fits) if fit.is_rejected]:
        trace = bars(Verdict.REJECTED, "Model rejected", orientation="h", x=[1] * len(rows), y=rows)
        data.append(trace | {"text": ["no labels"] * len(rows), "hoverinfo": "skip", "width": 0.8})

    names = [_name(fit) for fit in fits]
    whose = "each group's" if job.model.by else "the"
    xaxis = titled(f"Share of {whose} population") | {"tickformat": ".0%", "range": [0, 1]}
    layout = frame(26 * len(fits), xaxis, row_axis(names), barmode="stack")
    limits = []
    if len(fits) < folder.scenarios.height:
        limits.append(f"These are {len(fits)} of the {folder.scenarios.height:,} fits.")
    if rule_for_open(job.decision):
        limits.append("The shares include labels that the decision rule gave to open cells.")
    over = ["scenarios"] * (folder.n_scenarios > 1 or not job.model.by)
    title = f"Labels across {' and '.join(over + ['groups'] * bool(job.model.by))}"
    return Chart(title, data, layout, limits, width_beside(names, 120))


def _name(fit: Fit) -> str:
    mark = " (relaxed)" if fit.row["status"] == "relaxed" else ""
    return clipped(fit.title.removeprefix("Scenario "), 56 - len(mark)) + mark
