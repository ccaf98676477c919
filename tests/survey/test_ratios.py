from dataclasses import dataclass

import numpy as np
import polars as pl
import pytest

from bigms.pipeline.plan import make_plan
from bigms.runtime.progress import Observer
from bigms.runtime.tasks import Stages, Threads
from bigms.sources.profiles import profile_files
from bigms.survey.driver import Driver
from bigms.survey.passes import result_of
from bigms.survey.ratios import DomainSums, Ratios, estimate_ratios
from tests.helpers import Workspace, synthetic


@dataclass(frozen=True)
class Guessed(DomainSums):
    name = "guessed"

    def domains(self, rows):
        return pl.DataFrame({"guess": rows.covariates["x"] > 2})


@pytest.mark.parametrize("cluster", [["psu"], []])
def test_ratios_that_share_rows_equal_plain_linearisation(tmp_path, cluster):
    rows = synthetic(n=600).filter(pl.col("stratum") > 0).with_row_index("id")
    job = Workspace(tmp_path).job(rows, weight="w", strata="stratum", cluster=cluster)
    plan = make_plan(job, profile_files)
    driver = Driver(plan.survey.parts, Stages(Threads(), Observer()), None, str(tmp_path / "s"))
    (survey,) = driver.run(plan.rows.with_cells(job.model, [], True), result_of(Guessed()))
    assert survey.cells["guess"].to_list() == [False, True]
    # The sensitivity, the share of wrong guesses, and a ratio of nothing.
    ratio, cell = np.array([[0, 0, 1, 1, 2], [0, 1, 0, 1, 0]])
    top = np.array([[0, 0], [0, 1], [0, 1], [1, 0], [0, 0]])
    bottom = np.array([[0, 1], [0, 1], [1, 1], [1, 1], [0, 0]])
    found = estimate_ratios(survey, Ratios(ratio, cell, top, bottom))
    w, y, guess = rows["w"], rows["y"], (rows["x"] > 2).cast(int)
    for number, (a, b) in enumerate([(w * y * guess, w * y), (w * (y != guess), w)]):
        scores = rows.with_columns(u=(a - a.sum() / b.sum() * b) / b.sum())
        units = scores.group_by("stratum", *cluster or ["id"]).agg(pl.sum("u"))
        variance = units.group_by("stratum").agg(pl.var("u") * pl.len())["u"].sum()
        assert found.estimate[number] == pytest.approx(a.sum() / b.sum())
        assert found.std_error[number] == pytest.approx(variance**0.5)
        assert found.df[number] == len(units) - 5
    assert np.isnan([found.estimate[2], found.std_error[2]]).all()
