"""Metropolis jumps between the modes of the states' distribution.

A jump follows a link between two modes; see `modes.mode_set`. Within the rows where they differ, it maps one
mode's Gaussian onto the other's, step by step:

    x'[t] - E_b(x'[t] | x'[t - 1]) = M[t] (x[t] - E_a(x[t] | x[t - 1])),

where M[t] is the square root of the ratio of the two conditional covariances. So it is accepted even where
the modes differ in width. In a part of the state where the two modes are alike the map changes nothing, and
so it also leads between modes that were never listed. Each jump has an inverse, which is tried as often.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ssfilter.engines.gaussian.path_search import GaussianPath
from ssfilter.engines.modes.mode_set import ModeSet
from ssfilter.engines.native import jit, jit_without_allocation
from ssfilter.engines.sampling.hamiltonian import (
    Chains,
    Target,
    apply_maps,
    call_gradient,
    evaluate,
    forward_pass,
)
from ssfilter.engines.sampling.random_numbers import fill_uniform
from ssfilter.engines.sampling.whitening import add_mode, colour
from ssfilter.engines.simd import subtract_rows

# The most numbers in all the jumps' maps.
_MOST_NUMBERS = 20_000_000
# A jump leaves alone the rows before and after those at which a variable moves by this many sds.
_LEAST_MOVE = 0.1
# A jump to a slight mode is tried in at least this share of the sweeps.
_LEAST_CHANCE = 0.05


class Jumps(NamedTuple):
    """Arrays by link. Those by direction have the jump to the worse mode first, and then its inverse."""

    #: The steps that it changes, and where they begin in `maps`.
    first: np.ndarray
    end: np.ndarray
    offset: np.ndarray
    #: The chance that a sweep tries it.
    chance: np.ndarray
    #: That of the jump to the worse mode.
    log_jacobian: np.ndarray
    #: By direction, step and free variable: its new deviation as a function of the step's old free
    #: deviations, the old deviations of the step before, the new ones of the step before, and 1.
    maps: np.ndarray


def _step_maps(
    source: GaussianPath, destination: GaussianPath, centre: np.ndarray, rows: slice
) -> tuple[np.ndarray, float]:
    """One direction of `Jumps.maps` for these rows, in deviations from `centre`; and its log Jacobian."""
    n, k = source.layout.variables, source.layout.mapped

    def regression(gaussian: GaussianPath) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The factor U, and B and c such that E(d[t] | d[t - 1]) = B d[t - 1] + c."""
        own, earlier = (part[rows] for part in gaussian.conditionals())
        offsets = (gaussian.mode - centre)[:, :n, None]
        slope = -np.linalg.solve(own, earlier)
        return own, slope, offsets[rows, k:] - slope @ np.roll(offsets, 1, axis=0)[rows]

    (from_factor, from_slope, from_constant), (to_factor, to_slope, to_constant) = map(
        regression, (source, destination)
    )
    axes, stretches, _ = np.linalg.svd(from_factor @ np.linalg.inv(to_factor))
    scale = (
        np.linalg.solve(from_factor, (axes * stretches[:, None, :]) @ axes.transpose(0, 2, 1)) @ from_factor
    )
    parts = scale, -scale @ from_slope, to_slope, to_constant - scale @ from_constant
    return np.concatenate(parts, axis=2), float(np.log(stretches).sum())


def new_jumps(modes: ModeSet, gaussian_at: Callable[[int], GaussianPath], centre: np.ndarray) -> Jumps:
    """The jumps along a set's links, for deviations from `centre`. `gaussian_at` takes a mode's position."""
    best = gaussian_at(0)
    n, k = best.layout.variables, best.layout.mapped
    variances = best.inverse[::-1, np.arange(n), np.arange(n)]
    sd = np.sqrt(np.where(variances > 0, variances, np.inf))
    windows, chances, log_jacobians = [], [], []
    maps = [np.zeros((2, 0, n - k, 3 * n - k + 1))]
    for link, weight in zip(modes.links, modes.link_weights(), strict=True):
        if sum(one.size for one in maps) > _MOST_NUMBERS:
            break
        better, worse = gaussian_at(link.better), gaussian_at(link.worse)
        moved = np.flatnonzero((abs(worse.mode - better.mode)[:, :n] / sd).max(axis=1) > _LEAST_MOVE)
        if moved.size:
            rows = slice(moved[0], moved[-1] + 1)
            there, log_jacobian = _step_maps(better, worse, centre, rows)
            maps.append(np.array([there, _step_maps(worse, better, centre, rows)[0]]))
            windows.append((rows.start, rows.stop))
            chances.append(min(max(3 * math.sqrt(weight), _LEAST_CHANCE), 1.0))
            log_jacobians.append(log_jacobian)
    first, end = np.array(windows, dtype=np.int64).reshape(-1, 2).T.copy()
    offset = np.cumsum(end - first) - (end - first)
    return Jumps(first, end, offset, np.array(chances), np.array(log_jacobians), np.concatenate(maps, axis=1))


def steps_per_sweep(jumps: Jumps, steps: int, mapped: int) -> float:
    """The expected number of steps at which a sweep's jumps evaluate the density."""
    if not jumps.chance.size:
        return 0.0
    lengths = steps - jumps.first if mapped else jumps.end + 1 - jumps.first
    return float(jumps.chance @ lengths) + 2 * steps


@jit_without_allocation
def _fill_density(
    target: Target, t: int, before: np.ndarray, current: np.ndarray, work: np.ndarray, out: np.ndarray
) -> None:
    """Fill the kernel's output `out` with step t's log density, for each chain with these deviations."""
    previous, state, count = work[0], work[1], current.shape[1]
    add_mode(before, target.mode[max(t - 1, 0)], previous, 0)
    add_mode(current, target.mode[t], state, 0)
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


@jit_without_allocation
def _whiten(block: np.ndarray, k: int, before: np.ndarray, current: np.ndarray, noise: np.ndarray) -> None:
    """The inverse of `whitening.colour`."""
    n, half = current.shape[0], block.shape[1] // 2
    for i in range(k, n):
        target = noise[i]
        for j in range(target.size):
            target[j] = 0.0
        subtract_rows(target, block[i, i:n], current[i:])
        subtract_rows(target, block[i, half : half + n], before)
        for j in range(target.size):
            target[j] = -target[j]


@jit_without_allocation
def _map_step(
    rows: np.ndarray, old: np.ndarray, old_before: np.ndarray, new_before: np.ndarray, new: np.ndarray
) -> None:
    """Fill one step's new free deviations, by its `rows` of `Jumps.maps`."""
    free, n = rows.shape[0], old.shape[0]
    for i in range(free):
        row, target = rows[i], new[n - free + i]
        for j in range(target.size):
            target[j] = -row[-1]
        subtract_rows(target, row[:free], old[n - free :])
        subtract_rows(target, row[free : free + n], old_before)
        subtract_rows(target, row[free + n : free + 2 * n], new_before)
        for j in range(target.size):
            target[j] = -target[j]


@jit_without_allocation
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for i in range(source.shape[0]):
        for j in range(source.shape[1]):
            target[i, j] = source[i, j]


@jit
def sweep(
    target: Target,
    jumps: Jumps,
    chains: Chains,
    proposal: Chains,
    temperature: float,
    least_chance: float,
    counter: np.ndarray,
) -> None:
    """Try each jump with its chance, or with `least_chance` if that is more. `proposal` is working space.

    After its last row a jump keeps the states. With mapped elements it cannot, and keeps the noise.
    """
    steps, n, count = chains.noise.shape
    k = target.mapped
    work, nothing = np.zeros((3, n, count)), np.zeros((n, count))
    out, uniforms = np.zeros((target.output_size, count)), np.zeros(2 * count + 1)
    old_densities, new_densities = np.zeros((steps, count)), np.zeros((steps, count))
    density, log_acceptance = out[target.log_density], np.zeros(count)
    old, new = chains.deviations, proposal.deviations
    forward_pass(target, chains)
    for t in range(steps):
        _fill_density(target, t, old[t - 1] if t else nothing, old[t], work, out)
        for j in range(count):
            old_densities[t, j] = density[j]
    for link in range(jumps.chance.size):
        fill_uniform(uniforms, counter)
        if uniforms[-1] > max(jumps.chance[link], least_chance):
            continue
        # Each chain has its own direction, since a shared one would make them all alike.
        is_inverse = uniforms[count : 2 * count] < 0.5
        first, end = jumps.first[link], jumps.end[link]
        last = steps if k else min(end + 1, steps)
        for j in range(count):
            log_acceptance[j] = -jumps.log_jacobian[link] if is_inverse[j] else jumps.log_jacobian[link]
        for t in range(first, last):
            old_before = old[t - 1] if t else nothing
            new_before = new[t - 1] if t > first else old_before
            block = target.band[steps - 1 - t]
            if t < end:
                at, by_inverse = jumps.offset[link] + t - first, work[2]
                _map_step(jumps.maps[0, at], old[t], old_before, new_before, new[t])
                _map_step(jumps.maps[1, at], old[t], old_before, new_before, by_inverse)
                for i in range(k, n):
                    for j in range(count):
                        new[t, i, j] = by_inverse[i, j] if is_inverse[j] else new[t, i, j]
            elif k:
                _copy(chains.noise[t], new[t])
                colour(block, k, new[t], new_before, k)
            else:
                _copy(old[t], new[t])
            if k:
                apply_maps(target, t, new_before, new[t], work)
            _whiten(block, k, new_before, new[t], proposal.noise[t])
            _fill_density(target, t, new_before, new[t], work, out)
            for j in range(count):
                new_densities[t, j] = density[j]
                log_acceptance[j] += temperature * (density[j] - old_densities[t, j])
            for i in range(k, n):
                for j in range(count):
                    growth = proposal.noise[t, i, j] ** 2 - chains.noise[t, i, j] ** 2
                    log_acceptance[j] -= 0.5 * (1 - temperature) * growth
        for j in range(count):
            if math.log(uniforms[j]) < log_acceptance[j] < math.inf:
                for t in range(first, last):
                    old_densities[t, j] = new_densities[t, j]
                    for i in range(n):
                        old[t, i, j] = new[t, i, j]
                    for i in range(k, n):
                        chains.noise[t, i, j] = proposal.noise[t, i, j]
    evaluate(target, chains)
