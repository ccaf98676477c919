"""Chooses the fits that the report shows, and reads no more of a folder than they need."""

import itertools
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, get_args

import numpy as np
import polars as pl
import pyarrow.parquet

from bigms.job.schema import DesignName
from bigms.method.bases import Bounds
from bigms.method.chances import Flexible
from bigms.method.fits import Fit, Fitted
from bigms.method.groups import group_spans
from bigms.method.placing import OwnCells, positions_in
from bigms.method.proportions import cell_mean_errors
from bigms.method.regions import Region
from bigms.method.scenarios import REGIONS, bases_of
from bigms.report.respondents import Covariate, Respondents
from bigms.report.summary import basis_shares
from bigms.report.verdicts import TargetVerdicts, comparable, opened, read_targets, spread
from bigms.report.wording import (
    SETTING_NAMES,
    Verdict,
    cell_levels,
    clipped,
    equations,
    setting_percent,
    setting_text,
    share_names,
    whole_shares,
)
from bigms.results.manifest import Manifest, group_of
from bigms.results.saved import Saved
from bigms.results.tables import (
    BOUNDARIES,
    CELLS,
    COEFFICIENTS,
    LOGIT,
    SCENARIOS,
    Layout,
    result_name,
)
from bigms.runtime.arrays import Bools, Floats, Ints
from bigms.runtime.errors import InputError
from bigms.runtime.text import level_text

MOST_TARGETS = 1_200_000
_MOST_READ_WHOLE = 50_000


class FolderView:
    """A folder as the report reads it. It keeps the last scenario's tables for the next group.

    It leaves out the groups, cells and targets that have fewer rows than `floor`.
    """

    def __init__(self, saved: Saved, floor: int = 0) -> None:
        self.saved, self.record, self.floor = saved, saved.manifest, floor
        self._tables: dict[str, tuple[Sequence[int], pl.DataFrame]] = {}
        self._whole: dict[str, pl.DataFrame] = {}
        self._targets: tuple[int, TargetVerdicts, Ints] | None = None
        self._cells_of_targets: Floats | None = None
        self.term_tables: dict[str, list[Any]] = {}
        self._solved: tuple[Fitted, Ints] | None = None
        self._covariates: dict[int, dict[str, Covariate]] = {}
        scenarios = saved.table(SCENARIOS)
        self.n_scenarios: int = scenarios["scenario"][-1] + 1
        first = scenarios.head(scenarios.height // self.n_scenarios)
        self.n_cells, self.n_targets = (int(first[n].sum()) for n in ("n_cells", "n_targets"))
        self.cell_edges = np.concatenate([[0], first["n_cells"].cum_sum()])
        rows = np.add.reduceat(self.table(CELLS, 0)["n_rows"].to_numpy(), self.cell_edges[:-1])
        is_shown = (rows >= floor) | (not self.record.job.model.by)
        # For the groups and the fits that are shown, their numbers in the folder.
        self.groups = np.flatnonzero(is_shown)
        self.positions = np.flatnonzero(np.tile(is_shown, self.n_scenarios))
        self.scenarios, self.group_rows = scenarios[self.positions], rows[is_shown]
        self.n_groups, self.n_small_groups = len(self.groups), int((~is_shown).sum())

    def fit(self, position: int) -> "FitView":
        """Return the fit in one row of the scenarios table."""
        if not 0 <= position < self.scenarios.height:
            raise InputError(
                f"There is no fit {position}.",
                f"Give a row of the scenarios table, from 0 to {self.scenarios.height - 1}.",
            )
        return FitView(self, position, self.scenarios.row(position, named=True))

    @cached_property
    def varying(self) -> list[str]:
        """The settings that tell the scenarios apart."""
        return [name for name in SETTING_NAMES if len(getattr(self.record.job.inference, name)) > 1]

    @cached_property
    def fixed(self) -> list[str]:
        """The settings that all fits share."""
        return [name for name in SETTING_NAMES if self.scenarios[name].n_unique() == 1]

    @cached_property
    def covariates(self) -> list[str]:
        """The variables of the index, in its order."""
        names = self.saved.index.variables
        return [name for name in names if name not in self.record.job.model.by] or names

    def whole(self, layout: Layout) -> pl.DataFrame:
        """Read, once, a table that serves all scenarios."""
        if layout.name not in self._whole:
            self._whole[layout.name] = self.saved.table(layout)
        return self._whole[layout.name]

    def table(self, layout: Layout, scenario: int) -> pl.DataFrame:
        """Read one scenario's rows of a table. A small table is read once, for all scenarios."""
        scenarios, frame = self._tables.get(layout.name, ((), pl.DataFrame()))
        if scenario not in scenarios:
            with opened(self.saved.files_of(layout)[0]) as file:
                is_small = file.metadata.num_rows <= _MOST_READ_WHOLE
                groups = range(file.num_row_groups)
                read = file.read_row_groups(
                    [i for i in groups if is_small or _may_hold(file, i, scenario)]
                )
            frame = pl.DataFrame(read).rechunk()
            self._tables[layout.name] = range(self.n_scenarios) if is_small else [scenario], frame
        start, stop = np.searchsorted(frame["scenario"].to_numpy(), [scenario, scenario + 1])
        return frame.slice(start, stop - start)

    @cached_property
    def keys(self) -> pl.DataFrame:
        """The columns of model.by under the user's names, with a row for each group."""
        return self.saved.user_columns(self.scenarios.head(self.n_groups), self.record.job.model.by)

    @cached_property
    def respondents(self) -> Respondents:
        """What the page may say of the survey's people."""
        if points := self.saved.points:
            rows = (points.weight > 0) * 1 if points.n_rows is None else points.n_rows
            return Respondents(self.record, self.floor, points.values, points.weight, rows)
        cells = self.table(CELLS, 0)
        values = self.saved.user_columns(cells, self.record.columns.cells)
        sums = cells["weight_sum"].to_numpy(), cells["n_rows"].to_numpy()
        return Respondents(self.record, self.floor, values, *sums)

    def solve(self, fits: Sequence["FitView"], fitted: Fitted | None = None) -> None:
        """Get the model of these fits' groups, unless the run that has it hands it over."""
        groups = [fit.group_number for fit in fits]
        fitted = fitted or self.saved.fitted_for(
            self.keys[groups] if self.keys.width else self.keys
        )
        self._solved = fitted, np.append(positions_in(fitted.keys, self.keys), 0)

    def solved(self, fit: "FitView") -> tuple[Fitted, Fit]:
        """Return the solved model, and this fit in it."""
        if not self._solved or self._solved[1][fit.group_number] == len(self._solved[0].groups):
            self.solve([fit])
        assert self._solved
        fitted, places = self._solved
        first = fit.row["scenario"] * len(fitted.groups)
        return fitted, fitted.fits[first + places[fit.group_number]]

    def covariates_of(self, group: int) -> dict[str, Covariate]:
        """Describe the index's variables, and the columns of model.cells, in one group."""
        if group not in self._covariates:
            model, span = self.record.job.model, self.point_spans[self.groups[group]]
            names = dict.fromkeys(
                [*self.covariates, *(n for n in model.cells if n not in model.by)]
            )
            self._covariates[group] = {
                name: self.respondents.covariate(
                    name, span, name in self.covariates and not self.saved.index.has_category(name)
                )
                for name in names
            }
        return self._covariates[group]

    @cached_property
    def cell_finder(self) -> tuple[OwnCells, Floats] | None:
        """What finds a target's cell, and the rows of each; None if targets have no cells."""
        record, table = self.record, self.table(CELLS, 0)
        if record.columns.is_pooled or record.model.intervals:
            return None
        given = self.saved.user_columns(table, record.columns.cells)
        means, weight, rows = table.select("mean", "weight_sum", "n_rows").to_numpy().T
        found = OwnCells.of_cells(record.model, self.saved.index.variables, given, means, weight)
        # A small cell counts as none, and so does a block that has one.
        rows = np.where(rows < self.floor, np.nan, rows)
        return found, np.concatenate([rows, np.bincount(found.block, rows), [np.nan]])

    @cached_property
    def shares(self) -> dict[str, Floats]:
        """Each fit's shares of the population, by the keys of `share_names`. They add to 100%."""
        sides = self.scenarios.select("share_one", "share_zero").fill_null(0).to_numpy()
        one, zero, rest = whole_shares(sides).T
        is_rejected = (self.scenarios["status"] == "rejected").to_numpy()
        found = {"one": one, "abstain": rest * ~is_rejected, "zero": zero}
        found |= {"rejected": rest * is_rejected} if is_rejected.any() else {}
        names = share_names(self.record.job.decision, "")
        return {key: shares for key, shares in found.items() if key in names}

    @cached_property
    def point_spans(self) -> list[slice]:
        return group_spans(self.respondents.values, self.record.job.model.by)

    @cached_property
    def advice(self) -> dict[int, str]:
        """The advice for each fit, by its row of the folder's scenarios table."""
        return {fit: text for text, fits in self.record.fit_advice.items() for fit in fits}

    def targets(self, scenario: int, group: int) -> TargetVerdicts:
        """Read all of a fit's targets, or those in some evenly spaced parts of the table."""
        if self._targets is None or self._targets[0] != scenario:
            found = self._read_targets(scenario)
            # A table of targets need not have the survey's types.
            keys = [comparable(found.columns[v.name], v.dtype).rename(v.name) for v in self.keys]
            self._targets = scenario, found, positions_in(self.keys, pl.DataFrame(keys))
        _, found, groups = self._targets
        return found.take(np.flatnonzero(groups == group)) if self.keys.width else found

    def _read_targets(self, scenario: int) -> TargetVerdicts:
        targets = read_targets(self.saved, scenario, self.n_targets, MOST_TARGETS)
        found, n = targets.results.to_dict(), len(targets.verdicts)
        opposes = found.get("opposes_cell", pl.Series(np.zeros(n, bool))).fill_null(False)
        if not self.has_many_targets:
            # Every scenario has the same targets.
            if self._cells_of_targets is None or self._cells_of_targets.shape[1] != n:
                self._cells_of_targets = self.cells_of(targets)
            cells = self._cells_of_targets
        else:
            by_cell = found["label_basis"].eq_missing("cell") if "label_basis" in found else False
            rows, cells = np.flatnonzero((opposes | by_cell).to_numpy()), np.full((2, n), np.nan)
            cells[:, rows] = self.cells_of(targets.take(rows))
        for name, values in zip(("cell_share", "cell_rows"), cells, strict=True):
            found[name] = pl.Series(values, nan_to_null=True)
        found["opposes_cell"] = found["cell_rows"].is_not_null() & opposes
        return targets._replace(results=pl.DataFrame(found))

    @property
    def has_many_targets(self) -> bool:
        """Whether the targets are so many that only those that lean on their cell show it."""
        return self.n_targets > _MOST_READ_WHOLE

    def cells_of(self, targets: TargetVerdicts) -> Floats:
        """Give the share of ones and the rows in each target's cell; NaN if small or none."""
        columns, verdicts, _ = targets
        if self.cell_finder is None or not len(verdicts):
            return np.full((2, len(verdicts)), np.nan)
        cells, n_rows = self.cell_finder
        kinds = dict(cells.cells.schema) | dict.fromkeys(cells.edges, pl.Float64())
        values = [comparable(v, kinds[n]).rename(n) for n, v in columns.items() if n in kinds]
        is_scored = verdicts.to_numpy() != Verdict.UNSCORABLE
        place = np.where(is_scored, cells.find(pl.DataFrame(values)), -1)
        return np.array([np.where(np.isnan(n_rows), np.nan, cells.means)[place], n_rows[place]])


@dataclass(frozen=True)
class FitView:
    """One row of the scenarios table."""

    folder: FolderView
    position: int
    row: dict[str, Any]

    @property
    def record(self) -> Manifest:
        """The run's manifest."""
        return self.folder.record

    @property
    def region(self) -> Region:
        """Its region."""
        return REGIONS[self.row["region"]]

    @property
    def threshold(self) -> str:
        """Its τ, as a percentage."""
        return setting_percent(self.row["tau"])

    @property
    def confidence(self) -> str:
        """Its confidence level, as a percentage."""
        return setting_percent(1 - self.row["alpha"])

    @property
    def is_rejected(self) -> bool:
        """Whether its signs reject the index."""
        return bool(self.row["status"] == "rejected")

    @property
    def has_labels(self) -> bool:
        """Whether any basis can still label targets."""
        return not self.is_rejected or bool(basis_shares(self.record, self.row))

    @property
    def has_cells(self) -> bool:
        """Whether the cells' signs are part of its evidence."""
        has_signs = Bounds in self.region.bases or not (
            self.region.band or self.record.columns.bin_edges
        )
        return has_signs and not self.record.columns.is_pooled

    @property
    def is_flexible(self) -> bool:
        """Whether it labels by the flexible fit."""
        return Flexible in self.region.bases

    @property
    def is_checked(self) -> bool:
        """Whether its labels were checked against the flexible fit."""
        return bool(self.region.check and self.record.job.inference.check)

    @property
    def has_chances(self) -> bool:
        """Whether the run estimated each target's chance."""
        return Flexible in bases_of(self.record.job.inference)

    @property
    def shares(self) -> dict[str, float]:
        """Its shares of the population, of the kinds that a fit of its status can have."""
        left_out = "abstain" if self.is_rejected else "rejected"
        return {k: float(s[self.position]) for k, s in self.folder.shares.items() if k != left_out}

    @property
    def group_number(self) -> int:
        """Its group's position among those shown."""
        return self.position % self.folder.n_groups

    @cached_property
    def group_levels(self) -> dict[str, str]:
        """Its group's values of model.by, in words."""
        return cell_levels(self.record, group_of(self.record, self.row))

    @property
    def group(self) -> str:
        """Its group's name."""
        return equations(self.group_levels)

    def settings(self, names: Iterable[str] = SETTING_NAMES) -> str:
        """Write the named settings, each with its value."""
        values = self.row | {"tau": self.threshold}
        return ", ".join(f"{SETTING_NAMES[name]} = {setting_text(values[name])}" for name in names)

    @cached_property
    def title(self) -> str:
        """What tells this fit from the others."""
        varying = self.settings(self.folder.varying)
        scenario = f"Scenario {self.row['scenario']}: {varying}" if varying else ""
        return clipped("; ".join(filter(None, [scenario, self.group])) or self.settings())

    @property
    def scenario_title(self) -> str:
        """The scenario's number and what sets it apart, for all its groups."""
        text = self.settings(self.folder.varying or SETTING_NAMES)
        taus = self.folder.scenarios["tau"].slice(self.position, self.folder.n_groups)
        if taus.n_unique() > 1:
            text = text.replace(f"τ = {self.threshold}", "τ = each group's mean")
        return f"{self.row['scenario']}: {text}" if self.folder.varying else text

    @property
    def full_title(self) -> str:
        """The group, all the settings, and the status unless it is ok."""
        status = "" if self.row["status"] == "ok" else f" ({self.row['status']})"
        return "; ".join(filter(None, [self.group, self.settings()])) + status

    @property
    def advice(self) -> str | None:
        """Its advice, without anything that could identify a respondent."""
        text = self.folder.advice.get(self.folder.positions[self.position])
        return text and self.folder.respondents.masked(text)

    @property
    def warnings(self) -> list[str]:
        """Its warnings, without anything that could identify a respondent."""
        position = self.folder.positions[self.position]
        found = (text for text, fits in self.record.fit_warnings.items() if position in fits)
        return [*map(self.folder.respondents.masked, found)]

    @property
    def covariates(self) -> dict[str, Covariate]:
        """What may be said of each variable in its group."""
        return self.folder.covariates_of(self.group_number)

    @property
    def cell_span(self) -> slice:
        """Where its group's cells are among a scenario's."""
        group = self.folder.groups[self.group_number]
        return slice(*self.folder.cell_edges[group : group + 2].tolist())

    @cached_property
    def all_cells(self) -> pl.DataFrame:
        """Its rows of the cells table, small cells included."""
        return self.folder.table(CELLS, self.row["scenario"])[self.cell_span]

    @cached_property
    def is_small(self) -> Bools:
        """Which of those cells have too few rows to be shown."""
        return self.all_cells["n_rows"].to_numpy() < self.folder.floor

    @cached_property
    def cells(self) -> pl.DataFrame:
        """The cells that have enough rows to be shown."""
        cells = self.all_cells.filter(~self.is_small) if self.is_small.any() else self.all_cells
        return self.folder.respondents.with_edges(cells)

    @cached_property
    def has_telling_bounds(self) -> bool:
        """Whether a bound could spell out a small cell's covariates, or a bin's exact edge."""
        has_small = self.all_cells["sign"].to_numpy()[self.is_small].any()
        return Bounds in self.region.bases and bool(self.folder.respondents.edges or has_small)

    @cached_property
    def mean_errors(self) -> Floats:
        """The error and interval of each of those cells' means. Older folders do not store them."""
        moments = self.folder.saved.moments.select(self.cell_span)
        found = cell_mean_errors(moments, self.record.survey_design, self.row["alpha"])
        return found[:, ~self.is_small]

    @cached_property
    def coefficients(self) -> pl.DataFrame:
        """Its rows of the coefficients table."""
        return self._of_group(self.folder.table(COEFFICIENTS, self.row["scenario"]))

    @cached_property
    def estimates(self) -> dict[str, float]:
        """The centre of the band for each term, in the first term's units."""
        if not self.region.band or self.is_rejected:
            return {}
        by = self.record.job.model.by
        basis, term, estimate = (result_name(n, by) for n in ("basis", "term", "estimate"))
        rows = self.rows_in(BOUNDARIES, "tau").filter(pl.col(basis) == self.region.band.name)
        pairs = rows.select(term, estimate).drop_nulls().rows()
        return {term: value / (abs(pairs[0][1]) or 1) for term, value in pairs}

    def is_rare_term(self, term: str) -> bool:
        """Whether a term is for a level that fewer rows of this group have than the floor."""
        for covariate in self.covariates.values():
            if len(covariate.levels) < covariate.n_values and not covariate.is_ordered:
                pattern = rf"{re.escape(covariate.name)}[^\[]*\[(?:T\.)?(.*?)(?:\.0)?\](?::|$)"
                shown = {*map(level_text, covariate.levels)}
                if not shown.issuperset(re.findall(pattern, term, re.DOTALL)):
                    return True
        return False

    @cached_property
    def logit(self) -> dict[str, tuple[float, float | None, float | None]]:
        """The estimate and the ends of its interval, for each term that has one."""
        if not self.record.job.model.logit:
            return {}
        rows = (
            self.rows_in(LOGIT, "tau", "alpha").select("term", "estimate", "lower", "upper").rows()
        )
        return {row[0]: row[1:] for row in rows if row[1] is not None}

    @cached_property
    def targets(self) -> TargetVerdicts:
        """Its targets, with their verdicts."""
        return self.folder.targets(self.row["scenario"], self.group_number)

    @cached_property
    def target_weights(self) -> Floats | None:
        """Each target's share of the population, if the targets are the survey's own."""
        wanted, weight = self.record.job.targets, self.folder.respondents.weight[self._points]
        if wanted.source or wanted.grid is not None or len(weight) != len(self.targets.verdicts):
            return None
        return np.asarray(weight / weight.sum())

    @cached_property
    def target_rows(self) -> Ints | None:
        """The rows that each target is known to stand for. None for a grid, which is nobody's."""
        if self.record.job.targets.grid is not None:
            return None
        if self.target_weights is None:
            return np.ones(len(self.targets.verdicts), int)
        return self.folder.respondents.n_rows[self._points]

    @cached_property
    def _points(self) -> Ints:
        span = self.folder.point_spans[self.folder.groups[self.group_number]]
        return np.asarray(span.start + np.flatnonzero(self.folder.respondents.weight[span]))

    @cached_property
    def shown_targets(self) -> TargetVerdicts:
        """The targets that say nothing of fewer rows than the floor."""
        targets, floor, wanted = self.targets, self.folder.floor, self.record.job.targets
        if not floor:
            return targets
        if self.target_rows is not None:
            return targets.take(np.flatnonzero((self.target_rows >= floor) & (not wanted.source)))
        is_shown = np.ones(len(targets.verdicts), bool)
        # An axis that the job does not list takes the respondents' values.
        unlisted = targets.columns.keys() - (wanted.grid or {})
        for name in unlisted.intersection(self.folder.respondents.values.columns):
            if len(rare := self.folder.respondents.rare(name)):
                values = comparable(targets.columns[name], rare.dtype)
                is_shown &= ~values.is_in(rare.implode()).fill_null(False).to_numpy()
        if "label_basis" in targets.results and self.is_small.any():
            by_cell = targets.results["label_basis"].eq_missing("cell").to_numpy()
            is_shown &= ~(by_cell & targets.results["cell_rows"].is_null().to_numpy())
        return targets.take(np.flatnonzero(is_shown))

    def rows_in(self, layout: Layout, *settings: str) -> pl.DataFrame:
        """Select its rows of a table that depends on only these settings."""
        values = {name: self.row[name] for name in settings}
        return self._of_group(self.folder.whole(layout).filter(**values))

    def _of_group(self, table: pl.DataFrame) -> pl.DataFrame:
        """Select the part of a table that belongs to this fit's group."""
        for name in map(self.record.stored_name, self.record.job.model.by):
            values = table.get_column(name)
            table = table[np.flatnonzero((values == self.row[name]).to_numpy())]
        return table


def _may_hold(file: pyarrow.parquet.ParquetFile, row_group: int, scenario: int) -> bool:
    known = file.metadata.row_group(row_group).column(0).statistics
    return known is None or not known.has_min_max or known.min <= scenario <= known.max


def default_fit(folder: FolderView) -> int:
    """Choose the fit that the page opens on. A laxer region never hides a rejection."""
    order = pl.arg_sort_by(
        pl.col("region").cast(pl.Enum(list(REGIONS))),
        pl.col("epsilon"),
        pl.col("design").cast(pl.Enum(get_args(DesignName))),
        pl.col("status") == "rejected",
        pl.col("n_targets") == 0,
        maintain_order=True,
    )
    return int(folder.scenarios.select(order).item(0, 0))


def fits_around(folder: FolderView, centre: int, most: int) -> list[int]:
    """List the centre, then fits that differ from it only in the scenario or only in the group."""
    total = folder.scenarios.height
    if total <= most:
        return list(range(total))
    positions = np.arange(total).reshape(folder.n_scenarios, folder.n_groups)
    scenario, group = divmod(centre, folder.n_groups)
    lines = sorted((positions[scenario].tolist(), positions[:, group].tolist()), key=len)
    shorter, longer = ([position for position in line if position != centre] for line in lines)
    chosen = [centre, *spread(shorter, (most - 1) // 2)]
    chosen += spread(longer, most - len(chosen))
    others = (position for position in range(total) if position not in chosen)
    return sorted([*chosen, *itertools.islice(others, most - len(chosen))])
