"""Why most targets are left open, and the few steps that would help most."""

import itertools
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from bigms.job.index import Index
from bigms.method.bands import Band
from bigms.method.binning import Points
from bigms.method.chances import Flexible
from bigms.method.fits import Fit, Fitted
from bigms.report.remedies import (
    MOST_STEPS,
    after_rejection,
    band_failure,
    fewer_cells,
    flexible_change,
    try_flexible,
    units_of,
)
from bigms.report.trials import Change, Trials
from bigms.report.warnings import named, positions_by_message
from bigms.report.withdrawn import typical_people, where_withdrawn
from bigms.results.writing import Tally
from bigms.runtime.arrays import Bools
from bigms.runtime.text import count, describe_cell, listing

WITHDREW = "The check withdrew the straight boundary's labels for"
_FEW_DF, _FEW_ROWS = 10, 30
# A cell is thin if it could not show a distance from τ of this many standard deviations of Y.
_THIN = 0.2
_MOST_KEPT = 400
# The share of the population that a step must add, to be worth taking.
_LEAST_GAIN = 0.02
# Withdrawals get advice from this share of the population, and a place in so many fits.
_WORTH_SAYING, _MOST_PLACED = 0.005, 20


def advice_for(fitted: Fitted, index: Index, tally: Tally, points: Points | None) -> dict[str, Any]:
    """Write the manifest's `advice` and `fit_advice`."""
    trials = Trials(fitted, index)
    labelled_if_flexible = {
        (fit.group, fit.scenario.tau): _labelled(tally.of(fit))
        for fit in fitted.fits
        if fit.basis(Flexible)
    }
    withdrawn = [fit for fit in fitted.fits if tally.of(fit)["share_withdrawn"] >= _WORTH_SAYING]
    places = {id(fit): where_withdrawn(fitted, fit, points) for fit in withdrawn[:_MOST_PLACED]}

    def to_flexible(fit: Fit, now: float) -> list[str]:
        """The step, where a flexible fit labels more or, if the run made none, is likely to."""
        if (change := flexible_change(fitted.job)) is None or fit.basis(Flexible):
            return []
        if not fit.flexible:
            untried = "It needs the rows, so it was not tried."
            step = f"{try_flexible(fitted.job)[0]} {untried}{change.lines}"
            return [step] * _may_pool(fitted, fit)
        if (share := labelled_if_flexible.get((fit.group, fit.scenario.tau))) is not None:
            text = (
                f"""See this run's scenario with region = "flexible", which labels {share:.1%}."""
            )
        else:
            values, weight = typical_people(fitted, fit, points)
            share = weight @ (fit.flexible.band.signs(fit.flexible.fit.estimate(values)) != 0)
            text = f'With region = "flexible", about {share:.0%} of the population has a label.'
            text += change.lines
        return [text] * bool(share > now + _LEAST_GAIN)

    def if_open(fit: Fit) -> Iterator[str]:
        counts, lines, steps = tally.of(fit), [], []
        is_mostly_open = 2 * counts["n_straddling"] > counts["n_targets"] - counts["n_unscorable"]
        if (share := counts["share_withdrawn"]) >= _WORTH_SAYING:
            lines.append(f"{WITHDREW} {share:.1%} of the population.{places.get(id(fit), '')}")
        if is_mostly_open or counts["share_abstain"] > 0.5:
            lines.append(
                f"Most {'targets are' if is_mostly_open else 'of the population is'} left open."
            )
            now = _labelled(counts)
            flexible, tried = to_flexible(fit, now), _tried(trials, fit, now)
            cause, *others = _causes(fitted, fit)
            # A step that was not tried comes late, unless the cells are too thin for any other.
            if fit.flexible or _has_thin_cells(fitted, fit):
                tried, flexible = [*flexible, *tried], []
            steps = [*tried[: MOST_STEPS - 1], cause, *flexible, *others][:MOST_STEPS]
        elif lines and (steps := to_flexible(fit, _labelled(counts))):
            lines.append("More people can have a label.")
        if lines:
            yield "\n- ".join(["\n".join(lines), *steps])

    def if_rejected(fit: Fit) -> Iterator[str]:
        if fit.status == "rejected":
            conflict = fit.solution, fitted.groups[fit.group].names[0], _omitted(fitted, fit)
            outcome = partial(trials.outcome, fit)
            yield after_rejection(fitted.job, fit.scenario.region, *conflict, outcome)

    rejected = positions_by_message(fitted, if_rejected)
    left_open = positions_by_message(fitted, if_open)
    kept = dict(itertools.islice((rejected | left_open).items(), _MOST_KEPT))
    return {"advice": named(fitted, left_open), "fit_advice": kept}


def _labelled(counts: dict[str, float]) -> float:
    return sum(share for name, share in counts.items() if name.startswith("share_by_"))


def _has_thin_cells(fitted: Fitted, fit: Fit) -> bool:
    group = fitted.groups[fit.group]
    return not group.has_exact_cells or bool(np.median(group.moments.n_rows) < _FEW_ROWS)


def _may_pool(fitted: Fitted, fit: Fit) -> bool:
    """Whether the cells are thin, or some that have no sign are well off τ by themselves."""
    group = fitted.groups[fit.group]
    scores = group.scores(fit.scenario)
    is_off = (fit.signs == 0) & (np.abs(scores.score) > 2 * scores.std_error)
    share = group.moments.weight @ is_off / group.moments.total_weight
    return _has_thin_cells(fitted, fit) or bool(share > _LEAST_GAIN)


def _tried(trials: Trials, fit: Fit, now: float) -> list[str]:
    """The changes that label more of the population, when tried on the run's own sums."""
    job, group, region = trials.fitted.job, trials.fitted.groups[fit.group], fit.scenario.region
    changes = {}
    if (better := region.narrower) and not region.needs_rows:
        changes[f'With region = "{better}",'] = Change("inference", "region", better)
    if len({group.variants[number].scale for number in fit.solution.polytopes}) > 1:
        for scale, way in ((1, "rises"), (-1, "falls")):
            lead = f"If you know that the chance {way} with {group.names[0]}, say so. Then"
            changes[lead] = Change("model", "scale", scale)
    if tau := _nearer_tau(trials.fitted, fit):
        lead = "If the question allows, take a tau nearer the share of ones. Then"
        changes[lead] = Change("inference", "tau", tau)
    found = []
    for lead, change in changes.items():
        outcome = trials.outcome(fit, change)
        if outcome and outcome.is_possible and outcome.share > now + _LEAST_GAIN:
            share = f"{'at least ' * bool(job.model.interval_columns)}{outcome.share:.1%}"
            found.append(f"{lead} {share} of the population has a label.{change.lines}")
    return found


def _omitted(fitted: Fitted, fit: Fit) -> list[str]:
    """The columns outside the index in which the cells in conflict differ."""
    group = fitted.groups[fit.group]
    return [
        name
        for name in fitted.job.model.cells
        if name in group.cells.columns
        and name not in group.regressors.variables
        and group.cells.get_column(name).filter(fit.solution.in_conflict).n_unique() > 1
    ]


def _causes(fitted: Fitted, fit: Fit) -> list[str]:
    """Why so much is open, the weightiest cause first."""
    if curve := fit.basis(Flexible):
        return [*_wide_flexible_band(fitted, fit, curve)]
    if fit.band:
        return [*_wide_band(fitted, fit, fit.band)]
    reasons = [*_unsigned_cells(fitted, fit), *_one_sided_levels(fitted, fit)] or [
        "The signs leave room: these targets lie between or beyond the signed cells. Finer "
        "steps in the first term, model.bounds or a larger epsilon would narrow the bounds."
    ]
    variants = fitted.groups[fit.group].variants
    if len({tuple(variants[number].directions) for number in fit.solution.polytopes}) > 1:
        reasons.insert(
            1,
            "Unknown directions: if you know which way the chance moves with a binned variable, "
            "say so in model.directions.",
        )
    return reasons


def _nearer_tau(fitted: Fitted, fit: Fit) -> float | None:
    """A round τ at the share of ones, unless the run has one near it."""
    share = fitted.groups[fit.group].moments.share_of_ones
    taus = (share if tau == "mean" else tau for tau in fitted.job.inference.tau)
    if not 0 < share < 0.99 or any(2 / 3 < share * (1 - t) / t / (1 - share) < 3 / 2 for t in taus):
        return None
    return float(f"{share:.2g}")


def _other_tau(fitted: Fitted, fit: Fit) -> str:
    tau = _nearer_tau(fitted, fit)
    return f" If the question allows, try a tau nearer the share of ones, {tau}." if tau else ""


def _wide_band(fitted: Fitted, fit: Fit, band: Band) -> Iterator[str]:
    boundary, n_terms = band.boundary, len(band.boundary.coefficients)
    design = fitted.groups[fit.group].design
    if boundary.failure:
        yield f"There is no band, because of {band_failure(design, boundary.failure)}."
    elif boundary.df < 3 * n_terms:
        yield (
            f"The band covers {count(n_terms, 'term')} with {count(round(boundary.df), 'degree')} "
            f"of freedom. Fewer terms or more {units_of(design)} would narrow it."
        )
    else:
        yield "The covariates move the chance little against the noise. A larger sample would help."
    if other := _other_tau(fitted, fit):
        yield f"Few rows may be near the threshold.{other}"


def _wide_flexible_band(fitted: Fitted, fit: Fit, curve: Flexible) -> Iterator[str]:
    units = units_of(fitted.groups[fit.group].design)
    if curve.band.is_silent:
        yield "Nobody's chance is further from tau than noise would put it, so nobody is labelled."
    yield f"More {units} would narrow the band: bigms power says how many."
    if fitted.job.model.by:
        yield "Each group of model.by is fitted alone. As terms, they would share their rows."
    elif not curve.band.is_silent:
        yield "Covariates that tell more about the outcome would move people away from tau."
    if other := _other_tau(fitted, fit):
        yield other.strip()


def _unsigned_cells(fitted: Fitted, fit: Fit) -> Iterator[str]:
    group, scenario = fitted.groups[fit.group], fit.scenario
    moments, unsigned = group.moments, (fit.signs == 0) & ~fit.in_conflict
    if fit.relaxation and fit.relaxation.log_alpha is not None:
        yield "The model is rejected, and widening dropped signs. A better index would keep them."
    if not unsigned.any() or not scenario.region.has_level:
        return
    width = group.intervals(scenario).half_width(fit.log_alpha_used)
    reach = width * moments.total_weight / moments.weight
    df = group.scores(scenario).df
    few = unsigned & (np.minimum(df, moments.n_clusters - 1) < _FEW_DF)
    few &= bool(group.design.clusters)
    thin = unsigned & (reach > _THIN * np.sqrt(scenario.tau * (1 - scenario.tau)))
    thin &= ~few | (moments.n_rows < 3 * _FEW_DF)

    def some(cells: Bools) -> str:
        return f"{int(cells.sum()):,} of the {count(unsigned.sum(), 'cell')} without a sign"

    found = []
    if few.any():
        text = (
            f"Few clusters: {some(few)} rest on fewer than {_FEW_DF} degrees of freedom. More "
            "clusters would help, as from pooling waves."
        )
        found.append((few, text))
    if thin.any():
        text = (
            f"Thin cells: {some(thin)} are too small to show a side of tau (median "
            f"{count(float(np.median(moments.n_rows[thin])), 'row')}). "
            f"{fewer_cells(fitted.job, group.cells)}{' Or use more rows.' * (not few.any())}"
        )
        found.append((thin, text))
    if (close := unsigned & ~few & ~thin).any():
        text = (
            f"Close to tau: {some(close)} have a mean within {reach[close].max():.2g} of it. "
            "A larger sample would sign some."
        )
        found.append((close, text))
    # The cause that holds back most of the population comes first.
    yield from (text for _, text in sorted(found, key=lambda pair: -moments.weight[pair[0]].sum()))


def _one_sided_levels(fitted: Fitted, fit: Fit) -> Iterator[str]:
    group, signs = fitted.groups[fit.group], fit.signs
    if not signs.any():
        return
    if signs.min() >= 0 or signs.max() <= 0:
        yield (
            f"Signs on one side only: no cell is clearly {'below' if signs.max() > 0 else 'above'} "
            "tau. Nothing limits the index on that side."
        )
        return
    levels = []
    for name in group.regressors.variables[1:]:
        if name not in group.cells.columns:
            continue
        values = group.cells.get_column(name).rename("value")
        has_own_term = any(name in term and "[" in term for term in group.regressors.terms)
        if has_own_term or values.n_unique() == 2:
            sides = pl.DataFrame({"value": values, "sign": signs}).group_by("value")
            spread = sides.agg(low=pl.min("sign"), high=pl.max("sign")).sort("value")
            one_sided = spread.filter((pl.col("low") >= 0) | (pl.col("high") <= 0))["value"]
            levels += [describe_cell({name: value}, fitted.labels) for value in one_sided]
    if levels:
        yield (
            f"Signs on one side only, or none: {listing(levels, separator='; ')}. Nothing limits "
            "such a level's coefficient on the other side. Merge it with another, or set "
            "model.bounds."
        )
