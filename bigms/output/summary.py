"""The closing summary of a run, for a person to read."""

from collections.abc import Iterator, Sequence
from typing import Any

import polars as pl

from bigms.data.screen import describe_left_out
from bigms.output.manifest import Manifest
from bigms.text import aligned, count

_MOST_IN_FULL, _MOST_LISTED, _MOST_TERMS = 4, 40, 25
_SETTINGS = ("tau", "alpha", "epsilon", "region", "design")


def summarize(
    record: Manifest, scenarios: pl.DataFrame, coefficients: pl.DataFrame, folder: str
) -> str:
    data = record.job.data
    question = f"For which targets is P({data.outcome}) above tau?"
    rows = scenarios.rows(named=True)
    blocks = [[question], _survey(record, rows[0])]
    if len(rows) <= _MOST_IN_FULL:
        blocks += [list(_scenario(row, coefficients)) for row in rows]
    else:
        blocks.append(list(_many_scenarios(rows, coefficients)))
    closing = [["Output", folder]]
    if record.warnings:
        closing.insert(0, ["Warnings", f"{len(record.warnings)}, also kept in manifest.json"])
    return "\n\n".join("\n".join(block) for block in [*blocks, aligned(closing)])


def _survey(record: Manifest, first: dict[str, Any]) -> list[str]:
    rows, design, data = record.rows, record.design, record.job.data
    lines = [["Rows", f"{rows.used:,} used of {rows.read:,}"]]
    if rows.used < rows.read:
        lines.append(["Left out", describe_left_out(rows.left_out)])
    if reused := record.checkpoint.reused_rows:
        lines.append(["Reused", f"the sums of {count(reused, 'row')}, from the checkpoint"])
    clusters = count(design.clusters, "cluster") if data.cluster else "independent rows"
    strata = f" in {count(design.strata, 'stratum', 'strata')}" if data.strata else ""
    weights = f"weighted by {data.weight}" if data.weight else "unweighted"
    return aligned(
        [
            *lines,
            ["Design", f"{clusters}{strata}, {weights}"],
            ["Cells", f"{first['n_cells']:,} combinations of the covariates"],
        ]
    )


def _scenario(row: dict[str, Any], coefficients: pl.DataFrame) -> Iterator[str]:
    settings = ", ".join(f"{name} = {_short(row[name])}" for name in _SETTINGS)
    yield f"Scenario {row['scenario']}: {settings}"
    yield (
        f"  Cells signed: {row['n_signed']:,} of {row['n_cells']:,} are "
        f"{'' if row['region'] == 'sample' else 'clearly '}above or below tau."
    )
    if row["status"] == "rejected":
        yield "  Rejected: no coefficients fit those signs, so no target has a label."
        return
    yield ""
    yield from aligned(_bounds(row["scenario"], coefficients), indent=2, numbers=True)
    yield ""
    labels = [["Label", "targets", "share of population"]]
    for name, text in (("one", "1, above tau"), ("zero", "0, below tau"), ("abstain", "left open")):
        labels.append([text, f"{row[f'n_{name}']:,}", f"{row[f'share_{name}']:.1%}"])
    if row["n_unscorable"]:
        labels.append(["unscorable", f"{row['n_unscorable']:,}", ""])
    yield from aligned(labels, indent=2, numbers=True)


def _many_scenarios(rows: Sequence[dict[str, Any]], coefficients: pl.DataFrame) -> Iterator[str]:
    varying = [name for name in _SETTINGS if len({row[name] for row in rows}) > 1]
    fixed = ", ".join(f"{n} = {_short(rows[0][n])}" for n in _SETTINGS if n not in varying)
    yield f"{len(rows):,} scenarios{fixed and f', all with {fixed}'}."
    yield "Targets under each label, with the share of the population:"
    yield ""
    table = [["Scenario", *varying, "cells signed", "label 1", "label 0", "left open"]]
    for row in rows[:_MOST_LISTED]:
        labels = [
            f"{row[f'n_{k}']:,} ({row[f'share_{k}']:.0%})" for k in ("one", "zero", "abstain")
        ]
        table.append(
            [_short(row[name]) for name in ("scenario", *varying)]
            + [f"{row['n_signed']:,}"]
            + (["rejected", "", ""] if row["status"] == "rejected" else labels)
        )
    yield from aligned(table, indent=2, numbers=True)
    if len(rows) > _MOST_LISTED:
        yield f"  and {len(rows) - _MOST_LISTED:,} more in scenarios.parquet"
    if shown := [row["scenario"] for row in rows if row["status"] != "rejected"]:
        yield from ("", f"In scenario {shown[0]} (coefficients.parquet has them all):", "")
        yield from aligned(_bounds(shown[0], coefficients), indent=2, numbers=True)


def _bounds(scenario: int, coefficients: pl.DataFrame) -> list[list[str]]:
    ends = coefficients.filter(scenario=scenario).select("term", "lower", "upper").rows()
    table = [["Coefficient", "lower", "upper"]]
    table += [[_short(value) for value in row] for row in ends[:_MOST_TERMS]]
    if len(ends) > _MOST_TERMS:
        table.append([f"and {len(ends) - _MOST_TERMS} more", "", ""])
    return table


def _short(value: object) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)
