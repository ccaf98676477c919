"""A whole run on many targets against SciPy's linprog on a sample of them."""

import time
from pathlib import Path

import numpy as np
import polars as pl
from scipy.optimize import linprog

from benchmarks.measure import Settings, report, side_by_side

TERMS = [f"x{k}" for k in range(1, 7)]
BOX = (-10, 10)
_CELLS, _ROWS_EACH, _SAMPLE = 2_000, 400, 200


def targets(settings: Settings) -> None:
    n_targets = int(1e6 * settings.scale)
    job = write_problem(settings.data, n_targets)
    (bigms,) = side_by_side({"bigms run": settings.run(job)}, settings.repeats)

    signed = pl.read_parquet(settings.data / "out/cells.parquet").filter(pl.col("sign") != 0)
    rows = -signed["sign"].to_numpy()[:, None] * _regressors(signed)
    sample = pl.read_parquet(settings.data / "out/targets.parquet").sample(_SAMPLE, seed=0)
    started = time.perf_counter()
    plain = [
        [r[0] + s * linprog(s * r[1:], rows[:, 1:], -rows[:, 0], bounds=BOX).fun for s in (1, -1)]
        for r in _regressors(sample)
    ]
    each = (time.perf_counter() - started) / _SAMPLE
    print(f"  {len(rows):,} constraints; bigms {bigms.seconds / n_targets * 1e6:.1f} µs a target")
    print(f"  linprog pair: {each * 1e6:,.0f} µs a target, on {_SAMPLE} of them")
    report("speed-up", each / (bigms.seconds / n_targets), at_least=300)
    difference = np.abs(sample.select("lower", "upper").to_numpy() - plain).max()
    report("largest difference", difference, at_most=1e-7)


def write_problem(data: Path, n_targets: int) -> Path:
    """Synthetic cells with regressors 0 to 7, and targets at tenths in that range."""
    folder = data / f"targets-{n_targets}"
    folder.mkdir(parents=True, exist_ok=True)
    random = np.random.default_rng(0)
    cells = random.integers(0, 8, (_CELLS, len(TERMS)))
    slopes = np.append(1, random.uniform(-1, 1, len(TERMS) - 1))
    index = np.repeat((cells - 3.5) @ slopes, _ROWS_EACH)
    survey = pl.DataFrame(np.repeat(cells, _ROWS_EACH, axis=0), TERMS, orient="row")
    survey = survey.with_columns(y=index + random.logistic(size=len(index)) > 0)
    survey.write_parquet(folder / "survey.parquet")
    points = random.integers(0, 71, (n_targets, len(TERMS))) / 10
    pl.DataFrame(points, TERMS, orient="row").write_parquet(folder / "targets.parquet")
    (folder / "job.toml").write_text(
        'data = { source = "survey.parquet", outcome = "y" }\n'
        f'model = {{ index = "{" + ".join(TERMS)}", box = {list(BOX)} }}\n'
        'targets = { source = "targets.parquet" }\n'
    )
    return folder / "job.toml"


def _regressors(frame: pl.DataFrame) -> np.ndarray:
    return frame.select(*TERMS, intercept=1.0).to_numpy()
