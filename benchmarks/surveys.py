"""Whole runs against scripts that only aggregate."""

import shutil
import sys
from pathlib import Path

import polars as pl

from benchmarks.measure import BIGMS, HERE, Command, Settings, measure, report, side_by_side

NARROW = ["age", "drought", "cohort"]
WIDE = [*NARROW, "region", "education"]


def narrow(settings: Settings) -> None:
    against_scripts(settings, settings.survey("narrow", 1e8), NARROW, 0.5)


def strings(settings: Settings) -> None:
    numeric = settings.survey("narrow", 1e8)
    folder = numeric.with_name(f"{numeric.name}-strings")
    if not (folder / "job.toml").exists():
        folder.mkdir(exist_ok=True)
        for file in numeric.glob("*.parquet"):
            pl.read_parquet(file).with_columns(
                drought=pl.col("drought").replace_strict({0: "no drought", 1: "drought"}),
                cohort=pl.format("born in the {}s", "cohort"),
                cluster=pl.format("district-{}", pl.col("cluster").cast(str).str.zfill(6)),
            ).write_parquet(folder / file.name, row_group_size=250_000)
        shutil.copy(numeric / "job.toml", folder)
    against_scripts(settings, folder, NARROW, 1)


def wide(settings: Settings) -> None:
    against_scripts(settings, settings.survey("wide", 2e7), WIDE, 0.9)


def startup(settings: Settings) -> None:
    commands = {
        "imports": [sys.executable, "-c", "import polars, pandas, scipy.special"],
        "bigms --help": [*BIGMS, "--help"],
        "cholesterol": settings.run(HERE.parent / "jobs/cholesterol.toml"),
    }
    imports, usage, job = side_by_side(commands, 3 * settings.repeats)
    report("--help / imports", usage.seconds / imports.seconds, at_most=0.5)
    report("cholesterol / imports", job.seconds / imports.seconds, at_most=2)


def score(settings: Settings) -> None:
    folder = settings.survey("wide", 1e7, rows_per_file=1e7)
    measure(settings.run(folder / "job.toml"))
    (file,), out = folder.glob("*.parquet"), settings.data / "scored.parquet"
    copy = "import polars, sys; polars.scan_parquet(sys.argv[1]).sink_parquet(sys.argv[2])"
    commands = {
        "bigms score": [*BIGMS, "score", settings.data / "out", file, "--out", out],
        "Polars copy": [sys.executable, "-c", copy, file, out],
    }
    scored, copied = side_by_side(commands, settings.repeats)
    report("time / copy", scored.seconds / copied.seconds, at_most=3)


def checkpoint(settings: Settings) -> None:
    for shape, rows in (("narrow", 1e8), ("wide", 2e7)):
        job = settings.survey(shape, rows) / "job.toml"
        first = settings.run(job)
        commands = {
            f"{shape}, --no-checkpoint": settings.run(job, "--no-checkpoint"),
            f"{shape}, first run": first,
            # As text, the checkpoint's path is not cleared.
            f"{shape}, rerun with a new tau": [*map(str, first), "--set", "inference.tau=0.35"],
        }
        without, cold, warm = side_by_side(commands, settings.repeats)
        report("first run / without", cold.seconds / without.seconds, at_most=1.1)
        limit = 0.5 if shape == "narrow" else None
        report("rerun / first run", warm.seconds / cold.seconds, at_most=limit)


def against_scripts(
    settings: Settings, folder: Path, keys: list[str], ratio: float, pattern: str = "*.parquet"
) -> None:
    """Time a whole first run beside scripts that only aggregate."""
    files = folder / pattern
    commands: dict[str, Command] = {
        "bigms run": settings.run(folder / "job.toml"),
        "Polars script": [sys.executable, HERE / "polars_script.py", files, *keys],
        "DuckDB script": [sys.executable, HERE / "duckdb_script.py", files, *keys],
    }
    bigms, polars, duckdb = side_by_side(commands, settings.repeats)
    report("time / Polars", bigms.seconds / polars.seconds, at_most=ratio)
    report("time / DuckDB", bigms.seconds / duckdb.seconds)
    report("GB", bigms.gigabytes, at_most=1)
