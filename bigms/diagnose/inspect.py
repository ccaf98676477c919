"""What `bigms inspect` prints: the levels of each column, and those that look like a design."""

from collections import Counter
from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase

from bigms.diagnose.hints import Hint, candidates, design_hints
from bigms.diagnose.levels import Column, clipped, read_overview, show_value
from bigms.runtime.errors import InputError
from bigms.runtime.text import aligned, count, suggest
from bigms.sources.signatures import FORMAT_NAMES
from bigms.sources.source import Source
from bigms.sql.types import type_name

# With more columns than this, each gets one line.
_MOST_IN_DETAIL = 60
_MOST_LEVELS_SHOWN = 25


def inspect_source(
    source: Source, patterns: Sequence[str] = (), all_levels: bool = False
) -> tuple[str, list[str]]:
    """Describe a source's files and columns for `bigms inspect`, and return any warnings too."""
    names, titles = source.columns, source.titles
    chosen = _matching(names, titles, patterns) if patterns else names
    overview = read_overview(source, {*chosen, *(h.name for h in candidates(names, titles))})
    shown = [overview.columns[name] for name in chosen if name in overview.columns]
    kinds = ", ".join(dict.fromkeys(FORMAT_NAMES[part.file.format] for part in source.parts))
    size = f"{count(overview.n_rows, 'row')}, {count(len(names), 'column')}"
    lines = [f"{count(len(source.parts), 'file')} ({kinds}): {size}", ""]

    in_detail = all_levels or len(shown) <= _MOST_IN_DETAIL
    rows = [
        [clipped(c.name, 64), type_name(c.kind), f"{c.n_missing:,}", c.span, clipped(c.title, 120)]
        for c in shown
    ]
    header, *table = _table([["Column", "Type", "Missing", "Values", "Label"], *rows])
    lines.append(header)
    for column, line in zip(shown, table, strict=True):
        lines += [line, *(_levels(column, all_levels) if in_detail else ())]
    if not in_detail:
        lines += [
            "",
            "To see levels and counts, choose columns with --columns TEXT, or add --levels.",
        ]
    lines += ["", *_design(design_hints(names, titles, overview.columns, source.stated_weight))]
    return "\n".join(lines), overview.warnings


def _matching(names: list[str], titles: dict[str, str], patterns: Sequence[str]) -> list[str]:
    """For each pattern, the column of that name, or else those that it or their label matches."""
    chosen = set()
    for pattern in patterns:
        text = pattern.casefold()
        found = [name for name in names if name.casefold() == text] or [
            name
            for name in names
            if fnmatchcase(name.casefold(), text)
            or text in f"{name}\n{titles.get(name, '')}".casefold()
        ]
        if not found:
            raise InputError(
                f"--columns: no name or label matches {pattern!r}.", suggest(pattern, names)
            )
        chosen.update(found)
    return [name for name in names if name in chosen]


def _table(rows: list[list[str]]) -> list[str]:
    """Line up the columns. A very long entry shifts only its own line."""
    widths = [min(max(map(len, cells)), 36) for cells in zip(*rows, strict=True)]
    return [
        f"{name:{widths[0]}}  {kind:{widths[1]}}  {missing:>{widths[2]}}  "
        f"{values:{widths[3]}}  {title}".rstrip()
        for name, kind, missing, values, title in rows
    ]


def _levels(column: Column, all_levels: bool) -> Iterator[str]:
    levels = column.levels or Counter()
    if len(levels) <= _MOST_LEVELS_SHOWN or all_levels:
        codes = sorted(levels)
    else:
        # Among many numbers, the labelled ones are the special codes.
        codes = [code for code in sorted(levels) if code in column.labels][:_MOST_LEVELS_SHOWN]
    counts = aligned([[show_value(code), f"{levels[code]:,}"] for code in codes], 6, numbers=True)
    for code, line in zip(codes, counts, strict=True):
        yield f"{line}  {clipped(column.labels.get(code, ''), 100)}".rstrip()
    if codes and len(codes) < len(levels):
        yield f"      and {len(levels) - len(codes)} more; --levels shows all"
    if column.levels is None and column.labels:
        for code, label in list(column.labels.items())[:_MOST_LEVELS_SHOWN]:
            yield f"      {show_value(code)}  {clipped(label, 100)}"


def _design(hints: list[Hint]) -> list[str]:
    if not hints:
        return ["No column looks like a weight, cluster or stratum. Check the survey's codebook."]
    rows = [[h.role + "?" * h.is_doubtful, clipped(h.name, 64), h.reason] for h in hints]
    return ["Likely design columns. Check them against the survey's codebook:", *aligned(rows, 2)]
