"""Writes a run's tables in Markdown and LaTeX."""

import math
import re
from collections.abc import Mapping
from typing import Literal, get_args

import polars as pl

from bigms.report.export_rows import listed_rows, table_note
from bigms.report.reading import FolderView
from bigms.report.wording import term_text, varying_settings
from bigms.results.saved import Saved
from bigms.results.tables import LOGIT
from bigms.runtime.errors import InputError
from bigms.runtime.text import printable, suggest

Markup = Literal["markdown", "latex"]
TableName = Literal["coefficients", "targets", "cells", "scenarios"]
_MOST_COLUMNS, _ROWS_ON_A_PAGE = 100, 40
_SYMBOLS = {"tau": "τ", "alpha": "α", "epsilon": "ε", "region": None, "design": None}
_LATEX = {
    **{c: f"\\{c}" for c in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "*": "{*}",
    "τ": r"$\tau$",
    "α": r"$\alpha$",
    "ε": r"$\varepsilon$",
    "∞": r"$\infty$",
    "−": "$-$",
    "≤": r"$\le$",
    "≥": r"$\ge$",
    "–": "--",
    "…": r"\ldots{}",
    "`": r"\textasciigrave{}",
}


def export_table(
    saved: Saved, markup: Markup, table: str, scenario: int | None, digits: int, note: bool | None
) -> str:
    """Write one of a folder's tables as Markdown or LaTeX."""
    if table not in get_args(TableName):
        raise InputError(f"There is no table {table!r}.", suggest(str(table), get_args(TableName)))
    if isinstance(scenario, str):
        raise InputError("The first argument is a scenario.", f"Write table={scenario!r}.")
    folder = FolderView(saved)
    if table == "coefficients":
        rows = _cells(folder, scenario, digits)
        sides = "l" + "c" * (len(rows[0]) - 1)
    else:
        rows, sides = listed_rows(folder, table, scenario, digits)
    has_note = table != "coefficients" if note is None else note
    text = table_note(folder, table, scenario) if has_note else ""
    saved.require_same_run()
    return marked_up(rows, sides, text, markup, may_break=table != "coefficients")


def marked_up(
    rows: list[list[str]], sides: str, text: str, markup: Markup, may_break: bool = True
) -> str:
    """Write a header and rows, with each column to the side l, c or r, and any note beneath."""
    if markup == "markdown":
        lines = [[_markdown(cell) for cell in row] for row in rows]
        lines.insert(1, [{"l": ":--", "c": ":-:", "r": "--:"}[side] for side in sides])
        listed = "".join(f"| {' | '.join(line)} |\n" for line in lines)
        return listed + (text and f"\n{_markdown(text)}\n")
    is_long = may_break and len(rows) > _ROWS_ON_A_PAGE + 1
    return _tabular(rows, sides, is_long) + (text and f"\n{{\\footnotesize {_latex(text)}\\par}}\n")


def _tabular(rows: list[list[str]], sides: str, is_long: bool) -> str:
    """A tabular would run off the foot of the page with no error, so a long table is not one."""
    first, *rest = (" & ".join(map(_latex, row)) + r" \\" for row in rows)
    name = "longtable" if is_long else "tabular"
    head = [rf"\begin{{{name}}}{{{sides}}}", r"\hline", first, r"\hline"]
    if is_long:
        head = [r"% This needs \usepackage{longtable}.", *head, r"\endhead"]
    return "\n".join([*head, *rest, r"\hline", rf"\end{{{name}}}", ""])


def _cells(folder: FolderView, scenario: int | None, digits: int) -> list[list[str]]:
    record, table = folder.record, folder.scenarios
    varying = varying_settings(table)
    positions = [k for k, number in enumerate(table["scenario"]) if scenario in (None, number)]
    if not 0 < len(positions) <= _MOST_COLUMNS:
        raise InputError(
            f"The table would have {len(positions):,} fits, and takes 1 to {_MOST_COLUMNS}.",
            "Name a scenario that exists, or use Result.coefficients.",
        )

    if not (record.job.model.logit or any(folder.fit(k).region.has_index for k in positions)):
        raise InputError(
            "The flexible region has no coefficients.",
            'Write table="scenarios" or "targets", or see Result.effects.',
        )

    def texts(rows: pl.DataFrame, estimates: Mapping[str, float | None]) -> dict[str, str]:
        return {
            term: f"{_number(estimates.get(term), digits)} {_interval(low, high, digits)}".strip()
            for term, low, high in rows.select("term", "lower", "upper").rows()
        }

    columns, logits = [], {}
    for fit in map(folder.fit, positions):
        row = fit.row
        parts = {n: f"{_SYMBOLS[n]} = {row[n]:g}" if _SYMBOLS[n] else row[n] for n in varying}
        heading = ", ".join(filter(None, [fit.group, *parts.values()]))
        heading = heading or ("Estimate and bounds" if fit.estimates else "Bounds")
        status = "" if row["status"] == "ok" else f" ({row['status']})"
        columns.append((heading + status, texts(fit.coefficients, fit.estimates)))
        if record.job.model.logit:
            rows = fit.rows_in(LOGIT, "tau", "alpha")
            levels = [part for name, part in parts.items() if name in rows.columns]
            estimates = dict(rows.select("term", "estimate").rows())
            logits[", ".join(filter(None, ["Logit", fit.group, *levels]))] = texts(rows, estimates)
    columns += logits.items()
    terms = dict.fromkeys(term for _, column in columns for term in column)
    body = [[term_text(record, t), *(column.get(t, "") for _, column in columns)] for t in terms]
    return [["Term", *(heading for heading, _ in columns)], *body]


def _number(value: float | None, digits: int) -> str:
    if value is None:
        return ""
    text = f"{value:.{digits}g}"
    text = text if "e+" not in text else f"{float(text):.0f}"
    return text.replace("inf", "∞").replace("-", "−")


def _interval(lower: float | None, upper: float | None, digits: int) -> str:
    if lower is None or upper is None:
        return ""
    ends = f"{_number(lower, digits)}, {_number(upper, digits)}"
    return f"{'(' if math.isinf(lower) else '['}{ends}{')' if math.isinf(upper) else ']'}"


def _one_line(text: str) -> str:
    return printable(" ".join(text.split()))


def _markdown(text: str) -> str:
    return re.sub(r"([\\`*_|<>&~$!]|\](?=[(\[]))", r"\\\1", _one_line(text))


def _latex(text: str) -> str:
    escaped = "".join(_LATEX.get(c, c) for c in _one_line(text))
    return escaped.replace(r"$-$$\infty$", r"$-\infty$")
