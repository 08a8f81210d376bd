"""Checking a supposed maximum by stepping away from it, in directions where the Hessian is too flat to tell.

The log-likelihood may fall, which confirms the maximum; stay level, as it does towards a parameter's limit or
along a ridge that the data do not identify; or rise, in which case the search must go on.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ssfilter.optimise.objective import Iterate, Objective
from ssfilter.tolerances import LEVEL_FAR_OUT, NEGLIGIBLE_GAIN


class BetterPointFound(Exception):
    """A check found a higher log-likelihood, so the point that it checked is no maximum."""

    def __init__(self, iterate: Iterate) -> None:
        self.iterate = iterate
        #: If the point was a true maximum nearby, the coordinate along which the better one lies.
        self.beyond_dip_in: int | None = None


class LevelSides(NamedTuple):
    """Whether the log-likelihood stays level as a coordinate falls, and as it rises."""

    below: bool
    above: bool


def _falls_within(objective: Objective, here: Iterate, step: np.ndarray) -> bool:
    """Whether the log-likelihood turns down within a step at whose end it cannot be computed."""
    nearer = (objective.try_evaluate(here.point + share * step, here) for share in (0.1, 0.01, 0.001))
    return any(there.gradient @ step < -NEGLIGIBLE_GAIN for there in nearer if there)


def _highest(objective: Objective, best: Iterate, points: Iterable[np.ndarray]) -> Iterate:
    """Follow the points while they rise. Near a limit the slope is too slight for an optimiser to do so."""
    for point in points:
        there = objective.try_evaluate(point, best)
        if there is None or there.loglik <= best.loglik:
            break
        is_steepening = there.gradient @ (point - best.point) > best.gradient @ (point - best.point)
        if there.loglik < best.loglik + NEGLIGIBLE_GAIN and not is_steepening:
            break
        best = there
    return best


def _stays_level(
    objective: Objective,
    here: Iterate,
    step: np.ndarray,
    multiples: Iterable[float],
    may_settle: bool = False,
) -> bool:
    """Whether the log-likelihood never falls at these multiples of a step. Raises if it rises.

    With `may_settle`, the check ends early once the slope dies away, as it does towards a limit.
    """
    last, shrinking_steps, remaining = here, 0, iter(multiples)
    for multiple in remaining:
        there = objective.try_evaluate(here.point + multiple * step, last)
        if there is None:
            if last is not here:  # it was level for as far as it can be computed
                return True
            return 0 < here.gradient @ step < NEGLIGIBLE_GAIN and not _falls_within(objective, here, step)
        gain = there.loglik - here.loglik
        slope, last_slope = there.gradient @ step, last.gradient @ step
        is_steepening = gain > 0.1 * NEGLIGIBLE_GAIN and slope > max(0.2 * NEGLIGIBLE_GAIN, last_slope)
        if gain > NEGLIGIBLE_GAIN or is_steepening:
            raise BetterPointFound(_highest(objective, there, (here.point + x * step for x in remaining)))
        if gain < -5 * NEGLIGIBLE_GAIN:
            return False
        shrinking_steps = shrinking_steps + 1 if last_slope and 0 < slope / last_slope < 0.6 else 0
        if (may_settle and shrinking_steps == 2) or (multiple > 1000 and abs(gain) < LEVEL_FAR_OUT):
            break  # further out, only rounding would change it
        last = there
    return True


def level_sides(objective: Objective, here: Iterate, k: int) -> LevelSides:
    """Check coordinate `k` in both directions. Raises `BetterPointFound` if either leads higher."""
    step = np.eye(here.point.size)[k] * objective.scale(here.point)[k]
    # Equal steps on a log or logit scale, since growing ones could pass over a low peak.
    multiples = np.arange(1.0, 40) if objective.parameters.bounded[k] else 4.0 ** np.arange(14)

    def check(may_settle: bool) -> LevelSides:
        return LevelSides(*(_stays_level(objective, here, x * step, multiples, may_settle) for x in (-1, 1)))

    sides = check(may_settle=True)
    # If both sides settle, one may have done so by chance.
    return check(may_settle=False) if all(sides) else sides


def check_direction(objective: Objective, here: Iterate, axis: np.ndarray) -> None:
    """Raise `BetterPointFound` if there is one within a few times this axis, on either side."""
    step = 0.02 * axis / max(1.0, 0.02 * abs(axis / objective.scale(here.point)).max())
    multiples = 2.0 ** np.arange(9)
    multiples = multiples[multiples * abs(step[objective.parameters.bounded]).max(initial=0.0) <= 4]
    for sign in (-1, 1):
        _stays_level(objective, here, sign * step, multiples)
