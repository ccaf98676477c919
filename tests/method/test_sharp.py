import math

import numpy as np
import polars as pl
import pytest
from scipy import stats

from bigms.method.sharp import Chains, share_out
from bigms.montecarlo.catalogue import named_design
from bigms.montecarlo.measures import measure_table
from bigms.montecarlo.runner import Experiment, run_experiment
from tests.helpers import DESIGN, from_counts, synthetic


def random_chains(seed):
    random = np.random.default_rng(seed)
    n = random.integers(1, 25)
    chains = Chains(random.integers(0, 3, n) * 7, random.integers(0, 6, n) * 1.0)
    return chains, random.integers(0, 9, n) * 1.0, random


def literal_claims(chains, direction, p, sizes, alpha):
    """Walks down each chain, as docs/method.md tells it."""
    n, claims = len(p), set()
    for chain in set(chains.chain):
        cells = sorted(
            np.flatnonzero(chains.chain == chain),
            key=lambda j: (-direction * chains.height[j], -sizes[j]),
        )
        leads = {chains.height[j]: j for j in reversed(cells)}.values()
        alone = {j: alpha / n / (2 if j in leads else 1) for j in cells}
        claims |= {j for j in cells if p[j] < alone[j]}
        for place, j in enumerate(cells):
            if j in leads and sizes[j] and 2 * sizes[j] >= max(sizes[cells[place:]]):
                pooled = 0.5 * len(leads) * alpha / n
                if p[j] < alone[j] + (pooled / 2 if place else pooled):
                    claims.add(j)
                elif not any(p[k] < alone[k] for k in cells[place:]):
                    break
    return claims


@pytest.mark.parametrize("direction", [1, -1])
def test_the_arrays_equal_a_walk_down_each_chain(direction):
    n_in_turn = 0
    for seed in range(300):
        chains, sizes, random = random_chains(seed)
        log_p = np.where(sizes > 0, -random.exponential(4, len(sizes)), np.inf)
        alone, turn, in_turn = share_out(chains, direction, log_p, sizes)
        level = np.minimum(log_p - alone, np.maximum(turn, log_p - in_turn))
        expected = literal_claims(chains, direction, np.exp(log_p), sizes, 0.2)
        assert set(np.flatnonzero(level < math.log(0.2))) == expected
        n_in_turn += len(expected) - (log_p - alone < math.log(0.2)).sum()
    assert n_in_turn > 100


def test_the_shares_of_alpha_that_can_go_wrong_sum_to_at_most_one():
    totals = []
    for seed in range(300):
        chains, sizes, random = random_chains(seed)
        truth = np.sign(chains.height - random.integers(0, 7, 15)[chains.chain] + 0.5)
        total = 0
        for direction in (1, -1):
            # The worst case: every true sign shows for certain, and no false one has yet.
            log_p = np.where(truth == direction, -np.inf, np.inf)
            alone, turn, in_turn = share_out(chains, direction, log_p, sizes)
            total += np.exp(np.where(turn < 0, in_turn, alone))[truth != direction].sum()
        totals.append(total)
    assert max(totals) == pytest.approx(1)


@pytest.mark.parametrize(
    ("low", "high", "other", "n_chains"),
    [
        ([0, 1, 2], [1, 2, np.inf], False, 1),
        ([0, 1, 2], [1.5, 2, 3], False, 3),
        ([0, 0, 2], [1, 1, 3], False, 3),
        ([0, 1, 2], [0, 1, 2], True, 3),
    ],
)
def test_intervals_make_a_chain_only_if_alone_and_apart(low, high, other, n_chains):
    assert len(set(Chains.of(np.zeros(3, int), np.array([low, high]), other).chain)) == n_chains


@pytest.mark.parametrize("seed", range(3))
def test_a_larger_alpha_only_adds_signs_and_half_widths_explain_them(seed, work):
    alphas = [1e-6, 1e-3, 0.01, 0.05, 0.2, 0.6, 0.99]
    keys = DESIGN | {"region": "sharp", "alpha": alphas, "design": ["fixed", "random"]}
    cells = work.run(synthetic(seed, 1200), **keys).cells
    assert (
        cells["sign"] == cells["score"].sign() * (cells["score"].abs() > cells["half_width"])
    ).all()
    signs = np.abs(cells["sign"].to_numpy().reshape(len(alphas), -1))
    assert (np.diff(signs, axis=0) >= 0).all()
    assert signs[0].sum() < signs[3].sum() < signs[-1].sum()


@pytest.mark.parametrize("scale", [1, -1])
def test_a_cell_in_its_turn_needs_less_and_a_thin_one_is_passed_over(scale, work):
    counts = [(0, 40, 160), (1, 100, 100), (2, 117, 83), (3, 160, 40), (4, 2, 2)]
    rows = from_counts("x", *counts).with_columns(pl.col("x") * scale)
    cells = work.run(rows, scale=scale, region=["guarded", "sharp"], design="fixed").cells
    guarded, sharp = (cells.filter(scenario=s)[::scale] for s in (0, 1))
    assert (guarded["sign"].to_list(), sharp["sign"].to_list()) == (
        [-1, 0, 0, 1, 0],
        [-1, 0, 1, 1, 0],
    )
    share = 0.05 * (1 / 10 + 1 / 4)
    assert sharp["half_width"][2] == pytest.approx(stats.t.isf(share, 199) * math.sqrt(50) / 804)


def test_the_order_hides_no_conflict(work):
    rows = from_counts("x", (0, 40, 160), (1, 140, 60), (2, 60, 140), (3, 160, 40))
    result = work.run(rows, region="sharp")
    assert result.cells["sign"].to_list() == [-1, 1, -1, 1]
    assert result.scenarios["status"][0] == "rejected"


def test_it_holds_its_level_where_all_of_alpha_is_at_stake():
    for name, least in (("all-below", 0.03), ("short-chains", 0.02)):
        table = measure_table(
            run_experiment(Experiment(named_design(name), ["sharp"], replications=500))
        )
        found = table.filter(measure="any_wrong_sign")["value"].item()
        assert least < found < 0.05 + 2 * math.sqrt(0.05 * 0.95 / 500)
