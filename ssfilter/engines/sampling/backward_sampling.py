"""Backward sampling at a cost linear in the number of particles (Bunch and Godsill 2013).

Each path steps back to its own ancestor, and then makes a few Metropolis moves among that step's filtered
particles. That keeps the right distribution, and frees the paths from the filter's collapsed genealogy.
"""

import math
from typing import NamedTuple

import numpy as np

from ssfilter.engines.interrupts import DONE, STOP
from ssfilter.engines.native import call_kernel, jit
from ssfilter.engines.sampling.particles import Rules, Swarm, move, select
from ssfilter.engines.sampling.random_numbers import fill_uniform
from ssfilter.engines.sampling.resampling import SYSTEMATIC, copy_ancestors, redraw, resample

_MOVES = 2


class History(NamedTuple):
    """For each step: the particles, their weights, and the ancestor of each of the next step's."""

    states: np.ndarray
    weights: np.ndarray
    ancestors: np.ndarray


@jit
def record(
    rules: Rules, swarm: Swarm, values: np.ndarray, rows: np.ndarray, signals: np.ndarray, history: History
) -> tuple[float, float, int, int]:
    """As `run_filter`."""
    loglik, fewest, fewest_at, most_undefined = 0.0, math.inf, 0, 0
    for t in range(rows.shape[0]):
        log_mean, total, size, undefined = move(rules, swarm, values, rows[t], t)
        loglik, most_undefined = loglik + log_mean, max(most_undefined, undefined)
        if size < fewest:
            fewest, fewest_at = size, t
        if total == 0 or signals[STOP]:
            return math.nan, fewest, fewest_at, most_undefined
        for j in range(rules.particles):
            history.weights[t, j] = swarm.weights[j] / total
            for i in range(swarm.state.shape[0]):
                history.states[t, i, j] = swarm.moved[i, j]
        select(rules, swarm, t, log_mean, total, size)
        for j in range(rules.particles):
            history.ancestors[t, j] = swarm.ancestors[j]
        signals[DONE] = t + 1
    return loglik, fewest, fewest_at, most_undefined


@jit
def sample_backwards(
    kernel: int, swarm: Swarm, values: np.ndarray, rows: np.ndarray, history: History
) -> np.ndarray:
    """Replace the history's states by whole paths. Returns the first particle of each.

    Without a `kernel` for the transition's density, the paths are the genealogy.
    """
    steps, n, count = history.states.shape
    stride, counter, spare, offered = swarm.spare.size, swarm.counter, swarm.spare, swarm.ancestors
    later, earlier, chosen = np.zeros((n, stride)), np.zeros((n, stride)), np.zeros(stride, np.uint32)
    current, proposed = np.zeros(stride), np.zeros(stride)
    resample(SYSTEMATIC, history.weights[-1], 1.0, spare, counter, chosen, count)
    for t in range(steps - 1, -1, -1):
        if t < steps - 1:
            copy_ancestors(history.ancestors[t], chosen, chosen, count)
        for turn in range(1 + _MOVES if kernel and t < steps - 1 else 0):
            if turn:
                resample(SYSTEMATIC, history.weights[t], 1.0, spare, counter, offered, count)
                redraw(offered, spare, counter, count)
            for i in range(n):
                copy_ancestors(history.states[t, i], earlier[i], offered if turn else chosen, count)
            out = proposed if turn else current
            call_kernel(kernel, count, stride, values, rows[t + 1], earlier, later, values, out)
            fill_uniform(spare, counter)
            for j in range(count if turn else 0):
                if proposed[j] > current[j] or spare[j] < math.exp(proposed[j] - current[j]):
                    chosen[j], current[j] = offered[j], proposed[j]
        for i in range(n):
            copy_ancestors(history.states[t, i], later[i], chosen, count)
            for j in range(count):
                history.states[t, i, j] = later[i, j]
    return chosen[:count]
