"""A job with its fits: all that is needed to label targets."""

from dataclasses import dataclass
from functools import cached_property

import polars as pl

from bigms.aggregate.moments import Moments
from bigms.inference.logit import Logit, fit_logit
from bigms.job.model import Job
from bigms.model.fits import Fit
from bigms.model.groups import Group
from bigms.text import Labels


@dataclass(frozen=True)
class Fitted:
    job: Job
    cells: pl.DataFrame
    moments: Moments
    groups: list[Group]
    fits: list[Fit]
    """In the order of the scenarios, and within each in the order of the groups."""
    labels: Labels

    @cached_property
    def keys(self) -> pl.DataFrame:
        """The columns of model.by, with a row for each group."""
        firsts = self.cells[[group.span.start for group in self.groups]]
        return pl.DataFrame([firsts.get_column(name) for name in self.job.model.by])

    @cached_property
    def logits(self) -> list[Logit]:
        return [fit_logit(*group.sums) for group in self.groups if self.job.model.logit]

    @property
    def by_scenario(self) -> list[list[Fit]]:
        n = len(self.groups)
        return [self.fits[start : start + n] for start in range(0, len(self.fits), n)]
