"""The quasi-Newton method of Broyden, Fletcher, Goldfarb and Shanno (BFGS), with a limit on each step.

A long step can land where the search for the states fails or finds another mode, which misleads SciPy's
line searches into reporting success. Here each search starts from the last accepted states, a failure
only shortens the step, and the caller decides whether the end is a maximum.
"""

import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ssfilter import tolerances
from ssfilter.optimise.objective import Iterate, Objective


class Ascent(NamedTuple):
    """Where an optimiser stopped."""

    end: Iterate
    #: Its estimate of the negative Hessian's inverse, if it keeps one.
    inverse_hessian: np.ndarray | None


#: Goes uphill from an iterate. It may be given an estimate of the negative Hessian's inverse to begin with.
Optimiser = Callable[[Objective, Iterate, np.ndarray | None], Ascent]

# The most that a step may change a coordinate, in units of its scale: at first, and after a run of successes.
_FIRST_STEP_LIMIT, _LARGEST_STEP_LIMIT = 0.5, 2.0
_MOST_STEPS, _MOST_TRIALS = 1000, 40
# The constants of Wolfe's two conditions: sufficient increase (Armijo's), and curvature.
_ARMIJO, _WOLFE = 1e-4, 0.9


def _line_search(
    objective: Objective, here: Iterate, direction: np.ndarray, longest: float
) -> tuple[Iterate, float] | None:
    """A point along the direction that meets Wolfe's weak conditions, or failing that Armijo's alone.

    Returns it with its multiple of the direction, which is at most `longest`; or None if nothing gains.
    """
    slope = float(here.gradient @ direction)
    length = min(1.0, longest)
    has_backtracked = False
    best = None
    for _ in range(_MOST_TRIALS):
        trial = objective.try_evaluate(here.point + length * direction, here)
        gain = -math.inf if trial is None else trial.loglik - here.loglik
        if trial is not None and gain >= _ARMIJO * length * slope and gain > 0:
            best = trial, length
            if trial.gradient @ direction < _WOLFE * slope or length >= longest or has_backtracked:
                break
            length = min(4 * length, longest)
        elif best or length * slope < tolerances.LINE_SEARCH_ROUNDING * (1 + abs(here.loglik)):
            break
        else:
            has_backtracked = True
            # To the top of the parabola through what is known, within a tenth to a half of the length.
            length *= min(max(0.5 * length * slope / (length * slope - gain), 0.1), 0.5)
    return best


def _direction(objective: Objective, gradient: np.ndarray, inverse: np.ndarray) -> np.ndarray:
    """The quasi-Newton step, except in coordinates that head for a limit and have nothing left to gain.

    Those are held still, because further out rounding error would take over.
    """
    direction = inverse @ gradient
    is_spent = abs(gradient) < tolerances.BFGS_GRADIENT_AT_LIMIT
    held = objective.parameters.bounded & is_spent & (abs(direction) > 0.02)
    return ~held * (inverse @ (~held * gradient)) if held.any() else direction


def bfgs(
    objective: Objective,
    here: Iterate,
    inverse: np.ndarray | None,
    until: Callable[[Iterate], bool] | None = None,
) -> Ascent:
    """Go uphill until little more can be gained, or `until` says so.

    `inverse` estimates the negative Hessian's inverse.
    """
    step_limit = _FIRST_STEP_LIMIT
    is_steepest_ascent = inverse is None
    recent: deque[float] = deque(maxlen=10)
    for _ in range(_MOST_STEPS):
        if until and until(here):
            break
        recent.append(here.loglik)
        if len(recent) == recent.maxlen and recent[-1] - recent[0] < tolerances.BFGS_STALLED_GAIN:
            break
        scale, gradient = objective.scale(here.point), here.gradient
        steepest = abs(gradient * scale).max(initial=0.0)
        if inverse is None:
            inverse = np.diag(scale**2 / max(1.0, steepest))
        direction = _direction(objective, gradient, inverse)
        expected_gain = gradient @ direction
        if steepest < tolerances.BFGS_GRADIENT or (
            steepest < tolerances.GRADIENT_TOLERANCE and expected_gain < tolerances.BFGS_EXPECTED_GAIN
        ):
            break
        longest = step_limit / max(abs(direction / scale).max(), 1e-300)
        accepted = _line_search(objective, here, direction, longest) if expected_gain > 0 else None
        if accepted is None:
            if is_steepest_ascent:
                break
            inverse, is_steepest_ascent = None, True
            continue
        there, length = accepted
        step_limit = min(1.5 * step_limit, _LARGEST_STEP_LIMIT) if length >= longest else _FIRST_STEP_LIMIT
        step, gradient_fall = there.point - here.point, gradient - there.gradient
        curvature = step @ gradient_fall
        # Without curvature, the update would not be positive definite.
        if curvature > tolerances.BFGS_LEAST_CURVATURE * (step @ gradient):
            if is_steepest_ascent:  # the first step shows the Hessian's size
                inverse = np.diag(scale**2) * (step @ (step / scale**2)) / curvature
            inverse, is_steepest_ascent = _updated(inverse, step, gradient_fall, curvature), False
        here = there
    return Ascent(here, inverse)


def _updated(
    inverse: np.ndarray, step: np.ndarray, gradient_fall: np.ndarray, curvature: float
) -> np.ndarray:
    """The BFGS update, written as a matrix plus its transpose so that the result stays exactly symmetric.

    The update soon shrinks an inverse that is too large, and only slowly grows one that is too small. With
    many parameters, one that the step shows to be too small is therefore first scaled up as a whole.
    """
    if step.size > tolerances.MANY_PARAMETERS:
        inverse = inverse * max(1.0, curvature / (gradient_fall @ inverse @ gradient_fall))
    predicted = inverse @ gradient_fall
    half = np.outer(step, (0.5 * (1 + gradient_fall @ predicted / curvature) * step - predicted) / curvature)
    return inverse + half + half.T
