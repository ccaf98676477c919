"""Real surveys that the repository does not hold, against R's survey package and SciPy.

test_reference.py checks the same designs and outcomes on small inputs.
"""

from math import inf

import pytest

from tests.helpers import SHARED, needs_shared
from tests.pipeline.test_reference import (
    assert_bounds_and_labels,
    assert_logit,
    assert_scores,
    reference,
    run,
)

pytestmark = needs_shared
JOBS = SHARED / "jobs"


def test_diabetes_in_62_nested_clusters(work):
    result = run(JOBS / "diabetes.toml", work, "model.logit=true")
    assert result.manifest["design"]["clusters"] == 62
    assert_scores(result, reference("diabetes"))
    assert_logit(result, reference("diabetes_logit"))
    expected = [
        ("sample", 0, [-60, -50, 10, 20, 0, 10], (17, 11, 0)),
        ("asymptotic", 0, [-80, -50, 0, 40, -20, 20], (11, 11, 6)),
        ("guarded", 0, [-90, -40, -10, 40, -30, 20], (10, 8, 10)),
    ]
    assert_bounds_and_labels(result, expected)


def test_most_adults_get_a_label_for_diabetes_from_raw_covariates(work):
    keys = ("model.index=Age + BMI + Poverty + Gender", 'inference.region=["graded", "flexible"]')
    graded, flexible = run(JOBS / "diabetes.toml", work, *keys).scenarios["share_abstain"]
    assert flexible < graded < 0.35


def test_hopelessness_in_half_a_million_rows_with_lonely_strata(work):
    result = run(JOBS / "hopeless.toml", work)
    assert_scores(result, reference("hopeless"))
    assert_bounds_and_labels(result, [("guarded", 0, [-9, inf, -inf, -3], (4, 4, 0))])


def test_air_conditioning_with_96_replicates(work):
    assert_scores(run(JOBS / "air_conditioning.toml", work), reference("air_conditioning"))


@pytest.mark.slow
def test_the_districts_reject_an_index_for_marijuana_that_leaves_them_out(work):
    scenarios = run(JOBS / "marijuana.toml", work).scenarios
    assert scenarios.select("status", "n_signed", "n_cells").row(0) == ("rejected", 102, 1152)
