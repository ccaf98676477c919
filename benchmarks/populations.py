"""Synthetic populations with raw covariates, whose true labels are known. τ is 0.1 in all."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.random import Generator
from scipy import special

TAU = 0.1
Columns = dict[str, np.ndarray]


class Population(NamedTuple):
    covariates: Callable[[int, Generator], Columns]
    index: Callable[[Columns], np.ndarray]
    link: Callable[[np.ndarray, Columns], np.ndarray]
    """From the index to logit P − logit τ."""
    n_clusters: Callable[[int], int] | None = None
    """Given the number of rows. Clustered rows also get weights."""

    def draw(self, n: int, random: Generator) -> pl.DataFrame:
        columns = self.covariates(n, random)
        index, noise, weight, cluster = self.index(columns), random.standard_normal(n), 1.0, 0
        if self.n_clusters:
            m = self.n_clusters(n)
            cluster = np.arange(n) * m // n
            # The noise stays standard normal over all clusters, so the chances stay as they are.
            noise = 0.05**0.5 * random.standard_normal(m)[cluster] + 0.95**0.5 * noise
            weight = random.lognormal(0, 0.3, m)[cluster] * random.lognormal(0, 0.25, n)
        chance = special.expit(special.logit(TAU) + self.link(index, columns))
        design = {"y": special.ndtr(noise) < chance, "weight": weight, "cluster": cluster}
        return pl.DataFrame(columns | design | {"truth": index > 0})


def _correlated(n: int, k: int, random: Generator) -> np.ndarray:
    return 0.9 * random.standard_normal((k, n)) + 0.436 * random.standard_normal(n)


def _six(n: int, random: Generator) -> Columns:
    z = _correlated(n, 6, random)
    values = [3.46 * (special.ndtr(z[0]) - 0.5), z[1], z[2], *(z[3:] > 0).astype(np.int8)]
    return {f"x{k}": column for k, column in enumerate(values, 1)}


def _six_index(x: Columns) -> np.ndarray:
    return x["x1"] + 0.6 * x["x2"] - 0.3 * x["x3"] + 0.5 * x["x4"] + 0.3 * x["x5"] - 0.7


_LINKS: dict[str, Callable[[np.ndarray, Columns], np.ndarray]] = {
    "logit": lambda u, x: u,
    "scale": lambda u, x: u * np.exp(x["x2"] / 2),
    "ceiling": lambda u, x: np.log(2 * special.expit(2 * u)),
    "groups": lambda u, x: u * np.where((x["x6"] == 1) & (x["x2"] > 0), 2.5, 0.6),
    "kink": lambda u, x: u * np.where(u > 0, 1.6, 0.6),
    "steep": lambda u, x: 2 * u / (1 + (x["x1"] + x["x2"]) ** 2 / 2),
}
LINKS = {name: Population(_six, _six_index, link) for name, link in _LINKS.items()}
THREE = Population(
    lambda n, random: {k: v for k, v in _six(n, random).items() if k in ("x1", "x2", "x4")},
    lambda x: x["x1"] + 0.6 * x["x2"] + 0.5 * x["x4"] - 0.55,
    _LINKS["scale"],
)


def _skewed(n: int, random: Generator) -> Columns:
    z = _correlated(n, 3, random)
    return {"x1": np.exp(0.8 * z[0]), "x2": random.exponential(size=n), "x3": (z[2] > 1.3) * 1}


def _discrete(n: int, random: Generator) -> Columns:
    return {f"x{k}": random.integers(0, size, n) for k, size in enumerate((8, 5, 3, 2), 1)}


def _fifteen(n: int, random: Generator) -> Columns:
    return {
        f"x{k}": z if k < 8 else (z > 0) * 1 for k, z in enumerate(_correlated(n, 14, random), 1)
    }


# No rule was tuned on these.
HELD_OUT = {
    "skewed": Population(
        _skewed,
        lambda x: x["x1"] - 0.5 * x["x2"] + x["x3"] - 1,
        lambda u, x: 2 * np.arcsinh(u) / np.sqrt(1 + x["x2"]),
    ),
    "discrete": Population(
        _discrete,
        lambda x: 0.4 * x["x1"] - 0.27 * x["x2"] + 0.33 * x["x3"] + 0.51 * x["x4"] - 1.495,
        lambda u, x: np.tanh(u) * (1 + x["x4"]),
    ),
    "15 terms": Population(
        _fifteen,
        lambda x: x["x1"] + sum(0.3 * (-1) ** k * x[f"x{k}"] for k in range(2, 15)) - 0.4,
        lambda u, x: u * np.exp(x["x3"] * x["x9"] / 2),
    ),
    "30 clusters": LINKS["scale"]._replace(n_clusters=lambda n: 30),
    "jump": Population(_six, _six_index, lambda u, x: np.sign(u) * 0.5 + 0.5 * u),
    "uneven jump": Population(_six, _six_index, lambda u, x: np.where(u > 0, 1.2, -0.2) + 0.3 * u),
    "wavy": Population(_six, _six_index, lambda u, x: u * (1.2 + np.sin(2 * x["x2"]))),
    "no signal": Population(_six, _six_index, lambda u, x: 0.001 * u),
}
