"""The Kalman filter's forward pass.

Observations arrive decorrelated, so they update the state one at a time and no matrix is inverted. For a row
h of the design matrix and an error variance r, the innovation e has the covariance u = P h' with the state
and the variance s = h u + r. The mean gains u e / s, and the covariance P loses u u' / s.

A diffuse first state is its guess, plus a moderate normal prior, plus a shift δ with a flat prior (de Jong's
augmentation). The filter is linear in δ, so a mean is a matrix: its column 0 is the mean at δ = 0, and the
other columns are its derivatives by δ. An innovation is likewise a vector. `diffuse_shift` integrates δ out.
"""

import math

import numpy as np

from ssfilter.compiler.definitions.kalman import linearisation
from ssfilter.engines.gaussian.kalman_arrays import (
    FORGOTTEN,
    TIDYING_INTERVAL,
    FilterInputs,
    History,
    LinearLayout,
    Running,
    clear,
    step_operations,
    symmetrise,
    transform,
    unpad,
)
from ssfilter.engines.gaussian.unscented_transform import UnscentedTransform, linearise
from ssfilter.engines.interrupts import check_interrupt
from ssfilter.engines.kernel_calls import kernel_caller
from ssfilter.engines.native import jit, jit_without_allocation
from ssfilter.engines.simd import add_multiple, set_multiple

call_linearisation = kernel_caller(linearisation)
Scratch = tuple[np.ndarray, np.ndarray, np.ndarray]


@jit
def new_scratch(moments: np.ndarray) -> Scratch:
    height, width = moments.shape
    return np.zeros((height, width)), np.zeros((height, height)), np.zeros(width)


@jit_without_allocation
def _begin(inputs: FilterInputs, history: History, moments: np.ndarray) -> None:
    """Put δ, and any other covariance than the model's, into the first row's predicted moments."""
    terms, n = inputs.shift_means.shape
    for i in range(n):
        for c in range(terms):
            moments[i, len(moments) + c] = inputs.shift_means[c, i]
        for j in range(n):
            history.first_cov[i, j] = moments[i, j]
            if inputs.first_cov.size:
                moments[i, j] = inputs.first_cov[i, j]


@jit_without_allocation
def forward_in(
    kernel: int,
    unscented: UnscentedTransform | None,
    inputs: FilterInputs,
    at: LinearLayout,
    history: History,
    running: Running,
    scratch: Scratch,
) -> int:
    """As `forward`, in the arrays of `new_scratch`."""
    values, rows, seen, _, _ = inputs
    _, state, moments, squares, log_variances, variance_range = running
    n, terms, height = state.size, history.innovation.shape[2], moments.shape[0]
    work, square, observed = scratch
    columns, operations = at.design_columns, 0.0
    for t in range(rows.shape[0]):
        operations = check_interrupt(operations + step_operations(n, seen))
        slot = min(t, history.variance.shape[0] - 1)
        out = history.linearisation[slot]
        if unscented is not None:
            linearise(unscented, values, rows[t], state, moments, at, out)
        elif kernel:
            call_linearisation(kernel, 1, 1, parameters=values, row=rows[t], previous=state, out=out)
        for i in range(n):
            history.previous[slot, i] = state[i]
            moments[i, height] = 0.0
        transform(out[at.transition :], at.forward_plan, moments, square, work)
        moments, work = work, moments
        for k in range(at.noise_pattern.shape[1]):
            moments[at.noise_pattern[0, k], at.noise_pattern[1, k]] += out[at.noise + k]
        if t == 0 and inputs.shift_means.size:
            _begin(inputs, history, moments)
        if t % TIDYING_INTERVAL == 0:
            symmetrise(moments, n)
            for i in range(n):
                for c in range(height + 1, height + terms):
                    moments[i, c] = 0.0 if abs(moments[i, c]) < FORGOTTEN else moments[i, c]
        for m in range(seen.shape[1]):
            if not seen[t, m]:
                continue
            entries, design = range(at.design_starts[m], at.design_starts[m + 1]), out[at.design :]
            # `observed` becomes (u, -e), laid out as a row of the moments.
            clear(observed)
            for k in entries:
                add_multiple(observed, design[k], moments[columns[k]])
            observed[height] -= out[at.innovation + m]
            s = r = out[at.variance + m]
            for k in entries:
                s += design[k] * observed[columns[k]]
            if not (r >= 0 and 0 < s < math.inf and math.isfinite(observed[height])):
                return t
            history.variance[slot, m] = s
            variance_range[m, 0], variance_range[m, 1] = (
                max(variance_range[m, 0], s - r),
                min(variance_range[m, 1], s),
            )
            inverse = 1 / s
            log_variances[0] += math.log(2 * math.pi * s)
            for c in range(terms):
                history.innovation[slot, m, c] = -observed[height + c]
                add_multiple(squares[c], observed[height + c] * inverse, observed[height:])
            # Joseph's form, (I - k h) P (I - k h)' + r k k' for the gain k = u / s, in two rank-one steps.
            for i in range(n):
                history.cross[slot, m, i] = observed[i]
                add_multiple(moments[i], -observed[i] * inverse, observed)
            for i in range(n):
                rest = r * observed[i] * inverse
                for k in entries:
                    rest -= moments[i, columns[k]] * design[k]
                add_multiple(moments[i, :height], rest * inverse, observed)
        for i in range(n):
            state[i] = out[at.mean + i] + moments[i, height]
            if not math.isfinite(state[i] + moments[i, i]):
                return t
        if history.moments.size:
            unpad(moments, history.moments[slot])
    for i in range(n if rows.shape[0] % 2 else 0):  # the two arrays have taken turns
        set_multiple(running.moments[i], 1.0, moments[i])
    return -1


@jit
def forward(
    kernel: int,
    unscented: UnscentedTransform | None,
    inputs: FilterInputs,
    at: LinearLayout,
    history: History,
    running: Running,
) -> int:
    """Take `running` through the rows, and fill the history. Returns -1, or the step at which it broke down.

    Each step is made linear by the kernel `linearisation`, or by the unscented transform if that is given.
    With neither, it keeps the linear models that are in the history, and only its covariances are right.
    """
    return forward_in(kernel, unscented, inputs, at, history, running, new_scratch(running.moments))
