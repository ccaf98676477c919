"""The terms of the index, and the columns that they read."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from bigms.job.schema import MAX_TERMS
from bigms.runtime.errors import InputError


class Term(NamedTuple):
    """One term of the formula, as written."""

    name: str
    factors: list[str]
    variables: list[str]
    is_bare: bool
    """Whether it is one column, as it stands."""


@dataclass(frozen=True)
class Index:
    """The parsed formula of model.index."""

    terms: list[Term]
    """The terms as written, without the intercept."""
    parsed: Any = None
    """What formulaic made of it; None for a plain sum, which is evaluated without formulaic."""
    beyond_safe_set: str | None = None
    """The first piece of the formula that may do more than compute values from columns."""
    is_trusted: bool = True
    """Whether such a piece may run."""
    is_linear: bool = True
    """False if the job takes only its variables, and fits no coefficients for its terms."""

    @property
    def first_term(self) -> str:
        """The name of the term that sets the scale."""
        return self.terms[0].name

    @property
    def variables(self) -> list[str]:
        """The columns that the terms read, each once."""
        return list(dict.fromkeys(name for term in self.terms for name in term.variables))

    def leveled(self, types: Mapping[str, Any]) -> list[str]:
        """List the variables that the formula may treat as categories, given their types."""
        wrapped = {name for term in self.terms if not term.is_bare for name in term.variables}
        known = (name for name in self.variables if name in types)
        return [name for name in known if name in wrapped or not types[name].is_numeric()]

    def has_category(self, name: str) -> bool:
        """Whether the formula wraps this column in C()."""
        starts = tuple(f"C({text}{end}" for text in (name, f"`{name}`") for end in ",)")
        return any(factor.startswith(starts) for term in self.terms for factor in term.factors)


def require_trust(index: Index) -> None:
    """Refuse to run a stored formula beyond the safe set, unless the user trusts it."""
    if index.beyond_safe_set and not index.is_trusted:
        raise InputError(
            f"The formula in this folder uses {index.beyond_safe_set}, which is beyond the safe "
            "set, and would run as Python.",
            "If you trust whoever wrote the folder, pass --trust, or trust=True to bigms.load.",
        )


def too_many_terms(cause: str, advice: str = "Group the levels with data.derive.") -> InputError:
    """Make the error for a formula with more than MAX_TERMS regressors."""
    return InputError(f"model.index {cause}, and the limit is {MAX_TERMS} terms.", advice)


def check_first_term(
    index: Index, text_columns: Collection[str], non_numbers: Mapping[str, str]
) -> None:
    """Refuse a first term that the column types alone show to be categorical."""
    for factor in index.terms[0].factors if index.is_linear else ():
        if factor in text_columns or factor.startswith("C("):
            raise categorical_first_term(index, non_numbers.get(factor))


def categorical_first_term(index: Index, text_value: str | None = None) -> InputError:
    """Make the error for a first term that is a category, and so cannot set the scale."""
    stray = f" If values like {text_value!r} mean no answer, list them in data.missing."
    return InputError(
        f"model.index: the first term, {index.first_term}, is categorical.",
        'It sets the scale, so put a numeric term first, or use region = "flexible".'
        + stray * bool(text_value),
    )
