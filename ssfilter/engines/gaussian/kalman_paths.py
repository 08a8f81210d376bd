"""Whole paths from a Kalman filter's pass: draws of them, and the covariance between steps.

Both follow the filter's error ε, which is the state less its filtered mean. It passes through the same linear
steps as the state, and the smoother takes from it what the later innovations show. What is left is the
deviation from the smoothed mean, and does not depend on the data (Durbin and Koopman 2002).
"""

import numpy as np

from ssfilter.engines.gaussian.diffuse_shift import DiffuseShift
from ssfilter.engines.gaussian.kalman_arrays import FilterInputs, History, LinearLayout
from ssfilter.engines.gaussian.kalman_smoother import smooth
from ssfilter.engines.native import jit


@jit
def _filter_errors(
    seen: np.ndarray, at: LinearLayout, history: History, added: np.ndarray, errors: np.ndarray, is_late: bool
) -> None:
    """Turn the observations' own errors, in the history's `innovation`, into innovations; and fill ε.

    `added` joins ε at each step, before its observations unless it `is_late`. Each array's last axis is the
    path, and `errors` must be zero.
    """
    steps, n, count = errors.shape
    for t in range(steps):
        out, error = history.linearisation[t], errors[t]
        for k in range(at.transition_pattern.shape[1] if t else 0):
            i, j = at.transition_pattern[0, k], at.transition_pattern[1, k]
            for c in range(count):
                error[i, c] += out[at.transition + k] * errors[t - 1, j, c]
        if not is_late:
            error += added[t]
        for m in range(seen.shape[1]):
            if seen[t, m]:
                e = history.innovation[t, m]
                for k in range(at.design_starts[m], at.design_starts[m + 1]):
                    for c in range(count):
                        e[c] += out[at.design + k] * error[at.design_columns[k], c]
                for i in range(n):
                    gain = history.cross[t, m, i] / history.variance[t, m]
                    for c in range(count):
                        error[i, c] -= gain * e[c]
        if is_late:
            error += added[t]


def _root(cov: np.ndarray) -> np.ndarray:
    """A square root of each matrix, which may be singular and have very unequal scales."""
    sd = np.sqrt(cov.diagonal(axis1=-2, axis2=-1).clip(1e-300))[..., None]
    variances, axes = np.linalg.eigh(cov / sd / sd.swapaxes(-1, -2))
    return sd * axes * np.sqrt(np.where(variances > 1e-14, variances, 0.0))[..., None, :]


class SmoothedPaths:
    """For a pass whose history has every step's moments."""

    def __init__(self, inputs: FilterInputs, at: LinearLayout, history: History, shift: DiffuseShift) -> None:
        self.inputs, self.at, self.history, self.shift = inputs, at, history, shift
        self.size = history.cross.shape[2]

    def _gained(self, history: History) -> np.ndarray:
        """What the later innovations add to each filtered mean."""
        return history.cov @ smooth(self.inputs.seen, self.at, history)[:, :, self.size :]

    def _by_shift(self) -> np.ndarray:
        """The smoothed means' derivatives by δ."""
        return (self.history.mean + self._gained(self.history))[:, :, 1:]

    def _deviations(self, added: np.ndarray, observed: np.ndarray, is_late: bool) -> np.ndarray:
        history, errors = self.history._replace(innovation=observed), np.zeros_like(added)
        _filter_errors(self.inputs.seen, self.at, history, added, errors, is_late)
        return errors - self._gained(history)

    def draws(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Deviations from the smoothed means, by step, element and draw."""
        at, models, n = self.at, self.history.linearisation, self.size
        steps, observed = self.inputs.seen.shape
        noise = np.zeros((steps, n, n))
        noise[:, at.noise_pattern[0], at.noise_pattern[1]] = models[:, at.noise :][
            :, : at.noise_pattern.shape[1]
        ]
        if self.inputs.first_cov.size:
            noise[0] = self.inputs.first_cov
        sds = np.sqrt(np.where(self.inputs.seen, models[:, at.variance : at.variance + observed], 0.0))
        deviations = self._deviations(
            _root(noise) @ rng.standard_normal((steps, n, count)),
            sds[:, :, None] * rng.standard_normal((steps, observed, count)),
            is_late=False,
        )
        return deviations + self._by_shift() @ (
            _root(self.shift.cov) @ rng.standard_normal((len(self.shift.cov), count))
        )

    def covariance(self, steps: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """As `NormalSmoother.covariance`. In place of ε go its covariances with each quantity's own."""
        count, each = steps.size, np.arange(steps.size)
        added = np.zeros((len(self.inputs.seen), self.size, count))
        for step in np.unique(steps):
            added[step][:, steps == step] = self.history.cov[step] @ weights[steps == step].T
        later = self._deviations(added, np.zeros((*self.inputs.seen.shape, count)), is_late=True)
        # Entry (i, k) is right unless quantity i comes before quantity k.
        cov, by_shift, loadings = (
            np.empty((count, count)),
            self._by_shift(),
            np.empty((count, len(self.shift.cov))),
        )
        for step in np.unique(steps):
            own = each[steps == step]
            cov[own], loadings[own] = weights[own] @ later[step], weights[own] @ by_shift[step]
        return np.where(steps[:, None] >= steps, cov, cov.T) + loadings @ self.shift.cov @ loadings.T
