"""The Pareto diagnostic: whether importance weights are too heavy-tailed for their mean to be estimated."""

import math

import numpy as np

from ssfilter.engines.native import jit

_FEWEST_EXCESSES = 5


@jit
def keep_largest(weights: np.ndarray, heap: np.ndarray) -> None:
    """Fill `heap` with the largest weights. They form a binary heap, whose first element is its smallest."""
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
    """How many of the largest weights make the tail, its threshold included (Vehtari and others 2024)."""
    return 1 + int(min(particles / 5, 3 * math.sqrt(particles)))


def pareto_shape(largest: np.ndarray) -> float:
    """Zhang and Stephens's (2009) estimate of the generalised Pareto shape of these weights' tail.

    Above 0.5 the weights have no variance, and above 0.7 no practical sample gives their mean. The result
    is infinite if too few weights differ for an estimate.
    """
    if largest.size > _FEWEST_EXCESSES and largest.max() < 2 * largest.min():
        return 0.0  # a tail in which the weights hardly differ is harmless, whatever its shape
    distinct = np.unique(largest)  # copies of a particle say nothing new
    excess = distinct[1:] - distinct[0]
    count = excess.size
    if count < _FEWEST_EXCESSES:
        return math.inf
    quartile = excess[int(count / 4 + 0.5) - 1]
    if quartile < 1e-100 * excess[-1]:
        return math.inf
    # The rate, -shape / scale, is averaged over a grid of values, each weighted by its profile likelihood.
    points = 20 + int(math.sqrt(count))
    rates = 1 / excess[-1] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-np.outer(rates, excess)).mean(axis=1)
    profile = count * (np.log(-rates / shapes) - shapes - 1)
    posterior = np.exp(profile - profile.max())
    rate = rates @ posterior / posterior.sum()
    return float(np.log1p(-rate * excess).mean())
