"""The Kalman filter's forward pass.

Observations arrive decorrelated, so they update the state one at a time and no matrix is inverted. For a row
h of the design matrix and an error variance r, the innovation e has the covariance u = P h' with the state
and the variance s = h u + r. The mean gains u e / s, and the covariance P loses u u' / s.

A diffuse first state is its guess, plus a moderate normal prior, plus a shift δ with a flat prior (de Jong's
augmentation). The filter is linear in δ, so a mean is a matrix: its row 0 is the mean at δ = 0, and the other
rows are its derivatives by δ. An innovation is likewise a vector. The caller integrates δ out.
"""

import math

import numpy as np

from ssfilter.compiler.definitions.kalman import linearisation
from ssfilter.engines.gaussian.kalman_arrays import (
    FORGOTTEN,
    FilterInputs,
    ForwardOutcome,
    History,
    LinearLayout,
    copy_matrix,
    sandwich,
    step_operations,
    transform,
)
from ssfilter.engines.gaussian.unscented_transform import UnscentedTransform, linearise
from ssfilter.engines.interrupts import check_interrupt
from ssfilter.engines.kernel_calls import kernel_caller
from ssfilter.engines.native import jit

call_linearisation = kernel_caller(linearisation)


@jit
def forward(
    kernel: int,
    unscented: UnscentedTransform | None,
    inputs: FilterInputs,
    at: LinearLayout,
    history: History,
    squares: np.ndarray,
) -> ForwardOutcome:
    """Fill the history, and add Σ e e'/s to `squares`, which has the shape (terms, terms).

    Each step is made linear by the kernel `linearisation`, or by the unscented transform if that is given.
    With neither, it keeps the linear models that are in the history, and only its covariances are right.
    """
    values, rows, seen, guess, shift_means, first_cov = inputs
    terms, n = shift_means.shape
    state = guess.copy()
    mean, predicted = np.zeros((terms, n)), np.zeros((terms, n))
    cov, work = np.zeros((n, n)), np.zeros((n, n))
    correction = np.zeros(n)
    log_variances = operations = 0.0
    for t in range(rows.shape[0]):
        operations = check_interrupt(operations + step_operations(n, seen))
        slot = min(t, history.cov.shape[0] - 1)
        out = history.linearisation[slot]
        if unscented is not None:
            linearise(unscented, values, rows[t], state, cov, at, out)
        elif kernel:
            call_linearisation(kernel, 1, 1, parameters=values, row=rows[t], previous=state, out=out)
        transform(mean, predicted, out[at.transition :], at.transition_rows, at.transition_columns)
        for c in range(terms):
            for i in range(n):
                mean[c, i] = 0.0 if c == 0 or abs(predicted[c, i]) < FORGOTTEN else predicted[c, i]
        sandwich(cov, work, out[at.transition :], at.transition_rows, at.transition_columns)
        for k in range(at.noise_rows.size):
            cov[at.noise_rows[k], at.noise_columns[k]] += out[at.noise + k]
        if t == 0:
            copy_matrix(shift_means, mean)
            copy_matrix(cov, history.first_cov)
            copy_matrix(first_cov, cov)
        for m in range(seen.shape[1]):
            if not seen[t, m]:
                continue
            e, u = history.innovation[slot, m], history.cross[slot, m]
            r = out[at.variance + m]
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
                return ForwardOutcome(t, log_variances)
            history.variance[slot, m] = s
            extremes = history.variance_range[m]
            extremes[0], extremes[1] = max(extremes[0], s - r), min(extremes[1], s)
            inverse = 1 / s
            log_variances += math.log(2 * math.pi * s)
            for c in range(terms):
                step = e[c] * inverse
                for i in range(n):
                    mean[c, i] += u[i] * step
                for b in range(terms):
                    squares[c, b] += e[b] * step
            # Joseph's form, (I - k h) P (I - k h)' + r k k' for the gain k = u / s, in two rank-one steps.
            for i in range(n):
                gain = u[i] * inverse
                for j in range(n):
                    cov[i, j] -= gain * u[j]
                correction[i] = r * gain
                for k in entries:
                    correction[i] -= cov[i, at.design_columns[k]] * out[at.design + k]
            for i in range(n):
                for j in range(i + 1):
                    rest = (correction[i] * u[j] + correction[j] * u[i]) * inverse
                    cov[i, j] = cov[j, i] = 0.5 * (cov[i, j] + cov[j, i] + rest)
        for i in range(n):
            state[i] = out[at.mean + i] + mean[0, i]
            if not math.isfinite(state[i] + cov[i, i]):
                return ForwardOutcome(t, log_variances)
        copy_matrix(mean, history.mean[slot])
        copy_matrix(cov, history.cov[slot])
    return ForwardOutcome(-1, log_variances)
