"""The Laplace approximation, with its exact gradient.

Let g be the negative joint log density of the data and the path's free variables, of which there are d. With
u the minimum of g, and H its Hessian there,

    loglik = -g(u) - log|H| / 2 + d log(2π) / 2.
"""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Protocol, TypeVar

import numpy as np

from ssfilter.compiler.definitions import laplace as kernels
from ssfilter.compiler.kernels import BoundKernel
from ssfilter.engines.gaussian import newton
from ssfilter.engines.gaussian.path_kernels import (
    GradientKernel,
    bind_gradient,
    bind_path_kernel,
    derivatives_along,
    partial_gradient,
)
from ssfilter.engines.gaussian.path_search import GaussianPath, PathSearch
from ssfilter.engines.gaussian.small_band import band_kernels, solve
from ssfilter.engines.options import EngineOptions
from ssfilter.engines.problem import LocatedError, Problem
from ssfilter.engines.protocol import Evaluation
from ssfilter.errors import EngineError
from ssfilter.tolerances import SAME_MODE


class _Descent(Protocol):
    @property
    def loglik(self) -> float: ...

    @property
    def is_convex(self) -> bool: ...


Found = TypeVar("Found", bound=_Descent)


class Laplace(PathSearch):
    def __init__(self, problem: Problem, options: EngineOptions) -> None:
        super().__init__(problem, options, kernels.expansion)
        mapped_values = 0
        if self.layout.mapped:
            passes = {"previous": self.layout.variables, "state": self.layout.variables}
            mapped_values = problem.bind(kernels.mapped_values, passes, reads=["mapped"]).address
        self._search = newton.Search(
            self.kernel,
            mapped_values,
            problem.rows,
            problem.columns,
            self.positions,
            band_kernels(self.layout),
            tolerance=options.inner_tolerance,
            most_iterations=newton.MOST_ITERATIONS,
            observation_weight=1.0,
            unobserved=problem.columns,
        )

    def search_at(self, values: np.ndarray) -> newton.Search:
        """What Newton's method needs, at these parameter values."""
        if not self.problem.trace.look_aheads:
            return self._search
        columns = self.problem.columns_at(values)
        return self._search._replace(rows=self.problem.rows_at(values), columns=columns, unobserved=columns)

    @cached_property
    def _adjoint(self) -> GradientKernel:
        return bind_gradient(self.problem, kernels.expansion_adjoint, inverse=self.positions.row.size)

    @cached_property
    def _mixed(self) -> BoundKernel:
        return bind_path_kernel(
            self.problem, kernels.mixed_derivative, ("by_parameters",), direction=2 * self.layout.size
        )

    def _descend(self, values: np.ndarray, mode: np.ndarray) -> GaussianPath | newton.Outcome:
        """The Gaussian at the mode to which this start is moved, or else how the search failed."""
        band, expansion = self.new_arrays()
        outcome = newton.find_mode(self.search_at(values), values, mode, band, None, expansion, mode[:0])
        if outcome.status != newton.CONVERGED:
            return outcome
        return GaussianPath(
            self.layout,
            outcome.cost,
            mode,
            band,
            expansion,
            self.bound.slices,
            iterations=outcome.iterations,
            shortfall=0.5 * outcome.decrement,
            is_convex=outcome.is_convex,
        )

    def approximate(self, values: np.ndarray, near: Evaluation | None = None) -> GaussianPath:
        """The Gaussian at the mode. Raises `EngineError` if there is none."""
        return self._best_descent(values, near, self._descend)

    def _best_descent(
        self,
        values: np.ndarray,
        near: Evaluation | None,
        descend: Callable[[np.ndarray, np.ndarray], Found | newton.Outcome],
    ) -> Found:
        """The first mode that a search finds.

        If that search began without an earlier mode and met a cost that is not convex, there may be better
        modes. The one beside a filtered path is then taken, if it is better.
        """
        failures, found = [], None
        for start in self.starts(values, near):
            end = descend(values, start)
            if not isinstance(end, newton.Outcome):
                found = end
                break
            failures.append((end.status, end.singular_at))
        is_fresh = near is None or near.mode is None
        # An angle's density has a mode for each turn, and is convex around all of them.
        is_convex = found is not None and found.is_convex and not self.problem.trace.has_own_innovations
        if is_fresh and (found is None or (not is_convex and self.needs_filtered_start)):
            filtered = self.filtered_start(values)
            if filtered is not None and not isinstance(other := descend(values, filtered), newton.Outcome):
                is_better = found is None or other.loglik > found.loglik + SAME_MODE
                found = other if is_better else found
        if found is None:
            raise self._failure(*max(failures))
        return found

    def at(self, values: np.ndarray, path: np.ndarray) -> GaussianPath:
        """The Gaussian at the mode to which this path leads."""
        return self.approximate(values, Evaluation(math.nan, mode=path))

    def logliks(self, values: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, float]:
        """See `protocol.ManyAtOnce`."""
        costs = np.full(len(values), math.nan)
        if self.problem.trace.look_aheads:
            return costs, 0.0
        iterations = newton.fill_costs(self._search, values, starts, *self.new_arrays(), costs)
        free = self.problem.steps * (self.layout.variables - self.layout.mapped)
        return 0.5 * free * math.log(2 * math.pi) - costs, iterations * self.iteration_work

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

    def _gradient_by_step(
        self, values: np.ndarray, mode: np.ndarray, inverse: np.ndarray, solve: Callable[[np.ndarray], None]
    ) -> np.ndarray:
        """Given the `inverse_entries`, and a function that multiplies a path by H⁻¹ in place."""
        columns, mixed, steps = self.problem.columns_at(values), self._mixed, self.problem.steps
        direction = np.empty(mode.shape)
        by_parameters = partial_gradient(self._adjoint, values, columns, mode, inverse, direction)
        solve(direction)
        out = derivatives_along(mixed.address, mixed.output_size, values, columns, mode, direction)
        return out[mixed.slices["by_parameters"], :steps] - by_parameters[:, :steps]

    def gradient_by_step(self, values: np.ndarray, gaussian: GaussianPath) -> np.ndarray:
        """The log-likelihood's gradient by the parameters θ, allowing for how the mode moves with them.

        With f = g + log|H| / 2, it is (H⁻¹ ∂f/∂u)' ∂²g/∂u∂θ - ∂f/∂θ. The result has a column for each
        step, and those of a group add up to its own gradient.
        """
        by_band = partial(solve, self._search.band_kernels, gaussian.band, self.layout.mapped)
        return self._gradient_by_step(values, gaussian.mode, self.inverse_entries(gaussian), by_band)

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
            gradient=self.gradient_by_step(values, gaussian).sum(axis=1) if gradient else None,
            mode=gaussian.mode,
            states=self.smoothed(gaussian) if states else None,
            iterations=gaussian.iterations,
            work=self.evaluation_work(gaussian, gradient),
        )
