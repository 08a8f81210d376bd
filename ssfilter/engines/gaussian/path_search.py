"""What the Laplace approximation and the iterated Kalman filter share: each fits a Gaussian around a path."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ssfilter.compiler.description import KernelDescription
from ssfilter.compiler.latent import Layout
from ssfilter.engines.gaussian.banded import band_shape, invert, log_determinant
from ssfilter.engines.gaussian.path_kernels import (
    EXPANSION_PARTS,
    ExpansionKernel,
    band_positions,
    bind_path_kernel,
)
from ssfilter.engines.paths import run_forward
from ssfilter.engines.problem import Problem
from ssfilter.engines.protocol import Evaluation, States
from ssfilter.errors import EngineError

# The constant noises, in standard deviations, with which a model that has latents is run for spare starts.
_CONSTANT_NOISES = (0.0, -1.0, 1.0, -4.0, 4.0)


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

    @cached_property
    def loglik(self) -> float:
        free = len(self.band) * (self.layout.variables - self.layout.mapped)
        return 0.5 * free * math.log(2 * math.pi) - self.cost - log_determinant(self.band, self.layout.mapped)

    @cached_property
    def inverse(self) -> np.ndarray:
        """The covariances within each step and between neighbours, laid out as the band."""
        inverse = np.empty_like(self.band)
        invert(self.band, self.layout.mapped, inverse)
        return inverse

    def expansion_by_step(self, name: str) -> np.ndarray:
        """One output of the expansion kernel at the mode, with a contiguous row for each step."""
        return np.ascontiguousarray(self.expansion[self.expansion_slices[name], : len(self.mode)].T)

    def states(self) -> States:
        places = self.layout.places
        rows, columns = np.minimum.outer(places, places), np.maximum.outer(places, places)
        return States(self.mode[:, places], self.inverse[::-1, rows, columns])


class PathSearch:
    """The base of an engine that looks for one path, with a kernel that expands the cost around it."""

    has_gradient = True

    def __init__(self, problem: Problem, expansion: KernelDescription) -> None:
        self.problem = problem
        self.layout = problem.trace.layout
        if self.layout.mapped and problem.trace.jumps_with("latent"):
            raise EngineError(
                "This engine needs a state that is smooth in its noise, and the function in Transformed "
                "compares or rounds its noise. Use the engine particle, or a Mixture."
            )
        self.bound = bind_path_kernel(problem, expansion, EXPANSION_PARTS)
        self.kernel = ExpansionKernel(self.bound.address, **self.bound.offsets)
        n, k = self.layout.variables, self.layout.mapped
        self.band_shape = band_shape(problem.steps, n, k)
        self.positions = band_positions(self.bound.patterns["hessian"], n, k, self.band_shape[2] // 2)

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
        firsts = np.flatnonzero(problem.is_first)
        for constant in _CONSTANT_NOISES if self.layout.latents else (0.0,):
            noise = np.full((problem.steps, trace.noises), constant)
            noise[np.ix_(firsts, trace.diffuse_noises)] = problem.guess[firsts][:, trace.diffuse]
            with contextlib.suppress(EngineError):  # a distribution that cannot be drawn from
                yield self.path_from_states(values, run_forward(problem, values, noise))

    def new_arrays(self) -> tuple[np.ndarray, np.ndarray]:
        """Empty arrays for the band and for the expansion kernel's output."""
        return np.empty(self.band_shape), np.empty((self.bound.output_size, self.problem.columns.shape[1]))
