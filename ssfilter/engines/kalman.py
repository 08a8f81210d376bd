"""The extended Kalman filter's likelihood, in innovation form.

The transition is linearised at the filtered state, and the observation at the predicted one. Any
distribution counts as a normal one with the same mean and variance there.
"""

import math
from functools import cached_property
from typing import ClassVar

import numpy as np

from ssfilter.engines import kalman_passes as passes
from ssfilter.engines.protocol import Evaluation, Problem, Sampling, States
from ssfilter.errors import EngineError

# With the guess this many squared standard errors off, taking its misfit out would lose digits. It is moved.
_FAR_GUESS = 1e6


class ExtendedKalmanFilter:
    samples: ClassVar[bool] = False
    has_gradient: ClassVar[bool] = True

    def __init__(self, problem: Problem, sampling: Sampling) -> None:
        self.problem = problem
        self.kernel = problem.kernel("linearisation")
        self.diffuse = np.flatnonzero(problem.trace.diffuse)
        at, observed = self.kernel.patterns, problem.seen.shape[1]
        transition = problem.size + 2 * observed
        noise = transition + at["transition_rows"].size
        self.layout = passes.Layout(
            innovation=problem.size,
            variance=problem.size + observed,
            transition=transition,
            noise=noise,
            design=noise + at["noise_rows"].size,
            transition_rows=at["transition_rows"],
            transition_columns=at["transition_columns"],
            noise_rows=at["noise_rows"],
            noise_columns=at["noise_columns"],
            design_starts=np.searchsorted(at["design_rows"], np.arange(observed + 1)),
            design_columns=at["design_columns"],
        )

    @cached_property
    def _adjoint_kernel(self) -> int:
        return self.problem.kernel("linearisation_adjoint").address

    def filter(
        self, values: np.ndarray, guess: np.ndarray, keep: bool
    ) -> tuple[passes.History, np.ndarray, float]:
        """The forward pass's history (of every step, with `keep`), Σ e e'/s and Σ log(2π s)."""
        problem = self.problem
        n, observed, terms = problem.size, problem.seen.shape[1], 1 + self.diffuse.size
        shapes = [(self.kernel.outputs,), (terms, n), (n, n), (observed, terms), (observed,), (observed, n)]
        history = passes.History(*(np.empty((problem.steps if keep else 1, *shape)) for shape in shapes))
        squares = np.zeros((terms, terms))
        failed_at, log_variances = passes.forward(
            self.kernel.address, values, problem.rows, problem.seen, self.layout,
            guess, self.diffuse, history, squares,
        )  # fmt: skip
        if failed_at >= 0:
            raise EngineError(
                f"The Kalman filter broke down at {problem.place(failed_at)}: "
                "a prediction is not finite, or its variance is not positive."
            )
        return history, squares, log_variances

    @staticmethod
    def _shift_cov(information: np.ndarray) -> tuple[np.ndarray, float]:
        """The covariance of the diffuse shift δ, and its log determinant."""
        scale = np.sqrt(np.diag(information))
        if np.isfinite(information).all() and (scale > 0).all():
            sizes, axes = np.linalg.eigh(information / np.outer(scale, scale))
            if (sizes > 1e-12).all():
                axes /= scale[:, None]
                return (axes / sizes) @ axes.T, -float(np.log(sizes).sum() + 2 * np.log(scale).sum())
        raise EngineError(
            "The Kalman filter cannot determine the diffuse first state: "
            "the means of the observations do not depend on every part of it."
        )

    def _states(self, history: passes.History, shift: np.ndarray, shift_cov: np.ndarray) -> States:
        pulls, precisions = np.empty_like(history.mean), np.empty_like(history.cov)
        passes.smooth(self.problem.seen, self.layout, history, pulls, precisions)
        mean = history.mean + pulls @ history.cov
        by_shift = mean[:, 1:]
        cov = history.cov - history.cov @ precisions @ history.cov
        cov += by_shift.transpose(0, 2, 1) @ shift_cov @ by_shift
        return States(history.linearisation[:, : self.problem.size] + shift @ mean, cov)

    @np.errstate(all="ignore")  # what overflows is refused below
    def evaluate(
        self,
        values: np.ndarray,
        *,
        gradient: bool = False,
        states: bool = False,
        near: Evaluation | None = None,
    ) -> Evaluation:
        problem = self.problem
        guess = problem.guess[0].copy()
        for _ in range(3):
            history, squares, log_variances = self.filter(values, guess, keep=gradient or states)
            shift_cov, log_determinant = self._shift_cov(squares[1:, 1:])
            shift = np.append(1.0, -shift_cov @ squares[1:, 0])
            if -squares[0, 1:] @ shift[1:] < _FAR_GUESS:
                break
            guess[self.diffuse] += shift[1:]
        else:
            raise EngineError("The Kalman filter cannot find the diffuse first state from its guess.")
        flat_prior = log_determinant + self.diffuse.size * math.log(2 * math.pi)
        loglik = 0.5 * float(flat_prior - log_variances - squares[0] @ shift)
        if not math.isfinite(loglik):
            raise EngineError("The Kalman filter's likelihood is too small to represent.")
        slope = None
        if gradient:
            moments = np.outer(shift, shift)
            moments[1:, 1:] += shift_cov
            slope = passes.adjoint(
                self._adjoint_kernel, values, problem.rows, problem.seen, self.layout,
                guess, history, moments,
            )  # fmt: skip
        return Evaluation(loglik, slope, states=self._states(history, shift, shift_cov) if states else None)
