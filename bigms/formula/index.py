"""The index formula, and the columns that it reads."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from bigms.errors import InputError

_PLAIN_TERM = re.compile(r"(?P<bare>[A-Za-z_]\w*)|C\((?P<category>[A-Za-z_]\w*)\)", re.ASCII)


class Term(NamedTuple):
    name: str
    factors: list[str]
    variables: list[str]
    is_bare: bool
    """Whether it is one column, as it stands."""


@dataclass(frozen=True)
class Index:
    terms: list[Term]
    """As written, without the intercept."""
    parsed: Any = None
    """What formulaic made of it; None for a plain sum, which is evaluated without formulaic."""

    @property
    def first_term(self) -> str:
        return self.terms[0].name

    @property
    def variables(self) -> list[str]:
        return list(dict.fromkeys(name for term in self.terms for name in term.variables))


def parse_index(text: str, columns: Collection[str]) -> Index:
    if index := _plain_sum(text, columns):
        return index
    # Importing formulaic and pandas takes longer than a small job does.
    from bigms.formula.parsing import parse_with_formulaic

    return parse_with_formulaic(text, columns)


def _plain_sum(text: str, columns: Collection[str]) -> Index | None:
    """The index, if it only adds distinct columns, each bare or in C()."""
    terms = []
    for part in text.split("+"):
        found = _PLAIN_TERM.fullmatch(part.strip(" "))
        name = (found["bare"] or found["category"]) if found else ""
        if not found or name not in columns or name in ("Intercept", "C"):
            return None
        terms.append(Term(found[0], [found[0]], [name], bool(found["bare"])))
    index = Index(terms)
    return index if len(index.variables) == len(terms) else None


def check_first_term(
    index: Index, text_columns: Collection[str], non_numbers: Mapping[str, str]
) -> None:
    """Refuse what the column types alone show to be categorical."""
    for factor in index.terms[0].factors:
        if factor in text_columns or factor.startswith("C("):
            raise categorical_first_term(index, non_numbers.get(factor))


def categorical_first_term(index: Index, text_value: str | None = None) -> InputError:
    stray = f" If values like {text_value!r} mean no answer, list them in data.missing."
    return InputError(
        f"model.index: the first term, {index.first_term}, is categorical. It sets the scale, "
        f"so put a numeric term first.{stray if text_value else ''}"
    )
