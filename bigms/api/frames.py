"""Puts a data frame where the pipeline can read it, so that frames and files share one path."""

import fnmatch
import os
import re
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import polars as pl
import pyarrow as pa

from bigms.api.jobs import Tree, plain
from bigms.job.formula import parse_index
from bigms.runtime.errors import InputError
from bigms.runtime.scratch import Scratch
from bigms.runtime.storage import store_of
from bigms.runtime.text import first_line
from bigms.sources.arrow import ordered_levels
from bigms.sources.files import FRAME_FOLDER

if TYPE_CHECKING:
    from distributed import Client

_ROW_GROUP = 1 << 18
Needs = Callable[[str], bool]


def as_source(
    data: Any, scratch: str, role: str, needs: Needs = lambda name: True, client: Any = None
) -> Any:
    """Return a path for the data. A frame's needed columns are written to the scratch folder."""
    folder = f"{scratch}/{role}{FRAME_FOLDER}"
    if isinstance(data, str | os.PathLike | list | tuple):
        return plain(data)
    store, library = store_of(folder), type(data).__module__.partition(".")[0]
    store.make_folder(folder)
    try:
        if library in ("dask", "dask_expr"):
            data = data.reset_index() if data.index.name not in (None, *data.columns) else data
            needed = data[[name for name in data.columns if needs(str(name))]]
            options = {"scheduler": client} if client else {}
            needed.rename(columns=str).to_parquet(folder, write_index=False, compute_kwargs=options)
            return folder
        rows = _from_pandas(data, needs) if library == "pandas" else _from_other(data)
        names = rows.collect_schema().names()
        # The other names stay, so that a misspelling gets its suggestion.
        rows = rows.with_columns(pl.lit(None).alias(name) for name in names if not needs(name))
        with store.writing(f"{folder}/rows.parquet") as stream:
            rows.sink_parquet(stream, compression="lz4", row_group_size=_ROW_GROUP)
    except (TypeError, ValueError, NotImplementedError, pl.exceptions.PolarsError) as error:
        raise InputError(
            f"Cannot read this {type(data).__name__}: {first_line(error)}.",
            "Pass a Polars, pandas, "
            "PyArrow or Dask frame whose columns each have one type, or a path.",
        ) from None
    return folder


def with_targets(tree: Tree, targets: Any, scratch: Scratch, client: "Client | None") -> Tree:
    """Put a frame or path of targets in a job's keys, in place of any grid."""
    if targets is not None:
        source = as_source(targets, scratch.path, "targets", client=client)
        tree["targets"] = {**tree.get("targets", {}), "source": source, "grid": None}
    return tree


def refuse_numeric_factors(data: Any, index: str) -> None:
    """Refuse a categorical with numeric levels: Parquet keeps the numbers, which get a slope."""
    if type(data).__module__.startswith(("pandas", "dask")):
        factors = {n: k for n, k in data.dtypes.items() if k == "category"}
        names = [str(n) for n, kind in factors.items() if kind.categories.dtype.kind in "iuf"]
    else:
        fields = data.schema if type(data).__module__.startswith("pyarrow") else ()
        names = [
            f.name
            for f in fields
            if re.match(r"dictionary<values=(u?int|float|double)", str(f.type))
        ]
    if not names or not isinstance(index, str):
        return
    words = re.findall(r"`([^`]*)`|(\w+)", index)
    for term in parse_index(index, {*names, *(quoted or bare for quoted, bare in words)}).terms:
        for name in names:
            if name in term.factors:
                raise InputError(
                    f"The column {name!r} is a categorical with numeric levels.",
                    f"Write C({name}) in the "
                    "formula for a term per level, or make it a plain number for a slope.",
                )


def named_in(tree: Tree) -> Needs:
    """Whether a job may read a column. It errs towards yes."""
    texts = list(_texts(tree))

    def needs(name: str) -> bool:
        spellings = (name, name.replace('"', '""'), repr(name)[1:-1])
        return any(fnmatch.fnmatchcase(name, t) or any(s in t for s in spellings) for t in texts)

    return needs


def _from_pandas(data: Any, needs: Needs) -> pl.LazyFrame:
    if any(name is not None and name not in data.columns for name in data.index.names):
        data = data.reset_index()
    columns = []
    for name, values in data.items():
        if not needs(str(name)) or (values.dtype.kind == "O" and values.isna().all()):
            columns.append(pl.repeat(None, len(data), eager=True).alias(str(name)))
            continue
        kind = values.cat.categories.dtype if values.dtype == "category" else values.dtype
        if str(kind).startswith(("interval", "period")):
            values = values.astype("category").cat.rename_categories(str)
        try:
            column = pl.Series(str(name), values)
            if column.dtype == pl.Categorical and values.cat.ordered:
                column = column.cast(pl.Enum(list(values.cat.categories)))
            columns.append(column)
        except (TypeError, ValueError) as error:
            raise TypeError(f"the column {name!r} mixes types ({first_line(error)})") from None
    return pl.DataFrame(columns).lazy()


def _from_other(data: Any) -> pl.LazyFrame:
    if isinstance(data, pl.DataFrame | pl.LazyFrame):
        return data.lazy()
    if not (isinstance(data, dict) or hasattr(data, "__arrow_c_stream__")):
        raise TypeError("it is no data frame")
    rows = pl.DataFrame(data, strict=False)
    if isinstance(data, pa.Table) and rows.height:
        factors = (name for name, kind in rows.schema.items() if kind == pl.Categorical)
        orders = {name: ordered_levels(data[name].chunk(0)) for name in factors}
        rows = rows.cast({name: pl.Enum(levels) for name, levels in orders.items() if levels})
    return rows.lazy()


def _texts(node: Any) -> Iterator[str]:
    if isinstance(node, dict):
        yield from _texts([*node, *node.values()])
    elif isinstance(node, list):
        for item in node:
            yield from _texts(item)
    elif isinstance(node, str | int):
        yield str(node)
