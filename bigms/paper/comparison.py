"""A table of published figures beside bigms's, and its verdict."""

from collections.abc import Sequence
from dataclasses import dataclass

from bigms.text import aligned, count

EXACT = 1e-9
"""Only rounding error."""


@dataclass(frozen=True)
class Figure:
    """A number, or the two ends of an interval."""

    paper: Sequence[float]
    found: Sequence[float | None]
    tolerance: float | None = EXACT
    """None if the stand-in data cannot check it."""
    decimals: int = 2

    @property
    def is_off(self) -> bool:
        return self.tolerance is not None and not all(
            found is not None and abs(found - paper) <= self.tolerance
            for paper, found in zip(self.paper, self.found, strict=True)
        )


@dataclass(frozen=True)
class Comparison:
    title: str
    columns: Sequence[str]
    rows: dict[str, list[Figure]]

    @property
    def figures(self) -> list[Figure]:
        return [figure for row in self.rows.values() for figure in row]

    @property
    def is_off(self) -> bool:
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


def _mark(figure: Figure) -> str:
    return "! " if figure.is_off else "? " if figure.tolerance is None else ""


def _tolerance(figure: Figure) -> str:
    return "" if figure.tolerance in (None, EXACT) else f"{figure.tolerance:.{figure.decimals}f}"
