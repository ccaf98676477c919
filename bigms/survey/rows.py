"""The job's view of a row: its outcome, weight, filter, cell and design columns."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from functools import partial
from typing import Any, cast

import numpy as np
import polars as pl

from bigms.job.schema import MAX_REPLICATES, Data, Model
from bigms.method.design import SKETCH_WIDTH, SurveyDesign, design_type
from bigms.runtime.arrays import Floats, Ints
from bigms.runtime.errors import InputError
from bigms.runtime.kernels import kernel
from bigms.runtime.text import count, suggest
from bigms.sources.comparisons import require_same_codes, with_orders
from bigms.sources.joins import JoinedSource
from bigms.sources.names import without_full_weight
from bigms.sources.parts import Piece
from bigms.sources.profiles import Profiler
from bigms.sources.source import Reader, Table, collect
from bigms.sources.spill import read_once
from bigms.sources.text_values import Role
from bigms.sql.arithmetic import SUBSTRINGS
from bigms.sql.expressions import Derived, Expression, describe_type, require_column
from bigms.sql.steps import LOGARITHMS
from bigms.sql.tree import nodes_in
from bigms.sql.types import as_key, column, is_level, type_name

BATCH_ROWS = 1 << 20
# Each time this many replicate weights are read, a batch gets a share smaller.
_REPLICATES_PER_BATCH = 16
_KEY = "data.replicates.columns"
# The cell column of a run with no cells and no groups.
POOLED = "pooled"
# The keys of the population's size, which counts as part of the stratum, and of the imputation.
FPC, IMPUTATION = "fpc", "imputation"


@dataclass(frozen=True)
class Bins:
    """Cuts a variable into bins. Each holds its lower edge, and the last its upper edge too."""

    name: str
    key: str
    """The column with the variable's own value."""
    end_keys: list[str]
    edges: list[float]

    def with_ends(self, rows: pl.LazyFrame) -> pl.LazyFrame:
        """Add the lower and upper edge of each row's bin."""
        edges, (low, high) = pl.Series(self.edges, dtype=pl.Float64), self.end_keys
        search = partial(_bin_places, edges.to_numpy())
        place = pl.col(self.key).map_batches(search, pl.UInt32, is_elementwise=True)
        ends = {low: pl.lit(edges).gather(low), high: pl.lit(edges[1:]).gather(low)}
        return rows.with_columns(place.alias(low)).with_columns(**ends)

    def require_inside(self, values: pl.Series, path: str) -> None:
        """Refuse values outside the outer edges."""
        for value in cast("list[float]", [values.min(), values.max()] if len(values) else []):
            if not self.edges[0] <= value <= self.edges[-1]:
                raise InputError(
                    f"model.bins: {self.name!r} is {value:g} in {path}, outside the edges "
                    f"{self.edges[0]:g} to {self.edges[-1]:g}.",
                    "Move an edge (inf works), or list the value in data.missing.",
                )


def _bin_places(edges: Floats, values: pl.Series) -> pl.Series:
    _search(values.to_numpy(), edges, found := np.empty(len(values), np.uint32))
    return pl.Series(found).set(values.is_null(), None) if values.has_nulls() else pl.Series(found)


@kernel("places")
def _search(values: Floats, edges: Floats, places: Ints) -> None:
    """Number each value's bin, by a bisection whose steps do not depend on the value."""
    for i in range(len(values)):
        place, n_left = 0, len(edges) - 1
        while n_left > 1:
            half = n_left >> 1
            place += half * int(edges[np.uint32(place + half)] <= values[i])
            n_left -= half
        places[i] = place


@dataclass(frozen=True)
class RowPlan:
    """Turns a piece into rows under fixed names, which no user's column can clash with.

    The names are `weight`, `where`, `imputation`, those in `outcomes` and `joined`, and the keys of
    the five mappings below, whose values are the user's names.
    """

    data: Data
    design: SurveyDesign
    reader: Reader
    derive: list[pl.Expr]
    outputs: dict[str, pl.Expr]
    values: dict[str, str]
    """The covariates as they are, before any are binned or pooled."""
    cells: dict[str, str]
    strata: dict[str, str]
    clusters: dict[str, str]
    replicates: dict[str, str]
    by: list[str]
    """The keys of the cell columns that make groups. They come first."""
    bins: list[Bins]
    is_pooled: bool = False
    """Whether only model.by makes cells."""
    joined: dict[str, list[str]] = field(default_factory=dict)
    """For the mark of each join, in order, the outputs that depend on its lookup."""
    spill: str | None = None
    """A folder in which rows that were slow to read wait for the next pass."""
    watched: Sequence[str] = ()
    """The source's columns that checks look at. They come too, under `as_read` names."""
    unused: Collection[str] = ()
    """The columns that are read only for the checks."""
    design_weights: pl.DataFrame | None = None
    """Each stratum's weight, where it comes from data.fpc."""

    def query(self, rows: pl.LazyFrame) -> pl.LazyFrame:
        """Clean rows as read, derive columns, and select what passes need under fixed names."""
        watched = {as_read(name): column(name) for name in self.watched}
        rows = self.reader.clean(rows).with_columns(**watched)
        for step in self.derive:
            rows = rows.with_columns(step)
        # Unlike select, with_columns gives a constant its full length.
        rows = rows.with_columns(**self.outputs).select(*self.outputs, *self.joined, *watched)
        return self.in_cells(rows)

    def in_cells(self, rows: pl.LazyFrame) -> pl.LazyFrame:
        """Add the cells' columns to rows that have the covariates."""
        value_of = {name: pl.col(key) for key, name in self.values.items()}
        rows = rows.with_columns(**{b.key: value_of[b.name].cast(pl.Float64) for b in self.bins})
        for bins in self.bins:
            rows = bins.with_ends(rows)
        if self.is_pooled and not self.by:
            value_of = {POOLED: pl.lit(1, pl.Int64)}
        return rows.with_columns(**{k: value_of[n] for k, n in self._unbinned_cells.items()})

    @property
    def _unbinned_cells(self) -> dict[str, str]:
        ends = {key for bins in self.bins for key in bins.end_keys}
        return {key: name for key, name in self.cells.items() if key not in ends}

    @property
    def batch_rows(self) -> int:
        """The rows in a batch, which are fewer with bins or many replicate weights."""
        return BATCH_ROWS // (1 + bool(self.bins) + len(self.replicates) // _REPLICATES_PER_BATCH)

    def batches(self, piece: Piece) -> Iterator[pl.DataFrame]:
        """Read a piece, and yield batches of its rows as `query` gives them."""
        size, group = self.batch_rows, max(piece.part.row_groups, default=0)
        if 0 < group <= 1.5 * size and len(piece.members) == 1:
            # Polars would decode a row group again for each batch that has a part of it.
            size = max(size // group, 1) * group
        read = self.reader.batches(piece, size)
        for rows in read_once(read, piece, self.spill) if self.spill else read:
            batch = collect(self.query(rows), piece)
            # Each chunk costs NumPy a call, and small files make one each.
            yield batch.rechunk() if len(piece.members) > 1 else batch

    def schema_of(self, names: Mapping[str, str]) -> dict[str, pl.DataType]:
        """Give the types of `values` or of `cells`, under the user's names."""
        read = self.reader.schema | dict.fromkeys(self.joined, pl.UInt8())
        schema = self.query(pl.LazyFrame(schema=read)).collect_schema()
        return {name: schema[key] for key, name in names.items()}

    @property
    def outcomes(self) -> dict[str, str]:
        """The outcome or each plausible value, by its name in a batch."""
        return _outcome_keys(self.data)

    @property
    def summed_cells(self) -> dict[str, str]:
        """The columns that the scan sums by: the cells' and, last, the imputation."""
        return self.cells | (
            {IMPUTATION: self.data.imputation or IMPUTATION} if self.data.is_imputed else {}
        )

    def stacked(self, rows: pl.DataFrame) -> Iterator[pl.DataFrame]:
        """Yield the rows once for each plausible value, with that as their `outcome`."""
        for number, key in enumerate(self.outcomes):
            numbered = {IMPUTATION: pl.lit(number, pl.Int64)} if len(self.outcomes) > 1 else {}
            yield rows.with_columns(outcome=rows[key], **numbered) if numbered else rows

    def covariates(self, rows: pl.DataFrame) -> pl.DataFrame:
        """Select a batch's covariates, under the user's names."""
        return pl.DataFrame([rows[key].alias(name) for key, name in self.values.items()])

    @property
    def is_weighted(self) -> bool:
        """Whether the rows have a weight."""
        return "weight" in self.outputs

    def weights(self, rows: pl.DataFrame) -> Floats:
        """Give each row's weight, or 1 if the job has none."""
        return rows["weight"].to_numpy() if self.is_weighted else np.ones(rows.height)

    def with_cells(self, model: Model, variables: Sequence[str], is_pooled: bool) -> "RowPlan":
        """Plan the same rows, in the cells of a model whose bins have their edges."""
        cells, bins = _cell_keys(model, variables)
        if is_pooled:
            cells, bins = _numbered("cell", model.by or [POOLED]), []
        return replace(self, cells=cells, bins=bins, is_pooled=is_pooled)

    def without_bins(self) -> "RowPlan":
        """The same used rows, without the work of finding their bins."""
        return replace(self, bins=[], cells=self._unbinned_cells)

    def without_design(self) -> "RowPlan":
        """Plan the same used rows, without reading strata, clusters and replicates."""
        if self.joined:
            # A row is not used if a lookup has no such column for it.
            return self
        dropped = self.strata | self.clusters | self.replicates
        outputs = {key: values for key, values in self.outputs.items() if key not in dropped}
        return replace(self, outputs=outputs, strata={}, clusters={}, replicates={})

    @property
    def expressions(self) -> dict[str, Any]:
        """The job's SQL that the rows depend on, as `settings` records it."""
        derived = (step.meta.output_name() for step in self.derive)
        return {
            "expressions": [
                self.data.outcome,
                self.data.weight,
                self.data.where,
                *filter(None, [self.data.fpc]),
            ],
            "derive": [[name, self.data.derive[name]] for name in derived],
        }

    @property
    def texts(self) -> list[str]:
        """The expressions that are used."""
        data = self.data
        derived = (data.derive[step.meta.output_name()] for step in self.derive)
        return list(filter(None, [*data.outcomes, data.weight, data.where, data.fpc, *derived]))

    @property
    def operations(self) -> set[str]:
        """The operators and functions in those expressions."""
        return {node.kind for node in nodes_in(*self.texts)}

    @property
    def settings(self) -> dict[str, Any]:
        """All that a row's part in the sums depends on."""
        optional = {
            "replicates": self.replicates,
            "bins": {b.name: b.edges for b in self.bins},
            "pooled": self.is_pooled and self.values,
            "imputation": self.data.imputation,
            "replicate_sketch": self.data.replicates
            and [SKETCH_WIDTH, self.data.replicates.scales],
            # Sums from before casts were made exact must not be reused.
            "exact_casts": "CAST" in self.operations,
            # Nor those from before these took the meaning that other engines give them.
            "revised_sql": bool(self.operations & {"ROUND", *SUBSTRINGS, *LOGARITHMS})
            or ("-" in self.operations and pl.Date in self.reader.schema.values()),
            "design_weights": self.design_weights is not None and self.design_weights.rows(),
        }
        read = self.reader.settings
        read["columns"] = {n: c for n, c in read["columns"].items() if n not in self.unused}
        return {
            **self.expressions,
            "keys": [self.cells, self.strata, self.clusters],
            **read,
            **{name: value for name, value in optional.items() if value},
        }


def as_read(name: str) -> str:
    """Give the name in a batch of a watched column, as it was before data.derive."""
    return f"{name} as read"


def plan_rows(
    data: Data,
    model: Model,
    source: JoinedSource,
    variables: Sequence[str],
    profiler: Profiler,
    for_checks: Collection[str] = (),
) -> tuple[RowPlan, Table]:
    """Check the job's columns and expressions against the source."""
    for name in data.missing:
        require_column("data.missing", name, source.columns, "Codes apply to the source's columns.")
    derived = Derived.parse(data.derive, source.columns)
    known = [*source.columns, *data.derive]
    for key, names in (
        ("model.cells", model.cells),
        ("model.by", model.by),
        ("model.bins", model.bins),
        *((f"model.intervals.{name}", ends) for name, ends in model.intervals.items()),
        ("data.strata", data.strata),
        ("data.cluster", data.cluster),
        ("data.imputation", filter(None, [data.imputation])),
    ):
        for name in names:
            require_column(key, name, known)
    texts = {**_outcome_keys(data), "weight": data.weight, "where": data.where, FPC: data.fpc}
    expressions = {
        role: Expression.parse(f"data.{role.partition('_')[0]}", text, known)
        for role, text in texts.items()
        if text
    }
    cells, bins = _cell_keys(model, variables)
    strata, clusters = _numbered("stratum", data.strata), _numbered("cluster", data.cluster)
    in_index = [column for name in variables for column in model.intervals.get(name, [name])]
    values = _numbered("value", [*model.by, *in_index, *model.cells])
    keys = values | strata | clusters | ({IMPUTATION: data.imputation} if data.imputation else {})
    strata |= {FPC: data.fpc} if data.fpc else {}

    compared = [n for role, e in expressions.items() if role != "weight" for n in e.reads]
    summed = expressions["weight"].reads if data.weight else []
    replicates = {}
    if data.replicates:
        behind_weight = {*summed, *derived.towards(summed)[1]}
        found = find_replicates(data.replicates.columns, known, behind_weight)
        replicates = _numbered("replicate", found)
        summed = [*summed, *found]
    _, exact = derived.towards([*keys.values(), *compared])
    derived, needed = derived.towards([*keys.values(), *compared, *summed])
    amounts = {*filter(None, [data.weight]), *replicates.values()} - exact - set(data.missing)
    _, values_read = derived.towards([*values.values(), *compared, *summed])
    only_ids = {*data.strata, *data.cluster} - values_read
    roles: dict[str, Role] = {name: "id" if name in only_ids else "value" for name in needed}
    named = {*keys.values(), *replicates.values(), *filter(None, texts.values())} - set(data.derive)
    unused = set(for_checks) - needed
    roles |= dict.fromkeys(unused, "shown")
    table = source.select(roles, data.missing, profiler, amounts=amounts, optional=needed - named)
    sql = [e.text for e in (*expressions.values(), *(e for _, e in derived.steps))]
    require_same_codes(table, named, sql)
    table = with_orders(table, sql)

    steps, schema = derived.bind(table.reader.plain_schema, table.non_numbers)
    outputs = {}
    for role, expression in expressions.items():
        bound, kind = expression.bind(schema, table.non_numbers)
        outputs[role] = _for_role(role, expression, bound, kind, table)
    for key, name in keys.items():
        if schema[name].is_nested() or (key in values and not is_level(schema[name])):
            raise _unusable(name, schema[name])
        outputs[key] = as_key(column(name), schema[name])
    for key, names in (
        ("data.replicates", replicates.values()),
        ("model.bins", model.bins),
        *(("model.intervals", ends) for ends in model.intervals.values()),
    ):
        for name in (n for n in names if not (schema[n].is_numeric() or schema[n] == pl.Null)):
            found_type = describe_type(name, schema[name], table.non_numbers)
            raise InputError(f"{key} needs numbers, but {found_type}.")
    # Replicate weights are many, so those that no expression reads keep their narrow types.
    in_expressions = (e.reads for e in (*expressions.values(), *(e for _, e in derived.steps)))
    as_stored = amounts.intersection(replicates.values(), needed).difference(*in_expressions)
    reader = replace(table.reader, as_stored=frozenset(as_stored))
    for key, name in replicates.items():
        outputs[key] = column(name) if name in as_stored else column(name).cast(pl.Float64)
    by = list(cells)[: len(model.by)]
    design = design_type(data).of(data, list(replicates.values()))
    reads = {role: e.reads for role, e in expressions.items()}
    reads |= {key: [name] for key, name in (keys | replicates).items()}
    joined = {
        mark: [key for key, names in reads.items() if columns & derived.towards(names)[1]]
        for mark, columns in table.reader.marks.items()
    }
    plan = RowPlan(
        data,
        design,
        reader,
        steps,
        outputs,
        values,
        cells,
        strata,
        clusters,
        replicates,
        by,
        bins,
        joined=joined,
        unused=unused,
    )
    return plan, table


def _outcome_keys(data: Data) -> dict[str, str]:
    return {"outcome" + f"_{i}" * bool(i): text for i, text in enumerate(data.outcomes)}


def _cell_keys(model: Model, variables: Sequence[str]) -> tuple[dict[str, str], list[Bins]]:
    ends = model.interval_columns
    in_index = [column for name in variables for column in ends.get(name, [name])]
    names = [*model.by, *in_index, *model.cells]
    cells = _numbered("cell", names)
    key_of = {name: key for key, name in cells.items()}
    bins = []
    for key, name in _numbered("binned", list(model.bins)).items():
        for taken in ends[name]:
            if names.count(taken) > 1:
                raise InputError(
                    f"model.bins makes a column {taken!r}, which the job uses.", "Rename it."
                )
        # Other edges are found later, from the rows.
        edges = given if isinstance(given := model.bins[name], list) else [-math.inf, math.inf]
        bins.append(Bins(name, key, [key_of[end] for end in ends[name]], edges))
    return cells, bins


def _unusable(name: str, kind: pl.DataType) -> InputError:
    return InputError(
        f"{name!r} is a {type_name(kind)}, which bigms cannot use here.",
        "Turn it into a number or text with data.derive.",
    )


def _numbered(prefix: str, names: Sequence[str]) -> dict[str, str]:
    return {f"{prefix}_{i}": name for i, name in enumerate(dict.fromkeys(names))}


def _for_role(
    role: str, expression: Expression, values: pl.Expr, kind: pl.DataType, table: Table
) -> pl.Expr:
    if role.startswith("outcome"):
        if not is_level(kind):
            raise _unusable(expression.text, kind)
        # Its values are checked in the scan, where a message can show them.
        return values.cast(pl.Boolean) if kind == pl.Null else values
    if not (kind.is_numeric() or kind in (pl.Boolean, pl.Null)):
        wanted = "a condition" if role == "where" else "a number"
        found = describe_type(expression.text, kind, table.non_numbers)
        raise InputError(f"{expression.key} must be {wanted}, but {found}.")
    if role != "where":
        return values.cast(pl.Float64)
    return values.cast(pl.Boolean).fill_null(False)


def find_replicates(
    patterns: Sequence[str], known: Collection[str], behind_weight: Collection[str]
) -> list[str]:
    found: list[str] = []
    for pattern in patterns:
        if pattern in behind_weight:
            raise InputError(f"{_KEY}: {pattern!r} is the main weight.", "Leave it out.")
        others = [name for name in known if name not in behind_weight]
        matches = [pattern] if pattern in known else [n for n in others if fnmatchcase(n, pattern)]
        if pattern not in known and len(matches) < 2:
            # Some waves write pwgtp1, and others PWGTP1.
            matches = [name for name in others if fnmatchcase(name.lower(), pattern.lower())]
        stem = pattern.removesuffix("*").lower()
        numbered = [name for name in matches if name.lower() != stem]
        if len(matches) > 2 and all(n.lower().removeprefix(stem).isdigit() for n in numbered):
            # REPWTP* means REPWTP1 and so on, and not the flag REPWTP.
            matches = numbered
        matches = without_full_weight(matches)
        if not matches:
            raise InputError(f"{_KEY}: no column matches {pattern!r}.", suggest(pattern, known))
        found += matches
    found = list(dict.fromkeys(found))
    if not 2 <= len(found) <= MAX_REPLICATES:
        raise InputError(
            f"{_KEY} gives {count(len(found), 'column')}, but it needs from 2 to "
            f"{MAX_REPLICATES:,}."
        )
    return found
