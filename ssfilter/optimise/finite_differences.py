"""Maximising a sampled likelihood that has no gradient, by Newton's steps on differences of its values.

Every evaluation uses the same random numbers. The differences span about a standard error along each axis of
the Hessian, so that they see the likelihood's shape and not its roughness. A curvature's noise falls with the
square of the step, and a skewed likelihood biases a slope by that square. So the search takes long steps, and
then takes that bias out.
"""

import contextlib
import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ssfilter import tolerances
from ssfilter.engines.protocol import Evaluation
from ssfilter.errors import EngineError
from ssfilter.optimise.curvature import FLAT_LENGTH, Curvature
from ssfilter.optimise.maximum import Maximum, curvature_warnings, not_converged
from ssfilter.optimise.objective import Iterate, Objective
from ssfilter.optimise.quadratic import Quadratic, fit_quadratic, with_unbiased_slopes
from ssfilter.optimise.stochastic_newton import why_unusable
from ssfilter.results.coded_warnings import Code, CodedWarning

_MOST_STEPS = 30
# The step of a difference in standard errors: for a continuous likelihood; and at most and at least, for one
# that jumps.
_CONTINUOUS_STEP, _LONG_STEP, _SHORT_STEP = 0.35, 1.5, 0.75
# The last slopes are measured again, up to this many times, if they move the estimates this many errors.
_MOST_SLOPES, _LARGEST_LAST_MOVE = 3, 0.5
# Their variance over that of the search's slopes; and a move that leaves the curvatures as they are.
_SLOPE_VARIANCE, _SAME_CURVATURE = 5.0, 0.1
# A step is shortened only while the standard errors' own Monte Carlo error stays below this share of them.
_STANDARD_ERROR_NOISE = 0.05
# How far a coordinate is moved, in units of its scale, to see whether it leads to a limit.
_FAR_OUT = 6
# A log or a logit with a standard error above this may be at a limit.
_SUSPECT_SE = 1.5
# The likelihood is level towards a limit if it falls by less than this, beyond its noise.
_LEVEL_FALL = 0.2


@dataclass(frozen=True)
class SampledObjectives:
    """One sampler's log-likelihood at several precisions."""

    #: With common random numbers, for a given number of particles.
    with_particles: Callable[[int], Objective]
    #: The search begins with the fewest particles, and adds more until it is precise or has the most.
    fewest_particles: int
    most_particles: int
    #: Whether common random numbers make the log-likelihood continuous in the parameters.
    is_continuous: bool
    #: With the user's own settings. It gives the log-likelihood that is reported.
    final: Objective


def _level_far_out(objective: Objective, quadratic: Quadratic, k: int, sign: int) -> Evaluation | None:
    """The log-likelihood with coordinate `k` moved far to one side, if that is as high within its noise."""
    point = quadratic.point
    try:
        there = objective.value(point + sign * _FAR_OUT * np.eye(point.size)[k] * objective.scale(point))
    except EngineError:
        return None
    noise = 0.0 if why_unusable(there) else 3 * (there.se or 0.0)
    return there if there.loglik > quadratic.evaluation.loglik - _LEVEL_FALL - noise else None


def _limit_reached(objective: Objective, quadratic: Quadratic) -> tuple[int, int] | None:
    """A poorly known log or logit, and the side at whose limit its likelihood is highest and can be sampled.

    On its working scale that likelihood is nothing like a parabola, and would spoil the others' differences.
    """
    lengths = quadratic.axes / np.sqrt(np.where(quadratic.weak, 1.0, quadratic.curvatures))
    errors, here = np.linalg.norm(lengths, axis=1), quadratic.evaluation
    for k in np.flatnonzero(objective.parameters.bounded & (errors > _SUSPECT_SE)).tolist():
        below, above = (_level_far_out(objective, quadratic, k, sign) for sign in (-1, 1))
        there = below or above
        if (
            there
            and not (below and above)
            and not why_unusable(there)
            and there.loglik > here.loglik - (here.se or 0)
        ):
            return k, 1 if above else -1
    return None


def _without_coordinate(axes: np.ndarray, k: int) -> np.ndarray:
    """One axis fewer, which span the others' errors when coordinate `k` is known."""
    return axes @ np.linalg.svd(axes[k : k + 1]).Vh[1:].T * (np.arange(len(axes)) != k)[:, None]


def _newton_steps(
    objective: Objective, point: np.ndarray, here: Evaluation, axes: np.ndarray, step: float, held: np.ndarray
) -> tuple[Quadratic, bool]:
    """The last quadratic that was fitted, and whether its slopes are zero to within their noise.

    A coordinate that reaches a limit is moved out to it, and loses its axis. `held` then gets its side.
    """
    quadratic = None
    for _ in range(_MOST_STEPS):
        try:
            quadratic = fit_quadratic(objective, point, here, axes, step)
        except EngineError:
            if quadratic is None and abs(axes).max() < 1e-6:
                raise
            axes = axes / 3
            continue
        axes = quadratic.axes
        is_near_top = (abs(quadratic.newton_step[~quadratic.weak]) < 1).all()
        if is_near_top and (limit := _limit_reached(objective, quadratic)):
            k, held[limit[0]] = limit
            point, axes = point + _FAR_OUT * held[k] * np.eye(point.size)[k], _without_coordinate(axes, k)
            here = objective.value(point, here)
            continue
        allowed = np.where(quadratic.weak, 0.02, 0.15) + 2 * np.linalg.norm(quadratic.errors, axis=0)
        if quadratic.is_well_scaled and (abs(quadratic.slopes) < allowed).all():
            return quadratic, True
        move = axes @ quadratic.newton_step
        move /= max(1.0, np.linalg.norm(quadratic.newton_step) / 5, abs(move / objective.scale(point)).max())
        for length in (1.0, 0.3, 0.1):
            try:
                there = objective.value(point + length * move, here)
            except EngineError:
                continue
            if there.loglik > here.loglik - 2 * (here.se or 0.0):
                point, here = point + length * move, there
                break
    if quadratic is None:
        raise EngineError("The likelihood cannot be computed around the start.")
    return quadratic, False


def _without_skewness(
    objectives: SampledObjectives, particles: int, quadratic: Quadratic, precision: float
) -> Quadratic:
    """From the end of a search by long steps, to the true maximum and the curvatures there."""
    rough, share = objectives.with_particles(particles), quadratic.relative_noise / precision
    # The last slopes need more particles for the same noise. Far fewer evaluations make room for them.
    most = (
        particles
        if objectives.most_particles == objectives.fewest_particles
        else 2 * objectives.most_particles
    )
    precise = objectives.with_particles(int(min(particles * max(_SLOPE_VARIANCE * share**2, 1), most)))
    with contextlib.suppress(EngineError):
        moved = with_unbiased_slopes(rough, rough, quadratic, quadratic.top, _LONG_STEP)
        noise = np.linalg.norm(moved.errors, axis=0)
        # With noise to spare, a shorter step sees less of the likelihood's tails.
        spent = min(max(share, quadratic.standard_error_noise / _STANDARD_ERROR_NOISE), 1)
        if (abs(moved.newton_step) > _SAME_CURVATURE + noise).any() or spent < 0.5:
            step = max(_LONG_STEP * spent**0.5, _SHORT_STEP)
            again = fit_quadratic(rough, moved.top, rough.value(moved.top), moved.axes, step)
            if np.array_equal(np.sort(again.weak), np.sort(moved.weak)):
                moved = replace(again, slopes=0 * again.slopes)
        for _ in range(_MOST_SLOPES):
            quadratic = moved = with_unbiased_slopes(precise, rough, moved, moved.top, _LONG_STEP)
            if abs(quadratic.newton_step).max(initial=0.0) < _LARGEST_LAST_MOVE:
                break
    return quadratic


def _limits_and_flat_axes(objective: Objective, quadratic: Quadratic) -> tuple[np.ndarray, np.ndarray]:
    """The `limits` and `flat` of a `Curvature`. Each weak axis leads to a limit, or else is flat."""
    count = quadratic.point.size
    limits, flat = np.zeros(count, dtype=int), []
    for axis in quadratic.axes[:, quadratic.weak].T:
        k = int(abs(axis / objective.scale(quadratic.point)).argmax())
        below, above = (_level_far_out(objective, quadratic, k, sign) is not None for sign in (-1, 1))
        if below != above:
            limits[k] = 1 if above else -1
        else:
            limits[k] = 0
            flat.append(FLAT_LENGTH * np.where(abs(axis) > 0.2 * abs(axis).max(), axis, 0.0))
    return limits, np.array(flat).T if flat else np.zeros((count, 0))


def _finish(
    objective: Objective, smaller: Objective, final: Objective, quadratic: Quadratic, held: np.ndarray
) -> Maximum:
    """The maximum of the last quadratic, with its states.

    Smoothing is costly, so the states' derivatives by the parameters come from the `smaller` runs.
    """
    root, point, near = quadratic.root, quadratic.top, quadratic.evaluation
    limits, flat = _limits_and_flat_axes(objective, quadratic)
    smoothed = objective.value(point, near, states=True)
    evaluation = final.value(point, near)
    assert smoothed.states is not None
    by_axis = np.zeros((*smoothed.states.mean.shape, root.shape[1]))
    for (k, axis), sign in itertools.product(enumerate(root.T), (1, -1)):
        moved = smaller.value(point + sign * _SHORT_STEP * axis, near, states=True).states
        assert moved is not None
        by_axis[..., k] += sign * moved.mean / (2 * _SHORT_STEP)
    warnings = (*evaluation.warnings, *smoothed.warnings)
    iterate = Iterate(
        point, replace(evaluation, states=smoothed.states, warnings=warnings), quadratic.gradient
    )
    if cause := why_unusable(evaluation):
        return not_converged(iterate, cause)
    if quadratic.relative_noise > tolerances.LARGEST_ESTIMATE_NOISE:
        cause = "its likelihood is too noisy to place the maximum. More particles may help"
        return not_converged(iterate, cause)
    curvature = Curvature(root, flat, limits + held, by_axis @ np.linalg.pinv(root), np.zeros(point.size))
    warnings = tuple(curvature_warnings(final.parameters, curvature))
    if (noise := quadratic.standard_error_noise) > tolerances.LARGEST_STANDARD_ERROR_NOISE:
        text = (
            f"The standard errors are rough: their own Monte Carlo error is up to {noise:.0%} of them. More "
            "particles would lower it."
        )
        warnings += (CodedWarning(Code.MONTE_CARLO_ERROR, text),)
    return Maximum(iterate, curvature, warnings, quadratic.monte_carlo_se)


def maximise_by_differences(
    objectives: SampledObjectives, point: np.ndarray, axes: np.ndarray, precision: float
) -> Maximum:
    """Search from a point, with a first guess at the axes of one standard error.

    `precision` is the Monte Carlo error that each estimate should have, in standard errors.
    """
    particles, most = objectives.fewest_particles, objectives.most_particles
    step = _CONTINUOUS_STEP if objectives.is_continuous else _LONG_STEP
    held = np.zeros(point.size, dtype=int)
    while True:
        objective = objectives.with_particles(particles)
        evaluation = objective.value(point)
        if cause := why_unusable(evaluation):
            if particles >= most:
                return not_converged(Iterate(point, evaluation, np.full(point.size, np.nan)), cause)
            particles = min(6 * particles, most)
            continue
        quadratic, is_at_top = _newton_steps(objective, point, evaluation, axes, step, held)
        point, axes = quadratic.point, quadratic.axes
        if particles >= most or (is_at_top and quadratic.relative_noise <= 1.2 * precision):
            break
        # A surface that jumps has its last slopes measured afresh, so its search needs no margin.
        margin = 1.5 if objectives.is_continuous else 1.0
        growth = min(margin * max((quadratic.relative_noise / precision) ** 2, 2), 20)
        particles = min(int(particles * growth), most)
    if is_at_top:
        if not objectives.is_continuous:
            quadratic = _without_skewness(objectives, particles, quadratic, precision)
        smaller = objectives.with_particles(max(particles // 8, objectives.fewest_particles))
        return _finish(objective, smaller, objectives.final, quadratic, held)
    iterate = Iterate(point, objectives.final.value(point), quadratic.gradient)
    return not_converged(
        iterate, f"its likelihood was still rising beyond its noise after {_MOST_STEPS} steps"
    )
