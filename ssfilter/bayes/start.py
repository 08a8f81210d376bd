"""Where the chains begin: around the posterior's modes, or for a particle filter, where a population ends."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ssfilter import progress
from ssfilter.bayes.density import PosteriorDensity
from ssfilter.bayes.estimates import estimates
from ssfilter.bayes.mixture import Mixture, fitted_component
from ssfilter.bayes.targets import EstimatedTarget, PredictedStates
from ssfilter.engines.factory import make_engine
from ssfilter.engines.options import EngineOptions
from ssfilter.errors import EngineError
from ssfilter.inference.confinement import check_confined
from ssfilter.inference.direct_search import maximise_directly
from ssfilter.inference.setup import Setup
from ssfilter.optimise.bfgs import bfgs
from ssfilter.optimise.budget import Budget
from ssfilter.optimise.dispersed_starts import dispersed_points, with_other_maxima
from ssfilter.optimise.hessian import cheap_inverse_hessian
from ssfilter.optimise.maximum import Maximum
from ssfilter.optimise.options import OptimiserOptions

# Other modes are sought from this many starts, with this many times the first search's work, or this work.
_STARTS, _FURTHER_FITS, _LITTLE_WORK = 16, 4, 3e8
# A mode is kept unless its probability is this much lower on the log scale, and gets at least this share.
_NEGLIGIBLE_MODE, _LEAST_SHARE = 7.0, 0.1
# No chain begins with a larger standard deviation than this, in units of `Objective.scale`.
_WIDEST = 2.0
# The population: its least size, its most rounds, and the share of it that must stay effective in each.
_POPULATION, _MOST_ROUNDS, _EFFECTIVE_SHARE = 200, 60, 0.15


class Modes(NamedTuple):
    """What an engine without Monte Carlo error shows of the posterior."""

    #: A component for each mode that matters.
    mixture: Mixture
    near: PredictedStates
    highest: Maximum


def _root(density: PosteriorDensity, maximum: Maximum) -> np.ndarray:
    """Of the covariance at a mode; or of a rough one, if the search stopped elsewhere."""
    scale = density.scale(maximum.point)
    if maximum.curvature and maximum.curvature.is_full_rank:
        cov: np.ndarray | None = maximum.curvature.covariance
    else:
        cov = cheap_inverse_hessian(density, maximum.iterate)
    variances, axes = np.linalg.eigh(
        0.01 * np.eye(scale.size) if cov is None else cov / np.outer(scale, scale)
    )
    is_on_log_scale = (axes[density.parameters.bounded] ** 2).sum(axis=0) > 0.5
    most = np.where(is_on_log_scale | (not maximum.converged), _WIDEST**2, np.inf)
    return scale[:, None] * axes * np.sqrt(variances.clip(1e-30, most))


def find_modes(setup: Setup, engine: str, rng: np.random.Generator | None) -> Modes:
    """Without an `rng`, only the first that is met. Raises `EngineError` if the engine cannot start."""
    check_confined(engine, setup.problem, setup.parameters.values)
    budget = Budget()
    density = PosteriorDensity(make_engine(engine, setup.problem, EngineOptions()), setup.parameters, budget)
    with progress.task(f"Finding the posterior's modes with {engine}"):
        best = maximise_directly(replace(setup, optimiser=OptimiserOptions()), density, bfgs)
        if rng is not None:
            with budget.at_most(max(_FURTHER_FITS * budget.spent, _LITTLE_WORK), is_optional=True):
                best = with_other_maxima(density, best, dispersed_points(density, best, _STARTS, rng))
    every = [best, *best.others]
    roots = np.array([_root(density, maximum) for maximum in every])
    log_masses = np.array([maximum.loglik for maximum in every]) + np.linalg.slogdet(roots)[1]
    kept = np.flatnonzero(log_masses > log_masses.max() - _NEGLIGIBLE_MODE)
    shares = np.maximum(np.exp(log_masses[kept] - log_masses.max()), _LEAST_SHARE)
    mixture = Mixture(shares / shares.sum(), np.array([every[k].point for k in kept]), roots[kept])
    main = int(log_masses.argmax())
    return Modes(mixture, PredictedStates.around(density, every[main].iterate, roots[main]), every[main])


def _tempered(log_weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Weights that are raised to the largest power, up to 1, that leaves enough effective; and that power."""
    excess = log_weights - log_weights.max()
    wanted = min(_EFFECTIVE_SHARE * excess.size, 0.5 * np.isfinite(excess).sum())
    for power in np.geomspace(1, 1e-12, 100):
        weights = np.exp(power * excess)
        if weights.sum() ** 2 >= wanted * (weights @ weights):
            break
    return weights * weights.sum() / (weights @ weights), float(power)


def by_population(
    targets: Sequence[EstimatedTarget], start: Mixture, options: EngineOptions, rng: np.random.Generator
) -> Mixture:
    """A component near the posterior, by adaptive importance sampling with tempered weights.

    It needs no gradient, learns every scale, and is not held up by a lucky estimate as a chain would be.
    """
    count, proposal, settled = max(_POPULATION, 30 * start.size), start, 0
    for _ in range(_MOST_ROUNDS):
        points = proposal.draw(rng, count)
        found = estimates("Searching for the posterior", targets, points, rng, options).log_densities
        if not np.isfinite(found).any():
            cause = next((str(x.failure) for x in targets if x.failure), "Every particle was lost.")
            raise EngineError(f"No parameters near the start can explain the data. {cause} Try other starts.")
        weights, power = _tempered(found - proposal.log_density(points))
        root = proposal.roots[proposal.shares.argmax()]
        proposal = Mixture.single(*fitted_component(points, weights, root, math.sqrt(start.size) + 2))
        settled += power > 0.5
        if settled == 2:
            break
    return proposal
