"""The job's view of a row: outcome, weight, filter, cell and design ids."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import polars as pl

from bigms.data.expressions import Derived, Expression, describe_type, require_column
from bigms.data.parts import Piece
from bigms.data.profiles import Profiler
from bigms.data.source import Reader, Source, Table, collect
from bigms.data.text_values import Role
from bigms.data.types import as_key, column, is_level, type_name
from bigms.errors import InputError
from bigms.job.model import Data

BATCH_ROWS = 1 << 20


@dataclass(frozen=True)
class RowPlan:
    """Turns a piece into rows under fixed names, which no user's column can clash with.

    The names are `outcome`, `weight`, `where`, and the keys of the three mappings below,
    whose values are the user's names.
    """

    data: Data
    reader: Reader
    derive: list[pl.Expr]
    outputs: dict[str, pl.Expr]
    cells: dict[str, str]
    strata: dict[str, str]
    clusters: dict[str, str]

    def query(self, rows: pl.LazyFrame) -> pl.LazyFrame:
        rows = self.reader.clean(rows)
        for step in self.derive:
            rows = rows.with_columns(step)
        # Unlike select, with_columns gives a constant its full length.
        return rows.with_columns(**self.outputs).select(list(self.outputs))

    def batches(self, piece: Piece) -> Iterator[pl.DataFrame]:
        for rows in self.reader.batches(piece, BATCH_ROWS):
            yield collect(self.query(rows), piece)

    @property
    def cell_schema(self) -> dict[str, pl.DataType]:
        schema = self.query(pl.LazyFrame(schema=self.reader.schema)).collect_schema()
        return {name: schema[key] for key, name in self.cells.items()}


def plan_rows(
    data: Data,
    source: Source,
    variables: Sequence[str],
    more_cells: Sequence[str],
    profiler: Profiler,
) -> tuple[RowPlan, Table]:
    """Check the job's columns and expressions against the source."""
    for name in data.missing:
        require_column("data.missing", name, source.columns, "Codes apply to the source's columns.")
    derived = Derived.parse(data.derive, source.columns)
    known = [*source.columns, *data.derive]
    for key, names in (
        ("model.cells", more_cells),
        ("data.strata", data.strata),
        ("data.cluster", data.cluster),
    ):
        for name in names:
            require_column(key, name, known)
    texts = {"outcome": data.outcome, "weight": data.weight, "where": data.where}
    expressions = {
        role: Expression.parse(f"data.{role}", text, known) for role, text in texts.items() if text
    }
    cells = _numbered("cell", [*variables, *more_cells])
    strata, clusters = _numbered("stratum", data.strata), _numbered("cluster", data.cluster)
    keys = cells | strata | clusters

    compared = [n for role, e in expressions.items() if role != "weight" for n in e.reads]
    summed = expressions["weight"].reads if data.weight else []
    _, exact = derived.towards([*keys.values(), *compared])
    derived, needed = derived.towards([*keys.values(), *compared, *summed])
    amounts = {data.weight} - exact - set(data.missing) if data.weight else set()
    _, values_read = derived.towards([*cells.values(), *compared, *summed])
    only_ids = {*strata.values(), *clusters.values()} - values_read
    roles: dict[str, Role] = {name: "id" if name in only_ids else "value" for name in needed}
    table = source.select(roles, data.missing, profiler, amounts=amounts)

    steps, schema = derived.bind(table.reader.plain_schema, table.non_numbers)
    outputs = {}
    for role, expression in expressions.items():
        values, kind = expression.bind(schema, table.non_numbers)
        outputs[role] = _for_role(role, expression, values, kind, table)
    for key, name in keys.items():
        if schema[name].is_nested() or (key in cells and not is_level(schema[name])):
            raise _unusable(name, schema[name])
        outputs[key] = as_key(column(name), schema[name])
    return RowPlan(data, table.reader, steps, outputs, cells, strata, clusters), table


def _unusable(name: str, kind: pl.DataType) -> InputError:
    return InputError(
        f"{name!r} is a {type_name(kind)}, which bigms cannot use here. "
        "Turn it into a number or text with data.derive."
    )


def _numbered(prefix: str, names: Sequence[str]) -> dict[str, str]:
    return {f"{prefix}_{i}": name for i, name in enumerate(dict.fromkeys(names))}


def _for_role(
    role: str, expression: Expression, values: pl.Expr, kind: pl.DataType, table: Table
) -> pl.Expr:
    if role == "outcome":
        if not is_level(kind):
            raise _unusable(expression.text, kind)
        # Its values are checked in the scan, where a message can show them.
        return values.cast(pl.Boolean) if kind == pl.Null else values
    if not (kind.is_numeric() or kind in (pl.Boolean, pl.Null)):
        wanted = "a number" if role == "weight" else "a condition"
        found = describe_type(expression.text, kind, table.non_numbers)
        raise InputError(f"{expression.key} must be {wanted}, but {found}.")
    if role == "weight":
        return values.cast(pl.Float64)
    return values.cast(pl.Boolean).fill_null(False)
