"""The warnings of a run: about its survey, its targets and its fits."""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator

import numpy as np
import polars as pl

from bigms.job.index import Index
from bigms.job.schema import Decision, Job, Quantiles
from bigms.method.bands import Band
from bigms.method.bases import Bounds
from bigms.method.binning import Points, chooses_cells
from bigms.method.chances import Flexible
from bigms.method.decisions import NO_LABEL, least_regret_action
from bigms.method.fits import Fit, Fitted, Solution, is_strict
from bigms.method.groups import Group
from bigms.method.scenarios import REGIONS, bases_of, unheeded_keys
from bigms.report.remedies import band_failure, fewer_cells, try_flexible
from bigms.report.wording import NO_VOUCHER
from bigms.results.swallowed import swallowed_in_survey, swallowed_in_targets
from bigms.results.targets import TargetPlan
from bigms.results.writing import Tally
from bigms.runtime.text import count, describe_cell, listing, tiny_number
from bigms.sources.source import Table
from bigms.survey.rows import RowPlan
from bigms.survey.scan import Survey

_MANY_CELLS, _FEW_ROWS_EACH = 200, 10
_VERY_MANY_CELLS = 50_000
_LOOKS_NUMERIC = r"^[-+−$€£]?\s*\d[\d.,'\s]*%?$"
_MOST_MESSAGES, _MOST_KEPT = 30, 1000


def about_survey(
    job: Job, index: Index, rows: RowPlan, table: Table, survey: Survey, points: Points | None
) -> Iterator[str]:
    """Warn of what is doubtful in the survey's outcome, design, cells and levels."""
    moments, cells = survey.moments, survey.cells
    if moments.share_of_ones in (0, 1):
        yield (
            f"The outcome is {moments.share_of_ones:.0f} in every used row. Check the spelling "
            "and the codes in data.outcome."
        )
    yield from rows.design.warnings(moments, survey.shifts)
    yield from swallowed_in_survey(rows, table)
    if Bounds in bases_of(job.inference) and not rows.is_pooled:
        yield from _about_cells(job, rows, survey)
    factors = {factor for term in index.terms for factor in term.factors}
    for values in (points.values if points else cells).iter_columns():
        if values.dtype == pl.String:
            yield from _about_levels(table, values.name, values.rename(""), values.name in factors)


def _about_cells(job: Job, rows: RowPlan, survey: Survey) -> Iterator[str]:
    moments, cells = survey.moments, survey.cells
    if lone := int((moments.n_clusters == 1).sum()):
        unit = "within a single cluster" if rows.design.clusters else "with a single row"
        regions = (REGIONS[name] for name in job.inference.region)
        careful = [region.name for region in regions if region.is_strict]
        effect = f", so they get no sign under {listing(careful)}" if careful else ""
        yield (
            f"Cells {unit}: {lone:,} of {moments.n_cells:,}. Their variance cannot be "
            f"estimated{effect}."
        )
    rows_each = float(np.median(moments.n_rows))
    is_thin = moments.n_cells > _MANY_CELLS and rows_each < _FEW_ROWS_EACH
    if (is_thin or moments.n_cells > _VERY_MANY_CELLS) and not chooses_cells(job):
        steps = [*try_flexible(job), fewer_cells(job, cells)]
        yield (
            f"There are {moments.n_cells:,} cells, and the median one has "
            f"{count(rows_each, 'row')}. {' '.join(steps)}"
        )
    for bins in rows.bins:
        asked = job.model.bins.get(bins.name)
        if isinstance(asked, Quantiles) and len(bins.edges) < len(asked.shares) + 2:
            yield (
                f"Quantiles of {bins.name!r} coincide, so it has only "
                f"{count(len(bins.edges) - 1, 'bin')}. With few values, it may need no bins."
            )


def _about_levels(table: Table, name: str, values: pl.Series, is_term: bool) -> Iterator[str]:
    levels = values.unique().sort()
    if is_term and levels.str.contains(_LOOKS_NUMERIC).sum() > len(levels) / 2:
        stray = table.non_numbers.get(name, levels[-1])
        yield (
            f"The column {name!r} looks numeric but is text (it holds {stray!r}), so it counts as "
            f"{count(len(levels), 'category', 'categories')}. List stray values in data.missing, "
            "convert it with data.derive, or wrap it in C()."
        )
    looks = levels.str.replace(r"^0+(\d+)$", "$1")
    if len(alike := levels.filter(looks.is_duplicated())):
        yield (
            f"The column {name!r} has levels that differ only in leading zeros, and they make "
            f"separate cells: {listing(map(ascii, alike))}."
        )


def about_fit(fitted: Fitted, fit: Fit) -> Iterator[str]:
    group, scenario, solution = fitted.groups[fit.group], fit.scenario, fit.solution
    yield from scenario.region.warnings(group.scores(scenario), fit.signs, fit.log_alpha_used)
    if fit.status != "ok":
        original = fit.relaxation.original if fit.relaxation else solution
        yield "\n".join([*_conflict(fitted, fit, original), *_way_out(fitted, fit)])
    if fit.band:
        yield from _about_band(group, fit, fit.band)
    if fit.flexible and fit.flexible.fit.failure and (fit.check or fit.basis(Flexible)):
        cause = band_failure(group.design, fit.flexible.fit.failure)
        effect = "the check withdraws all labels" if fit.check else "it gives no labels"
        yield f"The flexible fit failed, because of {cause}. So {effect} but the cells' own."
    if group.is_pooled or not fit.bounds:
        return
    if fit.signs.any():
        yield from _about_directions(group, fit)
    elif not fit.band:
        cause = (
            "No cell has a sign: none is clearly above or below tau, so the data do not limit "
            "the coefficients."
        )
        steps = try_flexible(fitted.job)
        yield " ".join([cause, *steps, "Coarser cells may help."])
    if solution.max_epsilon == 0:
        yield (
            "The signs fit only with the index at exactly 0 in some cells (max_epsilon is 0), "
            "which the model rules out. Labels that rest on a bound of 0 may be wrong."
        )
    if boxed := list(itertools.compress(group.names, solution.set_by_box)):
        yield f"model.box or model.bounds, not the data, sets an end of {listing(boxed)}."


def _about_directions(group: Group, fit: Fit) -> Iterator[str]:
    first = group.regressors.terms[0]
    if fit.solution.fits_reversed and not (fit.band and fit.band.first_side):
        yield (
            f"The signs fit both values of model.scale, so the direction of {first} is your "
            f"assumption, not a finding.{_pointing(group, 0)}"
        )
    for name in fit.solution.fits_flipped:
        term = group.regressors.terms.index(name)
        assumed, other = ("up", "down")[:: int(group.constraints.directions[term - 1])]
        yield (
            f"The direction of {name} is assumed to be {assumed}, but the signs fit {other} too, "
            f"so labels may be wrong.{_pointing(group, term)} If you are not sure, set "
            f'model.directions = {{ {name} = "unknown" }}.'
        )


def _pointing(group: Group, term: int) -> str:
    """A sentence if a least-squares line through the cells' means runs against the assumption."""
    layers = group.constraints.regressors
    middles = np.where(np.isfinite(layers), layers, layers[::-1]).mean(axis=0)
    known = np.isfinite(middles).all(axis=1)
    root = np.sqrt(group.moments.weight[known])
    slopes = np.linalg.lstsq(middles[known] * root[:, None], group.moments.means[known] * root)[0]
    assumed = [group.constraints.scale, *group.constraints.directions][term]
    return " The cells' means point the other way." if slopes[term] * assumed < 0 else ""


def _about_band(group: Group, fit: Fit, band: Band) -> Iterator[str]:
    first, boundary = group.regressors.terms[0], band.boundary
    if boundary.failure:
        yield (
            f"The {band.name} band labels nothing, because of "
            f"{band_failure(group.design, boundary.failure)}. best_guess is still given."
        )
        return
    if band.first_side * band.scale < 0:
        yield (
            f"The data give {first} the opposite direction to model.scale. The band's labels do "
            f"not rest on that setting, but it should be {band.first_side}."
        )
    elif not band.first_side and fit.status != "rejected":
        yield (
            f"The band does not show the direction of {first}, which sets the index's unit, so "
            f"lower and upper are often infinite. Its labels stand.{_stronger(group, band)}"
        )
    if (is_free := boundary.is_free) is not None and is_free.any():
        yield (
            f"The {band.name} fit cannot determine "
            f"{listing(itertools.compress(group.regressors.terms, is_free))}: separation, "
            "collinear terms, few clusters or events, or no rows near the threshold. It labels no "
            "target that depends on that."
        )


def _stronger(group: Group, band: Band) -> str:
    """Name the term whose direction is clearest, among those that could come first."""
    each, terms = np.eye(len(band.boundary.coefficients)), group.regressors.terms
    clarity = np.abs(band.boundary.coefficients) / band.reaches(each)
    clarity *= [term != "Intercept" and "[" not in term for term in terms]
    if clarity.max() > 1:
        return f" Put {terms[clarity.argmax()]} first, whose direction is clear."
    return ' No numeric term has a clear direction; region = "flexible" needs none.'


def about_logit(fitted: Fitted, fit: Fit) -> Iterator[str]:
    if not fitted.logits:
        return
    logit, group = fitted.logits[fit.group], fitted.groups[fit.group]
    is_known = logit.is_known
    unknown = [t for t, known in zip(group.regressors.terms, is_known, strict=False) if not known]
    if logit.separated.any():
        yield (
            f"The logit has separation: it fits {count(logit.separated.sum(), 'cell')} perfectly, "
            f"so it has no finite estimate of {listing(unknown)}. Those, and the labels that "
            "depend on them, are null. Merge thin levels."
        )
    elif unknown:
        yield f"The terms {listing(unknown)} are collinear, so the logit has no estimate of them."
    if np.isnan(logit.coefficients).any():
        yield "The logit did not converge, so its results are null."
    elif is_known[0] and all(logit.coefficients[0] * v.scale < 0 for v in group.variants):
        yield f"The logit gives {group.names[0]} the opposite sign to model.scale."


def _conflict(fitted: Fitted, fit: Fit, solution: Solution) -> Iterator[str]:
    has_p = fit.log_p_value is not None and fit.log_p_value < math.log(fit.scenario.alpha)
    test = f" (p = {tiny_number(fit.log_p_value or 0)})" if has_p else ""
    yield f"The data reject the model{test}: no coefficients fit the signs. These cannot all hold:"
    group = fitted.groups[fit.group]
    means = group.moments.means
    lines = [
        f"{describe_cell(group.cells.row(cell, named=True), fitted.labels)}: "
        f"{'above' if solution.signs[cell] > 0 else 'below'} tau (mean {means[cell]:.3g})"
        for cell in np.flatnonzero(solution.in_conflict).tolist()
    ]
    yield "  " + listing(lines, most=12, separator="\n  ")
    yield from ways_to_fit(fitted, fit, solution)


def ways_to_fit(fitted: Fitted, fit: Fit, solution: Solution) -> list[str]:
    """Name each change of the job under which a rejected fit's signs would hold."""
    group, strict = fitted.groups[fit.group], is_strict(fitted.job.model, fit.scenario)
    scale, margin = -group.constraints.scale, solution.max_epsilon
    ways = {
        f"model.scale = {scale}, the other direction of {group.names[0]}": solution.fits_reversed,
        **{
            f"the other direction of {n}. Set it in model.directions": True
            for n in solution.fits_flipped
        },
        "no model.box or model.bounds. Widen those": solution.fits_without_box,
        f"inference.epsilon up to {margin:.6g}": margin > 0,
        "inference.epsilon = 0, though only just": margin == 0 and not strict,
    }
    found = [f"The signs fit with {way}." for way, holds in ways.items() if holds]
    return found or ["Add terms to model.index that tell these cells apart, or use model.by."]


def _way_out(fitted: Fitted, fit: Fit) -> Iterator[str]:
    relaxation, can_widen = fit.relaxation, fit.log_p_value not in (None, -math.inf)
    if relaxation is None:
        if fitted.job.model.on_conflict == "widen":
            cause = (
                "sample signs have no alpha"
                if fit.log_p_value is None
                else "no alpha is small enough"
            )
            yield f"Widening cannot help: {cause}."
        widen = ' or "widen"' if can_widen else ""
        if fit.band:
            yield (
                "Labels from a cell's own sign stand, and best_guess is given. The rest are "
                "withheld."
            )
        if try_flexible(fitted.job):
            yield 'With region = "flexible", the boundary may bend, and cells keep their signs.'
        yield f'To get labels regardless, set model.on_conflict = "max_score"{widen}.'
        return
    dropped = (
        f"{int(fit.in_conflict.sum()):,} of {int((relaxation.original.signs != 0).sum()):,} signs"
    )
    if relaxation.log_alpha is not None:
        yield f"Shrinking alpha to {tiny_number(relaxation.log_alpha)} dropped {dropped}."
    else:
        yield f"max_score dropped {dropped}."
    if relaxation.is_tied:
        yield "There is a tie: dropping other signs loses as little, and would give other bounds."
    if relaxation.gap:
        yield (
            f"Its search ended at model.time_limit with a gap of {relaxation.gap:.1%}, so a longer "
            "search, or a faster machine, may drop other signs."
        )
    yield NO_VOUCHER


def about_targets(targets: TargetPlan, decision: Decision) -> list[str]:
    """Warn of what was guessed in reading the targets, and of costs that rule out abstaining."""
    warnings = list(targets.table.warnings if targets.table else [])
    if decision.rule == "abstain" and (label := least_regret_action(decision.costs)) != NO_LABEL:
        warnings.append(
            "With these decision.costs, abstaining has more regret than a mistake, so every target "
            f"that the bounds leave open is labelled {label}."
        )
    return warnings


def result_warnings(
    targets: TargetPlan, fitted: Fitted, tally: Tally
) -> tuple[list[str], dict[str, list[int]]]:
    """Give the warnings of a run's second half, and the manifest's `fit_warnings`."""
    warnings = [*about_targets(targets, fitted.job.decision), *swallowed_in_targets(targets)]
    warnings += filter(None, [unheeded_keys(fitted.job)])
    if unscorable := tally.total("n_unscorable"):
        warnings.append(
            f"{count(unscorable, 'target')} of {tally.total('n_targets'):,} could not be scored, "
            "for a missing value or a level that the survey lacks."
        )
    by_fit: dict[str, list[int]] = {}
    for about in (
        lambda fit: about_fit(fitted, fit),
        lambda fit: _about_contradictions(tally.of(fit)),
        lambda fit: about_logit(fitted, fit),
    ):
        positions = positions_by_message(fitted, about)
        warnings += named(fitted, positions)
        by_fit |= dict(itertools.islice(positions.items(), _MOST_KEPT))
    return warnings, by_fit


def _about_contradictions(found: dict[str, float]) -> Iterator[str]:
    if found["n_contradicted"] or found["share_contradicted"]:
        yield (
            f"The smooth band contradicts a cell or the bounds for "
            f"{count(found['n_contradicted'], 'target')} and {found['share_contradicted']:.2%} of "
            "the population. The weaker basis gave those labels. This is evidence against "
            "smoothness, so doubt the labels that rest on it."
        )


def positions_by_message(
    fitted: Fitted, about: Callable[[Fit], Iterable[str]]
) -> dict[str, list[int]]:
    """Collect each message that `about` gives, with the positions of its fits."""
    positions = defaultdict(list)
    for position, fit in enumerate(fitted.fits):
        for message in about(fit):
            positions[message].append(position)
    return dict(positions)


def named(fitted: Fitted, positions: dict[str, list[int]]) -> list[str]:
    """Start each message with the fits that it concerns, and count any past the limit."""
    messages = [
        _whose(fitted, [fitted.fits[position] for position in places]) + message
        for message, places in itertools.islice(positions.items(), _MOST_MESSAGES)
    ]
    if hidden := len(positions) - len(messages):
        messages.append(f"{hidden:,} more like these, for other groups or scenarios.")
    return messages


def _whose(fitted: Fitted, fits: list[Fit]) -> str:
    groups = sorted({fit.group for fit in fits})
    scenarios = sorted({fit.scenario.scenario for fit in fits})
    parts = []
    if len(scenarios) * len(fitted.groups) < len(fitted.fits):
        parts.append(f"Scenario{'s' * (len(scenarios) > 1)} {listing(scenarios, most=10)}")
    if len(groups) < len(fitted.groups):
        keys = (describe_cell(fitted.groups[group].key, fitted.labels) for group in groups)
        parts.append(f"{'for' if parts else 'For'} {listing(keys, separator='; ')}")
    if len(fits) < len(groups) * len(scenarios):
        parts.append(f"{'in' if parts else 'In'} {len(fits):,} of the fits")
    return ", ".join(parts) + ": " if parts else ""
