"""Synthetic surveys in the shapes that agencies ship, against scripts that only aggregate."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.measure import BIGMS, Settings, report, side_by_side
from benchmarks.surveys import against_scripts

KEYS = ["age", "female", "income"]
_REPLICATES = [f"weight{number}" for number in range(1, 81)]
_BY_CLUSTER = 'cluster = "cluster"'
_BY_REPLICATE = 'replicates = { columns = "weight*", method = "sdr" }'


def agency_csv(settings: Settings) -> None:
    def write(folder: Path, n: int) -> None:
        random = np.random.default_rng(0)
        others = {f"q{k}": random.integers(0, 10 ** (1 + k % 3), n, np.int16) for k in range(150)}
        _with_replicates(_rows(n, random), random).with_columns(**others).write_csv(
            folder / "a.csv"
        )

    folder = _survey(settings, "agency", 8e5, "*.csv", _BY_REPLICATE, write)
    against_scripts(settings, folder, KEYS, 1.7, "*.csv")


def small_files(settings: Settings) -> None:
    against_scripts(settings, in_small_files(settings, 3e6), KEYS, 1.9, "*.parquet")


def households(settings: Settings) -> None:
    against_scripts(settings, in_households(settings, 3e7), KEYS, 0.7, "*.parquet")


def replicates(settings: Settings) -> None:
    def write(folder: Path, n: int) -> None:
        random = np.random.default_rng(0)
        for number in range(6):
            rows = _with_replicates(_rows(n // 6, random), random)
            rows.write_parquet(folder / f"{number}.parquet", row_group_size=250_000)

    folder = _survey(settings, "replicates", 6e6, "*.parquet", _BY_REPLICATE, write)
    against_scripts(settings, folder, KEYS, 1.4, "*.parquet")


def ipums(settings: Settings) -> None:
    """A fixed-width extract, against the same rows in CSV."""

    def rows_of(n: int) -> pl.DataFrame:
        random = np.random.default_rng(0)
        others = {f"q{k}": random.integers(0, 10 ** (1 + k % 3), n, np.int16) for k in range(15)}
        return _rows(n, random).with_columns(**others)

    def write_csv(folder: Path, n: int) -> None:
        rows_of(n).write_csv(folder / "a.csv")

    def write_extract(folder: Path, n: int) -> None:
        rows = rows_of(n)
        widths = {name: len(str(rows[name].max())) for name in rows.columns}
        padded = (pl.col(name).cast(pl.String).str.zfill(width) for name, width in widths.items())
        rows.lazy().select(pl.concat_str(padded)).sink_csv(folder / "a.dat", include_header=False)
        variables = "".join(
            f'<var name="{name}"><location StartPos="{end - width + 1}" EndPos="{end}"/>'
            '<varFormat type="numeric"/></var>'
            for (name, width), end in zip(
                widths.items(), np.cumsum([*widths.values()]), strict=True
            )
        )
        (folder / "a.xml").write_text(f'<codeBook ID="ipums"><fileType/>{variables}</codeBook>')

    extract = _survey(settings, "ipums", 1e7, "a.xml", "", write_extract)
    plain = _survey(settings, "ipums-csv", 1e7, "a.csv", "", write_csv)
    commands = {
        "fixed-width": settings.run(extract / "job.toml"),
        "CSV": settings.run(plain / "job.toml"),
    }
    fixed, delimited = side_by_side(commands, settings.repeats)
    report("time / CSV", fixed.seconds / delimited.seconds, at_most=2)
    report("GB", fixed.gigabytes, at_most=1)


def inspect(settings: Settings) -> None:
    def write(folder: Path, n: int) -> None:
        random = np.random.default_rng(0)
        others = {f"q{k}": random.integers(0, 10 ** (1 + k % 3), n, np.int16) for k in range(995)}
        _rows(n, random).with_columns(**others).write_csv(folder / "a.csv")

    folder = _survey(settings, "columns", 2e4, "*.csv", "", write)
    commands = {
        "bigms inspect": [*BIGMS, "inspect", folder / "a.csv"],
        "bigms run": settings.run(folder / "job.toml"),
    }
    inspected, run = side_by_side(commands, settings.repeats)
    report("inspect / run", inspected.seconds / run.seconds, at_most=2)


def in_small_files(settings: Settings, n_rows: float) -> Path:
    def write(folder: Path, n: int) -> None:
        random = np.random.default_rng(0)
        rows = _rows(n, random).with_columns(cluster=random.integers(0, 300, n, np.int32))
        for number, part in enumerate(rows.iter_slices(1000)):
            part.write_parquet(folder / f"{number:05}.parquet")

    return _survey(settings, "small-files", n_rows, "*.parquet", _BY_CLUSTER, write)


def in_households(settings: Settings, n_rows: float) -> Path:
    def write(folder: Path, n: int) -> None:
        random = np.random.default_rng(0)
        home = (random.random(n) < 0.4).cumsum()
        for number, start in enumerate(range(0, n, 2_000_000)):
            homes = home[start : start + 2_000_000]
            rows = _rows(len(homes), random).with_columns(cluster=homes)
            rows.write_parquet(folder / f"{number:02}.parquet", row_group_size=250_000)

    return _survey(settings, "households", n_rows, "*.parquet", _BY_CLUSTER, write)


def _rows(n: int, random: np.random.Generator) -> pl.DataFrame:
    """Rows in 150 cells."""
    age, female, income = (random.integers(0, size, n, np.int8) for size in (15, 2, 5))
    index = (age - 7.3) / 4 + 0.5 * female - 0.2 * income
    weight = random.lognormal(4, 0.5, n).astype(np.int32) + 1
    y = (index > random.logistic(size=n)).astype(np.int8)
    return pl.DataFrame({"age": age, "female": female, "income": income, "weight": weight, "y": y})


def _with_replicates(rows: pl.DataFrame, random: np.random.Generator) -> pl.DataFrame:
    weight, factors = rows["weight"].to_numpy(), 1 + np.array([-1, 0, 0, 1]) / np.sqrt(2)
    drawn = (weight * random.choice(factors, len(weight)) for _ in _REPLICATES)
    columns = zip(_REPLICATES, (weights.round().astype(np.int32) for weights in drawn), strict=True)
    return rows.with_columns(**dict(columns))


def _survey(
    settings: Settings,
    name: str,
    n_rows: float,
    files: str,
    design: str,
    write: Callable[[Path, int], None],
) -> Path:
    folder = settings.data / f"{name}-{(n := int(n_rows * settings.scale))}"
    if not (folder / "job.toml").exists():
        folder.mkdir(parents=True, exist_ok=True)
        write(folder, n)
        (folder / "job.toml").write_text(
            f'[data]\nsource = "{files}"\noutcome = "y"\nweight = "weight"\n{design}\n'
            f'[model]\nindex = "{" + ".join(KEYS)}"\n'
        )
    return folder
