"""Counts the levels and missing values of a survey's columns, and reads what their labels say."""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import polars as pl

from bigms.runtime.text import listing
from bigms.sources.codebook import means_no_answer
from bigms.sources.profiles import profile_files
from bigms.sources.source import Source, collect
from bigms.sql.types import is_level

MOST_LEVELS = 200
_BATCH_VALUES = 1 << 22


@dataclass
class Column:
    """What has been seen of one column: its range, levels and missing values."""

    name: str
    kind: pl.DataType
    title: str = ""
    labels: dict[Any, str] = field(default_factory=dict)
    n_missing: int = 0
    levels: Counter[Any] | None = field(default_factory=Counter)
    """None once there are more than MOST_LEVELS."""
    least: Any = None
    most: Any = None

    def add(self, values: pl.Series) -> None:
        """Count another batch of its values."""
        self.n_missing += values.null_count()
        values = values.rename("value").drop_nulls()
        if values.is_empty():
            return
        if not is_level(self.kind):
            self.levels = None
            return
        ends: list[Any] = [values.min(), values.max(), self.least, self.most]
        ends = [end for end in ends if end is not None]
        self.least, self.most = min(ends), max(ends)
        if self.levels is not None:
            self.levels.update(dict(values.value_counts().head(MOST_LEVELS + 1).iter_rows()))
            if len(self.levels) > MOST_LEVELS:
                self.levels = None

    @property
    def is_empty(self) -> bool:
        """Whether every value seen was missing."""
        return self.levels is not None and not self.levels

    @property
    def no_answers(self) -> list[Any]:
        """The codes in use whose labels say that there is no answer."""
        return [
            code
            for code, label in self.labels.items()
            if (self.levels is None or code in self.levels) and means_no_answer(code, label)
        ]

    @property
    def answers(self) -> list[Any]:
        """Its sorted levels, without those that stand for no answer."""
        return sorted(set(self.levels or ()) - set(self.no_answers))

    @property
    def span(self) -> str:
        """Its values in a few words."""
        if self.least is None:
            return "no values" if self.is_empty else ""
        if self.levels and len(self.levels) <= 4:
            return ", ".join(map(show_value, sorted(self.levels)))
        size = f"{len(self.levels)} levels" if self.levels else f"over {MOST_LEVELS} values"
        if self.kind == pl.String:
            return size
        return f"{show_value(self.least)} to {show_value(self.most)}, {size}"


class Overview(NamedTuple):
    n_rows: int
    columns: dict[str, Column]
    warnings: list[str]


def read_overview(source: Source, names: Collection[str]) -> Overview:
    """Count the levels and missing values of the named columns, in one pass."""
    everywhere = set(names).intersection(*(part.columns for part in source.parts))
    table = source.select(dict.fromkeys(everywhere, "shown"), {}, profile_files)
    titles, reader = source.titles, table.reader
    columns = {
        name: Column(name, kind, titles.get(name, ""), table.value_labels.get(name, {}))
        for name, kind in reader.plain_schema.items()
    }
    for piece in (part.whole() for part in table.parts if columns):
        for rows in reader.batches(piece, max(_BATCH_VALUES // len(columns), 1)):
            for values in collect(reader.clean(rows), piece).iter_columns():
                columns[values.name].add(values)
    warnings = list(table.warnings)
    if partial := [name for name in source.columns if name in names and name not in everywhere]:
        warnings.append(
            f"Left out, since only some files have them: {listing(partial)}. "
            "A job can join such columns with data.rename, or with COALESCE in data.derive."
        )
    return Overview(table.n_rows, columns, warnings)


def show_value(value: Any) -> str:
    """Write a value briefly, with text in quotes."""
    if isinstance(value, float):
        return f"{value:.0f}" if value.is_integer() and abs(value) < 1e15 else f"{value:.7g}"
    return repr(clipped(value, 30)) if isinstance(value, str) else str(value)


def clipped(text: str, most: int) -> str:
    """Put text on one line, and cut it to at most `most` characters."""
    text = text.replace("\n", "\\n")
    return text if len(text) <= most else text[: most - 1] + "…"
