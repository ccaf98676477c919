"""Steps that warnings and advice offer, each only where the job can take it."""

from collections.abc import Callable, Sequence

import polars as pl

from bigms.job.schema import Job
from bigms.method.binning import WITHOUT_LOGIT
from bigms.method.chances import Flexible
from bigms.method.design import SurveyDesign
from bigms.method.fits import Solution
from bigms.method.regions import Region
from bigms.method.scenarios import REGIONS, unheeded_keys
from bigms.report.trials import Change, Outcome
from bigms.runtime.text import count, listing

MOST_STEPS = 3
_FREER_MODEL = (
    "Add a term to model.index that tells the cells in conflict apart, such as a square or an "
    "interaction, or fit them apart with model.by. A freer model gives up some labels."
)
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


def flexible_change(job: Job) -> Change | None:
    """Find the setting that gives this job a flexible scenario, if one can."""
    regions, alone = job.inference.region, job.inference.model_copy(update={"region": ["flexible"]})
    if job.model.intervals or (job.model.logit and all(REGIONS[n].needs_rows for n in regions)):
        return None
    # Some keys are refused unless another region in the list uses them.
    needs_others = job.model.logit or unheeded_keys(job.model_copy(update={"inference": alone}))
    wanted = [*dict.fromkeys([*regions, "flexible"])] if needs_others else "flexible"
    return Change("inference", "region", wanted)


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
    outcome: Callable[[Change], Outcome | None] = lambda change: None,
) -> str:
    """Give a rejection's likeliest cause, then each step with what it gives up.

    `first` is the index's first term. `omitted` are the columns outside the index in which the
    cells in conflict differ. Without a solution, only general causes are named.
    """
    cause, step, change = _cause(job, region, solution, first, omitted)
    if change and (found := outcome(change)):
        if found.is_possible:
            share = f"{'at least ' * bool(job.model.interval_columns)}{found.share:.1%}"
            step += f" The model then fits, and labels {share} of the population.{change.lines}"
        else:
            step = _FREER_MODEL
    steps = [step + (change.lines if change and not found else "")]
    if change := flexible_change(job):
        steps.append(
            'Set region = "flexible", whose boundary may bend, and which no conflict stops. It '
            f"gives up the promise for each label, for one about their share.{change.lines}"
        )
    if job.model.on_conflict != "max_score":
        steps.append(
            "Set aside the least evidence that makes the model fit. That gives up the confidence "
            f"level.{Change('model', 'on_conflict', 'max_score').lines}"
        )
    return "\n- ".join([cause, *steps])


def _cause(
    job: Job, region: Region, solution: Solution | None, first: str, omitted: Sequence[str]
) -> tuple[str, str, Change | None]:
    if solution and solution.fits_without_box:
        return (
            "The job's limits on the coefficients cause it: the cells fit without them.",
            "Widen model.box or model.bounds. That gives up the labels that rested on them.",
            None,
        )
    if solution and solution.max_epsilon > 0:
        return (
            f"The margin ε causes it: the cells fit with ε up to {solution.max_epsilon:.6g}.",
            "Lower inference.epsilon. That gives up the labels that rested on the margin.",
            Change("inference", "epsilon", float(f"{0.9 * solution.max_epsilon:.2g}")),
        )
    if solution and (solution.fits_reversed or solution.fits_flipped):
        name = first if solution.fits_reversed else solution.fits_flipped[0]
        scale = job.model.scale if solution.fits_reversed else None
        return (
            f"The cells fit if the chance moves the other way with {name}.",
            f"Reverse it in model.{'scale' if scale else 'directions'}, if that makes sense. The "
            "direction then comes from these data, which gives up part of the confidence level.",
            Change("model", "scale", -scale) if scale else None,
        )
    if not region.has_level:
        return (
            "Every cell's share was taken at face value, so noise may be the cause.",
            'Set region = "guarded". That gives up the cells that are too small to be sure of.',
            Change("inference", "region", "guarded"),
        )
    if omitted:
        terms = (f"C({name if name.isidentifier() else f'`{name}`'})" for name in omitted)
        return (
            f"The cells in conflict differ in {listing(omitted)}, which the index leaves out.",
            f"Add {listing(omitted)} to model.index. A freer model gives up some labels.",
            Change("model", "index", " + ".join([job.model.index, *terms])),
        )
    return "The index may be too simple for the cells in conflict.", _FREER_MODEL, None
