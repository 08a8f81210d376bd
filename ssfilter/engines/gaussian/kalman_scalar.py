"""The Kalman filter and its gradient for a state of one element, which stays in the processor's registers."""

import math

import numpy as np

from ssfilter.compiler.trace import FIRST_ROW_COLUMN
from ssfilter.engines.gaussian.kalman_arrays import (
    FORGOTTEN,
    FilterInputs,
    History,
    LinearLayout,
    Running,
)
from ssfilter.engines.gaussian.kalman_filter import call_linearisation
from ssfilter.engines.gaussian.kalman_gradient import AdjointKernel, call_adjoint
from ssfilter.engines.interrupts import check_interrupt
from ssfilter.engines.native import jit, jit_without_allocation


@jit_without_allocation
def forward_scalar(
    kernel: int, inputs: FilterInputs, at: LinearLayout, history: History, running: Running
) -> int:
    """As `kalman_filter.forward`, with the same symbols. `x_by_shift` is x's derivative by the diffuse shift.

    Whatever belongs to the shift is written first, at index -1. If there is no shift, that is also index 0,
    and the value at δ = 0 then overwrites it. It takes no split prior, and continues no earlier pass.
    """
    values, rows, seen, shift_means, _ = inputs
    linearisations, previous, moments, innovations, variances, crosses, _ = history
    state, last = running.state, shift_means.shape[0] - 1
    starts = at.design_starts
    has_slope = at.transition_pattern.size > 0
    has_noise = at.noise_pattern.size > 0
    keep = variances.shape[0] == rows.shape[0]
    mean = mean_by_shift = cov = log_variances = operations = 0.0
    innovation_squares = cross_products = shift_squares = 0.0
    product = 1.0
    for t in range(rows.shape[0]):
        operations = check_interrupt(operations + 100 * seen.shape[1])
        out = linearisations[t if keep else 0]
        call_linearisation(kernel, 1, 1, parameters=values, row=rows[t], previous=state, out=out)
        slope = out[at.transition] if has_slope else 0.0
        mean = 0.0
        cov = slope * slope * cov + (out[at.noise] if has_noise else 0.0)
        if t == 0:
            mean_by_shift = 1.0 if shift_means.shape[0] > 1 else 0.0
        else:
            mean_by_shift = slope * mean_by_shift if abs(slope * mean_by_shift) >= FORGOTTEN else 0.0
        for m in range(seen.shape[1]):
            if not seen[t, m]:
                continue
            h = out[at.design + starts[m]] if starts[m + 1] > starts[m] else 0.0
            r = out[at.variance + m]
            e = out[at.innovation + m] - h * mean
            e_by_shift = -h * mean_by_shift
            u = h * cov
            s = r + h * u
            if not (r >= 0 and 0 < s < math.inf and math.isfinite(e)):
                return t
            inverse = 1 / s
            if 1e-100 < product * s < 1e100:  # multiplying while that is safe saves nearly all the logarithms
                product *= 2 * math.pi * s
            else:
                log_variances += math.log(product) + math.log(2 * math.pi * s)
                product = 1.0
            innovation_squares += e * (e * inverse)
            cross_products += e_by_shift * (e * inverse)
            shift_squares += e_by_shift * (e_by_shift * inverse)
            mean += u * inverse * e
            mean_by_shift *= r * inverse
            cov *= r * inverse
            if keep:
                innovations[t, m, -1] = e_by_shift
                innovations[t, m, 0] = e
                variances[t, m] = s
                crosses[t, m, 0] = u
        if keep:
            previous[t, 0] = state[0]
        state[0] = out[at.mean] + mean
        if not math.isfinite(state[0] + cov):
            return t
        if moments.size:
            moments[t, 0, -1] = mean_by_shift
            moments[t, 0, 0], moments[t, 0, 1] = cov, mean
    running.moments[0, len(running.moments) + last] = mean_by_shift
    running.moments[0, 0], running.moments[0, len(running.moments)] = cov, mean
    running.squares[0, last] = running.squares[last, 0] = cross_products
    running.squares[last, last] = shift_squares
    running.squares[0, 0], running.log_variances[0] = innovation_squares, log_variances + math.log(product)
    return -1


@jit_without_allocation
def _backward(
    kernel: AdjointKernel,
    inputs: FilterInputs,
    at: LinearLayout,
    history: History,
    coefficients: np.ndarray,
    shift_cov: np.ndarray,
    d_out: np.ndarray,
    d_inputs: np.ndarray,
    gradient: np.ndarray,
) -> None:
    values, rows, seen, _, _ = inputs
    linearisations, previous, moments, innovations, variances, crosses, _ = history
    starts, has_shift = at.design_starts, innovations.shape[2] > 1
    d_state = d_cov = d_by_shift = shift = shift_square = operations = 0.0
    mean = mean_by_shift = cov = 0.0
    for t in range(rows.shape[0] - 1, -1, -1):
        operations = check_interrupt(operations + 100 * seen.shape[1])
        out, own = linearisations[t], min(t, len(coefficients) - 1)
        if has_shift:
            shift = coefficients[own, 1]
            shift_square = shift * shift + shift_cov[own, 0, 0]
        if kernel.design_varies:
            cov, mean, mean_by_shift = moments[t, 0, 0], moments[t, 0, 1], has_shift * moments[t, 0, -1]
        d_out[at.mean] = d_mean = d_state
        for m in range(seen.shape[1] - 1, -1, -1):
            has_design, d_e, d_s, d_h = starts[m + 1] > starts[m], 0.0, 0.0, 0.0
            if seen[t, m]:
                h = out[at.design + starts[m]] if has_design else 0.0
                e, e_by_shift = innovations[t, m, 0], has_shift * innovations[t, m, -1]
                u, inverse = crosses[t, m, 0], 1 / variances[t, m]
                # Half the derivatives of the expected squared innovation, by e and by its slope in δ.
                by_e, by_slope = e + shift * e_by_shift, shift * e + shift_square * e_by_shift
                d_gain = d_mean * e + d_by_shift * e_by_shift - d_cov * u
                d_e, d_slope = (d_mean * u - by_e) * inverse, (d_by_shift * u - by_slope) * inverse
                d_s = ((0.5 * (e * by_e + e_by_shift * by_slope) - u * d_gain) * inverse - 0.5) * inverse
                d_u = (d_gain - d_cov * u) * inverse + d_s * h
                if kernel.design_varies:  # back to the moments before this update
                    gain = u * inverse
                    cov, mean, mean_by_shift = (
                        cov + gain * u,
                        mean - gain * e,
                        mean_by_shift - gain * e_by_shift,
                    )
                    d_h = d_s * u + d_u * cov - d_e * mean - d_slope * mean_by_shift
                d_cov, d_mean, d_by_shift = d_cov + h * d_u, d_mean - h * d_e, d_by_shift - h * d_slope
            d_out[at.innovation + m], d_out[at.variance + m] = d_e, d_s
            if has_design:
                d_out[at.design + starts[m]] = d_h
        if at.noise_pattern.size:
            d_out[at.noise] = d_cov
        slope = 0.0
        if at.transition_pattern.size:
            slope, d_out[at.transition] = out[at.transition], 0.0
            if t > 0 and kernel.transition_varies:
                by_shift = has_shift * moments[t - 1, 0, -1]
                d_out[at.transition] = 2 * slope * moments[t - 1, 0, 0] * d_cov + by_shift * d_by_shift
        call_adjoint(
            kernel.address,
            1,
            1,
            parameters=values,
            row=rows[t],
            previous=previous[t],
            by_output=d_out,
            out=d_inputs,
        )
        for k in range(values.size):
            gradient[k] += d_inputs[kernel.by_parameters + k]
        d_state, d_cov, d_by_shift = d_inputs[kernel.by_previous], slope * slope * d_cov, slope * d_by_shift
        if rows[t, FIRST_ROW_COLUMN]:
            d_state = d_cov = d_by_shift = 0.0


@jit
def scalar_gradient(
    kernel: AdjointKernel,
    inputs: FilterInputs,
    at: LinearLayout,
    history: History,
    coefficients: np.ndarray,
    shift_cov: np.ndarray,
) -> np.ndarray:
    """As `kalman_gradient.loglik_gradient`, backwards through `forward_scalar`."""
    d_out, d_inputs, gradient = np.zeros(at.size), np.zeros(kernel.output_size), np.zeros(inputs.values.size)
    _backward(kernel, inputs, at, history, coefficients, shift_cov, d_out, d_inputs, gradient)
    return gradient
