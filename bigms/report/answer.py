"""The question, and one fit's answer in plain words."""

import math
from collections.abc import Iterator

import numpy as np

from bigms.method.scenarios import BASES
from bigms.report.advice import WITHDREW
from bigms.report.markup import Content, Html, join, table, tag
from bigms.report.reading import FitView, FolderView
from bigms.report.remedies import after_rejection
from bigms.report.summary import basis_shares, describe_directions, promise, result_in, stacking
from bigms.report.who import Finder, Line
from bigms.report.wording import (
    LOOKS,
    SHARE_VERDICTS,
    Verdict,
    cell_levels,
    clipped,
    equations,
    in_words,
    number,
    percent,
    rule_for_open,
    setting_percent,
    share_names,
    title,
    whole_shares,
)
from bigms.runtime.text import count, tiny_number
from bigms.sql.tree import columns_in

_MOST_OPPOSED = 3


def question(folder: FolderView) -> Html:
    """Write the question that the run answers, as the page's heading."""
    data, taus = folder.record.job.data, folder.scenarios["tau"].unique()
    threshold = setting_percent(taus[0]) if len(taus) == 1 else "the threshold τ"
    name = data.outcomes[0]
    outcome = (
        f"“{title(folder.record, name)}”"
        if name in folder.record.columns.titles
        else tag("code", clipped(name))
    )
    return join("For whom is the chance of ", outcome, f" above {threshold}?")


def scope(folder: FolderView, *links: Content) -> Html:
    """Write one line on whom the run is about."""
    record, n_outcomes = folder.record, len(folder.record.job.data.outcomes)
    names, where = [title(record, name) for name in folder.covariates], record.job.data.where
    read = columns_in(record.job.data.outcomes[0])[:3] if record.columns.titles else []
    titled = (
        name for name in read if name in record.columns.titles and name != record.job.data.outcome
    )
    return tag(
        "p",
        ([tag("code", clipped(name)), f" is “{title(record, name)}”. "] for name in titled),
        f"By {clipped(in_words(names), 300)}, from {count(record.rows.used, 'survey row')}",
        [" with ", tag("code", clipped(where))] if where else None,
        f"{stacking(record)}.",
        f" The answer combines all {n_outcomes} plausible values of the outcome."
        * (n_outcomes > 1),
        links,
        class_="scope",
    )


def answer(fit: FitView) -> Html:
    """Say who is above τ and who below, how sure that is, and what to know before acting."""
    if not fit.has_labels:
        return _rejection(fit, "The data reject the model, so there is no answer.")
    strong = "The data reject the model, so only cells that speak for themselves have a label."
    finder = Finder(fit) if len(fit.targets.verdicts) == fit.row["n_targets"] > 0 else None
    return join(
        _relaxation(fit) if fit.row["status"] == "relaxed" else None,
        tag("p", _headline(fit), class_="headline"),
        tag("div", map(_segment, fit.shares.items()), class_="bar", aria_hidden="true"),
        tag("div", _sides(finder), class_="sides") if finder else None,
        tag("p", _promise(fit), class_="promise"),
        _withdrawals(fit),
        _opposed(fit),
        _rejection(fit, strong) if fit.is_rejected else _advice(fit),
    )


def grounds(fit: FitView) -> Html:
    """Show the shares and counts by label and by basis, and what a label does not say."""
    cautions = tag("ul", (tag("li", line) for line in _cautions(fit)), class_="cautions")
    return join(_counts(fit), _bases(fit), cautions)


def _notice(strong: str, rest: str) -> Html:
    return tag("p", tag("strong", strong), " ", rest, class_="notice")


def _test(fit: FitView) -> str:
    log10_p = fit.row["model_log10_p_value"]
    # A p of 0 marks a conflict that no α removes, as when the job's own limits cause it.
    if log10_p is None or math.isinf(log10_p):
        return ""
    return f" (p = {tiny_number(log10_p * math.log(10))})"


def _rejection(fit: FitView, strong: str) -> Html:
    """The cause, and then the next steps."""
    cause, steps = _steps(fit.advice or after_rejection(fit.record.job, fit.region))
    why = (
        f"{cause} No coefficients of the index put every cell on the side of {fit.threshold} where "
        f"the survey finds it{_test(fit)}."
    )
    return join(_notice(strong, why), tag("h3", "What to do next"), steps)


def _advice(fit: FitView) -> Html | None:
    advice = fit.advice or ""
    if not (advice := advice.partition("\n")[2] if advice.startswith(WITHDREW) else advice):
        return None
    cause, steps = _steps(advice)
    caution = "Choosing a setting for the labels that it gives spends some of the confidence level."
    return join(
        tag("h3", cause), steps, tag("p", caution, class_="limits") if "--set" in advice else None
    )


def _steps(advice: str) -> tuple[str, Html]:
    """Part advice into its cause and its steps. A step's further lines are to paste or run."""
    cause, *steps = (step.split("\n") for step in advice.split("\n- "))
    items = (
        tag("li", clipped(text, 600), (tag("code", clipped(line.strip(), 600)) for line in lines))
        for text, *lines in steps
    )
    return clipped(" ".join(cause), 600), tag("ol", items, class_="steps")


def _relaxation(fit: FitView) -> Html:
    row = fit.row
    return _notice(
        "The data reject the model, and it was relaxed to get these labels.",
        f"It could not fit all the evidence{_test(fit)}, so {row['n_dropped']:,} of the "
        f"{row['n_dropped'] + row['n_signed']:,} cells found above or below {fit.threshold} "
        f"{'was' if row['n_dropped'] == 1 else 'were'} set aside. No confidence level vouches for "
        "the labels, and some may contradict those cells.",
    )


def _headline(fit: FitView) -> Content:
    one, zero = fit.shares["one"], fit.shares["zero"]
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
    sides = [
        (s, tag("strong", percent(share)))
        for s, share in (("above", one), ("below", zero))
        if share
    ]
    left = fit.shares["rejected" if fit.is_rejected else "abstain"]
    why = (
        "the data reject the model, so there is no label"
        if fit.is_rejected
        else "the data leave it open"
    )
    return [
        "The relaxed model puts the chance" if fit.row["status"] == "relaxed" else "The chance is",
        [f" {sides[0][0]} {fit.threshold} for ", sides[0][1], f" of {whose}"],
        [[", and below it for ", share] for _, share in sides[1:]],
        f". For the other {percent(left)}, {why}." if left else ".",
    ]


def _segment(pair: tuple[str, float]) -> Html | None:
    key, share = pair
    style = f"flex:{1000 * share:.1f};background:{LOOKS[SHARE_VERDICTS[key]].fill}"
    return tag("span", style=style) if share else None


def _badge(verdict: Verdict, text: str) -> Html:
    look = LOOKS[verdict]
    style = f"background:{look.fill};color:{look.ink};padding:0 .35em;border-radius:3px"
    return join(tag("span", look.symbol, style=style), " ", text)


def _sides(finder: Finder) -> Iterator[Html]:
    """A card for each label. The open targets get one only if a few lines describe most of them."""
    fit, verdicts = finder.fit, finder.fit.targets.verdicts.to_numpy()
    is_simple = not any(covariate.is_continuous for covariate in finder.covariates)
    for verdict in (Verdict.ABOVE, *[Verdict.OPEN] * is_simple, Verdict.BELOW):
        is_wanted = verdicts == verdict
        if total := finder.weight[is_wanted].sum():
            lines, left = finder.lines(is_wanted, 3 + is_simple)
            if verdict != Verdict.OPEN or (left < total / 2 and lines[0].text):
                rough = finder.likeliest(is_wanted) if left > total * 3 / 4 else None
                heading = tag("h3", _badge(verdict, verdict.text(fit.row["tau"])))
                yield tag("div", heading, _card(finder, lines, left, rough))


def _card(finder: Finder, lines: list[Line], left: float, rough: Line | None) -> Iterator[Html]:
    def amount(weight: float) -> str:
        return percent(weight) if finder.is_weighted else count(weight, "target")

    everyone = "Everyone in the survey" if finder.is_weighted else "Every target"
    if lines:
        yield tag("p", everyone, " with:" if lines[0].text else ".")
        items = [[line.text] for line in lines if line.text]
        for place, item in enumerate(items if left or len(items) > 1 else ()):
            whole = " of the population" * finder.is_weighted
            item += (
                " ",
                tag("small", f"({amount(lines[place].weight)}{' more' if place else whole})"),
            )
        yield tag("ul", (tag("li", item) for item in items)) if items else Html()
    if rough and rough.precision < 1:
        yield tag(
            "p", f"{math.floor(100 * rough.precision)}% of those with {rough.text} have this label."
        )
    elif left:
        text = f"And {amount(left)} more, in other" if lines else f"{amount(left)}, in scattered"
        yield tag("p", text, " combinations.", class_="limits")


def _promise(fit: FitView) -> str:
    if not fit.region.has_level:
        return "These labels allow nothing for sampling error. Another sample could change them."
    if fit.is_flexible:
        return promise(fit.record, fit.row["alpha"])
    if fit.row["status"] == "relaxed":
        return ""
    model, epsilon, assumed = fit.record.job.model, fit.row["epsilon"], ["the model"]
    assumed += ["the job's limits on the coefficients"] * bool(model.box or model.bounds)
    assumed += [f"the margin ε = {number(epsilon)}"] * (epsilon > 0)
    condition = f"If {in_words(assumed)} {'hold' if len(assumed) > 1 else 'holds'}, bigms"
    where = "in this group " * bool(model.by)
    return (
        f"{'bigms' if fit.is_rejected else condition} aims at {fit.confidence} confidence that all "
        f"findings of above and below {where}are right together."
    )


def _withdrawals(fit: FitView) -> Html | None:
    """What the check did. Where it withdrew much, the first line of the advice says where."""
    if not fit.region.check or fit.is_rejected:
        return None
    if not fit.is_checked:
        return _notice("These labels are unchecked.", "Where the boundary bends, they are wrong.")
    first = (fit.advice or "").partition("\n")[0]
    if not first.startswith(WITHDREW):
        share = result_in(fit.record, fit.row, "share_withdrawn")
        first = f"{WITHDREW} {percent(share)} of the population."
    return tag(
        "p", "Each label was checked against a fit that can bend. ", first, class_="withdrawn"
    )


def _opposed(fit: FitView) -> Html | None:
    """Name the labels that are across τ from the survey's own share in their exact cells."""
    targets = fit.shown_targets
    rows = np.flatnonzero(targets.results["opposes_cell"].to_numpy() == 1)
    if fit.record.columns.bin_edges or not len(rows):
        return None
    first = targets.take(rows[:_MOST_OPPOSED])
    names = [name for name in fit.covariates if name in first.columns]
    texts = []
    for k, share in enumerate(first.results["cell_share"]):
        cell = equations(cell_levels(fit.record, {n: first.columns[n][k] for n in names}))
        side = Verdict(first.verdicts[k]).text(fit.row["tau"]).lower()
        texts.append(f"{cell} is labelled {side}, though its own rows give {percent(share)}")
    more = f"; and {len(rows) - len(texts):,} more" * (len(rows) > len(texts))
    text = f"By the model, and against the survey's own share: {'; '.join(texts)}{more}."
    return tag("p", text, class_="opposed")


def _counts(fit: FitView) -> Html:
    names, row = share_names(fit.record.job.decision, fit.threshold), fit.row
    n_rest = row["n_targets"] - row["n_unscorable"] - row["n_one"] - row["n_zero"]
    rows: list[list[Content]] = [
        [
            _badge(SHARE_VERDICTS[key], names[key]),
            percent(share),
            f"{row.get(f'n_{key}', n_rest):,}",
        ]
        for key, share in fit.shares.items()
    ]
    if unscorable := row["n_unscorable"]:
        rows.append(["Could not be scored", "", f"{unscorable:,}"])
    return table(["Label", "Share of population", "Targets"], rows)


def _bases(fit: FitView) -> Html | None:
    if not (shares := basis_shares(fit.record, fit.row)):
        return None
    names = [(basis, BASES[basis].assumes) for basis in shares] + [
        ("none", "nothing: the data do not decide")
    ]
    whole = whole_shares(np.array([*shares.values()]))
    rows = [[*name, percent(share)] for name, share in zip(names, whole, strict=True) if share]
    return table(["Basis", "A label rests on", "Share of population"], rows, texts=2)


def _cautions(fit: FitView) -> Iterator[str]:
    row, job = fit.row, fit.record.job
    yield (
        f"A label says on which side of {fit.threshold} a group's chance lies. It does not say how "
        "far, predict any one person's outcome, or show a cause. Open means that the data fit "
        f"both sides, not that the chance is near {fit.threshold}."
    )
    if n := result_in(fit.record, row, "n_extrapolated"):
        yield (
            f"Outside the range of the survey's rows: {count(n, 'target')}. A label there rests "
            "on the index holding where nobody was surveyed."
        )
    if fit.region.level_caution and not fit.is_flexible and row["status"] == "ok":
        yield f"The confidence level is {fit.confidence}. {fit.region.level_caution}"
    if row["status"] == "ok" and row["model_p_value"] is not None:
        yield (
            f"The cells do not reject the model{_test(fit)}. A large p is no evidence that it "
            "fits: the test often misses a model that is slightly wrong."
        )
    if fit.record.directions and fit.has_cells and fit.region.has_index:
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
