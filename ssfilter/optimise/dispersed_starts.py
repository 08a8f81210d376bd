"""Looking for other maxima of a log-likelihood, from starts that are spread around the given one."""

import contextlib
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ssfilter import tolerances
from ssfilter.errors import OverBudget
from ssfilter.model.parameter_set import ParameterSet
from ssfilter.optimise.bfgs import bfgs
from ssfilter.optimise.maximum import Maximum, maximise
from ssfilter.optimise.objective import Iterate, Objective

_MOST_LISTED, _FEW_PARAMETERS, _DISTANT_SES = 5, 8, 2.0
# How far the starts reach, in units of `Objective.scale`, for one parameter and for very many.
_WIDEST, _NARROWEST = 2.0, 1.0
# A search is on the slope of a known maximum when it is this near in log-likelihood, and in standard errors.
_SLOPE_DEPTH, _SLOPE_SES = 1.0, 1.5


def restart_point(parameters: ParameterSet, maximum: Maximum) -> np.ndarray:
    """The estimates, except that one at a limit is back at its start, since no search could move it."""
    if maximum.curvature is None:
        return parameters.point()
    return np.where(maximum.curvature.limits, parameters.point(), maximum.point)


def dispersed_points(
    objective: Objective, maximum: Maximum, count: int, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """Opposite pairs, around the estimates and around the given start in turn.

    A parameter between two limits is spread over its whole range, since its sign or its side may be wrong.
    """
    parameters = objective.parameters
    is_between = parameters.is_logit
    centres, size = (restart_point(parameters, maximum), parameters.point()), is_between.size
    reach = _NARROWEST + (_WIDEST - _NARROWEST) * min(4 / max(size, 1), 1)
    for pair in range(count // 2 if size else 0):
        centre, shares = centres[pair % 2], rng.uniform(-1, 1, size)
        for sign in (1, -1):
            across = 2 * np.arctanh(0.95 * sign * shares)
            yield np.where(is_between, across, centre + sign * reach * shares * objective.scale(centre))


def dominant_variance_points(objective: Objective, maximum: Maximum) -> Iterator[np.ndarray]:
    """For parameters that are all variances: starts in which each in turn is large, and the rest are small.

    Such a likelihood's maxima differ in which noise explains the data, and random starts often miss one.
    """
    assert maximum.curvature is not None
    start = objective.parameters.point()
    for k in np.argsort(maximum.curvature.limits == 0, kind="stable"):
        yield start + np.where(np.arange(start.size) == k, _WIDEST, -_WIDEST)


def _leads_to(known: Maximum, here: Iterate) -> bool:
    """Whether a search is just below this maximum, and climbs towards it. The rest of the way is slow."""
    if known.curvature is None or not 0 < known.loglik - here.loglik < _SLOPE_DEPTH:
        return False
    limits, ses, distance = (
        known.curvature.limits,
        known.curvature.standard_errors(),
        known.point - here.point,
    )
    is_near = np.where(limits, limits * here.gradient > 0, abs(distance) < _SLOPE_SES * np.minimum(ses, 0.5))
    return bool(is_near.all())


def _is_same(end: Iterate, known: Maximum, up_to_signs: bool = False) -> bool:
    """Whether a search has ended at a known maximum, or anywhere along its ridge or towards its limits."""
    if known.curvature is None:
        return False
    # BFGS stops short of a limit by a little.
    if abs(end.loglik - known.loglik) > (5 if known.is_at_limit else 1) * tolerances.SAME_MAXIMUM:
        return False
    distance = abs(end.point) - abs(known.point) if up_to_signs else end.point - known.point
    shifts = abs(distance) / known.curvature.standard_errors()
    return not (shifts > tolerances.SAME_ESTIMATES).any()


def distant_rivals(maximum: Maximum) -> list[Maximum]:
    """Its other maxima that are nearly as high, and too far off for an exact engine's own steps to reach."""
    if maximum.curvature is None:
        return []
    errors = np.nan_to_num(maximum.curvature.standard_errors(), nan=1.0)
    return [
        other
        for other in maximum.others
        if other.loglik > maximum.loglik - tolerances.RIVAL_MAXIMUM
        and (abs(other.point - maximum.point) > _DISTANT_SES * errors).any()
    ]


def with_maximum(best: Maximum, found: Maximum) -> Maximum:
    """The higher of the two, with the rest as its `others`. Among equals it is `best`."""
    if not found.converged or any(_is_same(found.iterate, known) for known in (best, *best.others)):
        return best
    others = best.others
    if not found.loglik < best.loglik + tolerances.SAME_MAXIMUM:  # also if `best` has no value
        best, found = found, best
    if found.converged:
        others = (*others, replace(found, others=()))
    return replace(best, others=tuple(sorted(others, key=lambda other: -other.loglik)[:_MOST_LISTED]))


def with_other_maxima(
    objective: Objective, best: Maximum, starts: Iterable[np.ndarray], up_to_signs: bool = False
) -> Maximum:
    """As `with_maximum`, for the ends of searches from these points. A spent budget ends it quietly.

    With `up_to_signs`, a maximum that only turns a factor round is not another one.
    """
    with contextlib.suppress(OverBudget):
        for point in starts:
            start = objective.try_evaluate(point, None)
            if start is None:
                continue
            # With many parameters, most of a search would go on learning their scales again.
            knows_scales = best.curvature and best.curvature.is_full_rank and point.size > _FEW_PARAMETERS
            inverse = best.curvature.covariance if best.curvature and knows_scales else None
            end = bfgs(objective, start, inverse, until=partial(_leads_to, best)).end
            is_low = best.converged and end.loglik < best.loglik - tolerances.LISTED_MAXIMUM
            if not (
                is_low
                or _leads_to(best, end)
                or any(_is_same(end, known, up_to_signs) for known in (best, *best.others))
            ):
                with objective.budget.overdrawn():
                    best = with_maximum(best, maximise(objective, end))
    return best
