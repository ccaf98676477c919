"""Changes that make a design least favourable to a region's level."""

from dataclasses import replace

import numpy as np
from scipy import special

from bigms.montecarlo.design import Design

# In logits.
_BARELY, _FAR = 0.001, 2.5


def on_one_side(design: Design, side: int) -> Design:
    """Every cell barely above τ, or barely below: all of them can then err in the same way."""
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
