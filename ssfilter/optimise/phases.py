"""A fit in two phases: first with some parameters held at given values, and then with all of them free."""

from dataclasses import dataclass, replace

import numpy as np

from ssfilter.model.parameter_set import ParameterSet
from ssfilter.model.parameters import Values
from ssfilter.optimise.bfgs import Optimiser, bfgs
from ssfilter.optimise.hessian import cheap_inverse_hessian
from ssfilter.optimise.maximum import Maximum, maximise
from ssfilter.optimise.objective import Objective
from ssfilter.tolerances import NEGLIGIBLE_GAIN

# A parameter that was held at a limit is released this share of the way from there to its start.
_NEAR_LIMIT = 1e-4


@dataclass(frozen=True)
class _Phase:
    """Where a search with some parameters held ended."""

    #: Of every parameter, on the natural scale.
    values: np.ndarray
    loglik: float
    #: An estimate of the negative Hessian's inverse, for a search of all the free parameters from there.
    inverse_hessian: np.ndarray | None


def _run_phase(objective: Objective, parameters: ParameterSet, optimiser: Optimiser) -> _Phase | None:
    """Search over those that are free in `parameters`. None if the engine fails at the start."""
    restricted = Objective(objective.engine, parameters)
    start = restricted.try_evaluate(parameters.point(), None)
    if start is None:
        return None
    ascent = optimiser(
        restricted, start, cheap_inverse_hessian(restricted, start) if optimiser is bfgs else None
    )
    inverse = None
    if ascent.inverse_hessian is not None:
        searched = np.flatnonzero(parameters.free[objective.parameters.free])
        inverse = np.diag(0.1 * objective.scale(objective.parameters.point()) ** 2)
        inverse[np.ix_(searched, searched)] = ascent.inverse_hessian
    return _Phase(parameters.natural(ascent.end.point)[0], ascent.end.loglik, inverse)


def _better(one: Maximum | None, other: Maximum | None) -> Maximum | None:
    """The higher. Of two that are almost level, one that converged."""
    if one is None or other is None:
        return one or other
    margin = 0.0
    if one.converged != other.converged:
        margin = NEGLIGIBLE_GAIN if one.converged else -NEGLIGIBLE_GAIN
    return other if other.loglik > one.loglik + margin else one


def maximise_in_phases(objective: Objective, held: Values, optimiser: Optimiser) -> Maximum | None:
    """The maximum, after a first phase with the `held` values. None if there is no such phase, or it fails.

    A likelihood often has one peak where a parameter is at its limit, and one inside. If the parameter is
    held at that limit, both are looked for, and the better wins.
    """
    parameters = objective.parameters
    restricted = parameters.updated(held, fix=True)
    released = parameters.estimated & ~restricted.estimated
    if not released.any() and np.array_equal(parameters.values, restricted.values):
        return None
    first = _run_phase(objective, restricted, optimiser)
    if first is None:
        return None

    def released_by(share: float) -> np.ndarray:
        """The first phase's values, with the held ones moved this share of the way back to their starts."""
        moved = parameters.values + released * (1 - share) * (first.values - parameters.values)
        return np.where(restricted.estimated, first.values, moved)

    def maximise_from(values: np.ndarray, inverse: np.ndarray | None) -> Maximum | None:
        start = objective.try_evaluate(replace(parameters, values=values).point(), None)
        return maximise(objective, start, inverse, optimiser) if start else None

    best = maximise_from(released_by(1.0), first.inverse_hessian)
    if not np.array_equal(first.values[~parameters.estimated], parameters.values[~parameters.estimated]):
        return best  # the first phase changed a fixed parameter, so its likelihood is not comparable
    if best is None or not best.converged or best.loglik < first.loglik - NEGLIGIBLE_GAIN:
        best = _better(best, maximise_from(released_by(_NEAR_LIMIT), first.inverse_hessian))
    if best is None or best.loglik < first.loglik + NEGLIGIBLE_GAIN:
        # The others still suit the limit, and may have drawn the search past a peak inside. So fit them
        # first, with the held ones at their starts.
        second = _run_phase(objective, replace(restricted, values=released_by(1.0)), optimiser)
        if second:
            best = _better(best, maximise_from(second.values, second.inverse_hessian))
    return best
