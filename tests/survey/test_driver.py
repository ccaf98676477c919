"""Passes over rows: how they share reads, and what is kept of them."""

from dataclasses import dataclass

import numpy as np
import polars as pl
import pytest

from bigms.pipeline.plan import make_plan
from bigms.runtime.progress import Observer
from bigms.runtime.tasks import Stages, Threads
from bigms.sources.parts import Piece
from bigms.survey import boundaries, driver, points
from bigms.survey.checkpoint import TaskProfiler
from bigms.survey.passes import RowPass, result_of
from tests.helpers import BAND, DESIGN, ROOT, assert_same, continuous, synthetic

ROWS = continuous(n=8000)
GRADED = BAND | {"region": "graded", "grid": {"x": [-2, 2], "v": [0], "d": [0]}}


@pytest.fixture
def source(work, monkeypatch):
    monkeypatch.setattr(points, "MOST_POINTS", 6000)
    return work.write("rows.parquet", ROWS, row_group_size=4000)


def reads(result):
    return result.manifest["checkpoint"]["scanned_rows"] / result.manifest["rows"]["read"]


def test_the_pass_in_the_manual_runs_shares_a_read_and_is_kept(work):
    page = (ROOT / "docs/architecture.md").read_text()
    names = {"dataclass": dataclass, "RowPass": RowPass, "np": np, "__name__": __name__}
    exec(page.split("```python\n")[1].split("```")[0], names)
    rows, stages = synthetic(), Stages(Threads(), Observer())
    plan = make_plan(work.job(rows, **DESIGN), TaskProfiler(stages, None))
    expected = [np.average(rows["y"], weights=rows["w"] * (rows["x"] > x)) for x in (1, 3)]
    for n_scanned in (len(rows), 0):
        reader = driver.Driver(plan.survey.parts, stages, f"{work.folder}/kept", f"{work.folder}/s")
        work_ = (result_of(names["RateAbove"]("x", least)) for least in (1, 3))
        assert reader.run(plan.rows, *work_) == pytest.approx(expected)
        assert reader.n_scanned == n_scanned


def test_graded_reads_three_times_and_a_new_alpha_or_target_not_at_all(work, source):
    assert reads(work.run(source, **GRADED)) == 3
    changed = GRADED | {"alpha": 0.2, "grid": {"x": [1], "v": [1], "d": [1]}}
    again = work.run(source, **changed)
    assert reads(again) == 0
    assert_same(again, work.run(source, **changed, checkpoint=False))


def test_a_run_that_fails_in_its_last_pass_resumes_there(work, source, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(boundaries.NewtonSums, "scores", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            work.run(source, **GRADED)
    resumed = work.run(source, **GRADED)
    assert reads(resumed) == 1
    for path in work.folder.glob(".bigms-checkpoints/v1/[pn]*/*.parquet"):
        path.write_bytes(path.read_bytes()[:-20])
    mended = work.run(source, **GRADED)
    assert reads(mended) > 0
    assert_same(mended, resumed)


def test_the_reads_for_quantiles_are_counted_and_kept(work):
    source = work.write("rows.parquet", ROWS.with_columns(pl.col.x.round(1)))
    keys = BAND | {"index": "d + x", "bins": {"x": {"quantiles": 4}}}
    assert [reads(work.run(source, **keys)) for _ in range(2)] == [2, 0]


def test_a_slow_file_is_parsed_for_one_pass_only(work, monkeypatch):
    calls, read = [], Piece.read
    monkeypatch.setattr(Piece, "read", lambda *a: calls.append(1) or (yield from read(*a)))
    source = work.write("rows.csv", ROWS)
    work.run(source, **BAND | {"index": "d"}, checkpoint=False)
    once = len(calls)
    found = work.run(source, **BAND, region="logit", checkpoint=False)
    assert (reads(found), len(calls)) == (3, 2 * once)
    assert once
