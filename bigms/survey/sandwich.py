"""The design variance of a logit, from the stored sums and not from the rows, as in R's svyglm."""

from dataclasses import dataclass

import numpy as np

from bigms.method.design import SurveyDesign
from bigms.method.fits import Fitted
from bigms.method.logit import Spread
from bigms.runtime.arrays import Floats
from bigms.survey.scan import Survey
from bigms.survey.scores import CellScores, cell_variances


def logit_spreads(survey: Survey, fitted: Fitted) -> list[Spread]:
    """Give the variances of each group's logit, and their covariances with the first."""
    found = survey.strata.plan.design.variance(_LogitTotals(survey, fitted))
    edges = np.cumsum([len(logit.sizes) for logit in fitted.logits])[:-1]
    return [Spread(*part) for part in np.split(found, edges, axis=1)]


@dataclass(frozen=True)
class _LogitTotals:
    """The coefficients of every group's logit, as totals whose variance a design can give."""

    survey: Survey
    fitted: Fitted

    def over_replicates(self, scales: Floats) -> Floats:
        spreads, shifts = [], self.survey.shifts
        for group, logit in zip(self.fitted.groups, self.fitted.logits, strict=True):
            matrix, ones, weight = group.sums
            refits = [
                logit.refit(matrix, ones + more_ones, weight + more_ones + more_zeros)
                for more_ones, more_zeros in zip(
                    shifts.ones[:, group.span], shifts.zeros[:, group.span], strict=True
                )
            ]
            moves = np.array(refits) - logit.coefficients
            spreads.append([scales @ moves**2, scales * moves[:, 0] @ moves])
        return np.hstack(spreads)

    def over_strata(self, design: SurveyDesign) -> Floats:
        totals = [
            CellScores(np.arange(group.span.start, group.span.stop), *logit.influence(*group.sums))
            for group, logit in zip(self.fitted.groups, self.fitted.logits, strict=True)
        ]
        covariances = (variance.covariance for variance in cell_variances(self.survey, totals))
        return np.hstack([[np.diag(matrix).clip(0), matrix[0]] for matrix in covariances])
