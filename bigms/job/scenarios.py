"""The grid of scenarios that a job asks for."""

import itertools
import math
from typing import NamedTuple

from bigms.errors import InputError
from bigms.job.model import Design, Inference, Region
from bigms.limits import MAX_SCENARIOS


class Scenario(NamedTuple):
    scenario: int
    tau: float
    alpha: float
    epsilon: float
    region: Region
    design: Design


def count_scenarios(inference: Inference) -> int:
    total = math.prod(len(values) for _, values in inference)
    if total > MAX_SCENARIOS:
        raise InputError(
            f"[inference] makes {total:,} scenarios, and the limit is {MAX_SCENARIOS:,}. "
            "Shorten its lists."
        )
    return total


def list_scenarios(inference: Inference, share_of_ones: float, where: str = "") -> list[Scenario]:
    if "mean" in inference.tau and not 0 < share_of_ones < 1:
        raise InputError(
            f'inference.tau is "mean", but the outcome is {share_of_ones:.0f} in every used '
            f"row{where}. Check data.outcome."
        )
    taus = [share_of_ones if tau == "mean" else tau for tau in inference.tau]
    grid = itertools.product(
        taus, inference.alpha, inference.epsilon, inference.region, inference.design
    )
    return [Scenario(number, *values) for number, values in enumerate(grid)]
