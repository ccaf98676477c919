"""Reads what the report shows of a folder, and no more."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet

from bigms.errors import InputError
from bigms.model.saved import Saved
from bigms.output.manifest import Manifest
from bigms.output.summary import group_of, rows_of_fit
from bigms.output.tables import CELLS, COEFFICIENTS, LOGIT, SCENARIOS, TARGETS, Layout
from bigms.report.verdicts import verdict_of
from bigms.report.wording import cell_levels, clipped, equations, number, setting_percent
from bigms.storage.parquet import open_parquet
from bigms.text import first_line

MOST_TARGETS = 1_200_000
_MOST_PARTS = 64
_SETTINGS = {"tau": "τ", "alpha": "α", "epsilon": "ε", "region": "region", "design": "design"}
Item = TypeVar("Item")


def spread(items: Sequence[Item], most: int) -> list[Item]:
    """At most so many, evenly spaced from the first to the last."""
    places = np.linspace(0, len(items) - 1, min(most, len(items))).round().astype(int)
    return [items[place] for place in places.tolist()]


class Targets(NamedTuple):
    columns: dict[str, pl.Series]
    """By the user's names."""
    verdicts: pl.Series


class Folder:
    """Keeps the last scenario that it read, since the groups of a scenario share its files."""

    def __init__(self, saved: Saved) -> None:
        self.saved, self.record = saved, saved.manifest
        self.scenarios = saved.table(SCENARIOS)
        self.n_scenarios: int = self.scenarios["scenario"][-1] + 1
        self.n_groups = self.scenarios.height // self.n_scenarios
        first = self.scenarios.head(self.n_groups)
        self.n_cells, self.n_targets = (int(first[n].sum()) for n in ("n_cells", "n_targets"))
        self._tables: dict[str, tuple[int, pl.DataFrame]] = {}
        self._targets: tuple[int, Targets] | None = None

    def fit(self, position: int) -> "Fit":
        if not 0 <= position < self.scenarios.height:
            raise InputError(
                f"There is no fit {position}. Give a row of the scenarios table, from 0 to "
                f"{self.scenarios.height - 1}."
            )
        return Fit(self, position, self.scenarios.row(position, named=True))

    @cached_property
    def varying(self) -> list[str]:
        """The settings that tell the scenarios apart."""
        return [name for name in _SETTINGS if len(getattr(self.record.job.inference, name)) > 1]

    @cached_property
    def covariates(self) -> list[str]:
        """The variables of the index, in its order, as the targets name them."""
        model = self.record.job.model
        names = dict.fromkeys([*self.record.columns.cells, *model.interval_columns])
        # A name in backticks is whole, so no shorter name may be found inside it.
        bare = re.sub(r"`[^`]*`", lambda quoted: " " * len(quoted[0]), model.index)
        places = {}
        for name in names:
            found = re.search(rf"(?<!\w){re.escape(name)}(?!\w)", bare)
            if found := found or re.search(f"`{re.escape(name)}`", model.index):
                places[name] = found.start()
        ordered = sorted(places, key=places.__getitem__)
        return [name for name in ordered if name not in model.by] or ordered

    @cached_property
    def logit(self) -> pl.DataFrame:
        return self.saved.table(LOGIT)

    def table(self, layout: Layout, scenario: int) -> pl.DataFrame:
        if self._tables.get(layout.name, (None,))[0] != scenario:
            with _opened(self.saved.files_of(layout)[0]) as file:
                groups = [i for i in range(file.num_row_groups) if _may_hold(file, i, scenario)]
                frame = pl.DataFrame(file.read_row_groups(groups))
            self._tables[layout.name] = scenario, frame.filter(scenario=scenario)
        return self._tables[layout.name][1]

    def targets(self, scenario: int) -> Targets:
        """All of a scenario's targets, or some evenly spaced parts of them."""
        if self._targets is None or self._targets[0] != scenario:
            self._targets = scenario, self._read_targets(scenario)
        return self._targets[1]

    def _read_targets(self, scenario: int) -> Targets:
        prefix = f"{self.saved.folder}/{TARGETS.file}/part-{scenario:04}-"
        paths = [path for path in self.saved.files_of(TARGETS) if path.startswith(prefix)]
        n_parts = min(max(len(paths) * MOST_TARGETS // max(self.n_targets, 1), 1), _MOST_PARTS)
        names = dict.fromkeys([*self.covariates, *self.record.job.model.by])
        parts = []
        for path in spread(paths, n_parts):
            with _opened(path, read_dictionary=["reason"]) as file:
                stored = [
                    s for s in map(self.record.stored_name, names) if s in file.schema_arrow.names
                ]
                part = pl.from_arrow(file.read([*stored, "label", "reason"]), rechunk=False)
            parts.append(cast("pl.DataFrame", part))
            if sum(map(len, parts)) > 2 * MOST_TARGETS:
                break
        frame = pl.concat(parts, how="vertical_relaxed")
        verdicts = frame.select(verdict_of(pl.col("label"), pl.col("reason"))).to_series()
        columns = {
            n: frame.get_column(s) for n in names if (s := self.record.stored_name(n)) in stored
        }
        return Targets({name: _plain(values) for name, values in columns.items()}, verdicts)


@dataclass(frozen=True)
class Fit:
    """One row of the scenarios table."""

    folder: Folder
    position: int
    row: dict[str, Any]

    @property
    def record(self) -> Manifest:
        return self.folder.record

    @property
    def threshold(self) -> str:
        return setting_percent(self.row["tau"])

    @property
    def is_rejected(self) -> bool:
        return bool(self.row["status"] == "rejected")

    @property
    def group(self) -> str:
        return equations(cell_levels(self.record, group_of(self.record, self.row)))

    def settings(self, names: Sequence[str] = tuple(_SETTINGS)) -> str:
        texts = []
        for name in names:
            value, word = self.row[name], _SETTINGS[name]
            text = self.threshold if name == "tau" else value
            is_word = isinstance(value, str)
            texts.append(f"{value} {word}" if is_word else f"{word} = {_short(text)}")
        return ", ".join(texts)

    @property
    def title(self) -> str:
        """What tells this fit from the others."""
        varying = self.settings(self.folder.varying)
        scenario = f"Scenario {self.row['scenario']}: {varying}" if varying else ""
        return clipped("; ".join(filter(None, [scenario, self.group])) or self.settings())

    @property
    def marked_title(self) -> str:
        return self.title + ("" if self.row["status"] == "ok" else f" ({self.row['status']})")

    @cached_property
    def cells(self) -> pl.DataFrame:
        return self._own(self.folder.table(CELLS, self.row["scenario"]))

    @cached_property
    def coefficients(self) -> pl.DataFrame:
        return self._own(self.folder.table(COEFFICIENTS, self.row["scenario"]))

    @cached_property
    def logit(self) -> dict[str, tuple[float, float | None, float | None]]:
        """The estimate and the ends of its interval, for each term that has one."""
        if not self.record.job.model.logit:
            return {}
        table = self.folder.logit.filter(tau=self.row["tau"], alpha=self.row["alpha"])
        rows = self._own(table).select("term", "estimate", "lower", "upper").rows()
        return {row[0]: row[1:] for row in rows if row[1] is not None}

    def targets(self) -> Targets:
        columns, verdicts = self.folder.targets(self.row["scenario"])
        is_own = None
        for name, value in group_of(self.record, self.row).items():
            # A table of targets need not have the survey's types.
            known = _plain(pl.Series([value]))
            kind = pl.Float64 if known.dtype.is_numeric() else pl.String
            matches = columns[name].cast(kind, strict=False) == known.cast(kind)
            is_own = matches if is_own is None else is_own & matches
        if is_own is None:
            return Targets(columns, verdicts)
        own = {name: values.filter(is_own) for name, values in columns.items()}
        return Targets(own, verdicts.filter(is_own))

    def _own(self, table: pl.DataFrame) -> pl.DataFrame:
        return rows_of_fit(self.record, table, self.row)


def _short(value: float | str) -> str:
    return value if isinstance(value, str) else number(value, 6)


def _plain(values: pl.Series) -> pl.Series:
    """In a type that sorts and prints as the survey's cells do."""
    values = values.rename("")
    if values.dtype == pl.Boolean:
        return values.cast(pl.Int64)
    if values.dtype.is_decimal():
        return values.cast(pl.Float64)
    return values.cast(pl.String) if values.dtype in (pl.Categorical, pl.Enum) else values


def _may_hold(file: pyarrow.parquet.ParquetFile, row_group: int, scenario: int) -> bool:
    known = file.metadata.row_group(row_group).column(0).statistics
    return known is None or not known.has_min_max or known.min <= scenario <= known.max


@contextmanager
def _opened(path: str, **options: Any) -> Iterator[pyarrow.parquet.ParquetFile]:
    try:
        with open_parquet(path, **options) as file:
            yield file
    except (OSError, pa.ArrowException) as error:
        raise InputError(f"Cannot read {path}: {first_line(error)}.") from None
