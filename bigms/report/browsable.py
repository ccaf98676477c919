"""Packs a table into the page, where tables.js lets the reader filter, sort and save it."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bigms.report.listings import Column
from bigms.report.markup import Html, json_numbers, pack_json, tag
from bigms.runtime.arrays import Ints

# JSON has no infinity, so tables.js takes this for it.
_ENDLESS = 1e308
_USUAL_ROW_BYTES = 25


def packed_columns(columns: Sequence[Column], digits: int = 6, **more: Any) -> str:
    """Pack a table's columns for the page's script."""
    listed = [
        {"name": column.name, "kind": column.kind, "values": _values(column, digits)}
        | ({} if column.order is None else {"order": column.order.to_list()})
        for column in columns
    ]
    return pack_json({"columns": listed, **more})


def _values(column: Column, digits: int) -> list[Any]:
    """Polars takes longer to plan a step than NumPy does to finish it on tables of this size."""
    if column.kind == "text":
        return column.values.to_list()
    values = column.values.to_numpy().astype(float).clip(-_ENDLESS, _ENDLESS)
    if column.kind in ("bound", "share"):
        sizes = np.log10(np.abs(values), out=np.zeros(len(values)), where=np.abs(values) > 0)
        unit = 10.0 ** (digits - 1 - np.floor(sizes)).clip(0, 300)
        values = np.rint(values * unit) / unit
    return json_numbers(values)


def table_box(kind: str, packed: str, is_part: bool = False) -> Html:
    """Make the element in which the page's script draws a packed table."""
    fallback = tag("noscript", f"This table needs JavaScript. {kind}.parquet has its rows.")
    return tag(
        "div", fallback, class_="browse", data_kind=kind, data_rows=packed, data_part=is_part
    )


def browsable(
    kind: str, columns_at: Callable[[Ints], list[Column]], n_read: int, total: int, room: int
) -> list[Html]:
    """Make a table of all rows or, past `room` bytes, of evenly spaced ones."""
    n = min(n_read, max(room // _USUAL_ROW_BYTES, 1))
    while True:
        packed = packed_columns(columns_at(np.linspace(0, n_read - 1, n).round().astype(int)))
        if len(packed) <= room or n <= 1:
            break
        n = max(int(0.9 * n * room / len(packed)), 1)
    if n == total:
        return [table_box(kind, packed)]
    part = (
        f"This table has room for {n:,} of the {total:,} {kind}, evenly spaced. Its filters and "
        f"its CSV cover only those. {kind}.parquet has them all."
    )
    return [tag("p", part, class_="notice part"), table_box(kind, packed, is_part=True)]
