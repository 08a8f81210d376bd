"""The Kalman filter's forward pass for a state of one element, which stays in the processor's registers."""

import math

import numpy as np

from ssfilter.engines.gaussian.kalman_filter import History, Layout
from ssfilter.engines.interrupts import heed_interrupt
from ssfilter.engines.native import call_kernel, jit


@jit
def forward_scalar(
    kernel: int, values: np.ndarray, rows: np.ndarray, seen: np.ndarray, at: Layout,
    guess: np.ndarray, history: History, squares: np.ndarray,
) -> tuple[int, float]:  # fmt: skip
    """As `kalman_passes.forward`. `pull` is the mean's derivative by the diffuse shift, if there is one."""
    linearisations, means, covs, innovations, variances, crosses = history
    state, row, out, starts = (
        guess.copy(),
        np.empty(rows.shape[1]),
        np.empty(linearisations.shape[1]),
        at.design_starts,
    )
    is_diffuse, has_slope, has_noise = (
        squares.shape[0] > 1,
        at.transition_rows.size > 0,
        at.noise_rows.size > 0,
    )
    pull = cov = log_variances = own = crossed = pulled = done = 0.0
    keep = covs.shape[0] == rows.shape[0]
    for t in range(rows.shape[0]):
        done = heed_interrupt(done + 100 * seen.shape[1])
        for j in range(row.size):
            row[j] = rows[t, j]
        call_kernel(kernel, 1, 1, values, row, state, state, values, out)
        slope = out[at.transition] if has_slope else 0.0
        mean, cov = 0.0, slope * slope * cov + (out[at.noise] if has_noise else 0.0)
        pull = 1.0 * is_diffuse if t == 0 else slope * pull if abs(slope * pull) >= 1e-100 else 0.0
        for m in range(seen.shape[1]):
            if not seen[t, m]:
                continue
            h, r = out[at.design + starts[m]] if starts[m + 1] > starts[m] else 0.0, out[at.variance + m]
            e, by_shift, u = out[at.innovation + m] - h * mean, -h * pull, h * cov
            s = r + h * u
            if not (r >= 0 and 0 < s < math.inf and math.isfinite(e)):
                return t, log_variances
            inverse = 1 / s
            log_variances += math.log(2 * math.pi * s)
            own, crossed = own + e * (e * inverse), crossed + by_shift * (e * inverse)
            pulled += by_shift * (by_shift * inverse)
            mean, pull, cov = mean + u * inverse * e, pull * (r * inverse), cov * (r * inverse)
            if keep:
                innovations[t, m, -1] = by_shift
                innovations[t, m, 0], variances[t, m], crosses[t, m, 0] = e, s, u
        state[0] = out[0] + mean
        if not math.isfinite(state[0] + cov):
            return t, log_variances
        if keep:
            means[t, -1, 0] = pull
            means[t, 0, 0], covs[t, 0, 0] = mean, cov
            for j in range(out.size):
                linearisations[t, j] = out[j]
    squares[0, -1], squares[-1, 0], squares[-1, -1] = crossed, crossed, pulled
    squares[0, 0] = own
    return -1, log_variances
