"""Makes the flexible fit of every group, in passes over the survey's rows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from bigms.method.flexible import FlexibleFit
from bigms.method.flexible_start import Sample
from bigms.method.flexible_steps import Evidence, Unfinished, start_fit
from bigms.method.flexible_sums import Placed, Rates, RowSums, Trial, taken
from bigms.method.groups import group_spans
from bigms.method.placing import positions_in
from bigms.runtime.arrays import Floats, Ints
from bigms.runtime.hashing import hash_rows
from bigms.runtime.keys import factorize
from bigms.runtime.tasks import Stages
from bigms.survey.boundaries import SLICE_ROWS
from bigms.survey.passes import Batch, Found, Partial, RowPass, Rows, Steps, result_of
from bigms.survey.scan import CellSums
from bigms.survey.scores import Named, Scored, ScorePass, parted, shifts_of, square
from bigms.survey.sums import total_by

# Groups share a pass while their Hessians hold fewer values than this.
_MOST_VALUES = 1 << 23


@dataclass(frozen=True)
class _Trials:
    """Some groups' trials."""

    keys: pl.DataFrame
    """A row for each, or no columns if the survey is one group."""
    trials: list[Trial]

    def slices(self, rows: Rows) -> Iterator[tuple[int, Rows]]:
        """Yield each trial's number with some of its rows."""
        parts = (
            parted(positions_in(self.keys, rows.covariates))
            if self.keys.width
            else [(0, slice(None))]
        )
        for number, places in parts:
            if number < len(self.trials):
                yield from ((number, some) for some in rows[places].slices(SLICE_ROWS))


def _named(sums: RowSums, statistic: int) -> Named:
    return {f"{name}/{statistic}": array for name, array in sums._asdict().items()}


def _row_sums(found: Found, statistic: int, n_copies: int = 1) -> RowSums:
    return RowSums(*(found.arrays[f"{name}/{statistic}"] / n_copies for name in RowSums._fields))


@dataclass(frozen=True)
class FlexibleSums(_Trials, RowPass[list[Evidence]]):
    """Adds up each trial's gradient and Hessian, over the rows of all imputations."""

    n_imputations: int

    name, stage, needs_design = "flexible-sums", "flexible", False

    def chunk(self, batch: Batch) -> Iterator[Partial]:
        for number, rows in (part for used in batch.used for part in self.slices(used)):
            sums, _ = self.trials[number].sums(rows.covariates, rows.outcome, rows.weight)
            yield _named(sums, number)

    def finalize(self, found: Found) -> list[Evidence]:
        numbers = range(len(self.trials))
        return [Evidence([_row_sums(found, number, self.n_imputations)]) for number in numbers]


@dataclass(frozen=True)
class FlexibleScores(_Trials, ScorePass[list[Evidence | None]]):
    """Adds up all that finishes each trial, with the design's variance of its gradient.

    Very many units are sampled by hash, with scores scaled so that their products stay unbiased.
    The result is None for a group that some imputation has no rows of.
    """

    imputations: list[Any]
    cluster_rates: list[Rates]

    name, stage, needs_bins = "flexible-scores", "flexible", False

    @cached_property
    def width(self) -> int:
        return max(len(trial.basis.factors) for trial in self.trials)

    def scores(self, batch: Batch) -> Iterator[tuple[Rows, list[Scored]] | Named]:
        plan = batch.plan
        for mark, stacked in (item for used in batch.used for item in used.by_imputation().items()):
            for number, rows in self.slices(stacked):
                statistic = number * len(self.imputations) + self.imputations.index(mark)
                if plan.clusters:
                    sums, units = self._of_clusters(number, rows)
                    yield rows, [Scored(statistic, *units)]
                else:
                    trial = self.trials[number]
                    sums, placed = trial.sums(rows.covariates, rows.outcome, rows.weight)
                    yield from self._of_rows(trial, statistic, rows, placed)
                yield _named(sums, statistic)

    def _of_clusters(self, number: int, rows: Rows) -> tuple[RowSums, tuple[Ints, Floats, Floats]]:
        """Give the sums; and a row of each sampled cluster, its weight and its total score."""
        trial, rates, weight = self.trials[number], self.cluster_rates[number], rows.weight
        unit, units = factorize(rows.frame.select(*rows.plan.strata, *rows.plan.clusters))
        hashes, takes_all = hash_rows(units.get_columns())[unit], rates.least == 1
        given = rows.covariates, rows.outcome, weight, hashes
        sums, placed = trial.sums(*given, unit if takes_all else None)
        kept: Ints = np.arange(len(rows))
        scores = placed.scores
        if not takes_all:
            kept = taken(hashes, rate := rates.of(placed.positions))
            weight, residual = (v[kept] / np.sqrt(rate[kept]) for v in (weight, placed.residual))
            unit, units = factorize(pl.DataFrame({"unit": unit[kept]}))
            scores = trial.basis.dense.totals(placed.positions[:, kept], residual, unit, len(units))
        example = np.zeros(len(units), int)
        example[unit] = kept
        return sums, (example, total_by(unit, weight, len(units)), scores)

    def _of_rows(self, trial: Trial, statistic: int, rows: Rows, placed: Placed) -> Iterator[Named]:
        """Square the rows' scores. Those of one point and stratum are multiples of one vector."""
        design, kept = rows.plan.design, taken(placed.point, placed.rate)
        stratum = positions_in(self.strata.keys, rows.frame)[kept]
        item, items = factorize(pl.DataFrame({"stratum": stratum, "point": placed.point[kept]}))
        example, rate = np.zeros(len(items), int), placed.rate[kept]
        example[item], residual = kept, placed.residual[kept] / np.sqrt(rate)
        totals, squares, weights, counts = (
            total_by(item, values, len(items))
            for values in (residual, residual**2, rows.weight[kept] ** 2 / rate, 1 / rate)
        )
        for some, columns in trial.basis.slices(placed.positions[:, example]):
            scores, roots = (
                columns.dense * v[:, None] for v in (totals[some], squares[some] ** 0.5)
            )
            units = Scored(statistic, example[some], np.sqrt(weights[some]), scores)
            strata = items["stratum"].to_numpy()[some]
            yield square(design, self.strata, strata, units, roots, counts[some])
        for some, columns in trial.basis.slices(placed.positions) if design.replicates else ():
            part, scores = rows[some], columns.dense * placed.residual[some, None]
            yield from shifts_of(
                part, [Scored(statistic, np.arange(len(part)), part.weight, scores)]
            )

    def finalize(self, found: Found) -> list[Evidence | None]:
        variances, evidence = self.variances(found), list[Evidence | None]()
        for numbers in np.arange(len(self.trials) * len(self.imputations)).reshape(
            len(self.trials), -1
        ):
            if any(number not in variances for number in numbers):
                evidence.append(None)
                continue
            covariance = np.mean([variances[number].covariance for number in numbers], axis=0)
            df = float(np.mean([variances[number].df for number in numbers]))
            evidence.append(Evidence([_row_sums(found, n) for n in numbers], covariance, df))
        return evidence


def fit_flexible(
    keys: pl.DataFrame,
    samples: Sequence[Sample],
    n_imputations: int,
    cell_sums: CellSums,
    stages: Stages,
) -> Steps[list[FlexibleFit]]:
    """Fit each group, whose key is a row of `keys`, from its sample of points and then its rows."""
    with stages.stage("flexible"):
        fits: list[Unfinished | FlexibleFit] = stages.map(
            samples, start_fit, [(n,) for n in range(len(samples))]
        )
    while pending := _next_together(fits):
        groups, trials = list(pending), [fit.trial for fit in pending.values()]
        chosen = keys[groups] if keys.width else keys
        found: Sequence[Evidence | None]
        if trials[0].boxes:
            survey = yield from result_of(cell_sums)
            spans, moments = group_spans(survey.cells, keys.columns), survey.moments
            rates = [
                fit.cluster_rates(
                    moments.weight[spans[group]].sum() ** 2
                    / moments.cluster_weights[spans[group]].sum()
                )
                for group, fit in pending.items()
            ]
            strata = survey.strata
            found = yield from result_of(
                FlexibleScores(strata.sizes, chosen, trials, strata.imputations, rates)
            )
        else:
            found = yield from result_of(FlexibleSums(chosen, trials, n_imputations))
        with stages.stage("flexible"):
            for group, evidence in zip(groups, found, strict=True):
                fits[group] = (
                    pending[group].after(evidence)
                    if evidence
                    else FlexibleFit.failed("no rows in some imputation")
                )
    return [fit for fit in fits if isinstance(fit, FlexibleFit)]


def _next_together(fits: Sequence[Unfinished | FlexibleFit]) -> dict[int, Unfinished]:
    """The fits for the next pass. Those that may be on their last wait for the others."""
    pending = [(group, fit) for group, fit in enumerate(fits) if isinstance(fit, Unfinished)]
    pending = [item for item in pending if not item[1].trial.boxes] or pending
    held = np.cumsum([0, *(fit.trial.basis.n_columns**2 for _, fit in pending)])
    return dict(pending[: np.searchsorted(held, _MOST_VALUES)])
