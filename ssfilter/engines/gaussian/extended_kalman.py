"""The extended Kalman filter, with its likelihood in innovation form.

The transition is made linear around the filtered state, and the observation around the predicted one. Any
distribution counts as a normal one with the same mean and variance there. For innovations e with variances s,
the log-likelihood is -Σ (log(2π s) + e²/s) / 2. With a diffuse first state each e is linear in a shift δ (see
`kalman_filter`), which is integrated out exactly.
"""

import contextlib
import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ssfilter.compiler.definitions.kalman import linearisation
from ssfilter.compiler.linearity import is_linear_gaussian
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
from ssfilter.engines.gaussian.wide_prior import FirstState
from ssfilter.engines.options import EngineOptions
from ssfilter.engines.panels import product
from ssfilter.engines.problem import LocatedError, Problem
from ssfilter.engines.protocol import Evaluation, States
from ssfilter.errors import EngineError
from ssfilter.results.coded_warnings import Code, CodedWarning
from ssfilter.tolerances import (
    FAR_DIFFUSE_GUESS,
    SMALLEST_DIFFUSE_EIGENVALUE,
    TOO_WIDE_PRIOR,
    WIDE_PRIOR,
)

_MOST_GUESSES = 3
_CALL_WORK = 5e4


class _Filtered(NamedTuple):
    """One forward pass."""

    first: FirstState
    inputs: FilterInputs
    history: History
    #: Σ e e'/s, where e holds an innovation at δ = 0 and then its derivatives by δ.
    squares: np.ndarray
    #: Σ log(2π s).
    log_variances: float
    #: The step at which it broke down, or -1.
    failed_at: int

    @property
    def widening(self) -> float:
        """The most by which the state's uncertainty multiplied an observation's variance, at some step."""
        widest, narrowest = self.history.variance_range.T
        ratio = float((widest / narrowest).max())
        # Rounding can make a variance negative before any narrow one has been seen.
        return max(ratio, 1e20) if self.failed_at >= 0 and widest.any() else ratio

    def split(self) -> FirstState:
        return self.first.split(self.history.first_cov, 1 / self.widening)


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


def _known_part(squares: np.ndarray, all_squares: np.ndarray, needed: np.ndarray) -> _DiffuseShift | None:
    """The part of δ that is determined so far, with the rest at 0; or None if an observation needs the rest.

    `needed` is the derivative by δ of that observation's standardised innovation. `all_squares` are those of
    the whole series, beside which a derivative that is only rounding error can be seen to be so.
    """
    information = squares[1:, 1:]
    diagonal = information.diagonal() + needed**2
    is_involved = diagonal > SMALLEST_DIFFUSE_EIGENVALUE**2 * all_squares.diagonal()[1:]
    unit = is_involved / np.sqrt(np.where(is_involved, diagonal, 1.0))
    eigenvalues, axes = np.linalg.eigh(information * np.outer(unit, unit))
    is_known, along_axes = eigenvalues > SMALLEST_DIFFUSE_EIGENVALUE, (needed * unit) @ axes
    if (along_axes[~is_known] ** 2).sum() > SMALLEST_DIFFUSE_EIGENVALUE:
        return None
    axes = axes[:, is_known] * unit[:, None]
    cov = (axes / eigenvalues[is_known]) @ axes.T
    return _DiffuseShift(np.append(1.0, -cov @ squares[1:, 0]), cov, math.nan)


def _rounding_warnings(filtered: _Filtered) -> tuple[CodedWarning, ...]:
    if filtered.widening < TOO_WIDE_PRIOR:
        return ()
    text = (
        f"The state's uncertainty is up to {filtered.widening:.0e} times an observation's least variance, so "
        "the Kalman filter has lost digits. If a first state is that wide, make it Diffuse."
    )
    return (CodedWarning(Code.APPROXIMATION, text),)


class ExtendedKalmanFilter:
    has_gradient = True

    def __init__(self, problem: Problem, options: EngineOptions) -> None:
        self.problem, self.options = problem, options
        self.layout = self._bind_kernels()
        self._first = FirstState.plain(problem.guess[0], problem.trace.diffuse)
        self._is_linear = is_linear_gaussian(problem.trace)
        # One number loses no digits in an update, but may in the smoother while it has not been observed.
        self._is_scalar = problem.size == 1 and bool(problem.seen[problem.is_first].any(axis=1).all())
        self._work = _CALL_WORK + problem.steps * (150 + problem.size**2 * (8 + problem.seen.shape[1]))

    def _bind_kernels(self) -> LinearLayout:
        """Prepare what `_forward_pass` calls, and return the layout of the linear models that it makes."""
        kernel = self.problem.bind(linearisation, {"previous": self.problem.size}, reads=LINEAR_MODEL_PARTS)
        self._address = kernel.address
        return kernel_layout(kernel, self.problem.seen.shape[1])

    @cached_property
    def _adjoint(self) -> AdjointKernel:
        return bind_adjoint(self.problem, self.layout)

    @cached_property
    def _for_each_group(self) -> list["ExtendedKalmanFilter"]:
        return [type(self)(self.problem.part(rows), self.options) for rows in self.problem.groups]

    def _forward_pass(self, inputs: FilterInputs, history: History, squares: np.ndarray) -> ForwardOutcome:
        if self._is_scalar:
            return forward_scalar(self._address, inputs, self.layout, history, squares)
        return kalman_filter.forward(self._address, None, inputs, self.layout, history, squares)

    def _filter_from(
        self, values: np.ndarray, first: FirstState, keep: bool, linear_models: np.ndarray | None = None
    ) -> _Filtered:
        """A forward pass. With `keep` its history holds every step, whose linear models may be given."""
        problem = self.problem
        (terms, n), observed = first.shift_means.shape, problem.seen.shape[1]
        kept = problem.steps if keep else 1
        history = History(
            linearisation=np.empty((kept, self.layout.size)) if linear_models is None else linear_models,
            mean=np.empty((kept, terms, n)),
            cov=np.empty((kept, n, n)),
            innovation=np.empty((kept, observed, terms)),
            variance=np.empty((kept, observed)),
            cross=np.empty((kept, observed, n)),
            first_cov=np.zeros((n, n)),
            variance_range=np.full((observed, 2), (0.0, math.inf)),
        )
        rows = problem.rows_at(values)
        inputs = FilterInputs(values, rows, problem.seen, first.guess, first.shift_means, first.cov)
        squares, log_variances = first.prior_terms()
        if linear_models is None:
            outcome = self._forward_pass(inputs, history, squares)
        else:
            outcome = kalman_filter.forward(0, None, inputs, self.layout, history, squares)
        return _Filtered(
            first, inputs, history, squares, log_variances + outcome.log_variances, outcome.failed_at
        )

    def _breakdown(self, step: int) -> LocatedError:
        message = (
            f"The Kalman filter broke down at {self.problem.place(step)}: "
            "a prediction is not finite, or its variance is not positive and finite."
        )
        if self.problem.trace.positive(first=False).any():
            message += " A Kalman filter can take a positive state below zero; laplace cannot."
        return LocatedError(message)

    def _recentred(self, filtered: _Filtered, keep: bool) -> _Filtered:
        """This pass, or another from a guess of the first state that is near enough to what the data say."""
        for _ in range(_MOST_GUESSES):
            if filtered.failed_at >= 0:
                raise self._breakdown(filtered.failed_at)
            squares = filtered.squares
            shift = -_invert_information(squares[1:, 1:])[0] @ squares[1:, 0]
            if -squares[0, 1:] @ shift < FAR_DIFFUSE_GUESS:
                return filtered
            filtered = self._filter_from(filtered.inputs.values, filtered.first.moved(shift), keep)
        raise EngineError("The Kalman filter cannot find the diffuse first state from its guess.")

    def _filter(self, filtered: _Filtered, keep: bool) -> _Filtered:
        """From a first pass, the one to use. For a linear model, it has a wide prior split."""
        if self._is_linear and filtered.widening > WIDE_PRIOR and len(self.problem.groups) == 1:
            with contextlib.suppress(EngineError):
                return self._recentred(
                    self._filter_from(filtered.inputs.values, filtered.split(), keep), keep
                )
        return self._recentred(filtered, keep)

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

    def _states(self, filtered: _Filtered, shift: _DiffuseShift) -> States:
        """A nonlinear model keeps its wide prior, on which its linear models depend, until they are known."""
        states = self._smoothed(filtered.history, shift)
        if filtered.widening > WIDE_PRIOR and not filtered.first.centre.size:
            again = self._filter_from(
                filtered.inputs.values, filtered.split(), True, filtered.history.linearisation
            )
            if again.failed_at < 0:
                with contextlib.suppress(EngineError):
                    return States(
                        states.mean, self._smoothed(again.history, _integrate_shift(again.squares)).cov
                    )
        return states

    def forward(self, values: np.ndarray) -> Iterator[FilterStep]:
        """Until δ is determined, rows have the log-likelihood 0. The row that determines it gets theirs."""
        first, _, history, all_squares, *_ = self._filter(
            self._filter_from(values, self._first, keep=True), keep=True
        )
        predicted_means = self._predicted_means(history)
        (squares, log_variances), loglik_so_far = first.prior_terms(), 0.0

        def state_without(t: int, later: np.ndarray, shift: _DiffuseShift | None) -> GaussianMoments | None:
            """The state at step t before its `later` observations, if δ has this distribution."""
            if shift is None:
                return None
            gains = history.cross[t, later] / history.variance[t, later, None]
            mean = history.mean[t] - history.innovation[t, later].T @ gains
            cov = history.cov[t] + history.cross[t, later].T @ gains
            return GaussianMoments(
                predicted_means[t] + shift.coefficients @ mean, cov + mean[1:].T @ shift.cov @ mean[1:]
            )

        for t, seen in enumerate(map(np.flatnonzero, self.problem.seen)):
            predicted = []
            for k, m in enumerate(seen):
                innovation, variance = history.innovation[t, m], history.variance[t, m]
                needed = innovation[1:] / math.sqrt(variance)
                predicted.append(state_without(t, seen[k:], _known_part(squares, all_squares, needed)))
                squares += np.outer(innovation, innovation) / variance
                log_variances += math.log(2 * math.pi * variance)
            try:
                shift = _integrate_shift(squares)
            except EngineError:
                shift = None
            filtered = state_without(t, seen[:0], shift)
            total = shift.partial_loglik - 0.5 * log_variances if shift else loglik_so_far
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
        filtered = self._filter_from(values, self._first, keep=gradient or states)
        if filtered.widening > WIDE_PRIOR and (states or self._is_linear) and len(self.problem.groups) > 1:
            # Only one group's prior can be split in a pass.
            each = [one.evaluate(values, gradient=gradient, states=states) for one in self._for_each_group]
            return product(each, [""] * len(each))
        filtered = self._filter(filtered, keep=gradient or states)
        shift = _integrate_shift(filtered.squares)
        loglik = shift.partial_loglik - 0.5 * filtered.log_variances
        if not math.isfinite(loglik):
            raise EngineError("The Kalman filter's likelihood is too small to represent.")
        score = None
        if gradient:
            moments = np.outer(shift.coefficients, shift.coefficients)
            moments[1:, 1:] += shift.cov
            score = loglik_gradient(self._adjoint, filtered.inputs, self.layout, filtered.history, moments)
        return Evaluation(
            loglik,
            score,
            states=self._states(filtered, shift) if states else None,
            warnings=_rounding_warnings(filtered),
            work=self._work * (1 + 2 * gradient + 2 * states),
        )
