"""Finds terms that are so nearly collinear that rounding would decide the bounds.

Raw calendar years and their powers are the usual cause. Exact collinearity is harmless: it only
leaves some coefficients unbounded.
"""

import numpy as np

from bigms.arrays import Floats
from bigms.errors import InputError
from bigms.text import listing

_EXACT, _REFUSED, _DOUBTFUL = 1e-13, 1e-7, 1e-5


def check_conditioning(matrix: Floats, terms: list[str]) -> list[str]:
    """Refuse the worst cases, and return a warning for the doubtful ones."""
    norms = np.linalg.norm(matrix, axis=0)
    reduced = np.linalg.qr(matrix / np.where(norms > 0, norms, 1), mode="r")
    _, sizes, directions = np.linalg.svd(reduced)
    weakest = int((sizes > _EXACT * sizes[0]).sum()) - 1
    if sizes[weakest] > _DOUBTFUL * sizes[0]:
        return []
    involved = [
        term for term, part in zip(terms, directions[weakest], strict=True) if abs(part) > 0.01
    ]
    cause = f"The terms {listing(involved)} are nearly collinear"
    advice = "Subtract a typical value from large variables, as in I(year - 2015)."
    if sizes[weakest] < _REFUSED * sizes[0]:
        raise InputError(f"model.index: {cause}, so rounding would decide the bounds. {advice}")
    return [f"{cause}, so a bound close to zero may be rounded to it. {advice}"]
