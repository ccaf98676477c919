"""The rules that a fitted job gives, and the scores by which they rank rows."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import polars as pl
import scipy

from bigms.method.fits import Fit, Fitted
from bigms.method.guesses import guesses, has_best_guess
from bigms.method.labels import Case, Labeller, cases_of
from bigms.method.placing import GroupFormulas
from bigms.runtime.arrays import Floats, Ints
from bigms.runtime.errors import InputError

OPEN = -1
CHANCE, LOGIT = "chance", "logit"
# Wide arrays of this many rows stay small.
_SLICE_ROWS = 1 << 16


class PlainLogit(NamedTuple):
    """A logit for each group, to stand beside the job's rules."""

    formulas: GroupFormulas
    coefficients: list[Floats]

    def log_odds(self, values: pl.DataFrame) -> Floats:
        """Give each row's x′b; NaN if it cannot be scored."""
        found = np.full(len(values), np.nan)
        for group, rows, matrix in self.formulas.evaluate(values):
            found[rows] = matrix @ self.coefficients[group]
        return found


Verdicts = dict[Any, Any]
"""Arrays over some rows. By a ranking's name: scores, on the scale of log-odds, or NaN. By a
scenario and a rule: 1, 0 or OPEN. Also their `group`, and whether each `is_unscorable`."""


@dataclass(frozen=True)
class Rules:
    """The rules of one fitted job, small enough to travel to the tasks."""

    labeller: Labeller
    scenarios: list[list[Fit]]
    cases: list[Case]
    logit: PlainLogit | None = None

    @classmethod
    def of(cls, fitted: Fitted, logit: PlainLogit | None = None) -> "Rules":
        """Collect the rules of a fitted job, with a plain logit to compare them with."""
        labeller = replace(Labeller.of(fitted).without_id(), logits=[], variants=[])
        return cls(labeller, fitted.by_scenario, cases_of(fitted), logit)

    @cached_property
    def taus(self) -> Floats:
        """τ by scenario and group. Last comes the mean, for a row of a group that has no fit."""
        taus = np.array([[fit.scenario.tau for fit in fits] for fits in self.scenarios])
        return np.column_stack([taus, taus.mean(axis=1)])

    def ranking(self, scenario: int, rule: str) -> str | None:
        """Name the score that a rule ranks by, if it has one."""
        fit = self.scenarios[scenario][0]
        if rule == LOGIT:
            return LOGIT if self.logit else None
        if rule == "budget" and fit.flexible:
            return CHANCE
        if rule == "label" or not has_best_guess(fit):
            return None
        has_one_tau = np.ptp(self.taus[scenario, :-1]) == 0
        return CHANCE if not fit.band and has_one_tau else f"index-{scenario}"

    def scores(self, values: pl.DataFrame) -> dict[str, Floats]:
        """Give the rows' scores alone, which costs much less than their labels."""
        formulas = self.labeller.formulas
        parts = [guesses(formulas, self.scenarios, values[some]) for some in self._slices(values)]
        index, chance = (np.hstack(each) for each in zip(*parts, strict=True))
        return self._scores(values, index, chance)

    def verdicts(self, values: pl.DataFrame) -> Verdicts:
        """Apply every rule but the budget, which needs all rows' scores."""
        shape = len(self.scenarios), len(values)
        labels, index, chance = np.empty(shape, np.int8), np.empty(shape), np.empty(len(values))
        is_unscorable = np.zeros(len(values), np.int8)
        for some in self._slices(values):
            for number, columns, *_ in self.labeller.label(values[some], self.cases):
                labels[number, some] = columns["label"].fill_null(OPEN).to_numpy()
                index[number, some] = columns["index_estimate"]
                chance[some] = columns.get(CHANCE, np.nan)
            is_unscorable[some] = (columns["reason"] == "unscorable").to_numpy()
        scores = self._scores(values, index, chance)
        group = self.labeller.formulas.groups_of(values)
        decisions: Verdicts = {"group": group, "is_unscorable": is_unscorable, **scores}
        for number, fits in enumerate(self.scenarios):
            decisions[number, "label"] = labels[number].astype(np.int8)
            if has_best_guess(fits[0]):
                decisions[number, "best_guess"] = _sides(index[number])
            if self.logit:
                threshold = scipy.special.logit(self.taus[number])[group]
                decisions[number, LOGIT] = _sides(scores[LOGIT] - threshold)
        return decisions

    def unit(self, scenario: int) -> float:
        """The log-odds in one unit of the index, for the group where that is least."""
        bands = (fit.band for fit in self.scenarios[scenario])
        return min(abs(band.boundary.coefficients[0]) or 1 if band else 1 for band in bands)

    def _scores(self, values: pl.DataFrame, index: Floats, chance: Floats) -> dict[str, Floats]:
        scores = {CHANCE: scipy.special.logit(chance)}
        scores |= {f"index-{n}": each * self.unit(n) for n, each in enumerate(index)}
        if self.logit:
            scores[LOGIT] = np.hstack(
                [self.logit.log_odds(values[s]) for s in self._slices(values)]
            )
        return scores

    def _slices(self, values: pl.DataFrame) -> Iterator[slice]:
        size = min(self.labeller.slices(1)[0].stop, _SLICE_ROWS)
        return (slice(start, start + size) for start in range(0, len(values), size))


def check_budget(budget: float, scenarios: list[list[Fit]]) -> None:
    """Refuse a budget that is no share, or that some scenario has nothing to rank by for."""
    if isinstance(budget, bool) or not (isinstance(budget, int | float) and 0 < budget <= 1):
        raise InputError(
            f"The budget is {budget!r}, and must be a share above 0 and at most 1.",
            "For a fifth of the population, write 0.2.",
        )
    for first, *others in (fits for fits in scenarios if not fits[0].flexible):
        advice = 'Run the job with region = "flexible", which gives chances.'
        if not has_best_guess(first):
            name = first.scenario.region.name
            raise InputError(f'A budget must rank the rows, and "{name}" only labels them.', advice)
        if others:
            raise InputError(
                "A budget cannot rank across the groups of model.by, whose indexes have different "
                "units.",
                advice,
            )


def _sides(index: Floats) -> Ints:
    return np.where(np.isnan(index), OPEN, index > 0).astype(np.int8)
