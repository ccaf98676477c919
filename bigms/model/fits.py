"""One group's fit in one scenario, and the ways out when its signs conflict."""

import math
from dataclasses import dataclass, replace

import numpy as np

from bigms.arrays import Bools, Ints
from bigms.inference.regions import needs_strict_fit
from bigms.job.model import Model
from bigms.job.scenarios import Scenario
from bigms.model.groups import Group
from bigms.solve.fit import log_p_value
from bigms.solve.max_score import drop_least
from bigms.solve.solution import Solution, solve_signs

# Keeps the α that is reported clear of the one at which the signs fail, whatever the rounding.
_JUST_BELOW = 1e-6


@dataclass(frozen=True)
class Relaxation:
    original: Solution
    """What the region's own signs gave."""
    log_alpha: float | None = None
    """Where widening stopped."""
    gap: float | None = None
    """Where max_score stopped."""


@dataclass(frozen=True)
class Fit:
    group: int
    scenario: Scenario
    solution: Solution
    """The same object for a group's scenarios with the same signs, ε and rule of fit."""
    log_p_value: float | None
    relaxation: Relaxation | None = None

    @property
    def signs(self) -> Ints:
        return self.solution.signs

    @property
    def status(self) -> str:
        if self.solution.polytope is None:
            return "rejected"
        return "relaxed" if self.relaxation else "ok"

    @property
    def in_conflict(self) -> Bools:
        if self.relaxation:
            return np.asarray(self.relaxation.original.signs != self.signs)
        return self.solution.in_conflict

    @property
    def log_alpha_used(self) -> float:
        widened = self.relaxation.log_alpha if self.relaxation else None
        return math.log(self.scenario.alpha) if widened is None else widened


def is_strict(model: Model, scenario: Scenario) -> bool:
    """Manski's score gives no credit for an index of zero, so max_score is always strict."""
    return needs_strict_fit(scenario.region) or model.on_conflict == "max_score"


def solve_group(group: Group, signs: Ints, epsilon: float, strict: bool) -> Solution:
    return solve_signs(group.constraints, signs, epsilon, strict, group.combinations)


def model_log_p_value(group: Group, scenario: Scenario) -> float | None:
    if scenario.region == "sample":
        return None
    region = group.intervals(scenario)
    directions = np.sign(region.scores.score).astype(np.int8)
    strict = needs_strict_fit(scenario.region)
    return log_p_value(
        group.constraints, directions, region.log_alpha_to_sign(), scenario.epsilon, strict
    )


def relax(group: Group, fit: Fit, model: Model) -> Fit:
    """A rejected fit after model.on_conflict. It stays rejected if no α can help."""
    scenario, region = fit.scenario, group.intervals(fit.scenario)
    if model.on_conflict == "max_score":
        signs, gap = drop_least(
            group.constraints, fit.signs, region.scores.score, scenario.epsilon, model.time_limit
        )
        relaxation = Relaxation(fit.solution, gap=gap)
    elif fit.log_p_value is None or fit.log_p_value == -math.inf:
        return fit
    else:
        log_alpha = min(fit.log_p_value, math.log(scenario.alpha)) - _JUST_BELOW
        signs = fit.signs * (region.log_alpha_to_sign() < log_alpha)
        relaxation = Relaxation(fit.solution, log_alpha=log_alpha)
    solution = solve_group(group, signs, scenario.epsilon, is_strict(model, scenario))
    return replace(fit, solution=solution, relaxation=relaxation)
