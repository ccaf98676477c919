"""Checks pooled waves: for cluster ids that they share, and for weights that do not pool.

One survey dealt into files at random shares its ids in just the same way. So only a sign of waves,
in the paths or in a column, leads to a look at the ids.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import polars as pl

from bigms.job.schema import Job
from bigms.runtime.errors import InputError
from bigms.runtime.tasks import Executor, Graph
from bigms.sources.parts import Part, Piece
from bigms.sources.source import collect
from bigms.sql.tree import columns_in
from bigms.survey.passes import Found
from bigms.survey.rows import RowPlan
from bigms.survey.tally import Tally

_HEAD_ROWS = 10_000
# Files cut in the order of the clusters may share the one at the cut.
_LEAST_SHARED = 2
_IN_PATH = re.compile(r"(?<!\d)(19|20)\d\d(?!\d)|(wave|round|cycle)[-_= ]?\d+", re.IGNORECASE)
# The last two number the releases of NHANES and the surveys of DHS.
_COLUMN = re.compile(r"(survey_?|i)?(year|wave|round|cycle)|sddsrvyr|[hm]?v000", re.IGNORECASE)


def sign_of_surveys(job: Job, columns: Sequence[str], variables: Sequence[str]) -> list[str]:
    """Find the column that tells DHS surveys apart, if the job's cells mix their weights."""
    weight = " ".join(columns_in(job.data.weight or "")).lower()
    if weight not in ("v005", "hv005", "mv005"):
        return []
    apart = {*variables, *job.model.by, *job.model.cells}
    return [name for name in columns if name.lower() == f"{weight[:-1]}0" and name not in apart]


@dataclass(frozen=True)
class Surveys(Tally):
    """Refuses DHS surveys pooled with their own weights, which have a mean of 1 in each."""

    column: str

    name = "surveys"

    def sums(self, plan: RowPlan) -> dict[str, pl.Expr]:
        return {"total": pl.col("weight")}

    def finalize(self, found: Found) -> pl.DataFrame:
        tally, weight = super().finalize(found).filter(pl.col("used") > 0), found.plan.data.weight
        if len(totals := tally.drop_nulls().select(*self.keys, "total").rows()) > 1:
            branches = (
                f"WHEN {survey!r} THEN POPULATION / {total:.9g}" for survey, total in totals
            )
            raise InputError(
                f"data.weight: {self.column!r} shows {len(totals)} DHS surveys, whose weights are "
                "normalised within each, so each would count by the size of its sample.",
                f'Write weight = "({weight}) * CASE {self.column} {" ".join(branches)} '
                "END\", with each survey's population in place of POPULATION, or 1 to count them "
                f'equally. For a fit to each, write by = "{self.column}".',
            )
        return tally


def about_pooling(plan: RowPlan, parts: Sequence[Part], executor: Executor) -> Iterator[str]:
    """Compare the start of the first file with those of the middle one and the last."""
    parts = [part for part in parts if part.n_rows]
    if not plan.clusters or plan.data.imputation or len(parts) < 2:
        return
    first, graph = parts[0], Graph()
    others = (parts[number] for number in sorted({len(parts) // 2, len(parts) - 1}))
    tasks = [
        graph.add(_reuse, plan, first, other)
        for other in others
        if _are_named_as_waves(first, other) or _wave_columns(first, other)
    ]
    if tasks:
        yield from [*filter(None, executor.compute(graph, tasks, lambda done, total: None))][:1]


def _reuse(plan: RowPlan, first: Part, other: Part) -> str | None:
    column = _telling_column(first, other)
    if not (column or _are_named_as_waves(first, other)):
        return None
    plan = replace(plan, reader=plan.reader.on_trial())
    ours, theirs = (_first_ids(plan, part) for part in (first, other))
    if ours.join(theirs, ours.columns, "semi").height < _LEAST_SHARED:
        return None
    return (
        f"{first.file.path} and {other.file.path} look like different waves, but share cluster "
        "ids, so their rows count as being in the same clusters. If each wave numbers its "
        f"clusters anew, add {repr(column) if column else 'a column for the wave'} to data.strata."
    )


def _are_named_as_waves(first: Part, other: Part) -> bool:
    """Whether the paths part ways at names that differ only in a year or a wave's number."""
    pairs = zip(first.file.path.split("/"), other.file.path.split("/"), strict=False)
    ours, theirs = next(((a, b) for a, b in pairs if a != b), ("", ""))
    ours, theirs = ours.rsplit(".", 1)[0], theirs.rsplit(".", 1)[0]
    return ours != theirs and _IN_PATH.sub("/", ours) == _IN_PATH.sub("/", theirs)


def _wave_columns(first: Part, other: Part) -> list[str]:
    return [name for name in first.columns if _COLUMN.fullmatch(name) and other.has(name)]


def _telling_column(first: Part, other: Part) -> str | None:
    """A column named as a wave, with one value at the start of each file, and not the same."""
    for name in _wave_columns(first, other):
        ours, theirs = (_first_values(part, name) for part in (first, other))
        if len(ours) == len(theirs) == 1 and ours != theirs:
            return name
    return None


def _head(part: Part) -> Piece:
    return Piece(part, 0, min(part.n_rows, _HEAD_ROWS))


def _first_values(part: Part, name: str) -> list[str | None]:
    """Up to two distinct values, as text that is the same for 2019 and 2019.0."""
    if name in part.hive_keys:
        return [part.hive_keys[name]]
    if part.stored[name].is_nested():
        return []
    values = pl.concat(collect(rows, _head(part)) for rows in _head(part).read([name], _HEAD_ROWS))
    return [str(value).strip().removesuffix(".0") for value in values.to_series().unique().head(2)]


def _first_ids(plan: RowPlan, part: Part) -> pl.DataFrame:
    keys = [*plan.strata, *plan.clusters]
    return pl.concat(rows.select(keys) for rows in plan.batches(_head(part))).unique()
