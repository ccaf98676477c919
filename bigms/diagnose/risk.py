"""Bounds on the chance that a sample's label is not the population's, and on the regret.

They describe the fixed design and the finite region, whichever the run used.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from decimal import ROUND_CEILING, Context
from typing import NamedTuple

import numpy as np

from bigms.diagnose.dropped import DroppedSets, dropped_sets
from bigms.diagnose.ends import LOWER, UPPER, EndFinder
from bigms.diagnose.target import Target, fits_in
from bigms.diagnose.truth import Truth, true_signs
from bigms.diagnose.wording import cell_text, notes, truth_text
from bigms.job.schema import Costs
from bigms.method.constraints import Constraints
from bigms.method.decisions import NO_LABEL, chance_of_one, least_regret_action, regrets
from bigms.method.fits import Fit, Fitted, is_strict
from bigms.method.groups import Group
from bigms.method.moments import squared_weights
from bigms.method.scenarios import REGIONS, Scenario, uses_index
from bigms.report.summary import scenario_line, wrapped
from bigms.runtime.arrays import Floats, Ints
from bigms.runtime.errors import InputError
from bigms.runtime.text import aligned, count, describe_cell

_MOST_SETS_SHOWN, _MOST_CELLS = 3, 4
_SMALLEST = 1e-300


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
        """A bound on the chance that any sign is untrue, and so that any label differs."""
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
    """The bounds for every group, or only for the target's."""
    target: TargetRisk | None
    """None without a target, or if the true signs do not fit."""


def assess_risk(
    fitted: Fitted, truth: Truth, scenario: int = 0, target: Target | None = None
) -> Risk:
    """Compute the paper's bounds on the chance that a sample's labels are not the population's."""
    first = fitted.groups[0]
    design = first.design
    if design.is_imputed:
        raise InputError(
            "The error bounds are not defined with imputations.", "Run one of them alone."
        )
    if not design.has_known_units:
        raise InputError(
            "The error bounds need the weight of each independent cluster, which replicate "
            "weights do not give.",
            "Run the job with data.cluster in place of data.replicates.",
        )
    if not uses_index(fitted.job) or first.is_pooled or len(first.variants) > 1 + first.leans_up:
        raise InputError(
            "The error bounds need a linear index, cells, and each binned variable's direction.",
            'Run the job with region = "guarded" and, for each continuous variable, model.bins = '
            '{ NAME = "auto" } and model.directions = { NAME = "up" } or "down".',
        )
    fits = fits_in(fitted, scenario)
    groups = [_group_risk(fitted, fit, truth) for fit in ([fits[target.group]] if target else fits)]
    independent, of_target = design.has_independent_rows, None
    if target and groups[0].fits:
        group, costs = fitted.groups[target.group], fitted.job.decision.costs
        of_target = _target_risk(group, groups[0], target, costs, independent)
    return Risk(truth, independent, groups, of_target)


def _group_risk(fitted: Fitted, fit: Fit, truth: Truth) -> GroupRisk:
    group = fitted.groups[fit.group]
    scenario = fit.scenario._replace(region=REGIONS["finite"], design="fixed")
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
    margin = _directed(group, signs).margin(signs)
    fits = margin.allows(scenario.epsilon, is_strict(fitted.job.model, scenario))
    return GroupRisk(fit.group, scenario, signs, wrong, dropped, margin.value, fits)


def _directed(group: Group, signs: Ints) -> Constraints:
    """The paper's bounds take the first term's direction as known: rising, if that fits."""
    fitting = (each for each in group.variants if each.margin(signs).allows(0, True))
    return next(fitting, group.constraints)


def _target_risk(
    group: Group, risk: GroupRisk, target: Target, costs: Costs, independent: bool
) -> TargetRisk:
    epsilon = min(risk.scenario.epsilon, risk.max_epsilon)
    finder = EndFinder(_directed(group, risk.signs), epsilon, target.regressors)
    lower, upper = (finder.find(risk.signs, side).value for side in (LOWER, UPPER))
    label = 0 if upper <= 0 else 1 if lower >= 0 else None
    # Losing signs only widens the bounds, so an open target stays open.
    sets = DroppedSets([], True, 0.0)
    if label is not None:
        side = LOWER if label else UPPER
        sets = dropped_sets(finder, risk.signs, side, risk.dropped, independent)
    is_pinned = lower == upper == 0

    def rule(when_open: dict[int, float]) -> RuleRisk:
        """Bound a rule's risk, given the probability of each action for an open target."""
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


def describe_risk(fitted: Fitted, risk: Risk, target: Target | None) -> str:
    """Write the error bounds as `bigms risk` prints them."""
    first = risk.groups[0]
    ran = fitted.by_scenario[first.scenario.scenario][first.group].scenario
    lines = [f"Target: {describe_cell(target.values, fitted.labels)}"] if target else []
    lines += [scenario_line(fitted, ran, for_one_group=target is not None), ""]
    lines += _if_empty(risk)
    lines += wrapped(
        "Upper bounds on the chance that a new sample with the same cells and weights gives other "
        "labels than the population does. They describe region = finite and design = fixed"
        + (", as in this run." if ran == first.scenario else ", and NOT the labels of this run.")
    )
    lines += [*wrapped(truth_text(risk.truth)), "", *_global(fitted, risk)]
    if risk.target:
        lines += ["", *_refined(fitted, risk, risk.target)]
    return "\n".join([*lines, *notes("Notes", _caveats(fitted, risk))])


def _if_empty(risk: Risk) -> list[str]:
    """Say first that a bound of 1 is of no use, and what is."""
    if not (n := sum(each.global_bound == 1 for each in risk.groups)):
        return []
    where = f" in {n:,} of {len(risk.groups):,} groups" * (n < len(risk.groups))
    if risk.target and risk.target.abstain.misclassification < 1:
        instead = "This target's own bound, below, does say something."
    else:
        instead = (
            "Use the run's alpha for the chance of a wrong label, bigms explain for what a label "
            "rests on, and bigms power for the chance of getting one."
        )
        if not risk.target and any(each.fits for each in risk.groups):
            instead += " A single target, given as NAME=VALUE, may have a bound below 1."
    return [*wrapped(f"The global bound is 1{where}, which says nothing. {instead}"), ""]


def _bound(value: float | None) -> str:
    """Format a bound, rounding up so that it is still one."""
    if value is None:
        return "undefined"
    digits = Context(3, ROUND_CEILING).create_decimal(f"{max(value, _SMALLEST):.12g}")
    return f"{float(digits):.3g}"


def _global(fitted: Fitted, risk: Risk) -> list[str]:
    rows = [["", "a wrong sign", "a lost sign", "global bound"]]
    for each in risk.groups:
        key = describe_cell(fitted.groups[each.group].key, fitted.labels) or "All cells"
        bounds = map(_bound, (each.wrong_sign, each.lost_sign, each.global_bound))
        rows.append([key if each.fits else f"{key} (true signs do not fit)", *bounds])
    return ["For every target at once:", *aligned(rows, indent=2, numbers=True)]


def _refined(fitted: Fitted, risk: Risk, of_target: TargetRisk) -> Iterator[str]:
    verdict = "leave it open" if of_target.label is None else f"give it the label {of_target.label}"
    ends = f"[{of_target.lower:.6g}, {of_target.upper:.6g}]"
    yield f"For this target, the true signs {verdict}, with bounds {ends}:"
    rows = [("Rule", "another label", "expected excess regret")]
    for name, rule in (("abstain", of_target.abstain), ("randomize", of_target.randomize)):
        mark = " (the job's)" if name == fitted.job.decision.rule else ""
        rows.append((name + mark, _bound(rule.misclassification), _bound(rule.regret)))
    yield from aligned(rows, indent=2, numbers=True)
    found, dropped = of_target.dropped_sets, risk.groups[0].dropped
    if not found.is_complete:
        yield from wrapped(
            "The minimal sets of signs whose loss changes the label are too many to list. The "
            "bounds rest on smaller sets, so they are valid, but may be looser."
        )
    elif not found.sets:
        yield "No loss of signs can change that: only a wrong sign can."
    elif found.chance == 1:
        yield from wrapped(
            f"It has {count(len(found.sets), 'minimal dropped set')}, whose cells are too close "
            "to tau for the bounds to rule out the loss of their signs."
        )
    else:
        yield from wrapped(
            f"It has {count(len(found.sets), 'minimal dropped set')}: its bounds cross 0 if all "
            "the cells of one lose their signs. The likeliest, with each cell's bound:"
        )
        combine = math.prod if risk.independent else min
        ranked = sorted(found.sets, key=lambda cells: -combine(dropped[list(cells)].tolist()))
        for number, cells in enumerate(ranked[:_MOST_SETS_SHOWN], 1):
            safest = sorted(cells, key=dropped.__getitem__)
            for place, cell in enumerate(safest[:_MOST_CELLS]):
                text = cell_text(fitted, of_target.target.group, cell)
                yield f"  {f'{number}.' if not place else '':3}{text}: {_bound(dropped[cell])}"
            if len(cells) > _MOST_CELLS:
                yield f"     and {len(cells) - _MOST_CELLS:,} more"


def _caveats(fitted: Fitted, risk: Risk) -> Iterator[str]:
    if unfit := [each for each in risk.groups if not each.fits]:
        at = " at this epsilon" if any(each.max_epsilon > 0 for each in unfit) else ""
        cause = "" if risk.truth.source else " Noise in the estimates often does this."
        yield (
            f"Where the true signs fit no coefficients{at}, the population gives no labels. The "
            "global bound is then only on getting other signs than the true ones, and no target "
            f"has a bound of its own.{cause}"
        )
    if any(each.global_bound == 1 for each in risk.groups):
        yield (
            "A bound of 1 says nothing. One cell whose true mean is within a half-width of tau is "
            "enough to put the global bound there."
        )
    if n_at_tau := sum(int((each.signs == 0).sum()) for each in risk.groups):
        yield (
            f"Exactly at tau, which the model rules out: {count(n_at_tau, 'cell')}. Such a cell "
            "constrains nothing in the population, and any sign for it counts as wrong."
        )
    if "mean" in fitted.job.inference.tau:
        yield 'A tau of "mean" is held at its value in this run, and not estimated again.'
    if risk.target:
        yield from _target_caveats(fitted, risk, risk.target)


def _target_caveats(fitted: Fitted, risk: Risk, of_target: TargetRisk) -> Iterator[str]:
    if not risk.independent and of_target.dropped_sets.sets:
        yield (
            "Cells may share clusters, so a set of cells gets the least of their bounds, and not "
            "the product."
        )
    if of_target.lower == of_target.upper == 0:
        yield "The true signs pin this target's index at 0. No label is right, so none has regret."
    elif of_target.abstain.regret is None:
        yield (
            "The true signs fit only with some cell's index at exactly 0, which the model rules "
            "out. The model then cannot say which label is right, so regret is undefined."
        )
    else:
        yield (
            "Regret is in the units of decision.costs, and counts a rejected fit as the worse "
            "mistake. It assumes that the model holds at this epsilon, and that the target's true "
            "index is not exactly 0."
        )
    if (action := least_regret_action(fitted.job.decision.costs)) != NO_LABEL:
        yield (
            f"With these costs, abstaining has more regret than the label {action}. So the rule "
            f"abstain gives an open target the label {action}, and its bounds are for that."
        )
