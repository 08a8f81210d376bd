"""Starting paths from small particle filters. With one particle, such a path is a simulation."""

import math

import numpy as np

from ssfilter.compiler.kernels import stride_for
from ssfilter.compiler.trace import FIRST_ROW_COLUMN
from ssfilter.engines.interrupts import check_interrupt
from ssfilter.engines.native import jit
from ssfilter.engines.paths import DrawKernels, call_draw
from ssfilter.engines.problem import Problem
from ssfilter.engines.sampling.random_numbers import fill_normal, fill_uniform, new_counter
from ssfilter.engines.sampling.resampling import copy_ancestors, systematic


@jit
def _trace_back(
    kernels: DrawKernels,
    values: np.ndarray,
    rows: np.ndarray,
    first_noise: np.ndarray,
    counter: np.ndarray,
    states: np.ndarray,
    path: np.ndarray,
    stride: int,
) -> None:
    """Run a bootstrap filter, and fill `path` with the ancestors of one of its last particles.

    `first_noise` is by group, noise and particle. `states`, by step, element and particle, is working space.
    """
    steps, n, count = states.shape
    flat = np.zeros(kernels.noises * stride)
    noise, previous = flat.reshape((kernels.noises, stride)), np.zeros((n, stride))
    out, weights, offset = np.zeros((kernels.output_size, stride)), np.zeros(stride), np.zeros(1)
    ancestors = np.zeros((steps, stride), np.uint32)
    group, operations = 0, 0.0
    for t in range(steps):
        operations = check_interrupt(operations + 100 * n * stride)
        if rows[t, FIRST_ROW_COLUMN]:
            for i in range(kernels.noises):
                for j in range(count):
                    noise[i, j] = first_noise[group, i, j]
            group += 1
        else:
            fill_normal(flat, counter)
        kernel = kernels.first if rows[t, FIRST_ROW_COLUMN] else kernels.later
        call_draw(
            kernel, count, stride, parameters=values, row=rows[t], previous=previous, noise=noise, out=out
        )
        log_weights, largest, total = out[kernels.log_density], -math.inf, 0.0
        for j in range(count):
            if log_weights[j] > largest:
                largest = log_weights[j]
        for j in range(count):  # the floor lets a filter go on where every particle is lost
            weights[j] = math.exp(log_weights[j] - largest) if log_weights[j] > largest - 500 else 1e-200
            total += weights[j]
        fill_uniform(offset, counter)
        systematic(weights, total, offset[0], ancestors[t], count)
        for i in range(n):
            for j in range(count):
                states[t, i, j] = out[kernels.state + i, j]
            copy_ancestors(out[kernels.state + i], previous[i], ancestors[t], count)
    particle = count // 2
    for t in range(steps - 1, -1, -1):
        particle = int(ancestors[t, particle])
        for i in range(n):
            path[t, i] = states[t, i, particle]


def filtered_path(
    problem: Problem,
    kernels: DrawKernels,
    values: np.ndarray,
    particles: int,
    dispersion: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """One path of the states, by step and element. Its first state is `dispersion` times too variable."""
    trace, firsts = problem.trace, problem.is_first
    noise = dispersion * rng.standard_normal((int(firsts.sum()), trace.noises, particles))
    guess, spread = (x[firsts][:, trace.diffuse, None] for x in (problem.guess, problem.spread))
    noise[:, trace.diffuse_noises] = guess + spread * noise[:, trace.diffuse_noises]
    path, states = np.empty(problem.guess.shape), np.empty((*problem.guess.shape, particles))
    rows = problem.rows_at(values)
    _trace_back(kernels, values, rows, noise, new_counter(rng), states, path, stride_for(particles))
    return path
