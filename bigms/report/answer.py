"""The question, and one fit's answer in plain words."""

import math
from collections.abc import Iterator

from bigms.method.scenarios import BASES
from bigms.report.label_map import Tiles
from bigms.report.markup import Content, Html, join, table, tag
from bigms.report.reading import FitView, FolderView
from bigms.report.remedies import after_rejection
from bigms.report.summary import basis_shares, describe_directions, n_extrapolated, stacking
from bigms.report.wording import (
    LOOKS,
    SHARE_VERDICTS,
    Verdict,
    clipped,
    in_words,
    number,
    percent,
    recode_for,
    rule_for_open,
    setting_percent,
    share_names,
)
from bigms.runtime.text import count, listing, tiny_number

_MOST_ROWS, _MOST_STRETCHES = 16, 8


def question(folder: FolderView) -> Html:
    data, taus = folder.record.job.data, folder.scenarios["tau"].unique()
    threshold = setting_percent(taus[0]) if len(taus) == 1 else "the threshold τ"
    outcome = tag("code", clipped(data.outcomes[0]))
    return join("For whom is the chance of ", outcome, f" above {threshold}?")


def scope(folder: FolderView) -> Html:
    record, targets = folder.record, folder.record.job.targets
    where, n_outcomes = record.job.data.where, len(record.job.data.outcomes)
    names = clipped(in_words(folder.covariates), 300)
    source = "found in the survey" if targets.grid is None else "on the job's grid"
    split = [name for name in record.job.model.cells if name not in folder.covariates]
    if targets.source:
        target = f"a row of the job's table of targets, judged by {names}"
    elif targets.grid is None and split:
        target = f"a combination of {clipped(in_words([*folder.covariates, *split]), 300)} {source}"
    else:
        target = f"a {'combination' if len(folder.covariates) > 1 else 'value'} of {names} {source}"
    return tag(
        "p",
        "All groups together have " if record.job.model.by else "From ",
        count(record.rows.used, "survey row"),
        [" with ", tag("code", clipped(where))] if where else None,
        f"{stacking(record)}. Each target is {target}.",
        f" The answer combines all {n_outcomes} plausible values of the outcome."
        if n_outcomes > 1
        else None,
        [
            join(
                " ", tag("code", clipped(name)), f" is shown as ranges of {clipped(found.source)}."
            )
            for name in folder.covariates[:20]
            if (found := recode_for(record, name))
        ],
        [
            join(" ", tag("code", clipped(name)), f" is “{clipped(title)}”.")
            for name, title in list(record.columns.titles.items())[:20]
        ],
        class_="scope",
    )


def answer(fit: FitView, tiles: Tiles | None = None) -> Html:
    if not fit.has_labels:
        rejection = _rejection(fit, "The data reject the model, so there is no answer.")
        return join(_own_rows(fit), rejection)
    return join(
        _own_rows(fit),
        _relaxation(fit) if fit.row["status"] == "relaxed" else None,
        _rejection(
            fit, "The data reject the model, so only cells that speak for themselves have a label."
        )
        if fit.is_rejected
        else None,
        tag("p", _headline(fit), class_="headline"),
        _counts(fit),
        _bases(fit),
        _who(fit, tiles) if tiles and not tiles.is_sample and not _is_scattered(fit) else None,
        _advice(fit),
        tag("ul", (tag("li", line) for line in _cautions(fit)), class_="cautions"),
    )


def _notice(strong: str, rest: str) -> Html:
    return tag("p", tag("strong", strong), " ", rest, class_="notice")


def _test(fit: FitView) -> str:
    log10_p = fit.row["model_log10_p_value"]
    # A p of 0 marks a conflict that no α removes, as when the job's own limits cause it.
    if log10_p is None or math.isinf(log10_p):
        return ""
    return f" (p = {tiny_number(log10_p * math.log(10))})"


def _own_rows(fit: FitView) -> Html | None:
    if not fit.group:
        return None
    rows = count(fit.folder.group_rows[fit.group_number], "survey row")
    return tag("p", f"From the {rows} with {fit.group}.", class_="own-rows")


def _rejection(fit: FitView, strong: str) -> Html:
    """The cause, and then the next steps."""
    record = fit.record
    if not (advice := fit.folder.advice.get(fit.position)):
        advice = after_rejection(record.job, fit.region)
    cause, *steps = (clipped(line, 600) for line in advice.split("\n- "))
    why = (
        f"{cause} No coefficients of the index put every cell on the side of {fit.threshold} where "
        f"the survey finds it{_test(fit)}."
    )
    listed = tag("ol", (tag("li", step) for step in steps), class_="steps")
    return join(_notice(strong, why), tag("h3", "What to do next"), listed)


def _advice(fit: FitView) -> Html | None:
    if fit.is_rejected or not (advice := fit.folder.advice.get(fit.position)):
        return None
    cause, *steps = (clipped(line, 600) for line in advice.split("\n- "))
    listed = tag("ol", (tag("li", step) for step in steps), class_="steps")
    return join(tag("h3", f"{cause} What would help:"), listed)


def _assumptions(fit: FitView) -> list[str]:
    model, epsilon = fit.record.job.model, fit.row["epsilon"]
    limits = ["the job's limits on the coefficients"] * bool(model.box or model.bounds)
    return limits + [f"the margin ε = {number(epsilon)}"] * (epsilon > 0)


def _relaxation(fit: FitView) -> Html:
    row = fit.row
    return _notice(
        "The data reject the model, and it was relaxed to get these labels.",
        f"It could not fit all the evidence{_test(fit)}, so {row['n_dropped']:,} of the "
        f"{row['n_dropped'] + row['n_signed']:,} cells found above or below {fit.threshold} "
        f"{'was' if row['n_dropped'] == 1 else 'were'} set aside. No confidence level vouches for "
        "the labels, and some may contradict those cells.",
    )


def _headline(fit: FitView) -> str:
    one, zero, left = (fit.row[f"share_{key}"] for key in ("one", "zero", "abstain"))
    whose = f"the population with {fit.group}" if fit.group else "the population"
    if not fit.is_rejected and (rule := rule_for_open(fit.record.job.decision)):
        return (
            f"Of {whose}, {percent(one)} is labelled 1 and {percent(zero)} is labelled 0. The job "
            f"{rule} where the data leave the answer open, so a label need not mean above or "
            f"below {fit.threshold}."
        )
    if not one and not zero:
        return f"For all of {whose}, it is open whether the chance is above {fit.threshold}."
    # A share of zero goes unsaid, since "below for none" would read as a finding.
    (side, share), *other = [(s, share) for s, share in (("above", one), ("below", zero)) if share]
    also = "".join(f", and below it for {percent(share)}" for _, share in other)
    rest = f" For the other {percent(left)}, the data leave it open." if left else ""
    lead = (
        "The relaxed model puts the chance" if fit.row["status"] == "relaxed" else "The chance is"
    )
    return f"{lead} {side} {fit.threshold} for {percent(share)} of {whose}{also}.{rest}"


def _badge(verdict: Verdict, text: str) -> Html:
    look = LOOKS[verdict]
    style = f"background:{look.fill};color:{look.ink};padding:0 .35em;border-radius:3px"
    return join(tag("span", look.symbol, style=style), " ", text)


def _counts(fit: FitView) -> Html:
    rows: list[list[Content]] = [
        [
            _badge(SHARE_VERDICTS[key], name),
            percent(fit.row[f"share_{key}"]),
            f"{fit.row[f'n_{key}']:,}",
        ]
        for key, name in share_names(fit.record.job.decision, fit.threshold).items()
    ]
    if unscorable := fit.row["n_unscorable"]:
        rows.append(["Could not be scored", "", f"{unscorable:,}"])
    return table(["Label", "Share of population", "Targets"], rows)


def _bases(fit: FitView) -> Html | None:
    shares = basis_shares(fit.record, fit.row)
    rows = [
        [basis, f"A label rests on {BASES[basis].assumes}.", [percent(s), _bar(s)]]
        for basis, s in shares.items()
    ]
    return table(["Basis", "Meaning", "Share of population"], rows, texts=2) if rows else None


def _bar(share: float) -> Html:
    return tag("span", class_="share", style=f"width:{share:.1%}")


def _is_scattered(fit: FitView) -> bool:
    """Whether the targets are respondents' own values, whose gaps would read as findings."""
    columns, targets = fit.record.columns, fit.record.job.targets
    return bool(columns.bin_edges or columns.is_pooled) and targets.grid is None


def _who(fit: FitView, tiles: Tiles) -> Html | None:
    """The map in words: row by row if it is small and no tile is split, or else as a whole."""
    is_found = tiles.counts > 0
    if len(tiles.rows) <= _MOST_ROWS and is_found.sum(axis=2).max() == 1:
        lines = [(tiles.row_text(row) or "All targets", own) for row, own in enumerate(is_found)]
    else:
        anywhere = is_found.any(axis=0)
        is_alone = anywhere.sum(axis=1, keepdims=True) == 1
        if not is_alone.any():
            return None
        lines = [
            ("For every target", anywhere & is_alone),
            ("For only some targets", anywhere & ~is_alone),
        ]
    verdicts = [verdict for verdict in LOOKS if is_found[..., verdict].any()]
    header = [_badge(verdict, verdict.text(fit.row["tau"])) for verdict in verdicts]
    rows = [
        [name, *(listing(tiles.across.runs(own[:, v]), _MOST_STRETCHES) or "–" for v in verdicts)]
        for name, own in lines
        if own.any()
    ]
    return join(
        tag("p", "The values of ", tag("b", clipped(tiles.across.name)), " under each label:"),
        table(["Among", *header], rows, texts=len(header) + 1),
    )


def _cautions(fit: FitView) -> Iterator[str]:
    row, job = fit.row, fit.record.job
    yield (
        f"A label says on which side of {fit.threshold} a group's chance lies. It does not say how "
        "far, predict any one person's outcome, or show a cause. Open means that the data fit "
        f"both sides, not that the chance is near {fit.threshold}."
    )
    if n := n_extrapolated(fit.record, row):
        yield (
            f"Outside the range of the survey's rows: {count(n, 'target')}. A label there rests "
            "on the index holding where nobody was surveyed."
        )
    if not fit.region.has_level:
        yield "These labels allow nothing for sampling error. Another sample could change them."
    elif row["status"] == "ok":
        assumed = in_words(["the model", *_assumptions(fit)])
        trust = (
            f"If {assumed} {'hold' if _assumptions(fit) else 'holds'}, the method aims at "
            f"{setting_percent(1 - row['alpha'])} confidence that all findings of above and below "
            f"{'in this group ' * bool(job.model.by)}are right together."
        )
        yield f"{trust} {fit.region.level_caution}".rstrip()
    if row["status"] == "ok" and row["model_p_value"] is not None:
        yield (
            f"The cells do not reject the model{_test(fit)}. A large p is no evidence that it "
            "fits: the test often misses a model that is slightly wrong."
        )
    if fit.record.directions and fit.has_cells:
        yield f"Assumed {describe_directions(fit.record.directions)}."
    if row["max_epsilon"] == 0 and not fit.is_rejected:
        yield "The model fits only by putting some cells exactly at τ, so labels may be wrong."
    if job.targets.source or job.targets.grid is not None:
        yield "The shares describe the surveyed population, and the counts the job's targets."
    if not fit.record.columns.points and (ranged := list(job.model.interval_columns)):
        yield (
            f"The survey has {clipped(in_words(ranged))} only in ranges. In the shares, a range "
            "is above or below only if all of it is."
        )
