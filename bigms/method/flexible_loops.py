"""The flexible fit's loops over rows.

They take a basis as four arrays: `table`, with all variables' features and slopes (values × 2 ×
features); each variable's first row in it; its first feature; and the three factors of each column.
"""

import numpy as np

from bigms.runtime.arrays import Floats, Ints
from bigms.runtime.kernels import kernel

BLOCK = 128


@kernel("positions", steps=lambda numbers, knots, _: numbers.size * knots.size)
def interpolate(numbers: Floats, knots: Floats, positions: Floats) -> None:
    """Place numbers among the knots, as np.interp does. Counting is quicker than a search."""
    inner = knots[1:-1]
    for i in range(len(numbers)):
        number, at = min(max(numbers[i], knots[0]), knots[-1]), 0
        for k in range(len(inner)):
            at += inner[k] <= number
        fraction = (number - knots[at]) / (knots[at + 1] - knots[at])
        positions[i] = np.nan if np.isnan(numbers[i]) else at + fraction


@kernel("dense", "features")
def multiply(
    dense: Floats,
    positions: Floats,
    features: Floats,
    table: Floats,
    first_rows: Ints,
    first_features: Ints,
    factors: Ints,
) -> None:
    """Fill in the dense columns of some rows. `features` starts as ones."""
    first, second, third = factors[0], factors[1], factors[2]
    for i in range(len(dense)):
        for j in range(len(positions)):
            code = int(positions[j, i])
            fraction, row = positions[j, i] - code, np.uint64(first_rows[j] + code)
            start = np.uint64(first_features[j])
            for k in range(np.uint64(first_features[j + 1]) - start):
                features[start + k] = table[row, 0, k] + fraction * table[row, 1, k]
        for k in range(np.uint64(len(first))):
            dense[i, k] = features[first[k]] * features[second[k]] * features[third[k]]


# Always compiled: the next pass is named after these sums, down to their last bits.
@kernel("totals", "index", "scratch", steps=lambda *_: np.inf, may_reorder=True)
def add_up(
    positions: Floats,
    totals: Floats,
    index: Floats,
    order: Ints,
    unit: Ints,
    outcome: Floats,
    weight: Floats,
    coefficients: Floats,
    scratch: Floats,
    table: Floats,
    first_rows: Ints,
    first_features: Ints,
    factors: Ints,
) -> None:
    """Add the dense columns' part to each row's index, and w(y − p)z and wp(1 − p)z to its unit's
    totals. `order` puts each unit's rows together. No row's columns are ever stored.

    `scratch` starts as ones. Shape: (features + 3) × BLOCK.
    """
    features, part, residual, information, start = scratch, scratch[-1], scratch[-2], scratch[-3], 0
    while start < len(order):
        current, size = unit[order[start]], 1
        while size < BLOCK and start + size < len(order) and unit[order[start + size]] == current:
            size += 1
        rows = order[start : start + size]
        start += size
        for j in range(len(positions)):
            offset = np.uint64(first_features[j])
            width = np.uint64(first_features[j + 1]) - offset
            for i in range(size):
                position = positions[j, rows[i]]
                code = int(position)
                fraction, row = position - code, np.uint64(first_rows[j] + code)
                for k in range(width):
                    features[offset + k, i] = table[row, 0, k] + fraction * table[row, 1, k]
        part[:] = 0
        for column in range(factors.shape[1]):
            a, b, c = factors[0, column], factors[1, column], factors[2, column]
            coefficient = coefficients[column]
            for i in range(size):
                part[i] += coefficient * features[a, i] * features[b, i] * features[c, i]
        for i in range(size):
            index[rows[i]] += part[i]
            p = 1 / (1 + np.exp(-min(max(index[rows[i]], -30), 30)))
            residual[i] = weight[rows[i]] * (outcome[rows[i]] - p)
            information[i] = weight[rows[i]] * p * (1 - p)
        for column in range(factors.shape[1]):
            a, b, c = factors[0, column], factors[1, column], factors[2, column]
            score = load = 0.0
            for i in range(size):
                z = features[a, i] * features[b, i] * features[c, i]
                score, load = score + z * residual[i], load + z * information[i]
            totals[0, current, column] += score
            totals[1, current, column] += load


@kernel("variance", may_reorder=True)
def finish_variances(
    half: Floats, dense: Floats, levels: Ints, covariance: Floats, variance: Floats
) -> None:
    """Give z′Vz, where `half` times `dense` is the dense columns' part. `levels` is by variable."""
    for i in range(len(dense)):
        row, total = dense[i], 0.0
        for k in range(len(row)):
            total += half[i, k] * row[k]
        for j in range(len(levels)):
            of_level = covariance[levels[j, i]]
            for k in range(len(row)):
                total += 2 * of_level[k] * row[k]
            for other in range(len(levels)):
                total += of_level[levels[other, i]]
        variance[i] = total


@kernel("box")
def descend(box: Ints, values: Floats, cuts: Floats, first_child: Ints) -> None:
    """Move each point from its box to the one below it in a tree of cuts."""
    for i in range(len(box)):
        at = np.uint64(box[i])
        box[i] = first_child[at] + (values[i] > cuts[at])
