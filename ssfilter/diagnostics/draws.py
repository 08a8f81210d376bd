"""Draws of a fit's parameters and states, from their uncertainty."""

import numpy as np

from ssfilter.engines.gaussian.laplace import Laplace
from ssfilter.engines.native import VECTOR
from ssfilter.engines.sampling.whitened import colour
from ssfilter.inference.fitting import Fitted


def parameter_shifts(origin: Fitted, count: int, rng: np.random.Generator) -> np.ndarray:
    """From the estimates on their working scales, with a row for each draw."""
    curvature = origin.maximum.curvature
    assert curvature is not None
    return rng.standard_normal((count, curvature.root.shape[1])) @ curvature.root.T


def last_states(origin: Fitted, group: int, shifts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The last state of a group, with a column for each shift of the parameters."""
    problem, curvature = origin.setup.problem, origin.maximum.curvature
    states, last = origin.maximum.visit.evaluation.states, problem.groups[group].stop - 1
    assert curvature is not None and states is not None
    centre, moved = states.mean[last], shifts @ curvature.path_slopes[last].T
    if states.last is None:
        sizes, axes = np.linalg.eigh(states.cov[last])
        drawn = centre + rng.standard_normal((len(shifts), sizes.size)) @ (axes * np.sqrt(sizes.clip(0))).T
    else:
        drawn = rng.permutation(np.resize(states.last[group], (len(shifts), problem.size)))
    state = drawn + moved
    for i in np.flatnonzero(problem.trace.positive(first=False)):  # to stay positive, errors are relative
        own = centre[i] * np.exp(drawn[:, i] / centre[i] - 1) if states.last is None else drawn[:, i]
        state[:, i] = own * np.exp(moved[:, i] / centre[i])
    return state.T


def whole_path(origin: Fitted, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The states at the estimates, from the Laplace Gaussian, with a row for each step; and their latents."""
    problem, visit = origin.setup.problem, origin.maximum.visit
    values = origin.setup.parameters.natural(visit.point)[0]
    gaussian = Laplace(problem, origin.options).approximate(values, visit.evaluation)
    layout = gaussian.layout
    deviations = rng.standard_normal((problem.steps + 1, layout.variables, VECTOR))
    deviations[0] = 0.0
    for t in range(problem.steps):
        colour(gaussian.band[problem.steps - 1 - t], layout.mapped, deviations[t + 1], deviations[t], 0)
    path = gaussian.mode[:, : layout.variables] + deviations[1:, :, 0]
    return path[:, layout.places], path[:, problem.size :]
