"""The Laplace approximation, with its exact gradient.

With u the mode of the cost g over the whole path and H its Hessian there,
loglik = -g(u) - log|H| / 2 + (size of u) log(2π) / 2.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from ssfilter.engines import newton
from ssfilter.engines.banded import band_shape, invert, solve
from ssfilter.engines.native import call_kernel, jit
from ssfilter.engines.paths import run_forward
from ssfilter.engines.protocol import Evaluation, Problem, Sampling, States
from ssfilter.errors import EngineError


@dataclass(frozen=True)
class Gaussian:
    """The normal distribution of the path that matches the true one at its mode."""

    loglik: float
    mode: np.ndarray
    #: The Cholesky factor of its precision, laid out as `banded` describes.
    band: np.ndarray
    #: Each step's cost, gradient and Hessian entries at the mode, with a lane for each step.
    expansion: np.ndarray

    @cached_property
    def inverse(self) -> np.ndarray:
        inverse = np.empty_like(self.band)
        invert(self.band, inverse)
        return inverse

    def states(self) -> States:
        upper = np.triu(self.inverse[:, :, : self.mode.shape[1]])
        return States(self.mode, upper + np.triu(upper, 1).transpose(0, 2, 1))


@jit
def _gradient(
    kernels: tuple[int, int],
    values: np.ndarray,
    data: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    mode: np.ndarray,
    band: np.ndarray,
    inverse: np.ndarray,
) -> np.ndarray:
    """With f = g + log|H| / 2, the total derivative is ∂f/∂θ - (H⁻¹ ∂f/∂u)' ∂²g/∂u∂θ."""
    steps, n, width = band.shape
    stride, count = data.shape[1], values.size
    lanes, extra = np.zeros((n, stride)), np.zeros((max(rows.size, 2 * n), stride))
    partial, mixed = np.zeros((2 * n + count, stride)), np.zeros((count, stride))
    newton.spread(mode, lanes, steps)
    for k in range(rows.size):
        i, j = rows[k], columns[k]
        lag = 1 if i < n else 0
        row, column = i % n, j % n + (width // 2 if i < n <= j else 0)
        for t in range(lag, steps):
            extra[k, t] = inverse[t - lag, row, column]
    call_kernel(kernels[0], steps, stride, values, data, lanes, lanes[:, 1:], extra, partial)
    direction = np.zeros((steps + 1, width // 2))
    newton.gather(partial, direction, n)
    solve(band, direction)
    for i in range(n):
        for t in range(steps):
            extra[i, t] = direction[t - 1, i] if t else 0.0
            extra[n + i, t] = direction[t, i]
    call_kernel(kernels[1], steps, stride, values, data, lanes, lanes[:, 1:], extra, mixed)
    gradient = np.zeros(count)
    for k in range(count):
        total = 0.0
        for t in range(steps):
            total += mixed[k, t] - partial[2 * n + k, t]
        gradient[k] = total
    return gradient


class Laplace:
    samples: ClassVar[bool] = False
    has_gradient: ClassVar[bool] = True

    def __init__(self, problem: Problem, sampling: Sampling) -> None:
        self.problem = problem
        self.expansion = problem.kernel("expansion")
        self.pattern = self.expansion.patterns["hessian_rows"], self.expansion.patterns["hessian_columns"]

    @cached_property
    def _gradient_kernels(self) -> tuple[int, int]:
        return self.problem.kernel("adjoint").address, self.problem.kernel("mixed").address

    def _starts(self, values: np.ndarray) -> Iterator[np.ndarray]:
        """The guessed path and, should that fail, the path that the model takes without noise."""
        problem = self.problem
        yield problem.guess
        noise = np.zeros_like(problem.guess)
        noise[0] = np.where(problem.trace.diffuse, problem.guess[0], 0.0)
        yield run_forward(problem, values, noise)

    def approximate(self, values: np.ndarray, near: Evaluation | None = None) -> Gaussian:
        problem = self.problem
        band = np.empty(band_shape(problem.steps, problem.size))
        expansion = np.empty((self.expansion.outputs, problem.columns.shape[1]))
        failures = []
        for start in self._starts(values) if near is None or near.mode is None else [near.mode]:
            mode = start.copy()
            status, step, cost = newton.find_mode(
                self.expansion.address, values, problem.columns, *self.pattern, mode, band, expansion
            )
            if status == newton.FOUND:
                half_log_determinant = np.log(band.diagonal(axis1=1, axis2=2)).sum()
                loglik = -cost - half_log_determinant + 0.5 * mode.size * math.log(2 * math.pi)
                return Gaussian(float(loglik), mode, band, expansion)
            failures.append((status, step))
        status, step = max(failures)
        reasons = {
            newton.IMPOSSIBLE: "the states and the data have no finite joint density on the starting path",
            newton.SINGULAR: f"the states have no single most probable value near {problem.place(step)}. "
            "The data may not determine a diffuse state, or a standard deviation may be almost zero",
            newton.UNFINISHED: "the search for the most probable states did not converge",
        }
        raise EngineError(f"The Laplace approximation failed: {reasons[status]}.")

    def evaluate(
        self,
        values: np.ndarray,
        *,
        gradient: bool = False,
        states: bool = False,
        near: Evaluation | None = None,
    ) -> Evaluation:
        found = self.approximate(values, near)
        slope = None
        if gradient:
            arrays = found.mode, found.band, found.inverse
            slope = _gradient(self._gradient_kernels, values, self.problem.columns, *self.pattern, *arrays)
        return Evaluation(found.loglik, slope, found.mode, found.states() if states else None)
