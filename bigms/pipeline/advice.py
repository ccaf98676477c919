"""Gathers the warnings of a run."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator

from bigms.advice.abstention import about_abstentions
from bigms.advice.fits import about_fit, about_logit
from bigms.job.model import Decision
from bigms.model.fits import Fit
from bigms.model.fitted import Fitted
from bigms.pipeline.label import Tally
from bigms.pipeline.plan import Plan
from bigms.pipeline.targets import TargetPlan
from bigms.solve.decisions import NO_LABEL, least_regret_action
from bigms.text import count, describe_cell, listing

_MOST_MESSAGES = 30


def plan_warnings(plan: Plan) -> list[str]:
    return [*plan.survey.warnings, *_about_targets(plan.targets, plan.job.decision)]


def _about_targets(targets: TargetPlan, decision: Decision) -> list[str]:
    warnings = list(targets.table.warnings if targets.table else [])
    if decision.rule == "abstain" and (label := least_regret_action(decision.costs)) != NO_LABEL:
        warnings.append(
            "With these decision.costs, abstaining has more regret than a mistake, so every target "
            f"that the bounds leave open is labelled {label}."
        )
    return warnings


def result_warnings(targets: TargetPlan, fitted: Fitted, tally: Tally) -> list[str]:
    warnings = _about_targets(targets, fitted.job.decision)
    if unscorable := tally.total("n_unscorable"):
        warnings.append(
            f"{count(unscorable, 'target')} of {tally.total('n_targets'):,} could not be scored, "
            "for a missing value or a level that the survey lacks."
        )
    warnings += _gathered(fitted, lambda fit: about_fit(fitted, fit))
    return warnings + _gathered(fitted, lambda fit: about_logit(fitted, fit))


def abstention_advice(fitted: Fitted, tally: Tally) -> list[str]:
    def about(fit: Fit) -> Iterator[str]:
        counts = tally.of(fit)
        if 2 * counts["n_straddling"] > counts["n_targets"] - counts["n_unscorable"]:
            yield about_abstentions(fitted, fit)

    return _gathered(fitted, about)


def _gathered(fitted: Fitted, about: Callable[[Fit], Iterable[str]]) -> list[str]:
    """Each message once, after the fits that it is about."""
    fits_of = defaultdict(list)
    for fit in fitted.fits:
        for message in about(fit):
            fits_of[message].append(fit)
    messages = [_whose(fitted, fits) + message for message, fits in fits_of.items()]
    if (hidden := len(messages) - _MOST_MESSAGES) > 0:
        messages[_MOST_MESSAGES:] = [f"{hidden:,} more like these, for other groups or scenarios."]
    return messages


def _whose(fitted: Fitted, fits: list[Fit]) -> str:
    groups = sorted({fit.group for fit in fits})
    scenarios = sorted({fit.scenario.scenario for fit in fits})
    parts = []
    if len(scenarios) * len(fitted.groups) < len(fitted.fits):
        parts.append(f"Scenario{'s' * (len(scenarios) > 1)} {listing(scenarios, most=10)}")
    if len(groups) < len(fitted.groups):
        keys = (describe_cell(fitted.groups[group].key, fitted.labels) for group in groups)
        parts.append(f"{'for' if parts else 'For'} {listing(keys, separator='; ')}")
    if len(fits) < len(groups) * len(scenarios):
        parts.append(f"{'in' if parts else 'In'} {len(fits):,} of the fits")
    return ", ".join(parts) + ": " if parts else ""
