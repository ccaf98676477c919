"""Populations with real covariates, and a known chance that follows the real outcome.

The people are a public file's complete rows, unweighted. A learner fitted to their real outcomes
gives each a chance, from which the samples' synthetic outcomes are drawn. docs/validation.md says
where the files come from.
"""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.random import Generator
from scipy import special

from benchmarks.measure import HERE

_SHARED_SHOCK, _WEIGHT_SPREAD = 0.02, 0.3


def _nhanes(folder: Path) -> pl.DataFrame:
    rows = pl.read_csv(folder / "nhanes_2009_2012.csv", null_values="NA", infer_schema_length=None)
    return rows.filter(pl.col("Age") >= 20).with_columns(place=pl.struct("SDMVSTRA", "SDMVPSU"))


def _yrbs(folder: Path) -> pl.DataFrame:
    rows = pl.read_parquet(folder / "yrbs_districts.parquet")
    return rows.with_columns(place=pl.struct("district", "year", "stratum", "PSU"))


def _recs(folder: Path) -> pl.DataFrame:
    # The file shows no clusters.
    return pl.read_parquet(folder / "recs2015.parquet").with_columns(place=pl.col("Region"))


def _schools(folder: Path) -> pl.DataFrame:
    return pl.read_csv(HERE.parent / "jobs/data/api_schools.csv").rename({"dnum": "place"})


def _learnt(kind: str, terms: pl.DataFrame, outcome: np.ndarray) -> np.ndarray:
    """The file's own cell means, or the mean chance of five learners."""
    if kind == "cells":
        return (
            terms.with_columns(y=outcome).select(pl.mean("y").over(terms.columns))["y"].to_numpy()
        )
    from sklearn import ensemble, neural_network

    x = terms.to_dummies(pl.selectors.string()).to_numpy().astype(float)
    x, chances = (x - x.mean(axis=0)) / x.std(axis=0), []
    distinct, place = np.unique(x, axis=0, return_inverse=True)
    for seed in range(5):
        learner = {
            "networks": neural_network.MLPClassifier((12,), "tanh", alpha=0.1, max_iter=60),
            "boosting": ensemble.GradientBoostingClassifier(subsample=0.5),
            "forest": ensemble.RandomForestClassifier(30, min_samples_leaf=60),
        }[kind].set_params(random_state=seed)
        rows = np.random.default_rng(seed).permutation(len(x))[:30_000]
        with warnings.catch_warnings(action="ignore"):
            chances.append(learner.fit(x[rows], outcome[rows]).predict_proba(distinct)[:, 1])
    return np.mean(chances, axis=0)[place]


class Recipe(NamedTuple):
    read: Callable[[Path], pl.DataFrame]
    outcome: pl.Expr
    terms: str
    tau: float
    learner: str

    def people(self, folder: Path) -> pl.DataFrame:
        """The terms, `place` and `chance` of everyone, in the order of their places."""
        names = self.terms.split(" + ")
        rows = self.read(folder).select(*names, "place", y=self.outcome).drop_nulls()
        chance = _learnt(self.learner, rows[names], rows["y"].cast(float).to_numpy())
        rows = rows.with_columns(pl.col("place").rank("dense"), chance=chance)
        return rows.drop("y").sort("place", maintain_order=True)


def _says(name: str) -> pl.Expr:
    return pl.col(name) == "Yes"


# The method's constants were chosen on these.
TUNED = {
    "diabetes": Recipe(
        _nhanes, _says("Diabetes"), "Age + BMI + Poverty + Gender + Race1", 0.1, "networks"
    ),
    "obesity": Recipe(
        _nhanes,
        pl.col("BMI") >= 30,
        "Age + Poverty + Gender + Race1 + PhysActive",
        0.35,
        "boosting",
    ),
    "marijuana": Recipe(
        _yrbs, pl.col("nMarijuanaDays") > 0, "Grade + year + Sex + Race", 0.2, "cells"
    ),
    "schools": Recipe(
        _schools, pl.col("api00") >= 700, "avg_ed + meals + ell + stype", 0.5, "boosting"
    ),
}
# These were first run once the method was frozen.
HELD_OUT = {
    "smoking": Recipe(
        _nhanes, _says("Smoke100"), "Age + Poverty + Gender + Education + Race1", 0.45, "networks"
    ),
    "poverty": Recipe(
        _nhanes, pl.col("Poverty") < 1, "Age + BMI + Gender + Education + Race1", 0.2, "forest"
    ),
    "hopeless": Recipe(
        _yrbs, pl.col("is_hopeless"), "year + Grade + Sex + Race + district", 0.3, "boosting"
    ),
    "cooling": Recipe(
        _recs,
        pl.col("ACUsed"),
        "Region + Urbanicity + HousingUnitType + YearMade",
        0.85,
        "boosting",
    ),
}


def draw(people: pl.DataFrame, n_rows: int, n_clusters: int, random: Generator) -> pl.DataFrame:
    """A sample in strata of two clusters. Each cluster draws its rows from one real place."""
    place, cluster = people["place"].to_numpy(), np.arange(n_rows) * n_clusters // n_rows
    chosen = random.choice(place, n_clusters)
    starts, stops = (np.searchsorted(place, chosen, side)[cluster] for side in ("left", "right"))
    rows = people[random.integers(starts, stops)]
    shocks = random.standard_normal(n_clusters)[cluster], random.standard_normal(n_rows)
    noise = _SHARED_SHOCK**0.5 * shocks[0] + (1 - _SHARED_SHOCK) ** 0.5 * shocks[1]
    weight = random.lognormal(0, _WEIGHT_SPREAD, n_clusters)[cluster]
    return rows.drop("place", "chance").with_columns(
        y=special.ndtr(noise) < rows["chance"].to_numpy(),
        weight=weight * random.lognormal(0, _WEIGHT_SPREAD, n_rows),
        cluster=cluster,
        stratum=cluster // 2,
    )


def poverty_test() -> tuple[pl.DataFrame, float]:
    """Synthetic households with 28 mostly binary covariates, in villages; and τ.

    The true chances have an area under the curve of about 0.8.
    """
    random, n_places, size = np.random.default_rng(28), 2_000, 20
    place = np.repeat(np.arange(n_places), size)
    wealth = 0.6 * random.standard_normal(n_places)[place] + 0.8 * random.standard_normal(
        len(place)
    )
    latent = 0.5 * wealth + 0.866 * random.standard_normal((28, len(place)))
    owns = (latent[:24] > random.uniform(-1.2, 1.2, (24, 1))).astype(np.int8)
    size_, age = np.ceil(np.exp(1.3 - 0.5 * latent[24])), np.round(45 + 13 * latent[25]).clip(16)
    rooms, school = (
        np.ceil(np.exp(0.7 + 0.5 * latent[26])),
        np.round(7 + 4 * latent[27]).clip(0, 17),
    )
    index = -random.exponential(0.17, 24) @ owns + 0.9 * np.log(size_ / rooms**0.4)
    index += ((age - 50) / 25) ** 2 / 2 - 0.005 * school**2 * (1.3 - 0.6 * owns[0])
    chance = special.expit(1.32 * (index - index.mean()) / index.std() - 1.1)
    columns = {f"x{k}": v for k, v in enumerate([size_, age, rooms, school, *owns], 1)}
    return pl.DataFrame(columns | {"place": place, "chance": chance}), 0.3
