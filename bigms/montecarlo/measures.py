"""Frequencies and moments over the replications, each with its simulation error."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import polars as pl

from bigms.arrays import Bools, Floats
from bigms.montecarlo.population import Labelling
from bigms.montecarlo.runner import Trials
from bigms.solve.constraints import ZERO_TOLERANCE

SETTINGS = {
    "simulation": pl.String,
    "n_rows": pl.Int64,
    "replications": pl.Int64,
    "seed": pl.UInt64,
    "tau": pl.Float64,
    "alpha": pl.Float64,
    "region": pl.String,
    "design": pl.String,
}
_RESULTS = {"term": pl.String, "measure": pl.String, "value": pl.Float64, "std_error": pl.Float64}


class Estimate(NamedTuple):
    value: float | None
    std_error: float | None = None


def measure_table(results: Iterable[Trials]) -> pl.DataFrame:
    """A row for each scenario, term and measure. The term is null for the sample's own measures."""
    rows = []
    for trials in results:
        run, scenario = trials.experiment, trials.scenario
        sample = (run.design.name, run.design.sampling.n_rows, run.replications, run.seed)
        settings = (*sample, scenario.tau, scenario.alpha, scenario.region, scenario.design)
        rows += [(*settings, term, name, *found) for term, name, found in _measures(trials)]
    return pl.DataFrame(rows, SETTINGS | _RESULTS, orient="row")


def _measures(trials: Trials) -> Iterator[tuple[str | None, str, Estimate]]:
    names, true_signs = trials.population.group.names, trials.population.signs
    true_ends = trials.population.ends[:, : len(names)]
    is_signed, is_right = trials.signs != 0, trials.signs == true_signs
    is_rejected = np.isnan(trials.ends[:, 0, 0])
    covers = _covers(trials.ends, true_ends)
    by_sample = {
        "any_wrong_sign": (is_signed & ~is_right).any(axis=1),
        "signed_rightly": (is_signed & is_right).mean(axis=1),
        "rejected": is_rejected,
        "coverage": covers.all(axis=1),
        **dict(zip(Labelling._fields, trials.labelling.T, strict=True)),
    }
    for name, values in by_sample.items():
        yield None, name, mean(values)
    # The first coefficient is fixed.
    for position, term in list(enumerate(names))[1:]:
        yield term, "coverage", mean(covers[:, position])
        for row, (side, widest) in enumerate({"lower": np.min, "upper": np.max}.items()):
            ends = trials.ends[:, row, position]
            finite = ends[np.isfinite(ends)]
            yield term, f"{side}_population", Estimate(true_ends[row, position])
            yield term, f"{side}_mean", mean(finite)
            yield term, f"{side}_sd", standard_deviation(finite)
            yield term, f"{side}_widest", Estimate(widest(finite) if len(finite) else None)
            yield term, f"{side}_unbounded", mean(np.isinf(ends))


def _covers(ends: Floats, true_ends: Floats) -> Bools:
    """By replication and name, whether the bounds hold the whole of the population's."""
    lower, upper = true_ends
    slack = ZERO_TOLERANCE * np.where(np.isfinite(true_ends), np.abs(true_ends), 0).sum(axis=0)
    return np.asarray((ends[:, 0] <= lower + slack) & (ends[:, 1] >= upper - slack))


def mean(values: Floats | Bools) -> Estimate:
    if len(values) < 2:
        return Estimate(float(values[0]) if len(values) else None)
    return Estimate(float(values.mean()), float(values.std(ddof=1)) / math.sqrt(len(values)))


def standard_deviation(values: Floats) -> Estimate:
    """Its error is by the delta method, since ends are far from normal."""
    if len(values) < 2:
        return Estimate(None)
    spread = float(values.std(ddof=1))
    if spread <= ZERO_TOLERANCE * np.abs(values).max():
        return Estimate(0.0, 0.0)
    squares = (values - values.mean()) ** 2
    return Estimate(spread, float(squares.std(ddof=1)) / math.sqrt(len(values)) / (2 * spread))
