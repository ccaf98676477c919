import functools
import json
import sys
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from bigms.job.load import validate_job
from bigms.job.schema import Job
from bigms.pipeline.run import run_job
from bigms.results import manifest
from bigms.runtime.errors import InputError
from tests.processes import run_command

ROOT = Path(__file__).parent.parent
SHARED = ROOT.parent / "shared"
BIGMS = [sys.executable, "-m", "bigms"]
SECTION_OF = {
    key: section
    for section, field in reversed(Job.model_fields.items())
    for key in field.annotation.model_fields
}
needs_shared = pytest.mark.skipif(not SHARED.exists(), reason="the larger surveys are absent")
# Reading the packages' metadata is a large part of a small run.
manifest.package_versions = functools.cache(manifest.package_versions)


class Result:
    def __init__(self, folder):
        self.manifest = json.loads((folder / "manifest.json").read_text())
        self.warnings = "\n".join(self.manifest["warnings"])
        for table in folder.glob("*.parquet"):
            setattr(self, table.stem, pl.read_parquet(table))


class Workspace:
    """Runs jobs in a folder. A job's keys are given without their sections."""

    def __init__(self, folder):
        self.folder = folder
        self.out = folder / "out"

    def write(self, name, content, **options):
        path = self.folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, str | bytes):
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        elif name.endswith(".csv"):
            pl.DataFrame(content).write_csv(path, **options)
        else:
            pl.DataFrame(content).write_parquet(path, **options)
        return str(path)

    def job(self, source, targets=None, **keys):
        if isinstance(source, dict | pl.DataFrame):
            source = self.write("survey.parquet", source)
        keys = {"source": source, "outcome": "y", "index": "x", "path": str(self.out)} | keys
        # The oracles take the first term to rise. Pass scale=None for the default.
        keys.setdefault("scale", 1)
        tree = {}
        for key, value in keys.items():
            tree.setdefault(SECTION_OF[key], {})[key] = value
        if isinstance(targets, dict | pl.DataFrame):
            targets = self.write("targets.parquet", targets)
        if targets:
            tree["targets"] = {"source": targets}
        return validate_job(tree)

    def run(self, source, **keys):
        run_job(self.job(source, **keys))
        return Result(self.out)

    def refusal(self, source, **keys):
        with pytest.raises(InputError) as caught:
            self.run(source, **keys)
        return str(caught.value)


def bigms(*arguments, cwd=None):
    return run_command(list(map(str, arguments)), cwd)


def assert_same(first, second, tables=("scenarios", "cells", "coefficients", "targets")):
    for table in tables:
        assert_frame_equal(
            getattr(first, table), getattr(second, table), rel_tol=1e-9, abs_tol=1e-12
        )


def snapshot(folder):
    return {p.relative_to(folder): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


def from_counts(columns, *cells):
    """Rows from tuples of covariates, then the number of ones, then the number of zeros."""
    rows = [(*c[:-2], y) for c in cells for y in [1] * c[-2] + [0] * c[-1]]
    return pl.DataFrame(rows, schema=[*columns.split(), "y"], orient="row")


def synthetic(seed=0, n=3000):
    """A weighted, stratified survey with ids reused across strata, and one lonely cluster."""
    random = np.random.default_rng(seed)
    x, g = random.integers(0, 6, n), random.integers(0, 3, n)
    stratum = random.integers(0, 6, n)
    psu = random.integers(0, 9, n) * (stratum > 0)
    latent = 0.8 * (x - 2.4) + 0.7 * (g - 1) + 0.1 * np.sin(7 * stratum + psu)
    return pl.DataFrame(
        {
            "x": x,
            "g": np.array(["a", "b", "c"])[g],
            "stratum": stratum,
            "psu": psu,
            "w": random.lognormal(0, 0.5, n),
            "y": (latent + random.logistic(size=n) > 0).astype(np.int64),
        }
    )


def continuous(seed=0, n=6000):
    """Raw covariates in 4 strata of 20 clusters. P(y) > 0.3 just where `truth` is positive."""
    random = np.random.default_rng(seed)
    x, v, d, psu = *random.normal(size=(2, n)), random.integers(0, 2, n), random.integers(0, 80, n)
    truth = x - 0.6 * v + 0.5 * d - 0.4
    chance = 1 / (1 + 7 / 3 * np.exp(-truth * np.exp(v / 3)))
    columns = {"x": x, "v": v, "d": d, "stratum": psu % 4, "psu": psu // 4, "truth": truth}
    return pl.DataFrame(
        columns | {"w": random.lognormal(0, 0.3, n), "y": random.random(n) < chance}
    )


BAND = {"index": "x + v + d", "weight": "w", "cluster": "psu", "strata": "stratum", "tau": 0.3}


DESIGN = {"index": "x + g", "weight": "w", "cluster": "psu", "strata": "stratum"}
REGIONS = ["sample", "asymptotic", "finite", "guarded"]
