"""What the Laplace approximation and the iterated Kalman filter share: each fits a Gaussian around a path."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ssfilter.compiler.description import KernelDescription
from ssfilter.compiler.latent import Layout
from ssfilter.compiler.linearity import is_linear_gaussian
from ssfilter.engines.gaussian.banded import band_shape, log_determinant, solve
from ssfilter.engines.gaussian.extended_kalman import ExtendedKalmanFilter
from ssfilter.engines.gaussian.path_kernels import (
    EXPANSION_PARTS,
    band_positions,
    bind_path_kernel,
    expansion_kernel,
    inverse_entries,
)
from ssfilter.engines.gaussian.small_band import band_kernels, invert
from ssfilter.engines.options import EngineOptions, Stream
from ssfilter.engines.paths import run_forward
from ssfilter.engines.problem import Problem
from ssfilter.engines.protocol import Evaluation, States
from ssfilter.engines.sampling.whitening import colour
from ssfilter.engines.simd import VECTOR
from ssfilter.errors import EngineError

# The constant noises, in standard deviations, with which a model that has latents is run for spare starts.
_CONSTANT_NOISES = (0.0, -1.0, 1.0, -4.0, 4.0)
_CALL_WORK = 1.5e5


@dataclass
class GaussianPath:
    """A normal approximation to the distribution of the whole path, given the data."""

    layout: Layout
    #: The negative joint log density at the mode.
    cost: float
    #: A row for each step, laid out as `layout` says.
    mode: np.ndarray
    #: The Cholesky factor of its precision, laid out as `banded` describes.
    band: np.ndarray
    #: The output of the expansion kernel at the mode, and the rows of each part; see `expansion_by_step`.
    expansion: np.ndarray
    expansion_slices: dict[str, slice]
    iterations: int = 0
    #: By how much the cost would still fall, if the search for the mode stopped short.
    shortfall: float = 0.0
    #: Whether the cost was convex wherever that search went.
    is_convex: bool = True

    @cached_property
    def loglik(self) -> float:
        free = len(self.band) * (self.layout.variables - self.layout.mapped)
        return 0.5 * free * math.log(2 * math.pi) - self.cost - log_determinant(self.band, self.layout.mapped)

    def loglik_by_step(self) -> np.ndarray:
        """Terms whose sum over a group's steps is that group's `loglik`."""
        free = np.arange(self.layout.mapped, self.layout.variables)
        pivots = np.log(self.band[::-1, free, free]).sum(axis=1)
        return 0.5 * free.size * math.log(2 * math.pi) - self.expansion_by_step("cost")[:, 0] - pivots

    @cached_property
    def inverse(self) -> np.ndarray:
        """The covariances within each step and between neighbours, laid out as the band."""
        inverse = np.empty_like(self.band)
        invert(band_kernels(self.layout), self.band, self.layout.mapped, inverse)
        return inverse

    @cached_property
    def inverse_maps(self) -> np.ndarray:
        """For each step, the change in the latents that comes nearest to a change in the mapped elements."""
        layout = self.layout
        by_latents = -self.band[::-1, : layout.mapped, layout.order.size : layout.variables]
        return np.ascontiguousarray(np.linalg.pinv(by_latents))

    def expansion_by_step(self, name: str) -> np.ndarray:
        """One output of the expansion kernel at the mode, with a contiguous row for each step."""
        return np.ascontiguousarray(self.expansion[self.expansion_slices[name], : len(self.mode)].T)

    def conditionals(self) -> tuple[np.ndarray, np.ndarray]:
        """For each step, the factor's rows for the free variables: (U, V), by step, row and column.

        With d for deviations from the mode, U d[t, free] + V d[t - 1] is standard normal.
        """
        n, k, half = self.layout.variables, self.layout.mapped, self.band.shape[2] // 2
        return self.band[::-1, k:n, k:n], self.band[::-1, k:n, half : half + n]

    def whiten(self, paths: np.ndarray) -> np.ndarray:
        """The standard normal numbers that give these paths. Both are by path, step and variable."""
        n, k = self.layout.variables, self.layout.mapped
        own, earlier = self.conditionals()
        deviations = (paths[:, :, :n] - self.mode[:, :n]).transpose(1, 2, 0)
        noise = own @ deviations[:, k:]
        noise[1:] += earlier[1:] @ deviations[:-1]
        return noise.transpose(2, 0, 1)

    def deviations(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Draws less the mode, by step, variable and path."""
        steps, layout = len(self.mode), self.layout
        # `colour` works on whole vectors.
        deviations = rng.standard_normal((steps + 1, layout.variables, -(-count // VECTOR) * VECTOR))
        deviations[0] = 0.0
        for t in range(steps):
            colour(self.band[steps - 1 - t], layout.mapped, deviations[t + 1], deviations[t], 0)
        return deviations[1:, :, :count]

    def covariance(self, steps: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """As `NormalSmoother.covariance`."""
        places, cov = self.layout.places, np.empty((steps.size, steps.size))
        for k, step in enumerate(steps):
            column = np.zeros(self.mode.shape)
            column[step, places] = weights[k]
            solve(self.band, self.layout.mapped, column)
            cov[k] = (column[steps][:, places] * weights).sum(axis=1)
        return cov

    def states(self) -> States:
        places = self.layout.places
        rows, columns = np.minimum.outer(places, places), np.maximum.outer(places, places)
        return States(self.mode[:, places], self.inverse[::-1, rows, columns])


class PathSearch:
    """The base of an engine that looks for one path, with a kernel that expands the cost around it."""

    has_gradient = True

    def __init__(self, problem: Problem, options: EngineOptions, expansion: KernelDescription) -> None:
        self.problem, self.options = problem, options
        self.layout = problem.trace.layout
        if not problem.trace.has_density:
            raise EngineError(
                "This engine must solve each observation without error for a noise of the same row, and this "
                "model has none that it can solve for. Use the engine ekf or ukf."
            )
        if self.layout.mapped and problem.trace.jumps_with("latent"):
            raise EngineError(
                "This engine needs a state that is smooth in its noise, and the function in Transformed "
                "compares or rounds its noise. Use the engine particle, or a Mixture."
            )
        self.bound = bind_path_kernel(problem, expansion, EXPANSION_PARTS)
        self.kernel = expansion_kernel(problem, self.bound)
        n, k = self.layout.variables, self.layout.mapped
        self.band_shape = band_shape(problem.steps, n, k)
        self.positions = band_positions(self.bound.patterns["hessian"], n, k, self.band_shape[2] // 2)
        #: That of one expansion and one factor of the band; see `Evaluation.work`.
        self.iteration_work = problem.steps * (
            2 * problem.kernel(expansion).cost + 0.4 * (n + k) ** 3 + 8 * (n + k) ** 2 + 80 * n
        )

    def path_from_states(self, values: np.ndarray, states: np.ndarray) -> np.ndarray:
        """A path with these states, latents that lead near them, and multipliers of zero."""
        layout = self.layout
        path = np.zeros((len(states), layout.size))
        path[:, : states.shape[1]] = states[:, layout.order]
        if layout.latents:
            path[:, states.shape[1] : layout.variables] = self.problem.inputs(values, states)["latent"].T
        return path

    def starts(self, values: np.ndarray, near: Evaluation | None) -> Iterator[np.ndarray]:
        """The paths to start from, in order of preference.

        An earlier mode is the only one, if there is one. Otherwise the guessed path comes first, and then
        the one that the model takes without noise. With latents both may have zero density, so paths with a
        constant noise in either direction follow.
        """
        if near is not None and near.mode is not None:
            yield near.mode.copy()
            return
        problem, trace = self.problem, self.problem.trace
        yield self.path_from_states(values, problem.guess)
        firsts = problem.first_rows
        for constant in _CONSTANT_NOISES if self.layout.latents else (0.0,):
            noise = np.full((problem.steps, trace.noises), constant)
            noise[np.ix_(firsts, trace.diffuse_noises)] = problem.guess[firsts][:, trace.diffuse]
            with contextlib.suppress(EngineError):  # a distribution that cannot be drawn from
                yield self.path_from_states(values, run_forward(problem, values, noise))

    @cached_property
    def needs_filtered_start(self) -> bool:
        """Whether the model is nonlinear, and its guess of an element ignores the data or angles' turns."""
        problem = self.problem
        is_constant = (problem.guess == problem.guess[0]).all(axis=0)
        return (bool(is_constant.any()) or problem.trace.has_own_innovations) and not is_linear_gaussian(
            problem.trace
        )

    def filtered_start(self, values: np.ndarray) -> np.ndarray | None:
        """The extended Kalman smoother's path, if it has one.

        It meets the data one row at a time, so it keeps up with a chaotic model that any guess soon leaves.
        """
        try:
            states = ExtendedKalmanFilter(self.problem, EngineOptions()).evaluate(values, states=True).states
        except EngineError:
            return None
        assert states
        return self.path_from_states(values, states.mean)

    def approximate(self, values: np.ndarray, near: Evaluation | None) -> GaussianPath:
        raise NotImplementedError

    def smoothed(self, gaussian: GaussianPath) -> States:
        states, count = gaussian.states(), self.problem.path_count
        if not count:
            return states
        deviations = gaussian.deviations(self.options.generator(Stream.PATHS), count)
        return states.with_deviations(deviations[:, self.layout.places], self.problem)

    def covariance(
        self, values: np.ndarray, near: Evaluation | None, steps: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        return self.approximate(values, near).covariance(steps, weights)

    def evaluation_work(self, gaussian: GaussianPath, gradient: bool) -> float:
        return _CALL_WORK + (gaussian.iterations + 4 * gradient) * self.iteration_work

    def inverse_entries(self, gaussian: GaussianPath) -> np.ndarray:
        return inverse_entries(self.positions, gaussian.inverse, self.problem.columns.shape[1])

    def new_expansion(self) -> np.ndarray:
        return np.empty((self.bound.output_size, self.problem.columns.shape[1]))

    def new_arrays(self) -> tuple[np.ndarray, np.ndarray]:
        """Empty arrays for the band and for the expansion kernel's output."""
        return np.empty(self.band_shape), self.new_expansion()
