"""All the comparisons, in the paper's order."""

from dataclasses import replace
from pathlib import Path

from bigms.paper.applications import application_tables, counts_in_text
from bigms.paper.comparison import Comparison
from bigms.paper.simulations import paper_experiments, simulation_tables
from bigms.paper.stand_ins import run_stand_ins
from bigms.pipeline.executor import Executor
from bigms.text import count

_PREFACE = """\
The tables of Horowitz and Lee (2026), beside what bigms gives.

This is not a replication. bigms has none of the paper's data: it runs on synthetic stand-ins that
were built to give the paper's cell signs, so a match tests the path from rows to tables, and no
more. The marriage stand-in was not built to give the logit results or the result at τ = 0.11, so
those cannot be checked. The Monte Carlo tables take their cell sizes from the résumé stand-in.
One of those seems a sixth too small, so most seeds put a mean lower bound in table 9 or 10 just
outside its tolerance. docs/paper.md has the evidence.

A line marked ± gives the tolerances. An entry without one must match exactly."""


def compare_with_paper(
    jobs: Path, replications: int, seed: int, executor: Executor
) -> list[Comparison]:
    experiments = paper_experiments(replications, seed)
    runs = run_stand_ins(jobs, executor)
    tables = application_tables(runs) | simulation_tables(experiments, executor)
    numbered = [replace(t, title=f"Table {n}. {t.title}") for n, t in sorted(tables.items())]
    return numbered + counts_in_text(runs)


def describe_comparisons(comparisons: list[Comparison], replications: int, seed: int) -> str:
    settings = f"The Monte Carlo tables have {count(replications, 'replication')}, seed {seed}."
    off = [comparison.title for comparison in comparisons if comparison.is_off]
    summary = "Every entry that the synthetic stand-ins can check matches."
    if off:
        summary = "\n  ".join(["These do not match the paper:", *off])
    tables = (comparison.describe() for comparison in comparisons)
    return "\n\n".join([f"{_PREFACE}\n{settings}", *tables, summary])
