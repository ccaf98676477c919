"""Warnings about one fit."""

import math
from collections.abc import Iterator

import numpy as np

from bigms.arrays import Bools, Ints
from bigms.model.fits import Fit, is_strict
from bigms.model.fitted import Fitted
from bigms.solve.solution import Solution
from bigms.text import count, describe_cell, listing, tiny_number

_NO_VOUCHER = "The stated confidence level no longer vouches for the model."


def about_fit(fitted: Fitted, fit: Fit) -> Iterator[str]:
    group, scenario, solution = fitted.groups[fit.group], fit.scenario, fit.solution
    if scenario.region == "asymptotic":
        guarded = group.intervals(scenario._replace(region="guarded"))
        if fragile := int(
            (fit.signs * (guarded.signs(fit.log_alpha_used) == 0)).astype(bool).sum()
        ):
            yield (
                f"The guarded region would remove {count(fragile, 'sign')}. In thin cells, the "
                "asymptotic region is wrong more often than alpha says."
            )
    if fit.status != "ok":
        original = fit.relaxation.original if fit.relaxation else solution
        yield "\n".join([*_conflict(fitted, fit, original), *_way_out(fitted, fit)])
    if fit.status == "rejected":
        return
    if not fit.signs.any():
        yield (
            "No cell has a sign: none is clearly above or below tau, so the data do not limit "
            "the coefficients. Coarser cells or a larger alpha may help."
        )
    elif solution.fits_reversed:
        yield (
            f"The signs fit both values of model.scale, so the direction of {group.names[0]} is "
            "your assumption, not a finding."
        )
    if solution.max_epsilon == 0:
        yield (
            "The signs fit only with the index at exactly 0 in some cells (max_epsilon is 0), "
            "which the model rules out. Labels that rest on a bound of 0 may be wrong."
        )
    if boxed := [
        name for name, is_set in zip(group.names, solution.set_by_box, strict=True) if is_set
    ]:
        yield f"model.box or model.bounds, not the data, sets an end of {listing(boxed)}."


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
    elif is_known[0] and logit.coefficients[0] * fitted.job.model.scale < 0:
        yield f"The logit gives {group.names[0]} the opposite sign to model.scale."


def _conflict(fitted: Fitted, fit: Fit, solution: Solution) -> Iterator[str]:
    has_p = fit.log_p_value is not None and fit.log_p_value < math.log(fit.scenario.alpha)
    test = f" (p = {tiny_number(fit.log_p_value or 0)})" if has_p else ""
    yield f"The data reject the model{test}: no coefficients fit the signs. These cannot all hold:"
    yield _cells(fitted, fit, solution.in_conflict, solution.signs)
    hints = []
    if solution.fits_reversed:
        hints.append(f"The signs fit with model.scale = {-fitted.job.model.scale}.")
    if solution.fits_without_box:
        hints.append("model.box or model.bounds causes this: the signs fit without them.")
    if solution.max_epsilon > 0:
        hints.append(f"The signs fit with inference.epsilon up to {solution.max_epsilon:.6g}.")
    elif solution.max_epsilon == 0 and not is_strict(fitted.job.model, fit.scenario):
        hints.append("The signs fit with inference.epsilon = 0, though only just.")
    yield from hints or _changes_to_try(fitted, fit)


def _changes_to_try(fitted: Fitted, fit: Fit) -> Iterator[str]:
    """For a conflict that no single setting is known to resolve."""
    yield "Add terms to model.index that tell these cells apart, or use model.by."
    model = fitted.job.model
    for name in fitted.groups[fit.group].regressors.terms[1:]:
        if name in model.interval_columns and name not in model.bounds:
            yield (
                f"As {name} is an interval variable, its sign is assumed. If its effect is "
                f"negative, set model.bounds = {{ {name} = [-inf, 0] }}."
            )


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
        yield f'To get labels regardless, set model.on_conflict = "max_score"{widen}.'
        return
    dropped = (
        f"{int(fit.in_conflict.sum()):,} of {int((relaxation.original.signs != 0).sum()):,} signs"
    )
    if relaxation.log_alpha is not None:
        yield f"Shrinking alpha to {tiny_number(relaxation.log_alpha)} dropped {dropped}."
    else:
        yield f"max_score dropped {dropped}."
    if relaxation.gap:
        yield (
            f"Its search ended at model.time_limit with a gap of {relaxation.gap:.1%}, so a longer "
            "search, or a faster machine, may drop other signs."
        )
    yield _NO_VOUCHER


def _cells(fitted: Fitted, fit: Fit, chosen: Bools, signs: Ints) -> str:
    group = fitted.groups[fit.group]
    means = group.moments.means
    lines = [
        f"{describe_cell(group.cells.row(cell, named=True), fitted.labels)}: "
        f"{'above' if signs[cell] > 0 else 'below'} tau (mean {means[cell]:.3g})"
        for cell in np.flatnonzero(chosen).tolist()
    ]
    return "  " + listing(lines, most=12, separator="\n  ")
