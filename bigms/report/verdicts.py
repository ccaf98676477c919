"""Reads the targets table for the report: a verdict for each target, and few other columns."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet

from bigms.report.wording import verdict_of
from bigms.results.saved import Saved
from bigms.results.tables import TARGETS, result_name
from bigms.runtime.arrays import Ints
from bigms.runtime.errors import InputError
from bigms.runtime.storage import open_parquet
from bigms.runtime.text import first_line

_MOST_PARTS = 64
_RESULTS = (
    *("lower", "upper", "label_basis", "best_guess", "is_extrapolated", "opposes_cell"),
    *("chance", "chance_lower", "chance_upper", "is_withdrawn"),
)
_MOST_CARRIED, _MOST_WITH_CARRIED = 5, 200_000
Item = TypeVar("Item")


def spread(items: Sequence[Item], most: int) -> list[Item]:
    """Pick at most so many items, evenly spaced from the first to the last."""
    places = np.linspace(0, len(items) - 1, min(most, len(items))).round().astype(int)
    return [items[place] for place in places.tolist()]


class TargetVerdicts(NamedTuple):
    """Some targets, with the report's verdict on each."""

    columns: dict[str, pl.Series]
    """By the user's names."""
    verdicts: pl.Series
    results: pl.DataFrame
    """Those of `_RESULTS` that the folder has. A FolderView adds `cell_share` and `cell_rows`."""

    def take(self, rows: Ints) -> "TargetVerdicts":
        """Select some rows, which must be distinct and in order."""
        if len(rows) == len(self.verdicts):
            return self
        if len(rows) and rows[-1] - rows[0] < len(rows):
            span = slice(int(rows[0]), int(rows[-1]) + 1)
            columns = {name: values[span] for name, values in self.columns.items()}
            return TargetVerdicts(columns, self.verdicts[span], self.results[span])
        places = pl.Series(rows, dtype=pl.UInt32)
        columns = {name: values.gather(places) for name, values in self.columns.items()}
        return TargetVerdicts(columns, self.verdicts.gather(places), self.results[places])


def read_targets(saved: Saved, scenario: int, n_targets: int, most: int) -> TargetVerdicts:
    """Read a scenario's targets or, past `most`, some evenly spaced files of them."""
    prefix = f"{saved.folder}/{TARGETS.file}/part-{scenario:04}-"
    paths = [path for path in saved.files_of(TARGETS) if path.startswith(prefix)]
    n_parts = min(max(len(paths) * most // max(n_targets, 1), 1), _MOST_PARTS)
    parts = []
    with opened(paths[0]) as file:
        names, results = _wanted(saved, file.schema_arrow, n_targets)
    texts = ["reason", *(stored for stored, name in results.items() if name == "label_basis")]
    for path in spread(paths, n_parts):
        with opened(path, read_dictionary=texts) as file:
            read = file.read([*names, *results, "label", "reason"])
        parts.append(cast("pl.DataFrame", pl.from_arrow(read, rechunk=False)))
        if sum(map(len, parts)) > 2 * most:
            break
    frame = pl.concat(parts, how="vertical_relaxed")
    verdicts = frame.select(verdict_of(pl.col("label"), pl.col("reason"))).to_series()
    columns = {name: _plain(frame.get_column(stored)) for stored, name in names.items()}
    found = {name: frame.get_column(stored) for stored, name in results.items()}
    return TargetVerdicts(columns, verdicts, pl.DataFrame(found))


def _wanted(
    saved: Saved, schema: pa.Schema, n_targets: int
) -> tuple[dict[str, str], dict[str, str]]:
    """The user's columns and the results to read, each with its proper name."""
    model, given = saved.manifest.job.model, schema.names[len(TARGETS.leading) :]
    given = given[: given.index("lower")]
    names = {
        saved.manifest.stored_name(n): n for n in (*saved.index.variables, *model.by, *model.cells)
    }
    # Others, such as an id, help a reader to find a target, but can be slow to read.
    others = [n for n in given if n not in names and _is_simple(schema.field(n).type)]
    others = others[: _MOST_CARRIED * (n_targets <= _MOST_WITH_CARRIED)]
    names |= {name: name for name in others}
    results = {result_name(name, given): name for name in _RESULTS}
    return (
        {stored: names[stored] for stored in given if stored in names},
        {stored: name for stored, name in results.items() if stored in schema.names},
    )


def _plain(values: pl.Series) -> pl.Series:
    """Convert values to a type that sorts and prints as the survey's cells do."""
    values = values.rename("")
    if values.dtype == pl.Boolean:
        return values.cast(pl.Int64)
    if values.dtype.is_decimal():
        return values.cast(pl.Float64)
    return values.cast(pl.String) if values.dtype in (pl.Categorical, pl.Enum) else values


def comparable(values: pl.Series, known: pl.DataType) -> pl.Series:
    """Convert a target's values so that they match a survey's column of the known type."""
    if values.dtype == known:
        return values
    if values.dtype == pl.Float32:
        values = values.cast(pl.String)
    return values.cast(pl.Float64 if known.is_numeric() else pl.String, strict=False)


def _is_simple(kind: pa.DataType) -> bool:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    tests = ("integer", "floating", "boolean", "date", "string", "large_string", "string_view")
    return any(getattr(pa.types, f"is_{test}")(kind) for test in tests)


@contextmanager
def opened(path: str, **options: Any) -> Iterator[pyarrow.parquet.ParquetFile]:
    """Open a table of the folder, with a clear error if it cannot be read."""
    try:
        with open_parquet(path, **options) as file:
            yield file
    except (OSError, pa.ArrowException) as error:
        raise InputError(f"Cannot read {path}: {first_line(error)}.") from None
