"""Hamiltonian Monte Carlo on whole paths, between the Laplace approximation and the true distribution.

A path is held as standard normal numbers ξ; see `whitening`. Its *log ratio* r(ξ) is the log of its true
density over the approximation's, and the target at the temperature β is N(ξ) exp(β r). So β, which is
strictly an inverse temperature, runs from 0 at the approximation to 1 at the truth.

The dynamics are split. Their normal part is a rotation of ξ and its momentum, which is exact, so only r
limits the size of a leapfrog step. That size is the *angle* of the rotation.
"""

import math
from typing import NamedTuple

import numpy as np

from ssfilter.compiler.definitions.path_sampling import mapped_values_per_lane, path_gradient
from ssfilter.engines.kernel_calls import kernel_caller
from ssfilter.engines.native import jit, jit_without_allocation
from ssfilter.engines.problem import Problem
from ssfilter.engines.sampling.guides import Guide
from ssfilter.engines.sampling.path_averages import (
    NO_SCORE,
    PathAverages,
    ScoreKernel,
    add_moments,
    add_weighted,
    call_score,
)
from ssfilter.engines.sampling.random_numbers import fill_normal, fill_uniform
from ssfilter.engines.sampling.whitening import add_mode, colour, colour_adjoint

#: A move aims to rotate by this angle, after which a normal ξ would be independent of where it began.
QUARTER_TURN = 0.5 * math.pi
MOST_LEAPFROG_STEPS = 10

_call_mapped_values = kernel_caller(mapped_values_per_lane)
call_gradient = kernel_caller(path_gradient)


class Target(NamedTuple):
    """The true density of a path, and its Laplace approximation.

    It holds no further named tuple, since each would add a microsecond to every call from Python.
    """

    #: The address of the kernel `path_gradient`, and the size and the offsets of its outputs.
    gradient: int
    output_size: int
    log_density: int
    by_previous: int
    by_free: int
    #: The address of the kernel `mapped_values_per_lane`, if any element is mapped.
    mapped_values: int
    values: np.ndarray
    rows: np.ndarray
    mode: np.ndarray
    band: np.ndarray
    #: The number of mapped variables.
    mapped: int
    #: The true log density at the mode.
    peak: float


def new_target(guide: Guide) -> Target:
    problem, values, gaussian = guide
    layout = gaussian.layout
    passes = {"previous": layout.variables, "state": layout.variables}
    mapped_values = problem.bind(mapped_values_per_lane, passes, ["mapped"]).address if layout.mapped else 0
    gradient = problem.bind(path_gradient, passes, reads=("log_density", "by_previous", "by_free"))
    return Target(
        gradient=gradient.address,
        output_size=gradient.output_size,
        **gradient.offsets,
        mapped_values=mapped_values,
        values=values,
        rows=problem.rows_at(values),
        mode=gaussian.mode,
        band=gaussian.band,
        mapped=layout.mapped,
        peak=-gaussian.cost,
    )


def gradient_work(problem: Problem) -> float:
    """The work for one chain's log ratio and gradient; see `Evaluation.work`."""
    n = problem.trace.layout.variables
    return problem.steps * (8 + n * (5 + n / 2) + problem.kernel(path_gradient).cost)


def leapfrog_steps(angles: np.ndarray) -> np.ndarray:
    """The number of steps in a move, at each of these angles."""
    return np.ceil(QUARTER_TURN / angles - 0.2).clip(max=MOST_LEAPFROG_STEPS)


class Chains(NamedTuple):
    """Several chains, each at one path. Apart from `log_ratio`, arrays are by step, variable and chain."""

    #: ξ, and the gradient of the log ratio by it. The rows of mapped variables are zero in both.
    noise: np.ndarray
    gradient: np.ndarray
    log_ratio: np.ndarray
    #: Working space, for the paths less the mode. It is up to date only after `accumulate`.
    deviations: np.ndarray


def new_chains(target: Target, count: int) -> Chains:
    """Empty arrays. The count must be a whole number of a kernel's vectors, since they are not padded."""
    shape = len(target.mode), target.band.shape[1] - target.mapped, count
    return Chains(np.zeros(shape), np.zeros(shape), np.zeros(count), np.zeros(shape))


@jit_without_allocation
def apply_maps(target: Target, t: int, before: np.ndarray, current: np.ndarray, work: np.ndarray) -> None:
    """Give step t's mapped elements their true deviations. `work` holds three arrays shaped as `current`."""
    k, count = target.mapped, current.shape[1]
    previous, state, mapped = work[0], work[1], work[2]
    add_mode(before, target.mode[max(t - 1, 0)], previous, 0)
    add_mode(current, target.mode[t], state, k)
    _call_mapped_values(
        target.mapped_values,
        count,
        count,
        parameters=target.values,
        row=target.rows[t],
        previous=previous,
        state=state,
        out=mapped,
    )
    for i in range(k):
        for j in range(count):
            current[i, j] = mapped[i, j] - target.mode[t, i]


@jit
def forward_pass(target: Target, chains: Chains) -> None:
    """Fill the deviations from the noise. Mapped elements get their true values."""
    steps, n, count = chains.noise.shape
    k = target.mapped
    work, nothing = np.zeros((3, n, count)), np.zeros((n, count))
    for t in range(steps):
        current = chains.deviations[t]
        before = chains.deviations[t - 1] if t else nothing
        for i in range(k, n):
            for j in range(count):
                current[i, j] = chains.noise[t, i, j]
        colour(target.band[steps - 1 - t], k, current, before, k)
        if k:
            apply_maps(target, t, before, current, work)


@jit
def _backward_pass(target: Target, chains: Chains, score_kernel: ScoreKernel, scores: np.ndarray) -> None:
    """Fill the log ratio and its gradient, and add each chain's score to its column of `scores`, if any."""
    steps, n, count = chains.noise.shape
    k = target.mapped
    previous, state = np.zeros((n, count)), np.zeros((n, count))
    adjoint = np.zeros((n, count))  # the gradient of the later steps' log density by this step
    out = np.zeros((target.output_size, count))
    log_density = out[target.log_density]
    by_previous, by_free = out[target.by_previous :], out[target.by_free :]
    score_out = np.zeros((score_kernel.output_size, count))
    for j in range(count):
        chains.log_ratio[j] = -target.peak
    for t in range(steps - 1, -1, -1):
        earlier = max(t - 1, 0)
        gradient, noise = chains.gradient[t], chains.noise[t]
        add_mode(chains.deviations[earlier], target.mode[earlier], previous, 0)
        add_mode(chains.deviations[t], target.mode[t], state, k)
        for i in range(k):
            for j in range(count):
                state[i, j] = adjoint[i, j]
        call_gradient(
            target.gradient,
            count,
            count,
            parameters=target.values,
            row=target.rows[t],
            previous=previous,
            state=state,
            out=out,
        )
        if scores.size:
            call_score(
                score_kernel.address,
                count,
                count,
                parameters=target.values,
                row=target.rows[t],
                previous=previous,
                state=state,
                out=score_out,
            )
            for i in range(scores.shape[0]):
                for j in range(count):
                    scores[i, j] += score_out[score_kernel.by_parameters + i, j]
        for i in range(k, n):
            for j in range(count):
                gradient[i, j] = adjoint[i, j] + by_free[i - k, j]
        for i in range(n):
            for j in range(count):
                adjoint[i, j] = by_previous[i, j]
        colour_adjoint(target.band[steps - 1 - t], k, gradient, adjoint)
        for j in range(count):
            chains.log_ratio[j] += log_density[j]
        for i in range(k, n):
            for j in range(count):
                gradient[i, j] += noise[i, j]
                chains.log_ratio[j] += 0.5 * noise[i, j] * noise[i, j]
    for j in range(count):
        if not math.isfinite(chains.log_ratio[j]):
            chains.log_ratio[j] = -math.inf


@jit
def _fresh_noise(target: Target, chains: Chains, counter: np.ndarray) -> np.ndarray:
    """New standard normal numbers like the chains' own, flattened."""
    noise = np.empty_like(chains.noise)
    fill_normal(noise.reshape(-1), counter)
    for t in range(noise.shape[0]):
        for i in range(target.mapped):
            for j in range(noise.shape[2]):
                noise[t, i, j] = 0.0
    return noise.reshape(-1)


@jit
def evaluate(target: Target, chains: Chains) -> None:
    """Bring the log ratio and its gradient up to date with the noise."""
    forward_pass(target, chains)
    _backward_pass(target, chains, NO_SCORE, chains.noise[0, :0])


@jit
def start(target: Target, chains: Chains, counter: np.ndarray) -> None:
    """Put each chain at a draw from the Laplace approximation."""
    noise, fresh = chains.noise.reshape(-1), _fresh_noise(target, chains, counter)
    for e in range(noise.size):
        noise[e] = fresh[e]
    evaluate(target, chains)


@jit
def _add_energy(
    chains: Chains, momentum: np.ndarray, temperature: float, sign: float, total: np.ndarray
) -> None:
    """Add `sign` times each chain's Hamiltonian, (ξ'ξ + momentum'momentum) / 2 - β r."""
    noise, momenta = chains.noise.reshape(-1, total.size), momentum.reshape(-1, total.size)
    for e in range(noise.shape[0]):
        for j in range(total.size):
            total[j] += sign * 0.5 * (noise[e, j] * noise[e, j] + momenta[e, j] * momenta[e, j])
    for j in range(total.size):
        total[j] -= sign * temperature * chains.log_ratio[j]


@jit
def move(
    target: Target, chains: Chains, proposal: Chains, temperature: float, angle: float, counter: np.ndarray
) -> float:
    """One Metropolis move of every chain, in leapfrog steps of about this angle. Returns the share accepted.

    `proposal` is working space.
    """
    count = chains.log_ratio.size
    momentum = _fresh_noise(target, chains, counter)
    uniforms = np.zeros(count + 1)  # one for each chain's acceptance, and one to jitter the angle
    fill_uniform(uniforms, counter)
    step_count = min(math.ceil(QUARTER_TURN / angle - 0.2), MOST_LEAPFROG_STEPS)
    angle *= 0.7 + 0.5 * uniforms[count]
    cosine, sine = math.cos(angle), math.sin(angle)
    half_kick = temperature * math.tan(0.5 * angle)

    log_acceptance = np.zeros(count)
    _add_energy(chains, momentum, temperature, 1.0, log_acceptance)
    noise, gradient = proposal.noise.reshape(-1), proposal.gradient.reshape(-1)
    for step in range(step_count):
        if step == 0:
            position, force, kick = chains.noise.reshape(-1), chains.gradient.reshape(-1), half_kick
        else:
            position, force, kick = noise, gradient, 2 * half_kick
        for e in range(noise.size):
            x, p = position[e], momentum[e] + kick * force[e]
            noise[e], momentum[e] = cosine * x + sine * p, cosine * p - sine * x
        evaluate(target, proposal)
    for e in range(noise.size):
        momentum[e] += half_kick * gradient[e]
    _add_energy(proposal, momentum, temperature, -1.0, log_acceptance)

    is_accepted = np.zeros(count)  # as floats, so that the loops below use whole vectors
    accepted = 0
    for j in range(count):
        if math.log(uniforms[j]) < log_acceptance[j]:
            is_accepted[j] = 1.0
            accepted += 1
            chains.log_ratio[j] = proposal.log_ratio[j]
    for old, new in ((chains.noise, proposal.noise), (chains.gradient, proposal.gradient)):
        current, proposed = old.reshape(-1, count), new.reshape(-1, count)
        for e in range(current.shape[0]):
            for j in range(count):
                current[e, j] = proposed[e, j] if is_accepted[j] else current[e, j]
    return accepted / count


@jit
def accumulate(
    target: Target, chains: Chains, score_kernel: ScoreKernel, weights: np.ndarray, averages: PathAverages
) -> np.ndarray:
    """Add the chains' current paths to the averages, with these weights.

    Returns their scores, by parameter and chain.
    """
    scores = np.zeros((averages.score.size, weights.size))
    forward_pass(target, chains)
    _backward_pass(target, chains, score_kernel, scores)
    add_weighted(scores, weights, averages.score)
    steps, elements = averages.mean.shape
    for t in range(steps):
        for j in range(weights.size):
            if weights[j] == 0:  # its path may hold NaN
                for i in range(elements):
                    chains.deviations[t, i, j] = 0.0
        add_moments(chains.deviations[t], weights, averages.mean[t], averages.squares[t])
    return scores
