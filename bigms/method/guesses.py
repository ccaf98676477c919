"""The best guess and the chance of each row, without the bands and bounds that labels need."""

from collections.abc import Sequence

import numpy as np
import polars as pl
import scipy

from bigms.method.bands import BLIND
from bigms.method.chances import Flexible
from bigms.method.fits import Fit, Fitted
from bigms.method.placing import GroupFormulas
from bigms.method.scenarios import require_scenario
from bigms.runtime.arrays import Floats
from bigms.runtime.errors import InputError


def has_best_guess(fit: Fit) -> bool:
    """Whether the fit's region estimates an index, and does not only bound it."""
    return bool(fit.band or fit.basis(Flexible))


def guessing_scenario(fitted: Fitted, scenario: int | None) -> list[Fit]:
    """Find the fits of this scenario, or of the first that has a best guess."""
    scenarios = fitted.by_scenario
    require_scenario(scenario, len(scenarios))
    for fits in scenarios if scenario is None else [scenarios[scenario]]:
        if has_best_guess(fits[0]):
            return fits
    raise InputError(
        f'The region "{fits[0].scenario.region.name}" bounds the index, and has no best guess.',
        'Run the job with region = "flexible", "graded", "smooth" or "logit".',
    )


def guesses(
    formulas: GroupFormulas, scenarios: Sequence[list[Fit]], values: pl.DataFrame
) -> tuple[Floats, Floats]:
    """Give the rows' `index_estimate` in each scenario, and their `chance`; NaN where none."""
    index, chance = np.full((len(scenarios), len(values)), np.nan), np.full(len(values), np.nan)
    for group, rows, matrix in formulas.evaluate(values):
        log_odds = None
        if (curve := scenarios[0][group].flexible) and not curve.fit.failure:
            positions, is_unseen = curve.fit.basis.locate(values[rows])
            log_odds = curve.fit.basis.times(positions, curve.fit.coefficients)
            log_odds[is_unseen] = np.nan
            chance[rows] = scipy.special.expit(log_odds)
        for found, fits in zip(index, scenarios, strict=True):
            found[rows] = index_of(fits[group], matrix, log_odds)
    return index, chance


def index_of(fit: Fit, matrix: Floats, log_odds: Floats | None) -> Floats | float:
    """Give some rows' `index_estimate`, from their regressors and their flexible log-odds.

    It is the straight boundary's, unless that is checked, is blind, and cannot tell the side.
    results/rule_query.py says the same in SQL.
    """
    curved = np.nan if log_odds is None else log_odds - scipy.special.logit(fit.scenario.tau)
    if not fit.band:
        return curved if fit.basis(Flexible) else np.nan
    beta = fit.band.boundary.coefficients
    index = matrix @ beta
    if defers_to_flexible(fit):
        reach = fit.band.reaches(matrix)
        is_unsure = has_free_terms(fit) | ((np.abs(index) <= reach) & (np.abs(curved) > 1))
        index = np.where((reach > BLIND) & is_unsure, curved, index)
    return np.asarray(index / (abs(beta[0]) or 1))


def defers_to_flexible(fit: Fit) -> bool:
    """Whether the flexible fit can stand in for the straight boundary at some rows."""
    has_band = fit.band is not None and fit.band.root is not None
    return bool(has_band and fit.check and fit.flexible and not fit.flexible.fit.failure)


def has_free_terms(fit: Fit) -> bool:
    """Whether the rows near the boundary leave one of its coefficients undetermined."""
    is_free = fit.band.boundary.is_free if fit.band else None
    return is_free is not None and bool(is_free.any())
