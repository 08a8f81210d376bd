"""The guided particle filter: an unbiased correction to the Laplace approximation.

Particles are drawn from the Laplace Gaussian, one step after another. Each step weights them by its true
density over its quadratic expansion, and they are resampled when the effective sample size halves. The
mean weight estimates the true likelihood over Laplace's. The weighted paths give the states, and by
Fisher's identity the score: the mean gradient of the joint log density.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ssfilter.compiler.kernels import common_kernel, stride_for
from ssfilter.engines.gaussian.laplace import Gaussian
from ssfilter.engines.interrupts import DONE, STOP
from ssfilter.engines.native import call_kernel, jit
from ssfilter.engines.options import EngineOptions
from ssfilter.engines.problem import Problem
from ssfilter.engines.protocol import Evaluation, States
from ssfilter.engines.sampling.guides import Guides
from ssfilter.engines.sampling.random_numbers import fill_normal, fill_uniform, new_counter
from ssfilter.engines.sampling.replicates import (
    LAST_DRAWS,
    Replicator,
    Run,
    check_memory,
    combine,
    evenly_spaced,
    most_particles,
)
from ssfilter.engines.sampling.resampling import copy_ancestors, systematic
from ssfilter.engines.sampling.weights import exponentiate, keep_largest, pareto_shape, tail_length
from ssfilter.engines.sampling.whitening import add_moments, add_weighted, colour, pull_back, shift

_TITLE = "The guided filter"
# Whatever the precision, the check on the weights' tail needs many particles.
_AMPLE_PARTICLES, _ENOUGH_PARTICLES, _FEWEST_PARTICLES = 10_000, 2000, 200


class _Record(NamedTuple):
    """What a run leaves. `draws` and `ancestors` have a row for each step if paths are wanted."""

    #: Which steps ended a stretch of weighting, and the largest weights at each.
    ends: np.ndarray
    tails: np.ndarray
    #: The effective share of the particles at each step.
    effective: np.ndarray
    #: Deviations from the mode as drawn, which of them survived resampling, and the last weights.
    draws: np.ndarray
    ancestors: np.ndarray
    weights: np.ndarray


@jit
def _filter(
    kernels: tuple[int, int], values: np.ndarray, rows: np.ndarray, band: np.ndarray, k: int,
    known: np.ndarray, count: int, counter: np.ndarray, signals: np.ndarray, record: _Record,
) -> tuple[float, float, int, int]:  # fmt: skip
    weigh, exponential = kernels
    steps, n = band.shape[0], band.shape[1] - k
    weights, stride, keep = record.weights, record.weights.size, record.draws.shape[0] > 0
    noise, before, out = np.zeros(n * stride), np.zeros((n, stride)), np.zeros((1 + k, stride))
    here = noise.reshape((n, stride))
    log_weights, offset, ancestors = np.zeros(stride), np.zeros(1), np.zeros(stride, np.uint32)
    correction, fewest, fewest_at, most_undefined, stretches = 0.0, math.inf, 0, 0, 0
    for t in range(steps):
        fill_normal(noise[k * stride :], counter)
        colour(band[steps - 1 - t], k, here, before, 0)
        call_kernel(weigh, count, stride, values, rows[t], before, here, known[t], out)
        for j in range(count):
            log_weights[j] += out[0, j]
        for i in range(k):
            for j in range(count):
                here[i, j] = out[1 + i, j]
        log_mean, total, size, undefined = exponentiate(exponential, log_weights, weights, count)
        most_undefined, record.effective[t] = max(most_undefined, undefined), size / count
        if size < fewest:
            fewest, fewest_at = size, t
        if total == 0 or signals[STOP]:
            return math.nan, fewest, fewest_at, most_undefined
        if size < 0.5 * count or t == steps - 1:
            correction += log_mean
            keep_largest(weights[:count], record.tails[stretches])
            record.ends[t], stretches = True, stretches + 1
            fill_uniform(offset, counter)
            systematic(weights, total, offset[0], ancestors, count)
            for j in range(count):
                log_weights[j] = 0.0
        else:
            for j in range(count):
                ancestors[j] = j
        for i in range(n):
            copy_ancestors(here[i], before[i], ancestors, count)
        if keep:
            for j in range(count):
                record.ancestors[t, j] = ancestors[j]
            for i in range(n):
                for j in range(count):
                    record.draws[t, i, j] = here[i, j]
        signals[DONE] = t + 1
    return correction, fewest, fewest_at, most_undefined


@jit
def _average_paths(
    kernel: int, values: np.ndarray, rows: np.ndarray, mode: np.ndarray, band: np.ndarray, k: int,
    record: _Record, score: np.ndarray, mean: np.ndarray, squares: np.ndarray,
) -> None:  # fmt: skip
    """Follow the surviving paths back in time; copies of a particle merge, and add their weights.

    `mean` and `squares` get the first two moments of the deviations from the mode. Mapped elements move
    with the parameters, so then each path also carries its adjoint, and copies average theirs.
    """
    steps, n, count = record.draws.shape
    stride, carried = record.weights.size, n if k else 0
    previous, state = np.zeros((n, stride)), np.zeros((n, stride))
    out, adjoint = np.zeros((score.size + (2 * n - k if k else 0), stride)), np.zeros((carried, stride))
    mass, merged, share = record.weights.copy(), np.zeros((carried, count)), np.zeros(count)
    survivors, parents = np.zeros(count, np.uint32), np.zeros(count, np.uint32)
    for t in range(steps - 1, -1, -1):
        alive, earlier = 0, max(t - 1, 0)
        for j in range(count):
            if mass[j] > 0:
                survivors[alive], parents[alive], share[alive] = j, record.ancestors[earlier, j], mass[j]
                alive, mass[j] = alive + 1, 0.0
        for j in range(alive):
            mass[parents[j]] += share[j]
        for i in range(n):
            copy_ancestors(record.draws[earlier, i], previous[i], parents, alive)
            copy_ancestors(record.draws[t, i], state[i], survivors, alive)
        add_moments(state, share[:alive], mean[t], squares[t])
        shift(previous, mode[earlier], previous, 0)
        shift(state, mode[t], state, 0)
        for i in range(carried):
            for j in range(alive):
                adjoint[i, j], merged[i, survivors[j]] = merged[i, survivors[j]] / share[j], 0.0
                state[i, j] = adjoint[i, j] if i < k else state[i, j]
        call_kernel(kernel, alive, stride, values, rows[t], previous, state, values, out)
        add_weighted(out, share[:alive], score)
        if k:
            by_previous = out[score.size : score.size + n]
            for i in range(k, n):
                for j in range(alive):
                    adjoint[i, j] += out[score.size + n + i - k, j]
            pull_back(band[steps - 1 - t], k, adjoint, by_previous)
            for i in range(n):
                for j in range(alive):
                    merged[i, parents[j]] += share[j] * by_previous[i, j]


def states_around(guide: Gaussian, mean: np.ndarray, squares: np.ndarray, last: np.ndarray) -> States:
    """From the moments of deviations from the mode, and some of the last step's with a row for each."""
    places, cov = guide.layout.places, squares - mean[:, :, None] * mean[:, None, :]
    mode = guide.mode[:, places]
    return States(mode + mean[:, places], cov[:, places[:, None], places], [mode[-1] + last[:, places]])


def _memory(problem: Problem, paths: bool) -> int:
    """The numbers that each particle takes."""
    n = problem.trace.layout.variables
    return 4 * n + 5 + paths * (problem.steps * (n + 1) + len(problem.trace.parameters.names) + 4 * n)


def _trouble(found: Evaluation) -> float:
    error = found.monte_carlo
    assert error is not None
    if error.sd is None:
        return 10.0 * error.collapsed
    return 2 * error.sd + 2 * bool(error.doubts) + 10 * error.collapsed


class GuidedFilter:
    def __init__(self, problem: Problem, options: EngineOptions) -> None:
        self.problem, self.options = problem, options
        self.guides = Guides(problem, options)
        # Across a jump in a map, a path's own gradient says nothing of the likelihood's.
        self.has_gradient = not (problem.trace.layout.mapped and problem.trace.jumps_with("previous"))
        self.replicator = Replicator(options, stream=2)

    def _attempt(
        self, problem: Problem, guide: Gaussian, values: np.ndarray, count: int, paths: bool, states: bool
    ) -> Evaluation:
        mode, steps, n, k = guide.mode, problem.steps, guide.layout.variables, guide.layout.mapped
        check_memory(count, _memory(problem, paths))
        kernels = problem.kernel("guided_weight").address, common_kernel("exponential").address
        held = guide.band[::-1, n:, :n].reshape(steps, k * n)
        known = np.ascontiguousarray(
            np.hstack([np.roll(mode, 1, axis=0), mode, guide.expansion[:, :steps].T, held])
        )
        score_kernel, kept = problem.kernel("score").address if paths else 0, problem.size * states

        def run(rng: np.random.Generator, signals: np.ndarray) -> Run:
            record = _Record(
                ends=np.zeros(steps, dtype=bool),
                tails=np.empty((steps, tail_length(count))),
                effective=np.zeros(steps),
                draws=np.empty((steps * paths, n, count)),
                ancestors=np.empty((steps * paths, count), dtype=np.uint32),
                weights=np.zeros(stride_for(count)),
            )
            correction, fewest, at, undefined = _filter(
                kernels,
                values,
                problem.rows,
                guide.band,
                k,
                known,
                count,
                new_counter(rng),
                signals,
                record,
            )
            result = Run(guide.loglik + correction, fewest, at, undefined / count, effective=record.effective)
            if math.isnan(correction):
                return result
            shapes = np.array([pareto_shape(tail) for tail in record.tails[: record.ends.sum()]])
            result = replace(result, shapes=shapes[np.cumsum(record.ends) - record.ends])
            if not paths:
                return result
            weights = record.weights[:count]
            weights /= weights.sum()
            score, mean, squares = (
                np.zeros(values.size),
                np.zeros((steps, kept)),
                np.zeros((steps, kept, kept)),
            )
            _average_paths(
                score_kernel, values, problem.rows, mode, guide.band, k, record, score, mean, squares
            )
            if not states:
                return replace(result, score=score)
            last = record.draws[-1].T[evenly_spaced(weights, min(count, LAST_DRAWS // 4))]
            return replace(result, score=score, states=states_around(guide, mean, squares, last))

        return combine(_TITLE, problem, self.replicator.run("Guided filter", steps, run), count)

    def evaluate(
        self,
        values: np.ndarray,
        *,
        gradient: bool = False,
        states: bool = False,
        near: Evaluation | None = None,
    ) -> Evaluation:
        problem, paths = self.problem, gradient or states
        guide = self.guides.laplace.approximate(values, near)

        def attempt(count: int) -> Evaluation:
            trial = partial(self._attempt, values=values, count=count, paths=paths, states=states)
            return replace(self.guides.best(values, guide, trial, _trouble), mode=guide.mode)

        if self.options.particles:
            return attempt(self.options.particles)
        n, memory = guide.layout.variables, _memory(problem, paths)
        work = (
            problem.steps * (1 + 1.5 * paths) * (4 + n * (5 + n / 4) + problem.kernel("guided_weight").cost)
        )
        affordable, room = self.replicator.affordable(work), most_particles(memory) // 8
        usual = _ENOUGH_PARTICLES if paths else min(max(affordable // 4, _ENOUGH_PARTICLES), _AMPLE_PARTICLES)
        first = max(min(usual, room, 8 * affordable), _FEWEST_PARTICLES)
        most = max(min(affordable // (4 if paths else 1), room), first)
        check_memory(most, memory)
        return self.replicator.refine(attempt, first, most)[0]
