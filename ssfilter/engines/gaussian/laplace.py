"""The Laplace approximation, with its exact gradient.

With u the mode of the cost g over the path's free variables and H its Hessian there,
loglik = -g(u) - log|H| / 2 + (size of u) log(2π) / 2.
"""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ssfilter.compiler.kernels import Kernel
from ssfilter.compiler.latent import Layout
from ssfilter.engines.gaussian import newton
from ssfilter.engines.gaussian.banded import band_shape, invert, log_pivots, solve
from ssfilter.engines.options import EngineOptions
from ssfilter.engines.paths import run_forward
from ssfilter.engines.problem import Problem
from ssfilter.engines.protocol import Evaluation, States
from ssfilter.errors import EngineError


@dataclass(frozen=True)
class Gaussian:
    """The normal distribution of the path that matches the true one at its mode."""

    layout: Layout
    cost: float
    mode: np.ndarray
    #: The Cholesky factor of its precision, laid out as `banded` describes.
    band: np.ndarray
    #: Each step's cost, gradient and Hessian entries at the mode, with a lane for each step.
    expansion: np.ndarray
    iterations: int = 0
    #: By how much the cost would still fall, if the search for the mode stopped short.
    shortfall: float = 0.0

    @cached_property
    def loglik(self) -> float:
        free = len(self.band) * (self.layout.variables - self.layout.mapped)
        return 0.5 * free * math.log(2 * math.pi) - self.cost - log_pivots(self.band, self.layout.mapped)

    @cached_property
    def inverse(self) -> np.ndarray:
        inverse = np.empty_like(self.band)
        invert(self.band, self.layout.mapped, inverse)
        return inverse

    def states(self) -> States:
        places = self.layout.places
        rows, columns = np.minimum.outer(places, places), np.maximum.outer(places, places)
        return States(self.mode[:, places], self.inverse[::-1, rows, columns])


class PathSearch:
    """What the engines that look for one path share."""

    has_gradient = True

    def __init__(self, problem: Problem, kernel: str) -> None:
        self.problem, self.layout = problem, problem.trace.layout
        if self.layout.mapped and problem.trace.jumps_with("latent"):
            raise EngineError(
                "This engine needs a state that is smooth in its noise, and the function in Transformed "
                "compares or rounds its noise. Use the engine particle, or a Mixture."
            )
        self.expansion: Kernel = problem.kernel(kernel)
        n, k, at = self.layout.variables, self.layout.mapped, self.expansion.patterns
        self.shape = band_shape(problem.steps, n, k)
        self.places = newton.places_of(at["hessian_rows"], at["hessian_columns"], n, k, self.shape[2] // 2)

    def with_latents(self, values: np.ndarray, states: np.ndarray) -> np.ndarray:
        layout, path = self.layout, np.zeros((len(states), self.layout.size))
        path[:, : states.shape[1]] = states[:, layout.order]
        if layout.latents:
            path[:, states.shape[1] : layout.variables] = self.problem.inputs(values, states)["latent"].T
        return path

    def starts(self, values: np.ndarray, near: Evaluation | None) -> Iterator[np.ndarray]:
        """The last mode; or else the guessed path, and then the one that the model takes without noise.

        Where noises stand in for states, those may be impossible, so steady pushes each way follow.
        """
        if near is not None and near.mode is not None:
            yield near.mode.copy()
            return
        problem = self.problem
        yield self.with_latents(values, problem.guess)
        trace, firsts = problem.trace, np.flatnonzero(problem.rows[:, 0])
        for push in (0.0, -1.0, 1.0, -4.0, 4.0) if self.layout.latents else (0.0,):
            noise = np.full((problem.steps, trace.noises), push)
            noise[np.ix_(firsts, trace.diffuse_noises)] = problem.guess[firsts][:, trace.diffuse]
            with contextlib.suppress(EngineError):  # a distribution that cannot be drawn from
                yield self.with_latents(values, run_forward(problem, values, noise))

    def room(self) -> tuple[np.ndarray, np.ndarray]:
        """For the band and the expansion."""
        return np.empty(self.shape), np.empty((self.expansion.outputs, self.problem.columns.shape[1]))


class Laplace(PathSearch):
    def __init__(self, problem: Problem, options: EngineOptions) -> None:
        super().__init__(problem, "expansion")
        self.options = options
        self.kernels = self.expansion.address, problem.kernel("mapped").address if self.layout.mapped else 0

    def approximate(self, values: np.ndarray, near: Evaluation | None = None) -> Gaussian:
        problem, (band, expansion), failures = self.problem, self.room(), []
        for mode in self.starts(values, near):
            status, step, cost, decrement = newton.find_mode(
                self.kernels, values, problem.rows, problem.columns, self.places, mode, band, expansion,
                self.options.inner_tolerance,
            )  # fmt: skip
            if status == newton.FOUND:
                return Gaussian(self.layout, cost, mode, band, expansion, step, 0.5 * decrement)
            failures.append((status, step))
        status, step = max(failures)
        reasons = {
            newton.IMPOSSIBLE: "the states and the data have no finite joint density on the starting path",
            newton.SINGULAR: f"the states have no single most probable value near {problem.place(step)}. "
            "The data may not determine a diffuse state, or a standard deviation may be almost zero",
            newton.UNFINISHED: "the search for the most probable states did not converge",
        }
        raise EngineError(f"The Laplace approximation failed: {reasons[status]}.")

    def _gradient(self, values: np.ndarray, found: Gaussian) -> np.ndarray:
        """With f = g + log|H| / 2, the total derivative is ∂f/∂θ - (H⁻¹ ∂f/∂u)' ∂²g/∂u∂θ."""
        problem, data = self.problem, self.problem.columns
        direction, direct = newton.partial_gradient(
            problem.kernel("adjoint").address, values, data, self.places, found.mode, found.inverse
        )
        solve(found.band, self.layout.mapped, direction)
        mixed = newton.along(
            problem.kernel("mixed").address, values, data, found.mode, direction, values.size
        )
        return newton.sum_steps(mixed, problem.steps) - direct

    def evaluate(
        self,
        values: np.ndarray,
        *,
        gradient: bool = False,
        states: bool = False,
        near: Evaluation | None = None,
    ) -> Evaluation:
        found = self.approximate(values, near)
        slope = self._gradient(values, found) if gradient else None
        loglik = found.loglik + found.shortfall * self.options.inner_correction
        kept = found.states() if states else None
        return Evaluation(loglik, slope, found.mode, kept, iterations=found.iterations)
