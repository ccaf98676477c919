"""The pass that reduces a survey to its cells' moments."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from bigms.method.moments import Moments, Shifts
from bigms.method.placing import positions_in
from bigms.runtime.arrays import Floats, Ints
from bigms.runtime.errors import InputError
from bigms.runtime.keys import factorize_units
from bigms.runtime.text import count
from bigms.survey.batches import check_cell_count, loose_table, require_squarable
from bigms.survey.checkpoint import Segment, digest
from bigms.survey.levels import cell_moments, clusters_to_strata, fpc_of, pool_imputations
from bigms.survey.passes import Batch, Found, Partial, Rescan, RowPass, Rows, WholeClusters
from bigms.survey.rows import IMPUTATION, RowPlan
from bigms.survey.screen import USED_UNMATCHED
from bigms.survey.shuffle import ClusterWriter, Strata, reduce_to_cells
from bigms.survey.stored import FINGERPRINTS, Stored
from bigms.survey.sums import Sums
from bigms.survey.whole_clusters import Runs, unproven

_MARKS = "imputations"


@dataclass(frozen=True)
class Survey:
    """What the scan and the shuffle found."""

    cells: pl.DataFrame
    moments: Moments
    left_out: Counter[str]
    checkpoint: str | None
    reused_rows: Counter[str]
    """The rows that came from the checkpoint, by file."""
    cluster_files: list[str]
    tables: list[Stored]
    """The stored sums by cell and unit."""
    strata: Strata
    shifts: Shifts
    unpooled: tuple[pl.DataFrame, Moments]
    """The cells of `tables` and `shifts`, which end with any imputation, and their moments."""
    n_strata: Floats
    """Those in which each of those cells has a row."""
    used_unmatched: int = 0
    """The used rows that a lookup has nothing for."""


def about_design(plan: RowPlan, survey: Survey) -> Iterator[str]:
    """Warn of large sampling fractions, and of rows that are used with no match in a lookup."""
    if survey.used_unmatched:
        yield (
            f"data.join: {count(survey.used_unmatched, 'used row')} had no match in a lookup. "
            "The job's expressions gave a value where that lookup's columns were missing."
        )
    if plan.data.fpc:
        keys, n_units = survey.strata.sizes
        yield from plan.design.about_fractions(plan.design.kept_variance(n_units, fpc_of(keys)))


@dataclass(frozen=True)
class CellSums(RowPass[Survey]):
    """Sums the rows by cell and unit, and shuffles those sums down to the cells' moments."""

    by_cluster: bool = False
    """Whether `Survey.tables` must hold every cluster's sums."""
    write_clusters: ClusterWriter | None = None
    seeks_whole_clusters: bool = True
    left_out_imputations: pl.Series | None = None
    """The imputations with no used row. Their rows are copies, and so not units of the design."""

    name, stage = "sums", "scan"

    def folder_name(self, plan: RowPlan) -> str:
        # The sums serve any use, and released checkpoints have this name.
        return f"{self.name}-{digest(plan.settings)}"

    def can_reuse(self, plan: RowPlan, segment: Segment) -> bool:
        if _counts_copies(plan) and plan.data.where and _MARKS not in segment.frames:
            return False
        # With one cell column there are no groups, even if the record does not say so.
        by = (
            [] if segment.by is None and len(plan.cells) == 1 and not plan.is_pooled else segment.by
        )
        return not segment.whole or (self._takes_whole(plan) and by == plan.by)

    def chunk(self, batch: Batch) -> Iterator[Partial]:
        plan = batch.plan
        ids = [*plan.strata, *plan.clusters]
        if self.left_out_imputations is not None:
            is_out = batch.design[IMPUTATION].is_in(self.left_out_imputations.implode())
            batch = batch[np.flatnonzero(~is_out.to_numpy())]
        if _counts_copies(plan):
            is_used = True if batch.is_used is None else batch.is_used
            yield {_MARKS: batch.design.select(IMPUTATION, is_used=is_used).unique()}
        units = factorize_units(batch.design.select(ids), len(batch.design))
        if self.seeks_whole_clusters and self._takes_whole(plan) and (runs := Runs.of(*units)):
            (table,) = self._tables(batch[runs.rows], (runs.run, runs.units))
            by_stratum = clusters_to_strata(table, list(plan.strata), plan.by)
            yield WholeClusters(by_stratum, runs.fingerprints)
            # The first and the last run may go on in another batch.
            batch = batch[np.r_[: runs.rows.start, runs.rows.stop : batch.design.height]]
            units = factorize_units(batch.design.select(ids), len(batch.design))
        yield from self._tables(batch, units)

    def cells_of(self, rows: Rows) -> pl.DataFrame:
        """Give each row's cell."""
        return rows.frame[list(rows.plan.summed_cells)]

    def finalize(self, found: Found) -> Survey:
        plan, stages, tables = found.plan, found.stages, found.sums
        if _MARKS in found.frames:
            marks = found.frames[_MARKS].filter(~pl.col("is_used").any().over(IMPUTATION))
            held = ((s.stem, s.frames[_MARKS].read()) for s in found.segments if _MARKS in s.frames)
            if stems := {stem for stem, some in held if len(some.join(marks, IMPUTATION, "semi"))}:
                raise Rescan(stems, replace(self, left_out_imputations=marks[IMPUTATION]))
        whole = [segment.whole for segment in found.segments if segment.whole]
        fingerprints = [s.frames[FINGERPRINTS] for s in found.segments if s.whole]
        with stages.stage("shuffle"):
            if stems := unproven(fingerprints, tables, stages):
                raise Rescan(stems, replace(self, seeks_whole_clusters=False))
            totals, strata, cluster_files = reduce_to_cells(
                plan, stages, tables, whole, found.scratch, self.write_clusters
            )
        if round(totals.unit_values["clusters"].sum()) == 1:
            raise InputError(
                "The survey has only one cluster, so no variance can be estimated.",
                "Check data.cluster.",
            )
        cells, moments, shifts = cell_moments(totals, plan.design)
        unpooled = cells, moments
        n_strata = totals.values["strata"][positions_in(totals.cells[totals.cell], cells)]
        if plan.data.is_imputed:
            cells, moments = pool_imputations(cells, moments, plan.by)
        left_out = found.left_out.copy()
        used_unmatched = left_out.pop(USED_UNMATCHED, 0)
        return Survey(
            cells.rename(plan.cells),
            moments,
            left_out,
            found.checkpoint,
            found.reused_rows,
            cluster_files,
            tables,
            strata,
            shifts,
            unpooled,
            n_strata,
            used_unmatched,
        )

    def _tables(self, batch: Batch, units: tuple[Ints, pl.DataFrame]) -> Iterator[Sums]:
        plan, is_used = batch.plan, None if batch.is_used is None else batch.is_used.to_numpy()
        for rows in batch.used:
            require_squarable(rows.weight)
            cells, replicates = self.cells_of(rows), rows.frame[list(plan.replicates)]
            table = loose_table(
                plan.design, cells, units, is_used, rows.weight, rows.outcome, replicates
            )
            check_cell_count(plan, table.cells)
            yield table

    def _takes_whole(self, plan: RowPlan) -> bool:
        needs_each = self.by_cluster or self.write_clusters or plan.data.is_imputed
        return bool(plan.clusters) and not needs_each


def _counts_copies(plan: RowPlan) -> bool:
    """Whether the units are rows that the file holds once for each imputation."""
    return bool(plan.data.imputation and not plan.clusters)
