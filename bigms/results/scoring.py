"""Labels new rows with a saved model, solving each distinct target once."""

from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar, get_args

import numpy as np
import polars as pl

from bigms.job.schema import Csv, DesignName, RegionName
from bigms.method.decisions import REASONS, chance_of_one
from bigms.method.fits import Fit
from bigms.method.labels import Labeller
from bigms.method.rules import Rules, check_budget
from bigms.method.scenarios import BASES, count_scenarios, require_scenario
from bigms.results.budget import Candidates, Selection
from bigms.results.population import NEW_ROWS, Population
from bigms.results.saved import FEW_GROUPS, Saved
from bigms.results.swallowed import Watch
from bigms.results.tables import TARGETS, renames, result_name
from bigms.results.targets import plan_table, with_lookups
from bigms.results.variables import SurveyVariables, numbered
from bigms.runtime.arrays import Floats, Ints
from bigms.runtime.hashing import hash_rows
from bigms.runtime.keys import factorize
from bigms.runtime.process import release_freed_memory
from bigms.runtime.progress import Observer
from bigms.runtime.scratch import Scratch
from bigms.runtime.tasks import Stages, Threads
from bigms.sources.files import require_unchanged
from bigms.sources.profiles import profile_files
from bigms.sources.source import Source, collect

SCORED_ROWS = 1 << 18
# Threads label this many rows at a time. The first rows of a batch show whether targets recur.
_SOLVED_ROWS, _LOOKED_AT = 1 << 17, 1 << 16
T = TypeVar("T")
# Past this many targets the memory is cleared, so that it stays flat.
_MOST_REMEMBERED, _MOSTLY_DISTINCT = 1 << 20, 0.98
# These are several times quicker to gather and to write than text.
_ENUMS: dict[Any, pl.DataType] = {
    "region": pl.Enum(get_args(RegionName)),
    "design": pl.Enum(get_args(DesignName)),
    "reason": pl.Enum(REASONS),
    "label_basis": pl.Enum(list(BASES)),
}


@dataclass
class Account:
    """What became of the rows in one scenario."""

    scenario: int
    applied: list[str]
    """Those of `outcome`, `weight` and `where` that were read from the rows."""
    labels: Counter[str] = field(default_factory=Counter)
    """Rows by `one`, `zero`, `one_by_rule`, `zero_by_rule`, and the reasons that give no label."""
    n_extrapolated: int = 0
    n_solved: int = 0
    n_compared: int = 0
    """The scorable rows with an outcome."""
    compared: Floats = field(default_factory=lambda: np.zeros((4, 2)))
    """Their weights: labelled 0, labelled 1, left open and rejected, by outcome."""
    n_selected: int = 0
    spent: float | None = None
    """The share of the weight that a budget selected."""
    threshold: float = np.inf
    """The least chance, or else index, that it selected."""

    def compare(self, labelled: pl.DataFrame, population: pl.DataFrame) -> None:
        """Weigh some rows by their label and their outcome."""
        kind = pl.col("label").fill_null(2 + (pl.col("reason") != "abstain").cast(pl.Int64))
        rows = population.hstack(labelled["label", "reason"]).filter(
            "where", pl.col("weight") > 0, pl.col("outcome") >= 0, pl.col("reason") != "unscorable"
        )
        place = rows.select((2 * kind + pl.col("outcome")).cast(pl.Int64)).to_series().to_numpy()
        self.compared += np.bincount(place, rows["weight"].to_numpy(), 8).reshape(4, 2)
        self.n_compared += len(rows)

    def select(self, labelled: pl.DataFrame, selection: Selection) -> pl.Series:
        """Give some rows' `is_selected`, and count them."""
        is_selected = selection.next(len(labelled))
        scores = labelled["chance" if "chance" in labelled.columns else "index_estimate"]
        chosen = scores.filter(is_selected).to_numpy()
        self.n_selected, self.spent = (
            self.n_selected + len(chosen),
            selection.spent / selection.total,
        )
        self.threshold = chosen.min(initial=self.threshold)
        return is_selected


class Scoring:
    """Streams a table through a saved model. `accounts` fills as `frames` is read."""

    def __init__(
        self,
        saved: Saved,
        patterns: list[str],
        csv: Csv,
        scenario: int | None = None,
        compares: bool = False,
        budget: float | None = None,
    ) -> None:
        job = saved.manifest.job
        require_scenario(scenario, count_scenarios(job.inference))
        variables = SurveyVariables.of(saved)
        given = Source.open("data.source", patterns, csv, job.data.rename)
        source = with_lookups(job, variables, replace(given, key=NEW_ROWS))
        self._types = variables.types
        self._budget, wanted = budget, (compares, budget is not None)
        self._population = Population.find(job.data, variables.columns, source.columns, *wanted)
        reads = self._population.reads
        self._plan = plan_table(job, variables, source, profile_files, reads)
        assert self._plan.table
        self.table = self._plan.table
        if self.table.reader.lookup_parts:
            self._scratch = Scratch()
            self._plan.prepare(Stages(Threads(), Observer()), self._scratch.path)
        self._renames = renames(self._plan.columns, job.model.by)
        self._watch, self._swallowed = Watch.of_targets(self._plan), Counter[str]()
        self.accounts: list[Account] = []
        if saved.keys.height > FEW_GROUPS and self.table.n_rows <= SCORED_ROWS:
            # A few rows need only their own groups' fits.
            self.fitted = saved.fitted_for(pl.concat(values for *_, values in self._batches()))
        else:
            self.fitted = saved.fitted
        self.scenarios = self.fitted.by_scenario
        self.scenarios = self.scenarios if scenario is None else [self.scenarios[scenario]]
        if budget is not None:
            check_budget(budget, self.scenarios)

    @property
    def else_warnings(self) -> list[str]:
        """Warn of missing values that an ELSE gave a value, once `frames` has been read."""
        return list(self._watch.warnings(self._swallowed, "row"))

    def frames(self) -> Iterator[pl.DataFrame]:
        """Yield batches of the targets table, one scenario after another."""
        labeller, applied = Labeller.of(self.fitted), list(self._population.expressions)
        population = self._population.bind(self.table, self._types)
        for fits in self.scenarios:
            distinct = DistinctLabeller(labeller, fits, list(self._plan.query.values))
            account, selection = Account(fits[0].scenario.scenario, applied), None
            with ExitStack() as files:
                if self._budget:
                    candidates = self._candidates(account.scenario, population)
                    selection = files.enter_context(closing(Selection(candidates, self._budget)))
                self._swallowed = Counter[str]()
                for given, shown, values in _read_ahead(self._batches()):
                    labelled = distinct.label(values)
                    account.labels.update(_count(labelled))
                    account.n_extrapolated += int(labelled["is_extrapolated"].sum())
                    if "outcome" in applied:
                        account.compare(labelled, population(given))
                    if selection:
                        labelled = labelled.with_columns(
                            is_selected=account.select(labelled, selection)
                        )
                    leading = list(TARGETS.leading)
                    results = labelled.drop(leading).rename(
                        lambda name: result_name(name, self._plan.columns)
                    )
                    yield pl.concat([labelled.select(leading), shown, results], how="horizontal")
            self.accounts.append(replace(account, n_solved=distinct.n_solved))
        require_unchanged(part.file for part in self.table.all_parts)

    def _candidates(
        self, scenario: int, population: Callable[[pl.DataFrame], pl.DataFrame]
    ) -> Iterator[Candidates]:
        """Rank the rows for a budget. A tie goes by a hash of the id, or else of the whole row."""
        rules, decision = Rules.of(self.fitted), self.fitted.job.decision
        for given, _, values in _read_ahead(self._batches()) if self.table.n_rows else ():
            (code, distinct), found = factorize(values), population(given)
            scores = rules.scores(distinct)[str(rules.ranking(scenario, "budget"))][code]
            keys = [values.get_column(decision.id)] if decision.id else given.get_columns()
            draws = hash_rows([key for key in keys if not key.dtype.is_nested()], decision.seed)
            scores[~found["where"].to_numpy()] = np.nan
            yield Candidates(scores, draws, found["weight"].to_numpy())

    def _batches(self) -> Iterator[tuple[pl.DataFrame, pl.DataFrame, pl.DataFrame]]:
        reader, query = self.table.reader, self._plan.query
        marking = self._watch.query(query)

        def shown(given: pl.DataFrame, values: pl.DataFrame) -> pl.DataFrame:
            return query.batch(given, values).shown.rename(self._renames, strict=False)

        if not self.table.n_rows:
            given = pl.DataFrame(schema=reader.schema)
            values = query.values_of(reader.clean(given.lazy())).collect()
            yield given, shown(given, values), values
        for piece in (piece for part in self.table.parts for piece in part.split(SCORED_ROWS)):
            for rows in reader.batches(piece, SCORED_ROWS):
                given = collect(rows, piece)
                if given.height:
                    values = collect(marking.values_of(reader.clean(given.lazy())), piece)
                    self._swallowed.update(self._watch.counts(values))
                    yield given, shown(given, values), values


def _read_ahead(items: Iterator[T]) -> Iterator[T]:
    """Reads the next item while the caller works on this one."""
    with ThreadPoolExecutor(1) as reader:
        coming = reader.submit(next, items, None)
        while (item := coming.result()) is not None:
            coming = reader.submit(next, items, None)
            yield item


def _count(labelled: pl.DataFrame) -> dict[str, int]:
    label, reason = labelled["label"], labelled["reason"]
    found = label.filter(reason == "bounds")
    ones, all_ones = int(found.sum()), int(label.sum())
    counts = {"one": ones, "zero": len(found) - ones, "one_by_rule": all_ones - ones}
    counts["zero_by_rule"] = label.count() - sum(counts.values())
    return counts | dict(reason.filter(label.is_null()).value_counts().rows())


def as_text(labelled: pl.DataFrame) -> pl.DataFrame:
    """Convert the enums of labelled rows to the text that the targets table has."""
    return labelled.cast(
        {n: pl.String for n, kind in labelled.schema.items() if kind in _ENUMS.values()}
    )


class DistinctLabeller:
    """Labels rows in one scenario, solving each distinct target once."""

    def __init__(self, labeller: Labeller, fits: list[Fit], columns: list[str]) -> None:
        self._labeller, self._without_id, self._case = labeller, labeller.without_id(), [fits]
        formulas = labeller.formulas
        in_model = {*formulas.keys.columns, *formulas.regressors[0].variables}
        self._names = [name for name in columns if name != labeller.decision.id or name in in_model]
        self._keys: pl.DataFrame | None = None
        self._results = pl.DataFrame()
        self.n_solved = 0

    def label(self, values: pl.DataFrame) -> pl.DataFrame:
        """Build the targets table without the user's columns, and with enums for text."""
        if values.is_empty():
            return TARGETS.frame(next(self._labeller.label(values, [self._case])).columns)
        keys = numbered(values, self._names)
        head = keys.head(_LOOKED_AT)
        if len(keys) > _LOOKED_AT and head.hash_rows().n_unique() > _MOSTLY_DISTINCT * _LOOKED_AT:
            # Raw covariates hardly ever recur, so remembering them would only cost.
            labelled = self._solve(keys)
        else:
            codes, distinct = factorize(keys)
            position = self._positions(distinct)
            results, rows = self._results[position], pl.Series(codes, dtype=pl.UInt32)
            # A literal is never written out row by row in memory.
            same = [name for name in TARGETS.leading if results[name].n_unique() == 1]
            labelled = (
                results.drop(same)[rows]
                .with_columns(pl.lit(results[n][0], results[n].dtype).alias(n) for n in same)
                .select(results.columns)
            )
        if self._labeller.decision.id and (draws := self._labeller.draws(values)) is not None:
            drawn = pl.Series(draws < chance_of_one(self._labeller.decision.costs)).cast(pl.Int64)
            label = pl.when(reason="randomized").then(drawn).otherwise("label")
            labelled = labelled.with_columns(label=label)
        return labelled

    def _positions(self, distinct: pl.DataFrame) -> Ints:
        """Where these targets are among the remembered ones, which the new ones join."""
        if self._keys is None or self._keys.height > _MOST_REMEMBERED:
            self._keys, self._results = distinct.clear(), pl.DataFrame()
        known = self._keys.with_row_index("position")
        found = distinct.join(
            known, distinct.columns, "left", nulls_equal=True, maintain_order="left"
        )
        position = found["position"].cast(pl.Int64).fill_null(-1).to_numpy(writable=True)
        if len(new := distinct.filter(position < 0)):
            position[position < 0] = np.arange(len(new)) + len(known)
            solved = self._solve(new)
            self._results = pl.concat([self._results, solved]) if len(known) else solved
            self._keys = pl.concat([self._keys, new])
        return position

    def _solve(self, keys: pl.DataFrame) -> pl.DataFrame:
        self.n_solved += len(keys)
        named, labeller = keys.rename(lambda number: self._names[int(number)]), self._without_id

        def label(rows: pl.DataFrame) -> pl.DataFrame:
            return TARGETS.frame(next(labeller.label(rows, [self._case])).columns).cast(_ENUMS)

        parts = (named[rows] for rows in labeller.slices(len(keys)))
        lots = [lot for part in parts for lot in part.iter_slices(_SOLVED_ROWS)]
        with ThreadPoolExecutor(min(pl.thread_pool_size(), len(lots))) as pool:
            solved = pl.concat(pool.map(label, lots))
        release_freed_memory()
        return solved
