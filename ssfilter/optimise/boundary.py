"""Stepping back from parameters' limits, where a standard deviation of zero may stop any exact engine."""

import math

import numpy as np

from ssfilter.optimise.maximum import Maximum
from ssfilter.optimise.objective import Iterate, Objective

# The furthest that a coordinate is moved, on its log or logit scale, and the halvings that then place it.
_MOST_STEPS, _HALVINGS = 60, 5


def step_back(objective: Objective, maximum: Maximum, loss: float) -> Iterate:
    """The point that is furthest from the limits for about this loss of log-likelihood.

    The coordinates at a limit share the loss equally, and the others stay as they are.
    """
    assert maximum.curvature is not None
    limits, here = maximum.curvature.limits, maximum.iterate
    for k in np.flatnonzero(limits):
        floor, inwards = here.loglik - loss / np.count_nonzero(limits), -limits[k] * np.eye(limits.size)[k]
        length, shortest = 1.0, math.pow(2, -_HALVINGS)
        for _ in range(_MOST_STEPS):
            there = objective.try_evaluate(here.point + length * inwards, here)
            if there and there.loglik > floor:
                here = there
            elif (length := length / 2) < shortest:
                break
    return here
