"""How the share of open targets would fall with a larger sample, by simulation."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import polars as pl

from bigms.diagnose.fitted_truth import choose_truth
from bigms.diagnose.larger import SurveyModel
from bigms.diagnose.reach import describe_reach
from bigms.diagnose.target import fits_in
from bigms.diagnose.truth import Truth, true_signs
from bigms.diagnose.wording import notes, sample_size, truth_text
from bigms.method.bounds import union_bounds
from bigms.method.decisions import never_abstains
from bigms.method.fits import Fitted, is_strict
from bigms.method.groups import Group
from bigms.method.labels import cell_bounds
from bigms.method.placing import positions_in
from bigms.method.scenarios import Scenario
from bigms.report.summary import scenario_line, wrapped
from bigms.results.saved import Saved
from bigms.results.tables import TARGETS
from bigms.results.variables import SurveyVariables
from bigms.runtime.arrays import Floats, Ints
from bigms.runtime.errors import InputError
from bigms.runtime.text import aligned, count
from bigms.sql.types import as_key, column, convert, plain_type

MAX_FACTOR = 1_000_000
# With many cells a survey is slow to solve, but its shares vary little, so fewer will do.
_MOST_DRAWS, _LEAST_DRAWS, _DRAWN_CELLS = 100, 10, 50_000
MOST_TARGETS = 2_000


class SimulatedShare(NamedTuple):
    value: float
    """NaN if there is nothing to take a share of, as when every fit is rejected."""
    error: float
    """The standard error from the simulation; NaN if it rests on one survey."""


class Shares(NamedTuple):
    """What one sample size gives. The open shares are over the fits that are not rejected."""

    open_targets: SimulatedShare
    open_population: SimulatedShare
    signed_cells: SimulatedShare
    rejected: SimulatedShare


@dataclass(frozen=True)
class SampledTargets:
    regressors: list[Floats]
    """The sampled targets' regressors, for each group."""
    n_scorable: int
    """The targets that can be scored in the whole run."""

    @property
    def size(self) -> int:
        """The number of targets in all groups."""
        return sum(map(len, self.regressors))


@dataclass(frozen=True)
class Power:
    truth: Truth
    scenario: int
    draws: int
    seed: int
    targets: SampledTargets
    observed: Shares
    """The shares under the run's own signs, before any model.on_conflict."""
    by_factor: dict[float, Shares]
    floor: Shares
    """The shares under the true signs, as an unlimited sample would find them."""


def parse_factors(text: str) -> list[float]:
    """Read the numbers of --factors."""
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise InputError(f"--factors {text}: write numbers and commas, as in 1,2,4.") from None


def power_text(
    saved: Saved,
    truth: str | None,
    factors: Sequence[float],
    scenario: int,
    draws: int | None,
    seed: int,
    share: float | None,
) -> str:
    """Answer `bigms power`: by projection for a band, and by simulation for cells."""
    for factor in factors:
        if not 1 <= factor <= MAX_FACTOR:
            raise InputError(f"--factors: {factor:g} is out of range.", f"Use 1 to {MAX_FACTOR:,}.")
    if share is not None and not 0 < share < 1:
        raise InputError(f"--share: {share:g} is out of range.", "Write 0.8 for 80%.")
    if not (region := fits_in(saved.fitted, scenario)[0].scenario.region).needs_rows:
        means = choose_truth(saved, truth, scenario)
        found = project_power(saved, means, factors, scenario, draws, seed)
        return describe_power(saved.fitted, found, share)
    if truth:
        raise InputError(
            f"--truth gives the cells' means, and the {region} region rests on its own fit.",
            "Leave it out, or give the --scenario of a region such as guarded.",
        )
    return describe_reach(saved, factors, scenario, share)


def project_power(
    saved: Saved,
    truth: Truth,
    factors: Sequence[float],
    scenario: int = 0,
    draws: int | None = None,
    seed: int = 0,
) -> Power:
    fitted = saved.fitted
    if draws is None:
        draws = int(np.clip(_DRAWN_CELLS // fitted.cells.height, _LEAST_DRAWS, _MOST_DRAWS))
    if draws < 2:
        raise InputError("--draws must be at least 2, to give a simulation error.")
    fits, job = fits_in(fitted, scenario), fitted.job
    targets = sample_targets(saved, scenario, np.random.default_rng(seed))
    observed, floor = np.zeros((2, 1, len(Shares._fields), 2))
    simulated = {factor: np.zeros((draws, *floor.shape[1:])) for factor in sorted(factors)}
    for fit, group, regressors in zip(fits, fitted.groups, targets.regressors, strict=True):
        settings, means = fit.scenario, truth.means[group.span]
        tally = _Tally(group, settings, is_strict(job.model, settings), regressors)
        observed += tally.of(fit.relaxation.original.signs if fit.relaxation else fit.signs)
        floor += tally.of(true_signs(group, means, settings))
        model = SurveyModel(group.design, group.moments, settings.design)
        for factor, tallies in simulated.items():
            # A factor's figures do not depend on which others were asked for.
            random = np.random.default_rng([seed, fit.group, *float(factor).as_integer_ratio()])
            for draw in range(draws):
                larger = replace(group, moments=model.draw(means, factor, random))
                tallies[draw] += tally.of(
                    larger.intervals(settings).signs(math.log(settings.alpha))
                )
    by_factor = {factor: _shares(tallies) for factor, tallies in simulated.items()}
    return Power(
        truth, scenario, draws, seed, targets, _shares(observed), by_factor, _shares(floor)
    )


@dataclass(frozen=True)
class _Tally:
    group: Group
    scenario: Scenario
    strict: bool
    targets: Floats
    known: dict[bytes, Floats] = field(default_factory=dict)

    def of(self, signs: Ints) -> Floats:
        """A numerator and a denominator for each of the Shares."""
        if (key := signs.tobytes()) not in self.known:
            is_open = self._open(signs)
            rows = [*(is_open or [(0, 0)] * 2), (np.count_nonzero(signs), len(signs))]
            self.known[key] = np.array([*rows, (is_open is None, 1)], float)
        return self.known[key]

    def _open(self, signs: Ints) -> list[tuple[float, float]] | None:
        if not (polytopes := self.group.polytopes(signs, self.scenario.epsilon, self.strict)):
            return None
        weight, layers = self.group.moments.weight, self.group.constraints.regressors
        n = len(self.targets)
        if len(layers) == 1:
            # Targets and cells mostly share their objectives, so one batch serves both.
            ends = union_bounds(polytopes.values(), np.vstack([self.targets, layers[0]]))
        else:
            points = union_bounds(polytopes.values(), self.targets) if n else np.empty((2, 0))
            ends = np.hstack([points, cell_bounds(self.group, polytopes)])
        is_open = (ends[0] < 0) & (ends[1] > 0)
        return [(is_open[:n].sum(), n), (weight[is_open[n:]].sum(), weight.sum())]


def _shares(tallies: Floats) -> Shares:
    return Shares(*(_ratio(*pair) for pair in tallies.transpose(1, 2, 0)))


def _ratio(parts: Floats, wholes: Floats) -> SimulatedShare:
    if not (n := np.count_nonzero(wholes)):
        return SimulatedShare(math.nan, math.nan)
    share = float(parts.sum() / wholes.sum())
    squares = float(np.square(parts - share * wholes).sum())
    error = math.sqrt(squares * n / (n - 1)) / float(wholes.sum()) if n > 1 else math.nan
    return SimulatedShare(share, error)


def sample_targets(
    saved: Saved, scenario: int, random: np.random.Generator, most: int = MOST_TARGETS
) -> SampledTargets:
    fitted, survey = saved.fitted, SurveyVariables.of(saved)
    kept: pl.DataFrame | None = None
    lots, total = np.empty(0), 0
    # Keeping the rows with the least random lots samples evenly, one file at a time.
    for path in saved.files_of(TARGETS):
        rows = saved.read(path).filter(pl.col.scenario == scenario, pl.col.reason != "unscorable")
        rows = rows.select(
            _as_in_survey(
                saved.manifest.stored_name(name), rows.schema, survey.point_types[name]
            ).alias(name)
            for name in survey.names
        )
        total += rows.height
        lots = np.concatenate([lots, random.random(rows.height)])
        chosen = np.argpartition(lots, most)[:most] if len(lots) > most else np.arange(len(lots))
        kept, lots = (rows if kept is None else pl.concat([kept, rows]))[chosen], lots[chosen]
    assert kept is not None
    numbers = positions_in(fitted.keys, kept)
    regressors = [
        group.regressors.evaluate(kept[np.flatnonzero(numbers == number)])[0]
        for number, group in enumerate(fitted.groups)
    ]
    return SampledTargets(regressors, total)


def _as_in_survey(name: str, schema: pl.Schema, in_survey: pl.DataType) -> pl.Expr:
    """Convert a column of the targets table from the user's type to the survey's."""
    plain = plain_type(schema[name])
    values = convert(column(name), schema[name], plain, digits=True)
    return values.cast(pl.String) if in_survey == pl.String else as_key(values, plain)


def describe_power(fitted: Fitted, power: Power, share: float | None = None) -> str:
    n_rows = float(fitted.moments.n_rows.sum())
    rows = [
        ("Sample", "rows", "targets open", "population open", "cells signed", "rejected"),
        _row("this run", f"{n_rows:,.0f}", power.observed),
        *(_row(f"x {k:g}", f"{k * n_rows:,.0f}", shares) for k, shares in power.by_factor.items()),
        _row("unlimited", "", power.floor),
    ]
    scenario = fitted.by_scenario[power.scenario][0].scenario
    lines = [scenario_line(fitted, scenario, for_one_group=False), ""]
    lines += [*aligned(rows, numbers=True), "", *wrapped(_floor(power))]
    if share is not None:
        lines += ["", *wrapped(_enough(fitted, power, share))]
    return "\n".join([*lines, *notes("Assumptions", _assumptions(fitted, power))])


def _enough(fitted: Fitted, power: Power, share: float) -> str:
    goal = f"label {share:.0%} of the population"
    for factor, shares in power.by_factor.items():
        if shares.open_population.value <= 1 - share:
            return f"The least of these samples to {goal} has {sample_size(fitted, factor)}."
    if power.floor.open_population.value > 1 - share:
        return f"No sample would {goal}, with these cells."
    return f"None of these samples would {goal}. Give larger --factors."


def _row(name: str, n_rows: str, shares: Shares) -> tuple[str, ...]:
    return name, n_rows, *map(_share, shares)


def _share(estimate: SimulatedShare) -> str:
    if math.isnan(estimate.value):
        return "-"
    error = "" if math.isnan(estimate.error) else f" ({100 * estimate.error:.1f})"
    return f"{estimate.value:.1%}{error}"


def _floor(power: Power) -> str:
    rejected = power.floor.rejected.value
    if not rejected:
        return (
            "The last row is the floor: the true signs leave that much open, however large the "
            "sample. Only other cells or stronger assumptions lower it."
        )
    where = "" if rejected == 1 else " in some groups"
    cause = " Noise in the estimates may be the cause, not the model: try --truth logit."
    cause *= not power.truth.source
    return (
        f"The means taken as true fit no coefficients{where}, so a large enough sample rejects "
        f"the model there, and leaves no floor.{cause}"
    )


def _assumptions(fitted: Fitted, power: Power) -> Iterator[str]:
    job, design = fitted.job, fitted.groups[0].design
    yield truth_text(power.truth)
    if not power.truth.source:
        yield (
            "Noise sets the estimates further from tau than the truth, on average, so the plug-in "
            "tends to promise too many signs, and too many rejections."
        )
    units = "clusters of the same sizes" if design.clusters else "rows"
    yield (
        f"A larger sample has more {units}, with the same weights, design effects and cells. "
        "Tau stays as it is."
    )
    yield (
        f"Each factor has {power.draws:,} simulated surveys (seed {power.seed}), with standard "
        "errors in brackets, in points. The open shares are over the fits that are not rejected."
    )
    if not design.has_independent_rows:
        yield (
            "Cells are drawn independently. Where they share clusters, real surveys vary more "
            "from one to the next, and the shares can differ by more than the errors shown."
        )
    n_sampled, n_targets = power.targets.size, power.targets.n_scorable
    if n_sampled < n_targets:
        yield (
            f"The targets are a random {n_sampled:,} of {n_targets:,}, which adds a "
            f"standard error of up to {50 / math.sqrt(n_sampled):.1f} points."
        )
    else:
        yield f"The run has {count(n_targets, 'target')} that can be scored."
    if never_abstains(job.decision):
        yield "This job labels an open target by a draw or by its costs, and does not abstain."
    if job.model.on_conflict != "report":
        yield "A fit whose signs conflict counts as rejected: model.on_conflict is not applied."
