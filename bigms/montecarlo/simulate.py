"""Writes a synthetic survey with known coefficients, and a job that analyses it."""

import json
import math
import tempfile
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from statistics import NormalDist

import numpy as np
import polars as pl
import pyarrow.parquet

from bigms.runtime.errors import InputError

TAU = 0.3
# Probit units per unit of the index, and the latent correlation within a cluster.
_STEEPNESS, _CORRELATION = 0.15, 0.1
_GROUP_ROWS = 250_000
MAX_CLUSTERS = 100_000_000
DEFAULT_CLUSTERS = {"narrow": 3_000, "wide": 20_000}
# With these effects the index is never zero, so every cell has a true sign.
_INTERCEPT, _DROUGHT = -17.55, 1.2
_COHORTS = {1950: 0.0, 1960: -0.7, 1970: -1.4, 1980: -2.3}
_REGIONS = dict(enumerate([0.0, 0.1, 1.5, -0.6, 0.9, -1.2, 0.3, 1.8, -0.3, 1.2, -0.9, 0.6]))
_EDUCATION = {0: 0.0, 1: -0.4, 2: -0.9, 3: -1.6}
_EFFECTS = {
    "narrow": {"cohort": _COHORTS},
    "wide": {"cohort": _COHORTS, "region": _REGIONS, "education": _EDUCATION},
}


@dataclass(frozen=True)
class Simulation:
    """The size, shape and seed of a synthetic survey."""

    rows: int
    shape: str
    clusters: int
    strata: int
    rows_per_file: int
    seed: int

    @property
    def coefficients(self) -> dict[str, float]:
        """The true coefficients, by term."""
        effects = {
            f"C({name})[T.{level}]": effect
            for name, levels in _EFFECTS[self.shape].items()
            for level, effect in list(levels.items())[1:]
        }
        return {"age": 1.0, "Intercept": _INTERCEPT, "drought": _DROUGHT} | effects


def simulate(folder: Path, plan: Simulation, on_progress: Callable[[int, int], None]) -> None:
    """Write a synthetic survey to an empty folder, with its job and its true coefficients."""
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder} is not an empty folder.", "Choose a new one.")
    if not max(2, plan.strata) <= plan.clusters <= MAX_CLUSTERS:
        raise InputError(f"--clusters must be from {max(2, plan.strata):,} to {MAX_CLUSTERS:,}.")
    folder.mkdir(parents=True, exist_ok=True)
    # A survey cut short must not pass for a whole one.
    with tempfile.TemporaryDirectory(prefix=".", dir=folder) as name:
        staging = Path(name)
        _write_rows(staging, plan, on_progress)
        truth = {"synthetic": True, **asdict(plan), "tau": TAU, "coefficients": plan.coefficients}
        (staging / "truth.json").write_text(json.dumps(truth, indent=2) + "\n")
        for path in staging.iterdir():
            path.rename(folder / path.name)
        (folder / "job.toml").write_text(_job(plan))


def _write_rows(folder: Path, plan: Simulation, on_progress: Callable[[int, int], None]) -> None:
    random = np.random.default_rng(plan.seed)
    cluster_effects = math.sqrt(_CORRELATION) * random.standard_normal(plan.clusters)
    cluster_weights = random.lognormal(0, 0.5, plan.clusters)

    def draw(n: int) -> pl.DataFrame:
        columns = {"age": random.integers(12, 25, n), "drought": random.integers(0, 2, n)}
        index = _INTERCEPT + columns["age"] + _DROUGHT * columns["drought"]
        for name, levels in _EFFECTS[plan.shape].items():
            level = random.integers(0, len(levels), n)
            columns[name] = np.array(list(levels))[level]
            index += np.array(list(levels.values()))[level]
        cluster = columns["cluster"] = random.integers(0, plan.clusters, n)
        if plan.strata > 1:
            columns["stratum"] = cluster % plan.strata
        # The noise is standard normal over all clusters, so P(Y=1) > τ just where the index is > 0.
        noise = cluster_effects[cluster] + math.sqrt(1 - _CORRELATION) * random.standard_normal(n)
        outcome = NormalDist().inv_cdf(TAU) + _STEEPNESS * index + noise > 0
        weight = cluster_weights[cluster] * random.lognormal(0, 0.25, n)
        return pl.DataFrame({**columns, "weight": weight, "y": outcome.astype(np.int8)})

    schema = draw(0).to_arrow().schema
    coded = [name for name in schema.names if name != "weight"]
    for number, start in enumerate(range(0, plan.rows, plan.rows_per_file)):
        stop = min(start + plan.rows_per_file, plan.rows)
        with pyarrow.parquet.ParquetWriter(
            folder / f"part-{number:05}.parquet", schema, compression="zstd", use_dictionary=coded
        ) as writer:
            for done in range(start, stop, _GROUP_ROWS):
                writer.write_table(draw(min(_GROUP_ROWS, stop - done)).to_arrow())
                on_progress(done, plan.rows)


def _job(plan: Simulation) -> str:
    terms = ["age", "drought", *(f"C({name})" for name in _EFFECTS[plan.shape])]
    lines = [
        "# A synthetic survey from `bigms simulate`. truth.json has its coefficients.",
        "[data]",
        'source = "part-*.parquet"',
        'outcome = "y"',
        'weight = "weight"',
        'cluster = "cluster"',
        *(['strata = "stratum"'] if plan.strata > 1 else []),
        "\n[model]",
        f'index = "{" + ".join(terms)}"',
        "\n[inference]",
        f"tau = {TAU}",
    ]
    return "\n".join(lines) + "\n"
