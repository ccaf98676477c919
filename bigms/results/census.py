"""Adds up a saved model's chances and labels over the rows of a census, by area."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl
import scipy

from bigms.job.schema import Csv, Job
from bigms.method.fits import Fit
from bigms.method.group_chances import GroupChances
from bigms.method.labels import Labeller
from bigms.results.scoring import DistinctLabeller
from bigms.results.swallowed import Watch
from bigms.results.targets import TargetPlan, plan_table, with_lookups
from bigms.results.variables import SurveyVariables, numbered
from bigms.runtime.arrays import Floats
from bigms.runtime.errors import InputError
from bigms.runtime.keys import factorize
from bigms.runtime.tasks import Stages
from bigms.sources.files import require_unchanged
from bigms.sources.parts import Piece
from bigms.sources.profiles import Profiler
from bigms.sources.source import Source, collect
from bigms.sql.expressions import Derived, Expression, require_column

_KEY, _WHERE = "The census", "data.where"
_BATCH_ROWS, _DISTINCT_ROWS = 1 << 19, 1 << 16
# What is added up, before the draws of the fit's error. All but the counts are weighted.
_COUNTS = ("n_rows", "n_unscorable", "n_extrapolated")
SUMS = (*_COUNTS, "weight", "scored", "chance", "slope", "one", "zero")


@dataclass(frozen=True)
class Census:
    """A table of people, with their areas in the survey's types."""

    plan: TargetPlan
    variables: list[str]
    """The columns that a label depends on."""
    by: list[str]
    weight: str | None
    has_where: bool

    @classmethod
    def open(
        cls,
        patterns: list[str],
        csv: Csv,
        job: Job,
        survey: SurveyVariables,
        areas: Mapping[str, pl.DataType],
        weight: str | None,
        profiler: Profiler,
    ) -> "Census":
        """Plan to read it. The job's data.where applies, if the census has its columns."""
        data = job.data
        given = replace(Source.open("data.source", patterns, csv, data.rename), key=_KEY)
        if weight:
            require_column("weight", weight, given.columns)
        wider = replace(survey, covariates=survey.covariates | dict(areas))
        wider = replace(wider, in_index=[*survey.in_index, *areas, *filter(None, [weight])])
        source = with_lookups(job, wider, given)
        derived, known = Derived.parse(data.derive, survey.columns), [*survey.columns, *data.derive]
        reads = Expression.parse(_WHERE, data.where, known).reads if data.where else []
        behind = derived.towards(reads, source.columns)[1]
        has_where = bool(data.where) and behind <= set(source.spelled_as(behind).columns)
        if has_where:
            data = data.model_copy(update={"derive": data.derive | {_WHERE: data.where}})
            wider = replace(wider, in_index=[*wider.in_index, _WHERE])
        plan = plan_table(job.model_copy(update={"data": data}), wider, source, profiler)
        in_model = {*survey.names, *job.model.cells, job.decision.id}
        variables = [name for name in plan.query.values if name in in_model]
        return cls(plan, variables, list(areas), weight, has_where)

    def sums(
        self, labeller: Labeller, fits: list[Fit], chances: GroupChances, stages: Stages
    ) -> tuple[pl.DataFrame, Floats, Counter[str]]:
        """Give the areas; their SUMS and draws, by sum and area; and counts of odd rows."""
        assert self.plan.table
        pieces = [piece for part in self.plan.table.parts for piece in part.split(2 * _BATCH_ROWS)]
        n_tasks = min(len(pieces), stages.executor.n_threads)
        calls = [(0, pieces[first::n_tasks]) for first in range(n_tasks)]
        found = stages.map([(self, labeller, fits, chances)], _add_up, calls)
        require_unchanged(part.file for part in self.plan.parts)
        held = [each for some, _ in found for each in some]
        if not held:
            raise InputError(
                f"{_KEY} has no rows{' within data.where' * self.has_where}.",
                "To use all rows, leave out the columns that it tests." * self.has_where,
            )
        areas, sums = _merged(held)
        areas.columns = self.by
        return areas, sums.T, sum((counts for _, counts in found), Counter[str]())


_Held = list[tuple[pl.DataFrame, Floats]]


def _add_up(
    shared: tuple[Census, Labeller, list[Fit], GroupChances], pieces: Sequence[Piece]
) -> tuple[_Held, Counter[str]]:
    census, labeller, fits, chances = shared
    labels = DistinctLabeller(labeller, fits, census.variables)
    held: _Held = []
    counts, size = Counter[str](), _DISTINCT_ROWS
    for rest, weights in _batches(census, pieces, counts):
        while len(rest):
            values, weight, rest, weights = rest[:size], weights[:size], rest[size:], weights[size:]
            area, areas = factorize(numbered(values, census.by))
            kind, kinds = factorize(numbered(values, census.variables))
            kinds.columns = census.variables
            terms = _terms(kinds, labels, chances)
            sums = scipy.sparse.coo_array((weight, (area, kind)), (len(areas), len(kinds))) @ terms
            for place, is_counted in enumerate(terms.T[: len(_COUNTS)] > 0):
                sums[:, place] = np.bincount(area[is_counted[kind]], minlength=len(areas))
            held.append((areas, sums))
            if sum(len(some) for some, _ in held[1:]) > max(len(held[0][0]), _DISTINCT_ROWS):
                held = [_merged(held)]
            # People who are alike can be taken many at a time. Others are not worth remembering.
            size = _DISTINCT_ROWS * len(values) // len(kinds)
            if len(kinds) > 0.95 * _DISTINCT_ROWS and size < 1.05 * _DISTINCT_ROWS:
                labels = DistinctLabeller(labeller, fits, census.variables)
    return held, counts


def _batches(
    census: Census, pieces: Sequence[Piece], counts: Counter[str]
) -> Iterator[tuple[pl.DataFrame, Floats]]:
    """Yield the rows within data.where, with their weights. Odd rows are added to `counts`."""
    assert census.plan.table
    reader, watch = census.plan.table.reader, Watch.of_targets(census.plan)
    query = watch.query(census.plan.query)
    for piece in pieces:
        for rows in reader.batches(piece, _BATCH_ROWS):
            values = collect(query.values_of(reader.clean(rows)), piece)
            if census.has_where:
                counts["where"] += len(values)
                values = values.filter(values[_WHERE].cast(pl.Boolean))
                counts["where"] -= len(values)
            counts.update(watch.counts(values))
            if len(values):
                yield values, _weights(values, census.weight, piece)


def _weights(values: pl.DataFrame, name: str | None, piece: Piece) -> Floats:
    if name is None:
        return np.ones(len(values))
    given = values.get_column(name).rename("")
    weight = given.cast(pl.Float64).to_numpy() if given.dtype.is_numeric() else np.full(1, np.nan)
    if not (np.isfinite(weight) & (weight >= 0)).all():
        raise InputError(
            f"weight: {name!r} is missing, negative or no number in {piece.part.file.name}.",
            "Give each row a weight of at least 0.",
        )
    return weight


def _terms(kinds: pl.DataFrame, labels: DistinctLabeller, chances: GroupChances) -> Floats:
    """What a person of each kind adds to SUMS and to the draws."""
    labelled, log_odds = labels.label(kinds), chances.log_odds(kinds)
    label, is_outside = (labelled[name].to_numpy() for name in ("label", "is_extrapolated"))
    is_scored = labelled["chance"].is_not_null().to_numpy()
    log_odds[~is_scored] = 0
    chance = scipy.special.expit(log_odds[:, 0]) * is_scored
    slope, terms = chance * (1 - chance), np.empty((len(kinds), len(SUMS) + chances.n_draws))
    each: list[Any] = [
        1,
        ~is_scored,
        is_outside,
        1,
        is_scored,
        chance,
        slope,
        label == 1,
        label == 0,
    ]
    for place, values in enumerate(each):
        terms[:, place] = values
    np.multiply(log_odds[:, 1:], slope[:, None], out=terms[:, len(SUMS) :])
    return terms


def _merged(held: _Held) -> tuple[pl.DataFrame, Floats]:
    area, areas = factorize(pl.concat(some for some, _ in held))
    adder = scipy.sparse.coo_array((np.ones(len(area)), (area, np.arange(len(area)))))
    return areas, adder.tocsr() @ np.vstack([sums for _, sums in held])
