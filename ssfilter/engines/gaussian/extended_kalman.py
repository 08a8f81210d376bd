"""The extended and the unscented Kalman filter: likelihoods in innovation form.

The transition is made linear around the filtered state, and the observation around the predicted one. Any
distribution counts as a normal one with the same mean and variance there.
"""

import contextlib
import math
from collections.abc import Iterator

import numpy as np

from ssfilter.compiler.kernels import stride_for
from ssfilter.engines.forward import FilterStep, GaussianMoments
from ssfilter.engines.gaussian import kalman_filter as passes
from ssfilter.engines.gaussian.kalman_scalar import forward_scalar
from ssfilter.engines.gaussian.unscented_transform import Sigma, SigmaKernel
from ssfilter.engines.options import EngineOptions
from ssfilter.engines.problem import Problem
from ssfilter.engines.protocol import Evaluation, States
from ssfilter.errors import EngineError

# With the guess this many squared standard errors off, taking its misfit out would lose digits. It is moved.
_FAR_GUESS = 1e6


class ExtendedKalmanFilter:
    has_gradient = True

    def __init__(self, problem: Problem, options: EngineOptions) -> None:
        self.problem, self.diffuse = problem, np.flatnonzero(problem.trace.diffuse)
        self.sigma: Sigma | None = None
        self.address, at = self._linearisation()
        observed = problem.seen.shape[1]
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

    def _linearisation(self) -> tuple[int, dict[str, np.ndarray]]:
        kernel = self.problem.kernel("linearisation")
        return kernel.address, kernel.patterns

    def filter(
        self, values: np.ndarray, guess: np.ndarray, keep: bool
    ) -> tuple[passes.History, np.ndarray, float]:
        """The forward pass's history (of every step, with `keep`), Σ e e'/s and Σ log(2π s)."""
        problem = self.problem
        n, observed, terms = problem.size, problem.seen.shape[1], 1 + self.diffuse.size
        outputs = self.layout.design + self.layout.design_columns.size
        shapes = [(outputs,), (terms, n), (n, n), (observed, terms), (observed,), (observed, n)]
        history = passes.History(*(np.empty((problem.steps if keep else 1, *shape)) for shape in shapes))
        squares = np.zeros((terms, terms))
        model = values, problem.rows, problem.seen, self.layout, guess
        if n == 1 and self.sigma is None:
            failed_at, log_variances = forward_scalar(self.address, *model, history, squares)
        else:
            failed_at, log_variances = passes.forward(
                self.address, self.sigma, *model, self.diffuse, history, squares
            )
        if failed_at >= 0:
            raise EngineError(
                f"The Kalman filter broke down at {problem.place(failed_at)}: "
                "a prediction is not finite, or its variance is not positive and finite."
                + " A Kalman filter can take a positive state below zero; laplace cannot."
                * bool(problem.trace.positive(first=False).any())
            )
        return history, squares, log_variances

    @staticmethod
    def _shift_cov(information: np.ndarray) -> tuple[np.ndarray, float]:
        """The covariance of the diffuse shift δ, and its log determinant."""
        if information.size == 0:
            return information, 0.0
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

    def _settled(
        self, values: np.ndarray, keep: bool
    ) -> tuple[np.ndarray, passes.History, np.ndarray, float]:
        """A guess near enough to the data, and the forward pass from it."""
        guess = self.problem.guess[0].copy()
        for _ in range(3):
            history, squares, log_variances = self.filter(values, guess, keep)
            shift = -self._shift_cov(squares[1:, 1:])[0] @ squares[1:, 0]
            if -squares[0, 1:] @ shift < _FAR_GUESS:
                return guess, history, squares, log_variances
            guess[self.diffuse] += shift
        raise EngineError("The Kalman filter cannot find the diffuse first state from its guess.")

    def _integrated(self, squares: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """(1, δ), the covariance of δ, and the log-likelihood apart from its variances' logs."""
        shift_cov, log_determinant = self._shift_cov(squares[1:, 1:])
        shift = np.append(1.0, -shift_cov @ squares[1:, 0])
        flat_prior = log_determinant + self.diffuse.size * math.log(2 * math.pi)
        return shift, shift_cov, 0.5 * float(flat_prior - squares[0] @ shift)

    def forward(self, values: np.ndarray) -> Iterator[FilterStep]:
        history, n = self._settled(values, keep=True)[1], self.problem.size
        squares, log_variances, known = np.zeros((1 + self.diffuse.size,) * 2), 0.0, 0.0

        def belief(t: int, later: np.ndarray) -> GaussianMoments | None:
            """Of the state at step t, without its `later` observations."""
            gains = history.cross[t, later] / history.variance[t, later, None]
            mean = history.mean[t] - history.innovation[t, later].T @ gains
            cov = history.cov[t] + history.cross[t, later].T @ gains
            with contextlib.suppress(EngineError):
                shift, shift_cov, _ = self._integrated(squares)
                return GaussianMoments(
                    history.linearisation[t, :n] + shift @ mean, cov + mean[1:].T @ shift_cov @ mean[1:]
                )
            return None

        for t, seen in enumerate(map(np.flatnonzero, self.problem.seen)):
            before = []
            for k, m in enumerate(seen):
                before.append(belief(t, seen[k:]))
                squares += (
                    np.outer(history.innovation[t, m], history.innovation[t, m]) / history.variance[t, m]
                )
                log_variances += math.log(2 * math.pi * history.variance[t, m])
            filtered = belief(t, seen[:0])
            total = self._integrated(squares)[2] - 0.5 * log_variances if filtered else known
            yield FilterStep(total - known, before, filtered)
            known = total

    @np.errstate(all="ignore")  # what overflows is refused below
    def evaluate(
        self,
        values: np.ndarray,
        *,
        gradient: bool = False,
        states: bool = False,
        near: Evaluation | None = None,
    ) -> Evaluation:
        problem, gradient = self.problem, gradient and self.has_gradient
        guess, history, squares, log_variances = self._settled(values, keep=gradient or states)
        shift, shift_cov, loglik = self._integrated(squares)
        loglik -= 0.5 * log_variances
        if not math.isfinite(loglik):
            raise EngineError("The Kalman filter's likelihood is too small to represent.")
        slope = None
        if gradient:
            moments = np.outer(shift, shift)
            moments[1:, 1:] += shift_cov
            slope = passes.adjoint(
                problem.kernel("linearisation_adjoint").address, values, problem.rows, problem.seen,
                self.layout, guess, history, moments,
            )  # fmt: skip
        return Evaluation(loglik, slope, states=self._states(history, shift, shift_cov) if states else None)


class UnscentedKalmanFilter(ExtendedKalmanFilter):
    has_gradient = False

    def _linearisation(self) -> tuple[int, dict[str, np.ndarray]]:
        n, m = self.problem.size, self.problem.seen.shape[1]
        kernels = [self.problem.kernel(name) for name in ("sigma_states", "sigma_observations")]
        states, observations = (
            SigmaKernel(kernel.address, size, kernel.patterns["cov_rows"], kernel.patterns["cov_columns"])
            for kernel, size in zip(kernels, (n, m), strict=True)
        )
        stride, most = stride_for(2 * n + 1), max(n, m)
        shapes = (n, stride), (max(k.outputs for k in kernels), stride), (n, n), most, (most, n), (most, most)
        self.sigma = Sigma(states, observations, *map(np.zeros, shapes))
        patterns = {}
        for name, height in (("transition", n), ("noise", n), ("design", m)):
            patterns[f"{name}_rows"], patterns[f"{name}_columns"] = np.divmod(np.arange(height * n), n)
        return 0, patterns
