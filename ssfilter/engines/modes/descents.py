"""Newton's method from many starting paths, in one compiled loop."""

import math
from typing import NamedTuple

import numpy as np

from ssfilter.engines.gaussian import newton
from ssfilter.engines.gaussian.laplace import Laplace
from ssfilter.engines.gaussian.path_kernels import expand
from ssfilter.engines.gaussian.path_search import GaussianPath
from ssfilter.engines.native import jit
from ssfilter.tolerances import MODE_SEARCH_DECREMENT, RIDGE_DEPTH

# A start that needs more steps than this is dropped, since a new one is cheaper.
_MOST_ITERATIONS = 60


class Descents(NamedTuple):
    """Where Newton's method ended from each of several starts."""

    #: By start, step and variable.
    paths: np.ndarray
    is_mode: np.ndarray
    #: The negative joint log density there.
    costs: np.ndarray
    #: For a mode, each step's term in the Laplace approximation around it. Their sum is its log-likelihood.
    step_logliks: np.ndarray
    iterations: np.ndarray
    #: An earlier path that was nearly as likely as the last, and the cost midway between; see `ridges`.
    approaches: np.ndarray
    midway_costs: np.ndarray


@jit
def _fit_latents(
    search: newton.Search, values: np.ndarray, inverse_maps: np.ndarray, path: np.ndarray, out: np.ndarray
) -> None:
    """Move the latents, by one Gauss-Newton step, to where they give the path's mapped elements."""
    steps, latents, k = inverse_maps.shape
    variables = path.shape[1] - k
    lanes = np.zeros((path.shape[1], search.columns.shape[1]))
    expand(search.expansion, values, search.columns, path, lanes, out)
    misfits = out[search.expansion.by_state + variables :]  # the cost's gradient by the multipliers
    for t in range(steps):
        for i in range(latents):
            for r in range(k):
                if math.isfinite(misfits[r, t]):
                    path[t, variables - latents + i] -= inverse_maps[t, i, r] * misfits[r, t]


@jit
def _descend(
    search: newton.Search,
    values: np.ndarray,
    inverse_maps: np.ndarray,
    band: np.ndarray,
    expansion: np.ndarray,
    ends: Descents,
) -> None:
    steps, k = band.shape[0], search.positions.mapped
    n = band.shape[1] - k
    for start in range(ends.paths.shape[0]):
        if inverse_maps.size:
            _fit_latents(search, values, inverse_maps, ends.paths[start], expansion)
        path, approach = ends.paths[start], ends.approaches[start]
        outcome = newton.find_mode(search, values, path, band, None, expansion, approach)
        ends.is_mode[start] = outcome.status == newton.CONVERGED
        ends.costs[start], ends.iterations[start] = outcome.cost, outcome.iterations
        if ends.is_mode[start]:
            for t in range(steps):
                term = 0.5 * (n - k) * math.log(2 * math.pi) - expansion[search.expansion.cost, t]
                for i in range(k, n):
                    term -= math.log(band[steps - 1 - t, i, i])
                ends.step_logliks[start, t] = term
        elif k and math.isfinite(outcome.cost):
            ends.costs[start] = newton.cost_of(search, values, path, expansion)
        has_factor = outcome.status == newton.CONVERGED or outcome.status == newton.UNFINISHED
        # With mapped elements, vast multipliers may have made the approach seem likelier than it is.
        if has_factor and (
            not k or newton.cost_of(search, values, approach, expansion) < ends.costs[start] + RIDGE_DEPTH
        ):
            ends.midway_costs[start] = newton.cost_midway(search, values, path, approach, band, expansion)


def descend(
    laplace: Laplace,
    values: np.ndarray,
    starts: np.ndarray,
    linear_at: GaussianPath | None = None,
    observation_weight: float = 1.0,
) -> Descents:
    """Run Newton's method from each of these paths, which it overwrites.

    If their latents do not yet give their states, `linear_at` is a mode whose linear maps will correct them.
    The observations' density is raised to the power `observation_weight`.
    """
    problem, layout = laplace.problem, laplace.layout
    search = laplace.search_at(values)
    search = search._replace(tolerance=MODE_SEARCH_DECREMENT, most_iterations=_MOST_ITERATIONS)
    if observation_weight != 1:
        unobserved = problem.without(problem.seen).columns_at(values)
        search = search._replace(observation_weight=observation_weight, unobserved=unobserved)
    inverse_maps = np.zeros((0, 0, 0))
    if linear_at and layout.latents > len(layout.logs):
        inverse_maps = linear_at.inverse_maps
    count = len(starts)
    ends = Descents(
        np.ascontiguousarray(starts),
        is_mode=np.zeros(count, dtype=bool),
        costs=np.zeros(count),
        step_logliks=np.zeros((count, problem.steps)),
        iterations=np.zeros(count, dtype=np.int64),
        approaches=np.zeros(starts.shape),
        midway_costs=np.full(count, np.nan),
    )
    _descend(search, values, inverse_maps, *laplace.new_arrays(), ends)
    return ends
