"""Where the chains begin: around the posterior's modes, or for a particle filter, where populations end."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from ssfilter import progress
from ssfilter.bayes.density import PosteriorDensity
from ssfilter.bayes.estimates import estimates
from ssfilter.bayes.mixture import Mixture, fitted_component
from ssfilter.bayes.targets import EstimatedTarget, PredictedStates
from ssfilter.compiler.linearity import is_linear_gaussian
from ssfilter.compiler.log_prior import quantiles
from ssfilter.engines.factory import engine_of, make_engine
from ssfilter.engines.options import EngineOptions
from ssfilter.engines.registry import BEST_MODE, DEFAULT_ENGINE
from ssfilter.errors import EngineError
from ssfilter.inference.confinement import check_confined
from ssfilter.inference.direct_search import maximise_directly
from ssfilter.inference.pilot import DISPERSED_MODES_WORK, QUICK_SEARCH, best_mode_maximum
from ssfilter.inference.setup import Setup
from ssfilter.model.parameter_set import ParameterSet
from ssfilter.optimise.bfgs import bfgs
from ssfilter.optimise.budget import Budget
from ssfilter.optimise.dispersed_starts import dispersed_points, with_other_maxima
from ssfilter.optimise.hessian import cheap_inverse_hessian
from ssfilter.optimise.maximum import Maximum
from ssfilter.optimise.options import OptimiserOptions

# Other modes are sought from this many starts, with this many times the first search's work, or this work.
_STARTS, _FURTHER_FITS, _LITTLE_WORK = 12, 4, 3e8
# A mode is kept unless its probability is this much lower on the log scale, and gets at least this share.
_NEGLIGIBLE_MODE, _LEAST_SHARE = 7.0, 0.1
# No chain begins with a larger standard deviation than this, in units of `Objective.scale`.
_WIDEST = 2.0
# The population: its least size, its most rounds, and the share of it that must stay effective in each.
_POPULATION, _MOST_ROUNDS, _EFFECTIVE_SHARE = 200, 60, 0.15
# This many more begin elsewhere. One has met a known mode at this squared distance for each coordinate.
_FURTHER_POPULATIONS, _SAME_MODE = 3, 3.0
_SEARCHING = "Searching for the posterior"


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


def _weighted(modes: Sequence[tuple[Mixture, float]]) -> Mixture:
    """Of single components with their log probabilities, those that matter."""
    most = max(log_mass for _, log_mass in modes)
    kept = [(mode, log_mass) for mode, log_mass in modes if log_mass > most - _NEGLIGIBLE_MODE]
    shares = np.array([max(math.exp(log_mass - most), _LEAST_SHARE) for _, log_mass in kept])
    return Mixture(
        shares / shares.sum(), np.vstack([x.centres for x, _ in kept]), np.vstack([x.roots for x, _ in kept])
    )


def _other_starts(density: PosteriorDensity, best: Maximum, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Around the start and the first mode; and every third from the prior, which may have several modes."""
    drawn = iter(_dispersed(density.parameters, _STARTS, rng)[: _STARTS // 2])
    for number, point in enumerate(dispersed_points(density, best, _STARTS, rng)):
        yield from [point, *islice(drawn, number % 2)]


def _at_best_states(setup: Setup, own: Maximum, options: EngineOptions, rng: np.random.Generator) -> Maximum:
    """The default engine's mode, or a higher one that has the states in another of their modes."""
    if is_linear_gaussian(setup.problem.trace) or setup.default_engine != DEFAULT_ENGINE:
        return own

    try:
        thorough, quick = (
            PosteriorDensity(engine_of(BEST_MODE, setup.problem, one), setup.parameters)
            for one in (options, EngineOptions(seed=options.seed, search_effort=QUICK_SEARCH))
        )
        return best_mode_maximum(thorough, quick, own, rng, DISPERSED_MODES_WORK) or own
    except EngineError:
        return own


def find_modes(
    setup: Setup, engine: str, rng: np.random.Generator | None, for_exact: EngineOptions | None = None
) -> Modes:
    """Without an `rng`, only the first that is met. Raises `EngineError` if the engine cannot start.

    `for_exact` has the options of an exact engine that will build on them. The states' modes are then
    searched too.
    """
    check_confined(engine, setup.problem, setup.parameters.values)
    budget, options = Budget(), EngineOptions(is_in_chain=True)
    density = PosteriorDensity(make_engine(engine, setup.problem, options), setup.parameters, budget)
    with progress.task(f"Finding the posterior's modes with {engine}"), np.errstate(all="ignore"):
        best = maximise_directly(replace(setup, optimiser=OptimiserOptions()), density, bfgs)
        if rng is not None:
            with budget.at_most(max(_FURTHER_FITS * budget.spent, _LITTLE_WORK), is_optional=True):
                best = with_other_maxima(density, best, _other_starts(density, best, rng))
            best = _at_best_states(setup, best, for_exact, rng) if for_exact else best
    every = [best, *best.others]
    roots = np.array([_root(density, maximum) for maximum in every])
    log_masses = np.array([maximum.loglik for maximum in every]) + np.linalg.slogdet(roots)[1]
    components = map(Mixture.single, (maximum.point for maximum in every), roots)
    mixture = _weighted(list(zip(components, log_masses, strict=True)))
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


def _by_population(
    targets: Sequence[EstimatedTarget],
    start: Mixture,
    known: Mixture | None,
    options: EngineOptions,
    rng: np.random.Generator,
) -> tuple[Mixture, float] | None:
    """A component near one mode, with the log of its probability. None if it leads to a `known` one.

    This is adaptive importance sampling with tempered weights. It needs no gradient, learns every scale, and
    is not held up by a lucky estimate as a chain would be.
    """
    count, proposal, settled = max(_POPULATION, 30 * start.size), start, 0
    for _ in range(_MOST_ROUNDS):
        points = proposal.draw(rng, count)
        found = estimates(_SEARCHING, targets, points, rng, options).log_densities
        if not np.isfinite(found).any():
            return None
        log_weights = found - proposal.log_density(points)
        (weights, power), root = _tempered(log_weights), proposal.roots[proposal.shares.argmax()]
        if known and _is_within(known, points[found.argmax()]):
            return None
        proposal = Mixture.single(*fitted_component(points, weights, root, math.sqrt(start.size) + 2))
        settled += power > 0.5
        if settled == 2:
            break
    return proposal, float(np.logaddexp.reduce(log_weights) - math.log(count))


def _is_within(modes: Mixture, point: np.ndarray) -> bool:
    return bool(modes.squared_distances(point[None]).min() < _SAME_MODE * (modes.size + 2))


def _dispersed(parameters: ParameterSet, count: int, rng: np.random.Generator) -> np.ndarray:
    """Points around the start. In the first half, each plain parameter is from its prior instead."""
    scale = parameters.scale(parameters.point())
    points = parameters.point() + _WIDEST * scale * rng.standard_normal((count, scale.size))
    together = {at for x in (*parameters.simplexes, *(x.positions for x in parameters.joints)) for at in x}
    values = np.tile(parameters.values, (count // 2, 1))
    plain = [
        x
        for x in np.flatnonzero(parameters.free).tolist()
        if x not in together and parameters.prior.marginal_cdf(x)
    ]
    for at in plain:
        values[:, at] = quantiles(parameters.prior.marginal_cdf(at), rng.uniform(0.005, 0.995, len(values)))
    coordinates = list(map(parameters.coordinate, plain))
    with np.errstate(all="ignore"):
        drawn = np.array([replace(parameters, values=own).point() for own in values])
    points[: len(drawn), coordinates] = drawn[:, coordinates]
    return points[np.isfinite(points).all(axis=1)]


def by_populations(
    targets: Sequence[EstimatedTarget], hint: Mixture | None, options: EngineOptions, rng: np.random.Generator
) -> Mixture:
    """A component for each mode that is found: from the start, and from a few good points far from it.

    `hint` is where an approximation puts the posterior.
    """
    parameters = targets[0].prior.parameters
    scale = parameters.scale(parameters.point())
    start = Mixture.single(parameters.point(), np.diag(0.5 * scale))
    first = _by_population(
        targets, start.joined(hint.widened(2.0), 0.4) if hint else start, None, options, rng
    )
    found = [first] if first else []
    points = _dispersed(parameters, max(_POPULATION, 30 * scale.size), rng)
    heights = estimates(_SEARCHING, targets, points, rng, options).log_densities
    good = points[np.argsort(-heights)[: min(len(points) // 10, int(np.isfinite(heights).sum()))]]
    tried = [parameters.point(), *(mode.centres[0] for mode, _ in found)]
    for _ in range(min(_FURTHER_POPULATIONS, len(good))):
        distances = np.linalg.norm((good[:, None] - np.array(tried)) / scale, axis=2).min(axis=1)
        tried.append(good[distances.argmax()])
        start = Mixture.single(tried[-1], np.diag(0.2 * scale))
        if other := _by_population(targets, start, _weighted(found) if found else None, options, rng):
            found.append(other)
            tried.append(other[0].centres[0])
    if not found:
        cause = next((str(x.failure) for x in targets if x.failure), "Every particle was lost.")
        raise EngineError(f"No parameters that were tried can explain the data. {cause} Try other starts.")
    return _weighted(found)
