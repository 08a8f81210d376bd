"""Resampling: choosing each new particle's ancestor in proportion to the weights, in linear time.

Every scheme gives particle i, on average, N wᵢ / Σ w copies. Each places N points on the cumulative weights:

- *systematic*: equally spaced, after one uniform offset;
- *stratified*: a uniform point in each of N equal parts;
- *multinomial*: independent uniform points;
- *residual*: the whole part of each expected number of copies is given, and the rest is multinomial.

Weights need not sum to 1, and `total` is their sum.
"""

import math

import numpy as np

from ssfilter.engines.native import jit, jit_without_allocation
from ssfilter.engines.options import RESAMPLING
from ssfilter.engines.sampling.random_numbers import fill_uniform
from ssfilter.engines.simd import LOADED_AT_ONCE, load_numbers, running_maximum

#: In compiled code a scheme is its position in `options.RESAMPLING`.
SYSTEMATIC, STRATIFIED, RESIDUAL = map(RESAMPLING.index, ("systematic", "stratified", "residual"))
# The cumulative number of copies is kept in fixed point, with this many binary places: integers add faster.
_FRACTION_BITS = 34


@jit_without_allocation
def place_copies(weights: np.ndarray, scale: float, offset: float, ancestors: np.ndarray, count: int) -> None:
    """Fill `count` ancestors by systematic resampling, in which a weight of 1 earns `scale` copies.

    To avoid branches, each particle marks the place of its first copy. The next one overwrites the mark of a
    particle that has none, and a running maximum then fills the gaps. `ancestors` needs room for 16 more.
    """
    last = weights.size - 1
    while weights[last] == 0:  # so that rounding never copies a final particle that has no weight
        last -= 1
    cumulative = np.int64(offset * 2.0**_FRACTION_BITS)
    scale = scale * 2.0**_FRACTION_BITS
    beyond = np.uint64(count)
    for j in range(count):
        ancestors[j] = 0
    # A load waits until the earlier stores know their places, so several weights are loaded at once.
    for start in range(0, last - LOADED_AT_ONCE + 1, LOADED_AT_ONCE):
        for k, weight in enumerate(load_numbers(weights, start)):
            ancestors[min(np.uint64(cumulative >> _FRACTION_BITS), beyond)] = start + k
            cumulative += np.int64(weight * scale + 0.5)
    for i in range(last - last % LOADED_AT_ONCE, last + 1):
        ancestors[min(np.uint64(cumulative >> _FRACTION_BITS), beyond)] = i
        cumulative += np.int64(weights[i] * scale + 0.5)
    running_maximum(ancestors[:count])


@jit_without_allocation
def systematic(weights: np.ndarray, total: float, offset: float, ancestors: np.ndarray, count: int) -> None:
    """Systematic resampling of the first `count` particles. `offset` is uniform between 0 and 1."""
    place_copies(weights[:count], count / total, offset, ancestors, count)


@jit_without_allocation
def copy_ancestors(source: np.ndarray, target: np.ndarray, ancestors: np.ndarray, count: int) -> None:
    """target[:count] = source[ancestors[:count]]"""
    for i in range(count):
        target[i] = source[ancestors[i]]


@jit
def ancestral_paths(states: np.ndarray, ancestors: np.ndarray, particles: np.ndarray) -> np.ndarray:
    """The paths that end in these particles. They and `states` are by step, element and particle.

    `ancestors` has, for each step, the ancestor there of each of the next step's particles.
    """
    steps, size = states.shape[:2]
    paths = np.zeros((steps, size, particles.size))
    for k in range(particles.size):
        particle = np.int64(particles[k])
        for t in range(steps - 1, -1, -1):
            for i in range(size):
                paths[t, i, k] = states[t, i, particle]
            particle = np.int64(ancestors[max(t - 1, 0), particle])
    return paths


@jit
def _inverse_cdf(weights: np.ndarray, scale: float, points: np.ndarray, ancestors: np.ndarray) -> None:
    """For each of these rising points, find the particle whose cumulative weight reaches point * scale."""
    last = weights.size - 1
    while weights[last] == 0:
        last -= 1
    parent = 0
    cumulative = weights[0]
    for i in range(points.size):
        while cumulative < points[i] * scale and parent < last:
            parent += 1
            cumulative += weights[parent]
        ancestors[i] = parent


@jit
def _multinomial(
    weights: np.ndarray, total: float, scratch: np.ndarray, counter: np.ndarray, ancestors: np.ndarray
) -> None:
    """It needs no sort: cumulative sums of exponential numbers, divided by the last, are ordered uniforms."""
    points = scratch[: ancestors.size + 1]
    fill_uniform(points, counter)
    end = 0.0
    for i in range(points.size):
        end -= math.log(points[i])
        points[i] = end
    _inverse_cdf(weights, total / end, points[:-1], ancestors)


@jit
def resample(
    scheme: int,
    weights: np.ndarray,
    total: float,
    scratch: np.ndarray,
    counter: np.ndarray,
    ancestors: np.ndarray,
    count: int,
) -> None:
    """Fill `count` ancestors. `scratch` and `ancestors` need room for 16 more. It may overwrite `weights`."""
    if scheme == SYSTEMATIC:
        fill_uniform(scratch[:1], counter)
        systematic(weights, total, scratch[0], ancestors, count)
    elif scheme == STRATIFIED:
        fill_uniform(scratch[:count], counter)
        for i in range(count):
            scratch[i] += i
        _inverse_cdf(weights[:count], total / count, scratch[:count], ancestors)
    else:
        filled = 0
        if scheme == RESIDUAL:
            scale = count / total
            total = 0.0
            for i in range(count):
                expected = weights[i] * scale
                for _ in range(min(int(expected), count - filled)):
                    ancestors[filled] = i
                    filled += 1
                weights[i] = expected - int(expected)
                total += weights[i]
        if filled < count:
            _multinomial(weights[:count], total, scratch, counter, ancestors[filled:count])


@jit
def redraw(ancestors: np.ndarray, scratch: np.ndarray, counter: np.ndarray, count: int) -> None:
    """Tanizaki's step: each particle takes any one of the resampled set, with probability 1 / count."""
    fill_uniform(scratch[:count], counter)
    for i in range(count):
        scratch[i] = ancestors[min(int(scratch[i] * count), count - 1)]
    for i in range(count):
        ancestors[i] = int(scratch[i])
