"""The pilot of the exact engines: the maximum of the Laplace approximation at the states' best mode.

Laplace's own fit follows the first mode that it meets. A better mode may have its maximum at other values, at
which a third mode is better still. So searches of the states and of the parameters alternate.
"""

import contextlib
import math
from dataclasses import replace

import numpy as np

from ssfilter.engines.protocol import Evaluation, ModeSummary
from ssfilter.errors import EngineError
from ssfilter.optimise.dispersed_starts import (
    dispersed_points,
    restart_point,
    with_maximum,
    with_other_maxima,
)
from ssfilter.optimise.maximum import Maximum, maximise
from ssfilter.optimise.objective import Iterate, Objective
from ssfilter.tolerances import RIVAL_MAXIMUM, SAME_MAXIMUM

_MOST_ROUNDS, _DISPERSED_STARTS, _MOST_RIVALS = 4, 8, 3
#: Dispersed starts with a search for modes at each: the share of a full search's effort, and the work of all.
QUICK_SEARCH, DISPERSED_MODES_WORK = 0.01, 1.5e9


def _alternate(
    objective: Objective, best: Maximum | None, point: np.ndarray, near: Evaluation | None
) -> tuple[Maximum | None, ModeSummary | None]:
    """Search for modes at this point, and maximise from the best of them, until none is better."""
    modes = None
    with contextlib.suppress(EngineError):
        for _ in range(_MOST_ROUNDS):
            found = objective.value(point, near)
            modes = found.modes
            if best and found.loglik < best.loglik + SAME_MAXIMUM:
                break
            if best and best.is_at_limit:
                point = restart_point(objective.parameters, best)
            better = maximise(objective, objective.evaluate(point, Iterate(point, found, np.zeros(0))))
            if not better.converged or (best and better.loglik < best.loglik):
                break
            best = replace(better, others=best.others if best else ())
            point, near = best.point, best.evaluation
    return best, modes


def best_mode_maximum(
    thorough: Objective, quick: Objective, own: Maximum, rng: np.random.Generator, most_work: float
) -> Maximum | None:
    """From Laplace's `own` fit, whether or not it converged. None if no search converges.

    Both objectives are of `registry.BEST_MODE`. The `quick` one has small searches, for dispersed starts, on
    which it spends at most this much work.
    """
    point = own.point if own.converged else thorough.parameters.point()
    best, modes = _alternate(
        thorough, own if own.converged else None, point, own.evaluation if own.converged else None
    )
    if modes is None or (best and modes.found == 1):
        return best
    # Where Laplace did not converge, its value may be one of its spurious peaks, which nothing need beat.
    known = best or replace(own, iterate=replace(own.iterate, evaluation=Evaluation(-math.inf)))
    starts = [quick.parameters.point(), *dispersed_points(quick, known, _DISPERSED_STARTS, rng)]
    with quick.budget.at_most(most_work, is_optional=True):
        found = with_other_maxima(quick, known, starts)
    if not found.converged:
        return None
    # A rival's own mode may not be the best one at its estimates either.
    rivals = [x for x in (found, *found.others) if x.loglik > found.loglik - RIVAL_MAXIMUM]
    for rival in rivals[:_MOST_RIVALS]:
        if not (best and rival.point is best.point):
            better, _ = _alternate(thorough, replace(rival, others=()), rival.point, rival.evaluation)
            found = with_maximum(found, better or rival)
    return found
