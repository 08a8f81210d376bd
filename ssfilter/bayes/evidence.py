"""The log evidence, by bridge sampling between a chain's draws and a mixture (Meng and Wong 1996).

It holds for a particle filter's chain too: a draw and its estimate are together a draw of a larger target.
"""

from collections.abc import Sequence
from concurrent.futures import CancelledError
from functools import partial
from typing import NamedTuple

import numpy as np

from ssfilter.bayes.chains import Draws, on_threads
from ssfilter.bayes.mixture import Mixture, fitted_mixture
from ssfilter.bayes.targets import Target
from ssfilter.bayes.weights import BATCHES
from ssfilter.engines.interrupts import DONE, STOP
from ssfilter.engines.options import EngineOptions
from ssfilter.engines.sampling.bridge_estimate import bridge

_MOST_PROPOSALS = 1000


class Integral(NamedTuple):
    """Of the density that the chains sampled."""

    log_value: float
    se: float
    #: Between 0 if the mixture is wholly unlike the draws, and 1.
    overlap: float
    #: The mixture's draws at which the engine failed, and the log of the volume that each stands for.
    failed: np.ndarray
    failed_log_volumes: np.ndarray
    proposals: int


def _evaluated(
    target: Target, points: np.ndarray, rng: np.random.Generator, signals: np.ndarray
) -> np.ndarray:
    """For each point, its log density and whether the engine failed."""
    found, failures = [], target.failures
    for position in target.along(points, rng):
        if signals[STOP]:
            raise CancelledError
        found.append((position.log_density, target.failures > failures))
        failures, signals[DONE] = target.failures, len(found)
    return np.reshape(found, (-1, 2))


def integral(
    targets: Sequence[Target],
    draws: Draws,
    modes: Mixture,
    options: EngineOptions,
    rng: np.random.Generator,
    evaluation_work: float,
) -> Integral:
    # A mixture that had seen the draws which it is compared with would flatter them.
    half, size = draws.points.shape[1] // 2, modes.size
    earlier, later = draws.points[:, :half].reshape(-1, size), draws.points[:, half:].reshape(-1, size)
    mixture = fitted_mixture(earlier[:: max(len(earlier) // _MOST_PROPOSALS, 1)], modes)
    count = min(len(later), _MOST_PROPOSALS) // BATCHES * BATCHES
    chosen = np.linspace(0, len(later) - 1, count).astype(int)
    of_draws = draws.log_densities[:, half:].ravel()[chosen] - mixture.log_density(later[chosen])
    points = mixture.draw(rng, count)
    shares = zip(targets, np.array_split(points, len(targets)), rng.spawn(len(targets)), strict=True)
    runs = [partial(_evaluated, *own) for own in shares]
    found = np.vstack(
        on_threads("Measuring the evidence", count // len(runs), runs, options, evaluation_work)
    )
    proposed, has_failed = mixture.log_density(points), found[:, 1] > 0
    ratios = np.array([of_draws, found[:, 0] - proposed]).reshape(2, BATCHES, -1).transpose(2, 0, 1)
    bridged = bridge(np.ones(1), ratios)
    return Integral(
        bridged.correction,
        float(np.linalg.norm(bridged.errors)),
        float(bridged.overlaps[0]),
        points[has_failed],
        -proposed[has_failed] - np.log(count),
        count,
    )
