"""How the share of open targets would fall with a larger sample, by simulation."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from bigms.arrays import Floats, Ints
from bigms.diagnose.folder import fits_in
from bigms.diagnose.larger import SurveyModel
from bigms.diagnose.sampled import sample_targets
from bigms.diagnose.truth import Truth, true_signs
from bigms.errors import InputError
from bigms.job.scenarios import Scenario
from bigms.model.fits import is_strict
from bigms.model.groups import Group
from bigms.model.saved import Saved
from bigms.model.shares import cell_bounds
from bigms.solve.bounds import index_bounds

MAX_FACTOR = 1_000_000
# With many cells a survey is slow to solve, but its shares vary little, so fewer will do.
_MOST_DRAWS, _LEAST_DRAWS, _DRAWN_CELLS = 100, 10, 50_000


class Estimate(NamedTuple):
    value: float
    """NaN if there is nothing to take a share of, as when every fit is rejected."""
    error: float
    """The standard error from the simulation; NaN if it rests on one survey."""


class Shares(NamedTuple):
    """The open shares are taken over the fits that are not rejected."""

    open_targets: Estimate
    open_population: Estimate
    signed_cells: Estimate
    rejected: Estimate


@dataclass(frozen=True)
class Power:
    truth: Truth
    scenario: int
    draws: int
    seed: int
    n_targets: int
    n_sampled: int
    observed: Shares
    """From the run's own signs, before any model.on_conflict."""
    by_factor: dict[float, Shares]
    floor: Shares
    """From the true signs, as an unlimited sample would find them."""


def parse_factors(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise InputError(f"--factors {text}: write numbers and commas, as in 1,2,4.") from None


def project_power(
    saved: Saved,
    truth: Truth,
    factors: Sequence[float],
    scenario: int = 0,
    draws: int | None = None,
    seed: int = 0,
) -> Power:
    for factor in (factor for factor in factors if not 1 <= factor <= MAX_FACTOR):
        raise InputError(f"--factors: {factor:g} is out of range. Use 1 to {MAX_FACTOR:,}.")
    fitted = saved.fitted
    if draws is None:
        draws = int(np.clip(_DRAWN_CELLS // fitted.cells.height, _LEAST_DRAWS, _MOST_DRAWS))
    if draws < 2:
        raise InputError("--draws must be at least 2, to give a simulation error.")
    fits, job = fits_in(fitted, scenario), fitted.job
    targets = sample_targets(saved, scenario, np.random.default_rng(seed))
    observed, floor = np.zeros((2, 1, len(Shares._fields), 2))
    simulated = {factor: np.zeros((draws, *floor.shape[1:])) for factor in sorted(factors)}
    for fit, group, regressors in zip(fits, fitted.groups, targets.regressors, strict=True):
        own, means = fit.scenario, truth.means[group.span]
        tally = _Tally(group, own, is_strict(job.model, own), regressors)
        observed += tally.of(fit.relaxation.original.signs if fit.relaxation else fit.signs)
        floor += tally.of(true_signs(group, means, own))
        model = SurveyModel(group.moments, own.design, job.data.replicates is not None)
        for factor, tallies in simulated.items():
            # A factor's figures do not depend on which others were asked for.
            random = np.random.default_rng([seed, fit.group, *float(factor).as_integer_ratio()])
            for draw in range(draws):
                larger = replace(group, moments=model.draw(means, factor, random))
                tallies[draw] += tally.of(larger.intervals(own).signs(math.log(own.alpha)))
    return Power(
        truth,
        scenario,
        draws,
        seed,
        targets.n_scorable,
        targets.size,
        _shares(observed),
        {factor: _shares(tallies) for factor, tallies in simulated.items()},
        _shares(floor),
    )


@dataclass(frozen=True)
class _Tally:
    group: Group
    scenario: Scenario
    strict: bool
    targets: Floats
    known: dict[bytes, Floats] = field(default_factory=dict)

    def of(self, signs: Ints) -> Floats:
        """A numerator and a denominator for each of the Shares."""
        if (key := signs.tobytes()) not in self.known:
            is_open = self._open(signs)
            rows = [*(is_open or [(0, 0)] * 2), (np.count_nonzero(signs), len(signs))]
            self.known[key] = np.array([*rows, (is_open is None, 1)], float)
        return self.known[key]

    def _open(self, signs: Ints) -> list[tuple[float, float]] | None:
        constraints, epsilon = self.group.constraints, self.scenario.epsilon
        margin = constraints.margin(signs)
        if not margin.allows(epsilon, self.strict):
            return None
        polytope = constraints.polytope(signs, min(epsilon, margin.value))
        weight, layers = self.group.moments.weight, constraints.regressors
        n = len(self.targets)
        if len(layers) == 1:
            # Targets and cells mostly share their objectives, so one batch serves both.
            ends = np.array(index_bounds(polytope, np.vstack([self.targets, layers[0]])))
        else:
            points = index_bounds(polytope, self.targets) if n else np.empty((2, 0))
            ends = np.hstack([points, cell_bounds(self.group, polytope)])
        is_open = (ends[0] < 0) & (ends[1] > 0)
        return [(is_open[:n].sum(), n), (weight[is_open[n:]].sum(), weight.sum())]


def _shares(tallies: Floats) -> Shares:
    return Shares(*(_ratio(*pair) for pair in tallies.transpose(1, 2, 0)))


def _ratio(parts: Floats, wholes: Floats) -> Estimate:
    if not (n := np.count_nonzero(wholes)):
        return Estimate(math.nan, math.nan)
    share = float(parts.sum() / wholes.sum())
    squares = float(np.square(parts - share * wholes).sum())
    error = math.sqrt(squares * n / (n - 1)) / float(wholes.sum()) if n > 1 else math.nan
    return Estimate(share, error)
