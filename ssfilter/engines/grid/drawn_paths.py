"""Whole paths on a grid, by sampling backwards from the filtered distributions."""

import math

import numpy as np

from ssfilter.compiler.trace import FIRST_ROW_COLUMN
from ssfilter.engines.grid.adaptation import effort
from ssfilter.engines.grid.forward_backward import Grid, Integrand, forward, predict, previous_step
from ssfilter.engines.interrupts import check_interrupt
from ssfilter.engines.native import jit

# The points are nearly a standard deviation apart, so each becomes up to this many, at up to this effort.
_MOST_PARTS, _MOST_EFFORT = 5, 3.0


@jit
def _cumulate(weights: np.ndarray) -> np.ndarray:
    total = 0.0
    for i in range(weights.size):
        weights[i] = total = total + weights[i]
    return weights


@jit
def _position(cumulative: np.ndarray, uniform: float) -> int:
    low, high = 0, cumulative.size - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if cumulative[middle] > uniform * cumulative[-1] else (middle + 1, high)
    return low


@jit
def _sample(
    integrand: Integrand, grid: Grid, log_filtered: np.ndarray, uniforms: np.ndarray, chosen: np.ndarray
) -> None:
    """Fill each path's point at each step. Both of the last arrays are by step and path."""
    (steps, count), rows, operations = chosen.shape, integrand.rows, 0.0
    for t in range(steps - 1, -1, -1):
        before, start, end = grid.starts[max(t - 1, 0)], grid.starts[t], grid.starts[t + 1]
        operations = check_interrupt(operations + 20 * (end - before) * count)
        if t + 1 == steps or rows[t + 1, FIRST_ROW_COLUMN]:  # a group's last row
            cumulative = _cumulate(np.exp(log_filtered[start:end]))
            for c in range(count):
                chosen[t, c] = start + _position(cumulative, uniforms[t, c])
        if rows[t, FIRST_ROW_COLUMN]:
            continue
        previous = previous_step(integrand, t, grid.points[before:start], log_filtered[before:start])
        # The paths at each point are a linked list, so that its backward distribution is found only once.
        heads, following = np.full(end - start, -1), np.empty(count, np.int64)
        for c in range(count):
            following[c], heads[chosen[t, c] - start] = heads[chosen[t, c] - start], c
        for j in range(end - start):
            c = heads[j]
            if c >= 0:
                predict(integrand, t, previous, grid.points[start + j])
                _cumulate(previous.terms[: previous.size])
            while c >= 0:
                chosen[t - 1, c] = before + _position(previous.terms[: previous.size], uniforms[t - 1, c])
                c = following[c]


def draw_paths(integrand: Integrand, grid: Grid, rng: np.random.Generator, count: int) -> np.ndarray:
    """By step and path. Each value is spread evenly over its point's cell."""
    parts = int(np.clip(math.sqrt(_MOST_EFFORT / max(effort(grid.starts), 1e-9)), 1, _MOST_PARTS))
    parts -= 1 - parts % 2  # an odd number keeps the old points, which are known to explain the data
    spacing = np.where(np.isnan(integrand.known), grid.spacing / parts, 0.0)
    offsets = np.outer(np.repeat(spacing, np.diff(grid.starts)), np.arange(parts) - (parts - 1) / 2)
    fine = Grid((grid.points[:, None] + offsets).ravel(), grid.starts * parts, grid.spacing / parts)
    log_filtered, chosen = np.empty(fine.points.size), np.empty((spacing.size, count), np.int64)
    forward(integrand, fine, log_filtered, np.empty(spacing.size), np.zeros(0))
    _sample(integrand, fine, log_filtered, rng.random(chosen.shape), chosen)
    points = fine.points[chosen] + spacing[:, None] * rng.uniform(-0.5, 0.5, chosen.shape)
    return np.exp(points, out=points, where=integrand.logged[:, None])
