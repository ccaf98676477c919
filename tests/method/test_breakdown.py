import numpy as np
import pytest

from bigms.method import breakdown
from bigms.method.constraints import Constraints


@pytest.mark.parametrize("box", [np.inf, 3])
@pytest.mark.parametrize("seed", range(12))
def test_shared_bases_give_what_one_program_for_each_target_gives(seed, box, monkeypatch):
    random, width = np.random.default_rng(seed), 2 + seed % 4
    cells = random.integers(-4, 5, ([3, 8, 60][seed % 3], width)).astype(float)
    index = cells @ np.append(1, random.uniform(-1, 1, width - 1))
    signs = (np.sign(index) * (np.abs(index) > 1.5)).astype(np.int8)
    variants = [Constraints.of(cells, 1, np.full(width - 1, -box), np.full(width - 1, box))]
    targets = random.integers(-8, 9, (150, width)) / 2
    batch, solved = breakdown.largest_in_batch, []
    monkeypatch.setattr(
        breakdown, "largest_in_batch", lambda *a: solved.append(batch(*a)) or solved[-1].copy()
    )
    found = breakdown.breakdown_epsilons(variants, signs, targets)
    assert solved or len(cells) < 60
    assert all(np.isnan(values).mean() < 0.3 for values in solved)
    monkeypatch.setattr(breakdown, "largest_in_batch", lambda *a: np.full(len(a[-1]), np.nan))
    expected = breakdown.breakdown_epsilons(variants, signs, targets)
    np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-8)
    assert len(cells) < 60 or np.isfinite(found).any()
