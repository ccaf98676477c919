"""Boundaries that bend: how many get a label, how many a wrong one, and how long it takes."""

import sys
import warnings
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

import bigms
from benchmarks import bent_populations, populations
from benchmarks.measure import HERE, Settings, measure, report, side_by_side
from bigms.method.design import ClusterSample
from bigms.method.flexible import FlexibleFit
from bigms.method.flexible_start import Sample
from bigms.method.flexible_steps import Evidence, Unfinished, start_fit
from bigms.runtime.hashing import hash_rows
from bigms.survey.scores import Scored, square, variances_of
from bigms.survey.shuffle import StratumSizes

# By rows and clusters: the samples for `flexible`, and for whole runs of `graded`.
_SIZES = {(5_000, 30): (200, 10), (50_000, 1_000): (200, 4), (500_000, 10_000): (2, 1)}
_DESIGN = {"weight": "weight", "cluster": "cluster", "strata": "stratum"}
_TOLERANCE, _JUDGED = 0.01, 10_000
Draw = Callable[[np.random.Generator], pl.DataFrame]


def bent(settings: Settings) -> None:
    """Real covariates. The public files go in the folder `public` under --data."""
    print("  Labelled (wrongly), and the samples in which over 1% are wrong")
    for name, recipe in (bent_populations.TUNED | bent_populations.HELD_OUT).items():
        people = recipe.people(settings.data / "public")
        judged = _distinct(people, recipe.tau)
        for size, counts in _SIZES.items():
            draw = partial(bent_populations.draw, people, *size)
            many, few = (range(max(round(count * settings.scale), 1)) for count in counts)
            flexible = _flexible(draw, judged, recipe.tau, many)
            print(f"  {name}, {size[0]:,}: flexible {_figures(flexible)}")
            report("samples over the tolerance", np.mean(flexible[:, 1] > _TOLERANCE), at_most=0.05)
            # A straight index starts with a number.
            if judged.dtypes[0].is_numeric():
                graded = _whole_runs(draw, judged, recipe.tau, few, region="graded")
                print(f"    graded {_figures(graded)}")
                report("labelled wrongly", graded[:, 1].mean(), at_most=0.005)


def checked(settings: Settings) -> None:
    """Straight boundaries, in weighted clusters of 50: what the check costs."""
    others = {name: populations.HELD_OUT[name] for name in ("uneven jump", "no signal")}
    for n, count in ((10_000, 10), (100_000, 2)):
        for name, population in (populations.LINKS | others).items():
            given = (
                *_straight(population, n),
                populations.TAU,
                range(max(round(count * settings.scale), 1)),
            )
            flexible = _flexible(*given)
            graded, plain = (_whole_runs(*given, region="graded", check=c) for c in (True, False))
            print(
                f"  {name}, {n:,}: flexible {_figures(flexible)}; graded {_figures(graded)}; "
                f"unchecked {_figures(plain)}"
            )
            report(
                "labelled wrongly", max(flexible[:, 1].mean(), graded[:, 1].mean()), at_most=0.005
            )
            if name not in others:
                report("the check's cost", (plain - graded)[:, 0].mean(), at_most=0.1)


def poverty_test(settings: Settings) -> None:
    """28 mostly binary covariates, and 5,000 rows in 600 clusters."""
    people, tau = bent_populations.poverty_test()
    draw, seeds = (
        partial(bent_populations.draw, people, 5_000, 600),
        range(round(20 * settings.scale)),
    )
    found = _flexible(draw, _distinct(people.sample(_JUDGED, seed=0), tau), tau, seeds)
    print(f"  flexible {_figures(found)}")
    report("labelled", found[:, 0].mean(), at_least=0.6)


def flexible(settings: Settings) -> None:
    """Six raw covariates and 10 million rows in 5,000 clusters, beside statsmodels' logit."""
    folder = six_covariates(settings.data, int(1e7 * settings.scale))
    job, taus = folder / "job.toml", [round(0.02 * k, 2) for k in range(1, 20)]
    commands = {
        "statsmodels": [sys.executable, HERE / "statsmodels_script.py", folder / "*.parquet"],
        "flexible": settings.run(job),
        "graded": settings.run(job, "--set", "inference.region=graded"),
        "19 thresholds": settings.run(job, "--set", f"inference.tau={taus}"),
    }
    peer, *costs = side_by_side(commands, settings.repeats)
    for name, cost, most in zip(list(commands)[1:], costs, (1, 1, 1.5), strict=True):
        report(f"{name} / statsmodels", cost.seconds / peer.seconds, at_most=most)
        report(f"{name}, GB", cost.gigabytes, at_most=1.3)
    larger = measure(
        settings.run(six_covariates(settings.data, int(1e8 * settings.scale)) / "job.toml")
    )
    print(f"  ten times the rows: {larger}")
    report("its memory / the first's", larger.gigabytes / costs[0].gigabytes, at_most=1.1)


def six_covariates(data: Path, n_rows: int) -> Path:
    folder = data / f"six-clustered-{n_rows}"
    if not (folder / "job.toml").exists():
        folder.mkdir(parents=True, exist_ok=True)
        population = populations.LINKS["scale"]._replace(n_clusters=lambda n: n // 2_000)
        for start in range(0, n_rows, size := min(n_rows, 1_000_000)):
            rows = population.draw(size, np.random.default_rng(start)).drop("truth")
            rows = rows.with_columns(pl.col("cluster") + start)
            rows.write_parquet(folder / f"part-{start:010}.parquet", row_group_size=250_000)
        (folder / "job.toml").write_text(
            '[data]\nsource = "*.parquet"\noutcome = "y"\nweight = "weight"\ncluster = "cluster"\n'
            '[model]\nindex = "x1 + x2 + x3 + x4 + x5 + x6"\n'
            f'[inference]\ntau = {populations.TAU}\nregion = "flexible"\n'
        )
    return folder


def _distinct(people: pl.DataFrame, tau: float) -> pl.DataFrame:
    """The distinct covariates, with their `share` of the population and their `truth`."""
    points = people.group_by(people.drop("place").columns, maintain_order=True).len("share")
    return points.with_columns(pl.col("share") / len(people), truth=pl.col("chance") > tau).drop(
        "chance"
    )


def _straight(population: populations.Population, n: int) -> tuple[Draw, pl.DataFrame]:
    clustered = population._replace(n_clusters=lambda n: n // 50)

    def draw(random: np.random.Generator) -> pl.DataFrame:
        return clustered.draw(n, random).with_columns(stratum=pl.col("cluster") // 2)

    people = population.draw(_JUDGED, np.random.default_rng(0))
    return draw, people.select("^x.*$", "truth", share=1 / _JUDGED)


def _sample(draw: Draw, seed: int) -> pl.DataFrame:
    # The seeds differ from those on which the method was developed.
    return draw(np.random.default_rng([20, seed]))


def _flexible(draw: Draw, judged: pl.DataFrame, tau: float, seeds: Iterable[int]) -> np.ndarray:
    """For each sample, the shares that the flexible band labels, and labels wrongly."""
    fits = (
        _fit_in_memory(_sample(draw, seed), judged.drop("share", "truth").columns) for seed in seeds
    )
    return np.array(
        [
            _shares(fit.band(tau, 0.05, _TOLERANCE).signs(fit.estimate(judged)), judged)
            for fit in fits
        ]
    )


def _fit_in_memory(rows: pl.DataFrame, names: list[str]) -> FlexibleFit:
    """Take a run's own steps, without its files. Clusters are numbered from 0, two to a stratum."""
    y, w, cluster = (rows[name].to_numpy() for name in ("y", "weight", "cluster"))
    points = rows.group_by(names).agg(pl.sum("weight"), ones=pl.col("weight").dot("y"))
    sums = points["weight"].to_numpy(), points["ones"].to_numpy()
    fit = start_fit(Sample(points[names], [], *sums, w.sum(), w.sum() ** 2 / (w @ w)))
    units, design = np.arange(cluster.max() + 1), ClusterSample("weight", ["stratum"], ["cluster"])
    strata = StratumSizes(pl.DataFrame({"stratum": units[::2] // 2}), np.full(len(units) // 2, 2.0))
    while isinstance(fit, Unfinished):
        totals, placed = fit.trial.sums(rows, y, w, hash_rows([rows["cluster"]]), cluster)
        squares = square(
            design, strata, units // 2, Scored(0, units, np.bincount(cluster, w), placed.scores)
        )
        variance = variances_of(design, strata, squares, squares)[0]
        fit = fit.after(Evidence([totals], variance.covariance, variance.df))
    return fit


def _whole_runs(
    draw: Draw, judged: pl.DataFrame, tau: float, seeds: Iterable[int], **keys: object
) -> np.ndarray:
    """As `_flexible`, for a whole run on each sample."""
    targets, found = judged.drop("share", "truth"), []
    for seed in seeds:
        with warnings.catch_warnings(action="ignore"):
            formula = f"y ~ {' + '.join(targets.columns)}"
            result = bigms.fit(
                _sample(draw, seed), formula, tau=tau, targets=targets, **_DESIGN, **keys
            )
        labels = result.targets["label"].cast(pl.Int64)
        found.append(_shares((2 * labels - 1).fill_null(0).to_numpy(), judged))
    return np.array(found)


def _shares(signs: np.ndarray, judged: pl.DataFrame) -> tuple[float, float]:
    share, wrong = judged["share"].to_numpy(), np.where(judged["truth"], -1, 1)
    return share @ (signs != 0), share @ (signs == wrong)


def _figures(found: np.ndarray) -> str:
    labelled, wrong = found.mean(axis=0)
    return f"{labelled:.1%} ({wrong:.2%}), {np.sum(found[:, 1] > _TOLERANCE)} of {len(found)}"
