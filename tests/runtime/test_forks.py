"""A forked process either works or says to use spawn. It never hangs."""

import subprocess
import sys

import pytest

from tests.helpers import ROOT
from tests.processes import running

SCRIPT = """
import multiprocessing
import polars as pl
import bigms

def fit(is_frame):
    data = pl.DataFrame({"gpa": [0, 1], "callback": [0, 1]}) if is_frame else path
    return bigms.fit(data, "callback ~ gpa").scenarios.height

def in_a_fork():
    with multiprocessing.get_context("fork").Pool(1) as pool:
        for is_frame in (False, True):
            try:
                print(pool.apply(fit, [is_frame]), flush=True)
            except bigms.BigmsError as error:
                print("spawn" in error.advice, flush=True)

path = "jobs/data/resumes.csv"
in_a_fork()
pl.read_csv(path)
in_a_fork()
print(fit(False), flush=True)
in_a_fork()
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux lists a process's threads")
def test_a_fork_works_until_the_parent_has_used_polars():
    command = [sys.executable, "-c", SCRIPT]
    with running(command, cwd=ROOT, stdout=subprocess.PIPE, stderr=None, text=True) as process:
        output, _ = process.communicate(timeout=90)
    assert output.split() == ["1", "1", "True", "True", "1", "True", "True"]


def test_polars_has_bound_numpy_before_any_task_starts():
    code = "import polars, bigms.runtime.tasks, numpy; assert polars._dependencies.numpy is numpy"
    subprocess.run([sys.executable, "-c", code], check=True)
