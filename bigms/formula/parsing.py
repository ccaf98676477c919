"""Parses any formula with formulaic."""

import ast
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor
from formulaic.transforms import TRANSFORMS
from formulaic.utils.code import sanitize_variable_names

from bigms.errors import InputError
from bigms.formula.index import Index, Term
from bigms.text import first_line, suggest

_BUILTINS = {"abs", "bool", "float", "int", "list", "object", "range", "round", "str"}


class Parsed(NamedTuple):
    formula: SimpleFormula
    first_term: Any
    """The first term as written, which formulaic may move."""


def parse_with_formulaic(text: str, columns: Collection[str]) -> Index:
    if "`1`" in text:
        raise InputError(
            "model.index: a column named 1 would be taken for the intercept. Rename it, or copy it "
            "with data.derive."
        )
    try:
        formula, as_written = Formula(text), Formula(text, _ordering="none")
    except (FormulaicError, SyntaxError, ValueError) as error:
        raise InputError(f"model.index: cannot parse {text!r}: {first_line(error)}") from None
    if not isinstance(formula, SimpleFormula) or not isinstance(as_written, SimpleFormula):
        raise InputError(
            f"model.index must be a plain sum of terms, with no ~ or |, but it is {text!r}. "
            "The outcome goes in data.outcome."
        )
    terms = [term for term in as_written if term.degree > 0]
    index = Index([_described(t, columns) for t in terms], Parsed(formula, next(iter(terms), None)))
    names = index.variables
    for name in names:
        if name not in columns:
            raise InputError(
                f"model.index: there is no column {name!r}.{suggest(name, columns)} "
                "A name with spaces or signs goes in backticks."
            )
    if not names:
        raise InputError(f"model.index: {text!r} names no column.")
    return index


def _described(term: Any, columns: Collection[str]) -> Term:
    variables = [name for factor in term.factors for name in _reads(factor, columns)]
    is_bare = [factor.eval_method for factor in term.factors] == [Factor.EvalMethod.LOOKUP]
    return Term(str(term), [factor.expr for factor in term.factors], variables, is_bare)


def _reads(factor: Factor, columns: Collection[str]) -> list[str]:
    """Formulaic's own list leaves out columns that share a name with a transform, like scale."""
    if factor.eval_method is Factor.EvalMethod.LITERAL:
        return []
    if factor.eval_method is Factor.EvalMethod.LOOKUP:
        return [factor.expr]
    aliases: dict[str, str] = {}
    tree = ast.parse(sanitize_variable_names(factor.expr, {}, aliases), mode="eval")
    names = (aliases.get(name, name) for name in _value_names(tree))
    return [name for name in names if name in columns or name not in {*TRANSFORMS, *_BUILTINS}]


def _value_names(node: ast.AST) -> Iterator[str]:
    match node:
        case ast.Name(id=name) | ast.Call(ast.Name(id="Q"), [ast.Constant(str() as name)]):
            yield name
        case ast.Call(func=ast.Name(), args=args, keywords=keywords):
            for child in (*args, *keywords):
                yield from _value_names(child)
        case _:
            for part in ast.iter_child_nodes(node):
                yield from _value_names(part)
