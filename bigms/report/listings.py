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
    """One column of a table that the reader can sort and filter."""

    name: str
    kind: Kind
    values: pl.Series
    order: pl.Series | None = None
    """What it sorts by, if its words stand for numbers."""


def target_columns(fit: FitView, rows: Ints) -> list[Column]:
    """Lay out the targets at these places among those that the fit may show."""
    record, targets = fit.record, fit.shown_targets.take(rows)
    given = {n: v for n, v in targets.columns.items() if n not in record.job.model.by}
    words = [*(verdict.text(fit.row["tau"]) for verdict in LOOKS), "Could not be scored"]
    labels, results = pl.Series(words).gather(targets.verdicts), targets.results
    columns = [*(user_column(record, *pair) for pair in given.items())]
    columns.append(Column("Label", "text", labels))
    if "label_basis" in results:
        columns.append(Column("Basis", "text", results["label_basis"].cast(pl.String)))
    if "chance" in results and results["chance"].count():
        names = {"chance": "Chance", "chance_lower": "Chance from", "chance_upper": "Chance to"}
        columns += [Column(name, "share", results[key]) for key, name in names.items()]
    if not (fit.is_flexible or fit.has_telling_bounds):
        columns += [Column(f"{e.title()} bound", "bound", results[e]) for e in ("lower", "upper")]
    if "best_guess" in results and not fit.is_flexible:
        guess = pl.Series(["below", "above"]).gather(results["best_guess"])
        columns.append(Column("Best guess", "text", guess))
    share, n_rows = results["cell_share"], results["cell_rows"]
    if fit.folder.has_many_targets:
        share, n_rows = (pl.Series(v, nan_to_null=True) for v in fit.folder.cells_of(targets))
    columns += [Column("Cell's share", "share", share), Column("Cell's rows", "count", n_rows)]
    flags = {"is_withdrawn": "Withdrawn", "is_extrapolated": "Extrapolated"}
    for key, name in ({"opposes_cell": "Opposes its cell"} | flags).items():
        if key in results and (flag := results[key]).any():
            columns.append(
                Column(name, "text", flag.replace_strict([True, False], ["yes", "no"], default="?"))
            )
    return [column for column in columns if column.values.count()]


def cell_columns(fit: FitView, rows: Ints) -> list[Column]:
    """Lay out these rows of the cells that the fit may show."""
    record, cells = fit.record, fit.cells if len(rows) == len(fit.cells) else fit.cells[rows]
    names = [name for name in record.columns.cells if name not in record.job.model.by]
    values = {name: cells.get_column(record.stored_name(name)).rename("") for name in names}
    ranges = {ends[0]: (name, ends[1]) for name, ends in record.model.interval_columns.items()}
    columns = []
    for name, codes in values.items():
        if name in ranges:
            variable, top = ranges[name]
            (low, order), (high, _) = (
                _worded(v, lambda end: number(end, 10)) for v in (codes, values[top])
            )
            texts = pl.Series([*map(range_text, low, high)], dtype=pl.String)
            columns.append(Column(title(record, variable), "text", texts, order))
        elif all(name != top for _, top in ranges.values()):
            columns.append(user_column(record, name, codes))
    sign, mean = cells["sign"], cells["mean"]
    findings = pl.Series([side_name(fit, side) for side in (-1, 0, 1)]).gather(sign + 1)
    if cells["in_conflict"].any():
        marks = pl.when(~pl.col("in_conflict")).then(findings)
        dropped = marks.when(sign == 0).then(pl.lit("Set aside"))
        findings = cells.select(dropped.otherwise(findings + ", in conflict")).to_series()
    columns += [Column("Finding", "text", findings), Column("Share", "share", mean)]
    names = ["Standard error", "Interval from", "Interval to"]
    for name, shares in zip(names, fit.mean_errors[:, rows], strict=True):
        columns.append(Column(name, "share", pl.Series(shares, nan_to_null=True)))
    return [*columns, Column("Rows", "count", cells["n_rows"])]


def fit_columns(folder: FolderView, has_counts: bool = True) -> list[Column]:
    """Lay out the results of every fit."""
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
        return Column(heading, "text", *_worded(values, lambda value: level(record, name, value)))
    if kind.is_numeric() and not (
        kind.is_integer() and (abs(values.to_numpy()) >= _EXACT_IN_A_BROWSER).any()
    ):
        # Through text, a Float32 keeps the digits that it was written with.
        exact = values.cast(pl.String) if kind == pl.Float32 else values
        return Column(
            heading, "value", pl.Series(exact.cast(pl.Float64).to_numpy(), nan_to_null=True)
        )
    text = values.cast(pl.String)
    is_plain = "".join(filter(None, text.to_list())).isprintable()
    return Column(heading, "text", text if is_plain else _worded(text, printable)[0])


def _worded(values: pl.Series, word: Callable[[Any], str]) -> tuple[pl.Series, pl.Series]:
    """Each value in words, and its rank."""
    listed = values.to_list()
    ranks = {value: rank for rank, value in enumerate(sorted({*listed} - {None}))}
    order = pl.Series([*map(ranks.get, listed)], dtype=pl.UInt32)
    return pl.Series([*map(word, ranks)], dtype=pl.String).gather(order), order
