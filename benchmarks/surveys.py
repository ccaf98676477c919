"""Whole runs against scripts that only aggregate."""

import sys
from pathlib import Path

from benchmarks.measure import HERE, Command, Settings, report, side_by_side

NARROW = ["age", "drought", "cohort"]
WIDE = [*NARROW, "region", "education"]


def narrow(settings: Settings) -> None:
    large, small = (settings.survey("narrow", rows) for rows in (1e8, 1e7))
    commands = _contenders(settings, large, NARROW)
    commands["bigms on a tenth of the rows"] = settings.run(small / "job.toml")
    bigms, polars, duckdb, tenth = side_by_side(commands, settings.repeats)
    report("time / Polars", bigms.seconds / polars.seconds, at_most=1.25)
    report("time / DuckDB", bigms.seconds / duckdb.seconds)
    report("GB", bigms.gigabytes, at_most=1)
    report("memory / that on a tenth", bigms.gigabytes / tenth.gigabytes, at_most=1.5)


def wide(settings: Settings) -> None:
    commands = _contenders(settings, settings.survey("wide", 2e7), WIDE)
    bigms, polars, duckdb = side_by_side(commands, settings.repeats)
    report("time / DuckDB", bigms.seconds / duckdb.seconds, at_most=1.25)
    report("time / Polars", bigms.seconds / polars.seconds)
    report("GB", bigms.gigabytes, at_most=2.5)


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


def _contenders(settings: Settings, folder: Path, keys: list[str]) -> dict[str, Command]:
    files = folder / "*.parquet"
    return {
        "bigms run": settings.run(folder / "job.toml"),
        "Polars script": [sys.executable, HERE / "polars_script.py", files, *keys],
        "DuckDB script": [sys.executable, HERE / "duckdb_script.py", files, *keys],
    }
