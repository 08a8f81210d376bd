"""Malik and Pitt's (2011) resampling of a scalar state, from an interpolated distribution function.

A small change in the particles or their weights then makes only a small change in the result. So with common
random numbers, the filter's likelihood is continuous in the parameters.
"""

import math

import numpy as np

from ssfilter.engines.native import jit

# With more values than this in one bucket, insertion sort is slow, and Shell sort takes its place.
_FULL_BUCKET = 60


@jit
def _argsort(x: np.ndarray) -> np.ndarray:
    """A bucket sort, finished by insertion. It takes linear time for values that are spread smoothly."""
    count = x.size
    mean = 0.0
    for value in x:
        mean += value / count
    mean_deviation = 1e-300
    for value in x:
        mean_deviation += abs(value - mean) / count
    buckets, order = np.empty(count, np.int64), np.empty(count, np.int64)
    starts = np.zeros(count + 2, np.int64)
    for i in range(count):
        deviation = x[i] - mean
        squashed = deviation / (mean_deviation + abs(deviation))  # between -1 and 1
        buckets[i] = min(max(int(0.5 * count * (1 + squashed)), 0), count)
    for bucket in buckets:
        starts[bucket + 1] += 1
    fullest = 0
    for i in range(count + 1):
        fullest = max(fullest, starts[i + 1])
        starts[i + 1] += starts[i]
    for i in range(count):
        order[starts[buckets[i]]] = i
        starts[buckets[i]] += 1
    gap = int(fullest) // 3 if fullest > _FULL_BUCKET else 1
    while gap:
        for i in range(gap, count):
            moving, at = order[i], i
            while at >= gap and x[order[at - gap]] > x[moving]:
                order[at] = order[at - gap]
                at -= gap
            order[at] = moving
        gap = 0 if gap == 1 else max(gap * 4 // 9, 1)
    return order


@jit
def resample_continuously(
    x: np.ndarray, weights: np.ndarray, total: float, offset: float, new: np.ndarray
) -> None:
    """Fill `new` with equally spaced quantiles of the particles x. `offset` is uniform between 0 and 1.

    Half of each particle's weight is spread evenly over the interval to each of its neighbours.
    """
    heaviest = x[np.argmax(weights)]
    for i in range(x.size):
        x[i] = x[i] if math.isfinite(x[i]) else heaviest
    order = _argsort(x)
    # The current interval ends at the particle of rank `above`, and spans these cumulative weights.
    above = 0
    low, high = 0.0, 0.5 * weights[order[0]]
    for i in range(x.size):
        point = (i + offset) * total / x.size
        while high < point and above < x.size:
            above += 1
            low = high
            high += 0.5 * (weights[order[above - 1]] + weights[order[min(above, x.size - 1)]])
        left, right = x[order[max(above - 1, 0)]], x[order[min(above, x.size - 1)]]
        new[i] = left + (right - left) * min((point - low) / (high - low), 1.0)
