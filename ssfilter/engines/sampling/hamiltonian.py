"""Hamiltonian moves on whole paths, between the Laplace Gaussian and the true distribution.

A path is a set of standard normal numbers ξ (see `whitened`). Its *excess* is the log of the true density
over the Gaussian's, and the target at temperature β is N(ξ) exp(β excess). The normal part of the dynamics
is a rotation, which is exact, so only the excess limits the step.
"""

import math
from typing import NamedTuple

import numpy as np

from ssfilter.engines.native import call_kernel, jit
from ssfilter.engines.sampling.random_numbers import fill_normal, fill_uniform
from ssfilter.engines.sampling.whitening import add_moments, add_weighted, colour, pull_back, shift

_MOST_LEAPS = 10


class Target(NamedTuple):
    #: The kernels mapped_lanes and path_gradient.
    kernels: tuple[int, int]
    values: np.ndarray
    rows: np.ndarray
    mode: np.ndarray
    band: np.ndarray
    mapped: int
    #: The log density at the mode.
    peak: float


class Chains(NamedTuple):
    """Arrays are by step, variable and chain. Rows of mapped variables are zero in `noise` and `force`."""

    noise: np.ndarray
    #: The gradient of the excess.
    force: np.ndarray
    excess: np.ndarray
    deviations: np.ndarray


def new_chains(target: Target, count: int) -> Chains:
    shape = len(target.mode), target.band.shape[1] - target.mapped, count
    return Chains(np.zeros(shape), np.zeros(shape), np.zeros(count), np.zeros(shape))


@jit
def _colour_path(target: Target, chains: Chains) -> None:
    (steps, n, count), k = chains.noise.shape, target.mapped
    previous, state, mapped = np.zeros((n, count)), np.zeros((n, count)), np.zeros((k, count))
    for t in range(steps):
        here, before = chains.deviations[t], chains.deviations[t - 1] if t else previous
        for i in range(k, n):
            for j in range(count):
                here[i, j] = chains.noise[t, i, j]
        colour(target.band[steps - 1 - t], k, here, before, k)
        if k:
            shift(before, target.mode[max(t - 1, 0)], previous, 0)
            shift(here, target.mode[t], state, k)
            call_kernel(
                target.kernels[0], count, count, target.values, target.rows[t], previous, state, state, mapped
            )
            for i in range(k):
                for j in range(count):
                    here[i, j] = mapped[i, j] - target.mode[t, i]


@jit
def _pull(target: Target, chains: Chains, kernel: int, shares: np.ndarray, score: np.ndarray) -> None:
    """Fill the excess and the force. With a `kernel` for the score, also add that, weighted by the shares."""
    (steps, n, count), k = chains.noise.shape, target.mapped
    previous, state, adjoint = np.zeros((n, count)), np.zeros((n, count)), np.zeros((n, count))
    out, by_values = np.zeros((1 + 2 * n - k, count)), np.zeros((score.size + 2 * n, count))
    for j in range(count):
        chains.excess[j] = -target.peak
    for t in range(steps - 1, -1, -1):
        earlier, force, noise = max(t - 1, 0), chains.force[t], chains.noise[t]
        shift(chains.deviations[earlier], target.mode[earlier], previous, 0)
        shift(chains.deviations[t], target.mode[t], state, k)
        for i in range(k):
            for j in range(count):
                state[i, j] = adjoint[i, j]
        call_kernel(
            target.kernels[1], count, count, target.values, target.rows[t], previous, state, state, out
        )
        if kernel:
            call_kernel(
                kernel, count, count, target.values, target.rows[t], previous, state, state, by_values
            )
            add_weighted(by_values, shares, score)
        for i in range(k, n):
            for j in range(count):
                force[i, j] = adjoint[i, j] + out[1 + n + i - k, j]
        for i in range(n):
            for j in range(count):
                adjoint[i, j] = out[1 + i, j]
        pull_back(target.band[steps - 1 - t], k, force, adjoint)
        for j in range(count):
            chains.excess[j] += out[0, j]
        for i in range(k, n):
            for j in range(count):
                force[i, j] += noise[i, j]
                chains.excess[j] += 0.5 * noise[i, j] * noise[i, j]
    for j in range(count):
        if not math.isfinite(chains.excess[j]):
            chains.excess[j] = -math.inf


@jit
def _fresh_noise(target: Target, chains: Chains, counter: np.ndarray) -> np.ndarray:
    noise = np.empty_like(chains.noise)
    fill_normal(noise.reshape(-1), counter)
    for t in range(noise.shape[0]):
        for i in range(target.mapped):
            for j in range(noise.shape[2]):
                noise[t, i, j] = 0.0
    return noise.reshape(-1)


@jit
def _refresh(target: Target, chains: Chains) -> None:
    _colour_path(target, chains)
    _pull(target, chains, 0, chains.excess, chains.excess[:0])


@jit
def start(target: Target, chains: Chains, counter: np.ndarray) -> None:
    noise, fresh = chains.noise.reshape(-1), _fresh_noise(target, chains, counter)
    for e in range(noise.size):
        noise[e] = fresh[e]
    _refresh(target, chains)


@jit
def _add_energy(chains: Chains, momentum: np.ndarray, heat: float, sign: float, total: np.ndarray) -> None:
    noise, speeds = chains.noise.reshape(-1, total.size), momentum.reshape(-1, total.size)
    for e in range(noise.shape[0]):
        for j in range(total.size):
            total[j] += sign * 0.5 * (noise[e, j] * noise[e, j] + speeds[e, j] * speeds[e, j])
    for j in range(total.size):
        total[j] -= sign * heat * chains.excess[j]


@jit
def move(
    target: Target, chains: Chains, trial: Chains, heat: float, angle: float, counter: np.ndarray
) -> float:
    """One move of about a quarter turn, in leaps of about this angle. Returns the share accepted."""
    count = chains.excess.size
    momentum, chances, gain = _fresh_noise(target, chains, counter), np.zeros(count + 1), np.zeros(count)
    fill_uniform(chances, counter)
    leaps = min(math.ceil(0.5 * math.pi / angle - 0.2), _MOST_LEAPS)
    angle *= 0.7 + 0.5 * chances[count]
    cosine, sine, kick = math.cos(angle), math.sin(angle), heat * math.tan(0.5 * angle)
    _add_energy(chains, momentum, heat, 1.0, gain)
    noise, force = trial.noise.reshape(-1), trial.force.reshape(-1)
    for leap in range(leaps):
        position, push = (noise, force) if leap else (chains.noise.reshape(-1), chains.force.reshape(-1))
        strength = 2 * kick if leap else kick
        for e in range(noise.size):
            x, speed = position[e], momentum[e] + strength * push[e]
            noise[e], momentum[e] = cosine * x + sine * speed, cosine * speed - sine * x
        _refresh(target, trial)
    for e in range(noise.size):
        momentum[e] += kick * force[e]
    _add_energy(trial, momentum, heat, -1.0, gain)
    accepted = 0
    for j in range(count):
        gain[j] = 1.0 if math.log(chances[j]) < gain[j] else 0.0
        accepted += int(gain[j])
        chains.excess[j] = trial.excess[j] if gain[j] else chains.excess[j]
    for old, new in ((chains.noise, trial.noise), (chains.force, trial.force)):
        kept, offered = old.reshape(-1, count), new.reshape(-1, count)
        for e in range(kept.shape[0]):
            for j in range(count):
                kept[e, j] = offered[e, j] if gain[j] else kept[e, j]
    return accepted / count


@jit
def accumulate(
    target: Target, chains: Chains, kernel: int, shares: np.ndarray,
    score: np.ndarray, mean: np.ndarray, squares: np.ndarray,
) -> None:  # fmt: skip
    """Add the chains' weighted score, and the moments of their deviations from the mode."""
    _colour_path(target, chains)
    _pull(target, chains, kernel, shares, score)
    for t in range(mean.shape[0]):
        for j in range(shares.size):
            for i in range(mean.shape[1] if shares[j] == 0 else 0):
                chains.deviations[t, i, j] = 0.0
        add_moments(chains.deviations[t], shares, mean[t], squares[t])
