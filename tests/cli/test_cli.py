import json
import os
import subprocess
import sys
from contextlib import suppress

import polars as pl
import pytest

from bigms.cli.folders import report
from bigms.runtime.errors import InputError
from tests.helpers import BIGMS, ROOT, Result, bigms, from_counts, synthetic

pytestmark = pytest.mark.slow

CHOLESTEROL = ROOT / "jobs/cholesterol.toml"


def test_a_run_prints_its_summary_and_nothing_else(tmp_path):
    command = [*BIGMS, "run", CHOLESTEROL]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    text = " ".join(done.stdout.split())
    for expected in (
        "7,846 used of 8,591 Left out 745 with no outcome",
        "Cells signed: 6 of 8",
        "Intercept -50 -10",
        "1, above tau 4 51.3%",
        str(tmp_path / "out/cholesterol"),
    ):
        assert expected in text
    assert Result(tmp_path / "out/cholesterol").targets.height == 8


def test_rejection_exits_3_only_in_every_scenario(work):
    arguments = ("run", CHOLESTEROL, "--out", work.out, "--set")
    assert bigms(*arguments, "inference.epsilon=[0, 1, 2, 3, 99]").returncode == 0
    done = bigms(*arguments, "inference.epsilon=99")
    assert done.returncode == 3
    assert "Rejected" in done.stdout
    assert "cannot all hold" in done.stderr


@pytest.mark.parametrize("command", ["run", "check"])
def test_bad_input_exits_2_without_a_traceback(command, work):
    done = bigms(command, CHOLESTEROL, "--out", work.out, "--set", "data.outcome=RIAGENDR")
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr.startswith("Error: data.outcome must be 0/1")
    assert not work.out.exists()


def test_check_prints_the_plan_and_writes_nothing(tmp_path):
    done = bigms("check", CHOLESTEROL, "--set", "inference.tau=[0.1, 0.2]", cwd=tmp_path)
    assert done.returncode == 0
    assert "8,591 rows" in done.stdout
    assert "2: tau 0.1, 0.2" in done.stdout
    assert not list(tmp_path.iterdir())


def test_levels_cannot_steer_the_terminal(work):
    work.write("s.parquet", from_counts("x g", (0, "[a]", 1, 9), (1, "[red]\x1b[2J", 9, 1)))
    job = work.write("j.toml", 'data = {source="s.parquet", outcome="y"}\nmodel.index = "x + g"')
    assert "g[T.[red]\\x1b[2J]" in bigms("run", job, "--out", work.out).stdout


def test_a_terminal_gets_progress_bars(work):
    ours, theirs = pytest.importorskip("pty").openpty()
    command = [*BIGMS, "run", CHOLESTEROL, "--out", work.out]
    environment = os.environ | {"TERM": "xterm"}
    with subprocess.Popen(
        command, stderr=theirs, stdout=subprocess.DEVNULL, env=environment
    ) as run:
        os.close(theirs)
        shown = b""
        # Linux ends a terminal's output with an error.
        with suppress(OSError):
            while chunk := os.read(ours, 65536):
                shown += chunk
    assert run.returncode == 0
    assert b"Reading rows" in shown


def test_help_imports_nothing_heavy():
    code = "import sys, bigms.cli; print({'polars', 'numpy', 'dask'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


@pytest.mark.parametrize(("shape", "n_cells"), [("narrow", 104), ("wide", 4992)])
def test_a_simulated_survey_has_its_true_coefficients_within_the_bounds(shape, n_cells, work):
    folder = work.folder / "survey"
    options = ("--rows", "2e6", "--rows-per-file", "700000", "--shape", shape, "--strata", "4")
    assert bigms("simulate", folder, *options).returncode == 0
    assert bigms("run", folder / "job.toml", "--out", work.out).returncode == 0
    result, truth = Result(work.out), json.loads((folder / "truth.json").read_text())
    assert [file["rows"] for file in result.manifest["inputs"]] == [700_000, 700_000, 600_000]
    assert result.cells.height == n_cells
    assert result.coefficients["term"].to_list() == list(truth["coefficients"])
    for term, lower, upper in result.coefficients.select("term", "lower", "upper").rows():
        assert lower <= truth["coefficients"][term] <= upper < lower + 12


def test_simulation_is_seeded_and_overwrites_nothing(tmp_path):
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        bigms("simulate", tmp_path / name, "--rows", 100, "--seed", seed)
    a, b, c = (pl.read_parquet(tmp_path / name / "*.parquet") for name in "abc")
    assert (a.equals(b), a.equals(c)) == (True, False)
    assert bigms("simulate", tmp_path / "a").returncode == 2
    assert bigms("simulate", tmp_path / "d", "--rows", "1.5").returncode == 2


def test_report_draws_the_page_again_in_place_or_elsewhere(work):
    work.run(synthetic(), index="x + g")
    (work.out / "report.html").unlink()
    assert bigms("report", work.out).returncode == 0
    report(str(work.out), str(work.folder / "copy/page.html"))
    for path in (work.out / "report.html", work.folder / "copy/page.html"):
        assert "For whom is the chance of" in path.read_text("utf-8")
    for name in ("out/other.html", "survey.parquet"):
        with pytest.raises(InputError, match="--out"):
            report(str(work.out), str(work.folder / name))
    work.run(synthetic())
