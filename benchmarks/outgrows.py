"""Jobs whose cost could outgrow their size: many levels, many rows, and scoring. Times are CPU."""

import resource
import sys
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.measure import BIGMS, Command, Settings, measure, report

_COPY = "import sys, polars as pl; pl.scan_parquet(sys.argv[1]).sink_parquet(sys.argv[2])"
_REFUSED = "import subprocess, sys; sys.exit(subprocess.call(sys.argv[1:]) != 2)"


def outgrows(settings: Settings) -> None:
    plain, out = _survey(settings, 2e5), settings.data / "outgrows-model"
    measure([*BIGMS, "run", plain, "--out", out, "--no-checkpoint"])
    seconds, _ = _cost("200,000 rows", settings.run(plain))
    more, _ = _cost("with 20 levels", settings.run(_survey(settings, 2e5, 20)))
    report("time / plain", more / seconds, at_most=3)
    for name, job in (("with 190 levels", (2e5, 190)), ("2 million rows", (2e6, 0))):
        report("GB", _cost(name, settings.run(_survey(settings, *job)))[1], at_most=1.3)

    large = _survey(settings, 5e6)
    rows, scored = large.with_name("rows.parquet"), settings.data / "scored.parquet"
    scoring, gigabytes = _cost(
        "score 5 million rows", [*BIGMS, "score", out, rows, "--out", scored]
    )
    copying, _ = _cost("read and write them", [sys.executable, "-c", _COPY, rows, scored])
    labelled = settings.data / "labelled.parquet"
    measure([*BIGMS, "score", out, rows, "--out", labelled])
    with_labels, _ = _cost("the same, labelled", [sys.executable, "-c", _COPY, labelled, scored])
    report("time / copying the rows", scoring / copying, at_most=10)
    report("time / copying the labelled rows", scoring / with_labels)
    report("GB", gigabytes, at_most=1)

    for name, command in (
        ("refuse 5 million groups", settings.run(large, "--set", "model.by=id")),
        ("refuse 206 terms", settings.run(_survey(settings, 2e5, 200))),
    ):
        refusing, _ = _cost(name, [sys.executable, "-c", _REFUSED, *command])
        report("time / plain", refusing / seconds, at_most=1)


def _cost(name: str, command: Command) -> tuple[float, float]:
    def used() -> float:
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    before, gigabytes = used(), measure(command).gigabytes
    print(f"  {name}: {(seconds := used() - before):.2f} s of CPU, {gigabytes:.2f} GB")
    return seconds, gigabytes


def _survey(settings: Settings, rows: float, n_levels: int = 0) -> Path:
    """Write a synthetic survey: three normal and three binary covariates, in clusters of 50."""
    n = int(rows * settings.scale)
    folder = settings.data / f"outgrows-{n}-{n_levels}"
    if not (folder / "job.toml").exists():
        folder.mkdir(parents=True, exist_ok=True)
        random = np.random.default_rng(0)
        values = [*random.normal(size=(3, n)), *random.integers(0, 2, (3, n), np.int8)]
        index = np.dot([1, 0.6, -0.5, 0.5, -0.4, 0.3], values) - 0.3
        columns = {f"x{k}": each for k, each in enumerate(values, 1)}
        if n_levels:
            level = random.integers(0, n_levels, n)
            index += random.normal(0, 0.3, n_levels)[level]
            columns["place"] = "p" + pl.Series(level).cast(pl.String)
        design = {"id": np.arange(n), "cluster": np.arange(n) // 50}
        table = pl.DataFrame(columns | design | {"y": index > random.logistic(size=n)})
        table.write_parquet(folder / "rows.parquet")
        (folder / "job.toml").write_text(
            'data = { source = "rows.parquet", outcome = "y", cluster = "cluster" }\n'
            f'model = {{ index = "{" + ".join(columns)}" }}\n'
            'inference = { region = "graded" }\n'
        )
    return folder / "job.toml"
