"""A table of rates or areas, and the files that it goes to: data, print and a chart."""

import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import polars as pl

from bigms.job.schema import Job
from bigms.method.design import SurveyDesign
from bigms.method.moments import Moments
from bigms.report.export import marked_up
from bigms.report.export_rows import MOST_ROWS
from bigms.report.markup import join, table, tag
from bigms.report.rate_chart import interval_chart
from bigms.report.wording import level, setting_percent, title
from bigms.results.manifest import Manifest, SurveyColumns
from bigms.results.scored_file import write_stream, write_text
from bigms.results.tables import result_name
from bigms.runtime.destination import real_path
from bigms.runtime.errors import InputError
from bigms.runtime.storage import store_of
from bigms.runtime.text import aligned, count, level_text
from bigms.sources.comparisons import order_of
from bigms.sources.joins import JoinedSource
from bigms.sources.source import Table
from bigms.sql.types import family_of
from bigms.survey.rows import RowPlan
from bigms.survey.screen import describe_left_out

_DATA, _PRINTED = (".parquet", ".csv"), (".md", ".tex", ".svg", ".html")
_ROWS_ON_A_SCREEN = 40
_STYLE = "body{font-family:sans-serif}td,th{padding:2px 8px;text-align:left}.number{text-align:end}"


def names_for(job: Job, source: JoinedSource, rows: RowPlan, survey: Table) -> Manifest:
    """Make as much of a run's record as it takes to put a survey's columns into words."""
    types = {name: family_of(kind) for name, kind in rows.reader.plain_schema.items()}
    labels = {
        name: {level_text(code): label for code, label in codes.items()}
        for name, codes in survey.value_labels.items()
        if name not in job.data.derive
    }
    titles = {name: text for name, text in source.titles.items() if name in types}
    orders = {}
    for name in set(rows.values.values()) & set(source.source.columns) - set(job.data.derive):
        # Files that disagree leave the levels in the order of the alphabet.
        with suppress(InputError):
            orders[name] = order_of(survey.parts, name)
    columns = SurveyColumns(
        names=source.columns,
        types=types,
        titles=titles,
        cells=[],
        value_labels=labels,
        bin_edges={},
        orders=orders,
    )
    return Manifest.model_construct(job=job, columns=columns)


def outcome_words(names: Manifest) -> str:
    """Say whose outcome it is, with the file's label if it is a column."""
    data = names.job.data
    return title(names, data.outcome) if data.outcome in data.outcomes else data.outcome_text


def rates_note(
    names: Manifest,
    design: SurveyDesign,
    moments: Moments,
    left_out: Mapping[str, int],
    versus: Mapping[str, Any],
    alpha: float,
) -> str:
    """Write what a referee needs beside a table of rates."""
    data = names.job.data
    sizes = moments.total_clusters, moments.total_strata, moments.n_imputations
    lost = describe_left_out({cause: n for cause, n in left_out.items() if cause != "where"})
    sentences = [
        f"Note. Outcome: {outcome_words(names)}.",
        f"{count(moments.n_rows.sum(), 'survey row')}{f' with {data.where}' * bool(data.where)};",
        f"{design.describe(*sizes)}.",
        lost and f"Left out: {lost.replace('a missing covariate', 'no group')}.",
        f"Intervals are Korn and Graubard's, at {setting_percent(1 - alpha)} for each rate.",
    ]
    if versus:
        group = ", ".join(f"{title(names, n)} = {level(names, n, v)}" for n, v in versus.items())
        sentences.append(f"Differences are from {group}, in percentage points, with t intervals.")
    return " ".join(filter(None, sentences))


def areas_note(
    names: Manifest, results: pl.DataFrame, spread: float, n_outside: int, alpha: float
) -> str:
    """Write what a referee needs beside a table of areas."""
    job, n_sampled = names.job, int((results["n_sampled"] > 0).sum())
    where = f" {count(n_outside, 'row')} outside {job.data.where} are left out." * bool(n_outside)
    return (
        f"Note. Outcome: {outcome_words(names)}. These rates are modelled, not observed. Each is "
        f"the mean chance of an area's people given {job.model.index}, corrected by the area's own "
        f"sample. The survey reached {n_sampled:,} of {count(len(results), 'area')}.{where} The "
        f"intervals, at {setting_percent(1 - alpha)} for each, allow for differences between areas "
        f"that no covariate shows, with a standard deviation of {spread:.2f} in log-odds."
    )


def check_outputs(paths: Iterable[str], inputs: Iterable[str]) -> None:
    """Refuse a file that cannot be written, or that is read."""
    read = set(map(real_path, inputs))
    for path in paths:
        found = store_of(path).stat(path)
        if not path.lower().endswith(_DATA + _PRINTED) or (found and found.is_folder):
            raise InputError(
                f"--out: cannot write {path}.",
                f"Name a file that ends in one of {', '.join(_DATA + _PRINTED)}.",
            )
        if real_path(path) in read:
            raise InputError(f"--out: {path} holds rows that are read.", "Choose another file.")


@dataclass(frozen=True)
class RateTable:
    """A table of rates, with one row for each group or area."""

    keys: pl.DataFrame
    results: pl.DataFrame
    names: Manifest
    tau: float | None
    alpha: float
    note: str
    warnings: list[str]

    @classmethod
    def of(
        cls, keys: pl.DataFrame, results: pl.DataFrame, names: Manifest, *rest: Any
    ) -> "RateTable":
        """Build the table in the order of its keys, and of an ordered category's levels."""
        if keys.width:
            columns: dict[str, pl.Series] = {}
            for key in keys:
                if key.dtype == pl.String and (levels := names.columns.orders.get(key.name)):
                    key = key.rename("").cast(pl.Enum(levels), strict=False)
                columns[str(len(columns))] = key
            numbered = pl.DataFrame(columns)
            order = numbered.select(pl.arg_sort_by(numbered.columns, nulls_last=True)).to_series()
            keys, results = keys[order], results[order]
        return cls(keys, results, names, *rest)

    @property
    def frame(self) -> pl.DataFrame:
        """The user's columns, each followed by any labels of its values, and then the results."""
        columns, taken = [], self.keys.columns
        for values in self.keys:
            columns.append(values)
            if labels := self.names.columns.value_labels.get(values.name):
                texts = [labels.get(level_text(value)) for value in values]
                columns.append(
                    pl.Series(result_name(f"{values.name}_label", taken), texts, pl.String)
                )
        return pl.DataFrame(
            [*columns, *(r.alias(result_name(r.name, taken)) for r in self.results)]
        )

    def write(self, paths: Sequence[str]) -> None:
        """Write the files, each in the format that its name ends in."""
        # Whatever can be refused comes before the first file.
        texts = {path: self._printed(path) for path in paths if path.lower().endswith(_PRINTED)}
        for path in paths:
            if path in texts:
                write_text(texts[path], real_path(path))
            else:
                write_stream(iter([self.frame]), path)

    def summary(self) -> str:
        """Write the first rows and the note, for a terminal."""
        more = len(self.results) - _ROWS_ON_A_SCREEN
        lines = aligned(self._rows(_ROWS_ON_A_SCREEN), numbers=True)
        return "\n".join([*lines, *[f"… and {more:,} more"] * (more > 0), "", self._full_note])

    def _printed(self, path: str) -> str:
        if (n_rows := len(self.results)) > MOST_ROWS:
            raise InputError(
                f"--out: {path} would have {n_rows:,} rows, and takes up to {MOST_ROWS:,}.",
                "Write Parquet or CSV.",
            )
        ending = os.path.splitext(path.lower())[1]
        rows, n_keys = self._rows(n_rows), self.keys.width
        if ending in (".md", ".tex"):
            sides = "l" * n_keys + "r" * (len(rows[0]) - n_keys)
            return marked_up(rows, sides, self._full_note, "latex" if "x" in ending else "markdown")
        is_modelled = "n_sampled" in self.results
        what = f"{'Modelled rate' if is_modelled else 'Rate'} of {outcome_words(self.names)}"
        is_firm = self.results["n_sampled"] > 0 if is_modelled else self.results["is_reliable"]
        chart = interval_chart(
            [" · ".join(row[:n_keys]) or "All" for row in rows],
            self.results.select("estimate", "lower", "upper", is_firm=is_firm),
            self.tau,
            f"{what}, with {setting_percent(1 - self.alpha)} intervals",
            "Hollow: not sampled" if is_modelled else "Hollow: too unsteady to publish",
        )
        if ending == ".svg":
            return chart
        page = chart, table(rows[0], rows[1:], n_keys), tag("p", self._full_note)
        return f'<!doctype html><meta charset="utf-8"><style>{_STYLE}</style>' + join(
            tag("title", what), *page
        )

    @property
    def _full_note(self) -> str:
        is_marked = "is_reliable" in self.results and not self.results["is_reliable"].all()
        return self.note + " * Too unsteady to publish, by the NCHS's standards." * is_marked

    def _rows(self, most: int) -> list[list[str]]:
        """The header and the first rows, as text."""
        results, names = self.results.head(most), self.names
        # A rare outcome needs more decimals.
        digits = 1 + int(((self.results["upper"] < 0.01).mean() or 0) > 0.5)  # type: ignore[operator]

        def percents(name: str) -> list[str]:
            texts = ("" if x is None else f"{100 * x:z.{digits}f}" for x in results[name])
            return [text.replace("-", "−") for text in texts]

        def interval(prefix: str = "") -> list[str]:
            ends = zip(percents(f"{prefix}lower"), percents(f"{prefix}upper"), strict=True)
            return [lower and f"{lower} to {upper}" for lower, upper in ends]

        def counts(name: str) -> list[str]:
            return [f"{n:,}" for n in results[name]]

        columns = [
            (
                title(names, key.name),
                ["none" if v is None else level(names, key.name, v) for v in key],
            )
            for key in self.keys.head(most)
        ]
        columns.append(("Rows", counts("n_rows")))
        rates, heading = percents("estimate"), f"{setting_percent(1 - self.alpha)} interval"
        if "n_sampled" in results:
            if self.results["n_unscorable"].sum():
                columns.append(("Not scored", counts("n_unscorable")))
            columns += [("Sampled", counts("n_sampled")), ("Modelled rate (%)", rates)]
        else:
            marked = zip(rates, results["is_reliable"], strict=True)
            columns.append(("Rate (%)", [text and text + "*" * (not ok) for text, ok in marked]))
        columns += [("SE", percents("std_error")), (heading, interval())]
        if "difference" in results:
            tests = ["" if p is None else f"{p:.3f}" for p in results["p_value"]]
            shown = pl.Series(percents("difference")).set(results["is_reference"], "Reference")
            columns += [("Difference", shown.to_list()), (heading, interval("difference_"))]
            columns.append(("p", [text.replace("0.000", "<0.001") for text in tests]))
        return [*map(list, zip(*([name, *texts] for name, texts in columns), strict=True))]
