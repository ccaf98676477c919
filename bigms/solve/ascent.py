"""A quick search for a point that satisfies inequalities of much weight."""

import time

import numpy as np

from bigms.arrays import Floats

_ROUNDS = 30
_APART = 1e-7


def climb(matrix: Floats, rhs: Floats, weights: Floats, point: Floats, deadline: float) -> Floats:
    """Exact line searches along the axes and along seeded sums of two of them.

    Rows are matrix·u > rhs. Give a row a huge weight to keep it.
    """
    random, axes = np.random.default_rng(0), np.eye(len(point))
    for _ in range(_ROUNDS):
        before = weights @ (matrix @ point > rhs)
        pairs = random.permutation(axes) * random.choice([-1, 1], len(point))
        for direction in np.vstack([axes, axes + pairs]):
            if time.monotonic() > deadline:
                return point
            point = point + direction * _best_step(
                matrix @ point - rhs, matrix @ direction, weights
            )
        if weights @ (matrix @ point > rhs) <= before:
            break
    return point


def _best_step(slack: Floats, rate: Floats, weights: Floats) -> float:
    moves = rate != 0
    if not moves.any():
        return 0.0
    crossing = -slack[moves] / rate[moves]
    order = np.argsort(crossing, kind="stable")
    edges = np.concatenate([[crossing.min() - 2], crossing[order], [crossing.max() + 2]])
    gain = np.concatenate([[0], np.cumsum((weights * np.sign(rate))[moves][order])])
    best = np.where(np.diff(edges) > _APART, gain, -np.inf).argmax()
    step = float(edges[best] + edges[best + 1]) / 2
    return step if weights @ (slack + step * rate > 0) >= weights @ (slack > 0) else 0.0
