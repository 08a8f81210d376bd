"""Iterated filtering (IF2; Ionides and others 2015): a search that needs only draws of the states.

Each particle carries parameters of its own, which take a random walk and are resampled with it. Repeated
passes through the data, with ever smaller steps, concentrate them near the maximum of the likelihood.
"""

import math
from typing import NamedTuple

import numpy as np

from ssfilter import progress
from ssfilter.compiler.kernels import stride_for
from ssfilter.compiler.trace import FIRST_ROW_COLUMN
from ssfilter.engines.interrupts import check_interrupt
from ssfilter.engines.native import jit
from ssfilter.engines.options import Stream
from ssfilter.engines.paths import DrawKernels, bind_draws, draw_step
from ssfilter.engines.problem import Problem
from ssfilter.engines.sampling.random_numbers import fill_normal, fill_uniform, new_counter
from ssfilter.engines.sampling.resampling import copy_ancestors, systematic
from ssfilter.engines.sampling.weights import bind_exponential, exponentiate
from ssfilter.model.parameter_set import ParameterSet

_PARTICLES, _PASSES = 2000, 60
# The walk's standard deviation over one whole pass, as a multiple of `scale`: at first, and at last.
_FIRST_WALK, _LAST_WALK = 0.5, 0.03


class _Setup(NamedTuple):
    """What stays the same in every pass."""

    draws: DrawKernels
    exponential: int
    particle_count: int
    #: As in `Problem`.
    rows: np.ndarray
    guess: np.ndarray
    spread: np.ndarray
    #: The position of each diffuse element in the state, and among the noises.
    diffuse: np.ndarray
    diffuse_noises: np.ndarray
    #: The position of each free parameter among all the parameters, and its limits.
    free: np.ndarray
    low: np.ndarray
    high: np.ndarray
    #: For one in a simplex, the position of its remainder, and otherwise -1; and what they all sum to.
    remainder: np.ndarray
    total: np.ndarray


class _ParameterParticles(NamedTuple):
    """Each array has a column for each particle."""

    #: The free parameters, on their working scale.
    working: np.ndarray
    #: All the parameters, on their natural scale.
    natural: np.ndarray


@jit
def _to_natural_scale(working: np.ndarray, low: float, high: float, natural: np.ndarray) -> None:
    for j in range(working.size):
        if math.isinf(low):
            natural[j] = working[j] if math.isinf(high) else high - math.exp(-working[j])
        elif math.isinf(high):
            natural[j] = low + math.exp(working[j])
        else:
            natural[j] = low + (high - low) / (1 + math.exp(-working[j]))


@jit
def _break_sticks(setup: _Setup, natural: np.ndarray) -> None:
    """Turn the shares of each simplex into its probabilities; see `ParameterSet`."""
    for i in range(setup.free.size):
        if setup.remainder[i] >= 0:
            natural[setup.remainder[i]] = setup.total[i]
    for i in range(setup.free.size):
        if setup.remainder[i] >= 0:
            for j in range(setup.particle_count):
                natural[setup.free[i], j] *= natural[setup.remainder[i], j]
                natural[setup.remainder[i], j] -= natural[setup.free[i], j]


@jit
def _filter_once(
    setup: _Setup, parameters: _ParameterParticles, walk_sds: np.ndarray, counter: np.ndarray
) -> None:
    """One pass through the data. `walk_sds` has the standard deviation of each free parameter's steps."""
    draws, count, free = setup.draws, setup.particle_count, setup.free
    working, natural = parameters
    n, stride = setup.guess.shape[1], working.shape[1]
    previous, drawn = np.zeros((n, stride)), np.zeros((draws.output_size, stride))
    weights, ancestors, offset = np.zeros(stride), np.zeros(stride, np.uint32), np.zeros(1)
    flat_noise = np.zeros((draws.noises + free.size) * stride)
    noise = flat_noise.reshape((-1, stride))  # the rows of the state's noises, and then those of the walk
    operations = 0.0
    for t in range(setup.rows.shape[0]):
        operations = check_interrupt(operations + 30 * flat_noise.size)
        fill_normal(flat_noise, counter)
        for i in range(free.size):
            for j in range(count):
                working[i, j] += walk_sds[i] * noise[draws.noises + i, j]
            _to_natural_scale(working[i, :count], setup.low[i], setup.high[i], natural[free[i]])
        _break_sticks(setup, natural)
        if setup.rows[t, FIRST_ROW_COLUMN]:
            for d in range(setup.diffuse.size):
                i, at = setup.diffuse[d], setup.diffuse_noises[d]
                for j in range(count):
                    noise[at, j] = setup.guess[t, i] + setup.spread[t, i] * noise[at, j]
        draw_step(
            draws,
            draws.simulator,
            t,
            count,
            stride,
            natural,
            setup.rows[t],
            previous,
            noise[: draws.noises],
            drawn,
        )
        total = exponentiate(setup.exponential, drawn[draws.log_density], weights, count).total
        if total == 0:  # an impossible row teaches nothing, and must not end the search
            weights[:] = 1.0
            total = float(count)
        fill_uniform(offset, counter)
        systematic(weights, total, offset[0], ancestors, count)
        for i in range(n):
            copy_ancestors(drawn[draws.state + i], previous[i], ancestors, count)
        for i in range(free.size):
            copy_ancestors(working[i].copy(), working[i], ancestors, count)


def iterate_filter(
    problem: Problem, parameters: ParameterSet, point: np.ndarray, scale: np.ndarray, seed: int
) -> np.ndarray:
    """A point near the maximum, from this one. Points hold the free parameters on their working scale.

    `scale` is a large change in each. A diffuse state is drawn around its guess, which is near enough here.
    """
    free = np.flatnonzero(parameters.free)
    remainder, total = np.full(parameters.values.size, -1), np.zeros(parameters.values.size)
    for stick in parameters.sticks:
        remainder[stick], total[stick] = stick[-1], parameters.values[stick].sum()
    setup = _Setup(
        draws=bind_draws(problem, is_perturbed=True),
        exponential=bind_exponential(),
        particle_count=_PARTICLES,
        rows=problem.rows,
        guess=problem.guess,
        spread=problem.spread,
        diffuse=np.flatnonzero(problem.trace.diffuse),
        diffuse_noises=problem.trace.diffuse_noises,
        free=free,
        low=parameters.low[free],
        high=parameters.high[free],
        remainder=remainder[free],
        total=total[free],
    )
    stride = stride_for(_PARTICLES)
    particles = _ParameterParticles(
        working=np.repeat(point[:, None], stride, axis=1),
        natural=np.repeat(parameters.values[:, None], stride, axis=1),
    )

    def mean_point() -> np.ndarray:
        return particles.working[:, :_PARTICLES].mean(axis=1)

    counter = new_counter(np.random.default_rng([int(Stream.ITERATED_FILTERING), seed]))
    with progress.task("Iterated filtering", _PASSES) as advance:
        for done, walk in enumerate(np.geomspace(_FIRST_WALK, _LAST_WALK, _PASSES), 1):
            # A field's columns follow the particles' mean, and each particle to first order.
            setup = setup._replace(rows=problem.rows_at(parameters.natural(mean_point())[0]))
            _filter_once(setup, particles, walk * scale / math.sqrt(problem.steps), counter)
            advance(done)
    return mean_point()
