"""The bootstrap filter's steps: move the particles, weigh them, and resample them.

Particles go in blocks that fit the processor's first cache. Each block has its own random numbers, so
threads can share a run without changing its result.

A diffuse first state cannot be sampled. It is drawn from a broad proper density q instead, and each
particle is later weighted by 1/q at its first ancestor. Any step would do for that without bias; a few
observations in, the survivors come from the middle of q, where 1/q hardly varies.
"""

import math
from typing import NamedTuple

import numpy as np

from ssfilter.engines.interrupts import DONE, STOP
from ssfilter.engines.native import call_kernel, jit, jit_without_allocation
from ssfilter.engines.sampling.barrier import meet
from ssfilter.engines.sampling.random_numbers import fill_uniform, normals_from, uniform_at
from ssfilter.engines.sampling.resampling import (
    SYSTEMATIC,
    copy_ancestors,
    place_copies,
    redraw,
    resample,
    resample_continuously,
)
from ssfilter.engines.sampling.weights import SQUARES, SUM, TOP, UNDEFINED, rough_weights

BLOCK = 512


class Rules(NamedTuple):
    #: The kernels first_draw, next_draw and exponential.
    kernels: tuple[int, int, int]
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
    tallies: np.ndarray
    #: The position of the random numbers for resampling, and where those of the blocks begin.
    counter: np.ndarray
    #: The threads' arrivals at their barrier, and whether they are to stop.
    meeting: np.ndarray


@jit_without_allocation
def _stream(swarm: Swarm, t: int, block: int) -> np.uint64:
    """Where a block's random numbers begin. They take about half of their room."""
    room = 2 * BLOCK * max(swarm.noise.shape[0], 1)
    return swarm.counter[1] + np.uint64(room * (t * swarm.tallies.shape[0] + block))


@jit_without_allocation
def move_blocks(
    rules: Rules, swarm: Swarm, values: np.ndarray, row: np.ndarray, t: int, first: int, last: int
) -> None:
    """Draw step t in these blocks. Each one's weights are on a scale of its own."""
    first_draw, next_draw, exponential = rules.kernels
    state, moved, noise, tallies = swarm.state, swarm.moved, swarm.noise, swarm.tallies
    for block in range(first, last):
        start = block * BLOCK
        count, at = min(BLOCK, rules.particles - start), first * BLOCK if t else start
        position, log_weights = _stream(swarm, t, block), moved[-1, start : start + count]
        for i in range(noise.shape[0] if t else 0):
            position = normals_from(position, noise[i, at : at + count])
        kernel, stride = next_draw if t else first_draw, moved.shape[1]
        call_kernel(
            kernel, count, stride, values, row, state[:, start:], noise[:, at:], values, moved[:, start:]
        )
        for i in range(count if rules.threshold < rules.particles else 0):
            log_weights[i] += swarm.carried[start + i]
        for i in range(count if t == rules.settle_at else 0):
            log_weights[i] += swarm.owed[start + i]
        rough_weights(exponential, log_weights, swarm.weights[start:], tallies[block])


@jit_without_allocation
def add_up(
    tallies: np.ndarray, count: int, factors: np.ndarray, sums: np.ndarray
) -> tuple[float, float, float, int]:
    """As `exponentiate`. Fills what puts each block's weights on one scale, and their running sum."""
    top, squares, undefined = -math.inf, 0.0, 0
    for block in range(factors.size):
        top = max(top, tallies[block, TOP])
    if not math.isfinite(top):
        return math.nan, 0.0, 0.0, 0
    for block in range(factors.size):
        gap = tallies[block, TOP] - top
        factors[block] = math.exp(gap) if gap > -600 else 0.0
        sums[block + 1] = sums[block] + factors[block] * tallies[block, SUM]
        squares += factors[block] ** 2 * tallies[block, SQUARES]
        undefined += int(tallies[block, UNDEFINED])
    return top + math.log(sums[-1] / count), sums[-1], sums[-1] ** 2 / squares, undefined


@jit
def _rescale(weights: np.ndarray, factors: np.ndarray) -> None:
    for block in range(factors.size):
        own, factor = weights[block * BLOCK : (block + 1) * BLOCK], factors[block]
        for i in range(own.size):
            own[i] = own[i] * factor if own[i] * factor > 1e-280 else 0.0


@jit
def move(
    rules: Rules, swarm: Swarm, values: np.ndarray, row: np.ndarray, t: int
) -> tuple[float, float, float, int]:
    """Draw step t, and give what `exponentiate` does."""
    blocks = swarm.tallies.shape[0]
    move_blocks(rules, swarm, values, row, t, 0 * blocks, blocks)  # a literal 0 would compile it again
    factors = np.zeros(blocks)
    found = add_up(swarm.tallies, rules.particles, factors, np.zeros(blocks + 1))
    _rescale(swarm.weights[: rules.particles], factors)
    return found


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


@jit_without_allocation
def select_blocks(
    rules: Rules, swarm: Swarm, t: int, factors: np.ndarray, sums: np.ndarray, ancestors: np.ndarray,
    first: int, last: int,
) -> None:  # fmt: skip
    """Systematic resampling of all the particles, of which this makes these blocks' copies."""
    count, offset = rules.particles, uniform_at(_stream(swarm, t, 0) - np.uint64(1))
    for block in range(first, last):
        begins, ends = (
            offset + count * (sums[block] / sums[-1]),
            offset + count * (sums[block + 1] / sums[-1]),
        )
        at, start = min(int(begins), count), block * BLOCK
        copies = min(int(ends), count) - at
        if copies > 0:
            weights = swarm.weights[start : min(start + BLOCK, count)]
            place_copies(weights, count * factors[block] / sums[-1], begins - at, ancestors, copies)
            for i in range(swarm.state.shape[0]):
                copy_ancestors(swarm.moved[i, start:], swarm.state[i, at:], ancestors, copies)


@jit
def select_smoothly(rules: Rules, swarm: Swarm, total: float) -> None:
    count = rules.particles
    fill_uniform(swarm.spare[:1], swarm.counter)
    resample_continuously(
        swarm.moved[0, :count], swarm.weights[:count], total, swarm.spare[0], swarm.state[0]
    )


@jit
def run_filter(
    rules: Rules, swarm: Swarm, values: np.ndarray, rows: np.ndarray, signals: np.ndarray,
    smoothly: bool | None, thread: int, threads: int,
) -> tuple[float, float, int, int]:  # fmt: skip
    """The log-likelihood, the smallest effective sample size and its step, and the most NaNs at a step.

    Each of the threads that share the swarm must call this.
    """
    count, blocks = rules.particles, swarm.tallies.shape[0]
    first, last = blocks * thread // threads, blocks * (thread + 1) // threads
    factors, sums, ancestors = np.zeros(blocks), np.zeros(blocks + 1), np.empty_like(swarm.ancestors)
    is_usual = (
        smoothly is None and rules.scheme == SYSTEMATIC and rules.threshold >= count and not rules.redraw
    )
    loglik, fewest, fewest_at, most_undefined = 0.0, math.inf, 0, 0
    for t in range(rows.shape[0]):
        move_blocks(rules, swarm, values, rows[t], t, first, last)
        if thread == 0 and signals[STOP]:  # all must stop at the same step
            swarm.meeting[1] = 1
        meet(swarm.meeting, threads)
        log_mean, total, size, undefined = add_up(swarm.tallies, count, factors, sums)
        loglik, most_undefined = loglik + log_mean, max(most_undefined, undefined)
        if size < fewest:
            fewest, fewest_at = size, t
        if total == 0 or swarm.meeting[1]:
            return math.nan, fewest, fewest_at, most_undefined
        if is_usual and t >= rules.settle_at:
            select_blocks(rules, swarm, t, factors, sums, ancestors, first, last)
        elif thread == 0:
            _rescale(swarm.weights[:count], factors)
            if smoothly is None:  # Numba compiles only the branch that this argument's type allows
                select(rules, swarm, t, log_mean, total, size)
            else:
                select_smoothly(rules, swarm, total)
        meet(swarm.meeting, threads)
        signals[DONE] = t + 1
    return loglik, fewest, fewest_at, most_undefined
