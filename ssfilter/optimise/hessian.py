"""The log-likelihood's Hessian, from differences of its exact gradient.

Hessians here are negative ones, which are positive definite at a maximum. An *axis* is a direction in the
space of the coordinates, with a length of about one standard error. The same differences also give the
derivatives of the smoothed states by the parameters.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ssfilter.errors import EngineError
from ssfilter.optimise.objective import Iterate, Objective
from ssfilter.tolerances import FLAT_CURVATURE

#: Where an inverse Hessian only steers a search, a curvature counts as at least this, to keep steps finite.
LEAST_CURVATURE = 1e-3
# The steps of one-sided differences, times a coordinate's scale: on a log or logit scale, and on others.
_BOUNDED_STEP, _UNBOUNDED_STEP = 1e-4, 1e-5
# In standard errors: a one-sided step that is longer than the first of these is shortened to the second.
_LONGEST_STEP, _SHORTENED_STEP = 3e-3, 3e-4
# The steps of central differences, as shares of an axis: while its length is being found, and at the end.
_ROUGH_STEP, _FINAL_STEP = 1e-2, 1e-3
# One round of differences lengthens an axis as if its curvature were at least this: at most a hundredfold.
_LEAST_AXIS_CURVATURE = 1e-4


class Differences(NamedTuple):
    """Derivatives along several directions, or along just one, in which case each array lacks that axis."""

    hessian: np.ndarray
    #: The derivatives of the smoothed states, by step, element and direction.
    state_sensitivity: np.ndarray


class Eigenaxes(NamedTuple):
    """Directions between which the Hessian has no cross terms, and the curvature along each."""

    curvatures: np.ndarray
    #: One in each column.
    axes: np.ndarray


def _along(
    objective: Objective, here: Iterate, direction: np.ndarray, step: float, central: bool
) -> Differences:
    """The Hessian times one direction. Where the engine fails, the other side or a shorter step is used."""
    for _ in range(4):
        above = objective.try_evaluate(here.point + step * direction, here, states=True)
        below = None
        if central or above is None:
            below = objective.try_evaluate(here.point - step * direction, here, states=True)
        if above or below:
            width = 2 * step if above and below else step
            above, below = above or here, below or here
            return Differences((below.gradient - above.gradient) / width, (above.path - below.path) / width)
        step /= 10
    name = objective.parameters.free_names[int(abs(direction / objective.scale(here.point)).argmax())]
    raise EngineError(f"the likelihood cannot be computed on either side of the last value of {name}")


def in_coordinate(objective: Objective, here: Iterate, k: int) -> Differences:
    """By a one-sided difference. A step that proves long for its curvature is shortened."""
    direction = np.eye(here.point.size)[k]
    step = (_BOUNDED_STEP if objective.parameters.bounded[k] else _UNBOUNDED_STEP) * objective.scale(
        here.point
    )[k]
    for _ in range(4):
        found = _along(objective, here, direction, step, central=False)
        in_standard_errors = step * math.sqrt(abs(found.hessian[k]))
        if in_standard_errors < _LONGEST_STEP:
            break
        step *= _SHORTENED_STEP / in_standard_errors
    return found


def joined(here: Iterate, each: Mapping[int, Differences]) -> Differences:
    """From the differences in every coordinate."""
    count = here.point.size
    hessian, sensitivity = np.zeros((count, count)), np.zeros((*here.path.shape, count))
    for k, one in each.items():
        hessian[k], sensitivity[..., k] = one
    return Differences(0.5 * (hessian + hessian.T), sensitivity)


def by_coordinate(objective: Objective, here: Iterate) -> Differences:
    return joined(here, {k: in_coordinate(objective, here, k) for k in range(here.point.size)})


def _by_axis(objective: Objective, here: Iterate, axes: np.ndarray, steps: np.ndarray) -> Differences:
    """By central differences, in the basis of these axes."""
    steps = steps / abs(axes[objective.parameters.bounded]).max(axis=0, initial=1.0)
    each = [_along(objective, here, axis, step, True) for axis, step in zip(axes.T, steps, strict=True)]
    hessian = np.array([one.hessian for one in each]) @ axes
    return Differences(
        0.5 * (hessian + hessian.T), np.stack([one.state_sensitivity for one in each], axis=-1)
    )


def eigenaxes(hessian: np.ndarray, scale: np.ndarray) -> Eigenaxes:
    """Of the Hessian scaled to a unit diagonal. A coordinate with hardly any curvature keeps its `scale`."""
    unit = 1 / np.sqrt(np.maximum(abs(hessian.diagonal()), 0.05 / scale**2))
    curvatures, vectors = np.linalg.eigh(hessian * np.outer(unit, unit))
    return Eigenaxes(curvatures, unit[:, None] * vectors)


def refined(objective: Objective, here: Iterate, first: Eigenaxes) -> tuple[Eigenaxes, np.ndarray]:
    """Measure again along these axes, lengthening the weak ones until each has curvature 1, if it can.

    Also returns the smoothed states' derivatives along the new axes.
    """
    curvatures, axes = first
    for _ in range(3):
        axes = axes / np.sqrt(np.maximum(abs(curvatures), _LEAST_AXIS_CURVATURE))
        hessian = _by_axis(objective, here, axes, np.full(curvatures.size, _ROUGH_STEP)).hessian
        curvatures, vectors = np.linalg.eigh(hessian)
        axes = axes @ vectors
        if curvatures.min() > 0.1:
            break
    # A step that leaves a curved ridge shows false curvature, so the last steps are ten times shorter.
    shrinkage = np.sqrt(np.maximum(abs(curvatures), 1.0))
    hessian, sensitivity = _by_axis(objective, here, axes / shrinkage, _FINAL_STEP * shrinkage)
    curvatures, vectors = np.linalg.eigh(hessian)
    return Eigenaxes(curvatures, axes / shrinkage @ vectors), sensitivity @ vectors


def cheap_inverse_hessian(objective: Objective, here: Iterate) -> np.ndarray | None:
    """A rough positive definite inverse, which saves BFGS from learning every scale itself.

    It costs one gradient for each coordinate. None if one of those fails.
    """
    scale = objective.scale(here.point)
    steps = _BOUNDED_STEP * scale
    beside = [objective.try_evaluate(here.point + step, here) for step in np.diag(steps)]
    if not beside or None in beside:
        return None
    hessian = np.array([here.gradient - there.gradient for there in beside if there]) / steps[:, None]
    curvatures, axes = eigenaxes(0.5 * (hessian + hessian.T), scale)
    return axes / np.maximum(abs(curvatures), LEAST_CURVATURE) @ axes.T


def careful_inverse_hessian(objective: Objective, here: Iterate) -> np.ndarray:
    """A positive definite inverse that can steer a search along a narrow ridge, even far from the maximum."""
    here = objective.evaluate(here.point, here, states=True)
    first = eigenaxes(by_coordinate(objective, here).hessian, objective.scale(here.point))
    (curvatures, axes), _ = refined(objective, here, first)
    sizes = np.maximum(abs(curvatures), FLAT_CURVATURE)
    # A flat axis is shortened, so that the search hardly moves along it.
    axes = np.where(abs(curvatures) > FLAT_CURVATURE, axes / np.sqrt(sizes), 1e-3 * axes)
    return axes @ axes.T
