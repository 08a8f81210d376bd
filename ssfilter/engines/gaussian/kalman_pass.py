"""A finished forward pass of a Kalman filter, and the filtered and smoothed states that follow from it."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ssfilter.engines.forward import FilterStep, GaussianMoments
from ssfilter.engines.gaussian.collapsed_shift import (
    filtered_moments,
)
from ssfilter.engines.gaussian.diffuse_shift import (
    DiffuseShift,
    determined_shift,
    known_part,
)
from ssfilter.engines.gaussian.kalman_arrays import (
    FilterInputs,
    History,
    LinearLayout,
    Running,
)
from ssfilter.engines.gaussian.kalman_paths import SmoothedPaths
from ssfilter.engines.gaussian.kalman_smoother import smooth, smoothed_changes
from ssfilter.engines.gaussian.wide_prior import FirstState
from ssfilter.engines.protocol import States
from ssfilter.tolerances import FAR_DIFFUSE_GUESS

# The smoother takes its products in blocks of about this many numbers, which stay in the cache.
_BLOCK_NUMBERS = 30_000


class ForwardPass(NamedTuple):
    first: FirstState
    inputs: FilterInputs
    layout: LinearLayout
    history: History
    #: After the last row.
    running: Running
    #: The step at which it broke down, or -1.
    failed_at: int
    #: None if it broke down, or if the data do not determine δ.
    shift: DiffuseShift | None
    widening: float

    def has_near_guess(self) -> bool:
        assert self.shift
        shift = self.shift.coefficients[1:]
        return not shift.size or -self.running.squares[0, 1 : 1 + shift.size] @ shift < FAR_DIFFUSE_GUESS

    def split(self) -> FirstState:
        return self.first.split(self.history.first_cov, 1 / self.widening)

    @property
    def predicted_means(self) -> np.ndarray:
        return self.history.linearisation[:, self.layout.mean : self.layout.mean + self.running.state.size]

    def smoothed(self) -> States:
        assert self.shift
        history, n = self.history, self.running.state.size
        later, mean = smooth(self.inputs.seen, self.layout, history), self.predicted_means.copy()
        cov, length = np.empty(history.cov.shape), 1 + _BLOCK_NUMBERS // later[0].size
        for start in range(0, len(cov), length):
            rows = slice(start, start + length)
            filtered = history.cov[rows]
            gained = filtered @ later[rows]
            change, cov[rows] = self.shift.by_row(rows).averaged(
                history.mean[rows] + gained[:, :, n:], filtered - gained[:, :, :n] @ filtered
            )
            mean[rows] += change
        return States(mean, cov)

    def smoothed_means(self) -> States:
        assert self.shift
        changes = smoothed_changes(
            self.inputs.seen, self.layout, self.history, self.shift.by_row().coefficients
        )
        return States.partial(self.predicted_means + changes)

    def last_state(self) -> States:
        """It stands in every row. The last smoothed state is the filtered one."""
        assert self.shift
        mean, cov = filtered_moments(self.running, self.shift)
        return States.partial(np.broadcast_to(mean, (len(self.inputs.rows), mean.size)), cov)

    def paths(self) -> SmoothedPaths:
        assert self.shift
        return SmoothedPaths(self.inputs, self.layout, self.history, self.shift)

    def steps(self) -> Iterator[FilterStep]:
        """Until δ is determined, rows have the log-likelihood 0. The row that determines it gets theirs."""
        history, terms = self.history, len(self.first.shift_means)
        predicted_means, usual = self.predicted_means, self.running.squares.diagonal()[1:terms]
        so_far, loglik_so_far = self.first.running(self.inputs.seen.shape[1]), 0.0

        def state_without(t: int, later: np.ndarray, shift: DiffuseShift | None) -> GaussianMoments | None:
            """The state at step t before its `later` observations, if δ has this distribution."""
            if shift is None:
                return None
            gains = history.cross[t, later].T / history.variance[t, later]
            mean, cov = shift.averaged(
                history.mean[t] - gains @ history.innovation[t, later],
                history.cov[t] + gains @ history.cross[t, later],
            )
            return GaussianMoments(predicted_means[t] + mean, cov)

        for t, seen in enumerate(map(np.flatnonzero, self.inputs.seen)):
            predicted = []
            for k, m in enumerate(seen):
                innovation, variance = history.innovation[t, m], history.variance[t, m]
                needed = innovation[1:] / math.sqrt(variance)
                predicted.append(state_without(t, seen[k:], known_part(so_far.squares, usual, needed)))
                so_far.squares[:terms, :terms] += np.outer(innovation, innovation) / variance
                so_far.log_variances[0] += math.log(2 * math.pi * variance)
            shift = determined_shift(so_far.squares, terms)
            total = shift.partial_loglik - 0.5 * so_far.log_variances.item() if shift else loglik_so_far
            yield FilterStep(total - loglik_so_far, predicted, state_without(t, seen[:0], shift))
            loglik_so_far = total
