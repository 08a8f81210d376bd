"""The Laplace approximation, with its exact gradient.

Let g be the negative joint log density of the data and the path's free variables, of which there are d. With
u the minimum of g, and H its Hessian there,

    loglik = -g(u) - log|H| / 2 + d log(2π) / 2.
"""

from functools import cached_property

import numpy as np

from ssfilter.compiler.definitions import laplace as kernels
from ssfilter.compiler.kernels import BoundKernel
from ssfilter.engines.gaussian import newton
from ssfilter.engines.gaussian.banded import solve
from ssfilter.engines.gaussian.path_kernels import (
    GradientKernel,
    bind_gradient,
    bind_path_kernel,
    derivatives_along,
    partial_gradient,
    sum_steps,
)
from ssfilter.engines.gaussian.path_search import GaussianPath, PathSearch
from ssfilter.engines.options import EngineOptions
from ssfilter.engines.problem import LocatedError, Problem
from ssfilter.engines.protocol import Evaluation
from ssfilter.errors import EngineError


class Laplace(PathSearch):
    def __init__(self, problem: Problem, options: EngineOptions) -> None:
        super().__init__(problem, kernels.expansion)
        self.options = options
        mapped_values = 0
        if self.layout.mapped:
            passes = {"previous": self.layout.variables, "state": self.layout.variables}
            mapped_values = problem.bind(kernels.mapped_values, passes, reads=["mapped"]).address
        self._search = newton.Search(
            self.kernel, mapped_values, problem.rows, problem.columns, self.positions, options.inner_tolerance
        )

    @cached_property
    def _adjoint(self) -> GradientKernel:
        return bind_gradient(self.problem, kernels.expansion_adjoint, inverse=self.positions.row.size)

    @cached_property
    def _mixed(self) -> BoundKernel:
        return bind_path_kernel(
            self.problem, kernels.mixed_derivative, ("by_parameters",), direction=2 * self.layout.size
        )

    def approximate(self, values: np.ndarray, near: Evaluation | None = None) -> GaussianPath:
        """The Gaussian at the first mode that a search finds. Raises `EngineError` if none finds one."""
        band, expansion = self.new_arrays()
        failures = []
        for mode in self.starts(values, near):
            outcome = newton.find_mode(self._search, values, mode, band, expansion)
            if outcome.status == newton.CONVERGED:
                return GaussianPath(
                    self.layout,
                    outcome.cost,
                    mode,
                    band,
                    expansion,
                    self.bound.slices,
                    iterations=outcome.iterations,
                    shortfall=0.5 * outcome.decrement,
                )
            failures.append((outcome.status, outcome.singular_at))
        raise self._failure(*max(failures))

    def _failure(self, status: int, singular_at: int) -> EngineError:
        failed = "The Laplace approximation failed"
        if status == newton.SINGULAR:
            place = self.problem.place(singular_at)
            return LocatedError(
                f"{failed}: the states have no single most probable value near {place}. "
                "The data may not determine a diffuse state, or a standard deviation may be almost zero."
            )
        if status == newton.IMPOSSIBLE:
            return EngineError(
                f"{failed}: the states and the data have no finite joint density on the starting path."
            )
        return EngineError(f"{failed}: the search for the most probable states did not converge.")

    def _gradient(self, values: np.ndarray, gaussian: GaussianPath) -> np.ndarray:
        """The log-likelihood's gradient by the parameters θ, allowing for how the mode moves with them.

        With f = g + log|H| / 2, it is (H⁻¹ ∂f/∂u)' ∂²g/∂u∂θ - ∂f/∂θ.
        """
        columns, mixed = self.problem.columns, self._mixed
        direction = np.empty(gaussian.mode.shape)
        partial = partial_gradient(
            self._adjoint, values, columns, self.positions, gaussian.mode, gaussian.inverse, direction
        )
        solve(gaussian.band, self.layout.mapped, direction)
        out = derivatives_along(mixed.address, mixed.output_size, values, columns, gaussian.mode, direction)
        return sum_steps(out[mixed.slices["by_parameters"]], self.problem.steps) - partial

    def evaluate(
        self,
        values: np.ndarray,
        *,
        gradient: bool = False,
        states: bool = False,
        near: Evaluation | None = None,
    ) -> Evaluation:
        gaussian = self.approximate(values, near)
        loglik = gaussian.loglik
        if self.options.inner_correction:
            loglik += gaussian.shortfall
        return Evaluation(
            loglik,
            gradient=self._gradient(values, gaussian) if gradient else None,
            mode=gaussian.mode,
            states=gaussian.states() if states else None,
            iterations=gaussian.iterations,
        )
