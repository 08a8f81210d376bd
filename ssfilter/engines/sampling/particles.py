"""The bootstrap filter's compiled steps: propagate the particles, weight them, and resample them.

Particles go in blocks that fit the processor's first cache. Each block has its own random numbers, so
threads can share a run without changing its result.

A diffuse first state cannot be sampled. It is drawn from a broad proper density q instead, and each particle
is later weighted by 1/q at its first ancestor. Any step would do for that without bias. A few observations
in, the survivors come from the middle of q, where 1/q hardly varies.
"""

import math
from typing import NamedTuple

import numpy as np

from ssfilter.compiler.definitions.exponential import LOG_WEIGHT_FLOOR
from ssfilter.engines.interrupts import DONE, STOP
from ssfilter.engines.native import jit, jit_without_allocation
from ssfilter.engines.paths import DrawKernels, draw_step
from ssfilter.engines.sampling.barrier import CANCELLED, wait_for_all
from ssfilter.engines.sampling.continuous_resampling import resample_continuously
from ssfilter.engines.sampling.pooling import FilterOutcome
from ssfilter.engines.sampling.random_numbers import fill_uniform, normals_from, uniform_at
from ssfilter.engines.sampling.resampling import SYSTEMATIC, copy_ancestors, place_copies, redraw, resample
from ssfilter.engines.sampling.weights import LOG_SCALE, SQUARES, SUM, UNDEFINED, WeightSummary, rough_weights

#: The number of particles in a block.
BLOCK = 512
# A smaller weight is set to zero, before it becomes a subnormal number, on which arithmetic is slow.
_SMALLEST_WEIGHT = 1e-280


class FilterSetup(NamedTuple):
    """What all the replicates of one evaluation share."""

    draws: DrawKernels
    #: From `weights.bind_exponential`.
    exponential: int
    values: np.ndarray
    #: Every step's row; or only one, for whichever step is taken.
    rows: np.ndarray
    particle_count: int
    #: The resampling scheme, and the effective sample size at or below which it is applied.
    scheme: int
    ess_threshold: float
    redraw: bool
    #: The step at which `Particles.initial_log_weight` joins the weights, or -1 for none.
    initial_weight_at: int


class Particles(NamedTuple):
    """One run's arrays. Down to `ancestors`, their last axis is the particle, and is padded."""

    #: The states after resampling, from which the next step is drawn.
    previous: np.ndarray
    #: The draw kernel's output: the new states, and their log densities, which become the log weights.
    drawn: np.ndarray
    #: Standard normal numbers. Those of the first row are put here beforehand.
    noise: np.ndarray
    #: The log weights of a step that was not resampled, scaled to a mean weight of 1.
    carried_log_weight: np.ndarray
    #: -log q at each particle's first ancestor. It is empty unless the first state is diffuse.
    initial_log_weight: np.ndarray
    weights: np.ndarray
    scratch: np.ndarray
    ancestors: np.ndarray
    #: For each block, the tally of its weights.
    tallies: np.ndarray
    #: The counter of the random numbers for resampling, and the position at which the blocks' numbers begin.
    counter: np.ndarray
    blocks_position: np.uint64
    barrier: np.ndarray


class _BlockScales(NamedTuple):
    """What joins the blocks' weights, each of which has a scale of its own."""

    #: What each block's weights must be multiplied by.
    factors: np.ndarray
    #: The sum of the weights before each block, and then that of all.
    cumulative: np.ndarray


@jit_without_allocation
def _block_position(particles: Particles, t: int, block: int) -> np.uint64:
    """Where a block's random numbers for step t begin. It gets about twice as many positions as it uses."""
    positions = 2 * BLOCK * max(particles.noise.shape[0], 1)
    return particles.blocks_position + np.uint64(positions * (t * particles.tallies.shape[0] + block))


@jit_without_allocation
def _propagate_blocks(setup: FilterSetup, particles: Particles, t: int, first: int, last: int) -> None:
    """Draw step t in the blocks from `first` up to `last`, and fill their weights and tallies."""
    previous, drawn, noise = particles.previous, particles.drawn, particles.noise
    row, stride = setup.rows[min(t, len(setup.rows) - 1)], drawn.shape[1]
    for block in range(first, last):
        start = block * BLOCK
        count = min(BLOCK, setup.particle_count - start)
        noise_start = start
        if t > 0:
            noise_start = first * BLOCK  # a thread reuses one block's memory, which stays in the cache
            position = _block_position(particles, t, block)
            for i in range(noise.shape[0]):
                position = normals_from(position, noise[i, noise_start : noise_start + count])
        draw_step(
            setup.draws,
            setup.draws.simulator,
            t,
            count,
            stride,
            setup.values,
            row,
            previous[:, start:],
            noise[:, noise_start:],
            drawn[:, start:],
        )
        log_weights = drawn[setup.draws.log_density, start : start + count]
        if setup.ess_threshold < setup.particle_count:
            for i in range(count):
                log_weights[i] += particles.carried_log_weight[start + i]
        if t == setup.initial_weight_at:
            for i in range(count):
                log_weights[i] += particles.initial_log_weight[start + i]
        rough_weights(setup.exponential, log_weights, particles.weights[start:], particles.tallies[block])


@jit_without_allocation
def _join_blocks(tallies: np.ndarray, count: int, scales: _BlockScales) -> WeightSummary:
    """Fill `scales` from the blocks' tallies, and summarise the weights of all `count` particles."""
    factors, cumulative = scales
    largest = -math.inf
    for block in range(factors.size):
        largest = max(largest, tallies[block, LOG_SCALE])
    if not math.isfinite(largest):
        return WeightSummary(math.nan, 0.0, 0.0, 0)
    squares = 0.0
    undefined = 0
    for block in range(factors.size):
        log_factor = tallies[block, LOG_SCALE] - largest
        factors[block] = math.exp(log_factor) if log_factor > LOG_WEIGHT_FLOOR else 0.0
        cumulative[block + 1] = cumulative[block] + factors[block] * tallies[block, SUM]
        squares += factors[block] ** 2 * tallies[block, SQUARES]
        undefined += int(tallies[block, UNDEFINED])
    total = cumulative[-1]
    return WeightSummary(largest + math.log(total / count), total, total**2 / squares, undefined)


@jit
def _rescale(weights: np.ndarray, factors: np.ndarray) -> None:
    for block in range(factors.size):
        own, factor = weights[block * BLOCK : (block + 1) * BLOCK], factors[block]
        for i in range(own.size):
            own[i] = own[i] * factor if own[i] * factor > _SMALLEST_WEIGHT else 0.0


@jit
def propagate(setup: FilterSetup, particles: Particles, t: int) -> WeightSummary:
    """Draw step t for all the particles, and fill their weights on one scale."""
    blocks = particles.tallies.shape[0]
    first = np.int64(0)  # for a literal 0, Numba would compile the callee a second time
    _propagate_blocks(setup, particles, t, first, blocks)  # type: ignore[arg-type]
    scales = _BlockScales(np.zeros(blocks), np.zeros(blocks + 1))
    summary = _join_blocks(particles.tallies, setup.particle_count, scales)
    _rescale(particles.weights[: setup.particle_count], scales.factors)
    return summary


@jit
def select(setup: FilterSetup, particles: Particles, t: int, summary: WeightSummary) -> None:
    """Choose the next step's ancestors: by resampling, or else each particle itself with its weight."""
    count, ancestors, drawn = setup.particle_count, particles.ancestors, particles.drawn
    is_adaptive = setup.ess_threshold < count
    if is_adaptive and summary.ess > setup.ess_threshold:
        for i in range(count):
            ancestors[i] = i
            particles.carried_log_weight[i] = drawn[setup.draws.log_density, i] - summary.log_mean
    else:
        resample(
            setup.scheme,
            particles.weights,
            summary.total,
            particles.scratch,
            particles.counter,
            ancestors,
            count,
        )
        if setup.redraw:
            redraw(ancestors, particles.scratch, particles.counter, count)
        if is_adaptive:
            for i in range(count):
                particles.carried_log_weight[i] = 0.0
    for i in range(particles.previous.shape[0]):
        copy_ancestors(drawn[setup.draws.state + i], particles.previous[i], ancestors, count)
    if t < setup.initial_weight_at:
        copy_ancestors(particles.initial_log_weight.copy(), particles.initial_log_weight, ancestors, count)


@jit_without_allocation
def _select_blocks(
    setup: FilterSetup,
    particles: Particles,
    t: int,
    scales: _BlockScales,
    ancestors: np.ndarray,
    first: int,
    last: int,
) -> None:
    """These blocks' part in the systematic resampling of all the particles: it makes their copies."""
    count, drawn, previous = setup.particle_count, particles.drawn, particles.previous
    factors, cumulative = scales
    offset = uniform_at(_block_position(particles, t, 0) - np.uint64(1))
    for block in range(first, last):
        begins = offset + count * (cumulative[block] / cumulative[-1])
        ends = offset + count * (cumulative[block + 1] / cumulative[-1])
        target = min(int(begins), count)
        copies = min(int(ends), count) - target
        if copies > 0:
            start = block * BLOCK
            weights = particles.weights[start : min(start + BLOCK, count)]
            place_copies(weights, count * factors[block] / cumulative[-1], begins - target, ancestors, copies)
            for i in range(previous.shape[0]):
                copy_ancestors(drawn[setup.draws.state + i, start:], previous[i, target:], ancestors, copies)


@jit
def _select_continuously(setup: FilterSetup, particles: Particles, total: float) -> None:
    states, weights = (
        particles.drawn[setup.draws.state, : setup.particle_count],
        particles.weights[: setup.particle_count],
    )
    fill_uniform(particles.scratch[:1], particles.counter)
    resample_continuously(states, weights, total, particles.scratch[0], particles.previous[0])


@jit
def run_filter(
    setup: FilterSetup,
    particles: Particles,
    signals: np.ndarray,
    continuous: bool | None,
    thread: int,
    threads: int,
) -> FilterOutcome:
    """Run through all the rows. Each of the threads that share the particles must call this.

    `continuous` is True for continuous resampling, and otherwise None: Numba then skips compiling it.
    """
    count, blocks = setup.particle_count, particles.tallies.shape[0]
    first, last = blocks * thread // threads, blocks * (thread + 1) // threads
    scales = _BlockScales(np.zeros(blocks), np.zeros(blocks + 1))
    ancestors = np.empty_like(particles.ancestors)
    can_share_resampling = (
        continuous is None
        and setup.scheme == SYSTEMATIC
        and setup.ess_threshold >= count
        and not setup.redraw
    )
    loglik, min_ess = 0.0, math.inf
    min_ess_at = most_undefined = 0
    for t in range(setup.rows.shape[0]):
        _propagate_blocks(setup, particles, t, first, last)
        if thread == 0 and signals[STOP]:  # all must stop at the same step
            particles.barrier[CANCELLED] = 1
        wait_for_all(particles.barrier, threads)
        summary = _join_blocks(particles.tallies, count, scales)
        loglik += summary.log_mean
        most_undefined = max(most_undefined, summary.undefined)
        if summary.ess < min_ess:
            min_ess, min_ess_at = summary.ess, t
        if summary.total == 0 or particles.barrier[CANCELLED]:
            return FilterOutcome(math.nan, min_ess, min_ess_at, most_undefined)
        if can_share_resampling and t >= setup.initial_weight_at:
            _select_blocks(setup, particles, t, scales, ancestors, first, last)
        elif thread == 0:
            _rescale(particles.weights[:count], scales.factors)
            if continuous is None:
                select(setup, particles, t, summary)
            else:
                _select_continuously(setup, particles, summary.total)
        wait_for_all(particles.barrier, threads)
        signals[DONE] = t + 1
    return FilterOutcome(loglik, min_ess, min_ess_at, most_undefined)
