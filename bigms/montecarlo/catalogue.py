"""The named designs. docs/validation.md describes them."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl
from scipy import special

from bigms.job.schema import Model
from bigms.montecarlo.design import Design
from bigms.montecarlo.sampling import Clustered, FixedCells
from bigms.runtime.errors import InputError
from bigms.runtime.text import suggest

# Those of the synthetic jobs/data/resumes.csv, by GPA and then by top internship. The paper gives
# only the least, the median, the greatest and the total of its own.
RESUME_SIZES = (165, 110, 300, 200, 295, 198, 347, 205, 318, 224, 290, 228)
PAPER_BOX = 10.0
_AGE_STEP = 5
Effects = Mapping[str, Sequence[float]]
# In logits.
_BARELY, _FAR = 0.001, 2.5


def paper_design(name: str, heteroskedastic: bool) -> Design:
    cells = _grid({"gpa": [3.0, 3.2, 3.4, 3.6, 3.8, 4.0], "top": [0, 1]})
    gpa, top = cells.to_numpy().T
    truth = {"gpa": 1.0, "top": 0.4, "Intercept": -3.7}
    sigma = 0.2 * (1 + (gpa / 3 + top) ** 2) if heteroskedastic else 0.5
    means = special.ndtr((gpa + truth["top"] * top + truth["Intercept"]) / sigma)
    model = Model(index="gpa + top", scale=1, box=[-PAPER_BOX, PAPER_BOX])
    target = pl.DataFrame({"gpa": [3.9], "top": [0]})
    return Design(name, cells, means, 0.5, model, truth, FixedCells(RESUME_SIZES), "fixed", target)


def logit_design(
    name: str, n_ages: int, effects: Effects, tau: float, spread: float, sampling: Clustered
) -> Design:
    """Ages 20, 25, ... by categories, with logits that are linear and span logit(τ) ± spread.

    `effects` has each category's effect at each level, in years of age. The first must be 0.
    """
    levels = {column: range(len(values)) for column, values in effects.items()}
    cells = _grid({"age": range(20, 20 + _AGE_STEP * n_ages, _AGE_STEP), **levels})
    index, truth = cells["age"].to_numpy().astype(float), {"age": 1.0}
    for column, values in effects.items():
        index += np.array(values)[cells[column].to_numpy()]
        truth |= {f"C({column})[T.{k}]": values[k] for k in levels[column][1:]}
    truth["Intercept"] = -float(index.min() + index.max()) / 2
    index += truth["Intercept"]
    means = special.expit(special.logit(tau) + spread * index / index.max())
    model = Model(index=" + ".join(["age", *(f"C({column})" for column in effects)]), scale=1)
    return Design(name, cells, means, tau, model, truth, sampling)


def even_effects(**n_levels: int) -> Effects:
    """Effects that fill the gap between two ages evenly, so that all logits are evenly spaced."""
    effects, step = {}, float(_AGE_STEP)
    for column, n in n_levels.items():
        step /= n
        effects[column] = [step * level for level in range(n)]
    return effects


def dirichlet_shares(n_cells: int) -> tuple[float, ...]:
    """Draw the cells' shares, seeded by their number so that they never change."""
    return tuple(np.random.default_rng(n_cells).dirichlet(np.full(n_cells, 2.0)).tolist())


def _grid(axes: Mapping[str, Sequence[float]]) -> pl.DataFrame:
    return pl.DataFrame(list(itertools.product(*axes.values())), list(axes), orient="row")


def _builders() -> dict[str, Callable[[str], Design]]:
    def on_grid(
        n_ages: int, effects: Effects, tau: float, spread: float, sampling: Clustered
    ) -> Callable[[str], Design]:
        return lambda name: logit_design(name, n_ages, effects, tau, spread, sampling)

    even, shares = even_effects(sex=2, group=4), dirichlet_shares(13 * 2 * 4)
    small = Clustered(shares, 60, 160, 0.05)
    few = Clustered(dirichlet_shares(7 * 2 * 2), 30, 300, 0.2)
    segregated = Clustered(
        shares, 300, 100, 0.3, cluster_weight_sigma=0.7, row_weight_sigma=0.35, home_share=0.7
    )
    regional = Clustered((1.0,) * 40, 60, 160, 0.1, strata=30, stratum_columns=("region",))
    four = even_effects(sex=2, group=2)
    thin = np.reshape(few.shares, (7, 4)) / np.array([30, 1, 1, 1, 1, 1, 30])[:, None]
    thin_ends = Clustered(tuple(thin.ravel().tolist()), 60, 160, 0.05)
    by_cluster = Clustered(few.shares, 60, 160, 0.1, cluster_columns=("sex", "group"))
    age_by_cluster = Clustered(few.shares, 120, 80, 0.1, cluster_columns=("age",))
    short = Clustered(dirichlet_shares(2 * 2 * 2), 30, 300, 0.2)

    def above(
        n_ages: int, effects: Effects, tau: float, sampling: Clustered
    ) -> Callable[[str], Design]:
        return lambda name: on_one_side(logit_design(name, n_ages, effects, tau, 1, sampling), 1)

    def four_cells(tau: float, sampling: Clustered) -> Callable[[str], Design]:
        return above(len(sampling.shares) // 2, even_effects(sex=2), tau, sampling)

    def in_regions(n: int, sampling: Clustered) -> Callable[[str], Design]:
        regional = replace(sampling, shares=(1.0,) * 2 * n, stratum_columns=("region",))
        return above(2, even_effects(region=n), 0.3, regional)

    pairs = Clustered((1.0,) * 4, 30, 250, strata=15, cluster_weight_sigma=0, icc=0.05)
    sixteen, fifty = replace(pairs, clusters=32, strata=16), replace(pairs, clusters=100, strata=50)
    uneven = tuple(np.random.default_rng(0).lognormal(0, 0.5, 90).tolist())
    energy = replace(pairs, clusters=180, rows=32, strata=90, stratum_weights=uneven)
    return {
        "homoskedastic": partial(paper_design, heteroskedastic=False),
        "heteroskedastic": partial(paper_design, heteroskedastic=True),
        "nhanes": on_grid(13, {"sex": [0, -8], "group": [0, 6, 12, -5]}, 0.1, 1.5, small),
        "steep": on_grid(13, even, 0.1, 1.5, small),
        "flat": on_grid(13, even, 0.1, 0.05, small),
        "small-clusters": on_grid(13, even, 0.12, 1, Clustered(shares, 200, 25, 0.1)),
        "few-clusters": on_grid(7, even_effects(sex=2, group=2), 0.1, 0.02, few),
        "segregated": on_grid(13, even, 0.12, 0.05, segregated),
        "regional": on_grid(4, even_effects(region=10), 0.3, 0.02, regional),
        "many-clusters": on_grid(13, even, 0.12, 0.02, Clustered(shares, 3000, 100, 0.1)),
        "all-below": lambda name: on_one_side(paper_design(name, heteroskedastic=False), -1),
        "all-above": above(7, four, 0.1, few),
        "short-chains": above(2, four, 0.1, short),
        "cliff": lambda name: with_cliff(logit_design(name, 7, four, 0.1, 1, few)),
        "thin-ends": above(7, four, 0.1, thin_ends),
        "by-cluster": above(7, four, 0.1, by_cluster),
        "age-by-cluster": above(7, four, 0.1, age_by_cluster),
        "by-stratum": above(4, even_effects(region=10), 0.3, regional),
        "fay-regions": in_regions(8, replace(sixteen, replicates="fay")),
        "sdr-regions": in_regions(8, replace(sixteen, replicates="sdr")),
        "paired-regions": in_regions(8, sixteen),
        "heavy-stratum": four_cells(0.3, replace(pairs, stratum_weights=(14 * 0.4 / 0.6,))),
        "heavy-of-fifty": four_cells(0.3, replace(fifty, stratum_weights=(49 * 0.2 / 0.8,))),
        "rare": four_cells(0.01, pairs),
        "fay-divisions": in_regions(10, replace(energy, replicates="fay", n_replicates=96)),
        "bootstrap-14": four_cells(
            0.3, replace(pairs, clusters=14, strata=1, replicates="bootstrap", n_replicates=200)
        ),
        # No rule was tuned on the designs from here on.
        "rare-fay": four_cells(
            0.02, replace(pairs, clusters=40, strata=20, icc=0.03, replicates="fay")
        ),
        "common": lambda name: on_one_side(four_cells(0.98, replace(pairs, icc=0.03))(name), -1),
        "two-heavy": four_cells(0.5, replace(fifty, rows=100, stratum_weights=(12, 8))),
        "lognormal-strata": four_cells(
            0.15, replace(fifty, rows=100, stratum_weights=tuple(np.square(uneven[:50])))
        ),
        "jkn-regions": in_regions(4, replace(pairs, clusters=24, strata=8, replicates="jkn")),
        "heavy-households": four_cells(
            0.2,
            replace(pairs, clusters=800, rows=6, strata=400, icc=0.3, stratum_weights=(15, 15, 10)),
        ),
        "very-rare": four_cells(0.004, replace(fifty, rows=400, icc=0.02)),
    }


DESIGNS = _builders()


def named_design(name: str) -> Design:
    """Build the design of this name, or refuse the name."""
    if name not in DESIGNS:
        raise InputError(f"There is no design {name!r}.", suggest(name, DESIGNS))
    return DESIGNS[name](name)


def on_one_side(design: Design, side: int) -> Design:
    """Move every cell barely above τ, or barely below, so that all can err in the same way."""
    mean = special.expit(special.logit(design.tau) + side * _BARELY)
    return replace(
        design,
        means=np.full_like(design.means, mean),
        coefficients={**design.coefficients, "Intercept": 0.0 if side > 0 else -_beyond(design)},
    )


def with_cliff(design: Design) -> Design:
    """The cells next to each switch are barely off τ and the rest far, so each gets its turn."""
    n_steps = design.cells.to_series().n_unique()
    sides = np.sign(design.means - design.tau).reshape(n_steps, -1)
    switches = np.pad(sides[1:] != sides[:-1], ((1, 1), (0, 0)))
    shift = sides * np.where(switches[1:] | switches[:-1], _BARELY, _FAR)
    return replace(design, means=special.expit(special.logit(design.tau) + shift.ravel()))


def _beyond(design: Design) -> float:
    slopes = sum(abs(value) for term, value in design.coefficients.items() if term != "Intercept")
    return slopes + float(design.cells.to_numpy().max())
