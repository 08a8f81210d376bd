"""The exact gradient of the extended Kalman filter's log-likelihood, by reverse-mode differentiation."""

from typing import NamedTuple

import numpy as np

from ssfilter.compiler.definitions.kalman import linearisation_adjoint
from ssfilter.compiler.trace import FIRST_ROW_COLUMN
from ssfilter.engines.gaussian.kalman_arrays import (
    TIDYING_INTERVAL,
    FilterInputs,
    History,
    LinearLayout,
    clear,
    multiply,
    new_moments,
    pad,
    step_operations,
    symmetrise,
    transform,
    unpad,
)
from ssfilter.engines.interrupts import check_interrupt
from ssfilter.engines.kernel_calls import kernel_caller
from ssfilter.engines.native import jit, jit_without_allocation
from ssfilter.engines.problem import Problem
from ssfilter.engines.simd import add_multiple, dot, set_multiple, subtract_rows, transpose

call_adjoint = kernel_caller(linearisation_adjoint)


class AdjointKernel(NamedTuple):
    """The kernel `linearisation_adjoint`, with the offsets of its outputs."""

    address: int
    output_size: int
    by_previous: int
    by_parameters: int
    #: Whether F and H depend on the parameters or the state. If neither does, no past moments are needed.
    transition_varies: bool
    design_varies: bool


def bind_adjoint(problem: Problem, at: LinearLayout) -> AdjointKernel:
    reads = ("by_previous", "by_parameters")
    kernel = problem.bind(linearisation_adjoint, {"previous": problem.size, "by_output": at.size}, reads)
    varies = np.isin(np.arange(at.size), kernel.patterns["varying"].rows)
    return AdjointKernel(
        kernel.address,
        kernel.output_size,
        **kernel.offsets,
        transition_varies=bool(varies[at.transition : at.noise].any()),
        design_varies=bool(varies[at.design : at.lower].any()),
    )


class _Scratch(NamedTuple):
    #: Three arrays that are shaped as the moments, one as their covariance, and three as one of their rows.
    moments: np.ndarray
    d_moments: np.ndarray
    work: np.ndarray
    square: np.ndarray
    observed: np.ndarray
    d_observed: np.ndarray
    product: np.ndarray
    d_out: np.ndarray
    d_inputs: np.ndarray
    #: E[(1, δ)(1, δ)'], padded.
    shift_moments: np.ndarray


@jit_without_allocation
def _by_transition(
    out: np.ndarray, at: LinearLayout, previous: np.ndarray, d_moments: np.ndarray, s: _Scratch
) -> None:
    """Fill the derivatives by the entries of F, given the `previous` step's moments."""
    moments, height = s.moments, s.moments.shape[0]
    pad(previous, moments)
    multiply(out[at.transition :], at.forward_plan, moments, s.square)
    transpose(s.square, moments)
    for i in range(height):
        moments[i, height] = 0.0
        set_multiple(moments[i, :height], 2.0, moments[i])
    for k in range(at.transition_pattern.shape[1]):
        s.d_out[at.transition + k] = dot(
            d_moments[at.transition_pattern[0, k]], moments[at.transition_pattern[1, k]]
        )


@jit_without_allocation
def _backward(
    kernel: AdjointKernel,
    inputs: FilterInputs,
    at: LinearLayout,
    history: History,
    coefficients: np.ndarray,
    shift_cov: np.ndarray,
    is_narrowed: np.ndarray,
    scratch: _Scratch,
    gradient: np.ndarray,
) -> None:
    values, rows, seen, _, _ = inputs
    moments, d_moments, work, square, observed, d_observed, product, d_out, d_inputs, shift_moments = scratch
    n, terms, height = history.cross.shape[2], history.innovation.shape[2], moments.shape[0]
    columns, operations = at.design_columns, 0.0
    for t in range(rows.shape[0] - 1, -1, -1):
        operations = check_interrupt(operations + step_operations(n, seen))
        out = history.linearisation[t]
        if t == len(rows) - 1 or len(coefficients) > 1:
            own = min(t, len(coefficients) - 1)
            for c in range(terms):
                for b in range(terms):
                    cov = shift_cov[own, c - 1, b - 1] if b * c else 0.0
                    shift_moments[c, b] = coefficients[own, c] * coefficients[own, b] + cov
        if kernel.design_varies:
            pad(history.moments[t], moments)
        clear(d_out)
        for i in range(n):  # the next step read the filtered mean, which is the sum of these two
            d_out[at.mean + i] = d_moments[i, height] = d_inputs[kernel.by_previous + i]
        if t % TIDYING_INTERVAL == 0:
            symmetrise(d_moments, n)
        for m in range(seen.shape[1] - 1, -1, -1):
            if not seen[t, m]:
                continue
            entries, design = range(at.design_starts[m], at.design_starts[m + 1]), out[at.design :]
            u, e, inverse = history.cross[t, m], history.innovation[t, m], 1 / history.variance[t, m]
            for i in range(n):
                observed[i] = u[i]
            for c in range(terms):
                observed[height + c] = -e[c]
            clear(product)
            subtract_rows(product, u, d_moments)
            clear(d_observed)
            subtract_rows(d_observed[height:], observed[height : height + terms], shift_moments)
            directly = dot(observed[height:], d_observed[height:])
            d_s = -0.5 * inverse - (dot(observed, product) + 0.5 * directly) * inverse * inverse
            for i in range(n):
                d_observed[i] = (2 * product[i] - dot(observed[height:], d_moments[i, height:])) * inverse
            for c in range(height, height + terms):
                d_observed[c] = (d_observed[c] + product[c]) * inverse
            d_out[at.innovation + m], d_out[at.variance + m] = -d_observed[height], d_s
            for k in entries:
                d_observed[columns[k]] += d_s * design[k]
            if kernel.design_varies:
                for i in range(n):  # back to their values before this update
                    add_multiple(moments[i], u[i] * inverse, observed)
                for k in entries:
                    d_out[at.design + k] = d_s * u[columns[k]] + dot(d_observed, moments[columns[k]])
            for i in range(n):  # half goes to a row, and half to a column
                d_observed[i] *= 0.5
            for k in entries:
                add_multiple(d_moments[columns[k]], design[k], d_observed)
            for k in entries:
                for i in range(n):
                    d_moments[i, columns[k]] += design[k] * d_observed[i]
        for i in range(n if t == 0 else 0):
            d_moments[i, i] = 0.0 if is_narrowed[i] else d_moments[i, i]
        for k in range(at.noise_pattern.shape[1]):
            d_out[at.noise + k] = d_moments[at.noise_pattern[0, k], at.noise_pattern[1, k]]
        if t > 0 and kernel.transition_varies:
            _by_transition(out, at, history.moments[t - 1], d_moments, scratch)
        transform(out[at.transition :], at.backward_plan, d_moments, square, work)
        d_moments, work = work, d_moments
        call_adjoint(
            kernel.address,
            1,
            1,
            parameters=values,
            row=rows[t],
            previous=history.previous[t],
            by_output=d_out,
            out=d_inputs,
        )
        for k in range(values.size):
            gradient[k] += d_inputs[kernel.by_parameters + k]
        for i in range(n if rows[t, FIRST_ROW_COLUMN] else 0):  # that row read a guess, and no earlier state
            d_inputs[kernel.by_previous + i] = 0.0


@jit
def loglik_gradient(
    kernel: AdjointKernel,
    inputs: FilterInputs,
    at: LinearLayout,
    history: History,
    coefficients: np.ndarray,
    shift_cov: np.ndarray,
    is_narrowed: np.ndarray,
    d_ends: np.ndarray,
) -> np.ndarray:
    """The gradient by the parameters, from the chain rule backwards through `kalman_filter.forward`.

    The history must hold every step. `d_x` is the log-likelihood's derivative by that function's x. The
    `coefficients` and `shift_cov` of `DiffuseShift.by_row` give E[(1, δ)(1, δ)'], which is -2 `d_squares`.

    `is_narrowed` marks the diffuse elements whose first variance the pass has replaced. The derivative by
    that is 0, and its rounding error would be multiplied by the model's own, far wider variance.

    Unless it is empty, `d_ends` has the derivatives of any later rows by the last moments, laid out as in
    `History`. It is left with those by the moments before the first row.
    """
    n, terms = history.cross.shape[2], coefficients.shape[1]
    moments = new_moments(n, terms)
    height, width = moments.shape
    scratch = _Scratch(
        moments,
        np.zeros((height, width)),
        np.zeros((height, width)),
        np.zeros((height, height)),
        np.zeros(width),
        np.zeros(width),
        np.zeros(width),
        np.zeros(at.size),
        np.zeros(kernel.output_size),
        np.zeros((terms, width - height)),
    )
    gradient = np.zeros(inputs.values.size)
    if d_ends.size:
        pad(d_ends, scratch.d_moments)
    for i in range(len(d_ends)):
        scratch.d_inputs[kernel.by_previous + i] = d_ends[i, n]
    _backward(kernel, inputs, at, history, coefficients, shift_cov, is_narrowed, scratch, gradient)
    if d_ends.size:  # the two arrays have taken turns
        unpad(scratch.work if len(inputs.rows) % 2 else scratch.d_moments, d_ends)
    for i in range(len(d_ends)):
        d_ends[i, n] = scratch.d_inputs[kernel.by_previous + i]
    return gradient
