"""The iterated extended Kalman filter: the model made linear and normal along its own smoothed path.

Smoothing a linear Gaussian model is one banded solve, so each pass is a Gauss-Newton step. The likelihood is
that of the linear model at the fixed point, and its gradient allows for how that path moves with the
parameters.
"""

import itertools
import math
from functools import cached_property

import numpy as np

from ssfilter.compiler.definitions.gauss_newton import gauss_newton, gauss_newton_adjoint, gauss_newton_mixed
from ssfilter.engines.gaussian.anderson import Pass, fixed_point
from ssfilter.engines.gaussian.banded import factor, solve
from ssfilter.engines.gaussian.path_kernels import (
    BandPositions,
    ExpansionKernel,
    GradientKernel,
    assemble,
    bind_gradient,
    derivatives_along,
    expand,
    gather,
    partial_gradient,
    sum_steps,
)
from ssfilter.engines.gaussian.path_search import GaussianPath, PathSearch
from ssfilter.engines.native import jit
from ssfilter.engines.options import EngineOptions
from ssfilter.engines.problem import Problem
from ssfilter.engines.protocol import Evaluation
from ssfilter.errors import EngineError
from ssfilter.tolerances import ITERATED_KALMAN_STEP, SAME_MODE


@jit
def _gauss_newton_step(
    kernel: ExpansionKernel,
    values: np.ndarray,
    columns: np.ndarray,
    at: BandPositions,
    path: np.ndarray,
    band: np.ndarray,
    expansion: np.ndarray,
) -> tuple[float, np.ndarray]:
    """The path's cost, and the path less the smoothed path of the model that is linear along it.

    It fills the band and the expansion. The cost is NaN if the Hessian is not positive definite.
    """
    steps, size = path.shape
    lanes = np.zeros((size, columns.shape[1]))
    step = np.zeros((steps, size))
    expand(kernel, values, columns, path, lanes, expansion)
    gather(expansion, kernel.by_previous, kernel.by_state, step)
    assemble(expansion[kernel.hessian :], at, band, 0.0)
    if factor(band, at.mapped) >= 0:
        return math.nan, step
    solve(band, at.mapped, step)
    return sum_steps(expansion[kernel.cost : kernel.cost + 1], steps)[0], step


class IteratedKalmanFilter(PathSearch):
    def __init__(self, problem: Problem, options: EngineOptions) -> None:
        super().__init__(problem, options, gauss_newton)

    @cached_property
    def _adjoint(self) -> GradientKernel:
        return bind_gradient(self.problem, gauss_newton_adjoint, inverse=self.positions.row.size)

    @cached_property
    def _mixed(self) -> GradientKernel:
        return bind_gradient(self.problem, gauss_newton_mixed, direction=2 * self.layout.size)

    def _weights(self, band: np.ndarray) -> np.ndarray:
        """The factor's diagonal, shaped as a path: 1 / sd of each free variable, and 0 for a multiplier."""
        n = self.layout.variables
        weights = np.zeros((self.problem.steps, self.layout.size))
        weights[:, :n] = band.diagonal(axis1=1, axis2=2)[::-1, :n]
        return weights

    def _fixed_point(self, values: np.ndarray, start: np.ndarray) -> GaussianPath | None:
        band, expansion = self.new_arrays()
        columns, n = self.problem.columns_at(values), self.layout.variables
        passes = itertools.count(1)

        def one_pass(path: np.ndarray) -> Pass:
            next(passes)
            cost, step = _gauss_newton_step(
                self.kernel, values, columns, self.positions, path, band, expansion
            )
            return Pass(cost, step, self._weights(band))

        path = fixed_point(one_pass, start, ITERATED_KALMAN_STEP)
        if path is None:
            return None
        # The multipliers had no weight in the test of convergence. One more pass gives them exactly.
        last = one_pass(path)
        path[:, n:] -= last.step[:, n:]
        return GaussianPath(self.layout, last.merit, path, band, expansion, self.bound.slices, next(passes))

    def approximate(self, values: np.ndarray, near: Evaluation | None) -> GaussianPath:
        """The first fixed point found. Without an earlier one, that beside a filtered path may be better."""
        ends = (self._fixed_point(values, start) for start in self.starts(values, near))
        found = next((end for end in ends if end), None)
        if (near is None or near.mode is None) and (found is None or self.needs_filtered_start):
            filtered = self.filtered_start(values)
            other = None if filtered is None else self._fixed_point(values, filtered)
            if other and (not found or other.loglik > found.loglik + SAME_MODE):
                found = other
        if found:
            return found
        raise EngineError(
            "The iterated Kalman filter found no path that its own smoother returns. The observations' means "
            "may not determine a diffuse state, or a variance may be zero or infinite."
        )

    def _gradient(self, values: np.ndarray, gaussian: GaussianPath) -> np.ndarray:
        """As for Laplace, except that the equation of the fixed point has a Jacobian that is only near H.

        So the direction H⁻¹ ∂f/∂u is found by iteration, with H as the preconditioner.
        """
        columns, mixed = self.problem.columns_at(values), self._mixed
        by_path = np.empty(gaussian.mode.shape)
        partial = partial_gradient(
            self._adjoint, values, columns, gaussian.mode, self.inverse_entries(gaussian), by_path
        )
        weights = self._weights(gaussian.band)
        # A linear problem needs no safeguard, so its merit just falls at every pass.
        merits = itertools.count(0, -1)

        def products(direction: np.ndarray) -> np.ndarray:
            return derivatives_along(
                mixed.address, mixed.output_size, values, columns, gaussian.mode, direction
            )

        def one_pass(direction: np.ndarray) -> Pass:
            step = np.empty_like(direction)
            gather(products(direction), mixed.by_previous, mixed.by_state, step)
            step -= by_path
            solve(gaussian.band, self.layout.mapped, step)
            return Pass(next(merits), step, weights)

        direction = fixed_point(one_pass, np.zeros_like(by_path), ITERATED_KALMAN_STEP)
        if direction is None:
            raise EngineError("The iterated Kalman filter's path does not vary smoothly with the parameters.")
        direction -= one_pass(direction).step
        by_parameters = products(direction)[mixed.by_parameters : mixed.by_parameters + values.size]
        return sum_steps(by_parameters - partial, self.problem.steps)

    @np.errstate(all="ignore")  # a pass that overflows is rejected
    def evaluate(
        self,
        values: np.ndarray,
        *,
        gradient: bool = False,
        states: bool = False,
        near: Evaluation | None = None,
    ) -> Evaluation:
        gaussian = self.approximate(values, near)
        score = self._gradient(values, gaussian) if gradient else None
        smoothed, work = self.smoothed(gaussian) if states else None, self.evaluation_work(gaussian, gradient)
        return Evaluation(gaussian.loglik, score, gaussian.mode, smoothed, work=work)
