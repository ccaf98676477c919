"""Why one target has its label, and what would give an open one a label."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from bigms.diagnose.ends import LOWER, UPPER, End, EndFinder, Limit, NewSign, OpenTarget, Trend
from bigms.diagnose.target import Target, fits_in
from bigms.diagnose.wording import cell_text, side_text
from bigms.method.bounds import index_bounds
from bigms.method.chances import CHANCES, Flexible
from bigms.method.decisions import chance_of_one
from bigms.method.fits import Fit, Fitted, is_strict
from bigms.method.groups import Group
from bigms.method.labels import Labeller
from bigms.method.scenarios import BASES
from bigms.report.summary import scenario_line, wrapped
from bigms.report.warnings import ways_to_fit
from bigms.results.tables import TARGETS
from bigms.runtime.arrays import Floats, Ints
from bigms.runtime.text import aligned, count, describe_cell, describe_term

_MOST_SHOWN = 10


@dataclass(frozen=True)
class Explanation:
    """Why one target has its label, or none. Cells are numbered within its group."""

    target: Target
    fit: Fit
    means: Floats
    reaches: Floats
    """How far from τ each cell's mean must be for a sign, with its present half-width."""
    reason: str = "rejected"
    label: int | None = None
    """None if it has no label, or has a draw whose decision.id was not given."""
    basis: str | None = None
    bounds: tuple[float, float] | None = None
    """Its bounds in the targets table."""
    estimate: float | None = None
    chances: tuple[float, ...] | None = None
    """The estimate, and the ends of its band."""
    is_withdrawn: bool = False
    opposes_cell: bool = False
    is_extrapolated: bool = False
    own_cell: int | None = None
    ends: tuple[End, End] | None = None
    """The bounds from the signs, with what sets them."""
    single_signs: list[NewSign] = field(default_factory=list)
    """For an open target, each sign that would decide it alone, the nearest first."""
    trend: Trend | None = None
    """None unless the target is open."""

    def mean_needed(self, new: NewSign) -> float:
        return self.fit.scenario.tau + new.sign * float(self.reaches[new.cell])

    def sample_needed(self, new: NewSign) -> float:
        """The factor on the sample that would give the sign, if the mean stayed where it is."""
        distance = new.sign * float(self.means[new.cell] - self.fit.scenario.tau)
        return (float(self.reaches[new.cell]) / distance) ** 2 if distance > 0 else np.inf


def explain_target(fitted: Fitted, target: Target, scenario: int = 0) -> Explanation:
    """Work out why one target has its label, or none, in one scenario."""
    fit, group = fits_in(fitted, scenario)[target.group], fitted.groups[target.group]
    moments = group.moments
    width = group.intervals(fit.scenario).half_width(fit.log_alpha_used)
    reaches = width * moments.total_weight / moments.weight
    found = Explanation(target, fit, moments.means, reaches)
    # The run's own routines give the numbers, so that they agree with its targets table.
    labeller = Labeller.of(fitted).without_id() if target.lacks_id else Labeller.of(fitted)
    (labelled,) = labeller.label(target.row, [[fitted.by_scenario[scenario]]])
    row = TARGETS.frame(labelled.columns).row(0, named=True)
    is_unknown = row["reason"] == "randomized" and target.lacks_id
    cell = labeller.own_cells.find(target.row)[0] - group.span.start if labeller.own_cells else -1
    found = replace(
        found,
        reason=row["reason"],
        label=None if is_unknown else row["label"],
        basis=row["label_basis"],
        bounds=None if row["lower"] is None else (row["lower"], row["upper"]),
        estimate=row["index_estimate"],
        chances=tuple(row[name] for name in CHANCES) if row.get("chance") is not None else None,
        is_withdrawn=bool(row.get("is_withdrawn")),
        opposes_cell=row["opposes_cell"],
        is_extrapolated=bool(row["is_extrapolated"]),
        own_cell=int(cell) if 0 <= cell < moments.n_cells else None,
    )
    polytopes = fit.solution.polytopes
    if not fit.bounds or group.is_pooled or found.is_withdrawn:
        return found
    bounds = {
        number: np.ravel(index_bounds(p, target.regressors[None]))
        for number, p in polytopes.items()
    }
    shown = {number: bounds[number] for number in fit.solution.shown}
    lowest, highest = min(e[0] for e in shown.values()), max(e[1] for e in shown.values())
    # The tables show the other direction only for a target that it alone leaves open.
    bounds, ends = shown if found.basis or lowest < 0 < highest else bounds, []
    for place, side in enumerate((LOWER, UPPER)):
        value, number = min((side * each[place], number) for number, each in bounds.items())
        constraints = group.variants[number]
        epsilon = min(fit.scenario.epsilon, constraints.margin(fit.signs).value)
        finder = EndFinder(constraints, epsilon, target.regressors)
        ends.append(replace(finder.find_sparing_box(fit.signs, side), value=float(side * value)))
    found = replace(found, ends=(ends[0], ends[1]))
    if found.basis or len(polytopes) > 1:
        return found
    strict = is_strict(fitted.job.model, fit.scenario)
    return _with_deciding_cells(
        found, group, OpenTarget(finder, fit.signs, strict, polytopes[number])
    )


def _with_deciding_cells(found: Explanation, group: Group, target: OpenTarget) -> Explanation:
    scenario = found.fit.scenario

    def nearness(new: NewSign) -> tuple[float, float]:
        return found.sample_needed(new), abs(found.mean_needed(new) - found.means[new.cell])

    directions = group.sample_signs(scenario)
    queue = np.flatnonzero((target.signs == 0) & (directions != 0))
    shortfall = found.reaches[queue] / np.abs(found.means[queue] - scenario.tau)
    trend = target.trend(directions, queue[np.argsort(shortfall, kind="stable")])
    return replace(
        found,
        single_signs=sorted(target.single_signs(), key=nearness),
        trend=trend._replace(signs=sorted(trend.signs, key=nearness)),
    )


def describe_explanation(fitted: Fitted, found: Explanation) -> str:
    """Write an explanation as `bigms explain` prints it."""
    return "\n".join(_lines(fitted, found))


def _lines(fitted: Fitted, found: Explanation) -> Iterator[str]:
    fit = found.fit
    yield f"Target: {describe_cell(found.target.values, fitted.labels)}"
    yield scenario_line(fitted, fit.scenario)
    yield ""
    if found.bounds:
        what = "the log-odds, less tau's" if fit.basis(Flexible) else "the index"
        yield f"Bounds on {what}: [{found.bounds[0]:.6g}, {found.bounds[1]:.6g}]"
    is_by_band = found.basis not in (None, "cell", "bounds")
    if found.reason != "rejected":
        reason = "" if is_by_band else f" Reason: {found.reason}."
        yield from wrapped(f"Label: {_label(fitted, found)}{reason}")
    yield from _basis(fitted, found)
    if fit.status == "rejected":
        yield from _rejection(fitted, found)
    if found.ends is None:
        return
    lower, upper = found.ends
    if found.bounds != (lower.value, upper.value):
        yield f"The cells' signs alone give [{lower.value:.6g}, {upper.value:.6g}]."
    if is_by_band:
        return
    if (n := len(fit.solution.polytopes)) > 1:
        yield f"A label must hold under each of the {n} combinations of directions that fit."
    if lower.value == upper.value == 0:
        yield "The index is pinned at 0, so the label comes from the rule for ties alone."
    if fit.status == "relaxed":
        yield from wrapped(
            f"The data reject the model. These bounds come after model.on_conflict dropped "
            f"{count(fit.in_conflict.sum(), 'sign')}, so alpha does not vouch for them."
        )
    if fit.solution.max_epsilon == 0:
        yield "The signs fit only with some cell's index at exactly 0, which the model rules out."
    for name, end in (("lower", lower), ("upper", upper)):
        yield ""
        yield from _end(fitted, found, f"signs' {name}" if fit.band else name, end)
    if found.trend:
        yield ""
        yield from _deciding(fitted, found)


def _basis(fitted: Fitted, found: Explanation) -> Iterator[str]:
    if found.is_extrapolated:
        yield "Extrapolated: it lies outside the range of the survey's rows."
    if found.basis:
        yield from wrapped(f"Basis: {found.basis}. It rests on {BASES[found.basis].assumes}.")
    if found.own_cell is not None and (found.basis == "cell" or found.opposes_cell):
        n_rows = fitted.groups[found.target.group].moments.n_rows[found.own_cell]
        across = ", on the other side of tau" * found.opposes_cell
        yield (
            f"Its own cell has the mean {found.means[found.own_cell]:.3g}, from "
            f"{count(n_rows, 'row')}{across}."
        )
    if found.chances:
        yield "Chance: {:.3g}, with a band from {:.3g} to {:.3g}.".format(*found.chances)
        if found.chances[1:] == (0, 1) and not found.basis:
            yield from wrapped(
                "The flexible fit cannot tell: the target is beyond the survey's range, or has a "
                "level that few rows or clusters inform, or nobody is clearly off tau."
            )
    if found.is_withdrawn:
        yield from wrapped(
            "Withdrawn: the straight index gives it a label, which that band does not bear out."
        )
    if found.estimate is not None:
        guess = int(found.estimate > 0)
        yield (
            f"Best guess: {guess}, from an estimated index of {found.estimate:.6g}. It has no "
            "guarantee."
        )
    if found.fit.band and (failure := found.fit.band.boundary.failure):
        yield from wrapped(f"There is no band: {failure}.")


def _rejection(fitted: Fitted, found: Explanation) -> Iterator[str]:
    lead = "Label: none. Reason: rejected. " * (found.reason == "rejected")
    yield f"{lead}No coefficients fit the signs, so there are no bounds."
    solution = found.fit.solution
    yield from ways_to_fit(fitted, found.fit, solution)
    yield "These signs cannot all hold:"
    yield from _signed_cells(fitted, found, np.flatnonzero(solution.in_conflict))


def _label(fitted: Fitted, found: Explanation) -> str:
    decision = fitted.job.decision
    match found.reason:
        case "bounds":
            return f"{found.label}, {side_text(found.label or 0)}."
        case "cost":
            return f"{found.label}. The bounds straddle 0, and this action has the least regret."
        case "randomized":
            label = f"give {decision.id}=VALUE to see it" if found.label is None else found.label
            chance = chance_of_one(decision.costs)
            return f"{label}. The bounds straddle 0, so 1 is drawn with probability {chance:.3g}."
    return "none. The bounds straddle 0."


def _end(fitted: Fitted, found: Explanation, name: str, end: End) -> Iterator[str]:
    if math.isinf(end.value):
        yield f"The {name} end is unbounded: no signed cells limit the index on that side."
    elif not (len(end.cells) or end.limits):
        yield f"The {name} end, {end.value:.6g}, is fixed by the first term and model.scale alone."
    else:
        yield f"The {name} end, {end.value:.6g}, is set by:"
        yield from _signed_cells(fitted, found, end.cells)
        yield from (f"  {_limit(fitted, found, limit)}" for limit in end.limits)


def _limit(fitted: Fitted, found: Explanation, limit: Limit) -> str:
    term = fitted.groups[found.target.group].regressors.terms[limit.term]
    source = "Your model.box or model.bounds" if limit.is_box else "An interval variable's sign"
    return (
        f"{source}: the coefficient of {describe_term(term, fitted.labels)} is at "
        f"{'least' if limit.is_lower else 'most'} {limit.value:.6g}"
    )


def _signed_cells(fitted: Fitted, found: Explanation, cells: Ints) -> list[str]:
    n_rows = fitted.groups[found.target.group].moments.n_rows
    rows = [
        (
            cell_text(fitted, found.target.group, cell),
            side_text(found.fit.signs[cell]),
            f"mean {found.means[cell]:.3g}",
            count(n_rows[cell], "row"),
        )
        for cell in cells.tolist()
    ]
    return aligned(rows, indent=2)


def _deciding(fitted: Fitted, found: Explanation) -> Iterator[str]:
    assert found.trend is not None
    if found.fit.signs.all():
        yield from wrapped(
            "Every cell has a sign, so more of the same data cannot decide this target. That takes "
            "cells nearer to it, model.bounds or a positive epsilon."
        )
        return
    singles = found.single_signs
    if singles:
        yield "Any one of these signs would decide it, the nearest first:"
        yield from _new_signs(fitted, found, singles[:_MOST_SHOWN])
        if len(singles) > _MOST_SHOWN:
            yield f"  and {len(singles) - _MOST_SHOWN:,} more"
    else:
        yield "No single further sign would decide it."
    premise = "If the unsigned cells took the sides of their estimates, the clearest first,"
    outcome, together = found.trend
    if outcome == "open":
        yield from wrapped(f"{premise} it would stay open even once all had a sign.")
    elif outcome == "rejected":
        yield from wrapped(f"{premise} the model would be rejected before it was decided.")
    elif len(together) > 1 or together[0] not in singles[:_MOST_SHOWN]:
        yield from wrapped(f"{premise} these would decide it:")
        yield from _new_signs(fitted, found, together)
    if singles or together:
        yield from wrapped(
            "A cell gets the sign once its mean passes the mean needed. The sample needed is the "
            "rough factor on the sample at which its present mean would pass."
        )


def _new_signs(fitted: Fitted, found: Explanation, signs: list[NewSign]) -> list[str]:
    rows = [("Cell", "sign", "label", "mean", "mean needed", "sample needed")]
    for new in signs:
        mean, factor = found.mean_needed(new), found.sample_needed(new)
        rows.append(
            (
                cell_text(fitted, found.target.group, new.cell),
                side_text(new.sign),
                str(new.label),
                f"{found.means[new.cell]:.3g}",
                f"{mean:.3g}" if 0 <= mean <= 1 else "out of reach",
                f"x {factor:,.1f}" if 1 <= factor < math.inf else "-",
            )
        )
    return aligned(rows, indent=2, numbers=True)
