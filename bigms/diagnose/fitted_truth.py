"""Takes a fitted smooth or logit model as the truth, free of the noise in single cells."""

import os

import numpy as np
import scipy

from bigms.diagnose.target import fits_in
from bigms.diagnose.truth import Truth, load_truth
from bigms.method.bands import BoundaryKey, LogitBand, SmoothBand
from bigms.method.labels import Labeller
from bigms.method.logit import fit_logit
from bigms.results.saved import Saved
from bigms.runtime.arrays import Floats
from bigms.runtime.errors import InputError


def choose_truth(saved: Saved, name: str | None, scenario: int = 0) -> Truth:
    """Read `--truth`: smooth, logit, a file, or None for the estimated means."""
    if name not in (SmoothBand.name, LogitBand.name) or os.path.isfile(name):
        return load_truth(saved, name)
    fitted = saved.fitted
    if name == LogitBand.name and fitted.groups[0].has_exact_cells:
        log_odds = [fit_logit(*group.sums).log_odds(group.sums[0]) for group in fitted.groups]
        means = scipy.special.expit(np.concatenate(log_odds))
    else:
        means = _from_boundaries(saved, name, scenario)
    is_kept = np.isnan(means)
    if is_kept.all():
        raise InputError(f"--truth {name}: that model could not be fitted.", "Give a file.")
    means = np.where(is_kept, fitted.moments.means, means)
    return Truth(means.clip(0, 1), name, int(is_kept.sum()))


def _from_boundaries(saved: Saved, basis: str, scenario: int) -> Floats:
    """Average the fitted chance over the survey's points in each cell."""
    fitted, points = saved.fitted, saved.points
    keys = [BoundaryKey(basis, fit.scenario.tau, fit.group) for fit in fits_in(fitted, scenario)]
    labeller, n = Labeller.of(fitted), fitted.moments.n_cells
    if not (points and labeller.own_cells and set(keys) <= fitted.boundaries.keys()):
        raise InputError(
            f"--truth {basis}: the run has no {basis} fit beside its cells.",
            "With model.intervals it cannot have one. Give a file."
            if fitted.job.model.intervals
            else f'Run the job with region = ["guarded", "{basis}"].',
        )
    chance = np.zeros(len(points.weight))
    for number, rows, matrix in labeller.formulas.evaluate(points.values):
        boundary, shift = fitted.boundaries[keys[number]], scipy.special.logit(keys[number].tau)
        of_group = scipy.special.expit(matrix @ boundary.coefficients + shift)
        chance[rows] = np.nan if boundary.failure else of_group
    cell = labeller.own_cells.find(points.values)
    ones, weight = (np.bincount(cell, points.weight * factor, n)[:n] for factor in (chance, 1))
    return np.asarray(np.divide(ones, weight, out=np.full(n, np.nan), where=weight > 0))
