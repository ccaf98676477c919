"""The shape of every pass over a survey's rows. docs/architecture.md shows how to write one."""

from abc import ABC, abstractmethod
from collections import Counter, defaultdict
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np
import polars as pl

from bigms.runtime.arrays import Bools, Floats
from bigms.runtime.hashing import Words
from bigms.runtime.tasks import Stages
from bigms.survey.checkpoint import Segment, digest
from bigms.survey.rows import IMPUTATION, RowPlan
from bigms.survey.stored import Stored
from bigms.survey.sums import Sums

T = TypeVar("T")
# The stored frame that holds a pass's arrays.
ARRAYS = "arrays"


@dataclass(frozen=True)
class Rows:
    """Used rows of one batch. With plausible values, the same rows come once for each."""

    plan: RowPlan
    frame: pl.DataFrame
    """The rows, under the plan's own names."""

    def __len__(self) -> int:
        return self.frame.height

    def __getitem__(self, rows: Any) -> "Rows":
        return Rows(self.plan, self.frame[rows])

    @cached_property
    def covariates(self) -> pl.DataFrame:
        """The rows' covariates, under the user's names."""
        return self.plan.covariates(self.frame)

    @cached_property
    def weight(self) -> Floats:
        """Each row's weight, or 1 if the job has none."""
        return self.plan.weights(self.frame)

    @cached_property
    def outcome(self) -> Bools:
        """Each row's outcome."""
        return self.frame["outcome"].cast(pl.Int8).to_numpy().view(bool)

    @cached_property
    def replicates(self) -> Floats:
        """The replicate weights. Shape: replicates × rows."""
        return self.frame.select(list(self.plan.replicates)).cast(pl.Float64).to_numpy().T

    def slices(self, size: int) -> Iterator["Rows"]:
        """Cut the rows up, so that wide arrays of them stay small."""
        return (self[start : start + size] for start in range(0, len(self), size))

    def by_imputation(self) -> dict[Any, "Rows"]:
        """Part the rows by the value that marks their imputation, which is None without any."""
        if not self.plan.data.is_imputed:
            return {None: self}
        parts = self.frame.partition_by(IMPUTATION, as_dict=True)
        return {mark: Rows(self.plan, frame) for (mark,), frame in parts.items()}


@dataclass(frozen=True)
class Batch:
    """Some rows of the design, as the passes that share a read get them."""

    plan: RowPlan
    design: pl.DataFrame
    """The rows that belong to a cluster, used or not."""
    is_used: pl.Series | None
    """Which rows are used; None if all are."""

    def __getitem__(self, rows: Any) -> "Batch":
        return Batch(
            self.plan, self.design[rows], None if self.is_used is None else self.is_used[rows]
        )

    @cached_property
    def used(self) -> list[Rows]:
        """Its used rows, once for each plausible value."""
        frame = self.design if self.is_used is None else self.design.filter(self.is_used)
        return [Rows(self.plan, stacked) for stacked in self.plan.stacked(frame)]


class WholeClusters(NamedTuple):
    """Clusters that seemed to arrive whole: their sums by stratum, and their hashes."""

    sums: Sums
    fingerprints: Words


Partial = Mapping[str, Floats | pl.DataFrame] | Sums | WholeClusters
"""What a pass makes of some rows. Arrays of one name add up, frames stack, and sums merge."""


@dataclass(frozen=True)
class Found:
    """What a pass has made of all rows."""

    plan: RowPlan
    stages: Stages
    scratch: str
    """A folder that all workers can reach, and that the run removes."""
    arrays: dict[str, Floats]
    frames: dict[str, pl.DataFrame]
    segments: list[Segment]
    left_out: Counter[str]
    checkpoint: str | None
    reused_rows: Counter[str]
    """The rows that came from the checkpoint, by file."""

    @property
    def sums(self) -> list[Stored]:
        """The tables of sums that all its tasks stored."""
        return [table for segment in self.segments for table in segment.sums]


class RowPass(ABC, Generic[T]):
    """One reduction of all rows. A subclass is a frozen dataclass, which travels to the tasks."""

    name: ClassVar[str]
    """Starts its checkpoint's name. Change it whenever the same rows would give other partials."""
    stage: ClassVar[str]
    """What the user is told is going on."""
    needs_design: ClassVar[bool] = True
    """Whether it reads the columns of strata, clusters and replicates."""
    needs_bins: ClassVar[bool] = True
    """Whether it reads the cells' columns of binned variables."""

    @property
    def settings(self) -> Any:
        """All that its partials depend on, besides the rows: by default, every field."""
        return self

    def folder_name(self, plan: RowPlan) -> str:
        """Name its checkpoint, by a hash of the plan's settings and its own."""
        return f"{self.name}-{digest([plan.settings, plan.values, len(plan.by), self.settings])}"

    @abstractmethod
    def chunk(self, batch: Batch) -> Iterator[Partial]:
        """Reduce some rows. Names of frames become parts of file names."""

    def combine(self, plan: RowPlan, name: str, stacked: pl.DataFrame) -> pl.DataFrame:
        """Shrink stacked frames of one name, in a way that no order of stacking changes."""
        return stacked

    @abstractmethod
    def finalize(self, found: Found) -> T:
        """Make the result, on the driver. It may run tasks, such as a shuffle."""

    def can_reuse(self, plan: RowPlan, segment: Segment) -> bool:
        """Whether a stored segment with the right name also serves this run."""
        return True


Steps = Generator[Sequence[RowPass[Any]], Sequence[Any], T]
"""Work that needs the rows: it yields passes, is sent their results, and returns its own."""


def result_of(row_pass: RowPass[T]) -> Steps[T]:
    """Ask the driver for one pass, and return its result. Use it with `yield from`."""
    results: Sequence[T] = yield [row_pass]
    return results[0]


class Rescan(Exception):
    """Raised by `finalize`: these segments will not do, and this pass must read their rows."""

    def __init__(self, stems: set[str], row_pass: RowPass[Any]) -> None:
        self.stems, self.row_pass = stems, row_pass


class Combined:
    """The named arrays and frames of a pass, over the rows seen so far."""

    def __init__(self, combine: Callable[[str, pl.DataFrame], pl.DataFrame]) -> None:
        self._combine = combine
        self.arrays: dict[str, Floats] = {}
        self._frames: dict[str, list[pl.DataFrame]] = defaultdict(list)

    def add(self, partial: Mapping[str, Floats | pl.DataFrame]) -> None:
        """Take in a partial result: add its arrays, and stack its frames."""
        for name, value in partial.items():
            if not isinstance(value, pl.DataFrame):
                self.arrays[name] = self.arrays.get(name, 0.0) + value
            elif name == ARRAYS:
                self.add(
                    {n: v.to_numpy().reshape(s.to_list()) for n, s, v in zip(*value, strict=True)}
                )
            else:
                (held := self._frames[name]).append(value)
                # Combining has the cost of all that is held, however little is new.
                if len(held) > 64 or sum(map(len, held[1:])) >= max(len(held[0]), 1 << 12):
                    held[:] = [self._combine(name, pl.concat(held))]

    @property
    def frames(self) -> dict[str, pl.DataFrame]:
        """Combine and return the frames held under each name."""
        items = self._frames.items()
        return {name: self._combine(name, pl.concat(held)) for name, held in items}

    @property
    def as_frames(self) -> dict[str, pl.DataFrame]:
        """Give the frames and the arrays, as they are stored and as `add` takes them back."""
        if not (arrays := self.arrays.values()):
            return self.frames
        columns = [
            pl.Series("name", list(self.arrays)),
            pl.Series("shape", [list(np.shape(a)) for a in arrays], pl.List(pl.Int64)),
            # From a list of series, Polars would copy the values one by one.
            pl.concat([pl.Series("values", np.ravel(a), pl.Float64).implode() for a in arrays]),
        ]
        return self.frames | {ARRAYS: pl.DataFrame(columns)}
