"""Labels and writes the targets, a block at a time."""

import math
from dataclasses import dataclass

import numpy as np

from bigms.arrays import Ints
from bigms.model.fits import Fit
from bigms.model.fitted import Fitted
from bigms.model.labeller import COUNTS, Case, Labeller, cases_of
from bigms.model.shares import population_shares
from bigms.output.tables import TARGETS
from bigms.pipeline.graph import Graph
from bigms.pipeline.stages import Stages
from bigms.pipeline.targets import TargetPlan, Targets
from bigms.storage import store_of
from bigms.storage.parquet import write_frame


@dataclass(frozen=True)
class Tally:
    counts: Ints
    """By scenario, group and COUNTS. A last group holds the targets of no group."""
    shares: dict[int, dict[str, float]]
    """By the id of a solution."""

    def of(self, fit: Fit) -> dict[str, float]:
        counts = self.counts[fit.scenario.scenario, fit.group].tolist()
        return dict(zip(COUNTS, counts, strict=True)) | self.shares[id(fit.solution)]

    def total(self, name: str) -> int:
        """Over all groups, in the first scenario."""
        return int(self.counts[0, :, COUNTS.index(name)].sum())


def label_targets(
    plan: TargetPlan, fitted: Fitted, renames: dict[str, str], stages: Stages, folder: str
) -> tuple[Tally, list[str]]:
    """The label counts, and the names of the files written."""
    n_threads = stages.executor.n_threads
    targets, blocks = plan.blocks(fitted.cells, n_threads)
    cases = cases_of(fitted)
    # The cases are dealt out only as far as needed, since each hand evaluates its block anew.
    n_hands = min(len(cases), math.ceil(2 * n_threads / len(blocks)))
    graph = Graph()
    hands = [graph.share(cases[first::n_hands]) for first in range(n_hands)]
    shared = graph.share(Labeller.of(fitted)), graph.share(targets)
    store_of(folder).make_folder(f"{folder}/{TARGETS.file}")
    tasks = [
        graph.add(label_block, *shared, block, hand, renames, folder, number)
        for number, block in enumerate(blocks)
        for hand in hands
    ]
    groups = [graph.share(group) for group in fitted.groups]
    distinct = {id(fit.solution): fit for fit in fitted.fits}
    weighing = [
        graph.add(population_shares, groups[fit.group], fit.solution.polytope, fitted.job)
        for fit in distinct.values()
    ]
    results = stages.compute(graph, tasks + weighing)
    counts = np.zeros((len(fitted.by_scenario), len(groups) + 1, len(COUNTS)), np.int64)
    files = []
    for by_scenario, names in results[: len(tasks)]:
        counts[list(by_scenario)] += list(by_scenario.values())
        files += names
    for part in plan.parts:
        part.file.require_unchanged()
    return Tally(counts, dict(zip(distinct, results[len(tasks) :], strict=True))), files


def label_block(
    labeller: Labeller,
    targets: Targets,
    block: object,
    cases: list[Case],
    renames: dict[str, str],
    folder: str,
    block_number: int,
) -> tuple[dict[int, Ints], list[str]]:
    totals: dict[int, Ints] = {}
    files = []
    for batch_number, (shown, values) in enumerate(targets.batches(block)):
        shown = shown.rename(renames, strict=False)
        for scenario, columns, counts in labeller.label(values, cases):
            # Readers take the parts in the order of their names.
            place = f"{scenario:04}-{block_number:07}-{batch_number:05}"
            files.append(f"{TARGETS.file}/part-{place}.parquet")
            write_frame(TARGETS.frame(columns, shown), f"{folder}/{files[-1]}")
            totals[scenario] = totals.get(scenario, 0) + counts
    return totals, files
