"""Makes the values that a job compares mean what their users see.

An ordered category has the order of its levels, and 3/18/2021 that of the calendar. Anywhere else
both are text, so they only get their type where a comparison needs it. A code must mean one
thing in all the files where it meets itself.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import polars as pl

from bigms.job.schema import Data
from bigms.runtime.errors import InputError
from bigms.runtime.text import listing
from bigms.sources import arrow, parquet
from bigms.sources.codebook import moved_label
from bigms.sources.parts import Part
from bigms.sources.source import Table
from bigms.sql.tree import Node, columns_in, nodes_in

_ORDERING = {"<", "<=", ">", ">=", "BETWEEN", "GREATEST", "LEAST"}
_MATCHING = {"=", "==", "<>", "!="}


def with_orders(
    table: Table, expressions: Iterable[str], known: Mapping[str, list[str]] | None = None
) -> Table:
    """Give a table the orders of categories that these expressions need.

    For rows outside the survey, `known` has the survey's orders.
    """
    ranked, plain, loose = set[str](), set[str](), set[str]()
    texts = [name for name, kind in table.reader.plain_schema.items() if kind == pl.String]
    for node in nodes_in(*expressions):
        names = {operand.words[0] for operand in node.operands if operand.kind == "column"}
        if node.kind in _ORDERING or (node.kind in _MATCHING and any(map(_is_day, node.operands))):
            ranked |= names
            if names.isdisjoint(texts):
                loose |= {
                    o.words[0] for o in node.operands if o.kind == "literal" and "'" in o.words[0]
                }
        elif node.kind != "IS NULL":
            plain |= names
    if known is None:
        wanted = (name for name in texts if loose or name in ranked)
        known = {name: levels for name in wanted if (levels := order_of(table.all_parts, name))}
    for name, levels in known.items():
        for level in loose.intersection("'" + level.replace("'", "''") + "'" for level in levels):
            raise InputError(
                f"{level} is a level of the ordered category {name!r}, but the job compares it "
                "with text that is made from it, which would go by the alphabet.",
                f"Compare {name} itself, or list the levels that you mean, with IN.",
            )
    orders = {name: known[name] for name in texts if name in ranked and name in known}
    dates = {n: f for n, f in table.date_formats.items() if n in ranked - plain and n in texts}
    return replace(table, reader=replace(table.reader, orders=orders, dates=dates))


def require_same_codes(table: Table, named: Collection[str], expressions: Collection[str]) -> None:
    """Refuse codes that change their meaning between files, unless the job recodes them by file.

    `named` has the columns that the job uses as they are.
    """
    for name, cause in table.moved_labels.items():
        readers = [text for text in expressions if name in columns_in(text)]
        is_recoded = all(
            columns_in(text)[1:] and any(node.kind == "CASE" for node in nodes_in(text))
            for text in readers
        )
        if name in named or not is_recoded:
            raise InputError(
                cause,
                "Recode it by wave, in a new column of data.derive: CASE WHEN wave = 1 THEN … END. "
                "Folders named wave=1 and wave=2 give such a column.",
            )


def as_in_survey(
    table: Table,
    used: Collection[str],
    data: Data,
    orders: Mapping[str, list[str]],
    value_labels: Mapping[str, Mapping[Any, str]],
) -> Table:
    """Ready other rows for a survey's expressions. Their codes must mean what the survey's do."""
    for name in used:
        labellings = [
            ("the survey", value_labels.get(name, {})),
            (table.parts[0].file.name, table.value_labels.get(name, {})),
        ]
        moved = moved_label(name, labellings, data.missing.get(name, ()))
        if name in value_labels and (cause := moved or table.moved_labels.get(name)):
            raise InputError(cause, "Give these rows the survey's codes.")
    expressions = filter(None, [*data.outcomes, data.where, *data.derive.values()])
    return with_orders(table, expressions, orders)


def _is_day(node: Node) -> bool:
    """Whether it is a date that is written out, as in '2021-07-01'."""
    return node.kind == "literal" and node.words[0].count("-") == 2


def order_of(parts: Sequence[Part], name: str) -> list[str]:
    """The levels of a category that some file orders. All such files must agree."""
    found = {_levels(part, name): part.file.name for part in parts if name in part.stored}
    found.pop((), None)
    fullest = max(found, key=len, default=())
    for levels, path in found.items():
        if tuple(level for level in fullest if level in levels) != levels:
            raise InputError(
                f"The files order the levels of {name!r} differently: {listing(levels)} in "
                f"{path}, and {listing(fullest)} in {found[fullest]}.",
                "List the levels that you mean, with IN.",
            )
    return list(fullest)


def _levels(part: Part, name: str) -> tuple[str, ...]:
    kind = part.stored[name]
    if isinstance(kind, pl.Enum):
        return tuple(kind.categories)
    if kind != pl.Categorical or part.file.format not in ("parquet", "arrow"):
        return ()
    first = parquet.first_values if part.file.format == "parquet" else arrow.first_values
    return arrow.ordered_levels(first(part.file.path, part.own_name(name)))
