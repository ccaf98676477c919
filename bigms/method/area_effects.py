"""Corrects each area's mean chance by an effect that no covariate shows, as Fay and Herriot do.

An area's effect adds to the log-odds of all its people, and is normal across areas. The survey's
residuals give each sampled area's likelihood. The effects' spread is integrated out,
so the intervals carry its uncertainty. docs/validation.md has the measured coverage.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from bigms.runtime.arrays import Floats, Ints

_SPREADS = np.geomspace(0.01, 4, 60)
_NODES, _MASSES = special.roots_hermitenorm(11)
_N_CLUSTER_VARIANCES, _NEWTON_STEPS, _TINY = 5, 12, 1e-9
# E expit(x + u) is close to expit(x / √(1 + this · Var u)).
_FLATTENING = 0.346


class AreaSample(NamedTuple):
    """The survey's sums in each area, with p a row's chance, e = y − p and v = p(1 − p)."""

    weight: Floats
    residual: Floats
    """Σ w·e."""
    chance: Floats
    slope: Floats
    """Σ w·v: how far the residual moves with the area's effect."""
    noise: Floats
    """Σ w²·v: the residual's variance from independent rows."""
    row_residuals: Floats
    row_slopes: Floats
    cluster_residuals: Floats
    cluster_slopes: Floats
    """These four are the sums of squares of `residual` and `slope`, over rows and over clusters."""


class AreaChances(NamedTuple):
    """What the fit says of each area's people."""

    mean: Floats
    slope: Floats
    """The mean of p(1 − p)."""
    variance: Floats
    """The variance of the mean, from the fit's error."""
    n_people: Floats


def area_rates(
    chances: AreaChances, sample: AreaSample, place: Ints, has_clusters: bool, alpha: float
) -> tuple[Floats, float]:
    """Give each area's rate, error, and lower and upper end; and the effects' standard deviation.

    `place` is each area's among the sampled ones, or one past the last. `has_clusters` says that
    the survey's clusters are parts of areas, and so may have effects of their own.
    """
    mean = chances.mean.clip(_TINY, 1 - _TINY)
    first, second, spread = np.zeros(len(mean)), np.zeros(len(mean)), 0.0
    # People with unlike chances dilute an effect on their mean's log-odds.
    dilution = chances.slope / (mean * (1 - mean))
    for share, sigma, effects, masses in _posteriors(sample, has_clusters):
        effects = np.column_stack([effects, sigma * _NODES])[:, place]
        masses = np.column_stack([masses, _MASSES / _MASSES.sum()])[:, place]
        rates = special.expit(_centre(mean, dilution * sigma) + dilution * effects)
        first += share * (masses * rates).sum(axis=0)
        second += share * (masses * rates**2).sum(axis=0)
        spread += share * sigma
    first = first.clip(_TINY, 1 - _TINY)
    variance, most = (second - first**2).clip(0), first * (1 - first)
    # The fit's error counts twice, since the fit has also taken as much out of the residuals.
    # An area's own sample corrects that error along with its effect.
    information = np.append(sample.slope**2 / sample.noise, 0)[place]
    variance += (
        2 * chances.variance * (most / (mean * (1 - mean))) ** 2 / (1 + spread**2 * information)
    )
    # The rate is that of these very people, who do not all get what their chances promise.
    variance += (most * dilution - variance).clip(0) / chances.n_people
    size = (most / variance - 1).clip(1e-3)
    ends = special.betaincinv(first * size, (1 - first) * size, [[alpha / 2], [1 - alpha / 2]])
    lower, upper = (ends * np.ceil(chances.n_people)).round() / np.ceil(chances.n_people)
    error = np.sqrt(np.minimum(variance, most))
    return np.array([first, error, np.minimum(lower, first), np.maximum(upper, first)]), spread


def _centre(mean: Floats, spread: Floats) -> Floats:
    """The log-odds around which effects of this spread average to the mean."""
    return np.asarray(special.logit(mean) * np.sqrt(1 + _FLATTENING * spread**2))


def _posteriors(
    sample: AreaSample, has_clusters: bool
) -> Iterator[tuple[float, float, Floats, Floats]]:
    """Yield each likely spread's probability and value, and the effects' nodes and masses."""
    variances = _cluster_variances(sample) if has_clusters else np.zeros(1)
    noises = sample.noise + variances[:, None] * sample.cluster_slopes
    # What may be due to either clusters or areas is put down to areas, which widens the intervals.
    fits = np.array([_effects(sample, noises[0], sigma)[2] for sigma in _SPREADS])
    # Under a flat prior, a spread that is hard to see is too often taken for none, and 95%
    # intervals cover 92%. This prior rises as the variance; the grid's steps give a third power.
    shares = special.softmax(fits + 3 * np.log(_SPREADS))
    shares[shares < 1e-4] = 0
    for share, sigma in zip(shares / shares.sum() / len(noises), _SPREADS, strict=True):
        for noise in noises if share else ():
            yield share, sigma, *_effects(sample, noise, sigma)[:2]


def _effects(sample: AreaSample, noise: Floats, sigma: float) -> tuple[Floats, Floats, float]:
    """Each effect's posterior by adaptive quadrature, and the log-likelihood of this spread.

    An area's share of ones counts as binomial, with as many rows as give its noise.
    """
    expected = (sample.chance / sample.weight).clip(_TINY, 1 - _TINY)
    found = ((sample.chance + sample.residual) / sample.weight).clip(0, 1)
    dilution = sample.slope / sample.weight / (expected * (1 - expected))
    size = expected * (1 - expected) * sample.weight**2 / noise
    centre, mode = _centre(expected, dilution * sigma), np.zeros(len(found))
    for _ in range(_NEWTON_STEPS):
        rate = special.expit(centre + dilution * mode)
        curvature = size * dilution**2 * rate * (1 - rate) + sigma**-2
        step = (size * dilution * (found - rate) - mode / sigma**2) / curvature
        mode += (dilution * step).clip(-1, 1) / dilution
        if np.abs(step).max() < 1e-6:
            break
    effects = mode + _NODES[:, None] / np.sqrt(curvature)
    log_odds = centre + dilution * effects
    logs = size * (found * log_odds - np.logaddexp(0, log_odds)) - (effects / sigma) ** 2 / 2
    logs += (np.log(_MASSES) + _NODES**2 / 2)[:, None] - np.log(sigma * np.sqrt(curvature))
    totals = special.logsumexp(logs, axis=0)
    return effects, np.exp(logs - totals), float(totals.sum())


def _cluster_variances(sample: AreaSample) -> Floats:
    """Evenly spaced quantiles of the variance of the clusters' effects.

    Two rows of one cluster share both effects, and two of one area only the area's. Where no area
    has two clusters, nothing parts the two, and any split of their sum is as likely.
    """
    within = sample.cluster_residuals - sample.row_residuals
    n_within = (sample.cluster_slopes - sample.row_slopes).clip(0)
    between = sample.residual**2 - sample.cluster_residuals
    n_between = (sample.slope**2 - sample.cluster_slopes).clip(0)
    # Each area counts as if its weights were 1 on average.
    scale = (sample.slope / sample.noise) ** 2
    is_paired = n_within > _TINY * sample.slope**2
    if not is_paired.any():
        return np.zeros(1)
    both, _ = _mean(within[is_paired] / n_within[is_paired], (n_within * scale)[is_paired])
    ranks = np.linspace(0.02, 0.98, _N_CLUSTER_VARIANCES)
    is_split = is_paired & (n_between > _TINY * sample.slope**2)
    if is_split.sum() < 5:
        return ranks * max(both, 0)
    within, n_within, between, n_between, scale = (
        values[is_split] for values in (within, n_within, between, n_between, scale)
    )
    mean, error = _mean(
        within / n_within - between / n_between, scale / (1 / n_within + 1 / n_between)
    )
    values = np.linspace(0, max(both, mean, 0) + _TINY, 200)
    likelihood = special.softmax(-(((values - mean) / (error + _TINY)) ** 2) / 2)
    return np.asarray(values[np.searchsorted(np.cumsum(likelihood), ranks)])


def _mean(values: Floats, information: Floats) -> tuple[float, float]:
    """A weighted mean with its error. In a large area, most noise is from the effects."""
    weight = 1 / (1 + 10 / information)
    mean = weight @ values / weight.sum()
    return float(mean), float(np.linalg.norm(weight * (values - mean)) / weight.sum())
