"""Many runs of an engine, each at its own parameters; and how many particles each run needs."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from functools import partial
from itertools import groupby
from typing import NamedTuple

import numpy as np

from ssfilter.bayes.chains import on_threads
from ssfilter.bayes.targets import EstimatedTarget
from ssfilter.engines.interrupts import DONE, STOP
from ssfilter.engines.options import EngineOptions
from ssfilter.engines.sampling.single_runs import RunSize
from ssfilter.errors import EngineError, TooLarge

# The noise is measured by this many runs at each of this many points.
_REPEATS, _TUNING_POINTS = 4, 12
_MOST_GROWTH = 8


class Estimates(NamedTuple):
    log_densities: np.ndarray
    seeds: np.ndarray
    #: By step, element and point, if they were asked for. They are NaN where the density is 0.
    paths: np.ndarray | None


def estimates(
    title: str,
    targets: Sequence[EstimatedTarget],
    points: np.ndarray,
    seeds: np.ndarray | np.random.Generator,
    options: EngineOptions,
    path_shape: tuple[int, int] | None = None,
) -> Estimates:
    """A run at each point. The targets share them out. Neighbours with the same seed share a run."""
    given = seeds if isinstance(seeds, np.ndarray) else seeds.integers(2**63, size=len(points))
    log_densities, own_seeds = np.empty(len(points)), given.tolist()
    paths = None if path_shape is None else np.full((len(points), *path_shape), np.nan)

    def run(target: EstimatedTarget, positions: list[int], signals: np.ndarray) -> None:
        for seed, alike in groupby(positions, own_seeds.__getitem__):
            if signals[STOP]:
                raise CancelledError
            first, *others = alike
            count = 1 + len(others)
            position, drawn = target.with_seed(points[first], seed, 0 if paths is None else count)
            log_densities[first : first + count] = position.log_density
            if paths is not None and drawn is not None:
                paths[first : first + count] = drawn.transpose(2, 0, 1)
            signals[DONE] += count

    before = targets[0].work
    with np.errstate(all="ignore"):  # one goes first, so that whatever must be compiled is compiled once
        run(targets[0], [0], np.zeros(2, dtype=int))
    shares = np.array_split(np.arange(1, len(points)), len(targets))
    runs = [partial(run, target, own.tolist()) for target, own in zip(targets, shares, strict=True)]
    on_threads(title, shares[0].size, runs, options, targets[0].work - before)
    return Estimates(log_densities, given, None if paths is None else paths.transpose(1, 2, 0))


class Tuned(NamedTuple):
    size: RunSize
    #: The standard deviation of a run's log-likelihood, and its work.
    sd: float
    work: float


#: Makes a target for each chain.
TargetMaker = Callable[[RunSize], Sequence[EstimatedTarget]]


def measured(
    make: TargetMaker, size: RunSize, points: np.ndarray, options: EngineOptions, rng: np.random.Generator
) -> Tuned:
    """At some of these points. One that is far out in a tail counts for no more than a few others."""
    targets = make(size)
    points = points[np.linspace(0, len(points) - 1, _TUNING_POINTS).astype(int)].repeat(_REPEATS, axis=0)
    found = estimates("Tuning the particles", targets, points, rng, options).log_densities
    with np.errstate(invalid="ignore"):
        variances = np.nan_to_num(found.reshape(-1, _REPEATS).var(axis=1, ddof=1), nan=math.inf)
    variance = np.minimum(variances, 5 * np.sort(variances)[variances.size // 2]).mean()
    return Tuned(size, math.sqrt(variance), sum(target.work for target in targets) / len(points))


def tuned(
    make: TargetMaker,
    size: RunSize,
    points: np.ndarray,
    options: EngineOptions,
    rng: np.random.Generator,
    wanted_sd: float,
    most_work: float,
) -> Tuned:
    """Grow a run until its noise is small enough, or its work too large. A user's particles are kept."""
    found = measured(make, size._replace(particles=options.particles or size.particles), points, options, rng)
    while not options.particles and found.sd > 1.15 * wanted_sd and 0 < found.work < most_work / 1.5:
        growth = min(max((found.sd / wanted_sd) ** 2, 1.5), _MOST_GROWTH, most_work / found.work)
        particles = 8 * math.ceil(growth * found.size.particles / 8)
        try:
            found = measured(make, size._replace(particles=particles), points, options, rng)
        except TooLarge:
            break
    if not found.work:
        raise EngineError("The engine fails at every point that was tried.")
    return found
