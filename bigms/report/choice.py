"""Which fits the report shows, when it cannot show them all."""

import itertools

import numpy as np
import polars as pl

from bigms.report.reading import Folder, spread

# From the region whose labels are safest to act on.
_REGIONS = ("guarded", "finite", "sharp", "asymptotic", "sample")


def default_fit(folder: Folder) -> int:
    """The region comes before the status, so that a laxer region never hides a rejection."""
    order = pl.arg_sort_by(
        pl.col("region").replace_strict(_REGIONS, range(len(_REGIONS)), default=len(_REGIONS)),
        pl.col("epsilon"),
        pl.col("design") != "random",
        pl.col("status") == "rejected",
        pl.col("n_targets") == 0,
        maintain_order=True,
    )
    return int(folder.scenarios.select(order).item(0, 0))


def fits_around(folder: Folder, centre: int, most: int) -> list[int]:
    """The centre, then fits that differ from it only in the scenario or only in the group."""
    total = folder.scenarios.height
    if total <= most:
        return list(range(total))
    positions = np.arange(total).reshape(folder.n_scenarios, folder.n_groups)
    scenario, group = divmod(centre, folder.n_groups)
    lines = sorted((positions[scenario].tolist(), positions[:, group].tolist()), key=len)
    shorter, longer = ([position for position in line if position != centre] for line in lines)
    chosen = [centre, *spread(shorter, (most - 1) // 2)]
    chosen += spread(longer, most - len(chosen))
    others = (position for position in range(total) if position not in chosen)
    return sorted([*chosen, *itertools.islice(others, most - len(chosen))])
