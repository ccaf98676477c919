"""Takes a fitted formula apart into products of factors, each an SQL tree."""

import ast
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from bigms.job.formula import PlainRegressors, Regressors
from bigms.runtime.arrays import Floats
from bigms.sql.translation import Unsayable
from bigms.sql.tree import Node, parse_sql

if TYPE_CHECKING:
    from bigms.job.general_formula import GeneralRegressors

# Python's operations in bigms's SQL. A comparison with NaN is false there, and never missing.
_FORMS = {
    "Add": "{0} + {1}",
    "Sub": "{0} - {1}",
    "Mult": "{0} * {1}",
    "Div": "{0} / {1}",
    "FloorDiv": "FLOOR({0} / {1})",
    "Mod": "{0} - {1} * FLOOR({0} / {1})",
    "Pow": "POWER({0}, {1})",
    "power": "POWER({0}, {1})",
    "square": "POWER({0}, 2)",
    "BitAnd": "{0} AND {1}",
    "BitOr": "{0} OR {1}",
    "Invert": "NOT {0}",
    "USub": "-{0}",
    "UAdd": "{0}",
    "I": "{0}",
    "NotEq": "({0} = {1}) IS NOT TRUE",
    **{
        name: f"({{0}} {sign} {{1}}) IS TRUE"
        for name, sign in {"Eq": "=", "Lt": "<", "LtE": "<=", "Gt": ">", "GtE": ">="}.items()
    },
    **{n: f"{n}({{0}})" for n in ("abs", "ceil", "exp", "floor", "log10", "log1p", "log2", "sqrt")},
    "log": "LN({0})",
    "where": "CASE WHEN {0} THEN {1} ELSE {2} END",
    "minimum": "CASE WHEN {0} < {1} THEN {0} WHEN {0} >= {1} THEN {1} END",
    "maximum": "CASE WHEN {0} > {1} THEN {0} WHEN {0} <= {1} THEN {1} END",
    "clip": "CASE WHEN {0} < {1} THEN {1} WHEN {0} > {2} THEN {2} ELSE {0} END",
    "between": "({0} BETWEEN {1} AND {2}) IS TRUE",
}


class Product(NamedTuple):
    """A part of an index: some numbers, times a coefficient for each combination of levels."""

    numbers: list[Node]
    categories: list[tuple[Node, list[Any]]]
    """Each with its levels."""
    coefficients: Floats
    """The coefficients, with an axis for each category."""


def products_of(regressors: Regressors, coefficients: Floats) -> Iterator[Product]:
    """Yield the products that add up to x′β. Raises Unsayable for a factor that SQL lacks."""
    if not isinstance(regressors, PlainRegressors):
        yield from _general_products(regressors, coefficients)  # type: ignore[arg-type]
        return
    yield Product([], [], coefficients[1])
    rest = np.delete(coefficients, 1).tolist()
    for name in regressors.variables:
        if name in regressors.levels:
            levels = regressors.levels[name].to_list()
            by_level = np.array([0, *(rest.pop(0) for _ in levels[1:])], float)
            yield Product([], [(Node("column", [name]), levels)], by_level)
        else:
            yield Product([Node("column", [name])], [], np.array(rest.pop(0)))


def _general_products(regressors: "GeneralRegressors", given: Floats) -> Iterator[Product]:
    spec, coefficients = regressors.spec, given[np.argsort(regressors.order)]
    contrasts = {factor.expr: state for factor, state in spec.factor_contrasts.items()}
    for term in (scoped for row in spec.structure for scoped in row.scoped_terms):
        numbers, categories, codings = [], [], []
        for scoped in term.factors:
            tree = _tree_of(text := scoped.factor.expr, regressors.variables)
            if (state := contrasts.get(text)) is None:
                numbers.append(tree)
                continue
            categories.append((tree, list(state.levels)))
            codings.append(np.asarray(state.get_coding_matrix(reduced_rank=scoped.reduced), float))
        shape = [coding.shape[1] for coding in codings]
        # In formulaic's columns, the first factor changes fastest.
        by_level, coefficients = np.split(coefficients, [int(np.prod(shape))])
        by_level = by_level.reshape(shape, order="F") * term.scale
        for coding in codings:
            by_level = np.tensordot(by_level, coding, (0, 1))
        yield Product(numbers, categories, by_level)


def _tree_of(factor: str, variables: list[str]) -> Node:
    from formulaic.utils.code import sanitize_variable_names

    if factor in variables:
        return Node("column", [factor])
    aliases: dict[str, str] = {}
    code = ast.parse(
        sanitize_variable_names(factor, dict.fromkeys(variables), aliases), mode="eval"
    )

    def sql(node: ast.AST) -> str:
        match node:
            case ast.Name(name) | ast.Call(ast.Name("Q"), [ast.Constant(str() as name)]) if (
                aliases.get(name, name) in variables
            ):
                return Node("column", [aliases.get(name, name)]).sql()
            case ast.Constant(str() as text):
                return "'" + text.replace("'", "''") + "'"
            case ast.Constant(int() | float() as number):
                return f"{number:.17e}"
            case ast.Call(ast.Name("C"), [values, *_]):
                return sql(values)
            case ast.Call(ast.Attribute(values, "astype"), [ast.Name("int" | "float" as kind)]):
                return f"CAST({sql(values)} AS {kind})"
            case ast.Call(ast.Attribute(values, "isin"), [ast.List(items) | ast.Tuple(items)]):
                return f"(({sql(values)} IN ({', '.join(map(sql, items))})) IS TRUE)"
            case ast.Call(ast.Attribute(values, "clip"), [], ends) if {e.arg for e in ends} <= {
                "lower",
                "upper",
            }:
                given = {end.arg: sql(end.value) for end in ends}
                return form(
                    "clip", [values], given.get("lower", "-1e308"), given.get("upper", "1e308")
                )
            case ast.BinOp(left, operator, right) | ast.Compare(left, [operator], [right]):
                return form(type(operator).__name__, [left, right])
            case ast.UnaryOp(sign, values):
                return form(type(sign).__name__, [values])
            case ast.Call(ast.Name(name) | ast.Attribute(ast.Name("np"), name), operands, []):
                return form(name, operands)
            case ast.Call(ast.Attribute(values, "abs" | "clip" | "between" as name), operands, []):
                return form(name, [values, *operands])
        raise Unsayable(factor)

    def form(name: str, operands: list[ast.expr], *more: str) -> str:
        texts, template = [*map(sql, operands), *more], _FORMS.get(name, "")
        if f"{{{len(texts) - 1}}}" not in template or f"{{{len(texts)}}}" in template:
            raise Unsayable(factor)
        return f"({template.format(*texts)})"

    return parse_sql(sql(code.body))
