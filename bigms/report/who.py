"""Finds a few conditions on the covariates that say who has a label, and checks them on all."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from bigms.report.reading import FitView
from bigms.report.respondents import Covariate
from bigms.report.verdicts import comparable
from bigms.report.wording import Verdict, has_names, in_words, level, title
from bigms.runtime.arrays import Bools, Floats, Ints

_MOST_CONDITIONS, _MOST_LEVELS, _BEAM = 4, 20, 5
# The search looks at so many of the wanted targets, and at first at so many of the others.
_WANTED, _OTHERS = 512, 2048
# A line must add the first share of the wanted. Each further condition must make up for the second.
_LEAST_GAIN, _SIMPLICITY = 0.05, 0.15
_COSTS_OF_A_MISS = np.array([[1.0], [6.0], [40.0]])


class Condition(NamedTuple):
    variable: int
    sign: str
    """One of ≥, ≤, = and ≠. The last two compare a position among the shown levels."""
    value: float


class Line(NamedTuple):
    """Some conditions that hold together, and what is true of the targets that meet them."""

    text: str
    weight: float
    """The share of the population, or else the number, of its targets that no earlier line has."""
    precision: float
    """The part of that which is wanted."""


class Finder:
    """Searches one fit's targets for conditions that describe who has a label."""

    def __init__(self, fit: FitView) -> None:
        self.fit, targets = fit, fit.targets
        self.is_scored = targets.verdicts.to_numpy() != Verdict.UNSCORABLE
        self.is_weighted = fit.target_weights is not None
        self.weight = self.is_scored * (1.0 if fit.target_weights is None else fit.target_weights)
        self.covariates = [c for c in fit.covariates.values() if c.name in targets.columns]
        self.columns = [_numbers(c, targets.columns[c.name]) for c in self.covariates]
        self.conditions = [
            condition
            for number, covariate in enumerate(self.covariates)
            for condition in _conditions(number, covariate)
        ]

    def lines(self, is_wanted: Bools, most: int) -> tuple[list[Line], float]:
        """Find lines that take in only wanted targets, and the weight of those that they leave."""
        others = np.flatnonzero(~is_wanted & self.is_scored)
        checked, left = self._bits(others[:: len(others) // _OTHERS + 1]), self.weight * is_wanted
        found: list[Line] = []
        least = _LEAST_GAIN * left.sum() * (len(left) > _WANTED)
        while left.any() and len(found) < most:
            wanted = self._bits(_drawn(left, _WANTED))
            while (chosen := self._search(wanted, checked, is_strict=True)) is not None:
                is_inside = self._meets(chosen)
                if not len(missed := others[is_inside[others]]):
                    break
                checked = np.hstack([checked, self._bits(missed[:: len(missed) // 128 + 1])])
            if (
                chosen is None
                or (gain := left @ is_inside) <= least
                or not self._is_large(is_inside)
            ):
                break
            found.append(Line(self._text(chosen), gain, 1.0))
            left = left * ~is_inside
        return found, float(left.sum())

    def likeliest(self, is_wanted: Bools) -> Line | None:
        """Find the line that best matches the wanted targets, though it takes in others too."""
        wanted, others = self.weight * is_wanted, self.weight * ~is_wanted
        if not (wanted.any() and others.any()):
            return None
        odds = _COSTS_OF_A_MISS[1, 0] * others.sum() / wanted.sum()
        tables = self._bits(_drawn(wanted, _WANTED)), self._bits(_drawn(others, _OTHERS))
        chosen = self._search(*tables, is_strict=False, odds=odds)
        if not chosen or not self._is_large(is_inside := self._meets(chosen)):
            return None
        weight = self.weight[is_inside].sum()
        return Line(self._text(chosen), weight, wanted[is_inside].sum() / weight)

    def _is_large(self, is_inside: Bools) -> bool:
        rows = self.fit.target_rows
        return rows is None or rows[is_inside].sum() >= self.fit.folder.floor

    def _meets(self, chosen: Sequence[Condition]) -> Bools:
        is_inside: Bools = self.is_scored
        for variable, sign, value in chosen:
            is_inside = is_inside & _TESTS[sign](self.columns[variable], value)
        return is_inside

    def _bits(self, rows: Ints) -> Any:
        """Which of these targets meet each condition, and last all of them, 64 to a word."""
        columns = [column[rows] for column in self.columns]
        meets = np.zeros((len(self.conditions) + 1, -(-len(rows) // 64) * 64), bool)
        meets[-1, : len(rows)] = True
        for row, (variable, sign, value) in zip(meets, self.conditions, strict=False):
            row[: len(rows)] = _TESTS[sign](columns[variable], value)
        return np.packbits(meets, axis=1).view(np.uint64)

    def _search(
        self, wanted: Any, others: Any, is_strict: bool, odds: float = 1
    ) -> list[Condition] | None:
        """A beam search for the conditions that take in most of the wanted, and few others."""
        tables, sizes = (wanted, others), (_WANTED, int(np.bitwise_count(others[-1]).sum()))
        if not sizes[1]:
            return []
        beam, best, best_score = np.full((1, 1), -1), None, 0.0
        for depth in range(_MOST_CONDITIONS):
            kept = (np.bitwise_and.reduce(table[beam], axis=1)[:, None] for table in tables)
            hits, misses = (
                np.bitwise_count(words & table).sum(axis=2, dtype=np.uint32).ravel() / n
                for words, table, n in zip(kept, tables, sizes, strict=True)
            )
            scores = hits * (misses == 0) if is_strict else hits / (1 + odds * misses)
            picks = np.append(
                scores.argmax(),
                np.argsort(_COSTS_OF_A_MISS * misses - hits, kind="stable")[:, :_BEAM],
            )
            parents, added = np.divmod([*dict.fromkeys(picks.tolist())], len(tables[0]))
            beam = np.column_stack([beam[parents], added])
            if (score := scores.max() * (1 - _SIMPLICITY) ** depth) > best_score:
                best, best_score = beam[0], score
            if best_score >= (1 - _SIMPLICITY) ** (depth + 1):
                break
        if best is None:
            return None
        return [self.conditions[k] for k in sorted({*best}) if 0 <= k < len(self.conditions)]

    def _text(self, chosen: Sequence[Condition]) -> str:
        phrases = [
            _phrase(self.fit, self.covariates[number], [c for c in chosen if c.variable == number])
            for number in sorted({condition.variable for condition in chosen})
        ]
        return ", and ".join(phrases) if " or " in "".join(phrases[:-1]) else in_words(phrases)


_TESTS = {"≥": np.greater_equal, "≤": np.less_equal, "=": np.equal, "≠": np.not_equal}


def _drawn(weight: Floats, n: int) -> Ints:
    """A systematic sample of positions, in proportion to their weights."""
    total = np.cumsum(weight)
    return np.asarray(np.searchsorted(total, (np.arange(n) + 0.5) / n * total[-1]))


def _numbers(covariate: Covariate, values: pl.Series) -> Floats:
    if covariate.is_ordered:
        return comparable(values, pl.Float64()).to_numpy()
    values, places = comparable(values, covariate.levels.dtype), np.full(len(values), -1.0)
    for place in _commonest(covariate):
        places[(values == covariate.levels[place]).to_numpy() == 1] = place
    return places


def _commonest(covariate: Covariate) -> list[int]:
    return list(np.argsort(-covariate.weight, kind="stable")[:_MOST_LEVELS].tolist())


def _conditions(number: int, covariate: Covariate) -> Iterator[Condition]:
    if covariate.is_ordered:
        yield from (Condition(number, sign, cut) for sign in "≥≤" for cut in covariate.cuts)
    else:
        commonest = _commonest(covariate)
        yield from (Condition(number, sign, place) for sign in "=≠" for place in commonest)


def _phrase(fit: FitView, covariate: Covariate, conditions: list[Condition]) -> str:
    """Put all the conditions on one variable in the survey's own words."""
    record, name, levels = fit.record, covariate.name, covariate.levels
    at = {sign: [c.value for c in conditions if c.sign == sign] for sign in _TESTS}
    low, high = max(at["≥"], default=-np.inf), min(at["≤"], default=np.inf)
    subject = title(record, name)
    if not covariate.is_ordered:
        places = at["="] or [k for k in range(len(levels)) if k not in at["≠"]]
        if at["="] or (len(levels) == covariate.n_values and len(places) <= len(at["≠"]) + 1):
            return f"{subject} = {' or '.join(level(record, name, levels[int(k)]) for k in places)}"
        ruled_out = [level(record, name, levels[int(k)]) for k in at["≠"]]
        return f"{subject} other than {' or '.join(ruled_out)}"
    is_named = has_names(record, name)
    if len(levels) == covariate.n_values and fit.target_weights is not None:
        inside = [value for value in levels if low <= value <= high]
        if len(inside) <= 1 + is_named:
            return f"{subject} = {' or '.join(level(record, name, value) for value in inside)}"
    first, last = (level(record, name, float(end)) for end in (low, high))
    if low == high:
        return f"{subject} = {first}"
    if at["≥"] and at["≤"]:
        return f"{subject} from {first} {'through' if is_named else 'to'} {last}"
    if is_named:
        return f"{subject} {first} or higher" if at["≥"] else f"{subject} {last} or lower"
    return f"{subject} at least {first}" if at["≥"] else f"{subject} at most {last}"
