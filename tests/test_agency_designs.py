"""Runs the blocks of docs/data.md on synthetic files that have the agencies' column names."""

import re
import subprocess

import numpy as np
import polars as pl
import pyreadstat
import pytest

from bigms.job.load import load_job
from bigms.pipeline.run import run_job
from tests.helpers import ROOT, Result

pytestmark = pytest.mark.draws
PAGE = (ROOT / "docs/data.md").read_text().partition("\n## Public surveys")[2]
SECTIONS = dict(re.findall(r"^### (.*?)\n(.*?)(?=^### |\Z)", PAGE, re.M | re.S))
N = 240
X, ROW = np.arange(N) // 2 % 3, np.arange(N)


@pytest.fixture
def random():
    return np.random.default_rng(0)


def outcomes(random, *shape):
    return (random.random((*shape, N)) < 0.2 + 0.3 * X).astype(float)


def numbered(prefix, rows):
    return {f"{prefix}{i}": values for i, values in enumerate(rows, 1)}


def run(name, work, *files, settings=("data.outcome=y",)):
    """Write the columns under the block's file names, in order, and run the block."""
    blocks = dict(re.findall(r"^```(\w+)\n(.*?)^```", SECTIONS[name], re.M | re.S))
    names = re.findall(r'^source *= "(.*)"', blocks["toml"], re.M)
    for file, columns in zip(names, files, strict=True):
        path, frame = work.folder / file, pl.DataFrame(columns)
        if path.suffix == ".csv":
            frame.write_csv(path)
        elif path.suffix == ".dta":
            frame.to_pandas().to_stata(path, write_index=False)
        else:
            write = pyreadstat.write_sav if path.suffix == ".sav" else pyreadstat.write_xport
            write(frame.to_pandas(), str(path))
    job = work.write("job.toml", blocks["toml"])
    subprocess.run(["bash", "-ec", blocks.get("sh", "")], cwd=work.folder, check=True)
    run_job(load_job(work.folder / job, [*settings, "model.index=x", f"output.path={work.out}"]))
    return Result(work.out)


def terms(y):
    """Each row's part in each cell's score, before weighting."""
    return (y - 0.5)[:, None] * (X[:, None] == np.arange(3))


def assert_replicated(result, ys, weight, replicates, scale):
    totals = np.array([weight @ terms(y) for y in ys])
    variance = np.mean(
        [scale * np.square((replicates - weight) @ terms(y)).sum(0) for y in ys], axis=0
    )
    if len(ys) > 1:
        variance += (1 + 1 / len(ys)) * totals.var(axis=0, ddof=1)
    assert len(result.manifest["design"]["replicates"]) == len(replicates)
    assert result.cells["score"].to_numpy() == pytest.approx(totals.mean(0) / weight.sum())
    assert result.cells["std_error"].to_numpy() == pytest.approx(variance**0.5 / weight.sum())
    assert "replicate" not in result.warnings


def assert_clustered(result, y, weight):
    """For 10 strata of 2 clusters, each of 12 successive rows."""
    sums = (weight[:, None] * terms(y)).reshape(10, 2, 12, 3).sum(axis=2)
    error = np.square(sums[:, 0] - sums[:, 1]).sum(axis=0) ** 0.5 / weight.sum()
    assert result.cells["std_error"].to_numpy() == pytest.approx(error)
    assert result.manifest["design"]["weight_sum"] == pytest.approx(weight.sum())


def half_samples(random, count):
    weight = random.integers(10, 30, N) * 2.0
    return weight, weight * random.choice([0.5, 1.5], (count, N))


def test_every_survey_on_the_page_is_tested():
    assert list(SECTIONS) == ["ACS PUMS", "CPS ASEC", "NHANES", "BRFSS", "DHS", "PISA", "SCF"]


def test_acs(work, random):
    y, (weight, replicates) = outcomes(random), half_samples(random, 80)
    serial = np.array([f"2022HU{i:07}" for i in ROW // 2])
    persons = {"SERIALNO": serial, "PUMA": 1, "y": y, "PWGTP": weight}
    homes = {"SERIALNO": serial[::-2], "PUMA": 1, "x": X[::-2], "WGTP": 1, "WGTP1": 1}
    result = run("ACS PUMS", work, persons | numbered("PWGTP", replicates), homes)
    assert_replicated(result, [y], weight, replicates, 4 / 80)


@pytest.mark.parametrize("key", ["H_SEQ", "h_seq"])
def test_cps(key, work, random):
    y, (weight, replicates) = outcomes(random), half_samples(random, 160)
    place = {"PPPOS": 41 + ROW % 2}
    persons = {"PH_SEQ": ROW // 2, **place, "x": X, "y": y, "MARSUPWT": 100 * weight}
    weights = {key: ROW // 2, **place, "PWWGT0": weight} | numbered("PWWGT", replicates)
    result = run("CPS ASEC", work, persons, pl.DataFrame(weights).reverse())
    assert_replicated(result, [y], weight, replicates, 4 / 160)


def test_nhanes(work, random):
    y, weight = outcomes(random), random.integers(10, 30, N) * (ROW >= 12.0)
    design = {"SDMVSTRA": ROW // 24, "SDMVPSU": 1 + ROW // 12 % 2, "WTMEC2YR": weight}
    examined = {"SEQN": ROW[12:], "y": y[12:]}
    result = run("NHANES", work, {"SEQN": ROW, "x": X} | design, examined)
    assert_clustered(result, y, weight)
    assert result.manifest["rows"]["left_out"]["unmatched_key"] == 12


@pytest.mark.parametrize(
    ("name", "columns", "unit"),
    [("BRFSS", ["_STSTR", "_PSU", "_LLCPWT"], 1), ("DHS", ["v022", "v021", "v005"], 10**6)],
)
def test_brfss_and_dhs(name, columns, unit, work, random):
    y, weight = outcomes(random), random.integers(10, 30, N)
    design = dict(zip(columns, [ROW // 24, ROW // 12, weight * unit], strict=True))
    assert_clustered(run(name, work, {"x": X, "y": y} | design), y, weight)


def test_pisa(work, random):
    ys, (weight, replicates) = outcomes(random, 10), half_samples(random, 80)
    values = {f"PV{i}MATH": 400 + 40 * y for i, y in enumerate(ys, 1)}
    pupils = pl.DataFrame({"x": X, "W_FSTUWT": weight} | values | numbered("W_FSTURWT", replicates))
    both = pl.concat(pupils.with_columns(CNT=pl.lit(country)) for country in ("FIN", "EST"))
    result = run("PISA", work, both, settings=())
    assert_replicated(result, ys, weight, replicates, 1 / (80 * 0.5**2))


def test_scf(work, random):
    ys, weight = outcomes(random, 5), random.integers(10, 30, N) * 1.0
    draws = random.multinomial(N, np.full(N, 1 / N), 999).astype(float)
    households = pl.concat(
        pl.DataFrame({"yy1": ROW, "y1": 10 * ROW + i, "x": X, "y": y, "x42001": weight})
        for i, y in enumerate(ys, 1)
    )
    counts = np.where(draws > 0, draws, np.nan)
    weights = numbered("wt1b", weight + 0 * counts) | numbered("mm", counts)
    result = run("SCF", work, households, {"yy1": ROW, "y1": 10 * ROW + 1} | weights)
    assert_replicated(result, ys, weight, weight * draws, 1 / 998)
