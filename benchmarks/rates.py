"""The speed of rates and areas, and how often the areas' intervals hold the truth."""

import warnings
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.random import Generator
from scipy import special

import bigms
from benchmarks import bent_populations
from benchmarks.measure import BIGMS, HERE, Settings, measure, report, side_by_side
from benchmarks.surveys import WIDE

_SAMPLES = 10


def rates(settings: Settings) -> None:
    job, out = settings.survey("wide", 2e7) / "job.toml", settings.data / "rates.parquet"
    each = [option for name in WIDE for option in ("--by", name)]
    few = ["--by", "region", "--by", "drought", "--versus", "drought=0"]
    commands = {
        "bigms run": settings.run(job),
        "rates of every cell": [*BIGMS, "rates", job, *each, "--out", out],
        "rates with versus": [*BIGMS, "rates", job, *few, "--out", out],
    }
    run, *tables = side_by_side(commands, settings.repeats)
    for name, cost in zip(list(commands)[1:], tables, strict=True):
        report(f"{name} / run", cost.seconds / run.seconds, at_most=1)

    # The areas are 1,000 sets of clusters.
    census, survey = settings.survey("wide", 3e7), settings.survey("wide", 3e5)
    keys = ["inference.region=flexible", "data.derive.area=MOD(cluster, 1000)"]
    measure(settings.run(survey / "job.toml", *(part for k in keys for part in ("--set", k))))
    model, rows = settings.data / "out", census / "*.parquet"
    commands = {
        "bigms score": [*BIGMS, "score", model, rows, "--no-accuracy", "--out", out],
        "bigms areas": [*BIGMS, "areas", model, rows, "--by", "area", "--out", out],
    }
    scored, summed = side_by_side(commands, settings.repeats)
    report("areas / score", summed.seconds / scored.seconds, at_most=1.3)
    report("GB", summed.gigabytes, at_most=1)


class Country(NamedTuple):
    """Areas of people with real covariates. Their effects and outcomes are synthetic."""

    people: str
    spread: float
    """The standard deviation of the areas' effects, in log-odds."""
    shape: str = "normal"
    n_areas: int = 200
    n_sampled: int = 100
    size: int = 400
    n_clusters: int = 20
    """In each area."""
    cluster_spread: float = 0
    n_drawn: int = 0
    """The clusters drawn in a sampled area; 0 draws its people one by one."""
    n_rows: int = 30
    has_area_term: bool = False
    """Whether the model has a covariate of the areas, which is noise."""
    favours_high: bool = False
    """Whether the survey prefers areas with high effects, and its weights do not say so."""

    def draw(self, folder: Path, random: Generator) -> tuple[pl.DataFrame, pl.DataFrame, str]:
        people, terms = _people(self.people, folder)
        area = np.repeat(np.arange(self.n_areas), self.size)
        cluster = np.arange(len(area)) * self.n_clusters // self.size
        # Each area draws its people from one real place.
        place = people["place"].to_numpy()
        chosen = random.choice(place, self.n_areas)
        rows = people[random.integers(*(np.searchsorted(place, chosen, s)[area] for s in _SIDES))]
        effect = self.spread * _SHAPES[self.shape](random, self.n_areas)
        shock = self.cluster_spread * random.standard_normal(cluster[-1] + 1)
        log_odds = special.logit(rows["chance"].to_numpy()) + effect[area] + shock[cluster]
        census = rows.drop("place", "chance").with_columns(
            area=area,
            cluster=cluster if self.n_drawn else np.arange(len(area)),
            rainfall=random.standard_normal(self.n_areas)[area],
            y=random.random(len(area)) < special.expit(log_odds),
        )
        appeal = random.gumbel(size=self.n_areas) + self.favours_high * effect / self.spread
        survey = census.filter(np.isin(area, np.argsort(-appeal)[: self.n_sampled]))
        if self.n_drawn:
            luck = pl.Series(random.random(cluster[-1] + 1))[survey["cluster"]]
            is_drawn = pl.col("luck").rank("dense").over("area") <= self.n_drawn
            survey = survey.with_columns(luck=luck).filter(is_drawn)
        unit = "cluster" if self.n_drawn else "area"
        survey = _some_of_each(survey, unit, self.n_rows // (self.n_drawn or 1), random)
        weight = random.lognormal(0, 0.3, len(survey))
        return (
            census,
            survey.with_columns(weight=weight),
            terms + " + rainfall" * self.has_area_term,
        )


class Real(NamedTuple):
    """A public file as the census, with its real areas and real outcomes."""

    read: Callable[[Path], pl.DataFrame]
    terms: str
    n_rows: int

    def draw(self, folder: Path, random: Generator) -> tuple[pl.DataFrame, pl.DataFrame, str]:
        census = self.read(folder).select(*self.terms.split(" + "), "area", "y").drop_nulls()
        census = census.with_row_index("cluster")
        areas = census["area"].unique().sort()
        survey = census.filter(
            pl.col("area").is_in(areas.filter(random.random(len(areas)) < 0.5).implode())
        )
        survey = _some_of_each(
            survey.with_columns(weight=pl.len().over("area")), "area", self.n_rows, random
        )
        return census, survey.with_columns(pl.col("weight") / pl.len().over("area")), self.terms


def _some_of_each(rows: pl.DataFrame, unit: str, n: int, random: Generator) -> pl.DataFrame:
    return rows[random.permutation(len(rows))].filter(pl.row_index().over(unit) < n)


@cache
def _people(name: str, folder: Path) -> tuple[pl.DataFrame, str]:
    recipe = (bent_populations.TUNED | bent_populations.HELD_OUT)[name]
    return recipe.people(folder), recipe.terms


def _youths(outcome: pl.Expr) -> Callable[[Path], pl.DataFrame]:
    area = pl.format("{} {}", "district", "year")
    return lambda f: pl.read_parquet(f / "yrbs_districts.parquet").with_columns(
        area=area, y=outcome
    )


def _schools(folder: Path) -> pl.DataFrame:
    rows = pl.read_csv(HERE.parent / "jobs/data/api_schools.csv")
    return rows.with_columns(area="dnum", y=pl.col("api00") >= 700)


_SIDES = ("left", "right")
_SHAPES = {
    "normal": lambda random, n: random.standard_normal(n),
    "heavy": lambda random, n: random.standard_t(3, n) / 3**0.5,
    "skewed": lambda random, n: random.exponential(1, n) - 1,
}
# The rule was written with these at hand.
TUNED = {
    "obesity, 0.3": Country("obesity", 0.3),
    "diabetes, 0.5": Country("diabetes", 0.5),
    "obesity, 0.3, three clusters": Country("obesity", 0.3, cluster_spread=0.3, n_drawn=3),
    "diabetes, 0.3, one cluster": Country("diabetes", 0.3, cluster_spread=0.3, n_drawn=1),
    "smoking, 0.3": Country("smoking", 0.3),
    "smoking, 0.8": Country("smoking", 0.8),
    "poverty, 0.4, heavy tails": Country("poverty", 0.4, "heavy"),
}
# These were first run once it was frozen.
HELD_OUT: dict[str, Country | Real] = {
    "cooling, 0.3": Country("cooling", 0.3),
    "schools, 0.3": Country("schools", 0.3),
    "schools, 0.6, heavy tails": Country("schools", 0.6, "heavy"),
    "cooling, 0.4, skewed": Country("cooling", 0.4, "skewed"),
    "poverty, 0.3, five clusters": Country("poverty", 0.3, cluster_spread=0.4, n_drawn=5),
    "smoking, 0.3, a noise covariate of areas": Country("smoking", 0.3, has_area_term=True),
    "smoking, 0.4, 15 areas sampled": Country("smoking", 0.4, n_sampled=15),
    "smoking, 0.2, two of an area's three clusters": Country(
        "smoking", 0.2, n_clusters=3, cluster_spread=0.6, n_drawn=2
    ),
    "poverty, 0.5, high areas favoured": Country("poverty", 0.5, favours_high=True),
    "real: schools by district": Real(_schools, "avg_ed + meals + ell + stype", 30),
    "real: hopeless by city and year": Real(
        _youths(pl.col("is_hopeless")), "Grade + Sex + Race", 30
    ),
    "real: marijuana by city and year": Real(
        _youths(pl.col("nMarijuanaDays") > 0), "Grade + Sex + Race", 30
    ),
}


def areas(settings: Settings) -> None:
    print("| Population | Sampled | Unsampled | Error / direct |")
    for name, population in (TUNED | HELD_OUT).items():
        print(coverage(name, population, settings.data / "public"), flush=True)


def coverage(name: str, population: Country | Real, folder: Path) -> str:
    """A table's row: the share of areas whose interval holds their rate, and the error's ratio."""
    found = pl.concat(_trials(population, folder)).drop_nulls("estimate")
    sampled, truth = pl.col("n_sampled") > 0, pl.col("truth")
    covers = truth.is_between(pl.col("lower") - 1e-9, pl.col("upper") + 1e-9)
    errors = [((pl.col(c) - truth).filter(sampled) ** 2).mean() for c in ("estimate", "direct")]
    inside, outside, ratio = found.select(
        a=covers.filter(sampled).mean(), b=covers.filter(~sampled).mean(), c=errors[0] / errors[1]
    ).row(0)
    return f"| {name} | {inside:.1%} | {outside:.1%} | {ratio**0.5:.2f} |"


def _trials(population: Country | Real, folder: Path) -> Iterator[pl.DataFrame]:
    for seed in range(_SAMPLES):
        census, survey, terms = population.draw(folder, np.random.default_rng(seed))
        design = {"weight": "weight", "cluster": "cluster", "region": "flexible"}
        with warnings.catch_warnings(action="ignore"):
            found = bigms.fit(survey, f"y ~ {terms}", **design).areas(census, "area")
        direct = (pl.col("y") * pl.col("weight")).sum() / pl.sum("weight")
        yield found.join(census.group_by("area").agg(truth=pl.mean("y")), "area").join(
            survey.group_by("area").agg(direct=direct), "area", "left"
        )
