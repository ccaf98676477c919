"""Lets the reader reach every fit: the chooser, and the list of all fits that it works from."""

from collections import Counter
from collections.abc import Collection

from bigms.report.browsable import packed_columns
from bigms.report.glossary import which_to_report
from bigms.report.listings import fit_columns
from bigms.report.markup import Html, tag
from bigms.report.overview import about_fits
from bigms.report.reading import FitView, FolderView
from bigms.report.wording import clipped, in_words, title

# Past this many fits, the list has fewer columns and digits, to keep the page small.
_MOST_IN_DETAIL, _NAME_BYTES = 10_000, 500_000


def packed_fits(folder: FolderView, in_full: Collection[int]) -> str:
    """Pack every fit's name and shares, and the messages of those that are shown in brief."""
    total, record = folder.scenarios.height, folder.record
    is_small = total <= _MOST_IN_DETAIL
    briefs = {stored: k for k, stored in enumerate(folder.positions.tolist()) if k not in in_full}
    messages = [
        {"kind": kind, "text": clipped(folder.respondents.masked(text), 1500), "fits": fits}
        for kind, texts in (("warning", record.fit_warnings), ("advice", record.fit_advice))
        for text, positions in texts.items()
        if (fits := [briefs[position] for position in positions if position in briefs])
    ]
    firsts = map(folder.fit, range(0, total, folder.n_groups))
    return packed_columns(
        fit_columns(folder, has_counts=is_small),
        digits=6 if is_small else 3,
        scenarios=[fit.scenario_title for fit in firsts],
        groups=_group_names(folder),
        by=clipped(", ".join(title(record, name) for name in record.job.model.by)),
        messages=messages,
    )


def _group_names(folder: FolderView) -> list[str]:
    """Names that differ, since the address holds one."""
    longest, seen, names = min(_NAME_BYTES // folder.n_groups, 400), Counter[str](), []
    for number in range(folder.n_groups):
        name = clipped(", ".join(folder.fit(number).group_levels.values()), longest)
        seen[name] += 1
        names.append(f"{name} [{seen[name]}]" if seen[name] > 1 else name)
    return names


def chooser(first: FitView) -> Html:
    """Build the controls that choose a fit, and another to set beside it."""
    folder, by = first.folder, [title(first.record, name) for name in first.record.job.model.by]
    select = tag("select", id="scenario", autocomplete="off")
    search = Html('<input id="group" type="search" autocomplete="off" placeholder="Type a name">')
    versus = tag("select", tag("option", "None", value=""), id="versus", autocomplete="off")
    return tag(
        "nav",
        tag(
            "div",
            tag("label", "Scenario ", select) if folder.n_scenarios > 1 else None,
            tag("label", f"{clipped(in_words(by), 60)} ", search) if by else None,
            tag("div", id="matches", aria_live="polite") if by else None,
            tag("label", "Side by side with ", versus),
            class_="chooser",
        ),
        tag(
            "p",
            about_fits(folder),
            " ",
            tag("a", "Compare them all.", href="#comparison"),
            which_to_report(first),
            class_="limits",
        ),
        data_first=str(first.position),
        aria_label="Choose an answer",
    )
