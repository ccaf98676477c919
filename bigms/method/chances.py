"""The basis that rests on the flexible fit. It also gives chances, and checks a straight index."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy

from bigms.method.bases import Basis, Grounds, Targets
from bigms.method.flexible import Estimates, FlexibleBand, FlexibleFit
from bigms.runtime.arrays import Floats, Ints

CHANCES = ("chance", "chance_lower", "chance_upper")
# By τ, α and group.
FlexibleBands = dict[tuple[float, float, int], FlexibleBand]


@dataclass(frozen=True)
class Flexible(Basis):
    """A group's flexible fit, with its band at one τ and α."""

    name = "flexible"
    assumes = "a chance that changes smoothly, in any shape"

    fit: FlexibleFit
    band: FlexibleBand

    @classmethod
    def of(cls, grounds: Grounds) -> Self:
        found: Self = grounds.models[cls.name, grounds.tau, grounds.alpha, grounds.group]
        return found

    def estimates(self, targets: Targets) -> Estimates:
        """Estimate the targets' log-odds, once for all scenarios."""
        return targets.shared(self.name, None, lambda: self.fit.estimate(targets.values))

    def place(self, targets: Targets, cell_signs: Ints) -> Ints:
        return self.band.signs(self.estimates(targets))

    def far_sides(self, targets: Targets) -> Ints:
        """The side of the targets whose whole band is at least one logit from τ, and else 0."""
        lower, upper = self.band.limits(self.estimates(targets))
        return (lower > 1).astype(np.int8) - (upper < -1)

    def chances(self, targets: Targets) -> Floats:
        """Give each target's CHANCES. Shape: 3 × targets."""
        found = self.estimates(targets)
        limits = scipy.special.expit(self.band.limits(found) + scipy.special.logit(self.band.tau))
        return np.vstack([found.chance, np.where(found.is_unseen, np.nan, limits)])


def flexible_bands(
    fits: Sequence[FlexibleFit], wanted: Mapping[tuple[float, float, int], float], tolerance: float
) -> FlexibleBands:
    """Find the band at each τ and α of each group. `wanted` gives the variance of logit τ."""
    bands, drawn = {}, {}
    for tau, alpha, group in sorted(wanted, key=lambda key: key[2]):
        if group not in drawn:
            # A fit keeps its draws, which take megabytes, so only one copy at a time makes them.
            drawn = {group: replace(fits[group])}
        band, of_tau = drawn[group].band(tau, alpha, tolerance), wanted[tau, alpha, group]
        if of_tau:
            # Everyone shares τ's error, so it gets a full margin of its own, in quadrature.
            ratio = max(scipy.special.ndtri(1 - alpha / 2) / band.critical, 1)
            band = replace(band, roughness=band.roughness + ratio**2 * of_tau)
        bands[tau, alpha, group] = band
    return bands
