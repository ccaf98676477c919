"""Writes a saved model's best guess as a query that a database can run."""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl
import scipy

from bigms.job.formula import Regressors
from bigms.method.bands import BLIND
from bigms.method.chances import Flexible
from bigms.method.fits import Fit
from bigms.method.flexible import FlexibleFit
from bigms.method.flexible_basis import Variable
from bigms.method.guesses import defers_to_flexible, guessing_scenario, has_free_terms
from bigms.results.formula_terms import Product, products_of
from bigms.results.saved import Saved
from bigms.runtime import __version__
from bigms.runtime.arrays import Floats
from bigms.runtime.errors import InputError
from bigms.sql.dialects import Query, case, dialect_named, identifier, total
from bigms.sql.expressions import Derived
from bigms.sql.translation import Term, Translator, Unsayable
from bigms.sql.tree import Node, parse_sql

_OUTPUTS = {
    "index_estimate": "{0}",
    "best_guess": "CASE WHEN {0} > 0 THEN 1 WHEN {0} <= 0 THEN 0 END",
}


def rule_query(
    saved: Saved, table: str, dialect: str, scenario: int | None, schema: str | None = None
) -> str:
    """Write a SELECT that adds `index_estimate` and `best_guess` to the rows of a table."""
    if not table:
        raise InputError("The query needs the name of a table.", "Give one, as in --table people.")
    fitted, query = saved.fitted, Query(dialect_named(dialect))
    fits, writer = guessing_scenario(fitted, scenario), _IndexWriter(saved, query)
    try:
        index = writer.index(fits, fitted.keys, [group.regressors for group in fitted.groups])
    except Unsayable as error:
        raise writer.refusal("model.index", error) from None
    source = ".".join(map(identifier, filter(None, [schema, table])))
    taus, first = {fit.scenario.tau for fit in fits}, fits[0].scenario
    tau = f"{first.tau:.6g}" if len(taus) == 1 else "the mean of each group"
    return (
        f"-- The best guess of scenario {first.scenario}: region {first.region.name}, tau {tau}.\n"
        f"-- Written by bigms {__version__} for {query.dialect.title}. "
        "A missing value or an unseen level gives NULL.\n"
        f"{query.select(source, index, _OUTPUTS)}\n"
    )


class _IndexWriter:
    """Adds to a query the steps from a table's columns to the index."""

    def __init__(self, saved: Saved, query: Query) -> None:
        self._record, self._query, self._sql = saved.manifest, query, Translator(query)
        self._constant, self._index = query.dialect.constant, saved.index
        self._columns: dict[str, Term] = {}
        # By a variable and the number of a feature, its SQL in each group.
        self._features: dict[tuple[str, int], dict[int, str]] = defaultdict(dict)
        job = self._record.job
        derived = Derived.parse(job.data.derive, self._record.columns.names)
        for name, expression in derived.towards([*job.model.by, *saved.index.variables])[0].steps:
            text = expression.text
            try:
                tree = Node("column", [text]) if expression.reads == [text] else parse_sql(text)
                term = self._sql.translate(tree, self._column)
            except Unsayable as error:
                raise self.refusal(expression.key, error) from None
            if term.kind in ("number", "null"):
                sql = f"CAST({self._sql.number(term).sql} AS DOUBLE PRECISION)"
                term = Term(sql, "number", 0 if term.decimals == 0 else None)
            self._columns[name] = Term(query.step(term.sql, name), term.kind, term.decimals)

    def refusal(self, key: str, error: Unsayable) -> InputError:
        return InputError(
            f"{key} uses {error}, which bigms cannot write for {self._query.dialect.title}.",
            "Make it a column of the survey and of the table, and run the job again.",
        )

    def index(self, fits: list[Fit], keys: pl.DataFrame, formulas: list[Regressors]) -> str:
        """Add the step that gives each row the index of its group."""
        step, group = self._query.step, ""
        if keys.width:
            tests = (
                " AND ".join(self._is(name, level) for name, level in key.items())
                for key in _plain(keys).iter_rows(named=True)
            )
            group = step(case((test, str(n)) for n, test in enumerate(tests)), "group")

        def by_group(values: Mapping[int, str]) -> str:
            return case(((str(n), sql) for n, sql in values.items()), group) if group else values[0]

        curves = {
            number: fit.flexible.fit
            for number, fit in enumerate(fits)
            if fit.flexible and (fit.basis(Flexible) or defers_to_flexible(fit))
            if not fit.flexible.fit.failure
        }
        for number, curve in curves.items():
            self._add_features(number, curve)
        features = {key: step(by_group(sql), key[0]) for key, sql in self._features.items()}
        # By the name of a step, its SQL in each group.
        parts: dict[str, dict[int, str]] = defaultdict(dict)
        for number, (fit, formula) in enumerate(zip(fits, formulas, strict=True)):
            if number in curves:
                terms = [*self._flexible_terms(curves[number], fit.scenario.tau, features)]
                if self._index.is_linear and self._index.parsed is not None:
                    # A row that the formula cannot score has no index under any region.
                    terms += self._linear_terms(formula, np.zeros(len(formula.terms)))
                parts["flexible"][number] = total(terms)
            if fit.band:
                beta = fit.band.boundary.coefficients
                parts["straight"][number] = total([*self._linear_terms(formula, beta)])
            if fit.band and fit.band.root is not None and number in curves:
                moves = (total([*self._linear_terms(formula, axis)]) for axis in fit.band.root.T)
                parts["reach"][number] = f"SQRT({total([f'POWER({m}, 2)' for m in moves])})"
        if not parts:
            raise InputError("No fit succeeded, so there is no rule.", "See the run's warnings.")
        named = {
            name: step(f"CAST({by_group(sql)} AS DOUBLE PRECISION)", name)
            for name, sql in parts.items()
        }
        sums = {number: self._choice(fit, named) for number, fit in enumerate(fits)}
        value = step(by_group(sums), "scaled")
        return step(_if_finite(value), "index")

    def _choice(self, fit: Fit, named: Mapping[str, str]) -> str:
        """What `guesses.index_of` makes of the straight and the flexible index."""
        if not fit.band:
            return named["flexible"]
        index = named["straight"]
        if defers_to_flexible(fit):
            reach, curved = named["reach"], named["flexible"]
            unsure = f" AND ABS({index}) <= {reach} AND ABS({curved}) > 1" * (
                not has_free_terms(fit)
            )
            index = f"CASE WHEN {reach} > {BLIND}{unsure} THEN {curved} ELSE {index} END"
        return f"{index} / {self._constant(abs(fit.band.boundary.coefficients[0]) or 1)}"

    def _column(self, name: str) -> Term:
        if name not in self._columns:
            columns, codes = self._record.columns, self._record.job.data.missing.get(name, [])
            term = self._sql.stored(name, columns.types[name], codes)
            self._columns[name] = term._replace(order=columns.orders.get(name, ()))
        return self._columns[name]

    def _variable(self, name: str) -> Term:
        """A column as the model sees it: text, or a float."""
        term = self._column(name)
        if term.kind in ("text", "date"):
            return Term(term.sql, "text")
        return Term(self._query.step(self._sql.number(term).sql, name), "number")

    def _is(self, name: str, level: Any) -> str:
        return f"{self._variable(name).sql} = {self._constant(level)}"

    def _linear_terms(self, formula: Regressors, coefficients: Floats) -> Iterator[str]:
        yield from map(self._product, products_of(formula, coefficients))
        if self._index.parsed is not None:
            # A term such as I(sex == 'f') has a value even for a missing or unseen level.
            levels: Mapping[str, list[str]] = getattr(formula, "levels", {})
            tests = (
                f"{self._variable(name).sql} "
                + (
                    f"IN {self._query.dialect.constants(levels[name])}"
                    if name in levels
                    else "IS NOT NULL"
                )
                for name in formula.variables
            )
            yield case([(" AND ".join(tests), "0")])

    def _product(self, product: Product) -> str:
        def factor(tree: Node) -> str:
            term = self._sql.translate(tree, self._variable)
            return self._query.step((term if term.kind == "text" else self._sql.number(term)).sql)

        def lookup(categories: Sequence[tuple[Node, list[Any]]], coefficients: Any) -> str:
            if not categories:
                return self._constant(float(coefficients))
            (tree, levels), *others = categories
            keys = (self._constant(v.item() if isinstance(v, np.generic) else v) for v in levels)
            values = (lookup(others, each) for each in coefficients)
            return case(zip(keys, values, strict=True), factor(tree))

        coefficient = lookup(product.categories, product.coefficients)
        return " * ".join([coefficient, *map(factor, product.numbers)])

    def _add_features(self, group: int, fit: FlexibleFit) -> None:
        """Write the features that some product has beside another."""
        features, factors = _features_of(fit), fit.basis.factors
        for number in np.setdiff1d(factors[(factors > 0).sum(axis=1) > 1], 0):
            variable, column = features[number]
            sql = self._curve(variable, variable.features[:, column])
            self._features[variable.name, column][group] = sql

    def _flexible_terms(
        self, fit: FlexibleFit, tau: float, steps: Mapping[tuple[str, int], str]
    ) -> Iterator[str]:
        basis, features = fit.basis, _features_of(fit)
        effects = {variable.name: np.zeros(len(variable.values)) for variable in basis.variables}
        for j, start in basis.sparse_starts.items():
            variable = basis.variables[j]
            heights = fit.coefficients[start : start + len(variable.values)]
            if variable.is_number:
                yield self._nearest_knot(variable, heights)
            else:
                effects[variable.name] += heights
        pairs, intercept = [], -scipy.special.logit(tau)
        for numbers, coefficient in zip(basis.factors, fit.coefficients, strict=False):
            match [features[number] for number in numbers if number]:
                case []:
                    intercept += coefficient
                case [(variable, column)]:
                    effects[variable.name] += coefficient * variable.features[:, column]
                case both:
                    names = (steps[variable.name, column] for variable, column in both)
                    pairs.append(" * ".join([self._constant(coefficient), *names]))
        yield self._constant(intercept)
        yield from (self._curve(variable, effects[variable.name]) for variable in basis.variables)
        yield from pairs

    def _curve(self, variable: Variable, heights: Floats) -> str:
        """A function with these values at a variable's levels, or straight between its knots."""
        x, constant = self._variable(variable.name).sql, self._constant
        points = list(zip(variable.values.to_list(), heights.tolist(), strict=True))
        if not variable.is_number:
            return case(((constant(level), constant(y)) for level, y in points), x)
        x = self._query.step(_if_finite(x), variable.name)
        branches = [(f"{x} <= {constant(points[0][0])}", constant(points[0][1]))]
        for (low, y), (high, next_y) in itertools.pairwise(points):
            line = (
                f"{constant(y)} + {constant((next_y - y) / (high - low))} * ({x} - {constant(low)})"
            )
            branches.append((f"{x} <= {constant(high)}", line))
        return case([*branches, (f"{x} IS NOT NULL", constant(points[-1][1]))])

    def _nearest_knot(self, variable: Variable, heights: Floats) -> str:
        """A step function, which changes where `flexible_basis.nearest` does."""
        x, knots = self._variable(variable.name).sql, variable.values.to_numpy()
        tests = [f"{x} < {self._constant(v)}" for v in knots[:-1] + (0.5 - 1e-9) * np.diff(knots)]
        return case(zip([*tests, "TRUE"], map(self._constant, heights), strict=True))


def _features_of(fit: FlexibleFit) -> dict[int, tuple[Variable, int]]:
    """Each feature's variable and its column there, by the number that `Basis.factors` has."""
    listed = ((v, k) for v in fit.basis.variables for k in range(v.features.shape[1]))
    return dict(enumerate(listed, 1))


def _plain(keys: pl.DataFrame) -> pl.DataFrame:
    return pl.DataFrame([key if key.dtype.is_numeric() else key.cast(pl.String) for key in keys])


def _if_finite(number: str) -> str:
    return f"CASE WHEN ABS({number}) < 1e308 THEN {number} END"
