"""Upper tails: the critical value for a probability, and the way back in logarithms."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import special

from bigms.arrays import Floats


class Tail(Protocol):
    def critical_value(self, probability: float) -> float | Floats: ...
    def log_probability(self, statistic: Floats) -> Floats: ...


class Normal:
    def critical_value(self, probability: float) -> float:
        return -float(special.ndtri(probability))

    def log_probability(self, statistic: Floats) -> Floats:
        return np.asarray(special.log_ndtr(-statistic))


class Hoeffding:
    def critical_value(self, probability: float) -> float:
        return math.sqrt(-math.log(probability) / 2)

    def log_probability(self, statistic: Floats) -> Floats:
        return -2 * statistic**2


@dataclass(frozen=True)
class Student:
    df: Floats

    def critical_value(self, probability: float) -> Floats:
        distinct, position = np.unique(self.df, return_inverse=True)
        return np.asarray(np.abs(special.stdtrit(distinct, probability))[position])

    def log_probability(self, statistic: Floats) -> Floats:
        direct = special.stdtr(self.df, -statistic)
        with np.errstate(divide="ignore", invalid="ignore"):
            # Where the tail underflows: the incomplete beta's series, summed as a geometric one.
            a, x = self.df / 2, self.df / (self.df + statistic**2)
            far = a * np.log(x) + np.log1p(-x) / 2 - np.log(self.df) - special.betaln(a, 0.5)
            far -= np.log1p(-x * (a + 0.5) / (a + 1))
            return np.asarray(np.where(direct > 1e-300, np.log(direct), far))
