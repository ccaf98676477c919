"""A population whose truth is known, and the way that it is sampled."""

import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from bigms.job import schema as job
from bigms.method.moments import Moments
from bigms.montecarlo.sampling import Clustered, FixedCells
from bigms.runtime.arrays import Floats, Ints
from bigms.runtime.errors import InputError
from bigms.survey.levels import cell_moments


@dataclass(frozen=True)
class Design:
    """A population with known coefficients, and the way that samples are drawn from it."""

    name: str
    cells: pl.DataFrame
    """The covariates, with a row for each cell."""
    means: Floats
    """Each cell's true weighted share of ones."""
    tau: float
    model: job.Model
    coefficients: Mapping[str, float]
    """The true ones, by term. The index must have the sign of mean − τ in every cell."""
    sampling: FixedCells | Clustered
    inference: job.DesignName = "random"
    """The value of inference.design."""
    targets: pl.DataFrame | None = None
    """What to label. Without them, all the cells, whether or not a sample has them."""

    def __post_init__(self) -> None:
        means = self.means
        if means.shape != (self.cells.height,) or not ((means >= 0) & (means <= 1)).all():
            raise InputError(f"Give a mean from 0 to 1 for each of the {len(self.cells)} cells.")
        if not 0 < self.tau < 1:
            raise InputError(f"tau is {self.tau}.", "Give a number strictly between 0 and 1.")
        if self.cells.is_duplicated().any():
            raise InputError(
                "Two cells have the same covariates.", "Add a column that splits them."
            )
        if self.model.by or self.model.interval_columns or self.model.on_conflict != "report":
            raise InputError("A design's model cannot have by, intervals, bins or on_conflict.")
        self.sampling.check(self.cells)

    def scaled(self, factor: int) -> "Design":
        """Multiply the rows in each fixed cell, or the clusters, by a factor."""
        return replace(self, sampling=self.sampling.scaled(factor))

    def generator(self, seed: int, replication: int) -> np.random.Generator:
        """Make one sample's random stream, which does not depend on where it is drawn."""
        key = (zlib.crc32(self.name.encode()), self.sampling.n_rows, replication)
        return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))

    def samples(self, seed: int, replications: Sequence[int]) -> Iterator[tuple[Ints, Moments]]:
        """Draw each replication's sample, as the cells that have a row and their moments."""
        randoms = [self.generator(seed, replication) for replication in replications]
        sums = self.sampling.sums(self.cells, self.means, randoms)
        keys, moments, _ = cell_moments(sums, self.sampling.survey_design)
        cell = keys["cell"].to_numpy()
        edges = np.searchsorted(keys["sample"].to_numpy(), np.arange(len(randoms) + 1))
        for span in map(slice, edges, edges[1:]):
            yield cell[span], moments.select(span)
