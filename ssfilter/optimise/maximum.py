"""Maximising a log-likelihood that has no Monte Carlo error, and checking that the end is a maximum."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ssfilter import tolerances
from ssfilter.engines.protocol import Evaluation
from ssfilter.errors import EngineError
from ssfilter.model.parameter_set import ParameterSet
from ssfilter.optimise.bfgs import Optimiser, bfgs
from ssfilter.optimise.curvature import Curvature, measure_curvature, remeasure_away_from_limits
from ssfilter.optimise.flat_directions import BetterPointFound
from ssfilter.optimise.hessian import LEAST_CURVATURE, careful_inverse_hessian
from ssfilter.optimise.objective import Iterate, Objective
from ssfilter.results.coded_warnings import Code, CodedWarning

_MOST_RESTARTS = 8


@dataclass(frozen=True)
class Maximum:
    """Where a search ended. If it did not converge, it has no curvature and its first warning says why."""

    iterate: Iterate
    curvature: Curvature | None
    warnings: tuple[CodedWarning, ...]
    #: The Monte Carlo error of each coordinate, if the likelihood is sampled.
    monte_carlo_se: np.ndarray | None = None
    #: Lower maxima that other starts led to, from the highest down.
    others: tuple[Maximum, ...] = ()

    @property
    def converged(self) -> bool:
        return self.curvature is not None

    @property
    def point(self) -> np.ndarray:
        return self.iterate.point

    @property
    def evaluation(self) -> Evaluation:
        return self.iterate.evaluation

    @property
    def loglik(self) -> float:
        return self.iterate.loglik

    @property
    def is_at_limit(self) -> bool:
        return self.curvature is not None and bool(self.curvature.limits.any())

    def has_warning(self, code: Code) -> bool:
        return any(warning.code is code for warning in self.warnings)

    def with_warning(self, warning: CodedWarning) -> Maximum:
        return replace(self, warnings=(*self.warnings, warning))


def not_converged(iterate: Iterate, cause: str) -> Maximum:
    return Maximum(iterate, None, (CodedWarning(Code.NOT_CONVERGED, f"The fit did not converge: {cause}."),))


def not_started(parameters: ParameterSet, error: EngineError) -> Maximum:
    """For an engine that failed at the start, and so has no point and no likelihood."""
    nowhere = np.full(len(parameters.free_names), np.nan)
    warning = CodedWarning(Code.NOT_CONVERGED, str(error))
    return Maximum(Iterate(nowhere, Evaluation(np.nan), nowhere), None, (warning,))


def curvature_warnings(parameters: ParameterSet, curvature: Curvature) -> tuple[CodedWarning, ...]:
    """One for each parameter at a limit, and one for all that are not identified."""
    warnings, maximised = [], "posterior" if parameters.prior else "likelihood"
    sides = parameters.element_limits(curvature.limits)
    for at in np.flatnonzero(sides):
        if sides[at] > 0 and any(at in stick for stick in parameters.sticks):
            continue  # it only takes what the others of its simplex leave, and they are named
        name = parameters.names[at]
        side, limit = ("lower", parameters.low[at]) if sides[at] < 0 else ("upper", parameters.high[at])
        text = (
            f"{name} is at its {side} limit ({limit:g}): the {maximised} does not fall towards it. "
            "It has no standard error, and the other errors take it as fixed."
        )
        joint = parameters.joint_of(int(at))
        if joint and joint.positions.size > 1 and parameters.is_logit[parameters.coordinate(int(at))]:
            text = (
                f"{joint.name} is {joint.parameter.at_edge}: the likelihood does not fall towards that "
                f"limit. {name} has no standard error, and the other errors take the limit as known."
            )
        warnings.append(CodedWarning(Code.AT_LIMIT, text, parameter=name))
    unidentified = (
        np.isnan(curvature.standard_errors()) & (curvature.limits == 0) & (sides[parameters.free] == 0)
    )
    if unidentified.any():
        names = ", ".join(parameters.free_names[k] for k in np.flatnonzero(unidentified))
        text = (
            f"The data do not identify {names}: other values fit as well, so the ones shown are arbitrary "
            "and have no standard error."
        )
        warnings.append(CodedWarning(Code.NOT_IDENTIFIED, text))
    return tuple(warnings)


def _near_limit_warnings(parameters: ParameterSet, here: Iterate, curvature: Curvature) -> list[CodedWarning]:
    """One for each parameter that has a standard error, though it has nearly all the digits of its limit."""
    warnings = []
    for k in np.flatnonzero(parameters.is_logit & np.isfinite(curvature.standard_errors())).tolist():
        if abs(here.point[k]) > tolerances.ROUNDED_LOGIT and parameters.nearer_limit(k, here.point[k]) != 0:
            text = (
                f"{parameters.free_names[k]} is all but at its limit, where rounding can pass for curvature. "
                "So the standard errors may be far too small. Check them by a profile."
            )
            warnings.append(CodedWarning(Code.DIGITS_LOST, text, parameter=parameters.free_names[k]))
    return warnings


def _lower_maximum_warning(parameters: ParameterSet, lower: Iterate, k: int) -> CodedWarning:
    value = parameters.natural(lower.point)[0][parameters.free][k]
    text = (
        f"The search passed a lower maximum ({lower.loglik:.2f}, with {parameters.free_names[k]} at "
        f"{value:.4g}), where another program may stop."
    )
    return CodedWarning(Code.START_REPLACED, text)


def _newton_decrement(here: Iterate, curvature: Curvature) -> float:
    """The squared distance to the maximum in standard errors, if the log-likelihood is quadratic."""
    return float(((here.gradient @ curvature.root) ** 2).sum())


def _polish(objective: Objective, here: Iterate, curvature: Curvature) -> Iterate:
    """Take Newton's steps, which still come closer where rounding hides the gain from a line search."""
    for _ in range(4):
        decrement = _newton_decrement(here, curvature)
        if not tolerances.NEWTON_DECREMENT < decrement < tolerances.NEWTON_REACH:
            break
        step = curvature.root @ (here.gradient @ curvature.root)
        there = objective.try_evaluate(here.point + step, here, states=True)
        if not there or _newton_decrement(there, curvature) >= decrement:
            break
        if there.loglik < here.loglik - tolerances.NEWTON_ALLOWED_LOSS:
            break
        here = there
    return here


def _why_not_stationary(parameters: ParameterSet, here: Iterate, curvature: Curvature) -> str | None:
    """None if the gradient is small enough for a maximum."""
    # Per standard error where that is under 1, so that the test does not depend on units.
    steepness = abs(here.gradient) / np.sqrt(np.maximum(curvature.diagonal, 1.0))
    is_steep = steepness.max(initial=0.0) > tolerances.GRADIENT_TOLERANCE
    if not (is_steep or _newton_decrement(here, curvature) > tolerances.DISTANCE_TOLERANCE):
        return None
    k, values = int(steepness.argmax()), parameters.natural(here.point)[0]
    if joint := parameters.stuck_at_edge(values):
        return (
            f"{joint.name} is {joint.parameter.at_edge}. The search cannot move along that limit if some "
            "elements are fixed, or if they are matrices of coefficients"
        )
    value = values[parameters.free][k]
    return (
        f"the gradient is still {abs(here.gradient[k]):.2g} in {parameters.free_names[k]}, "
        f"which reached {value:.4g}. The likelihood may rise without bound, or have a kink"
    )


def maximise(
    objective: Objective, start: Iterate, inverse: np.ndarray | None = None, optimiser: Optimiser = bfgs
) -> Maximum:
    """Run the optimiser, check its end, and restart it until that is a maximum.

    `inverse` is a guess at the negative Hessian's inverse, which is the estimates' covariance.
    """
    here, cause, passed = start, "", None
    for restart in range(_MOST_RESTARTS):
        before = here
        try:
            if inverse is None and restart > 1:  # BFGS alone can crawl along a narrow ridge
                inverse = careful_inverse_hessian(objective, here)
            here, learnt = optimiser(objective, here, inverse)
            measured_at, curvature = measure_curvature(
                objective, objective.evaluate(here.point, here, states=True), learnt
            )
            here = _polish(objective, measured_at, curvature)
        except BetterPointFound as better:
            inverse = None
            if better.beyond_dip_in is not None:  # the other coordinates keep the scales that were learnt
                inverse, passed = learnt, passed or (here, better.beyond_dip_in)
            here, cause = better.iterate, "the likelihood kept rising"
            continue
        except EngineError as error:
            return not_converged(here, str(error).rstrip("."))
        if reason := _why_not_stationary(objective.parameters, here, curvature):
            cause = reason
            if here.loglik < before.loglik + tolerances.LEAST_RESTART_GAIN and inverse is not None:
                break  # another restart would do the same again
            # Coordinates without a standard error must be able to move too.
            is_left_out = np.isnan(curvature.standard_errors())
            variances = np.where(is_left_out, 1 / np.maximum(abs(curvature.diagonal), LEAST_CURVATURE), 0.0)
            inverse = curvature.covariance + np.diag(variances)
        elif _newton_decrement(measured_at, curvature) < tolerances.HESSIAN_DISTANCE_TOLERANCE:
            curvature = remeasure_away_from_limits(objective, here, curvature)
            warnings = curvature_warnings(objective.parameters, curvature)
            warnings += tuple(_near_limit_warnings(objective.parameters, here, curvature))
            if passed and here.loglik > passed[0].loglik + tolerances.SAME_MAXIMUM:
                warnings += (_lower_maximum_warning(objective.parameters, *passed),)
            return Maximum(here, curvature, warnings)
        else:
            inverse, cause = curvature.covariance, "the estimates kept moving"
    return not_converged(here, f"{cause}. Try other starts, fixing a parameter, or another engine")
