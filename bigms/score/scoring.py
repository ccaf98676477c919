"""Streams a table through a saved model."""

from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import TypeVar

import polars as pl

from bigms.data.profiles import profile_files
from bigms.data.source import Source, collect
from bigms.errors import InputError
from bigms.job.model import Csv
from bigms.model.labeller import Labeller
from bigms.model.saved import Saved
from bigms.output.tables import TARGETS, renames
from bigms.pipeline.recipe import Vocabulary
from bigms.pipeline.targets import plan_table
from bigms.score.accuracy import NEW_ROWS, Accuracy, Truth
from bigms.score.distinct import DistinctLabeller

BATCH_ROWS = 1 << 19
T = TypeVar("T")


@dataclass(frozen=True)
class Account:
    scenario: int
    labels: Counter[str]
    """Rows by `one`, `zero`, `one_by_rule`, `zero_by_rule`, and the reasons that give no label."""
    n_solved: int
    accuracy: Accuracy | None


class Scoring:
    """`accounts` fills as `frames` is read."""

    def __init__(
        self,
        saved: Saved,
        patterns: list[str],
        csv: Csv,
        scenario: int | None = None,
        compares: bool = False,
    ) -> None:
        self._fitted, job = saved.fitted, saved.manifest.job
        self.scenarios = self._fitted.by_scenario
        if scenario is not None:
            if not 0 <= scenario < len(self.scenarios):
                last = len(self.scenarios) - 1
                raise InputError(f"There is no scenario {scenario}. They run from 0 to {last}.")
            self.scenarios = [self.scenarios[scenario]]
        source, words = Source.open("data.source", patterns, csv), Vocabulary.of(saved)
        source, self._types = replace(source, key=NEW_ROWS), words.types
        self._truth = Truth.find(job.data, words.columns, source.columns) if compares else None
        reads = self._truth.reads if self._truth else ()
        self._plan = plan_table(job, words, source, profile_files, reads)
        assert self._plan.table
        self.table = self._plan.table
        self._renames = renames(self._plan.columns, job.model.by)
        self.accounts: list[Account] = []

    def frames(self) -> Iterator[pl.DataFrame]:
        """Batches of the targets table, one scenario after another."""
        labeller, truth = Labeller.of(self._fitted), self._truth
        judge = truth.bind(self.table, self._types) if truth else None
        for fits in self.scenarios:
            distinct = DistinctLabeller(labeller, fits)
            labels, totals = Counter[str](), Counter[str]()
            for given, shown, values in _read_ahead(self._batches()):
                labelled = distinct.label(values)
                labels.update(_count(labelled))
                if judge:
                    totals.update(judge.totals(given, labelled))
                leading = list(TARGETS.leading)
                parts = [labelled.select(leading), shown, labelled.drop(leading)]
                yield pl.concat(parts, how="horizontal")
            accuracy = Accuracy.of(totals, "weight" in truth.expressions) if truth else None
            number = fits[0].scenario.scenario
            self.accounts.append(Account(number, labels, distinct.n_solved, accuracy))
        for part in self.table.parts:
            part.file.require_unchanged()

    def _batches(self) -> Iterator[tuple[pl.DataFrame, pl.DataFrame, pl.DataFrame]]:
        reader, recipe = self.table.reader, self._plan.recipe
        if not self.table.n_rows:
            given = pl.DataFrame(schema=reader.schema)
            values = recipe.query(reader.clean(given.lazy())).collect()
            yield (
                given,
                recipe.batch(given, values).shown.rename(self._renames, strict=False),
                values,
            )
        for piece in (piece for part in self.table.parts for piece in part.split(BATCH_ROWS)):
            for rows in reader.batches(piece, BATCH_ROWS):
                given = collect(rows, piece)
                if given.height:
                    values = collect(recipe.query(reader.clean(given.lazy())), piece)
                    shown = recipe.batch(given, values).shown.rename(self._renames, strict=False)
                    yield given, shown, values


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
