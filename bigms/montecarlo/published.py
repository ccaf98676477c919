"""The figures that the paper reports, and tables that set them beside bigms's."""

from collections.abc import Sequence
from dataclasses import dataclass

from bigms.runtime.text import aligned, count

EPSILONS = (0.0, 0.02, 0.04)
RESUME_LOGIT = {"top": (0.32, 0.58), "Intercept": (-3.73, -3.59)}
# By ε. The paper's fixed and random designs agree throughout.
RESUME_SAMPLE = {
    "top": ((0.2, 0.6), (0.24, 0.56), (0.28, 0.52)),
    "Intercept": ((-3.6, -3.4), (-3.58, -3.42), (-3.56, -3.44)),
}
RESUME_REGION = {
    "top": ((-0.2, 1.0), (-0.16, 0.96), (-0.12, 0.92)),
    "Intercept": ((-4.0, -3.4), (-3.98, -3.42), (-3.96, -3.44)),
}
RESUME_INTERVAL = {
    "top": ((-0.4, 1.1), (-0.36, 1.06), (-0.32, 1.02)),
    "Intercept": ((-4.0, -3.2), (-3.98, -3.22), (-3.96, -3.24)),
}
# At GPA 3.2 with no top internship, by ε: the two ends, the width and the label.
BOUNDARY_TARGET = ((-0.8, 0.0, 0.8, 0), (-0.78, -0.02, 0.76, 0), (-0.76, -0.04, 0.72, 0))
# At every ε: ones, zeros, abstentions, and labels that differ from those at ε = 0.
RESUME_LABELS = {"discrete": (4, 4, 4, 0), "interval": (4, 2, 6, 0)}
# The logit, the sample signs and the confidence region.
MARRIAGE = {
    "drought": ((0.3, 0.6), (1, 1), (-1, 2)),
    "C(cohort)[T.1960]": ((-0.7, -0.4), (-1, 0), (-2, 1)),
    "C(cohort)[T.1970]": ((-1.4, -1.0), (-2, -1), (-3, 1)),
    "C(cohort)[T.1980]": ((-1.9, -1.4), (-3, -2), (-3, 0)),
    "Intercept": ((2.6, 3.0), (3, 4), (3, 4)),
}
# From the text: ones, zeros and abstentions.
RESUME_COUNTS = {"logit": (6, 6, 0), "sample": (8, 4, 0), "asymptotic": (4, 4, 4)}
MARRIAGE_COUNTS = {"logit": (70, 34, 0), "sample": (72, 32, 0), "asymptotic": (70, 22, 12)}
MARRIAGE_PINNED_AT_ZERO = 6
MARRIAGE_CHANGED_BY_TAU = 7
REPLICATIONS = 1000
ERRORS = ("homoskedastic", "heteroskedastic")
MISCLASSIFICATION_SIZES = (1, 2, 3)
# By α, with a column for each of ERRORS and, within it, each of those sizes.
MISCLASSIFICATION = {
    "misclassified_abstain": {
        0.01: (0.693, 0.231, 0.055, 0.722, 0.288, 0.094),
        0.05: (0.512, 0.117, 0.015, 0.558, 0.163, 0.03),
        0.1: (0.426, 0.083, 0.007, 0.479, 0.127, 0.017),
    },
    "misclassified_random": {
        0.01: (0.325, 0.109, 0.028, 0.381, 0.141, 0.057),
        0.05: (0.24, 0.054, 0.003, 0.302, 0.073, 0.018),
        0.1: (0.194, 0.041, 0.002, 0.252, 0.055, 0.012),
    },
}
# By region, errors and multiple of the sample, the figures of END_MEASURES for the term top.
END_MEASURES = ("lower_mean", "upper_mean", "lower_sd", "upper_sd", "coverage")
POPULATION_ENDS = (0.2, 0.6)
ENDS = {
    "finite": {
        "homoskedastic": {
            1: (-0.129, 1.71, 0.107, 2.546, 1.0),
            2: (0.026, 0.794, 0.138, 0.321, 1.0),
            3: (0.134, 0.683, 0.102, 0.11, 1.0),
            5: (0.195, 0.613, 0.031, 0.049, 1.0),
            10: (0.2, 0.6, 0.0, 0.0, 1.0),
            20: (0.2, 0.6, 0.0, 0.0, 1.0),
            30: (0.2, 0.6, 0.0, 0.0, 1.0),
        },
        "heteroskedastic": {
            1: (-0.328, 8.553, 0.339, 3.316, 1.0),
            2: (-0.115, 5.55, 0.131, 4.57, 1.0),
            3: (-0.017, 2.396, 0.086, 3.48, 1.0),
            5: (0.027, 0.939, 0.07, 1.229, 1.0),
            10: (0.1, 0.708, 0.1, 0.1, 1.0),
            20: (0.183, 0.615, 0.056, 0.053, 1.0),
            30: (0.199, 0.601, 0.015, 0.017, 1.0),
        },
    },
    "asymptotic": {
        "homoskedastic": {
            1: (-0.029, 0.915, 0.137, 0.827, 1.0),
            2: (0.118, 0.688, 0.115, 0.115, 1.0),
            3: (0.179, 0.631, 0.063, 0.074, 1.0),
            5: (0.199, 0.603, 0.011, 0.025, 1.0),
            10: (0.2, 0.6, 0.0, 0.0, 1.0),
            20: (0.2, 0.6, 0.0, 0.0, 1.0),
            30: (0.2, 0.6, 0.0, 0.0, 1.0),
        },
        "heteroskedastic": {
            1: (-0.185, 6.248, 0.157, 4.485, 1.0),
            2: (-0.027, 2.665, 0.109, 3.693, 1.0),
            3: (0.033, 1.158, 0.084, 1.854, 1.0),
            5: (0.064, 0.751, 0.093, 0.425, 1.0),
            10: (0.145, 0.654, 0.089, 0.089, 1.0),
            20: (0.196, 0.604, 0.027, 0.029, 1.0),
            30: (0.2, 0.6, 0.0, 0.0, 1.0),
        },
    },
}
EXACT = 1e-9
"""Only rounding error."""


@dataclass(frozen=True)
class Compared:
    """A published number, or the two ends of an interval, beside what bigms finds."""

    paper: Sequence[float]
    found: Sequence[float | None]
    tolerance: float | None = EXACT
    """None if the stand-in data cannot check it."""
    decimals: int = 2

    @property
    def is_off(self) -> bool:
        """Whether it has a tolerance, and misses it."""
        return self.tolerance is not None and not all(
            found is not None and abs(found - paper) <= self.tolerance
            for paper, found in zip(self.paper, self.found, strict=True)
        )


@dataclass(frozen=True)
class Comparison:
    """One of the paper's tables, beside what bigms finds."""

    title: str
    columns: Sequence[str]
    rows: dict[str, list[Compared]]

    @property
    def figures(self) -> list[Compared]:
        return [figure for row in self.rows.values() for figure in row]

    @property
    def is_off(self) -> bool:
        """Whether any figure misses its tolerance."""
        return any(figure.is_off for figure in self.figures)

    @property
    def verdict(self) -> str:
        checked = [figure for figure in self.figures if figure.tolerance is not None]
        n_unchecked = len(self.figures) - len(checked)
        if self.is_off:
            n_off = sum(figure.is_off for figure in checked)
            text = f"OFF in {n_off} of {count(len(checked), 'entry', 'entries')} (!)"
        else:
            n_exact = sum(figure.tolerance == EXACT for figure in checked)
            kinds = {"exactly": n_exact, "within the tolerance": len(checked) - n_exact}
            text = "matches: " + ", ".join(f"{n} {kind}" for kind, n in kinds.items() if n)
        return text + (f"; {n_unchecked} cannot be checked (?)" if n_unchecked else "")

    def describe(self) -> str:
        """Write the table as text, with its verdict."""
        lines = [["", "", *self.columns]]
        for label, row in self.rows.items():
            found = [_mark(figure) + _numbers(figure.found, figure.decimals) for figure in row]
            allowed = [_tolerance(figure) for figure in row]
            lines += [[label, "paper", *(_numbers(f.paper, f.decimals) for f in row)]]
            lines += [["", "bigms", *found]]
            lines += [["", "±", *allowed]] if any(allowed) else []
        return "\n".join([self.title, *aligned(lines, 2, numbers=True), f"Verdict: {self.verdict}"])


def _numbers(values: Sequence[float | None], decimals: int) -> str:
    parts = ["none" if value is None else f"{value:z.{decimals}f}" for value in values]
    return parts[0] if len(parts) == 1 else f"[{', '.join(parts)}]"


def _mark(figure: Compared) -> str:
    return "! " if figure.is_off else "? " if figure.tolerance is None else ""


def _tolerance(figure: Compared) -> str:
    return "" if figure.tolerance in (None, EXACT) else f"{figure.tolerance:.{figure.decimals}f}"
