"""A particle smoother whose cost is linear in the number of particles (Bunch and Godsill 2013).

Each path steps back to its own ancestor, and then makes a few Metropolis moves among that step's filtered
particles. That keeps the right distribution. Without the moves, all paths would share a few early ancestors.
"""

import math
from typing import NamedTuple

import numpy as np

from ssfilter.compiler.definitions.densities import transition_density
from ssfilter.engines.interrupts import DONE, STOP
from ssfilter.engines.kernel_calls import kernel_caller
from ssfilter.engines.native import jit
from ssfilter.engines.problem import Problem
from ssfilter.engines.sampling.particles import FilterSetup, Particles, propagate, select
from ssfilter.engines.sampling.pooling import FilterOutcome
from ssfilter.engines.sampling.random_numbers import fill_uniform
from ssfilter.engines.sampling.resampling import SYSTEMATIC, copy_ancestors, redraw, resample
from ssfilter.errors import EngineError

_MOVES = 2

_call_density = kernel_caller(transition_density)


class ParticleHistory(NamedTuple):
    """Every step of a run. The first axis is the step, and the last is the particle."""

    states: np.ndarray
    #: They sum to 1 at each step.
    weights: np.ndarray
    #: For each particle of the next step, its ancestor at this one.
    ancestors: np.ndarray


def new_history(problem: Problem, count: int, keeps_steps: bool = True) -> ParticleHistory:
    steps = problem.steps if keeps_steps else 0
    return ParticleHistory(
        states=np.empty((steps, problem.size, count)),
        weights=np.empty((steps, count)),
        ancestors=np.empty((steps, count), np.uint32),
    )


def bind_transition_density(problem: Problem) -> int:
    """The kernel's address, or 0 if the transition has no density."""
    passes = {"previous": problem.size, "state": problem.size}
    try:
        return problem.bind(transition_density, passes, reads=["log_density"]).address
    except EngineError:
        return 0


@jit
def record_filter(
    setup: FilterSetup, particles: Particles, signals: np.ndarray, history: ParticleHistory
) -> FilterOutcome:
    """As `particles.run_filter` on one thread, but it fills the history, unless that has no steps."""
    loglik, min_ess = 0.0, math.inf
    min_ess_at = most_undefined = 0
    for t in range(setup.rows.shape[0]):
        summary = propagate(setup, particles, t)
        loglik += summary.log_mean
        most_undefined = max(most_undefined, summary.undefined)
        if summary.ess < min_ess:
            min_ess, min_ess_at = summary.ess, t
        if summary.total == 0 or signals[STOP]:
            return FilterOutcome(math.nan, min_ess, min_ess_at, most_undefined)
        recorded = setup.particle_count if history.states.shape[0] else 0
        for j in range(recorded):
            history.weights[t, j] = particles.weights[j] / summary.total
        for i in range(particles.previous.shape[0]):
            for j in range(recorded):
                history.states[t, i, j] = particles.drawn[setup.draws.state + i, j]
        select(setup, particles, t, summary)
        for j in range(recorded):
            history.ancestors[t, j] = particles.ancestors[j]
        signals[DONE] = t + 1
    return FilterOutcome(loglik, min_ess, min_ess_at, most_undefined)


@jit
def sample_backwards(
    kernel: int, setup: FilterSetup, particles: Particles, history: ParticleHistory
) -> np.ndarray:
    """Replace the history's states by whole paths. Returns the particle from which each path starts.

    `kernel` is from `bind_transition_density`. Without one, each path follows its ancestors.
    """
    steps, n, count = history.states.shape
    counter, scratch, candidates = particles.counter, particles.scratch, particles.ancestors
    stride = scratch.size
    later, earlier = np.zeros((n, stride)), np.zeros((n, stride))
    chosen = np.zeros(stride, np.uint32)
    # The log density of the transition to each path's later state, from its chosen particle and a candidate.
    current, proposed = np.zeros(stride), np.zeros(stride)
    resample(SYSTEMATIC, history.weights[-1], 1.0, scratch, counter, chosen, count)
    for t in range(steps - 1, -1, -1):
        if t < steps - 1:
            copy_ancestors(history.ancestors[t], chosen, chosen, count)
        if t < steps - 1 and kernel:
            for move in range(1 + _MOVES):  # the first pass only finds the current densities
                if move:
                    resample(SYSTEMATIC, history.weights[t], 1.0, scratch, counter, candidates, count)
                    redraw(candidates, scratch, counter, count)
                for i in range(n):
                    copy_ancestors(history.states[t, i], earlier[i], candidates if move else chosen, count)
                _call_density(
                    kernel,
                    count,
                    stride,
                    parameters=setup.values,
                    row=setup.rows[t + 1],
                    previous=earlier,
                    state=later,
                    out=proposed if move else current,
                )
                fill_uniform(scratch, counter)
                if move:
                    for j in range(count):
                        if proposed[j] > current[j] or scratch[j] < math.exp(proposed[j] - current[j]):
                            chosen[j], current[j] = candidates[j], proposed[j]
        for i in range(n):
            copy_ancestors(history.states[t, i], later[i], chosen, count)
            for j in range(count):
                history.states[t, i, j] = later[i, j]
    return chosen[:count]
