"""The text of bigms risk."""

import math
from collections.abc import Iterator
from decimal import ROUND_CEILING, Context

from bigms.diagnose.risk import GroupRisk, Risk, TargetRisk
from bigms.diagnose.target import Target
from bigms.diagnose.wording.common import cell_text, notes, scenario_line, truth_text, wrapped
from bigms.model.fitted import Fitted
from bigms.solve.decisions import NO_LABEL, least_regret_action
from bigms.text import aligned, count, describe_cell

_MOST_SETS, _MOST_CELLS = 3, 4
_SMALLEST = 1e-300


def describe_risk(fitted: Fitted, risk: Risk, target: Target | None) -> str:
    first = risk.groups[0]
    ran = fitted.by_scenario[first.scenario.scenario][first.group].scenario
    lines = [f"Target: {describe_cell(target.values, fitted.labels)}"] if target else []
    lines += [scenario_line(fitted, ran, for_one_group=target is not None), ""]
    lines += wrapped(
        "Upper bounds on the chance that a new sample with the same cells and weights gives other "
        "labels than the population does. They describe region = finite and design = fixed"
        + (", as in this run." if ran == first.scenario else ", and NOT the labels of this run.")
    )
    lines += [*wrapped(truth_text(risk.truth)), "", *_global(fitted, risk)]
    if risk.target:
        lines += ["", *_refined(fitted, risk, risk.target)]
    if texts := list(_caveats(fitted, risk)):
        lines += notes("Notes", texts)
    return "\n".join(lines)


def _bound(value: float | None) -> str:
    """Rounded up, so that it is still a bound."""
    if value is None:
        return "undefined"
    digits = Context(3, ROUND_CEILING).create_decimal(f"{max(value, _SMALLEST):.12g}")
    return f"{float(digits):.3g}"


def _global(fitted: Fitted, risk: Risk) -> list[str]:
    def name(own: GroupRisk) -> str:
        key = describe_cell(fitted.groups[own.group].key, fitted.labels) or "All cells"
        return key if own.fits else f"{key} (true signs do not fit)"

    rows = [
        (name(own), _bound(own.wrong_sign), _bound(own.lost_sign), _bound(own.global_bound))
        for own in risk.groups
    ]
    heading = ("", "a wrong sign", "a lost sign", "global bound")
    return ["For every target at once:", *aligned([heading, *rows], indent=2, numbers=True)]


def _refined(fitted: Fitted, risk: Risk, own: TargetRisk) -> Iterator[str]:
    verdict = "leave it open" if own.label is None else f"give it the label {own.label}"
    ends = f"[{own.lower:.6g}, {own.upper:.6g}]"
    yield f"For this target, the true signs {verdict}, with bounds {ends}:"
    rows = [("Rule", "another label", "expected excess regret")]
    for name, rule in (("abstain", own.abstain), ("randomize", own.randomize)):
        mark = " (the job's)" if name == fitted.job.decision.rule else ""
        rows.append((name + mark, _bound(rule.misclassification), _bound(rule.regret)))
    yield from aligned(rows, indent=2, numbers=True)
    found, dropped = own.dropped_sets, risk.groups[0].dropped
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
        for number, cells in enumerate(ranked[:_MOST_SETS], 1):
            safest = sorted(cells, key=dropped.__getitem__)
            for place, cell in enumerate(safest[:_MOST_CELLS]):
                text = cell_text(fitted, own.target.group, cell)
                yield f"  {f'{number}.' if not place else '':3}{text}: {_bound(dropped[cell])}"
            if len(cells) > _MOST_CELLS:
                yield f"     and {len(cells) - _MOST_CELLS:,} more"


def _caveats(fitted: Fitted, risk: Risk) -> Iterator[str]:
    if unfit := [own for own in risk.groups if not own.fits]:
        at = " at this epsilon" if any(own.max_epsilon > 0 for own in unfit) else ""
        cause = "" if risk.truth.source else " Noise in the estimates often does this."
        yield (
            f"Where the true signs fit no coefficients{at}, the population gives no labels. The "
            "global bound is then only on getting other signs than the true ones, and no target "
            f"has a bound of its own.{cause}"
        )
    if any(own.global_bound == 1 for own in risk.groups):
        yield (
            "A bound of 1 says nothing. One cell whose true mean is within a half-width of tau is "
            "enough to put the global bound there."
        )
    if n_at_tau := sum(int((own.signs == 0).sum()) for own in risk.groups):
        yield (
            f"Exactly at tau, which the model rules out: {count(n_at_tau, 'cell')}. Such a cell "
            "constrains nothing in the population, and any sign for it counts as wrong."
        )
    if "mean" in fitted.job.inference.tau:
        yield 'A tau of "mean" is held at its value in this run, and not estimated again.'
    if risk.target:
        yield from _target_caveats(fitted, risk, risk.target)


def _target_caveats(fitted: Fitted, risk: Risk, own: TargetRisk) -> Iterator[str]:
    if not risk.independent and own.dropped_sets.sets:
        yield (
            "Cells may share clusters, so a set of cells gets the least of their bounds, and not "
            "the product."
        )
    if own.lower == own.upper == 0:
        yield "The true signs pin this target's index at 0. No label is right, so none has regret."
    elif own.abstain.regret is None:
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
