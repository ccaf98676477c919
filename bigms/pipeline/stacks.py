"""Refuses imputations and plausible values that are not what the job takes them for."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from bigms.job.schema import Job
from bigms.runtime.errors import InputError
from bigms.runtime.text import count, listing, toml_key, toml_value
from bigms.sql.tree import sql_name
from bigms.survey.passes import Batch, Found, Partial
from bigms.survey.rows import IMPUTATION, RowPlan, as_read
from bigms.survey.tally import Tally

# mice, Stata and SPSS give the original data the number 0 in these.
_WITH_ORIGINAL = re.compile(r"\.imp|_mi_m|_mj|imputation_", re.IGNORECASE)
_NUMBERING = re.compile(
    rf"{_WITH_ORIGINAL.pattern}|_?imp(utation|licate)?(_?(id|no|num|number))?_?|mult_|im0100",
    re.IGNORECASE,
)
_ROW_ID = re.compile(r"\.id|_mi_id|_mi|id|yy1", re.IGNORECASE)
_MOST_IMPUTATIONS = 1_000
# Plausible values' means differ by chance alone. Beyond both of these, they do not.
_MOST_ERRORS, _MOST_GAP = 5, 0.05


def signs_of_stack(job: Job, columns: Sequence[str], variables: Sequence[str]) -> list[str]:
    """List a column that seems to number undeclared imputations, then any of the rows' ids."""
    in_use = {*variables, *job.model.by, *job.data.outcomes, job.data.weight, *job.data.derive}
    names = [name for name in columns if _NUMBERING.fullmatch(name) and name not in in_use]
    if job.data.is_imputed or not names:
        return []
    return [names[0], *filter(_ROW_ID.fullmatch, columns)]


@dataclass(frozen=True)
class Undeclared(Tally):
    """Compares the rows under each value of a column that may number imputations."""

    columns: list[str]
    """That column and any of the rows' ids, as `signs_of_stack` gives them."""

    name = "stack"

    def sums(self, plan: RowPlan) -> dict[str, pl.Expr]:
        keys = [*plan.values, *plan.clusters, "outcome", *map(as_read, self.columns[1:])]
        keys += ["weight"] * plan.is_weighted
        return {f"hash_{i}": pl.col(key).hash() // 2**36 for i, key in enumerate(keys)}

    def chunk(self, batch: Batch) -> Iterator[Partial]:
        # With so many values it is something else, such as a sum of money.
        is_other = batch.design[self.keys[0]].n_unique() > _MOST_IMPUTATIONS
        return super().chunk(batch[:0] if is_other else batch)

    def warnings(self, tally: pl.DataFrame, plan: RowPlan) -> Iterator[str]:
        """Refuse rows that plainly repeat, and warn if only the name suggests it."""
        name, numbers = self.columns[0], tally[self.keys[0]]
        if (n_values := int((tally["used"] > 0).sum())) < 2:
            return
        lines = f"imputation = {toml_value(name)}"
        if _is_original(numbers[0]) and len(tally) > 2:
            tally = tally[1:]
            lines += f" and, if 0 is the original data, {_without_original(name, plan)}"
        n_rows, hashes = tally["rows"][0], tally.select(pl.selectors.starts_with("hash_"))
        # The hashes of a constant column add up to a multiple of the rows.
        repeats = any(sums.n_unique() == 1 and sums[0] % n_rows for sums in hashes)
        advice = (
            f"If it numbers imputations, write {lines}. If not, write "
            f'rename = {{ {toml_key(name)} = "group" }}.'
        )
        if tally["rows"].n_unique() == 1 and repeats:
            raise InputError(
                f"The same {count(n_rows, 'row')} come under each of {len(tally)} values of "
                f"{name!r}, so the standard errors would be too small.",
                advice,
            )
        yield f"The rows used have {n_values:,} values of {name!r}. {advice}"


@dataclass(frozen=True)
class Imputations(Tally):
    """Refuses a stack that has the original data among its imputations, or only a part of each."""

    name = "imputations"

    def sums(self, plan: RowPlan) -> dict[str, pl.Expr]:
        keys = [*plan.values, *plan.outcomes, *["weight"] * plan.is_weighted]
        return {"incomplete": pl.any_horizontal(pl.col(keys).is_null()).cast(pl.Int64)}

    def finalize(self, found: Found) -> pl.DataFrame:
        tally, name = super().finalize(found), str(found.plan.data.imputation)
        first, others = tally.row(0, named=True), tally[1:]
        if not _is_original(first[IMPUTATION]) or others.is_empty():
            return tally
        where = _without_original(name, found.plan)
        if others["rows"].n_unique() == 1 and first["rows"] > others["rows"][0]:
            raise InputError(
                f"data.imputation: {name!r} is 0 in {count(first['rows'], 'row')}, but each "
                f"imputation has {others['rows'][0]:,}. Stata's mlong style stacks only the "
                "incomplete rows.",
                f"Save the file after `mi convert flong`, and write {where}.",
            )
        gaps = others["incomplete"].to_numpy()
        is_incomplete = first["incomplete"] - gaps.max() > 3 * np.ptp(gaps)
        if first["used"] and (is_incomplete or _WITH_ORIGINAL.fullmatch(name)):
            raise InputError(
                f"data.imputation: the rows where {name!r} is 0 are the original data, of which "
                f"{first['incomplete']:,} are incomplete, and no imputation.",
                f"Write {where}. If they are one, derive a column that numbers them from 1.",
            )
        return tally


@dataclass(frozen=True)
class PlausibleValues(Tally):
    """Refuses a list of outcomes whose means are too far apart to be draws of one outcome."""

    name = "outcomes"

    def sums(self, plan: RowPlan) -> dict[str, pl.Expr]:
        weight = pl.when("used").then(pl.col("weight") if plan.is_weighted else pl.lit(1.0))
        outcomes = {key: pl.col(key).cast(pl.Float64, strict=False) for key in plan.outcomes}
        mean = pl.mean_horizontal(outcomes.values())
        sums: dict[str, pl.Expr] = {"total": weight}
        for key, outcome in outcomes.items():
            sums |= {key: weight * outcome, f"squares_{key}": (weight * (outcome - mean)) ** 2}
        return sums

    def finalize(self, found: Found) -> pl.DataFrame:
        tally, outcomes = super().finalize(found), found.plan.outcomes
        total, squares = tally["total"][0], tally.select(pl.selectors.starts_with("squares_"))
        means = np.array(tally.select(*outcomes).row(0)) / total
        errors = np.sqrt(squares.row(0)) / total
        if np.ptp(means) > _MOST_GAP and any(abs(means - means.mean()) > _MOST_ERRORS * errors):
            shown = (f"{m:.3f} for {t!r}" for m, t in zip(means, outcomes.values(), strict=True))
            raise InputError(
                "data.outcome: a list means plausible values of one outcome, but these have means "
                f"too far apart for that: {listing(shown, 10)}.",
                "Run one job for each outcome, or join them into one with AND or OR.",
            )
        return tally


def _is_original(number: object) -> bool:
    return number in (0, "0")


def _without_original(name: str, plan: RowPlan) -> str:
    zero = "'0'" if plan.reader.plain_schema.get(name) == pl.String else "0"
    before = f"({plan.data.where}) AND " if plan.data.where else ""
    return f"where = {toml_value(f'{before}{sql_name(name)} > {zero}')}"
