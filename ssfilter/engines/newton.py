"""The most probable path of the states, by Newton's method on the banded Hessian.

A path is an array with a row for each step. Kernels take it transposed, with one unused lane in front,
so that the same array is `previous` and, one lane on, `state`.
"""

import math

import numpy as np

from ssfilter.engines.banded import factor, solve
from ssfilter.engines.native import call_kernel, jit

FOUND, IMPOSSIBLE, SINGULAR, UNFINISHED = range(4)
_MOST_ITERATIONS = 400


@jit
def spread(path: np.ndarray, lanes: np.ndarray, steps: int) -> None:
    for i in range(lanes.shape[0]):
        for t in range(steps):
            lanes[i, t + 1] = path[t, i]


@jit
def gather(by_pair: np.ndarray, path: np.ndarray, n: int) -> None:
    """Add up each step's gradient in its pair of states into a gradient in the path."""
    steps = path.shape[0] - 1
    for i in range(n):
        for t in range(steps):
            path[t, i] = by_pair[n + i, t] + (by_pair[i, t + 1] if t + 1 < steps else 0.0)


@jit
def _assemble(
    entries: np.ndarray, rows: np.ndarray, columns: np.ndarray, band: np.ndarray, damping: float
) -> None:
    steps, n, width = band.shape
    flat = band.reshape(-1)
    for k in range(flat.size):
        flat[k] = 0.0
    for k in range(rows.size):
        i, j = rows[k], columns[k]
        lag = 1 if i < n else 0
        row, column = i % n, j % n + (width // 2 if i < n <= j else 0)
        for t in range(lag, steps):
            band[t - lag, row, column] += entries[k, t]
    if damping > 0:  # Marquardt's scaling, by each state's mean curvature so that none is zero
        for i in range(n):
            typical = 1e-100
            for t in range(steps):
                typical += abs(band[t, i, i]) / steps
            for t in range(steps):
                band[t, i, i] += damping * (abs(band[t, i, i]) + 0.01 * typical)


@jit
def find_mode(
    kernel: int,
    values: np.ndarray,
    data: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    mode: np.ndarray,
    band: np.ndarray,
    expansion: np.ndarray,
) -> tuple[int, int, float]:
    """Move `mode` to the minimum of the cost. Returns a status, the step that it concerns, and the cost.

    On success `band` is the Hessian's factor there, and `expansion` is the kernel's output there.
    """
    steps, n, width = band.shape
    stride = data.shape[1]
    lanes, trial = np.zeros((n, stride)), np.zeros((steps, n))
    gradient, step = np.zeros((steps + 1, width // 2)), np.zeros((steps + 1, width // 2))
    cost, decrement, damping, length, stalls, failed_at = math.inf, math.inf, 0.0, 0.0, 0, 0
    for iteration in range(_MOST_ITERATIONS):
        for _ in range(60 if iteration else 1):
            for t in range(steps):
                for i in range(n):
                    trial[t, i] = mode[t, i] - length * step[t, i]
            spread(trial, lanes, steps)
            call_kernel(kernel, steps, stride, values, data, lanes, lanes[:, 1:], values, expansion)
            trial_cost = 0.0
            for t in range(steps):
                trial_cost += expansion[0, t]
            # Close to the mode the gain is lost in rounding, and the step is safe.
            if math.isfinite(trial_cost) and (trial_cost < cost or decrement < 1e-7):
                break
            length *= 0.5
        else:
            return (UNFINISHED if iteration else IMPOSSIBLE), 0, cost
        cost = trial_cost
        for t in range(steps):
            for i in range(n):
                mode[t, i] = trial[t, i]
        gather(expansion[1:], gradient, n)
        damping = damping / 10 if damping > 1e-3 else 0.0
        while True:
            _assemble(expansion[1 + 2 * n :], rows, columns, band, damping)
            outcome = factor(band)
            if outcome < 0:
                break
            failed_at, damping = outcome, max(10 * damping, 1e-4)
            if damping > 1e12:
                return SINGULAR, failed_at, cost
        gather(expansion[1:], step, n)
        solve(band, step)
        before, decrement, length = decrement, 0.0, 1.0
        for t in range(steps):
            for i in range(n):
                decrement += gradient[t, i] * step[t, i]
        if damping == 0 and (decrement < 1e-19 or 0.8 * before < decrement < 1e-10):
            return FOUND, 0, cost
        if damping > 0 and max(before, decrement) < 1e-12:  # a saddle, which a nudge escapes, or a flat ridge
            stalls += 1
            if stalls > 3:
                return SINGULAR, failed_at, cost
            for t in range(steps):
                for i in range(n):
                    step[t, i] = 0.1 * math.sin(1.0 + t * n + i) / band[t, i, i]
    return UNFINISHED, 0, cost
