"""A fit's targets and cells, and a run's fits, as columns for the page and for exports."""

from collections.abc import Callable, Iterator
from typing import Any, Literal, NamedTuple

import numpy as np
import polars as pl

from bigms.method.scenarios import BASES
from bigms.report.evidence import side_name
from bigms.report.reading import FitView, FolderView, TargetVerdicts, comparable
from bigms.report.wording import LOOKS, Verdict, has_names, level, number, share_names
from bigms.results.manifest import Manifest
from bigms.results.tables import result_name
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
    """The targets at these places among those that were read for the fit."""
    record, targets = fit.record, fit.targets.take(rows)
    given = {n: v for n, v in targets.columns.items() if n not in record.job.model.by}
    words = {verdict.value: verdict.text(fit.row["tau"]) for verdict in LOOKS}
    labels = targets.verdicts.replace_strict(words, default="Could not be scored")
    results = targets.results
    columns = [*(user_column(record, *pair) for pair in given.items())]
    columns.append(Column("Label", "text", labels))
    if "label_basis" in results:
        columns.append(Column("Basis", "text", results["label_basis"].cast(pl.String)))
    columns += [Column(f"{end.title()} bound", "bound", results[end]) for end in ("lower", "upper")]
    if "best_guess" in results:
        guess = results["best_guess"].replace_strict({1: "above", 0: "below"}, default=None)
        columns.append(Column("Best guess", "text", guess))
    columns += _own_cell(fit.folder, targets)
    if "is_extrapolated" in results and results["is_extrapolated"].any():
        answers = results["is_extrapolated"].replace_strict({True: "yes", False: "no"}, default="?")
        columns.append(Column("Extrapolated", "text", answers))
    return [column for column in columns if column.values.count()]


def _own_cell(folder: FolderView, targets: TargetVerdicts) -> Iterator[Column]:
    if folder.own_cells is None:
        return
    cells, n_rows = folder.own_cells
    kinds = dict(cells.cells.schema) | dict.fromkeys(cells.edges, pl.Float64())
    values = [comparable(v, kinds[n]).rename(n) for n, v in targets.columns.items() if n in kinds]
    is_scored = targets.verdicts.to_numpy() != Verdict.UNSCORABLE
    place = np.where(is_scored, cells.find(pl.DataFrame(values)), -1)
    yield Column("Cell's share", "share", pl.Series(cells.means[place], nan_to_null=True))
    yield Column("Cell's rows", "count", pl.Series(n_rows[place], nan_to_null=True))


def cell_columns(fit: FitView, rows: Ints) -> list[Column]:
    record, cells = fit.record, fit.cells[rows]
    names = [name for name in record.columns.cells if name not in record.job.model.by]
    values = {name: cells.get_column(record.stored_name(name)).rename("") for name in names}
    ranges = {ends[0]: (name, ends[1]) for name, ends in record.model.interval_columns.items()}
    columns = []
    for name, own in values.items():
        if name in ranges:
            variable, top = ranges[name]
            low, high = (_worded(v, lambda end: number(end, 10)) for v in (own, values[top]))
            columns.append(
                Column(printable(variable), "text", low + " to " + high, own.rank("dense"))
            )
        elif all(name != top for _, top in ranges.values()):
            columns.append(user_column(record, name, own))
    sign, mean = cells["sign"], cells["mean"]
    findings = sign.replace_strict({side: side_name(fit, side) for side in (-1, 0, 1)})
    if cells["in_conflict"].any():
        marks = pl.when(~pl.col("in_conflict")).then(findings)
        dropped = marks.when(sign == 0).then(pl.lit("Set aside"))
        findings = cells.select(dropped.otherwise(findings + ", in conflict")).to_series()
    columns += [Column("Finding", "text", findings), Column("Share", "share", mean)]
    if fit.region.has_level and fit.has_cells:
        reach = cells["half_width"] * fit.cells["weight_sum"].sum() / cells["weight_sum"]
        what = "Interval" if fit.region.covers_scores else "Tested"
        columns.append(Column(f"{what} from", "share", (mean - reach).clip(0, 1)))
        columns.append(Column(f"{what} to", "share", (mean + reach).clip(0, 1)))
    return [*columns, Column("Rows", "count", cells["n_rows"])]


def fit_columns(folder: FolderView, has_counts: bool = True) -> list[Column]:
    """The results of every fit. Those with no labels have no shares."""
    fits, job = folder.scenarios, folder.record.job
    bases = {b: n for b in BASES if (n := result_name(f"share_by_{b}", job.model.by)) in fits}
    has_labels = fits["status"] != "rejected"
    if "cell" in bases:
        has_labels |= fits[bases["cell"]] > 0

    def if_labelled(name: str) -> pl.Series:
        return fits.select(pl.when(has_labels).then(pl.col(name))).to_series()

    names = share_names(job.decision, "τ")
    rows = pl.Series(np.tile(folder.group_rows, folder.n_scenarios))
    columns = [Column("Status", "text", fits["status"]), Column("τ", "share", fits["tau"])]
    columns.append(Column("Rows", "count", rows))
    columns += [Column(name, "share", if_labelled(f"share_{key}")) for key, name in names.items()]
    if has_counts:
        used = {basis: name for basis, name in bases.items() if fits[name].sum()}
        columns += [Column(f"By {basis}", "share", if_labelled(n)) for basis, n in used.items()]
        columns += [
            Column(f"Targets {name[0].lower()}{name[1:]}", "count", if_labelled(f"n_{key}"))
            for key, name in names.items()
        ]
    return columns


def user_column(record: Manifest, name: str, values: pl.Series) -> Column:
    """A user's values, with value labels or ranges in place of codes where they are known."""
    title, kind = printable(name), values.dtype
    if has_names(record, name):
        words = _worded(values, lambda value: level(record, name, value))
        return Column(title, "text", words, values.rank("dense"))
    is_huge = kind.is_integer() and (values.cast(pl.Float64).abs() >= _EXACT_IN_A_BROWSER).any()
    if kind.is_numeric() and not is_huge:
        # Through text, a Float32 keeps the digits that it was written with.
        exact = values.cast(pl.String) if kind == pl.Float32 else values
        return Column(title, "value", exact.cast(pl.Float64).fill_nan(None))
    text = values.cast(pl.String)
    odd = text.filter(text.str.contains(r"\p{C}")).unique()
    return Column(title, "text", text.replace(odd, [*map(printable, odd)]) if len(odd) else text)


def _worded(values: pl.Series, word: Callable[[Any], str]) -> pl.Series:
    levels = values.drop_nulls().unique()
    words = pl.Series([*map(word, levels)], dtype=pl.String)
    return values.replace_strict(levels, words, default=None, return_dtype=pl.String)
