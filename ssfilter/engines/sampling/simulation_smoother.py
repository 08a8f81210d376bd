"""Paths of the states given all the data, drawn from Laplace's normal approximation."""

from typing import NamedTuple

import numpy as np

from ssfilter.engines.gaussian.laplace import Laplace
from ssfilter.engines.options import EngineOptions
from ssfilter.engines.problem import Problem
from ssfilter.engines.protocol import Evaluation


class SmoothedDraw(NamedTuple):
    """Each array has a row for each step."""

    states: np.ndarray
    #: The noises of which some states are functions; see `compiler.latent`.
    latents: np.ndarray


def draw_smoothed(
    problem: Problem, values: np.ndarray, near: Evaluation | None, rng: np.random.Generator
) -> SmoothedDraw:
    """Draw one path at these parameter values. The search for the most probable one begins from `near`."""
    gaussian = Laplace(problem, EngineOptions()).approximate(values, near)
    layout = gaussian.layout
    path = gaussian.mode[:, : layout.variables] + gaussian.deviations(rng, 1)[:, :, 0]
    return SmoothedDraw(path[:, layout.places], path[:, problem.size :])


def draw_smoothed_deviations(
    problem: Problem, values: np.ndarray, near: Evaluation | None, rng: np.random.Generator, count: int
) -> np.ndarray:
    """Likewise many paths, as deviations from the most probable one, by step, element and path."""
    gaussian = Laplace(problem, EngineOptions()).approximate(values, near)
    return gaussian.deviations(rng, count)[:, gaussian.layout.places]
