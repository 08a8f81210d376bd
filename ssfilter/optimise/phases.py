"""A fit in two phases: first with some parameters held, and then with all of them free."""

from dataclasses import dataclass, replace

import numpy as np

from ssfilter.model.parameters import ParameterSet, Values
from ssfilter.optimise.bfgs import Optimiser, bfgs
from ssfilter.optimise.curvature import first_inverse
from ssfilter.optimise.maximum import Maximum, maximise
from ssfilter.optimise.objective import Objective

# How far from a limit, as a share of the way to its start, a parameter that was held there is let go.
_NEAR_LIMIT = 1e-4


@dataclass(frozen=True)
class _Phase:
    """Where a climb with some parameters held ended."""

    values: np.ndarray
    loglik: float
    #: For a climb of all the free parameters from there.
    inverse: np.ndarray | None


def _held(objective: Objective, parameters: ParameterSet, ascend: Optimiser) -> _Phase | None:
    early = Objective(objective.engine, parameters)
    if not (start := early.attempt(parameters.point(), None)):
        return None
    top, own = ascend(early, start, first_inverse(early, start) if ascend is bfgs else None)
    inverse, known = None, np.flatnonzero(parameters.free[objective.parameters.free])
    if own is not None:
        inverse = np.diag(0.1 * objective.scale(objective.parameters.point()) ** 2)
        inverse[np.ix_(known, known)] = own
    return _Phase(parameters.natural(top.point)[0], top.loglik, inverse)


def _better(one: Maximum | None, other: Maximum | None) -> Maximum | None:
    if one is None or other is None:
        return one or other
    margin = 1e-3 * (bool(one.curvature) - bool(other.curvature))
    return other if other.visit.loglik > one.visit.loglik + margin else one


def maximise_in_phases(objective: Objective, held: Values, ascend: Optimiser) -> Maximum | None:
    """None if there is nothing to hold, or the first phase gives no start.

    A likelihood often has one peak where a parameter is at its limit, and one inside. If the parameter is
    held at that limit, both are looked for, and the better wins.
    """
    parameters, early = objective.parameters, objective.parameters.updated(held, fix=True)
    released = parameters.free & ~early.free
    is_same = not released.any() and np.array_equal(parameters.values, early.values)
    if is_same or not (first := _held(objective, early, ascend)):
        return None

    def moved(share: float) -> np.ndarray:
        """With the released parameters this share of the way from their held values to their starts."""
        return np.where(
            early.free,
            first.values,
            parameters.values + released * (1 - share) * (first.values - parameters.values),
        )

    def free_from(values: np.ndarray, inverse: np.ndarray | None) -> Maximum | None:
        start = objective.attempt(replace(parameters, values=values).point(), None)
        return maximise(objective, start, inverse, ascend) if start else None

    found = free_from(moved(1.0), first.inverse)
    if not np.array_equal(first.values[~parameters.free], parameters.values[~parameters.free]):
        return found
    if found is None or not found.curvature or found.visit.loglik < first.loglik - 1e-3:
        found = _better(found, free_from(moved(_NEAR_LIMIT), first.inverse))
    # The others still suit the limit, and may have drawn the search past a peak. So let them settle first.
    is_back = found is None or found.visit.loglik < first.loglik + 1e-3
    if is_back and (settled := _held(objective, replace(early, values=moved(1.0)), ascend)):
        found = _better(found, free_from(settled.values, settled.inverse))
    return found
