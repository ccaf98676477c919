"""Rubin's rules, which combine the estimates from several imputations of the same rows."""

from dataclasses import replace

import numpy as np

from bigms.method.moments import BETWEEN, WITHIN, Moments
from bigms.runtime.arrays import Floats, Ints


def pool_moments(each: Moments, cell: Ints, imputation: Ints, group: Ints) -> Moments:
    """Pool moments that are given for each pair of a cell and an imputation, in a group.

    Each imputation is first scaled to its group's mean total weight, so that the pooled score is
    the mean of their scores. A cell that an imputation lacks scores 0 there.
    """
    m = int(imputation.max()) + 1
    totals = np.bincount(group * m + imputation, each.weight, (group.max() + 1) * m).reshape(-1, m)
    factor = totals.mean(axis=1)[group] / totals[group, imputation]

    def mean(values: Floats) -> Floats:
        return np.bincount(cell, values) / m

    ones, zeros = each.ones, each.weight - each.ones
    lonely = each.lonely_ones, each.lonely_weight - each.lonely_ones
    pooled = {name: mean(values * factor**2) for name, values in each.columns.items()}
    pooled |= {"ones": mean(ones * factor), "weight": mean(each.weight * factor)}
    absent = m - np.bincount(cell)
    for within, between, pair in zip(WITHIN, BETWEEN, ((0, 0), (0, 1), (1, 1)), strict=True):
        first, second = ((ones, zeros)[side] for side in pair)
        centring = each.lonely_share * first * second / each.total_clusters
        centring -= first * lonely[pair[1]] + second * lonely[pair[0]]
        a, b = mean(first * factor), mean(second * factor)
        scatter = (
            m * mean((first * factor - a[cell]) * (second * factor - b[cell])) + absent * a * b
        )
        pooled[between] = (1 + 1 / m) * scatter / (m - 1)
        pooled[within] += mean(centring * factor**2) / each.total_clusters + pooled[between]
    counts = {name: np.ceil(mean(each.columns[name]) - 1e-9) for name in ("n_rows", "n_clusters")}
    # The lonely strata are centred by now.
    pooled |= counts | dict.fromkeys(("lonely_ones", "lonely_weight"), np.zeros(len(absent)))
    pooled["df"] = mean(each.df)
    return replace(Moments.of_columns(pooled, **each.totals), lonely_share=0.0, n_imputations=m)


def pool_estimates(estimates: Floats, covariances: Floats, df: float) -> tuple[Floats, float]:
    """Give the covariance and the degrees of freedom of the mean of the imputations' estimates.

    Shapes: imputations × terms, and imputations × terms × terms. `df` is that of complete data.
    """
    (m, n_terms), covariance = estimates.shape, covariances.mean(axis=0)
    if m == 1:
        return covariance, df
    deviations = estimates - estimates.mean(axis=0)
    between = (1 + 1 / m) * deviations.T @ deviations / (m - 1)
    share = np.trace(np.linalg.solve(covariance + between, between)) / n_terms
    # Each term's variance between imputations adds its own m − 1 degrees of freedom.
    return covariance + between, float(barnard_rubin_df(np.array(df), share, n_terms * (m - 1) + 1))


def barnard_rubin_df(complete_df: Floats, missing_share: Floats, m: int | Ints) -> Floats:
    """Give Barnard and Rubin's df, from the share of the variance between imputations."""
    observed = (complete_df + 1) / (complete_df + 3) * complete_df * (1 - missing_share)
    with np.errstate(divide="ignore"):
        return np.asarray(1 / (missing_share**2 / (m - 1) + 1 / observed))
