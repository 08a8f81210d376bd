"""The guided particle filter: an unbiased correction to the Laplace approximation.

Particles are drawn backwards in time from the Laplace Gaussian. Each step weights them by its true
density over its quadratic expansion, and they are resampled when the effective sample size halves. The
mean weight estimates the true likelihood over Laplace's. The weighted paths give the states, and by
Fisher's identity the score: the mean gradient of the joint log density.
"""

import math
from dataclasses import replace
from typing import ClassVar, NamedTuple

import numpy as np

from ssfilter.compiler.kernels import common_kernel, stride_for
from ssfilter.engines.laplace import Laplace
from ssfilter.engines.native import call_kernel, jit, subtract_rows
from ssfilter.engines.noise import fill_normal, fill_uniform, noise_buffer
from ssfilter.engines.protocol import Evaluation, Problem, Sampling, States
from ssfilter.engines.replicates import DONE, STOP, Replicator, Run, check_memory, combine
from ssfilter.engines.weights import (
    copy_ancestors,
    exponentiate,
    keep_largest,
    pareto_shape,
    systematic,
    tail_length,
)

DEFAULT_PARTICLES = 10_000
_TITLE = "The guided filter"


class _Record(NamedTuple):
    """What a run leaves. `draws` and `ancestors` have a row for each step if paths are wanted."""

    sizes: np.ndarray
    #: Which steps ended a stretch of weighting, and the largest weights at each.
    ends: np.ndarray
    tails: np.ndarray
    #: Deviations from the mode as drawn, which of them survived resampling, and the last weights.
    draws: np.ndarray
    ancestors: np.ndarray
    weights: np.ndarray


@jit
def _filter(
    kernels: tuple[int, int, int], values: np.ndarray, rows: np.ndarray, band: np.ndarray, known: np.ndarray,
    count: int, counter: np.ndarray, signals: np.ndarray, record: _Record,
) -> tuple[float, int]:  # fmt: skip
    weigh, normals, exponential = kernels
    steps, n, width = band.shape
    weights, stride, keep = record.weights, record.weights.size, record.draws.shape[0] > 0
    noise, later = noise_buffer(n * stride), np.zeros((n, stride))
    here = noise[: n * stride].reshape((n, stride))
    increments, log_weights = np.zeros(stride), np.zeros(stride)
    offset, ancestors = np.zeros(1), np.zeros(stride, np.uint32)
    correction, most_undefined, stretches = 0.0, 0, 0
    for drawn in range(steps - 1, -2, -1):  # the last turn draws nothing, and weighs the first row
        weighed, resampled = drawn + 1, False
        if drawn >= 0:
            fill_normal(normals, noise, counter)
            for i in range(n - 1, -1, -1):
                row, target = band[drawn, i], here[i]
                subtract_rows(target, row[i + 1 : n], here[i + 1 :])
                subtract_rows(target, row[width // 2 : width // 2 + n], later)
                scale = 1 / row[i]
                for j in range(count):
                    target[j] *= scale
        if weighed < steps:
            call_kernel(weigh, count, stride, values, rows[weighed], here, later, known[weighed], increments)
            for j in range(count):
                log_weights[j] += increments[j]
            log_mean, total, size, undefined = exponentiate(exponential, log_weights, weights, count)
            record.sizes[weighed], most_undefined = size, max(most_undefined, undefined)
            if total == 0 or signals[STOP]:
                return math.nan, most_undefined
            if size < 0.5 * count or drawn < 0:
                correction += log_mean
                keep_largest(weights[:count], record.tails[stretches])
                record.ends[weighed], stretches = True, stretches + 1
                fill_uniform(offset, counter)
                systematic(weights, total, offset[0], ancestors, count)
                resampled = True
        if drawn < 0:
            break
        for j in range(count):
            if resampled:
                log_weights[j] = 0.0
            else:
                ancestors[j] = j
        for i in range(n):
            copy_ancestors(here[i], later[i], ancestors, count)
        if keep:
            for j in range(count):
                record.ancestors[drawn, j] = ancestors[j]
            for i in range(n):
                for j in range(count):
                    record.draws[drawn, i, j] = here[i, j]
        signals[DONE] = steps - drawn
    return correction, most_undefined


@jit
def _average_paths(
    kernel: int, values: np.ndarray, rows: np.ndarray, mode: np.ndarray, record: _Record,
    score: np.ndarray, mean: np.ndarray, squares: np.ndarray,
) -> None:  # fmt: skip
    """Follow the surviving paths forward in time; copies of a particle merge, and add their weights.

    `mean` and `squares` get the first two moments of the deviations from the mode, unless they are empty.
    """
    steps, n, count = record.draws.shape
    stride = record.weights.size
    previous, state, out = np.zeros((n, stride)), np.zeros((n, stride)), np.zeros((score.size, stride))
    mass, merged, share = record.weights.copy(), np.zeros(count), np.zeros(count)
    survivors, parents = np.zeros(count, np.uint32), np.zeros(count, np.uint32)
    for t in range(steps):
        alive = 0
        for j in range(count):
            if mass[j] > 0:
                survivors[alive], parents[alive], share[alive] = j, record.ancestors[t, j], mass[j]
                merged[parents[alive]] += mass[j]
                alive += 1
        for j in range(count):
            mass[j], merged[j] = merged[j], 0.0
        for i in range(n):
            copy_ancestors(record.draws[max(t - 1, 0), i], previous[i], survivors, alive)
            copy_ancestors(record.draws[t, i], state[i], parents, alive)
        for i in range(n if mean.size else 0):
            for j in range(alive):
                mean[t, i] += share[j] * state[i, j]
            for k in range(i + 1):
                total = 0.0
                for j in range(alive):
                    total += share[j] * state[i, j] * state[k, j]
                squares[t, i, k] = squares[t, k, i] = total
        for i in range(n):
            before, now = mode[max(t - 1, 0), i], mode[t, i]
            for j in range(alive):
                previous[i, j] += before
                state[i, j] += now
        call_kernel(kernel, alive, stride, values, rows[t], previous, state, values, out)
        for k in range(score.size):
            total = 0.0
            for j in range(alive):
                total += share[j] * out[k, j]
            score[k] += total


class GuidedFilter:
    samples: ClassVar[bool] = True
    has_gradient: ClassVar[bool] = True

    def __init__(self, problem: Problem, sampling: Sampling) -> None:
        self.problem, self.requested = problem, sampling.particles
        self.laplace = Laplace(problem, sampling)
        self.replicator = Replicator(problem, sampling, stream=2)
        shared = common_kernel("normal_pairs").address, common_kernel("exponential").address
        self.kernels = (problem.kernel("guided_weight").address, *shared)

    def _particles(self, paths: bool) -> int:
        problem = self.problem
        stored = problem.steps * (problem.size + 1) + len(problem.trace.parameters.names) if paths else 0
        default = DEFAULT_PARTICLES
        if paths:  # scores are noisier, but need whole paths in memory and many evaluations
            default = max(200, min(max(2**21 // stored, 2000), default, 2**25 // stored))
        check_memory(self.requested or default, stored + 4 * problem.size + 5)
        return self.requested or default

    def evaluate(
        self,
        values: np.ndarray,
        *,
        gradient: bool = False,
        states: bool = False,
        near: Evaluation | None = None,
    ) -> Evaluation:
        problem, paths = self.problem, gradient or states
        steps, n, count = problem.steps, problem.size, self._particles(paths)
        guide = self.laplace.approximate(values, near)
        mode = guide.mode
        known = np.ascontiguousarray(
            np.hstack([np.roll(mode, 1, axis=0), mode, guide.expansion[:, :steps].T])
        )
        score_kernel = problem.kernel("score").address if paths else 0

        def run(seed: np.random.SeedSequence, signals: np.ndarray) -> Run:
            record = _Record(
                sizes=np.full(steps, float(count)),
                ends=np.zeros(steps, dtype=bool),
                tails=np.empty((steps, tail_length(count))),
                draws=np.empty((steps * paths, n, count)),
                ancestors=np.empty((steps * paths, count), dtype=np.uint32),
                weights=np.zeros(stride_for(count)),
            )
            counter = seed.generate_state(1, np.uint64)
            correction, undefined = _filter(
                self.kernels, values, problem.rows, guide.band, known, count, counter, signals, record
            )
            result = Run(guide.loglik + correction, record.sizes, undefined / count)
            if math.isnan(correction):
                return result
            shapes = np.array([pareto_shape(tail) for tail in record.tails[: record.ends.sum()]])[::-1]
            result = replace(result, shapes=shapes[np.cumsum(record.ends) - 1])
            if not paths:
                return result
            record.weights[:count] /= record.weights[:count].sum()
            score, mean, squares = (
                np.zeros(values.size),
                np.zeros((steps * states, n)),
                np.zeros((steps * states, n, n)),
            )
            _average_paths(score_kernel, values, problem.rows, mode, record, score, mean, squares)
            found = States(mode + mean, squares - mean[:, :, None] * mean[:, None, :]) if states else None
            return replace(result, score=score, states=found)

        return replace(combine(_TITLE, problem, self.replicator.run("Guided filter", run), count), mode=mode)
