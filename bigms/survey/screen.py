"""Decides which rows are used, counts the others by cause, and refuses impossible ones."""

import math
import sys
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from typing import NamedTuple, cast

import polars as pl

from bigms.job.schema import Data
from bigms.runtime.errors import InputError
from bigms.runtime.text import count, listing
from bigms.sources.matching import MATCHED, NO_KEY, NO_MATCH
from bigms.sources.parts import Piece
from bigms.survey.rows import IMPUTATION, RowPlan

# A row that is left out counts under the first of these that applies.
CAUSES = {
    "where": "outside data.where",
    "missing_key": "with no key to join on",
    "unmatched_key": "with a key that is not in the lookup",
    "missing_weight": "with no weight",
    "zero_weight": "with zero weight",
    "missing_outcome": "with no outcome",
    "missing_covariate": "with a missing covariate",
}
_JOIN_CAUSES = {"missing_key": NO_KEY, "unmatched_key": NO_MATCH}
# Counted beside the causes: rows that are used although a lookup has nothing for them.
USED_UNMATCHED = "used_unmatched"


class Screened(NamedTuple):
    design: pl.DataFrame
    """The rows that belong to a cluster, used or not."""
    used: pl.Series | None
    """Which of them are used; None if all are."""
    left_out: Counter[str]


def screen(rows: pl.DataFrame, plan: RowPlan, piece: Piece) -> Screened:
    """Refuse a batch's faulty values, mark its used rows, and count the others by cause."""
    ids = list(_ids(plan))
    for key, test in _faults(rows, plan).items():
        if rows.select(test.any()).item():
            raise _fault_error(key, test, plan, piece)

    left_out: Counter[str] = Counter()
    used = None
    for cause, test in _exclusions(rows, plan).items():
        excluded = rows.select(test).to_series().fill_null(False)
        left_out[cause] = int((excluded if used is None else excluded & used).sum())
        used = ~excluded if used is None else used & ~excluded

    def in_used_rows(key: str) -> pl.Series:
        return rows[key] if used is None else rows[key].filter(used)

    if marks := _failed_joins(rows, plan):
        fates = pl.DataFrame([in_used_rows(mark) for mark in marks])
        left_out[USED_UNMATCHED] = fates.filter(_is_unmatched(marks)).height

    for key, text in plan.outcomes.items():
        _check_outcome(in_used_rows(key), text, piece)
    for bins in plan.bins:
        bins.require_inside(in_used_rows(bins.key), piece.part.file.name)
    for key, name in plan.replicates.items():
        if not _all_finite(rows[key]) and not _all_finite(in_used_rows(key)):
            raise InputError(
                f"data.replicates: {name!r} is missing or infinite in a used row of "
                f"{piece.part.file.name}.",
                "Fill it in, or leave such rows out with data.where.",
            )

    if used is not None and any(rows[key].has_nulls() for key in ids):
        has_ids = rows.select(pl.all_horizontal(pl.col(ids).is_not_null())).to_series()
        rows, used = rows.filter(has_ids), used.filter(has_ids)
    return Screened(rows, used, left_out)


def screened_batches(plan: RowPlan, pieces: Iterable[Piece]) -> Iterator[Screened]:
    """Read the pieces, and yield each batch once it is screened."""
    for bundle in plan.reader.bundled(pieces, plan.batch_rows):
        batches = None
        if len(bundle.members) > 1:
            # On a fault, its files are read one by one, so that the message names the right one.
            with suppress(InputError):
                batches = [screen(rows, plan, bundle) for rows in plan.batches(bundle)]
        yield from batches or (
            screen(rows, plan, piece) for piece in bundle.members for rows in plan.batches(piece)
        )


def used_rows(plan: RowPlan, pieces: Iterable[Piece]) -> Iterator[pl.DataFrame]:
    """Read the pieces, and yield the batches of their used rows that are not empty."""
    for design, used, _ in screened_batches(plan, pieces):
        if len(rows := design if used is None else design.filter(used)):
            yield from plan.stacked(rows)


def causes_for(data: Data) -> list[str]:
    """List the causes for which this job can leave a row out."""
    return [cause for cause in CAUSES if data.join or cause not in _JOIN_CAUSES]


def describe_left_out(left_out: Mapping[str, int]) -> str:
    """Say how many rows were left out for each cause."""
    return ", ".join(f"{left_out[c]:,} {text}" for c, text in CAUSES.items() if left_out.get(c))


def _ids(plan: RowPlan) -> dict[str, str]:
    """The columns that place a row in the design."""
    imputation = {IMPUTATION: plan.data.imputation} if plan.data.imputation else {}
    return plan.strata | plan.clusters | imputation


def _is_within(values: pl.Series, lowest: float, highest: float) -> bool:
    least, greatest = cast("list[float | None]", [values.min(), values.max()])
    return least is None or greatest is None or (lowest <= least and greatest <= highest)


def _all_finite(values: pl.Series) -> bool:
    return not values.has_nulls() and (values.dtype.is_integer() or math.isfinite(values.sum()))


def _faults(rows: pl.DataFrame, plan: RowPlan) -> dict[str, pl.Expr]:
    """Tests for the faults that these rows may have, by column."""
    weight = pl.col("weight") if plan.data.weight else pl.lit(1.0)
    faults = {
        key: pl.col(key).is_null() & (weight > 0) & ~_lacks_lookup(key, plan)
        for key in _ids(plan)
        if rows[key].has_nulls()
    }
    if plan.data.weight and not _is_within(rows["weight"], 0, sys.float_info.max):
        faults["weight"] = (weight < 0) | (weight == math.inf)
    return faults


def _fault_error(key: str, test: pl.Expr, plan: RowPlan, piece: Piece) -> InputError:
    total = sum(rows.select(test.sum()).item() for rows in plan.batches(piece.part.whole()))
    place = f"{count(total, 'row')} of {piece.part.file.name}"
    if key == "weight":
        return InputError(
            f"data.weight: {plan.data.weight!r} is negative or infinite in {place}.",
            "If that is a code for no answer, list it in data.missing.",
        )
    role = {"stratum": "strata"}.get(key.partition("_")[0], key.partition("_")[0])
    return InputError(
        f"data.{role}: {_ids(plan)[key]!r} is missing in {place} with a positive weight.",
        "Fill it in, or give those rows weight 0.",
    )


def _exclusions(rows: pl.DataFrame, plan: RowPlan) -> dict[str, pl.Expr]:
    """Tests for the causes that these rows may have, in the order of CAUSES."""
    tests = {}
    if plan.data.where:
        tests["where"] = ~pl.col("where") & ~_lacks_lookup("where", plan)
    if marks := _failed_joins(rows, plan):
        # A row is lost to the first join that leaves it without something that it needs.
        fate = pl.coalesce(
            pl.when(_is_unmatched([mark]) & _lacks_any(plan.joined[mark])).then(pl.col(mark))
            for mark in marks
        )
        tests |= {cause: fate == code for cause, code in _JOIN_CAUSES.items()}
    if plan.data.weight and rows["weight"].has_nulls():
        tests["missing_weight"] = pl.col("weight").is_null()
    if plan.data.weight and rows["weight"].min() == 0:
        tests["zero_weight"] = pl.col("weight") == 0
    if gaps := [key for key in plan.outcomes if rows[key].has_nulls()]:
        tests["missing_outcome"] = pl.any_horizontal(pl.col(gaps).is_null())
    if gaps := [key for key in plan.values if rows[key].has_nulls()]:
        tests["missing_covariate"] = pl.any_horizontal(pl.col(gaps).is_null())
    return tests


def _failed_joins(rows: pl.DataFrame, plan: RowPlan) -> list[str]:
    return [mark for mark in plan.joined if rows[mark].max() != MATCHED]


def _is_unmatched(marks: Iterable[str]) -> pl.Expr:
    return pl.any_horizontal(False, *(pl.col(mark) != MATCHED for mark in marks))


def _lacks_lookup(key: str, plan: RowPlan) -> pl.Expr:
    """Whether a row has no match in a lookup that this output depends on."""
    return _is_unmatched(mark for mark, keys in plan.joined.items() if key in keys)


def _lacks_any(keys: list[str]) -> pl.Expr:
    return pl.any_horizontal(
        False, *(~pl.col(key) if key == "where" else pl.col(key).is_null() for key in keys)
    )


def _check_outcome(outcome: pl.Series, text: str, piece: Piece) -> None:
    if outcome.is_empty() or outcome.dtype == pl.Boolean:
        return
    if outcome.dtype.is_integer() and _is_within(outcome, 0, 1):
        return
    if outcome.dtype.is_numeric() and ((outcome == 0) | (outcome == 1)).all():
        return
    found = outcome.unique().sort().head(100)
    values = found.to_list() if found.dtype.is_numeric() else found.cast(pl.String).to_list()
    example = next((v for v in values if v == 1 or str(v).lower() == "yes"), values[-1])

    subject = text if text.isidentifier() else f"({text})"
    raise InputError(
        f"data.outcome must be 0/1 or boolean, but in {piece.part.file.name} {text!r} has the "
        f"values {listing(map(repr, values), most=8)}.",
        f"Say which one counts as 1, as in "
        f'outcome = "{subject} = {example!r}", and list codes for no answer in data.missing.',
    )
