"""A fit in two phases: first with some parameters held, and then with all of them free."""

from dataclasses import replace

import numpy as np

from ssfilter.inference.maximum import Maximum, maximise
from ssfilter.inference.optimiser import Climb, climb
from ssfilter.inference.curvature import first_inverse
from ssfilter.inference.surface import Surface
from ssfilter.model.parameters import Values

# How far from a limit, as a share of the way to its start, a parameter that was held there is let go.
_NEAR_LIMIT = 1e-4


def maximise_in_phases(surface: Surface, held: Values, ascend: Climb) -> Maximum | None:
    """None if there is nothing to hold, or the first phase gives no start.

    Held at a limit, the first phase also finds the peak that a likelihood often has there. The better wins.
    """
    parameters = surface.parameters
    early = Surface(surface.engine, parameters.updated(held, fix=True))
    released = parameters.free & ~early.parameters.free
    is_same = not released.any() and np.array_equal(parameters.values, early.parameters.values)
    if is_same or not (start := early.attempt(early.parameters.point(), None)):
        return None
    first, early_inverse = ascend(early, start, first_inverse(early, start) if ascend is climb else None)
    reached, inverse = early.parameters.natural(first.point)[0], None
    if early_inverse is not None:
        known = np.flatnonzero(early.parameters.free[parameters.free])
        inverse = np.diag(0.1 * surface.scale(parameters.point()) ** 2)
        inverse[np.ix_(known, known)] = early_inverse

    def from_share(share: float) -> Maximum | None:
        """With the released parameters this share of the way from their held values to their starts."""
        values = np.where(
            parameters.free, reached + released * share * (parameters.values - reached), parameters.values
        )
        start = surface.attempt(replace(parameters, values=values).point(), None)
        return maximise(surface, start, inverse, ascend) if start else None

    found = from_share(1.0)
    is_nested = np.array_equal(reached[~parameters.free], parameters.values[~parameters.free])
    if is_nested and (found is None or not found.curvature or found.visit.loglik < first.loglik - 1e-3):
        other = from_share(_NEAR_LIMIT)
        if other and (found is None or other.visit.loglik > found.visit.loglik - 1e-3):
            return other
    return found
