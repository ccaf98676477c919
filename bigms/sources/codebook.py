"""What files say about their columns, and whether two of them mean the same by a code."""

import itertools
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from bigms.runtime.text import level_text, listing

ValueLabels = dict[str, dict[Any, str]]
_NO_ANSWER = re.compile(
    r"refus(ed|al|e to|e?$)|do ?n.?t know|do not know|^dk$|missing|no answer|break.?off"
    r"|non.?response|not (ascertained|stated|reported|answered)"
    r"|\bniu\b|\bn\.i\.u\b|not in universe|^n/a$",
    re.IGNORECASE,
)
# These may be answers too, but not under a code such as -1 or 999. A scale matches none.
_NO_ANSWER_IF_ODD = re.compile(
    r"applicable|\b(inap|n/?a|dk|rf)\b|does not apply|skip|interview|incomplete|partial|error"
    r"|restricted|suppress|withheld|unknown|invalid|blank|declin|omitted|deleted|proxy|universe"
    r"|unavailable|ineligible|prefer not|can.?(no)?t (choose|say|be)|no (\w+ )?(response|data)"
    r"|not (asked|available|collected|administered|reached|recorded|determined|eligible|sure)",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Codebook:
    """What a file says about its columns, besides their values."""

    titles: dict[str, str] = field(default_factory=dict)
    """The variable labels."""
    value_labels: ValueLabels = field(default_factory=dict)
    cautions: dict[str, str] = field(default_factory=dict)
    """By column, a warning for whoever reads it."""
    faults: dict[str, str] = field(default_factory=dict)
    """By column, why it cannot be used."""
    weight: str | None = None
    """The column that the file says to weight by."""

    def renamed(self, names: Mapping[str, str]) -> "Codebook":
        """Return the codebook with new names for some columns."""
        by_column = (self.titles, self.value_labels, self.cautions, self.faults)
        titles, labels, cautions, faults = (rekeyed(notes, names) for notes in by_column)
        return Codebook(titles, labels, cautions, faults, names.get(self.weight or "", self.weight))


def rekeyed(values: Mapping[str, Any], names: Mapping[str, str]) -> dict[str, Any]:
    """Rename the keys of a mapping that have a new name."""
    return {names.get(name, name): value for name, value in values.items()}


def means_no_answer(code: Any, label: str) -> bool:
    """Whether a code's label says that it stands for no answer."""
    is_odd = re.match(r"-|9{2,}\d?(\.\d+)?$", str(code))
    return bool(_NO_ANSWER.search(label) or (is_odd and _NO_ANSWER_IF_ODD.search(label)))


def moved_label(
    name: str, labellings: Iterable[tuple[str, Mapping[Any, str]]], ignored: Collection[Any] = ()
) -> str | None:
    """Describe the first two files in which one label has different codes, if there are such.

    Each labelling is a file's name and its labels. Rewording a label moves nothing.
    """
    distinct = {
        tuple((level_text(code), label) for code, label in labels.items()): path
        for path, labels in reversed(list(labellings))
    }
    skipped = set(map(level_text, ignored))
    for one, other in itertools.combinations(reversed(distinct), 2):
        first, second = ({c: _wording(label) for c, label in pairs} for pairs in (one, other))
        both = set(first.values()) & set(second.values())
        changed = (c for c in first if second.get(c, first[c]) != first[c] and c not in skipped)
        if moved := [code for code in changed if both & {first[code], second[code]}]:
            shown = (
                f"{distinct[pairs]} has {listing(f'{c} = {t!r}' for c, t in pairs if c in moved)}"
                for pairs in (one, other)
            )
            return f"The codes of {name!r} change their meaning: {', but '.join(shown)}."
    return None


def _wording(label: str) -> str:
    # Many codebooks start a label with its code, as in "2. Rents".
    return " ".join(re.sub(r"^\W*\d+[.:)]\s", "", label).casefold().split())


def shared_labels(
    books: Mapping[str, Codebook], names: Collection[str]
) -> tuple[ValueLabels, list[str]]:
    """Return the labels that the files agree on, and warn of each column that changes meaning."""
    labels: ValueLabels = {}
    warnings = []
    for name in names:
        meanings: dict[Any, dict[str, tuple[str, str]]] = {}
        for path, book in books.items():
            for code, label in book.value_labels.get(name, {}).items():
                meanings.setdefault(code, {}).setdefault(_wording(label), (label, path))
        uses = {code: list(found.values()) for code, found in meanings.items()}
        agreed = {
            code: found[0][0]
            for code, found in uses.items()
            if len(found) == 1 or all(means_no_answer(code, label) for label, _ in found)
        }
        if agreed:
            labels[name] = agreed
        if disputed := [code for code in uses if code not in agreed]:
            example = listing(f"{label!r} in {path}" for label, path in uses[disputed[0]])
            warnings.append(
                f"The files label the codes of {name!r} differently: {disputed[0]!r} is {example}. "
                "Rows are matched by code, so recode them in data.derive if the meaning changed."
            )
    return labels, warnings
