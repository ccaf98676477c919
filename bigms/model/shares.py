"""The share of the population under each label, whatever the targets are."""

import numpy as np

from bigms.arrays import Floats
from bigms.job.model import Job
from bigms.model.groups import Group
from bigms.solve.bounds import index_bounds
from bigms.solve.constraints import Polytope
from bigms.solve.decisions import NO_LABEL, decide, uniform_draws

SHARES = {"share_one": 1, "share_zero": 0, "share_abstain": NO_LABEL}


def cell_bounds(group: Group, polytope: Polytope) -> tuple[Floats, Floats]:
    """The bounds that hold for every point of each cell."""
    layers = group.constraints.regressors
    if len(layers) == 1:
        return index_bounds(polytope, layers[0])
    ends = np.repeat([[-np.inf], [np.inf]], layers.shape[1], axis=1)
    for side, layer in enumerate(layers):
        is_finite = np.isfinite(layer).all(axis=1)
        ends[side, is_finite] = index_bounds(polytope, layer[is_finite])[side]
    return ends[0], ends[1]


def population_shares(group: Group, polytope: Polytope | None, job: Job) -> dict[str, float]:
    if polytope is None:
        return dict.fromkeys(SHARES, 0.0)
    draws = None
    if job.decision.rule == "randomize":
        ends = job.model.interval_columns
        names = [c for name in sorted(group.regressors.variables) for c in ends.get(name, [name])]
        draws = uniform_draws([group.cells.get_column(name) for name in names], job.decision.seed)
    labels, _ = decide(*cell_bounds(group, polytope), job.decision, draws)
    shares = group.moments.weight / group.moments.total_weight
    return {name: float(shares[labels == label].sum()) for name, label in SHARES.items()}
