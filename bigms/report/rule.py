"""Packs a fit's rule for rule.js, which labels any person with it. It holds no respondent's row.

The formula and data.derive are evaluated here, into small tables, so the page repeats neither.
"""

import base64
import math
from collections.abc import Collection, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from bigms.method.bands import BLIND
from bigms.method.bases import Bounds
from bigms.method.bounds import union_bounds
from bigms.method.constraints import Constraints, Polytope
from bigms.method.decisions import least_regret_action
from bigms.method.fits import Fit
from bigms.method.flexible import FlexibleFit
from bigms.method.groups import Group
from bigms.method.scenarios import BASES
from bigms.report.reading import FitView
from bigms.report.respondents import Covariate, rounded
from bigms.report.wording import has_names, level, title
from bigms.results.variables import bind_as_in_survey
from bigms.runtime.arrays import Floats
from bigms.runtime.errors import InputError
from bigms.sql.expressions import Derived

Json = dict[str, Any]
_MOST_KNOTS, _MOST_TABLE_ROWS, _MOST_CELLS, _MOST_PROGRAM_ENTRIES = 1500, 20_000, 5_000, 30_000


def as_json(values: pl.Series) -> list[Any]:
    """Numbers that a browser holds exactly, and anything else as text."""
    if values.dtype == pl.Boolean or values.dtype.is_float():
        return [None if v is None or not math.isfinite(v) else float(v) for v in values.to_list()]
    is_exact = values.dtype.is_integer() and all(abs(v or 0) < 2**53 for v in values.to_list())
    return (values if is_exact else values.cast(pl.String)).to_list()


@dataclass(frozen=True)
class Form:
    """The controls of one group's form, and the tables that turn them into regressors."""

    fit: FitView
    group: Group
    flexible: FlexibleFit | None = None

    @classmethod
    def of(cls, view: FitView) -> "Form":
        """Build the form that serves all the fits of this one's group."""
        fitted, fit = view.folder.solved(view)
        return cls(view, fitted.groups[fit.group], fit.flexible.fit if fit.flexible else None)

    @cached_property
    def _derived(self) -> Derived:
        return Derived.parse(self.fit.record.job.data.derive, self.fit.record.columns.names)

    @cached_property
    def followers(self) -> dict[str, list[str]]:
        """The variables that are derived from other covariates, each with those that it reads."""
        job, names = self.fit.record.job, self.fit.folder.covariates
        given = [name for name in names if name not in job.data.derive]
        found = {}
        for name in names if given else ():
            if name not in given and (reads := self._derived.towards([name], given)[1]) <= {*given}:
                inputs = [each for each in given if each in reads]
                if 0 < math.prod(len(self.knots(each)) for each in inputs) <= _MOST_TABLE_ROWS:
                    found[name] = inputs
        return found

    @cached_property
    def inputs(self) -> list[Covariate]:
        """The covariates that have a control."""
        names = (n for n in self.fit.folder.covariates if n not in self.followers)
        return [self.fit.covariates[name] for name in names]

    def is_typed(self, covariate: Covariate) -> bool:
        """Whether a variable's control takes any number, and not one from a list."""
        is_named = has_names(self.fit.record, covariate.name)
        is_ranged = covariate.name in self.fit.record.model.interval_columns
        return covariate.is_ordered and (is_ranged or (covariate.n_values > 2 and not is_named))

    def span(self, covariate: Covariate) -> tuple[float, float]:
        """Give the middle 98% of a number, as far as the page holds the flexible fit there."""
        low, high = covariate.cuts[[0, -1]]
        for variable in self.flexible.basis.variables if self.flexible else ():
            if variable.name == covariate.name and variable.is_number:
                knots = variable.values.filter(variable.values.is_between(*covariate.ends))
                if len(knots) > 1:
                    low = max(low, rounded(knots[0], covariate.step, np.ceil))
                    high = min(high, rounded(knots[-1], covariate.step, np.floor))
        return (float(low), float(high)) if low < high else (covariate.cuts[0], covariate.cuts[-1])

    def knots(self, name: str) -> pl.Series:
        """The values of a control at which a table has a row."""
        covariate = self.fit.covariates[name]
        if not self.is_typed(covariate):
            return covariate.levels.rename(name)
        (low, high), step, reach = covariate.ends, covariate.step, _MOST_KNOTS * covariate.step / 2
        low, high = max(low, covariate.cuts[0] - reach), min(high, covariate.cuts[-1] + reach)
        steps = rounded(np.arange(math.ceil(low / step), high / step + 1e-6) * step, step)
        values = np.union1d(steps, [*covariate.cuts, covariate.typical])
        return pl.Series(name, values).cast(covariate.levels.dtype)

    def completed(self, people: pl.DataFrame) -> pl.DataFrame:
        """Give people the group's key, typical values where they have none, and the followers."""
        typical = {c.name: c.typical for c in self.inputs} | self.group.key
        kinds = {c.name: c.levels.dtype for c in self.inputs} | dict(self.group.cells.schema)
        people = people.hstack(
            [
                pl.Series(name, [value], strict=False)
                .cast(kinds[name])
                .new_from_index(0, len(people))
                for name, value in typical.items()
                if name not in people.columns
            ]
        )
        if lacking := [name for name in self.followers if name not in people.columns]:
            derived = self._derived.towards(lacking, typical)[0]
            types = self.fit.record.columns.types
            for step in bind_as_in_survey("data.derive", derived, people.schema, types, {})[0]:
                people = people.with_columns(step)
        return people.cast({pl.Boolean: pl.Int64})

    @cached_property
    def packed(self) -> Json | None:
        """Pack the form for the page's script; None if the page cannot hold it."""
        if any(covariate.typical is None for covariate in self.inputs):
            return None
        followers, values = [], {}
        for name, inputs in self.followers.items():
            knots = [self.knots(each) for each in inputs]
            values[name] = self.completed(product(knots)).get_column(name)
            listed = {"name": name, "values": as_json(values[name])}
            followers.append(listed | {"variables": inputs, "knots": [*map(as_json, knots)]})
        key = {
            name: as_json(self.group.cells.get_column(name).head(1))[0] for name in self.group.key
        }
        return {
            "key": key,
            "controls": [self._control(covariate) for covariate in self.inputs],
            "followers": followers,
            "terms": self._terms(values) if self.fit.folder.saved.index.is_linear else None,
            "width": len(self.group.regressors.terms),
            "flexible": self.flexible and self._flexible(self.flexible),
        }

    @property
    def size(self) -> int:
        """About how many bytes the flexible fit's covariances take in the page."""
        return 6 * len(self.flexible.coefficients) ** 2 if self.flexible else 0

    def _flexible(self, fit: FlexibleFit) -> Json | None:
        """The fit without its rare levels, or the knots beyond which few rows lie."""
        if fit.failure:
            return None
        variables, columns = [], list(range(len(fit.basis.factors)))
        for j, variable in enumerate(fit.basis.variables):
            covariate, values = self.fit.covariates.get(variable.name), variable.values
            listed: Json = {"name": variable.name}
            is_shown = np.ones(len(values), bool)
            if variable.is_number:
                low, high = covariate.ends if covariate else (-np.inf, np.inf)
                is_shown = values.is_between(low, high).to_numpy()
                # Where the range is not told, a person past the last knot may be inside or outside.
                least, most = values[0], values[-1]
                listed["range"] = [
                    least - 1e-7 * abs(least) if is_shown[0] else None,
                    most + 1e-7 * abs(most) if is_shown[-1] else None,
                ]
            elif covariate:
                shown = covariate.levels.cast(values.dtype)
                is_shown = values.is_in(shown.implode()).to_numpy()
            if variable.is_sparse:
                listed["start"] = len(columns)
                columns += (fit.basis.sparse_starts[j] + np.flatnonzero(is_shown)).tolist()
            listed |= {
                "values": as_json(values.filter(is_shown)),
                "isThin": fit.is_thin[j][is_shown].tolist(),
            }
            variables.append(listed | {"features": variable.features[is_shown].tolist()})
        triangle = fit.covariance[np.ix_(columns, columns)][np.tril_indices(len(columns))]
        return {
            "variables": variables,
            "factors": fit.basis.factors.tolist(),
            "coefficients": fit.coefficients[columns].tolist(),
            "triangle": base64.b64encode(triangle.astype("<f8").tobytes()).decode(),
        }

    def _control(self, covariate: Covariate) -> Json:
        record, name = self.fit.record, covariate.name
        control: Json = {"name": name, "title": title(record, name)}
        if self.is_typed(covariate):
            codes = [c for c in record.job.data.missing.get(name, []) if not isinstance(c, str)]
            ends = {"ends": covariate.ends, "usual": self.span(covariate)}
            return control | ends | {"typical": covariate.typical, "missing": codes}
        values = as_json(covariate.levels)
        typical = values[covariate.levels.to_list().index(covariate.typical)]
        texts = [level(record, name, value) for value in covariate.levels]
        return control | {"typical": typical, "values": values, "texts": texts}

    def _terms(self, followed: dict[str, pl.Series]) -> list[Json] | None:
        """A table for each term. A number that it only multiplies by needs rows at 0 and 1."""
        tables, regressors = list[Json](), self.group.regressors
        for term, columns in regressors.term_columns(self.fit.folder.saved.index):
            names = [n for n in dict.fromkeys(term.variables) if n not in self.group.key]
            knots, is_linear = [], []
            for name in names:
                is_bare = term.variables.count(name) == term.factors.count(name) == 1
                is_linear.append(is_bare and self.fit.covariates[name].levels.dtype.is_numeric())
                if is_linear[-1]:
                    knots.append(pl.Series(name, [0.0, 1.0]))
                elif name in followed:
                    knots.append(followed[name].drop_nulls().unique().sort())
                else:
                    knots.append(self.knots(name))
            if math.prod(map(len, knots)) > _MOST_TABLE_ROWS:
                return None
            listed = [
                None if linear else as_json(k) for k, linear in zip(knots, is_linear, strict=True)
            ]
            # Groups often have the same table.
            key = repr(
                (id(regressors), term, listed, [self.group.key.get(n) for n in term.variables])
            )
            if key not in (known := self.fit.folder.term_tables):
                known[key] = self._rows(self.completed(product(knots)), columns)
            # Another term may have no value at 0, as a logarithm has none.
            if None in listed and None in known[key]:
                return None
            tables.append({"variables": names, "knots": listed, "rows": known[key]})
        ones = [j for j, name in enumerate(regressors.terms) if name == "Intercept"]
        return [*tables, {"variables": [], "knots": [], "rows": [[[j, 1] for j in ones]]}]

    def _rows(self, frame: pl.DataFrame, columns: list[int]) -> list[Any]:
        """For each row, the columns that are not 0 with their values; None if it has no value."""
        matrix, is_scorable = self.group.regressors.evaluate(frame)
        rows = iter(matrix[:, columns].tolist())
        return [
            [pair for pair in zip(columns, next(rows), strict=True) if pair[1]] if has else None
            for has in is_scorable
        ]


def product(knots: Sequence[pl.Series]) -> pl.DataFrame:
    """List every combination of these values, the last varying fastest."""
    if not knots:
        return pl.DataFrame({"": [0]})
    places = np.indices([len(values) for values in knots]).reshape(len(knots), -1)
    return pl.DataFrame([values.gather(at) for values, at in zip(knots, places, strict=True)])


def packed_rule(view: FitView, fit: Fit, group: Group) -> Json:
    """Pack what one fit adds to its group's form."""
    decision = view.record.job.decision
    pairs = [f"{name}={value}" for name, value in group.key.items()]
    rule: Json = {
        "tau": fit.scenario.tau,
        "threshold": view.threshold,
        "bases": [basis.name for basis in fit.bases],
        "assumes": {name: basis.assumes for name, basis in BASES.items()},
        "isRejected": view.is_rejected,
        "ifOpen": None if decision.rule == "randomize" else least_regret_action(decision.costs),
        "arguments": pairs
        + [f"--scenario={fit.scenario.scenario}"] * (view.folder.n_scenarios > 1),
        "cells": _cells(view, fit, group),
    }
    if fit.flexible:
        silence = {"critical": None} if fit.flexible.band.is_silent else {}
        rule["flexible"] = asdict(fit.flexible.band) | silence
        rule["isChecked"] = fit.check is not None
    if fit.bounds:
        rule["bounds"] = _programs(view, fit, group, fit.bounds)
    if fit.band:
        root = None if fit.band.root is None else fit.band.root.T.tolist()
        if np.isfinite(coefficients := fit.band.boundary.coefficients).all():
            rule["band"] = {"coefficients": coefficients.tolist(), "root": root, "blind": BLIND}
    return rule


def _cells(view: FitView, fit: Fit, group: Group) -> Json | None:
    """The sign, share and rows of each cell that may be shown, with any model.cells merged."""
    if not group.has_exact_cells or view.folder.cell_finder is None:
        return None
    finder, rows = view.folder.cell_finder[0], view.all_cells["n_rows"].to_numpy()
    blocks, block = np.unique(finder.block[view.cell_span], return_inverse=True)
    signs = np.trunc(np.bincount(block, fit.cell_signs) / np.bincount(block))
    # A small part of a merged cell could be found by subtraction.
    shown = np.flatnonzero(np.bincount(block, view.is_small) == 0)
    shown = shown[np.argsort(signs[shown] == 0, kind="stable")][:_MOST_CELLS]
    names = view.folder.covariates
    columns = finder.blocks[blocks[shown]]
    keys = zip(*(as_json(columns.get_column(name)) for name in names), strict=True)
    means = finder.means[len(finder.cells) + blocks[shown]].round(6)
    facts = np.column_stack([signs[shown], means, np.bincount(block, rows)[shown]]).tolist()
    return {
        "variables": names,
        "listed": list(zip(keys, facts, strict=True)),
        "lacksSigns": bool(np.count_nonzero(signs) > np.count_nonzero(signs[shown])),
    }


def _programs(view: FitView, fit: Fit, group: Group, bounds: Bounds) -> Json:
    """The fit's polytopes or, if they may not be shown, some around them and some inside them.

    The page answers where both of those give the same label.
    """
    if (outer := _blurred(view, fit, group, is_outer=True)) is None:
        return {"outer": _listed(bounds.polytopes.values()), "isExact": True}
    return {"outer": _listed(outer), "inner": _listed(_blurred(view, fit, group, False) or [])}


def _blurred(view: FitView, fit: Fit, group: Group, is_outer: bool) -> list[Polytope] | None:
    """Polytopes that rest on no small cell, and no edge that is a respondent's value.

    They hold the fit's, or lie within them. None if the fit's own rest on nothing of the kind.
    """
    is_small = view.is_small
    variants = [group.variants[number] for number in fit.solution.polytopes]
    has_small = is_small.any() and any(is_small[v.system(fit.signs)[0]].any() for v in variants)
    if not has_small and not view.folder.respondents.edges:
        return None
    moved = (_with_edges(view, group, v, is_outer) for v in variants if is_outer or not has_small)
    return [variant.polytope(fit.signs * ~is_small, fit.scenario.epsilon) for variant in moved]


def blurred_coefficients(view: FitView) -> Floats | None:
    """Widen the terms' bounds, where the true ones could spell out a respondent's values."""
    if not view.has_telling_bounds or view.is_rejected:
        return None
    try:
        fitted, fit = view.folder.solved(view)
    except InputError:
        return np.tile([[-np.inf], [np.inf]], view.coefficients.height)
    group = fitted.groups[fit.group]
    if not fit.bounds or (fit.band and not fit.band.boundary.failure):
        return None
    outer = _blurred(view, fit, group, is_outer=True)
    return None if outer is None else union_bounds(outer, group.combinations)


def _with_edges(view: FitView, group: Group, variant: Constraints, are_wider: bool) -> Constraints:
    """A cell counts at its most favourable corner, so a wider one constrains less."""
    layers = variant.regressors
    for name, (below, above) in view.folder.respondents.edges.items():
        term = group.regressors.terms.index(name)
        low, high = layers[:: int([variant.scale, *variant.directions][term]), :, term]
        for ends, moved in zip((low, high), (below, above)[:: 1 if are_wider else -1], strict=True):
            ends[:] = moved[np.searchsorted(view.record.columns.bin_edges[name], ends)]
    scaled = layers / variant.sizes
    return replace(variant, first=scaled[..., 0], free=scaled[..., 1:])


def _listed(found: Collection[Polytope]) -> list[Json] | None:
    if sum(polytope.matrix.size for polytope in found) > _MOST_PROGRAM_ENTRIES:
        return None
    return [
        {
            "scale": p.scale,
            "units": p.conversion.tolist(),
            "rows": p.matrix.tolist(),
            "floors": p.rhs.tolist(),
        }
        for p in found
    ]
