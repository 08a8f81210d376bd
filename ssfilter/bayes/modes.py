"""The posterior's modes, around which the chains begin."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from ssfilter import progress
from ssfilter.bayes.density import PosteriorDensity
from ssfilter.bayes.mixture import Mixture
from ssfilter.bayes.symmetries import mirror_points
from ssfilter.bayes.targets import PredictedStates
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
from ssfilter.optimise.maximum import Maximum, maximise
from ssfilter.optimise.options import OptimiserOptions

# Other modes are sought from this many starts, with this many times the first search's work, or this work.
_STARTS, _FURTHER_FITS, _LITTLE_WORK = 12, 4, 3e8
# A mode is kept unless its probability is this much lower on the log scale, and gets at least this share.
_NEGLIGIBLE_MODE, _LEAST_SHARE = 7.0, 0.1
# No chain begins with a larger standard deviation than this, in units of `Objective.scale`.
_WIDEST = 2.0
# A point is in a known mode within this squared distance for each coordinate.
_SAME_MODE = 3.0
#: A mirror image of a mode is followed up unless its log density is this much lower.
MIRROR_DEPTH = 12.0
#: No more modes than this are sought.
MOST_MODES = 32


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


def weighted_modes(modes: Sequence[tuple[Mixture, float]]) -> Mixture:
    """Of single components with their log probabilities, those that matter."""
    most = max(log_mass for _, log_mass in modes)
    kept = [(mode, log_mass) for mode, log_mass in modes if log_mass > most - _NEGLIGIBLE_MODE]
    shares = np.array([max(math.exp(log_mass - most), _LEAST_SHARE) for _, log_mass in kept])
    return Mixture(
        shares / shares.sum(), np.vstack([x.centres for x, _ in kept]), np.vstack([x.roots for x, _ in kept])
    )


def is_within(modes: Mixture, point: np.ndarray) -> bool:
    return bool(modes.squared_distances(point[None]).min() < _SAME_MODE * (modes.size + 2))


def dispersed_or_prior_points(parameters: ParameterSet, count: int, rng: np.random.Generator) -> np.ndarray:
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


def _other_starts(density: PosteriorDensity, best: Maximum, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Around the start and the first mode; and every third from the prior, which may have several modes."""
    drawn = iter(dispersed_or_prior_points(density.parameters, _STARTS, rng)[: _STARTS // 2])
    for number, point in enumerate(dispersed_points(density, best, _STARTS, rng)):
        yield from [point, *islice(drawn, number % 2)]


def _add_mirrored(density: PosteriorDensity, every: list[Maximum], roots: list[np.ndarray]) -> None:
    """Add to both lists the modes that `mirror_points` lead to, and those that theirs do."""

    def is_known(point: np.ndarray) -> bool:
        centres = np.array([maximum.point for maximum in every])
        return is_within(Mixture(np.ones(len(every)), centres, np.array(roots)), point)

    lowest = every[0].loglik - MIRROR_DEPTH
    for maximum in every:  # the list grows meanwhile
        for point in mirror_points(density.parameters, maximum.point) if maximum.loglik > lowest else ():
            start = None if is_known(point) or len(every) >= MOST_MODES else density.try_evaluate(point, None)
            if start and start.loglik > lowest:
                found = maximise(density, start)
                if found.converged and not is_known(found.point):
                    every.append(found)
                    roots.append(_root(density, found))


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
        roots = [_root(density, maximum) for maximum in every]
        if rng is not None:
            _add_mirrored(density, every, roots)
    log_masses = np.array([maximum.loglik for maximum in every]) + np.linalg.slogdet(roots)[1]
    components = map(Mixture.single, (maximum.point for maximum in every), roots)
    mixture = weighted_modes(list(zip(components, log_masses, strict=True)))
    main = int(log_masses.argmax())
    return Modes(mixture, PredictedStates.around(density, every[main].iterate, roots[main]), every[main])
