"""Choosing ancestors in proportion to their weights, in time linear in their number."""

import math

import numpy as np

from ssfilter.engines.native import jit, jit_without_allocation, write_eight
from ssfilter.engines.sampling.random_numbers import fill_uniform

SYSTEMATIC, STRATIFIED, RESIDUAL, MULTINOMIAL = range(4)
# Running sums of copies are whole numbers with this many bits after the point, since those add faster.
_BITS = 34


@jit_without_allocation
def place_copies(weights: np.ndarray, scale: float, offset: float, ancestors: np.ndarray, count: int) -> None:
    """Systematic resampling with hardly a branch: each particle writes eight copies, and the next writes
    over those that are too many. A weight of 1 earns `scale` copies. `ancestors` needs room for 16 more.
    """
    last = weights.size - 1
    while weights[last] == 0:  # so that rounding never copies a dead particle at the end
        last -= 1
    position, scale, at = np.int64(offset * 2.0**_BITS), scale * 2.0**_BITS, np.int64(0)
    for i in range(last):
        write_eight(ancestors, at, i)
        position += np.int64(weights[i] * scale + 0.5)
        end = position >> _BITS
        if end - at > 8:
            end = np.minimum(end, count)
            for j in range(at + 8, end, 8):
                write_eight(ancestors, j, i)
        at = end
    for j in range(at, count):
        ancestors[j] = last


@jit_without_allocation
def systematic(weights: np.ndarray, total: float, offset: float, ancestors: np.ndarray, count: int) -> None:
    """`offset` is uniform between 0 and 1."""
    place_copies(weights[:count], count / total, offset, ancestors, count)


@jit_without_allocation
def copy_ancestors(source: np.ndarray, target: np.ndarray, ancestors: np.ndarray, count: int) -> None:
    for i in range(count):
        target[i] = source[ancestors[i]]


@jit
def _invert(weights: np.ndarray, total: float, points: np.ndarray, ancestors: np.ndarray) -> None:
    """The particle under each of these rising points between 0 and 1."""
    last = weights.size - 1
    while weights[last] == 0:
        last -= 1
    parent, reached = 0, weights[0]
    for i in range(points.size):
        while reached < points[i] * total and parent < last:
            parent += 1
            reached += weights[parent]
        ancestors[i] = parent


@jit
def _multinomial(
    weights: np.ndarray, total: float, spare: np.ndarray, counter: np.ndarray, ancestors: np.ndarray
) -> None:
    """Sums of exponential numbers are uniform numbers that come already sorted."""
    points, end = spare[: ancestors.size + 1], 0.0
    fill_uniform(points, counter)
    for i in range(points.size):
        end -= math.log(points[i])
        points[i] = end
    _invert(weights, total / end, points[:-1], ancestors)


@jit
def resample(
    scheme: int, weights: np.ndarray, total: float, spare: np.ndarray, counter: np.ndarray,
    ancestors: np.ndarray, count: int,
) -> None:  # fmt: skip
    """`spare` and `ancestors` need room for `count` + 16 entries. The weights may be spoiled."""
    if scheme == SYSTEMATIC:
        fill_uniform(spare[:1], counter)
        systematic(weights, total, spare[0], ancestors, count)
    elif scheme == STRATIFIED:
        fill_uniform(spare[:count], counter)
        for i in range(count):
            spare[i] += i
        _invert(weights[:count], total / count, spare[:count], ancestors)
    else:
        sure = 0
        if scheme == RESIDUAL:
            scale, total = count / total, 0.0
            for i in range(count):
                expected = weights[i] * scale
                for _ in range(min(int(expected), count - sure)):
                    ancestors[sure], sure = i, sure + 1
                weights[i] = expected - int(expected)
                total += weights[i]
        if sure < count:
            _multinomial(weights[:count], total, spare, counter, ancestors[sure:count])


@jit
def redraw(ancestors: np.ndarray, spare: np.ndarray, counter: np.ndarray, count: int) -> None:
    """Tanizaki's step: each particle takes any one of the resampled set, with probability 1 / count."""
    fill_uniform(spare[:count], counter)
    for i in range(count):
        spare[i] = ancestors[min(int(spare[i] * count), count - 1)]
    for i in range(count):
        ancestors[i] = int(spare[i])


@jit
def _order(x: np.ndarray) -> np.ndarray:
    """Sorts by buckets, and then by insertion. Where that would be slow, the insertion is Shell's."""
    count, middle, width = x.size, 0.0, 1e-300
    for value in x:
        middle += value / count
    for value in x:
        width += abs(value - middle) / count
    buckets, order = np.empty(count, np.int64), np.empty(count, np.int64)
    starts = np.zeros(count + 2, np.int64)
    for i in range(count):
        apart = x[i] - middle
        buckets[i] = min(max(int(0.5 * count * (1 + apart / (width + abs(apart)))), 0), count)
    for bucket in buckets:
        starts[bucket + 1] += 1
    fullest = 0
    for i in range(count + 1):
        fullest = max(fullest, starts[i + 1])
        starts[i + 1] += starts[i]
    for i in range(count):
        order[starts[buckets[i]]] = i
        starts[buckets[i]] += 1
    gap = int(fullest) // 3 if fullest > 60 else 1
    while gap:
        for i in range(gap, count):
            moving, at = order[i], i
            while at >= gap and x[order[at - gap]] > x[moving]:
                order[at], at = order[at - gap], at - gap
            order[at] = moving
        gap = 0 if gap == 1 else max(gap * 4 // 9, 1)
    return order


@jit
def resample_continuously(
    x: np.ndarray, weights: np.ndarray, total: float, offset: float, new: np.ndarray
) -> None:
    """Malik and Pitt's (2011) way: from the distribution function of the sorted values, made continuous.

    A small change in the values or the weights then makes only a small change in the result.
    """
    best = x[np.argmax(weights)]
    for i in range(x.size):
        x[i] = x[i] if math.isfinite(x[i]) else best
    order, above, low = _order(x), 0, 0.0
    high = 0.5 * weights[order[0]]
    for i in range(x.size):
        point = (i + offset) * total / x.size
        while high < point and above < x.size:
            above, low = above + 1, high
            high += 0.5 * (weights[order[above - 1]] + weights[order[min(above, x.size - 1)]])
        left, right = x[order[max(above - 1, 0)]], x[order[min(above, x.size - 1)]]
        new[i] = left + (right - left) * min((point - low) / (high - low), 1.0)
