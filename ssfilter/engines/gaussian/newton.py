"""The most probable path, by Newton's method on the banded Hessian.

A path has a row for each step, laid out as `latent.Layout` says. Kernels take it transposed, with one
unused lane in front, so that the same array is `previous` and, one lane on, `state`.
"""

import math
from typing import NamedTuple

import numpy as np

from ssfilter.engines.gaussian.banded import factor, solve
from ssfilter.engines.interrupts import heed_interrupt
from ssfilter.engines.native import call_kernel, jit

FOUND, IMPOSSIBLE, SINGULAR, UNFINISHED = range(4)
_MOST_ITERATIONS = 400


class Places(NamedTuple):
    """Where each of a kernel's Hessian entries belongs in the band, and with which sign."""

    mapped: int
    #: 1 if both variables are of the step before, whose block the entry then joins.
    lag: np.ndarray
    #: The first step at which it applies.
    first: np.ndarray
    row: np.ndarray
    column: np.ndarray
    sign: np.ndarray
    #: Its row in the inverse.
    inverse_row: np.ndarray


def places_of(i: np.ndarray, j: np.ndarray, n: int, k: int, half: int) -> Places:
    """For the entries (i, j), i ≤ j, of a Hessian in the step before and then the step itself."""
    size = n + k
    lag, is_constraint = j < size, j >= size + n
    swapped = is_constraint | ((i < size) & ~lag)
    row = np.where(swapped, j - size - n * is_constraint, i % size)
    column = np.where(swapped, np.where(i < size, half + i, i - size), j % size)
    held = row + n * (row < k)
    ints = (lag, i < size, np.where(is_constraint, row, held), column)
    lags, first, rows, columns = (np.asarray(x, dtype=np.int64) for x in ints)
    return Places(k, lags, first, rows, columns, 1.0 - 2 * is_constraint, np.where(is_constraint, held, row))


@jit
def spread(path: np.ndarray, lanes: np.ndarray) -> None:
    for i in range(path.shape[1]):
        for t in range(path.shape[0]):
            lanes[i, t + 1] = path[t, i]


@jit
def gather(by_pair: np.ndarray, path: np.ndarray) -> None:
    """Add up each step's gradient in its pair of steps into a gradient in the path."""
    steps, size = path.shape
    for i in range(size):
        for t in range(steps):
            path[t, i] = by_pair[size + i, t] + (by_pair[i, t + 1] if t + 1 < steps else 0.0)


@jit
def assemble(entries: np.ndarray, at: Places, band: np.ndarray, damping: float) -> None:
    steps, n = band.shape[0], band.shape[1] - at.mapped
    flat = band.reshape(-1)
    for e in range(flat.size):
        flat[e] = 0.0
    for e in range(at.row.size):
        last, row, column, sign = steps - 1 + at.lag[e], at.row[e], at.column[e], at.sign[e]
        for t in range(at.first[e], steps):
            band[last - t, row, column] += sign * entries[e, t]
    if damping > 0:  # Marquardt's scaling, by each variable's mean curvature so that none is zero
        for i in range(n):
            row, typical = i + n * (i < at.mapped), 1e-100
            for b in range(steps):
                typical += abs(band[b, row, i]) / steps
            for b in range(steps):
                band[b, row, i] += damping * (abs(band[b, row, i]) + 0.01 * typical)


@jit
def _roll_out(
    kernel: int, values: np.ndarray, rows: np.ndarray, band: np.ndarray, k: int, path: np.ndarray
) -> None:
    """Give mapped elements their true values. The free variables answer each change as the factor says."""
    steps, n, width = band.shape[0], band.shape[1] - k, band.shape[2]
    change, mapped, half = np.zeros(width), np.zeros(k), width // 2
    for t in range(steps):
        for i in range(n - 1, k - 1, -1):
            row, total = band[steps - 1 - t, i], 0.0
            for j in range(i + 1, width):
                total -= row[j] * change[j]
            change[i] = total / row[i]
            path[t, i] += change[i]
        call_kernel(kernel, 1, 1, values, rows[t], path[max(t - 1, 0)], path[t], values, mapped)
        for r in range(k):
            change[r], path[t, r] = mapped[r] - path[t, r], mapped[r]
        for i in range(n):
            change[half + i] = change[i]


@jit
def find_mode(
    kernels: tuple[int, int], values: np.ndarray, rows: np.ndarray, data: np.ndarray, at: Places,
    mode: np.ndarray, band: np.ndarray, expansion: np.ndarray, enough: float,
) -> tuple[int, int, float, float]:  # fmt: skip
    """Move `mode` to the minimum of the cost, or until Newton's decrement g'H⁻¹g is below `enough`.

    Returns a status; the iterations made, or on failure the step concerned; the cost; and the decrement.
    On success `band` is the Hessian's factor there, and `expansion` is the kernel's output there. The
    start need not obey the maps: the first step is taken from it as it is, and all later paths do.
    """
    expand, apply_maps = kernels
    (steps, size), stride, k = mode.shape, data.shape[1], at.mapped
    lanes, trial = np.zeros((size, stride)), np.zeros((steps, size))
    gradient, step = np.zeros((steps, size)), np.zeros((steps, size))
    cost, decrement, damping, length, stalls, failed_at = math.inf, math.inf, 0.0, 0.0, 0, 0
    done = 0.0
    for iteration in range(_MOST_ITERATIONS):
        for _ in range(60 if iteration else 1):
            done = heed_interrupt(done + 10 * (expansion.size + band.size))
            for t in range(steps):
                for i in range(size):
                    trial[t, i] = mode[t, i] - length * step[t, i]
            if k and iteration:
                _roll_out(apply_maps, values, rows, band, k, trial)
            spread(trial, lanes)
            call_kernel(expand, steps, stride, values, data, lanes, lanes[:, 1:], values, expansion)
            trial_cost = 0.0
            for t in range(steps):
                trial_cost += expansion[0, t]
            # Close to the mode the gain is lost in rounding, and the step is safe.
            if math.isfinite(trial_cost) and (trial_cost < cost or decrement < 1e-7):
                break
            length *= 0.5
        else:
            return (UNFINISHED if math.isfinite(cost) else IMPOSSIBLE), 0, cost, decrement
        obeys_maps = iteration > 0 or k == 0
        cost = trial_cost if obeys_maps else math.inf
        gather(expansion[1:], gradient)
        for t in range(steps):
            for i in range(size):
                mode[t, i], step[t, i] = trial[t, i], gradient[t, i]
        damping = damping / 10 if damping > 1e-3 else 0.0
        while True:
            assemble(expansion[1 + 2 * size :], at, band, damping)
            outcome = factor(band, k)
            if outcome < 0:
                break
            failed_at, damping = steps - 1 - outcome, max(10 * damping, 1e-4)
            if damping > 1e12:
                return SINGULAR, failed_at, cost, decrement
        solve(band, k, step)
        before, decrement, length = decrement, 0.0 if obeys_maps else math.inf, 1.0
        for t in range(steps):
            for i in range(size - k):
                decrement += gradient[t, i] * step[t, i]
        # The multipliers, on which the determinant depends, settle one step after the path.
        is_exact = (decrement < 1e-19 or 0.8 * before < decrement < 1e-10) and (k == 0 or before < 1e-9)
        if damping == 0 and (is_exact or abs(decrement) < enough):
            return FOUND, iteration + 1, cost, decrement
        if damping > 0 and max(before, decrement) < 1e-12:  # a saddle, which a nudge escapes, or a flat ridge
            stalls += 1
            if stalls > 3:
                return SINGULAR, failed_at, cost, decrement
            for t in range(steps):
                for i in range(k, size - k):
                    step[t, i] = 0.1 * math.sin(1.0 + t * size + i) / band[steps - 1 - t, i, i]
    return UNFINISHED, 0, cost, decrement


@jit
def partial_gradient(
    kernel: int, values: np.ndarray, data: np.ndarray, at: Places, path: np.ndarray, inverse: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Of the cost plus log|H| / 2: by the path, and by the parameters."""
    (steps, size), stride = path.shape, data.shape[1]
    lanes, weights = np.zeros((size, stride)), np.zeros((at.row.size, stride))
    out, by_path = np.zeros((2 * size + values.size, stride)), np.zeros((steps, size))
    spread(path, lanes)
    for e in range(at.row.size):
        last, row, column = steps - 1 + at.lag[e], at.inverse_row[e], at.column[e]
        for t in range(at.first[e], steps):
            weights[e, t] = inverse[last - t, row, column]
    call_kernel(kernel, steps, stride, values, data, lanes, lanes[:, 1:], weights, out)
    gather(out, by_path)
    return by_path, sum_steps(out[2 * size :], steps)


@jit
def along(
    kernel: int, values: np.ndarray, data: np.ndarray, path: np.ndarray, direction: np.ndarray, outputs: int
) -> np.ndarray:
    """The output of a kernel that takes a direction in which the path moves."""
    (steps, size), stride = path.shape, data.shape[1]
    lanes, pair, out = np.zeros((size, stride)), np.zeros((2 * size, stride)), np.zeros((outputs, stride))
    spread(path, lanes)
    spread(direction, pair)
    for i in range(size):
        for t in range(steps):
            pair[size + i, t] = direction[t, i]
    call_kernel(kernel, steps, stride, values, data, lanes, lanes[:, 1:], pair, out)
    return out


@jit
def sum_steps(out: np.ndarray, steps: int) -> np.ndarray:
    totals = np.zeros(out.shape[0])
    for i in range(out.shape[0]):
        total = 0.0
        for t in range(steps):
            total += out[i, t]
        totals[i] = total
    return totals
