"""Steps that warnings and advice offer, each only where the job can take it."""

from collections.abc import Sequence

import polars as pl

from bigms.job.schema import Job
from bigms.method.binning import WITHOUT_LOGIT
from bigms.method.chances import Flexible
from bigms.method.design import SurveyDesign
from bigms.method.fits import Solution
from bigms.method.regions import Region
from bigms.method.scenarios import REGIONS
from bigms.runtime.text import count, listing

MOST_STEPS = 3
# Bins would not thin out a variable with no more values than these.
_FEW_VALUES, _FEW_INTERVALS = 12, 4


def try_flexible(job: Job) -> list[str]:
    """Point to the flexible region, unless this job would be refused it."""
    if job.model.intervals:
        return []
    if job.model.logit and all(REGIONS[name].needs_rows for name in job.inference.region):
        return [WITHOUT_LOGIT]
    verb = "See this run's scenario with" if Flexible.name in job.inference.region else "Try"
    return [f'{verb} region = "flexible", which fits the chance to the rows and needs no cells.']


def band_failure(design: SurveyDesign, failure: str) -> str:
    """Say why there is no band, in terms of this design's own units."""
    return failure.replace("clusters", units_of(design))


def units_of(design: SurveyDesign) -> str:
    """Name what the design counts as independent: clusters, rows or replicates."""
    return "clusters" if design.clusters else "rows" if design.has_known_units else "replicates"


def fewer_cells(job: Job, cells: pl.DataFrame) -> str:
    """Say how this job could have fewer cells."""
    model = job.model
    variable_of = {end: name for name, ends in model.interval_columns.items() for end in ends}
    sizes = {v.name: v.rename("").n_unique() for v in cells if v.name not in model.by}
    name = max(sizes, key=sizes.__getitem__, default=cells.columns[0])
    values = count(size := sizes.get(name, 1), "value")
    if name in variable_of and size > _FEW_INTERVALS:
        return f"For fewer cells, give {variable_of[name]!r} wider intervals: it has {size:,}."
    if size <= _FEW_VALUES:
        return "For fewer cells, leave a variable out." if len(sizes) > 1 else "Merge some values."
    if cells.schema[name].is_numeric() and name not in model.cells and not model.logit:
        return f"The column {name!r} has {values}: cut it up with model.bins or data.derive."
    return f"The column {name!r} has {values}: merge some with data.derive."


def after_rejection(
    job: Job,
    region: Region,
    solution: Solution | None = None,
    first: str = "",
    omitted: Sequence[str] = (),
) -> str:
    """Give a rejection's likeliest cause, then a line for each step with what it gives up.

    `first` is the index's first term. `omitted` are the columns outside the index in which the
    cells in conflict differ. Without a solution, only general causes are named.
    """
    cause, step = _cause(region, solution, first, omitted)
    steps = [step]
    if try_flexible(job):
        steps.append(
            'Set region = "flexible", whose boundary may bend. It gives up the promise for each '
            "label, for one about the share of wrong labels."
        )
    if job.model.on_conflict != "max_score":
        steps.append(
            'Set model.on_conflict = "max_score", which sets aside the least evidence that makes '
            "the model fit. It gives up the confidence level."
        )
    return cause + "".join(f"\n- {step}" for step in steps)


def _cause(
    region: Region, solution: Solution | None, first: str, omitted: Sequence[str]
) -> tuple[str, str]:
    if solution and solution.fits_without_box:
        return (
            "The job's limits on the coefficients cause it: the cells fit without them.",
            "Widen model.box or model.bounds. That gives up the labels that rested on them.",
        )
    if solution and solution.max_epsilon > 0:
        return (
            f"The margin ε causes it: the cells fit with ε up to {solution.max_epsilon:.6g}.",
            "Lower inference.epsilon. That gives up the labels that rested on the margin.",
        )
    if solution and (solution.fits_reversed or solution.fits_flipped):
        name = first if solution.fits_reversed else solution.fits_flipped[0]
        key = "model.scale" if solution.fits_reversed else "model.directions"
        return (
            f"The cells fit if the chance moves the other way with {name}.",
            f"Reverse it in {key}, if that makes sense. The direction then comes from these "
            "data, which gives up part of the confidence level.",
        )
    if not region.has_level:
        return (
            "Every cell's share was taken at face value, so noise may be the cause.",
            'Set region = "guarded". That gives up the cells that are too small to be sure of.',
        )
    if omitted:
        return (
            f"The cells in conflict differ in {listing(omitted)}, which the index leaves out.",
            f"Add {listing(omitted)} to model.index, or to model.by for separate fits. A freer "
            "model gives up some labels.",
        )
    return (
        "The index may be too simple for the cells in conflict.",
        "Add a term to model.index that tells those cells apart, such as a square or an "
        "interaction, or fit them apart with model.by. A freer model gives up some labels.",
    )
