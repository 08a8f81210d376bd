"""The maximum of a likelihood that is computed without noise, and whether it really is one."""

from dataclasses import dataclass

import numpy as np

from ssfilter.errors import EngineError
from ssfilter.optimise.bfgs import Optimiser, bfgs
from ssfilter.optimise.curvature import Curvature, examine, rough_inverse, without_rounding
from ssfilter.optimise.flat_directions import BetterPointFound
from ssfilter.optimise.objective import Iterate, Objective

#: The largest gradient of a converged fit, and the largest squared distance to the top in standard errors.
GRADIENT_TOLERANCE, DISTANCE_TOLERANCE = 1e-3, 1e-5
_MOST_RESTARTS = 8


@dataclass(frozen=True)
class Maximum:
    """Where a search ended. It converged if and only if it has a curvature."""

    visit: Iterate
    curvature: Curvature | None
    warnings: tuple[str, ...]
    #: The Monte Carlo error of each coordinate, if the likelihood is random.
    noise: np.ndarray | None = None


def unfinished(visit: Iterate, cause: str) -> Maximum:
    return Maximum(visit, None, (f"The fit did not converge: {cause}.",))


def _distance(here: Iterate, curvature: Curvature) -> float:
    return float(((here.gradient @ curvature.root) ** 2).sum())


def _polish(objective: Objective, here: Iterate, curvature: Curvature) -> Iterate:
    """Newton's steps, which still gain where rounding hides the gain from a line search."""
    for _ in range(4):
        if not 1e-16 < _distance(here, curvature) < 1e-3:
            break
        step = curvature.root @ (here.gradient @ curvature.root)
        there = objective.attempt(here.point + step, here, states=True)
        if not there or _distance(there, curvature) >= _distance(here, curvature):
            break
        if there.loglik < here.loglik - 1e-6:
            break
        here = there
    return here


def limit_warnings(objective: Objective, curvature: Curvature) -> list[str]:
    parameters, warnings = objective.parameters, []
    low, high = parameters.low[parameters.free], parameters.high[parameters.free]
    for k in np.flatnonzero(curvature.limits):
        side, limit = ("lower", low[k]) if curvature.limits[k] < 0 else ("upper", high[k])
        warnings.append(
            f"{parameters.free_names[k]} is at its {side} limit ({limit:g}): the likelihood is as high there "
            "as anywhere. It has no standard error, and the other errors take it as fixed."
        )
    unknown = np.isnan(curvature.standard_errors()) & (curvature.limits == 0)
    if unknown.any():
        names = ", ".join(parameters.free_names[k] for k in np.flatnonzero(unknown))
        warnings.append(
            f"The data do not identify {names}: other values fit as well, so the ones shown are arbitrary "
            "and have no standard error."
        )
    return warnings


def maximise(
    objective: Objective, start: Iterate, inverse: np.ndarray | None = None, ascend: Optimiser = bfgs
) -> Maximum:
    """`inverse` is a guess at the estimates' covariance."""
    here, cause = start, ""
    for restart in range(_MOST_RESTARTS):
        try:
            if inverse is None and restart > 1:  # BFGS alone can crawl along a narrow ridge
                inverse = rough_inverse(objective, here)
            before, here = here, ascend(objective, here, inverse)[0]
            examined, curvature = examine(objective, objective.visit(here.point, here, states=True))
        except BetterPointFound as higher:
            here, inverse, cause = higher.visit, None, "the likelihood kept rising"
            continue
        except EngineError as error:
            return unfinished(here, str(error).rstrip("."))
        here = _polish(objective, examined, curvature)
        # Per standard error where that is under 1, so that the test does not depend on units.
        steepness = abs(here.gradient) / np.sqrt(np.maximum(curvature.diagonal, 1.0))
        if steepness.max(initial=0.0) > GRADIENT_TOLERANCE or _distance(here, curvature) > DISTANCE_TOLERANCE:
            k = int(steepness.argmax())
            value = objective.parameters.natural(here.point)[0][objective.parameters.free][k]
            cause = (
                f"the gradient is still {abs(here.gradient[k]):.2g} in {objective.parameters.free_names[k]}, "
                f"which reached {value:.4g}. The likelihood may rise without bound, or have a kink"
            )
        elif _distance(examined, curvature) < 1e-4:
            curvature = without_rounding(objective, here, curvature)
            return Maximum(here, curvature, tuple(limit_warnings(objective, curvature)))
        else:  # the curvature was measured too far from here
            inverse, cause = curvature.root @ curvature.root.T, "the estimates kept moving"
            continue
        if here.loglik < before.loglik + 1e-9 and inverse is not None:
            break
        spare = np.where(
            np.isnan(curvature.standard_errors()), 1 / np.maximum(abs(curvature.diagonal), 1e-3), 0.0
        )
        inverse = curvature.root @ curvature.root.T + np.diag(spare)
    return unfinished(here, f"{cause}. Try other starts, fixing a parameter, or another engine")
