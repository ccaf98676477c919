"""Builds the small tables of a run from its fits."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import polars as pl
from scipy import special

from bigms.inference.logit import Spread
from bigms.job.scenarios import Scenario
from bigms.model.fits import Fit
from bigms.model.fitted import Fitted
from bigms.output.tables import CELLS, COEFFICIENTS, LOGIT, SCENARIOS
from bigms.pipeline.label import Tally


def scenario_table(fitted: Fitted, tally: Tally, renames: dict[str, str]) -> pl.DataFrame:
    rows = [_scenario_row(fit) | tally.of(fit) for fit in fitted.fits]
    columns = {name: [row[name] for row in rows] for name in rows[0]}
    return SCENARIOS.frame(columns, _keys(fitted, [fit.group for fit in fitted.fits], renames))


def _scenario_row(fit: Fit) -> dict[str, Any]:
    log_p, relaxation = fit.log_p_value, fit.relaxation
    is_widened = relaxation and relaxation.log_alpha is not None
    return fit.scenario._asdict() | {
        "status": fit.status,
        "n_cells": len(fit.signs),
        "n_signed": int((fit.signs != 0).sum()),
        "max_epsilon": fit.solution.max_epsilon,
        "model_p_value": None if log_p is None else math.exp(log_p),
        "model_log10_p_value": None if log_p is None else log_p / math.log(10),
        "n_dropped": int(fit.in_conflict.sum()) if relaxation else 0,
        "alpha_used": math.exp(fit.log_alpha_used) if is_widened else fit.scenario.alpha,
        "log10_alpha_used": fit.log_alpha_used / math.log(10),
        "optimality_gap": relaxation.gap if relaxation else None,
    }


def coefficient_table(fitted: Fitted, renames: dict[str, str]) -> pl.DataFrame:
    fits = fitted.fits
    lengths = [len(fit.solution.lower) for fit in fits]
    columns = _leading(fits, lengths) | {
        "term": [name for fit in fits for name in fitted.groups[fit.group].names],
        "lower": np.concatenate([fit.solution.lower for fit in fits]),
        "upper": np.concatenate([fit.solution.upper for fit in fits]),
    }
    groups = np.repeat([fit.group for fit in fits], lengths).tolist()
    return COEFFICIENTS.frame(columns, _keys(fitted, groups, renames))


def cell_tables(fitted: Fitted, renames: dict[str, str]) -> Iterator[pl.DataFrame]:
    """One scenario at a time, since all of them together may not fit in memory."""
    moments, cells = fitted.moments, fitted.cells.rename(renames, strict=False)
    for fits in fitted.by_scenario:
        pairs = [(fit, fitted.groups[fit.group].intervals(fit.scenario)) for fit in fits]
        columns = _leading(fits, [len(fit.signs) for fit in fits]) | {
            "n_rows": moments.n_rows,
            "n_clusters": moments.n_clusters,
            "weight_sum": moments.weight,
            "mean": moments.means,
            "score": np.concatenate([region.scores.score for _, region in pairs]),
            "std_error": np.concatenate([region.scores.std_error for _, region in pairs]),
            "half_width": np.concatenate([r.half_width(fit.log_alpha_used) for fit, r in pairs]),
            "sign": np.concatenate([fit.signs for fit in fits]),
            "in_conflict": np.concatenate([fit.in_conflict for fit in fits]),
        }
        yield CELLS.frame(columns, cells)


def logit_table(fitted: Fitted, spreads: list[Spread], renames: dict[str, str]) -> pl.DataFrame:
    frames = []
    levels = dict.fromkeys((fit.scenario.tau, fit.scenario.alpha, fit.group) for fit in fitted.fits)
    for tau, alpha, group in levels:
        logit, spread = fitted.logits[group], spreads[group]
        is_known = logit.is_known
        estimate, error = logit.normalized(tau, spread)
        is_shown = is_known & is_known[0] & np.isfinite(estimate)
        estimate, error = np.where(is_shown, [estimate, error], np.nan)
        half_width = -special.ndtri(alpha / 2) * error
        columns = {
            "tau": tau,
            "alpha": alpha,
            "term": [*fitted.groups[group].regressors.terms, "Intercept"][: len(estimate)],
            "estimate": estimate,
            "lower": estimate - half_width,
            "upper": estimate + half_width,
            "std_error": error,
            "raw_estimate": np.where(is_known, logit.coefficients, np.nan),
            "raw_std_error": np.where(is_known, np.sqrt(spread.variance), np.nan),
            "raw_covariance": np.where(is_known & is_known[0], spread.covariance, np.nan),
        }
        frames.append(LOGIT.frame(columns, _keys(fitted, [group] * len(estimate), renames)))
    return pl.concat(frames)


def _leading(fits: Sequence[Fit], lengths: Sequence[int]) -> dict[str, Any]:
    fit = np.repeat(np.arange(len(fits)), lengths)
    values = zip(*(fit.scenario for fit in fits), strict=True)
    return {name: pl.Series(own)[fit] for name, own in zip(Scenario._fields, values, strict=True)}


def _keys(fitted: Fitted, groups: list[int], renames: dict[str, str]) -> pl.DataFrame | None:
    return fitted.keys[groups].rename(renames, strict=False) if fitted.keys.width else None
