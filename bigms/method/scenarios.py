"""The regions that a job can name, and the grid of scenarios that it asks for."""

import itertools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from bigms.job.schema import MAX_SCENARIOS, DesignName, Inference
from bigms.method.bands import LogitBand, SmoothBand
from bigms.method.bases import Basis, Bounds, Cell
from bigms.method.regions import (
    Asymptotic,
    FiniteSample,
    Graded,
    Guarded,
    LogitRegion,
    Region,
    SampleSigns,
    Smooth,
)
from bigms.method.sharp import Sharp
from bigms.runtime.errors import InputError

# From the region whose labels are safest to act on.
_REGIONS = (Guarded, FiniteSample, Sharp, Graded, Smooth, LogitRegion, Asymptotic, SampleSigns)
REGIONS: dict[str, Region] = {region.name: region() for region in _REGIONS}
# From the weakest assumption to the strongest.
BASES = {basis.name: basis for basis in (Cell, Bounds, SmoothBand, LogitBand)}


def bases_of(inference: Inference) -> set[type[Basis]]:
    """Collect the bases of all the job's regions."""
    return {basis for name in inference.region for basis in REGIONS[name].bases}


class Scenario(NamedTuple):
    """One combination of the values in [inference]."""

    scenario: int
    tau: float
    alpha: float
    epsilon: float
    region: Region
    design: DesignName

    @classmethod
    def of_row(cls, row: Mapping[str, Any]) -> "Scenario":
        return cls(*(row[name] for name in cls._fields))._replace(region=REGIONS[row["region"]])

    @property
    def row(self) -> dict[str, Any]:
        """The leading columns of the output tables."""
        return self._asdict() | {"region": self.region.name}


def count_scenarios(inference: Inference) -> int:
    total = math.prod(len(values) for _, values in inference)
    if total > MAX_SCENARIOS:
        raise InputError(
            f"[inference] makes {total:,} scenarios, and the limit is {MAX_SCENARIOS:,}.",
            "Shorten its lists.",
        )
    return total


def list_scenarios(inference: Inference, share_of_ones: float, where: str = "") -> list[Scenario]:
    if "mean" in inference.tau and not 0 < share_of_ones < 1:
        raise InputError(
            f'inference.tau is "mean", but the outcome is {share_of_ones:.0f} in every used '
            f"row{where}.",
            "Check data.outcome.",
        )
    taus = [share_of_ones if tau == "mean" else tau for tau in inference.tau]
    regions = [REGIONS[name] for name in inference.region]
    grid = itertools.product(taus, inference.alpha, inference.epsilon, regions, inference.design)
    return [Scenario(number, *values) for number, values in enumerate(grid)]
