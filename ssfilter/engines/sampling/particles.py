"""The bootstrap filter's steps: move the particles, weigh them, and resample them.

A diffuse first state cannot be sampled. It is drawn from a broad proper density q instead, and each
particle is later weighted by 1/q at its first ancestor. Any step would do for that without bias; a few
observations in, the survivors come from the middle of q, where 1/q hardly varies.
"""

import math
from typing import NamedTuple

import numpy as np

from ssfilter.engines.native import call_kernel, jit
from ssfilter.engines.sampling.noise import fill_normal, fill_uniform
from ssfilter.engines.sampling.replicates import DONE, STOP
from ssfilter.engines.sampling.resampling import copy_ancestors, redraw, resample, resample_continuously
from ssfilter.engines.sampling.weights import exponentiate


class Rules(NamedTuple):
    #: The kernels first_draw, next_draw, normal_pairs and exponential.
    kernels: tuple[int, int, int, int]
    particles: int
    scheme: int
    #: Resample when the effective sample size is at most this.
    threshold: float
    redraw: bool
    #: The step at which what is owed joins the weights.
    settle_at: int


class Swarm(NamedTuple):
    """Arrays have a column for each particle."""

    state: np.ndarray
    #: The new states, and then a row of log weights.
    moved: np.ndarray
    #: Standard normal numbers. The first row's are put here beforehand.
    noise: np.ndarray
    #: Log weights that were not resampled away, scaled to a mean weight of 1; and -log q.
    carried: np.ndarray
    owed: np.ndarray
    weights: np.ndarray
    spare: np.ndarray
    ancestors: np.ndarray
    counter: np.ndarray


@jit
def move(
    rules: Rules, swarm: Swarm, values: np.ndarray, row: np.ndarray, t: int
) -> tuple[float, float, float, int]:
    """Draw step t, and give what `exponentiate` does."""
    first_draw, next_draw, normals, exponential = rules.kernels
    log_weights, count = swarm.moved[-1], rules.particles
    if t > 0:
        fill_normal(normals, swarm.noise, swarm.counter)
    kernel = next_draw if t else first_draw
    call_kernel(kernel, count, log_weights.size, values, row, swarm.state, swarm.noise, values, swarm.moved)
    if rules.threshold < count:
        for i in range(count):
            log_weights[i] += swarm.carried[i]
    if t == rules.settle_at:
        for i in range(count):
            log_weights[i] += swarm.owed[i]
    return exponentiate(exponential, log_weights, swarm.weights, count)


@jit
def select(rules: Rules, swarm: Swarm, t: int, log_mean: float, total: float, size: float) -> None:
    count, ancestors = rules.particles, swarm.ancestors
    if rules.threshold < count and size > rules.threshold:
        for i in range(count):
            ancestors[i], swarm.carried[i] = i, swarm.moved[-1, i] - log_mean
    else:
        resample(rules.scheme, swarm.weights, total, swarm.spare, swarm.counter, ancestors, count)
        if rules.redraw:
            redraw(ancestors, swarm.spare, swarm.counter, count)
        for i in range(count if rules.threshold < count else 0):
            swarm.carried[i] = 0.0
    for i in range(swarm.state.shape[0]):
        copy_ancestors(swarm.moved[i], swarm.state[i], ancestors, count)
    if t < rules.settle_at:
        copy_ancestors(swarm.owed.copy(), swarm.owed, ancestors, count)


@jit
def select_smoothly(rules: Rules, swarm: Swarm, total: float) -> None:
    count = rules.particles
    fill_uniform(swarm.spare[:1], swarm.counter)
    resample_continuously(
        swarm.moved[0, :count], swarm.weights[:count], total, swarm.spare[0], swarm.state[0]
    )


@jit
def run_filter(
    rules: Rules,
    swarm: Swarm,
    values: np.ndarray,
    rows: np.ndarray,
    signals: np.ndarray,
    smoothly: bool | None,
) -> tuple[float, float, int, int]:
    """The log-likelihood, the smallest effective sample size and its step, and the most NaNs at a step."""
    loglik, fewest, fewest_at, most_undefined = 0.0, math.inf, 0, 0
    for t in range(rows.shape[0]):
        log_mean, total, size, undefined = move(rules, swarm, values, rows[t], t)
        loglik, most_undefined = loglik + log_mean, max(most_undefined, undefined)
        if size < fewest:
            fewest, fewest_at = size, t
        if total == 0 or signals[STOP]:
            return math.nan, fewest, fewest_at, most_undefined
        if smoothly is None:  # Numba compiles only the branch that this argument's type allows
            select(rules, swarm, t, log_mean, total, size)
        else:
            select_smoothly(rules, swarm, total)
        signals[DONE] = t + 1
    return loglik, fewest, fewest_at, most_undefined
