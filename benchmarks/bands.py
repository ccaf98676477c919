"""Raw covariates: how many get a label, how many a wrong one, and how long a band takes."""

import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import polars as pl

import bigms
from benchmarks.measure import HERE, Settings, report, side_by_side
from benchmarks.populations import HELD_OUT, LINKS, TAU, THREE, Population

# By the number of rows: the samples, and the least share that `smooth` must label.
_SIZES = {10_000: (200, 0.7), 100_000: (40, 0.88), 1_000_000: (2, 0.94)}
_JUDGED, _ROWS_AT_ONCE = 10_000, 2_000_000
_DIRECTIONS = {"x1": "up", "x2": "up", "x3": "down"}


def links(settings: Settings) -> None:
    _heading()
    for clustered in (False, True):
        for n, (samples, least) in _SIZES.items():
            print(f"  {n:,} rows, {'in weighted clusters of 50' if clustered else 'independent'}")
            for name, population in LINKS.items():
                population = population._replace(
                    n_clusters=(lambda n: n // 50) if clustered else None
                )
                smooth, logit = _judge(population, n, samples * settings.scale, ["smooth", "logit"])
                print(f"    {name}: smooth {_figures(smooth)}; logit {_figures(logit)}")
                if not clustered:
                    report("labelled", smooth[0], at_least=least)
                report("labelled wrongly", smooth[1], at_most=0.001)


def held_out(settings: Settings) -> None:
    _heading()
    for n, samples in ((10_000, 100), (100_000, 20)):
        print(f"  {n:,} rows")
        for name, population in HELD_OUT.items():
            smooth, logit = _judge(population, n, samples * settings.scale, ["smooth", "logit"])
            print(f"    {name}: smooth {_figures(smooth)}; logit {_figures(logit)}")


def bins(settings: Settings) -> None:
    """The `scale` link. Each sample is a run of its own, since quantiles are over all groups."""
    _heading()
    for name, population, tried in (
        (
            "six covariates",
            LINKS["scale"],
            {10_000: [2, 3], 100_000: [3, 4, 5, 6], 1_000_000: [5, 6, 8]},
        ),
        ("three covariates", THREE, {100_000: [6, 8, 12, 16], 1_000_000: [12, 16, 24]}),
    ):
        known = {
            k: v
            for k, v in _DIRECTIONS.items()
            if k in population.draw(1, np.random.default_rng(0))
        }
        for n, counts in tried.items():
            samples = (8 if n < 1e6 else 2) * settings.scale
            by_hand = {
                k: _judge(
                    population,
                    n,
                    samples,
                    ["guarded"],
                    bins={variable: {"quantiles": k} for variable in known},
                    directions=known,
                )[0]
                for k in counts
            }
            best = max(by_hand, key=lambda k: by_hand[k][0])
            (auto,) = _judge(population, n, samples, ["guarded"], bins=dict.fromkeys(known, "auto"))
            print(
                f"  {name}, {n:,} rows: {best} bins {_figures(by_hand[best])}; auto "
                f"{_figures(auto)}"
            )
            if n >= 100_000:
                report("auto / best", auto[0] / by_hand[best][0], at_least=0.8)


def smooth(settings: Settings) -> None:
    folder = settings.data / f"six-{int(1e8 * settings.scale)}"
    if not (folder / "job.toml").exists():
        folder.mkdir(parents=True, exist_ok=True)

        def write(number: int) -> None:
            rows = LINKS["scale"].draw(int(2e6 * settings.scale), np.random.default_rng(number))
            rows = rows.drop("weight", "cluster", "truth")
            rows.write_parquet(folder / f"part-{number:02}.parquet", row_group_size=250_000)

        with ThreadPoolExecutor(2) as pool:
            list(pool.map(write, range(50)))
        (folder / "job.toml").write_text(
            'data = { source = "part-*.parquet", outcome = "y" }\n'
            'model = { index = "x1 + x2 + x3 + x4 + x5 + x6" }\n'
            f'inference = {{ tau = {TAU}, region = "smooth" }}\n'
        )
    commands = {
        "bigms run": settings.run(folder / "job.toml"),
        "decoding alone": [sys.executable, HERE / "decode_script.py", folder / "*.parquet"],
    }
    cost, floor = side_by_side(commands, settings.repeats)
    report("time / decoding", cost.seconds / floor.seconds, at_most=10)
    report("GB", cost.gigabytes, at_most=1.5)


def _heading() -> None:
    print("  Population labelled / labelled wrongly / samples with any wrong label")


def _figures(found: np.ndarray) -> str:
    return f"{found[0]:.1%} / {found[1]:.3%} / {found[2]:.1%}"


def _judge(
    population: Population, n: int, samples: float, regions: list[str], **keys: object
) -> np.ndarray:
    """By region, the shares labelled and labelled wrongly, and of samples with a wrong label."""
    people = population.draw(_JUDGED, np.random.default_rng(0))
    names = [name for name in people.columns if name.startswith("x")]
    if population.n_clusters:
        keys |= {"weight": "weight", "cluster": "cluster", "strata": "sample"}
    numbers, found = range(max(round(samples), 1)), []
    at_once = 1 if "bins" in keys else max(_ROWS_AT_ONCE // n, 1)
    for some in (numbers[start : start + at_once] for start in numbers[::at_once]):
        # The seeds differ from those on which the method was developed.
        drawn = (
            population.draw(n, np.random.default_rng([7, n, s])).with_columns(sample=s)
            for s in some
        )
        targets = people.select(*names, "truth").join(pl.DataFrame({"sample": some}), how="cross")
        with warnings.catch_warnings(action="ignore"):
            result = bigms.fit(
                pl.concat(drawn),
                f"y ~ {' + '.join(names)}",
                by="sample",
                tau=TAU,
                region=regions,
                targets=targets,
                **keys,
            )
        is_wrong = (pl.col("label") != pl.col("truth")).fill_null(False)
        shares = {
            "labelled": pl.col("label").is_not_null().mean(),
            "wrong": is_wrong.mean(),
            "any": is_wrong.any(),
        }
        found.append(result.targets.group_by("scenario", "sample").agg(**shares))
    return (
        pl.concat(found)
        .group_by("scenario")
        .mean()
        .sort("scenario")
        .select("labelled", "wrong", "any")
        .to_numpy()
    )
