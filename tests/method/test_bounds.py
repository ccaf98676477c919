import numpy as np
import pytest

from bigms.method import bounds, simplex
from bigms.method.bounds import index_bounds, minimize_plainly
from bigms.method.constraints import Constraints
from bigms.runtime import kernels
from tests.oracles import linprog_bounds

KINDS = ["general", "degenerate", "pinned", "one-sided", "collinear", "dummies", "few", "scaled"]


@pytest.fixture(autouse=True, params=["interpreted", "compiled"])
def mode(request, monkeypatch):
    monkeypatch.setattr(kernels, "_steps_taken", np.inf if request.param == "compiled" else -1e12)


def problem(kind, seed):
    random = np.random.default_rng([seed, KINDS.index(kind)])
    width, n = random.integers(2, 7), random.integers(0, 5) if kind == "few" else 60

    def draw(count):
        if kind == "general":
            return random.normal(size=(count, width))
        values = random.integers(-2, 3, (count, width)).astype(float)
        if kind == "dummies":
            values[:, 1:] = np.eye(width)[random.integers(0, width, count), 1:]
        return np.column_stack([values, np.ones(count)])

    cells, targets = draw(n), draw(40)
    if kind == "collinear":
        cells[:, 1] = cells[:, -1] * 2 - cells[:, -2] * (width > 2)
    targets = np.vstack([cells[:10], targets, np.eye(cells.shape[1])])
    scale = random.choice([1, -1])
    truth = np.append(scale, random.integers(-2, 3, cells.shape[1] - 1))
    index = cells @ truth
    signs = np.sign(index) * (random.random(n) < 0.7)
    if kind == "pinned":
        signs[index == 0] = random.choice([1, -1], (index == 0).sum())
    if kind == "one-sided":
        signs[signs < 0] = 0
    box = (-10, 10) if seed % 3 == 0 and kind != "scaled" else (-np.inf, np.inf)
    epsilon = 0.25 if seed % 4 == 1 else 0
    return cells, signs.astype(np.int8), targets, scale, epsilon, box


def constraints_of(cells, scale, box):
    return Constraints.of(cells, scale, *np.tile(box, (cells.shape[1] - 1, 1)).T.astype(float))


@pytest.mark.parametrize("kind", KINDS)
def test_batch_bounds_equal_independent_solves(kind):
    assert sum(compare_bounds(kind, seed) for seed in range(6)) >= 3


def compare_bounds(kind, seed):
    """Returns whether the signs could hold, so that there were bounds to compare."""
    cells, signs, targets, scale, epsilon, box = problem(kind, seed)
    # Other units for the regressors change nothing but the unit of the index.
    units = 10.0 ** np.resize([5, -3, 0, 6], cells.shape[1]) if kind == "scaled" else np.ones(1)
    constraints = constraints_of(cells * units, scale, box)
    fits = constraints.margin(signs).allows(epsilon * units[0], strict=False)
    assert fits == (linprog_bounds(cells, signs, targets[0], scale, epsilon, box) is not None)
    if not fits:
        return False
    polytope = constraints.polytope(signs, epsilon * units[0])
    batch = np.column_stack(index_bounds(polytope, targets * units)) / units[0]
    plain = np.column_stack(index_bounds(polytope, targets * units, minimize_plainly)) / units[0]
    np.testing.assert_allclose(batch, plain, rtol=1e-9, atol=1e-9)
    assert (np.sign(batch) == np.sign(plain)).all()
    scipy = np.array([linprog_bounds(cells, signs, t, scale, epsilon, box) for t in targets[::4]])
    np.testing.assert_allclose(batch[::4], scipy, rtol=1e-7, atol=1e-7)
    assert ((batch[::4] == 0) == (np.abs(scipy) < 1e-7)).all()
    return True


def test_the_batch_does_not_lean_on_the_fallback(monkeypatch):
    sizes = []

    def counting(polytope, costs):
        sizes.append(len(costs))
        return minimize_plainly(polytope, costs)

    monkeypatch.setattr(bounds, "minimize_plainly", counting)
    for kind in KINDS:
        cells, signs, targets, scale, _, box = problem(kind, 0)
        index_bounds(constraints_of(cells, scale, box).polytope(signs, 0), targets)
    assert sizes == [0] * len(KINDS)


@pytest.mark.parametrize(
    ("name", "value"), [("_RELAXATION", 0.3), ("_MAX_INVERSE", 2), ("_POOL_ITEMS", 1)]
)
def test_certificates_catch_a_walk_that_goes_wrong(name, value, monkeypatch):
    # Compiled code would keep the constants that it was compiled with.
    monkeypatch.setattr(simplex, "_walk", simplex._walk.__wrapped__)
    monkeypatch.setattr(simplex, name, value)
    cells, signs, targets, scale, _, box = problem("general", 3)
    polytope = constraints_of(cells, scale, box).polytope(signs, 0)
    np.testing.assert_allclose(
        index_bounds(polytope, targets),
        index_bounds(polytope, targets, minimize_plainly),
        atol=1e-9,
    )


@pytest.mark.parametrize("seed", range(4))
def test_witnesses_spare_open_targets_their_programs_and_change_no_label(seed, monkeypatch):
    random = np.random.default_rng(seed)
    cells, targets = (np.insert(random.normal(size=(n, 3)), 1, 1, axis=1) for n in (80, 3000))
    index = cells @ [1, 0.2, -0.7, 0.4]
    signs, free = (np.sign(index) * (np.abs(index) > 1.2)).astype(np.int8), np.full(3, np.inf)
    polytopes = [Constraints.of(cells, 1, -free, free).polytope(signs, 0.1 * seed)]
    whole, solved = bounds.union_bounds(polytopes, targets), []
    is_open = (whole[0] < 0) & (whole[1] > 0)
    assert 300 < is_open.sum() < 2700

    def counting(polytopes, rows, plain=bounds.union_bounds):
        solved.append(len(rows))
        return plain(polytopes, rows)

    monkeypatch.setattr(bounds, "union_bounds", counting)
    found = bounds.deciding_bounds(polytopes, targets)
    assert np.isinf(found[:, is_open]).all()
    np.testing.assert_allclose(found[:, ~is_open], whole[:, ~is_open], atol=1e-9)
    assert sum(solved) - (~is_open).sum() < 0.1 * is_open.sum()
