"""Warnings about the survey and its cells, whatever the scenario."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from bigms.aggregate.moments import Shifts
from bigms.pipeline.plan import Plan
from bigms.pipeline.survey import Survey
from bigms.text import count, listing

_OFF_SCALE, _STRAY_REPLICATE = 0.25, 0.5
_MANY_CELLS, _FEW_ROWS_EACH = 200, 10
_VERY_MANY_CELLS = 50_000
_LOOKS_NUMERIC = r"^[-+−$€£]?\s*\d[\d.,'\s]*%?$"


def about_survey(plan: Plan, survey: Survey) -> Iterator[str]:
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
            "up with model.bins or data.derive, and more cells will get a sign."
        )
    for bins in plan.rows.bins:
        asked = plan.job.model.bins[bins.name]
        if not isinstance(asked, list) and len(bins.edges) < len(asked.shares) + 2:
            yield (
                f"Quantiles of {bins.name!r} coincide, so it has only "
                f"{count(len(bins.edges) - 1, 'bin')}. With few values, it may need no bins."
            )
    if survey.shifts:
        yield from _about_replicates(plan, survey.shifts, moments.total_weight)
    factors = {factor for term in plan.index.terms for factor in term.factors}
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


def _about_replicates(plan: Plan, shifts: Shifts, total_weight: float) -> Iterator[str]:
    ratios = 1 + (shifts.ones + shifts.zeros).sum(axis=1) / total_weight
    names, typical = list(plan.rows.replicates.values()), float(np.median(ratios))
    strays = [names[r] for r in np.flatnonzero(np.abs(ratios - typical) > _STRAY_REPLICATE)]
    if abs(ratios.mean() - 1) > _OFF_SCALE and abs(typical - 1) > _OFF_SCALE:
        yield (
            f"A typical replicate weight sums to {typical:.3g} times data.weight, so the standard "
            "errors are far too large. Replicates must be whole weights, on the same scale."
        )
    elif strays and np.median(np.abs(ratios - typical)) < _STRAY_REPLICATE / 20:
        yield f"The total of {listing(strays)} is unlike the other replicate weights'. Is it one?"
