"""A share's own error and interval, and whether it is steady enough to publish."""

from dataclasses import replace

import numpy as np
import scipy

from bigms.method.design import SurveyDesign
from bigms.method.moments import Moments
from bigms.runtime.arrays import Bools, Floats

# An error below this is rounding: all clusters agree.
_NO_ERROR = 1e-7


def effective_size(share: Floats, std_error: Floats, n_rows: Floats) -> Floats:
    """The independent rows that would give this error; where none is seen, the rows themselves."""
    spread = share * (1 - share)
    is_seen = (spread > 0) & (std_error**2 > _NO_ERROR**2 * spread)
    return np.asarray(np.divide(spread, std_error**2, out=n_rows.astype(float), where=is_seen))


def korn_graubard(
    share: Floats, std_error: Floats, n_rows: Floats, df: Floats, alpha: float
) -> Floats:
    """Give the ends of each share's Korn-Graubard interval, as R's svyciprop(method = "beta").

    With no degrees of freedom it runs from 0 to 1.
    """
    return _beta_interval(share, effective_size(share, std_error, n_rows), n_rows, df, alpha)


def _beta_interval(share: Floats, size: Floats, n_rows: Floats, df: Floats, alpha: float) -> Floats:
    t, beta = scipy.special.stdtrit, scipy.special.betaincinv
    size = size * (t(n_rows - 1, alpha / 2) / t(df, alpha / 2)) ** 2
    ones, zeros = size * share, size * (1 - share)
    lower = np.where(ones > 0, beta(ones, zeros + 1, alpha / 2), 0)
    upper = np.where(zeros > 0, beta(ones + 1, zeros, 1 - alpha / 2), 1)
    return np.where(np.isnan(share), np.nan, [lower, upper])


def is_reliable(share: Floats, std_error: Floats, n_rows: Floats, df: Floats) -> Bools:
    """Whether the NCHS's standards for proportions would show each share without review."""
    size = np.minimum(effective_size(share, std_error, n_rows), n_rows)
    lower, upper = _beta_interval(share, size, n_rows, df, 0.05)
    width = upper - lower
    is_narrow = (width <= 0.05) | ((width < 0.3) & (width <= 1.3 * share))
    return np.asarray(is_narrow & (size >= 30) & (df >= 8) & (share > 0) & (share < 1))


def cell_mean_errors(moments: Moments, design: SurveyDesign, alpha: float) -> Floats:
    """Give the standard error of each cell's mean, and its interval's ends. Shape: 3 × cells."""
    means, n_units = moments.means.clip(0, 1), moments.n_clusters
    # At τ = the mean, the score is the mean's own, and totals zero. Not the binomial shortcut.
    variance = SurveyDesign.cell_variance(design, moments, means, 0 * means, "random").clip(0)
    error = np.where(n_units > 1, np.sqrt(variance) / moments.weight, np.nan)
    # The moments do not count a cell's strata, but it has no more than the survey.
    most = design.replicate_df or n_units - moments.total_strata
    df = np.minimum(np.maximum(most, moments.df), np.minimum(n_units - 1, design.most_df))
    with np.errstate(invalid="ignore"):
        df = design.cell_df(replace(moments, df=df), means, "random")
    return np.vstack([error, korn_graubard(means, error, moments.n_rows, df, alpha)])
