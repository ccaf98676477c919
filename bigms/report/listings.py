"""A fit's targets and cells, and a run's fits, as columns for the page and for exports."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np
import polars as pl

from bigms.report.evidence import side_name
from bigms.report.reading import FitView, FolderView
from bigms.report.wording import LOOKS, has_names, level, number, range_text, share_names, title
from bigms.results.manifest import Manifest
from bigms.runtime.arrays import Ints
from bigms.runtime.text import printable

Kind = Literal["text", "value", "bound", "share", "count"]
_EXACT_IN_A_BROWSER = 2**53


class Column(NamedTuple):
    name: str
    kind: Kind
    values: pl.Series
    order: pl.Series | None = None
    """What it sorts by, if its words stand for numbers."""


def target_columns(fit: FitView, rows: Ints) -> list[Column]:
    """The targets at these places among those that the fit may show."""
    record, targets = fit.record, fit.shown_targets.take(rows)
    given = {n: v for n, v in targets.columns.items() if n not in record.job.model.by}
    words = {verdict.value: verdict.text(fit.row["tau"]) for verdict in LOOKS}
    labels = targets.verdicts.replace_strict(words, default="Could not be scored")
    results, (share, n_rows) = targets.results, fit.cells_of(targets)
    columns = [*(user_column(record, *pair) for pair in given.items())]
    columns.append(Column("Label", "text", labels))
    if "label_basis" in results:
        columns.append(Column("Basis", "text", results["label_basis"].cast(pl.String)))
    if "chance" in results and results["chance"].count():
        names = {"chance": "Chance", "chance_lower": "Chance from", "chance_upper": "Chance to"}
        columns += [Column(name, "share", results[key]) for key, name in names.items()]
    if not fit.is_flexible:
        columns += [Column(f"{e.title()} bound", "bound", results[e]) for e in ("lower", "upper")]
        if "best_guess" in results:
            guess = results["best_guess"].replace_strict({1: "above", 0: "below"}, default=None)
            columns.append(Column("Best guess", "text", guess))
    columns.append(Column("Cell's share", "share", pl.Series(share, nan_to_null=True)))
    columns.append(Column("Cell's rows", "count", pl.Series(n_rows, nan_to_null=True)))
    flags = {"is_withdrawn": "Withdrawn", "is_extrapolated": "Extrapolated"}
    found = {name: results[key] for key, name in flags.items() if key in results}
    for name, flag in ({"Opposes its cell": pl.Series(fit.opposes_cell(targets))} | found).items():
        if flag.any():
            columns.append(
                Column(name, "text", flag.replace_strict([True, False], ["yes", "no"], default="?"))
            )
    return [column for column in columns if column.values.count()]


def cell_columns(fit: FitView, rows: Ints) -> list[Column]:
    record, cells = fit.record, fit.cells[rows]
    names = [name for name in record.columns.cells if name not in record.job.model.by]
    values = {name: cells.get_column(record.stored_name(name)).rename("") for name in names}
    ranges = {ends[0]: (name, ends[1]) for name, ends in record.model.interval_columns.items()}
    columns = []
    for name, codes in values.items():
        if name in ranges:
            variable, top = ranges[name]
            ends = (_worded(v, lambda end: number(end, 10)) for v in (codes, values[top]))
            texts = pl.Series([*map(range_text, *ends)], dtype=pl.String)
            columns.append(Column(title(record, variable), "text", texts, codes.rank("dense")))
        elif all(name != top for _, top in ranges.values()):
            columns.append(user_column(record, name, codes))
    sign, mean = cells["sign"], cells["mean"]
    findings = sign.replace_strict({side: side_name(fit, side) for side in (-1, 0, 1)})
    if cells["in_conflict"].any():
        marks = pl.when(~pl.col("in_conflict")).then(findings)
        dropped = marks.when(sign == 0).then(pl.lit("Set aside"))
        findings = cells.select(dropped.otherwise(findings + ", in conflict")).to_series()
    columns += [Column("Finding", "text", findings), Column("Share", "share", mean)]
    if fit.region.has_level and fit.has_cells:
        reach = cells["half_width"] * fit.all_cells["weight_sum"].sum() / cells["weight_sum"]
        what = "Interval" if fit.region.covers_scores else "Tested"
        columns.append(Column(f"{what} from", "share", (mean - reach).clip(0, 1)))
        columns.append(Column(f"{what} to", "share", (mean + reach).clip(0, 1)))
    return [*columns, Column("Rows", "count", cells["n_rows"])]


def fit_columns(folder: FolderView, has_counts: bool = True) -> list[Column]:
    """The results of every fit."""
    fits, names = folder.scenarios, share_names(folder.record.job.decision, "τ")
    rows = pl.Series(np.tile(folder.group_rows, folder.n_scenarios))
    columns = [Column("Status", "text", fits["status"]), Column("τ", "share", fits["tau"])]
    columns.append(Column("Rows", "count", rows))
    columns += [Column(names[key], "share", pl.Series(s)) for key, s in folder.shares.items()]
    if has_counts:
        counted = {key: name for key, name in names.items() if f"n_{key}" in fits.columns}
        columns += [
            Column(f"Targets {name[0].lower()}{name[1:]}", "count", fits[f"n_{key}"])
            for key, name in counted.items()
        ]
    return columns


def user_column(record: Manifest, name: str, values: pl.Series) -> Column:
    """A user's values, with value labels or ranges in place of codes where they are known."""
    heading, kind = title(record, name), values.dtype
    if has_names(record, name):
        words = _worded(values, lambda value: level(record, name, value))
        return Column(heading, "text", words, values.rank("dense"))
    is_huge = kind.is_integer() and (values.cast(pl.Float64).abs() >= _EXACT_IN_A_BROWSER).any()
    if kind.is_numeric() and not is_huge:
        # Through text, a Float32 keeps the digits that it was written with.
        exact = values.cast(pl.String) if kind == pl.Float32 else values
        return Column(heading, "value", exact.cast(pl.Float64).fill_nan(None))
    text = values.cast(pl.String)
    odd = text.filter(text.str.contains(r"\p{C}")).unique()
    return Column(heading, "text", text.replace(odd, [*map(printable, odd)]) if len(odd) else text)


def _worded(values: pl.Series, word: Callable[[Any], str]) -> pl.Series:
    levels = values.drop_nulls().unique()
    words = pl.Series([*map(word, levels)], dtype=pl.String)
    return values.replace_strict(levels, words, default=None, return_dtype=pl.String)
