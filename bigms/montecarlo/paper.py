"""Compares bigms with every table of the paper, and reruns its three Monte Carlo tables.

The tolerances treat the gap between two distributions as an angle, which for a frequency p is the
change in 2·arcsin(√p). On that scale the simulation error is 1/√replications, whatever p is.
docs/validation.md has the derivation.
"""

import math
from dataclasses import dataclass, replace
from pathlib import Path

import polars as pl

from bigms.montecarlo import published
from bigms.montecarlo.applications import application_tables, counts_in_text, run_stand_ins
from bigms.montecarlo.catalogue import PAPER_BOX, RESUME_SIZES, named_design
from bigms.montecarlo.measures import measure_table
from bigms.montecarlo.published import REPLICATIONS, Compared, Comparison
from bigms.montecarlo.runner import Experiment, run_experiment
from bigms.runtime.tasks import Executor
from bigms.runtime.text import count

_PREFACE = """\
The tables of Horowitz and Lee (2026), beside what bigms gives.

This is not a replication. bigms has none of the paper's data: it runs on synthetic stand-ins that
were built to give the paper's cell signs, so a match tests the path from rows to tables, and no
more. The marriage stand-in was not built to give the logit results or the result at τ = 0.11, so
those cannot be checked. The Monte Carlo tables take their cell sizes from the résumé stand-in.
One of those seems a sixth too small, so most seeds put a mean lower bound in table 9 or 10 just
outside its tolerance. docs/validation.md has the evidence.

A line marked ± gives the tolerances. An entry without one must match exactly."""
_ALPHA = 0.05
_BASE_ROWS = sum(RESUME_SIZES)
_SIDES = ("lower", "upper")
_RULES = {"misclassified_abstain": "Abstention", "misclassified_random": "Random"}
_FREQUENCY = 0.06
# What that frequency amounts to at p = 1/2.
_CELL_SIZE_ANGLE = 2 * _FREQUENCY
_STANDARD_ERRORS = 3
# The paper prints three decimals.
_ROUNDING = 0.0005


def compare_with_paper(
    jobs: Path, replications: int, seed: int, executor: Executor
) -> list[Comparison]:
    """Reproduce the paper's tables, and set each beside the published figures."""
    experiments = paper_experiments(replications, seed)
    runs = run_stand_ins(jobs, executor)
    tables = application_tables(runs) | simulation_tables(experiments, executor)
    numbered = [replace(t, title=f"Table {n}. {t.title}") for n, t in sorted(tables.items())]
    return numbered + counts_in_text(runs)


def describe_comparisons(comparisons: list[Comparison], replications: int, seed: int) -> str:
    """Write the comparisons as text, ending with those that do not match."""
    settings = f"The Monte Carlo tables have {count(replications, 'replication')}, seed {seed}."
    off = [comparison.title for comparison in comparisons if comparison.is_off]
    summary = "Every entry that the synthetic stand-ins can check matches."
    if off:
        summary = "\n  ".join(["These do not match the paper:", *off])
    tables = (comparison.describe() for comparison in comparisons)
    return "\n\n".join([f"{_PREFACE}\n{settings}", *tables, summary])


def paper_experiments(replications: int, seed: int) -> list[Experiment]:
    all_alphas = list(published.MISCLASSIFICATION["misclassified_abstain"])
    return [
        Experiment(
            named_design(errors).scaled(size),
            list(published.ENDS),
            all_alphas if size in published.MISCLASSIFICATION_SIZES else [_ALPHA],
            replications,
            seed,
        )
        for errors, by_size in published.ENDS["finite"].items()
        for size in by_size
    ]


def simulation_tables(experiments: list[Experiment], executor: Executor) -> dict[int, Comparison]:
    """Compare the Monte Carlo tables, which are keyed by their numbers in the paper."""
    table = measure_table(t for each in experiments for t in run_experiment(each, executor))
    found = _Simulated(table, experiments[0].replications)
    return {4: found.misclassification(), 9: found.ends("finite"), 10: found.ends("asymptotic")}


@dataclass(frozen=True)
class _Simulated:
    table: pl.DataFrame
    replications: int

    def misclassification(self) -> Comparison:
        cases = [(e, size) for e in published.ERRORS for size in published.MISCLASSIFICATION_SIZES]
        tolerance = frequency_tolerance(self.replications)
        rows = {
            f"{_RULES[measure]}, α = {alpha:.2f}": [
                Compared(
                    [paper], [self._values("asymptotic", *case, None, alpha)[measure]], tolerance, 3
                )
                for case, paper in zip(cases, row, strict=True)
            ]
            for measure, by_alpha in published.MISCLASSIFICATION.items()
            for alpha, row in by_alpha.items()
        }
        columns = [f"{e.removesuffix('skedastic')} {size * _BASE_ROWS:,}" for e, size in cases]
        return Comparison("Monte Carlo: misclassification, by errors and rows", columns, rows)

    def ends(self, region: str) -> Comparison:
        rows = {}
        for errors, by_size in published.ENDS[region].items():
            # An end too rare to show up at one size is commoner at the size before it.
            before = {"lower_widest": -PAPER_BOX, "upper_widest": PAPER_BOX}
            for size, row in by_size.items():
                found = self._values(region, errors, size, "top", _ALPHA)
                paper = dict(zip(published.END_MEASURES, row, strict=True))
                allowed = self._tolerances(paper, found, before)
                rows[f"{errors} {size * _BASE_ROWS:,}"] = [
                    Compared([paper[name]], [found[name]], allowed[name], 3) for name in paper
                ]
                before = found
        title = f"Monte Carlo: bounds on top in the {region} region, by errors and rows"
        columns = ["Mean lower", "Mean upper", "S.d. lower", "S.d. upper", "Coverage"]
        return Comparison(title, columns, rows)

    def _tolerances(
        self, paper: dict[str, float], found: dict[str, float], before: dict[str, float]
    ) -> dict[str, float]:
        allowed = {"coverage": frequency_tolerance(self.replications)}
        for side, true_end in zip(_SIDES, published.POPULATION_ENDS, strict=True):
            sd = f"{side}_sd"
            reach = max(abs(run[f"{side}_widest"] - true_end) for run in (found, before))
            allowed[f"{side}_mean"] = mean_tolerance(self.replications, paper[sd], found[sd])
            allowed[sd] = sd_tolerance(self.replications, reach)
        return allowed

    def _values(
        self, region: str, errors: str, size: int, term: str | None, alpha: float
    ) -> dict[str, float]:
        """Look up the measures of one case. An undefined one is NaN, which matches nothing."""
        rows = self.table.filter(
            pl.col("term").eq_missing(term),
            simulation=errors,
            n_rows=size * _BASE_ROWS,
            region=region,
            alpha=alpha,
        )
        return dict(rows.select("measure", pl.col("value").fill_null(float("nan"))).rows())


def frequency_tolerance(replications: int) -> float:
    """How far a frequency may be off. It grows if the run is shorter than the paper's."""
    return _FREQUENCY + max(_angle(replications) - _angle(REPLICATIONS), 0) / 2


def mean_tolerance(replications: int, paper_sd: float, found_sd: float) -> float:
    return (paper_sd + found_sd) * math.tan(_angle(replications) / 2) + _ROUNDING


def sd_tolerance(replications: int, reach: float) -> float:
    """How far a standard deviation may be off.

    `reach` is how far from the population's end a sample's end can fall.
    """
    return reach * _angle(replications) / 2 + _ROUNDING


def _angle(replications: int) -> float:
    return _CELL_SIZE_ANGLE + _STANDARD_ERRORS * math.sqrt(1 / replications + 1 / REPLICATIONS)
