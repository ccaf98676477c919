"""How far a simulated figure may be from the paper's. docs/paper.md has the derivation.

The gap between two distributions is an angle, which for a frequency p is the change in
2·arcsin(√p). On that scale the simulation error is 1/√replications, whatever p is.
"""

import math

from bigms.paper.published import REPLICATIONS

_FREQUENCY = 0.06
# What that frequency amounts to at p = 1/2.
_CELL_SIZE_ANGLE = 2 * _FREQUENCY
_STANDARD_ERRORS = 3
# The paper prints three decimals.
_ROUNDING = 0.0005


def frequency_tolerance(replications: int) -> float:
    """It grows only by the extra error of a run that is shorter than the paper's."""
    return _FREQUENCY + max(_angle(replications) - _angle(REPLICATIONS), 0) / 2


def mean_tolerance(replications: int, paper_sd: float, found_sd: float) -> float:
    return (paper_sd + found_sd) * math.tan(_angle(replications) / 2) + _ROUNDING


def sd_tolerance(replications: int, reach: float) -> float:
    """`reach` is how far from the population's end a sample's end can fall."""
    return reach * _angle(replications) / 2 + _ROUNDING


def _angle(replications: int) -> float:
    return _CELL_SIZE_ANGLE + _STANDARD_ERRORS * math.sqrt(1 / replications + 1 / REPLICATIONS)
