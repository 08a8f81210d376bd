"""The Kalman filter's forward pass, and the two backward passes: the smoother and the gradient.

A diffuse first state is its guess, plus a moderate normal prior, plus a flat shift δ (de Jong's
augmentation). So a mean is a matrix: its row 0 is the mean at δ = 0, and the other rows are its
derivatives in δ. Innovations likewise. Observations arrive decorrelated, and update one at a time.
"""

import math
from typing import NamedTuple

import numpy as np

from ssfilter.engines.gaussian.unscented_transform import Sigma, linearise
from ssfilter.engines.interrupts import heed_interrupt
from ssfilter.engines.native import call_kernel, jit, jit_without_allocation


class Layout(NamedTuple):
    """Where the linearisation kernel puts each output. Sparse matrices list their entries row by row."""

    innovation: int
    variance: int
    transition: int
    noise: int
    design: int
    transition_rows: np.ndarray
    transition_columns: np.ndarray
    noise_rows: np.ndarray
    noise_columns: np.ndarray
    #: Observation i has the entries from design_starts[i] up to design_starts[i + 1].
    design_starts: np.ndarray
    design_columns: np.ndarray


class History(NamedTuple):
    """What the forward pass leaves: for each step, or for the last one alone if there is room for one."""

    linearisation: np.ndarray
    #: Row 0 is the filtered mean less the predicted one.
    mean: np.ndarray
    cov: np.ndarray
    #: For each observation: the innovation e, its variance s, and its covariance u with the state.
    innovation: np.ndarray
    variance: np.ndarray
    cross: np.ndarray


@jit_without_allocation
def _operations(n: int, seen: np.ndarray) -> int:
    """Of one step, roughly."""
    return 500 + n * n * (n + seen.shape[1])


@jit
def _transform(
    source: np.ndarray, target: np.ndarray, entries: np.ndarray, rows: np.ndarray, columns: np.ndarray
) -> None:
    """target = source F', for the sparse F. With rows and columns swapped, target = source F."""
    for c in range(source.shape[0]):
        for i in range(target.shape[1]):
            target[c, i] = 0.0
        for k in range(rows.size):
            target[c, rows[k]] += entries[k] * source[c, columns[k]]


@jit
def _sandwich(
    matrix: np.ndarray, work: np.ndarray, entries: np.ndarray, rows: np.ndarray, columns: np.ndarray
) -> None:
    """matrix = F matrix F', for a symmetric matrix."""
    _transform(matrix, work, entries, rows, columns)
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[0]):
            matrix[i, j] = 0.0
    for k in range(rows.size):
        target, source, entry = matrix[rows[k]], work[columns[k]], entries[k]
        for j in range(target.size):
            target[j] += entry * source[j]


@jit
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for i in range(source.shape[0]):
        for j in range(source.shape[1]):
            target[i, j] = source[i, j]


@jit
def forward(
    kernel: int, sigma: Sigma | None, values: np.ndarray, rows: np.ndarray, seen: np.ndarray, at: Layout,
    guess: np.ndarray, diffuse: np.ndarray, history: History, squares: np.ndarray,
) -> tuple[int, float]:  # fmt: skip
    """Adds Σ e e'/s to `squares`. Returns -1, or the step that failed; and Σ log(2π s).

    Each step is made linear by the kernel's derivatives, or if `sigma` is given by sigma points.
    """
    n, terms = guess.size, 1 + diffuse.size
    state, spare = guess.copy(), np.zeros(n)
    mean, moved, cov, work = np.zeros((terms, n)), np.zeros((terms, n)), np.zeros((n, n)), np.zeros((n, n))
    log_variances = done = 0.0
    for t in range(rows.shape[0]):
        done = heed_interrupt(done + _operations(n, seen))
        slot = min(t, history.cov.shape[0] - 1)
        out = history.linearisation[slot]
        if sigma is None:
            call_kernel(kernel, 1, 1, values, rows[t], state, state, values, out)
        else:
            linearise(sigma, values, rows[t], state, cov, out)
        _transform(mean, moved, out[at.transition :], at.transition_rows, at.transition_columns)
        for c in range(terms):
            for i in range(n):  # the first state is forgotten geometrically; stop short of slow subnormals
                mean[c, i] = 0.0 if c == 0 or abs(moved[c, i]) < 1e-100 else moved[c, i]
            if t == 0 and c > 0:
                mean[c, diffuse[c - 1]] = 1.0
        _sandwich(cov, work, out[at.transition :], at.transition_rows, at.transition_columns)
        for k in range(at.noise_rows.size):
            cov[at.noise_rows[k], at.noise_columns[k]] += out[at.noise + k]
        for m in range(seen.shape[1]):
            if not seen[t, m]:
                continue
            e, u, r = history.innovation[slot, m], history.cross[slot, m], out[at.variance + m]
            entries = range(at.design_starts[m], at.design_starts[m + 1])
            for c in range(terms):
                e[c] = out[at.innovation + m] if c == 0 else 0.0
                for k in entries:
                    e[c] -= out[at.design + k] * mean[c, at.design_columns[k]]
            for i in range(n):
                u[i] = 0.0
                for k in entries:
                    u[i] += out[at.design + k] * cov[at.design_columns[k], i]
            s = r
            for k in entries:
                s += out[at.design + k] * u[at.design_columns[k]]
            if not (r >= 0 and 0 < s < math.inf and math.isfinite(e[0])):
                return t, log_variances
            history.variance[slot, m], inverse = s, 1 / s
            log_variances += math.log(2 * math.pi * s)
            for c in range(terms):
                step = e[c] * inverse
                for i in range(n):
                    mean[c, i] += u[i] * step
                for b in range(terms):
                    squares[c, b] += e[b] * step
            # Joseph's form, (I - k h) P (I - k h)' + r k k', in two rank-one steps.
            for i in range(n):
                gain = u[i] * inverse
                for j in range(n):
                    cov[i, j] -= gain * u[j]
                spare[i] = r * gain
                for k in entries:
                    spare[i] -= cov[i, at.design_columns[k]] * out[at.design + k]
            for i in range(n):
                for j in range(i + 1):
                    rest = (spare[i] * u[j] + spare[j] * u[i]) * inverse
                    cov[i, j] = cov[j, i] = 0.5 * (cov[i, j] + cov[j, i] + rest)
        for i in range(n):
            state[i] = out[i] + mean[0, i]
            if not math.isfinite(state[i] + cov[i, i]):
                return t, log_variances
        _copy(mean, history.mean[slot])
        _copy(cov, history.cov[slot])
    return -1, log_variances


@jit
def smooth(seen: np.ndarray, at: Layout, history: History, pulls: np.ndarray, precisions: np.ndarray) -> None:
    """Bryson and Frazier's r and N after each step, which need no inverse and so allow singular noise.

    The smoothed mean is the filtered one plus r P, and the smoothed covariance is P - P N P.
    """
    terms, n = history.mean.shape[1:]
    pull, precision = np.zeros((terms, n)), np.zeros((n, n))
    work, product, done = np.zeros((n, n)), np.zeros(n), 0.0
    for t in range(seen.shape[0] - 1, -1, -1):
        done = heed_interrupt(done + _operations(n, seen))
        out = history.linearisation[t]
        _copy(pull, pulls[t])
        _copy(precision, precisions[t])
        for m in range(seen.shape[1] - 1, -1, -1):
            if not seen[t, m]:
                continue
            e, u, inverse = history.innovation[t, m], history.cross[t, m], 1 / history.variance[t, m]
            entries = range(at.design_starts[m], at.design_starts[m + 1])
            for c in range(terms):
                surprise = e[c]
                for i in range(n):
                    surprise -= u[i] * pull[c, i]
                for k in entries:
                    pull[c, at.design_columns[k]] += out[at.design + k] * surprise * inverse
            weight = inverse
            for i in range(n):
                total = 0.0
                for j in range(n):
                    total += precision[i, j] * u[j]
                product[i] = total * inverse
                weight += product[i] * u[i] * inverse
            for k in entries:
                product[at.design_columns[k]] -= 0.5 * weight * out[at.design + k]
            for k in entries:
                for j in range(n):
                    precision[at.design_columns[k], j] -= out[at.design + k] * product[j]
                    precision[j, at.design_columns[k]] -= out[at.design + k] * product[j]
        _transform(pull.copy(), pull, out[at.transition :], at.transition_columns, at.transition_rows)
        _sandwich(precision, work, out[at.transition :], at.transition_columns, at.transition_rows)


@jit
def adjoint(
    kernel: int, values: np.ndarray, rows: np.ndarray, seen: np.ndarray, at: Layout,
    guess: np.ndarray, history: History, shift_moments: np.ndarray,
) -> np.ndarray:  # fmt: skip
    """The log-likelihood's gradient, by the chain rule backwards through `forward`.

    `d_x` is its derivative by x. `shift_moments` is E[(1, δ)(1, δ)'], which is -2 times `d_squares`.
    """
    terms, n = history.mean.shape[1:]
    mean, cov, work = np.zeros((terms, n)), np.zeros((n, n)), np.zeros((n, n))
    d_mean, d_cov, d_u, d_e = np.zeros((terms, n)), np.zeros((n, n)), np.zeros(n), np.zeros(terms)
    d_out, d_inputs = np.zeros(history.linearisation.shape[1]), np.zeros(n + values.size)
    state, gradient, done = np.zeros(n), np.zeros(values.size), 0.0
    for t in range(rows.shape[0] - 1, -1, -1):
        done = heed_interrupt(done + _operations(n, seen))
        out = history.linearisation[t]
        _copy(history.mean[t], mean)
        _copy(history.cov[t], cov)
        for k in range(d_out.size):
            d_out[k] = d_inputs[k] if k < n else 0.0
        for i in range(n):
            d_mean[0, i] = d_inputs[i]
        for m in range(seen.shape[1] - 1, -1, -1):
            if not seen[t, m]:
                continue
            e, u, inverse = history.innovation[t, m], history.cross[t, m], 1 / history.variance[t, m]
            entries = range(at.design_starts[m], at.design_starts[m + 1])
            d_s = -0.5 * inverse
            for i in range(n):
                total, gain = 0.0, u[i] * inverse
                for j in range(n):
                    total += d_cov[i, j] * u[j]
                    cov[i, j] += gain * u[j]  # back to its value before this update
                d_u[i] = -2 * total * inverse
                d_s += gain * total * inverse
            for c in range(terms):
                carried, direct, step = 0.0, 0.0, e[c] * inverse
                for i in range(n):
                    carried += u[i] * d_mean[c, i]
                    d_u[i] += d_mean[c, i] * step
                    mean[c, i] -= u[i] * step
                for b in range(terms):
                    direct += shift_moments[c, b] * e[b]
                d_e[c] = (carried - direct) * inverse
                d_s += (0.5 * direct - carried) * step * inverse
            d_out[at.innovation + m], d_out[at.variance + m] = d_e[0], d_s
            for k in entries:
                d_u[at.design_columns[k]] += d_s * out[at.design + k]
            for k in entries:
                i, entry = at.design_columns[k], out[at.design + k]
                total = d_s * u[i]
                for j in range(n):
                    total += cov[i, j] * d_u[j]
                    d_cov[i, j] += 0.5 * entry * d_u[j]
                    d_cov[j, i] += 0.5 * entry * d_u[j]
                for c in range(terms):
                    total -= mean[c, i] * d_e[c]
                    d_mean[c, i] -= entry * d_e[c]
                d_out[at.design + k] = total
        for k in range(at.noise_rows.size):
            d_out[at.noise + k] = d_cov[at.noise_rows[k], at.noise_columns[k]]
        for i in range(n):
            state[i] = history.linearisation[t - 1, i] + history.mean[t - 1, 0, i] if t else guess[i]
        if t > 0:
            _transform(
                history.cov[t - 1], work, out[at.transition :], at.transition_rows, at.transition_columns
            )
            for k in range(at.transition_rows.size):
                i, j, total = at.transition_rows[k], at.transition_columns[k], 0.0
                for b in range(n):
                    total += 2 * d_cov[i, b] * work[j, b]
                for c in range(1, terms):
                    total += d_mean[c, i] * history.mean[t - 1, c, j]
                d_out[at.transition + k] = total
        _transform(d_mean, mean, out[at.transition :], at.transition_columns, at.transition_rows)
        _copy(mean, d_mean)
        _sandwich(d_cov, work, out[at.transition :], at.transition_columns, at.transition_rows)
        call_kernel(kernel, 1, 1, values, rows[t], state, state, d_out, d_inputs)
        for k in range(values.size):
            gradient[k] += d_inputs[n + k]
    return gradient
