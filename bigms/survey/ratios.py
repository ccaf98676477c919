"""Estimates ratios of the cells' totals, and contrasts of them, with the design's errors.

It reads no row: a ratio's score in a unit is a linear function of the unit's stored sums.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import polars as pl
import scipy

from bigms.method.design import SurveyDesign
from bigms.method.imputation import barnard_rubin_df
from bigms.method.placing import positions_in
from bigms.runtime.arrays import Floats, Ints
from bigms.survey.levels import fpc_of
from bigms.survey.passes import RowPass, Rows
from bigms.survey.rows import IMPUTATION, RowPlan
from bigms.survey.scan import CellSums, Survey
from bigms.survey.shuffle import StratumSizes, bucketed, gather
from bigms.survey.stored import Slice

Sparse = Any


@dataclass(frozen=True)
class DomainSums(CellSums):
    """Sums the rows by the plan's cells, and by further columns that a subclass computes."""

    by_cluster: bool = True

    @abstractmethod
    def domains(self, rows: Rows) -> pl.DataFrame:
        """Give the further columns, without nulls. `Survey.cells` has them under these names."""

    def cells_of(self, rows: Rows) -> pl.DataFrame:
        """Give each row's cell, with any imputation last."""
        cells, n = super().cells_of(rows).get_columns(), len(rows.plan.cells)
        return pl.DataFrame([*cells[:n], *self.domains(rows), *cells[n:]])

    def folder_name(self, plan: RowPlan) -> str:
        return RowPass.folder_name(self, plan)


class Ratios(NamedTuple):
    """Some ratios, with an entry for each cell that is in each. A cell may be in several."""

    ratio: Ints
    cell: Ints
    """A position in `Survey.cells`."""
    numerator: Floats
    """The factors on the weight of the cell's zeros and of its ones. Shape: entries × 2."""
    denominator: Floats

    @classmethod
    def means(cls, n_cells: int) -> "Ratios":
        """Define each cell's share of ones as a ratio."""
        each = np.arange(n_cells)
        return cls(each, each, np.tile([0.0, 1.0], (n_cells, 1)), np.ones((n_cells, 2)))


class Estimates(NamedTuple):
    """Estimated ratios, pooled over imputations by Rubin's rules; NaN for a denominator of 0."""

    estimate: Floats
    std_error: Floats
    df: Floats
    """The units less the strata that have a row in its cells, or the replicates'."""


def estimate_ratios(
    survey: Survey, ratios: Ratios, contrasts: Sparse = None, most_df: float | Floats = np.inf
) -> Estimates:
    """Estimate each ratio or, given a sparse matrix by contrast and ratio, each contrast.

    If one of them spans several cells, the survey must have been summed `by_cluster`.
    """
    plan, (cells, moments) = survey.strata.plan, survey.unpooled
    m, sparse = len(survey.strata.imputations), scipy.sparse
    if contrasts is None:
        contrasts = sparse.eye_array(ratios.ratio.max() + 1)
    # From here on, each imputation has a copy of every ratio and contrast.
    top, bottom = (_by_total(survey, ratios, f, contrasts.shape[1]) for f in ratios[2:])
    contrasts = sparse.kron(sparse.eye_array(m), contrasts, "csr")
    contrasts.eliminate_zeros()
    totals = np.r_[moments.weight - moments.ones, moments.ones]
    inverse = 1 / np.where((whole := bottom @ totals) > 0, whole, np.nan)
    ratio = top @ totals / np.where(whole > 0, whole, np.nan)
    estimate, holds = contrasts @ ratio, abs(contrasts) @ abs(bottom)
    holds = holds[:, : len(cells)] + holds[:, len(cells) :]
    slopes = sparse.diags_array(np.nan_to_num(inverse)) @ (
        top - sparse.diags_array(np.nan_to_num(ratio)) @ bottom
    )
    scores = _Scores(survey, contrasts @ slopes, holds, (contrasts, top, bottom, totals))
    variance = plan.design.variance(scores).clip(0)
    df = np.minimum(scores.df.reshape(m, -1), np.minimum(most_df, plan.design.most_df))
    return _pooled(*(values.reshape(m, -1) for values in (estimate, variance, df)))


def _by_total(survey: Survey, ratios: Ratios, factors: Floats, n_ratios: int) -> Sparse:
    """The factors by imputation and ratio, and by the unpooled cells' zeros and then ones."""
    cells, marks = survey.unpooled[0], survey.strata.imputations
    cell, imputation = np.arange(len(cells)), np.zeros(len(cells), int)
    if len(marks) > 1:
        cell = cells.drop(IMPUTATION).to_struct().rle_id().to_numpy()
        imputation = cells[IMPUTATION].rank("dense").to_numpy() - 1
    sides, shape = [], (n_ratios, len(survey.cells))
    for side in factors.T:
        by_cell = scipy.sparse.csc_array((side, (ratios.ratio, ratios.cell)), shape)[
            :, cell
        ].tocoo()
        places = imputation[by_cell.col] * n_ratios + by_cell.row, by_cell.col
        size = len(marks) * n_ratios, len(cells)
        sides.append(scipy.sparse.csr_array((by_cell.data.astype(float), places), size))
    return scipy.sparse.hstack(sides, "csr")


@dataclass
class _Scores:
    """Some estimates, as totals whose variances a design can give. That also sets their `df`."""

    survey: Survey
    slopes: Sparse
    """By estimate and total."""
    holds: Sparse
    """By estimate and cell: whether it rests on that cell."""
    exact: tuple[Sparse, Sparse, Sparse, Floats]
    df: Any = None

    def over_replicates(self, scales: Floats) -> Floats:
        contrasts, top, bottom, totals = self.exact
        shifts = np.vstack([self.survey.shifts.zeros.T, self.survey.shifts.ones.T])
        whole, moved = bottom @ totals, bottom @ (totals[:, None] + shifts)
        # A replicate that leaves a denominator no weight has no estimate, and adds nothing.
        moved = np.where(moved > 1e-12 * whole[:, None], moved, np.inf)
        ratio = top @ totals / np.where(whole > 0, whole, np.inf)
        moves = (top @ shifts - ratio[:, None] * (bottom @ shifts)) / moved
        n_rows = (self.holds != 0) @ self.survey.unpooled[1].n_rows
        self.df = np.minimum(n_rows - 1, self.survey.strata.plan.design.replicate_df)
        return np.asarray((contrasts @ moves) ** 2 @ scales)

    def over_strata(self, design: SurveyDesign) -> Floats:
        moments, holds = self.survey.unpooled[1], self.holds != 0
        if holds.sum(axis=1).max() <= 1:
            # No estimate spans two cells, so the moments have all the products that it takes.
            self.df = holds @ (moments.n_clusters - self.survey.n_strata)
            z, y = self.slopes[:, : moments.n_cells], self.slopes[:, moments.n_cells :]
            yy, yz, zz = moments.design_products
            return np.asarray((y * y) @ yy + 2 * (y * z) @ yz + (z * z) @ zz)
        stages, strata = self.survey.strata.stages, self.survey.strata.sizes
        shared = design, strata, self.survey.unpooled[0], self.slopes.T, self.holds.T
        calls = [(0, b) for b in bucketed(self.survey.tables, stages.executor.n_threads)]
        found = stages.map([shared], _square_units, calls)
        squares, totals, n_units = (sum(parts[1:], parts[0]) for parts in zip(*found, strict=True))
        self.df = n_units.sum(axis=0) - (n_units != 0).sum(axis=0)
        on_totals = design.stratum_factors(strata.n_units, fpc_of(strata.keys))[1]
        return np.asarray(squares - on_totals @ totals.power(2))


def _square_units(
    shared: tuple[SurveyDesign, StratumSizes, pl.DataFrame, Sparse, Sparse], bucket: list[Slice]
) -> tuple[Floats, Sparse, Sparse]:
    """Give the scores' squares and, by stratum, their totals and the units that have one."""
    design, strata, cells, slopes, holds = shared
    table, matrix = gather(bucket), scipy.sparse.csr_array
    stratum, values = positions_in(strata.keys, table.units), table.values
    places = table.unit, positions_in(cells, table.cells)[table.cell]

    def by_unit(*sides: Floats) -> Sparse:
        return scipy.sparse.hstack([matrix((s, places), (len(stratum), len(cells))) for s in sides])

    scores = by_unit(values["weight"] - values["ones"], values["ones"]) @ slopes
    n_units = by_unit(values["rows"]) @ (holds != 0)
    if design.clusters:
        squares, n_units = scores.power(2), n_units != 0
    else:
        squares = by_unit(values["zz"], values["yy"]) @ slopes.power(2)
    factor = design.stratum_factors(strata.n_units, fpc_of(strata.keys))[0][stratum]
    shape = len(strata.n_units), len(stratum)
    to_strata = matrix((np.ones(len(stratum)), (stratum, np.arange(len(stratum)))), shape)
    return factor @ squares, to_strata @ scores, to_strata @ n_units


def _pooled(estimate: Floats, variance: Floats, df: Floats) -> Estimates:
    """Pool the imputations in which each estimate exists. Shapes: imputations × estimates."""
    exists = ~np.isnan(estimate)
    with np.errstate(divide="ignore", invalid="ignore"):
        m = exists.sum(axis=0)
        mean, whole, df = (np.sum(a, axis=0, where=exists) / m for a in (estimate, variance, df))
        if len(estimate) > 1:
            between = (1 + 1 / m) * np.nansum((estimate - mean) ** 2, axis=0) / (m - 1)
            whole += between
            df = barnard_rubin_df(df, np.where(whole > 0, between / whole, 0), m)
    return Estimates(mean, np.sqrt(whole), df)
