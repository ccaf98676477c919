"""The regressors of a run's targets, or of a random sample of them if they are many."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from bigms.arrays import Floats
from bigms.data.types import as_key, column, convert, plain_type
from bigms.diagnose.target import point_types
from bigms.model.labeller import Labeller
from bigms.model.saved import Saved
from bigms.output.tables import TARGETS

MOST_TARGETS = 2_000


@dataclass(frozen=True)
class SampledTargets:
    regressors: list[Floats]
    """For each group."""
    n_scorable: int
    """In the whole run."""

    @property
    def size(self) -> int:
        return sum(map(len, self.regressors))


def sample_targets(
    saved: Saved, scenario: int, random: np.random.Generator, most: int = MOST_TARGETS
) -> SampledTargets:
    fitted = saved.fitted
    kept: pl.DataFrame | None = None
    lots, total = np.empty(0), 0
    # Keeping the rows with the least random lots samples evenly, one file at a time.
    for path in saved.files_of(TARGETS):
        rows = saved.read(path).filter(pl.col.scenario == scenario, pl.col.reason != "unscorable")
        rows = rows.select(
            _as_in_survey(saved.manifest.stored_name(name), rows.schema, kind).alias(name)
            for name, kind in point_types(fitted).items()
        )
        total += rows.height
        lots = np.concatenate([lots, random.random(rows.height)])
        chosen = np.argpartition(lots, most)[:most] if len(lots) > most else np.arange(len(lots))
        kept, lots = (rows if kept is None else pl.concat([kept, rows]))[chosen], lots[chosen]
    assert kept is not None
    numbers = Labeller.of(fitted).groups_of(kept)
    regressors = [
        group.regressors.evaluate(kept[np.flatnonzero(numbers == number)])[0]
        for number, group in enumerate(fitted.groups)
    ]
    return SampledTargets(regressors, total)


def _as_in_survey(name: str, schema: pl.Schema, in_survey: pl.DataType) -> pl.Expr:
    """The targets table keeps a column in the type that the user's file gave it."""
    plain = plain_type(schema[name])
    values = convert(column(name), schema[name], plain, digits=True)
    return values.cast(pl.String) if in_survey == pl.String else as_key(values, plain)
