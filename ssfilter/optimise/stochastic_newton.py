"""Maximising a sampled likelihood by Newton's steps on its noisy score, and averaging where they lead.

The score is the log-likelihood's gradient. The search starts from a pilot, which is the maximum of a
deterministic approximation, and uses that one's Hessian. The guide is the approximation that the sampler
corrects.
"""

import contextlib
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ssfilter import tolerances
from ssfilter.engines.protocol import Evaluation
from ssfilter.errors import EngineError
from ssfilter.optimise.curvature import Curvature
from ssfilter.optimise.maximum import Maximum, not_converged
from ssfilter.optimise.objective import Iterate, Objective
from ssfilter.results.coded_warnings import Code, CodedWarning

_MOST_STEPS, _MOST_AVERAGED = 20, 6
# Differences cost two evaluations for each parameter, and their noise grows with the parameters' number.
_MOST_DIFFERENCED = 10
_LEAST_REPLICATES = 4
# Modes that add this much to the log-likelihood may move its maximum.
_NEW_MODES = 0.2
# The pilot's warnings that hold for the sampler's fit too.
_INHERITED = (Code.AT_LIMIT, Code.NOT_IDENTIFIED, Code.HELD_OFF_LIMIT, Code.APPROXIMATION)


class _End(NamedTuple):
    """Where a run of Newton's steps ended."""

    iterate: Iterate
    #: The Monte Carlo error of each coordinate.
    monte_carlo_se: np.ndarray
    #: Why this is no maximum, if it is none.
    failure: str | None = None
    #: Whether the steps ran out while they still led somewhere, as they do if the pilot's Hessian is far off.
    is_travelling: bool = False


def why_unusable(evaluation: Evaluation) -> str | None:
    """Why a search cannot rely on this sampled log-likelihood, or None if it can."""
    error = evaluation.monte_carlo
    assert error is not None
    if error.replicates < _LEAST_REPLICATES:
        return f"a fit by particles needs at least {_LEAST_REPLICATES} replicates to judge its own error"
    return "; ".join(error.doubts) if error.collapsed else None


def _difference_step(objective: Objective, here: Iterate, axis: np.ndarray) -> float:
    """Half a standard error along an axis, or less if that is far on the working scale."""
    return 0.5 / max(1.0, abs(axis / objective.scale(here.point)).max())


def _score_by_differences(
    objective: Objective, guide: Objective, here: Iterate, axes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The slope along each axis, and its Monte Carlo error.

    It is the guide's exact slope, plus a central difference of the sampler's correction to the guide.
    """
    slopes, errors = guide.evaluate(here.point, here).gradient @ axes, np.zeros(axes.shape[1])
    for k, axis in enumerate(axes.T):
        step = _difference_step(objective, here, axis) / 2
        for sign in (1, -1):
            point = here.point + sign * step * axis
            sampled, approximate = (
                objective.value(point, here.evaluation),
                guide.value(point, here.evaluation),
            )
            slopes[k] += sign * (sampled.loglik - approximate.loglik) / (2 * step)
            errors[k] = math.hypot(errors[k], (sampled.se or 0.0) / (2 * step))
    return slopes, errors


def _with_best_score(
    objective: Objective, guide: Objective, here: Iterate, axes: np.ndarray
) -> tuple[Iterate, np.ndarray]:
    """The iterate with the more precise of two scores, and the Monte Carlo error of Newton's step from it.

    Near a process sd of zero the sampler's own score is all noise while its likelihood is precise, so
    differences do better there.
    """
    error, parameters = here.evaluation.monte_carlo, objective.parameters
    assert error is not None and error.gradient_errors is not None
    errors = parameters.by_point(error.gradient_errors, *parameters.natural(here.point)) @ axes
    noisiest = np.linalg.norm(errors, axis=0).max(initial=0.0)
    if noisiest > max(0.15, 8 * (error.se or 0.0)) and axes.shape[1] <= _MOST_DIFFERENCED:
        with contextlib.suppress(EngineError):
            slopes, slope_errors = _score_by_differences(objective, guide, here, axes)
            here = replace(here, gradient=slopes @ np.linalg.pinv(axes))
            errors = np.diag(slope_errors)
    return here, np.linalg.norm(errors @ axes.T, axis=0)


def _sampled_curvature(objective: Objective, here: Iterate, pilot: Curvature) -> Curvature | None:
    """The sampled likelihood's own curvature, from central differences of its score. None if too noisy."""
    axes, rows = pilot.root, []
    if not 0 < axes.shape[1] <= _MOST_DIFFERENCED:
        return None
    for axis in axes.T:
        step = _difference_step(objective, here, axis)
        above, below = (objective.try_evaluate(here.point + sign * step * axis, here) for sign in (1, -1))
        if not (above and below):
            return None
        rows.append((below.gradient - above.gradient) @ axes / (2 * step))
    hessian = np.array(rows)
    curvatures, vectors = np.linalg.eigh(0.5 * (hessian + hessian.T))
    # The true Hessian is symmetric, so the asymmetry measures the noise.
    if curvatures.min() < 2 * abs(hessian - hessian.T).max():
        return None
    return replace(pilot, root=axes @ vectors / np.sqrt(curvatures))


def _with_pooled_states(iterates: list[Iterate], curvature: Curvature) -> Iterate:
    """The last iterate, with the average of all their states, each moved to its point to first order."""
    last = iterates[-1]
    assert last.evaluation.states is not None
    mean = np.mean([x.path + curvature.state_sensitivity @ (last.point - x.point) for x in iterates], axis=0)
    cov = np.mean([x.evaluation.states.cov for x in iterates if x.evaluation.states], axis=0)
    draws = last.evaluation.states.draws
    if draws is not None:  # an equal share from each, so that they are as many as before
        moved = [
            x.evaluation.states.draws + (curvature.state_sensitivity @ (last.point - x.point))[:, :, None]
            for x in iterates
            if x.evaluation.states and x.evaluation.states.draws is not None
        ]
        draws = np.dstack([one[:, :, k :: len(moved)] for k, one in enumerate(moved)])
    states = replace(last.evaluation.states, mean=mean, cov=cov, draws=draws)
    return replace(last, evaluation=replace(last.evaluation, states=states))


def _newton_steps(
    objective: Objective, guide: Objective, here: Iterate, curvature: Curvature, precision: float
) -> _End:
    """Step until the steps are within their own noise, and then average their targets until precise."""
    axes, count = curvature.root, here.point.size
    standard_errors = np.maximum(np.sqrt((axes**2).sum(axis=1)), 1e-300)
    # These three cover the steps since the last one that was beyond its noise.
    iterates: list[Iterate] = []
    targets: list[np.ndarray] = []
    variance = np.zeros(count)
    noise, last_step, damping = np.zeros(count), np.zeros(count), 1.0
    most_averaged = round(_MOST_AVERAGED * min(max(tolerances.DEFAULT_PRECISION / precision, 1) ** 2, 30))
    for _ in range(_MOST_STEPS + most_averaged):
        if cause := why_unusable(here.evaluation):
            return _End(here, noise, cause)
        here, step_noise = _with_best_score(objective, guide, here, axes)
        step = axes @ (here.gradient @ axes)
        is_within_noise = (abs(step) <= 0.05 * standard_errors + 3 * np.hypot(step_noise, noise)).all()
        is_precise = (noise < precision * standard_errors).all() or len(targets) >= most_averaged
        iterates.append(here)
        if targets and is_within_noise and is_precise:
            if (noise < tolerances.LARGEST_ESTIMATE_NOISE * standard_errors).all():
                return _End(_with_pooled_states(iterates, curvature), noise)
            cause = "its gradient is too noisy. More particles may help, unless a process sd is near 0"
            return _End(here, noise, cause)
        if not is_within_noise:
            targets, iterates, variance = [], [], np.zeros(count)
            last = last_step / standard_errors
            if (step / standard_errors) @ last < -0.5 * (last**2).sum():  # the last step overshot
                damping *= 0.5
        last_step = step
        length = max(
            abs(step / standard_errors).max(initial=0.0),
            2 * abs(step / objective.scale(here.point)).max(initial=0.0),
        )
        targets.append(here.point + damping * step / max(1.0, length))
        variance += step_noise**2
        noise = np.sqrt(variance) / len(targets)
        try:
            here = objective.evaluate(np.mean(targets, axis=0), here, states=True)
        except EngineError as error:
            return _End(here, noise, str(error).rstrip("."))
    cause = f"its score was still beyond its noise after {_MOST_STEPS + most_averaged} steps"
    return _End(here, noise, cause, is_travelling=True)


def _with_final_loglik(objective: Objective, here: Iterate) -> Iterate:
    """Evaluate again at full precision, since the search's own runs were sized for their scores."""
    final = objective.value(here.point, here.evaluation)
    return replace(here, evaluation=replace(final, states=here.evaluation.states))


def _is_near_pilot(here: Iterate, pilot: Iterate, curvature: Curvature) -> bool:
    """Whether the sampler confirms the approximation so well that the pilot's Hessian can stand."""
    shifts = abs(here.point - pilot.point) / np.maximum(curvature.standard_errors(), 1e-300)
    return np.nan_to_num(shifts).max(initial=0.0) <= 0.3 and math.isclose(
        here.loglik, pilot.loglik, abs_tol=1
    )


def _has_new_modes(final: Evaluation, followed: Evaluation) -> bool:
    """Whether the search at the end found modes that the steps towards it did not know."""
    return bool(final.modes and followed.modes and final.modes.total > followed.modes.total + _NEW_MODES)


def maximise_by_score(objective: Objective, guide: Objective, pilot: Maximum, precision: float) -> Maximum:
    """`precision` is the Monte Carlo error that each estimate should have, in standard errors."""
    start, curvature = objective.evaluate(pilot.point, pilot.iterate, states=True), pilot.curvature
    assert curvature is not None
    warnings = tuple(warning for warning in pilot.warnings if warning.code in _INHERITED)
    end = _newton_steps(objective, guide, start, curvature, precision)
    if not _is_near_pilot(end.iterate, pilot.iterate, curvature) and (end.is_travelling or not end.failure):
        if sampled := _sampled_curvature(objective, end.iterate, curvature):
            curvature = sampled
            end = _newton_steps(objective, guide, end.iterate, curvature, precision)
        elif curvature.root.size:
            text = "The standard errors are those of the approximation that this fit began from."
            warnings = tuple(dict.fromkeys([*warnings, CodedWarning(Code.APPROXIMATION, text)]))
    # The last value is what a search is for, so it is measured even if the steps have used up their budget.
    with objective.budget.overdrawn():
        final = _with_final_loglik(objective, end.iterate)
    if not end.failure and _has_new_modes(final.evaluation, end.iterate.evaluation):
        end = _newton_steps(
            objective, guide, objective.evaluate(final.point, final, states=True), curvature, precision
        )
        final = _with_final_loglik(objective, end.iterate)
        if _has_new_modes(final.evaluation, end.iterate.evaluation):
            return not_converged(final, "new modes of the states kept turning up")
    if cause := end.failure or why_unusable(final.evaluation):
        return not_converged(final, cause)
    return Maximum(final, curvature, warnings, end.monte_carlo_se)
