import math

import numpy as np
import polars as pl
import pytest

from bigms.diagnose.risk import assess_risk
from bigms.diagnose.target import find_target
from bigms.diagnose.truth import Truth, load_truth
from bigms.results.saved import Saved
from bigms.runtime.errors import InputError
from tests.diagnose.support import grid, output, saved_run, scipy_label, survey_with_means

DRAWS = 10_000
COSTS = {
    "false_positive": 2.0,
    "false_negative": 3.5,
    "true_positive": 0.5,
    "abstain_positive": 1.5,
    "abstain_negative": 0.25,
}
# By the right label, then by the action. A rejected fit counts as the worse mistake.
REGRET = {1: {1: 0, 0: 3, "open": 1, "rejected": 3}, 0: {1: 2, 0: 0, "open": 0.25, "rejected": 3}}
LINE = {"x": [0, 1, 2, 3]}


def risk_of(saved, means, **target):
    found = find_target(saved, {name: str(value) for name, value in target.items()})
    return assess_risk(saved.fitted, Truth(np.array(means), "a test"), target=found)


class Experiment:
    """Outcomes drawn again and again for fixed rows, and labelled without bigms."""

    def __init__(self, work, cells, means, n_units, design, alpha):
        random = np.random.default_rng(1)
        n_cells, self.means = len(means), np.array(means)
        weights = np.ones((n_cells, n_units))
        keys = {"index": " + ".join(c for c in cells.columns if c != "copy")}
        keys |= {"cells": [c for c in cells.columns if c == "copy"], "alpha": alpha, "costs": COSTS}
        if design != "simple":
            weights = random.lognormal(0, 0.3, n_units) * random.lognormal(0, 0.1, weights.shape)
            keys["weight"] = "w"
        # A unit is a row, or else a cluster with two rows in every cell that rise and fall as one.
        survey = survey_with_means(cells, means, n_units).with_columns(
            w=weights.ravel(), unit=np.tile(np.arange(n_units), n_cells)
        )
        if design == "clustered":
            survey, keys["cluster"] = pl.concat([survey, survey]), "unit"
        self.saved = saved_run(work, survey, **keys)

        shared = random.random((DRAWS, n_units), np.float32)
        totals = [
            ((shared if design == "clustered" else random.random(shared.shape, np.float32)) < mean)
            @ cell_weights
            for mean, cell_weights in zip(means, weights, strict=True)
        ]
        scores = np.column_stack(totals) - 0.5 * weights.sum(axis=1)
        widths = np.sqrt(math.log(2 * n_cells / alpha) / 2 * (weights**2).sum(axis=1))
        signs = np.sign(scores) * (np.abs(scores) > widths)
        self.patterns, counts = np.unique(signs, axis=0, return_counts=True)
        self.shares = counts / DRAWS
        self.regressors = np.insert(cells.drop("copy", strict=False).to_numpy(), 1, 1, axis=1)

    def frequencies(self, target, right):
        """Of other signs, and of another label and the regret under each rule."""
        point, true = np.insert(list(target.values()), 1, 1), np.sign(self.means - 0.5)
        assert scipy_label(self.regressors, true, point) == right
        labels = [scipy_label(self.regressors, signs, point) for signs in self.patterns]
        is_open = np.array([label == "open" for label in labels])
        differs = np.array([label != right for label in labels])
        regret = np.array([REGRET[right][label] for label in labels])
        bad_draw = 2 / 5 if right else 3 / 5
        return self.shares @ np.column_stack(
            [
                (self.patterns != true).any(axis=1),
                differs,
                regret,
                np.where(is_open, bad_draw, differs),
                np.where(is_open, bad_draw * REGRET[right][1 - right], regret),
            ]
        )


PLANE, PLANE_MEANS = grid(x=[0, 1, 2], z=[0, 1]), [0.24, 0.26, 0.26, 0.74, 0.74, 0.76]
COPIES = grid(x=[0, 1], copy=[0, 1, 2, 3])


@pytest.mark.parametrize(
    ("cells", "means", "n_units", "design", "alpha", "target", "right"),
    [
        (PLANE, PLANE_MEANS, 120, "simple", 0.05, {"x": 1, "z": 1}, 1),
        (PLANE, PLANE_MEANS, 130, "weighted", 0.05, {"x": 0.5, "z": 0}, 0),
        (PLANE, PLANE_MEANS, 130, "clustered", 0.05, {"x": 1.5, "z": 1}, 1),
        (COPIES, [0.1] * 4 + [0.76] * 4, 110, "clustered", 0.05, {"x": 1.5}, 1),
        # A cell at τ, at a large α, gets wrong signs.
        (grid(x=[0, 1, 2]), [0.2, 0.5, 0.8], 60, "clustered", 0.6, {"x": 2}, 1),
    ],
)
def test_every_bound_is_above_its_frequency(
    work, cells, means, n_units, design, alpha, target, right
):
    experiment = Experiment(work, cells, means, n_units, design, alpha)
    risk = risk_of(experiment.saved, means, **target)
    bounds = np.array([risk.groups[0].global_bound, *risk.target.abstain, *risk.target.randomize])
    seen = experiment.frequencies(target, right)
    is_wrong = (experiment.patterns != 0) & (experiment.patterns != risk.groups[0].signs)
    wrong = experiment.shares @ is_wrong.any(axis=1)
    assert (wrong > 0) == (0.5 in means)
    assert wrong < risk.groups[0].wrong_sign
    assert (seen > 0).all()
    assert (seen < bounds).all()
    assert (bounds < 1).all()
    assert bounds[3] < bounds[1] < bounds[0]


def test_the_product_would_fail_where_cells_share_clusters(work):
    means = [0.1] * 4 + [0.76] * 4
    experiment = Experiment(work, COPIES, means, 110, "clustered", 0.05)
    risk = risk_of(experiment.saved, means, x=1.5)
    assert risk.target.dropped_sets.sets == [(4, 5, 6, 7)]
    product = risk.groups[0].wrong_sign + risk.groups[0].dropped[4:].prod()
    seen = experiment.frequencies({"x": 1.5}, 1)[1]
    assert 3 * product < seen < risk.target.abstain.misclassification


@pytest.mark.parametrize(("x", "cells", "right"), [(3.5, [2, 3], 1), (1, [1], 0)])
def test_the_formulas_are_the_literal_ones(work, x, cells, right):
    sizes, means, alpha = np.array([40, 190, 160, 70]), np.array([0.1, 0.3, 0.7, 0.8]), 0.5
    survey = pl.DataFrame({"x": np.repeat(LINE["x"], sizes), "y": np.arange(sizes.sum()) % 2})
    risk = risk_of(saved_run(work, survey, alpha=alpha, costs=COSTS), means, x=x)

    n = sizes.sum()
    g, width = np.abs(means - 0.5) * sizes / n, sizes / n * np.sqrt(np.log(8 / alpha) / 2 / sizes)
    wrong = np.exp(-2 * n**2 / sizes * (g + width) ** 2).sum()
    lost = np.exp(-2 * n**2 / sizes * np.maximum(g - width, 0) ** 2)
    crossing, bad_draw = lost[cells].prod(), 2 / 5 if right else 3 / 5
    assert wrong + lost.sum() < 1
    assert risk.groups[0].global_bound == pytest.approx(wrong + lost.sum(), rel=1e-12)
    assert [*risk.target.abstain, *risk.target.randomize] == pytest.approx(
        [
            wrong + crossing,
            3 * wrong + REGRET[right]["open"] * crossing,
            wrong + bad_draw * crossing,
            3 * wrong + bad_draw * REGRET[right][1 - right] * crossing,
        ],
        rel=1e-12,
    )


def test_costs_that_never_abstain(work):
    means = [0.3, 0.35, 0.65, 0.7]
    costs = {"abstain": 5.0, "false_negative": 2.0}
    saved = saved_run(work, survey_with_means(LINE, means), costs=costs)
    one, zero = risk_of(saved, means, x=2), risk_of(saved, means, x=1)
    wrong, lost = one.groups[0].wrong_sign, one.groups[0].dropped[1]
    assert one.target.abstain == pytest.approx((wrong, 2 * wrong))
    assert zero.target.abstain == pytest.approx((wrong + lost, 2 * wrong + lost))
    assert "gives an open target the label 1" in output("risk", work.out, "x=1")


def test_a_pinned_target_has_no_regret_and_no_discount_for_the_draw(work):
    means = [0.3, 0.7, 0.9, 0.9]
    survey = survey_with_means(grid(x=[0, 1], copy=[0, 1]), means)
    risk = risk_of(saved_run(work, survey, cells="copy"), means, x=0)
    assert (risk.target.lower, risk.target.upper, risk.target.label) == (0, 0, 0)
    chance = risk.groups[0].wrong_sign + risk.groups[0].dropped[0]
    assert risk.target.abstain == risk.target.randomize == (pytest.approx(chance), None)
    assert "pin this target's index at 0" in output("risk", work.out, "x=0")
    assert "regret is undefined" in output("risk", work.out, "x=1")


def test_epsilon_moves_the_population_label_or_leaves_none(work):
    work.run(survey_with_means(LINE, [0.2, 0.3, 0.7, 0.8]), epsilon=[0, 0.4, 0.6])
    assert "leave it open" in output("risk", work.out, "x=1.7")
    assert "label 1, with bounds [0.1, 0.3]" in output("risk", work.out, "x=1.7", "--scenario", 1)
    text = output("risk", work.out, "x=1.7", "--scenario", 2)
    assert "fit no coefficients at this epsilon" in text
    assert "For this target" not in text


def test_an_interval_with_an_open_end_proves_nothing(work):
    cells, means = {"a": [0.0, 1, 2], "b": [1.0, 2, np.inf]}, [0.2, 0.7, 0.9]
    keys = {"intervals": {"x": ["a", "b"]}, "grid": {"x": [3]}}
    risk = risk_of(saved_run(work, survey_with_means(cells, means), **keys), means, x=3)
    assert (risk.target.lower, risk.target.dropped_sets.sets) == (1, [(1,)])


def test_it_says_which_means_and_region_it_describes(work):
    work.run(
        survey_with_means(grid(s=["a", "b"], x=[0, 1]), [0.2, 0.8, 0.8, 0.2]),
        by="s",
        region=["guarded", "finite"],
        design="fixed",
    )
    text = output("risk", work.out)
    assert "region = finite and design = fixed, and NOT the labels of this run" in text
    assert "plugged in" in text
    assert "s = b (true signs do not fit)" in text
    truth = work.write("truth.csv", "x,s,mean\n1.0,b,0.9\n0,b,0.5\n1,a,0.9\n0,a,0.1\n7,a,0.3\n")
    text = output("risk", work.out, "--truth", truth, "--scenario", 1)
    assert all(part in text for part in ("as in this run", "hypothesised", "at tau", "1 cell"))
    assert "do not fit" not in text
    from_cells = output("risk", work.out, "--truth", work.out / "cells.parquet")
    assert "s = b (true signs do not fit)" in from_cells

    for content, message in {
        "x,s,mean\n0,a,0.1\n1,a,0.9\n0,b,0.1\n": "no mean for 1 cell, such as s = b, x = 1",
        "x,s,mean\n0,a,10\n1,a,0.9\n0,b,0.1\n1,b,1\n": "outside",
        "x,s,mean\n0,a,0\n1,a,1\n0,b,0\n1,b,1\n1,b,0\n": "two different means",
        "x,s,means\n0,a,0.1\n": "Did you mean 'means'",
        "x,s,mean\nlow,a,0.1\n": "x is text",
    }.items():
        with pytest.raises(InputError, match=message):
            output("risk", work.out, "--truth", work.write("truth.csv", content))


def test_replicate_weights_are_refused(work):
    survey = survey_with_means(LINE, [0.2, 0.3, 0.7, 0.8]).with_columns(w=1, r1=0.5, r2=1.5)
    work.run(survey, weight="w", replicates={"columns": "r*", "method": "fay", "rho": 0.5})
    with pytest.raises(InputError, match="replicate"):
        output("risk", work.out)


def test_an_unclear_truth_file_gets_advice_that_can_be_followed(work):
    work.run({"x": [0, 0, 1, 1], "y": [0, 1, 0, 1]})
    with pytest.raises(InputError, match=r"decimals or thousands\. Save it as Parquet"):
        load_truth(Saved.open(str(work.out)), work.write("t.csv", "x;mean\n0;1.234\n"))
