"""What `bigms run` and `bigms score` print when they finish."""

import math
import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import polars as pl

from bigms.job.schema import Direction
from bigms.method.bases import Bounds, Cell
from bigms.method.chances import Flexible
from bigms.method.decisions import never_abstains
from bigms.method.fits import Fitted
from bigms.method.scenarios import BASES, REGIONS, Scenario, bases_of
from bigms.report.wording import NO_VOUCHER, SETTING_NAMES
from bigms.results.manifest import Manifest, Row, group_of, rows_of_fit
from bigms.results.scoring import Account
from bigms.results.tables import result_name
from bigms.runtime.text import (
    aligned,
    count,
    describe_cell,
    describe_level,
    describe_term,
    listing,
    tiny_number,
)
from bigms.survey.screen import describe_left_out

_MOST_IN_FULL, _MOST_LISTED, _MOST_TERMS, _MOST_ADVICE = 4, 40, 25, 3
_WIDTH = 100
_BY_RULE = "The decision rule labels the targets that the bounds leave open: see the column reason."
_ROWS = {
    "one": "1, above tau",
    "zero": "0, below tau",
    "one_by_rule": "open, labelled 1 by rule",
    "zero_by_rule": "open, labelled 0 by rule",
    "abstain": "left open",
    "unscorable": "unscorable",
    "rejected": "model rejected",
}


def summarize(
    record: Manifest, scenarios: pl.DataFrame, coefficients: pl.DataFrame, folder: str
) -> str:
    """Write the text that `bigms run` prints."""
    first, *others = record.job.data.outcomes
    over = f", over {len(others) + 1} plausible values" * bool(others)
    question = f"For which targets is P({first}) above tau{over}?"
    rows = scenarios.rows(named=True)
    legend = aligned([list(pair) for pair in record.columns.titles.items()][:_MOST_TERMS], 2)
    blocks = [[question, *legend], aligned(survey_facts(record, scenarios))]
    if len(rows) <= _MOST_IN_FULL:
        blocks += [list(_fit(record, row, coefficients)) for row in rows]
    else:
        blocks.append(list(_many_fits(record, rows, coefficients)))
    if never_abstains(record.job.decision):
        blocks.append([_BY_RULE])
    for advice in record.advice[:_MOST_ADVICE]:
        blocks.append([line for text in advice.splitlines() for line in wrapped(text, rest="  ")])
    closing = [["Output", folder]]
    if record.warnings:
        closing.insert(0, ["Warnings", f"{len(record.warnings)}, also kept in manifest.json"])
    return "\n\n".join("\n".join(block) for block in [*blocks, aligned(closing)])


def stacking(record: Manifest) -> str:
    """Write the words after a count of rows that has each respondent once for each imputation."""
    is_stacked = record.job.data.imputation and record.design.imputations > 1
    return f" (all {record.design.imputations:,} imputations together)" if is_stacked else ""


def survey_facts(record: Manifest, scenarios: pl.DataFrame) -> list[list[str]]:
    """List what a reader should know of the survey's rows and design, as names and texts."""
    rows, design = record.rows, record.design
    lines = [["Rows", f"{rows.used:,} used of {rows.read:,}{stacking(record)}"]]
    if rows.used < rows.read:
        lines.append(["Left out", describe_left_out(rows.left_out)])
    if lookups := record.lookup_inputs:
        lines.append(["Joined", listing(file.path.rsplit("/", 1)[-1] for file in lookups)])
    if reused := record.checkpoint.reused_rows:
        lines.append(["Reused", f"the sums of {count(reused, 'row')}, from the checkpoint"])
    sizes = design.clusters, design.strata, design.imputations
    lines.append(["Design", record.survey_design.describe(*sizes)])
    first = scenarios.filter(scenario=0)
    if not record.columns.is_pooled:
        lines.append(["Cells", f"{first['n_cells'].sum():,} combinations of the covariates"])
    targets = record.job.targets
    if record.columns.points == "sample" and targets.grid is None and not targets.source:
        sample = "a sample of the survey's combinations; the shares cover all rows"
        lines.append(["Targets", sample])
    if by := record.job.model.by:
        lines.append(["Groups", f"{first.height:,}, with a fit for each {' and '.join(by)}"])
    for name, edges in record.columns.bin_edges.items():
        lines.append(["Bins", f"{name} at {listing(map(_short, edges), most=12)}"])
    if record.directions and Bounds in bases_of(record.job.inference):
        lines.append(["Assumed", describe_directions(record.directions)])
    return lines


def describe_directions(directions: Mapping[str, Direction]) -> str:
    """Say how the chance is assumed to move. The first variable is the first term."""
    words = {
        "up": "the chance rises with",
        "down": "the chance falls with",
        "unknown": "no direction for",
    }
    first = next(iter(directions))
    named = {
        name: f"{name} (model.scale)" if name == first and way != "unknown" else name
        for name, way in directions.items()
    }
    lists = {way: [named[n] for n in directions if directions[n] == way] for way in words}
    text = "; ".join(f"{words[way]} {', '.join(names)}" for way, names in lists.items() if names)
    return text if lists["unknown"] == list(directions) else f"directions: {text}"


def result_in(record: Manifest, row: Row, name: str) -> Any:
    """Get a result that a user's column may have renamed; 0 in a folder older than the column."""
    return row.get(result_name(name, record.job.model.by)) or 0


def basis_shares(record: Manifest, row: Row) -> dict[str, float]:
    """Give the share of the population labelled on each basis that labels any."""
    shares = {basis: result_in(record, row, f"share_by_{basis}") for basis in BASES}
    return {basis: share for basis, share in shares.items() if share}


def _outside(n: int, noun: str) -> list[str]:
    text = f"  Outside the survey's range: {count(n, noun)}. See the column is_extrapolated."
    return [text] * (n > 0)


def _title(record: Manifest, row: Row) -> str:
    group = describe_cell(group_of(record, row), record.columns.value_labels)
    return f"{row['scenario']}{group and f', {group}'}"


def _fit(record: Manifest, row: Row, coefficients: pl.DataFrame) -> Iterator[str]:
    yield f"Scenario {_title(record, row)}: {_settings(row)}"
    region = REGIONS[row["region"]]
    if {Bounds, Cell} & set(region.bases) and not record.columns.is_pooled:
        yield (
            f"  Cells signed: {row['n_signed'] + row['n_dropped']:,} of {row['n_cells']:,} are "
            f"{'clearly ' * region.has_level}above or below tau."
        )
    log10_p = row["model_log10_p_value"]
    test = "" if log10_p is None else f" (p = {tiny_number(log10_p * math.log(10))})"
    if row["status"] == "rejected":
        if not (share := basis_shares(record, row).get("cell")):
            yield f"  Rejected{test}: no coefficients fit those signs, so no target has a label."
            return
        yield f"  Rejected{test}: no coefficients fit those signs, so only cells' own signs label."
        yield (
            f"  They label {count(row['n_one'] + row['n_zero'], 'target')}, and {share:.1%} of "
            "the population."
        )
        return
    if row["status"] == "ok" and log10_p is not None:
        yield f"  Not rejected{test}. A large p is no evidence that the index fits."
    if row["status"] == "relaxed":
        alpha = tiny_number(row["log10_alpha_used"] * math.log(10))
        how = "max_score" if row["optimality_gap"] is not None else f"widening to alpha = {alpha}"
        yield f"  Relaxed{test}: those signs do not fit, so {how} dropped {row['n_dropped']:,}."
        yield f"  {NO_VOUCHER}"
    if region.has_index:
        yield from ("", *aligned(_bounds(record, row, coefficients), indent=2, numbers=True))
        first = (result_in(record, row, "directions") or "").split("; ")[0]
        if record.job.model.scale is None and first.endswith(" up or down"):
            name = first.removesuffix(" up or down")
            yield f"  The chance may rise or fall with {name}, and each label holds either way."
    yield ""
    labels = [["Label", "targets", "share of population"]]
    texts = {name: _ROWS[name] for name in ("one", "zero", "abstain")}
    if never_abstains(record.job.decision):
        texts = {"one": "1", "zero": "0"}
    for name, text in texts.items():
        labels.append([text, f"{row[f'n_{name}']:,}", f"{row[f'share_{name}']:.1%}"])
    if row["n_unscorable"]:
        labels.append(["unscorable", f"{row['n_unscorable']:,}", ""])
    yield from aligned(labels, indent=2, numbers=True)
    yield from _outside(result_in(record, row, "n_extrapolated"), "target")
    if shares := basis_shares(record, row):
        bases = aligned(
            [["Basis", "share"], *([b, f"{s:.1%}"] for b, s in shares.items())], 2, True
        )
        needs = ["rests on", *(BASES[basis].assumes for basis in shares)]
        yield from ("", *map("  ".join, zip(bases, needs, strict=True)))
    yield from _about_flexible(record, [row])


def promise(record: Manifest, alpha: float) -> str:
    """Say what the flexible region promises, and what that assumes."""
    whose = "each group's" if record.job.model.by else "the"
    return (
        f"With {100 * (1 - alpha):.10g}% confidence, at most "
        f"{100 * record.job.inference.tolerance:.4g}% of {whose} population gets a wrong label, "
        "if the chance changes smoothly with the covariates; that level is approximate, and is "
        "for the share and not for each label."
    )


def _about_flexible(record: Manifest, rows: Sequence[Row]) -> Iterator[str]:
    alphas = (row["alpha"] for row in rows if Flexible in REGIONS[row["region"]].bases)
    texts = [promise(record, alpha) for alpha in dict.fromkeys(alphas)]
    if checked := [row for row in rows if REGIONS[row["region"]].check]:
        most = max(result_in(record, row, "share_withdrawn") for row in checked)
        texts.append(
            f"The check withdrew the labels of {'up to ' * (len(checked) > 1)}{most:.1%} of the "
            "population, which a flexible fit does not bear out."
            if record.job.inference.check
            else "Nothing has checked that the boundary is straight. Where it bends, labels are "
            "wrong."
        )
    for text in texts:
        yield from ("", *wrapped(text, "  "))


def _many_fits(record: Manifest, rows: Sequence[Row], coefficients: pl.DataFrame) -> Iterator[str]:
    by, value_labels = record.job.model.by, record.columns.value_labels
    varying = [name for name in SETTING_NAMES if len({row[name] for row in rows}) > 1]
    fixed = _settings(rows[0], (name for name in SETTING_NAMES if name not in varying))
    yield f"{len(rows):,} {'fits' if by else 'scenarios'}{fixed and f', all with {fixed}'}."
    yield "Targets under each label, with the share of the population:"
    yield ""
    results = ["status", "cells signed", "label 1", "label 0", "left open", "by basis"]
    table = [["Scenario", *by, *varying, *results]]
    for row in rows[:_MOST_LISTED]:
        bases = basis_shares(record, row)
        labels = [
            f"{row[f'n_{k}']:,} ({row[f'share_{k}']:.0%})" for k in ("one", "zero", "abstain")
        ]
        table.append(
            [str(row["scenario"])]
            + [describe_level(*pair, value_labels) for pair in group_of(record, row).items()]
            + [_short(row[name]) for name in (*varying, "status")]
            + [f"{row['n_signed']:,}"]
            + (["", "", ""] if row["status"] == "rejected" and not bases else labels)
            + [", ".join(f"{basis} {share:.0%}" for basis, share in bases.items())]
        )
    yield from aligned(table, indent=2, numbers=True)
    if len(rows) > _MOST_LISTED:
        yield f"  and {len(rows) - _MOST_LISTED:,} more in scenarios.parquet"
    firsts = (row for row in rows if row["scenario"] == 0)
    yield from _outside(sum(result_in(record, row, "n_extrapolated") for row in firsts), "target")
    if any(row["status"] == "ok" and row["model_p_value"] is not None for row in rows):
        yield "  A large model_p_value is no evidence that the index fits."
    yield from _about_flexible(record, rows)
    with_index = (row for row in rows if REGIONS[row["region"]].has_index)
    if shown := next((row for row in with_index if row["status"] != "rejected"), None):
        title = _title(record, shown)
        yield from ("", f"In scenario {title} (coefficients.parquet has them all):", "")
        yield from aligned(_bounds(record, shown, coefficients), indent=2, numbers=True)


def _bounds(record: Manifest, row: Row, coefficients: pl.DataFrame) -> list[list[str]]:
    ends = rows_of_fit(record, coefficients, row).select("term", "lower", "upper").rows()
    table = [["Coefficient", "lower", "upper"]]
    for term, lower, upper in ends[:_MOST_TERMS]:
        table.append(
            [describe_term(term, record.columns.value_labels), _short(lower), _short(upper)]
        )
    if len(ends) > _MOST_TERMS:
        table.append([f"and {len(ends) - _MOST_TERMS} more", "", ""])
    return table


def wrapped(text: str, first: str = "", rest: str = "") -> list[str]:
    """Break a paragraph into a terminal's lines, with these indents."""
    indents: dict[str, Any] = {"initial_indent": first, "subsequent_indent": rest or first}
    return textwrap.wrap(text, _WIDTH, break_long_words=False, break_on_hyphens=False, **indents)


def scenario_line(fitted: Fitted, scenario: Scenario, for_one_group: bool = True) -> str:
    """Name a scenario and its settings."""
    n, settings = len(fitted.by_scenario), scenario.row | {"tau": f"{scenario.tau:.4g}"}
    taus = {fit.scenario.tau for fit in fitted.by_scenario[scenario.scenario]}
    if len(taus) > 1 and not for_one_group:
        settings["tau"] = "each group's mean"
    return f"Scenario {scenario.scenario}{f' (of 0 to {n - 1})' * (n > 1)}: {_settings(settings)}"


def _settings(row: Row, names: Iterable[str] = SETTING_NAMES) -> str:
    return ", ".join(f"{name} = {_short(row[name])}" for name in names)


def _short(value: object) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def summarize_scoring(fitted: Fitted, accounts: Sequence[Account], path: str) -> str:
    """Write the text that `bigms score` prints."""
    blocks = ["\n".join(_scored_scenario(fitted, account)) for account in accounts]
    return "\n\n".join([*blocks, f"Output  {path}"])


def _scored_scenario(fitted: Fitted, account: Account) -> Iterator[str]:
    fits = fitted.by_scenario[account.scenario]
    yield scenario_line(fitted, fits[0].scenario, for_one_group=False)
    rows, targets = count(account.labels.total(), "row"), count(account.n_solved, "target")
    yield f"  {rows}, with {targets} solved."
    if any(fit.status == "relaxed" for fit in fits):
        yield "  The fit was relaxed, so the stated confidence level does not vouch for it."
    lines = [
        [text, f"{account.labels[key]:,}"] for key, text in _ROWS.items() if account.labels[key]
    ]
    yield from aligned(lines, indent=2, numbers=True)
    yield from _outside(account.n_extrapolated, "row")
    weights, where = "weighted" if "weight" in account.applied else "unweighted", ""
    if given := fitted.job.data.where:
        lacking = f" (they lack the columns of: {given})"
        where = f" and {given}" if "where" in account.applied else lacking
    if account.spent is not None:
        score = "a chance" if fits[0].flexible else "an index"
        yield from ("", f"  The budget, among the rows with a score{where}, {weights}:")
        reach = f", down to {score} of {account.threshold:.4g}" if account.n_selected else ""
        yield f"  {count(account.n_selected, 'row')} selected, or {account.spent:.1%}{reach}."
    if account.n_compared:
        rows = count(account.n_compared, "scorable row" if account.labels["unscorable"] else "row")
        yield from ("", f"  Among the {rows} with an outcome{where}, {weights}:")
        zero, one, is_open, _ = account.compared
        shares = {
            "left open": (is_open.sum(), account.compared.sum()),
            "error among the labelled": (zero[1] + one[0], zero.sum() + one.sum()),
            "share of ones under label 1": (one[1], one.sum()),
            "share of ones under label 0": (zero[1], zero.sum()),
        }
        lines = [[text, f"{part / whole:.1%}"] for text, (part, whole) in shares.items() if whole]
        yield from aligned(lines, indent=2, numbers=True)
