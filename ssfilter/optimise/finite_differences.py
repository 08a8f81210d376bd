"""Maximising a sampled likelihood that has no gradient, by Newton's steps on differences of its values.

Every evaluation uses the same random numbers. The differences span a good part of a standard error along
each axis of the Hessian, so that they see the likelihood's shape and not its roughness. Each replicate has
its own differences, and their scatter is the Monte Carlo error.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ssfilter import tolerances
from ssfilter.engines.protocol import Evaluation
from ssfilter.errors import EngineError
from ssfilter.optimise.curvature import FLAT_LENGTH, Curvature
from ssfilter.optimise.maximum import Maximum, curvature_warnings, not_converged
from ssfilter.optimise.objective import Iterate, Objective
from ssfilter.optimise.stochastic_newton import why_unusable

_MOST_STEPS = 30
# The step of a difference in standard errors: for a continuous likelihood, and for one that jumps.
_CONTINUOUS_STEP, _DISCONTINUOUS_STEP = 0.35, 0.8
# No axis is longer than this many times the coordinates' scale.
_LONGEST_AXIS = 2.0
# An axis with less curvature than this, even at that length, is weak: the data say little about it.
_WEAK = 0.15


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


@dataclass(frozen=True)
class _Quadratic:
    """The log-likelihood around a point, in a basis of axes between which it has no cross terms."""

    point: np.ndarray
    evaluation: Evaluation
    #: One in each column.
    axes: np.ndarray
    slopes: np.ndarray
    curvatures: np.ndarray
    #: Each replicate's contribution to the slopes' errors.
    errors: np.ndarray
    #: Whether the differences were taken on about the right scale.
    is_well_scaled: bool

    @property
    def weak(self) -> np.ndarray:
        return self.curvatures < _WEAK

    @property
    def newton_step(self) -> np.ndarray:
        """As a multiple of each axis."""
        return self.slopes / np.maximum(abs(self.curvatures), _WEAK)

    @property
    def gradient(self) -> np.ndarray:
        """By the point's coordinates."""
        return self.slopes @ np.linalg.pinv(self.axes)

    @property
    def root(self) -> np.ndarray:
        """Of the estimates' covariance, without the weak axes."""
        return self.axes[:, ~self.weak] / np.sqrt(self.curvatures[~self.weak])

    @property
    def monte_carlo_se(self) -> np.ndarray:
        """The Monte Carlo error of each coordinate of the maximum."""
        strong = ~self.weak
        return np.linalg.norm(
            self.errors[:, strong] / self.curvatures[strong] @ self.axes[:, strong].T, axis=0
        )

    @property
    def relative_noise(self) -> float:
        """The largest of those, in standard errors."""
        standard_errors = np.maximum(np.linalg.norm(self.root, axis=1), 1e-300)
        return float((self.monte_carlo_se / standard_errors).max(initial=0.0))


class _CentralDifference(NamedTuple):
    slope: float
    curvature: float
    #: Each replicate's contribution to the slope's error.
    errors: np.ndarray


def _errors(evaluation: Evaluation) -> np.ndarray:
    assert evaluation.monte_carlo is not None
    return evaluation.monte_carlo.errors


def _fit_quadratic(
    objective: Objective, point: np.ndarray, here: Evaluation, axes: np.ndarray, step: float
) -> _Quadratic:
    """From central differences along these axes. Its own axes are rescaled towards one standard error."""

    def difference(direction: np.ndarray) -> _CentralDifference:
        up, down = (objective.value(point + sign * step * direction, here) for sign in (1, -1))
        are_paired = _errors(up).size == _errors(down).size == _errors(here).size
        errors = _errors(up) - _errors(down) if are_paired else math.sqrt(2) * _errors(here)
        return _CentralDifference(
            slope=(up.loglik - down.loglik) / (2 * step),
            curvature=(2 * here.loglik - up.loglik - down.loglik) / step**2,
            errors=errors / (2 * step),
        )

    count = axes.shape[1]
    slopes, hessian, errors = np.zeros(count), np.zeros((count, count)), np.zeros((_errors(here).size, count))
    for k in range(count):
        slopes[k], hessian[k, k], errors[:, k] = difference(axes[:, k])
    for i, j in itertools.combinations(range(count), 2):
        along_both = difference(axes[:, i] + axes[:, j]).curvature
        hessian[i, j] = hessian[j, i] = 0.5 * (along_both - hessian[i, i] - hessian[j, j])
    curvatures, rotation = np.linalg.eigh(hessian)
    axes = axes @ rotation
    longest = _LONGEST_AXIS / abs(axes / objective.scale(point)[:, None]).max(axis=0, initial=0.0)
    stretch = np.minimum(1 / np.sqrt(np.maximum(abs(curvatures), 1 / 9)), longest)
    return _Quadratic(
        point,
        here,
        axes=axes * stretch,
        slopes=slopes @ rotation * stretch,
        curvatures=curvatures * stretch**2,
        errors=errors @ rotation * stretch,
        is_well_scaled=bool(((stretch > 0.55) & (stretch < 1.8) & (curvatures > -_WEAK)).all()),
    )


def _newton_steps(
    objective: Objective, point: np.ndarray, axes: np.ndarray, step: float
) -> tuple[_Quadratic, bool]:
    """The last quadratic that was fitted, and whether its slopes are zero to within their noise."""
    here, quadratic = objective.value(point), None
    for _ in range(_MOST_STEPS):
        try:
            quadratic = _fit_quadratic(objective, point, here, axes, step)
        except EngineError:
            if quadratic is None and abs(axes).max() < 1e-6:
                raise
            axes = axes / 3
            continue
        axes = quadratic.axes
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


def _is_level_far_out(objective: Objective, quadratic: _Quadratic, k: int, sign: int) -> bool:
    """Whether the log-likelihood is as high, within its noise, with coordinate `k` moved far to one side."""
    point = quadratic.point
    try:
        there = objective.value(point + sign * 6 * np.eye(point.size)[k] * objective.scale(point))
    except EngineError:
        return False
    noise = 0.0 if why_unusable(there) else 3 * (there.se or 0.0)
    return there.loglik > quadratic.evaluation.loglik - 0.2 - noise


def _limits_and_flat_axes(objective: Objective, quadratic: _Quadratic) -> tuple[np.ndarray, np.ndarray]:
    """The `limits` and `flat` of a `Curvature`. Each weak axis leads to a limit, or else is flat."""
    count = quadratic.point.size
    limits, flat = np.zeros(count, dtype=int), []
    for axis in quadratic.axes[:, quadratic.weak].T:
        k = int(abs(axis / objective.scale(quadratic.point)).argmax())
        below, above = (_is_level_far_out(objective, quadratic, k, sign) for sign in (-1, 1))
        if below != above:
            limits[k] = 1 if above else -1
        else:
            limits[k] = 0
            flat.append(FLAT_LENGTH * np.where(abs(axis) > 0.2 * abs(axis).max(), axis, 0.0))
    return limits, np.array(flat).T if flat else np.zeros((count, 0))


def _finish(objective: Objective, smaller: Objective, final: Objective, quadratic: _Quadratic) -> Maximum:
    """The maximum of the last quadratic, with its states.

    Smoothing is costly, so the states' derivatives by the parameters come from the `smaller` runs.
    """
    root, strong, near = quadratic.root, ~quadratic.weak, quadratic.evaluation
    limits, flat = _limits_and_flat_axes(objective, quadratic)
    point = quadratic.point + quadratic.axes[:, strong] @ quadratic.newton_step[strong]
    smoothed = objective.value(point, near, states=True)
    evaluation = final.value(point, near)
    assert smoothed.states is not None
    by_axis = np.zeros((*smoothed.states.mean.shape, root.shape[1]))
    for (k, axis), sign in itertools.product(enumerate(root.T), (1, -1)):
        moved = smaller.value(point + sign * _DISCONTINUOUS_STEP * axis, near, states=True).states
        assert moved is not None
        by_axis[..., k] += sign * moved.mean / (2 * _DISCONTINUOUS_STEP)
    warnings = (*evaluation.warnings, *smoothed.warnings)
    iterate = Iterate(
        point, replace(evaluation, states=smoothed.states, warnings=warnings), quadratic.gradient
    )
    if cause := why_unusable(evaluation):
        return not_converged(iterate, cause)
    if quadratic.relative_noise > tolerances.LARGEST_ESTIMATE_NOISE:
        cause = "its likelihood is too noisy to place the maximum. More particles may help"
        return not_converged(iterate, cause)
    curvature = Curvature(root, flat, limits, by_axis @ np.linalg.pinv(root), np.zeros(point.size))
    return Maximum(
        iterate, curvature, curvature_warnings(final.parameters, curvature), quadratic.monte_carlo_se
    )


def maximise_by_differences(
    objectives: SampledObjectives, point: np.ndarray, axes: np.ndarray, precision: float
) -> Maximum:
    """Search from a point, with a first guess at the axes of one standard error.

    `precision` is the Monte Carlo error that each estimate should have, in standard errors.
    """
    particles, most = objectives.fewest_particles, objectives.most_particles
    step = _CONTINUOUS_STEP if objectives.is_continuous else _DISCONTINUOUS_STEP
    while True:
        objective = objectives.with_particles(particles)
        evaluation = objective.value(point)
        if cause := why_unusable(evaluation):
            if particles >= most:
                return not_converged(Iterate(point, evaluation, np.full(point.size, np.nan)), cause)
            particles = min(6 * particles, most)
            continue
        quadratic, is_at_top = _newton_steps(objective, point, axes, step)
        point, axes = quadratic.point, quadratic.axes
        if particles >= most or (is_at_top and quadratic.relative_noise <= 1.2 * precision):
            break
        growth = min(max(1.5 * (quadratic.relative_noise / precision) ** 2, 3), 20)
        particles = min(int(particles * growth), most)
    if is_at_top:
        smaller = objectives.with_particles(max(particles // 8, objectives.fewest_particles))
        return _finish(objective, smaller, objectives.final, quadratic)
    iterate = Iterate(point, objectives.final.value(point), quadratic.gradient)
    return not_converged(
        iterate, f"its likelihood was still rising beyond its noise after {_MOST_STEPS} steps"
    )
