"""The regions side by side: their level, their power, and that of the test of the model."""

import math
from dataclasses import replace

import numpy as np
import polars as pl
from scipy import special

from benchmarks.measure import Settings, report, side_by_side
from bigms.job.formula import parse_index
from bigms.job.schema import Model
from bigms.method import scenarios
from bigms.method.groups import make_groups
from bigms.method.scenarios import Scenario
from bigms.montecarlo.catalogue import DESIGNS, named_design
from bigms.montecarlo.design import Design
from bigms.montecarlo.measures import measure_table
from bigms.montecarlo.runner import Experiment, run_experiment

REGIONS = ("asymptotic", "guarded", "sharp")
ALPHA = 0.05


def regions(settings: Settings) -> None:
    n = max(int(2000 * settings.scale), 2)
    limit = ALPHA + 2 * math.sqrt(ALPHA * (1 - ALPHA) / n)
    print(f"  {n:,} replications; each line is {', '.join(REGIONS)}")
    for name in DESIGNS:
        table = measure_table(run_experiment(Experiment(named_design(name), REGIONS, [ALPHA], n)))
        table = table.filter(pl.col("term").is_null()).pivot(
            "measure", index="region", values="value"
        )
        print(f"  {name}")
        for measure in ("any_wrong_sign", "rejected", "misclassified_abstain", "labelled_rightly"):
            print(f"    {measure}: {', '.join(f'{value:.4f}' for value in table[measure])}")
        for region, rate in zip(REGIONS[1:], table["any_wrong_sign"][1:], strict=True):
            report(f"{region}, any wrong sign", rate, at_most=round(limit, 4))
        if most := {"homoskedastic": 0.35, "heteroskedastic": 0.40}.get(name):
            report("sharp, misclassified", table["misclassified_abstain"][2], at_most=most)
        if name in ("nhanes", "steep"):
            _, guarded, sharp = table["labelled_rightly"]
            report("labelled rightly, sharp / guarded", sharp / guarded, at_least=1.3)
    for name, design in _wrong_models().items():
        shares = ", ".join(f"{share:.3f}" for share in _rejections(design, n))
        print(f"  {name}, rejected: {shares}")


def sharp(settings: Settings) -> None:
    for shape, rows in (("narrow", 1e8), ("wide", 2e7)):
        job = settings.survey(shape, rows) / "job.toml"
        commands = {
            f"{shape}, {region}": settings.run(job, "--set", f"inference.region={region}")
            for region in REGIONS[1:]
        }
        guarded, sharp = side_by_side(commands, settings.repeats)
        report("sharp / guarded", sharp.seconds / guarded.seconds, at_most=1.2)


def _wrong_models() -> dict[str, Design]:
    base = named_design("homoskedastic")
    gpa, top = base.cells.to_numpy().T
    logits = {
        "a hump along the first term": 0.4 - 3 * (gpa - 3.5) ** 2,
        "a slope of the wrong sign": -0.5 * (gpa - 3.5),
        "a covariate left out of the index": (gpa - 3.5) + 0.9 * (top - 0.5),
    }
    designs = {name: replace(base, means=special.expit(z)) for name, z in logits.items()}
    name = next(reversed(designs))
    return designs | {
        name: replace(designs[name], model=Model(index="gpa", scale=1, cells=["top"]))
    }


def _rejections(design: Design, n: int) -> np.ndarray:
    samples = [moments for _, moments in design.samples(0, range(n))]
    index = parse_index(design.model.index, design.cells.columns)
    (whole,), _ = make_groups(
        design.model, index, design.cells, samples[0], design.sampling.survey_design
    )
    rejected = np.zeros((n, len(REGIONS)))
    for sample, moments in enumerate(samples):
        for number, region in enumerate(scenarios.REGIONS[name] for name in REGIONS):
            scenario = Scenario(0, design.tau, ALPHA, 0, region, design.inference)
            signs = replace(whole, moments=moments).intervals(scenario).signs(math.log(ALPHA))
            margin = whole.constraints.margin(signs)
            rejected[sample, number] = not margin.allows(0, region.is_strict)
    return rejected.mean(axis=0)
