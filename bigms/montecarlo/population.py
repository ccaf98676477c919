"""What the true signs give, and how the result of any other signs compares with it."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bigms.aggregate.moments import Moments
from bigms.arrays import Bools, Floats, Ints
from bigms.errors import InputError
from bigms.formula.index import parse_index
from bigms.job.model import Decision
from bigms.model.groups import Group, make_groups
from bigms.montecarlo.design import Design
from bigms.montecarlo.sampling import FixedCells
from bigms.solve.bounds import index_bounds
from bigms.solve.constraints import ZERO_TOLERANCE, Constraints
from bigms.solve.decisions import NO_LABEL, chance_of_one, decide
from bigms.text import describe_cell, listing

_DECISION = Decision()


class Labelling(NamedTuple):
    """Shares of the targets."""

    misclassified_abstain: float
    misclassified_random: float
    labelled_rightly: float
    labelled_wrongly: float


class Solved(NamedTuple):
    ends: Floats
    """The lower and upper bounds of the group's names; NaN if the signs do not fit."""
    labelling: Labelling


@dataclass(frozen=True)
class Population:
    design: Design
    group: Group
    """With every cell. Its moments are placeholders."""
    signs: Ints
    targets: Floats
    """Their regressors."""
    is_above: Bools
    """Whether each target's true index is positive."""
    ends: Floats
    """What the true signs give, for the group's names and then for the targets."""

    @classmethod
    def of(cls, design: Design) -> "Population":
        cells = design.cells
        _, moments = next(replace(design, sampling=FixedCells((1,) * len(cells))).samples(0, [0]))
        index = parse_index(design.model.index, cells.columns)
        (group,), _ = make_groups(design.model, index, cells, moments)
        truth = _true_coefficients(design, group)
        signs = _signs(
            np.column_stack([design.means, -np.ones(len(cells))]), np.array([1, design.tau])
        )
        if (differs := signs != _signs(group.constraints.regressors[0], truth)).any():
            cell = describe_cell(cells.row(int(differs.argmax()), named=True))
            raise InputError(
                f"{design.name}: the true index and mean − τ differ in sign where {cell}. "
                "Change the coefficients or the means."
            )
        targets = _target_regressors(design, group)
        ends = _bounds(group, signs, False, targets)
        assert ends is not None, "the true coefficients fit"
        return cls(design, group, signs, targets, _signs(targets, truth) > 0, ends)

    def sample_group(self, seen: Ints, moments: Moments) -> Group:
        """The group that a run would make: a cell with no row is absent, and not counted in J."""
        whole = self.group
        if len(seen) == len(self.signs):
            return replace(whole, moments=moments)
        old = whole.constraints
        constraints = Constraints.of(old.regressors[:, seen], old.scale, old.lower, old.upper)
        cells, span = whole.cells[seen], slice(0, len(seen))
        return replace(whole, span=span, cells=cells, moments=moments, constraints=constraints)

    def solve(self, signs: Ints, strict: bool) -> Solved:
        n_names = len(self.group.names)
        ends = _bounds(self.group, signs, strict, self.targets)
        if ends is None:
            return Solved(np.full((2, n_names), np.nan), Labelling(1, 1, 0, 0))
        own, true = ends[:, n_names:], self.ends[:, n_names:]

        def misclassified(draw: float | None) -> float:
            return float((_labels(own, draw) != _labels(true, draw)).mean())

        # Both rules share one draw, so its two outcomes can be averaged in place of drawing it.
        chance = chance_of_one(_DECISION.costs)
        randomized = chance * misclassified(0.0) + (1 - chance) * misclassified(1.0)
        labels = _labels(own, None)
        is_right = labels == self.is_above
        is_wrong = ~is_right & (labels != NO_LABEL)
        labelling = Labelling(misclassified(None), randomized, is_right.mean(), is_wrong.mean())
        return Solved(ends[:, :n_names], labelling)


def _bounds(group: Group, signs: Ints, strict: bool, targets: Floats) -> Floats | None:
    if not group.constraints.margin(signs).allows(0, strict):
        return None
    polytope = group.constraints.polytope(signs, 0)
    return np.array(index_bounds(polytope, np.vstack([group.combinations, targets])))


def _labels(ends: Floats, draw: float | None) -> Ints:
    draws = None if draw is None else np.full(ends.shape[1], draw)
    return decide(ends[0], ends[1], _DECISION, draws)[0]


def _signs(rows: Floats, multipliers: Floats) -> Ints:
    totals = rows @ multipliers
    is_clear = np.abs(totals) > ZERO_TOLERANCE * (np.abs(rows) @ np.abs(multipliers))
    return np.asarray(np.sign(totals) * is_clear, np.int8)


def _true_coefficients(design: Design, group: Group) -> Floats:
    terms, limits = group.regressors.terms, group.constraints
    if set(terms) != set(design.coefficients):
        raise InputError(f"{design.name}: give true coefficients for {listing(terms, most=20)}.")
    truth = np.array([design.coefficients[term] for term in terms], float)
    is_inside = np.isfinite(truth[1:]) & (limits.lower <= truth[1:]) & (truth[1:] <= limits.upper)
    if truth[0] != limits.scale or not is_inside.all():
        raise InputError(
            f"{design.name}: the true coefficient of {terms[0]} must be {limits.scale}, and the "
            "others must lie within the model's bounds."
        )
    return truth


def _target_regressors(design: Design, group: Group) -> Floats:
    values = design.cells if design.targets is None else design.targets
    variables = group.regressors.variables
    if values.height and set(variables) <= set(values.columns):
        matrix, scorable = group.regressors.evaluate(values)
        if scorable.all():
            return matrix
    raise InputError(
        f"{design.name}: give at least one target, each with values of {listing(variables)}, "
        "and with no level that the cells lack."
    )
