"""Bounds on the chance that a sample's label is not the population's, and on the regret.

They describe the fixed design and the finite region, whichever the run used.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bigms.aggregate.moments import squared_weights
from bigms.arrays import Floats, Ints
from bigms.diagnose.dropped import DroppedSets, dropped_sets
from bigms.diagnose.ends import LOWER, UPPER, EndFinder
from bigms.diagnose.folder import fits_in
from bigms.diagnose.target import Target
from bigms.diagnose.truth import Truth, true_signs
from bigms.errors import InputError
from bigms.job.model import Costs
from bigms.job.scenarios import Scenario
from bigms.model.fits import is_strict
from bigms.model.fitted import Fitted
from bigms.model.groups import Group
from bigms.solve.decisions import NO_LABEL, chance_of_one, least_regret_action, regrets


@dataclass(frozen=True)
class GroupRisk:
    group: int
    scenario: Scenario
    """The run's, with the region and design that the bounds describe."""
    signs: Ints
    """The true ones; 0 for a cell at τ."""
    wrong: Floats
    """For each cell, a bound on the probability of a sign that is not its true one."""
    dropped: Floats
    """For each cell, a bound on the probability that it does not get its true sign."""
    max_epsilon: float
    fits: bool
    """Whether the true signs fit. If not, the population gives no labels to compare with."""

    @property
    def wrong_sign(self) -> float:
        return min(float(self.wrong.sum()), 1.0)

    @property
    def lost_sign(self) -> float:
        return min(float(self.dropped.sum()), 1.0)

    @property
    def global_bound(self) -> float:
        """On the probability that any sign is not the true one, and so that any label differs."""
        return min(self.wrong_sign + self.lost_sign, 1.0)


class RuleRisk(NamedTuple):
    misclassification: float
    regret: float | None
    """The expected excess. None if the true signs pin an index at 0, where no label is right."""


@dataclass(frozen=True)
class TargetRisk:
    target: Target
    lower: float
    upper: float
    label: int | None
    """What the true signs give; None if they leave the target open."""
    dropped_sets: DroppedSets
    abstain: RuleRisk
    randomize: RuleRisk


@dataclass(frozen=True)
class Risk:
    truth: Truth
    independent: bool
    """Whether the cells cannot share clusters."""
    groups: list[GroupRisk]
    """All of them, or only the target's."""
    target: TargetRisk | None
    """None without a target, or if the true signs do not fit."""


def assess_risk(
    fitted: Fitted, truth: Truth, scenario: int = 0, target: Target | None = None
) -> Risk:
    if fitted.job.data.replicates:
        raise InputError(
            "The error bounds need the weight of each independent cluster, which replicate "
            "weights do not give. Run the job with data.cluster in place of data.replicates."
        )
    fits = fits_in(fitted, scenario)
    groups = [
        _group_risk(fitted, fit.group, fit.scenario, truth)
        for fit in ([fits[target.group]] if target else fits)
    ]
    independent, own = not fitted.job.data.cluster, None
    if target and groups[0].fits:
        group, costs = fitted.groups[target.group], fitted.job.decision.costs
        own = _target_risk(group, groups[0], target, costs, independent)
    return Risk(truth, independent, groups, own)


def _group_risk(fitted: Fitted, number: int, scenario: Scenario, truth: Truth) -> GroupRisk:
    group, scenario = fitted.groups[number], scenario._replace(region="finite", design="fixed")
    moments, means = group.moments, truth.means[group.span]
    signs = true_signs(group, means, scenario)
    size = np.abs(means - scenario.tau) * moments.weight / moments.total_weight
    width = group.intervals(scenario).half_width(math.log(scenario.alpha))
    squares = squared_weights(moments.products) / moments.total_weight**2

    def tail(distance: Floats) -> Floats:
        return np.asarray(np.exp(-2 * np.maximum(distance, 0) ** 2 / squares))

    # A cell at τ has no sign to lose, and either sign is wrong for it.
    wrong = np.where(signs == 0, 2 * tail(width - size), tail(size + width))
    dropped = np.where(signs == 0, 0.0, tail(size - width))
    margin = group.constraints.margin(signs)
    fits = margin.allows(scenario.epsilon, is_strict(fitted.job.model, scenario))
    return GroupRisk(number, scenario, signs, wrong, dropped, margin.value, fits)


def _target_risk(
    group: Group, risk: GroupRisk, target: Target, costs: Costs, independent: bool
) -> TargetRisk:
    epsilon = min(risk.scenario.epsilon, risk.max_epsilon)
    finder = EndFinder(group.constraints, epsilon, target.regressors)
    lower, upper = (finder.find(risk.signs, side).value for side in (LOWER, UPPER))
    label = 0 if upper <= 0 else 1 if lower >= 0 else None
    # Losing signs only widens the bounds, so an open target stays open.
    sets = DroppedSets([], True, 0.0)
    if label is not None:
        side = LOWER if label else UPPER
        sets = dropped_sets(finder, risk.signs, side, risk.dropped, independent)
    is_pinned = lower == upper == 0

    def rule(when_open: dict[int, float]) -> RuleRisk:
        """`when_open` is the probability of each action for an open target."""
        changes = sum(p for action, p in when_open.items() if action != label)
        # Bounds of [0, 0] can also widen straight to the label 1.
        chance = min(risk.wrong_sign + (1.0 if is_pinned else changes) * sets.chance, 1.0)
        if is_pinned or risk.max_epsilon <= 0:
            return RuleRisk(chance, None)
        by_state = [_regrets_when(right, costs) for right in (0, 1)]
        # An abstention that costs less than a right label makes every departure from it dearer.
        least = min(0.0, *(regret[action] for regret in by_state for action in when_open))
        worst = max(by_state[0][1], by_state[1][0]) - least
        loss = 0.0
        if label is not None:
            loss = sum(p * max(by_state[label][action], 0) for action, p in when_open.items())
        return RuleRisk(chance, min(worst * risk.wrong_sign + loss * sets.chance, worst))

    p = chance_of_one(costs)
    abstain, randomize = rule({least_regret_action(costs): 1.0}), rule({1: p, 0: 1 - p})
    return TargetRisk(target, lower, upper, label, sets, abstain, randomize)


def _regrets_when(right: int, costs: Costs) -> dict[int, float]:
    """The regret of each action when this label is the right one."""
    wrong = 1 - right
    return {right: 0.0, wrong: regrets(costs)[wrong], NO_LABEL: costs.abstention_regrets[wrong]}
