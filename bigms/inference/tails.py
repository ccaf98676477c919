"""Upper tails, with probabilities in logarithms, since large surveys go far below 1e-300."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import scipy

from bigms.arrays import Floats

_LEAST_DIRECT = math.log(1e-100)


class Tail(Protocol):
    def critical_value(self, log_probability: Floats) -> Floats: ...
    def log_probability(self, statistic: Floats) -> Floats: ...


class Normal:
    def critical_value(self, log_probability: Floats) -> Floats:
        return np.asarray(-scipy.special.ndtri_exp(log_probability))

    def log_probability(self, statistic: Floats) -> Floats:
        return np.asarray(scipy.special.log_ndtr(-statistic))


class Hoeffding:
    def critical_value(self, log_probability: Floats) -> Floats:
        return np.sqrt(-log_probability / 2)

    def log_probability(self, statistic: Floats) -> Floats:
        return -2 * statistic**2


@dataclass(frozen=True)
class Student:
    df: Floats

    def critical_value(self, log_probability: Floats) -> Floats:
        pairs, position = np.unique(self.df + 1j * log_probability, return_inverse=True)
        df, level = pairs.real, pairs.imag
        values = np.abs(scipy.special.stdtrit(df, np.exp(level)))
        if (is_far := level < _LEAST_DIRECT).any():
            values[is_far] = Student(df[is_far])._bisect(level[is_far])
        return np.asarray(values[position])

    def _bisect(self, log_probability: Floats) -> Floats:
        """Values past 1e150, whose squares would overflow, are cut off there."""
        low, high = np.zeros_like(self.df), np.full_like(self.df, math.log(1e150))
        for _ in range(64):
            middle = (low + high) / 2
            is_short = self.log_probability(np.exp(middle)) > log_probability
            low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
        return np.exp(high)

    def log_probability(self, statistic: Floats) -> Floats:
        direct = scipy.special.stdtr(self.df, -statistic)
        with np.errstate(divide="ignore", invalid="ignore"):
            # Where the tail underflows: the incomplete beta's series, summed as a geometric one.
            a, x = self.df / 2, self.df / (self.df + statistic**2)
            far = a * np.log(x) + np.log1p(-x) / 2 - np.log(self.df) - scipy.special.betaln(a, 0.5)
            far -= np.log1p(-x * (a + 0.5) / (a + 1))
            return np.asarray(np.where(direct > 1e-300, np.log(direct), far))
