"""The regions that a job can name, and the grid of scenarios that it asks for."""

import itertools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from bigms.job.schema import MAX_SCENARIOS, DesignName, Inference, Job
from bigms.method import regions
from bigms.method.bands import LogitBand, SmoothBand
from bigms.method.bases import Basis, Bounds, Cell
from bigms.method.chances import Flexible
from bigms.method.regions import Region
from bigms.method.sharp import Sharp
from bigms.runtime.errors import InputError
from bigms.runtime.text import listing

# From the region whose labels are safest to act on.
REGIONS: dict[str, Region] = {
    region.name: region()
    for region in (
        *(regions.Guarded, regions.FiniteSample, Sharp, regions.FlexibleRegion, regions.Graded),
        *(regions.Smooth, regions.LogitRegion, regions.Asymptotic, regions.SampleSigns),
    )
}
BASES = {basis.name: basis for basis in (Cell, Bounds, SmoothBand, LogitBand, Flexible)}
SETTINGS = ("scenario", "tau", "alpha", "epsilon", "region", "design")


def bases_of(inference: Inference) -> set[type[Basis]]:
    """Collect the bases that the job's regions label or check with."""
    named = [REGIONS[name] for name in inference.region]
    checks = {region.check for region in named if region.check and inference.check}
    return checks.union(*(region.bases for region in named))


def uses_index(job: Job) -> bool:
    """Whether the job fits the linear index, or takes only its variables."""
    has_index = any(REGIONS[name].has_index for name in job.inference.region)
    return has_index or job.model.logit or bool(job.model.bins)


def unheeded_keys(job: Job) -> str:
    """Say which of the job's limits on the index some of its regions cannot heed, if any."""
    model, ignoring = job.model, [n for n in job.inference.region if Bounds not in REGIONS[n].bases]
    keys = {
        "inference.epsilon": any(job.inference.epsilon),
        "model.box": model.box,
        "model.bounds": model.bounds,
        "model.contrasts": model.contrasts and not uses_index(job),
    }
    if not (ignoring and (given := [key for key, is_given in keys.items() if is_given])):
        return ""
    return f"{listing(given)} cannot apply under {listing(ignoring)}, which solves for no bounds."


class Scenario(NamedTuple):
    """One combination of the values in [inference]."""

    scenario: int
    tau: float
    alpha: float
    epsilon: float
    region: Region
    design: DesignName
    tau_error: float = 0.0
    """The standard error of τ, where it is the survey's own share of ones."""

    @classmethod
    def of_row(cls, row: Mapping[str, Any], tau_error: float) -> "Scenario":
        """Rebuild a scenario from the leading columns of an output table."""
        stored = cls(*(row[name] for name in SETTINGS))
        return stored._replace(region=REGIONS[row["region"]], tau_error=tau_error)

    @property
    def threshold_variance(self) -> float:
        """The variance of logit τ."""
        return (self.tau_error / self.tau / (1 - self.tau)) ** 2

    @property
    def row(self) -> dict[str, Any]:
        """The leading columns of the output tables."""
        return dict(zip(SETTINGS, self, strict=False)) | {"region": self.region.name}


def count_scenarios(inference: Inference) -> int:
    """Count the combinations in [inference], and refuse too many."""
    total = math.prod(len(getattr(inference, name)) for name in SETTINGS[1:])
    if total > MAX_SCENARIOS:
        raise InputError(
            f"[inference] makes {total:,} scenarios, and the limit is {MAX_SCENARIOS:,}.",
            "Shorten its lists.",
        )
    return total


def require_scenario(number: int | None, n_scenarios: int) -> None:
    """Refuse the number of a scenario that the run does not have."""
    if number is not None and not 0 <= number < n_scenarios:
        raise InputError(f"There is no scenario {number}. They run from 0 to {n_scenarios - 1}.")


def list_scenarios(
    inference: Inference, share_of_ones: float, where: str = "", mean_error: float = 0.0
) -> list[Scenario]:
    """List every combination in [inference], with the share of ones for a τ of "mean"."""
    if "mean" in inference.tau and not 0 < share_of_ones < 1:
        raise InputError(
            f'inference.tau is "mean", but the outcome is {share_of_ones:.0f} in every used '
            f"row{where}.",
            "Check data.outcome.",
        )
    taus = [(share_of_ones, mean_error) if tau == "mean" else (tau, 0.0) for tau in inference.tau]
    named = [REGIONS[name] for name in inference.region]
    grid = itertools.product(taus, inference.alpha, inference.epsilon, named, inference.design)
    return [
        Scenario(number, tau, alpha, epsilon, region, design, error)
        for number, ((tau, error), alpha, epsilon, region, design) in enumerate(grid)
    ]
