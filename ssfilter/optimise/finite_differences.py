"""The maximum of a sampled likelihood that has no score: Newton's steps on differences of its values.

Every evaluation has the same random numbers. The differences span a good part of a standard error along
each axis of the curvature, so that they see the surface and not its roughness. Each replicate has its own
differences, and their scatter is the Monte Carlo error.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ssfilter.engines.protocol import Evaluation
from ssfilter.errors import EngineError
from ssfilter.optimise.curvature import FLAT_LENGTH, Curvature
from ssfilter.optimise.maximum import Maximum, limit_warnings, unfinished
from ssfilter.optimise.objective import Iterate, Objective
from ssfilter.optimise.stochastic_newton import LARGEST_NOISE, collapse

_MOST_STEPS = 30
# The span of a difference in standard errors: on a continuous surface, and on one that jumps.
_SMOOTH_REACH, _ROUGH_REACH = 0.35, 0.8
# No axis is longer than this many large changes. One that still has less curvature than this is weak.
_LONGEST, _WEAK = 2.0, 0.15


@dataclass(frozen=True)
class _Local:
    """The surface around a point, in the basis of axes along which it has no cross terms."""

    point: np.ndarray
    here: Evaluation
    axes: np.ndarray
    slopes: np.ndarray
    curvatures: np.ndarray
    #: Each replicate's contribution to the slopes' errors.
    errors: np.ndarray
    #: Whether the differences were taken on about the right scale.
    is_scaled: bool

    @property
    def weak(self) -> np.ndarray:
        return self.curvatures < _WEAK

    @property
    def step(self) -> np.ndarray:
        return self.slopes / np.maximum(abs(self.curvatures), _WEAK)

    @property
    def root(self) -> np.ndarray:
        return self.axes[:, ~self.weak] / np.sqrt(self.curvatures[~self.weak])

    @property
    def noise(self) -> np.ndarray:
        """The Monte Carlo error of each coordinate of the maximum."""
        firm = ~self.weak
        return np.linalg.norm(self.errors[:, firm] / self.curvatures[firm] @ self.axes[:, firm].T, axis=0)

    @property
    def relative_noise(self) -> float:
        return float((self.noise / np.maximum(np.linalg.norm(self.root, axis=1), 1e-300)).max(initial=0.0))


def _errors(found: Evaluation) -> np.ndarray:
    assert found.monte_carlo is not None
    return found.monte_carlo.errors


def _measure(
    objective: Objective, point: np.ndarray, here: Evaluation, axes: np.ndarray, reach: float
) -> _Local:
    def both_sides(direction: np.ndarray) -> tuple[float, float, np.ndarray]:
        up, down = (objective.value(point + sign * reach * direction, here) for sign in (1, -1))
        bend = (2 * here.loglik - up.loglik - down.loglik) / reach**2
        alike = _errors(up).size == _errors(down).size == _errors(here).size
        errors = _errors(up) - _errors(down) if alike else math.sqrt(2) * _errors(here)
        return (up.loglik - down.loglik) / (2 * reach), bend, errors / (2 * reach)

    count = axes.shape[1]
    slopes, matrix, errors = np.zeros(count), np.zeros((count, count)), np.zeros((_errors(here).size, count))
    for k in range(count):
        slopes[k], matrix[k, k], errors[:, k] = both_sides(axes[:, k])
    for i, j in itertools.combinations(range(count), 2):
        matrix[i, j] = matrix[j, i] = 0.5 * (
            both_sides(axes[:, i] + axes[:, j])[1] - matrix[i, i] - matrix[j, j]
        )
    curvatures, turn = np.linalg.eigh(matrix)
    axes = axes @ turn
    most = _LONGEST / abs(axes / objective.scale(point)[:, None]).max(axis=0, initial=0.0)
    stretch = np.minimum(1 / np.sqrt(np.maximum(abs(curvatures), 1 / 9)), most)
    is_scaled = bool(((stretch > 0.55) & (stretch < 1.8) & (curvatures > -_WEAK)).all())
    return _Local(
        point,
        here,
        axes * stretch,
        slopes @ turn * stretch,
        curvatures * stretch**2,
        errors @ turn * stretch,
        is_scaled,
    )


def _climb(objective: Objective, point: np.ndarray, axes: np.ndarray, reach: float) -> tuple[_Local, bool]:
    """The last measurement, and whether it is at the top."""
    here, local = objective.value(point), None
    for _ in range(_MOST_STEPS):
        try:
            local = _measure(objective, point, here, axes, reach)
        except EngineError:
            if local is None and abs(axes).max() < 1e-6:
                raise
            axes = axes / 3
            continue
        axes, step = local.axes, local.step
        allowed = np.where(local.weak, 0.02, 0.15) + 2 * np.linalg.norm(local.errors, axis=0)
        if local.is_scaled and (abs(local.slopes) < allowed).all():
            return local, True
        move = axes @ step
        move /= max(1.0, np.linalg.norm(step) / 5, abs(move / objective.scale(point)).max())
        for length in (1.0, 0.3, 0.1):
            try:
                there = objective.value(point + length * move, here)
            except EngineError:
                continue
            if there.loglik > here.loglik - 2 * (here.se or 0.0):
                point, here = point + length * move, there
                break
    if local is None:
        raise EngineError("The likelihood cannot be computed around the start.")
    return local, False


def _limits(objective: Objective, local: _Local) -> tuple[np.ndarray, np.ndarray]:
    """Each coordinate's limit, as `Curvature` has them; and the weak axes that lead to none."""
    limits, flat = np.zeros(local.point.size, dtype=int), []
    for axis in local.axes[:, local.weak].T:
        k, level = int(abs(axis / objective.scale(local.point)).argmax()), []
        for sign in (-1, 1):
            try:
                there = objective.value(
                    local.point + sign * 6 * np.eye(limits.size)[k] * objective.scale(local.point)
                )
                level.append(
                    there.loglik > local.here.loglik - 0.2 - 3 * (there.se or 0.0) * (not collapse(there))
                )
            except EngineError:
                level.append(False)
        limits[k] = int(level[1]) - int(level[0])
        if not limits[k]:
            flat.append(FLAT_LENGTH * np.where(abs(axis) > 0.2 * abs(axis).max(), axis, 0.0))
    return limits, np.array(flat).reshape(-1, limits.size).T if flat else np.zeros((limits.size, 0))


def _finish(objective: Objective, smaller: Objective, final: Objective, local: _Local) -> Maximum:
    """Smoothing is dear, so how the states move with the parameters is taken from `smaller` runs."""
    root, (limits, flat) = local.root, _limits(objective, local)
    point = local.point + local.axes[:, ~local.weak] @ local.step[~local.weak]
    smoothed, found = objective.value(point, local.here, states=True), final.value(point, local.here)
    assert smoothed.states is not None
    slopes = np.zeros((*smoothed.states.mean.shape, root.shape[1]))
    for (k, axis), sign in itertools.product(enumerate(root.T), (1, -1)):
        moved = smaller.value(point + sign * 0.8 * axis, local.here, states=True).states
        assert moved is not None
        slopes[..., k] += sign * moved.mean / 1.6
    found = replace(found, states=smoothed.states, warnings=(*found.warnings, *smoothed.warnings))
    visit = Iterate(point, found, local.slopes @ np.linalg.pinv(local.axes))
    if cause := collapse(found):
        return unfinished(visit, cause)
    if local.relative_noise > LARGEST_NOISE:
        return unfinished(visit, "its likelihood is too noisy to place the maximum. More particles may help")
    curvature = Curvature(root, flat, limits, slopes @ np.linalg.pinv(root), np.zeros(point.size))
    return Maximum(visit, curvature, tuple(limit_warnings(final, curvature)), local.noise)


def maximise_by_differences(
    common: Callable[[int], Objective], final: Objective, sizes: tuple[int, int], smooth: bool,
    point: np.ndarray, axes: np.ndarray, aim: float,
) -> Maximum:  # fmt: skip
    """`common` gives the surface for a number of particles, from the first of `sizes` up to the second.

    They rise until each estimate's Monte Carlo error is `aim` standard errors. `final` gives the likelihood.
    """
    (count, most), reach = sizes, _SMOOTH_REACH if smooth else _ROUGH_REACH
    while True:
        objective = common(count)
        if (grave := collapse(found := objective.value(point))) and count < most:
            count = min(6 * count, most)
            continue
        if grave:
            return unfinished(Iterate(point, found, np.full(point.size, np.nan)), grave)
        local, at_top = _climb(objective, point, axes, reach)
        point, axes = local.point, local.axes
        if count >= most or (at_top and local.relative_noise <= 1.2 * aim):
            break
        count = min(int(count * min(max(1.5 * (local.relative_noise / aim) ** 2, 3), 20)), most)
    if at_top:
        return _finish(objective, common(max(count // 8, sizes[0])), final, local)
    visit = Iterate(point, final.value(point), local.slopes @ np.linalg.pinv(axes))
    return unfinished(visit, f"its likelihood was still rising beyond its noise after {_MOST_STEPS} steps")
