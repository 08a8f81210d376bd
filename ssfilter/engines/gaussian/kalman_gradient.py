"""The exact gradient of the extended Kalman filter's log-likelihood, by reverse-mode differentiation."""

from typing import NamedTuple

import numpy as np

from ssfilter.compiler.definitions.kalman import linearisation_adjoint
from ssfilter.engines.gaussian.kalman_arrays import (
    FilterInputs,
    History,
    LinearLayout,
    copy_matrix,
    sandwich,
    step_operations,
    transform,
)
from ssfilter.engines.interrupts import check_interrupt
from ssfilter.engines.kernel_calls import kernel_caller
from ssfilter.engines.native import jit
from ssfilter.engines.problem import Problem

_call_adjoint = kernel_caller(linearisation_adjoint)


class AdjointKernel(NamedTuple):
    """The kernel `linearisation_adjoint`, with the offsets of its outputs."""

    address: int
    output_size: int
    by_previous: int
    by_parameters: int


def bind_adjoint(problem: Problem, layout: LinearLayout) -> AdjointKernel:
    reads = ("by_previous", "by_parameters")
    kernel = problem.bind(linearisation_adjoint, {"previous": problem.size, "by_output": layout.size}, reads)
    return AdjointKernel(kernel.address, kernel.output_size, **kernel.offsets)


@jit
def loglik_gradient(
    kernel: AdjointKernel, inputs: FilterInputs, at: LinearLayout, history: History, shift_moments: np.ndarray
) -> np.ndarray:
    """The gradient by the parameters, from the chain rule backwards through `kalman_filter.forward`.

    The history must hold every step. `d_x` is the log-likelihood's derivative by that function's x.
    `shift_moments` is E[(1, δ)(1, δ)'] for the diffuse shift δ, which is -2 times `d_squares`.
    """
    values, rows, seen, guess, _, _ = inputs
    terms, n = history.mean.shape[1:]
    mean, d_mean = np.zeros((terms, n)), np.zeros((terms, n))
    cov, d_cov, work = np.zeros((n, n)), np.zeros((n, n)), np.zeros((n, n))
    d_u, d_e = np.zeros(n), np.zeros(terms)
    d_out, d_inputs = np.zeros(at.size), np.zeros(kernel.output_size)
    state = np.zeros(n)
    gradient = np.zeros(values.size)
    operations = 0.0
    for t in range(rows.shape[0] - 1, -1, -1):
        operations = check_interrupt(operations + step_operations(n, seen))
        out = history.linearisation[t]
        copy_matrix(history.mean[t], mean)
        copy_matrix(history.cov[t], cov)
        for k in range(d_out.size):
            d_out[k] = 0.0
        for i in range(n):  # the next step read the filtered mean, which is the sum of these two
            d_out[at.mean + i] = d_mean[0, i] = d_inputs[kernel.by_previous + i]
        for m in range(seen.shape[1] - 1, -1, -1):
            if not seen[t, m]:
                continue
            e, u = history.innovation[t, m], history.cross[t, m]
            inverse = 1 / history.variance[t, m]
            entries = range(at.design_starts[m], at.design_starts[m + 1])
            d_s = -0.5 * inverse
            for i in range(n):
                gain = u[i] * inverse
                total = 0.0
                for j in range(n):
                    total += d_cov[i, j] * u[j]
                    cov[i, j] += gain * u[j]  # back to its value before this update
                d_u[i] = -2 * total * inverse
                d_s += gain * total * inverse
            for c in range(terms):
                step = e[c] * inverse
                carried = direct = 0.0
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
            state[i] = (
                history.linearisation[t - 1, at.mean + i] + history.mean[t - 1, 0, i] if t else guess[i]
            )
        if t > 0:
            transform(
                history.cov[t - 1], work, out[at.transition :], at.transition_rows, at.transition_columns
            )
            for k in range(at.transition_rows.size):
                i, j = at.transition_rows[k], at.transition_columns[k]
                total = 0.0
                for b in range(n):
                    total += 2 * d_cov[i, b] * work[j, b]
                for c in range(1, terms):
                    total += d_mean[c, i] * history.mean[t - 1, c, j]
                d_out[at.transition + k] = total
        transform(d_mean, mean, out[at.transition :], at.transition_columns, at.transition_rows)
        copy_matrix(mean, d_mean)
        sandwich(d_cov, work, out[at.transition :], at.transition_columns, at.transition_rows)
        _call_adjoint(
            kernel.address,
            1,
            1,
            parameters=values,
            row=rows[t],
            previous=state,
            by_output=d_out,
            out=d_inputs,
        )
        for k in range(values.size):
            gradient[k] += d_inputs[kernel.by_parameters + k]
    return gradient
