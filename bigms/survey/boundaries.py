"""Fits boundaries to all the survey's rows, starting from a sample of them."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from bigms.method.bands import Boundaries, Boundary, BoundaryKey
from bigms.method.boundary import Estimator, Iterate, Sample
from bigms.method.newton import NewtonStep, RowSums, final_boundary
from bigms.method.placing import GroupFormulas
from bigms.method.support import level_directions, with_thin_levels
from bigms.runtime.arrays import Floats, Ints
from bigms.runtime.errors import InputError
from bigms.runtime.tasks import Stages
from bigms.runtime.text import describe_cell
from bigms.survey.passes import Batch, Found, Partial, RowPass, Rows, Steps, result_of
from bigms.survey.scan import CellSums
from bigms.survey.scores import Named, Scored, ScorePass, Variance
from bigms.survey.support import Support

_MOST_PASSES, _MOST_ROUGH_PASSES = 40, 12
# Slices that stay in the processor's cache. Smaller ones make the threads queue for the GIL.
SLICE_ROWS, _SLICE_VALUES = 1 << 17, 1 << 21


class _Pending(NamedTuple):
    """A boundary that needs another pass."""

    key: BoundaryKey
    iterate: Iterate
    imputation: Any = None
    """The value that marks its rows; None for all rows."""
    moves: Floats | None = None
    """Each replicate's coefficients less the main ones, if the replicates are refitted."""


@dataclass(frozen=True)
class _Boundaries:
    """Some boundaries, with the formulas that give their rows."""

    formulas: GroupFormulas
    pending: list[_Pending]

    @property
    def settings(self) -> Any:
        return self.formulas.keys, [r.terms for r in self.formulas.regressors], self.pending

    def slices(self, rows: Rows) -> Iterator[Rows]:
        regressors = self.formulas.regressors
        n_terms = max(len(formula.terms) for formula in regressors)
        return rows.slices(min(SLICE_ROWS * len(regressors), _SLICE_VALUES // n_terms))

    def rows_of_each(self, rows: Rows, imputation: Any) -> Iterator[tuple[int, Ints, Floats]]:
        """Yield each boundary's number, with its rows' places and regressors."""
        numbers, is_seen = defaultdict(list), np.zeros(len(rows), bool)
        for number, pending in enumerate(self.pending):
            numbers[pending.key.group, pending.imputation].append(number)
        for group, scorable, matrix in self.formulas.evaluate(rows.covariates):
            is_seen[scorable], places = True, np.arange(len(rows))[scorable]
            yield from ((number, places, matrix) for number in numbers[group, imputation])
        if not is_seen.all():
            raise no_finite_value(rows.covariates.filter(~is_seen))


@dataclass(frozen=True)
class Likelihoods(_Boundaries, RowPass[list[Floats]]):
    """Adds up each boundary's `Iterate.likelihood_sums`, over the rows of all imputations."""

    name, stage, needs_design = "likelihoods", "boundary", False

    def chunk(self, batch: Batch) -> Iterator[Partial]:
        for rows in (some for used in batch.used for some in self.slices(used)):
            for number, places, matrix in self.rows_of_each(rows, None):
                given = matrix, rows.outcome[places], rows.weight[places]
                yield {str(number): self.pending[number].iterate.likelihood_sums(*given)}

    def finalize(self, found: Found) -> list[Floats]:
        return [found.arrays[str(number)] for number in range(len(self.pending))]


@dataclass(frozen=True)
class NewtonSums(_Boundaries, ScorePass[dict[int, tuple[RowSums, Variance]]]):
    """Adds up what a Newton step needs, for each boundary that has rows near it."""

    name, stage, needs_bins = "newton", "boundary", False

    @property
    def settings(self) -> Any:
        return super().settings, self.strata

    @property
    def width(self) -> int:
        return max(len(pending.iterate.coefficients) for pending in self.pending)

    def scores(self, batch: Batch) -> Iterator[tuple[Rows, list[Scored]] | Named]:
        for imputation, stacked in (i for used in batch.used for i in used.by_imputation().items()):
            for rows in self.slices(stacked):
                scored = []
                for number, places, matrix in self.rows_of_each(rows, imputation):
                    _, iterate, _, moves = self.pending[number]
                    terms = iterate.terms(matrix)
                    places = places[terms.rows]
                    weights = rows.weight[None, places]
                    if moves is not None:
                        weights = np.vstack([weights, rows.replicates[:, places]])
                    sums, scores = RowSums.of(terms, rows.outcome[places], weights, moves)
                    yield {f"{name}/{number}": array for name, array in sums._asdict().items()}
                    scored.append(Scored(number, places, weights[0] * terms.kernel, scores))
                yield rows, scored

    def finalize(self, found: Found) -> dict[int, tuple[RowSums, Variance]]:
        return {
            number: (RowSums(*(found.arrays[f"{n}/{number}"] for n in RowSums._fields)), variance)
            for number, variance in self.variances(found).items()
        }


def fit_boundaries(
    needed: dict[BoundaryKey, Estimator],
    formulas: GroupFormulas,
    samples: list[Sample],
    n_imputations: int,
    cell_sums: CellSums,
    stages: Stages,
) -> Steps[Boundaries]:
    """Start each boundary on its group's sample, and pass over the rows until all are final."""
    with stages.stage("boundary"):
        calls = [(key.group, estimator, key.tau) for key, estimator in needed.items()]
        iterates = dict(zip(needed, stages.map(samples, _start, calls), strict=True))
    for _ in range(_MOST_ROUGH_PASSES):
        if rough := [_Pending(*item) for item in iterates.items() if item[1].is_rough]:
            totals = yield from result_of(Likelihoods(formulas, rough))
            for (key, iterate, *_), sums in zip(rough, totals, strict=True):
                iterates[key] = iterate.improved(sums / n_imputations, samples[key.group])
    strata = (yield from result_of(cell_sums)).strata
    design, pending = strata.plan.design, []
    found: dict[BoundaryKey, list[Boundary]] = {key: [] for key in needed}
    for key, iterate in iterates.items():
        shape = len(design.replicates), len(iterate.coefficients)
        moves = np.zeros(shape) if design.replicates and needed[key].refits_replicates else None
        if failure := "no convergence" if iterate.is_rough else iterate.failure:
            found[key].append(Boundary(iterate.coefficients, failure=failure))
        else:
            pending += [_Pending(key, iterate, mark, moves) for mark in strata.imputations]
    levels = [
        level_directions(f.terms, s.matrix)
        for f, s in zip(formulas.regressors, samples, strict=True)
    ]
    supporting = [Support(formulas)] * any(map(len, levels))
    for _ in range(_MOST_PASSES):
        if not pending:
            break
        passing, pending = pending, []
        results, *support = yield [NewtonSums(strata.sizes, formulas, passing), *supporting]
        for number, (key, iterate, mark, moves) in enumerate(passing):
            if number not in results:
                empty = "no rows near the threshold in some imputation"
                found[key].append(Boundary(iterate.coefficients, failure=empty))
                continue
            rows, variance = results[number]
            step = NewtonStep(needed[key], iterate, rows, moves, variance.covariance)
            is_last, share = step.progress(samples[key.group])
            if is_last:
                boundary = step.boundary(design, variance.df)
                for sums in support:
                    boundary = with_thin_levels(
                        boundary, key.tau, levels[key.group], sums[key.group], n_imputations
                    )
                found[key].append(boundary)
                continue
            moved = replace(iterate, coefficients=iterate.coefficients + share * step.changes[0])
            pending.append(
                _Pending(key, moved, mark, moves if moves is None else step.moved(share))
            )
    for key, iterate, *_ in pending:
        found[key].append(Boundary(iterate.coefficients, failure="no convergence"))
    return {key: final_boundary(each) for key, each in found.items()}


def _start(sample: Sample, estimator: Estimator, tau: float) -> Iterate:
    return estimator.start(sample, tau)


def no_finite_value(rows: pl.DataFrame) -> InputError:
    """Make the error for used rows that the formula cannot score."""
    return InputError(
        f"model.index has no finite value where {describe_cell(rows.row(0, named=True))}.",
        "Change the formula, or leave such rows out with data.where. If the formula makes a rare "
        "level of them, make that category a column with data.derive.",
    )
