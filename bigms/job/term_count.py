"""Counts a formula's terms before they are built, since a short formula can make millions."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues
from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.types import Factor, Operator, OrderedSet
from formulaic.transforms import TRANSFORMS
from formulaic.transforms.contrasts import Contrasts, CustomContrasts

from bigms.job.index import too_many_terms
from bigms.job.schema import MAX_TERMS
from bigms.runtime.errors import InputError

# Above the limit, as a formula may take terms away again.
_MOST_WHILE_EXPANDING = 2 * MAX_TERMS
_MOST_PRODUCTS = 40 * MAX_TERMS
_FEWER = "Use fewer interactions."


def bounded_parser() -> Any:
    """Make a formulaic parser whose operators stop before they make far too many terms."""
    return DefaultFormulaParser(operator_resolver=_BoundedOperators())


class _BoundedOperators(DefaultOperatorResolver):  # type: ignore[misc]
    @property
    def operators(self) -> list[Any]:
        return [
            _bounded(operator) if operator.arity == 2 and not operator.structural else operator
            for operator in super().operators
        ]


def _bounded(operator: Any) -> Any:
    def to_terms(left: Any, right: Any) -> Any:
        exponent = str(next(iter(right), "")) if operator.symbol in ("**", "^") else ""
        if exponent.isdigit() and next(iter(right)).degree == 0:
            if len(left) == 1 and int(exponent) > 1:
                raise _lost_power(next(iter(left)), int(exponent))
            return _power(left, int(exponent))
        if operator.symbol in ("*", ":"):
            _require_few_products(left, right)
            if len(left) == len(right) == 1:
                first, second = (set(next(iter(side)).factors) for side in (left, right))
                for factor in first & second:
                    raise _lost_power(factor, 2)
        return _few(operator.to_terms(left, right))

    order = {"precedence": operator.precedence, "associativity": operator.associativity}
    return Operator(operator.symbol, arity=2, to_terms=to_terms, **order)


def _lost_power(term: Any, exponent: int) -> InputError:
    base = f"({str(term).replace(':', ' * ')})" if ":" in str(term) else term
    return InputError(
        f"model.index crosses {term} with itself, which in a formula is just {term}.",
        f"For a power, write I({base}**{exponent}).",
    )


def _power(terms: Any, exponent: int) -> Any:
    """Formulaic's terms in its order, without first listing every repeat of each."""
    result = terms
    for _ in range(min(exponent, len(terms)) - 1):
        _require_few_products(result, terms)
        result = _few(OrderedSet(a * b for a, b in itertools.product(result, terms)))
    return result


def _require_few_products(left: Any, right: Any) -> None:
    if (products := len(left) * len(right)) > _MOST_PRODUCTS:
        raise too_many_terms(f"multiplies out to {products:,} terms", _FEWER)


def _few(terms: Any) -> Any:
    if len(terms) > _MOST_WHILE_EXPANDING:
        raise too_many_terms(f"expands to over {_MOST_WHILE_EXPANDING:,} terms", _FEWER)
    return terms


@dataclass(frozen=True)
class _Width:
    """The fewest columns that a factor makes."""

    columns: int
    is_optional: bool = False
    """Whether, as with a category's reference level, a term also spans what is left without it."""


def _category(
    data: Any, contrasts: Any = None, *, levels: Any = None, spans_intercept: bool = True
) -> Any:
    """Formulaic's C, which here numbers its columns in place of making them."""
    count = len(levels) if levels is not None else pd.Series(np.asarray(data)).nunique()
    if count > MAX_TERMS + 1:
        raise too_many_terms(f"has a category with {count:,} levels")
    kind = contrasts if isinstance(contrasts, type) else type(contrasts)
    if contrasts is not None and (kind is CustomContrasts or not issubclass(kind, Contrasts)):
        count, spans_intercept = 1, False
    return FactorValues(
        data, kind="categorical", column_names=range(count), spans_intercept=spans_intercept
    )


def _sized(name: str) -> Callable[..., Any]:
    def transform(data: Any, *arguments: Any, **options: Any) -> Any:
        sizes = [*arguments[:1], *map(options.get, ("df", "degree", "levels"))]
        if (size := max((s for s in sizes if isinstance(s, int)), default=0)) > MAX_TERMS:
            raise too_many_terms(f"asks {name} for {size:,} terms", "Ask for fewer.")
        return TRANSFORMS[name](data, *arguments, **options)

    return transform


COUNTING_TRANSFORMS: Mapping[str, Any] = {
    "C": _category,
    **{name: _sized(name) for name in ("bs", "cc", "cr", "cs", "hashed", "poly")},
}
"""Stand-ins for the transforms that make many columns."""


def require_few_terms(formula: Iterable[Any], values_of: Callable[[Any], Any]) -> None:
    """Refuse a formula with too many regressors, before building any.

    They are counted as formulaic keeps full rank. `values_of` evaluates a factor with the
    stand-ins.
    """
    widths: dict[str, _Width] = {}
    pieces: set[frozenset[str]] = set()
    for term in formula:
        factors = [f for f in term.factors if f.eval_method is not Factor.EvalMethod.LITERAL]
        widths |= {f.expr: _width(values_of(f)) for f in factors if f.expr not in widths}
        choices = [[f.expr, ""] if widths[f.expr].is_optional else [f.expr] for f in factors]
        for chosen in itertools.product(*choices):
            pieces.add(frozenset(filter(None, chosen)))
            _few(pieces)
    total = sum(math.prod(widths[name].columns for name in piece) for piece in pieces)
    if total > MAX_TERMS:
        raise too_many_terms(f"makes {total:,} terms")


def _width(values: Any) -> _Width:
    if type(values) is pd.Series and values.dtype.kind == "O":
        values = _category(values)
    if not isinstance(values, FactorValues):
        values = FactorValues(values)
    names, spans = attrgetter("column_names", "spans_intercept")(values.__formulaic_metadata__)
    if names is not None:
        return _Width(len(names) - spans, spans)
    if isinstance(values, dict):
        return _Width(len(values) - spans)
    return _Width(math.prod(getattr(values, "shape", ())[1:]))
