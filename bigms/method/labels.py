"""Labels targets in every group and scenario, says what each label rests on, and weighs them."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl
import scipy

from bigms.job.schema import Decision, Job
from bigms.method.bases import Bounds, Cell, Targets
from bigms.method.bounds import index_bounds, union_bounds
from bigms.method.breakdown import breakdown_epsilons
from bigms.method.chances import CHANCES, Flexible
from bigms.method.constraints import Constraints, Polytope
from bigms.method.decisions import NO_LABEL, REASONS, decide, uniform_draws
from bigms.method.fits import Fit, Fitted
from bigms.method.groups import Group
from bigms.method.guesses import index_of
from bigms.method.logit import Logit
from bigms.method.placing import GroupFormulas, OwnCells
from bigms.method.ranges import Ranges
from bigms.method.scenarios import BASES
from bigms.runtime.arrays import Bools, Floats, Ints
from bigms.runtime.errors import BigmsError, InputError

COUNTS = (
    "n_one",
    "n_zero",
    "n_abstain",
    "n_unscorable",
    "n_targets",
    "n_straddling",
    "n_contradicted",
    "n_withdrawn",
    "n_extrapolated",
)
SHARES = (
    "share_abstain",
    "share_zero",
    "share_one",
    *(f"share_by_{b}" for b in BASES),
    "share_contradicted",
    "share_withdrawn",
)
_BOUNDS, _ABSTAIN, _REJECTED, _UNSCORABLE = map(
    REASONS.index, ("bounds", "abstain", "rejected", "unscorable")
)
_BY_CELL, _BY_BOUNDS, _NO_BASIS = 0, 1, len(BASES)
_BY_FLEXIBLE = list(BASES).index(Flexible.name)
_MOST_VALUES = 1 << 22

# Scenarios whose linear programs are the same, each with a fit for every group.
Case = list[list[Fit]]


class Labelled(NamedTuple):
    """One batch of targets, labelled in one scenario."""

    scenario: int
    columns: dict[str, Any]
    """The columns of the targets table, without the user's."""
    counts: Ints
    """COUNTS for each group, and last for the targets of no group."""
    weights: Floats
    """SHARES for each group, as sums of the targets' weights. All 0 if they have none."""


class Part(NamedTuple):
    """The targets of one group that can be scored, and where they are in their batch."""

    group: int
    rows: Ints | slice
    targets: Targets


class Findings(NamedTuple):
    """What the data say of some targets of one group."""

    side: Ints
    """1 above τ, −1 below it, or 0."""
    basis: Ints
    """A position in BASES, or one past the last."""
    is_contradicted: Bools
    """Whether the band says the opposite of a weaker basis."""
    is_withdrawn: Bools


def cases_of(fitted: Fitted) -> list[Case]:
    """Group the scenarios whose fits all have the same solutions, so that they share their work."""
    cases: dict[Hashable, Case] = {}
    for fits in fitted.by_scenario:
        cases.setdefault(tuple(fit.solution.problem for fit in fits), []).append(fits)
    return list(cases.values())


def grade(fit: Fit, targets: Targets, cell_signs: Ints) -> Findings:
    """Give each target the side from the first basis that decides it.

    `cell_signs` has the sign of each target's cell. A label that agrees with it needs no more.
    """
    side, basis = np.zeros_like(cell_signs), np.full_like(cell_signs, _NO_BASIS)
    is_contradicted = np.zeros(len(side), bool)
    for each in fit.bases:
        if fit.status == "rejected" and not isinstance(each, Cell):
            break
        found = each.place(targets, cell_signs)
        if each is fit.band:
            is_contradicted = side * found < 0
        elif isinstance(each, Bounds) and fit.status == "ok":
            is_against = cell_signs * found < 0
            if is_against.any() and each.ends(targets)[:, is_against].any():
                raise BigmsError(
                    "A target's bounds contradict its own cell, which is a solver's fault."
                )
        is_new = (side == 0) & (found != 0)
        side, basis[is_new] = side + found * is_new, list(BASES).index(each.name)
    basis[side * cell_signs > 0] = _BY_CELL
    is_withdrawn = np.zeros(len(side), bool)
    if fit.check:
        is_withdrawn = (side != 0) & (basis != _BY_CELL)
        is_withdrawn &= fit.check.place(targets, cell_signs) != side
        is_open = side == 0
        side[is_withdrawn], basis[is_withdrawn] = 0, _NO_BASIS
        if fit.band and fit.flexible and fit.status != "rejected":
            # A group far from τ has no rows near the boundary, so the band cannot place it.
            far = fit.flexible.far_sides(targets) * is_open
            rows = np.flatnonzero(far)
            rows = rows[fit.band.is_blind(targets.matrix[rows])]
            side[rows], basis[rows] = far[rows], _BY_FLEXIBLE
    return Findings(side, basis, is_contradicted & ~is_withdrawn, is_withdrawn)


@dataclass(frozen=True)
class Labeller:
    """Labels batches of targets.

    The lists run over the groups, and are empty unless the job asks for their use.
    """

    formulas: GroupFormulas
    decision: Decision
    own_cells: OwnCells | None
    ranges: Ranges
    logits: list[Logit]
    variants: list[list[Constraints]]

    @classmethod
    def of(cls, fitted: Fitted) -> "Labeller":
        """Build the labeller for a run's fits."""
        job, groups = fitted.job, fitted.groups
        return cls(
            GroupFormulas.of(fitted.keys, groups),
            job.decision,
            OwnCells.of(fitted),
            Ranges.of(fitted),
            fitted.logits,
            [group.variants for group in groups if job.output.breakdown_epsilon],
        )

    def without_id(self) -> "Labeller":
        """Return a labeller whose draws depend on a target's variables alone."""
        return replace(self, decision=self.decision.model_copy(update={"id": None}))

    def slices(self, n_rows: int) -> list[slice]:
        """Cut a batch into parts whose regressors take little memory."""
        size = _MOST_VALUES // max(len(each.terms) for each in self.formulas.regressors)
        return [slice(start, start + size) for start in range(0, max(n_rows, 1), size)]

    def label(
        self, values: pl.DataFrame, cases: Sequence[Case], weight: Floats | None = None
    ) -> Iterator[Labelled]:
        """Label a batch in each scenario in turn."""
        n, group = values.height, self.formulas.groups_of(values)
        scorable = self.formulas.evaluate(values)
        parts = [Part(g, rows, Targets(values[rows], matrix)) for g, rows, matrix in scorable]
        draws = self.draws(values)
        cell = self.own_cells.find(values) if self.own_cells else np.zeros(n, np.int8)
        log_odds, outside, anywhere = np.full(n, np.nan), np.zeros(n), self.ranges.outside(values)
        for number, rows, targets in parts:
            outside[rows] = anywhere[rows]
            if self.logits:
                log_odds[rows] = self.logits[number].log_odds(targets.matrix)
        n_outside = np.bincount(group[outside == 1], minlength=len(self.formulas.regressors) + 1)
        for case in cases:
            extras = {"is_extrapolated": outside}
            if self.variants:
                extras["breakdown_epsilon"] = self._breakdowns(n, parts, case[0])
            for fits in case:
                row = fits[0].scenario.row
                if len(set(taus := [fit.scenario.tau for fit in fits])) > 1:
                    row["tau"] = np.array([*taus, np.nan])[group]
                if self.logits:
                    is_above = log_odds > scipy.special.logit(row["tau"])
                    row["logit_label"] = np.where(np.isnan(log_odds), np.nan, is_above)
                placed = parts, cell, draws, group
                columns, counts, weights = self._label(fits, *placed, row["tau"], weight)
                counts = np.column_stack([counts, n_outside])
                yield Labelled(row["scenario"], columns | extras | row, counts, weights)

    def weigh(self, values: pl.DataFrame, weight: Floats, cases: Sequence[Case]) -> Floats:
        """Add up the weight behind each of SHARES, by scenario and group. Cases must be all."""
        totals = np.zeros((sum(map(len, cases)), len(self.formulas.regressors), len(SHARES)))
        for some in self.slices(values.height):
            for labelled in self.label(values[some], cases, weight[some]):
                totals[labelled.scenario] += labelled.weights
        return totals

    def draws(self, values: pl.DataFrame) -> Floats | None:
        """Draw each target's number for the random rule; None under any other rule."""
        if self.decision.rule != "randomize":
            return None
        variables = self.formulas.regressors[0].variables
        names = [self.decision.id] if self.decision.id else sorted(variables)
        keys = [values.get_column(name) for name in names]
        if self.decision.id and keys[0].has_nulls():
            raise InputError(
                f"decision.id: {names[0]!r} is missing for some targets.", "Fill it in."
            )
        return uniform_draws(keys, self.decision.seed)

    def _label(
        self,
        fits: list[Fit],
        parts: list[Part],
        cell: Ints,
        draws: Floats | None,
        group: Ints,
        tau: float | Floats,
        weight: Floats | None,
    ) -> tuple[dict[str, Any], Ints, Floats]:
        """One scenario's result columns, counts and weights."""
        n = len(group)
        cell_signs: Ints = np.zeros(n, np.int8)
        if self.own_cells:
            cell_signs = self.own_cells.signs(np.concatenate([f.cell_signs for f in fits]))[cell]
        ends, estimate = np.full((2, n), np.nan), np.full(n, np.nan)
        is_contradicted, is_withdrawn = np.zeros((2, n), bool)
        weights = np.zeros((len(fits), len(SHARES)))
        chances = np.full((len(CHANCES), n if fits[0].flexible else 0), np.nan)
        labels, reasons, basis = (
            np.full(n, v, np.int8) for v in (NO_LABEL, _UNSCORABLE, _NO_BASIS)
        )
        for number, rows, targets in parts:
            fit, drawn = fits[number], None if draws is None else draws[rows]
            found = grade(fit, targets, cell_signs[rows])
            labels[rows], reasons[rows] = _decided(fit, found.side, self.decision, drawn)
            basis[rows], is_contradicted[rows] = found.basis, found.is_contradicted
            ends[:, rows] = _shown_ends(fit, targets, found)
            if weight is not None:
                weights[number] = _weights(found, labels[rows], reasons[rows], weight[rows])
            if fit.flexible:
                chances[:, rows] = fit.flexible.chances(targets)
                is_withdrawn[rows] = found.is_withdrawn
            curve = fit.flexible.estimates(targets).log_odds if fit.flexible else None
            estimate[rows] = index_of(fit, targets.matrix, curve)
        means = self.own_cells.means[cell] if self.own_cells else np.nan
        is_inferred = (basis != _BY_CELL) & (basis != _NO_BASIS)
        columns = {
            "lower": ends[0],
            "upper": ends[1],
            "label": pl.Series(labels).replace(NO_LABEL, None),
            "reason": pl.Series(REASONS).gather(reasons),
            "label_basis": pl.Series([*BASES, None]).gather(basis),
            "index_estimate": estimate,
            "best_guess": np.where(np.isnan(estimate), np.nan, estimate > 0),
            "opposes_cell": is_inferred & ((2 * labels - 1) * (means - tau) < -1e-9),
        }
        if fits[0].flexible:
            columns |= dict(zip(CHANCES, chances, strict=True)) | {"is_withdrawn": is_withdrawn}
        is_straddling = (reasons != _BOUNDS) & (reasons < _REJECTED)
        outcomes = labels == 1, labels == 0, reasons == _ABSTAIN, reasons == _UNSCORABLE
        chosen = *outcomes, slice(None), is_straddling, is_contradicted, is_withdrawn
        counts = np.column_stack([np.bincount(group[c], minlength=len(fits) + 1) for c in chosen])
        return columns, counts, weights

    def _breakdowns(self, n: int, parts: list[Part], fits: list[Fit]) -> Floats:
        found = np.full(n, np.nan)
        for number, rows, targets in parts:
            solution = fits[number].solution
            if fits[number].bounds:
                variants = [
                    v
                    for v in self.variants[number]
                    if v.margin(solution.signs).allows(0, solution.problem.strict)
                ]
                found[rows] = breakdown_epsilons(variants, solution.signs, targets.matrix)
        return found


def _decided(fit: Fit, side: Ints, decision: Decision, draws: Floats | None) -> tuple[Ints, Ints]:
    """Apply the decision rule to the open targets, unless the fit is rejected."""
    labels, reasons = decide(2 * side - 1, 2 * side + 1, decision, draws)
    if fit.status == "rejected":
        return np.where(side != 0, labels, NO_LABEL), np.where(side != 0, reasons, _REJECTED)
    return labels, reasons


def _shown_ends(fit: Fit, targets: Targets, found: Findings) -> Floats:
    """The bounds of the basis that gave each label. An open target has the band's, if any."""
    if curve := fit.basis(Flexible):
        return np.array(curve.band.limits(curve.estimates(targets)))
    ends = fit.bounds.ends(targets) if fit.bounds else np.full((2, len(found.side)), np.nan)
    if fit.band and fit.status != "rejected" and not (fit.bounds and fit.band.boundary.failure):
        ends = np.where(found.basis > _BY_BOUNDS, fit.band.ends(targets.matrix), ends)
    if fit.relaxation and fit.basis(Cell):
        # A cell whose sign was dropped keeps a label that the bounds no longer give.
        ends = np.where((found.side * ends < 0).any(axis=0), np.nan, ends)
    if not fit.check:
        return ends
    # Where the flexible fit has had the last word, only the side is known in the index's unit.
    by_side = [np.where(found.side > 0, 0, -np.inf), np.where(found.side < 0, 0, np.inf)]
    return np.where(found.is_withdrawn | (found.basis == _BY_FLEXIBLE), by_side, ends)


def _weights(found: Findings, labels: Ints, reasons: Ints, weight: Floats) -> Floats:
    """The weight behind each of SHARES."""
    by_label = np.bincount(np.where(reasons == _REJECTED, 3, labels + 1), weight, 4)[:3]
    by_basis = np.bincount(found.basis, weight, _NO_BASIS + 1)[:-1]
    return np.array(
        [*by_label, *by_basis, weight @ found.is_contradicted, weight @ found.is_withdrawn]
    )


def cell_bounds(group: Group, polytopes: Mapping[int, Polytope]) -> Floats:
    """Find the bounds that hold for every point of each cell."""
    if group.has_exact_cells:
        return union_bounds(polytopes.values(), group.constraints.regressors[0])
    ends = np.tile([[-np.inf], [np.inf]], (len(polytopes), 1, group.moments.n_cells))
    for found, (number, polytope) in zip(ends, polytopes.items(), strict=True):
        for side, layer in enumerate(group.variants[number].regressors):
            is_finite = np.isfinite(layer).all(axis=1)
            found[side, is_finite] = index_bounds(polytope, layer[is_finite])[side]
    return np.array([ends[:, 0].min(axis=0), ends[:, 1].max(axis=0)])


def weigh_cells(group: Group, fits: list[Fit], job: Job) -> list[Floats]:
    """Add up the weight behind each of SHARES, labelling whole cells.

    The fits share one solution.
    """
    draws, polytopes = None, fits[0].solution.polytopes
    if job.decision.rule == "randomize":
        ends = job.model.interval_columns
        names = [c for name in sorted(group.regressors.variables) for c in ends.get(name, [name])]
        draws = uniform_draws([group.cells.get_column(name) for name in names], job.decision.seed)
    targets, shares = Targets(group.cells, group.constraints.regressors[0]), []
    for fit in fits:
        # A cell that spans intervals is bounded as a whole, and not as a point.
        if polytopes:
            key = fit.solution.problem, False
            targets.shared(Bounds.name, key, lambda: cell_bounds(group, polytopes))
        found = grade(fit, targets, fit.cell_signs)
        labels, reasons = _decided(fit, found.side, job.decision, draws)
        shares.append(_weights(found, labels, reasons, group.moments.weight))
    return shares
