import itertools

import numpy as np
import pytest

from bigms.diagnose.dropped import dropped_sets
from bigms.diagnose.ends import LOWER, UPPER, EndFinder
from bigms.method.constraints import Constraints
from tests.diagnose.support import scipy_label

ROWS = np.array([[x, 1, z] for x, z in [(0, 0), (1, 1), (1, 3), (2, 0), (3, 2), (4, 0), (4, 3)]])
SIGNS = np.array([-1, -1, -1, 1, 1, 1, 1])
CHANCES = np.array([0.02, 0.3, 0.1, 0.25, 0.2, 0.05, 0.01])


def search(target, label, epsilon=0, box=(-np.inf, np.inf), independent=True, **options):
    limits = (np.full(2, float(end)) for end in box)
    finder = EndFinder(Constraints.of(ROWS * 1.0, 1, *limits), epsilon, np.array(target, float))
    return dropped_sets(finder, SIGNS, LOWER if label else UPPER, CHANCES, independent, **options)


def brute_force(target, label, **options):
    minimal = []
    for size in range(len(ROWS) + 1):
        for cells in itertools.combinations(range(len(ROWS)), size):
            if not any(set(found) <= set(cells) for found in minimal):
                signs = np.where(np.isin(range(len(ROWS)), cells), 0, SIGNS)
                if scipy_label(ROWS, signs, target, **options) != label:
                    minimal.append(cells)
    return sorted(minimal)


@pytest.mark.parametrize(
    ("target", "label", "options"),
    [
        ([4, 1, 1], 1, {}),
        ([0.5, 1, 1], 0, {}),
        ([3, 1, 2], 1, {}),
        ([3.5, 1, 1], 1, {"epsilon": 0.3}),
        ([4.5, 1, 2], 1, {"box": (-4, 0.5)}),
    ],
)
def test_the_sets_are_those_of_brute_force(target, label, options):
    assert scipy_label(ROWS, SIGNS, target, **options) == label
    expected = brute_force(target, label, **options)
    assert len(expected) > 0
    by_cell = CHANCES[list({cell for cells in expected for cell in cells})].sum()
    for independent, combine in ((True, np.prod), (False, np.min)):
        found = search(target, label, independent=independent, **options)
        assert (found.sets, found.is_complete) == (expected, True)
        by_set = sum(combine(CHANCES[list(cells)]) for cells in expected)
        assert found.chance == pytest.approx(min(by_cell, by_set))


def test_a_label_that_the_box_gives_cannot_be_lost():
    found = search([20, 1, 1], 1, box=(-5, 5))
    assert (found.sets, found.is_complete, found.chance) == ([], True, 0)


@pytest.mark.parametrize("most_solves", [0, 1, 5, 9])
def test_a_search_cut_short_still_bounds_the_exact_probability(most_solves):
    whole, short = search([4, 1, 1], 1), search([4, 1, 1], 1, most_solves=most_solves)
    assert (whole.is_complete, short.is_complete, len(whole.sets) > 0) == (True, False, True)
    assert all(any(set(part) <= set(cells) for part in short.sets) for cells in whole.sets)
    lost = np.array(list(itertools.product([False, True], repeat=len(ROWS))))
    crosses = np.any([lost[:, list(cells)].all(axis=1) for cells in whole.sets], axis=0)
    exact = np.where(lost, CHANCES, 1 - CHANCES).prod(axis=1)[crosses].sum()
    assert 0 < exact <= short.chance
    assert (short.chance < 1) == (most_solves > 0)
