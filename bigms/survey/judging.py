"""The passes that judge rules on rows: one ranks the rows, and the others share the next read."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from bigms.method.placing import positions_in
from bigms.method.ranks import Ranks, merged, words_of
from bigms.method.rules import OPEN, Rules, Verdicts
from bigms.runtime.arrays import Floats, Ints
from bigms.runtime.errors import InputError
from bigms.runtime.keys import factorize
from bigms.survey.folds import Folds
from bigms.survey.passes import Batch, Found, Partial, RowPass, Rows
from bigms.survey.ratios import DomainSums
from bigms.survey.rows import IMPUTATION, RowPlan
from bigms.survey.scores import Named, Scored, ScorePass, Variance, parted
from bigms.survey.sums import total_by
from bigms.survey.tally import Combinations

# A batch is judged in parts of this many rows, which bounds the memory of their verdicts.
_PART_ROWS = 1 << 18
# Distinct rows, over all folds. With more, few would come again.
_MOST_REMEMBERED = 1 << 18


class Domains(Combinations):
    """Lists the groups to report, and refuses too many without reading on."""

    def combine(self, plan: RowPlan, name: str, stacked: pl.DataFrame) -> pl.DataFrame:
        if len(distinct := super().combine(plan, name, stacked)) > self.most:
            raise InputError(
                f"by makes over {self.most:,} groups, which is the limit.",
                "Group the values with data.derive.",
            )
        return distinct


class Distinct(NamedTuple):
    """The distinct rows among some that one fold's rules judge."""

    fold: int
    rows: Ints | slice
    code: Ints
    """Each of those rows' place among the distinct ones."""
    values: pl.DataFrame
    domain: Ints
    slot: Ints


@dataclass(frozen=True)
class Jury:
    """The rules of each fold, or the one model that judges all rows, and the groups to report."""

    rules: list[Rules]
    folds: Folds
    domains: pl.DataFrame
    """The groups' keys, which have no columns if all rows are one group."""
    _memory: dict[Any, tuple[pl.DataFrame, Verdicts]] = field(default_factory=dict)

    @property
    def n_domains(self) -> int:
        """The number of groups to report, which is 1 without any."""
        return max(len(self.domains), 1)

    def parts(self, batch: Batch) -> list[Batch]:
        """Cut a batch up, with its rows' folds. The passes that share a read get the same parts."""
        design = batch.design.with_columns(fold=self.folds.of(batch))
        whole = Batch(batch.plan, design, batch.is_used)
        return [whole[start : start + _PART_ROWS] for start in range(0, len(design), _PART_ROWS)]

    def ask(
        self, method: Callable[[Rules, pl.DataFrame], Verdicts], fold: int, values: pl.DataFrame
    ) -> Verdicts:
        """Call a method of a fold's rules, on just the rows that it has not answered for before."""
        rules = self.rules[fold]
        known, answers = self._memory.get((method, fold), (values.clear(), {}))
        if (len(known) + 2 * len(values)) * len(self.rules) > _MOST_REMEMBERED:
            return method(rules, values)
        code, listed = factorize(pl.concat([known, values]))
        if len(listed) > len(known):
            new = method(rules, listed[len(known) :])
            answers = {n: np.append(answers[n], v) for n, v in new.items()} if answers else new
            # Threads may overwrite each other's additions, which only costs them time.
            self._memory[method, fold] = listed, answers
        return {name: each[code[len(known) :]] for name, each in answers.items()}

    def distinct(self, rows: Rows) -> Iterator[Distinct]:
        """Yield the distinct rows of each fold, since a survey repeats most of them."""
        keys = list(dict.fromkeys([*rows.plan.values, *self.domains.columns]))
        folds = parted(rows.frame["fold"].to_numpy()) if self.folds.n > 1 else [(0, slice(None))]
        for fold, places in folds if len(rows) else ():
            code, found = factorize(rows.frame[keys][places])
            domain = positions_in(self.domains, found)
            slot = fold * self.n_domains + domain
            yield Distinct(fold, places, code, rows.plan.covariates(found), domain, slot)


@dataclass(frozen=True)
class Ranking(RowPass[dict[str, Ranks]]):
    """Weighs the zeros and the ones at each value of some scores."""

    jury: Jury
    names: list[str]

    name, stage = "ranks", "label"

    @property
    def settings(self) -> Any:
        # These passes are kept only in one evaluation's scratch folder.
        return self.names

    def chunk(self, batch: Batch) -> Iterator[Partial]:
        for rows in (used for part in self.jury.parts(batch) for used in part.used):
            ones = rows.weight * rows.outcome
            for fold, places, code, values, _, slot in self.jury.distinct(rows):
                scores = self.jury.ask(Rules.scores, fold, values)
                sides = {"zeros": rows.weight - ones, "ones": ones}
                sums = {name: total_by(code, w[places], len(values)) for name, w in sides.items()}
                for name in self.names:
                    has = ~np.isnan(scores[name])
                    columns = {"word": words_of(slot[has], scores[name][has])}
                    columns["shift"] = np.zeros(has.sum(), np.int8)
                    yield {name: pl.DataFrame(columns | {n: v[has] for n, v in sums.items()})}

    def combine(self, plan: RowPlan, name: str, stacked: pl.DataFrame) -> pl.DataFrame:
        return merged(stacked, self.jury.folds.n * self.jury.n_domains)

    def finalize(self, found: Found) -> dict[str, Ranks]:
        sizes = self.jury.folds.n, self.jury.n_domains
        return {n: Ranks(found.frames[n], *sizes) for n in self.names if len(found.frames[n])}


class _Judged(NamedTuple):
    distinct: Distinct
    verdicts: Verdicts
    entries: dict[str, Ints]
    """Each distinct row's place in each table of ranks, or −1 if it has no such score."""


def _judged(jury: Jury, ranks: dict[str, Ranks], rows: Rows) -> Iterator[_Judged]:
    for distinct in jury.distinct(rows):
        verdicts, entries = (
            jury.ask(Rules.verdicts, distinct.fold, distinct.values),
            dict[str, Ints](),
        )
        for name, table in ranks.items():
            score = verdicts.pop(name)
            found = table.entries(words_of(distinct.slot, np.nan_to_num(score)))
            entries[name] = np.where(np.isnan(score), -1, found).astype(np.int32)
        yield _Judged(distinct._replace(values=pl.DataFrame()), verdicts, entries)


def _judged_parts(
    jury: Jury, ranks: dict[str, Ranks], batch: Batch
) -> list[tuple[Batch, list[_Judged]]]:
    """Label a batch once for all the passes that share it."""
    if "judged" not in vars(batch):
        parts = jury.parts(batch)
        vars(batch)["judged"] = [(part, [*_judged(jury, ranks, part.used[0])]) for part in parts]
    return vars(batch)["judged"]  # type: ignore[no-any-return]


@dataclass(frozen=True, kw_only=True)
class Decisions(DomainSums):
    """Sums the rows by their `domain`, their `tau`, and what each rule of one scenario gives them.

    That is 1, 0 or OPEN. The rows that tie at a budget's threshold get the share that is selected.
    """

    jury: Jury
    ranks: dict[str, Ranks]
    scenario: int
    selected: Floats | None
    """The share that the budget selects of each entry of its ranks."""

    name, stage = "decisions", "label"

    @property
    def settings(self) -> Any:
        return self.scenario

    def chunk(self, batch: Batch) -> Iterator[Partial]:
        for part, judged in _judged_parts(self.jury, self.ranks, batch):
            design = part.design.with_columns(decided=self._decided(part, judged))
            yield from super().chunk(Batch(part.plan, design, part.is_used))

    def domains(self, rows: Rows) -> pl.DataFrame:
        return rows.frame["decided"].struct.unnest()

    def _decided(self, part: Batch, judged: list[_Judged]) -> pl.Series:
        """Give the columns for each row of the design."""
        first = self.jury.rules[0]
        kinds: dict[str, Any] = dict.fromkeys(("is_unscorable", "label", "best_guess"), np.int8)
        kinds |= {"logit": np.int8, "domain": np.int32, "tau": float, "budget": float}
        columns = {name: np.full(len(part.design), OPEN, kind) for name, kind in kinds.items()}
        used = None if part.is_used is None else part.is_used.arg_true().to_numpy()
        for (fold, places, code, _, domain, _), verdicts, entries in judged:
            found = {n: verdicts[self.scenario, n] for n in kinds if (self.scenario, n) in verdicts}
            found |= {"domain": domain, "is_unscorable": verdicts["is_unscorable"]}
            found["tau"] = self.jury.rules[fold].taus[self.scenario][verdicts["group"]]
            if self.selected is not None:
                entry = entries[str(first.ranking(self.scenario, "budget"))]
                found["budget"] = np.where(entry < 0, OPEN, self.selected[entry])
            for name, values in found.items():
                columns[name][places if used is None else used[places]] = values[code]
        return pl.DataFrame(columns).to_struct()


@dataclass(frozen=True)
class Placements(ScorePass[dict[int, Variance]]):
    """Gives the variance of each ranking's area, by domain and, within that, by imputation."""

    jury: Jury
    ranks: dict[str, Ranks]
    imputations: list[Any]

    name, stage = "placements", "label"

    @property
    def settings(self) -> Any:
        return None

    @property
    def width(self) -> int:
        return len(self.ranks)

    def scores(self, batch: Batch) -> Iterator[tuple[Rows, list[Scored]] | Named]:
        m = len(self.imputations)
        for part, judged in _judged_parts(self.jury, self.ranks, batch):
            for rows in filter(len, part.used):
                scores, statistic = np.empty((self.width, len(rows))), np.empty(len(rows), np.int64)
                for (_, places, code, _, domain, _), _, entries in judged:
                    statistic[places], side = domain[code] * m, rows.outcome[places].view(np.int8)
                    for score, (name, table) in zip(scores, self.ranks.items(), strict=True):
                        entry = entries[name][code]
                        score[places] = table.area[1][side, entry] * (entry >= 0)
                if m > 1:
                    marks = rows.frame[IMPUTATION].replace_strict(self.imputations, range(m))
                    statistic += marks.to_numpy()
                scores *= m * rows.weight
                parts = parted(statistic)
                yield rows, [Scored(n, at, rows.weight[at], scores[:, at].T) for n, at in parts]

    def finalize(self, found: Found) -> dict[int, Variance]:
        return self.variances(found)
