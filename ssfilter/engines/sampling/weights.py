"""Particle weights: normalising them, and judging their tail."""

import math

import numpy as np

from ssfilter.engines.native import call_kernel, jit


@jit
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


@jit
def exponentiate(
    kernel: int, log_weights: np.ndarray, weights: np.ndarray, count: int
) -> tuple[float, float, float, int]:
    """Fill `weights`, scaled so that the largest is 1. A NaN counts as zero.

    Returns the log of the mean unscaled weight, the sum, the effective sample size, and the number of NaNs.
    """
    top = _largest(log_weights[:count])
    if not math.isfinite(top):
        return math.nan, 0.0, 0.0, 0
    weights[-1] = top  # the padding after the last vector is free to carry it
    call_kernel(kernel, count, weights.size, weights[-1:], weights, weights, log_weights, weights, weights)
    undefined = 0
    while True:
        total = squares = 0.0
        for i in range(count):
            total += weights[i]
            squares += weights[i] * weights[i]
        if not math.isnan(total):
            return top + math.log(total / count), total, total * total / squares, undefined
        for i in range(count):
            if math.isnan(weights[i]):
                weights[i], log_weights[i] = 0.0, -math.inf
                undefined += 1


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
