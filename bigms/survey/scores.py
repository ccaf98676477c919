"""Gives the design's covariance of any totals over rows, from each row's score.

A row's score is its term in a vector of totals. Scores are added up by cluster, shuffled through
storage as the cells' sums are, and squared once each cluster is whole. Replicates shift the totals
themselves. Whatever estimates by linearisation, as a boundary or a ratio does, can use this.
"""

from abc import abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
import polars as pl
import scipy

from bigms.method.design import Concentration, SurveyDesign, log_share, sketch_directions
from bigms.method.placing import positions_in
from bigms.runtime.arrays import Floats, Ints
from bigms.runtime.keys import counting_sort, factorize, refine
from bigms.survey.levels import fpc_of
from bigms.survey.passes import Batch, Combined, Found, Partial, RowPass, Rows
from bigms.survey.rows import RowPlan
from bigms.survey.scan import Survey
from bigms.survey.shuffle import StratumSizes, bucketed, gather
from bigms.survey.stored import Slice
from bigms.survey.sums import Sums, total_by

T = TypeVar("T")
Named = Mapping[str, Floats | pl.DataFrame]


class Scored(NamedTuple):
    """Some rows' terms in one vector of totals. A row that is left out has a score of zero."""

    statistic: int
    """The number of that vector."""
    rows: Ints
    weight: Floats
    """Each row's weight in the totals, on which the degrees of freedom rest."""
    scores: Floats
    """Weighted already. Shape: rows × totals. A cluster's first row may carry its whole sum."""


class Variance(NamedTuple):
    """A vector of totals, with what the design says of its error."""

    total: Floats
    covariance: Floats
    df: float
    n_units: int
    """The clusters, or else the rows, that have a score."""


@dataclass(frozen=True)
class ScorePass(RowPass[T]):
    """A pass that scores rows. Its `finalize` can ask for the `variances` of their totals."""

    strata: StratumSizes

    @property
    @abstractmethod
    def width(self) -> int:
        """The most totals that a statistic has."""

    @abstractmethod
    def scores(self, batch: Batch) -> Iterator[tuple[Rows, list[Scored]] | Named]:
        """Yield some rows with their scores, or other partials. No statistic is in a list twice."""

    def chunk(self, batch: Batch) -> Iterator[Partial]:
        for made in self.scores(batch):
            if not isinstance(made, tuple):
                yield made
            elif scored := [some for some in made[1] if len(some.rows)]:
                yield from (
                    _by_cluster(made[0], scored, self.width)
                    if batch.plan.clusters
                    else self._by_row(made[0], scored)
                )

    def combine(self, plan: RowPlan, name: str, stacked: pl.DataFrame) -> pl.DataFrame:
        return add_strata(stacked) if name.startswith("strata") else stacked

    def variances(self, found: Found) -> dict[int, Variance]:
        """Give the variance of each statistic that some row has a score for."""
        whole = Combined(lambda name, stacked: self.combine(found.plan, name, stacked))
        whole.add(found.arrays | found.frames)
        widths = {int(n[6:]): len(a) for n, a in found.arrays.items() if n.startswith("total/")}
        n_threads = found.stages.executor.n_threads
        calls = [(0, bucket) for bucket in bucketed(found.sums, n_threads, self.width + 1)]
        shared = found.plan.design, self.strata, widths
        for squared in found.stages.map([shared], _square_clusters, calls):
            for partial in squared:
                whole.add(partial)
        return variances_of(found.plan.design, self.strata, whole.arrays, whole.frames)

    def _by_row(self, rows: Rows, scored: list[Scored]) -> Iterator[Partial]:
        design, stratum = rows.plan.design, positions_in(self.strata.keys, rows.frame)
        yield from (square(design, self.strata, stratum[some.rows], some) for some in scored)
        if design.replicates:
            yield from shifts_of(rows, scored)


def shifts_of(rows: Rows, scored: list[Scored]) -> Iterator[Named]:
    """Give how far each replicate moves the totals, and the sketch behind their df."""
    design = rows.plan.design
    directions = sketch_directions(len(design.replicates)) * np.sqrt(design.scales)
    factors = rows.replicates / rows.weight - 1
    for number, places, weight, scores in scored:
        along = directions @ (moved := factors[:, places]) * weight
        yield {f"shifts/{number}": moved @ scores, f"sketch/{number}": along @ along.T}


def square(
    design: SurveyDesign,
    strata: StratumSizes,
    stratum: Ints,
    units: Scored,
    roots: Floats | None = None,
    counts: Floats | None = None,
) -> dict[str, Floats | pl.DataFrame]:
    """Take the products of whole units' scores, and their totals by stratum.

    Where an item stands for several units, `roots` has the products of all of them, and
    `counts` their number.
    """
    number, _, weight, scores = units
    roots = scores if roots is None else roots
    factor = design.stratum_factors(strata.n_units, fpc_of(strata.keys))[0][stratum]
    sums = np.column_stack([np.ones(len(weight)) if counts is None else counts, weight**2, scores])
    by_stratum = pl.DataFrame({"statistic": np.full(len(sums), number), "stratum": stratum})
    return {
        f"products/{number}": (roots.T * factor) @ roots,
        # Statistics of one length share a frame.
        f"strata{scores.shape[1]}": _added(by_stratum.cast(pl.Int64), sums),
    }


def add_strata(stacked: pl.DataFrame) -> pl.DataFrame:
    """Add up the frames that `square` gives."""
    return _added(stacked.drop("sums"), stacked["sums"].to_numpy())


def variances_of(
    design: SurveyDesign,
    strata: StratumSizes,
    arrays: Mapping[str, Floats],
    frames: Mapping[str, pl.DataFrame],
) -> dict[int, Variance]:
    """Finish the sums of all that `square` gave, by statistic."""
    found, fpc = {}, fpc_of(strata.keys)
    kept = design.kept_variance(strata.n_units, fpc)
    on_totals = design.stratum_factors(strata.n_units, fpc)[1]
    for frame in (frame for name, frame in frames.items() if name.startswith("strata")):
        every_stratum, every_sum = frame["stratum"].to_numpy(), frame["sums"].to_numpy()
        for number, rows in parted(frame["statistic"].to_numpy()):
            stratum, sums = every_stratum[rows], every_sum[rows]
            n_units, totals = round(sums[:, 0].sum()), sums[:, 2:]
            in_strata = arrays[f"products/{number}"] - totals.T * on_totals[stratum] @ totals
            covariance = design.variance(_Totals(in_strata, arrays.get(f"shifts/{number}")))
            spare, shares = strata.n_units[stratum] - 1, kept[stratum] * sums[:, 1]
            parts = np.array([spare, shares, log_share(shares, spare)]).sum(axis=1, keepdims=True)
            sketch = arrays.get(f"sketch/{number}", np.zeros((0, 0)))[None]
            (df,) = design.df(Concentration(parts[0], parts[1], parts[2], np.ones(1), sketch))
            found[number] = Variance(totals.sum(axis=0), covariance, min(df, n_units - 1), n_units)
    return found


class _Totals(NamedTuple):
    in_strata: Floats
    shifts: Floats | None

    def over_strata(self, design: SurveyDesign) -> Floats:
        return self.in_strata

    def over_replicates(self, scales: Floats) -> Floats:
        assert self.shifts is not None
        return np.asarray(self.shifts.T * scales @ self.shifts)


def _by_cluster(rows: Rows, scored: list[Scored], width: int) -> Iterator[Partial]:
    """Sum the scores by cluster, in a table whose "cells" are the statistics."""
    unit, units = factorize(rows.frame.select(*rows.plan.strata, *rows.plan.clusters))
    present, parts = [], []
    for number, places, weight, scores in scored:
        cluster = unit[places]
        firsts = refine(entry := np.zeros(len(cluster), np.int32), 1, cluster.astype(np.int64))
        present.append(cluster[firsts])
        sums = _add_columns(np.vstack([weight, scores.T]), entry, len(firsts))
        parts.append(np.pad(sums, [(0, width + 1 - len(sums)), (0, 0)]))
        yield {f"total/{number}": sums[1:].sum(axis=1)}
    cells = pl.DataFrame({"statistic": [some.statistic for some in scored]})
    cell = np.repeat(np.arange(len(scored), dtype=np.int32), list(map(len, present)))
    values = dict(zip(["weight", *map(str, range(width))], np.hstack(parts), strict=True))
    yield Sums(cells, units, cell, np.concatenate(present), values)


def _square_clusters(
    shared: tuple[SurveyDesign, StratumSizes, dict[int, int]], bucket: list[Slice]
) -> list[Named]:
    design, strata, widths = shared
    table, squared = gather(bucket), list[Named]()
    stratum = positions_in(strata.keys, table.units).take(table.unit)
    for number, rows in parted(table.cells["statistic"].to_numpy()[table.cell]):
        scores = np.array([table.values[str(k)][rows] for k in range(widths[number])]).T
        units = Scored(number, rows, table.values["weight"][rows], scores)
        squared.append(square(design, strata, stratum[rows], units))
    return squared


def parted(numbers: Ints) -> Iterable[tuple[int, Ints]]:
    """Pair each number that occurs, with its places."""
    order, starts = counting_sort(numbers.astype(np.int32), int(numbers.max(initial=0)) + 1)
    return ((n, order[starts[n] : starts[n + 1]]) for n in np.flatnonzero(np.diff(starts)).tolist())


def _added(keys: pl.DataFrame, sums: Floats) -> pl.DataFrame:
    code, distinct = factorize(keys)
    return distinct.with_columns(sums=pl.Series(_add_columns(sums.T, code, len(distinct)).T))


def _add_columns(values: Floats, code: Ints, n_codes: int) -> Floats:
    """Add up each row of `values` by the codes of its columns."""
    places = code.astype(np.intp)
    return np.array([np.bincount(places, row, n_codes) for row in values])


class CellScores(NamedTuple):
    """Totals in which a row of one of these cells has the score w·(y − centre)·influence."""

    cells: Ints
    """Positions among the survey's cells. No cell is in two statistics."""
    centre: Floats
    influence: Floats
    """Shape: cells × totals."""


def cell_variances(survey: Survey, statistics: list[CellScores]) -> list[Variance]:
    """Give the variances over strata of totals that the stored sums determine, reading no row."""
    plan, strata = survey.strata.plan, survey.strata.sizes
    cells = survey.cells.rename({name: key for key, name in plan.cells.items()})
    shared = plan.design, strata, cells, statistics
    stages, width = survey.strata.stages, max(some.influence.shape[1] for some in statistics)
    buckets = bucketed(survey.tables, stages.executor.n_threads, max(width, 3))
    found = stages.map([shared], _square_cells, [(0, bucket) for bucket in buckets])
    whole = Combined(lambda _, stacked: add_strata(stacked))
    for partial in (partial for squared in found for partial in squared):
        whole.add(partial)
    variances = variances_of(plan.design, strata, whole.arrays, whole.frames)
    return [variances[number] for number in range(len(statistics))]


def _square_cells(
    shared: tuple[SurveyDesign, StratumSizes, pl.DataFrame, list[CellScores]], bucket: list[Slice]
) -> list[Named]:
    design, strata, cells, statistics = shared
    table, squared = gather(bucket), list[Named]()
    statistic, place = np.zeros((2, len(cells)), np.int64)
    for number, some in enumerate(statistics):
        statistic[some.cells], place[some.cells] = number, np.arange(len(some.cells))
    cell, stratum = (
        positions_in(cells, table.cells)[table.cell],
        positions_in(strata.keys, table.units),
    )
    for number, entries in parted(statistic[cell]):
        _, centres, influence = statistics[number]
        values, at = {n: v[entries] for n, v in table.values.items()}, place[cell[entries]]
        residual, unit = values["ones"] - centres[at] * values["weight"], table.unit[entries]
        roots = None
        if design.clusters:
            unit, entry = np.unique(unit, return_inverse=True)
            scores = (
                scipy.sparse.csr_array((residual, (entry, at)), (len(unit), len(centres)))
                @ influence
            )
            values["weight"] = total_by(entry, values["weight"], len(unit))
        else:
            squares = (1 - centres[at]) ** 2 * values["yy"] + centres[at] ** 2 * values["zz"]
            scores, roots = (influence[at] * v[:, None] for v in (residual, np.sqrt(squares)))
        units = Scored(number, unit, values["weight"], scores)
        squared.append(square(design, strata, stratum[unit], units, roots))
    return squared
