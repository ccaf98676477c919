"""Deals a survey's clusters into folds, and runs any pass on the rows outside one of them.

The rows of that fold stay in the design, unused, as those outside data.where do.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import polars as pl

from bigms.method.placing import positions_in
from bigms.runtime.arrays import Ints
from bigms.runtime.errors import InputError
from bigms.runtime.hashing import Words, hash_rows
from bigms.runtime.keys import counting_sort, factorize, factorize_units
from bigms.runtime.text import count
from bigms.survey.checkpoint import Segment
from bigms.survey.passes import Batch, Found, Partial, Rescan, RowPass, Steps, result_of
from bigms.survey.rows import RowPlan
from bigms.survey.tally import Combinations

T = TypeVar("T")
# With more clusters than this, their hashes alone make the folds even enough.
_MOST_DEALT = 100_000
_SEED = 1


@dataclass(frozen=True)
class Folds:
    """Says which fold each row is in."""

    n: int
    clusters: pl.DataFrame | None = None
    """The used clusters in the order of dealing, if they are few enough to list."""

    def of(self, batch: Batch) -> Ints:
        """Give the fold of each row of the design. The passes that share a read find it once."""
        if "folds" not in vars(batch):
            vars(batch)["folds"] = self._dealt(batch.plan, batch.design) if self.n > 1 else None
        found = vars(batch)["folds"]
        return np.zeros(len(batch.design), np.int32) if found is None else found

    def _dealt(self, plan: RowPlan, rows: pl.DataFrame) -> Ints:
        if plan.clusters:
            code, keys = factorize(rows[[*plan.strata, *plan.clusters]])
            places = _hashes(keys) if self.clusters is None else positions_in(self.clusters, keys)
            return np.asarray((places % self.n).astype(np.int32)[code])
        # Rows have no key but their place in a batch, which is the same in every read.
        random = np.random.default_rng(len(rows))
        shuffled, fold = random.permutation(len(rows)), np.empty(len(rows), np.int32)
        stratum, strata = factorize_units(rows.select(list(plan.strata)), len(rows))
        fold[shuffled[counting_sort(stratum[shuffled], len(strata))[0]]] = (
            np.arange(len(rows)) % self.n
        )
        return fold


class _Clusters(Combinations):
    needs_design = True


def deal(plan: RowPlan, n_folds: int) -> Steps[Folds]:
    """Deal the clusters of each stratum in turn, in the order of their hashes."""
    if not plan.clusters:
        return Folds(n_folds)
    keys = yield from result_of(_Clusters([*plan.strata, *plan.clusters], _MOST_DEALT))
    if len(keys) < n_folds:
        raise InputError(
            f"There are {n_folds:,} folds, and only {count(len(keys), 'cluster')} with used rows.",
            "A fold is made of whole clusters, so ask for fewer.",
        )
    if len(keys) > _MOST_DEALT:
        return Folds(n_folds)
    strata = [_hashes(keys[list(plan.strata)])] if plan.strata else []
    return Folds(n_folds, keys[np.lexsort([_hashes(keys), *strata])])


def _hashes(keys: pl.DataFrame) -> Words:
    # The seed keeps folds apart from the samples that a fit takes of its clusters.
    return hash_rows(keys.get_columns(), _SEED)


@dataclass(frozen=True)
class Training:
    """The rows outside one fold, in the cells of the fit that is made on them."""

    folds: Folds
    fold: int
    plan: RowPlan

    def steps(self, work: Steps[T]) -> Steps[T]:
        """Do a piece of work on these rows only."""
        results: Any = None
        try:
            while True:
                results = yield [_Outside(self, each) for each in work.send(results)]
        except StopIteration as stop:
            return stop.value  # type: ignore[no-any-return]

    def of(self, batch: Batch) -> Batch:
        """Give the batch as this fold's passes see it. They run in turn, and share it."""
        latest: tuple[int, Batch] | None = vars(batch).get("training")
        if latest is None or latest[0] != self.fold:
            is_used = pl.Series(self.folds.of(batch) != self.fold)
            is_used = is_used if batch.is_used is None else is_used & batch.is_used
            design = self.plan.in_cells(batch.design.lazy()).collect()
            latest = vars(batch)["training"] = self.fold, Batch(self.plan, design, is_used)
        return latest[1]


@dataclass(frozen=True)
class _Outside(RowPass[T]):
    """A pass over one fold's training rows. It always reads the design, which holds the folds."""

    training: Training
    inner: RowPass[T]

    name = "fold"

    @property
    def stage(self) -> str:  # type: ignore[override]
        return self.inner.stage

    def folder_name(self, plan: RowPlan) -> str:
        return f"{self.inner.folder_name(self.training.plan)}-fold-{self.training.fold}"

    def chunk(self, batch: Batch) -> Iterator[Partial]:
        return self.inner.chunk(self.training.of(batch))

    def combine(self, plan: RowPlan, name: str, stacked: pl.DataFrame) -> pl.DataFrame:
        return self.inner.combine(self.training.plan, name, stacked)

    def finalize(self, found: Found) -> T:
        try:
            return self.inner.finalize(replace(found, plan=self.training.plan))
        except Rescan as rescan:
            raise Rescan(rescan.stems, replace(self, inner=rescan.row_pass)) from None

    def can_reuse(self, plan: RowPlan, segment: Segment) -> bool:
        return self.inner.can_reuse(self.training.plan, segment)
