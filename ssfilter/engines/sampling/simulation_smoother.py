"""Paths of the states given all the data, drawn from Laplace's normal approximation."""

from typing import NamedTuple

import numpy as np

from ssfilter.engines.gaussian.laplace import Laplace
from ssfilter.engines.gaussian.path_search import GaussianPath
from ssfilter.engines.options import EngineOptions
from ssfilter.engines.problem import Problem
from ssfilter.engines.protocol import Evaluation
from ssfilter.engines.sampling.whitening import colour
from ssfilter.engines.simd import VECTOR


class SmoothedDraw(NamedTuple):
    """Each array has a row for each step."""

    states: np.ndarray
    #: The noises of which some states are functions; see `compiler.latent`.
    latents: np.ndarray


def _deviations(gaussian: GaussianPath, rng: np.random.Generator, count: int) -> np.ndarray:
    """From the mode, by step, variable and path. `colour` works on whole vectors, so there may be more."""
    steps, layout = len(gaussian.mode), gaussian.layout
    deviations = rng.standard_normal((steps + 1, layout.variables, -(-count // VECTOR) * VECTOR))
    deviations[0] = 0.0
    for t in range(steps):
        colour(gaussian.band[steps - 1 - t], layout.mapped, deviations[t + 1], deviations[t], 0)
    return deviations[1:]


def draw_smoothed(
    problem: Problem, values: np.ndarray, near: Evaluation | None, rng: np.random.Generator
) -> SmoothedDraw:
    """Draw one path at these parameter values. The search for the most probable one begins from `near`."""
    gaussian = Laplace(problem, EngineOptions()).approximate(values, near)
    layout = gaussian.layout
    path = gaussian.mode[:, : layout.variables] + _deviations(gaussian, rng, 1)[:, :, 0]
    return SmoothedDraw(path[:, layout.places], path[:, problem.size :])


def draw_smoothed_deviations(
    problem: Problem, values: np.ndarray, near: Evaluation | None, rng: np.random.Generator, count: int
) -> np.ndarray:
    """Likewise many paths, as deviations from the most probable one, by step, element and path."""
    gaussian = Laplace(problem, EngineOptions()).approximate(values, near)
    return _deviations(gaussian, rng, count)[:, gaussian.layout.places, :count]
