"""The trapezoidal rule over every step's state: forwards for the likelihood, and backwards for the rest.

For smooth densities its error falls like exp(-2π² s² / h²), where h is the spacing and s the sd of a state
given its neighbour. Sums are taken on the log scale, so no outlier underflows.
"""

import math
from typing import NamedTuple

import numpy as np

from ssfilter.engines.interrupts import heed_interrupt
from ssfilter.engines.native import call_kernel, jit
from ssfilter.engines.sampling.weights import exponentiate


class Integrand(NamedTuple):
    #: The kernels grid_density and exponential.
    kernels: tuple[int, int]
    values: np.ndarray
    rows: np.ndarray
    #: For each step, whether its points are logs of the state; and the state if it is known, or else NaN.
    logged: np.ndarray
    known: np.ndarray


class Grid(NamedTuple):
    """Step t has the rising points from starts[t] to starts[t + 1]: multiples of its spacing, with gaps."""

    points: np.ndarray
    starts: np.ndarray
    spacing: np.ndarray


class Sources(NamedTuple):
    """The states at the step before and their log weights, with room for a kernel's output and its exp."""

    size: int
    states: np.ndarray
    log_weights: np.ndarray
    out: np.ndarray
    weights: np.ndarray
    target: np.ndarray


@jit
def sources_for(f: Integrand, t: int, points: np.ndarray, log_weights: np.ndarray) -> Sources:
    count = 1 if f.rows[t, 0] else points.size
    room = np.zeros((6, (count + 16) // 16 * 16))
    for i in range(0 if f.rows[t, 0] else count):
        room[0, i], room[1, i] = math.exp(points[i]) if f.logged[t - 1] else points[i], log_weights[i]
    return Sources(count, room[0], room[1], room[2:4], room[4], room[5])


@jit
def predict(f: Integrand, t: int, s: Sources, point: float) -> tuple[float, float, float]:
    """The log predicted density at a point; and the sum and the effective number of the sources' weights."""
    s.target[0] = math.exp(point) if f.logged[t] else point
    call_kernel(
        f.kernels[0], s.size, s.states.size, f.values, f.rows[t], s.states, s.target, s.log_weights, s.out
    )
    log_mean, total, size, _ = exponentiate(f.kernels[1], s.out[0], s.weights, s.size)
    if total == 0:
        return -math.inf, total, size
    return log_mean + math.log(s.size) + (point if f.logged[t] else 0.0), total, size


@jit
def update(f: Integrand, t: int, s: Sources, points: np.ndarray, log_weights: np.ndarray) -> float:
    """Fill the filtered log weights, which sum to 1. Returns the log of the sum of the densities."""
    top, total = -math.inf, 0.0
    for j in range(points.size):
        value = predict(f, t, s, points[j])[0] + s.out[1, 0]
        log_weights[j] = -math.inf if math.isnan(value) else value
        top = max(top, log_weights[j])
    if not math.isfinite(top):
        return math.nan
    for j in range(points.size):
        total += math.exp(log_weights[j] - top)
    for j in range(points.size):
        log_weights[j] -= top + math.log(total)
    return top + math.log(total)


@jit
def forward(f: Integrand, grid: Grid, filtered: np.ndarray, factors: np.ndarray) -> int:
    """Fill each step's log weights and log-likelihood factor. Returns -1, or a step with no density."""
    done = 0.0
    for t in range(factors.size):
        before, here, after = grid.starts[max(t - 1, 0)], grid.starts[t], grid.starts[t + 1]
        done = heed_interrupt(done + 20 * (after - before) ** 2)
        s = sources_for(f, t, grid.points[before:here], filtered[before:here])
        factors[t] = update(f, t, s, grid.points[here:after], filtered[here:after]) + math.log(
            grid.spacing[t]
        )
        if math.isnan(factors[t]):
            return t
    return -1


@jit
def backward(
    f: Integrand, grid: Grid, filtered: np.ndarray, kernel: int,
    mass: np.ndarray, overlap: np.ndarray, score: np.ndarray,
) -> None:  # fmt: skip
    """Fill each point's probability given all the data; and with a `kernel`, add up the score.

    A step's `overlap` is the chance that two draws of it, given a neighbour, are the same point. That is
    h / (2 √π s), and so measures how well the step is resolved.
    """
    done = 0.0
    for t in range(overlap.size - 1, -1, -1):
        before, here, after = grid.starts[max(t - 1, 0)], grid.starts[t], grid.starts[t + 1]
        done = heed_interrupt(done + 20 * (after - before) ** 2)
        if t + 1 == f.rows.shape[0] or f.rows[t + 1, 0]:
            for j in range(here, after):
                mass[j] = math.exp(filtered[j])
        s = sources_for(f, t, grid.points[before:here], filtered[before:here])
        reached, squares = np.zeros(s.size), np.zeros(s.size)
        by_values, behind, ahead = np.zeros((score.size, s.states.size)), 0.0, 0.0
        for j in range(here, after):
            if mass[j] < 1e-60:
                continue
            _, total, size = predict(f, t, s, grid.points[j])
            behind, scale = behind + mass[j] / size, mass[j] / total
            for i in range(s.size):
                share = s.weights[i] * scale if s.weights[i] > 1e-80 else 0.0
                s.weights[i], reached[i], squares[i] = share, reached[i] + share, squares[i] + share * share
            if kernel and mass[j] > 1e-16:
                call_kernel(
                    kernel,
                    s.size,
                    s.states.size,
                    f.values,
                    f.rows[t],
                    s.states,
                    s.target,
                    s.target,
                    by_values,
                )
                for k in range(score.size):
                    total = 0.0
                    for i in range(s.size):
                        total += s.weights[i] * by_values[k, i] if s.weights[i] > 1e-30 else 0.0
                    score[k] += total
        for i in range(s.size):
            ahead += squares[i] / reached[i] if reached[i] > 0 else 0.0
        overlap[t] = max(overlap[t], ahead)
        if not f.rows[t, 0]:
            overlap[t - 1] = behind
            for i in range(s.size):
                mass[before + i] = reached[i]


@jit
def predictions(f: Integrand, t: int, s: Sources, points: np.ndarray) -> np.ndarray:
    logs = np.empty(points.size)
    for j in range(points.size):
        logs[j] = predict(f, t, s, points[j])[0]
    return logs
