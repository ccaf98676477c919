"""The paper's three Monte Carlo tables, from the same samples."""

from dataclasses import dataclass

import polars as pl

from bigms.montecarlo.catalogue import PAPER_BOX, RESUME_SIZES, named_design
from bigms.montecarlo.measures import measure_table
from bigms.montecarlo.runner import Experiment, run_experiment
from bigms.paper import published
from bigms.paper.comparison import Comparison, Figure
from bigms.paper.tolerances import frequency_tolerance, mean_tolerance, sd_tolerance
from bigms.pipeline.executor import Executor

_ALPHA = 0.05
_BASE_ROWS = sum(RESUME_SIZES)
_SIDES = ("lower", "upper")
_RULES = {"misclassified_abstain": "Abstention", "misclassified_random": "Random"}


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
    """By the paper's table number."""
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
                Figure(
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
                    Figure([paper[name]], [found[name]], allowed[name], 3) for name in paper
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
        """By measure. One that too few samples define is NaN, which matches nothing."""
        rows = self.table.filter(
            pl.col("term").eq_missing(term),
            simulation=errors,
            n_rows=size * _BASE_ROWS,
            region=region,
            alpha=alpha,
        )
        return dict(rows.select("measure", pl.col("value").fill_null(float("nan"))).rows())
