"""The Kalman filter's forward pass for a state of one element, which stays in the processor's registers."""

import math

import numpy as np

from ssfilter.engines.gaussian.kalman_arrays import (
    FORGOTTEN,
    FilterInputs,
    History,
    LinearLayout,
    Running,
)
from ssfilter.engines.gaussian.kalman_filter import call_linearisation
from ssfilter.engines.interrupts import check_interrupt
from ssfilter.engines.native import jit


@jit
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
    row = np.empty(rows.shape[1])
    out = np.empty(at.size)
    starts = at.design_starts
    has_slope = at.transition_pattern.size > 0
    has_noise = at.noise_pattern.size > 0
    keep = variances.shape[0] == rows.shape[0]
    mean = mean_by_shift = cov = log_variances = operations = 0.0
    innovation_squares = cross_products = shift_squares = 0.0
    for t in range(rows.shape[0]):
        operations = check_interrupt(operations + 100 * seen.shape[1])
        for j in range(row.size):
            row[j] = rows[t, j]
        call_linearisation(kernel, 1, 1, parameters=values, row=row, previous=state, out=out)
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
            log_variances += math.log(2 * math.pi * s)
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
            for j in range(out.size):
                linearisations[t, j] = out[j]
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
    running.squares[0, 0], running.log_variances[0] = innovation_squares, log_variances
    return -1
