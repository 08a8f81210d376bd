"""Walks away from a supposed maximum, in directions in which the Hessian cannot vouch for it."""

from collections.abc import Iterable

import numpy as np

from ssfilter.optimise.objective import Iterate, Objective

# A change in the log-likelihood that is too small to matter.
_NEGLIGIBLE = 1e-3


class BetterPointFound(Exception):
    """Looking around found a higher point, so this one is no maximum."""

    def __init__(self, visit: Iterate) -> None:
        self.visit = visit


def _falls(objective: Objective, here: Iterate, step: np.ndarray) -> bool:
    """Whether the log-likelihood turns down before it ends, somewhere within this step."""
    nearer = (objective.attempt(here.point + share * step, here) for share in (0.1, 0.01, 0.001))
    return any(there.gradient @ step < -_NEGLIGIBLE for there in nearer if there)


def stays_level(
    objective: Objective,
    here: Iterate,
    step: np.ndarray,
    multiples: Iterable[float],
    may_settle: bool = False,
) -> bool:
    """Whether the log-likelihood never falls along these multiples of a step.

    With `may_settle`, the walk ends once the slope dies away, as it does towards a limit.
    """
    near, shrinking = here, 0
    for multiple in multiples:
        there = objective.attempt(here.point + multiple * step, near)
        if there is None:
            return near is not here or (
                0 < here.gradient @ step < _NEGLIGIBLE and not _falls(objective, here, step)
            )
        gain, slope, last_slope = there.loglik - here.loglik, there.gradient @ step, near.gradient @ step
        if gain > _NEGLIGIBLE or (gain > 0.1 * _NEGLIGIBLE and slope > max(0.2 * _NEGLIGIBLE, last_slope)):
            raise BetterPointFound(there)
        if gain < -5 * _NEGLIGIBLE:
            return False
        shrinking = shrinking + 1 if last_slope and 0 < slope / last_slope < 0.6 else 0
        if (may_settle and shrinking == 2) or (multiple > 1000 and abs(gain) < 1e-7):
            break  # further out, only rounding would change it
        near = there
    return True


def level_sides(objective: Objective, here: Iterate, k: int) -> list[bool]:
    """Whether the log-likelihood stays level as one coordinate falls, and as it rises."""
    step = np.eye(here.point.size)[k] * objective.scale(here.point)[k]
    # Even steps on a log scale, since longer ones would stride over a low hill.
    multiples = np.arange(1.0, 40) if objective.parameters.bounded[k] else 4.0 ** np.arange(14)
    for may_settle in (True, False):  # if both sides settle, one may have done so by chance
        level = [stays_level(objective, here, sign * step, multiples, may_settle) for sign in (-1, 1)]
        if not all(level):
            break
    return level


def look_along(objective: Objective, here: Iterate, error: np.ndarray) -> None:
    """Raise `HigherGround` if there is any within a few of these standard errors, on either side."""
    step = 0.02 * error / max(1.0, 0.02 * abs(error / objective.scale(here.point)).max())
    multiples = 2.0 ** np.arange(9)
    multiples = multiples[multiples * abs(step[objective.parameters.bounded]).max(initial=0.0) <= 4]
    for sign in (-1, 1):
        stays_level(objective, here, sign * step, multiples)
