"""Opens an output folder as the model that wrote it. The survey itself is not needed."""

import io
import json
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl
from pydantic import ValidationError

from bigms.job.formula import parse_index
from bigms.job.index import Index
from bigms.job.schema import Model
from bigms.method.bands import Boundaries, Boundary, BoundaryKey
from bigms.method.binning import Points
from bigms.method.chances import FlexibleBands
from bigms.method.fits import Fit, Fitted, Problem, Relaxation, solve_each
from bigms.method.flexible import FlexibleBand, FlexibleFit
from bigms.method.flexible_tables import TABLES, from_tables
from bigms.method.groups import Group, group_keys, make_groups
from bigms.method.moments import Moments
from bigms.method.placing import positions_in
from bigms.method.scenarios import Scenario, uses_index
from bigms.results import manifest
from bigms.results.tables import (
    BOUNDARIES,
    CELLS,
    COEFFICIENTS,
    MOMENTS,
    POINTS,
    SCENARIOS,
    Layout,
    result_name,
)
from bigms.runtime.arrays import Ints
from bigms.runtime.checksums import damaged, require_intact
from bigms.runtime.destination import FORMAT, MANIFEST, real_path
from bigms.runtime.errors import BigmsError, InputError
from bigms.runtime.storage import store_of
from bigms.runtime.text import first_line

# Up to this many groups, solving them all costs less than choosing among them.
FEW_GROUPS = 20


@dataclass(frozen=True)
class Saved:
    """An output folder. Its tables and its model are read when first used."""

    folder: str
    manifest: manifest.Manifest
    is_published: bool = True
    """False while a run is still building the folder."""
    trust: bool = False
    """Whether its formula may run what is beyond the safe set."""

    @classmethod
    def open(cls, path: str, trust: bool = False) -> "Saved":
        """Open an output folder by reading its manifest."""
        folder = real_path(path.rstrip("/") or path)
        return cls(folder, _read_manifest(folder), trust=trust)

    def files_of(self, layout: Layout) -> list[str]:
        """List the paths of one table's files, in order."""
        names = (name for name in self.manifest.files if name.split("/")[0] == layout.file)
        return [f"{self.folder}/{name}" for name in sorted(names)]

    def read(self, path: str) -> pl.DataFrame:
        """Read one of the folder's Parquet files, and refuse it if it is damaged."""
        try:
            content = store_of(path).read(path)
        except OSError as error:
            self.require_same_run()
            raise InputError(f"Cannot read {path}: {first_line(error)}.") from None
        require_intact(io.BytesIO(content), path)
        try:
            return pl.read_parquet(io.BytesIO(content))
        except (OSError, pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
            raise damaged(path, first_line(error)) from None

    def table(self, layout: Layout) -> pl.DataFrame:
        """Read a whole table, and fail if the run did not write it."""
        frames = [self.read(path) for path in self.files_of(layout)]
        self.require_same_run()
        if not frames:
            raise InputError(f"{self.folder} has no {layout.file}: its job did not ask for one.")
        return pl.concat(frames)

    @cached_property
    def index(self) -> Index:
        """The job's parsed formula."""
        job = self.manifest.job
        known = [*self.manifest.columns.names, *job.data.derive, *job.model.intervals]
        return parse_index(
            job.model.index, known, self.trust, uses_index(self.manifest.applied_job)
        )

    @cached_property
    def moments(self) -> Moments:
        """The stored moments of all cells."""
        design = self.manifest.design
        return Moments.of_columns(
            {values.name: values.to_numpy().astype(float) for values in self.table(MOMENTS)},
            total_clusters=design.clusters,
            total_strata=design.strata,
            lonely_strata=design.lonely_strata,
            lonely_share=design.lonely_strata
            if design.lonely_share is None
            else design.lonely_share,
            n_imputations=design.imputations,
            used_clusters=design.used_clusters,
        )

    @cached_property
    def cells(self) -> pl.DataFrame:
        """The cells' own columns, under the user's names."""
        return self.user_columns(
            self.table(CELLS).head(self.moments.n_cells), self.manifest.columns.cells
        )

    @cached_property
    def points(self) -> Points | None:
        """The survey's points, if the run kept them."""
        model, kind = self.manifest.job.model, self.manifest.columns.points
        if kind is None:
            return None
        table = self.table(POINTS)
        values = self.user_columns(
            table, dict.fromkeys([*model.by, *self.index.variables, *model.cells])
        )
        n_rows = table["n_rows"].to_numpy() if table.columns[-2:] == [*POINTS.results] else None
        return Points(values, table["weight_sum"].to_numpy(), kind == "all", n_rows)

    def boundaries(self, keys: pl.DataFrame) -> Boundaries:
        """Read the boundaries of the groups with these keys."""
        if not self.files_of(BOUNDARIES):
            return {}
        table = self.table(BOUNDARIES)
        group = positions_in(keys, self.user_columns(table, keys.columns) if keys.width else table)
        # The columns of model.by lie between tau and the results.
        results = table[:, 1 + keys.width :]
        results.columns = list(BOUNDARIES.results)
        results = results.with_columns(table["tau"], group=group)
        results = results.filter(group < max(keys.height, 1))
        parts = results.partition_by(list(BoundaryKey._fields), as_dict=True)
        return {BoundaryKey(*key): Boundary.of_rows(rows) for key, rows in parts.items()}

    @cached_property
    def flexible(self) -> list[FlexibleFit]:
        """The flexible fit of each group, if the run made them."""
        return self._flexible(None)

    def _flexible(self, only: Ints | None) -> list[FlexibleFit]:
        layouts = [Layout(name, "", {}) for name in TABLES]
        if not self.files_of(layouts[0]):
            return []
        is_wanted = pl.lit(True) if only is None else pl.col("group").is_in(only.tolist())
        return from_tables({each.name: self.table(each).filter(is_wanted) for each in layouts})

    def flexible_band(self, row: dict[str, Any]) -> FlexibleBand:
        """The band of a row of the scenarios table, in a run that made flexible fits."""
        names = (f"flexible_{name}" for name in ("critical", "roughness", "shift"))
        return FlexibleBand(
            row["tau"], *(row[result_name(n, self.manifest.job.model.by)] for n in names)
        )

    def user_columns(self, table: pl.DataFrame, names: Iterable[str]) -> pl.DataFrame:
        """Select the user's columns of a stored table, under the user's names."""
        stored = self.manifest.stored_name
        return pl.DataFrame([table.get_column(stored(name)).rename(name) for name in names])

    @cached_property
    def keys(self) -> pl.DataFrame:
        """The columns of model.by, with a row for each group."""
        return group_keys(self.cells, self.manifest.job.model.by)

    @cached_property
    def groups(self) -> list[Group]:
        """Every group, rebuilt from the stored cells."""
        return self._groups(None)

    def _groups(self, only: list[int] | None) -> list[Group]:
        record = self.manifest
        examples = self.points.values if record.columns.is_pooled and self.points else None
        evidence = self.cells, self.moments, record.survey_design
        return make_groups(record.model, self.index, *evidence, examples, only)[0]

    @cached_property
    def fitted(self) -> Fitted:
        """The stored signs, solved again. The bounds must come out as they were stored."""
        tables = map(self.table, (SCENARIOS, CELLS, COEFFICIENTS))
        return self._fitted(self.cells, self.moments, self.groups, self.flexible, *tables)

    def fitted_for(self, values: pl.DataFrame) -> Fitted:
        """Solve again just the groups of these rows, and a few that stand for the rest."""
        n_groups = self.keys.height
        if n_groups <= FEW_GROUPS or "fitted" in vars(self):
            return self.fitted
        scenarios, cells, coefficients = map(self.table, (SCENARIOS, CELLS, COEFFICIENTS))
        wanted = np.append(positions_in(self.keys, values), _typical_fits(scenarios) % n_groups)
        only = np.unique(wanted[wanted < n_groups])
        groups = self._groups(only.tolist())
        places = np.concatenate([np.arange(g.span.start, g.span.stop) for g in groups])
        stops = np.cumsum([group.moments.n_cells for group in groups]).tolist()
        groups = [
            replace(group, span=slice(stop - group.moments.n_cells, stop))
            for group, stop in zip(groups, stops, strict=True)
        ]
        tables = (
            table.filter(
                np.isin(positions_in(self.keys, self.user_columns(table, self.keys.columns)), only)
            )
            for table in (scenarios, cells, coefficients)
        )
        cells, moments = self.cells[places], self.moments.select(places)
        fitted = self._fitted(cells, moments, groups, self._flexible(only), *tables)
        return replace(fitted, all_cells=self.cells)

    def _fitted(
        self,
        cells: pl.DataFrame,
        moments: Moments,
        groups: list[Group],
        flexible: list[FlexibleFit],
        scenarios: pl.DataFrame,
        signs: pl.DataFrame,
        stored: pl.DataFrame,
    ) -> Fitted:
        record, job = self.manifest, self.manifest.applied_job
        fits = _solve_again(job.model, groups, scenarios, signs)
        boundaries = self.boundaries(group_keys(cells, job.model.by))
        labels = record.columns.value_labels
        bands: FlexibleBands = {
            (row["tau"], row["alpha"], fit.group): self.flexible_band(row)
            for fit, row in zip(fits, scenarios.iter_rows(named=True), strict=True)
            if flexible
        }
        fitted = Fitted.of(job, cells, moments, groups, fits, labels, boundaries, flexible, bands)
        terms = [name for fit in fitted.fits for name in fit.terms(groups[fit.group])]
        ends = np.hstack([fit.coefficient_ends(groups[fit.group]) for fit in fitted.fits])
        if terms != stored["term"].to_list() or not np.allclose(
            ends.T, stored.select("lower", "upper").to_numpy(), rtol=1e-6, equal_nan=True
        ):
            raise InputError(
                f"The tables in {self.folder} do not agree with its manifest.",
                "It may have been edited. Run its job again.",
            )
        return replace(fitted, ranges=record.columns.ranges)

    def require_same_run(self) -> None:
        """Fail if another run has replaced the folder since it was opened."""
        if self.is_published and _read_manifest(self.folder) != self.manifest:
            raise BigmsError(f"Another run has replaced {self.folder}.", "Open it again.")


def _typical_fits(scenarios: pl.DataFrame) -> Ints:
    """Find fits that show each status, any signs that it has, and whether τ varies."""
    number, tau, signed = pl.col("number"), pl.col("tau"), pl.col("n_signed")
    picks = [number.get(place) for place in (tau.arg_min(), tau.arg_max(), signed.arg_max())]
    found = scenarios.select("scenario", "status", tau, signed).with_row_index("number")
    found = found.group_by("scenario", "status").agg(pl.concat_list(picks))
    return np.concatenate(found["number"].to_list()).ravel().astype(np.int64)


def _solve_again(
    model: Model, groups: list[Group], scenarios: pl.DataFrame, cells: pl.DataFrame
) -> list[Fit]:
    shape = (-1, groups[-1].span.stop)
    signs = cells["sign"].to_numpy().astype(np.int8).reshape(shape)
    dropped = (
        (cells["score"].sign() * cells["in_conflict"]).to_numpy().astype(np.int8).reshape(shape)
    )
    pending = []
    for position, row in enumerate(scenarios.iter_rows(named=True)):
        tau_error = row.get(result_name("tau_std_error", model.by)) or 0.0
        number, scenario = position % len(groups), Scenario.of_row(row, tau_error)
        at = scenario.scenario, groups[number].span
        before = signs[at] + dropped[at] * (row["status"] == "relaxed")
        problems = [Problem.of(number, given, model, scenario) for given in (signs[at], before)]
        pending.append((row, scenario, problems))
    solutions = solve_each(groups, (p for *_, problems in pending for p in problems))
    fits = []
    for row, scenario, (problem, original) in pending:
        relaxation, gap, log10_p = None, row["optimality_gap"], row["model_log10_p_value"]
        if row["status"] == "relaxed":
            log_alpha = row["log10_alpha_used"] * math.log(10) if gap is None else None
            relaxation = Relaxation(solutions[original], log_alpha, gap)
        log_p = None if log10_p is None else log10_p * math.log(10)
        fits.append(Fit(problem.group, scenario, solutions[problem], log_p, relaxation))
    return fits


def _read_manifest(folder: str) -> manifest.Manifest:
    path = f"{folder}/{MANIFEST}"
    try:
        record: Any = json.loads(store_of(path).read(path))
        is_ours = isinstance(record, dict) and record.get("format") == FORMAT
    except OSError:
        is_ours = False
    except ValueError as error:
        raise InputError(f"{path} is damaged: {first_line(error)}.", "Run its job again.") from None
    if not is_ours:
        raise InputError(
            f"{folder} is not an output folder of bigms run: it has no {MANIFEST} of bigms."
        )
    if record.get("format_version") not in range(1, manifest.FORMAT_VERSION + 1):
        raise InputError(
            f"{folder} has format version {record.get('format_version')}, and this bigms reads "
            f"up to version {manifest.FORMAT_VERSION}.",
            "Upgrade bigms.",
        )
    try:
        # Lax, since JSON holds an infinite bound as text.
        return manifest.Manifest.model_validate(record, strict=False).upgraded()
    except ValidationError as error:
        raise InputError(
            f"{path} is damaged, or from a later bigms: {first_line(error)}."
        ) from None
