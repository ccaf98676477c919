"""Builds the small tables of a run from its fits."""

import math
from collections.abc import Iterator

import polars as pl

from bigms.output.tables import CELLS, COEFFICIENTS, SCENARIOS
from bigms.run.fits import Fit, intervals_of
from bigms.run.label import Tally
from bigms.run.survey import Survey


def scenario_table(fits: list[Fit], tally: Tally) -> pl.DataFrame:
    frames = []
    for fit in fits:
        log_p = fit.log_p_value
        row = {name: tally[fit.scenario.scenario, name] for name in SCENARIOS.results} | {
            "status": "rejected" if fit.solution.polytope is None else "ok",
            "n_cells": len(fit.signs),
            "n_signed": int((fit.signs != 0).sum()),
            "max_epsilon": fit.solution.max_epsilon,
            "model_p_value": None if log_p is None else math.exp(log_p),
            "model_log10_p_value": None if log_p is None else log_p / math.log(10),
        }
        frames.append(SCENARIOS.frame(fit.scenario, {name: [v] for name, v in row.items()}))
    return pl.concat(frames)


def coefficient_table(fits: list[Fit], terms: list[str]) -> pl.DataFrame:
    return pl.concat(
        COEFFICIENTS.frame(
            fit.scenario, {"term": terms, "lower": fit.solution.lower, "upper": fit.solution.upper}
        )
        for fit in fits
    ).with_columns(pl.col("lower", "upper").fill_nan(None))


def cell_tables(fits: list[Fit], survey: Survey, renames: dict[str, str]) -> Iterator[pl.DataFrame]:
    """One scenario at a time, since all of them together may not fit in memory."""
    moments, cells = survey.moments, survey.cells.rename(renames, strict=False)
    for fit in fits:
        region = intervals_of(moments, fit.scenario)
        results = {
            "n_rows": moments.n_rows,
            "n_clusters": moments.n_clusters,
            "weight_sum": moments.weight,
            "mean": moments.ones / moments.weight,
            "score": region.scores.score,
            "std_error": region.scores.std_error,
            "half_width": region.half_width(fit.scenario.alpha),
            "sign": fit.signs,
            "in_conflict": fit.solution.in_conflict,
        }
        yield CELLS.frame(fit.scenario, results, cells)
