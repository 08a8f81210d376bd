"""The extended Kalman filter, with its likelihood in innovation form.

The transition is made linear around the filtered state, and the observation around the predicted one. Any
distribution counts as a normal one with the same mean and variance there. For innovations e with variances s,
the log-likelihood is -Σ (log(2π s) + e²/s) / 2. With a diffuse first state each e is linear in a shift δ (see
`kalman_filter`), which is integrated out exactly.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ssfilter.compiler.definitions.kalman import linearisation
from ssfilter.engines.forward import FilterStep, GaussianMoments
from ssfilter.engines.gaussian import kalman_filter
from ssfilter.engines.gaussian.kalman_arrays import (
    LINEAR_MODEL_PARTS,
    FilterInputs,
    ForwardOutcome,
    History,
    LinearLayout,
    kernel_layout,
)
from ssfilter.engines.gaussian.kalman_gradient import AdjointKernel, bind_adjoint, loglik_gradient
from ssfilter.engines.gaussian.kalman_scalar import forward_scalar
from ssfilter.engines.gaussian.kalman_smoother import smooth
from ssfilter.engines.options import EngineOptions
from ssfilter.engines.problem import LocatedError, Problem
from ssfilter.engines.protocol import Evaluation, States
from ssfilter.errors import EngineError
from ssfilter.tolerances import FAR_DIFFUSE_GUESS, SMALLEST_DIFFUSE_EIGENVALUE

_MOST_GUESSES = 3


class _Filtered(NamedTuple):
    """One forward pass."""

    inputs: FilterInputs
    history: History
    #: Σ e e'/s, where e holds an innovation at δ = 0 and then its derivatives by δ.
    squares: np.ndarray
    #: Σ log(2π s).
    log_variances: float


class _DiffuseShift(NamedTuple):
    """The distribution of δ given the observations, and what integrating it out leaves."""

    #: (1, E[δ]). Its product with one of the filter's means, which is a matrix, is the mean of the state.
    coefficients: np.ndarray
    cov: np.ndarray
    #: The log-likelihood without its term -Σ log(2π s) / 2.
    partial_loglik: float


def _invert_information(information: np.ndarray) -> tuple[np.ndarray, float]:
    """The covariance of δ, and the log of its determinant. Raises if the data do not determine δ."""
    if information.size == 0:
        return information, 0.0
    scale = np.sqrt(np.diag(information))
    if np.isfinite(information).all() and (scale > 0).all():
        eigenvalues, axes = np.linalg.eigh(information / np.outer(scale, scale))
        if (eigenvalues > SMALLEST_DIFFUSE_EIGENVALUE).all():
            axes /= scale[:, None]
            return (axes / eigenvalues) @ axes.T, -float(np.log(eigenvalues).sum() + 2 * np.log(scale).sum())
    raise EngineError(
        "The Kalman filter cannot determine the diffuse first state: "
        "the means of the observations do not depend on every part of it."
    )


def _integrate_shift(squares: np.ndarray) -> _DiffuseShift:
    cov, log_determinant = _invert_information(squares[1:, 1:])
    coefficients = np.append(1.0, -cov @ squares[1:, 0])
    flat_prior = log_determinant + len(cov) * math.log(2 * math.pi)
    return _DiffuseShift(coefficients, cov, 0.5 * float(flat_prior - squares[0] @ coefficients))


class ExtendedKalmanFilter:
    has_gradient = True

    def __init__(self, problem: Problem, options: EngineOptions) -> None:
        self.problem = problem
        self.diffuse = np.flatnonzero(problem.trace.diffuse)
        self.layout = self._bind_kernels()

    def _bind_kernels(self) -> LinearLayout:
        """Prepare what `_forward_pass` calls, and return the layout of the linear models that it makes."""
        kernel = self.problem.bind(linearisation, {"previous": self.problem.size}, reads=LINEAR_MODEL_PARTS)
        self._address = kernel.address
        return kernel_layout(kernel, self.problem.seen.shape[1])

    @cached_property
    def _adjoint(self) -> AdjointKernel:
        return bind_adjoint(self.problem, self.layout)

    def _forward_pass(self, inputs: FilterInputs, history: History, squares: np.ndarray) -> ForwardOutcome:
        if self.problem.size == 1:
            return forward_scalar(self._address, inputs, self.layout, history, squares)
        return kalman_filter.forward(self._address, None, inputs, self.layout, history, squares)

    def _filter_from(self, values: np.ndarray, guess: np.ndarray, keep: bool) -> _Filtered:
        """A forward pass from this guess of the first state. With `keep`, its history holds every step."""
        problem = self.problem
        n, observed, terms = problem.size, problem.seen.shape[1], 1 + self.diffuse.size
        kept = problem.steps if keep else 1
        history = History(
            linearisation=np.empty((kept, self.layout.size)),
            mean=np.empty((kept, terms, n)),
            cov=np.empty((kept, n, n)),
            innovation=np.empty((kept, observed, terms)),
            variance=np.empty((kept, observed)),
            cross=np.empty((kept, observed, n)),
        )
        inputs = FilterInputs(values, problem.rows, problem.seen, guess, self.diffuse)
        squares = np.zeros((terms, terms))
        outcome = self._forward_pass(inputs, history, squares)
        if outcome.failed_at >= 0:
            message = (
                f"The Kalman filter broke down at {problem.place(outcome.failed_at)}: "
                "a prediction is not finite, or its variance is not positive and finite."
            )
            if problem.trace.positive(first=False).any():
                message += " A Kalman filter can take a positive state below zero; laplace cannot."
            raise LocatedError(message)
        return _Filtered(inputs, history, squares, outcome.log_variances)

    def _filter(self, values: np.ndarray, keep: bool) -> _Filtered:
        """A forward pass from a guess of the first state that is near enough to what the data say."""
        guess = self.problem.guess[0].copy()
        for _ in range(_MOST_GUESSES):
            filtered = self._filter_from(values, guess, keep)
            squares = filtered.squares
            shift = -_invert_information(squares[1:, 1:])[0] @ squares[1:, 0]
            if -squares[0, 1:] @ shift < FAR_DIFFUSE_GUESS:
                return filtered
            guess[self.diffuse] += shift
        raise EngineError("The Kalman filter cannot find the diffuse first state from its guess.")

    def _predicted_means(self, history: History) -> np.ndarray:
        return history.linearisation[:, self.layout.mean : self.layout.mean + self.problem.size]

    def _smoothed(self, history: History, shift: _DiffuseShift) -> States:
        scores, informations = np.empty_like(history.mean), np.empty_like(history.cov)
        smooth(self.problem.seen, self.layout, history, scores, informations)
        mean = history.mean + scores @ history.cov
        by_shift = mean[:, 1:]
        cov = history.cov - history.cov @ informations @ history.cov
        cov += by_shift.transpose(0, 2, 1) @ shift.cov @ by_shift
        return States(self._predicted_means(history) + shift.coefficients @ mean, cov)

    def forward(self, values: np.ndarray) -> Iterator[FilterStep]:
        """Until δ is determined, rows have the log-likelihood 0. The row that determines it gets theirs."""
        history = self._filter(values, keep=True).history
        predicted_means = self._predicted_means(history)
        squares = np.zeros((1 + self.diffuse.size, 1 + self.diffuse.size))
        log_variances = loglik_so_far = 0.0

        def state_without(t: int, later: np.ndarray) -> GaussianMoments | None:
            """The state at step t before its `later` observations, or None if it is still diffuse."""
            gains = history.cross[t, later] / history.variance[t, later, None]
            mean = history.mean[t] - history.innovation[t, later].T @ gains
            cov = history.cov[t] + history.cross[t, later].T @ gains
            try:
                shift = _integrate_shift(squares)
            except EngineError:
                return None
            return GaussianMoments(
                predicted_means[t] + shift.coefficients @ mean, cov + mean[1:].T @ shift.cov @ mean[1:]
            )

        for t, seen in enumerate(map(np.flatnonzero, self.problem.seen)):
            predicted = []
            for k, m in enumerate(seen):
                predicted.append(state_without(t, seen[k:]))
                innovation, variance = history.innovation[t, m], history.variance[t, m]
                squares += np.outer(innovation, innovation) / variance
                log_variances += math.log(2 * math.pi * variance)
            filtered = state_without(t, seen[:0])
            total = (
                _integrate_shift(squares).partial_loglik - 0.5 * log_variances if filtered else loglik_so_far
            )
            yield FilterStep(total - loglik_so_far, predicted, filtered)
            loglik_so_far = total

    @np.errstate(all="ignore")  # what overflows is refused below
    def evaluate(
        self,
        values: np.ndarray,
        *,
        gradient: bool = False,
        states: bool = False,
        near: Evaluation | None = None,
    ) -> Evaluation:
        gradient = gradient and self.has_gradient
        filtered = self._filter(values, keep=gradient or states)
        shift = _integrate_shift(filtered.squares)
        loglik = shift.partial_loglik - 0.5 * filtered.log_variances
        if not math.isfinite(loglik):
            raise EngineError("The Kalman filter's likelihood is too small to represent.")
        score = None
        if gradient:
            moments = np.outer(shift.coefficients, shift.coefficients)
            moments[1:, 1:] += shift.cov
            score = loglik_gradient(self._adjoint, filtered.inputs, self.layout, filtered.history, moments)
        return Evaluation(loglik, score, states=self._smoothed(filtered.history, shift) if states else None)
