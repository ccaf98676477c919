"""Parses the index formula and finds the columns that it reads."""

import ast
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass

from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS
from formulaic.utils.code import sanitize_variable_names

from bigms.errors import InputError
from bigms.text import first_line, suggest

_BUILTINS = {"abs", "bool", "float", "int", "list", "object", "range", "round", "str"}


@dataclass(frozen=True)
class Index:
    formula: SimpleFormula
    first_term: Term
    """The first term as written, which formulaic may move."""
    variables: list[str]


def parse_index(text: str, columns: Collection[str]) -> Index:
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
    names = [name for term in terms for name in variables_of(term, columns)]
    for name in names:
        if name not in columns:
            raise InputError(
                f"model.index: there is no column {name!r}.{suggest(name, columns)} "
                "A name with spaces or signs goes in backticks."
            )
    if not names:
        raise InputError(f"model.index: {text!r} names no column.")
    return Index(formula, terms[0], list(dict.fromkeys(names)))


def variables_of(term: Term, columns: Collection[str]) -> list[str]:
    return [name for factor in term.factors for name in _reads(factor, columns)]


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


def check_first_term(
    index: Index, text_columns: Collection[str], non_numbers: Mapping[str, str]
) -> None:
    """Refuse what the column types alone show to be categorical."""
    for factor in index.first_term.factors:
        if factor.expr in text_columns or factor.expr.startswith("C("):
            raise categorical_first_term(index, non_numbers.get(factor.expr))


def categorical_first_term(index: Index, text_value: str | None = None) -> InputError:
    stray = f" If values like {text_value!r} mean no answer, list them in data.missing."
    return InputError(
        f"model.index: the first term, {index.first_term}, is categorical. It sets the scale, "
        f"so put a numeric term first.{stray if text_value else ''}"
    )
