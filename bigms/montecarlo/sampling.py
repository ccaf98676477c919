"""The ways to draw samples, as sums over each whole survey.

A batch of samples is added up at once, as if `sample` were a column of model.by.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import ClassVar, Literal, NamedTuple

import numpy as np
import polars as pl
from numpy.random import Generator
from scipy import special

from bigms.method.design import ClusterSample, ReplicateDesign, SimpleSample, SurveyDesign
from bigms.runtime.arrays import Bools, Floats, Ints
from bigms.runtime.errors import InputError
from bigms.runtime.keys import factorize_units
from bigms.runtime.text import count, suggest
from bigms.survey.batches import loose_table
from bigms.survey.levels import clusters_to_strata, strata_to_survey
from bigms.survey.sums import Sums

MAX_COUNTED_ROWS = 10**12
MAX_DRAWN_ROWS = 10**7


@dataclass(frozen=True)
class FixedCells:
    """Independent, unweighted rows, with the same number in a cell in every sample."""

    sizes: tuple[int, ...]
    survey_design: ClassVar[SurveyDesign] = SimpleSample()

    @property
    def n_rows(self) -> int:
        """The rows in a sample."""
        return sum(self.sizes)

    @property
    def n_draws(self) -> int:
        """The random numbers that a sample takes."""
        return len(self.sizes)

    def scaled(self, factor: int) -> "FixedCells":
        """Multiply the rows in each cell by a factor."""
        return FixedCells(tuple(factor * size for size in self.sizes))

    def check(self, cells: pl.DataFrame) -> None:
        """Refuse sizes that do not suit these cells."""
        if len(self.sizes) != cells.height or min(self.sizes) < 1:
            raise InputError(f"Give a size of at least 1 for each of the {cells.height} cells.")
        _limit_rows(self.n_rows, MAX_COUNTED_ROWS)

    def sums(self, cells: pl.DataFrame, means: Floats, randoms: Sequence[Generator]) -> Sums:
        """Draw a sample with each generator, and return their sums by sample and cell."""
        ones = np.concatenate([r.binomial(self.sizes, means) for r in randoms]).astype(float)
        rows = np.tile(np.array(self.sizes, float), len(randoms))
        entries = np.arange(len(rows))
        keys = pl.DataFrame({"sample": entries // cells.height, "cell": entries % cells.height})
        # With weights of 1 and a cluster for each row, every sum is a count.
        counts = dict.fromkeys(("rows", "weight", "clusters"), rows)
        counts |= {"ones": ones, "yy": ones, "yz": 0 * ones, "zz": rows - ones}
        stratum = Sums(
            keys,
            pl.DataFrame({"stratum": [0]}),
            entries,
            np.zeros_like(entries),
            counts,
            {"row_squares": rows},
            {"clusters": np.array([float(self.n_rows)])},
        )
        return strata_to_survey(stratum, self.survey_design)


class DrawnRows(NamedTuple):
    cell: Ints
    stratum: Ints
    cluster: Ints
    weight: Floats
    outcome: Bools


@dataclass(frozen=True)
class Clustered:
    """Weighted rows in clusters of one size, with outcomes from a probit with a cluster effect.

    Cells and weights are independent of the probit's noise, which is standard normal over all
    clusters. So a cell's weighted mean in the population is exactly the one asked for.
    """

    shares: tuple[float, ...]
    """Each cell's relative size. With `stratum_columns`, relative to its strata's other cells."""
    clusters: int
    rows: int
    """The rows in each cluster."""
    correlation: float = 0.0
    """The correlation of the latent noise between two rows of a cluster."""
    strata: int = 1
    cluster_weight_sigma: float = 0.5
    row_weight_sigma: float = 0.25
    """A weight is the product of two lognormal draws, the cluster's and the row's."""
    home_share: float = 0.0
    """The chance that a row is put in its cluster's home cell, and not drawn by the shares."""
    cluster_columns: tuple[str, ...] = ()
    """Covariates that are constant in a cluster."""
    stratum_columns: tuple[str, ...] = ()
    """Covariates that are constant in a stratum. The strata take their combinations in turn."""
    icc: float = 0.0
    """If positive, clusters' means are beta-distributed with this correlation, and no probit's."""
    stratum_weights: tuple[float, ...] = ()
    """Factors on the weights of the first strata."""
    replicates: Literal["fay", "sdr", "bootstrap", "jkn"] | None = None
    """If set, a sample shows only replicate weights of this kind, and not its clusters."""
    n_replicates: int = 80
    """Ignored by jkn, which has one for each cluster."""

    @property
    def survey_design(self) -> SurveyDesign:
        """The design that a job would state for such a sample."""
        if not self.replicates:
            return ClusterSample("weight", ["stratum"], ["cluster"])
        scales = self._replicate_factors(np.random.default_rng(0))[1].tolist()
        return ReplicateDesign(
            "weight", replicates=list(map(str, range(len(scales)))), own_scales=scales
        )

    @property
    def n_rows(self) -> int:
        """The rows in a sample."""
        return self.clusters * self.rows

    @property
    def n_draws(self) -> int:
        """The size of a sample's random draws: one for each row."""
        return self.n_rows

    def scaled(self, factor: int) -> "Clustered":
        """Multiply the clusters by a factor."""
        return replace(self, clusters=factor * self.clusters)

    def check(self, cells: pl.DataFrame) -> None:
        """Refuse settings that are out of range, or do not suit these cells."""
        for name in (*self.cluster_columns, *self.stratum_columns):
            if name not in cells.columns:
                raise InputError(
                    f"The cells have no column {name!r}.", suggest(name, cells.columns)
                )
        n_blocks = _blocks(cells, self.stratum_columns).max() + 1
        sigmas = (self.cluster_weight_sigma, self.row_weight_sigma)
        rules = {
            f"Give a positive share for each of the {cells.height} cells": (
                len(self.shares) == cells.height and all(0 < s < math.inf for s in self.shares)
            ),
            f"Give at least {count(n_blocks, 'stratum', 'strata')}": self.strata >= n_blocks,
            "Give at least 2 clusters, and one per stratum": self.clusters >= max(2, self.strata),
            "Give each cluster at least 1 row": self.rows >= 1,
            "Give a correlation from 0 to 1": 0 <= self.correlation <= 1,
            "Give an icc from 0 to below 1": 0 <= self.icc < 1,
            "Give replicates 2 clusters in each stratum, and Fay's exactly 2": (
                not self.replicates
                or (self.clusters == 2 * self.strata)
                or (self.clusters > 2 * self.strata and self.replicates != "fay")
            ),
            "Give a home_share from 0 to 1": 0 <= self.home_share <= 1,
            "Give the weights a sigma from 0 to 10": all(0 <= sigma <= 10 for sigma in sigmas),
        }
        for fix, holds in rules.items():
            if not holds:
                raise InputError(f"This clustered sample cannot be drawn. {fix}.")
        _limit_rows(self.n_rows, MAX_DRAWN_ROWS)

    def draw_rows(self, cells: pl.DataFrame, means: Floats, random: Generator) -> DrawnRows:
        shares, n = np.array(self.shares), self.n_rows
        wide = _blocks(cells, self.stratum_columns)
        narrow = _blocks(cells, (*self.stratum_columns, *self.cluster_columns))
        stratum = np.arange(self.clusters) % self.strata
        cluster = np.repeat(np.arange(self.clusters), self.rows)

        home = _draw_cells(shares, wide, stratum % (wide.max() + 1), random)[cluster]
        cell = _draw_cells(shares, narrow, narrow[home], random)
        if self.home_share:
            cell = np.where(random.random(n) < self.home_share, home, cell)

        weight = random.lognormal(0, self.cluster_weight_sigma, self.clusters)[cluster]
        weight *= random.lognormal(0, self.row_weight_sigma, n)
        weight *= np.append(self.stratum_weights, np.ones(self.strata))[stratum][cluster]
        if self.icc:
            levels, level = np.unique(means, return_inverse=True)
            size, ranks = 1 / self.icc - 1, random.random((self.clusters, 1))
            chances = special.betaincinv(levels * size, (1 - levels) * size, ranks)
            outcome = random.random(n) < chances[cluster, level[cell]]
        else:
            noise = math.sqrt(self.correlation) * random.standard_normal(self.clusters)[cluster]
            noise += math.sqrt(1 - self.correlation) * random.standard_normal(n)
            outcome = noise < special.ndtri(means)[cell]
        return DrawnRows(cell, stratum[cluster], cluster, weight, outcome)

    def sums(self, cells: pl.DataFrame, means: Floats, randoms: Sequence[Generator]) -> Sums:
        """Draw a sample with each generator, and return their sums by sample and cell."""
        samples = [self.draw_rows(cells, means, random) for random in randoms]
        rows = DrawnRows(*map(np.concatenate, zip(*samples, strict=True)))
        sample = np.repeat(np.arange(len(samples)), self.n_rows)
        keys = pl.DataFrame({"sample": sample, "cell": rows.cell})
        design, replicates = self.survey_design, None
        ids = pl.DataFrame({"stratum": rows.stratum, "cluster": rows.cluster})
        if self.replicates:
            n_blocks = int(_blocks(cells, self.stratum_columns).max()) + 1
            factors = np.stack([self._replicate_factors(r, n_blocks)[0] for r in randoms], axis=1)
            weights = [rows.weight * factor[sample, rows.cluster] for factor in factors]
            ids, replicates = pl.DataFrame(), pl.DataFrame(weights, orient="col")
        units = factorize_units(ids, len(sample))
        table = loose_table(design, keys, units, None, rows.weight, rows.outcome, replicates)
        if design.clusters:
            return strata_to_survey(clusters_to_strata(table, ["stratum"], ["sample"]), design)
        return strata_to_survey(table.added(), design)

    def _replicate_factors(self, random: Generator, n_blocks: int = 1) -> tuple[Floats, Floats]:
        """Each replicate's factor on each cluster's weight, and each replicate's scale."""
        n, cluster = self.n_replicates, np.arange(self.clusters)
        stratum, place = cluster % self.strata, cluster // self.strata
        size = np.bincount(stratum)[stratum]
        if self.replicates == "jkn":
            others = np.where(stratum[:, None] == stratum, size / (size - 1), 1)
            return others * ~np.eye(self.clusters, dtype=bool), (size - 1) / size
        if self.replicates == "bootstrap":
            drawn = np.zeros((n, self.clusters))
            for in_stratum in (stratum == number for number in range(self.strata)):
                drawn[:, in_stratum] = random.multinomial(
                    in_stratum.sum() - 1, np.full(in_stratum.sum(), 1 / in_stratum.sum()), n
                )
            return drawn * size / (size - 1), np.full(n, 1 / n)
        signs, scales = _hadamard(n)[:, 1:], np.full(n, 4 / n)
        if self.replicates == "fay":
            return 1 + 0.5 * signs[:, stratum % (n - 1)] * (1 - 2 * place), scales
        # Successive differences, of clusters sorted as a frame is: by region, then by stratum.
        rank = np.argsort(np.lexsort((stratum, stratum % n_blocks)))
        following = (rank + 1) % self.clusters
        return 1 + (signs[:, rank % (n - 1)] - signs[:, following % (n - 1)]) / 2**1.5, scales


@cache
def _hadamard(n: int) -> Floats:
    """Paley's matrix of ±1 with orthogonal columns, doubled until it has n of them."""
    prime = n - 1
    if n % 4 == 0 and all(prime % k for k in range(2, prime)):
        residue = np.where(np.isin(np.arange(prime), np.arange(1, prime) ** 2 % prime), 1.0, -1.0)
        differences = np.subtract.outer(np.arange(prime), np.arange(prime))
        return np.pad(residue[differences], (1, 0), constant_values=1)
    if n % 8:
        raise InputError(
            f"There is no Hadamard matrix of order {n} here.", "Use 80 or 96 replicates."
        )
    half = _hadamard(n // 2)
    return np.block([[half, half], [half, -half]])


def _limit_rows(n_rows: int, most: int) -> None:
    if n_rows > most:
        raise InputError(
            f"A sample would have {n_rows:,} rows, and the limit is {most:,}.",
            "Use a smaller size.",
        )


def _blocks(cells: pl.DataFrame, columns: Sequence[str]) -> Ints:
    """A number for each cell, from 0, that is shared by the cells that agree in these columns."""
    if not columns:
        return np.zeros(cells.height, np.int64)
    rank = cells.select(pl.struct(*dict.fromkeys(columns)).rank("dense")).to_series()
    return rank.to_numpy().astype(np.int64) - 1


def _draw_cells(shares: Floats, blocks: Ints, wanted: Ints, random: Generator) -> Ints:
    """A cell from each wanted block, in proportion to the shares."""
    order = np.argsort(blocks, kind="stable")
    # Block k covers the stretch from k to k + 1.
    edges = np.cumsum((shares / np.bincount(blocks, shares)[blocks])[order])
    found = np.searchsorted(edges, wanted + random.random(len(wanted)), side="right")
    # Rounding in the edges must not let a draw into the next block.
    stops = np.cumsum(np.bincount(blocks))
    return np.asarray(order[np.clip(found, np.append(0, stops)[wanted], stops[wanted] - 1)])
