"""Parses and evaluates any formula, with formulaic."""

import ast
import re
import warnings
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import polars as pl
from formulaic import Formula, ModelSpec, SimpleFormula
from formulaic.parser.algos import tokenize
from formulaic.parser.types import Factor, Token
from formulaic.transforms import TRANSFORMS
from formulaic.utils.code import sanitize_variable_names
from formulaic.utils.stateful_transforms import stateful_eval

from bigms.job.index import Index, Term, categorical_first_term
from bigms.job.safe_names import BUILTIN_VALUES
from bigms.job.safe_set import beyond_safe_set, local_names
from bigms.job.term_count import COUNTING_TRANSFORMS, bounded_parser, require_few_terms
from bigms.runtime.arrays import Bools, Floats, Ints
from bigms.runtime.errors import InputError
from bigms.runtime.text import first_line, suggest

# Formulaic's own exp10(x) is x to the power 10.
_CORRECTIONS = {"exp10": lambda values: np.power(10.0, values)}


class Parsed(NamedTuple):
    formula: SimpleFormula
    first_term: Any
    """The first term as written, which formulaic may move."""
    dated: frozenset[str]
    """The columns that are read through `.dt`, and so must stay dates."""


def parse_with_formulaic(text: str, columns: Collection[str]) -> Index:
    """Parse a formula that is more than a plain sum, and check the columns that it names."""
    if "`1`" in text:
        raise InputError(
            "model.index: a column named 1 would be taken for the intercept.",
            "Rename it, or copy it with data.derive.",
        )
    try:
        index = _parsed(text, columns)
    except InputError:
        raise
    except Exception as error:  # Formulaic lets many kinds through, from StopIteration on.
        raise InputError(f"model.index: cannot parse {text!r}: {first_line(error)}") from None
    names = index.variables
    for name in names:
        if name not in columns:
            raise InputError(
                f"model.index: there is no column {name!r}.",
                f"{suggest(name, columns)} A name with spaces or signs goes in backticks.",
            )
    if not names:
        raise InputError(f"model.index: {text!r} names no column.")
    return index


def _parsed(text: str, columns: Collection[str]) -> Index:
    # Formulaic runs parts of whatever stands left of a ~ while it parses.
    for position, token in enumerate(tokenize(text)):
        is_tilde = token.token == "~" or (token.kind is Token.Kind.OPERATOR and "~" in token.token)
        if is_tilde and position:
            raise _not_a_sum(text)
    as_written = Formula(text, _parser=bounded_parser(), _ordering="none")
    if not isinstance(as_written, SimpleFormula):
        raise _not_a_sum(text)
    terms = [term for term in as_written if term.degree > 0]
    factors = dict.fromkeys(factor for term in terms for factor in term.factors)
    contents = {factor: _contents(factor, columns) for factor in factors}
    described = [
        Term(
            str(term),
            [factor.expr for factor in term.factors],
            [name for factor in term.factors for name in contents[factor].reads],
            [factor.eval_method for factor in term.factors] == [Factor.EvalMethod.LOOKUP],
        )
        for term in terms
    ]
    beyond = next(filter(None, (found.beyond_safe_set for found in contents.values())), None)
    dated = frozenset(name for found in contents.values() for name in found.dated)
    for name in dated & {factor.expr for factor in factors}:
        raise InputError(
            f"model.index uses {name} both alone and with .dt.", f"Write C({name}) for its levels."
        )
    parsed = Parsed(SimpleFormula(list(as_written)), next(iter(terms), None), dated)
    return Index(described, parsed, beyond)


def _not_a_sum(text: str) -> InputError:
    return InputError(
        f"model.index must be a plain sum of terms, with no ~ or |, but it is {text!r}.",
        "The outcome goes in data.outcome.",
    )


class _Contents(NamedTuple):
    reads: list[str]
    beyond_safe_set: str | None = None
    dated: Collection[str] = ()


def _contents(factor: Factor, columns: Collection[str]) -> _Contents:
    """Find the columns that a factor reads, and anything in it that needs trust.

    Formulaic's own list leaves out columns that share a name with a transform, like scale.
    """
    if factor.eval_method is Factor.EvalMethod.LITERAL:
        return _Contents([])
    if factor.eval_method is Factor.EvalMethod.LOOKUP:
        return _Contents([factor.expr])
    aliases: dict[str, str] = {}
    # Given the columns, it keeps the alias of `a b` apart from a column a_b.
    code = sanitize_variable_names(factor.expr, dict.fromkeys(columns), aliases)
    tree = ast.parse(code, mode="eval").body
    others = {*TRANSFORMS, *BUILTIN_VALUES, *local_names(tree)}
    names = [n for n in _value_names(tree) if aliases.get(n, n) in columns or n not in others]
    given = {*names, *(name for name in others if name in columns)}
    accessed = (n.value for n in ast.walk(tree) if isinstance(n, ast.Attribute) and n.attr == "dt")
    dated = [node.id for node in accessed if isinstance(node, ast.Name) and node.id in names]
    reads, dated = ([aliases.get(name, name) for name in found] for found in (names, dated))
    return _Contents(reads, beyond_safe_set(tree, given), dated)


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


@dataclass(frozen=True)
class GeneralRegressors:
    """The `Regressors` of any formula, built by formulaic."""

    spec: ModelSpec
    variables: list[str]
    order: list[int]
    levels: dict[str, list[str]]
    """The survey's values of each variable that is not numeric."""
    dated: frozenset[str]

    @property
    def terms(self) -> list[str]:
        return [self.spec.column_names[position] for position in self.order]

    def evaluate(self, values: pl.DataFrame) -> tuple[Floats, Bools]:
        scorable = np.ones(values.height, bool)
        for name in self.variables:
            scorable &= values.get_column(name).rename("").is_not_null().to_numpy()
        data = _to_pandas(values.filter(pl.Series(scorable)), self.variables, self.dated)
        # Formulaic would give a level that it has never seen the reference level's zeros.
        known = _has_known_levels(self.spec, data)
        for name, levels in self.levels.items():
            known &= data[name].isin(levels).to_numpy()
        scorable[scorable] = known
        if not known.any():
            return np.empty((0, len(self.order))), scorable
        matrix, _ = _materialize(self.spec, data[known].reset_index(drop=True))
        finite = np.isfinite(matrix).all(axis=1)
        scorable[scorable] = finite
        return matrix[finite][:, self.order], scorable

    def level_codes(self, cells: pl.DataFrame) -> list[Ints]:
        data = _to_pandas(cells, self.variables, self.dated)
        categories = [f for f in self.spec.factors if _levels(self.spec, f) is not None]
        values = [*(_factor_values(f, data) for f in categories), *map(data.get, self.levels)]
        return [pd.factorize(np.asarray(column))[0] for column in values]

    def term_columns(self, index: Index) -> list[tuple[Term, list[int]]]:
        found = {str(term): columns for term, columns in self.spec.term_indices.items()}
        return [(term, [*map(self.order.index, found[term.name])]) for term in index.terms]


def freeze(index: Index, cells: pl.DataFrame) -> GeneralRegressors:
    """Fix the formula's levels and the order of its regressors, from the survey's cells."""
    data = _to_pandas(cells, index.variables, index.parsed.dated)
    with warnings.catch_warnings():
        # Whatever formulaic warns of here is refused later.
        warnings.simplefilter("ignore")
        require_few_terms(
            index.parsed.formula, lambda factor: _factor_values(factor, data, COUNTING_TRANSFORMS)
        )
        whole = _to_pandas(cells, index.variables, index.parsed.dated, integers=True)
        _, spec = _materialize(index.parsed.formula, whole)
        for factor in spec.factors:
            _refuse_type_traps(factor, data, whole)
    if len(set(spec.column_names)) < len(spec.column_names):
        raise InputError(
            "model.index has two terms with one name.", "Rename a column with data.derive."
        )
    first = _first_column(index, spec)
    others = [position for position in range(len(spec.column_names)) if position != first]
    levels = {name: list(text.unique()) for name, text in data.items() if text.dtype.kind == "O"}
    return GeneralRegressors(spec, index.variables, [first, *others], levels, index.parsed.dated)


def _refuse_type_traps(factor: Factor, data: pd.DataFrame, whole: pd.DataFrame) -> None:
    """Refuse a sum of conditions, which pandas takes for an OR, and a 7 that is spelled 7.0."""
    if factor.eval_method is not Factor.EvalMethod.PYTHON:
        return
    aliases: dict[str, str] = {}
    tree = ast.parse(sanitize_variable_names(factor.expr, dict.fromkeys(data), aliases))

    def value_of(node: ast.AST, rows: pd.DataFrame) -> Any:
        columns = {alias: rows[name] for alias, name in aliases.items()}
        # A piece of a lambda has no value on its own.
        with suppress(InputError):
            piece = Factor(ast.unparse(node), eval_method=Factor.EvalMethod.PYTHON)
            return _factor_values(piece, rows, columns)

    for node in ast.walk(tree):
        match node:
            case ast.BinOp(left, ast.Add(), right) if all(
                np.asarray(value_of(side, data[:1])).dtype == bool for side in (right, left)
            ):
                raise InputError(
                    f"model.index: {factor.expr} adds conditions, which here would mean OR.",
                    f"To count them, start with 1 * ({ast.unparse(left)}). For OR, write |.",
                )
            case ast.Call(ast.Attribute(number, "astype"), [ast.Name("str") | ast.Constant("str")]):
                found = (np.asarray(value_of(number, rows[:1])).dtype for rows in (data, whole))
                if [kind.kind for kind in found] == ["f", "i"]:
                    raise InputError(
                        f"model.index: {factor.expr} would spell the number 7 as 7.0.",
                        "Write .astype(int).astype(str).",
                    )


def _to_pandas(
    values: pl.DataFrame, variables: list[str], dated: Collection[str], integers: bool = False
) -> pd.DataFrame:
    """Convert the variables to a pandas frame of floats and text, and dates for those in `dated`.

    Integers wrap around in arithmetic, so they serve only to name the terms.
    """
    columns = {}
    for name in variables:
        series = values.get_column(name).rename("")
        if name in dated and series.dtype in (pl.Date, pl.Datetime):
            series = series.dt.replace_time_zone(None) if series.dtype == pl.Datetime else series
        elif not (integers and series.dtype.is_integer()):
            series = series.cast(pl.Float64 if series.dtype.is_numeric() else pl.String)
        columns[name] = series.to_numpy()
    return pd.DataFrame(columns)


def _materialize(formula: Any, data: pd.DataFrame) -> tuple[Floats, ModelSpec]:
    options = {} if isinstance(formula, ModelSpec) else {"output": "numpy", "na_action": "ignore"}
    try:
        with np.errstate(all="ignore"):
            matrix = formula.get_model_matrix(data, context=_CORRECTIONS, **options)
        return np.asarray(matrix, dtype=np.float64), matrix.model_spec
    except Exception as error:  # The formula is the user's code, and may raise anything.
        raise _not_evaluable(first_line(error)) from None


def _factor_values(factor: Factor, data: pd.DataFrame, stand_ins: Mapping[str, Any] = {}) -> Any:
    if factor.eval_method is Factor.EvalMethod.LOOKUP:
        return data[factor.expr]
    context = {
        **TRANSFORMS,
        **_CORRECTIONS,
        **stand_ins,
        "Q": data.__getitem__,
        **dict(data.items()),
    }
    try:
        with np.errstate(all="ignore"):
            return stateful_eval(factor.expr, context, {}, {}, None)
    except InputError:
        raise
    except Exception as error:
        raise _not_evaluable(f"{first_line(error)}, in {factor.expr}") from None


def _not_evaluable(cause: str) -> InputError:
    is_bitwise = re.search(r"invert|bitwise|[~^&|]", cause)
    hint = " Write ** for a power; for booleans, 1 - a and a * b." if is_bitwise else ""
    if "extend beyond" in cause:
        return InputError(
            "model.index: a row or a target lies beyond the bounds of a spline.",
            "Widen its lower_bound and upper_bound, or add extrapolation='clip' to it.",
        )
    return InputError(f"model.index cannot be evaluated: {cause}.", hint)


def _levels(spec: ModelSpec, factor: Factor) -> list[Any] | None:
    kind, state = spec.encoder_state.get(factor.expr, (None, {}))
    if kind is not Factor.Kind.CATEGORICAL:
        return None
    if "categories" not in state:
        raise InputError(f"model.index: {factor.expr} has no fixed levels.", "Use C() instead.")
    return list(state["categories"])


def _has_known_levels(spec: ModelSpec, data: pd.DataFrame) -> Bools:
    known = np.ones(len(data), bool)
    for factor in spec.factors if len(data) else ():
        if (levels := _levels(spec, factor)) is not None:
            values = pd.Series(np.asarray(_factor_values(factor, data)))
            known &= values.isin(levels).to_numpy()
    return known


def _first_column(index: Index, spec: ModelSpec) -> int:
    term = index.parsed.first_term
    if any(_levels(spec, factor) is not None for factor in term.factors):
        raise categorical_first_term(index)
    positions = spec.term_indices[term]
    if len(positions) != 1:
        raise InputError(
            f"model.index: the first term, {term}, makes {len(positions)} columns.",
            "It sets the scale, so put a single numeric term first.",
        )
    return int(positions[0])


def require_row_wise(index: Index, regressors: Any, cells: pl.DataFrame, matrix: Floats) -> None:
    """Refuse a formula whose value for one cell depends on the others, like center(age).

    It sees cells and blocks of targets, never the survey's rows, so such a value would be wrong.
    """
    factors = (factor for term in index.parsed.formula for factor in term.factors)
    if all(factor.eval_method is not Factor.EvalMethod.PYTHON for factor in factors):
        return
    data = _to_pandas(cells, index.variables, index.parsed.dated)
    numeric = data.select_dtypes("number")
    extremes = sorted({0, len(data) - 1, *numeric.idxmin(), *numeric.idxmax()})
    # Lopsided repeats move means and quantiles; a row alone moves minima and maxima.
    lopsided = np.concatenate([np.zeros(len(data), int), np.arange(len(data))[::-1]])
    trials = [
        (index.parsed.formula, lopsided),
        *((regressors.spec, np.array([i])) for i in extremes),
    ]
    for formula, rows in trials:
        again, _ = _materialize(formula, data.iloc[rows].reset_index(drop=True))
        same = np.isclose(again[:, regressors.order], matrix[rows], rtol=1e-12, atol=0).all(axis=0)
        if not same.all():
            term = regressors.terms[int(same.argmin())]
            raise InputError(
                f"model.index: the value of {term} in one row depends on other rows.",
                f"Write its constants out, as in {_with_constants(term, regressors.spec)}.",
            )


def _with_constants(term: str, spec: ModelSpec) -> str:
    """An example for a term that found its constants in the rows: for a spline, its own."""
    for call, state in spec.transform_state.items():
        if call in term and "knots" in state:
            ends = {key: float(state[key]) for key in ("lower_bound", "upper_bound")}
            knots = [float(f"{k:.6g}") for k in state["knots"] if k not in ends.values()]
            bounds = ", ".join(f"{key}={value!r}" for key, value in ends.items())
            start = re.sub(r", ((df=)?\d+|knots=\[.*?\]|\w+_bound=[^,]+)", "", call[:-1])
            return f"{start}, knots={knots}, {bounds})"
    return "I(age - 45)"
