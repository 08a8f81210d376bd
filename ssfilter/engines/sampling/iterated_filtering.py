"""Iterated filtering (IF2; Ionides and others 2015): a search that needs only draws of the states.

Each particle carries parameters of its own, which take a random walk and are resampled with it. Passing
through the data again and again, with ever smaller steps, herds them towards the maximum.
"""

import math

import numpy as np

from ssfilter import progress
from ssfilter.compiler.kernels import common_kernel, stride_for
from ssfilter.engines.interrupts import heed_interrupt
from ssfilter.engines.native import call_kernel, jit
from ssfilter.engines.problem import Problem
from ssfilter.engines.sampling.random_numbers import fill_normal, fill_uniform, new_counter
from ssfilter.engines.sampling.resampling import copy_ancestors, systematic
from ssfilter.engines.sampling.weights import exponentiate
from ssfilter.model.parameters import ParameterSet

_PARTICLES, _PASSES = 2000, 60
# The walk's standard deviation over one whole pass, in units of a large change: at first, and at last.
_FIRST_WALK, _LAST_WALK = 0.5, 0.03


@jit
def _natural(points: np.ndarray, low: float, high: float, values: np.ndarray) -> None:
    for j in range(points.size):
        if math.isinf(low):
            values[j] = points[j] if math.isinf(high) else high - math.exp(-points[j])
        elif math.isinf(high):
            values[j] = low + math.exp(points[j])
        else:
            values[j] = low + (high - low) / (1 + math.exp(-points[j]))


@jit
def _pass(
    kernels: tuple[int, int, int], rows: np.ndarray, first: np.ndarray, noises: int, limits: np.ndarray,
    free: np.ndarray, walk: np.ndarray, points: np.ndarray, values: np.ndarray, count: int,
    counter: np.ndarray,
) -> None:  # fmt: skip
    """`first` has, for each row and diffuse element: its guess, its spread, and which noise stands for it."""
    stride, n = points.shape[1], first.shape[2]
    state, moved, weights = np.zeros((n, stride)), np.zeros((n + 1, stride)), np.zeros(stride)
    buffer, offset, ancestors = (
        np.zeros((noises + free.size) * stride),
        np.zeros(1),
        np.zeros(stride, np.uint32),
    )
    noise, done = buffer.reshape((-1, stride)), 0.0
    for t in range(rows.shape[0]):
        done = heed_interrupt(done + 30 * buffer.size)
        fill_normal(buffer, counter)
        for i in range(free.size):
            for j in range(count):
                points[i, j] += walk[i] * noise[noises + i, j]
            _natural(points[i, :count], limits[0, free[i]], limits[1, free[i]], values[free[i]])
        for i in range(n if rows[t, 0] else 0):
            at = np.int64(first[t, 2, i])
            for j in range(count if at >= 0 else 0):
                noise[at, j] = first[t, 0, i] + first[t, 1, i] * noise[at, j]
        call_kernel(
            kernels[0 if rows[t, 0] else 1], count, stride, values, rows[t], state, noise, offset, moved
        )
        _, total, _, _ = exponentiate(kernels[2], moved[n], weights, count)
        if total == 0:  # an impossible row teaches nothing, and must not end the search
            weights[:], total = 1.0, float(count)
        fill_uniform(offset, counter)
        systematic(weights, total, offset[0], ancestors, count)
        for i in range(n):
            copy_ancestors(moved[i], state[i], ancestors, count)
        for i in range(free.size):
            copy_ancestors(points[i].copy(), points[i], ancestors, count)


def iterate_filter(
    problem: Problem, parameters: ParameterSet, point: np.ndarray, scale: np.ndarray, seed: int
) -> np.ndarray:
    """A point near the maximum. A diffuse state is drawn around its guess, which is near enough for this."""
    trace, stride = problem.trace, stride_for(_PARTICLES)
    first_draw, next_draw = (problem.kernel(f"perturbed_{name}_draw").address for name in ("first", "next"))
    kernels = first_draw, next_draw, common_kernel("exponential").address
    noise_of = np.full(problem.guess.shape, -1.0)
    noise_of[:, trace.diffuse] = trace.diffuse_noises
    first = np.stack([problem.guess, problem.spread, noise_of], axis=1)
    points, values = (np.repeat(x[:, None], stride, axis=1) for x in (point, parameters.values))
    limits, free = np.array([parameters.low, parameters.high]), np.flatnonzero(parameters.free)
    counter = new_counter(np.random.default_rng([4, seed]))
    with progress.task("Iterated filtering", _PASSES) as advance:
        for done, walk in enumerate(np.geomspace(_FIRST_WALK, _LAST_WALK, _PASSES), 1):
            steps = walk * scale / math.sqrt(problem.steps)
            _pass(
                kernels,
                problem.rows,
                first,
                trace.noises,
                limits,
                free,
                steps,
                points,
                values,
                _PARTICLES,
                counter,
            )
            advance(done)
    return points[:, :_PARTICLES].mean(axis=1)
