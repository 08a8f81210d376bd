"""Finding a posterior's modes with a particle filter alone, by adaptive importance sampling."""

import math
from collections.abc import Sequence

import numpy as np

from ssfilter.bayes.likelihood_estimates import estimates
from ssfilter.bayes.mixture import Mixture, fitted_component
from ssfilter.bayes.modes import (
    MIRROR_DEPTH,
    MOST_MODES,
    dispersed_or_prior_points,
    is_within,
    weighted_modes,
)
from ssfilter.bayes.symmetries import mirror_points
from ssfilter.bayes.targets import EstimatedTarget
from ssfilter.engines.options import EngineOptions
from ssfilter.errors import EngineError

# A search's least points in a round, its most rounds, and the share of the points that must stay effective.
_LEAST_POINTS, _MOST_ROUNDS, _EFFECTIVE_SHARE = 200, 60, 0.15
# Besides the search from the starting values, this many begin elsewhere.
_FURTHER_SEARCHES = 3
_SEARCHING = "Searching for the posterior"


def _tempered(log_weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Weights that are raised to the largest power, up to 1, that leaves enough effective; and that power."""
    excess = log_weights - log_weights.max()
    wanted = min(_EFFECTIVE_SHARE * excess.size, 0.5 * np.isfinite(excess).sum())
    for power in np.geomspace(1, 1e-12, 100):
        weights = np.exp(power * excess)
        if weights.sum() ** 2 >= wanted * (weights @ weights):
            break
    return weights * weights.sum() / (weights @ weights), float(power)


def _adapted_proposal(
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
    count, proposal, settled = max(_LEAST_POINTS, 30 * start.size), start, 0
    for _ in range(_MOST_ROUNDS):
        points = proposal.draw(rng, count)
        found = estimates(_SEARCHING, targets, points, rng, options).log_densities
        if not np.isfinite(found).any():
            return None
        log_weights = found - proposal.log_density(points)
        (weights, power), root = _tempered(log_weights), proposal.roots[proposal.shares.argmax()]
        if known and is_within(known, points[found.argmax()]):
            return None
        proposal = Mixture.single(*fitted_component(points, weights, root, math.sqrt(start.size) + 2))
        settled += power > 0.5
        if settled == 2:
            break
    return proposal, float(np.logaddexp.reduce(log_weights) - math.log(count))


def modes_by_importance_sampling(
    targets: Sequence[EstimatedTarget], hint: Mixture | None, options: EngineOptions, rng: np.random.Generator
) -> Mixture:
    """A component for each mode that is found: from the start, and from a few good points far from it.

    `hint` is where an approximation puts the posterior.
    """
    parameters = targets[0].prior.parameters
    scale = parameters.scale(parameters.point())
    start = Mixture.single(parameters.point(), np.diag(0.5 * scale))
    first = _adapted_proposal(
        targets, start.joined(hint.widened(2.0), 0.4) if hint else start, None, options, rng
    )
    found = [first] if first else []
    points = dispersed_or_prior_points(parameters, max(_LEAST_POINTS, 30 * scale.size), rng)
    heights = estimates(_SEARCHING, targets, points, rng, options).log_densities
    good = points[np.argsort(-heights)[: min(len(points) // 10, int(np.isfinite(heights).sum()))]]
    tried = [parameters.point(), *(mode.centres[0] for mode, _ in found)]
    for _ in range(min(_FURTHER_SEARCHES, len(good))):
        distances = np.linalg.norm((good[:, None] - np.array(tried)) / scale, axis=2).min(axis=1)
        tried.append(good[distances.argmax()])
        start = Mixture.single(tried[-1], np.diag(0.2 * scale))
        if other := _adapted_proposal(targets, start, weighted_modes(found) if found else None, options, rng):
            found.append(other)
            tried.append(other[0].centres[0])
    if not found:
        cause = next((str(x.failure) for x in targets if x.failure), "Every particle was lost.")
        raise EngineError(f"No parameters that were tried can explain the data. {cause} Try other starts.")
    for mode, _ in found:  # the list grows meanwhile
        points = np.vstack([mode.centres, mirror_points(parameters, mode.centres[0])])
        heights = estimates(_SEARCHING, targets, points, rng, options).log_densities
        for point in points[1:][heights[1:] > heights[0] - MIRROR_DEPTH]:
            if len(found) < MOST_MODES and not is_within(known := weighted_modes(found), point):
                start = Mixture.single(point, np.diag(np.linalg.norm(mode.roots[0], axis=1)))
                found += filter(None, [_adapted_proposal(targets, start, known, options, rng)])
    return weighted_modes(found)
