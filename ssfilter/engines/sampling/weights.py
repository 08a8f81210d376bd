"""Particle weights: normalising them, and judging their tail."""

import math

import numpy as np

from ssfilter.compiler.vector_math import exp_series
from ssfilter.engines.native import call_kernel, jit, jit_without_allocation

#: A tally of weights: the log weight that they are relative to, their sum, their squares', and their NaNs.
TOP, SUM, SQUARES, UNDEFINED = range(4)
_LOG_2, _C = math.log(2), tuple(exp_series(8))


@jit_without_allocation
def _largest(x: np.ndarray) -> float:
    """Ignoring NaN. Four running maxima do not wait for one another."""
    a = b = c = d = -math.inf
    for i in range(x.size // 4):
        a = x[4 * i] if x[4 * i] > a else a
        b = x[4 * i + 1] if x[4 * i + 1] > b else b
        c = x[4 * i + 2] if x[4 * i + 2] > c else c
        d = x[4 * i + 3] if x[4 * i + 3] > d else d
    for i in range(x.size - x.size % 4, x.size):
        a = x[i] if x[i] > a else a
    return max(max(a, b), max(c, d))


@jit_without_allocation
def _weigh(log_weights: np.ndarray, top: float, weights: np.ndarray) -> tuple[float, float]:
    """exp(log weight - top), to 12 digits; and zero before it would be a slow subnormal number."""
    total = squares = 0.0
    for i in range(log_weights.size):
        x = log_weights[i] - top
        x = 300.0 if x > 300.0 else x
        k = np.rint(x * (1 / _LOG_2))
        r = x - k * _LOG_2
        square = r * r
        even = _C[0] + square * (_C[2] + square * (_C[4] + square * (_C[6] + square * _C[8])))
        series = even + r * (_C[1] + square * (_C[3] + square * (_C[5] + square * _C[7])))
        power = np.uint64(np.float64(k + (1.5 * 2.0**52 + 1023)).view(np.uint64) << np.uint64(52)).view(
            np.float64
        )
        weights[i] = weight = 0.0 if x < -600 else series * power
        total += weight
        squares += weight * weight
    return total, squares


@jit_without_allocation
def rough_weights(kernel: int, log_weights: np.ndarray, weights: np.ndarray, tally: np.ndarray) -> None:
    """As `_relative_weights`, but relative to the largest of the first few, which saves a pass."""
    tally[TOP] = _largest(log_weights[:8])
    tally[SUM], tally[SQUARES] = _weigh(log_weights, tally[TOP], weights)
    tally[UNDEFINED] = 0
    if not (math.isfinite(tally[TOP]) and tally[SUM] < 1e100):
        found = _relative_weights(kernel, log_weights, weights, tally)
        tally[TOP], tally[SUM], tally[SQUARES], tally[UNDEFINED] = found


@jit_without_allocation
def _relative_weights(
    kernel: int, log_weights: np.ndarray, weights: np.ndarray, cell: np.ndarray
) -> tuple[float, float, float, int]:
    """Fill `weights` relative to the largest, and give their tally. A NaN counts as zero."""
    count, undefined = log_weights.size, 0
    cell[0] = top = _largest(log_weights)
    call_kernel(kernel, count, weights.size, cell, weights, weights, log_weights, weights, weights)
    while True:
        total = squares = 0.0
        for i in range(count):
            total += weights[i]
            squares += weights[i] * weights[i]
        if not math.isnan(total):
            return top, total, squares, undefined
        for i in range(count):
            if math.isnan(weights[i]):
                undefined += math.isnan(log_weights[i])
                weights[i], log_weights[i] = 0.0, -math.inf


@jit_without_allocation
def exponentiate(
    kernel: int, log_weights: np.ndarray, weights: np.ndarray, count: int
) -> tuple[float, float, float, int]:
    """Fill `weights`, scaled so that the largest is 1.

    Returns the log of the mean unscaled weight, the sum, the effective sample size, and the number of NaNs.
    """
    # The padding after the last weight is free to hand the kernel its parameter.
    top, total, squares, undefined = _relative_weights(kernel, log_weights[:count], weights, weights[-1:])
    if not math.isfinite(top):
        return math.nan, 0.0, 0.0, 0
    return top + math.log(total / count), total, total * total / squares, undefined


@jit
def keep_largest(weights: np.ndarray, heap: np.ndarray) -> None:
    """Fill `heap` with the largest weights, in no useful order."""
    for i in range(heap.size):
        heap[i] = 0.0
    for weight in weights:
        if weight > heap[0]:
            at = 0
            while 2 * at + 1 < heap.size:
                child = 2 * at + 1
                if child + 1 < heap.size and heap[child + 1] < heap[child]:
                    child += 1
                if heap[child] >= weight:
                    break
                heap[at] = heap[child]
                at = child
            heap[at] = weight


def tail_length(particles: int) -> int:
    """How many of the largest weights make the tail, with the threshold (Vehtari and others 2024)."""
    return 1 + int(min(particles / 5, 3 * math.sqrt(particles)))


def pareto_shape(largest: np.ndarray) -> float:
    """Zhang and Stephens's (2009) estimate of the generalised Pareto shape of these weights' tail.

    Above 0.5 the weights have no variance, and above 0.7 no practical sample gives their mean.
    """
    if largest.size > 5 and largest.max() < 2 * largest.min():
        return 0.0  # a tail in which the weights hardly differ is harmless, whatever its shape
    distinct = np.unique(largest)  # copies of a particle say nothing new
    excess = distinct[1:] - distinct[0]
    count = excess.size
    if count < 5 or (quartile := excess[int(count / 4 + 0.5) - 1]) < 1e-100 * excess[-1]:
        return math.inf
    points = 20 + int(math.sqrt(count))
    rates = 1 / excess[-1] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile)
    candidates = np.log1p(-np.outer(rates, excess)).mean(axis=1)
    profile = count * (np.log(-rates / candidates) - candidates - 1)
    posterior = np.exp(profile - profile.max())
    return float(np.log1p(-(rates @ posterior / posterior.sum()) * excess).mean())
