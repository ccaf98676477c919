"""The table of measures, for a person to read."""

import polars as pl

from bigms.montecarlo.measures import SETTINGS
from bigms.text import aligned, count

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


def describe_measures(table: pl.DataFrame) -> str:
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
