"""Adds up how many clusters and events inform each term. method/support.py judges that."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from bigms.method.placing import GroupFormulas
from bigms.runtime.arrays import Floats
from bigms.runtime.hashing import hash_rows
from bigms.runtime.keys import factorize
from bigms.survey.passes import Batch, Found, Partial, RowPass, Rows

# Clusters are dealt into so many sets, whose totals show whether a few hold most of a level.
_SETS, _SLICE_VALUES = 256, 1 << 21


@dataclass(frozen=True)
class Support(RowPass[list[Floats]]):
    """Gives each group the sums that `with_thin_levels` takes, over all imputations."""

    formulas: GroupFormulas

    name, stage, needs_bins = "support", "boundary", False

    @property
    def settings(self) -> Any:
        return self.formulas.keys, [each.terms for each in self.formulas.regressors]

    def chunk(self, batch: Batch) -> Iterator[Partial]:
        size = _SLICE_VALUES // max(len(each.terms) for each in self.formulas.regressors)
        for rows in (some for used in batch.used for some in used.slices(size)):
            by_row = np.array([rows.weight, rows.weight * rows.outcome, rows.weight**2])
            by_part = _parts(rows)
            for group, places, matrix in self.formulas.evaluate(rows.covariates):
                part = by_part if isinstance(places, slice) else by_part[:, places]
                yield {str(group): np.vstack([by_row[:, places] @ matrix, part @ matrix])}

    def finalize(self, found: Found) -> list[Floats]:
        return [found.arrays[str(group)] for group in range(len(self.formulas.regressors))]


def _parts(rows: Rows) -> Any:
    """Each row's weight in each set of clusters, or its scaled change in each replicate."""
    plan, n = rows.plan, len(rows)
    if plan.replicates:
        return (rows.replicates - rows.weight) * np.sqrt(plan.design.scales)[:, None]
    if not plan.clusters:
        return np.zeros((1, n))
    code, units = factorize(rows.frame.select(*plan.strata, *plan.clusters))
    sets = (hash_rows(units.get_columns()) % np.uint64(_SETS)).astype(np.int32).take(code)
    return scipy.sparse.csc_array((rows.weight, sets, np.arange(n + 1)), (_SETS, n))
