"""The search for a maximum by a sampler that has no score: its start, and how many particles it may use."""

import contextlib
from dataclasses import replace

import numpy as np

from ssfilter import tolerances
from ssfilter.engines.paths import draw_work
from ssfilter.engines.registry import engine_entry
from ssfilter.engines.sampling.iterated_filtering import iterate_filter
from ssfilter.engines.sampling.pooling import AllParticlesLost
from ssfilter.errors import EngineError
from ssfilter.inference.objectives import Objectives
from ssfilter.optimise.finite_differences import SampledObjectives, maximise_by_differences
from ssfilter.optimise.maximum import Maximum
from ssfilter.optimise.objective import Objective

# For a search by finite differences: its default replicates, and its budget for each Newton step, counted
# in moves of one element of one particle. The budget is larger if the user asks for a precision.
_REPLICATES, _MOVES_PER_STEP, _LARGER_BUDGET = 10, 6e8, 50
# The work of such a move, in which that of a simulator is counted.
_MOVE_WORK = 25.0
# Integrating out the populations' effects runs a sampler about this many times.
_RUNS_PER_POPULATION = 7


def _confirms(objective: Objective, pilot: Maximum) -> bool:
    """Whether an exact log-likelihood at the pilot's estimates is anywhere near the pilot's own."""
    try:
        return abs(objective.value(pilot.point).loglik - pilot.loglik) < tolerances.LARGEST_PILOT_ERROR
    except EngineError:
        return False


def _sampled_objectives(every: Objectives, engine: str) -> SampledObjectives:
    entry, problem, options = engine_entry(engine), every.setup.problem, every.options_of(engine)
    replicates, free = options.replicates or _REPLICATES, len(every.setup.parameters.free_names)

    def with_particles(particles: int) -> Objective:
        common = replace(options, particles=particles, replicates=replicates, common_random_numbers=True)
        return every.new(engine, common)

    runs = (1 + free + free**2) * replicates * (_RUNS_PER_POPULATION if problem.trace.across else 1)
    budget = _MOVES_PER_STEP * (_LARGER_BUDGET if every.options.precision else 1)
    moves = draw_work(problem) / _MOVE_WORK if problem.trace.processes else problem.size
    affordable = budget / (runs * problem.steps * moves)
    # A filter's thousand particles cost about as much as any sampler's first number of them.
    fewest = entry.initial_particles
    most = max(fewest, int(min(affordable / 1000, 1000) * fewest))
    return SampledObjectives(
        with_particles,
        fewest_particles=options.particles or fewest,
        most_particles=options.particles or most,
        is_continuous=entry.resamples_continuously and problem.size == 1 and not problem.trace.has_counts,
        final=every.of(engine),
    )


def _by_iterated_filtering(every: Objectives) -> np.ndarray:
    """A point near the maximum. The particles move a joint parameter's elements separately."""
    parameters = every.setup.parameters
    separate = parameters.separately(parameters.values)
    start = separate.point()
    scale = separate.scale(start)
    point = iterate_filter(every.setup.problem, separate, start, scale, every.options.seed or 0)
    if not parameters.joints:
        return point
    values = separate.natural(point)[0]
    usable = parameters.usable(values, parameters.estimated)
    return replace(parameters, values=np.where(usable, values, parameters.values)).point()


def search_by_differences(every: Objectives, engine: str, pilot: Maximum | None, precision: float) -> Maximum:
    """From the pilot's estimates if the sampler confirms them, and else by iterated filtering."""
    objectives, parameters = _sampled_objectives(every, engine), every.setup.parameters
    point = parameters.point()
    scale = objectives.final.scale(point)
    axes = np.diag(0.1 * scale)
    curvature = pilot.curvature if pilot else None
    if pilot and curvature and _confirms(objectives.with_particles(objectives.fewest_particles), pilot):
        root = curvature.root / np.maximum(1, abs(curvature.root / scale[:, None]).max(axis=0, initial=0))
        if curvature.is_full_rank:
            return maximise_by_differences(objectives, pilot.point, root, precision)
        if not curvature.flat.size:  # its limits may not be the sampler's, but it can lend its scales
            axes = np.hstack([root, np.diag(scale)[:, curvature.limits != 0]])
    if every.setup.problem.trace.processes:  # iterated filtering would pass over a fault in the model
        with contextlib.suppress(AllParticlesLost):
            objectives.with_particles(objectives.fewest_particles).value(point)
    if point.size:
        point = _by_iterated_filtering(every)
    return maximise_by_differences(objectives, point, axes, precision)
