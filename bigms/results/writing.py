"""Builds a run's tables from its fits, and labels and writes its targets a block at a time."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
import polars as pl
import scipy

from bigms.method.binning import Points
from bigms.method.chances import Flexible
from bigms.method.fits import Fit, Fitted
from bigms.method.flexible_tables import to_tables
from bigms.method.groups import Group, are_small
from bigms.method.labels import COUNTS, SHARES, Case, Labelled, Labeller, cases_of, weigh_cells
from bigms.method.logit import Spread
from bigms.method.placing import positions_in
from bigms.method.proportions import cell_mean_errors
from bigms.method.scenarios import SETTINGS
from bigms.results.tables import (
    BOUNDARIES,
    CELLS,
    CLUSTERS,
    COEFFICIENTS,
    EFFECTS,
    LOGIT,
    MEAN_ERRORS,
    SCENARIOS,
    TARGETS,
)
from bigms.results.targets import TargetBlocks, TargetPlan
from bigms.runtime.arrays import Floats, Ints
from bigms.runtime.storage import store_of, write_frame
from bigms.runtime.tasks import Graph, Stages
from bigms.sources.files import require_unchanged
from bigms.survey.rows import FPC, RowPlan
from bigms.survey.sums import Sums


@dataclass(frozen=True)
class Tally:
    """How many targets, and how much of the population, each fit gives each label."""

    counts: Ints
    """By scenario, group and COUNTS. A last group holds the targets of no group."""
    shares: Floats
    """By scenario, group and SHARES."""

    def of(self, fit: Fit) -> dict[str, float]:
        """Give one fit's counts and shares, by column."""
        at = fit.scenario.scenario, fit.group
        values = [*self.counts[at].tolist(), *self.shares[at].tolist()]
        return dict(zip((*COUNTS, *SHARES), values, strict=True))

    def total(self, name: str) -> int:
        """Add up one count over all groups, in the first scenario."""
        return int(self.counts[0, :, COUNTS.index(name)].sum())


def label_targets(
    plan: TargetPlan,
    fitted: Fitted,
    points: Points | None,
    renames: dict[str, str],
    stages: Stages,
    folder: str,
) -> tuple[Ints, Floats | None, list[str]]:
    """Label and write the targets.

    Returns the counts, the shares if the targets are the survey's points, and the files' names.
    """
    n_threads = stages.executor.n_threads
    observed = points.values.filter(points.weight > 0) if points else fitted.cells
    targets, blocks = plan.blocks(observed, n_threads)
    weight: Floats | None = points.weight[points.weight > 0] if points else fitted.moments.weight
    are_points = points or not (fitted.job.model.interval_columns or fitted.job.decision.id)
    weight = weight if plan.are_observed and are_points else None
    cases = cases_of(fitted)
    # Use as few tasks as will fill the workers, since each task rebuilds its block's regressors.
    n_lots = min(len(cases), math.ceil(2 * n_threads / len(blocks)))
    graph = Graph()
    lots = [graph.share(cases[first::n_lots]) for first in range(n_lots)]
    shared = graph.share(Labeller.of(fitted)), graph.share(targets)
    store_of(folder).make_folder(f"{folder}/{TARGETS.file}")
    tasks = []
    for number, block in enumerate(blocks):
        of_block = None if weight is None else weight[block.start : block.stop]
        place = renames, folder, number
        tasks += [graph.add(label_block, *shared, block, of_block, lot, *place) for lot in lots]
    counts = np.zeros((len(fitted.by_scenario), len(fitted.groups) + 1, len(COUNTS)), np.int64)
    shares, files = np.zeros((len(counts), len(fitted.groups), len(SHARES))), []
    for name, labelled in itertools.chain(*stages.compute(graph, tasks)):
        counts[labelled.scenario] += labelled.counts
        shares[labelled.scenario] += labelled.weights
        files.append(name)
    require_unchanged(part.file for part in plan.parts)
    if weight is None:
        return counts, None, files
    return counts, shares / np.bincount(positions_in(fitted.keys, observed), weight)[:, None], files


def population_shares(fitted: Fitted, points: Points | None, stages: Stages) -> Floats:
    """Weigh the labels of the points or, if there are none, of whole cells. See `Tally.shares`."""
    if points is None:
        sharing = defaultdict(list)
        for fit in fitted.fits:
            sharing[fit.solution.problem].append(fit)
        calls = [(problem.group, fits, fitted.job) for problem, fits in sharing.items()]
        shares = np.zeros((len(fitted.by_scenario), len(fitted.groups), len(SHARES)))
        for fits, found in zip(
            sharing.values(),
            stages.map(fitted.groups, weigh_cells, calls, are_small(fitted.groups)),
            strict=True,
        ):
            shares[[fit.scenario.scenario for fit in fits], fits[0].group] = found
        return shares / [[group.moments.total_weight] for group in fitted.groups]
    labeller, cases = Labeller.of(fitted).without_id(), cases_of(fitted)
    size = math.ceil(len(points.weight) / stages.executor.n_threads)
    blocks = (slice(start, start + size) for start in range(0, len(points.weight), size))
    lots = [(0, points.values[some], points.weight[some], cases) for some in blocks]
    totals = np.bincount(labeller.formulas.groups_of(points.values), points.weight)
    return np.asarray(
        np.sum(stages.map([labeller], Labeller.weigh, lots), axis=0) / totals[:, None]
    )


def label_block(
    labeller: Labeller,
    targets: TargetBlocks,
    block: Any,
    weight: Floats | None,
    cases: list[Case],
    renames: dict[str, str],
    folder: str,
    block_number: int,
) -> list[tuple[str, Labelled]]:
    """Label a block of targets into files. Returns each file's name and totals."""
    written = []
    batches = ((b, some) for b in targets.batches(block) for some in labeller.slices(len(b.shown)))
    for number, (batch, some) in enumerate(batches):
        shown = batch.shown[some].rename(renames, strict=False)
        of_slice = None if weight is None else weight[some]
        for labelled in labeller.label(batch.values[some], cases, of_slice):
            # Readers take the parts in the order of their names.
            place = f"{labelled.scenario:04}-{block_number:07}-{number:05}"
            name = f"{TARGETS.file}/part-{place}.parquet"
            write_frame(TARGETS.frame(labelled.columns, shown), f"{folder}/{name}")
            written.append((name, labelled._replace(columns={})))
    return written


def scenario_table(fitted: Fitted, tally: Tally, renames: dict[str, str]) -> pl.DataFrame:
    """Build the scenarios table, with a row for each fit."""
    rows = [_scenario_row(fit, fitted.groups[fit.group]) | tally.of(fit) for fit in fitted.fits]
    columns = {name: [row[name] for row in rows] for name in rows[0]}
    return SCENARIOS.frame(columns, _keys(fitted, [fit.group for fit in fitted.fits], renames))


def _scenario_row(fit: Fit, group: Group) -> dict[str, Any]:
    log_p, relaxation = fit.log_p_value, fit.relaxation
    is_widened = relaxation and relaxation.log_alpha is not None
    return fit.scenario.row | {
        "status": fit.status,
        "n_cells": len(fit.signs),
        "n_signed": int((fit.signs != 0).sum()),
        "max_epsilon": fit.solution.max_epsilon,
        "model_p_value": None if log_p is None else math.exp(log_p),
        "model_log10_p_value": None if log_p is None else log_p / math.log(10),
        "n_dropped": int(fit.in_conflict.sum()) if relaxation else 0,
        "alpha_used": math.exp(fit.log_alpha_used) if is_widened else fit.scenario.alpha,
        "log10_alpha_used": fit.log_alpha_used / math.log(10),
        "optimality_gap": relaxation.gap if relaxation else None,
        "directions": fit.directions(group),
        "tau_std_error": fit.scenario.tau_error,
        "flexible_critical": fit.flexible and fit.flexible.band.critical,
        "flexible_roughness": fit.flexible and fit.flexible.band.roughness,
        "flexible_shift": fit.flexible and fit.flexible.band.shift,
    }


def coefficient_table(fitted: Fitted, renames: dict[str, str]) -> pl.DataFrame:
    """Build the coefficients table, with a row for each fit and term."""
    fits = fitted.fits
    terms = [fit.terms(fitted.groups[fit.group]) for fit in fits]
    lengths = list(map(len, terms))
    lower, upper = np.hstack([fit.coefficient_ends(fitted.groups[fit.group]) for fit in fits])
    columns = _leading(fits, lengths) | {
        "term": list(itertools.chain(*terms)),
        "lower": lower,
        "upper": upper,
    }
    groups = np.repeat([fit.group for fit in fits], lengths).tolist()
    return COEFFICIENTS.frame(columns, _keys(fitted, groups, renames))


def cell_tables(fitted: Fitted, renames: dict[str, str]) -> Iterator[pl.DataFrame]:
    """Build the cells table one scenario at a time, since the whole may not fit in memory."""
    moments, cells = fitted.moments, fitted.cells.rename(renames, strict=False)
    errors = cache(partial(cell_mean_errors, moments, fitted.groups[0].design))
    for fits in fitted.by_scenario:
        pairs = [(fit, fitted.groups[fit.group].intervals(fit.scenario)) for fit in fits]
        columns = _leading(fits, [len(fit.signs) for fit in fits]) | {
            "n_rows": moments.n_rows,
            "n_clusters": moments.n_clusters,
            "weight_sum": moments.weight,
            "mean": moments.means,
            "score": np.concatenate([region.scores.score for _, region in pairs]),
            "std_error": np.concatenate([region.scores.std_error for _, region in pairs]),
            "half_width": np.concatenate([r.half_width(fit.log_alpha_used) for fit, r in pairs]),
            "sign": np.concatenate([fit.signs for fit in fits]),
            "in_conflict": np.concatenate([fit.in_conflict for fit in fits]),
            "df": np.concatenate([region.scores.df for _, region in pairs]),
            **dict(zip(MEAN_ERRORS, errors(fits[0].scenario.alpha), strict=True)),
        }
        yield CELLS.frame(columns, cells)


def logit_table(fitted: Fitted, spreads: list[Spread], renames: dict[str, str]) -> pl.DataFrame:
    """Build the logit table, with a row for each τ, α, group and term."""
    frames = []
    levels = dict.fromkeys((fit.scenario.tau, fit.scenario.alpha, fit.group) for fit in fitted.fits)
    for tau, alpha, group in levels:
        logit, spread = fitted.logits[group], spreads[group]
        is_known = logit.is_known
        estimate, error = logit.normalized(tau, spread)
        is_shown = is_known & is_known[0] & np.isfinite(estimate)
        estimate, error = np.where(is_shown, [estimate, error], np.nan)
        half_width = -scipy.special.ndtri(alpha / 2) * error
        columns = {
            "tau": tau,
            "alpha": alpha,
            "term": [*fitted.groups[group].regressors.terms, "Intercept"][: len(estimate)],
            "estimate": estimate,
            "lower": estimate - half_width,
            "upper": estimate + half_width,
            "std_error": error,
            "raw_estimate": np.where(is_known, logit.coefficients, np.nan),
            "raw_std_error": np.where(is_known, np.sqrt(spread.variance), np.nan),
            "raw_covariance": np.where(is_known & is_known[0], spread.covariance, np.nan),
        }
        frames.append(LOGIT.frame(columns, _keys(fitted, [group] * len(estimate), renames)))
    return pl.concat(frames)


def boundary_table(fitted: Fitted, renames: dict[str, str]) -> pl.DataFrame:
    """Build the boundaries table, with a row for each boundary and term."""
    columns: dict[str, list[Any]] = defaultdict(list)
    groups = []
    for (basis, tau, group), boundary in fitted.boundaries.items():
        terms = fitted.groups[group].regressors.terms
        groups += [group] * len(terms)
        columns["tau"] += [tau] * len(terms)
        columns["basis"] += [basis] * len(terms)
        for name, values in {"term": terms, **boundary.columns()}.items():
            columns[name] += values
    return BOUNDARIES.frame(columns, _keys(fitted, groups, renames))


def flexible_tables(fitted: Fitted, renames: dict[str, str]) -> dict[str, pl.DataFrame]:
    """Lay out the flexible fits by file, with their effects if a region labels by them."""
    fits = fitted.flexible
    tables = {f"{name}.parquet": table for name, table in to_tables(fits).items()}
    effects = []
    shown = ((fit.scenario.alpha, fit.group) for fit in fitted.fits if fit.basis(Flexible))
    for alpha, group in dict.fromkeys(shown):
        found = fits[group].effects(alpha)
        keys = _keys(fitted, [group] * len(found), renames)
        effects.append(EFFECTS.frame({"alpha": alpha, **found.to_dict()}, keys))
    return tables | ({EFFECTS.file: pl.concat(effects)} if effects else {})


def _leading(fits: Sequence[Fit], lengths: Sequence[int]) -> dict[str, Any]:
    fit = np.repeat(np.arange(len(fits)), lengths)
    values = zip(*(fit.scenario.row.values() for fit in fits), strict=True)
    return {name: pl.Series(each)[fit] for name, each in zip(SETTINGS, values, strict=True)}


def _keys(fitted: Fitted, groups: list[int], renames: dict[str, str]) -> pl.DataFrame | None:
    return fitted.keys[groups].rename(renames, strict=False) if fitted.keys.width else None


def write_clusters(
    rows: RowPlan, renames: dict[str, str], folder: str, number: int, table: Sums
) -> str:
    """Write one part of clusters.parquet, and return its name."""
    keys = table.cells[table.cell].hstack(table.units[table.unit])
    keys = keys.with_row_index("position").sort(keys.columns)
    order = keys["position"].to_numpy()
    # A column may serve as both a covariate and a stratum.
    key_of = {
        name: key for key, name in (rows.cells | rows.strata | rows.clusters).items() if key != FPC
    }
    user = pl.DataFrame({renames.get(name, name): keys[key] for name, key in key_of.items()})
    sums = {"n_rows": "rows", "weight_sum": "weight", "outcome_sum": "ones"}
    results = {name: table.values[source][order] for name, source in sums.items()}
    name = f"{CLUSTERS.file}/part-{number:05}.parquet"
    store_of(folder).make_folder(f"{folder}/{CLUSTERS.file}")
    write_frame(CLUSTERS.frame(results, user), f"{folder}/{name}")
    return name
