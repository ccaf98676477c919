"""The warnings of a run: what a careful reader of its results should know."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import polars as pl

from bigms.inference.regions import needs_strict_fit
from bigms.run.fits import Fit, intervals_of
from bigms.run.label import Tally
from bigms.run.plan import Plan
from bigms.run.survey import Survey
from bigms.text import count, describe_cell, listing

_MANY_CELLS, _FEW_ROWS_EACH = 200, 10
_VERY_MANY_CELLS = 50_000
_LOOKS_NUMERIC = r"^[-+−$€£]?\s*\d[\d.,'\s]*%?$"


def plan_warnings(plan: Plan) -> list[str]:
    tables = filter(None, [plan.survey, plan.targets.table])
    return [warning for table in tables for warning in table.warnings]


def run_warnings(
    plan: Plan, survey: Survey, terms: list[str], fits: list[Fit], tally: Tally
) -> list[str]:
    warnings = [*plan_warnings(plan), *_about_survey(plan, survey)]
    if unscorable := tally[0, "n_unscorable"]:
        warnings.append(
            f"{count(unscorable, 'target')} of {tally[0, 'n_targets']:,} could not be scored, for "
            "a missing value or a level that the survey lacks."
        )
    scenarios_of = defaultdict(list)
    for fit in fits:
        for message in _about_fit(plan, survey, terms, fit):
            scenarios_of[message].append(fit.scenario.scenario)
    for message, numbers in scenarios_of.items():
        where = f"Scenario{'s' * (len(numbers) > 1)} {listing(numbers, most=10)}: "
        warnings.append(message if len(numbers) == len(fits) else where + message)
    return warnings


def _about_survey(plan: Plan, survey: Survey) -> Iterator[str]:
    moments, cells = survey.moments, survey.cells
    if moments.share_of_ones in (0, 1):
        yield (
            f"The outcome is {moments.share_of_ones:.0f} in every used row. Check the spelling "
            "and the codes in data.outcome."
        )
    if moments.lonely_strata:
        yield (
            f"Strata with a single cluster: {moments.lonely_strata:,} of {moments.total_strata:,}. "
            "The random design centres each on the mean of all clusters, which is conservative."
        )
    if lone := int((moments.n_clusters == 1).sum()):
        yield (
            f"Cells within a single cluster: {lone:,} of {moments.n_cells:,}. Their variance "
            "cannot be estimated, and the guarded region gives them no sign."
        )
    rows_each = float(np.median(moments.n_rows))
    is_thin = moments.n_cells > _MANY_CELLS and rows_each < _FEW_ROWS_EACH
    if is_thin or moments.n_cells > _VERY_MANY_CELLS:
        sizes = {values.name: values.rename("").n_unique() for values in cells.iter_columns()}
        name = max(sizes, key=sizes.__getitem__)
        yield (
            f"There are {moments.n_cells:,} cells, and the median one has "
            f"{count(rows_each, 'row')}. The column {name!r} has {sizes[name]:,} values: cut it "
            "into bins with data.derive, and more cells will get a sign."
        )
    factors = {factor.expr for term in plan.index.formula for factor in term.factors}
    for values in cells.iter_columns():
        if values.dtype == pl.String:
            yield from _about_levels(plan, values.name, values.rename(""), values.name in factors)


def _about_levels(plan: Plan, name: str, values: pl.Series, is_term: bool) -> Iterator[str]:
    levels = values.unique().sort()
    if is_term and levels.str.contains(_LOOKS_NUMERIC).sum() > len(levels) / 2:
        stray = plan.survey.non_numbers.get(name, levels[-1])
        yield (
            f"The column {name!r} looks numeric but is text (it holds {stray!r}), so it counts as "
            f"{count(len(levels), 'category', 'categories')}. List stray values in data.missing, "
            "convert it with data.derive, or wrap it in C()."
        )
    looks = levels.str.normalize("NFKC").str.to_lowercase().str.replace_all(r"[\s\p{C}]", "")
    if len(alike := levels.filter(looks.is_duplicated())):
        yield (
            f"The column {name!r} has levels that differ only in case, spaces or encoding, and "
            f"they make separate cells: {listing(map(ascii, alike))}."
        )


def _about_fit(plan: Plan, survey: Survey, terms: list[str], fit: Fit) -> Iterator[str]:
    scenario, solution = fit.scenario, fit.solution
    if scenario.region == "asymptotic":
        guarded = intervals_of(survey.moments, scenario._replace(region="guarded"))
        if fragile := int((fit.signs != guarded.signs(scenario.alpha)).sum()):
            yield (
                f"The guarded region would remove {count(fragile, 'sign')}. In thin cells, the "
                "asymptotic region is wrong more often than alpha says."
            )
    if solution.polytope is None:
        yield _about_rejection(plan, survey, fit)
        return
    if not fit.signs.any():
        yield (
            "No cell has a sign: none is clearly above or below tau, so the data do not limit "
            "the coefficients. Coarser cells or a larger alpha may help."
        )
    elif solution.fits_reversed:
        yield (
            f"The signs fit both values of model.scale, so the direction of {terms[0]} is your "
            "assumption, not a finding."
        )
    if solution.max_epsilon == 0 and not needs_strict_fit(scenario.region):
        yield (
            "The signs fit only with the index at exactly 0 in some cells (max_epsilon is 0), "
            "which the model rules out. Labels that rest on a bound of 0 may be wrong."
        )
    if boxed := [term for term, is_set in zip(terms, solution.set_by_box, strict=True) if is_set]:
        yield f"model.box or model.bounds, not the data, sets an end of {listing(boxed)}."


def _about_rejection(plan: Plan, survey: Survey, fit: Fit) -> str:
    solution, moments = fit.solution, survey.moments
    cells = [
        f"{describe_cell(survey.cells.row(cell, named=True))}: "
        f"{'above' if fit.signs[cell] > 0 else 'below'} tau "
        f"(mean {moments.ones[cell] / moments.weight[cell]:.3g})"
        for cell in np.flatnonzero(solution.in_conflict).tolist()
    ]
    lines = [
        "The data reject the model: no coefficients fit the signs. These cannot all hold:",
        "  " + listing(cells, most=12, separator="\n  "),
    ]
    if solution.fits_reversed:
        lines.append(f"The signs fit with model.scale = {-plan.job.model.scale}.")
    if solution.fits_without_box:
        lines.append("model.box or model.bounds causes this: the signs fit without them.")
    if solution.max_epsilon > 0:
        lines.append(f"The signs fit with inference.epsilon up to {solution.max_epsilon:.6g}.")
    if len(lines) == 2:
        lines.append("Add terms to model.index that tell these cells apart.")
    return "\n".join(lines)
