"""Why one target has its label, and what would give an open one a label."""

from dataclasses import dataclass, field, replace

import numpy as np

from bigms.arrays import Floats
from bigms.diagnose.deciding import NewSign, OpenTarget, Trend
from bigms.diagnose.ends import LOWER, UPPER, End, EndFinder
from bigms.diagnose.folder import fits_in
from bigms.diagnose.target import Target
from bigms.model.fits import Fit, is_strict
from bigms.model.fitted import Fitted
from bigms.model.groups import Group
from bigms.solve.bounds import index_bounds
from bigms.solve.decisions import NO_LABEL, REASONS, decide, uniform_draws


@dataclass(frozen=True)
class Explanation:
    """Cells are numbered within the target's group."""

    target: Target
    fit: Fit
    means: Floats
    reaches: Floats
    """How far from τ each cell's mean must be for a sign, with its present half-width."""
    reason: str = "rejected"
    label: int | None = None
    """Also None for a draw whose decision.id was not given."""
    ends: tuple[End, End] | None = None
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
    fit, group = fits_in(fitted, scenario)[target.group], fitted.groups[target.group]
    moments, decision = group.moments, fitted.job.decision
    width = group.intervals(fit.scenario).half_width(fit.log_alpha_used)
    reaches = width * moments.total_weight / moments.weight
    found = Explanation(target, fit, moments.means, reaches)
    if (polytope := fit.solution.polytope) is None:
        return found

    # The run's own routines give the numbers, so that they agree with its targets table.
    lower, upper = index_bounds(polytope, target.regressors[None])
    draws = None
    if decision.rule == "randomize":
        draws = uniform_draws(target.draw_keys, decision.seed) if target.draw_keys else np.zeros(1)
    labels, reasons = decide(lower, upper, decision, draws)
    reason = REASONS[reasons[0]]
    is_unknown = labels[0] == NO_LABEL or (reason == "randomized" and not target.draw_keys)
    epsilon = min(fit.scenario.epsilon, fit.solution.max_epsilon)
    finder = EndFinder(group.constraints, epsilon, target.regressors)
    ends = (
        replace(finder.find_sparing_box(fit.signs, LOWER), value=float(lower[0])),
        replace(finder.find_sparing_box(fit.signs, UPPER), value=float(upper[0])),
    )
    found = replace(found, reason=reason, label=None if is_unknown else int(labels[0]), ends=ends)
    if reason == "bounds":
        return found
    strict = is_strict(fitted.job.model, fit.scenario)
    return _with_deciding_cells(found, group, OpenTarget(finder, fit.signs, strict, polytope))


def _with_deciding_cells(found: Explanation, group: Group, target: OpenTarget) -> Explanation:
    scenario = found.fit.scenario

    def nearness(new: NewSign) -> tuple[float, float]:
        return found.sample_needed(new), abs(found.mean_needed(new) - found.means[new.cell])

    directions = group.intervals(scenario._replace(region="sample")).signs(0.0)
    queue = np.flatnonzero((target.signs == 0) & (directions != 0))
    shortfall = found.reaches[queue] / np.abs(found.means[queue] - scenario.tau)
    trend = target.trend(directions, queue[np.argsort(shortfall, kind="stable")])
    return replace(
        found,
        single_signs=sorted(target.single_signs(), key=nearness),
        trend=trend._replace(signs=sorted(trend.signs, key=nearness)),
    )
