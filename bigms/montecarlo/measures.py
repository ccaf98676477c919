"""Frequencies and moments over the replications, each with its simulation error."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import polars as pl

from bigms.method.constraints import ZERO_TOLERANCE
from bigms.montecarlo.runner import Labelling, Trials
from bigms.runtime.arrays import Bools, Floats
from bigms.runtime.text import aligned, count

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
_WORDING = {
    "any_wrong_sign": "Samples with a wrong sign",
    "signed_rightly": "Cells signed rightly",
    "rejected": "Samples that reject the model",
    "coverage": "Samples that cover every term",
    "misclassified_abstain": "Targets misclassified, with abstention",
    "misclassified_random": "Targets misclassified, random rule",
    "labelled_rightly": "Targets labelled rightly",
    "labelled_wrongly": "Targets labelled wrongly",
}
_END_HEADINGS = ["Term", "End", "Population", "Mean", "Std. dev.", "Unbounded", "Coverage"]
_NOTE = (
    "The samples are synthetic. Simulation standard errors are in brackets. An end's mean and\n"
    "standard deviation leave out the samples that reject the model or leave that end unbounded."
)


class Estimate(NamedTuple):
    value: float | None
    std_error: float | None = None


def measure_table(results: Iterable[Trials]) -> pl.DataFrame:
    """Tabulate each measure by scenario and term.

    The term is null for a whole sample's measures.
    """
    rows = []
    for trials in results:
        run, scenario = trials.experiment, trials.scenario
        sample = (run.design.name, run.design.sampling.n_rows, run.replications, run.seed)
        settings = (*sample, scenario.tau, scenario.alpha, scenario.region.name, scenario.design)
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
    """Estimate a mean over replications, with its Monte Carlo standard error."""
    if len(values) < 2:
        return Estimate(float(values[0]) if len(values) else None)
    return Estimate(float(values.mean()), float(values.std(ddof=1)) / math.sqrt(len(values)))


def standard_deviation(values: Floats) -> Estimate:
    """Estimate a standard deviation, with an error by the delta method."""
    if len(values) < 2:
        return Estimate(None)
    spread = float(values.std(ddof=1))
    if spread <= ZERO_TOLERANCE * np.abs(values).max():
        return Estimate(0.0, 0.0)
    squares = (values - values.mean()) ** 2
    return Estimate(spread, float(squares.std(ddof=1)) / math.sqrt(len(values)) / (2 * spread))


def describe_measures(table: pl.DataFrame) -> str:
    """Write the table of measures as text, a scenario at a time."""
    scenarios = table.partition_by(list(SETTINGS), maintain_order=True)
    return "\n\n".join([*map(_describe_scenario, scenarios), _NOTE])


def _describe_scenario(table: pl.DataFrame) -> str:
    run = table.row(0, named=True)
    results = table.select("term", "measure", "value", "std_error").rows()
    text = {(term, name): _figure(value, error) for term, name, value, error in results}
    ends = [_END_HEADINGS]
    for term in table["term"].drop_nulls().unique(maintain_order=True):
        for side, name, coverage in (("lower", term, text[term, "coverage"]), ("upper", "", "")):
            parts = ("population", "mean", "sd", "unbounded")
            ends.append([name, side, *(text[term, f"{side}_{part}"] for part in parts), coverage])
    lines = [
        f"{run['simulation']}: {count(run['n_rows'], 'row')}, τ = {run['tau']:g}, "
        f"α = {run['alpha']:g}, {run['region']} region, {run['design']} design, "
        f"{count(run['replications'], 'replication')}, seed {run['seed']}",
        *aligned([[words, text[None, name]] for name, words in _WORDING.items()], 2, numbers=True),
        "",
        *aligned(ends, 2, numbers=True),
    ]
    return "\n".join(lines)


def _figure(value: float | None, error: float | None) -> str:
    if value is None:
        return "none"
    return f"{value:.3f}" if error is None else f"{value:.3f} ({error:.3f})"
