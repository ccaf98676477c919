"""Whole runs on many targets, against plain loops over a sample of them."""

import time
from pathlib import Path

import highspy
import numpy as np
import polars as pl
from scipy.optimize import linprog

from benchmarks.measure import Settings, report, side_by_side

BOX = (-20, 20)
_ROWS_EACH, _SAMPLE = 400, 200


def targets(settings: Settings) -> None:
    _against_loops(settings, int(1e6 * settings.scale), 6, 2_000, speed_up=100)


def nine(settings: Settings) -> None:
    _against_loops(settings, int(2e4 * settings.scale), 9, 5_000, speed_up=10)


def memory(settings: Settings) -> None:
    job = write_problem(settings.data, int(1e7 * settings.scale))
    command = settings.run(job, "--set", "inference.alpha=[0.001, 0.01, 0.05, 0.2]")
    (cost,) = side_by_side({"10 million targets in 4 scenarios": command}, 1, warm_up=False)
    report("GB", cost.gigabytes, at_most=1.5)


def write_problem(data: Path, n_targets: int, n_terms: int = 6, n_cells: int = 2_000) -> Path:
    """Synthetic cells with regressors 0 to 7, and targets at tenths in that range."""
    folder, terms = data / f"targets-{n_targets}-{n_terms}-{n_cells}", _terms(n_terms)
    if (folder / "job.toml").exists():
        return folder / "job.toml"
    folder.mkdir(parents=True, exist_ok=True)
    random = np.random.default_rng(0)
    cells = random.integers(0, 8, (n_cells, n_terms))
    slopes = np.append(1, random.uniform(-1, 1, n_terms - 1))
    index = np.repeat((cells - 3.5) @ slopes, _ROWS_EACH)
    survey = pl.DataFrame(np.repeat(cells, _ROWS_EACH, axis=0), terms, orient="row")
    survey = survey.with_columns(y=index + random.logistic(size=len(index)) > 0)
    survey.write_parquet(folder / "survey.parquet")
    points = random.integers(0, 71, (n_targets, n_terms)) / 10
    pl.DataFrame(points, terms, orient="row").write_parquet(folder / "targets.parquet")
    (folder / "job.toml").write_text(
        'data = { source = "survey.parquet", outcome = "y" }\n'
        f'model = {{ index = "{" + ".join(terms)}", box = {list(BOX)} }}\n'
        'targets = { source = "targets.parquet" }\n'
    )
    return folder / "job.toml"


def _against_loops(
    settings: Settings, n_targets: int, n_terms: int, n_cells: int, speed_up: float
) -> None:
    job = write_problem(settings.data, n_targets, n_terms, n_cells)
    (bigms,) = side_by_side({"bigms run": settings.run(job)}, settings.repeats)
    per_target = bigms.seconds / n_targets

    signed = pl.read_parquet(settings.data / "out/cells.parquet").filter(pl.col("sign") != 0)
    rows = signed["sign"].to_numpy()[:, None] * _regressors(signed, n_terms)
    sample = pl.read_parquet(settings.data / "out/targets.parquet").sample(_SAMPLE, seed=0)
    print(f"  {len(rows):,} constraints; bigms {per_target * 1e6:.1f} µs a target")
    for name, loop, least in (
        ("highspy", _highspy_loop, speed_up),
        ("linprog", _linprog_loop, None),
    ):
        started = time.perf_counter()
        plain = loop(rows, _regressors(sample, n_terms))
        each = (time.perf_counter() - started) / _SAMPLE
        print(f"  {name} loop: {each * 1e6:,.0f} µs a target, on {_SAMPLE} of them")
        report("speed-up", each / per_target, at_least=least)
        difference = np.abs(sample.select("lower", "upper").to_numpy() - plain).max()
        report("largest difference", difference, at_most=1e-6)


def _linprog_loop(rows: np.ndarray, points: np.ndarray) -> list[list[float]]:
    return [
        [r[0] + s * linprog(s * r[1:], -rows[:, 1:], rows[:, 0], bounds=BOX).fun for s in (1, -1)]
        for r in points
    ]


def _highspy_loop(rows: np.ndarray, points: np.ndarray) -> np.ndarray:
    """One model, whose objective changes. All the lower ends come first, which suits its basis."""
    highs, (n, width) = highspy.Highs(), rows[:, 1:].shape
    highs.setOptionValue("output_flag", False)
    highs.addVars(width, np.full(width, BOX[0]), np.full(width, BOX[1]))
    columns = np.arange(width, dtype=np.int32)
    starts, indices = np.arange(0, n * width, width, np.int32), np.tile(columns, n)
    highs.addRows(
        n, -rows[:, 0], np.full(n, np.inf), n * width, starts, indices, rows[:, 1:].ravel()
    )
    ends = np.empty((len(points), 2))
    for side, sign in enumerate((1, -1)):
        for number, point in enumerate(points):
            highs.changeColsCost(width, columns, sign * point[1:])
            highs.run()
            ends[number, side] = point[0] + sign * highs.getObjectiveValue()
    return ends


def _terms(n_terms: int) -> list[str]:
    return [f"x{k + 1}" for k in range(n_terms)]


def _regressors(frame: pl.DataFrame, n_terms: int) -> np.ndarray:
    return frame.select(*_terms(n_terms), intercept=1.0).to_numpy()
