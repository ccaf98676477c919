"""The logit comparison. Its variances come from the stored sums, not from the rows."""

from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl
from scipy import sparse, special

from bigms.aggregate.moments import Shifts
from bigms.aggregate.stored import Slice
from bigms.arrays import Floats
from bigms.data.rows import RowPlan
from bigms.inference.logit import Logit
from bigms.inference.sandwich import StratumTotals, design_variance, stratum_totals
from bigms.model.fitted import Fitted
from bigms.model.groups import Group
from bigms.output.tables import LOGIT
from bigms.run.graph import Graph
from bigms.run.plan import Plan
from bigms.run.shuffle import gather
from bigms.run.stages import Stages
from bigms.run.survey import Survey


def logit_table(plan: Plan, survey: Survey, fitted: Fitted, stages: Stages) -> pl.DataFrame:
    groups, logits = fitted.groups, fitted.logits
    levels: list[dict[tuple[float, float], None]] = [{} for _ in groups]
    for fit in fitted.fits:
        levels[fit.group][fit.scenario.tau, fit.scenario.alpha] = None
    # The raw coefficients, then the normalised ones for each τ; most rows are alike.
    gradients = [
        np.vstack([np.eye(len(logit.sizes)), *(logit.normalized(tau)[1] for tau, _ in own)])
        for logit, own in zip(logits, levels, strict=True)
    ]
    distinct = [
        np.unique(np.where(np.isfinite(g), g, 0), axis=0, return_inverse=True) for g in gradients
    ]
    wanted = [rows for rows, _ in distinct]
    if survey.shifts:
        variances = list(_replicate_variances(groups, logits, wanted, survey.shifts))
    else:
        variances = _sandwich_variances(plan.rows, survey, fitted, wanted, stages)
    keys = fitted.keys.rename(plan.renames, strict=False)
    frames: list[tuple[int, pl.DataFrame]] = []
    for number, (group, logit) in enumerate(zip(groups, logits, strict=True)):
        errors = np.sqrt(variances[number][distinct[number][1]])
        key = keys[[number] * len(logit.sizes)] if keys.width else None
        frames += enumerate(_frames(group, key, logit, list(levels[number]), errors))
    return pl.concat(frame for _, frame in sorted(frames, key=lambda pair: pair[0]))


def _frames(
    group: Group,
    key: pl.DataFrame | None,
    logit: Logit,
    levels: list[tuple[float, float]],
    errors: Floats,
) -> Iterator[pl.DataFrame]:
    width = len(logit.sizes)
    raw_errors, *normalized_errors = errors.reshape(-1, width)
    is_known = logit.is_estimable(np.eye(width))
    for (tau, alpha), error in zip(levels, normalized_errors, strict=True):
        estimate = logit.normalized(tau)[0]
        is_shown = is_known & is_known[0] & np.isfinite(estimate)
        estimate, error = np.where(is_shown, [estimate, error], np.nan)
        half_width = -special.ndtri(alpha / 2) * error
        results = {
            "term": [*group.regressors.terms, "Intercept"][:width],
            "estimate": estimate,
            "lower": estimate - half_width,
            "upper": estimate + half_width,
            "std_error": error,
            "raw_estimate": np.where(is_known, logit.coefficients, np.nan),
            "raw_std_error": np.where(is_known, raw_errors, np.nan),
        }
        yield LOGIT.frame({"tau": tau, "alpha": alpha} | results, key)


def _replicate_variances(
    groups: list[Group], logits: list[Logit], gradients: list[Floats], shifts: Shifts
) -> Iterator[Floats]:
    for group, logit, gradient in zip(groups, logits, gradients, strict=True):
        matrix, ones, weight = group.sums
        refits = [
            logit.refit(matrix, ones + more_ones, weight + more_ones + more_zeros)
            for more_ones, more_zeros in zip(
                shifts.ones[:, group.span], shifts.zeros[:, group.span], strict=True
            )
        ]
        moves = (np.array(refits) - logit.coefficients) @ gradient.T
        yield shifts.scale * (moves**2).sum(axis=0)


def _sandwich_variances(
    rows: RowPlan, survey: Survey, fitted: Fitted, gradients: list[Floats], stages: Stages
) -> list[Floats]:
    chances, blocks = [], []
    for group, logit, gradient in zip(fitted.groups, fitted.logits, gradients, strict=True):
        chance, influence = logit.influence(*group.sums)
        chances.append(chance)
        blocks.append(sparse.csr_array(influence @ gradient.T))
    cells = survey.cells.rename({name: key for key, name in rows.cells.items()})
    graph = Graph()
    values = (rows, cells, np.concatenate(chances), sparse.block_diag(blocks, "csr"))
    shared = [graph.share(value) for value in values]
    tasks = [graph.add(_total_bucket, bucket, *shared) for bucket in survey.buckets]
    variances = design_variance(stages.compute(graph, tasks))
    return np.split(variances, np.cumsum([len(g) for g in gradients[:-1]], dtype=int))


def _total_bucket(
    bucket: Sequence[Slice],
    rows: RowPlan,
    cells: pl.DataFrame,
    chances: Floats,
    influence: sparse.csr_array,
) -> StratumTotals:
    table = gather(rows.cells, bucket)
    numbered = cells.with_row_index("position")
    found = table.cells.join(numbered, on=cells.columns, how="left", maintain_order="left")
    position = found["position"].to_numpy()
    return stratum_totals(
        table, list(rows.strata), bool(rows.clusters), chances[position], influence[position]
    )
