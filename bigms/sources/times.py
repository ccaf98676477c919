"""Chooses a type for the dates and times of Stata, SPSS and SAS files, by their values.

A display format does not limit a column: one shown as a time of day may hold 30 hours.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import polars as pl

from bigms.sources.files import STATISTICAL
from bigms.sources.parts import Part
from bigms.sources.statistical import types_that_hold


def with_fitting_times(parts: list[Part], names: Sequence[str]) -> tuple[list[Part], list[str]]:
    """Give dates and times types that lose no value, and warn where that is a plain number."""
    # Files that would have shared a type still do.
    groups: dict[tuple[str, pl.DataType], dict[int, list[pl.DataType]]] = defaultdict(dict)
    for i, part in enumerate(parts):
        timed = [name for name in names if name in part.stored and part.stored[name].is_temporal()]
        if timed and part.file.format in STATISTICAL:
            found = types_that_hold(part.file, list(map(part.own_name, timed)), part.n_rows)
            for name in timed:
                groups[name, part.stored[name]][i] = found[part.own_name(name)]
    parts, warnings = list(parts), []
    for (name, usual), options in groups.items():
        first, *others = options.values()
        kind = next(kind for kind in first if all(kind in other for other in others))
        for i in options if kind != usual else ():
            parts[i] = replace(parts[i], stored=parts[i].stored | {name: kind})
        if not kind.is_temporal():
            path = parts[min(options, key=lambda i: len(options[i]))].file.name
            warnings.append(
                f"{path}: {name!r} has values that are no time of day, so it is read as seconds."
                if usual == pl.Time
                else f"{path}: {name!r} has dates outside the years 1 to 9999, so it is read as "
                "the numbers that the file stores."
            )
    return parts, warnings
