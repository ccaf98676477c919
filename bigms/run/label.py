"""Bounds, labels and writes the targets, a block at a time."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from bigms.arrays import Floats
from bigms.errors import InputError
from bigms.job.model import Decision
from bigms.job.scenarios import Scenario
from bigms.output.tables import TARGETS
from bigms.run.fits import Fit, by_solution
from bigms.run.graph import Graph
from bigms.run.plan import Plan
from bigms.run.stages import Stages
from bigms.run.survey import Survey
from bigms.run.targets import Targets
from bigms.solve.bounds import index_bounds
from bigms.solve.constraints import Polytope
from bigms.solve.decisions import NO_LABEL, REASONS, decide, uniform_draws
from bigms.solve.regressors import Regressors
from bigms.storage import store_of
from bigms.storage.parquet import write_frame

Group = tuple[Polytope | None, list[Scenario]]
# Totals by scenario number and the column of scenarios.parquet that they go to.
Tally = Counter[tuple[int, str]]


@dataclass(frozen=True)
class Labeller:
    regressors: Regressors
    decision: Decision

    def label(self, values: pl.DataFrame, groups: Sequence[Group]) -> Iterator[pl.DataFrame]:
        """For each group, the result columns of the targets table."""
        matrix, scorable = self.regressors.evaluate(values)
        draws = self._draws(values)
        for polytope, _ in groups:
            lower, upper = np.full((2, values.height), np.nan)
            labels = np.full(values.height, NO_LABEL)
            reasons = np.where(scorable, REASONS.index("rejected"), REASONS.index("unscorable"))
            if polytope is not None:
                ends = index_bounds(polytope, matrix)
                lower[scorable], upper[scorable] = ends
                labels[scorable], reasons[scorable] = decide(
                    *ends, self.decision, None if draws is None else draws[scorable]
                )
            yield pl.DataFrame(
                {
                    "lower": pl.Series(lower, nan_to_null=True),
                    "upper": pl.Series(upper, nan_to_null=True),
                    "label": pl.Series(labels).replace(NO_LABEL, None),
                    "reason": pl.Series(REASONS).gather(reasons),
                }
            )

    def _draws(self, values: pl.DataFrame) -> Floats | None:
        if self.decision.rule != "randomize":
            return None
        names = [self.decision.id] if self.decision.id else sorted(self.regressors.variables)
        keys = [values.get_column(name) for name in names]
        if self.decision.id and keys[0].has_nulls():
            raise InputError(f"decision.id: {names[0]!r} is missing for some targets. Fill it in.")
        return uniform_draws(keys, self.decision.seed)


def label_targets(
    plan: Plan,
    survey: Survey,
    regressors: Regressors,
    fits: list[Fit],
    stages: Stages,
    folder: str,
) -> tuple[Tally, list[str]]:
    """The label counts, and the names of the files written."""
    n_threads = stages.executor.n_threads
    targets, blocks = plan.targets.blocks(survey.cells, n_threads)
    groups = [(solution.polytope, scenarios) for solution, scenarios in by_solution(fits)]
    # The groups are dealt out only as far as needed, since each hand evaluates its block anew.
    n_hands = min(len(groups), math.ceil(2 * n_threads / len(blocks)))
    graph = Graph()
    hands = [graph.share(groups[first::n_hands]) for first in range(n_hands)]
    labeller = Labeller(regressors, plan.job.decision)
    shared = graph.share(labeller), graph.share(targets)
    store_of(folder).make_folder(f"{folder}/{TARGETS.file}")
    tasks = [
        graph.add(label_block, *shared, block, hand, plan.renames, folder, number)
        for number, block in enumerate(blocks)
        for hand in hands
    ]
    if not plan.targets.are_cells:
        labeller = replace(labeller, decision=labeller.decision.model_copy(update={"id": None}))
    shares = survey.moments.weight / survey.moments.total_weight
    tasks += [graph.add(_weigh_cells, labeller, survey.cells, shares, hand) for hand in hands]
    total: Tally = Counter()
    files = []
    for tally, names in stages.compute(graph, tasks):
        total.update(tally)
        files += names
    for part in plan.targets.parts:
        part.file.require_unchanged()
    return total, files


def label_block(
    labeller: Labeller,
    targets: Targets,
    block: object,
    groups: list[Group],
    renames: dict[str, str],
    folder: str,
    block_number: int,
) -> tuple[Tally, list[str]]:
    tally: Tally = Counter()
    files = []
    for batch_number, (shown, values) in enumerate(targets.batches(block)):
        shown = shown.rename(renames, strict=False)
        for (_, scenarios), results in zip(groups, labeller.label(values, groups), strict=True):
            counts = {f"n_{name}": int(mask.sum()) for name, mask in _classes(results).items()}
            counts["n_targets"] = results.height
            for scenario in scenarios:
                # Readers take the parts in the order of their names.
                place = f"{scenario.scenario:04}-{block_number:07}-{batch_number:05}"
                files.append(f"{TARGETS.file}/part-{place}.parquet")
                frame = TARGETS.frame(scenario, results.to_dict(), shown)
                write_frame(frame, f"{folder}/{files[-1]}")
                tally.update({(scenario.scenario, key): n for key, n in counts.items()})
    return tally, files


def _weigh_cells(
    labeller: Labeller, cells: pl.DataFrame, shares: Floats, groups: list[Group]
) -> tuple[dict[tuple[int, str], float], list[str]]:
    """The share of the population under each label, whatever the targets are."""
    return {
        (scenario.scenario, f"share_{name}"): float(shares[mask.to_numpy()].sum())
        for (_, scenarios), results in zip(groups, labeller.label(cells, groups), strict=True)
        for name, mask in _classes(results).items()
        for scenario in scenarios
    }, []


def _classes(results: pl.DataFrame) -> dict[str, pl.Series]:
    return {
        "one": results["label"].eq_missing(1),
        "zero": results["label"].eq_missing(0),
        "abstain": results["reason"] == "abstain",
        "unscorable": results["reason"] == "unscorable",
    }
