"""R's survey and Python's svy, if installed, on the same cell totals and standard errors."""

import importlib.util
import shutil
import subprocess
import sys

import polars as pl

from benchmarks.measure import HERE, Settings, report, side_by_side
from benchmarks.surveys import NARROW
from bigms.montecarlo.simulate import TAU


def peers(settings: Settings) -> None:
    folder = settings.survey("narrow", 1e6)
    # R would need another package to read Parquet.
    if not (source := settings.data / f"{folder.name}.csv").exists():
        pl.read_parquet(folder / "*.parquet").write_csv(source)
    scripts = {}
    if _has_r_survey():
        scripts["survey"] = ["Rscript", HERE / "survey_script.R", source]
    if importlib.util.find_spec("svy"):
        scripts["svy"] = [sys.executable, HERE / "svy_script.py", folder / "*.parquet"]
    for name in {"survey", "svy"} - set(scripts):
        print(f"  {name} is not installed")
    commands = {"bigms run": settings.run(folder / "job.toml")}
    commands["bigms on the CSV"] = [*commands["bigms run"], "--set", f"data.source={source}"]
    for name, script in scripts.items():
        commands[name] = [*script, settings.data / f"{name}.csv", str(TAU)]
    ours, _, *others = side_by_side(commands, settings.repeats)
    cells = pl.read_parquet(settings.data / "out/cells.parquet").select("score", "std_error")
    for name, cost in zip(scripts, others, strict=True):
        theirs = pl.read_csv(settings.data / f"{name}.csv").sort(NARROW).select(cells.columns)
        report(f"time, {name} / bigms", cost.seconds / ours.seconds)
        report(
            "largest relative difference", abs(theirs.to_numpy() / cells.to_numpy() - 1).max(), 1e-9
        )


def _has_r_survey() -> bool:
    probe = ["Rscript", "-e", "library(survey)"]
    return (
        bool(shutil.which("Rscript")) and not subprocess.run(probe, capture_output=True).returncode
    )
