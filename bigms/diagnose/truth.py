"""The cell means that a diagnostic treats as true: hypothesised, or else the estimates."""

import os
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from bigms.job.schema import Csv
from bigms.method.groups import Group
from bigms.method.scenarios import Scenario
from bigms.results.saved import Saved
from bigms.runtime.arrays import Floats, Ints
from bigms.runtime.errors import CsvOptionNeeded, InputError
from bigms.runtime.storage import is_remote
from bigms.runtime.text import count, describe_cell
from bigms.sources.profiles import profile_files
from bigms.sources.source import Source, collect
from bigms.sources.text_values import Role
from bigms.sql.expressions import describe_type, require_column

_KEY = "--truth"
_BATCH_ROWS = 1 << 18


@dataclass(frozen=True)
class Truth:
    """The cell means that a diagnostic takes as true."""

    means: Floats
    """The true mean of every cell of the run, in order."""
    source: str | None
    """The file or the fitted model that the hypothesis came from; None for the plug-in."""
    n_kept: int | None = None
    """For a fitted model, the cells that keep their own mean, since it gives them none."""


def true_signs(group: Group, means: Floats, scenario: Scenario) -> Ints:
    """Give the side of τ of each of a group's means, and 0 for one at τ to within rounding."""
    exact = replace(group, moments=replace(group.moments, ones=means * group.moments.weight))
    return exact.sample_signs(scenario)


def load_truth(saved: Saved, path: str | None) -> Truth:
    """Read the true cell means from a file or, without one, take the estimates."""
    fitted = saved.fitted
    if path is None:
        return Truth(np.clip(fitted.moments.means, 0, 1), None)
    cells = fitted.cells
    try:
        *keys, means = _read(saved, path)
    except CsvOptionNeeded as error:
        # This flag has no CSV options to set.
        advice = "Save it as Parquet, or as UTF-8 CSV with commas and decimal points."
        raise InputError(error.cause, advice) from None
    numbered = [str(number) for number in range(cells.width)]
    given = pl.DataFrame([*map(_comparable, keys, numbered), means])
    # Rows may repeat, as they do in the cells table of a run with several scenarios.
    given = given.group_by(numbered).agg(low=pl.min("mean"), high=pl.max("mean"))
    keyed = pl.DataFrame(list(map(_comparable, cells.iter_columns(), numbered)))
    matched = keyed.join(given, numbered, "left", maintain_order="left")
    low, high = (matched[end].cast(pl.Float64).to_numpy() for end in ("low", "high"))
    for is_bad, fault, fix in (
        (np.isnan(low), "no mean", "Give a row for every cell of cells.parquet."),
        (low != high, "two different means", "Keep one row for each cell."),
        ((low < 0) | (low > 1), "a mean outside [0, 1]", "Give shares, not percentages."),
    ):
        if is_bad.any():
            cell = describe_cell(cells.row(int(is_bad.argmax()), named=True), fitted.labels)
            raise InputError(
                f"{_KEY}: {path} has {fault} for {count(is_bad.sum(), 'cell')}, such as {cell}. "
                f"{fix}"
            )
    return Truth(low, path)


def _read(saved: Saved, path: str) -> list[pl.Series]:
    """The cell columns, then the mean."""
    source = Source.open(_KEY, [path if is_remote(path) else os.path.abspath(path)], Csv())
    kinds: dict[str, pl.DataType] = {}
    for name, kind in saved.fitted.cells.schema.items():
        renamed = saved.manifest.stored_name(name)
        kinds[renamed if name == "mean" or renamed in source.columns else name] = kind
    kinds["mean"] = pl.Float64()
    roles: dict[str, Role] = {}
    for name, kind in kinds.items():
        require_column(_KEY, name, source.columns, "It needs the cell columns and a mean.")
        roles[name] = "value" if kind.is_numeric() else "text"
    table = source.select(roles, {}, profile_files)
    if not table.n_rows:
        raise InputError(f"{_KEY}: {path} has no rows.", "Give one for every cell.")
    for name, found in table.reader.plain_schema.items():
        if found.is_nested() or (
            roles[name] == "value" and not (found.is_numeric() or found in (pl.Boolean, pl.Null))
        ):
            found_type = describe_type(name, found, table.non_numbers)
            raise InputError(f"{_KEY}: {found_type}.", "Write its values as cells.parquet does.")
    rows = pl.concat(
        collect(table.reader.clean(batch), piece)
        for part in table.parts
        for piece in part.split(_BATCH_ROWS, 1)
        for batch in table.reader.batches(piece, _BATCH_ROWS)
    )
    return [
        rows.get_column(name).cast(pl.Float64 if roles[name] == "value" else pl.String)
        for name in kinds
    ]


def _comparable(values: pl.Series, name: str) -> pl.Series:
    return values.rename(name).cast(pl.Float64 if values.dtype.is_numeric() else pl.String)
