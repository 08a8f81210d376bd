"""One path of the states given all the data, drawn from Laplace's normal approximation."""

from typing import NamedTuple

import numpy as np

from ssfilter.engines.gaussian.laplace import Laplace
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


def draw_smoothed(
    problem: Problem, values: np.ndarray, near: Evaluation | None, rng: np.random.Generator
) -> SmoothedDraw:
    """Draw at these parameter values. The search for the most probable path begins from `near`."""
    gaussian = Laplace(problem, EngineOptions()).approximate(values, near)
    layout = gaussian.layout
    # `colour` works on several paths at once, and only the first is kept.
    deviations = rng.standard_normal((problem.steps + 1, layout.variables, VECTOR))
    deviations[0] = 0.0
    for t in range(problem.steps):
        colour(gaussian.band[problem.steps - 1 - t], layout.mapped, deviations[t + 1], deviations[t], 0)
    path = gaussian.mode[:, : layout.variables] + deviations[1:, :, 0]
    return SmoothedDraw(path[:, layout.places], path[:, problem.size :])
