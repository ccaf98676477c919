"""The cells and constraints of each separate fit. Without model.by there is one group."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from bigms.aggregate.moments import Moments
from bigms.arrays import Floats
from bigms.errors import InputError
from bigms.formula.index import Index
from bigms.formula.intervals import interval_layers, with_stand_ins
from bigms.formula.meaning import Meaning
from bigms.formula.regressors import Regressors, fit_regressors, require_varying_first_term
from bigms.inference.chains import Chains
from bigms.inference.regions import Intervals, intervals
from bigms.inference.scores import score_cells
from bigms.inference.sharp import Sharp
from bigms.job.model import Model
from bigms.job.scenarios import Scenario
from bigms.limits import MAX_GROUPS
from bigms.solve.conditioning import check_conditioning
from bigms.solve.constraints import Constraints
from bigms.text import describe_cell, listing, suggest


@dataclass(frozen=True)
class Group:
    key: dict[str, Any]
    """The values of model.by."""
    span: slice
    """Where its cells are among all cells."""
    cells: pl.DataFrame
    moments: Moments
    regressors: Regressors
    constraints: Constraints
    contrasts: dict[str, Floats]
    """Those whose terms this group has."""

    @property
    def names(self) -> list[str]:
        """The rows of the coefficients table."""
        return [*self.regressors.terms, *self.contrasts]

    @cached_property
    def combinations(self) -> Floats:
        return np.vstack([np.eye(len(self.constraints.sizes)), *self.contrasts.values()])

    @property
    def sums(self) -> tuple[Floats, Floats, Floats]:
        """Each cell's regressors, weight of ones, and weight. No variable may be an interval."""
        return self.constraints.regressors[0], self.moments.ones, self.moments.weight

    def intervals(self, scenario: Scenario) -> Intervals:
        found = intervals(score_cells(self.moments, scenario.tau, scenario.design), scenario.region)
        if scenario.region != "sharp":
            return found
        limits = self.constraints
        has_other_interval = not np.array_equal(limits.free[0], limits.free[-1])
        chains = Chains.of(limits.profile[0], limits.scale * limits.first, has_other_interval)
        return Sharp(found.scores, found.terms, chains)


def make_groups(
    model: Model, index: Index, cells: pl.DataFrame, moments: Moments
) -> tuple[list[Group], list[str]]:
    """The groups in sorted order, and any warnings about the formula. Cells must be sorted."""
    spans = _spans(cells, model.by)
    points = with_stand_ins(cells, model.interval_columns)
    whole, matrix = fit_regressors(index, points)
    require_varying_first_term(index, matrix)
    _check_term_names(model, whole.terms)
    layers, _ = interval_layers(model, cells, matrix, whole.terms, _limits(model, whole.terms))
    corners = np.concatenate(layers)
    warnings = check_conditioning(np.where(np.isfinite(corners), corners, 0), whole.terms)

    codes = [(c, c.max() + 1) for c in whole.level_codes(points)] if model.by else []
    groups, lacking = [], []
    for span in spans:
        key = {name: cells.get_column(name)[span.start] for name in model.by}
        regressors, own, meaning = whole, matrix[span], Meaning.unchanged(whole.terms)
        if any(len(np.unique(code[span])) < n_levels for code, n_levels in codes):
            lacking.append(describe_cell(key))
            try:
                regressors, own = fit_regressors(index, points[span])
            except InputError as error:
                raise InputError(f"For {describe_cell(key)}: {error}") from None
            meaning = Meaning.of(regressors.terms, own, whole.terms, matrix[span])
        terms, limits = regressors.terms, _limits(model, regressors.terms)
        for term in model.bounds.keys() & set(terms) - model.interval_columns.keys():
            if not meaning.keeps({term: 1}):
                limits[terms.index(term) - 1] = -np.inf, np.inf
        layers, directions = interval_layers(model, cells[span], own, terms, limits)
        constraints = Constraints.of(layers, model.scale, limits[:, 0], limits[:, 1], directions)
        contrasts = {
            name: np.array([multipliers.get(term, 0.0) for term in terms])
            for name, multipliers in model.contrasts.items()
            if meaning.keeps(multipliers)
        }
        groups.append(
            Group(key, span, cells[span], moments.select(span), regressors, constraints, contrasts)
        )
    if lacking:
        warnings.append(
            "Some groups lack a level of a category, so their terms, and perhaps their reference "
            f"level, differ from the others': {listing(lacking, separator='; ')}."
        )
        if model.bounds or model.contrasts:
            warnings[-1] += " Bounds and contrasts that would mean something else are left out."
    return groups, warnings


def _spans(cells: pl.DataFrame, by: Sequence[str]) -> list[slice]:
    is_first = np.zeros(cells.height, bool)
    is_first[0] = True
    for name in by:
        values = cells.get_column(name).rename("")
        is_first[1:] |= (values[1:] != values[:-1]).to_numpy()
    if (n_groups := int(is_first.sum())) > MAX_GROUPS:
        raise InputError(
            f"model.by makes {n_groups:,} groups, and the limit is {MAX_GROUPS:,}. Use fewer."
        )
    edges = [*np.flatnonzero(is_first).tolist(), cells.height]
    return [slice(*pair) for pair in itertools.pairwise(edges)]


def _check_term_names(model: Model, terms: list[str]) -> None:
    if terms[0] in model.bounds:
        raise InputError(
            f"model.bounds: {terms[0]!r} is the first term, whose coefficient is model.scale."
        )
    named = {"model.bounds": list(model.bounds)}
    for name, multipliers in model.contrasts.items():
        if name in terms:
            raise InputError(f"model.contrasts: {name!r} is a term's name. Choose another.")
        named[f"model.contrasts.{name}"] = list(multipliers)
    for key, names in named.items():
        for term in (name for name in names if name not in terms):
            raise InputError(f"{key}: the index has no term {term!r}.{suggest(term, terms)}")


def _limits(model: Model, terms: list[str]) -> Floats:
    """A row of lower and upper limits for each free coefficient."""
    box = model.box or [-np.inf, np.inf]
    limits = np.array([model.bounds.get(term, box) for term in terms[1:]], float)
    return limits.reshape(-1, 2)
