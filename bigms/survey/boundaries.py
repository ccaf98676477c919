"""Fits boundaries to all the survey's rows, in passes whose sums merge.

Each row has a score, a vector with an entry for each term. A pass adds the scores up by cluster,
shuffles the clusters through storage as the scan does, and gives their squares to the design.
"""

import uuid
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from bigms.method.bands import (
    Boundaries,
    Boundary,
    BoundaryKey,
)
from bigms.method.boundary import Estimator, Iterate, Sample
from bigms.method.design import Concentration, SurveyDesign, log_share, sketch_directions
from bigms.method.newton import NewtonStep, RowSums, final_boundary
from bigms.method.placing import GroupFormulas, positions_in
from bigms.runtime.arrays import Floats, Ints
from bigms.runtime.tasks import Stages
from bigms.sources.parts import Part, Piece
from bigms.survey.batches import TABLE_ENTRIES
from bigms.survey.keys import factorize
from bigms.survey.levels import fpc_of
from bigms.survey.points import SLICE_ROWS
from bigms.survey.rows import IMPUTATION, RowPlan
from bigms.survey.scan import Survey, over_rows
from bigms.survey.screen import used_rows
from bigms.survey.shuffle import StratumSizes, bucketed, gather
from bigms.survey.stored import Slice, Stored, store_sums
from bigms.survey.sums import Sums, add_up, merge, totals_by_key

_MOST_PASSES, _MOST_ROUGH_PASSES, _MOST_UNSEEN = 40, 12, 1_000


class UnseenLevels(Exception):
    """Holds rows that the formula cannot score, since the sample lacked one of their levels."""


class _Pending(NamedTuple):
    """A boundary that needs another pass."""

    group: int
    imputation: Any
    """The value that marks its rows; None if there are no imputations."""
    iterate: Iterate
    moves: Floats | None
    """Each replicate's coefficients less the main ones, if the replicates are refitted."""


@dataclass
class _Pass:
    """The sums of some rows or clusters, by the number of a pending boundary."""

    rows: dict[int, RowSums] = field(default_factory=dict)
    products: dict[int, Floats] = field(default_factory=dict)
    """Of the units' scores, each times its stratum's factor."""
    by_stratum: list[pl.DataFrame] = field(default_factory=list)
    by_cluster: list[Stored] = field(default_factory=list)
    unseen: list[pl.DataFrame] = field(default_factory=list)

    def add(self, other: "_Pass") -> None:
        for number, sums in other.rows.items():
            self.rows[number] = self.rows[number].plus(sums) if number in self.rows else sums
        for number, products in other.products.items():
            self.products[number] = self.products.get(number, 0) + products
        self.by_stratum += other.by_stratum
        self.by_cluster += other.by_cluster
        self.unseen = [*self.unseen, *other.unseen][:1]

    def compact(self) -> "_Pass":
        if self.by_stratum:
            whole = pl.concat(self.by_stratum, how="diagonal")
            self.by_stratum = [whole.group_by("number", "stratum").sum()]
        return self


def fit_boundaries(
    plan: RowPlan,
    parts: list[Part],
    survey: Survey,
    formulas: GroupFormulas,
    samples: list[Sample],
    needed: dict[BoundaryKey, Estimator],
    stages: Stages,
    scratch: str,
) -> Boundaries:
    """Start each boundary on its group's sample, and pass over the rows until all are final."""
    found: dict[BoundaryKey, list[Boundary]] = {key: [] for key in needed}
    pending: list[tuple[BoundaryKey, _Pending]] = []
    starts = stages.map(samples, _start, [(key.group, own, key.tau) for key, own in needed.items()])
    iterates = dict(zip(needed, starts, strict=True))
    for _ in range(_MOST_ROUGH_PASSES):
        if rough := {key: own for key, own in iterates.items() if own.is_rough}:
            totals = over_rows(plan, parts, stages, _sum_likelihoods, _summed, formulas, rough)
            for key, own in rough.items():
                each = totals[key] / len(survey.strata.imputations)
                iterates[key] = own.improved(each, samples[key.group])
    for key, iterate in iterates.items():
        iterate = replace(iterate, failure="no convergence") if iterate.is_rough else iterate
        shape = len(plan.replicates), len(iterate.coefficients)
        moves = np.zeros(shape) if needed[key].refits_replicates else None
        if iterate.failure:
            found[key].append(Boundary(iterate.coefficients, failure=iterate.failure))
        else:
            pending += [
                (key, _Pending(key.group, m, iterate, moves)) for m in survey.strata.imputations
            ]
    for _ in range(_MOST_PASSES):
        if not pending:
            break
        strata, passing, pending = survey.strata.sizes, pending, []
        sums = _one_pass(
            plan, parts, formulas, [own for _, own in passing], strata, stages, scratch
        )
        parted = sums.by_stratum[0].partition_by("number", as_dict=True) if sums.by_stratum else {}
        for number, (key, own) in enumerate(passing):
            if (number,) not in parted:
                empty = "no rows near the threshold in some imputation"
                found[key].append(Boundary(own.iterate.coefficients, failure=empty))
                continue
            rows = sums.rows[number]
            in_strata, df = _over_strata(
                plan.design, strata, sums.products[number], parted[number,], rows.sketch
            )
            step = NewtonStep(needed[key], own.iterate, rows, own.moves, in_strata)
            is_last, share = step.progress(samples[key.group])
            if is_last:
                found[key].append(step.boundary(plan.design, df))
                continue
            iterate = replace(
                own.iterate, coefficients=own.iterate.coefficients + share * step.changes[0]
            )
            moves = None if own.moves is None else step.next_moves(share)
            pending.append((key, own._replace(iterate=iterate, moves=moves)))
    for key, own in pending:
        found[key].append(Boundary(own.iterate.coefficients, failure="no convergence"))
    return {key: final_boundary(each) for key, each in found.items()}


def _start(sample: Sample, estimator: Estimator, tau: float) -> Iterate:
    return estimator.start(sample, tau)


def _sum_likelihoods(
    plan: RowPlan, pieces: list[Piece], formulas: GroupFormulas, rough: dict[BoundaryKey, Iterate]
) -> dict[BoundaryKey, Floats]:
    of_group, totals = defaultdict(list), dict[BoundaryKey, Floats]()
    for key in rough:
        of_group[key.group].append(key)
    for batch in used_rows(plan, pieces):
        for rows in batch.iter_slices(SLICE_ROWS * len(formulas.regressors)):
            outcome, weight = rows["outcome"].cast(pl.Boolean).to_numpy(), plan.weights(rows)
            for group, own, matrix in formulas.evaluate(plan.covariates(rows)):
                for key in of_group[group]:
                    sums = rough[key].likelihood_sums(matrix, outcome[own], weight[own])
                    totals[key] = totals.get(key, 0) + sums
    return totals


def _summed(*parts: dict[BoundaryKey, Floats]) -> dict[BoundaryKey, Floats]:
    totals = dict[BoundaryKey, Floats]()
    for key, sums in (item for part in parts for item in part.items()):
        totals[key] = totals.get(key, 0) + sums
    return totals


def _one_pass(
    plan: RowPlan,
    parts: list[Part],
    formulas: GroupFormulas,
    pending: list[_Pending],
    strata: StratumSizes,
    stages: Stages,
    scratch: str,
) -> _Pass:
    sums = over_rows(plan, parts, stages, _sum_rows, _added, formulas, pending, strata, scratch)
    if sums.unseen:
        raise UnseenLevels(sums.unseen[0])
    widths = [len(own.iterate.coefficients) for own in pending]
    buckets = bucketed(sums.by_cluster, stages.executor.n_threads)
    squared = stages.map([(plan, strata, widths)], _square_clusters, [(0, b) for b in buckets])
    return _added(sums, *squared)


def _added(*parts: _Pass) -> _Pass:
    whole = _Pass()
    for part in parts:
        whole.add(part)
    return whole.compact()


def _sum_rows(
    plan: RowPlan,
    pieces: list[Piece],
    formulas: GroupFormulas,
    pending: list[_Pending],
    strata: StratumSizes,
    scratch: str,
) -> _Pass:
    whole, held = _Pass(), list[Sums]()
    width = max(len(own.iterate.coefficients) for own in pending)

    def store() -> None:
        whole.by_cluster.append(store_sums(merge(held), f"{scratch}/{uuid.uuid4().hex}"))
        held.clear()

    for batch in used_rows(plan, pieces):
        units = batch.select([*plan.strata, *plan.clusters])
        scored = list(_scores(plan, batch, formulas, pending, whole))
        if not plan.clusters:
            stratum = positions_in(strata.keys, batch)
            for number in {own.number for own in scored}:
                _, rows, weight, scores = zip(
                    *(s for s in scored if s.number == number), strict=True
                )
                own = stratum[np.concatenate(rows)], np.concatenate(weight), np.concatenate(scores)
                whole.add(_squared(plan.design, strata, number, *own))
            whole.compact()
        elif scored:
            held.append(_by_cluster(units, scored, width))
        if sum(map(len, held)) * width > 2 * TABLE_ENTRIES:
            store()
    if held:
        store()
    return whole


class _Scored(NamedTuple):
    """The rows of a batch that bear on one boundary."""

    number: int
    rows: Ints
    weight: Floats
    scores: Floats


def _scores(
    plan: RowPlan,
    batch: pl.DataFrame,
    formulas: GroupFormulas,
    pending: list[_Pending],
    into: _Pass,
) -> Iterator[_Scored]:
    """Yield the rows' scores, and add their sums, and any rows with unseen levels, to a pass."""
    of_group = defaultdict(list)
    for number, own in enumerate(pending):
        of_group[own.group].append(number)
    values, outcome = plan.covariates(batch), batch["outcome"].cast(pl.Boolean).to_numpy()
    weights = np.array([plan.weights(batch), *(batch[key].to_numpy() for key in plan.replicates)])
    directions = sketch_directions(len(plan.replicates)) * np.sqrt(plan.design.scales)
    is_seen, size = np.zeros(len(batch), bool), SLICE_ROWS * len(formulas.regressors)
    for start in range(0, len(batch), size):
        places = np.arange(start, min(start + size, len(batch)))
        for group, scorable, matrix in formulas.evaluate(values[start : start + size]):
            is_seen[start : start + size][scorable] = True
            for number in of_group[group]:
                own, rows, own_matrix = pending[number], places[scorable], matrix
                if own.imputation is not None:
                    is_own = (batch[IMPUTATION][start : start + size] == own.imputation).to_numpy()[
                        scorable
                    ]
                    rows, own_matrix = rows[is_own], matrix[is_own]
                terms = own.iterate.terms(own_matrix)
                rows = rows[terms.rows]
                sums, scores = RowSums.of(
                    terms, outcome[rows], weights[:, rows], own.moves, directions
                )
                into.add(_Pass({number: sums}))
                if len(rows):
                    yield _Scored(number, rows, weights[0, rows] * terms.kernel, scores)
    if not is_seen.all():
        into.add(_Pass(unseen=[values.filter(~is_seen).head(_MOST_UNSEEN)]))


def _by_cluster(units: pl.DataFrame, scored: list[_Scored], width: int) -> Sums:
    """Sum the scores by cluster, in a table whose "cells" are the pending boundaries."""
    unit, keys = factorize(units[np.concatenate([own.rows for own in scored])])
    numbers, cell = np.unique([own.number for own in scored], return_inverse=True)

    def values() -> Iterator[tuple[str, Floats | None]]:
        yield "rows", None
        yield "weight", np.concatenate([own.weight for own in scored])
        for k in range(width):
            yield (
                str(k),
                np.concatenate(
                    [s.scores[:, k] if k < s.scores.shape[1] else 0 * s.weight for s in scored]
                ),
            )

    cell = np.repeat(cell, [len(own.rows) for own in scored])
    return add_up(pl.DataFrame({"number": numbers}), keys, cell, unit, values(), {}, {})


def _square_clusters(shared: tuple[RowPlan, StratumSizes, list[int]], bucket: list[Slice]) -> _Pass:
    plan, strata, widths = shared
    table, whole = gather({}, bucket), _Pass()
    stratum = positions_in(strata.keys, table.units).take(table.unit)
    order = np.argsort(table.cell, kind="stable")
    for own in np.split(order, np.flatnonzero(np.diff(table.cell[order])) + 1):
        number = table.cells["number"][int(table.cell[own[0]])]
        scores = np.column_stack([table.values[str(k)][own] for k in range(widths[number])])
        whole.add(
            _squared(plan.design, strata, number, stratum[own], table.values["weight"][own], scores)
        )
    return whole.compact()


def _squared(
    design: SurveyDesign,
    strata: StratumSizes,
    number: int,
    stratum: Ints,
    weight: Floats,
    scores: Floats,
) -> _Pass:
    """Take the products of whole units' scores, and their totals by stratum."""
    factor = design.stratum_factors(strata.n_units, fpc_of(strata.keys))[0][stratum]
    kept, total = totals_by_key(stratum.copy(), len(strata.n_units))
    columns = {"number": number, "stratum": kept, "units": total(None), "squares": total(weight**2)}
    totals = pl.DataFrame(columns | {str(k): total(own) for k, own in enumerate(scores.T)})
    return _Pass(products={number: (scores.T * factor) @ scores}, by_stratum=[totals])


def _over_strata(
    design: SurveyDesign,
    strata: StratumSizes,
    products: Floats,
    totals: pl.DataFrame,
    sketch: Floats,
) -> tuple[Floats, float]:
    """The variance of the score over the strata, and its degrees of freedom."""
    stratum = totals["stratum"].to_numpy()
    n_units, fpc = (
        strata.n_units[stratum],
        fpc_of(strata.keys[stratum] if strata.keys.width else strata.keys),
    )
    sums = totals.select(map(str, range(len(products)))).to_numpy()
    variance = products - sums.T * design.stratum_factors(n_units, fpc)[1] @ sums
    shares = design.kept_variance(n_units, fpc) * totals["squares"].to_numpy()
    parts = np.array([n_units - 1, shares, log_share(shares, n_units - 1)]).sum(
        axis=1, keepdims=True
    )
    (df,) = design.df(Concentration(parts[0], parts[1], parts[2], np.ones(1), sketch[None]))
    return variance, float(min(df, totals["units"].to_numpy().sum() - 1))
