"""The respondents' covariates, as far as output.min_cell_rows lets the report show them."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from bigms.results.manifest import Manifest
from bigms.runtime.arrays import Floats, Ints
from bigms.runtime.text import describe_level, level_text

# With fewer values, a number is no axis of a boundary. With more, it is cut at round numbers.
_FEWEST_CONTINUOUS, _MOST_LISTED = 8, 16
_CUT_SHARES = np.array([0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99])
_QUOTED = re.compile(r"(?<!\w)(?<!--set )'[^'\n]*'(?!\w)")
_HIDDEN = "…"


class Covariate(NamedTuple):
    """One variable in one group. Nothing here belongs to fewer rows than the floor."""

    name: str
    levels: pl.Series
    """The values that enough rows share, sorted."""
    weight: Floats
    n_values: int
    """The number of its values, shown or not."""
    is_ordered: bool
    typical: Any = None
    """The median, rounded, or the commonest level. None if nothing may be shown."""
    ends: tuple[float, float] = (-math.inf, math.inf)
    """Enough rows lie at or beyond each."""
    step: float = 1
    """A round number, about a hundredth of its spread or less."""
    cuts: Floats = np.zeros(0)
    """Round values that part the population, from its 1st percentile to its 99th."""

    @property
    def is_continuous(self) -> bool:
        """Whether it is ordered, and has enough values to be drawn along an axis."""
        return self.is_ordered and self.n_values >= _FEWEST_CONTINUOUS and len(self.cuts) > 1


def rounded(values: Any, step: float, how: Any = np.round) -> Floats:
    """Round to multiples of a step, with no binary noise in the result."""
    digits = max(1 - math.floor(math.log10(step)), 0)
    return np.asarray(np.round(how(np.round(np.divide(values, step), 6)) * step, digits) + 0.0)


def _power_below(value: float) -> float:
    return float(10.0 ** math.floor(math.log10(value) + 1e-9)) if 0 < value < math.inf else 1.0


@dataclass(frozen=True)
class Respondents:
    """The survey's points or, if the run kept none, its cells, in the order of the groups."""

    record: Manifest
    floor: int
    values: pl.DataFrame
    weight: Floats
    n_rows: Ints
    """The least number of rows at each. A sample of points leaves others out."""
    _codes: dict[str, tuple[pl.Series, Ints]] = field(default_factory=dict)

    def covariate(self, name: str, span: slice, is_ordered: bool) -> Covariate:
        """Describe a variable among some of the points."""
        levels, weight, rows = self._totals(name, span)
        is_shown = rows >= self.floor
        is_ordered = is_ordered and levels.dtype.is_numeric()
        shown = levels.filter(is_shown)
        found = Covariate(name, shown, weight[is_shown], len(levels), is_ordered)
        if not is_ordered:
            return found._replace(typical=shown[int(found.weight.argmax())] if len(shown) else None)
        values, needed = levels.to_numpy().astype(float), max(self.floor, 1)
        if rows.sum() < needed:
            return found
        below = np.cumsum(weight) / weight.sum()
        low, high = (values[::way][np.cumsum(rows[::way]) >= needed][0] for way in (1, -1))
        quantiles = values[np.searchsorted(below, _CUT_SHARES - 1e-9)]
        spread = float(np.ptp(quantiles) or np.ptp(values))
        least = float(levels.dtype.is_integer() or (values % 1 == 0).all())
        step, common = max(_power_below(spread / 100), least), values[is_shown]
        low = low if low in common else rounded(low, step, np.ceil).item()
        high = high if high in common else rounded(high, step, np.floor).item()
        if len(common) and len(values) <= _MOST_LISTED:
            cuts, typical = common, common[np.abs(common - np.median(quantiles)).argmin()]
        elif low <= high:
            unit = max(k * step for k in (1, 2, 5, 10, 20, 50) if k == 1 or k * step <= spread / 18)
            cuts = np.unique(rounded(quantiles, unit).clip(low, high))
            typical = rounded(np.median(quantiles), step).clip(low, high)
        else:
            return found
        return found._replace(typical=float(typical), ends=(low, high), step=step, cuts=cuts)

    def rare(self, name: str) -> pl.Series:
        """The values of a variable that too few rows of the whole survey have."""
        levels, _, rows = self._totals(name, slice(None), keeps_empty=True)
        return levels.filter(rows < self.floor)

    def _totals(
        self, name: str, span: slice, keeps_empty: bool = False
    ) -> tuple[pl.Series, Floats, Floats]:
        weight, rows = self.weight[span], self.n_rows[span]
        codes: Ints
        if name not in self.values.columns:
            # A variable known by intervals is described by their finite ends.
            low, high = self.record.model.interval_columns[name]
            ends = np.concatenate([self.with_edges(self.values[span])[e] for e in (low, high)])
            is_finite = np.isfinite(ends)
            numbers, codes = np.unique(ends[is_finite], return_inverse=True)
            levels = pl.Series(numbers, dtype=pl.Float64)
            weight, rows = np.tile(weight, 2)[is_finite], np.tile(rows, 2)[is_finite]
        else:
            if name not in self._codes:
                values = self.values.get_column(name).rename("")
                if values.dtype.is_numeric():
                    numbers, ranks = np.unique(values.to_numpy(), return_inverse=True)
                    self._codes[name] = pl.Series(numbers), ranks
                else:
                    levels = values.unique().sort()
                    self._codes[name] = levels, levels.search_sorted(values).to_numpy()
            levels, codes = self._codes[name][0], self._codes[name][1][span]
        totals = np.array([np.bincount(codes, each, len(levels)) for each in (weight, rows)], float)
        occurs = (totals[0] > 0) | keeps_empty
        return levels.filter(occurs), totals[0, occurs], totals[1, occurs]

    @cached_property
    def edges(self) -> dict[str, tuple[Floats, Floats]]:
        """For each variable that the data cut into bins, values just below and above each edge.

        An edge is some respondent's value, and the outer two are the survey's extremes.
        """
        found = {}
        for name, listed in self.record.columns.bin_edges.items():
            if self.floor < 2 or isinstance(self.record.job.model.bins.get(name), list):
                continue
            edges, gaps = np.array(listed), np.diff(listed)
            step = _power_below(gaps[gaps > 0].min(initial=np.inf) / 10)
            below, above = (rounded(edges, step, how) for how in (np.floor, np.ceil))
            low, high = above[1], below[-2]
            if name in self.values.columns:
                low, high = self.covariate(name, slice(None), True).ends
            below[0], above[0] = (low, low) if low == edges[0] else (-np.inf, min(low, below[1]))
            below[-1], above[-1] = (
                (high, high) if high == edges[-1] else (max(high, above[-2]), np.inf)
            )
            found[name] = below, above
        return found

    def with_edges(self, cells: pl.DataFrame) -> pl.DataFrame:
        """Replace the ends of cells' bins by those that may be shown."""
        for name, (below, above) in self.edges.items():
            shown = np.append(below[:-1], above[-1])
            for end in self.record.model.interval_columns[name]:
                place = np.searchsorted(self.record.columns.bin_edges[name], cells[end].to_numpy())
                cells = cells.with_columns(pl.Series(end, shown[place]))
        return cells

    def masked(self, message: str) -> str:
        """Take out of a warning its list of cells, rare levels, and values quoted from the rows."""
        message = re.sub(r"(?<=hold:)(\n  .*)+", " see “The conflict”.", message)
        if self.floor < 2:
            return message
        for name, secret in self._secrets:
            if secret in message:
                is_named = rf"{re.escape(name)}`?(?: = |[^\[\s]*\[(?:T\.)?)"
                pattern = rf"({is_named}){re.escape(secret)}(\.0)?(?!\w|\.\d)"
                message = re.sub(pattern, rf"\1{_HIDDEN}", message)
        return _QUOTED.sub(lambda m: m[0] if m[0][1:-1] in self._known else _HIDDEN, message)

    @cached_property
    def _secrets(self) -> list[tuple[str, str]]:
        def texts() -> Iterator[tuple[str, str]]:
            for name, kind in self.values.schema.items():
                rare = self.rare(name)
                # Messages name levels, and never one value of a continuous number.
                if not kind.is_float() or name in self.record.job.model.by or len(rare) < 1000:
                    for value in rare:
                        yield name, describe_level(name, value, self.record.columns.value_labels)
                        yield name, level_text(value)

        return sorted(set(texts()), key=lambda pair: -len(pair[1]))

    @cached_property
    def _known(self) -> set[str]:
        """The names that a message may quote."""
        job = self.record.job
        return {*self.record.columns.names, *job.data.derive, *self.values.columns, *job.model.bins}
