"""BFGS with a limit on each step.

A long step can land where the search for the states fails or finds another mode, which misleads SciPy's
line searches into reporting success. Here each search starts from the last accepted states, a failure
only shortens the step, and the caller decides whether the end is a maximum.
"""

import math
from collections import deque
from collections.abc import Callable

import numpy as np

from ssfilter.optimise.objective import Iterate, Objective

#: Goes uphill from a visit. It may be given, and it returns, an estimate of the negative Hessian's inverse.
Optimiser = Callable[[Objective, Iterate, np.ndarray | None], tuple[Iterate, np.ndarray | None]]

_FIRST_LIMIT, _LARGEST_LIMIT = 0.5, 2.0
_MOST_STEPS = 1000
_SPENT_GRADIENT = 1e-4


def _search(
    objective: Objective, here: Iterate, direction: np.ndarray, longest: float
) -> tuple[Iterate, float] | None:
    """A point along the direction that meets Wolfe's weak conditions, or failing that Armijo's."""
    slope = float(here.gradient @ direction)
    length, shortest_failed, best = min(1.0, longest), math.inf, None
    for _ in range(40):
        trial = objective.attempt(here.point + length * direction, here)
        gain = -math.inf if trial is None else trial.loglik - here.loglik
        if trial is not None and gain >= 1e-4 * length * slope and gain > 0:
            best = trial, length
            if trial.gradient @ direction < 0.9 * slope or length >= longest or shortest_failed < math.inf:
                break
            length = min(4 * length, longest)
        elif best or length * slope < 1e-14 * (1 + abs(here.loglik)):
            break
        else:
            shortest_failed = length
            length *= min(max(0.5 * length * slope / (length * slope - gain), 0.1), 0.5)
    return best


def bfgs(
    objective: Objective, here: Iterate, inverse: np.ndarray | None
) -> tuple[Iterate, np.ndarray | None]:
    """Go uphill until little more is promised."""
    limit, fresh = _FIRST_LIMIT, inverse is None
    recent: deque[float] = deque(maxlen=10)
    for _ in range(_MOST_STEPS):
        recent.append(here.loglik)
        if len(recent) == recent.maxlen and recent[-1] - recent[0] < 1e-5:
            break
        scale, gradient = objective.scale(here.point), here.gradient
        steepest = abs(gradient * scale).max(initial=0.0)
        if inverse is None:
            inverse = np.diag(scale**2 / max(1.0, steepest))
        direction = inverse @ gradient
        # A parameter that heads for its limit rests once it gains nothing: further on, rounding takes over.
        resting = objective.parameters.bounded & (abs(gradient) < _SPENT_GRADIENT) & (abs(direction) > 0.02)
        if resting.any():
            direction = ~resting * (inverse @ (~resting * gradient))
        if steepest < 1e-7 or (steepest < 1e-3 and gradient @ direction < 1e-8):
            break
        longest = limit / abs(direction / scale).max()
        found = _search(objective, here, direction, longest) if gradient @ direction > 0 else None
        if found is None:
            if fresh:
                break
            inverse, fresh = None, True
            continue
        there, length = found
        limit = min(1.5 * limit, _LARGEST_LIMIT) if length >= longest else _FIRST_LIMIT
        step, change = there.point - here.point, gradient - there.gradient
        if (bend := step @ change) > 1e-10 * (step @ gradient):
            if fresh:
                inverse = np.diag(scale**2) * (step @ (step / scale**2)) / bend
            moved = inverse @ change
            half = np.outer(step, (0.5 * (1 + change @ moved / bend) * step - moved) / bend)
            inverse, fresh = inverse + half + half.T, False
        here = there
    return here, inverse
