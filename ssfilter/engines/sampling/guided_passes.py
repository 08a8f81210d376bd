"""The guided filter's compiled passes: forwards for the likelihood, and backwards along the surviving paths.

A particle holds its deviation from the mode. A step has n variables, of which the first k are mapped.
"""

import math
from typing import NamedTuple

import numpy as np

from ssfilter.compiler.definitions.path_sampling import guided_weight
from ssfilter.compiler.kernels import stride_for
from ssfilter.engines.gaussian.path_kernels import EXPANSION_PARTS
from ssfilter.engines.interrupts import DONE, STOP
from ssfilter.engines.kernel_calls import kernel_caller
from ssfilter.engines.native import jit, jit_without_allocation
from ssfilter.engines.problem import Problem
from ssfilter.engines.sampling.guides import Guide
from ssfilter.engines.sampling.pareto_tail import keep_largest, tail_length
from ssfilter.engines.sampling.path_averages import (
    PathAverages,
    ScoreKernel,
    add_moments,
    add_weighted,
    call_score,
)
from ssfilter.engines.sampling.pooling import FilterOutcome
from ssfilter.engines.sampling.random_numbers import normals_from, uniform_at
from ssfilter.engines.sampling.resampling import copy_ancestors, systematic
from ssfilter.engines.sampling.weights import bind_exponential, exponentiate
from ssfilter.engines.sampling.whitening import add_mode, colour, colour_adjoint

# The particles are resampled when their effective share falls below this.
_RESAMPLE_BELOW = 0.5
# An unchecked run weighs them about this often between two resamplings, and at least once in so many steps.
_WEIGHINGS, _LONGEST_UNWEIGHED = 4, 16

_call_weight = kernel_caller(guided_weight)


class _WeightKernel(NamedTuple):
    """The kernel `guided_weight`, with the offsets of its outputs."""

    address: int
    output_size: int
    log_weight: int
    mapped_deviation: int


class GuidedSetup(NamedTuple):
    """What all the replicates of one evaluation share."""

    kernel: _WeightKernel
    exponential: int
    particle_count: int
    values: np.ndarray
    rows: np.ndarray
    band: np.ndarray
    mapped: int
    #: The kernel's inputs of these names, with a row for each step.
    mode: np.ndarray
    cost: np.ndarray
    by_previous: np.ndarray
    by_state: np.ndarray
    hessian: np.ndarray
    mapped_hessian: np.ndarray
    #: Whether it is only for an estimate and a path, and nobody will check its weights. Its particles then
    #: come in pairs with opposite noise, and are weighed less often while their weights hardly change.
    is_unchecked: bool


def guided_setup(guide: Guide, count: int, is_unchecked: bool = False) -> GuidedSetup:
    problem, values, gaussian = guide
    n, k = gaussian.layout.variables, gaussian.layout.mapped
    by_step = {name: gaussian.expansion_by_step(name) for name in EXPANSION_PARTS}
    by_step["mode"] = np.ascontiguousarray(gaussian.mode)
    by_step["mapped_hessian"] = gaussian.band[::-1, n:, :n].reshape(problem.steps, k * n).copy()
    passes = {name: array.shape[1] for name, array in by_step.items()}
    passes |= {"previous_mode": passes["mode"], "previous_deviation": n, "deviation": n}
    kernel = problem.bind(guided_weight, passes, reads=("log_weight", "mapped_deviation"))
    return GuidedSetup(
        kernel=_WeightKernel(kernel.address, kernel.output_size, **kernel.offsets),
        exponential=bind_exponential(),
        particle_count=count,
        values=values,
        rows=problem.rows_at(values),
        band=gaussian.band,
        mapped=k,
        is_unchecked=is_unchecked,
        **by_step,
    )


class GuidedRecord(NamedTuple):
    """What one run of the filter records."""

    #: Whether each step was resampled. The last always is.
    resampled: np.ndarray
    #: The largest weights at each resampling in turn.
    tails: np.ndarray
    #: The effective sample size at each step, as a share of the particles.
    effective: np.ndarray
    #: The weights at the latest step.
    weights: np.ndarray
    #: By step: the particles as drawn, and the ancestor of each of the next step's. Empty without paths.
    deviations: np.ndarray
    ancestors: np.ndarray


def new_record(problem: Problem, count: int, keep_paths: bool) -> GuidedRecord:
    kept_steps = problem.steps if keep_paths else 0
    return GuidedRecord(
        resampled=np.zeros(problem.steps, dtype=bool),
        tails=np.empty((problem.steps, tail_length(count))),
        effective=np.zeros(problem.steps),
        weights=np.zeros(stride_for(count)),
        deviations=np.empty((kept_steps, problem.trace.layout.variables, count)),
        ancestors=np.empty((kept_steps, count), dtype=np.uint32),
    )


class _Particles(NamedTuple):
    """One run's arrays. Their last axis is the particle, and is padded."""

    #: The memory of `current`.
    flat: np.ndarray
    #: The deviations at this step, and at the one before.
    current: np.ndarray
    previous: np.ndarray
    #: The kernel's output.
    out: np.ndarray
    log_weights: np.ndarray
    ancestors: np.ndarray


@jit
def run_filter(
    setup: GuidedSetup, counter: np.ndarray, signals: np.ndarray, record: GuidedRecord
) -> FilterOutcome:
    """Fill the record. The outcome's `loglik` is the correction to the Laplace approximation's."""
    n, stride = setup.band.shape[1] - setup.mapped, record.weights.size
    flat = np.zeros(n * stride)
    particles = _Particles(
        flat,
        flat.reshape((n, stride)),
        np.zeros((n, stride)),
        np.zeros((setup.kernel.output_size, stride)),
        np.zeros(stride),
        np.zeros(stride, np.uint32),
    )
    return _filter_steps(setup, particles, counter, signals, record)


@jit_without_allocation
def _fill_opposite_pairs(noise: np.ndarray, count: int, counter: np.ndarray) -> None:
    """Skewness is most of the guide's error, and cancels in such a pair."""
    half = (count + 1) // 2
    for i in range(noise.shape[0]):
        drawn, mirrored = noise[i, :half], noise[i, half : 2 * half]
        counter[0] = normals_from(counter[0], drawn)
        for j in range(half):
            mirrored[j] = -drawn[j]
        for j in range(2 * half, noise.shape[1]):
            noise[i, j] = 0.0


@jit_without_allocation
def _filter_steps(
    setup: GuidedSetup, particles: _Particles, counter: np.ndarray, signals: np.ndarray, record: GuidedRecord
) -> FilterOutcome:
    kernel, band, k, count = setup.kernel, setup.band, setup.mapped, setup.particle_count
    steps, n = band.shape[0], band.shape[1] - k
    weights, stride = record.weights, record.weights.size
    keep_paths = record.deviations.shape[0] > 0
    flat, current, previous, out, log_weights, ancestors = particles
    correction, min_ess = 0.0, math.inf
    min_ess_at = most_undefined = resamplings = next_weighing = 0
    for t in range(steps):
        if setup.is_unchecked:
            _fill_opposite_pairs(current[k:], count, counter)
        else:
            counter[0] = normals_from(counter[0], flat[k * stride :])
        colour(band[steps - 1 - t], k, current, previous, 0)
        _call_weight(
            kernel.address,
            count,
            stride,
            parameters=setup.values,
            row=setup.rows[t],
            previous_deviation=previous,
            deviation=current,
            previous_mode=setup.mode[t - 1],
            mode=setup.mode[t],
            cost=setup.cost[t],
            by_previous=setup.by_previous[t],
            by_state=setup.by_state[t],
            hessian=setup.hessian[t],
            mapped_hessian=setup.mapped_hessian[t],
            out=out,
        )
        increments = out[kernel.log_weight]
        for j in range(count):
            log_weights[j] += increments[j]
        for i in range(k):
            mapped = out[kernel.mapped_deviation + i]
            for j in range(count):
                current[i, j] = mapped[j]
        is_resampled = False
        if t >= next_weighing or t == steps - 1:
            summary = exponentiate(setup.exponential, log_weights, weights, count)
            most_undefined = max(most_undefined, summary.undefined)
            record.effective[t] = share = summary.ess / count
            if summary.ess < min_ess:
                min_ess, min_ess_at = summary.ess, t
            if summary.total == 0 or signals[STOP]:
                return FilterOutcome(math.nan, min_ess, min_ess_at, most_undefined)
            is_resampled = share < _RESAMPLE_BELOW or t == steps - 1
            if is_resampled:
                correction += summary.log_mean
                keep_largest(weights[:count], record.tails[resamplings])
                record.resampled[t] = True
                resamplings += 1
                systematic(weights, summary.total, uniform_at(counter[0]), ancestors, count)
                counter[0] += np.uint64(1)
                for j in range(count):
                    log_weights[j] = 0.0
            if setup.is_unchecked:
                next_weighing = t + min((t + 1) // (_WEIGHINGS * (resamplings + 1)), _LONGEST_UNWEIGHED)
        if keep_paths:
            for j in range(count):
                record.ancestors[t, j] = ancestors[j] if is_resampled else j
            for i in range(n):
                for j in range(count):
                    record.deviations[t, i, j] = current[i, j]
        for i in range(n):
            if is_resampled:
                copy_ancestors(current[i], previous[i], ancestors, count)
            else:
                for j in range(count):
                    previous[i, j] = current[i, j]
        signals[DONE] = t + 1
    return FilterOutcome(correction, min_ess, min_ess_at, most_undefined)


@jit
def average_paths(
    kernel: ScoreKernel, setup: GuidedSetup, record: GuidedRecord, averages: PathAverages
) -> None:
    """Add up the averages over the last particles' ancestral paths. The record's weights must sum to 1.

    Going back in time, paths with a common ancestor merge, and their weights add. Mapped elements move with
    the parameters, so with those each path also carries an adjoint: the gradient of its later steps' log
    density by this step. Paths that merge average theirs.
    """
    steps, n, count = record.deviations.shape
    k, stride = setup.mapped, record.weights.size
    previous, state = np.zeros((n, stride)), np.zeros((n, stride))
    out = np.zeros((kernel.output_size, stride))
    # By particle: the total weight of its descendants, and the weighted sum of their adjoints.
    descendant_weight, adjoint_sum = record.weights.copy(), np.zeros((n if k else 0, count))
    # By survivor, which is a particle with descendants: its number, its parent's, its weight and its adjoint.
    survivors, parents = np.zeros(count, np.uint32), np.zeros(count, np.uint32)
    weight, adjoint = np.zeros(count), np.zeros((n if k else 0, stride))
    for t in range(steps - 1, -1, -1):
        earlier = max(t - 1, 0)
        alive = 0
        for j in range(count):
            if descendant_weight[j] > 0:
                survivors[alive] = j
                parents[alive] = record.ancestors[earlier, j]
                weight[alive] = descendant_weight[j]
                descendant_weight[j] = 0.0
                alive += 1
        for j in range(alive):
            descendant_weight[parents[j]] += weight[j]
        for i in range(n):
            copy_ancestors(record.deviations[earlier, i], previous[i], parents, alive)
            copy_ancestors(record.deviations[t, i], state[i], survivors, alive)
        add_moments(state, weight[:alive], averages.mean[t], averages.squares[t])
        add_mode(previous, setup.mode[earlier], previous, 0)
        add_mode(state, setup.mode[t], state, 0)
        for i in range(adjoint.shape[0]):
            for j in range(alive):
                adjoint[i, j] = adjoint_sum[i, survivors[j]] / weight[j]
                adjoint_sum[i, survivors[j]] = 0.0
                if i < k:
                    state[i, j] = adjoint[i, j]
        call_score(
            kernel.address,
            alive,
            stride,
            parameters=setup.values,
            row=setup.rows[t],
            previous=previous,
            state=state,
            out=out,
        )
        add_weighted(out[kernel.by_parameters :], weight[:alive], averages.score)
        if k:
            by_previous = out[kernel.by_previous : kernel.by_previous + n]
            for i in range(k, n):
                by_free = out[kernel.by_free + i - k]
                for j in range(alive):
                    adjoint[i, j] += by_free[j]
            colour_adjoint(setup.band[steps - 1 - t], k, adjoint, by_previous)
            for i in range(n):
                for j in range(alive):
                    adjoint_sum[i, parents[j]] += weight[j] * by_previous[i, j]
