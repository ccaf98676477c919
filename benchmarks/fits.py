"""Many groups and thresholds, and the questions asked of their folders afterwards."""

from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.measure import BIGMS, Command, Settings, measure, report, side_by_side
from benchmarks.targets import write_problem

_ROWS_PER_GROUP = 2_000
THRESHOLDS = ("--set", "inference.tau=[0.2, 0.3, 0.4, 0.5, 0.6]")
BY_GROUP = ("--set", "model.by=district")


def groups(settings: Settings) -> None:
    job = in_groups(settings, 1_000)
    commands = {
        "1,000 groups at 5 thresholds": settings.run(job, *BY_GROUP, *THRESHOLDS),
        "one fit": settings.run(job),
    }
    many, one = side_by_side(commands, settings.repeats)
    report("time / one fit", many.seconds / one.seconds, at_most=12)


def lookups(settings: Settings) -> None:
    row = {"district": 0, "age": 5, "female": 1}
    pl.DataFrame([row]).write_parquet(rows := settings.data / "row.parquet")
    commands: dict[str, Command] = {}
    for n_groups in (10_000, 1):
        job = in_groups(settings, n_groups)
        measure([*BIGMS, "run", job, *BY_GROUP, "--out", (out := job.with_name("out"))])
        pairs = (f"{name}={value}" for name, value in row.items())
        commands[f"explain, {n_groups:,} groups"] = [*BIGMS, "explain", out, *pairs]
        scored = ("--out", settings.data / "scored.parquet")
        commands[f"score, {n_groups:,} groups"] = [*BIGMS, "score", out, rows, *scored]
    costs = side_by_side(commands, settings.repeats)
    for name, many, one in zip(("explain", "score"), costs, costs[2:], strict=False):
        report(f"{name}: time / one group", many.seconds / one.seconds, at_most=2)


def breakdown(settings: Settings) -> None:
    pool = write_problem(settings.data, int(1e6 * settings.scale))
    measure(settings.run(pool, *(weak := ("--set", "inference.alpha=1e-60"))))
    found = pl.read_parquet(settings.data / "out/targets.parquet").filter(reason="abstain")
    found = found.select(pl.col(r"^x\d$")).head(int(5e4 * settings.scale))
    found.write_parquet(targets := settings.data / "open.parquet")
    without = settings.run(pool, *weak, "--set", f"targets.source={targets}")
    commands = {
        f"{found.height:,} open targets": without,
        "with breakdown_epsilon": [*without, "--set", "output.breakdown_epsilon=true"],
    }
    plain, cost = side_by_side(commands, settings.repeats)
    report("time / without", cost.seconds / plain.seconds, at_most=5)


def in_groups(settings: Settings, n_groups: int) -> Path:
    """Write a synthetic survey with 20 cells in each district, whose boundaries differ."""
    n_groups = max(int(n_groups * settings.scale), 1)
    folder, n = settings.data / f"groups-{n_groups}", n_groups * _ROWS_PER_GROUP
    if not (folder / "job.toml").exists():
        folder.mkdir(parents=True, exist_ok=True)
        random = np.random.default_rng(0)
        district, age, female = (random.integers(0, k, n, np.int16) for k in (n_groups, 10, 2))
        index = (age - 5) / 2 + 0.5 * female + random.normal(0, 0.5, n_groups)[district]
        columns = {"district": district, "age": age, "female": female}
        rows = pl.DataFrame(columns | {"y": index > random.logistic(size=n)})
        rows.with_columns(weight=random.lognormal(0, 0.3, n)).write_parquet(folder / "a.parquet")
        (folder / "job.toml").write_text(
            'data = { source = "a.parquet", outcome = "y", weight = "weight" }\n'
            'model = { index = "age + female" }\n'
        )
    return folder / "job.toml"
