"""Slow, literal versions of the method, which share no code with bigms."""

import math
from collections import defaultdict

import numpy as np
from scipy import linalg, special, stats
from scipy.optimize import linprog, minimize


def cell_results(rows, cell_columns, weight, cluster, strata, tau, alpha, region, design):
    """{cell: (score, std_error, half_width)}, from a list of dicts."""
    clusters, sums, squares = set(), defaultdict(lambda: np.zeros(2)), defaultdict(float)
    for number, row in enumerate(rows):
        unit = (row[strata] if strata else 0, row[cluster] if cluster else number)
        clusters.add(unit)
        w, cell = row[weight] if weight else 1, tuple(row[name] for name in cell_columns)
        if w and row["y"] is not None and None not in cell:
            sums[cell, unit] += (w, w * (row["y"] - tau))
            squares[cell] += w * w
    total = sum(w for w, _ in sums.values())
    by_stratum = defaultdict(list)
    for unit in clusters:
        by_stratum[unit[0]].append(unit)
    level = alpha / (2 * len(squares))

    results = {}
    for cell in squares:
        in_cell = {unit: values for (c, unit), values in sums.items() if c == cell}
        w, u = np.array(list(in_cell.values())).T
        if not (weight or cluster or strata):
            p = u.mean() + tau
            fixed, random = len(u) * p * (1 - p), (u**2).sum() - u.sum() ** 2 / total
        else:
            fixed, random = len(u) * u.var(ddof=1) if len(u) > 1 else math.inf, 0
            for units in by_stratum.values():
                scores = np.array([in_cell[unit][1] if unit in in_cell else 0 for unit in units])
                lonely = (scores[0] - u.sum() / len(clusters)) ** 2
                random += len(units) * scores.var(ddof=1) if len(units) > 1 else lonely
        error = math.sqrt(max(fixed if design == "fixed" else random, 0))
        spare = {h: len(by_stratum[h]) - 1 for h in {unit[0] for unit in in_cell}}
        shares = [sum(v[0] ** 2 for unit, v in in_cell.items() if unit[0] == h) for h in spare]
        repeats = np.maximum(list(spare.values()), 1)
        even = np.exp(stats.entropy(np.repeat(shares / repeats, repeats)))
        in_clusters = max(1 - squares[cell] / (w @ w), 1e-6)
        df = min(sum(spare.values()), even / in_clusters**2)
        mean, simple = tau + u.sum() / w.sum(), not (weight or cluster or strata)
        residuals = {unit: v[1] - (mean - tau) * v[0] for unit, v in in_cell.items()}
        around = sum(r**2 for r in residuals.values())
        if design == "fixed" and not simple:
            around *= len(u) / max(len(u) - 1, 1)
        elif not simple:
            by_unit = ([residuals.get(unit, 0) for unit in units] for units in by_stratum.values())
            around = sum(len(r) * np.var(r, ddof=1) if len(r) > 1 else r[0] ** 2 for r in by_unit)
        at_tau = variance_at_tau(around, mean, tau, w, squares[cell])
        df = len(u) - 1 if design == "fixed" else df
        if design == "random":
            w = [sum(sums[c, k][0] for c in squares if (c, k) in sums) for k in clusters]
        floor = stats.norm.isf(level) * math.sqrt(max(tau * (1 - tau) * squares[cell], at_tau))
        width = {
            "sample": 0,
            "asymptotic": stats.norm.isf(level) * error,
            "finite": math.sqrt(math.log(1 / level) / 2 * np.square(w).sum()),
            "guarded": max(stats.t.isf(level, df) * error, floor)
            if df and u.size > 1
            else math.inf,
        }[region]
        results[cell] = (u.sum() / total, error / total, width / total)
    return results


def variance_at_tau(variance, mean, tau, cluster_weights, row_squares):
    if mean * (1 - mean) < 1e-9:
        return 0
    g = tau * (1 - tau) / (mean * (1 - mean))
    excess = max(variance - mean * (1 - mean) * row_squares, 0)
    events = max(min(mean, 1 - mean) * cluster_weights.sum() ** 2 / row_squares, 1)
    large = math.exp(-20 * row_squares / (cluster_weights @ cluster_weights)) * (g > 1)
    return g * (variance + (min(max(g, 1), 2) - 1) * excess) * (1 + 2 * large / math.sqrt(events))


def linprog_bounds(regressors, signs, target, scale=1, epsilon=0, box=(-np.inf, np.inf)):
    """One target's ends from SciPy, or None if no coefficients fit."""
    rows = -signs[signs != 0, None] * regressors[signs != 0]
    limits = [(scale, scale)] + [box] * (len(target) - 1)

    def solve(cost):
        return linprog(cost, rows, np.full(len(rows), -epsilon), bounds=limits)

    if solve(np.zeros(len(target))).status == 2:
        return None
    ends = []
    for direction in (1, -1):
        result = solve(direction * target)
        # The problem is feasible, so presolve's "infeasible or unbounded" means unbounded.
        ends.append(direction * (result.fun if result.status == 0 else -np.inf))
    return ends


def fits_strictly(regressors, signs, epsilon=0, box=(-np.inf, np.inf)):
    """For whole-numbered regressors, whose margins are far above 1e-4 if positive."""
    rows = -signs[signs != 0, None] * regressors[signs != 0]
    limits = [(1, 1)] + [box] * (regressors.shape[1] - 1)
    needed = np.full(len(rows), -max(epsilon, 1e-4))
    return linprog(np.zeros(len(limits)), rows, needed, bounds=limits).status == 0


def plain_smooth(x, y, w, stratum, cluster, tau):
    """docs/method.md with a general optimiser. The last column of x is the constant."""
    d = x.shape[1]
    w = w * w.sum() / (w @ w)
    offset = math.log(tau / (1 - tau))

    def maximise(k, z, precisions, start):
        def parts(theta):
            slope = np.exp(z @ theta[d:])
            index = x @ theta[:d] * slope
            return offset + index, np.hstack([x * slope[:, None], z * index[:, None]])

        prior = np.append(np.zeros(d), precisions)

        def loss(theta):
            eta, slopes = parts(theta)
            value = k @ (y * eta - np.logaddexp(0, eta)) - prior @ theta**2 / 2
            return -value, prior * theta - k * (y - special.expit(eta)) @ slopes

        theta = minimize(loss, start, jac=True, method="BFGS", options={"gtol": 1e-7}).x
        return theta, *parts(theta), np.diag(prior)

    theta = maximise(w, x[:, :0], [], np.zeros(d))[0]
    h = 1.5 * (w.sum() * tau * (1 - tau) / (100 * d)) ** -0.25
    reach, spread = w @ abs(x @ theta), np.sqrt(np.cov(x[:, :-1].T, aweights=w, ddof=0).diagonal())
    for _ in range(3):
        u = x @ theta[:d] * reach / (w @ abs(x @ theta[:d])) / h
        k = w * np.maximum(1 - u**2, 0)
        s = ((x[:, :-1] - k @ x[:, :-1] / k.sum()) / spread).clip(-3, 3)
        products = [s[:, i] * s[:, j] for i in range(d - 1) for j in range(i, d - 1)]
        z = np.column_stack([s, np.tanh(2 * u), *products])
        z -= k @ z / k.sum()
        start = np.append(theta, np.zeros(d + z.shape[1] - len(theta)))
        theta, eta, slopes, prior = maximise(k, z, [4] * d + [60] * len(products), start)
    p = special.expit(eta)
    leverage = slopes @ np.linalg.inv(slopes.T * (k * p * (1 - p)) @ slopes + prior)[:, :d]
    scores, variance = leverage * (k * (y - p))[:, None], np.zeros((d, d))
    for h in np.unique(stratum):
        totals = [
            scores[(stratum == h) & (cluster == c)].sum(0) for c in np.unique(cluster[stratum == h])
        ]
        variance += len(totals) * np.cov(np.transpose(totals))
    floor = 0.5 * leverage.T * (k**2 * p * (1 - p)) @ leverage
    ratios, axes = linalg.eigh(variance, floor)
    return theta[:d], floor @ axes * np.maximum(ratios, 1) @ axes.T @ floor
