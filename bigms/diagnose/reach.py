"""How much of the population a band would label with a larger sample."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bigms.diagnose.target import fits_in
from bigms.diagnose.wording import notes, sample_size
from bigms.method.bands import Boundary
from bigms.method.decisions import never_abstains
from bigms.method.fits import Fitted
from bigms.method.labels import SHARES, Labeller
from bigms.method.scenarios import BASES
from bigms.report.summary import scenario_line, wrapped
from bigms.results.saved import Saved
from bigms.runtime.text import aligned

_MOST_POINTS, _MOST_FACTOR = 5_000, 1_000.0
# The smooth window narrows as the rows grow, so its variance falls more slowly than theirs.
_SMOOTH_RATE = 3 / 4


@dataclass(frozen=True)
class Reach:
    """Projects the share that one scenario labels, from its fitted coefficients and variances."""

    saved: Saved
    scenario: int

    def at(self, factor: float) -> float:
        """Project the labelled share of the population, in a sample `factor` times as large."""
        fitted, points = self.saved.fitted, self.saved.points
        assert points
        boundaries = {
            key: _narrowed(each, factor ** (_SMOOTH_RATE if key.basis == "smooth" else 1))
            for key, each in fitted.boundaries.items()
        }
        flexible = [
            replace(f, covariance=f.covariance / factor, df=f.df * factor) for f in fitted.flexible
        ]
        evidence = fitted.cells, fitted.moments, fitted.groups
        fits = []
        for fit in fits_in(fitted, self.scenario):
            error = fit.scenario.tau_error / factor**0.5
            fits.append(replace(fit, scenario=fit.scenario._replace(scenario=0, tau_error=error)))
        larger = Fitted.of(fitted.job, *evidence, fits, fitted.labels, boundaries, flexible)
        labeller = Labeller.of(replace(larger, ranges=fitted.ranges)).without_id()
        weights = labeller.weigh(*points.thinned(_MOST_POINTS), [[larger.fits]])
        return float(sum(weights[0, :, SHARES.index(f"share_by_{name}")].sum() for name in BASES))

    def factor_for(self, share: float) -> float | None:
        """The least factor that labels this share, to within a few percent; None if none does."""
        if self.at(1) >= share:
            return 1.0
        if self.at(_MOST_FACTOR) < share:
            return None
        low, high = 1.0, _MOST_FACTOR
        while high > 1.03 * low:
            middle = float(np.sqrt(low * high))
            low, high = (low, middle) if self.at(middle) >= share else (middle, high)
        return high


def _narrowed(boundary: Boundary, factor: float) -> Boundary:
    if boundary.covariance is None:
        return boundary
    return replace(boundary, covariance=boundary.covariance / factor, df=boundary.df * factor)


def describe_reach(
    saved: Saved, factors: Sequence[float], scenario: int, share: float | None
) -> str:
    """Tabulate the labelled share by the sample's size, and say what would label `share`."""
    fitted, reach = saved.fitted, Reach(saved, scenario)
    n_rows, first = fitted.moments.n_rows.sum(), fits_in(fitted, scenario)[0]
    rows = [("Sample", "rows", "population labelled")]
    rows += [(f"x {k:g}", f"{k * n_rows:,.0f}", f"{reach.at(k):.1%}") for k in sorted(factors)]
    lines = [
        scenario_line(fitted, first.scenario, for_one_group=False),
        "",
        *aligned(rows, numbers=True),
    ]
    if share is not None:
        factor = reach.factor_for(share)
        text = (
            f"To label {share:.0%} of the population takes about {sample_size(fitted, factor)}."
            if factor
            else f"Even {_MOST_FACTOR:,.0f} times the sample would label only "
            f"{reach.at(_MOST_FACTOR):.0%}: the others are too near tau, or in levels that few "
            "rows inform."
        )
        lines += ["", *wrapped(text)]
    assumptions = [
        "The fit stays as it is, and its variance falls as the sample grows, with the same "
        "weights and design effects. A real sample would move the fit, so this is a rough guide.",
        "The cells keep their signs, and a level or a fit that is too thin now stays open.",
    ]
    if never_abstains(fitted.job.decision):
        assumptions.append("Labels from the job's decision rule are not counted.")
    return "\n".join([*lines, *notes("Assumptions", assumptions)])
