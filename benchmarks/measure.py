"""Times whole processes in turn, and prints figures beside their targets."""

import itertools
import json
import shutil
import statistics
import subprocess
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

HERE = Path(__file__).parent
BIGMS = [sys.executable, "-m", "bigms"]
FRESH = "fresh-checkpoint"
# A child's peak memory starts from its parent's size, so a small process starts the command.
_STOPWATCH = """
import resource, subprocess, sys, time
started = time.perf_counter()
status = subprocess.call(sys.argv[1:], stdout=sys.stderr)
print(time.perf_counter() - started, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
sys.exit(status)
"""
Command = Sequence[str | Path]


class Settings(NamedTuple):
    data: Path
    repeats: int
    scale: float

    def survey(
        self, shape: str, rows: float, clusters: int | None = None, rows_per_file: float = 2e6
    ) -> Path:
        """A synthetic survey, written on first use."""
        count = int(rows * self.scale)
        name = f"{shape}-{count}{f'-{clusters}' if clusters else ''}"
        folder = self.data / (name if rows_per_file == 2e6 else f"{name}-by-{rows_per_file:.0f}")
        if not (folder / "job.toml").exists():
            options = [
                "--shape",
                shape,
                "--rows",
                str(count),
                "--rows-per-file",
                str(rows_per_file),
            ]
            options += ["--clusters", str(clusters)] if clusters else []
            measure([*BIGMS, "simulate", folder, *options])
        return folder

    def repeated(self, folder: Path, times: int) -> Path:
        """A larger survey that lists the same files under several names."""
        larger = folder.with_name(f"{folder.name}x{times}")
        if not (larger / "job.toml").exists():
            larger.mkdir(exist_ok=True)
            for copy, file in itertools.product(range(times), folder.glob("*.parquet")):
                # Only under keys of their own do identical files count as different rows.
                (larger / f"copy={copy}").mkdir(exist_ok=True)
                (larger / f"copy={copy}" / file.name).symlink_to(file)
            job = (folder / "job.toml").read_text()
            (larger / "job.toml").write_text(job.replace('source = "', 'source = "copy=*/'))
        return larger

    def run(self, job: Path, *options: str) -> Command:
        """A first run: `measure` clears its checkpoint beforehand."""
        fresh = [] if "--no-checkpoint" in options else ["--checkpoint", self.data / FRESH]
        return [*BIGMS, "run", job, "--out", self.data / "out", *fresh, *options]

    def stage_seconds(self) -> dict[str, float]:
        return json.loads((self.data / "out/manifest.json").read_text())["seconds"]


class Cost(NamedTuple):
    seconds: float
    gigabytes: float

    def __str__(self) -> str:
        return f"{self.seconds:.2f} s, {self.gigabytes:.2f} GB"


def measure(command: Command) -> Cost:
    for argument in command:
        if isinstance(argument, Path) and argument.name == FRESH:
            shutil.rmtree(argument, ignore_errors=True)
    done = subprocess.run(
        [sys.executable, "-c", _STOPWATCH, *command], capture_output=True, text=True
    )
    if done.returncode:
        sys.exit(f"{command} failed:\n{done.stderr}")
    seconds, peak = map(float, done.stdout.split())
    return Cost(seconds, peak * (1 if sys.platform == "darwin" else 1024) / 1e9)


def side_by_side(commands: Mapping[str, Command], repeats: int, warm_up: bool = True) -> list[Cost]:
    """Median time and greatest memory. The commands take turns, after one round to warm up."""
    rounds = [[measure(command) for command in commands.values()] for _ in range(repeats + warm_up)]
    costs = [
        Cost(statistics.median(c.seconds for c in runs), max(c.gigabytes for c in runs))
        for runs in zip(*rounds[warm_up:], strict=True)
    ]
    for name, cost in zip(commands, costs, strict=True):
        print(f"  {name}: {cost}")
    return costs


def report(
    what: str, value: float, at_most: float | None = None, at_least: float | None = None
) -> None:
    verdict = ""
    if at_most is not None:
        verdict = f" (at most {at_most:g}: {'met' if value <= at_most else 'MISSED'})"
    if at_least is not None:
        verdict = f" (at least {at_least:g}: {'met' if value >= at_least else 'MISSED'})"
    print(f"  => {what}: {value:.4g}{verdict}")
