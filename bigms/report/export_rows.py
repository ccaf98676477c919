"""The rows of an exported table of targets, cells or fits, and the note beneath it."""

import math
from collections import Counter
from collections.abc import Iterator

import numpy as np
import polars as pl

from bigms.method.scenarios import require_scenario
from bigms.report.listings import Column, Kind, cell_columns, fit_columns, target_columns
from bigms.report.reading import FitView, FolderView
from bigms.report.summary import stacking
from bigms.report.wording import (
    SETTING_NAMES,
    in_words,
    number,
    percent,
    rule_for_open,
    setting_text,
    varying_settings,
)
from bigms.runtime.errors import InputError
from bigms.runtime.text import count

MOST_ROWS = 2_000
_HEADINGS = SETTING_NAMES | {"region": "Region", "design": "Design"}
_KEYS = {
    "coefficients": "Bounds are in units of the first term.",
    "targets": "Bounds are on the index, not on the chance.",
    "cells": "Share is the weighted share with the outcome. Its interval is Korn and Graubard's, "
    "for each cell alone at level 1 − α, and does not depend on τ. Findings hold for all cells "
    "together, so they can take more than an interval that excludes τ.",
    "scenarios": "Percentages are shares of the population.",
}
# A column's name and kind, and how many before it had that name: a user's may be "Label".
_Key = tuple[str, Kind, int]


def listed_rows(
    folder: FolderView, table: str, scenario: int | None, digits: int
) -> tuple[list[list[str]], str]:
    """Give the header and the rows as text, and each column's side: l or r."""
    chosen = _chosen(folder, scenario)
    total = len(chosen) if table == "scenarios" else int(chosen[f"n_{table}"].sum())
    if table == "cells" and folder.record.columns.is_pooled:
        raise InputError("This run has no cells.", 'Use table="targets".')
    if not 0 < total <= MOST_ROWS:
        raise InputError(
            f"The table would have {total:,} rows, and takes 1 to {MOST_ROWS:,}.",
            f"Name one scenario, refit with fewer targets, or use Result.{table}.",
        )
    varying = varying_settings(chosen)
    first, results = (scenario or 0) * folder.n_groups, fit_columns(folder, has_counts=False)
    kinds: dict[_Key, None] = {}
    blocks = []
    for fit in map(folder.fit, range(first, first + len(chosen))):
        if table == "scenarios":
            listed = [c._replace(values=c.values[[fit.position]]) for c in results if c.name != "τ"]
        elif table == "cells":
            listed = cell_columns(fit, np.arange(fit.row["n_cells"]))
        elif fit.row["n_targets"]:
            listed = _all_targets(fit)
        else:
            continue
        has_status = table != "scenarios" and (chosen["status"] != "ok").any()
        columns = [*_names(fit, varying, has_status, len(listed[0].values)), *listed]
        seen, block = Counter[str](), {}
        for column in columns:
            seen[column.name] += 1
            key = column.name, column.kind, seen[column.name]
            block[key], kinds[key] = [_text(column.kind, v, digits) for v in column.values], None
        blocks.append((len(listed[0].values), block))
    body = [
        list(row)
        for n, block in blocks
        for row in zip(*(block.get(key, [""] * n) for key in kinds), strict=True)
    ]
    sides = "".join("l" if kind == "text" else "r" for _, kind, _ in kinds)
    return [[name for name, *_ in kinds], *body], sides


def _all_targets(fit: FitView) -> list[Column]:
    if len(fit.targets.verdicts) < fit.row["n_targets"]:
        raise InputError("The targets are in too many files for a table.", "Use Result.targets.")
    return target_columns(fit, np.arange(fit.row["n_targets"]))


def _chosen(folder: FolderView, scenario: int | None) -> pl.DataFrame:
    require_scenario(scenario, folder.n_scenarios)
    return folder.scenarios if scenario is None else folder.scenarios.filter(scenario=scenario)


def _names(fit: FitView, varying: list[str], has_status: bool, n: int) -> Iterator[Column]:
    """The columns that say which fit some rows belong to."""
    settings = [(_HEADINGS[name], setting_text(fit.row[name])) for name in varying]
    status = [("Status", fit.row["status"])] * has_status
    for name, text in [*fit.group_levels.items(), *settings, *status]:
        yield Column(name, "text", pl.Series([text] * n, dtype=pl.String))


def _text(kind: Kind, value: str | float | None, digits: int) -> str:
    if value is None or isinstance(value, str):
        return value or ""
    if kind in ("share", "count"):
        return percent(value) if kind == "share" else f"{value:,.0f}"
    text = number(value, digits if kind == "bound" else 10)
    return (text.replace("inf", "∞") if math.isinf(value) else text).replace("-", "−")


def table_note(folder: FolderView, table: str, scenario: int | None) -> str:
    """Write what a referee needs beside a table: the rows, the design and the settings."""
    record, chosen = folder.record, _chosen(folder, scenario)
    data, design = record.job.data, record.design
    where = f" with {data.where}" if data.where else ""
    units = design.used_clusters or design.clusters, design.used_strata or design.strata
    is_whole = data.where and (
        design.used_clusters == 0 if data.cluster else not design.used_strata
    )
    whose = " (counted over the whole file)" if is_whole and (data.cluster or data.strata) else ""

    def values(name: str) -> str:
        found = chosen[name].unique(maintain_order=True)
        if len(found) > 6:
            return f"{setting_text(found.sort()[0])} to {setting_text(found.sort()[-1])}"
        return in_words([*map(setting_text, found)])

    sentences = [
        f"Note. Outcome: {data.outcome_text}. Index: {record.job.model.index}.",
        f"{count(record.rows.used, 'survey row')}{where}{stacking(record)};",
        f"{record.survey_design.describe(*units, design.imputations)}{whose}.",
        f"τ = {values('tau')}; α = {values('alpha')}; ε = {values('epsilon')};",
        f"confidence region: {values('region')}; design: {values('design')}.",
        _KEYS[table],
    ]
    for status, meaning in (
        ("rejected", "no coefficients fit the cells' signs"),
        ("relaxed", "signs were set aside, so no confidence level holds"),
    ):
        if (chosen["status"] == status).any():
            sentences.append(f"Where the model is {status}, {meaning}.")
    if table == "scenarios" and (rule := rule_for_open(record.job.decision)):
        sentences.append(f"The job {rule} where the data leave the answer open.")
    if table == "targets" and record.job.model.by and record.job.targets.source:
        sentences.append("Targets in no group of the survey are left out.")
    return " ".join(sentences)
